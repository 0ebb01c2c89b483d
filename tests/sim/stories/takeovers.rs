//! Two machines want the pool at once, and a marker on a drive is all that stands between them.

use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::meta::home::{Home, MemoryHome};
use stratusfs::meta::journal::survey::Survey;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{Host, OpenOptions, Pool};

use super::two_faults::{fill_to_the_brim, is_writable_alone, look_for_disks, set_mounted};
use super::{open, open_at_home, pool_of, write};
use crate::drive::Drive;
use crate::gaps::{ends_within, machine_with, open_with_the_file};
use crate::machine::{Failing, SimulatedMachine};

fn commits_a_deletion(pool: &Pool, name: &[u8]) -> bool {
    pool.fs.remove(ROOT, name, false).and_then(|_| pool.fs.sync()).is_ok()
}

/// Leaves a drive as a takeover does that has only just marked it.
fn mark_for_another_machine(drive: &mut Drive) {
    let markers: Vec<_> = drive.file_paths().into_iter().filter(|file| file.contains("writer-")).collect();
    let (folder, _) = markers[0].split_once("writer-").unwrap();
    drive.create(&format!("{folder}writer-0000010000000000")).unwrap();
    markers.iter().for_each(|marker| drive.remove(marker));
}

#[test]
fn a_mount_that_is_taking_a_drive_back_yields_to_a_takeover_that_marks_it_meanwhile() {
    let mut forked = Vec::new();
    for calls in 0.. {
        let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
        let first = open(&machine, &config);
        set_mounted(&machine, 1, false);
        look_for_disks(&first);
        write(&first, "one", b"");
        set_mounted(&machine, 1, true);
        machine.lock().bays[1].meddling = Some((calls, mark_for_another_machine));
        look_for_disks(&first);
        if machine.lock().bays[1].meddling.is_some() {
            assert!(calls > 10);
            break;
        }
        // The other machine goes on with this drive, so the first finds no marker there.
        set_mounted(&machine, 0, false);
        look_for_disks(&first);
        forked.extend(commits_a_deletion(&first, b"one").then_some(calls));
    }
    assert_eq!(forked, [0; 0], "each half now has a history of its own");
}

/// The drives and the state directory as the earliest crash in a mount leaves them, of those crashes that
/// come after the mount has recorded its epoch and that `is_wanted` accepts.
fn crash_in_a_mount(
    (machine, home): (&SimulatedMachine, &MemoryHome),
    config: &Config,
    is_wanted: impl Fn(&SimulatedMachine) -> bool,
) -> (SimulatedMachine, Arc<MemoryHome>) {
    let before = home.witness().unwrap();
    let crash = |writes| {
        let (machine, home) = (machine_with(&machine.lock()), Arc::new(MemoryHome::default()));
        home.save_witness(&before).unwrap();
        assert!(!ends_within(&machine, writes, || drop(open_at_home(&machine, config, home.clone()))));
        let has_epoch = home.witness().unwrap().acknowledged.epoch > before.acknowledged.epoch;
        (has_epoch && is_wanted(&machine)).then_some((machine, home))
    };
    (0..).find_map(crash).unwrap()
}

#[test]
fn a_marker_shuts_out_a_machine_whose_last_epoch_is_not_in_the_chosen_history() {
    let ((machine, config), first) = (pool_of("mirror-2", 2, 8 << 30), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, first.clone()).unwrap();
    write(&pool, "one", b"");
    pool.close().unwrap();

    // The record that settles this mount's epoch reaches only one drive, whose history wins from then on.
    let written = |machine: &SimulatedMachine, bay: usize| {
        let drive = &machine.lock().bays[bay].drive;
        drive.bytes(&drive.newest_journal_file()).unwrap().iter().rposition(|byte| *byte != 0)
    };
    let is_uneven = |machine: &SimulatedMachine| written(machine, 0) != written(machine, 1);
    let (machine, first) = crash_in_a_mount((&machine, &first), &config, is_uneven);
    let (ahead, behind) = if written(&machine, 0) > written(&machine, 1) { (0, 1) } else { (1, 0) };
    // The next mount has only the other drive, and gets no further than its opening.
    set_mounted(&machine, ahead, false);
    let (machine, first) = crash_in_a_mount((&machine, &first), &config, |_| true);
    set_mounted(&machine, ahead, true);

    fill_to_the_brim(&machine, behind);
    let second = Arc::new(MemoryHome::default());
    let pool = open_at_home(&machine, &config, second.clone()).unwrap();
    assert!(commits_a_deletion(&pool, b"one"));
    pool.close().unwrap();

    machine.lock().bays[behind].drive.ballast_bytes = 0;
    let may_write = [(behind, &first), (ahead, &second)]
        .map(|(bay, home)| is_writable_alone(&machine, &config, bay, home));
    assert_eq!(may_write, [false, true]);
}

#[test]
fn a_machine_that_finds_the_marker_of_a_takeover_must_itself_mark_a_majority() {
    let ((machine, config), first) = (pool_of("mirror-2", 2, 8 << 30), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, first.clone()).unwrap();
    ["one", "two"].into_iter().for_each(|name| _ = write(&pool, name, b""));
    // A rewrite begins on the first of the pool's disks.
    let [roomy, full] = [0, 1].map(|disk| machine.lock().paths[&pool.disks.all()[disk].link().unwrap().path]);
    pool.close().unwrap();

    // The second machine writes the journal anew, so no record says yet that its epoch is settled.
    (0..2).for_each(|bay| fill_to_the_brim(&machine, bay));
    machine.lock().bays[full].drive.loses_freed_room = true;
    let second = open(&machine, &config);
    assert!(second.status().writable);
    machine.lock().bays[full].drive.loses_freed_room = false;
    machine.lock().bays[roomy].drive.ballast_bytes = 0;

    let at_home = machine_with(&machine.lock());
    at_home.lock().bays[roomy].failing = Some((0, Failing::Refusing(libc::EACCES)));
    at_home.lock().bays[full].drive.ballast_bytes = 0;
    let has_first_committed = commits_a_deletion(&open_at_home(&at_home, &config, first).unwrap(), b"one");
    machine.lock().bays[full].drive = at_home.lock().bays[full].drive.clone();
    let has_second_committed = commits_a_deletion(&second, b"two");
    assert_ne!([has_first_committed, has_second_committed], [true, true], "each has a history of its own");
}

#[test]
fn a_slow_mount_yields_to_one_that_has_overtaken_it_since_it_marked_the_drives() {
    for is_slow_one_at_home in [false, true] {
        let ((machine, config), home) = (pool_of("mirror-2", 2, 256 << 20), Arc::new(MemoryHome::default()));
        open_at_home(&machine, &config, home.clone()).unwrap().close().unwrap();

        // A pool that is opened read-only is taken through the steps of a mount by hand.
        let home = if is_slow_one_at_home { home } else { Arc::default() };
        let host = Host { machine: Arc::new(machine.clone()), home };
        let slow = Pool::open_on(&host, &config, OpenOptions { read_only: true, force: false }).unwrap();
        let (links, shape) = (slow.disks.online_links(), slow.store.segments.shape());
        let surveys = links.iter().map(|(_, link)| Survey::start(slow.disks.pool, link).wait().unwrap());
        let surveys: Vec<_> = surveys.collect();
        let disks = links.iter().zip(&surveys).map(|((id, link), survey)| (*id, link.clone(), survey));
        let disks: Vec<_> = disks.collect();
        slow.meta.with_journal(|journal| journal.take_over(&disks)).unwrap();

        write(&open(&machine, &config), "file", b"acknowledged");
        for (id, link, survey) in &disks {
            let _ = slow.meta.with_journal(|journal| journal.admit(*id, link, survey, &*shape));
        }
        let other = slow.store.writing.open().map(|()| write(&slow, "other", b"acknowledged"));
        let found = open_with_the_file(&machine, &config).fs.resolve(b"other");
        assert_eq!(found.is_ok(), other.is_ok(), "both mounts have committed, and one's file is lost");
    }
}

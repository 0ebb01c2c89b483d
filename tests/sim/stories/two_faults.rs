//! Places where two things meet: a stale witness, a late disk, a failed sync, a failed commit.

use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{NewNode, Privileges, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::{Home, MemoryHome};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{Host, Pool};

use crate::drive::PAGE;
use crate::gaps::{ends_within, machine_with, mirror};
use crate::machine::{Failing, SimulatedMachine};
use crate::stories::{open, open_at_home, pool_of, write};

pub(super) fn set_mounted(machine: &SimulatedMachine, bay: usize, is_mounted: bool) {
    let bay = &mut machine.lock().bays[bay];
    (bay.is_mounted, bay.generation) = (is_mounted, bay.generation + 1);
}

pub(super) fn look_for_disks(pool: &Pool) {
    pool.recheck_disks();
    pool.adopt_disks();
}

/// Whether a copy of one drive has the whole journal, and the file's first byte.
fn reads_alone(machine: &SimulatedMachine, config: &Config, bay: usize, name: &[u8]) -> bool {
    let mut hardware = machine.lock().clone();
    hardware.bays.iter_mut().enumerate().for_each(|(number, other)| other.is_mounted = number == bay);
    hardware.bays[bay].drive.flush();
    open_at_home(&machine_with(&hardware), config, Arc::default()).is_ok_and(|pool| {
        !pool.has_lost_changes()
            && pool.fs.resolve(name).and_then(|node| pool.fs.read(node.ino, 0, 1)).is_ok()
    })
}

#[test]
fn half_of_the_disks_are_not_enough_once_another_machine_has_used_them() {
    let ((machine, config), home) = (pool_of("mirror-2", 2, 256 << 20), Arc::new(MemoryHome::default()));
    open_at_home(&machine, &config, home.clone()).unwrap().close().unwrap();

    let elsewhere = open(&machine, &config);
    set_mounted(&machine, 1, false);
    write(&elsewhere, "theirs", b"acknowledged");
    elsewhere.close().unwrap();

    set_mounted(&machine, 0, false);
    set_mounted(&machine, 1, true);
    let pool = open_at_home(&machine, &config, home).unwrap();
    assert!(pool.fs.resolve(b"theirs").is_err());
    assert!(!pool.status().writable, "each half now has a history of its own");
}

/// Whether a copy of one drive mounts writable with a copy of this machine's memory of the last epoch.
pub(super) fn is_writable_alone(
    machine: &SimulatedMachine,
    config: &Config,
    bay: usize,
    home: &MemoryHome,
) -> bool {
    let (mut hardware, copy) = (machine.lock().clone(), Arc::new(MemoryHome::default()));
    for (number, other) in hardware.bays.iter_mut().enumerate() {
        (other.is_mounted, other.failing) = (number == bay, None);
    }
    home.witness().inspect(|witness| copy.save_witness(witness).unwrap());
    open_at_home(&machine_with(&hardware), config, copy).is_ok_and(|pool| pool.status().writable)
}

#[test]
fn wherever_a_takeover_is_cut_short_only_one_machine_may_go_on_with_half_of_the_disks() {
    let ((machine, config), first) = (pool_of("mirror-2", 2, 256 << 20), Arc::new(MemoryHome::default()));
    open_at_home(&machine, &config, first.clone()).unwrap().close().unwrap();
    let before = machine.lock().clone();
    for is_crash in [true, false] {
        let mut writers = Vec::new();
        for calls in 0..60 {
            let (machine, second) = (machine_with(&before), Arc::new(MemoryHome::default()));
            let take_over = || drop(open_at_home(&machine, &config, second.clone()));
            if is_crash {
                ends_within(&machine, calls, take_over);
            } else {
                machine.lock().bays[1].failing = Some((calls, Failing::Writes));
                take_over();
            }
            let may_write = [(1, &first), (0, &second)]
                .map(|(bay, home)| is_writable_alone(&machine, &config, bay, home));
            assert_ne!(may_write, [true, true], "after {calls} calls; a crash: {is_crash}");
            writers.push(may_write);
        }
        assert_eq!([writers[0], writers[59]], [[true, false], [false, true]]);
    }
}

#[test]
fn a_takeover_shuts_the_first_machine_out_of_a_drive_that_is_too_full_for_the_journal() {
    for lacks_inodes in [false, true] {
        let ((machine, config), first) = (pool_of("mirror-2", 2, 8 << 30), Arc::new(MemoryHome::default()));
        let pool = open_at_home(&machine, &config, first.clone()).unwrap();
        ["one", "two"].into_iter().for_each(|name| _ = write(&pool, name, b""));
        pool.close().unwrap();
        let mut hardware = machine.lock();
        let drive = &mut hardware.bays[1].drive;
        let reserve = drive.file_paths().into_iter().filter(|file| file.contains("reserve"));
        reserve.for_each(|file| drive.remove(&file));
        drive.flush();
        if lacks_inodes {
            drive.total_inodes = Some(drive.inodes_used());
        } else {
            drive.ballast_bytes += drive.free_bytes();
        }
        drop(hardware);

        // The second of these mounts is no takeover any more.
        let second = Arc::new(MemoryHome::default());
        for name in [b"one", b"two"] {
            let pool = open_at_home(&machine, &config, second.clone()).unwrap();
            pool.fs.remove(ROOT, name, false).unwrap();
            pool.close().unwrap();
            for seed in 0..8 {
                let later = machine_with(&machine.lock());
                later.lock().bays[1].drive.ballast_bytes = 0;
                later.lock().bays[1].drive.total_inodes = None;
                later.lock().bays[1].drive.lose_power(&mut fastrand::Rng::with_seed(seed));
                let may_write = [(1, &first), (0, &second)]
                    .map(|(bay, home)| is_writable_alone(&later, &config, bay, home));
                assert_eq!(may_write, [false, true], "lacking inodes: {lacks_inodes}");
            }
        }
    }
}

#[test]
fn a_drive_that_refuses_the_marker_does_not_count_towards_a_takeover() {
    let forked = [libc::ENOSPC, libc::EDQUOT, libc::EACCES].into_iter().filter(|errno| {
        let ((machine, config), first) = (pool_of("mirror-2", 2, 8 << 30), Arc::new(MemoryHome::default()));
        let pool = open_at_home(&machine, &config, first.clone()).unwrap();
        write(&pool, "one", b"");
        pool.close().unwrap();

        machine.lock().bays[1].failing = Some((0, Failing::Refusing(*errno)));
        let pool = open(&machine, &config);
        let remove = || pool.fs.remove(ROOT, b"one", false).and_then(|_| pool.fs.sync());
        if remove().is_ok() {
            return is_writable_alone(&machine, &config, 1, &first);
        }
        assert!(!pool.status().writable);
        machine.lock().bays[1].failing = None;
        look_for_disks(&pool);
        remove().unwrap();
        is_writable_alone(&machine, &config, 1, &first)
    });
    assert_eq!(forked.collect::<Vec<_>>(), [0; 0], "each half now has a history of its own");
}

/// Leaves a drive no room at all, not even a reserve to give up.
pub(super) fn fill_to_the_brim(machine: &SimulatedMachine, bay: usize) {
    let drive = &mut machine.lock().bays[bay].drive;
    let reserve = drive.file_paths().into_iter().filter(|file| file.contains("reserve"));
    reserve.for_each(|file| drive.remove(&file));
    drive.flush();
    drive.ballast_bytes += drive.free_bytes();
}

#[test]
fn a_marker_shuts_out_a_machine_whose_last_epoch_has_only_its_opening() {
    let ((machine, config), first) = (pool_of("mirror-2", 2, 8 << 30), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, first.clone()).unwrap();
    write(&pool, "one", b"");
    pool.close().unwrap();
    // This mount rewrites the journal, and then begins an epoch in which it commits nothing.
    (0..2).for_each(|bay| fill_to_the_brim(&machine, bay));
    open_at_home(&machine, &config, first.clone()).unwrap().close().unwrap();

    machine.lock().bays[0].drive.ballast_bytes = 0;
    fill_to_the_brim(&machine, 1);
    let second = Arc::new(MemoryHome::default());
    let pool = open_at_home(&machine, &config, second.clone()).unwrap();
    pool.fs.remove(ROOT, b"one", false).unwrap();
    pool.close().unwrap();

    machine.lock().bays[1].drive.ballast_bytes = 0;
    let may_write =
        [(1, &first), (0, &second)].map(|(bay, home)| is_writable_alone(&machine, &config, bay, home));
    assert_eq!(may_write, [false, true]);
}

#[test]
fn a_mount_does_not_take_back_a_drive_that_has_only_the_marker_of_a_takeover() {
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    let first = open(&machine, &config);
    write(&first, "one", b"");
    fill_to_the_brim(&machine, 1);
    let elsewhere = machine_with(&machine.lock());
    (0..2).for_each(|bay| set_mounted(&machine, bay, false));
    look_for_disks(&first);

    let second = open(&elsewhere, &config);
    second.fs.remove(ROOT, b"one", false).unwrap();
    second.fs.sync().unwrap();
    set_mounted(&elsewhere, 1, false);
    look_for_disks(&second);
    write(&second, "theirs", b"acknowledged");

    machine.lock().bays[1].drive = elsewhere.lock().bays[1].drive.clone();
    machine.lock().bays[1].drive.ballast_bytes = 0;
    set_mounted(&machine, 1, true);
    look_for_disks(&first);
    let removed = first.fs.remove(ROOT, b"one", false).and_then(|_| first.fs.sync());
    assert!(removed.is_err() && !first.status().writable, "each half now has a history of its own");
}

#[test]
fn a_late_disk_whose_newest_journal_file_is_unreadable_is_no_leave_to_roll_back() {
    let (machine, config, pool) = mirror(2);
    set_mounted(&machine, 1, false);
    write(&pool, "last", b"acknowledged");
    pool.close().unwrap();
    let newest = machine.lock().bays[0].drive.newest_journal_file();
    machine.lock().bays[0].drive.spoil_inode(&newest);
    set_mounted(&machine, 1, true);
    let at_once = machine_with(&machine.lock());
    assert!(!open(&at_once, &config).status().writable);

    set_mounted(&machine, 0, false);
    let pool = open(&machine, &config);
    set_mounted(&machine, 0, true);
    look_for_disks(&pool);
    assert!(pool.fs.resolve(b"last").is_err());
    assert!(!pool.status().writable, "an acknowledged file is gone without a word");
}

#[test]
fn a_record_whose_sync_failed_is_not_built_on_from_the_page_cache() {
    let (machine, config, pool) = mirror(2);
    pool.fs.create(ROOT, Some(b"folder"), NewNode { mode: libc::S_IFDIR, ..NewNode::default() }).unwrap();
    machine.lock().bays.iter_mut().for_each(|bay| bay.failing = Some((0, Failing::NextSync)));
    assert!(pool.fs.sync().is_err() && pool.close().is_err());

    let pool = open(&machine, &config);
    write(&pool, "later", b"acknowledged");
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut fastrand::Rng::with_seed(1)));
    let pool = open(&machine, &config);
    assert!(!pool.has_lost_changes() && pool.status().writable, "{:?}", pool.status().read_only_reason);
}

#[test]
fn a_journal_copy_that_scrub_has_no_room_to_mend_adds_no_margin() {
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"acknowledged");
    let file = machine.lock().bays[1].drive.newest_journal_file();
    let at = machine.lock().bays[1].drive.bytes(&file).unwrap().len() - PAGE;
    for name in (0..16).map(|number| format!("user.{number}")) {
        pool.fs.set_xattr(ino, name.as_bytes(), &[7; 60_000], XattrMode::Either, |_| true).unwrap();
    }
    pool.close().unwrap();
    let pool = open(&machine, &config);
    assert!(reads_alone(&machine, &config, 1, b"file"));
    let mut hardware = machine.lock();
    let drive = &mut hardware.bays[1].drive;
    drive.spoil_sector(&file, at);
    drive.ballast_bytes += drive.free_bytes();
    drop(hardware);

    let report = jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
    assert_eq!(report.damaged_journal_files, 1);
    let status = pool.status();
    assert!(status.margin == 0 || reads_alone(&machine, &config, 1, b"file"), "{status:#?}");
}

#[test]
fn a_disk_that_returns_from_a_snapshot_adds_no_margin_until_it_is_inventoried() {
    let (machine, config, pool) = mirror(2);
    pool.store.writing.seal_all();
    let snapshot = machine.lock().bays[1].drive.clone();
    write(&pool, "late", b"acknowledged");
    set_mounted(&machine, 1, false);
    look_for_disks(&pool);
    machine.lock().bays[1].drive = snapshot;
    set_mounted(&machine, 1, true);
    look_for_disks(&pool);
    pool.store.writing.commit().unwrap();
    let status = pool.status();
    assert!(status.margin == 0 || reads_alone(&machine, &config, 1, b"late"), "{status:#?}");
}

#[test]
fn what_died_while_a_disk_was_away_is_deleted_though_a_commit_fails_on_its_return() {
    let (machine, _, pool) = mirror(3);
    pool.fs.release(write(&pool, "big", &vec![1; 6 << 20]), 1);
    set_mounted(&machine, 2, false);
    look_for_disks(&pool);
    pool.fs.remove(ROOT, b"big", false).unwrap();
    jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
    set_mounted(&machine, 2, true);
    look_for_disks(&pool);

    // The other two go just before the commit that precedes the deletions.
    (0..2).for_each(|bay| set_mounted(&machine, bay, false));
    pool.inspect_disks();
    (0..2).for_each(|bay| set_mounted(&machine, bay, true));
    for _ in 0..3 {
        look_for_disks(&pool);
        pool.store.writing.commit().unwrap();
        pool.inspect_disks();
        jobs::collect_in_background(&Runner::new(&pool)).unwrap();
    }
    let used = [0, 2].map(|bay| machine.lock().bays[bay].drive.used_bytes());
    assert!(used[1] < used[0] + (1 << 20), "{used:?}");
}

#[test]
fn a_mount_that_meets_a_bad_sector_in_an_older_journal_file_mends_it() {
    let (machine, config, pool) = mirror(2);
    pool.close().unwrap();
    let older = [0, 1].map(|bay| machine.lock().bays[bay].drive.newest_journal_file());
    open(&machine, &config).close().unwrap();
    // A mount reads only one copy, unless that is bad.
    let met = (0..2).filter(|&bay| {
        let machine = machine_with(&machine.lock());
        let len = machine.lock().bays[bay].drive.bytes(&older[bay]).unwrap().len();
        machine.lock().bays[bay].drive.spoil_sector(&older[bay], len - PAGE);
        let pool = open(&machine, &config);
        jobs::heal(&Runner::new(&pool), &Progress::default()).unwrap();
        let status = pool.status();
        let is_met = status.disks[bay].checksum_errors > 0;
        assert!(!is_met || reads_alone(&machine, &config, bay, b"file"), "{status:#?}");
        is_met
    });
    assert!(met.count() > 0);
}

#[test]
fn deleting_commits_though_the_disk_chosen_for_a_rewrite_fails_once_and_returns() {
    let jammed = (0..60).filter(|calls| {
        let (machine, config) = pool_of("mirror-3", 3, 8 << 30);
        let pool = open(&machine, &config);
        write(&pool, "old", b"bytes");
        for bay in &mut machine.lock().bays {
            let reserve = bay.drive.file_paths().into_iter().find(|file| file.ends_with("reserve"));
            bay.drive.remove(&reserve.unwrap());
            bay.drive.ballast_bytes += bay.drive.free_bytes();
        }
        let first = pool.disks.all()[0].link().unwrap().path.clone();
        let bay = machine.lock().paths[&first];
        machine.lock().bays[bay].failing = Some((*calls, Failing::Once));
        pool.fs.remove(ROOT, b"old", false).unwrap();
        (0..5).all(|_| pool.fs.sync().inspect_err(|_| look_for_disks(&pool)).is_err())
    });
    assert_eq!(jammed.collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn deleting_commits_after_a_mount_on_drives_with_no_inode_and_no_reserve_left() {
    for is_checkpointed in [false, true] {
        let (machine, config, pool) = mirror(2);
        if is_checkpointed {
            pool.checkpoint().unwrap();
        }
        pool.close().unwrap();
        for bay in &mut machine.lock().bays {
            let reserve = bay.drive.file_paths().into_iter().filter(|file| file.contains("reserve"));
            reserve.for_each(|file| bay.drive.remove(&file));
            bay.drive.total_inodes = Some(bay.drive.inodes_used());
        }
        let pool = open(&machine, &config);
        pool.fs.remove(ROOT, b"file", false).unwrap();
        pool.fs.sync().unwrap();
    }
}

#[test]
fn a_repair_that_was_cut_short_is_not_taken_for_history_when_the_lost_record_returns() {
    let (machine, config, pool) = mirror(2);
    // So many that a checkpoint logs the extents and their back-references in different records.
    for name in (0..100).map(|number| format!("link{number}")) {
        let new = NewNode { mode: libc::S_IFLNK | 0o777, target: &[b'x'; 4000], ..NewNode::default() };
        pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap();
    }
    pool.store.writing.seal_all();
    pool.fs.sync().unwrap();
    let ino = pool.fs.resolve(b"file").unwrap().ino;
    pool.fs.write(ino, 0, b"written anew", Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    let file = machine.lock().bays[0].drive.newest_journal_file();
    let at = machine.lock().bays[0].drive.bytes(&file).unwrap().len() - PAGE;
    write(&pool, "later", b"x");
    pool.close().unwrap();
    machine.lock().bays[0].drive.spoil_sector(&file, at);
    set_mounted(&machine, 1, false);
    let damaged = machine.lock().clone();

    for writes in 0.. {
        let machine = machine_with(&damaged);
        let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
        let opener = |options| Pool::open_on(&host, &config, options);
        let has_ended = ends_within(&machine, writes, || {
            Repair::plan(&opener).unwrap().carry_out(true).unwrap();
        });
        set_mounted(&machine, 1, true);
        let mut pool = open(&machine, &config);
        if pool.has_lost_changes() {
            pool.close().unwrap();
            Repair::plan(&opener).unwrap().carry_out(false).unwrap();
            pool = open(&machine, &config);
        }
        jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
        let read = pool.fs.read(ino, 0, 99).map(|bytes| bytes.to_vec());
        let is_either = read.as_ref().is_ok_and(|bytes| bytes == b"acknowledged" || bytes == b"written anew");
        assert!(is_either, "after {writes} writes, {:?}: {read:?}", pool.status().health);
        if has_ended {
            return assert!(writes > 10);
        }
    }
}

#[test]
fn a_remount_announces_that_the_pool_awaits_disks_though_its_next_try_is_not_due() {
    let (machine, config) = pool_of("mirror-3", 3, 256 << 20);
    (1..3).for_each(|bay| set_mounted(&machine, bay, false));
    let pool = open(&machine, &config);
    for bay in &mut machine.lock().bays {
        (bay.drive.ballast_bytes, bay.drive.loses_freed_room) = (bay.drive.total_bytes, true);
    }
    (1..3).for_each(|bay| set_mounted(&machine, bay, true));
    look_for_disks(&pool);
    assert!(!pool.store.writability.has_epoch(), "the drives are too full to begin an epoch");

    pool.forbid_writing().unwrap();
    assert!(!pool.awaits_disks(), "the thread that takes disks back has gone to sleep");
    let seen = pool.disks.changed.count();
    pool.allow_writing().unwrap();
    assert!(pool.awaits_disks());
    assert!(pool.disks.changed.count() > seen, "nothing would wake that thread to try again");
}

#[test]
fn a_majority_takes_back_a_disk_whatever_two_crashed_mounts_have_left_on_it() {
    let (machine, config) = pool_of("mirror-3", 3, 256 << 20);
    open(&machine, &config).close().unwrap();
    for first_calls in 0.. {
        let crashed = machine_with(&machine.lock());
        if ends_within(&crashed, first_calls, || drop(open(&crashed, &config))) {
            break;
        }
        for (second_calls, bay) in
            [3, 9, 12].into_iter().flat_map(|calls| (0..3).map(move |bay| (calls, bay)))
        {
            let machine = machine_with(&crashed.lock());
            ends_within(&machine, second_calls, || drop(open(&machine, &config)));
            set_mounted(&machine, bay, false);
            let pool = open(&machine, &config);
            set_mounted(&machine, bay, true);
            look_for_disks(&pool);
            let online = pool.disks.all().iter().filter(|disk| disk.online_link().is_some()).count();
            assert_eq!(online, 3, "after {first_calls} and {second_calls} calls, without drive {bay}");
        }
    }
}

#[test]
fn a_mount_that_has_yet_to_learn_of_a_takeover_leaves_its_marker_on_a_returning_drive() {
    let forked = [false, true].into_iter().filter(|&have_others_left| {
        let (machine, config) = pool_of("rs-2-2", 4, 8 << 30);
        let first = open(&machine, &config);
        write(&first, "one", b"");
        fill_to_the_brim(&machine, 3);
        set_mounted(&machine, 3, false);
        look_for_disks(&first);

        let elsewhere = machine_with(&machine.lock());
        (0..4).for_each(|bay| set_mounted(&elsewhere, bay, bay > 0));
        let second = open(&elsewhere, &config);
        second.fs.remove(ROOT, b"one", false).unwrap();
        second.fs.sync().unwrap();
        set_mounted(&elsewhere, 3, false);
        look_for_disks(&second);
        write(&second, "theirs", b"acknowledged");

        // The first machine has been idle, so it still counts on the two drives that the second commits on.
        (1..4).for_each(|bay| machine.lock().bays[bay].drive = elsewhere.lock().bays[bay].drive.clone());
        machine.lock().bays[3].drive.ballast_bytes = 0;
        let take_the_others_away = || (1..3).for_each(|bay| set_mounted(&machine, bay, false));
        have_others_left.then(take_the_others_away);
        set_mounted(&machine, 3, true);
        first.adopt_disks();
        take_the_others_away();
        first.fs.remove(ROOT, b"one", false).and_then(|_| first.fs.sync()).is_ok()
    });
    assert_eq!(forked.collect::<Vec<_>>(), [false; 0], "each half now has a history of its own");
}

//! Beginning an epoch must never turn disks that could be mounted into ones with a gap in their journal.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::disk::PoolId;
use stratusfs::fs::NewNode;
use stratusfs::meta::home::{Home, MemoryHome};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{self, Pool};

use crate::drive::PAGE;
use crate::machine::{Failing, Halt, Hardware, SimulatedMachine};
use crate::stories::{configure, drives, open, open_at_home, write};

/// A mounted mirror that holds one file.
pub fn mirror(disks: usize) -> (SimulatedMachine, Config, Arc<Pool>) {
    let (machine, paths) = drives(disks);
    let config =
        configure(Path::new("/nowhere"), &format!("preset = 'mirror-{disks}'"), &[("a", &paths, "")]);
    pool::init_on(Arc::new(machine.clone()), &config, PoolId([3; 16])).unwrap();
    let pool = open(&machine, &config);
    write(&pool, "file", b"acknowledged");
    (machine, config, pool)
}

pub fn machine_with(hardware: &Hardware) -> SimulatedMachine {
    let machine = SimulatedMachine::default();
    *machine.lock() = hardware.clone();
    machine
}

/// Stops `work` at its first call after that many writes. Tells whether it ended before.
pub fn ends_within(machine: &SimulatedMachine, writes: u32, work: impl FnOnce()) -> bool {
    machine.lock().halt_after = Some(writes);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    machine.lock().halt_after = None;
    outcome.inspect_err(|cause| assert!(cause.is::<Halt>())).is_ok()
}

pub fn open_with_the_file(machine: &SimulatedMachine, config: &Config) -> Arc<Pool> {
    let pool = open(machine, config);
    let file = pool.fs.resolve(b"file").unwrap().ino;
    assert_eq!(&pool.fs.read(file, 0, 99).unwrap()[..], b"acknowledged");
    pool
}

#[test]
fn the_only_disk_with_the_last_commit_vanishes_under_a_read_only_mount() {
    let (machine, config, pool) = mirror(3);
    let mut crashed = machine.lock().clone();
    let new = NewNode { mode: libc::S_IFDIR | 0o755, ..NewNode::default() };
    pool.fs.create(ROOT, Some(b"seen"), new).unwrap();
    pool.fs.sync().unwrap();
    crashed.bays[0] = machine.lock().bays[0].clone();
    crashed.bays[1..].iter_mut().for_each(|bay| bay.is_mounted = false);

    for writes in 0.. {
        let machine = machine_with(&crashed);
        let pool = open(&machine, &config);
        assert!(!pool.status().writable && pool.fs.resolve(b"seen").is_ok());
        machine.lock().bays.iter_mut().for_each(|bay| bay.is_mounted = !bay.is_mounted);
        let has_ended = ends_within(&machine, writes, || {
            pool.recheck_disks();
            pool.adopt_disks();
            write(&pool, "later", b"too");
        });
        let pool = open_with_the_file(&machine, &config);
        if has_ended {
            return assert!(pool.fs.resolve(b"seen").is_ok() && writes > 10);
        }
    }
}

#[test]
fn a_torn_record_of_full_length_lies_before_an_epoch_that_never_settled() {
    let (machine, config, pool) = mirror(3);
    pool.close().unwrap();
    open(&machine, &config);
    let mut crashed = machine.lock().clone();
    for bay in &mut crashed.bays[1..] {
        let newest = bay.drive.newest_journal_file();
        assert_eq!(bay.drive.bytes(&newest).unwrap().len(), 2 * PAGE);
        bay.drive.tamper(&newest, |bytes| bytes[PAGE..].fill(0));
    }
    crashed.bays[0].is_mounted = false;

    for writes in 0.. {
        let machine = machine_with(&crashed);
        let has_ended = ends_within(&machine, writes, || drop(open(&machine, &config)));
        machine.lock().bays[0].is_mounted = true;
        let disks = open(&machine, &config).status().disks;
        assert!(disks.iter().all(|disk| disk.checksum_errors == 0), "a torn write is no damage");
        machine.lock().bays[0].is_mounted = false;
        open_with_the_file(&machine, &config);
        if has_ended {
            return assert!(writes > 10);
        }
    }
}

#[test]
fn the_only_current_disk_vanishes_while_a_stale_one_is_caught_up() {
    let (machine, config, pool) = mirror(2);
    pool.close().unwrap();
    let home = Arc::new(MemoryHome::default());
    open_at_home(&machine, &config, home.clone()).unwrap().close().unwrap();
    machine.lock().bays[1].is_mounted = false;
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "alone", b"on one disk");
    pool.close().unwrap();
    machine.lock().bays[1].is_mounted = true;
    let (before, witness) = (machine.lock().clone(), home.witness().unwrap());

    for calls in 0.. {
        for writes in 0.. {
            let (machine, home) = (machine_with(&before), Arc::new(MemoryHome::default()));
            home.save_witness(&witness).unwrap();
            machine.lock().bays[0].failing = Some((calls, Failing::Unplugged));
            let has_ended = ends_within(&machine, writes, || drop(open_at_home(&machine, &config, home)));
            let has_vanished = !std::mem::take(&mut machine.lock().bays[0].is_mounted);
            open_with_the_file(&machine, &config);
            match (has_ended, has_vanished) {
                (true, true) => break,
                (true, false) => return assert!(calls > 20),
                _ => {}
            }
        }
    }
}

#[test]
fn an_index_that_meets_a_gap_does_not_pass_for_older_than_it_is() {
    let ((machine, config, _), home) = (mirror(2), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "first", b"");
    let backup = machine.lock().clone();
    write(&pool, "indexed", b"acknowledged");
    // A crash takes from the index what came after its last save.
    let saved: Vec<_> =
        home.open_index(None).unwrap().range(vec![0]..vec![0xff; 2], false).flatten().collect();
    write(&pool, "last", b"");
    let index = home.reset_index(None).unwrap();
    index.apply(&mut saved.iter().map(|(key, value)| (&key[..], Some(&value[..])))).unwrap();
    open(&machine, &config).close().unwrap();

    for (bay, before) in machine.lock().bays.iter_mut().zip(&backup.bays) {
        let file = before.drive.newest_journal_file();
        bay.drive.tamper(&file, |bytes| *bytes = before.drive.bytes(&file).unwrap().to_vec());
    }
    assert!(!open_at_home(&machine, &config, home.clone()).unwrap().status().writable);

    let restored = open_at_home(&machine_with(&backup), &config, home).unwrap();
    assert!(restored.fs.resolve(b"indexed").is_err(), "the index has a file that the disks lack");
    assert!(!restored.status().writable, "the rollback went unnoticed");
}

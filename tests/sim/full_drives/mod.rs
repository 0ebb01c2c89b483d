//! Roomy drives that something else fills at a stroke, so that the journal must be written in its own room.

mod deletions;
mod guards;

use std::sync::Arc;

use stratusfs::fs::{Errno, Privileges, RenameMode, XattrMode};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::repair::Repair;
use stratusfs::pool::report::Health;
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::machine::{Failing, SimulatedMachine};
use crate::stories::{open, open_at_home, pool_of, write};

const DRIVE_BYTES: u64 = 8 << 30;

fn fill(machine: &SimulatedMachine, bay: usize) {
    let drive = &mut machine.lock().bays[bay].drive;
    drive.ballast_bytes += drive.free_bytes();
}

/// More than the reserve holds.
fn add_a_megabyte_of_attributes(pool: &Pool, ino: Ino) {
    for name in (0..16).map(|number| format!("user.{number}")) {
        pool.fs.set_xattr(ino, name.as_bytes(), &[7; 60_000], XattrMode::Either, |_| true).unwrap();
    }
}

fn read(pool: &Pool, name: &[u8]) -> Vec<u8> {
    pool.fs.read(pool.fs.resolve(name).unwrap().ino, 0, 99).unwrap().to_vec()
}

#[test]
fn no_disk_gives_up_its_journal_for_one_that_cannot_fit_and_status_tells() {
    let (machine, config) = pool_of("rs-4-2", 6, DRIVE_BYTES);
    let pool = open(&machine, &config);
    add_a_megabyte_of_attributes(&pool, write(&pool, "file", b"acknowledged"));
    (1..6).for_each(|bay| fill(&machine, bay));
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    let status = pool.status();
    assert!(status.health == Health::Degraded && status.warnings.iter().any(|line| line.contains("no room")));
    assert!(pool.close().is_err());
    machine.lock().bays[0].is_mounted = false;
    assert_eq!(read(&open(&machine, &config), b"file"), b"acknowledged");
}

#[test]
fn a_program_that_takes_all_freed_room_leaves_the_journal_on_half_of_the_disks() {
    let (machine, config) = pool_of("rs-4-2", 6, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"acknowledged");
    for bay in 0..6 {
        fill(&machine, bay);
        machine.lock().bays[bay].drive.loses_freed_room = bay > 0;
    }
    for _ in 0..200 {
        let _ = pool.fs.change_attributes(ino, Default::default()).and_then(|_| pool.fs.sync());
    }
    let has_the_file = |bay: &usize| {
        let alone = SimulatedMachine::default();
        *alone.lock() = machine.lock().clone();
        (0..6).for_each(|other| alone.lock().bays[other].is_mounted = other == *bay);
        let pool = open_at_home(&alone, &config, Arc::default());
        pool.is_ok_and(|pool| !pool.has_lost_changes() && pool.fs.resolve(b"file").is_ok())
    };
    let copies = (0..6).filter(has_the_file).count();
    assert!((3..6).contains(&copies), "{copies} copies are left");
}

#[test]
fn a_rename_is_whole_wherever_the_other_disks_fail_in_a_rewrite() {
    for calls in 0..120 {
        let ((machine, config), home) =
            (pool_of("mirror-3", 3, DRIVE_BYTES), Arc::new(MemoryHome::default()));
        let pool = open_at_home(&machine, &config, home.clone()).unwrap();
        write(&pool, "old", b"renamed");
        for bay in 0..3 {
            let mut hardware = machine.lock();
            let reserve =
                hardware.bays[bay].drive.file_paths().into_iter().find(|file| file.ends_with("reserve"));
            hardware.bays[bay].drive.remove(&reserve.unwrap());
            hardware.bays[bay].failing = (bay > 0).then_some((calls, Failing::Writes));
            drop(hardware);
            fill(&machine, bay);
        }
        pool.fs.rename((ROOT, b"old"), (ROOT, b"new"), RenameMode::Replace).unwrap();
        let is_synced = pool.close().is_ok();
        machine.lock().bays.iter_mut().for_each(|bay| (bay.drive.ballast_bytes, bay.failing) = (0, None));
        let pool = open_at_home(&machine, &config, home).unwrap();
        let [old, new] = [b"old", b"new"].map(|name| pool.fs.resolve(name).is_ok());
        assert!(old != new && (new || !is_synced), "after {calls} calls");
    }
}

#[test]
fn writes_are_refused_from_the_drives_first_refusal_and_deleting_commits() {
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    write(&pool, "big", &vec![1; 20 << 20]);
    pool.close().unwrap();
    let pool = open(&machine, &config);
    let log = write(&pool, "log", b"x");
    (0..2).for_each(|bay| fill(&machine, bay));
    let append = |piece: u64| pool.fs.write(log, piece << 17, &[2; 1 << 17], Privileges::Keep).err();
    assert_eq!((0..64).find_map(append).unwrap().errno(), Errno::NOSPC);
    pool.fs.sync().unwrap();
    pool.fs.remove(ROOT, b"big", false).unwrap();
    pool.fs.sync().unwrap();
    jobs::collect_in_background(&Runner::new(&pool)).unwrap();
    assert!(pool.status().space.stored < 4 << 20 && machine.lock().bays[0].drive.free_bytes() > 2 << 20);
}

#[test]
fn a_disk_that_is_back_without_room_for_the_journal_keeps_its_own() {
    let (machine, config) = pool_of("mirror-3", 3, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"acknowledged");
    pool.close().unwrap();
    machine.lock().bays[2].is_mounted = false;
    let pool = open(&machine, &config);
    add_a_megabyte_of_attributes(&pool, ino);
    pool.checkpoint().and_then(|()| pool.close()).unwrap();
    machine.lock().bays[2].is_mounted = true;
    fill(&machine, 2);
    open(&machine, &config).close().unwrap();
    (0..2).for_each(|bay| machine.lock().bays[bay].is_mounted = false);
    assert_eq!(read(&open(&machine, &config), b"file"), b"acknowledged");
}

#[test]
fn a_gap_is_repaired_on_drives_that_are_full() {
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"acknowledged");
    write(&pool, "lost", b"x");
    let newest = machine.lock().bays[0].drive.newest_journal_file();
    let at = machine.lock().bays[0].drive.bytes(&newest).unwrap().len() - 4000;
    add_a_megabyte_of_attributes(&pool, ino);
    write(&pool, "later", b"y");
    pool.close().unwrap();
    for bay in 0..2 {
        let newest = machine.lock().bays[bay].drive.newest_journal_file();
        machine.lock().bays[bay].drive.tamper(&newest, |bytes| bytes[at] ^= 1);
        fill(&machine, bay);
    }
    let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
    let report = Repair::plan(&|options| Pool::open_on(&host, &config, options)).unwrap().carry_out(false);
    assert_eq!(report.unwrap().lost_commits, 1);
    let pool = open(&machine, &config);
    assert!(pool.status().writable && read(&pool, b"file") == b"acknowledged");
}

#[test]
fn a_disk_whose_journal_is_behind_adds_no_margin_to_a_read_only_mount() {
    let ((machine, config), home) = (pool_of("mirror-2", 2, DRIVE_BYTES), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "old", b"renamed");
    pool.close().unwrap();
    machine.lock().bays[1].is_mounted = false;
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    pool.fs.rename((ROOT, b"old"), (ROOT, b"new"), RenameMode::Replace).unwrap();
    pool.close().unwrap();
    let host = Host { machine: Arc::new(machine.clone()), home };
    // The disk returns after the first of these mounts has begun, and before the second.
    for _ in 0..2 {
        let pool = Pool::open_on(&host, &config, OpenOptions { read_only: true, force: false }).unwrap();
        machine.lock().bays[1].is_mounted = true;
        pool.recheck_disks();
        pool.adopt_disks();
        pool.inspect_disks();
        assert_eq!((pool.status().margin, pool.status().health), (0, Health::Degraded));
        pool.close().unwrap();
    }
}

#[test]
fn deleting_commits_though_the_disk_chosen_for_a_rewrite_dies() {
    let jammed = (0..60).filter(|calls| {
        let (machine, config) = pool_of("mirror-3", 3, DRIVE_BYTES);
        let pool = open(&machine, &config);
        write(&pool, "old", b"bytes");
        for bay in &mut machine.lock().bays {
            let reserve = bay.drive.file_paths().into_iter().find(|file| file.ends_with("reserve"));
            bay.drive.remove(&reserve.unwrap());
            bay.drive.ballast_bytes += bay.drive.free_bytes();
        }
        let first = pool.disks.all()[0].link().unwrap().path.clone();
        let bay = machine.lock().paths[&first];
        machine.lock().bays[bay].failing = Some((*calls, Failing::Writes));
        pool.fs.remove(ROOT, b"old", false).unwrap();
        (0..5).all(|_| pool.fs.sync().is_err())
    });
    assert_eq!(jammed.collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn a_takeover_by_a_rewrite_turns_read_only_with_half_of_the_disks_and_says_so() {
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    write(&pool, "old", b"bytes");
    pool.close().unwrap();
    for bay in &mut machine.lock().bays {
        let reserve = bay.drive.file_paths().into_iter().find(|file| file.ends_with("reserve"));
        bay.drive.remove(&reserve.unwrap());
        bay.drive.ballast_bytes += bay.drive.free_bytes();
    }
    let pool = open(&machine, &config);
    assert!(pool.status().writable);
    for is_mounted in [false, true] {
        machine.lock().bays[1].is_mounted = is_mounted;
        pool.recheck_disks();
        pool.adopt_disks();
        assert_eq!(pool.status().writable, is_mounted);
    }
    pool.fs.remove(ROOT, b"old", false).unwrap();
    pool.fs.sync().unwrap();
}

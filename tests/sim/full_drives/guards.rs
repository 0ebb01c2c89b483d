//! Guards for drives that are all but full. The journal's rewrite hides their absence from random seeds.

use stratusfs::disk::reserve::RESERVE_BYTES;
use stratusfs::fs::{Privileges, XattrMode};
use stratusfs::meta::records::Ino;
use stratusfs::pool::Pool;

use crate::clock;
use crate::machine::SimulatedMachine;
use crate::stories::{open, pool_of, write};

/// Something else takes the rest of each drive.
fn leave_free(machine: &SimulatedMachine, bytes: u64) {
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes += bay.drive.free_bytes() - bytes);
}

fn refusals(machine: &SimulatedMachine) -> u64 {
    machine.lock().bays.iter().map(|bay| bay.drive.refusals).sum()
}

/// Gives a new file a megabyte of keys, which a checkpoint takes many steps over.
fn add_many_keys(pool: &Pool) -> Ino {
    let ino = write(pool, "file", b"acknowledged");
    for name in (0..64).map(|number| format!("user.{number}")) {
        pool.fs.set_xattr(ino, name.as_bytes(), &[7; 16_000], XattrMode::Either, |_| true).unwrap();
    }
    pool.fs.sync().unwrap();
    pool.checkpoint().unwrap();
    ino
}

fn touch(pool: &Pool, ino: Ino) {
    pool.fs.change_attributes(ino, Default::default()).unwrap();
    pool.fs.sync().unwrap();
}

#[test]
fn a_checkpoint_runs_early_and_to_its_end_while_it_still_fits() {
    let (machine, config) = pool_of("mirror-2", 2, 64 << 20);
    let pool = open(&machine, &config);
    let ino = add_many_keys(&pool);
    // Room for a checkpoint, but not for the journal to outgrow the keys first.
    leave_free(&machine, 1800 << 10);
    pool.store.space.settle();
    for commit in 0..600 {
        touch(&pool, ino);
        assert!(!pool.meta.summary().checkpoint_due, "commit {commit} left a checkpoint unfinished");
        assert_eq!(refusals(&machine), 0, "commit {commit} ran into the end of a drive");
    }
}

#[test]
fn an_early_checkpoint_that_finds_a_gap_does_not_log_until_the_drives_are_full() {
    let (machine, config) = pool_of("mirror-2", 2, 64 << 20);
    let pool = open(&machine, &config);
    let ino = add_many_keys(&pool);
    pool.meta.request_checkpoint();
    pool.store.writing.commit().unwrap();
    leave_free(&machine, 1800 << 10);
    pool.store.space.settle();
    // Without their markers both disks drop out at the next step, and taking them back finds the gap.
    for bay in &mut machine.lock().bays {
        let files = bay.drive.file_paths();
        for part in ["writer-", "journal/0"] {
            bay.drive.remove(files.iter().find(|file| file.contains(part)).unwrap());
        }
    }
    touch(&pool, ino);
    assert_eq!(refusals(&machine), 0);
    assert!(pool.meta.with_journal(|journal| journal.has_gaps));

    pool.store.writing.finish_checkpoint().unwrap();
    let pool = open(&machine, &config);
    assert!(!pool.has_lost_changes() && pool.fs.resolve(b"file").is_ok());
}

#[test]
fn a_nearly_full_drive_keeps_a_write_that_is_accepted_just_as_something_else_fills_it() {
    // Time stands still, so the pool goes by its last measurement.
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    leave_free(&machine, 400 << 20);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"x");
    leave_free(&machine, 0);
    // Twice what the reserve's first file holds.
    let bytes = vec![7; 1 << 20];
    pool.fs.write(ino, 0, &bytes, Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    assert!(refusals(&machine) > 0);
    assert!(open(&machine, &config).fs.read(ino, 0, bytes.len()).unwrap()[..] == bytes);
}

#[test]
fn a_reserve_that_was_cut_short_is_made_anew() {
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    let pool = open(&machine, &config);
    let files = machine.lock().bays[0].drive.file_paths();
    let reserve = files.iter().find(|file| file.ends_with("reserve")).unwrap();
    machine.lock().bays[0].drive.tamper(reserve, |bytes| bytes.truncate(100));
    pool.store.space.settle();
    assert_eq!(machine.lock().bays[0].drive.size(reserve).unwrap(), RESERVE_BYTES);
}

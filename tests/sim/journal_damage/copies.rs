//! A disk counts as a copy of the journal only while it has all of it.

use stratusfs::config::Config;
use stratusfs::fs::{RenameMode, XattrMode};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::Pool;

use super::{journal_files, keep_only, look_at, noise};
use crate::drive::PAGE;
use crate::gaps::{machine_with, mirror};
use crate::machine::SimulatedMachine;
use crate::stories::write;

/// Loses as many disks of a three-way mirror as `status` allows, in each way, and returns that number.
pub fn cash_margin(machine: &SimulatedMachine, config: &Config, pool: &Pool) -> usize {
    let margin = pool.status().margin;
    for first in (0..3).filter(|_| margin > 0) {
        let (machine, kept) = (machine_with(&machine.lock()), [first, (first + 1) % 3]);
        keep_only(&machine, &kept[..3 - margin]);
        assert!(!look_at(&machine, config).has_lost_changes(), "a margin of {margin}, from drive {first} on");
    }
    margin
}

fn add_attributes(pool: &Pool, count: u64) {
    let ino = pool.fs.resolve(b"file").unwrap().ino;
    for number in 0..count {
        let name = format!("user.{number}");
        pool.fs.set_xattr(ino, name.as_bytes(), &noise(number, 60_000), XattrMode::Either, |_| true).unwrap();
    }
    pool.fs.sync().unwrap();
}

fn spoil_last_page_but_one(machine: &SimulatedMachine, bay: usize) {
    let file = journal_files(machine, bay).pop().unwrap();
    machine.lock().bays[bay].drive.tamper(&file, |bytes| *bytes.iter_mut().rev().nth(PAGE).unwrap() ^= 1);
}

#[test]
fn a_disk_that_cannot_be_given_all_of_it_counts_once_the_checkpoint_has_ended() {
    let (machine, config, pool) = mirror(3);
    add_attributes(&pool, 6);
    keep_only(&machine, &[0, 1]);
    pool.recheck_disks();
    for name in [b"lost", b"last"] {
        pool.fs.link(pool.fs.resolve(b"file").unwrap().ino, ROOT, name).unwrap();
        pool.fs.sync().unwrap();
    }
    (0..2).for_each(|bay| spoil_last_page_but_one(&machine, bay));
    keep_only(&machine, &[0, 1, 2]);
    pool.recheck_disks();
    pool.adopt_disks();
    pool.inspect_disks_to_the_end();
    let mut steps = 0;
    while pool.meta.summary().checkpoint_due {
        cash_margin(&machine, &config, &pool);
        pool.store.writing.step_checkpoint().unwrap();
        steps += 1;
    }
    assert!(steps > 1);
    assert_eq!(cash_margin(&machine, &config, &pool), 2);
}

#[test]
fn a_disk_that_gave_up_its_files_for_a_rewrite_in_vain_gets_them_back() {
    let (machine, config, pool) = mirror(3);
    add_attributes(&pool, 2);
    // The disk that a rewrite chooses has room for a small record, and so stays a member.
    let chosen = machine.lock().paths[&pool.disks.online_links()[0].1.path];
    let oldest = journal_files(&machine, chosen).remove(0);
    for (number, bay) in machine.lock().bays.iter_mut().enumerate() {
        let (files, drive) = (bay.drive.file_paths(), &mut bay.drive);
        files.iter().filter(|file| file.contains("reserve")).for_each(|file| drive.remove(file));
        drive.ballast_bytes += drive.free_bytes() - if number == chosen { 20 * PAGE as u64 } else { 0 };
        drive.loses_freed_room = true;
    }
    pool.fs.rename((ROOT, b"file"), (ROOT, b"new"), RenameMode::Replace).unwrap();
    assert!(pool.fs.sync().is_err() && !journal_files(&machine, chosen).contains(&oldest));
    for bay in &mut machine.lock().bays {
        (bay.drive.ballast_bytes, bay.drive.loses_freed_room) = (0, false);
    }
    pool.fs.sync().unwrap();
    cash_margin(&machine, &config, &pool);
    pool.inspect_disks_to_the_end();
    pool.store.writing.commit().unwrap();
    assert_eq!(cash_margin(&machine, &config, &pool), 2);
}

#[test]
fn a_look_does_not_count_a_disk_that_it_finds_to_lack_a_record() {
    let (machine, config, pool) = mirror(3);
    write(&pool, "last", b"");
    spoil_last_page_but_one(&machine, 1);
    assert_eq!(cash_margin(&machine, &config, &look_at(&machine, &config)), 1);
}

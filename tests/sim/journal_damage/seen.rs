//! Damage to a disk's journal lowers the margin as soon as anything has seen it, until it is put right.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta;
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::journal::{CommitId, sources};
use stratusfs::pool::report::Health;
use stratusfs::pool::{Host, OpenOptions, Pool};

use super::copies::cash_margin;
use super::{journal_files, keep_only, look_at, new_pool};
use crate::drive::PAGE;
use crate::gaps::{machine_with, mirror};
use crate::machine::SimulatedMachine;
use crate::stories::{open, open_at_home, write};

/// The page of a mount's first change, which follows an opening and an empty batch.
const FIRST_CHANGE: usize = 2;

/// Counts the files from the newest, which is 0.
fn spoil(machine: &SimulatedMachine, bay: usize, age: usize, page: usize) {
    let file = journal_files(machine, bay).into_iter().nth_back(age).unwrap();
    machine.lock().bays[bay].drive.tamper(&file, |bytes| bytes[page * PAGE] ^= 1);
}

/// The bays in the order in which they are read for the journal. Damage is seen only until a whole copy is found.
fn reading_order(machine: &SimulatedMachine, pool: &Pool) -> Vec<usize> {
    sources(&pool.disks).iter().map(|link| machine.lock().paths[&link.path]).collect()
}

/// A mounted three-way mirror whose last journal file but one has a bad record on some disks.
fn with_a_bad_older_file(ranks: Range<usize>) -> (SimulatedMachine, Config, Arc<Pool>) {
    let (machine, config, pool) = mirror(3);
    pool.close().unwrap();
    let pool = open(&machine, &config);
    reading_order(&machine, &pool)[ranks].iter().for_each(|bay| spoil(&machine, *bay, 1, FIRST_CHANGE));
    (machine, config, pool)
}

fn damage_the_index(pool: &Pool) -> meta::Result<()> {
    let mut damage = Some(meta::Error::Index(io::ErrorKind::InvalidData.into()));
    pool.meta.read(|_| damage.take().map_or(Ok(()), Err))
}

fn assert_counts_after_a_checkpoint(machine: &SimulatedMachine, config: &Config, pool: &Pool) {
    assert_eq!(cash_margin(machine, config, pool), 1);
    pool.store.writing.finish_checkpoint().unwrap();
    assert_eq!(cash_margin(machine, config, pool), 2);
}

#[test]
fn by_a_look_in_an_older_file() {
    let (machine, config, _) = with_a_bad_older_file(0..1);
    assert_eq!(cash_margin(&machine, &config, &look_at(&machine, &config)), 1);
}

#[test]
fn by_a_look_in_a_last_file_that_has_lost_its_opening_too() {
    for bay in 0..3 {
        let (machine, config, pool) = mirror(3);
        write(&pool, "last", b"");
        [0, FIRST_CHANGE].into_iter().for_each(|page| spoil(&machine, bay, 0, page));
        assert_eq!(cash_margin(&machine, &config, &look_at(&machine, &config)), 1);
    }
}

#[test]
fn by_a_scrub_that_may_not_write() {
    for was_written in [false, true] {
        let (machine, config, pool) = with_a_bad_older_file(2..3);
        pool.forbid_writing().unwrap();
        let pool = if was_written { pool } else { look_at(&machine, &config) };
        let report = jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
        assert_eq!((report.damaged_journal_files, cash_margin(&machine, &config, &pool)), (1, 1));
    }
}

#[test]
fn by_a_disk_that_catches_up() {
    let (machine, config, pool) = mirror(3);
    let order = reading_order(&machine, &pool);
    keep_only(&machine, &order[..2]);
    pool.recheck_disks();
    ["missed", "last"].into_iter().for_each(|name| _ = write(&pool, name, b""));
    spoil(&machine, order[0], 0, 1);
    keep_only(&machine, &order);
    pool.recheck_disks();
    pool.adopt_disks();
    pool.inspect_disks_to_the_end();
    assert_counts_after_a_checkpoint(&machine, &config, &pool);
}

#[test]
fn by_a_rebuild_of_the_index() {
    let (machine, config, pool) = with_a_bad_older_file(0..1);
    damage_the_index(&pool).unwrap();
    assert_counts_after_a_checkpoint(&machine, &config, &pool);
}

#[test]
fn a_pool_whose_index_cannot_be_rebuilt_is_damaged() {
    let (_, _, pool) = with_a_bad_older_file(0..3);
    assert!(damage_the_index(&pool).is_err() && pool.fs.resolve(b"file").is_err());
    let status = pool.status();
    assert_eq!((status.health, status.margin), (Health::Damaged, 0));
}

/// No later record says that the last one was acknowledged, and a crash may have torn it.
#[test]
fn a_lost_last_record_counts_if_this_machine_saw_it_acknowledged_or_its_sector_is_bad() {
    for (bay, is_unreadable) in (0..3).flat_map(|bay| [(bay, false), (bay, true)]) {
        let ((machine, config), home) = (new_pool("mirror-3", 3), Arc::new(MemoryHome::default()));
        let pool = open_at_home(&machine, &config, home.clone()).unwrap();
        write(&pool, "last", b"");
        let home = if is_unreadable { Arc::default() } else { pool.close().map(|()| home).unwrap() };
        let file = journal_files(&machine, bay).pop().unwrap();
        let last_page = machine.lock().bays[bay].drive.bytes(&file).unwrap().len() / PAGE - 1;
        match is_unreadable {
            true => machine.lock().bays[bay].drive.spoil_sector(&file, last_page * PAGE),
            false => spoil(&machine, bay, 0, last_page),
        }
        let host = Host { machine: Arc::new(machine), home };
        let pool = Pool::open_on(&host, &config, OpenOptions { read_only: true, force: false }).unwrap();
        assert_eq!(pool.status().margin, 1, "drive {bay}, unreadable: {is_unreadable}");
    }
}

/// Each commit that the other drives refuse for lack of room uses up an epoch's number.
#[test]
fn the_opening_of_an_epoch_that_never_began_does_not_make_a_stale_disk_current() {
    for bay in 0..3 {
        let (machine, config, pool) = mirror(3);
        pool.close().unwrap();
        let crashed = machine_with(&machine.lock());
        let newest = journal_files(&machine, bay).pop().unwrap();
        let used_up = CommitId { epoch: 9, ..CommitId::default() }.file_name();
        let used_up = format!("{}/{used_up}", newest.rsplit_once('/').unwrap().0);
        crashed.lock().bays[bay].drive.create(&used_up).unwrap();
        open(&crashed, &config);
        let opened = journal_files(&crashed, bay).pop().unwrap();
        crashed.lock().bays[bay].drive.tamper(&opened, |bytes| bytes.truncate(PAGE));

        machine.lock().bays[bay].is_mounted = false;
        write(&open(&machine, &config), "missed", b"");
        machine.lock().bays[bay] = crashed.lock().bays[bay].clone();
        let pool = look_at(&machine, &config);
        assert_eq!((pool.fs.resolve(b"missed").is_ok(), pool.status().margin), (true, 1), "drive {bay}");
    }
}

#[test]
fn a_disk_that_went_back_in_time_is_given_no_new_file_after_what_it_lost() {
    for has_lost_a_file in [false, true] {
        let (machine, config, pool) = mirror(3);
        let roll = || pool.meta.with_journal(|journal| journal.roll(&*pool.store.segments.shape())).unwrap();
        let snapshot = machine.lock().bays[0].drive.clone();
        has_lost_a_file.then(roll);
        write(&pool, "lost", b"");
        machine.lock().bays[0].drive = snapshot;
        roll();
        write(&pool, "later", b"");
        assert_eq!(cash_margin(&machine, &config, &pool), 1);
        keep_only(&machine, &[0]);
        assert!(!look_at(&machine, &config).has_lost_changes());
    }
}

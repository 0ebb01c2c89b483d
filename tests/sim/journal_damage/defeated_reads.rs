//! A read that fails makes the pool damaged for as long as its cause lasts, and no longer.

use std::sync::Arc;

use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool::Pool;
use stratusfs::pool::report::Health;

use super::{keep_only, look_at, new_pool, noise, read};
use crate::drive::PAGE;
use crate::machine::SimulatedMachine;
use crate::stories::{open, write};

const STORED_BLOCK_BYTES: usize = (16 << 10) + 32;

fn tamper_with_shard(machine: &SimulatedMachine, bay: usize, change: impl FnOnce(&mut Vec<u8>)) {
    let drive = &mut machine.lock().bays[bay].drive;
    let shard = drive.file_paths().into_iter().find(|path| path.contains("/shards/")).unwrap();
    drive.tamper(&shard, change);
}

fn leave_only(machine: &SimulatedMachine, pool: &Pool, bays: &[usize]) {
    keep_only(machine, bays);
    pool.recheck_disks();
    pool.adopt_disks();
}

fn passes_with_the_absence(damage: fn(&mut Vec<u8>)) {
    let ((machine, config), bytes) = (new_pool("rs-2-1", 3), noise(1, 200_000));
    let pool = open(&machine, &config);
    write(&pool, "file", &bytes);
    pool.close().unwrap();
    tamper_with_shard(&machine, 0, damage);

    let pool = open(&machine, &config);
    leave_only(&machine, &pool, &[0, 1]);
    assert!(read(&pool, "file").is_err());
    pool.close().unwrap();
    let pool = look_at(&machine, &config);
    assert_eq!(pool.status().health, Health::Damaged);
    leave_only(&machine, &pool, &[0, 1, 2]);
    assert_eq!(pool.status().health, Health::Degraded);
    assert!(read(&pool, "file").unwrap() == bytes);
}

#[test]
fn a_short_shard_is_no_loss_once_the_absent_disk_is_back() {
    passes_with_the_absence(|shard| shard.truncate(2 * PAGE));
}

#[test]
fn nor_is_a_bad_block() {
    passes_with_the_absence(|shard| shard[PAGE] ^= 1);
}

/// As if memory had failed between encoding and checksumming. No read of the parity alone shows that.
/// Returns the file's bytes, and the bays of a data shard and of the parity.
fn pool_with_a_wrong_parity() -> (SimulatedMachine, Arc<Pool>, Vec<u8>, [usize; 2]) {
    let ((machine, config), bytes) = (new_pool("rs-2-1", 3), noise(1, 200_000));
    let pool = open(&machine, &config);
    write(&pool, "file", &bytes);
    let layout = pool.store.segments.all()[0].layout();
    let shards = [0, 1, 2].map(|node| layout.record.shards[node].unwrap());
    let [_, data, parity] =
        shards.map(|shard| machine.lock().paths[&pool.disks.online_link(shard.disk).unwrap().path]);
    pool.close().unwrap();
    tamper_with_shard(&machine, parity, |shard| {
        shard[PAGE] ^= 1;
        layout.key.stamp(&mut shard[PAGE..][..STORED_BLOCK_BYTES], &shards[2], PAGE as u64);
    });

    let pool = open(&machine, &config);
    (machine, pool, bytes, [data, parity])
}

#[test]
fn a_scrub_finds_a_wrong_parity_and_repairs_it() {
    let (machine, pool, bytes, bays) = pool_with_a_wrong_parity();
    let report = jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
    assert_eq!((report.damaged_shards, report.repaired_shards), (1, 1));
    leave_only(&machine, &pool, &bays);
    assert!(read(&pool, "file").unwrap() == bytes);
}

#[test]
fn a_wrong_parity_that_defeats_a_read_counts_as_damaged_and_is_healed() {
    let (machine, pool, bytes, [data, parity]) = pool_with_a_wrong_parity();
    leave_only(&machine, &pool, &[data, parity]);
    assert!(read(&pool, "file").is_err() && pool.status().health == Health::Damaged);
    leave_only(&machine, &pool, &[0, 1, 2]);
    pool.inspect_disks_to_the_end();
    assert_eq!((pool.status().health, pool.status().margin), (Health::Degraded, 0));
    jobs::heal(&Runner::new(&pool), &Progress::default()).unwrap();
    assert_eq!(pool.status().health, Health::Healthy);
    leave_only(&machine, &pool, &[data, parity]);
    assert!(read(&pool, "file").unwrap() == bytes);
}

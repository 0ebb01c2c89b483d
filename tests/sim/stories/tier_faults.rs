//! The fast tier where it meets a second trouble: full drives, drives that go back in time, and crashes.

use std::path::Path;
use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{Errno, Privileges, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::{Host, Pool};
use stratusfs::store::{Claim, unpaced};

use super::tier::{
    FAST, FORCED, READ_ONLY, SLOW, cut_off, flush, noise, open_as, pending_bytes, read, set_mounted, tick,
    tiered_on,
};
use super::{configure, open, open_at_home, write};
use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;

const SMALL: u64 = 32 << 20;
/// Such a drive is far from nearly full.
const ROOMY: u64 = 640 << 20;

fn small_pool() -> (SimulatedMachine, Config, Arc<Pool>) {
    tiered_on("rs-2-2", &[SMALL; 4], &[SMALL; 2], "")
}

/// As another program does.
fn fill(machine: &SimulatedMachine, bays: impl IntoIterator<Item = usize>) {
    for bay in bays {
        let drive = &mut machine.lock().bays[bay].drive;
        drive.ballast_bytes += drive.free_bytes();
    }
}

/// Adds 60 kB of metadata.
fn add_attribute(pool: &Pool, ino: Ino, number: usize) -> Result<(), Errno> {
    let name = format!("user.{number}");
    let set = pool.fs.set_xattr(ino, name.as_bytes(), &[7; 60_000], XattrMode::Either, |_| true);
    set.map(drop).map_err(|error| error.errno())
}

fn remove(pool: &Pool, name: &str) {
    pool.fs.release(pool.fs.resolve(name.as_bytes()).unwrap().ino, 1);
    pool.fs.remove(ROOT, name.as_bytes(), false).unwrap();
}

fn shard_bytes_on(machine: &SimulatedMachine, bay: usize) -> u64 {
    let drive = &machine.lock().bays[bay].drive;
    let shards = drive.file_paths().into_iter().filter(|path| path.contains("/shards/"));
    shards.map(|path| drive.size(&path).unwrap()).sum()
}

fn checkpoint_on_the_tier(pool: &Pool) {
    pool.meta.request_checkpoint();
    pool.store.writing.finish_checkpoint().unwrap();
}

fn delete_after_the_sleeping_drives_were_filled(drive_bytes: u64, slow_disks: usize, attributes: usize) {
    let (machine, config, pool) = tiered_on("rs-2-2", &vec![drive_bytes; slow_disks], &[ROOMY; 2], "");
    write(&pool, "kept", b"acknowledged");
    flush(&pool);
    pool.store.writing.seal_all();
    write(&pool, "big", &noise(1, 4 << 20));
    flush(&pool);
    pool.store.writing.seal_all();
    let files = ["1", "2", "3"].map(|name| write(&pool, name, b""));
    fill(&machine, 0..slow_disks);
    let add =
        |number: usize| add_attribute(&pool, files[number % 3], number).is_ok() && pool.fs.sync().is_ok();
    assert!((0..attributes).take_while(|number| add(*number)).count() > 2);
    remove(&pool, "big");
    let _ = pool.fs.sync();
    let _ = jobs::flush(&Runner::new(&pool), &Progress::default());
    (0..4).for_each(|_| tick(&pool));
    let left: u64 = (0..slow_disks).map(|bay| shard_bytes_on(&machine, bay)).sum();
    assert!(left < 1 << 20, "{left} bytes are left, and {:?}", pool.status().warnings);
    pool.fs.sync().unwrap();
    let left = open_as(&cut_off(&machine, slow_disks..slow_disks + 2, 0), &config, READ_ONLY);
    assert!(!left.has_lost_changes() && read(&left, "kept").is_some() && read(&left, "big").is_none());
}

#[test]
fn deleting_frees_roomy_drives_that_were_filled_in_their_sleep() {
    delete_after_the_sleeping_drives_were_filled(ROOMY, 4, 18);
}

#[test]
fn the_fast_disks_acknowledge_no_more_metadata_than_full_slow_disks_can_take() {
    delete_after_the_sleeping_drives_were_filled(SMALL, 6, 30);
}

#[test]
fn the_last_slow_disk_keeps_its_journal_when_another_program_takes_all_freed_room() {
    let (machine, config, pool) = tiered_on("mirror-2", &[SMALL; 2], &[SMALL; 2], "");
    let ino = write(&pool, "file", b"acknowledged");
    (0..8).for_each(|number| add_attribute(&pool, ino, number).unwrap());
    flush(&pool);
    checkpoint_on_the_tier(&pool);
    for bay in 0..2 {
        fill(&machine, [bay]);
        machine.lock().bays[bay].drive.loses_freed_room = true;
    }
    for _ in 0..4 {
        assert!(pool.store.writing.deliver().is_err());
        pool.adopt_disks();
    }
    let left = open_as(&cut_off(&machine, 2..4, 0), &config, READ_ONLY);
    assert!(!left.has_lost_changes() && read(&left, "file").is_some());
}

#[test]
fn the_slow_disks_keep_room_for_the_journal_that_they_lack() {
    let (_, _, pool) = small_pool();
    let ino = write(&pool, "file", b"");
    for _ in 0..60 {
        pool.fs.change_attributes(ino, Default::default()).unwrap();
        pool.fs.sync().unwrap();
    }
    let promised = pool.store.space.available(Claim::FileBytes);
    pool.store.writing.deliver().unwrap();
    pool.store.space.settle();
    let available = pool.store.space.available(Claim::FileBytes);
    assert!(available + (32 << 10) >= promised, "{available} of {promised} bytes");
}

#[test]
fn the_slow_disks_keep_room_for_mirrors_on_different_fast_disks() {
    let (machine, _, pool) = tiered_on("rs-2-2", &[SMALL; 4], &[SMALL; 3], "");
    let before = pool.store.space.available(Claim::FileBytes);
    for bay in 4..7 {
        set_mounted(&machine, [bay], false);
        pool.recheck_disks();
        pool.fs.sync().unwrap();
        write(&pool, &bay.to_string(), &noise(1, 1 << 20));
        set_mounted(&machine, [bay], true);
        pool.recheck_disks();
        pool.adopt_disks();
    }
    assert_eq!(pending_bytes(&pool), 3 << 20);
    assert!(pool.store.space.available(Claim::FileBytes) + (3 << 20) <= before);
}

#[test]
fn metadata_is_refused_before_it_outgrows_fast_disks_that_a_commit_needs() {
    let (_, _, pool) = tiered_on("mirror-2", &[SMALL; 2], &[3 << 20; 3], "");
    let files = ["1", "2", "3", "4"].map(|name| write(&pool, name, b""));
    let refusal = (0..64).find_map(|number| {
        pool.fs.sync().unwrap();
        add_attribute(&pool, files[number % 4], number).err()
    });
    assert_eq!(refusal, Some(Errno::NOSPC));
    remove(&pool, "1");
    pool.fs.sync().unwrap();
}

#[test]
fn fast_drives_that_another_program_fills_refuse_nothing() {
    let (machine, config, pool) = small_pool();
    write(&pool, "first", &noise(0, 100_000));
    fill(&machine, FAST);
    (1..8).for_each(|number| _ = write(&pool, &number.to_string(), &noise(number, 400_000)));
    remove(&pool, "1");
    pool.fs.sync().unwrap();
    let left = open(&cut_off(&machine, [], 0), &config);
    assert!(left.status().writable && read(&left, "first") == Some(noise(0, 100_000)));
    assert!((2..8).all(|number| read(&left, &number.to_string()) == Some(noise(number, 400_000))));
}

#[test]
fn two_jobs_that_move_bytes_on_in_a_nearly_full_pool_copy_each_byte_once() {
    let (_, _, pool) = tiered_on("rs-2-2", &[4 << 20; 4], &[SMALL; 2], "");
    let (files, piece) = (["1", "2"].map(|name| write(&pool, name, b"")), noise(1, 8192));
    let pieces = pool.store.space.available(Claim::FileBytes) / 4 * 3 / 8192;
    for number in 0..pieces {
        pool.fs.write(files[number as usize % 2], number / 2 * 8192, &piece, Privileges::Keep).unwrap();
    }
    pool.fs.sync().unwrap();
    let (moving, waiting) = (&pool.store.moving, pending_bytes(&pool));
    let mut jobs = [(); 2].map(|()| (moving.begin_departure().unwrap(), true));
    while jobs.iter().any(|(_, has_more)| *has_more) {
        for (job, has_more) in &mut jobs {
            *has_more = *has_more && moving.advance(job, &unpaced).unwrap();
        }
    }
    assert!(waiting > 1 << 20);
    assert_eq!((jobs[0].0.moved_bytes + jobs[1].0.moved_bytes, pending_bytes(&pool)), (waiting, 0));
}

#[test]
fn after_a_crash_one_commit_that_only_the_fast_disks_have_lowers_the_margin() {
    let (machine, config, pool) = small_pool();
    write(&pool, "first", b"");
    flush(&pool);
    write(&pool, "last", b"");
    let margin_without = |lost: &[usize]| {
        let left = open_as(&cut_off(&machine, lost.to_vec(), 0), &config, READ_ONLY);
        read(&left, "last").map(|_| left.status().margin)
    };
    assert_eq!([&[][..], &[4], &[4, 5]].map(margin_without), [Some(1), Some(0), None]);
}

#[test]
fn a_slow_disk_that_loses_a_delivery_gets_no_new_file_after_the_gap() {
    let (machine, config, pool) = small_pool();
    write(&pool, "first", b"");
    write(&pool, "second", b"");
    let before = machine.lock().bays[0].drive.clone();
    pool.store.writing.deliver().unwrap();
    pool.look_for_reverts();
    machine.lock().bays[0].drive = before;
    set_mounted(&machine, [3], false);
    pool.recheck_disks();
    write(&pool, "third", b"");
    write(&pool, "fourth", b"");
    tick(&pool);
    pool.store.writing.deliver().unwrap();
    let alone = open_as(&cut_off(&machine, 1..FAST.end, 0), &config, READ_ONLY);
    assert!(!alone.has_lost_changes() && read(&alone, "second").is_some());
}

#[test]
fn a_fast_disk_that_goes_back_in_time_costs_nothing_and_alone_is_no_silent_rollback() {
    let (machine, config, pool) = small_pool();
    pool.close().unwrap();
    let home = Arc::new(MemoryHome::default());
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "first", b"first");
    let before = machine.lock().bays[4].drive.clone();
    write(&pool, "second", b"second");
    machine.lock().bays[4].drive = before;
    let crashed = cut_off(&machine, [5], 0);

    write(&pool, "third", b"third");
    (0..2).for_each(|_| tick(&pool));
    jobs::heal(&Runner::new(&pool), &Progress::default()).unwrap();
    let left = open(&cut_off(&machine, [5], 0), &config);
    assert!(
        ["first", "second", "third"].iter().all(|name| read(&left, name) == Some(name.as_bytes().into()))
    );
    pool.close().unwrap();
    assert!(!open_at_home(&crashed, &config, home).unwrap().status().writable);
}

#[test]
fn force_works_with_the_state_directory_wherever_a_delivery_of_a_checkpoint_stopped() {
    let (machine, config, pool) = small_pool();
    let ino = write(&pool, "old", b"moved on");
    (0..3).for_each(|number| add_attribute(&pool, ino, number).unwrap());
    flush(&pool);
    pool.close().unwrap();
    for steps in (0..).step_by(7) {
        let (machine, home) = (machine_with(&machine.lock()), Arc::new(MemoryHome::default()));
        let pool = open_at_home(&machine, &config, home.clone()).unwrap();
        write(&pool, "new", b"");
        checkpoint_on_the_tier(&pool);
        let has_ended = ends_within(&machine, steps, || pool.store.writing.deliver().unwrap());
        let machine = cut_off(&machine, FAST, steps.into());
        drop(pool);
        let host = Host { machine: Arc::new(machine.clone()), home: home.clone() };
        let forced = Pool::open_on(&host, &config, FORCED).unwrap();
        write(&forced, "later", b"");
        forced.close().unwrap();
        drop(forced);
        set_mounted(&machine, FAST, true);
        let left = open_at_home(&machine, &config, home).unwrap();
        assert!(left.status().writable && read(&left, "old").is_some() && read(&left, "later").is_some());
        if has_ended {
            assert!(steps > 20 && read(&left, "new").is_some());
            break;
        }
    }
}

#[test]
fn a_crash_while_the_tier_is_removed_or_added_loses_nothing() {
    let (machine, tiered, pool) = tiered_on("rs-2-2", &[8 << 20; 4], &[8 << 20; 2], "");
    let slow = Vec::from_iter(tiered.slow_disks().cloned());
    let plain = configure(Path::new("/nowhere"), "preset = 'rs-2-2'", &[("a", &slow, "")]);
    write(&pool, "file", b"waiting");
    pool.close().unwrap();
    let apply = |pool: &Arc<Pool>, config: &Config| {
        jobs::reshape(&Runner::new(pool), config, &Progress::default()).map(drop).unwrap()
    };
    for (from, to) in [(&tiered, &plain), (&plain, &tiered)] {
        for steps in (0..).step_by(5) {
            let machine = machine_with(&machine.lock());
            let pool = open(&machine, from);
            let has_ended = ends_within(&machine, steps, || apply(&pool, to));
            let left = open(&cut_off(&machine, [steps as usize % FAST.end], steps.into()), to);
            assert!(left.status().writable && read(&left, "file").is_some(), "after {steps} steps");
            let left = open_as(&cut_off(&machine, SLOW.end..FAST.end, steps.into()), to, FORCED);
            assert!(left.status().writable && !left.has_lost_changes(), "after {steps} steps");
            if has_ended {
                assert!(read(&left, "file").is_some());
                break;
            }
        }
        let pool = open(&machine, from);
        apply(&pool, to);
        pool.close().unwrap();
    }
}

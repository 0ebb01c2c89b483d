//! The fast tier: what it spares the slow disks, and what is left when disks of either kind are lost.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use stratusfs::config::Config;
use stratusfs::disk::PoolId;
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::report::{DiskState, Health};
use stratusfs::pool::{self, Host, OpenOptions, Pool};

use super::{configure, open, write};
use crate::clock;
use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;

pub(super) const SLOW: Range<usize> = 0..4;
pub(super) const FAST: Range<usize> = 4..6;
pub(super) const READ_ONLY: OpenOptions = OpenOptions { read_only: true, force: false };
pub(super) const FORCED: OpenOptions = OpenOptions { read_only: false, force: true };

/// A pool of two data and two parity disks, and then the fast ones.
fn tiered(fast_disks: usize, settings: &str) -> (SimulatedMachine, Config, Arc<Pool>) {
    tiered_on("rs-2-2", &[2 << 30; SLOW.end], &vec![2 << 30; fast_disks], settings)
}

/// A pool on drives of these sizes.
pub(super) fn tiered_on(
    preset: &str,
    slow: &[u64],
    fast: &[u64],
    settings: &str,
) -> (SimulatedMachine, Config, Arc<Pool>) {
    clock::restart();
    let machine = SimulatedMachine::default();
    let [slow, fast] =
        [slow, fast].map(|sizes| Vec::from_iter(sizes.iter().map(|bytes| machine.lock().add_drive(*bytes))));
    let tier = format!("[fast]\ndisks = {fast:?}\n{settings}");
    let config = configure(Path::new("/nowhere"), &format!("preset = '{preset}'"), &[("a", &slow, &tier)]);
    pool::init_on(Arc::new(machine.clone()), &config, PoolId([17; 16])).unwrap();
    let pool = open(&machine, &config);
    (machine, config, pool)
}

pub(super) fn open_as(machine: &SimulatedMachine, config: &Config, options: OpenOptions) -> Arc<Pool> {
    let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
    Pool::open_on(&host, config, options).unwrap()
}

pub(super) fn set_mounted(
    machine: &SimulatedMachine,
    bays: impl IntoIterator<Item = usize>,
    is_mounted: bool,
) {
    bays.into_iter().for_each(|bay| machine.lock().bays[bay].is_mounted = is_mounted);
}

/// A copy of the machine after a power cut.
pub(super) fn cut_off(
    machine: &SimulatedMachine,
    lost: impl IntoIterator<Item = usize>,
    seed: u64,
) -> SimulatedMachine {
    let (copy, mut rng) = (machine_with(&machine.lock()), Rng::with_seed(seed));
    copy.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut rng));
    set_mounted(&copy, lost, false);
    copy
}

pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// None if the file is absent, or cannot be read.
pub(super) fn read(pool: &Pool, name: &str) -> Option<Vec<u8>> {
    let node = pool.fs.resolve(name.as_bytes()).ok()?;
    Some(pool.fs.read(node.ino, 0, node.inode.size as usize).ok()?.to_vec())
}

pub(super) fn flush(pool: &Arc<Pool>) {
    jobs::flush(&Runner::new(pool), &Progress::default()).unwrap();
}

fn calls_to_slow_disks(machine: &SimulatedMachine) -> u64 {
    machine.lock().bays[SLOW].iter().map(|bay| bay.calls).sum()
}

pub(super) fn pending_bytes(pool: &Pool) -> u64 {
    pool.status().fast.unwrap().pending_bytes
}

/// What the background threads do.
pub(super) fn tick(pool: &Arc<Pool>) {
    let runner = Runner::new(pool);
    pool.adopt_disks();
    pool.inspect_disks();
    let _ = (pool.store.writing.commit(), jobs::collect_in_background(&runner), jobs::flush_if_due(&runner));
}

#[test]
fn a_log_line_a_second_makes_no_request_to_a_slow_disk_until_its_time_is_up() {
    let (machine, _, pool) = tiered(2, "flush_after = '11m'\nsize = '32MiB'");
    // A log that is long already is still no long sequential write.
    let (log, start) = (write(&pool, "log", b""), 9 << 20);
    pool.fs.write(log, start - 1, b"\n", Privileges::Keep).unwrap();
    flush(&pool);
    let (calls, oldest_file) =
        (calls_to_slow_disks(&machine), || pool.meta.with_journal(|journal| journal.history.files[0]));
    let file_before = oldest_file();
    for second in 0..600 {
        clock::advance(Duration::from_secs(1));
        let len = if second % 100 == 0 { 300_000 } else { 80 };
        let end = pool.fs.node(log).unwrap().inode.size;
        pool.fs.write(log, end, &noise(second, len), Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
        pool.fs.usage().unwrap();
        tick(&pool);
    }
    assert_eq!(calls_to_slow_disks(&machine), calls);
    assert_ne!(oldest_file(), file_before, "no checkpoint came, so none was tried");
    assert!(pending_bytes(&pool) > 0 && pool.status().margin == 1);
    clock::advance(Duration::from_secs(62));
    tick(&pool);
    assert_eq!((pending_bytes(&pool), pool.status().margin), (0, 2));
}

#[test]
fn a_change_with_no_bytes_lowers_the_margin_until_the_slow_disks_have_it() {
    let (_, _, pool) = tiered(2, "");
    assert_eq!(pool.status().margin, 2);
    write(&pool, "empty", b"");
    let drill = jobs::drill(&Runner::new(&pool), &["fast".into()], &Progress::default()).unwrap();
    assert!(
        pool.status().margin == 1 && pool.status().health == Health::Healthy && drill[0].loses_recent_changes
    );
    flush(&pool);
    assert_eq!(pool.status().margin, 2);
}

#[test]
fn a_crash_at_any_step_of_moving_loses_only_what_the_lost_disks_alone_had() {
    let (machine, config, pool) = tiered(2, "");
    let (old, new) = (noise(1, 40_000), noise(2, 30_000));
    write(&pool, "old", &old);
    flush(&pool);
    write(&pool, "new", &new);
    // The slow disks miss a checkpoint, and so need a whole new journal.
    pool.meta.request_checkpoint();
    pool.store.writing.finish_checkpoint().unwrap();
    pool.close().unwrap();
    for steps in 0.. {
        let machine = machine_with(&machine.lock());
        let pool = open(&machine, &config);
        write(&pool, "newest", b"synced");
        pool.meta.request_checkpoint();
        pool.store.writing.finish_checkpoint().unwrap();
        let has_ended = ends_within(&machine, steps, || flush(&pool));
        let lost = [vec![], vec![4], vec![5, 0], vec![1, 2]][steps as usize % 4].clone();
        let left = open_as(&cut_off(&machine, lost.clone(), steps.into()), &config, READ_ONLY);
        let found = ["old", "new", "newest"].map(|name| read(&left, name));
        assert!(
            found == [&old[..], &new, b"synced"].map(|bytes| Some(bytes.to_vec())),
            "{steps}, without {lost:?}"
        );

        let left = open_as(&cut_off(&machine, FAST, steps.into()), &config, FORCED);
        assert!(left.status().writable && read(&left, "old") == Some(old.clone()), "after {steps} steps");
        assert!(read(&left, "new").map_or(!has_ended, |found| found == new), "after {steps} steps");
        if has_ended {
            assert!(steps > 20);
            break;
        }
    }
}

#[test]
fn what_the_slow_disks_journal_names_outlives_its_deletion() {
    let (machine, config, pool) = tiered(2, "");
    let bytes = noise(3, 200_000);
    let ino = write(&pool, "file", &bytes);
    flush(&pool);
    pool.store.writing.seal_all();
    pool.fs.write(ino, 0, &noise(4, bytes.len()), Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    pool.store.repair.maintain().retire_all_dead().unwrap();
    pool.fs.sync().unwrap();
    assert_eq!(pool.store.segments.all().len(), pool.store.segments.on_tier().len());
    assert_eq!(read(&open_as(&cut_off(&machine, FAST, 0), &config, READ_ONLY), "file"), Some(bytes));
    tick(&pool);
    assert!(machine.lock().bays[0].drive.file_paths().iter().all(|path| !path.contains("/shards/")));
}

#[test]
fn with_no_fast_disk_it_is_read_only_and_force_names_what_is_given_up() {
    let (machine, config, pool) = tiered(2, "");
    write(&pool, "moved", b"on the slow disks");
    flush(&pool);
    write(&pool, "waiting", b"on the fast disks");
    pool.store.writing.deliver().unwrap();
    write(&pool, "unknown", b"in their journal alone");
    write(&pool, "last", b"and so is this");
    let machine = cut_off(&machine, FAST, 0);
    let names_the_file = |pool: &Pool, fate: &str| {
        let warnings = pool.status().warnings;
        assert!(
            warnings.iter().any(|text| text.ends_with(&format!("{fate} given up, in 1 file: /waiting"))),
            "{warnings:?}"
        );
    };
    let pool = open(&machine, &config);
    assert!(pool.status().read_only_reason.unwrap().contains("mount --force"));
    names_the_file(&pool, "would be");
    pool.close().unwrap();

    let pool = open_as(&machine, &config, FORCED);
    names_the_file(&pool, "were");
    write(&pool, "later", b"on the slow disks");
    pool.close().unwrap();

    set_mounted(&machine, FAST, true);
    let pool = open(&machine, &config);
    assert!(
        pool.status().writable
            && pool.status().disks[FAST].iter().all(|disk| disk.state == DiskState::Foreign)
    );
    assert!(
        read(&pool, "moved").is_some() && read(&pool, "later").is_some() && read(&pool, "unknown").is_none()
    );
}

#[test]
fn a_fast_disk_that_missed_the_last_epoch_cannot_vouch_for_it() {
    let (machine, config, pool) = tiered(3, "");
    set_mounted(&machine, [6], false);
    write(&pool, "first", b"begins an epoch without it");
    write(&pool, "last", b"on two fast disks");
    let machine = cut_off(&machine, FAST, 0);
    set_mounted(&machine, [6], true);
    let pool = open(&machine, &config);
    assert!(!pool.status().writable && read(&pool, "last").is_none());
    pool.close().unwrap();
    set_mounted(&machine, [5], true);
    let pool = open(&machine, &config);
    assert!(pool.status().writable && read(&pool, "last").is_some());
}

#[test]
fn a_mount_that_loses_every_fast_disk_waits_for_one_and_then_moves_everything_out() {
    let (machine, config, pool) = tiered(2, "");
    write(&pool, "file", b"synced");
    set_mounted(&machine, FAST, false);
    pool.recheck_disks();
    tick(&pool);
    assert!(pool.status().read_only_reason.unwrap().contains("every fast disk has gone"));
    set_mounted(&machine, [5], true);
    pool.recheck_disks();
    tick(&pool);
    assert!(pool.status().writable && pending_bytes(&pool) == 0);
    write(&pool, "later", b"synced too");
    let left = open(&cut_off(&machine, FAST, 0), &config);
    assert!(left.status().writable && read(&left, "file").is_some() && read(&left, "later").is_some());
}

#[test]
fn a_takeover_stops_the_writer_that_commits_to_the_fast_disks() {
    let (machine, config, first) = tiered(2, "");
    let ino = write(&first, "file", b"synced");
    let second = open(&machine, &config);
    assert!(second.status().writable && read(&second, "file").is_some());
    first.fs.write(ino, 0, b"stale!", Privileges::Keep).unwrap();
    assert!(first.fs.sync().is_err());
}

#[test]
fn a_writer_whose_slow_disks_were_taken_by_force_leaves_them_alone() {
    let (machine, config, first) = tiered(2, "");
    write(&first, "file", b"given up");
    set_mounted(&machine, FAST, false);
    open_as(&machine, &config, FORCED).close().unwrap();
    set_mounted(&machine, FAST, true);
    let writes = || Vec::from_iter(machine.lock().bays[SLOW].iter().map(|bay| bay.writes));
    let before = writes();
    assert!(first.store.writing.deliver().is_err() && !first.status().writable);
    assert_eq!(writes(), before);
}

#[test]
fn bytes_move_on_in_order_of_folder_file_and_offset() {
    let (_, _, pool) = tiered(2, "");
    let create = |parent: Ino, name: &str, kind: u32| {
        pool.fs
            .create(parent, Some(name.as_bytes()), NewNode { mode: kind | 0o700, ..NewNode::default() })
            .unwrap()
            .ino
    };
    let folders = ["a", "b"].map(|name| create(ROOT, name, libc::S_IFDIR));
    let files = [(0, "1"), (1, "1"), (0, "2"), (1, "2")]
        .map(|(folder, name)| create(folders[folder], name, libc::S_IFREG));
    let mut pieces = Vec::from_iter(files.iter().flat_map(|ino| (0..16).map(|piece| (*ino, piece * 4096))));
    Rng::with_seed(0).shuffle(&mut pieces);
    for (ino, offset) in pieces {
        pool.fs.write(ino, offset, &noise(offset, 4096), Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    flush(&pool);
    let places =
        [0, 2, 1, 3].map(|file| pool.meta.read(|view| view.extents_in(files[file], 0..u64::MAX)).unwrap());
    assert!(places.iter().all(|mappings| mappings.len() == 1), "{places:?}");
    assert!(places.is_sorted_by_key(|mappings| (mappings[0].extent.segment, mappings[0].extent.offset)));
}

#[test]
fn a_full_tier_keeps_to_its_size_and_refuses_nothing() {
    let (machine, _, pool) = tiered(2, "size = '2MiB'");
    for number in 0..40 {
        write(&pool, &number.to_string(), &noise(number, 150_000));
        let drive = &machine.lock().bays[FAST.start].drive;
        let used: u64 = drive
            .file_paths()
            .iter()
            .filter(|path| !path.contains("reserve-"))
            .map(|path| drive.size(path).unwrap())
            .sum();
        assert!(used <= (2 << 20) + (256 << 10), "{used} bytes");
    }
    assert!(pending_bytes(&pool) > 1 << 19);
    tick(&pool);
    assert_eq!(pending_bytes(&pool), 0);
    assert!((0..40).all(|number| read(&pool, &number.to_string()) == Some(noise(number, 150_000))));
}

#[test]
fn a_long_write_goes_past_the_tier_unless_it_is_synced_in_small_pieces() {
    let (_, _, pool) = tiered(2, "");
    let (piece, film, log) = (noise(4, 1 << 20), write(&pool, "film", b""), write(&pool, "log", b""));
    for number in 0..10 {
        pool.fs.write(film, number << 20, &piece, Privileges::Keep).unwrap();
    }
    pool.fs.sync().unwrap();
    assert_eq!(pending_bytes(&pool), 0);
    for number in 0..10 {
        pool.fs.write(log, number << 20, &piece, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    assert_eq!(pending_bytes(&pool), 10 << 20);
}

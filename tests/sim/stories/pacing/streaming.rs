//! Scrub and heal ask for long stretches, and leave no drive idle between two segments.

use std::path::Path;
use std::sync::Arc;

use stratusfs::disk::PoolId;
use stratusfs::fs::Privileges;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool::{self, Pool, report::Health};

use super::drives::{Request, Watched};
use crate::drive::PAGE;
use crate::machine::SimulatedMachine;
use crate::stories::{configure, pool_of, write};

fn shards(machine: &SimulatedMachine, bay: usize) -> Vec<String> {
    machine.lock().bays[bay].drive.file_paths().into_iter().filter(|path| path.contains("shards/")).collect()
}

#[test]
fn scrub_reads_headers_and_padding_along_with_the_cells_and_still_checks_them() {
    const COMMITS: u64 = 24;
    let machine = SimulatedMachine::default();
    let paths: Vec<_> = (0..18).map(|_| machine.lock().add_drive(8 << 30)).collect();
    let code = "family = 'reed-solomon'\ndata = 14\nparity = 4";
    let config = configure(Path::new("/nowhere"), code, &[("a", &paths, "")]);
    pool::init_on(Arc::new(machine.clone()), &config, PoolId([4; 16])).unwrap();
    let (drives, pool) = Watched::open_pool(&machine, &config, None);
    let bytes = vec![3; 500_000];
    let ino = write(&pool, "file", &bytes);
    for _ in 1..COMMITS {
        pool.fs.write(ino, 0, &bytes, Privileges::Keep).and_then(|()| pool.fs.sync()).unwrap();
    }
    let scrub = || jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
    drives.take_log();
    assert_eq!(scrub().damaged_shards, 0);
    let reads = reads(&drives.take_log());
    assert!((18..=3 * 18).contains(&reads), "{reads} reads of 18 shards, each under 1 MiB");

    // A byte of the header, of the first commit's padding, and of the last one's.
    for bay in 0..3 {
        let shard = shards(&machine, bay).remove(0);
        machine.lock().bays[bay].drive.tamper(&shard, |bytes| {
            let first_run = (bytes.len() - PAGE) / COMMITS as usize;
            let at = [100, PAGE + first_run - 1, bytes.len() - 1][bay];
            bytes[at] ^= 1;
        });
    }
    let report = scrub();
    assert_eq!((report.damaged_shards, report.repaired_shards), (3, 3));
}

/// A pool whose first drive has lost its shards of 1 MiB, and how many those were.
fn with_lost_shards(preset: &str, disks: usize) -> (SimulatedMachine, Watched, Arc<Pool>, usize) {
    let (machine, config) = pool_of(preset, disks, 128 << 20);
    let (drives, pool) = Watched::open_pool(&machine, &config, None);
    write(&pool, "file", &vec![5; 12 << 20]);
    pool.store.writing.seal_all();
    pool.fs.sync().unwrap();
    let lost = shards(&machine, 0);
    assert!(lost.len() >= 5);
    lost.iter().for_each(|shard| machine.lock().bays[0].drive.remove(shard));
    drives.take_log();
    (machine, drives, pool, lost.len())
}

fn heal(pool: &Arc<Pool>) -> usize {
    jobs::heal(&Runner::new(pool), &Progress::default()).unwrap().shards_rebuilt as usize
}

fn reads(log: &[(Request, String)]) -> usize {
    log.iter().filter(|(request, _)| *request == Request::Read).count()
}

#[test]
fn heal_reads_each_segment_ahead_and_syncs_them_together() {
    crate::clock::restart();
    let (machine, drives, pool, lost) = with_lost_shards("rs-2-1", 3);
    assert_eq!(heal(&pool), lost);

    let log = drives.take_log();
    let segment_of = |file: &str| file.split('-').next().unwrap().to_owned();
    let appends = || log.iter().enumerate().filter(|(_, (request, _))| *request == Request::Append);
    let mut order: Vec<_> = appends().map(|(_, (_, file))| segment_of(file)).collect();
    order.dedup();
    for pair in order.windows(2) {
        let (done, _) = appends().rfind(|(_, (_, file))| segment_of(file) == pair[0]).unwrap();
        let next = log.iter().position(|(_, file)| segment_of(file) == pair[1]).unwrap();
        assert!(next < done, "the drives stood idle before {}", pair[1]);
    }
    assert!(reads(&log) <= 2 * (lost + 3), "{} reads for {lost} shards", reads(&log));
    let first_sync = log.iter().position(|(request, _)| *request == Request::Sync);
    assert!(first_sync > appends().next_back().map(|(position, _)| position));

    assert_eq!(pool.status().health, Health::Healthy);
    machine.lock().bays[1].is_mounted = false;
    let ino = pool.fs.resolve(b"file").unwrap().ino;
    assert!(pool.fs.read(ino, 0, 12 << 20).unwrap()[..] == vec![5; 12 << 20]);
}

#[test]
fn beside_pressing_programs_heal_goes_in_small_bursts_unless_no_margin_is_left() {
    let reads_of_each_shard = |preset: &str, disks: usize| {
        let (_machine, drives, pool, lost) = with_lost_shards(preset, disks);
        let activity = &pool.store.activity;
        activity.note_mounted();
        let _never_pauses = activity.begin_use();
        (0..100).for_each(|_| drop(activity.begin_use()));
        assert_eq!(heal(&pool), lost);
        // Either code reads two shards for each that it rebuilds.
        reads(&drives.take_log()) as f64 / (2 * lost) as f64
    };
    let (with_margin, without) = (reads_of_each_shard("rs-2-2", 4), reads_of_each_shard("rs-2-1", 3));
    assert!(with_margin > 3.0 && without < 2.0, "{with_margin} {without}");
}

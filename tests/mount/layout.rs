//! Where written bytes land, and how much the disks read for what programs ask. All of it is counted, not timed.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use serde_json::Value;

use crate::common::observe::{touched, without};
use crate::common::{Spec, TestPool, check_route, have, seeded_bytes, wait_until};

const MIB: usize = 1 << 20;
const PHOTOS: u64 = 12;

fn pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(4, 2)).init().mounted()
}

fn segments_of(pool: &TestPool, name: &str) -> Vec<Value> {
    pool.run("explain", &[name, "--json"]).ok().json()["segments"].as_array().unwrap().clone()
}

fn extents_of(pool: &TestPool, name: &str) -> u64 {
    segments_of(pool, name).iter().map(|segment| segment["extents"].as_u64().unwrap()).sum()
}

fn photo(number: u64) -> (String, Vec<u8>) {
    (format!("photo{number}"), seeded_bytes(number, 2 * MIB + number as usize * 4001))
}

/// Writes the files in turns, as programs that copy in parallel do, and with no commit in between.
fn write_photos(pool: &TestPool) {
    pool.umount();
    let (opened, _) = pool.open();
    let node = stratusfs::fs::NewNode { mode: libc::S_IFREG | 0o644, ..Default::default() };
    let create =
        |(name, bytes): (String, _)| (opened.fs.create(1, Some(name.as_bytes()), node).unwrap().ino, bytes);
    let photos: Vec<(u64, Vec<u8>)> = (0..PHOTOS).map(photo).map(create).collect();
    for at in (0..3 * MIB).step_by(100_000) {
        for (ino, bytes) in photos.iter().filter(|(_, bytes)| at < bytes.len()) {
            let part = &bytes[at..bytes.len().min(at + 100_000)];
            opened.fs.write(*ino, at as u64, part, stratusfs::fs::Privileges::Keep).unwrap();
        }
    }
    opened.close().unwrap();
    pool.mount();
}

#[track_caller]
fn verify_photos(pool: &TestPool, numbers: impl Iterator<Item = u64>) {
    for (name, bytes) in numbers.map(photo) {
        assert!(fs::read(pool.path(&name)).unwrap() == bytes, "wrong bytes in {name}");
    }
}

#[track_caller]
fn assert_on_two_disks_at_most(pool: &TestPool, name: &str) {
    let segments = segments_of(pool, name);
    assert_eq!((segments.len(), extents_of(pool, name)), (1, 1), "{name}");
    assert!(segments[0]["reads_from"].as_array().unwrap().len() <= 2, "{name}: {segments:#?}");
}

#[test]
fn a_file_of_a_few_mib_lies_on_one_or_two_disks_also_after_gc() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool();
    write_photos(&pool);
    (0..PHOTOS).for_each(|number| assert_on_two_disks_at_most(&pool, &photo(number).0));
    let read_one = || {
        verify_photos(&pool, 3..4);
        pool.disk_counters("bytes_read")
    };
    check_route(read_one, |counts| assert!(touched(&counts).len() <= 2, "{counts:?}"), || pool.remount());

    (8..PHOTOS).for_each(|number| fs::remove_file(pool.path(photo(number).0)).unwrap());
    pool.umount();
    assert!(pool.run("gc", &["--json"]).ok().json()["bytes_moved"].as_u64().unwrap() > 16 << 20);
    pool.mount();
    (0..7).for_each(|number| assert_on_two_disks_at_most(&pool, &photo(number).0));
    verify_photos(&pool, 0..8);
}

#[test]
fn large_cells_are_decoded_scrubbed_and_rebuilt() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool();
    write_photos(&pool);
    pool.umount();
    let shard = |disk: usize| pool.shards(disk).pop().unwrap();
    for (disk, offset) in [(1, 3 * MIB), (5, 5 * MIB + 17)] {
        File::options().write(true).open(shard(disk)).unwrap().write_all_at(b"rot", offset as u64).unwrap();
    }
    without(&pool, &[0], || verify_photos(&pool, 0..PHOTOS));
    fs::remove_file(shard(2)).unwrap();
    pool.run("scrub", &[]);
    pool.run("heal", &[]).ok();
    assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_shards"], 0);
    for lost in [[0, 3], [3, 4]] {
        without(&pool, &lost, || verify_photos(&pool, 0..PHOTOS));
    }
}

#[test]
fn every_disk_serves_reads_of_a_reed_solomon_pool() {
    if !have(&["fuse", "root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(4, 2));
    pool.put_new_disks_in_memory(64);
    let pool = pool.init().mounted();
    fs::write(pool.path("film"), seeded_bytes(1, 24 * MIB)).unwrap();
    let mut shares = [0; 6];
    for segment in segments_of(&pool, "film") {
        let serves =
            |disk: &usize| segment["reads_from"].as_array().unwrap().contains(&pool.disk(*disk).into());
        (0..6).filter(serves).for_each(|disk| shares[disk] += segment["bytes"].as_u64().unwrap());
    }
    assert!(shares.iter().min().unwrap() * 3 > shares.iter().max().unwrap() * 2, "{shares:?}");
}

/// Writes pieces of 16 KiB in random order, with a commit after every `per_commit` of them.
fn write_torrent(pool: &TestPool, per_commit: usize) -> Vec<u8> {
    let (bytes, file) = (seeded_bytes(5, 4 * MIB), File::create(pool.path("torrent")).unwrap());
    let mut pieces: Vec<_> = (0..bytes.len()).step_by(16 << 10).collect();
    fastrand::Rng::with_seed(6).shuffle(&mut pieces);
    for batch in pieces.chunks(per_commit) {
        batch.iter().for_each(|at| file.write_all_at(&bytes[*at..][..16 << 10], *at as u64).unwrap());
        file.sync_all().unwrap();
    }
    bytes
}

#[test]
fn writes_that_arrive_out_of_order_are_stored_in_order() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool();
    // A timed commit may fall among the writes.
    let write = || (write_torrent(&pool, usize::MAX), extents_of(&pool, "torrent"));
    check_route(write, |(_, extents)| assert_eq!(extents, 1), || ());
    pool.remount();
    assert!(fs::read(pool.path("torrent")).unwrap() == seeded_bytes(5, 4 * MIB));
}

#[test]
fn a_scattered_file_is_put_in_sequence_by_itself_even_after_a_remount() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool();
    let bytes = write_torrent(&pool, 64);
    assert!(extents_of(&pool, "torrent") > 100);
    pool.remount();
    wait_until("the file is in sequence", || extents_of(&pool, "torrent") == 1);
    pool.remount();
    assert!(fs::read(pool.path("torrent")).unwrap() == bytes);
}

#[test]
fn the_disks_read_little_more_than_programs_ask_for() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, bytes) = (pool(), seeded_bytes(7, 64 * MIB));
    fs::write(pool.path("film"), &bytes).unwrap();
    let scattered: Vec<_> = [40, 10, 55, 25].iter().flat_map(|mib| mib * 4..mib * 4 + 12).collect();
    for quarters_of_mib in [scattered, (0..256).collect()] {
        let read = || {
            pool.remount();
            let file =
                File::options().read(true).custom_flags(libc::O_DIRECT).open(pool.path("film")).unwrap();
            let mut found = vec![0; MIB / 4];
            for at in quarters_of_mib.iter().map(|quarter| quarter * MIB / 4) {
                file.read_exact_at(&mut found, at as u64).unwrap();
                assert!(found == bytes[at..][..MIB / 4]);
            }
            pool.disk_counters("bytes_read").iter().sum::<u64>() as usize
        };
        let asked = quarters_of_mib.len() * MIB / 4;
        check_route(read, |read| assert!(read <= asked + asked / 10, "{read} for {asked}"), || ());
    }
}

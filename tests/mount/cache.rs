//! The cache on the fast disks: what it keeps, what it leaves alone, and that nothing rests on it.

use std::fs;
use std::path::PathBuf;

use stratusfs::disk::CACHE_FOLDER;

use crate::common::{Pages, Spec, TestPool, files_below, have, read_uncached, seeded_bytes, stratusfs};

const SLOW_DISKS: usize = 3;
const SIZE_BYTES: u64 = 8 << 20;
const HOT_PAGES: usize = 200;

fn spec() -> Spec {
    Spec::reed_solomon(2, 1).with_tier("size = '8MiB'")
}

/// A pool whose one file is on the slow disks, and not cached.
fn with_a_table() -> (TestPool, Pages) {
    let mut pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let table = Pages::write(&pool.path("table"), 1, 24 << 20);
    pool.rewrite(&spec().toml());
    pool.run("apply", &["--yes"]).ok();
    pool.remount();
    (pool, table)
}

fn slow_bytes_read(pool: &TestPool) -> u64 {
    let status = pool.status();
    let slow = status["disks"].as_array().unwrap().iter().filter(|disk| disk["tier"] == "slow");
    slow.map(|disk| disk["bytes_read"].as_u64().unwrap()).sum()
}

fn fast(pool: &TestPool, field: &str) -> u64 {
    pool.status()["fast"][field].as_u64().unwrap()
}

/// Reads the hot pages, and waits until they have been cached.
fn warm(pool: &TestPool, table: &Pages) {
    table.read(1, HOT_PAGES);
    pool.wait_until_idle(pool.pid());
}

#[track_caller]
fn assert_cached(pool: &TestPool, read: impl Fn()) {
    let (before, hits) = (slow_bytes_read(pool), fast(pool, "cache_hits"));
    read();
    assert_eq!(slow_bytes_read(pool), before, "the slow disks were read: {:#}", pool.status()["fast"]);
    assert!(fast(pool, "cache_hits") > hits);
}

fn files_in(pool: &TestPool, disk: usize, folder: &str) -> Vec<PathBuf> {
    files_below(&pool.labelled_folder(disk).join(folder))
}

fn bytes_in(pool: &TestPool, disk: usize, folder: &str) -> u64 {
    files_in(pool, disk, folder).iter().flat_map(fs::metadata).map(|file| file.len()).sum()
}

#[test]
fn pages_stay_cached_through_a_film_a_backup_and_a_remount() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, table) = with_a_table();
    let backup: Vec<_> = (0..200).map(|number| pool.path(format!("small-{number}"))).collect();
    backup.iter().zip(0..).for_each(|(file, seed)| fs::write(file, seeded_bytes(seed, 120_000)).unwrap());
    fs::write(pool.path("film"), seeded_bytes(2, 24 << 20)).unwrap();
    pool.run("flush", &[]).ok();
    pool.remount();

    warm(&pool, &table);
    assert_eq!((fast(&pool, "cache_hits"), fast(&pool, "cache_misses")), (0, HOT_PAGES as u64));
    assert_cached(&pool, || table.read(1, HOT_PAGES));
    for _night in 0..2 {
        for file in backup.iter().chain([&pool.path("film")]) {
            read_uncached(file).unwrap();
        }
    }
    assert_cached(&pool, || table.read(1, HOT_PAGES));
    pool.remount();
    assert_cached(&pool, || table.read(1, HOT_PAGES));
    let on_disks = [SLOW_DISKS, SLOW_DISKS + 1].map(|disk| bytes_in(&pool, disk, CACHE_FOLDER));
    assert_eq!(fast(&pool, "cached_bytes"), on_disks.iter().sum::<u64>());
    assert!(on_disks.iter().all(|bytes| (SIZE_BYTES / 2..=SIZE_BYTES).contains(bytes)), "{on_disks:?}");
}

#[test]
fn pages_and_small_files_that_move_on_stay_readable_without_the_slow_disks() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut table) = with_a_table();
    table.overwrite(1, 100);
    let note = seeded_bytes(3, 5000);
    fs::write(pool.path("note"), &note).unwrap();
    pool.run("flush", &[]).ok();
    pool.remount();
    assert_eq!(fast(&pool, "pending_bytes"), 0);
    assert_cached(&pool, || table.read(1, 100));
    assert_cached(&pool, || assert_eq!(fs::read(pool.path("note")).unwrap(), note));
}

#[test]
fn a_full_cache_gives_way_to_writes_and_goes_with_the_tier() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, mut table) = with_a_table();
    table.read(2, 1400);
    assert!(fast(&pool, "cached_bytes") > 3 * SIZE_BYTES / 2);
    table.overwrite(3, 250);
    assert!(fast(&pool, "pending_bytes") >= 250 * 8192);
    for disk in [SLOW_DISKS, SLOW_DISKS + 1] {
        let [cache, shards] = [CACHE_FOLDER, "shards"].map(|folder| bytes_in(&pool, disk, folder));
        assert!(cache > 0 && cache + shards <= SIZE_BYTES, "{cache} + {shards}");
    }

    let fast_disks = pool.disks[SLOW_DISKS..].to_vec();
    pool.rewrite(&Spec::reed_solomon(2, 1).toml());
    pool.run("apply", &["--yes"]).ok();
    table.read(2, 1400);
    assert_eq!(fast_disks.iter().flat_map(|disk| files_below(disk)).collect::<Vec<_>>(), [] as [PathBuf; 0]);
}

#[test]
fn a_damaged_cache_is_only_missed() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, table) = with_a_table();
    warm(&pool, &table);
    pool.umount();
    let files = [SLOW_DISKS, SLOW_DISKS + 1].map(|disk| files_in(&pool, disk, CACHE_FOLDER)).concat();
    let contents: Vec<_> = files.iter().map(|file| fs::read(file).unwrap()).collect();
    for (number, file) in files.iter().enumerate() {
        let mut bytes = contents[number].clone();
        match number % 4 {
            0 => bytes[..16_000].fill(0),
            // Sound blocks, but not those that the file's list names.
            1 => bytes[..16_416].copy_from_slice(&contents[number - 1][..16_416]),
            2 => bytes.truncate(20_000),
            _ => bytes.clear(),
        }
        fs::write(file, bytes).unwrap();
    }
    pool.mount();
    warm(&pool, &table);
    assert!(fast(&pool, "cache_misses") >= files.len() as u64 && fast(&pool, "cache_hits") > 0);
    assert_eq!(pool.status()["health"], "healthy");
    assert_cached(&pool, || table.read(1, HOT_PAGES));
}

#[test]
fn jobs_neither_use_nor_fill_the_cache() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, table) = with_a_table();
    let small = Pages::write(&pool.path("small"), 2, 1 << 20);
    fs::File::options().write(true).open(&table.path).unwrap().set_len(1 << 20).unwrap();
    pool.run("flush", &[]).ok();
    read_uncached(&small.path).unwrap();
    pool.wait_until_idle(pool.pid());
    let before = pool.status()["fast"].clone();
    pool.run("gc", &["--yes"]).ok();
    pool.run("scrub", &[]).ok();
    pool.run("drill", &["--lose", pool.disk(0)]).ok();
    assert_eq!(pool.status()["fast"], before);

    // The slow disks lose a file that the cache has whole.
    read_uncached(&small.path).unwrap();
    pool.umount();
    for shard in (0..SLOW_DISKS).flat_map(|disk| pool.shards(disk)) {
        fs::write(&shard, vec![0; fs::metadata(&shard).unwrap().len() as usize]).unwrap();
    }
    pool.mount();
    assert_cached(&pool, || small.read(1, 20));
    assert_ne!(pool.run("scrub", &[]).code, Some(0));
    pool.run("damaged", &[]).says("small");
}

#[test]
fn encrypting_a_pool_leaves_no_plain_bytes_in_its_cache() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = spec().set("compression", "'zstd'");
    let mut pool = TestPool::new(&spec).init().mounted();
    let (noise, text) = (seeded_bytes(1, 100_000), "a line that compresses\n".repeat(5000).into_bytes());
    let files = [("noise", &noise), ("text", &text)];
    files.iter().for_each(|(name, bytes)| fs::write(pool.path(name), bytes).unwrap());
    pool.run("flush", &[]).ok();
    let read = |pool: &TestPool| {
        files.iter().for_each(|(name, bytes)| assert!(read_uncached(&pool.path(name)).unwrap() == **bytes));
    };
    let has_plain_bytes = |pool: &TestPool| {
        pool.wait_until_idle(pool.pid());
        let cached = [SLOW_DISKS, SLOW_DISKS + 1].map(|disk| files_in(pool, disk, CACHE_FOLDER)).concat();
        cached.iter().flat_map(fs::read).any(|bytes| bytes.windows(16).any(|part| *part == noise[1000..1016]))
    };
    assert!(has_plain_bytes(&pool));

    stratusfs(&["key", "generate", pool.root().join("key").to_str().unwrap()]).ok();
    pool.rewrite(&spec.set("encryption", "{ key_file = 'key' }").toml());
    pool.run("apply", &["--yes"]).ok();
    read(&pool);
    assert!(!has_plain_bytes(&pool));
    pool.remount();
    assert_cached(&pool, || read(&pool));
}

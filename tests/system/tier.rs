//! A pool with a fast tier on real drives: drives that sleep, and fast disks that hang, leave or are lost.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{
    Drive, Ledger, PATIENCE, Pages, Spec, TestPool, Tree, files_below, have, holds_within, is_running,
    read_uncached, seeded_bytes, shell, signal, stratusfs, wait_until,
};
use crate::faults_delay::Relay;

const SLOW_DISKS: usize = 3;
const FAST_DISKS: [usize; 2] = [SLOW_DISKS, SLOW_DISKS + 1];
const HOT_PAGES: usize = 100;

fn spec() -> Spec {
    Spec::reed_solomon(2, 1).with_tier("")
}

/// A table on the slow disks, whose hot pages are cached.
fn hot_table(pool: &TestPool) -> Pages {
    let table = Pages::write(&pool.path("table"), 1, 10 << 20);
    pool.run("flush", &[]).ok();
    table.read(1, HOT_PAGES);
    pool.wait_until_idle(pool.pid());
    table
}

/// The reads, writes, discards and flushes that the block device has completed.
fn requests(drive: &Drive) -> [u64; 4] {
    let stat = fs::read_to_string(format!("/sys/block/{}/stat", drive.device())).unwrap();
    let fields: Vec<u64> = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
    [0, 4, 11, 15].map(|field| fields[field])
}

#[test]
fn small_writes_browsing_and_cached_reads_make_no_request_to_a_slow_drive() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&spec()).on_drives(256).init().mounted();
    let (old, slow) = (Tree::write(&pool.path("old"), 1, 40, 100_000), &pool.drives[..SLOW_DISKS]);
    let mut table = hot_table(&pool);
    // What the kernel has cached of the slow drives would hide a read, so it is dropped with their mounts.
    pool.umount();
    slow.iter().for_each(|drive| (drive.umount(), drive.mount()).1);
    pool.mount();
    pool.run("flush", &[]).ok();
    pool.wait_until_idle(pool.pid());
    // A write counts when the kernel passes it on, which a sync brings about at once.
    let settled_requests = || {
        slow.iter().for_each(|drive| drop(shell(r#"sync -f "$1""#, &[&drive.mountpoint]).ok()));
        slow.iter()
            .map(requests)
            .map(|[reads, writes, discards, flushes]| [reads, writes - flushes, discards])
            .collect::<Vec<_>>()
    };
    let settled = settled_requests();
    let before: Vec<_> = slow.iter().map(requests).collect();

    let (mut ledger, mut log) =
        (Ledger::new(&pool.path("ledger"), 1), File::create(pool.path("log")).unwrap());
    for second in 0..12 {
        writeln!(log, "line {second}").unwrap();
        ledger.steps(if second < 4 { 25 } else { 0 });
        thread::sleep(Duration::from_secs(1));
    }
    table.read(1, HOT_PAGES);
    table.overwrite(2, 50);
    table.read(2, 50);
    old.verify();
    ledger.verify();
    fs::remove_file(old.largest()).unwrap();
    shell(r#"ls -lR "$1"; du -s "$1"; df "$1"; sync "$1""#, &[&pool.mountpoint]).ok();
    assert_eq!(pool.status()["health"], "healthy");
    pool.wait_until_idle(pool.pid());
    assert_eq!(slow.iter().map(requests).collect::<Vec<_>>(), before);
    assert_eq!(settled_requests(), settled);

    pool.run("flush", &[]).ok();
    assert!(settled_requests().iter().zip(settled).all(|(now, then)| now[1] > then[1]));
}

#[test]
fn an_idle_fast_drive_can_be_unmounted_and_brings_its_cache_back() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&spec()).on_drives(128).init().mounted();
    let table = hot_table(&pool);
    let mut ledger = Ledger::new(&pool.path("ledger"), 1);
    ledger.steps(20);
    let cached = |status: &serde_json::Value| status["fast"]["cached_bytes"].as_u64().unwrap();
    pool.drives[FAST_DISKS[0]].umount();
    let without = cached(&pool.wait_for_disk(FAST_DISKS[0], "missing"));
    ledger.steps(20);
    ledger.verify();
    pool.drives[FAST_DISKS[0]].mount();
    pool.wait_for("the cache is back", |status| cached(status) > without);
    pool.wait_for_health("healthy");
    table.read(1, HOT_PAGES);
    ledger.verify();
}

#[test]
fn cached_pages_are_read_from_the_slow_disks_while_their_fast_disk_hangs() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&spec().set("disk_timeout", "'1h'"));
    pool.put_new_disks_in_memory(128);
    let relay = Relay::over(&pool, FAST_DISKS[0], &[]);
    let pool = pool.init().mounted();
    let table = hot_table(&pool);
    let misses = || pool.status()["fast"]["cache_misses"].as_u64().unwrap();
    let before = misses();
    relay.hang();
    thread::scope(|scope| {
        let reader = scope.spawn(|| (0..3).for_each(|seed| table.read(seed, HOT_PAGES)));
        let has_ended = holds_within(PATIENCE, || reader.is_finished());
        relay.resume();
        assert!(has_ended, "reads waited for the hung disk");
    });
    assert!(misses() > before);
}

/// Ends the daemon with no chance to move anything on, and empties these disks.
fn lose(pool: &TestPool, disks: &[usize]) {
    let pid = pool.pid();
    signal(pid, Signal::KILL);
    wait_until("the daemon has died", || !is_running(pid));
    disks.iter().for_each(|disk| fs::remove_dir_all(pool.labelled_folder(*disk)).unwrap());
}

#[test]
fn losing_one_fast_disk_loses_nothing_and_then_neither_does_losing_the_other() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&spec()).init().mounted();
    let table = hot_table(&pool);
    let (tree, mut ledger) =
        (Tree::write(&pool.path("tree"), 1, 30, 1 << 20), Ledger::new(&pool.path("ledger"), 1));
    ledger.steps(50);
    assert!(pool.status()["fast"]["pending_bytes"].as_u64().unwrap() >= tree.bytes());
    lose(&pool, &FAST_DISKS[..1]);
    pool.mount();
    tree.verify();
    ledger.verify();
    table.read(1, HOT_PAGES);
    ledger.steps(20);
    pool.wait_for("all has moved on", |status| status["fast"]["pending_bytes"] == 0);

    pool.run("replace", &[pool.disk(FAST_DISKS[0]), "--yes"]).ok();
    pool.wait_for_health("healthy");
    ledger.steps(20);
    lose(&pool, &FAST_DISKS[1..]);
    pool.mount();
    tree.verify();
    ledger.verify();
}

#[test]
fn losing_all_fast_disks_loses_only_what_had_not_moved_on_and_names_it() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&spec()).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 30, 1 << 20);
    pool.run("flush", &[]).ok();
    // The slow disks hear of this file at the unmount, and never of the next.
    let waiting = seeded_bytes(2, 300_000);
    fs::write(pool.path("waiting"), &waiting).unwrap();
    pool.remount();
    let is_pending = pool.status()["fast"]["pending_bytes"] != 0;
    Pages::write(&pool.path("latest"), 3, 100_000);
    lose(&pool, &FAST_DISKS);

    let copy = pool.root().join("copy");
    let slow = [0, 1, 2].map(|disk| pool.disk(disk));
    stratusfs(&[&["extract", copy.to_str().unwrap()], &slow[..]].concat());
    tree.verify_at(&copy.join("tree"));

    pool.mount().says("--force");
    assert_eq!(pool.status()["writable"], false);
    tree.verify();
    pool.umount();
    pool.run("mount", &["--force"]).ok();
    tree.verify();
    if is_pending {
        assert_eq!(read_uncached(&pool.path("waiting")).unwrap_err().raw_os_error(), Some(libc::EIO));
        pool.run("damaged", &[]).says("waiting");
    } else {
        assert_eq!(read_uncached(&pool.path("waiting")).unwrap(), waiting);
    }
    fs::remove_file(pool.path("waiting")).unwrap();
    assert_eq!(files_below(&pool.mountpoint).len(), tree.files.len());

    let mut ledger = Ledger::new(&pool.path("ledger"), 1);
    for disk in FAST_DISKS {
        ledger.steps(10);
        pool.run("replace", &[pool.disk(disk), "--yes"]).ok();
    }
    pool.wait_for_health("healthy");
    ledger.steps(10);
    pool.remount();
    ledger.verify();
    tree.verify();
    pool.run("scrub", &[]).ok().says("No damage found");
}

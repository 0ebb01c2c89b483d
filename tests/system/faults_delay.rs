//! Drives that hang or crawl, and long jobs that are stopped halfway.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{
    Background, Contents, Ledger, PROGRAM, Spec, TestPool, Tree, files_below, have, is_mountpoint,
    read_uncached, shell, signal, wait_until,
};
use crate::faults::{check_time, on_drives, timed, verify_caught_up};

const SECOND: Duration = Duration::from_secs(1);

/// A disk behind bindfs, which can be slowed, or stopped so that every call hangs.
struct Relay {
    process: Background,
    mountpoint: PathBuf,
}

impl Relay {
    fn over(pool: &TestPool, disk: usize, options: &[&str]) -> Self {
        let mountpoint = pool.disks[disk].clone();
        let device = || std::os::unix::fs::MetadataExt::dev(&mountpoint.metadata().unwrap());
        let (before, mut bindfs) = (device(), Command::new("bindfs"));
        let process = Background::start(bindfs.arg("-f").args(options).args([&mountpoint, &mountpoint]));
        wait_until("bindfs has mounted", || is_mountpoint(&mountpoint) && device() != before);
        Self { process, mountpoint }
    }

    fn hang(&self) {
        signal(self.process.pid(), Signal::STOP);
    }

    fn resume(&self) {
        signal(self.process.pid(), Signal::CONT);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.resume();
        shell(r#"umount -l "$1""#, &[&self.mountpoint]);
    }
}

fn impatient(seconds: u32) -> Spec {
    Spec::reed_solomon(3, 2).set("disk_timeout", &format!("'{seconds}s'"))
}

#[test]
fn reads_go_round_a_hung_drive_long_before_it_is_given_up() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&impatient(8));
    let relay = Relay::over(&pool, 0, &[]);
    let pool = pool.init().mounted();
    let load = Contents::write(&pool, 2 << 20).under_load();
    relay.hang();
    let began = Instant::now();
    while timed("status", SECOND, || pool.status())["disks"][0]["state"] != "faulted" {
        assert!(began.elapsed() < 60 * SECOND);
        thread::sleep(SECOND);
    }
    load.advance();
    check_time("the slowest read of a file", load.slowest().0, SECOND);
    check_time("the slowest sync", load.slowest().1, 8 * SECOND);
    relay.resume();
    verify_caught_up(&pool, load);
}

#[test]
fn a_pool_unmounts_answers_and_mounts_while_a_drive_hangs() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&impatient(2));
    let relay = Relay::over(&pool, 0, &[]);
    let pool = pool.init().mounted();
    let mut contents = Contents::write(&pool, 2 << 20).under_load().finish();
    // Until the pool has closed its files there, the kernel's cache would answer for the drive.
    thread::sleep(2 * SECOND);
    relay.hang();
    timed("reading all files", SECOND, || contents.verify());
    fs::write(pool.path("last words"), "kept").unwrap();
    timed("umount", 4 * SECOND, || pool.umount());
    let status = timed("status, unmounted", 4 * SECOND, || pool.status());
    assert_eq!(status["disks"][0]["state"], "faulted");
    timed("mount", 4 * SECOND, || pool.mount());
    assert_eq!(fs::read(pool.path("last words")).unwrap(), b"kept");
    let load = contents.under_load();
    relay.resume();
    verify_caught_up(&pool, load);
}

#[test]
fn commits_go_on_without_a_frozen_drive_and_waiting_writers_hold_up_no_reader() {
    if !have(&["fuse", "loop", "fsfreeze"]) {
        return;
    }
    let (pool, contents) = on_drives(&impatient(8));
    // More than the daemon has threads.
    let mut crowd: Vec<_> =
        (0..40).map(|seed| Ledger::new(&pool.path(format!("crowd-{seed}")), seed)).collect();
    let load = contents.under_load();
    pool.drives[0].freeze();
    thread::scope(|scope| {
        for ledger in &mut crowd {
            scope.spawn(|| ledger.steps(2));
        }
        scope.spawn(|| Tree::write(&pool.path("bulk"), 1, 1, 150 << 20).evict().verify());
        thread::sleep(2 * SECOND);
        timed("status", SECOND, || pool.status());
    });
    pool.wait_for_disk(0, "faulted");
    load.advance();
    check_time("the slowest read of a file", load.slowest().0, SECOND);
    check_time("the slowest sync", load.slowest().1, 8 * SECOND);
    pool.drives[0].thaw();
    crowd.iter_mut().for_each(Ledger::verify);
    verify_caught_up(&pool, load);
}

#[test]
fn a_pool_unmounts_and_mounts_while_a_drive_is_frozen() {
    if !have(&["fuse", "loop", "fsfreeze"]) {
        return;
    }
    let (pool, contents) = on_drives(&impatient(2));
    pool.drives[0].freeze();
    fs::write(pool.path("last words"), "kept").unwrap();
    timed("umount", 4 * SECOND, || pool.umount());
    timed("status, unmounted", 4 * SECOND, || pool.run("status", &[]).exits(3));
    timed("mount", 4 * SECOND, || pool.mount());
    assert_eq!(fs::read(pool.path("last words")).unwrap(), b"kept");
    let load = contents.under_load();
    pool.drives[0].thaw();
    verify_caught_up(&pool, load);
}

#[test]
fn reads_go_round_a_slow_drive() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(4, 2)).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 1, 512 << 20);
    pool.umount();
    let speed = |options: &[&str]| {
        let _relay = Relay::over(&pool, 0, options);
        pool.mount();
        let began = Instant::now();
        shell(r#"cat "$1" > /dev/null"#, &[&tree.largest()]).ok();
        let (speed, from_it) = (512.0 / began.elapsed().as_secs_f64(), pool.disk_counters("bytes_read")[0]);
        tree.evict().verify();
        assert_eq!(pool.status()["health"], "healthy");
        pool.umount();
        (speed, from_it)
    };
    let ((healthy, share), (slowed, from_it)) = (speed(&[]), speed(&["--read-rate=2M"]));
    println!("{healthy:.0} MiB/s healthy, {slowed:.0} MiB/s with a slow drive: {:.2}", slowed / healthy);
    assert!(from_it < share / 4, "{from_it} of its {share} bytes were read from the slow drive");
}

fn unhealed(status: &Value) -> u64 {
    status["unhealed_bytes"].as_u64().unwrap()
}

#[test]
fn a_rebuild_that_is_killed_halfway_goes_on_after_the_next_mount() {
    if !have(&["fuse", "loop", "bindfs"]) {
        return;
    }
    let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    Tree::write(&pool.path("bulk"), 3, 1, 120 << 20);
    pool.umount();
    pool.shards(0).iter().for_each(|shard| fs::remove_file(shard).unwrap());
    let relay = Relay::over(&pool, 0, &["--write-rate=4M"]);
    let all = unhealed(&pool.status());
    pool.mount();
    // More than a commit behind, so that some of the work is sure to be durable.
    pool.wait_for("half is healed", |status| {
        status["jobs"][0]["name"] == "heal" && unhealed(status) < all / 2
    });
    read_uncached(&contents.tree.largest()).unwrap();
    pool.kill();
    drop(relay);
    pool.mount();
    pool.wait_for_health("healthy");
    let written = pool.disk_counters("bytes_written")[0];
    println!("{written} of {all} bytes were left to rebuild");
    assert!(written > 0 && written < all * 9 / 10);
    verify_caught_up(&pool, contents.under_load());
}

#[test]
fn an_interrupted_scrub_goes_on_from_where_it_was() {
    if !have(&["fuse", "loop", "bindfs"]) {
        return;
    }
    let (pool, _contents) = on_drives(&Spec::reed_solomon(3, 2));
    Tree::write(&pool.path("bulk"), 3, 1, 60 << 20);
    pool.umount();
    let relay = Relay::over(&pool, 0, &["--read-rate=4M"]);
    pool.mount();
    let scrub = Background::start(&mut pool.command("scrub", &[]));
    let stored = pool.status()["space"]["stored"].as_u64().unwrap();
    pool.wait_for("half is scrubbed", |status| status["jobs"][0]["done_bytes"].as_u64() > Some(stored / 2));
    signal(scrub.pid(), Signal::INT);
    assert_ne!(scrub.finish().code, Some(0));
    pool.umount();
    drop(relay);
    let rest = pool.run("scrub", &["--json"]).ok().json();
    let verified = rest["bytes_verified"].as_u64().unwrap();
    assert!(rest["complete"] == true && verified > 0 && verified < stored * 3 / 4, "{rest} of {stored}");
    assert_eq!(verified + rest["bytes_resumed"].as_u64().unwrap(), stored);
    assert_eq!(pool.run("scrub", &["--json"]).ok().json()["bytes_verified"], stored);
}

#[test]
fn long_commands_draw_a_bar_only_on_a_terminal_and_leave_nothing_when_interrupted() {
    if !have(&["root", "fuse", "bindfs", "script"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    Tree::write(&pool.path("tree"), 1, 1, 8 << 20);
    pool.umount();
    let _relays = [0, 1, 2].map(|disk| Relay::over(&pool, disk, &["--read-rate=2M", "-o", "direct_io"]));
    let on_terminal = r#"TERM=xterm script -qec "stratusfs scrub '$1'" /dev/null"#;
    shell(on_terminal, &[&pool.file]).ok().says("Scrubbing [").says(" left");
    let piped = [pool.run("scrub", &[]).ok(), pool.run("status", &[]).ok()];
    assert!(piped.iter().all(|ran| ran.stderr.is_empty() && !ran.stdout.contains('\x1b')), "{piped:?}");

    let [copy, scratch] = ["copy", "scratch"].map(|name| pool.root().join(name));
    fs::create_dir(&scratch).unwrap();
    let mut extract = Command::new(PROGRAM);
    let extract =
        Background::start(extract.arg("extract").arg(&copy).args(&pool.disks).env("TMPDIR", &scratch));
    wait_until("the copy has begun", || !files_below(&copy).is_empty());
    signal(extract.pid(), Signal::INT);
    extract.finish().exits(1).says("stopped");
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}

#[test]
fn a_rebuild_makes_way_for_users() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, _contents) = on_drives(&Spec::reed_solomon(3, 2));
    Tree::write(&pool.path("bulk"), 3, 1, 150 << 20);
    // Too little work to slow a rebuild by itself.
    let trifle = Tree::write(&pool.path("trifle"), 3, 1, 100).largest();
    let rebuild = |is_in_use: bool| {
        pool.remount();
        pool.shards(0).iter().for_each(|shard| fs::remove_file(shard).unwrap());
        let (began, mut heal) = (Instant::now(), Background::start(&mut pool.command("heal", &[])));
        while !heal.ends_within(Duration::from_millis(20)) {
            if is_in_use {
                read_uncached(&trifle).unwrap();
            }
        }
        heal.finish().ok();
        began.elapsed()
    };
    let makes_way = (0..3).any(|_| {
        let (alone, in_use) = (rebuild(false), rebuild(true));
        println!("a rebuild took {alone:.2?} alone, and {in_use:.2?} beside a user");
        in_use > 2 * alone
    });
    assert!(makes_way);
}

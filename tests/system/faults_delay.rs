//! Drives that hang or crawl, and long jobs that are stopped halfway.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{
    Background, Clock, Contents, Drive, Ledger, PATIENCE, PROGRAM, Spec, TestPool, Tree, caught_in_time,
    files_below, have, holds_within, is_mountpoint, read_uncached, seeded_bytes, shell, signal, wait_until,
    with_ever_slower_disks,
};
use crate::faults::{on_drives, verify_caught_up};

const SECOND: Duration = Duration::from_secs(1);
/// More writers than the daemon has threads.
const CROWD: u64 = 40;

/// A disk behind bindfs, which can be slowed, or stopped so that every call hangs.
pub struct Relay {
    process: Background,
    mountpoint: PathBuf,
}

impl Relay {
    pub fn over(pool: &TestPool, disk: usize, options: &[&str]) -> Self {
        let mountpoint = pool.disks[disk].clone();
        let device = || std::os::unix::fs::MetadataExt::dev(&mountpoint.metadata().unwrap());
        let (before, mut bindfs) = (device(), Command::new("bindfs"));
        let process = Background::start(bindfs.arg("-f").args(options).args([&mountpoint, &mountpoint]));
        wait_until("bindfs has mounted", || is_mountpoint(&mountpoint) && device() != before);
        Self { process, mountpoint }
    }

    pub fn hang(&self) {
        signal(self.process.pid(), Signal::STOP);
    }

    pub fn resume(&self) {
        signal(self.process.pid(), Signal::CONT);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.resume();
        shell(r#"umount -l "$1""#, &[&self.mountpoint]);
    }
}

/// The option of bindfs that holds reads or writes to so many MiB a second, divided by `slowdown`.
fn rate(kind: &str, mebibytes: u32, slowdown: u32) -> String {
    format!("--{kind}-rate={}", (mebibytes << 20) / slowdown)
}

fn with_timeout(seconds: u32) -> TestPool {
    TestPool::new(&Spec::reed_solomon(3, 2).set("disk_timeout", &format!("'{seconds}s'")))
}

/// Disk 0 can be hung. All are in memory, so that no other disk outlasts a short timeout.
fn with_a_relay(timeout_seconds: u32) -> (TestPool, Relay, Contents) {
    let pool = with_timeout(timeout_seconds);
    pool.put_new_disks_in_memory(256);
    let relay = Relay::over(&pool, 0, &[]);
    let pool = pool.init().mounted();
    let contents = Contents::write(&pool, 2 << 20);
    (pool, relay, contents)
}

/// Disk 0 is a drive that can be frozen. The others are in memory, so that they never outlast a short timeout.
fn with_a_drive(timeout_seconds: u32) -> (TestPool, Contents) {
    let mut pool = with_timeout(timeout_seconds);
    pool.drives.push(Drive::new(&pool.disks[0], 256));
    pool.put_new_disks_in_memory(256);
    let pool = pool.init().mounted();
    let contents = Contents::write(&pool, 2 << 20);
    (pool, contents)
}

/// Shows by order alone that nothing but a sync waits for a stopped disk 0, whose timeout never comes:
/// reads and `status` end while the disk is still stopped, and while a crowd of syncs waits for it.
fn reads_end_before(pool: &TestPool, tree: &Tree, stop: impl FnOnce(), resume: impl FnOnce()) {
    let files: Vec<_> = (0..CROWD).map(|index| File::create(pool.path(index.to_string())).unwrap()).collect();
    pool.wait_until_idle(pool.pid());
    let (syncing, synced) = (AtomicU64::new(0), AtomicU64::new(0));
    files.iter().for_each(|mut file| file.write_all(b"waits").unwrap());
    stop();
    thread::scope(|scope| {
        for file in &files {
            scope.spawn(|| {
                file.set_modified(SystemTime::now()).unwrap();
                syncing.fetch_add(1, SeqCst);
                file.sync_all().unwrap();
                synced.fetch_add(1, SeqCst);
            });
        }
        let reader = scope.spawn(|| {
            wait_until("the crowd syncs", || syncing.load(SeqCst) == CROWD);
            (0..3).for_each(|_| tree.evict().verify());
            assert_eq!(pool.status()["disks"][0]["state"], "online");
            assert_eq!(synced.load(SeqCst), 0);
        });
        let has_ended = holds_within(PATIENCE, || reader.is_finished());
        resume();
        assert!(has_ended, "reads waited for the stopped disk");
    });
}

#[test]
fn reads_and_status_end_while_a_drive_still_hangs() {
    if have(&["root", "fuse", "bindfs"]) {
        let (pool, relay, contents) = with_a_relay(3600);
        reads_end_before(&pool, &contents.tree, || relay.hang(), || relay.resume());
    }
}

#[test]
fn reads_and_status_end_while_a_drive_is_still_frozen() {
    if have(&["fuse", "loop", "fsfreeze"]) {
        let (pool, contents) = with_a_drive(3600);
        reads_end_before(&pool, &contents.tree, || pool.drives[0].freeze(), || pool.drives[0].thaw());
    }
}

#[test]
fn reads_go_round_a_hung_drive_long_before_it_is_given_up() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let (pool, relay, contents) = with_a_relay(8);
    let (clock, load) = (Clock::start(), contents.under_load());
    relay.hang();
    clock.timed("giving the drive up", 12 * SECOND, || {
        wait_until("the drive is given up", || {
            clock.timed("status", SECOND, || pool.status())["disks"][0]["state"] == "faulted"
        })
    });
    load.advance();
    clock.check("the slowest read of a file", &load.reads(), SECOND);
    clock.check("the slowest sync", &load.syncs(), 8 * SECOND);
    relay.resume();
    verify_caught_up(&pool, load);
}

#[test]
fn a_pool_unmounts_answers_and_mounts_while_a_drive_hangs() {
    if !have(&["root", "fuse", "bindfs"]) {
        return;
    }
    let (pool, relay, contents) = with_a_relay(2);
    let (clock, mut contents) = (Clock::start(), contents.under_load().finish());
    // Until the pool has closed its files there, the kernel's cache would answer for the drive.
    pool.wait_until_idle(pool.pid());
    relay.hang();
    clock.timed("reading all files", SECOND, || contents.verify());
    fs::write(pool.path("last words"), "kept").unwrap();
    clock.timed("umount", 4 * SECOND, || pool.umount());
    let status = clock.timed("status, unmounted", 4 * SECOND, || pool.status());
    assert_eq!(status["disks"][0]["state"], "faulted");
    clock.timed("mount", 4 * SECOND, || pool.mount());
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
    let (pool, contents) = with_a_drive(8);
    let mut crowd: Vec<_> =
        (0..CROWD).map(|seed| Ledger::new(&pool.path(format!("crowd-{seed}")), seed)).collect();
    let (clock, load) = (Clock::start(), contents.under_load());
    pool.drives[0].freeze();
    thread::scope(|scope| {
        for ledger in &mut crowd {
            scope.spawn(|| ledger.steps(2));
        }
        scope.spawn(|| Tree::write(&pool.path("bulk"), 1, 1, 150 << 20).evict().verify());
        wait_until("the drive is given up", || {
            clock.timed("status", SECOND, || pool.status())["disks"][0]["state"] == "faulted"
        });
    });
    load.advance();
    clock.check("the slowest read of a file", &load.reads(), SECOND);
    clock.check("the slowest sync", &load.syncs(), 8 * SECOND);
    pool.drives[0].thaw();
    crowd.iter_mut().for_each(Ledger::verify);
    verify_caught_up(&pool, load);
}

#[test]
fn a_pool_unmounts_and_mounts_while_a_drive_is_frozen() {
    if !have(&["fuse", "loop", "fsfreeze"]) {
        return;
    }
    let ((pool, contents), clock) = (with_a_drive(2), Clock::start());
    pool.drives[0].freeze();
    fs::write(pool.path("last words"), "kept").unwrap();
    clock.timed("umount", 4 * SECOND, || pool.umount());
    clock.timed("status, unmounted", 4 * SECOND, || pool.run("status", &[]).exits(3));
    clock.timed("mount", 4 * SECOND, || pool.mount());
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
    let explained = pool.run("explain", &[tree.largest().to_str().unwrap(), "--json"]).ok().json();
    pool.umount();
    // Where disk 0 has one of the four data nodes, a healthy read would take a quarter of the bytes from it.
    let mut parts = explained["segments"].as_array().unwrap().clone();
    parts.retain(|part| part["reads_from"].as_array().unwrap().contains(&pool.disk(0).into()));
    let share = parts.iter().map(|part| part["bytes"].as_u64().unwrap() / 4).sum::<u64>();
    assert!(share > tree.bytes() / 8);
    with_ever_slower_disks(|slowdown| {
        let _relay = Relay::over(&pool, 0, &[&rate("read", 2, slowdown)]);
        pool.mount();
        shell(r#"cat "$1" > /dev/null"#, &[&tree.largest()]).ok();
        let from_it = pool.disk_counters("bytes_read")[0];
        tree.evict().verify();
        assert_eq!(pool.status()["health"], "healthy");
        pool.umount();
        // The pool keeps testing the slow drive, so a machine that takes long over the file reads more of it.
        caught_in_time(
            from_it < share / 4,
            format!("{from_it} of its {share} bytes were read from the slow drive"),
        );
    });
}

fn unhealed(status: &Value) -> u64 {
    status["unhealed_bytes"].as_u64().unwrap()
}

#[test]
fn a_rebuild_that_is_killed_halfway_goes_on_after_the_next_mount() {
    if !have(&["fuse", "loop", "bindfs"]) {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
        Tree::write(&pool.path("bulk"), 3, 1, 120 << 20);
        pool.umount();
        pool.shards(0).iter().for_each(|shard| fs::remove_file(shard).unwrap());
        let relay = Relay::over(&pool, 0, &[&rate("write", 4, slowdown)]);
        let all = unhealed(&pool.status());
        pool.mount();
        // More than a commit behind, so that some of the work is sure to be durable.
        let status = pool.wait_for("half is healed", |status| {
            // A mounted pool knows of the loss only once it has gone through the disk.
            let has_begun = status["disks"][0]["bytes_written"].as_u64() > Some(all / 2);
            has_begun && unhealed(status) < all / 2
        });
        caught_in_time(status["jobs"][0]["name"] == "heal", format!("no rebuild is listed in {status:#}"));
        read_uncached(&contents.tree.largest()).unwrap();
        pool.kill();
        drop(relay);
        caught_in_time(unhealed(&pool.status()) > 0, "the rebuild had ended");
        pool.mount();
        // Until the daemon has gone through the disk, it may not know of all that is lacking.
        pool.wait_for("the rest is healed", |status| {
            status["health"] == "healthy" && status["disks"][0]["bytes_written"] != 0
        });
        let written = pool.disk_counters("bytes_written")[0];
        println!("{written} of {all} bytes were left to rebuild");
        caught_in_time(written < all * 9 / 10, "no commit had recorded the first half");
        verify_caught_up(&pool, contents.under_load());
    });
}

#[test]
fn an_interrupted_scrub_goes_on_from_where_it_was() {
    if !have(&["fuse", "loop", "bindfs"]) {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let (pool, _contents) = on_drives(&Spec::reed_solomon(3, 2));
        Tree::write(&pool.path("bulk"), 3, 1, 60 << 20);
        pool.umount();
        let relay = Relay::over(&pool, 0, &[&rate("read", 4, slowdown)]);
        pool.mount();
        let mut scrub = Background::start(&mut pool.command("scrub", &[]));
        let stored = pool.status()["space"]["stored"].as_u64().unwrap();
        wait_until("half is scrubbed", || {
            caught_in_time(!scrub.ends_within(Duration::ZERO), scrub.so_far());
            pool.status()["jobs"][0]["done_bytes"].as_u64() > Some(stored / 2)
        });
        signal(scrub.pid(), Signal::INT);
        caught_in_time(scrub.finish().code != Some(0), "the scrub succeeded");
        pool.umount();
        drop(relay);
        // The mount may have collected garbage since the first look.
        let stored = pool.status()["space"]["stored"].as_u64().unwrap();
        let rest = pool.run("scrub", &["--json"]).ok().json();
        let verified = rest["bytes_verified"].as_u64().unwrap();
        assert!(rest["complete"] == true, "{rest}");
        caught_in_time(verified > 0 && verified < stored * 3 / 4, format!("{rest} of {stored}"));
        assert_eq!(verified + rest["bytes_resumed"].as_u64().unwrap(), stored);
        assert_eq!(pool.run("scrub", &["--json"]).ok().json()["bytes_verified"], stored);
    });
}

#[test]
fn status_tells_of_an_index_that_is_rebuilt_under_the_mount() {
    if !have(&["root", "fuse", "bindfs", "getfattr"]) {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
        for number in 0..40 {
            let (file, note) =
                (File::create(pool.path(number.to_string())).unwrap(), seeded_bytes(number, 60_000));
            rustix::fs::fsetxattr(&file, "user.note", &note, rustix::fs::XattrFlags::empty()).unwrap();
        }
        pool.remount();
        pool.umount();
        let _relays =
            [0, 1, 2].map(|disk| Relay::over(&pool, disk, &[&rate("read", 1, slowdown), "-o", "direct_io"]));
        pool.mount();
        let index = File::options().write(true).open(pool.state_dir.join("index/tree")).unwrap();
        index.set_len(0).unwrap();
        let mut reader = Background::start(Command::new("getfattr").arg("-d").arg(pool.path("20")));
        wait_until("status tells of the rebuild", || {
            caught_in_time(!reader.ends_within(Duration::ZERO), "the index was rebuilt unseen");
            pool.run("status", &[]).stderr.contains("is rebuilding its index from the journal, and has done")
        });
        reader.finish().ok().says("user.note");
        assert_eq!(pool.status()["health"], "healthy");
        pool.umount();
    });
}

#[test]
fn long_commands_draw_a_bar_only_on_a_terminal_and_leave_nothing_when_interrupted() {
    if !have(&["root", "fuse", "bindfs", "script"]) {
        return;
    }
    with_ever_slower_disks(|slowdown| {
        let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
        Tree::write(&pool.path("tree"), 1, 1, 8 << 20);
        pool.umount();
        let _relays =
            [0, 1, 2].map(|disk| Relay::over(&pool, disk, &[&rate("read", 2, slowdown), "-o", "direct_io"]));
        let on_terminal = r#"script -qec "stratusfs scrub '$1'" /dev/null"#;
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
        let ran = extract.finish();
        caught_in_time(ran.code != Some(0), &ran);
        ran.exits(1).says("stopped");
        assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
    });
}

#[test]
fn a_rebuild_does_not_rest_for_a_trickle_of_reads() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, _contents) = on_drives(&Spec::reed_solomon(3, 2));
    Tree::write(&pool.path("bulk"), 3, 1, 150 << 20);
    // Too little work to slow a rebuild by itself.
    let trifle = Tree::write(&pool.path("trifle"), 3, 1, 100).largest();
    // Returns how long the daemon rested during a rebuild, and how long it worked.
    let rebuild = |is_in_use: bool| {
        pool.remount();
        pool.shards(0).iter().for_each(|shard| fs::remove_file(shard).unwrap());
        let (pid, began, mut heal) =
            (pool.pid(), Instant::now(), Background::start(&mut pool.command("heal", &[])));
        let (mut looks, mut rests) = (0, 0);
        while !heal.ends_within(Duration::from_millis(5)) {
            looks += 1;
            rests += u32::from(is_at_rest(pid));
            if is_in_use && looks % 10 == 0 {
                read_uncached(&trifle).unwrap();
            }
        }
        let look = began.elapsed() / looks.max(1);
        heal.finish().ok();
        let (rested, worked) = (look * rests, look * (looks - rests));
        println!("in use: {is_in_use}; the daemon rested for {rested:.2?} and worked for {worked:.2?}");
        (rested, worked)
    };
    // Rests have a longest length, so on a slow machine the rests stop growing with the work.
    let makes_way = |(rested, worked): (Duration, Duration)| rested > worked.min(SECOND);
    assert!((0..3).any(|_| !makes_way(rebuild(false))), "the rebuild rests when there is no user");
    assert!((0..3).any(|_| !makes_way(rebuild(true))), "the rebuild rests for a read every 50 ms");
}

/// Whether every thread sleeps by its own choice. One that waits for the processor or a drive does not,
/// so unlike the time that a job takes, this does not grow with the load on the machine.
fn is_at_rest(pid: u32) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let mut states = threads.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
    states.all(|state| state.contains(") S "))
}

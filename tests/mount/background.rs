//! The background threads sleep while the pool is idle, and miss nothing by it.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::common::{PROGRAM, Spec, TestPool, have, holds_within, run, seeded_bytes, wait_until};

/// The thread `watch` is left out, since any mount on the machine wakes it, and other tests mount all the time.
const SLEEPERS: [&str; 5] = ["commit", "adopt", "heal", "reshape", "gc"];

/// How often each of the daemon's [`SLEEPERS`] has gone to sleep, once all of them have started.
fn sleeps(pid: u32) -> Option<Vec<String>> {
    let field = |status: &str, key: &str| {
        status.lines().find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
    };
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let statuses: Vec<_> =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok()).collect();
    let sleeps_of = |name: &&str| {
        let status = statuses.iter().find(|status| field(status, "Name:").as_deref() == Some(name));
        field(status?, "voluntary_ctxt_switches:")
    };
    SLEEPERS.iter().map(sleeps_of).collect()
}

/// Waits until none of the threads has woken for two seconds.
fn wait_until_asleep(pid: u32) {
    wait_until("the background threads sleep", || {
        let before = sleeps(pid);
        before.is_some() && !holds_within(Duration::from_secs(2), || sleeps(pid) != before)
    });
}

#[test]
fn they_sleep_while_nothing_happens_and_wake_to_commit_what_was_never_synced() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let pid = pool.pid();
    wait_until_asleep(pid);
    let journal_bytes =
        || pool.journal_files(0).iter().filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>();
    let before = journal_bytes();
    fs::create_dir(pool.path("never synced")).unwrap();
    wait_until("the change is committed", || journal_bytes() > before);
    wait_until_asleep(pid);
    pool.kill();
    pool.mount();
    assert!(pool.path("never synced").is_dir());
}

#[test]
fn a_log_that_the_journal_carries_outlives_a_crash_and_is_packed_with_no_command() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let (mut file, lines) = (fs::File::create(pool.path("log")).unwrap(), seeded_bytes(1, 40_000));
    for line in lines.chunks(1000) {
        file.write_all(line).and_then(|()| file.sync_all()).unwrap();
    }
    drop(file);
    pool.kill();
    let is_carried = || pool.run("explain", &["/log"]).ok().stdout.contains("(journal)");
    pool.run("mount", &["--read-only"]).ok();
    assert!(is_carried() && fs::read(pool.path("log")).unwrap() == lines);
    pool.umount();
    let extracted = pool.root().join("extracted");
    run(Command::new(PROGRAM).arg("extract").arg(&extracted).args(&pool.disks[1..])).ok();
    assert!(fs::read(extracted.join("log")).unwrap() == lines);

    pool.mount();
    wait_until("the log is packed", || !is_carried());
    assert!(fs::read(pool.path("log")).unwrap() == lines);
}

#[test]
fn a_program_that_syncs_often_does_not_wake_the_commit_thread_each_time() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let pid = pool.pid();
    wait_until_asleep(pid);
    let commit_sleeps = || sleeps(pid).unwrap()[0].parse::<u64>().unwrap();
    let (before, began) = (commit_sleeps(), Instant::now());
    let mut file = fs::File::create(pool.path("log")).unwrap();
    for _ in 0..400 {
        file.write_all(b"one more line\n").unwrap();
        file.sync_all().unwrap();
    }
    // The thread takes four turns a second. Each of those may also sleep on a lock or a disk.
    let (woken, allowed) = (commit_sleeps() - before, 100 + 30 * began.elapsed().as_secs());
    assert!(woken <= allowed, "the thread woke {woken} times, and only {allowed} are allowed");
}

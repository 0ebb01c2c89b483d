//! Two independent judges, pjdfstest and fsx, on a healthy pool, with a disk missing, and with a fast tier.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Background, REPOSITORY, Spec, TestPool, have, run};

/// So that no case goes unnoticed by being skipped. ext4 passes one more, which needs the C library
/// to know the filesystem's limit on links.
const PJDFSTEST_PASSES: u32 = 382;
const FSX_SEEDS: [&str; 5] = ["1", "2", "3", "4", "5"];

fn settings(name: &str) -> PathBuf {
    Path::new(REPOSITORY).join("tests/conformance").join(name)
}

fn healthy() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 2)).init().mounted()
}

fn with_a_disk_missing() -> TestPool {
    let pool = TestPool::new(&Spec::reed_solomon(2, 2)).init();
    pool.take_away(0);
    pool.mount();
    pool.wait_for_disk(0, "missing");
    pool
}

/// So small and so hasty that bytes keep moving on, and are then read from the cache.
fn with_a_tier() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 2).with_tier("size = '64MiB'\nflush_after = '1s'")).init().mounted()
}

fn pjdfstest(pool: &TestPool) {
    let mut command = Command::new("pjdfstest");
    command.arg("-c").arg(settings("pjdfstest.toml")).arg("-p").arg(&pool.mountpoint);
    let ran = run(command.env("NO_COLOR", "1")).ok();
    let summary = ran.stdout.lines().rfind(|line| line.contains(" failed, ")).expect("a summary");
    let count = |word: &str| -> u32 {
        let before = summary.split(word).next().unwrap();
        before.split_whitespace().next_back().unwrap().parse().unwrap()
    };
    println!("pjdfstest: {summary}");
    assert!(count("failed") == 0 && count("passed") >= PJDFSTEST_PASSES, "{ran}");
}

fn fsx(pool: &TestPool, operations: &str) {
    let start = |seed: &str| {
        let mut command = Command::new("fsx");
        command
            .arg("-f")
            .arg(settings("fsx.toml"))
            .args(["-N", operations, "-S", seed, "-P"])
            .arg(pool.root());
        Background::start(command.arg(pool.path(seed)))
    };
    for running in FSX_SEEDS.map(start) {
        running.finish().ok().says("All operations completed A-OK");
    }
    let hashes = || FSX_SEEDS.map(|seed| blake3::hash(&fs::read(pool.path(seed)).unwrap()));
    let before = hashes();
    pool.remount();
    assert_eq!(hashes(), before);
}

#[test]
fn pjdfstest_passes_on_a_healthy_pool() {
    if have(&["root", "fuse", "pjdfstest"]) {
        pjdfstest(&healthy());
    }
}

#[test]
fn pjdfstest_passes_with_a_disk_missing() {
    if have(&["root", "fuse", "pjdfstest"]) {
        pjdfstest(&with_a_disk_missing());
    }
}

#[test]
fn fsx_passes_on_a_healthy_pool() {
    if have(&["fuse", "fsx"]) {
        fsx(&healthy(), "20000");
    }
}

#[test]
fn fsx_passes_with_a_disk_missing() {
    if have(&["fuse", "fsx"]) {
        fsx(&with_a_disk_missing(), "20000");
    }
}

#[test]
fn pjdfstest_passes_with_a_tier() {
    if have(&["root", "fuse", "pjdfstest"]) {
        pjdfstest(&with_a_tier());
    }
}

#[test]
fn fsx_passes_with_a_tier() {
    if have(&["fuse", "fsx"]) {
        fsx(&with_a_tier(), "6000");
    }
}

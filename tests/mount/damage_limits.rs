//! More is lost than the code can bear, the pool is split in two, or its daemon is killed.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use crate::common::{
    Contents, Ledger, PATIENCE, Spec, TestPool, Tree, files_below, fingerprint, have, holds_within,
    is_mountpoint, read_uncached, seeded_bytes, shell, stratusfs,
};

/// Of one file, as (start, end).
fn ranges_of(damaged: &Value, path: &std::path::Path) -> Vec<(usize, usize)> {
    let name = format!("/tree/{}", path.display());
    let own = damaged.as_array().unwrap().iter().filter(|range| range["path"] == name.as_str());
    own.map(|range| ["offset", "length"].map(|key| range[key].as_u64().unwrap() as usize))
        .map(|[offset, length]| (offset, offset + length))
        .collect()
}

/// Exactly the pages that `damaged` names fail, and the others are right.
fn verify_all_but(tree: &Tree, damaged: &Value) {
    tree.evict();
    for (path, seed, length) in &tree.files {
        let (file, lost) = (File::open(tree.root.join(path)).unwrap(), ranges_of(damaged, path));
        for (index, expected) in seeded_bytes(*seed, *length).chunks(4096).enumerate() {
            let (start, mut page) = (index * 4096, vec![0; expected.len()]);
            let is_lost = lost.iter().any(|(from, to)| *from < start + page.len() && start < *to);
            match file.read_exact_at(&mut page, start as u64) {
                Ok(()) => assert!(!is_lost && page == expected, "{path:?} at {start}"),
                Err(error) => {
                    assert!(is_lost && error.raw_os_error() == Some(libc::EIO), "{path:?} at {start}")
                }
            }
        }
    }
}

#[test]
fn past_the_limit_the_listing_is_whole_the_loss_is_named_and_all_returns_with_the_disks() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(4, 1)).init().mounted();
    let mut contents = Contents::write(&pool, 2_000_000);
    let foreseen = pool.run("drill", &["--json", "--lose", "a1", "a2"]).exits(4).json();
    for disk in [0, 1] {
        pool.take_away(disk);
        pool.wait_for_disk(disk, "missing");
    }
    pool.run("status", &[]).exits(4).says("stratusfs damaged");
    let damaged = pool.run("damaged", &["--json"]).exits(4).json();
    assert_eq!(damaged, foreseen[0]["damaged"]);
    assert_eq!(pool.run("damaged", &[]).exits(4).stdout.lines().count(), damaged.as_array().unwrap().len());
    let tree = &contents.tree;
    let lost = tree.files.iter().flat_map(|(path, ..)| ranges_of(&damaged, path));
    let lost_bytes = lost.map(|(from, to)| (to - from) as u64).sum();
    assert!((tree.bytes() / 4..tree.bytes() * 3 / 4).contains(&lost_bytes), "{damaged:#}");
    assert_eq!(files_below(&tree.root).len(), tree.files.len());
    verify_all_but(tree, &damaged);

    for is_mounted in [true, false] {
        for command in ["heal", "scrub", "damaged", "status", "drill"] {
            pool.run(command, &[]).exits(4);
        }
        pool.run("gc", &["--yes"]).exits(1).says("read-only");
        if is_mounted {
            pool.umount();
        }
    }
    assert_eq!(pool.run("damaged", &["--json"]).json(), damaged);

    let copy = pool.root().join("copy");
    let extract = ["extract", "--json", copy.to_str().unwrap(), pool.disk(2), pool.disk(3), pool.disk(4)];
    let holes = stratusfs(&extract).exits(4).json()["damaged"].clone();
    for (path, seed, length) in &tree.files {
        let mut expected = seeded_bytes(*seed, *length);
        assert_eq!(ranges_of(&holes, path), ranges_of(&damaged, path));
        ranges_of(&holes, path).into_iter().for_each(|(from, to)| expected[from..to].fill(0));
        assert!(fs::read(copy.join("tree").join(path)).unwrap() == expected, "the copy of {path:?}");
    }

    fs::remove_dir_all(&pool.state_dir).unwrap();
    pool.mount().says("read-only");
    verify_all_but(tree, &damaged);
    (0..2).for_each(|disk| pool.bring_back(disk));
    pool.wait_for("all is well", |status| status["health"] == "healthy" && status["writable"] == true);
    pool.run("damaged", &[]).ok();
    contents = contents.under_load().finish();
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2, 3]);
}

#[test]
fn losing_too_many_under_load_gives_errors_and_never_wrong_bytes() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(3, 2)).init().mounted();
    let Contents { tree, mut ledger } = Contents::write(&pool, 600_000);
    for _ in 0..3 {
        let [writes, reads] = [(); 2].map(|()| AtomicU32::new(0));
        let were_at_work = thread::scope(|scope| {
            scope.spawn(|| {
                while ledger.step().is_ok() {
                    writes.fetch_add(1, Relaxed);
                }
            });
            scope.spawn(|| {
                while let Ok(bytes) = read_uncached(&tree.largest()) {
                    assert!(bytes == seeded_bytes(tree.files[0].1, tree.files[0].2));
                    reads.fetch_add(1, Relaxed);
                }
            });
            let are_at_work = holds_within(PATIENCE, || writes.load(Relaxed).min(reads.load(Relaxed)) >= 8);
            (0..3).for_each(|disk| pool.take_away(disk));
            are_at_work
        });
        assert!(were_at_work);
        (0..3).for_each(|disk| pool.bring_back(disk));
        pool.wait_for("all is well", |status| status["health"] == "healthy" && status["writable"] == true);
        ledger.verify();
        ledger.steps(1);
        tree.evict().verify();
    }
    pool.umount();
    Contents { tree, ledger }.verify_on(&pool, &[0, 1, 2]);
}

fn names(pool: &TestPool) -> BTreeSet<String> {
    fs::read_dir(&pool.mountpoint)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

/// Disks 0 and 1 have had a write that 2 and 3 missed, and only those are here now.
fn pool_with_its_older_half() -> TestPool {
    let pool = TestPool::new(&Spec::reed_solomon(2, 2)).init().mounted();
    fs::write(pool.path("common"), "both").unwrap();
    pool.umount();
    (2..4).for_each(|disk| pool.take_away(disk));
    pool.mount();
    fs::write(pool.path("left"), "first half").unwrap();
    pool.umount();
    (0..2).for_each(|disk| pool.take_away(disk));
    (2..4).for_each(|disk| pool.bring_back(disk));
    pool
}

#[test]
fn the_second_half_of_a_pool_mounts_read_only() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_with_its_older_half();
    let before = fingerprint(&pool.disks[2]);
    for _with_and_without_the_state_directory in 0..2 {
        pool.mount().says("read-only").says("--force");
        assert_eq!(fs::write(pool.path("right"), "x").unwrap_err().raw_os_error(), Some(libc::EROFS));
        assert_eq!(fs::read(pool.path("common")).unwrap(), b"both");
        pool.umount();
        fs::remove_dir_all(&pool.state_dir).unwrap();
    }
    assert_eq!(fingerprint(&pool.disks[2]), before);
    (0..2).for_each(|disk| pool.bring_back(disk));
    pool.mount();
    pool.wait_for_health("healthy");
    assert_eq!(names(&pool), ["common", "left"].map(String::from).into());
}

#[test]
fn halves_that_were_forced_apart_are_never_merged() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_with_its_older_half();
    pool.run("mount", &["--force"]).ok();
    fs::write(pool.path("right"), "second half").unwrap();
    (0..2).for_each(|disk| pool.bring_back(disk));
    let before = fingerprint(&pool.disks[0]);
    for _at_its_return_and_at_a_mount in 0..2 {
        pool.wait_for_disk(0, "foreign");
        pool.wait_for_disk(1, "foreign");
        pool.run("status", &[]).exits(3).says("forked");
        pool.run("scrub", &[]).ok();
        assert_eq!(names(&pool), ["common", "right"].map(String::from).into());
        pool.remount();
    }
    assert_eq!(fingerprint(&pool.disks[0]), before);

    let copy = pool.root().join("copy");
    stratusfs(&["extract", copy.to_str().unwrap(), pool.disk(0), pool.disk(1)]).ok();
    assert_eq!(fs::read(copy.join("left")).unwrap(), b"first half");
    for disk in 0..2 {
        pool.wait_for_disk(disk, "foreign");
        fs::remove_dir_all(pool.labelled_folder(disk).join("journal")).unwrap();
        pool.run("online", &[pool.disk(disk)]).exits(1);
        fs::remove_dir_all(pool.labelled_folder(disk)).unwrap();
        pool.run("replace", &[pool.disk(disk), "--yes"]).ok();
    }
    pool.wait_for_health("healthy");
}

#[test]
fn a_minority_is_writable_only_by_force_and_can_then_be_rebuilt_from() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(1, 2)).init().mounted();
    let mut contents = Contents::write(&pool, 100_000);
    pool.umount();
    (0..2).for_each(|disk| fs::remove_dir_all(pool.labelled_folder(disk)).unwrap());
    pool.mount().says("read-only").says("only 1 of 3 disks");
    contents.verify();
    pool.umount();
    pool.run("mount", &["--force"]).ok();
    let load = contents.under_load();
    for disk in 0..2 {
        pool.run("replace", &[pool.disk(disk), "--yes"]).ok();
    }
    pool.wait_for_health("healthy");
    contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[0]);
}

#[test]
fn after_a_kill_during_writes_mount_clears_the_dead_mount_and_all_that_was_synced_is_there() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 1 << 20);
    let mut ledgers: Vec<_> =
        (0..3).map(|seed| Ledger::new(&pool.path(format!("ledger-{seed}")), seed)).collect();
    for round in 0..5 {
        thread::scope(|scope| {
            for ledger in &mut ledgers {
                ledger.steps(1);
                scope.spawn(|| while ledger.step().is_ok() {});
            }
            thread::sleep(Duration::from_millis(50 + 37 * round));
            pool.kill();
        });
        assert!(is_mountpoint(&pool.mountpoint));
        pool.mount();
        ledgers.iter_mut().for_each(Ledger::verify);
        tree.verify();
    }
    pool.run("scrub", &[]).ok().says("No damage found");
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn what_the_destination_refuses_is_a_failure_of_extract_and_no_damage() {
    if !have(&["fuse", "prlimit"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    fs::File::create(pool.path("huge")).unwrap().set_len(1 << 40).unwrap();
    fs::write(pool.path("small"), "kept").unwrap();
    pool.umount();
    let copy = pool.root().join("copy");
    let script = r#"trap '' XFSZ; prlimit --fsize=1073741824 stratusfs extract --json "$@""#;
    let ran =
        shell(script, &[&copy, &pool.disks[0], &pool.disks[1]]).exits(1).says("/huge could not be written");
    assert!(ran.json()["unwritten"] == 1 && ran.json()["damaged"] == serde_json::json!([]), "{ran}");
    assert_eq!(fs::read(copy.join("small")).unwrap(), b"kept");
}

//! Whole disks that go, come back old, change places, or turn out to be something else.

use std::fs;
use std::path::Path;

use crate::common::{Contents, Spec, TestPool, files_below, fingerprint, have, shell, wait_until};

fn filled_pool() -> (TestPool, Contents) {
    let pool = TestPool::new(&Spec::reed_solomon(3, 2)).init().mounted();
    let contents = Contents::write(&pool, 600_000);
    (pool, contents)
}

fn copy(from: &Path, to: &Path) {
    shell(r#"cp -a "$1" "$2""#, &[&from, &to]).ok();
}

#[test]
fn a_renamed_folder_is_missed_and_taken_back() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents) = filled_pool();
    let load = contents.under_load();
    for disk in [0, 4, 0] {
        pool.take_away(disk);
        assert_eq!(pool.wait_for_disk(disk, "missing")["margin"], 1);
        load.advance();
        assert!(!pool.disks[disk].exists());
        let next = format!("stratusfs replace {} {}", pool.file.display(), pool.disk(disk));
        pool.run("status", &[]).exits(3).says("4 of 5 online").says("The pool is degraded").says(&next);
        pool.bring_back(disk);
        assert_eq!(pool.wait_for_health("healthy")["margin"], 2);
    }
    let mut contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 4]);
}

#[test]
fn an_emptied_or_deleted_folder_stays_so_until_it_is_replaced() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents) = filled_pool();
    let load = contents.under_load();
    // The pool may put a file there while it is being emptied.
    for folder in [pool.labelled_folder(0), pool.disks[1].clone()] {
        wait_until("the folder is deleted", || fs::remove_dir_all(&folder).is_ok());
    }
    pool.wait_for_disk(0, "missing");
    pool.wait_for_disk(1, "missing");
    load.advance();
    pool.run("heal", &[]).ok().says("stratusfs replace");
    assert!(fs::read_dir(&pool.disks[0]).unwrap().next().is_none() && !pool.disks[1].exists());

    pool.run("replace", &[pool.disk(1), "--yes"]).exits(1).says("create the folder");
    fs::create_dir(&pool.disks[1]).unwrap();
    for disk in [0, 1] {
        pool.run("replace", &[pool.disk(disk), "--yes"]).ok();
    }
    assert_eq!(pool.wait_for_health("healthy")["disks"].as_array().unwrap().len(), 5);
    let mut contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn a_disk_that_comes_back_old_resurrects_nothing_and_loses_its_dead_shards() {
    if !have(&["fuse"]) {
        return;
    }
    for is_mounted in [true, false] {
        let pool = TestPool::new(&Spec::reed_solomon(3, 2)).init().mounted();
        fs::write(pool.path("deleted"), vec![7; 2 << 20]).unwrap();
        pool.remount();
        let dead_shards = pool.shards(0);
        let load = Contents::write(&pool, 600_000).under_load();
        pool.take_away(0);
        pool.wait_for_disk(0, "missing");
        fs::remove_file(pool.path("deleted")).unwrap();
        (0..4).for_each(|_| load.advance());
        pool.run("gc", &["--yes"]).ok();
        let load = if is_mounted {
            pool.bring_back(0);
            load
        } else {
            let contents = load.finish();
            pool.umount();
            pool.bring_back(0);
            fs::remove_dir_all(&pool.state_dir).unwrap();
            pool.mount();
            contents.under_load()
        };
        pool.wait_for_health("healthy");
        wait_until("the dead shards are gone", || !dead_shards.iter().any(|shard| shard.exists()));
        let mut contents = load.finish();
        assert!(!pool.path("deleted").exists());
        assert_eq!(pool.disk_counters("checksum_errors"), [0; 5], "being away is no damage");
        pool.umount();
        contents.verify_on(&pool, &[0, 1, 2]);
    }
}

#[test]
fn a_disk_that_is_restored_from_an_old_copy_is_caught_up() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents) = filled_pool();
    let old = pool.root().join("old");
    copy(&pool.disks[0], &old);
    let load = contents.under_load();
    load.advance();
    // So quickly that the path is hardly ever vacant.
    rustix::fs::renameat_with(
        rustix::fs::CWD,
        &old,
        rustix::fs::CWD,
        &pool.disks[0],
        rustix::fs::RenameFlags::EXCHANGE,
    )
    .unwrap();
    load.advance();
    let mut contents = load.finish();
    pool.wait_for_health("healthy");
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn disks_may_swap_paths() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents) = filled_pool();
    let swap = |one: usize, other: usize| {
        pool.take_away(one);
        fs::rename(&pool.disks[other], &pool.disks[one]).unwrap();
        fs::rename(pool.disks[one].with_added_extension("away"), &pool.disks[other]).unwrap();
    };
    let load = contents.under_load();
    swap(0, 3);
    load.advance();
    pool.wait_for_health("healthy");
    let mut contents = load.finish();
    // Or the next daemon could begin to compact before its writes are counted.
    pool.run("gc", &["--yes"]).ok();
    pool.umount();
    swap(1, 3);
    pool.mount();
    contents.verify();
    assert_eq!(pool.status()["health"], "healthy");
    assert_eq!(pool.disk_counters("bytes_written"), [0; 5]);
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 3]);
}

#[test]
fn a_blank_foreign_or_cloned_disk_is_reported_and_left_untouched() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    let other_pool = TestPool::new(&Spec::reed_solomon(3, 2)).init();
    let (blank, clone) = (pool.root().join("blank"), pool.root().join("clone"));
    fs::create_dir(&blank).unwrap();
    fs::write(blank.join("holiday.jpg"), "somebody's file").unwrap();
    copy(&pool.disks[1], &clone);
    pool.take_away(0);
    let strangers = [
        (&blank, "missing", "blank"),
        (&other_pool.disks[0], "foreign", "another pool"),
        (&clone, "foreign", "clone"),
    ];
    for (stranger, state, reason) in strangers {
        let (before, load) = (fingerprint(stranger), contents.under_load());
        fs::rename(stranger, &pool.disks[0]).unwrap();
        let is_reported = |status: &serde_json::Value| {
            let disk = &status["disks"][0];
            disk["state"] == state && disk["detail"].as_str().is_some_and(|detail| detail.contains(reason))
        };
        pool.wait_for(reason, is_reported);
        for command in ["heal", "scrub"] {
            pool.run(command, &[]).ok();
        }
        if state == "foreign" {
            pool.run("replace", &[pool.disk(0), "--yes"]).exits(1).says("not blank");
        }
        contents = load.finish();
        pool.umount();
        assert!(is_reported(&pool.status()), "{:#}", pool.status());
        pool.mount();
        pool.wait_for(reason, is_reported);
        contents.ledger.steps(3);
        fs::rename(&pool.disks[0], stranger).unwrap();
        assert_eq!(fingerprint(stranger), before, "{reason}");
    }
    pool.bring_back(0);
    pool.wait_for_health("healthy");
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn all_disks_may_go_at_once_and_come_back() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled_pool();
    let (disks, away) = (pool.root().join("disks"), pool.root().join("away"));
    fs::write(pool.path("unsynced"), "only in memory").unwrap();
    fs::rename(&disks, &away).unwrap();
    let status = pool.wait_for("all are missing", |status| {
        status["disks"].as_array().unwrap().iter().all(|disk| disk["state"] == "missing")
    });
    assert_eq!((&status["health"], &status["writable"]), (&"damaged".into(), &false.into()));
    assert_eq!(files_below(&contents.tree.root).len(), contents.tree.files.len());
    let read = crate::common::read_uncached(&contents.tree.largest());
    assert_eq!(read.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::write(pool.path("refused"), "x").unwrap_err().raw_os_error(), Some(libc::EROFS));
    assert!(!disks.exists());

    fs::rename(&away, &disks).unwrap();
    pool.wait_for("all is well", |status| status["health"] == "healthy" && status["writable"] == true);
    contents = contents.under_load().finish();
    pool.remount();
    contents.verify();
    assert_eq!(fs::read(pool.path("unsynced")).unwrap(), b"only in memory");
}

//! Edits that are refused, or not applied, change nothing.

use std::fs;

use crate::common::observe::{shard_hashes, without};
use crate::common::{Ran, Spec, TestPool, Tree, files_below, have, run, shell};

fn mirror() -> (TestPool, Tree) {
    let pool = TestPool::new(&Spec::reed_solomon(1, 1)).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 10, 1 << 20);
    (pool, tree)
}

/// Runs something that must leave the pool's code, disks and shards as they are.
#[track_caller]
fn in_vain(pool: &TestPool, attempt: impl FnOnce() -> Ran) -> Ran {
    let state = || {
        let mut status = pool.status();
        let disks = status["disks"].as_array().unwrap().len();
        (status["code"].take(), status["jobs"].take(), disks, shard_hashes(&pool.disks))
    };
    let (before, ran) = (state(), attempt());
    assert_eq!(state(), before);
    ran
}

#[test]
fn nothing_changes_without_consent() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, _) = mirror();
    pool.rewrite(&Spec::reed_solomon(2, 1).toml());
    in_vain(&pool, || pool.run("apply", &["--dry-run", "--yes"])).ok().says("Before:").says("After:");
    assert_ne!(in_vain(&pool, || pool.run("apply", &[])).says("--yes").code, Some(0));
    assert!(files_below(&pool.disks[2]).is_empty());
}

#[test]
fn mount_keeps_to_the_record_and_says_that_the_file_differs() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = mirror();
    let code = pool.status()["code"].take();
    pool.umount();
    let edited = Spec::reed_solomon(2, 1).toml().replace("disks/a2", "disks/other");
    pool.rewrite(&edited);
    pool.mount().says("differ").says("stratusfs apply");
    let later = Tree::write(&pool.path("later"), 2, 5, 1 << 20);
    let status = pool.status();
    assert!(status["code"] == code && status["health"] == "healthy", "{status:#}");
    assert!(status["warnings"].to_string().contains("differ"));
    assert!(pool.disks[1..].iter().all(|disk| files_below(disk).is_empty()));
    pool.umount();

    pool.rewrite(&Spec::reed_solomon(1, 1).toml());
    without(&pool, &[0], || {
        [&tree, &later].into_iter().for_each(Tree::verify);
        assert!(!pool.status()["warnings"].to_string().contains("differ"));
    });
}

#[test]
fn a_disk_of_another_pool_is_refused() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, _) = mirror();
    let other = TestPool::new(&Spec::reed_solomon(1, 1).set("name", "'other'")).init();
    pool.rewrite(&Spec::reed_solomon(2, 2).toml());
    fs::rename(&other.disks[0], &pool.disks[3]).unwrap();
    let before = files_below(&pool.disks[3]);
    in_vain(&pool, || pool.run("apply", &["--yes"])).exits(1).says(pool.disk(3)).says("another pool");
    assert!(files_below(&pool.disks[2]).is_empty() && files_below(&pool.disks[3]) == before);

    fs::remove_dir_all(&pool.disks[3]).unwrap();
    in_vain(&pool, || pool.run("apply", &["--yes"])).exits(1).says(pool.disk(3));
    assert!(files_below(&pool.disks[2]).is_empty() && !pool.disks[3].exists());
}

#[test]
fn a_drive_that_fstab_lists_must_be_mounted() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(1, 1));
    let (fstab, bare) = (pool.root().join("fstab"), pool.root().join("disks/a3"));
    fs::write(&fstab, format!("LABEL=a3 {} ext4 nofail 0 2\n", bare.display())).unwrap();
    let with_fstab = |pool: &TestPool, verb: &str, arguments: &[&str]| {
        run(pool.command(verb, arguments).env("STRATUSFS_FSTAB", &fstab))
    };
    let is_refused = |ran: Ran| _ = ran.exits(1).says("nothing is mounted there");

    pool.rewrite(&Spec::reed_solomon(2, 1).toml());
    is_refused(with_fstab(&pool, "init", &[]));
    pool.rewrite(&Spec::reed_solomon(1, 1).toml());
    with_fstab(&pool, "init", &[]).ok();
    with_fstab(&pool, "mount", &[]).ok();
    Tree::write(&pool.path("tree"), 1, 3, 100_000);
    let arguments = [pool.disk(1), bare.to_str().unwrap(), "--yes"];
    is_refused(in_vain(&pool, || with_fstab(&pool, "replace", &arguments)));
    pool.rewrite(&Spec::reed_solomon(2, 1).toml());
    is_refused(in_vain(&pool, || with_fstab(&pool, "apply", &["--yes"])));
    assert!(files_below(&bare).is_empty());
}

#[test]
fn a_change_that_cannot_fit_is_refused() {
    if !have(&["fuse", "root"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(4, 1));
    let small = pool.root().join("disks/small");
    for disk in &pool.disks {
        shell(r#"mount -t tmpfs -o size=24m disk "$1""#, &[disk]).ok();
    }
    shell(r#"mkdir "$1"; mount -t tmpfs -o size=8m disk "$1""#, &[&small]).ok();
    pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 1, 48 << 20);
    let onto_small = Spec::reed_solomon(4, 1).toml().replace("disks/a5", "disks/small");
    for edit in [Spec::reed_solomon(2, 3).toml(), Spec::reed_solomon(2, 1).toml(), onto_small] {
        pool.rewrite(&edit);
        in_vain(&pool, || pool.run("apply", &["--yes"])).exits(1).says("would not fit");
    }
    assert!(files_below(&small).is_empty());
    tree.evict().verify();
}

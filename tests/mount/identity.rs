//! A configuration opens its own pool and no other, and a pool touches only its own disks.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::{Spec, TestPool, Tree, fingerprint, have, is_mountpoint, shell};

fn named(name: &str) -> Spec {
    Spec::preset("mirror-2", &[2]).set("name", &format!("'{name}'"))
}

/// Unmounted, with one file that says which pool it is.
fn pool_holding(spec: &Spec, mark: &str) -> TestPool {
    let pool = TestPool::new(spec).init().mounted();
    fs::write(pool.path("mark"), mark).unwrap();
    pool.umount();
    pool
}

#[track_caller]
fn assert_mounts_as(pool: &TestPool, mark: &str) {
    pool.mount();
    assert_eq!(fs::read_to_string(pool.path("mark")).unwrap(), mark);
    pool.umount();
}

fn swap(one: &TestPool, other: &TestPool, disks: std::ops::Range<usize>) {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    for disk in disks {
        renameat_with(CWD, &one.disks[disk], CWD, &other.disks[disk], RenameFlags::EXCHANGE).unwrap();
    }
}

fn lose_state(pool: &TestPool) {
    fs::remove_dir_all(&pool.state_dir).unwrap();
}

fn id_of(pool: &TestPool) -> String {
    pool.status()["id"].as_str().unwrap().to_owned()
}

#[track_caller]
fn assert_every_command_refuses(pool: &TestPool, reason: &str) {
    let before = fingerprint(&pool.root().join("disks"));
    let commands: [(&str, &[&str]); 13] = [
        ("mount", &[]),
        ("mount", &["--force"]),
        ("mount", &["--read-only"]),
        ("status", &[]),
        ("heal", &[]),
        ("scrub", &[]),
        ("gc", &[]),
        ("repair", &["--yes"]),
        ("damaged", &[]),
        ("drill", &[]),
        ("apply", &["--yes"]),
        ("offline", &["a1"]),
        ("replace", &["a1", "--yes"]),
    ];
    for (verb, arguments) in commands {
        pool.run(verb, arguments).exits(1).says(reason);
    }
    assert!(!is_mountpoint(&pool.mountpoint));
    assert_eq!(fingerprint(&pool.root().join("disks")), before);
}

#[test]
fn another_pool_at_all_the_paths_is_refused_by_name_with_or_without_the_state() {
    if !have(&["fuse"]) {
        return;
    }
    let (tank, backup) = (pool_holding(&named("tank"), "tank"), pool_holding(&named("backup"), "backup"));
    swap(&tank, &backup, 0..2);
    assert_every_command_refuses(&backup, "another pool, tank");
    lose_state(&backup);
    assert_every_command_refuses(&backup, "another pool, tank");
    swap(&tank, &backup, 0..2);
    assert_mounts_as(&backup, "backup");
    assert_mounts_as(&tank, "tank");
}

#[test]
fn one_disk_of_ours_counts_for_more_than_any_number_of_anothers() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = |name| Spec::preset("mirror-3", &[3]).set("name", name);
    for (name, shown) in [("'tank'", "tank"), ("'backup'", "backup")] {
        let (other, backup) = (pool_holding(&spec(name), "other"), pool_holding(&spec("'backup'"), "ours"));
        swap(&other, &backup, 0..2);
        for _with_and_without_the_state in 0..2 {
            assert_mounts_as(&backup, "ours");
            let disk = &backup.status()["disks"][0];
            assert_eq!(disk["state"], "foreign");
            assert!(disk["detail"].as_str().unwrap().contains(&format!("another pool, {shown}")), "{disk}");
            lose_state(&backup);
        }
    }
}

#[test]
fn pools_of_one_name_are_told_apart_from_init_on() {
    if !have(&["fuse"]) {
        return;
    }
    let (used, mut fresh) = (pool_holding(&named("tank"), "used"), TestPool::new(&named("tank")).init());
    let (used_id, fresh_id) = (id_of(&used), id_of(&fresh));
    swap(&used, &fresh, 0..2);
    assert_every_command_refuses(&fresh, &used_id);
    lose_state(&fresh);
    assert_every_command_refuses(&fresh, "two pools have this name");

    fresh.rewrite(&named("tank").set("id", &format!("'{fresh_id}'")).toml());
    fresh.run("mount", &[]).exits(1).says(&used_id);
    fresh.run("init", &[]).exits(1).says("remove that line");
    fresh.rewrite(&named("tank").set("id", "'tank'").toml());
    fresh.run("mount", &[]).exits(1).says("32 hex digits");
    fresh.rewrite(&named("tank").set("id", &format!("'{used_id}'")).toml());
    assert_mounts_as(&fresh, "used");
}

#[test]
fn a_namesake_that_shares_the_state_directory_cannot_reach_the_daemon() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&named("tank")).init().mounted();
    let namesake = TestPool::new(&named("tank").set("state_dir", &format!("{:?}", pool.state_dir)));
    for verb in ["status", "umount", "gc", "mount"] {
        namesake.run(verb, &[]).exits(1).says("in use by another pool");
    }
    namesake.run("init", &[]).exits(1).says("in use");
    assert_eq!(pool.status()["mounted"], true);
}

#[test]
fn a_renamed_pool_answers_to_its_new_name_and_not_to_its_old_one() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, successor) = (pool_holding(&named("tank"), "old"), pool_holding(&named("tank"), "new"));
    // The default state directory goes by the name, so renaming leaves it behind.
    pool.rewrite(&named("attic").toml());
    lose_state(&pool);
    pool.run("apply", &["--yes"]).ok().says("Rename the pool to attic");

    // The labels still have the old name.
    swap(&pool, &successor, 0..2);
    lose_state(&successor);
    successor.run("mount", &[]).exits(1).says("another pool, attic");
    swap(&pool, &successor, 0..2);
    lose_state(&pool);
    assert_mounts_as(&pool, "old");
    assert_mounts_as(&successor, "new");
    swap(&pool, &successor, 0..2);
    successor.run("mount", &[]).exits(1).says("another pool, attic");
}

#[test]
fn a_pool_that_takes_turns_at_the_same_paths_is_not_taken_for_a_renamed_one() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = pool_holding(&named("tank"), "tank");
    fs::copy(&pool.file, pool.root().join("tank.toml")).unwrap();
    pool.rewrite(&named("backup").set("state_dir", "'other-state'").toml());
    assert_every_command_refuses(&pool, "another pool, tank");
}

#[test]
fn init_ties_a_stale_state_directory_to_the_new_pool() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_holding(&named("tank"), "old");
    let old_id = id_of(&pool);
    for disk in 0..2 {
        pool.take_away(disk);
        fs::create_dir(&pool.disks[disk]).unwrap();
    }
    pool.run("init", &[]).ok().says("belonged to an earlier pool");
    pool.mount();
    assert!(!pool.path("mark").exists());
    assert_eq!(pool.status()["health"], "healthy");
    pool.umount();
    for disk in 0..2 {
        fs::remove_dir_all(&pool.disks[disk]).unwrap();
        pool.bring_back(disk);
    }
    pool.run("mount", &[]).exits(1).says(&old_id);
}

/// A pool of its own whose disks are copies of these.
fn copy_of(disks: &[PathBuf]) -> TestPool {
    let copy = TestPool::new(&Spec::preset("rs-2-1", &[disks.len()]));
    for (from, to) in disks.iter().zip(&copy.disks) {
        shell(r#"cp -a "$1/." "$2""#, &[from, to]).ok();
    }
    copy
}

fn assert_copy_leaves_alone(original: &TestPool, copy: &TestPool) {
    let before = fingerprint(&original.root().join("disks"));
    copy.run("mount", &["--read-only"]).ok();
    copy.umount();
    // The second mount finds the copy where its own record says that it is.
    for _ in 0..2 {
        copy.mount();
        let _ = fs::remove_dir_all(copy.path("tree"));
        copy.run("heal", &[]).ok();
        let disks = copy.status()["disks"].as_array().unwrap().clone();
        let is_the_copys =
            |disk: &serde_json::Value| Path::new(disk["path"].as_str().unwrap()).starts_with(copy.root());
        assert!(disks.iter().all(|disk| is_the_copys(disk) || disk["state"] == "missing"), "{disks:#?}");
        copy.kill();
    }
    copy.run("apply", &["--yes"]).ok();
    assert_eq!(copy.status()["health"], "healthy");
    assert_eq!(fingerprint(&original.root().join("disks")), before);
}

#[test]
fn a_copy_of_some_disks_never_takes_the_others() {
    if !have(&["fuse"]) {
        return;
    }
    let original = TestPool::new(&Spec::preset("rs-2-1", &[4])).init().mounted();
    let tree = Tree::write(&original.path("tree"), 1, 10, 500_000);
    original.umount();
    assert_copy_leaves_alone(&original, &copy_of(&original.disks[..3]));
    original.mount();
    tree.verify();
}

#[test]
fn a_copy_never_erases_the_disk_that_its_original_is_draining() {
    if !have(&["fuse"]) {
        return;
    }
    let mut original = TestPool::new(&Spec::preset("rs-2-1", &[4])).init().mounted();
    let tree = Tree::write(&original.path("tree"), 2, 10, 500_000);
    original.umount();
    let leaving = original.disks[3].clone();
    original.rewrite(&Spec::preset("rs-2-1", &[3]).toml());
    let (opened, _) = original.open();
    let start_draining = |record: &mut stratusfs::meta::records::PoolRecord| {
        (record.disks[3].draining, record.reshaping) = (true, true);
    };
    opened.store.writing.change_shape(start_draining).unwrap();
    opened.close().unwrap();
    assert_copy_leaves_alone(&original, &copy_of(&original.disks));

    lose_state(&original);
    assert_eq!(original.status()["disks"][3]["state"], "online");
    original.mount();
    crate::common::wait_until("the disk is released", || crate::common::files_below(&leaving).is_empty());
    tree.verify();
}

#[test]
fn a_successor_that_the_file_does_not_name_yet_stays_in_use() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&named("tank")).init().mounted();
    let (tree, new) = (Tree::write(&pool.path("tree"), 3, 10, 500_000), pool.root().join("new"));
    fs::create_dir(&new).unwrap();
    pool.run("replace", &["a1", new.to_str().unwrap(), "--yes"]).ok();
    pool.kill();
    fs::write(&pool.file, named("tank").toml()).unwrap();
    lose_state(&pool);
    for _ in 0..2 {
        pool.mount();
        assert_eq!(pool.status()["health"], "healthy");
        tree.verify();
        pool.umount();
    }
}

#[test]
fn a_pool_whose_disks_have_all_moved_keeps_working_and_takes_back_a_late_one() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::preset("rs-2-1", &[3]);
    let mut pool = pool_holding(&spec, "moved");
    fs::rename(pool.root().join("disks"), pool.root().join("bays")).unwrap();
    pool.rewrite(&spec.toml().replace("disks/", "bays/"));
    lose_state(&pool);
    pool.take_away(2);
    pool.mount();
    pool.wait_for_disk(2, "missing");
    pool.bring_back(2);
    assert_eq!(pool.wait_for_health("healthy")["warnings"], serde_json::json!([]));
}

//! The fast tier, as its owner meets it.

use std::fs;

use serde_json::Value;

use crate::common::observe::shard_files;
use crate::common::{Spec, TestPool, Tree, have, stratusfs};

/// The fast disks of [`tiered`].
const FAST: [usize; 2] = [4, 5];

fn tiered(lines: &str) -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 2).with_tier(lines))
}

fn pending_bytes(status: &Value) -> u64 {
    status["fast"]["pending_bytes"].as_u64().unwrap()
}

#[test]
fn bytes_wait_on_the_mirror_until_a_flush_and_the_slow_disks_alone_then_have_them() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = tiered("").init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 300_000);
    let (status, file) = (pool.status(), tree.largest());
    assert_eq!(
        (pending_bytes(&status), &status["margin"], &status["health"]),
        (tree.bytes(), &1.into(), &"healthy".into())
    );
    assert_eq!([&status["disks"][3]["tier"], &status["disks"][4]["tier"]], ["slow", "fast"]);
    assert!(shard_files(&pool.disks[0]).is_empty());
    pool.run("explain", &[file.to_str().unwrap()]).ok().says("waits on the fast disks");
    pool.run("drill", &["--lose", "fast"]).exits(4).says("would be unreadable");

    assert_eq!(pool.run("flush", &["--json"]).ok().json()["bytes_moved"], tree.bytes());
    let status = pool.status();
    assert_eq!((pending_bytes(&status), &status["margin"]), (0, &2.into()));
    assert!(shard_files(&pool.disks[FAST[0]]).is_empty());
    pool.run("drill", &["--lose", "fast"]).ok();
    pool.kill();
    let copy = pool.root().join("copy");
    stratusfs(&["extract", copy.to_str().unwrap(), pool.disk(1), pool.disk(2)]).ok();
    tree.verify_at(&copy.join("tree"));
}

#[test]
fn bytes_move_on_with_no_command_and_at_once_when_one_fast_disk_is_left() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = tiered("flush_after = '1s'").init().mounted();
    let first = Tree::write(&pool.path("first"), 2, 5, 100_000);
    pool.wait_for("the bytes have moved on", |status| pending_bytes(status) == 0 && status["margin"] == 2);
    pool.rewrite(&Spec::reed_solomon(2, 2).with_tier("").toml());
    pool.run("apply", &["--yes"]).ok().says("at most 1h");
    let second = Tree::write(&pool.path("second"), 3, 5, 100_000);
    pool.run("offline", &[pool.disk(FAST[0])]).ok();
    pool.wait_for("the bytes have moved on", |status| pending_bytes(status) == 0);
    pool.run("status", &[]).says("every commit waits for the slow disks");
    pool.run("online", &[pool.disk(FAST[0])]).ok();
    pool.wait_for_health("healthy");
    let third = Tree::write(&pool.path("third"), 4, 5, 100_000);
    assert_eq!(pending_bytes(&pool.status()), third.bytes());
    pool.kill();
    pool.take_away(FAST[1]);
    pool.mount();
    [first, second, third].iter().for_each(Tree::verify);
}

#[test]
fn losing_the_whole_tier_costs_the_files_that_are_named_and_not_the_pool() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = tiered("").init().mounted();
    let tree = Tree::write(&pool.path("tree"), 5, 10, 100_000);
    pool.run("flush", &[]).ok();
    fs::write(pool.path("waiting"), "lost").unwrap();
    pool.umount();
    for disk in FAST {
        fs::remove_dir_all(&pool.disks[disk]).and_then(|()| fs::create_dir(&pool.disks[disk])).unwrap();
    }
    pool.mount().says("would be given up, in 1 file: /waiting").says("mount --force");
    assert!(fs::write(pool.path("new"), "refused").is_err());
    pool.umount();
    pool.run("mount", &["--force"]).ok().says("were given up, in 1 file: /waiting");
    pool.run("damaged", &[]).exits(4).says("/waiting");
    fs::remove_file(pool.path("waiting")).unwrap();
    pool.wait_for_health("degraded");
    FAST.iter().for_each(|disk| _ = pool.run("replace", &[pool.disk(*disk), "--yes"]).ok());
    pool.remount();
    tree.verify();
    let later = Tree::write(&pool.path("later"), 6, 3, 50_000);
    assert_eq!(pending_bytes(&pool.wait_for_health("healthy")), later.bytes());
}

#[test]
fn the_tier_is_added_to_a_mounted_pool_and_has_a_disk_replaced_and_is_removed() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 2)).init().mounted();
    let before = fs::read_to_string(&pool.file).unwrap();
    let folders = ["one", "two", "three"].map(|name| pool.root().join(name));
    folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
    let [one, two, three] = folders.each_ref().map(|folder| folder.to_str().unwrap());
    pool.run("add", &["--fast", one, "--yes"]).exits(1).says("needs from 2 to 8 disks");
    pool.run("add", &["--fast", pool.disk(0), one, "--yes"]).exits(1).says("already a slow disk");
    assert_eq!(fs::read_to_string(&pool.file).unwrap(), before);
    pool.run("add", &["--fast", one, two, "--yes"])
        .ok()
        .says("to the fast tier")
        .says("protect less than the code");
    let tree = Tree::write(&pool.path("tree"), 7, 10, 200_000);
    assert_eq!(pending_bytes(&pool.status()), tree.bytes());
    pool.run("replace", &[one, three, "--yes"]).ok();
    assert!(
        pool.status()["health"] == "healthy" && fs::read_to_string(&pool.file).unwrap().contains("three")
    );
    pool.run("remove", &["--fast", two, "--yes"]).exits(1).says("the tier needs two");
    pool.run("remove", &["--fast", "--yes"]).ok();
    assert!(pool.status()["fast"].is_null() && !fs::read_to_string(&pool.file).unwrap().contains("[fast]"));
    assert!(folders.iter().all(|folder| fs::read_dir(folder).unwrap().next().is_none()));
    pool.remount();
    tree.verify();
}

#[test]
fn absorb_deletes_no_original_whose_copy_waits_on_the_tier() {
    let pool = tiered("").init();
    let (folder, copy) = (pool.root().join("old"), pool.root().join("copy"));
    let tree = Tree::write(&folder, 8, 6, 50_000);
    pool.run("absorb", &[folder.to_str().unwrap(), "--yes"]).ok();
    assert!(!tree.largest().exists());
    stratusfs(&["extract", copy.to_str().unwrap(), pool.disk(0), pool.disk(3)]).ok();
    tree.verify_at(&copy);
}

#[test]
fn a_size_has_the_usual_spellings() {
    let sizes = [
        ("500GB", 500_000_000_000u64),
        ("1.5 TiB", 3 << 39),
        ("64M", 64 << 20),
        ("2 gib", 2 << 30),
        ("4_194_304", 4 << 20),
    ];
    for (written, bytes) in sizes {
        let plan = tiered(&format!("size = '{written}'")).run("plan", &["--json"]).ok().json();
        assert_eq!(plan["fast"]["size_bytes"], bytes, "{written}");
    }
    for written in ["-1G", "1e30", "99999999PiB", "5 µB", "GiB", "1,5G"] {
        tiered(&format!("size = '{written}'")).run("plan", &[]).exits(1).says("`size` must be a size");
    }
}

#[test]
fn plan_warns_and_import_and_destroy_know_the_tier() {
    let pool = tiered("size = '1.5 GiB'\nflush_after = '10m'");
    pool.run("plan", &[]).ok().says("share one drive").says("protect less than the code");
    let (plan, pool) = (pool.run("plan", &["--json"]).ok().json(), pool.init());
    assert_eq!(plan["fast"]["size_bytes"], 1536 << 20);
    let [file, state, mountpoint] =
        ["imported.toml", "other state", "other"].map(|name| pool.root().join(name).display().to_string());
    stratusfs(&[
        "import",
        pool.disk(0),
        "--output",
        &file,
        "--state-dir",
        &state,
        "--mountpoint",
        &mountpoint,
    ])
    .ok();
    assert_eq!(stratusfs(&["plan", &file, "--json"]).ok().json()["fast"], plan["fast"]);
    stratusfs(&["apply", &file, "--dry-run"]).ok().says("already matches");
    pool.run("destroy", &["--yes"]).ok();
    assert!(pool.disks.iter().all(|disk| fs::read_dir(disk).unwrap().next().is_none()));
}

#[test]
fn a_mistake_in_the_table_is_named_with_its_remedy() {
    let text = Spec::reed_solomon(2, 2).with_tier("").toml();
    let mistakes = [
        (format!("{text}size = 'lots'"), "write it like \"500GB\""),
        (format!("{text}size = 100"), "give it a unit"),
        (format!("{text}flush = '1h'"), "in [fast]"),
        (text.replace("disks/fast2", "disks/a1/ssd"), "is inside the disk"),
        (text.replace("disks/fast2", "disks/fast1"), "is listed twice"),
    ];
    for (text, remedy) in mistakes {
        TestPool::from_toml(&text).run("plan", &[]).exits(1).says(remedy);
    }
}

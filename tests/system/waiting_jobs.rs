//! With disks away, jobs wait rather than make cold data less safe. They say so, and resume unasked.

use std::fs::{self, File};

use serde_json::Value;

use crate::common::{Spec, TestPool, Tree, have, seeded_bytes};

#[track_caller]
fn await_waiting(pool: &TestPool, job: &str) {
    let names_the_disk = |listed: &Value| {
        listed["name"] == job && listed["waiting"].as_str().is_some_and(|why| why.contains(pool.disk(0)))
    };
    pool.wait_for("the job waits", |status| status["jobs"].as_array().unwrap().iter().any(names_the_disk));
    pool.run("status", &[]).says("waiting: a copy made without");
}

/// Disks 0 and 1 are away. They return unharmed, and at the same moment two others are lost.
fn verify_after_an_exchange(pool: &TestPool, tree: &Tree) {
    pool.umount();
    (0..2).for_each(|disk| pool.bring_back(disk));
    (2..4).for_each(|disk| pool.take_away(disk));
    pool.mount();
    tree.verify();
    (2..4).for_each(|disk| pool.bring_back(disk));
    pool.wait_for("the job is done", |status| status["health"] == "healthy" && status["jobs"][0].is_null());
}

#[test]
fn gc_waits_even_when_room_is_tight() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    // A folder inside each drive, so that it can be renamed.
    let mut pool = TestPool::from_toml(&Spec::reed_solomon(4, 2).toml().replace("disks/a", "disks/drive/a"));
    pool.drives.push(crate::common::Drive::new(&pool.root().join("disks/drive"), 96));
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    let pool = pool.init().mounted();
    let mut tree = Tree { root: pool.path("tree"), files: Vec::new() };
    fs::create_dir(&tree.root).unwrap();
    let written = (0..).take_while(|seed: &u64| {
        fs::write(tree.root.join(seed.to_string()), seeded_bytes(*seed, 100_000)).is_ok()
    });
    tree.files = written.map(|seed| (seed.to_string().into(), seed, 100_000)).collect();
    let _ = fs::remove_file(tree.root.join(tree.files.len().to_string()));
    pool.remount();

    (0..2).for_each(|disk| pool.take_away(disk));
    (0..2).for_each(|disk| _ = pool.wait_for_disk(disk, "missing"));
    for (name, ..) in tree.files.extract_if(.., |(_, seed, _)| *seed % 3 != 0) {
        fs::remove_file(tree.root.join(name)).unwrap();
    }
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    await_waiting(&pool, "gc");
    let stored = |status: &Value| status["space"]["stored"].as_u64().unwrap();
    let before = stored(&pool.status());
    verify_after_an_exchange(&pool, &tree);
    pool.wait_for("the segments are compacted", |status| stored(status) < before / 2);
    tree.evict().verify();
}

#[test]
fn encoding_anew_waits() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::new("preset = 'rs-3-2'", &[6])).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 10, 8 << 20);
    pool.remount();
    (0..2).for_each(|disk| pool.take_away(disk));
    (0..2).for_each(|disk| _ = pool.wait_for_disk(disk, "missing"));
    pool.rewrite(&Spec::reed_solomon(4, 2).toml());
    pool.run("apply", &["--yes"]).exits(1).says("goes on by itself");
    await_waiting(&pool, "reshape");
    verify_after_an_exchange(&pool, &tree);
    let explained =
        pool.run("explain", &[&format!("tree/{}", tree.files[0].0.display()), "--json"]).ok().json();
    assert_eq!(explained["segments"][0]["code"], pool.status()["code"]);
    tree.evict().verify();
}

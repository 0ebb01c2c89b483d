//! `add`, `remove` and `replace` keep the file and the pool in step.

use std::fs;

use serde_json::json;

use super::{assert_settled, blank, filled, is_empty, record, text_of};
use crate::common::{Spec, TestPool, have, shell};

#[test]
fn disks_are_added_and_removed_mounted_or_not_and_twice() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, tree) = filled(&Spec::reed_solomon(2, 1));
    let text = format!("# Mine.\n{}", text_of(&pool));
    fs::write(&pool.file, &text).unwrap();
    let new = blank(&pool, "a4");
    for is_mounted in [false, true] {
        if is_mounted {
            pool.mount();
        }
        pool.run("add", &[&new, "--yes"]).ok().says("Add disk").says("does not widen the code");
        assert_eq!(pool.run("add", &[&new, "--json"]).ok().json()["steps"], json!([]));
        assert_eq!(text_of(&pool), text.replace("a3\"", "a3\", \"disks/a4\""));
        assert_settled(&pool, 4);

        let steps = pool.run("remove", &["a4", "--yes", "--json"]).ok().json()["steps"].take();
        assert_eq!(steps, json!([format!("Drain and release disk {new}.")]));
        pool.run("remove", &["a4"]).ok().says("needs no removing");
        assert!(text_of(&pool) == text && is_empty(&new));
        assert_settled(&pool, 3);
    }
    tree.verify();
}

#[test]
fn an_automatic_width_follows_the_disks_that_are_added_and_removed() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, tree) = filled(&Spec::new("family = 'reed-solomon'\ndata = 'auto'\nparity = 1", &[3]));
    pool.mount();
    let width = || {
        let explained = pool.run("explain", &[tree.largest().to_str().unwrap(), "--json"]).ok().json();
        explained["segments"][0]["disks"].as_array().unwrap().len()
    };
    pool.run("add", &[&blank(&pool, "a4"), "--yes", "--no-widen"]).ok();
    assert_eq!(width(), 3);
    let ran = pool.run("add", &[&blank(&pool, "a5"), "--yes"]).ok().says("Widen the old data");
    assert!(!ran.stdout.contains("fixed") && width() == 5, "{ran}");
    pool.run("remove", &["a1", "a2", "--yes"]).ok();
    assert_eq!(width(), 3);
    assert_settled(&pool, 3);
    tree.evict().verify();
}

#[test]
fn what_is_refused_or_declined_leaves_the_file_as_it_was() {
    let pool = TestPool::new(&Spec::preset("rs-2-1", &[2, 2])).init();
    let other = TestPool::new(&Spec::reed_solomon(1, 1)).init();
    let (text, new, mountpoint) = (text_of(&pool), blank(&pool, "new"), pool.mountpoint.to_str().unwrap());
    let alias = pool.root().join("alias");
    std::os::unix::fs::symlink(&pool.disks[0], &alias).unwrap();
    let attempts: [(&str, &[&str], &str); 13] = [
        ("add", &[&new, "--cloud", "a"], "--yes"),
        ("add", &[&new, "--yes"], "--cloud"),
        ("add", &[&new, "--cloud", "c", "--yes"], "no cloud `c`"),
        ("add", &[pool.disk(0), "--cloud", "b", "--yes"], "already in the cloud `a`"),
        ("add", &[&new, &format!("{new}-absent"), "--cloud", "a", "--yes"], "create the folder"),
        ("add", &[other.disk(0), "--cloud", "a", "--yes"], "another pool"),
        ("add", &[mountpoint, "--cloud", "a", "--yes"], "the mountpoint"),
        ("add", &[alias.to_str().unwrap(), "--cloud", "a", "--yes"], "same folder"),
        ("remove", &["a1"], "--yes"),
        ("remove", &["a1", "b1", "--yes"], "stratusfs replace"),
        ("remove", &["a1", "a2", "b1", "b2", "--yes"], "stratusfs destroy"),
        ("remove", &["a9", "--yes"], "names no single disk"),
        ("remove", &["a1", "--cloud", "b", "--yes"], "the cloud b"),
    ];
    for (verb, arguments, message) in attempts {
        pool.run(verb, arguments).exits(1).says(message);
        assert!(text_of(&pool) == text && is_empty(&new), "{verb} {arguments:?}");
    }
    pool.run("add", &[&new, "--cloud", "b", "--dry-run", "--yes"]).ok().says("to cloud b");
    assert!(text_of(&pool) == text && is_empty(&new));
    assert_settled(&pool, 4);
}

#[test]
fn the_edit_is_taken_back_if_the_pool_refuses_only_when_it_comes_to_writing() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("rs-2-1", &[4])).init();
    let (text, new) = (text_of(&pool), blank(&pool, "new"));
    pool.run("mount", &["--read-only"]).ok();
    for (verb, disk) in [("add", &new[..]), ("remove", "a1")] {
        pool.run(verb, &[disk, "--yes"]).exits(1).says("Before:").says("read-only");
        assert_eq!(text_of(&pool), text);
    }
}

#[test]
fn a_command_that_was_killed_after_writing_the_file_is_finished_by_running_it_again() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::reed_solomon(2, 1));
    let grown = Spec::preset("rs-2-1", &[5]).toml();
    pool.rewrite(&grown);
    pool.run("add", &[pool.disk(3), pool.disk(4), "--yes"]).ok().says("Add disks");
    assert_settled(&pool, 5);

    let (first, second) = (pool.disks[0].clone(), pool.disks[1].clone());
    pool.rewrite(&grown.replace("\"disks/a1\", ", ""));
    pool.run("remove", &["a1", "--yes"]).ok().says("Drain and release");
    // This time the pool had recorded the change too.
    pool.rewrite(&grown.replace("\"disks/a1\", \"disks/a2\", ", ""));
    record(&pool, |record| (record.disks[0].draining, record.reshaping) = (true, true));
    pool.run("remove", &["a2", "--yes"]).ok().says("Finish the change");
    assert!(is_empty(first) && is_empty(second));
    assert_settled(&pool, 3);
    pool.mount();
    tree.verify();
}

#[test]
fn a_folder_that_a_removal_left_behind_is_told_from_a_disk_in_use() {
    let pool = TestPool::new(&Spec::preset("rs-2-1", &[4])).init();
    pool.take_away(3);
    pool.run("remove", &["a4", "--yes"]).ok();
    pool.bring_back(3);
    pool.run("remove", &["a4", "--yes"]).ok().says(pool.labelled_folder(3).to_str().unwrap());

    // The file names this disk through a link, and the owner names it directly.
    let real = pool.root().join("real");
    fs::rename(&pool.disks[0], &real).unwrap();
    std::os::unix::fs::symlink(&real, &pool.disks[0]).unwrap();
    pool.run("remove", &[real.to_str().unwrap(), "--yes"]).exits(1).says("names no single disk");
}

#[test]
fn a_dead_disk_and_a_whole_cloud_can_be_removed() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, tree) = filled(&Spec::preset("rs-2-1", &[4, 1]));
    pool.take_away(0);
    pool.run("remove", &["a1", "b1", "--yes"]).ok();
    assert_eq!(text_of(&pool).matches("[[cloud]]").count(), 1);
    assert_settled(&pool, 3);
    pool.mount();
    tree.verify();
}

#[test]
fn replace_writes_the_file_and_finishes_what_it_began() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, tree) = filled(&Spec::reed_solomon(2, 1));
    let (text, new) = (text_of(&pool), blank(&pool, "new"));
    let replaced = text.replace("disks/a1", "disks/new");
    pool.mount();
    pool.run("replace", &["a1", &format!("{new}-absent"), "--yes"]).exits(1);
    assert_eq!(text_of(&pool), text);
    assert!(pool.run("replace", &["a1", &new, "--yes", "--json"]).ok().json()["shards_rebuilt"].is_u64());
    assert_eq!(text_of(&pool), replaced);
    assert_settled(&pool, 3);
    pool.run("replace", &["a1", &new, "--yes"]).exits(1).says("names no single disk");

    // The command was killed before it came to the file.
    fs::write(&pool.file, &text).unwrap();
    pool.run("replace", &["a1", &new, "--yes"]).ok().says("has already taken the place");
    assert_eq!(text_of(&pool), replaced);
    tree.evict().verify();
}

#[test]
fn a_rebuild_that_stopped_is_finished_by_the_same_command() {
    if !have(&["fuse"]) {
        return;
    }
    for new_name in ["a1", "new"] {
        let (pool, tree) = filled(&Spec::reed_solomon(2, 1));
        pool.take_away(0);
        let new = blank(&pool, new_name);
        // Without these the rebuild cannot end.
        let hidden: Vec<_> =
            pool.shards(1).into_iter().map(|shard| (fs::read(&shard).unwrap(), shard)).collect();
        hidden.iter().for_each(|(_, shard)| fs::write(shard, "").unwrap());
        pool.run("replace", &["a1", &new, "--yes"]).exits(4);
        hidden.iter().for_each(|(bytes, shard)| fs::write(shard, bytes).unwrap());
        pool.run("replace", &["a1", &new, "--yes"]).ok().says("has already taken the place");
        assert_settled(&pool, 3);
        pool.take_away(1);
        pool.mount();
        tree.verify();
    }
}

#[test]
fn a_file_that_cannot_be_written_stops_add_and_only_warns_replace() {
    if !have(&["root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    let (text, new) = (text_of(&pool), blank(&pool, "new"));
    shell(r#"mount --bind -o ro "$1" "$1""#, &[&pool.file]).ok();
    pool.run("add", &[&new, "--yes"]).exits(1).says("cannot write the configuration");
    assert!(is_empty(&new));
    let ran = pool.run("replace", &["a1", &new, "--yes", "--json"]).ok().says("warning: the pool uses");
    assert!(ran.json()["warnings"].to_string().contains(&format!("Now write {new} in place of")));
    assert_eq!((text_of(&pool), &pool.status()["health"]), (text, &json!("healthy")));
}

#[test]
fn a_blank_drive_at_a_dead_disks_path_does_not_pass_for_added() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    pool.take_away(0);
    let new = blank(&pool, "a1");
    pool.run("add", &[&new, "--yes"]).exits(1).says("stratusfs replace");
    pool.run("replace", &[&new, "--yes"]).ok();
    pool.run("add", &[&new, "--yes"]).ok();
    assert_settled(&pool, 3);
}

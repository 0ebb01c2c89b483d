//! The index outlives a crash, and is never believed where it is damaged.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::common::{Spec, TestPool, Tree, files_below, have, seeded_bytes};

const NOTE_BYTES: usize = 60_000;

fn new_pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted()
}

fn index_file(pool: &TestPool) -> PathBuf {
    pool.state_dir.join("index/tree")
}

/// Attributes are the quickest way to a long journal.
fn add_notes(pool: &TestPool, count: u64) {
    for number in 0..count {
        let (file, flags) =
            (File::create(pool.path(number.to_string())).unwrap(), rustix::fs::XattrFlags::empty());
        rustix::fs::fsetxattr(&file, "user.note", &seeded_bytes(number, NOTE_BYTES), flags).unwrap();
    }
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
}

#[track_caller]
fn verify_notes(pool: &TestPool, count: u64) {
    for number in 0..count {
        let mut value = vec![0; NOTE_BYTES];
        rustix::fs::getxattr(pool.path(number.to_string()), "user.note", &mut value).unwrap();
        assert!(value == seeded_bytes(number, NOTE_BYTES), "note {number} is wrong");
    }
}

#[test]
fn a_mount_after_a_crash_does_not_read_the_journal_from_before_the_last_save() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool();
    add_notes(&pool, 200);
    pool.umount();
    pool.run("gc", &[]).ok();
    pool.mount();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 1000);
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    pool.kill();
    // Without this file no rebuild could succeed.
    for disk in 0..3 {
        let oldest = File::options().write(true).open(&pool.journal_files(disk)[0]).unwrap();
        oldest.write_all_at(&vec![0; 1 << 20], 4096).unwrap();
    }
    pool.mount();
    assert_eq!(pool.status()["writable"], true);
    tree.verify();
    verify_notes(&pool, 200);
}

#[test]
fn damage_that_is_met_under_a_mount_costs_only_a_rebuild() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool();
    add_notes(&pool, 20);
    pool.remount();
    let (bytes, note) = (fs::read(index_file(&pool)).unwrap(), seeded_bytes(10, NOTE_BYTES));
    let at = bytes.windows(16).position(|window| window == &note[..16]).unwrap();
    File::options().write(true).open(index_file(&pool)).unwrap().write_all_at(b"rot", at as u64).unwrap();
    verify_notes(&pool, 20);
    add_notes(&pool, 21);
    pool.remount();
    assert_eq!(pool.log().matches("rebuilding").count(), 1, "{}", pool.log());
    verify_notes(&pool, 21);
}

#[test]
fn the_index_of_the_first_release_is_removed() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool();
    add_notes(&pool, 2);
    pool.umount();
    let folder = pool.state_dir.join("index");
    fs::remove_file(index_file(&pool)).unwrap();
    fs::create_dir(folder.join("keyspaces")).unwrap();
    ["seal", "keyspaces/0"].iter().for_each(|name| fs::write(folder.join(name), "old").unwrap());
    pool.mount();
    verify_notes(&pool, 2);
    assert_eq!(files_below(&folder), [index_file(&pool)]);
}

//! The state directory fills, fails, vanishes or is damaged. The disks alone are the pool.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{Drive, Spec, TestPool, Tree, files_below, have, seeded_bytes, shell};

fn new_pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 1))
}

fn with_state_on_a_drive() -> TestPool {
    let mut pool = new_pool();
    pool.drives.push(Drive::new(&pool.state_dir, 32));
    pool.init().mounted()
}

/// Grows the index quickly: a file with 60 kB of attributes.
fn add_note(pool: &TestPool, number: u64) -> std::io::Result<File> {
    let file = File::create(pool.path(format!("note-{number}")))?;
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::fsetxattr(&file, "user.note", &seeded_bytes(number, 60_000), flags)?;
    Ok(file)
}

#[track_caller]
fn verify_notes(pool: &TestPool, count: u64) {
    for number in 0..count {
        let mut value = vec![0; 60_000];
        rustix::fs::getxattr(pool.path(format!("note-{number}")), "user.note", &mut value).unwrap();
        assert!(value == seeded_bytes(number, 60_000), "note {number} is wrong");
    }
}

/// Returns how many were synced.
fn add_notes_until_read_only(pool: &TestPool) -> u64 {
    let attempt = |number| Some((number, add_note(pool, number).and_then(|file| file.sync_all()).err()?));
    let (count, _) = (0..2000).find_map(attempt).expect("the pool turns read-only");
    assert_eq!(File::create(pool.path("more")).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(pool.status()["writable"], false);
    pool.run("status", &[]).says("state directory").says("mount again");
    count
}

#[track_caller]
fn assert_whole_and_writable(pool: &TestPool, tree: &Tree, notes: u64) {
    tree.verify();
    verify_notes(pool, notes);
    let status = pool.status();
    assert!(status["writable"] == true && status["health"] == "healthy", "{status:#}");
}

#[test]
fn a_full_state_directory_turns_the_pool_read_only() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = with_state_on_a_drive();
    let tree = Tree::write(&pool.path("tree"), 1, 50, 100_000);
    let fill = || shell(r#"cat /dev/zero >> "$1/other" || true"#, &[&pool.state_dir]).ok();
    fill();
    let notes = add_notes_until_read_only(&pool);
    tree.evict().verify();
    pool.umount();

    fill();
    pool.mount();
    tree.verify();
    verify_notes(&pool, notes);
    pool.umount();
    fs::remove_file(pool.state_dir.join("other")).unwrap();
    pool.mount();
    assert_whole_and_writable(&pool, &tree, notes);
}

#[test]
fn a_failing_state_directory_turns_the_pool_read_only() {
    if !have(&["fuse", "loop", "xfs_io"]) {
        return;
    }
    let pool = with_state_on_a_drive();
    let tree = Tree::write(&pool.path("tree"), 1, 50, 100_000);
    pool.remount();
    pool.drives[0].cut_power();
    let notes = add_notes_until_read_only(&pool);
    tree.verify();
    pool.umount();

    pool.mount().says("read-only").says("state directory");
    tree.verify();
    pool.umount();
    pool.drives[0].umount();
    pool.drives[0].mount();
    pool.mount();
    assert_whole_and_writable(&pool, &tree, notes);
}

#[test]
fn deleting_the_state_directory_under_the_daemon_loses_nothing() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 50, 100_000);
    pool.remount();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    let notes = add_notes_until_read_only(&pool);
    tree.verify();
    pool.run("mount", &[]).exits(1).says("already mounted");
    pool.remount();
    assert_whole_and_writable(&pool, &tree, notes);
}

#[test]
fn a_foreign_or_outdated_state_directory_is_not_believed() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, other) = (new_pool().init().mounted(), new_pool().init().mounted());
    let outdated = pool.root().join("outdated");
    Tree::write(&other.path("tree"), 2, 30, 1000);
    Tree::write(&pool.path("tree"), 3, 30, 1000);
    other.umount();
    pool.umount();
    copy_over(&pool.state_dir, &outdated);
    pool.mount();
    fs::remove_dir_all(pool.path("tree")).unwrap();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 100_000);
    for state in [&outdated, &other.state_dir] {
        pool.run("gc", &[]).ok();
        pool.umount();
        copy_over(state, &pool.state_dir);
        pool.mount();
        assert_whole_and_writable(&pool, &tree, 0);
    }
}

fn copy_over(from: &Path, to: &Path) {
    shell(r#"rm -rf "$2"; cp -a "$1" "$2""#, &[&from, &to]).ok();
}

fn flip(file: &File, at: u64) {
    let mut byte = [0];
    file.read_at(&mut byte, at).unwrap();
    file.write_all_at(&[!byte[0]], at).unwrap();
}

type Damage = (&'static str, fn(&File, u64));

const DAMAGES: [Damage; 4] = [
    ("garbage", |file, len| {
        file.write_all_at(&seeded_bytes(len, len.clamp(64, 1 << 20) as usize), 0).unwrap()
    }),
    ("truncation", |file, len| file.set_len(len / 2).unwrap()),
    ("an early flipped byte", |file, len| flip(file, 12.min(len / 2))),
    ("a late flipped byte", |file, len| flip(file, len - len / 8 - len.min(1))),
];

#[test]
fn damage_to_any_file_of_the_state_directory_is_harmless() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 40, 20_000);
    // Enough for the index to be saved more than once. They go again, to keep the rebuilds short.
    (0..160).for_each(|number| drop(add_note(&pool, number).unwrap()));
    pool.remount();
    (3..160).for_each(|number| fs::remove_file(pool.path(format!("note-{number}"))).unwrap());
    pool.run("gc", &[]).ok();
    pool.umount();
    let saved = pool.root().join("saved");
    copy_over(&pool.state_dir, &saved);
    let files = files_below(&pool.state_dir);
    assert!(files.iter().any(|file| file.ends_with("index/tree")), "{files:?}");

    for path in files {
        for (name, damage) in DAMAGES {
            println!("{name} in {path:?}");
            copy_over(&saved, &pool.state_dir);
            let file = File::options().read(true).write(true).open(&path).unwrap();
            damage(&file, file.metadata().unwrap().len());
            pool.mount();
            assert_whole_and_writable(&pool, &tree, 3);
            assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 4);
            pool.umount();
        }
    }
}

#[test]
fn damage_after_a_crash_or_under_the_daemon_is_harmless() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = new_pool().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 40, 20_000);
    for (name, damage) in DAMAGES {
        for crashes in [true, false] {
            println!("{name}; crashes: {crashes}");
            add_note(&pool, 0).unwrap().sync_all().unwrap();
            if crashes {
                pool.kill();
            }
            for path in files_below(&pool.state_dir.join("index")) {
                let Ok(file) = File::options().read(true).write(true).open(path) else { continue };
                damage(&file, file.metadata().unwrap().len());
            }
            if !crashes {
                pool.umount();
            }
            pool.mount();
            assert_whole_and_writable(&pool, &tree, 1);
        }
    }
}

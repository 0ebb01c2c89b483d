//! What `init` and `mount` refuse, warn of, and keep from other users.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::common::{Spec, TestPool, Tree, files_below, have, is_mountpoint, shell};

fn contents(folder: &Path) -> Vec<(Vec<u8>, PathBuf)> {
    files_below(folder).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect()
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

#[test]
fn init_never_overwrites_a_pool_or_a_part_of_one() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    let before = contents(pool.root());
    pool.run("init", &[]).exits(1).says("never overwrites").says("stratusfs mount");
    assert!(contents(pool.root()) == before);

    let other = TestPool::new(&Spec::reed_solomon(2, 1).set("name", "'other'"));
    let stray = contents(&pool.disks[0]);
    fs::rename(&pool.disks[0], &other.disks[2]).unwrap();
    other.run("init", &[]).exits(1).says(other.disk(2));
    assert!(is_empty(&other.disks[0]) && is_empty(&other.disks[1]));
    fs::rename(&other.disks[2], &pool.disks[0]).unwrap();
    assert!(contents(&pool.disks[0]) == stray);
}

#[test]
fn init_labels_nothing_if_a_disk_is_absent() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    fs::remove_dir(&pool.disks[2]).unwrap();
    pool.run("init", &[]).exits(1).says(pool.disk(2));
    assert!(is_empty(&pool.disks[0]) && !pool.disks[2].exists());
}

#[test]
fn init_warns_of_just_the_disks_that_share_a_device() {
    if !have(&["root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    shell(r#"mount -t tmpfs -o size=64m disk "$1""#, &[&pool.disks[1]]).ok();
    let warning = pool.run("init", &[]).ok().says("share one device").stderr;
    assert_eq!([0, 1, 2].map(|disk| warning.contains(pool.disk(disk))), [true, false, true], "{warning}");
}

#[test]
fn a_wrong_configuration_is_refused_with_its_line() {
    let good = Spec::reed_solomon(2, 1).toml();
    for (right, wrong, cause) in [
        ("state_dir", "sate_dir", "sate_dir"),
        (", \"disks/a3\"", "", "disks"),
        ("disks/a3", "disks/a1", "twice"),
        ("disks/a3", "disks/a1/inner", "inside"),
        ("disks/a3", "mnt/a3", "mountpoint"),
        ("parity = 1", "parity = 0", "parity"),
    ] {
        let pool = TestPool::from_toml(&good);
        fs::write(&pool.file, good.replace(right, wrong)).unwrap();
        for verb in ["init", "mount"] {
            let error = pool.run(verb, &[]).exits(1).says(cause).stderr;
            let place = error.split_once("pool.toml, line ").map(|(_, rest)| rest).unwrap_or_default();
            assert!(place.starts_with(|next: char| next.is_ascii_digit()), "{error}");
        }
        assert!(pool.disks.iter().all(|disk| is_empty(disk)));
    }
}

#[test]
fn mount_does_not_make_a_pool_of_blank_disks() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    pool.run("mount", &[]).exits(1).says("stratusfs init");
    assert!(pool.disks.iter().all(|disk| is_empty(disk)) && !is_mountpoint(&pool.mountpoint));
}

#[test]
fn a_second_mount_is_refused_however_the_pool_is_named() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(2, 1);
    let pool = TestPool::new(&spec).init().mounted();
    let (tree, pid) = (Tree::write(&pool.path("tree"), 1, 5, 100_000), pool.pid());
    pool.run("mount", &[]).exits(1).says("already mounted");

    let copy = pool.root().join("copy.toml");
    fs::write(&copy, spec.set("mountpoint", "'elsewhere'").set("state_dir", "'other-state'").toml()).unwrap();
    shell(r#"stratusfs mount "$1""#, &[&copy]).exits(1).says("already mounted");
    assert!(!is_mountpoint(&pool.root().join("elsewhere")));
    assert_eq!(pool.pid(), pid);
    tree.evict().verify();
}

#[test]
fn shards_state_and_socket_are_closed_to_others_whatever_the_umask() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    shell(r#"umask 0; stratusfs init "$1"; stratusfs mount "$1""#, &[&pool.file]).ok();
    Tree::write(&pool.path("tree"), 1, 5, 100_000);

    let socket = pool.state_dir.join("control.sock");
    assert!(socket.metadata().unwrap().file_type().is_socket());
    let labelled =
        pool.disks.iter().flat_map(|disk| fs::read_dir(disk).unwrap()).map(|it| it.unwrap().path());
    let files = files_below(&pool.root().join("disks"));
    assert!(files.len() >= 9, "each disk has a label, a journal and a shard");
    for path in labelled.chain(files).chain([socket, pool.state_dir.clone()]) {
        assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{path:?}");
    }
}

//! `gc` puts scattered files in sequence, and never costs protection.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{Spec, TestPool, Tree, have, seeded_bytes, wait_until};

/// Leaves a segment that is two fifths dead. That is enough for the command, and too little for the daemon,
/// which would otherwise race the test for it.
fn write_sparse_segment(pool: &TestPool, name: &str) -> Tree {
    fs::write(pool.path("waste"), seeded_bytes(0, 200_000)).unwrap();
    let tree = Tree::write(&pool.path(name), 1, 1, 300_000);
    let live = || pool.status()["space"]["live"].as_u64().unwrap();
    let before = live();
    fs::remove_file(pool.path("waste")).unwrap();
    wait_until("the waste is freed", || live() < before);
    tree
}

#[test]
fn with_disks_away_only_what_they_never_had_is_compacted() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(4, 2)).init().mounted();
    let old = write_sparse_segment(&pool, "old");
    pool.umount();
    (0..2).for_each(|disk| pool.take_away(disk));
    pool.mount();
    let new = write_sparse_segment(&pool, "new");
    pool.umount();
    let report = pool.run("gc", &["--json"]).ok().json();
    assert_eq!((&report["bytes_moved"], &report["segments_waiting"]), (&new.bytes().into(), &1.into()));
    pool.run("gc", &[]).ok().says("Left 1 segment alone");

    (0..2).for_each(|disk| pool.bring_back(disk));
    pool.take_away(2);
    pool.mount();
    old.verify();
    pool.bring_back(2);
    pool.wait_for_health("healthy");
    assert_eq!(pool.run("gc", &["--json"]).ok().json()["segments_waiting"], 0);
    new.verify();
}

#[test]
fn old_data_stays_where_the_new_code_would_protect_it_less() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(2, 2)).init().mounted();
    let tree = write_sparse_segment(&pool, "tree");
    pool.umount();
    // Applied in this process, so that the new disks can go before anything has moved.
    pool.rewrite(&Spec::reed_solomon(4, 2).toml());
    let (opened, config) = pool.open();
    let stopped = stratusfs::jobs::progress::Progress::default();
    stopped.cancel();
    assert!(
        stratusfs::jobs::reshape(&stratusfs::jobs::Runner::new(&opened), &config, &stopped).is_err()
            && opened.store.segments.shape().record.reshaping
    );
    opened.close().unwrap();

    (4..6).for_each(|disk| pool.take_away(disk));
    let report = pool.run("gc", &["--json"]).ok().json();
    assert_eq!((&report["bytes_moved"], &report["segments_waiting"]), (&0.into(), &1.into()));
    (4..6).for_each(|disk| pool.bring_back(disk));
    assert_eq!(pool.run("gc", &["--json"]).ok().json()["bytes_moved"], tree.bytes());
    (0..2).for_each(|disk| pool.take_away(disk));
    pool.mount();
    tree.verify();
}

#[test]
fn a_scattered_file_is_put_in_sequence_once_and_its_holes_stay() {
    const PAGE: usize = 4096;
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let (path, mut expected) = (pool.path("image"), seeded_bytes(1, 2500 * PAGE));
    expected[100 * PAGE..200 * PAGE].fill(0);
    let mut pages: Vec<_> = (0..100).chain(200..2500).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut pages);
    let file = File::create(&path).unwrap();
    for at in pages.iter().map(|page| page * PAGE) {
        file.write_all_at(&expected[at..at + PAGE], at as u64).unwrap();
    }
    drop(file);
    let extents = || -> u64 {
        let explained = pool.run("explain", &[path.to_str().unwrap(), "--json"]).ok().json();
        explained["segments"].as_array().unwrap().iter().map(|part| part["extents"].as_u64().unwrap()).sum()
    };
    assert!(extents() > 2000);
    let live = (pages.len() * PAGE) as u64;
    assert_eq!(pool.run("gc", &["--json"]).ok().json()["bytes_moved"], live);
    assert_eq!(extents(), 2);
    assert_eq!(pool.run("gc", &["--json"]).ok().json()["bytes_moved"], 0);
    pool.remount();
    assert!(fs::read(&path).unwrap() == expected);
    assert!(pool.status()["space"]["stored"].as_u64().unwrap() < live * 8 / 5);
}

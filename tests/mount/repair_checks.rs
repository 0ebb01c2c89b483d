//! Finding damage: `scrub`, `damaged` and `drill`.

use std::fs;

use stratusfs::fs::{NewNode, Privileges};
use stratusfs::meta::records::ROOT;

use crate::common::{Contents, Spec, TestPool, Tree, check_route, fingerprint, have, seeded_bytes};

#[test]
fn shares_of_a_scrub_go_on_from_each_other_across_mounts() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    for segment in 0..4 {
        pool.mount();
        fs::write(pool.path(format!("file-{segment}")), seeded_bytes(segment, 200_000)).unwrap();
        pool.umount();
    }
    // In the parity, which no read would ever look at.
    for shard in pool.shards(2) {
        let mut bytes = fs::read(&shard).unwrap();
        bytes[30_000] ^= 1;
        fs::write(shard, bytes).unwrap();
    }
    let mut verified = 0;
    for run in 0..4 {
        assert!(pool.status()["last_scrub"].is_null());
        if run % 2 == 1 {
            pool.mount();
        }
        let report = pool.run("scrub", &["--share", "25%", "--json"]).ok().json();
        assert_eq!((&report["damaged_shards"], &report["repaired_shards"]), (&1.into(), &1.into()));
        assert_eq!(report["complete"], run == 3);
        verified += report["bytes_verified"].as_u64().unwrap();
        pool.umount();
    }
    let status = pool.status();
    assert!(status["last_scrub"].is_u64());
    assert_eq!(status["space"]["stored"], verified);
    let whole = pool.run("scrub", &["--json"]).ok().json();
    assert_eq!((&whole["bytes_verified"], &whole["damaged_shards"]), (&verified.into(), &0.into()));
    pool.run("scrub", &["--share", "0"]).exits(2);
}

#[test]
fn a_whole_scrub_after_a_share_leaves_nothing_out() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    for segment in 0..2 {
        pool.mount();
        Tree::write(&pool.path(segment.to_string()), segment, 1, 200_000);
        pool.umount();
    }
    assert_eq!(pool.run("scrub", &["--share", "25%", "--json"]).ok().json()["complete"], false);
    let whole = pool.run("scrub", &["--json"]).ok().json();
    assert_eq!(whole["bytes_verified"], pool.status()["space"]["stored"]);
}

#[test]
fn a_scrub_of_a_read_only_pool_checks_the_journal_and_says_that_it_repairs_nothing() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    Tree::write(&pool.path("tree"), 1, 5, 200_000);
    pool.umount();
    // The last disk falls behind, which is no damage.
    pool.take_away(2);
    pool.mount();
    pool.umount();
    pool.bring_back(2);
    let file = &pool.journal_files(0)[0];
    let mut bytes = fs::read(file).unwrap();
    bytes[130] ^= 1;
    fs::write(file, bytes).unwrap();

    pool.run("mount", &["--read-only"]).ok();
    let before = fingerprint(&pool.root().join("disks"));
    pool.run("scrub", &[]).ok().says("Found 1 damaged journal file, and repaired 0").says("repairs nothing");
    assert_eq!(fingerprint(&pool.root().join("disks")), before);
}

#[test]
fn deleted_shards_are_noticed_in_an_unmounted_pool_of_many_segments() {
    let pool = TestPool::new(&Spec::reed_solomon(1, 1)).init();
    let (opened, _) = pool.open();
    let new = NewNode { mode: 0o100_644, ..NewNode::default() };
    let file = opened.fs.create(ROOT, Some(b"file"), new).unwrap().ino;
    for segment in 0..4200 {
        opened.fs.write(file, segment, b"x", Privileges::Keep).unwrap();
        opened.store.writing.seal_all();
        if segment % 100 == 0 {
            opened.fs.sync().unwrap();
        }
    }
    opened.close().unwrap();
    assert_eq!(pool.shards(0).len(), 4200);
    (0..2).for_each(|disk| fs::remove_file(&pool.shards(disk)[7]).unwrap());
    assert_eq!(pool.status()["health"], "damaged");
    assert_eq!(pool.run("damaged", &[]).exits(4).stdout, "/file\t7\t1\n");
}

#[test]
fn a_scrub_finds_a_parity_that_is_wrong_but_has_a_good_checksum() {
    const HEADER: usize = 4096;
    const BLOCK: usize = (16 << 10) + 32;
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 1, 900_000);
    pool.umount();
    // As if memory had failed between encoding and checksumming.
    let (opened, _) = pool.open();
    let (layout, path) = (opened.store.segments.all()[0].layout(), &pool.shards(2)[0]);
    opened.close().unwrap();
    let mut bytes = fs::read(path).unwrap();
    bytes[HEADER] ^= 1;
    layout.key.stamp(&mut bytes[HEADER..][..BLOCK], &layout.record.shards[2].unwrap(), HEADER as u64);
    fs::write(path, bytes).unwrap();

    pool.run("drill", &["--lose", "a1"]).exits(4);
    pool.run("scrub", &[]).ok().says("Found 1 damaged shard, and repaired 1");
    pool.take_away(0);
    pool.mount();
    tree.verify();
}

#[test]
fn a_drill_reads_the_real_data_without_the_named_disks_and_changes_nothing() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let mut contents = Contents::write(&pool, 3 << 20);
    pool.run("gc", &["--yes"]).ok();
    pool.remount();
    let before = fingerprint(&pool.root().join("disks"));
    let live = pool.status()["space"]["live"].as_u64().unwrap();
    let levels = |drill: &serde_json::Value| {
        ["direct", "local", "group", "global"].map(|level| drill["reads"][level].as_u64().unwrap())
    };

    let cloud = &pool.run("drill", &["--json", "--lose", "a"]).ok().json()[0];
    assert!(levels(cloud)[3] > 0 && cloud["bytes_per_second"].as_u64() > Some(0));
    let read = pool.disk_counters("bytes_read");
    assert!(read[..4] == [0; 4] && read[4..].iter().sum::<u64>() >= live, "{read:?}");

    let drill_all = || {
        let all = pool.run("drill", &["--json"]).ok().json().as_array().unwrap().clone();
        assert_eq!(all.len(), 12 + 3);
        assert!(all.iter().all(|drill| levels(drill).iter().sum::<u64>() == live));
        all
    };
    check_route(
        drill_all,
        |all| assert!(levels(&all[0])[1] > 0 && all[..12].iter().all(|drill| levels(drill)[3] == 0)),
        || (),
    );

    pool.run("drill", &["--lose", "a", "b"]).exits(4).says("would be unreadable").says("/tree/");
    pool.run("drill", &["--lose", "nowhere"]).exits(1).says("stratusfs status");
    assert_eq!(pool.status()["health"], "healthy");
    assert_eq!(fingerprint(&pool.root().join("disks")), before);

    let load = contents.under_load();
    pool.run("drill", &[]).ok();
    contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[4, 5, 6, 7, 8, 9, 10, 11]);
}

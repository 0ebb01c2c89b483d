//! Writing files, losing disks, and reading the files back at the cheapest level.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::common::observe::{Stripe, levels_used, shard_files, touched, without};
use crate::common::{Spec, TestPool, Tree, check_route, files_below, have, seeded_bytes};

#[test]
fn files_come_back_after_a_remount_and_without_the_state_directory() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 120, 40 << 20);
    pool.remount();
    tree.verify();
    pool.umount();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    pool.mount();
    pool.check_reads(|| tree.verify(), || assert_eq!(levels_used(&pool), ["direct"]));
    let status = pool.status();
    assert!(status["health"] == "healthy" && status["writable"] == true, "{status:#}");
    assert_eq!(status["space"]["live"], tree.bytes());
}

#[test]
fn a_healthy_read_touches_only_the_disks_that_hold_its_bytes() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init();
    let stripe = Stripe::write(&pool);
    pool.mount();
    let read_cell = |cell: usize| {
        stripe.read(cell..cell + 1).unwrap();
        stripe.cells_read(&pool)
    };
    let check = |counts: Vec<Vec<u64>>| {
        let mut expected = [0; 12];
        for (after_cell, node) in counts.into_iter().zip([0, 1, 4, 5, 8, 9]) {
            expected[node] = 1;
            assert_eq!(after_cell, expected);
        }
        assert_eq!(levels_used(&pool), ["direct"]);
    };
    check_route(|| (0..6).map(read_cell).collect(), check, || pool.remount());
}

#[test]
fn a_long_healthy_read_takes_each_byte_once_and_no_parity() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 2, 1, 24 << 20);
    pool.remount();
    let check = || {
        let read = pool.disk_counters("bytes_read");
        assert_eq!(touched(&read), [0, 1, 4, 5, 8, 9]);
        assert!(read.iter().sum::<u64>() < tree.bytes() * 5 / 4, "{read:?}");
    };
    pool.check_reads(|| tree.verify(), check);
}

#[test]
fn one_lost_disk_is_decoded_inside_its_cloud() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 3, 30, 4 << 20);
    pool.umount();
    for lost in 0..12 {
        let check = || {
            let held_data = lost % 4 < 2;
            assert_eq!(levels_used(&pool), ["direct", "local"][..1 + usize::from(held_data)], "disk {lost}");
            let parities =
                touched(&pool.disk_counters("bytes_read")).into_iter().filter(|disk| disk % 4 >= 2);
            assert!(parities.into_iter().all(|disk| disk / 4 == lost / 4), "disk {lost}");
        };
        without(&pool, &[lost], || pool.check_reads(|| tree.verify(), check));
    }
}

#[test]
fn each_whole_cloud_may_be_lost() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 4, 30, 4 << 20);
    pool.umount();
    for cloud in [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]] {
        without(&pool, &cloud, || {
            pool.check_reads(|| tree.verify(), || assert_eq!(levels_used(&pool), ["direct", "global"]));
            assert_eq!(pool.status()["health"], "degraded");
        });
    }
}

#[test]
fn unequal_clouds_each_repair_what_their_own_parities_allow() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::cauchy(&[(3, 3, 1), (2, 2, 1)])).init();
    let stripe = Stripe::write(&pool);
    for (lost, cell, level) in [(&[0, 1][..], 0, "local"), (&[0, 1, 2], 0, "global"), (&[6, 7], 3, "global")]
    {
        stripe.without(&pool, lost, || {
            let check = || assert_eq!(levels_used(&pool), [level], "without {lost:?}");
            pool.check_reads(|| stripe.read(cell..cell + 1).unwrap(), check);
        });
    }
}

#[test]
fn a_missing_truncated_or_corrupt_shard_is_an_erasure() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init();
    let stripe = Stripe::write(&pool);
    let [missing, truncated, corrupt] = [0, 4, 8].map(|disk| shard_files(&pool.disks[disk]).remove(0));
    fs::remove_file(missing).unwrap();
    File::options().write(true).open(truncated).unwrap().set_len(6000).unwrap();
    File::options().write(true).open(corrupt).unwrap().write_all_at(b"rot", 6000).unwrap();
    without(&pool, &[], || {
        let check = || assert_eq!(levels_used(&pool), ["direct", "local"]);
        pool.check_reads(|| stripe.read(0..stripe.cells).unwrap(), check);
        assert_eq!(pool.status()["health"], "degraded");
    });
}

#[test]
fn past_the_limit_only_the_lost_bytes_give_an_error() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(4, 2)).init();
    let stripe = Stripe::write(&pool);
    pool.mount();
    fs::create_dir(pool.path("folder")).unwrap();
    // Short enough to lie on the first disk alone.
    fs::write(pool.path("folder/note"), "still here").unwrap();
    pool.umount();

    (1..4).for_each(|disk| pool.take_away(disk));
    pool.mount();
    for cell in 1..4 {
        assert_eq!(stripe.read(cell..cell + 1).unwrap_err().raw_os_error(), Some(libc::EIO));
    }
    assert_eq!(fs::read(&stripe.path).unwrap_err().raw_os_error(), Some(libc::EIO));
    stripe.read(0..1).unwrap();
    assert_eq!(files_below(&pool.mountpoint), [pool.path("folder/note"), stripe.path.clone()]);
    assert_eq!(fs::read_to_string(pool.path("folder/note")).unwrap(), "still here");
    assert_eq!(pool.status()["health"], "damaged");

    pool.bring_back(2);
    pool.wait_for_health("degraded");
    stripe.read(0..4).unwrap();
}

#[test]
fn small_files_share_stripes_and_backing_files() {
    if !have(&["fuse"]) {
        return;
    }
    const OVERHEAD: u64 = 2;
    let pool = TestPool::three_clouds().init().mounted();
    let path = |index: u64| pool.path(format!("folder-{}/file-{index}", index / 100));
    let contents = |index: u64| seeded_bytes(index, fastrand::Rng::with_seed(index).usize(3072..=5120));
    let mut written = 0;
    for index in 0..20_000 {
        if index % 100 == 0 {
            fs::create_dir(path(index).parent().unwrap()).unwrap();
        }
        let bytes = contents(index);
        fs::write(path(index), &bytes).unwrap();
        written += bytes.len() as u64;
    }
    pool.remount();
    assert!((0..20_000).step_by(97).all(|index| fs::read(path(index)).unwrap() == contents(index)));
    pool.umount();

    let files = files_below(&pool.root().join("disks"));
    let allocated: u64 = files.iter().map(|file| file.metadata().unwrap().blocks() * 512).sum();
    let share = allocated as f64 / (OVERHEAD * written) as f64;
    println!("{} backing files take {share:.2} times the code's overhead", files.len());
    assert!(files.len() < 1000 && (1.0..=1.5).contains(&share));
}

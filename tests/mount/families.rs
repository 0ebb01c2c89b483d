//! What each family of codes is for, shown by the bytes that each disk is asked for.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::common::observe::{STORED_CELL, Stripe, levels_used, shard_files, subsets, touched};
use crate::common::{Spec, TestPool, Tree, check_route, have};

fn explained(pool: &TestPool) -> Value {
    pool.run("explain", &["stripe", "--json"]).ok().json()["segments"][0].take()
}

fn read_first_cell(stripe: &Stripe, times: usize) {
    (0..times).for_each(|_| stripe.read(0..1).unwrap());
}

/// Reads the first cell without each set of nodes: at which level, and from how many disks at most.
#[track_caller]
fn climb(preset: &str, disks: usize, steps: &[(&[usize], &str, usize)]) {
    let pool = TestPool::new(&Spec::preset(preset, &[disks])).init();
    let (plan, stripe) = (pool.run("plan", &["--json"]).ok().json(), Stripe::write(&pool));
    let group_at = |level: &str| -> Vec<usize> {
        let mut groups = plan["repair_groups"].as_array().unwrap().iter();
        let group = groups.find(|group| group["level"] == level && group["nodes"][0] == 0).unwrap();
        serde_json::from_value(group["nodes"].clone()).unwrap()
    };
    for &(lost, level, most) in steps {
        let check = || {
            let read = touched(&stripe.cells_read(&pool));
            assert_eq!(levels_used(&pool), [level], "{preset} without {lost:?}");
            let is_within = |level| read.iter().all(|node| group_at(level).contains(node));
            let is_right = match level {
                "direct" => read == [0],
                "local" => is_within("local"),
                "group" => is_within("group") && !is_within("local"),
                _ => !is_within("group"),
            };
            assert!(is_right && read.len() <= most, "{preset} without {lost:?} read {read:?}");
            assert_eq!(explained(&pool)["level"], level);
        };
        stripe.without(&pool, lost, || pool.check_reads(|| stripe.read(0..1).unwrap(), check));
    }
}

#[test]
fn a_read_climbs_a_tree_one_level_at_a_time() {
    if have(&["fuse"]) {
        let steps: [(&[_], _, _); 4] =
            [(&[], "direct", 1), (&[0], "local", 3), (&[0, 1], "group", 8), (&[0, 1, 2], "global", 14)];
        climb("tree-24", 24, &steps);
    }
}

#[test]
fn a_read_climbs_a_pyramid_one_level_at_a_time() {
    if have(&["fuse"]) {
        climb("pyramid-15", 15, &[(&[0], "local", 2), (&[0, 1], "group", 4), (&[0, 1, 8], "global", 8)]);
    }
}

#[test]
fn a_read_climbs_from_its_cloud_to_its_group_to_the_pool() {
    if have(&["fuse"]) {
        let steps: [(&[_], _, _); 3] =
            [(&[0], "local", 5), (&[0, 1], "group", 10), (&[0, 1, 2, 3, 4], "global", 16)];
        climb("cauchy3-24", 24, &steps);
    }
}

#[test]
fn cost_steers_the_choice_between_equal_plans() {
    if !have(&["fuse"]) {
        return;
    }
    // With a cloud for each disk. The first cell has two ways round its disk, one through each parity.
    for (preset, disks, parities) in [("rs-2-2", 4, [2, 3]), ("avail-9", 9, [5, 7])] {
        let spec = Spec::preset(preset, &vec![1; disks]);
        let mut pool = TestPool::new(&spec).init();
        let stripe = Stripe::write(&pool);
        for [dear, cheap] in [parities, [parities[1], parities[0]]] {
            let mut edited = spec.clone();
            edited.clouds[stripe.disks[dear]].2 = "cost = 10".into();
            pool.rewrite(&edited.toml());
            pool.run("apply", &["--yes"]).ok().says("Set the cost");
            let check = || {
                let read = stripe.cells_read(&pool);
                assert!(read[cheap] == 4 && read[dear] == 0, "{preset} with {dear} dear read {read:?}");
            };
            stripe.without(&pool, &[0], || pool.check_reads(|| read_first_cell(&stripe, 4), check));
        }
    }
}

#[test]
fn reads_for_a_lost_disk_take_turns_among_its_repair_groups() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("kirkman-30", &[30])).init();
    let stripe = Stripe::write(&pool);
    let check = || {
        let read = stripe.cells_read(&pool);
        assert_eq!((touched(&read).len(), read.iter().sum()), (2 * 3, 40 * 3), "{read:?}");
        assert_eq!(levels_used(&pool), ["local"]);
    };
    stripe.without(&pool, &[0], || pool.check_reads(|| read_first_cell(&stripe, 40), check));
}

#[test]
fn a_flexible_read_takes_the_first_layer_that_its_disks_allow() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("flex-mds-4", &[4])).init();
    let stripe = Stripe::write(&pool);
    for (lost, rows) in [(&[][..], [2, 2, 2, 0]), (&[1], [2, 0, 2, 2]), (&[0, 1], [0, 0, 3, 3])] {
        let check = || assert_eq!(stripe.cells_read(&pool), rows, "without {lost:?}");
        stripe.without(&pool, lost, || pool.check_reads(|| stripe.read(0..stripe.cells).unwrap(), check));
    }
}

/// Replaces a disk, and gives `check` what each disk gave for that, in multiples of what was rebuilt.
fn check_rebuild(pool: &TestPool, lost: usize, check: impl FnMut(Vec<f64>)) {
    let rebuild = || {
        fs::remove_dir_all(&pool.disks[lost]).unwrap();
        fs::create_dir(&pool.disks[lost]).unwrap();
        pool.mount();
        pool.run("replace", &[pool.disk(lost), "--yes"]).ok();
        let rebuilt: u64 = pool.disk_counters("bytes_written").iter().sum();
        let read =
            pool.disk_counters("bytes_read").iter().map(|&read| read as f64 / rebuilt as f64).collect();
        assert_eq!(pool.status()["health"], "healthy");
        pool.umount();
        read
    };
    check_route(rebuild, check, || ());
}

#[test]
fn an_msr_rebuild_reads_half_of_each_other_disk() {
    if !have(&["fuse"]) {
        return;
    }
    for (preset, disks) in [("flex-msr-4", 4), ("msr-6", 6)] {
        let pool = TestPool::new(&Spec::preset(preset, &[disks])).init().mounted();
        let tree = Tree::write(&pool.path("tree"), 1, 10, 5 << 20);
        pool.umount();
        for lost in 0..disks {
            check_rebuild(&pool, lost, |mut read| {
                read.sort_by(f64::total_cmp);
                let are_halves = read[1..].iter().all(|share| (0.48..=0.5).contains(share));
                assert!(read[0] == 0.0 && are_halves, "{preset} without {lost} read {read:?}");
            });
        }
        pool.mount();
        tree.verify();
    }
}

#[test]
fn a_flexible_lrc_rebuild_reads_only_its_group() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("flex-lrc-12", &[12])).init();
    let stripe = Stripe::write(&pool);
    for node in [0, 11] {
        check_rebuild(&pool, stripe.disks[node], |read| {
            assert_eq!(read.iter().filter(|share| **share > 0.0).count(), 2, "{read:?}");
        });
    }
}

#[test]
fn pmds_survives_its_lost_disks_and_two_bad_symbols_in_one_stripe() {
    if !have(&["fuse"]) {
        return;
    }
    const HEADER: u64 = 4096;
    const ROWS: usize = 4;
    let pool = TestPool::new(&Spec::preset("flex-pmds-5", &[5])).init();
    let stripe = Stripe::write(&pool);
    let open = |&disk: &usize| {
        File::options().read(true).write(true).open(shard_files(&pool.disks[disk]).remove(0)).unwrap()
    };
    let shards: Vec<_> = stripe.disks.iter().map(open).collect();
    for lost in subsets(5, 2) {
        let left: Vec<_> = (0..5).filter(|node| !lost.contains(node)).collect();
        let flip = |symbol: &usize| {
            let (shard, at) = (&shards[left[symbol / ROWS]], HEADER + (symbol % ROWS) as u64 * STORED_CELL);
            let mut byte = [0];
            shard.read_exact_at(&mut byte, at).unwrap();
            shard.write_all_at(&[!byte[0]], at).unwrap();
        };
        let read_with_bad = |symbols: &[usize]| {
            symbols.iter().for_each(flip);
            let result = stripe.read(0..stripe.cells).map_err(|error| error.raw_os_error());
            symbols.iter().for_each(flip);
            result
        };
        stripe.without(&pool, &lost, || {
            for bad in subsets(3 * ROWS, 2) {
                assert_eq!(read_with_bad(&bad), Ok(()), "without {lost:?}, and with {bad:?} bad");
            }
            assert!(pool.disk_counters("checksum_errors").iter().sum::<u64>() > 0);
            assert_eq!(read_with_bad(&[0, 4, 8]), Err(Some(libc::EIO)));
        });
    }
}

#[test]
fn explain_names_the_disks_that_a_read_then_uses() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init();
    let stripe = Stripe::write(&pool);
    for (lost, level) in [(&[][..], "direct"), (&[4], "local"), (&[0, 1, 2, 3], "global")] {
        stripe.without(&pool, lost, || {
            let segment = explained(&pool);
            assert_eq!((&segment["level"], &segment["disks"]), (&json!(level), &json!(pool.disks)));
            assert!(touched(&stripe.cells_read(&pool)).is_empty(), "explaining reads no shard");
            let mut used = Vec::new();
            let check = || {
                used = touched(&stripe.cells_read(&pool)).iter().map(|&disk| pool.disk(disk)).collect();
                assert_eq!(segment["reads_from"], json!(used));
            };
            pool.check_reads(|| stripe.read(0..stripe.cells).unwrap(), check);
            pool.run("explain", &[stripe.path.to_str().unwrap()]).ok().says(level).says(used[0]);
        });
    }
    stripe.without(&pool, &[0, 1, 2, 3, 4, 5], || assert_eq!(explained(&pool)["level"], "unreadable"));
    assert_eq!(explained(&pool)["level"], "direct", "it also works unmounted");
    pool.run("explain", &["absent"]).exits(1).says("absent");
    pool.run("explain", &["/"]).exits(1).says("not a regular file");
}

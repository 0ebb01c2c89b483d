//! Each kind of change that `apply` makes, and what it leaves alone.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::common::observe::{shard_files, shard_hashes, subsets, touched, without};
use crate::common::{Spec, TestPool, Tree, have};

fn filled(spec: &Spec) -> (TestPool, Tree) {
    let pool = TestPool::new(spec).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 3 << 20);
    pool.remount();
    (pool, tree)
}

/// Applies an edit to a pool that was just mounted, and holds it to the bytes that it announced.
#[track_caller]
fn apply(pool: &mut TestPool, text: &str) -> Value {
    pool.rewrite(text);
    let plan = pool.run("apply", &["--yes", "--json"]).ok().json();
    let status = pool.status();
    assert!(status["health"] == "healthy" && status["jobs"] == serde_json::json!([]), "{status:#}");
    assert_eq!(status["margin"], plan["after"]["losses_survived"]);
    let written = pool.disk_counters("bytes_written").iter().sum::<u64>();
    let announced = plan["bytes_to_write"].as_u64().unwrap();
    assert!(written.abs_diff(announced) <= announced / 10, "it wrote {written} after {plan:#}");
    pool.run("apply", &[]).ok().says("already matches");
    plan
}

/// Cauchy clouds of a name, the names of their disks, and (data, parity, shared).
fn clouds(clouds: &[(&str, &str, (usize, usize, usize))]) -> String {
    let cloud = |(name, disks, (data, parity, shared)): &(&str, &str, _)| {
        let disks: Vec<_> = disks.split(' ').map(|disk| format!("disks/{disk}")).collect();
        format!(
            "[[cloud]]\nname = {name:?}\ndisks = {disks:?}\ndata = {data}\nparity = {parity}\nshared = {shared}\n"
        )
    };
    Spec::cauchy(&[]).toml() + &clouds.iter().map(cloud).collect::<String>()
}

fn is_blank(disk: &PathBuf) -> bool {
    fs::read_dir(disk).unwrap().next().is_none()
}

/// With as many disks gone as `status` allows: the first, the last, and some between.
#[track_caller]
fn verify_at_the_margin(pool: &TestPool, tree: &Tree) {
    let patterns = subsets(pool.disks.len(), pool.status()["margin"].as_u64().unwrap() as usize);
    pool.umount();
    for lost in [0, patterns.len() / 2, patterns.len() - 1].map(|index| &patterns[index]) {
        without(pool, lost, || tree.verify());
    }
    pool.mount();
}

#[test]
fn adding_a_cloud_rewrites_no_shard_and_lets_old_data_outlive_any_cloud() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::cauchy(&[(2, 2, 1); 2]));
    pool.run("drill", &["--lose", "a"]).exits(4);
    let before = shard_hashes(&pool.disks);
    let plan = apply(&mut pool, &Spec::cauchy(&[(2, 2, 1); 3]).toml());
    assert!(plan["before"]["survives_cloud_loss"] == false && plan["after"]["survives_cloud_loss"] == true);
    assert_eq!(touched(&pool.disk_counters("bytes_written")), [10, 11], "only the new parities");
    pool.umount();
    assert!(!before.is_empty() && shard_hashes(&pool.disks[..8]) == before);

    pool.mount();
    let later = Tree::write(&pool.path("later"), 2, 5, 1 << 20);
    pool.umount();
    for cloud in [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]] {
        without(&pool, &cloud, || [&tree, &later].into_iter().for_each(Tree::verify));
    }
}

#[test]
fn splitting_a_cloud_reads_and_writes_only_that_cloud() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::cauchy(&[(2, 2, 1), (4, 4, 2), (2, 2, 1)]));
    let others = [&pool.disks[..4], &pool.disks[12..]].concat();
    let before = shard_hashes(&others);
    let halves = clouds(&[
        ("a", "a1 a2 a3 a4", (2, 2, 1)),
        ("left", "b1 b2 b3 b4", (2, 2, 1)),
        ("right", "b5 b6 b7 b8", (2, 2, 1)),
        ("c", "c1 c2 c3 c4", (2, 2, 1)),
    ]);
    pool.rewrite(&halves);
    pool.run("apply", &["--dry-run"])
        .ok()
        .says("Split cloud b into left and right")
        .says("warning: the halves");
    apply(&mut pool, &halves);
    for counter in ["bytes_read", "bytes_written"] {
        let used = touched(&pool.disk_counters(counter));
        assert!(!used.is_empty() && used.iter().all(|disk| (4..12).contains(disk)), "{counter}: {used:?}");
    }
    verify_at_the_margin(&pool, &tree);
    assert!(!before.is_empty() && shard_hashes(&others) == before);
    for cloud in ["a", "left", "right", "c"] {
        pool.run("drill", &["--lose", cloud]).ok();
    }
}

#[test]
fn splits_and_additions_follow_each_other_in_any_order() {
    if !have(&["fuse"]) {
        return;
    }
    let (whole, half) = ((4, 4, 2), (2, 2, 1));
    let [a, b] = [("a", "a1 a2 a3 a4 a5 a6 a7 a8", whole), ("b", "b1 b2 b3 b4", half)];
    let [a_low, a_high] = [("a", "a1 a2 a3 a4", half), ("x", "a5 a6 a7 a8", half)];
    let c = ("c", "c1 c2 c3 c4 c5 c6 c7 c8", whole);
    let [c_odd, c_even] = [("odd", "c1 c3 c5 c7", half), ("even", "c2 c4 c6 c8", half)];
    let orders: [&[&[_]]; 3] = [
        &[&[a_low, a_high, b], &[c, a_low, a_high, b], &[a_low, c_even, a_high, b, c_odd]],
        &[&[a, b, c], &[a, b, c_odd, c_even], &[a_high, a_low, b, c_odd, c_even]],
        &[&[a_low, a_high, b, c]],
    ];
    for edits in orders {
        let (mut pool, tree) = filled(&Spec::cauchy(&[whole, half]));
        let (kept, before) = (pool.disks[8..].to_vec(), shard_hashes(&pool.disks[8..]));
        let mut trees = vec![tree];
        for (seed, edit) in (2..).zip(edits) {
            let steps = apply(&mut pool, &clouds(edit))["steps"].to_string();
            assert!(!steps.contains("anew"), "{steps}");
            trees.push(Tree::write(&pool.path(format!("after-{seed}")), seed, 5, 1 << 20));
            pool.remount();
        }
        let after = shard_hashes(&kept);
        assert!(before.iter().all(|(file, hash)| after.get(file) == Some(hash)));
        assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_shards"], 0);
        for cloud in edits.last().unwrap().iter().filter(|(.., shape)| *shape == half) {
            pool.run("drill", &["--lose", cloud.0]).ok();
        }
        trees.iter().for_each(Tree::verify);
    }
}

#[test]
fn a_removed_disk_is_drained_and_then_left_blank() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(2, 2);
    let (mut pool, tree) = filled(&spec);
    let (leaving, others) = (pool.disks[1].clone(), shard_hashes(&pool.disks[2..]));
    apply(&mut pool, &spec.toml().replace("disks/a2", "disks/new"));
    assert!(is_blank(&leaving) && shard_hashes(&pool.disks[2..]) == others);
    assert_eq!(touched(&pool.disk_counters("bytes_written")), [1]);
    verify_at_the_margin(&pool, &tree);

    apply(&mut pool, &spec.toml());
    assert!(!shard_files(&leaving).is_empty(), "a released disk can be used again");
}

#[test]
fn a_dead_disk_can_be_edited_out() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(2, 2);
    let (mut pool, tree) = filled(&spec);
    pool.umount();
    pool.take_away(0);
    pool.mount();
    apply(&mut pool, &spec.toml().replace("disks/a1", "disks/new"));
    verify_at_the_margin(&pool, &tree);
}

#[test]
fn a_removed_cloud_is_drained_and_then_left_blank() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::cauchy(&[(2, 2, 1); 3]));
    let leaving = pool.disks[..4].to_vec();
    let mut smaller = Spec::cauchy(&[(2, 2, 1); 3]);
    smaller.clouds.remove(0);
    let plan = apply(&mut pool, &smaller.toml());
    assert!(plan["warnings"].to_string().contains("whole cloud"), "{plan:#}");
    assert!(leaving.iter().all(is_blank));
    assert_eq!(pool.status()["disks"].as_array().unwrap().len(), 8);
    verify_at_the_margin(&pool, &tree);
}

#[test]
fn clouds_that_do_not_define_the_code_come_and_go_by_moving_shards() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::preset("flex-mds-6", &[3, 3]));
    for clouds in [&[2, 2, 2][..], &[6]] {
        let plan = apply(&mut pool, &Spec::preset("flex-mds-6", clouds).set("name", "'renamed'").toml());
        assert!(plan["bytes_to_write"].as_u64().unwrap() < tree.bytes() * 11 / 10, "{plan:#}");
        assert_eq!(plan["after"]["survives_cloud_loss"], clouds.len() == 3);
        assert_eq!(pool.status()["pool"], "renamed");
        verify_at_the_margin(&pool, &tree);
        pool.run("drill", &["--lose", "a"]).exits(if clouds.len() == 3 { 0 } else { 4 });
        pool.remount();
    }
}

#[test]
fn any_other_change_encodes_anew_and_frees_the_old_shards() {
    if !have(&["fuse"]) {
        return;
    }
    let three_levels = |clouds: usize| {
        let mut spec = Spec::cauchy(&vec![(2, 4, 1); clouds]);
        spec.code += "\n[[group]]\nname = 'g0'\nshared = 2\n[[group]]\nname = 'g1'\nshared = 2";
        (0..clouds).for_each(|cloud| spec.clouds[cloud].2 += &format!("\ngroup = 'g{}'", cloud % 2));
        spec
    };
    let (mut pool, tree) = filled(&Spec::reed_solomon(4, 2));
    let specs =
        [Spec::preset("msr-6", &[6]), three_levels(4), three_levels(5), Spec::preset("mirror-2", &[2])];
    for spec in specs {
        let before = shard_hashes(&pool.disks);
        let plan = apply(&mut pool, &spec.toml());
        assert!(plan["steps"][0].as_str().unwrap().starts_with("Encode all data anew"), "{plan:#}");
        assert_eq!(plan["bytes_to_read"], tree.bytes());
        verify_at_the_margin(&pool, &tree);
        assert!(before.keys().all(|file| !file.exists()));
    }
}

#[test]
fn holes_and_shared_bytes_stay_so_when_encoded_anew() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::reed_solomon(2, 1));
    fs::copy(tree.largest(), pool.path("copy")).unwrap();
    fs::File::options().write(true).open(pool.path("copy")).unwrap().set_len(1 << 30).unwrap();
    pool.remount();
    let live = pool.status()["space"]["live"].take();
    apply(&mut pool, &Spec::reed_solomon(2, 2).toml());
    assert_eq!(pool.status()["space"]["live"], live);
    let original = fs::read(tree.largest()).unwrap();
    fs::File::options().write(true).open(pool.path("copy")).unwrap().set_len(original.len() as u64).unwrap();
    assert!(fs::read(pool.path("copy")).unwrap() == original);
    tree.verify();
}

#[test]
fn an_unmounted_pool_can_be_reshaped_too() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::reed_solomon(2, 1));
    pool.umount();
    pool.rewrite(&Spec::reed_solomon(2, 2).toml());
    pool.run("apply", &["--yes"]).ok();
    without(&pool, &[0, 1], || tree.verify());
}

//! Every preset, and other parameters of every family, with as many disks gone as they allow.

use std::fs;
use std::time::Instant;

use crate::common::observe::{subsets, without};
use crate::common::{REPOSITORY, Spec, TestPool, Tree, have, shell, stratusfs};

/// Stores this project's sources and some large files. Reads them without the first d-1 nodes, which
/// is the most decoding, and without d-1 disks chosen by lot.
fn survives_its_distance(name: &str, spec: &Spec) {
    let (began, pool) = (Instant::now(), TestPool::new(spec).init().mounted());
    let losses = pool.run("plan", &["--json"]).ok().json()["distance"].as_u64().unwrap() as usize - 1;
    assert_eq!(pool.status()["margin"], losses, "{name}");
    let (sources, copy) = (pool.root().join("src"), pool.path("src"));
    shell(r#"cp -r "$1/src" "$2"; cp -r "$2" "$3""#, &[&REPOSITORY, &sources, &copy]).ok();
    let tree = Tree::write(&pool.path("tree"), 1, 10, 5 << 20);
    pool.umount();
    let by_lot = fastrand::Rng::with_seed(losses as u64).choose_multiple(0..pool.disks.len(), losses);
    for lost in [(0..losses).collect(), by_lot] {
        without(&pool, &lost, || {
            shell(r#"diff -r "$1" "$2""#, &[&sources, &copy]).ok();
            tree.verify();
            let status = pool.status();
            assert!(status["health"] == "degraded", "{name} without {lost:?}: {status:#}");
            assert!(lost[0] != 0 || status["reads"]["direct"] != status["space"]["live"], "{name} decoded");
        });
    }

    fs::remove_dir_all(&pool.disks[0]).unwrap();
    fs::create_dir(&pool.disks[0]).unwrap();
    pool.mount();
    pool.run("replace", &[pool.disk(0), "--yes"]).ok();
    let scrub = pool.run("scrub", &["--json"]).ok().json();
    assert!(scrub["damaged_shards"] == 0 && pool.status()["margin"] == losses, "{name}: {scrub:#}");
    println!("{name}: {:.1?}", began.elapsed());
}

#[test]
fn each_preset_reads_back_with_all_the_losses_that_it_promises() {
    if !have(&["fuse"]) {
        return;
    }
    let listed = stratusfs(&["codes"]).ok().stdout;
    for preset in stratusfs::code::presets() {
        assert!(listed.contains(preset.name));
        let disks = preset.spec.build().unwrap().nodes();
        survives_its_distance(preset.name, &Spec::preset(preset.name, &[disks]));
    }
}

#[test]
fn so_do_other_parameters_of_each_family() {
    if !have(&["fuse"]) {
        return;
    }
    let codes = [
        (20, "reed-solomon", "data = 17; parity = 3"),
        (
            22,
            "pyramid",
            "data = 12; distance = 5; levels = [{data = 6, distance = 3}, {data = 2, distance = 2}]",
        ),
        (15, "tree", "nodes = 15; data = 8; levels = [{nodes = 5, data = 4}]"),
        (19, "availability", "data = 9; locality = 3; availability = 3; global = 1; design = 'unital'"),
        (17, "availability", "data = 8; locality = 2; availability = 2; global = 1; design = 'zigzag'"),
        (15, "availability", "data = 6; locality = 2; availability = 2; global = 2; all_symbol = true"),
        (
            7,
            "flexible-mds",
            "nodes = 7; layers = [{data = 6, rows = 10}, {data = 5, rows = 12}, {data = 4, rows = 15}]",
        ),
        (6, "flexible-mds", "nodes = 6; layers = [{data = 5, rows = 200}, {data = 4, rows = 250}]"),
        (
            12,
            "flexible-lrc",
            "nodes = 12; locality = 3; layers = [{data = 9, rows = 2}, {data = 6, rows = 3}]",
        ),
        (
            6,
            "flexible-pmds",
            "nodes = 6; bad_symbols = 3; layers = [{data = 5, rows = 4}, {data = 4, rows = 5}]",
        ),
        (7, "flexible-msr", "nodes = 7; layers = [{data = 5, rows = 1}]"),
        (5, "flexible-msr", "nodes = 5; layers = [{data = 2, rows = 1}]"),
        (5, "flexible-msr", "nodes = 5; layers = [{data = 4, rows = 3}, {data = 3, rows = 4}]"),
    ];
    for (disks, family, keys) in codes {
        let code = format!("family = '{family}'\n{}", keys.replace("; ", "\n"));
        survives_its_distance(&format!("{family} {keys}"), &Spec::new(&code, &[disks]));
    }
    survives_its_distance("unequal clouds", &Spec::cauchy(&[(6, 5, 2), (4, 3, 1), (1, 2, 1)]));
}

#[test]
fn three_clouds_read_back_without_any_three_disks() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds().init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 8, 2 << 20);
    pool.umount();
    let patterns = subsets(12, 3);
    assert_eq!(patterns.len(), 220);
    patterns.iter().for_each(|lost| without(&pool, lost, || tree.verify()));
}

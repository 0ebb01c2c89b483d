//! `heal`, healing in the background, `replace`, `offline` and `online`.

use std::fs;

use serde_json::Value;

use crate::common::{Contents, Spec, TestPool, Tree, check_route, fingerprint, have, seeded_bytes, shell};

fn filled(spec: &Spec) -> (TestPool, Contents) {
    let pool = TestPool::new(spec).init().mounted();
    let contents = Contents::write(&pool, 600_000);
    (pool, contents)
}

/// A 2+1 code on four disks, and the index of a disk that holds the first shard.
fn with_a_spare(heal_after: &str) -> (TestPool, Contents, usize) {
    let spec = Spec::new("family = 'reed-solomon'\ndata = 2\nparity = 1", &[4]).set("heal_after", heal_after);
    let (pool, contents) = filled(&spec);
    let used = (0..4).find(|disk| !pool.shards(*disk).is_empty()).unwrap();
    (pool, contents, used)
}

fn verify_on_any_two_without(pool: &TestPool, contents: &mut Contents, lost: usize) {
    pool.umount();
    for also_lost in (0..4).filter(|disk| *disk != lost) {
        contents
            .verify_on(pool, &(0..4).filter(|disk| ![lost, also_lost].contains(disk)).collect::<Vec<_>>());
    }
}

#[test]
fn after_the_grace_period_a_spare_takes_over() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents, lost) = with_a_spare("'1s'");
    let load = contents.under_load();
    pool.take_away(lost);
    pool.wait_for("the spare has it all", |status| {
        status["disks"][lost]["state"] == "missing"
            && status["disks"][lost]["stored"] == 0
            && status["margin"] == 1
    });
    verify_on_any_two_without(&pool, &mut load.finish(), lost);
}

#[test]
fn within_the_grace_period_only_the_command_uses_a_spare() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents, lost) = with_a_spare("'1h'");
    pool.remount();
    pool.take_away(lost);
    pool.wait_for_disk(lost, "missing");
    // The daemon must do nothing, so there is no event to wait for. It looks for work four times a second.
    std::thread::sleep(std::time::Duration::from_millis(1500));
    assert_eq!(pool.disk_counters("bytes_written"), [0; 4]);
    assert_eq!(pool.status()["margin"], 0);
    pool.run("heal", &[]).ok().says("bytes read per byte rebuilt");
    assert_eq!(pool.status()["margin"], 1);
    verify_on_any_two_without(&pool, &mut contents, lost);

    // The disk then comes back with nothing that is still wanted.
    pool.bring_back(lost);
    pool.run("heal", &[]).ok();
    assert_eq!(pool.shards(lost), [] as [std::path::PathBuf; 0]);
}

#[test]
fn an_unmounted_pool_is_judged_and_healed_too() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled(&Spec::reed_solomon(3, 2));
    pool.umount();
    for command in ["status", "heal", "scrub", "damaged", "drill"] {
        pool.run(command, &[]).ok();
    }
    pool.take_away(0);
    pool.run("status", &[]).exits(3).says("not mounted");
    for command in ["heal", "scrub", "damaged", "drill"] {
        pool.run(command, &[]).ok();
    }
    pool.mount();
    contents.ledger.steps(20);
    pool.umount();
    pool.bring_back(0);
    let before = fingerprint(&pool.root().join("disks"));
    pool.run("status", &[]).exits(3).says("Next: stratusfs heal");
    pool.run("damaged", &[]).ok();
    assert_eq!(fingerprint(&pool.root().join("disks")), before, "looking changes nothing");
    assert!(pool.run("heal", &["--json"]).ok().json()["shards_rebuilt"].as_u64() > Some(0));
    pool.run("status", &[]).ok();
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn the_least_protected_segment_is_healed_first() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(3, 3)).init();
    for segment in 0..3 {
        pool.mount();
        fs::write(pool.path(format!("file-{segment}")), seeded_bytes(segment, 100_000)).unwrap();
        pool.umount();
    }
    let shards: Vec<_> = (0..3).map(|disk| pool.shards(disk)).collect();
    for (segment, losses) in [1, 3, 2].into_iter().enumerate() {
        (0..losses).for_each(|disk| fs::remove_file(&shards[disk][segment]).unwrap());
    }
    assert_eq!(pool.run("heal", &["--json"]).ok().json()["shards_rebuilt"], 6);
    // A shard's name ends with its generation, which counts up.
    let generation = |shard: &std::path::PathBuf| {
        u64::from_str_radix(shard.to_str().unwrap().rsplit('-').next().unwrap(), 16).unwrap()
    };
    let order: Vec<_> = pool.shards(0).iter().map(generation).collect();
    assert!(order[1] < order[2] && order[2] < order[0], "{order:?}");
}

/// Replaces each of `disks` in turn. The shards that are read must be in that disk's cloud.
fn rebuild_reads_as_planned(spec: &Spec, disks: &[usize], expected: f64) {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(spec).init().mounted();
    assert_eq!(pool.run("plan", &["--json"]).ok().json()["repair_reads"].as_f64(), Some(expected));
    let tree = Tree::write(&pool.path("tree"), 1, 5, 12 << 20);
    for &disk in disks {
        let rebuild = || {
            pool.umount();
            fs::remove_dir_all(pool.labelled_folder(disk)).unwrap();
            pool.mount();
            let report = pool.run("replace", &[pool.disk(disk), "--yes", "--json"]).ok().json();
            (report, pool.wait_for_health("healthy"))
        };
        let check = |(report, status): (Value, Value)| {
            let all = status["disks"].as_array().unwrap();
            let read = |disk: &Value| disk["bytes_read"].as_f64().unwrap();
            assert!(
                all.iter().all(|other| other["cloud"] == all[disk]["cloud"] || read(other) == 0.0),
                "{status:#}"
            );
            let counted = all.iter().map(read).sum::<f64>() / all[disk]["bytes_written"].as_f64().unwrap();
            let reported = report["read_per_byte_rebuilt"].as_f64().unwrap();
            println!(
                "disk {disk}: {counted:.3} bytes read per byte rebuilt, {reported:.3} reported, {expected} planned"
            );
            assert!([counted, reported].iter().all(|ratio| (ratio / expected - 1.0).abs() < 0.1));
        };
        check_route(rebuild, check, || ());
    }
    pool.run("scrub", &[]).ok().says("No damage found");
    tree.verify();
}

#[test]
fn a_cauchy_disk_is_rebuilt_inside_its_cloud() {
    rebuild_reads_as_planned(&Spec::cauchy(&[(4, 2, 1); 2]), &[0, 5, 8], 5.0);
}

#[test]
fn a_tree_disk_is_rebuilt_from_three() {
    rebuild_reads_as_planned(&Spec::preset("tree-24", &[4; 6]), &[0, 23], 3.0);
}

#[test]
fn a_regenerating_disk_is_rebuilt_from_one_and_a_half() {
    rebuild_reads_as_planned(&Spec::preset("flex-msr-4", &[4]), &[0, 1, 2, 3], 1.5);
}

#[test]
fn a_disk_is_replaced_at_another_path_whether_it_is_there_or_not() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(3, 2);
    let (mut pool, contents) = filled(&spec);
    let load = contents.under_load();
    pool.take_away(1);
    let mut text = spec.toml();
    for (disk, old, new) in [(0, "disks/a1", "disks/new1"), (1, "disks/a2", "disks/new2")] {
        let path = pool.root().join(new);
        fs::create_dir(&path).unwrap();
        let path = path.to_str().unwrap();
        pool.run("replace", &[pool.disk(disk), path]).says("--yes");
        assert!(fs::read_dir(path).unwrap().next().is_none(), "nothing is done unasked");
        pool.run("replace", &[pool.disk(disk), pool.disk(4), "--yes"]).exits(1).says("already uses");
        pool.run("replace", &[pool.disk(disk), path, "--yes"]).ok().says("now has");
        text = text.replace(old, new);
    }
    pool.wait_for_health("healthy");
    let mut contents = load.finish();
    assert_eq!(fs::read_to_string(&pool.file).unwrap(), text);
    // Also with a file that still names the old disks.
    fs::write(&pool.file, spec.toml()).unwrap();
    pool.remount();
    assert_eq!(pool.status()["health"], "healthy");
    pool.umount();
    pool.rewrite(&text);
    let status = pool.status();
    assert_eq!((&status["health"], &status["warnings"]), (&"healthy".into(), &Value::Array(Vec::new())));
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn a_replacement_that_fails_before_the_rebuild_has_ended_can_be_replaced_too() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled(&Spec::reed_solomon(3, 2));
    pool.umount();
    // With these away the rebuild cannot end.
    let hidden: Vec<_> = [pool.shards(1), pool.shards(2)].concat();
    let saved: Vec<_> = hidden.iter().map(|shard| fs::read(shard).unwrap()).collect();
    hidden.iter().for_each(|shard| fs::write(shard, "").unwrap());
    for _ in 0..2 {
        fs::remove_dir_all(pool.labelled_folder(0)).unwrap();
        pool.run("replace", &["a1", "--yes"]).exits(4);
    }
    hidden.iter().zip(saved).for_each(|(shard, bytes)| fs::write(shard, bytes).unwrap());
    // Unmounted, so that no background work can finish for it.
    pool.run("heal", &[]).ok();
    let status = pool.status();
    assert!(status["health"] == "healthy" && status["disks"].as_array().unwrap().len() == 5, "{status:#}");
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn a_disk_that_was_replaced_is_not_taken_back() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, mut contents) = filled(&Spec::reed_solomon(3, 2));
    pool.umount();
    pool.run("replace", &["a1", "--yes"]).exits(1).says("not blank");
    pool.take_away(0);
    fs::create_dir(&pool.disks[0]).unwrap();
    pool.run("replace", &["a1", "--yes"]).ok();
    pool.run("status", &[]).ok();
    contents.verify_on(&pool, &[0, 1, 2]);

    fs::remove_dir_all(&pool.disks[0]).unwrap();
    pool.bring_back(0);
    let before = fingerprint(&pool.disks[0]);
    pool.mount();
    pool.wait_for_disk(0, "foreign");
    let load = contents.under_load();
    assert_eq!(fingerprint(&pool.disks[0]), before);

    // A power cut early in `replace` leaves the same: a disk with shards, that no record names.
    pool.run("replace", &["a1", "--yes"]).ok();
    contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2]);
}

#[test]
fn a_disk_that_joined_in_another_history_is_not_blank() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, _) = filled(&Spec::reed_solomon(3, 2));
    pool.umount();
    fs::remove_dir_all(pool.labelled_folder(0)).unwrap();
    let script = r#"cd "$1"; cp -a disks earlier; stratusfs replace pool.toml a1 --yes
        mv disks later; mv earlier disks; rm -r state; stratusfs scrub pool.toml; cp -a later/a1 disks"#;
    shell(script, &[&pool.root()]).ok();
    let before = fingerprint(&pool.disks[0]);
    pool.run("replace", &["a1", "--yes"]).exits(1).says("not blank");
    assert_eq!(fingerprint(&pool.disks[0]), before);
}

#[test]
fn an_offline_disk_is_left_alone_until_it_is_online_again() {
    if !have(&["fuse"]) {
        return;
    }
    let (pool, contents) = filled(&Spec::reed_solomon(3, 2).set("heal_after", "'1s'"));
    let load = contents.under_load();
    pool.run("offline", &["nowhere"]).exits(1).says("no single disk");
    pool.run("offline", &["a1"]).ok();
    let before = fingerprint(&pool.disks[0]);
    pool.run("offline", &["a2"]).ok();
    pool.run("offline", &["a3"]).exits(1).says("cannot go offline");
    pool.run("online", &["a2"]).ok();
    let contents = load.finish();
    pool.remount();
    let load = contents.under_load();
    pool.run("scrub", &[]).ok();
    pool.run("status", &[]).exits(3).says("offline").says("Next: stratusfs online");
    assert_eq!(fingerprint(&pool.disks[0]), before);
    pool.run("online", &["a1"]).ok();
    pool.wait_for_health("healthy");
    let mut contents = load.finish();
    pool.umount();
    contents.verify_on(&pool, &[0, 1, 2]);

    pool.run("offline", &["a5"]).ok();
    assert_eq!(pool.status()["disks"][4]["state"], "offline");
    pool.run("online", &["a5"]).ok();
    pool.run("status", &[]).ok();
}

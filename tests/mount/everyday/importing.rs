//! `import` writes a file that mounts, and that `apply` finds nothing to change in.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;

use super::{assert_settled, copy_disks, filled, is_empty, record, text_of};
use crate::common::{PROGRAM, REPOSITORY, Ran, Spec, TestPool, fingerprint, have, run, shell};

/// Imports into the file, state directory and mountpoint of `pool`.
#[track_caller]
fn import(pool: &TestPool, disks: &[PathBuf], more: &[&str]) -> Ran {
    let mut command = Command::new(PROGRAM);
    command.arg("import").args(disks).arg("--output").arg(&pool.file).args(more);
    run(command.arg("--state-dir").arg(&pool.state_dir).arg("--mountpoint").arg(&pool.mountpoint))
}

fn lose_file_and_state(pool: &TestPool) {
    fs::remove_file(&pool.file).unwrap();
    let _ = fs::remove_dir_all(&pool.state_dir);
}

fn move_disks(pool: &mut TestPool) {
    let (old, new) = (pool.root().join("disks"), pool.root().join("bays"));
    fs::rename(&old, &new).unwrap();
    pool.disks.iter_mut().for_each(|disk| *disk = new.join(disk.strip_prefix(&old).unwrap()));
}

#[track_caller]
fn steps(pool: &TestPool) -> serde_json::Value {
    pool.run("apply", &["--json", "--dry-run"]).ok().json()["steps"].take()
}

#[test]
fn every_family_is_imported_from_one_disk() {
    let mut three_levels = Spec::cauchy(&[(1, 2, 1); 3]);
    three_levels.code += "\n[[group]]\nname = 'west'\nshared = 0\n[[group]]\nname = 'east'\nshared = 0";
    for ((.., lines), group) in three_levels.clouds.iter_mut().zip(["east", "west", "east"]) {
        *lines += &format!("\ngroup = '{group}'\ncost = 3");
    }
    let family = |lines: &str, disks| Spec::new(&format!("family = {lines}"), &[disks]);
    let specs = [
        three_levels,
        Spec::cauchy(&[(2, 2, 1), (1, 1, 0)]),
        Spec::preset("cauchy-12", &[12]),
        Spec::new("preset = 'tree-8'\nplacement = 'spread'", &[2, 2, 2, 2]),
        Spec::reed_solomon(4, 1),
        family("'reed-solomon'\ndata = 'auto'\nparity = 2", 5),
        family("'pyramid'\ndata = 4\ndistance = 3\nlevels = [{data = 2, distance = 2}]", 7),
        family("'tree'\nnodes = 8\ndata = 4\nlevels = [{nodes = 4, data = 3}]", 8),
        family("'flexible-mds'\nnodes = 4\nlayers = [{data = 2, rows = 1}]", 4),
        family("'flexible-msr'\nnodes = 4\nlayers = [{data = 2, rows = 1}]", 4),
        family("'flexible-lrc'\nnodes = 6\nlayers = [{data = 2, rows = 1}]\nlocality = 2", 6),
        family("'flexible-pmds'\nnodes = 4\nlayers = [{data = 2, rows = 1}]\nbad_symbols = 1", 4),
        family("'availability'\ndata = 4\nlocality = 2\navailability = 2\nglobal = 0\ndesign = 'grid'", 8),
    ];
    for spec in specs {
        let pool = TestPool::new(&spec).init();
        lose_file_and_state(&pool);
        let report = import(&pool, &pool.disks[1..2], &["--json"]).ok().json();
        assert_eq!([&report["disks"], &report["absent_disks"]], [&json!(pool.disks), &json!([])]);
        assert_eq!(steps(&pool), json!([]), "{}", text_of(&pool));
    }
}

#[test]
fn a_code_that_grew_by_a_cloud_is_imported_as_it_is() {
    let mut spec = Spec::cauchy(&[(1, 2, 1); 2]);
    let first = spec.clouds.remove(0);
    let mut pool = TestPool::new(&spec).init();
    spec.clouds.insert(0, first);
    pool.rewrite(&spec.toml());
    pool.run("apply", &["--yes"]).ok().says("Add cloud a");
    lose_file_and_state(&pool);
    move_disks(&mut pool);
    // The file now has the clouds in another order than the record has the disks.
    [0, 5].into_iter().for_each(|disk| pool.take_away(disk));
    import(&pool, &pool.disks, &[]).ok().says("on 4 of its 6 disks").says("/nonexistent/");
    assert_eq!(steps(&pool), json!([]));
}

#[test]
fn nothing_is_written_to_the_disks_or_over_another_file() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::reed_solomon(2, 1));
    let text = text_of(&pool);
    move_disks(&mut pool);
    let before = fingerprint(&pool.root().join("bays"));
    import(&pool, &pool.disks, &[]).exits(1).says("exists already");
    assert_eq!(text_of(&pool), text);
    import(&pool, std::slice::from_ref(&pool.mountpoint), &[]).exits(1).says("no disk of a pool");

    // The state directory is kept this time, and one disk is named by its labelled folder.
    fs::remove_file(&pool.file).unwrap();
    let disks = [pool.disks[2].clone(), pool.labelled_folder(0), pool.disks[1].clone()];
    import(&pool, &disks, &[]).ok().says("Wrote");
    import(&pool, &pool.disks, &[]).ok().says("already in");
    assert_eq!(fingerprint(&pool.root().join("bays")), before);
    pool.mount();
    tree.verify();
    assert_settled(&pool, 3);
}

#[test]
fn an_absent_disk_gets_a_path_although_another_has_taken_its_own() {
    for also_moves_one in [false, true] {
        let mut pool = TestPool::new(&Spec::preset("rs-3-2", &[3, 2])).init();
        lose_file_and_state(&pool);
        pool.take_away(0);
        fs::rename(&pool.disks[4], &pool.disks[0]).unwrap();
        if also_moves_one {
            let elsewhere = pool.root().join("elsewhere");
            fs::rename(std::mem::replace(&mut pool.disks[1], elsewhere.clone()), elsewhere).unwrap();
        }
        import(&pool, &pool.disks[..4], &[]).ok().says("on 4 of its 5 disks");
        assert_eq!(steps(&pool), json!([]), "{}", text_of(&pool));
    }
}

#[test]
fn a_disk_that_missed_a_change_leads_to_those_that_have_it() {
    let mut pool = TestPool::new(&Spec::preset("rs-2-1", &[4])).init();
    pool.take_away(0);
    pool.rewrite(&Spec::preset("rs-2-1", &[5]).set("name", "'renamed'").toml());
    pool.run("apply", &["--yes"]).ok();
    pool.bring_back(0);
    lose_file_and_state(&pool);
    import(&pool, &pool.disks[..1], &[]).ok().says("renamed").says("on 5 of its 5 disks");
    assert_eq!(steps(&pool), json!([]));
}

#[test]
fn a_copy_of_some_disks_does_not_list_the_original_s() {
    if !have(&["fuse"]) {
        return;
    }
    let (original, tree) = filled(&Spec::reed_solomon(2, 1));
    let copy = TestPool::new(&Spec::reed_solomon(1, 1));
    copy_disks(&original.disks[..2], &copy.disks);
    let before = fingerprint(&original.root().join("disks"));
    import(&original, &copy.disks, &[]).exits(1).says("copied from");
    lose_file_and_state(&copy);
    import(&copy, &copy.disks, &[]).ok();
    for _ in 0..2 {
        copy.mount();
        tree.verify_at(&copy.path("tree"));
        assert_eq!((&copy.status()["health"], steps(&copy)), (&json!("degraded"), json!([])));
        copy.umount();
    }
    assert_eq!(fingerprint(&original.root().join("disks")), before);
}

#[test]
fn one_of_several_pools_on_the_same_drives_is_chosen_by_name_or_id() {
    let [mut pool, mut other] = ["tank", "vault"]
        .map(|name| TestPool::new(&Spec::reed_solomon(1, 1).set("name", &format!("'{name}'"))));
    let drives = [1, 2].map(|drive| pool.root().join(format!("drive{drive}")));
    for (each, name) in [(&mut pool, "tank"), (&mut other, "vault")] {
        let text = (1..=2).fold(text_of(each), |text, disk| {
            text.replace(&format!("disks/a{disk}"), drives[disk - 1].join(name).to_str().unwrap())
        });
        each.rewrite(&text);
        each.run("init", &[]).ok();
    }
    let id = pool.status()["id"].as_str().unwrap().to_owned();
    fs::remove_file(&pool.file).unwrap();
    import(&pool, &drives, &[]).exits(1).says("several pools").says(&id);
    import(&pool, &drives, &["--pool", "other"]).exits(1).says("vault");
    import(&pool, &drives, &["--pool", "vault"]).exits(1).says("belongs to another pool");
    import(&pool, &drives, &["--pool", "tank"]).ok().says("another pool is here too: vault");

    // Now they share even their folders.
    copy_disks(&other.disks, &pool.disks);
    import(&pool, &pool.disks, &["--pool", &id]).ok().says("already in");
    assert_settled(&pool, 2);
}

#[test]
fn a_pool_that_moved_while_it_drained_a_disk_still_finds_that_disk() {
    if !have(&["fuse"]) {
        return;
    }
    let (mut pool, tree) = filled(&Spec::preset("mirror-2", &[4]));
    let holders: Vec<_> = (0..4).filter(|disk| !pool.shards(*disk).is_empty()).take(2).collect();
    record(&pool, |record| {
        holders.iter().for_each(|disk| record.disks[*disk].draining = true);
        record.reshaping = true;
    });
    lose_file_and_state(&pool);
    move_disks(&mut pool);
    let staying = (0..4).filter(|disk| !holders.contains(disk)).map(|disk| pool.disks[disk].clone());
    import(&pool, &Vec::from_iter(staying), &[]).ok().says("list it in `draining`");
    lose_file_and_state(&pool);
    import(&pool, &pool.disks, &[]).ok().says("under way");
    assert_eq!(steps(&pool), json!(["Finish the change that is under way."]));
    pool.mount();
    tree.verify();
    pool.run("apply", &["--yes"]).ok();
    assert_settled(&pool, 2);
    assert!(holders.iter().all(|disk| is_empty(&pool.disks[*disk])));
}

#[test]
fn pools_of_the_first_release_are_imported() {
    if !have(&["fuse"]) {
        return;
    }
    for archive in ["version-1", "version-1-crashed", "version-1-reshaping"] {
        let pool = TestPool::new(&Spec::reed_solomon(1, 1));
        let script = r#"cd "$1"; mkdir old; tar -xzf "$2/tests/format/$3.tar.gz" --no-same-owner -C old"#;
        shell(script, &[&pool.root(), &REPOSITORY, &archive]).ok();
        lose_file_and_state(&pool);
        assert_eq!(
            import(&pool, &[pool.root().join("old")], &["--json"]).ok().json()["absent_disks"],
            json!([])
        );
        let steps = steps(&pool);
        assert!(steps == json!([]) || steps == json!(["Finish the change that is under way."]), "{steps}");
        pool.mount();
        shell(r#"find "$1" -type f -exec cat {} + | wc -c | grep -vx 0"#, &[&pool.mountpoint]).ok();
        assert_eq!(pool.status()["writable"], true);
    }
}

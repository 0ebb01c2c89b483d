//! Knowing which drive to pull: lasting error counts, the history, and the names of drives.

use std::fs;

use serde_json::{Value, json};

use crate::common::{PROGRAM, Spec, TestPool, Tree, fingerprint, have, seeded_bytes, shell, wait_until};

fn history(pool: &TestPool) -> Vec<Value> {
    pool.run("history", &["--json"]).ok().json().as_array().unwrap().clone()
}

/// The kinds of event that name this disk, in order.
fn events_of(pool: &TestPool, disk: usize) -> Vec<String> {
    let events = history(pool).into_iter().filter(|event| event["disk"] == pool.disk(disk));
    events.map(|event| event["event"].as_str().unwrap().into()).collect()
}

fn spoil_shards(pool: &TestPool, disk: usize) {
    for shard in pool.shards(disk) {
        let mut bytes = fs::read(&shard).unwrap();
        bytes[5000] ^= 1;
        fs::write(&shard, bytes).unwrap();
    }
}

/// An unmounted pool with one small file, so that each disk has one shard.
fn pool_with_a_file(spec: &Spec) -> TestPool {
    let pool = TestPool::new(spec).init().mounted();
    fs::write(pool.path("file"), seeded_bytes(1, 20_000)).unwrap();
    pool.umount();
    pool
}

#[test]
fn errors_last_until_they_are_cleared() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_with_a_file(&Spec::reed_solomon(2, 2));
    [0, 1].into_iter().for_each(|disk| spoil_shards(&pool, disk));
    pool.run("scrub", &[]).ok();
    let errors = pool.disk_counters("errors_since_clear");
    assert!(errors[0] > 0 && errors[1] > 0 && errors[2..] == [0, 0], "{errors:?}");
    assert_eq!(pool.status()["warnings"], json!([]), "one bad block is no reason to pull a drive");

    fs::remove_dir_all(&pool.state_dir).unwrap();
    pool.mount();
    assert_eq!(pool.disk_counters("errors_since_clear"), errors);
    assert_eq!(pool.disk_counters("checksum_errors"), [0; 4]);
    wait_until("the log names the disk", || pool.log().contains(&format!("{} has had", pool.disk(0))));
    pool.run("history", &[]).ok().says("2 damaged shards (2 repaired)");

    pool.run("clear", &["a9"]).exits(1).says("names no single disk");
    let cleared = pool.run("clear", &["a1", "--json"]).ok().json();
    assert_eq!(cleared, json!([{"disk": pool.disk(0), "errors": errors[0]}]));
    pool.run("clear", &["a1"]).ok().says("no errors");
    pool.kill();
    assert_eq!(pool.disk_counters("errors_since_clear"), [0, errors[1], 0, 0]);
    pool.run("clear", &[]).ok().says(pool.disk(1));
    assert_eq!(pool.disk_counters("errors_since_clear"), [0; 4]);
    assert_eq!(events_of(&pool, 0), ["errors", "cleared"]);
}

#[test]
fn a_drive_that_keeps_erring_is_named_with_the_command_that_replaces_it() {
    if !have(&["fuse"]) {
        return;
    }
    let hook = r#"['sh', '-c', '[ $STRATUSFS_EVENT != errors ] || echo "$STRATUSFS_DISK|$STRATUSFS_MESSAGE" >>news']"#;
    let pool = pool_with_a_file(&Spec::reed_solomon(2, 1).set("on_change", hook)).mounted();
    for _ in 0..3 {
        assert_eq!(pool.status()["disks"][1]["failing"], Value::Null);
        spoil_shards(&pool, 1);
        pool.run("scrub", &[]).ok();
    }
    let command = format!("stratusfs replace {} {} NEW", pool.file.display(), pool.disk(1));
    assert!(pool.wait_for_health("healthy")["warnings"][0].as_str().unwrap().contains(&command));
    assert!(pool.run("status", &[]).ok().stdout.trim_end().ends_with(&command));
    let news = || fs::read_to_string(pool.root().join("news")).unwrap_or_default();
    wait_until("the hook has run", || news().contains(&command));
    assert!(news().starts_with(pool.disk(1)) && news().lines().count() == 1, "{}", news());

    let spare = pool.root().join("disks/spare");
    fs::create_dir(&spare).unwrap();
    shell(&format!("{} --yes", command.replace("NEW", r#""$1""#)), &[&spare]).ok();
    pool.kill();
    assert_eq!(pool.disk_counters("errors_since_clear"), [0; 3]);
    assert_eq!(events_of(&pool, 1), ["errors", "errors", "errors", "failing", "replace", "removed"]);
    assert!(
        history(&pool)
            .iter()
            .any(|event| event["event"] == "added" && event["disk"] == spare.to_str().unwrap())
    );
}

#[test]
fn what_happens_while_the_pool_is_read_only_is_recorded_once_it_can_be() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_with_a_file(&Spec::reed_solomon(2, 2));
    spoil_shards(&pool, 0);
    [2, 3].into_iter().for_each(|disk| pool.take_away(disk));
    fs::remove_dir_all(&pool.state_dir).unwrap();
    let before = fingerprint(&pool.root().join("disks"));
    pool.mount().says("read-only");
    pool.run("scrub", &[]).exits(4);
    pool.run("clear", &[]).exits(1).says("read-only");
    assert_eq!(events_of(&pool, 3), ["missing"]);
    assert_eq!(fingerprint(&pool.root().join("disks")), before);

    [2, 3].into_iter().for_each(|disk| pool.bring_back(disk));
    pool.wait_for("all is back", |status| {
        status["writable"] == true && status["disks"][3]["state"] == "online"
    });
    pool.umount();
    assert_eq!(events_of(&pool, 3), ["missing", "online"]);
    assert!(pool.disk_counters("errors_since_clear")[0] > 0);
}

#[test]
fn the_history_tells_of_disks_reshapes_and_forced_mounts_and_looking_adds_nothing() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    pool.run("history", &[]).ok().says("Nothing has happened");
    Tree::write(&pool.path("tree"), 1, 3, 50_000);
    pool.run("offline", &["a2"]).ok();
    pool.run("online", &["a2"]).ok();
    pool.rewrite(&Spec::reed_solomon(2, 2).toml());
    pool.run("apply", &["--yes"]).ok();
    pool.umount();
    pool.take_away(0);
    let (told, before) = (history(&pool), fingerprint(&pool.root().join("disks")));
    assert_eq!(told.iter().filter(|event| event["event"] == "reshape").count(), 2, "{told:#?}");
    assert_eq!((events_of(&pool, 0).len(), fingerprint(&pool.root().join("disks"))), (0, before));

    pool.run("mount", &["--force"]).ok();
    pool.kill();
    pool.run("history", &[]).ok().says("with --force, on 3 of its 4 disks");
    // A disk that is still missing at the next mount is no news.
    pool.mount();
    assert_eq!(
        [0, 1, 3].map(|disk| events_of(&pool, disk)),
        [vec!["missing"], vec!["offline", "online"], vec!["added"]]
    );
    assert!(history(&pool).is_sorted_by_key(|event| event["time"].as_u64().unwrap()));
}

#[test]
fn the_device_of_a_missing_disk_is_remembered() {
    if !have(&["root", "fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2])).on_drives(32).init().mounted();
    let (disk, device) = (pool.status()["disks"][1].clone(), format!("/dev/{}", pool.drives[1].device()));
    assert_eq!(json!([disk["device"], disk["tier"]]), json!([device, "slow"]));
    pool.umount();
    pool.drives[1].umount();
    fs::remove_dir_all(&pool.state_dir).unwrap();
    let missing = &pool.status()["disks"][1];
    assert_eq!(
        json!([missing["state"], missing["device"], missing["serial"]]),
        json!(["missing", device, disk["serial"]])
    );
    pool.run("status", &[]).exits(3).says(&format!("was {device}"));
}

#[test]
fn a_drill_ends_with_its_verdict() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = pool_with_a_file(&Spec::reed_solomon(2, 1));
    for (arguments, code, verdict) in
        [(&[][..], 0, "passed: the pool survives each of these 3"), (&["--lose", "a1", "a2"], 4, "failed")]
    {
        let said = pool.run("drill", arguments).exits(code).stdout;
        assert!(said.lines().last().unwrap().starts_with(&format!("The drill {verdict}")), "{said}");
    }
}

#[test]
fn status_without_a_pool_shows_the_only_one_or_the_list() {
    if !have(&["root", "unshare"]) {
        return;
    }
    let [one, other] = [(); 2].map(|()| TestPool::new(&Spec::reed_solomon(2, 1)).init());
    other.take_away(0);
    // The program sees an `/etc` of this test's own, in a mount namespace.
    let folder = one.root().join("etc/stratusfs");
    fs::create_dir_all(&folder).unwrap();
    let run = |words: &str| {
        let inner =
            format!(r#"{}; mount --bind "$1/.." /etc; exec "$2" {words}"#, crate::common::DROP_COPIED_MOUNTS);
        shell(r#"exec unshare --mount bash -c "$1" bash "$2" "$3""#, &[&inner, &folder, &PROGRAM])
    };
    run("status").exits(1).says("stratusfs new");
    assert_eq!(run("list --json").ok().json(), json!([]));
    std::os::unix::fs::symlink(&one.file, folder.join("one.toml")).unwrap();
    run("status").ok().says("Next: stratusfs mount one");

    std::os::unix::fs::symlink(&other.file, folder.join("other.toml")).unwrap();
    fs::write(folder.join("broken\x1b.toml"), "name = ").unwrap();
    let pools = run("list --json").ok().json();
    let field = |key: &str| Value::from_iter(pools.as_array().unwrap().iter().map(|pool| pool[key].clone()));
    assert_eq!(field("name"), json!(["broken\x1b", "one", "other"]));
    assert_eq!(field("health"), json!([null, "healthy", "degraded"]));
    assert!(pools[0]["error"].is_string() && pools[1]["space"]["available"].as_u64() > Some(0), "{pools:#}");
    let shown = run("status").exits(3).says("2 of 3").says("unknown");
    assert!(!shown.stdout.contains('\x1b') && !shown.stderr.contains('\x1b'), "{shown}");
}

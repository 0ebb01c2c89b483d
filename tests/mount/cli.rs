//! Each command's output and exit codes, mounted and not.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use crate::common::*;

fn small_pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 1)).init()
}

#[test]
fn usage_errors_exit_with_2_and_failures_with_1() {
    stratusfs(&[]).exits(2);
    stratusfs(&["stauts", "tank"]).exits(2).says("status");
    stratusfs(&["extract", "dest"]).exits(2);
    for share in ["0", "101%", "25", "NaN", "half"] {
        stratusfs(&["scrub", "tank", "--share", share]).exits(2).says("25%");
    }
    for verb in ["init", "mount", "umount", "status", "heal", "scrub", "gc", "damaged", "drill", "apply"] {
        stratusfs(&[verb, "/no/such/pool.toml"]).exits(1).says("/no/such/pool.toml");
    }
}

#[test]
fn status_has_the_documented_fields_and_follows_the_disks() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = small_pool();
    let status = pool.status();
    let head = ["pool", "mounted", "writable", "pid", "health", "margin", "jobs"].map(|key| &status[key]);
    assert_eq!(json!(head), json!(["tank", false, false, null, "healthy", 1, []]));
    pool.run("status", &[]).ok().says("not mounted").says("Next: stratusfs mount");

    pool.mount();
    let tree = Tree::write(&pool.path("tree"), 1, 5, 500_000);
    let status = pool.status();
    assert_eq!(json!([status["mounted"], status["writable"]]), json!([true, true]));
    assert!(is_running(pool.pid()));
    assert!(status["space"]["live"].as_u64().unwrap() >= tree.bytes());
    let disk = &status["disks"][0];
    assert_eq!(json!([disk["path"], disk["cloud"], disk["state"]]), json!([pool.disk(0), "a", "online"]));
    assert!(disk["bytes_written"].as_u64().unwrap() > 0);

    pool.umount();
    pool.take_away(1);
    let next = format!("stratusfs replace {} {}", pool.file.display(), pool.disk(1));
    let drawn = pool.run("status", &[]).exits(3).says("2 of 3 online").says("degraded").says(&next);
    assert!(!drawn.stdout.contains('\x1b'), "colour in a pipe");
    pool.take_away(0);
    pool.run("status", &[]).exits(4).says("stratusfs damaged");
    pool.take_away(2);
    let status = pool.status();
    assert_eq!(json!([status["health"], status["disks"][2]["state"]]), json!(["damaged", "missing"]));
}

#[test]
fn commands_on_an_unmounted_pool_take_turns() {
    let pool = small_pool();
    let verbs = ["status", "scrub", "status", "damaged", "gc", "status"];
    for command in verbs.map(|verb| Background::start(&mut pool.command(verb, &["--json"]))) {
        command.finish().ok().json();
    }
}

#[test]
fn a_closed_pipe_ends_watching_and_a_full_disk_is_a_failure() {
    let pool = small_pool();
    let watched = shell(r#"stratusfs status "$1" --watch --json | head -2"#, &[&pool.file]).ok();
    assert_eq!((watched.stdout.lines().count(), watched.stderr.as_str()), (2, ""));
    shell(r#"stratusfs status "$1" >/dev/full"#, &[&pool.file]).exits(1).says("cannot write");
}

#[test]
fn jobs_work_the_same_mounted_and_unmounted() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    let tree = Tree::write(&pool.path("tree"), 2, 10, 1 << 20);
    let inside = tree.largest().strip_prefix(&pool.mountpoint).unwrap().to_owned();
    for _ in ["mounted", "unmounted"] {
        let scrub = pool.run("scrub", &["--json", "--yes"]).ok().json();
        assert!(scrub["bytes_verified"].as_u64().unwrap() >= tree.bytes(), "{scrub}");
        assert_eq!(pool.run("heal", &["--json"]).ok().json()["shards_rebuilt"], 0);
        pool.run("gc", &["--yes"]).ok().says("Freed");
        assert_eq!(pool.run("damaged", &[]).ok().stdout, "");
        pool.run("drill", &["--lose", "a1"]).ok().says("everything reads");
        let lost = pool.run("drill", &["--json", "--lose", "a1", pool.disk(1)]).exits(4).json();
        assert!(lost[0]["unreadable_bytes"].as_u64().unwrap() > 0);
        pool.run("drill", &["--lose", "nowhere"]).exits(1).says("nowhere");
        for path in [&tree.largest(), &inside] {
            assert_eq!(pool.run("explain", &[path.to_str().unwrap(), "--json"]).ok().json()["size"], 1 << 20);
        }
        pool.run("explain", &["absent"]).exits(1).says("absent");
        pool.run("offline", &["a2"]).ok();
        assert_eq!(pool.status()["disks"][1]["state"], "offline");
        pool.run("status", &[]).exits(3).says("Next: stratusfs online");
        pool.run("online", &[&format!("{}/", pool.disk(1))]).ok();
        pool.wait_for_health("healthy");
        pool.umount();
    }
}

#[test]
fn lost_data_gives_4_and_hostile_names_stay_on_one_line() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    fs::write(pool.path("a\tb\n\x1b[2J"), seeded_bytes(3, 1 << 20)).unwrap();
    pool.umount();
    pool.take_away(0);
    pool.take_away(1);
    let listed = pool.run("damaged", &[]).exits(4).stdout;
    assert!(listed.lines().count() > 0);
    for line in listed.lines() {
        let fields: Vec<&str> = line.split('\t').collect();
        assert!(fields.len() == 3 && fields[0].ends_with(r"a\x09b\x0a\x1b[2J"), "{line:?}");
    }
    stratusfs(&["extract", pool.root().join("out").to_str().unwrap(), pool.disk(2)]).exits(4).says("holes");
}

#[test]
fn replace_and_apply_change_nothing_without_a_yes() {
    if !have(&["fuse", "script"]) {
        return;
    }
    let mut pool = small_pool().mounted();
    let tree = Tree::write(&pool.path("tree"), 4, 10, 500_000);
    pool.take_away(0);
    fs::create_dir(&pool.disks[0]).unwrap();
    pool.wait_for_health("degraded");
    let answer = |pool: &TestPool, answer: &str, command: &str| {
        let command = format!("stratusfs {}", command.replace("POOL", pool.file.to_str().unwrap()));
        shell(r#"echo "$1" | script -qec "$2" /dev/null"#, &[&answer, &command])
    };
    pool.run("replace", &["a1"]).exits(1).says("--yes");
    answer(&pool, "", "replace POOL a1").exits(1).says("[y/N]");
    assert!(files_below(&pool.disks[0]).is_empty());
    answer(&pool, "y", "replace POOL a1").ok();
    pool.wait_for_health("healthy");

    pool.run("apply", &[]).ok().says("already matches");
    pool.rewrite(&Spec::reed_solomon(2, 2).set("mountpoint", "'elsewhere'").toml());
    pool.run("apply", &["--dry-run"])
        .ok()
        .says("Before:")
        .says("`mountpoint` takes effect at the next mount");
    pool.run("apply", &[]).exits(1).says("--yes");
    assert!(files_below(&pool.disks[3]).is_empty());
    pool.run("apply", &["--yes"]).ok();
    assert_eq!(pool.status()["margin"], 2);
    tree.evict().verify();
    pool.umount();
    assert!(!is_mountpoint(&pool.mountpoint));
}

#[test]
fn the_demo_shows_each_level_and_leaves_nothing() {
    if !have(&["fuse"]) {
        return;
    }
    let folder = temp_folder();
    Tree::write(&folder.path().join("files"), 5, 30, 8 << 20);
    let before = files_below(folder.path());
    let demo = |source: &str| {
        run(Command::new(PROGRAM)
            .args(["demo", "--json", source])
            .current_dir(&folder)
            .env("TMPDIR", folder.path()))
    };
    let show = || {
        let steps = demo(".").ok().json().as_array().unwrap().clone();
        assert!(steps.iter().all(|step| step["files_matched"] == 30), "{steps:?}");
        steps
    };
    let check = |steps: Vec<serde_json::Value>| {
        let steps = steps.iter().map(|step| {
            let used = |level: &str| step["reads"][level].as_u64().unwrap() > 0;
            (step["lost"].as_array().unwrap().len(), used("local"), used("global"))
        });
        assert_eq!(Vec::from_iter(steps), [(0, false, false), (1, true, false), (4, false, true)]);
    };
    check_route(show, check, || ());
    demo("absent").exits(1).says("absent");
    assert_eq!(files_below(folder.path()), before);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn the_examples_of_the_commands_page_run() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::three_clouds();
    let root = pool.root().display();
    let script = examples("docs/commands.md", "sh")
        .concat()
        .replace("/mnt/", &format!("{root}/disks/"))
        .replace("/srv/tank", &format!("{root}/mnt"))
        .replace("/srv/", &format!("{root}/"))
        .replace(" tank", &format!(" {root}/pool.toml"));
    fs::create_dir(pool.root().join("disks/spare")).unwrap();
    shell(&format!("set -x\n{script}"), &[]).ok();
    assert_eq!(fs::read(pool.root().join("rescue/bash")).unwrap(), fs::read("/bin/bash").unwrap());
    assert_eq!(fs::metadata(&pool.state_dir).unwrap().permissions().mode() & 0o077, 0);
}

//! `status` neither flatters nor cries wolf.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::common::{
    PROGRAM, Ran, Spec, TestPool, Tree, have, read_uncached, seeded_bytes, shell, wait_until,
};

#[test]
fn a_pool_that_was_rolled_back_is_degraded_mounted_or_not() {
    if !have(&["fuse"]) {
        return;
    }
    let hook = r#"['sh', '-c', 'echo "$STRATUSFS_EVENT $STRATUSFS_HEALTH" >>events']"#;
    let pool = TestPool::new(&Spec::reed_solomon(2, 1).set("on_change", hook)).init();
    shell(r#"cp -a "$1/disks" "$1/old""#, &[&pool.root()]).ok();
    pool.mount();
    fs::write(pool.path("new"), "x").unwrap();
    pool.umount();
    shell(r#"rm -r "$1/disks"; mv "$1/old" "$1/disks""#, &[&pool.root()]).ok();

    pool.run("status", &[]).exits(3).says("takes no writes").says("--force");
    pool.mount();
    pool.run("status", &[]).exits(3).says("takes no writes").says("--force");
    wait_until("the hook has heard", || {
        fs::read_to_string(pool.root().join("events")).is_ok_and(|events| events.contains("health degraded"))
    });
    pool.umount();
    pool.run("mount", &["--force"]).ok();
    assert_eq!(pool.status()["health"], "healthy");
}

#[test]
fn read_only_is_healthy_by_wish_and_degraded_for_want_of_a_state_directory() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    pool.run("mount", &["--read-only"]).ok();
    assert_eq!(pool.status()["health"], "healthy");
    pool.umount();
    assert_eq!(pool.status()["health"], "healthy");

    fs::remove_dir_all(&pool.state_dir).and_then(|()| fs::write(&pool.state_dir, "")).unwrap();
    pool.run("status", &[]).exits(3).says("state directory");
    pool.mount();
    pool.run("status", &[]).exits(3).says("state directory");
}

#[test]
fn an_unmounted_pool_with_a_drive_that_has_turned_read_only_is_degraded() {
    if !have(&["root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    shell(r#"mount --bind -o ro "$1" "$1""#, &[&pool.disks[1]]).ok();
    pool.run("status", &[]).exits(3).says("its drive is mounted read-only");
}

#[test]
fn a_pool_is_unknown_before_init_and_damaged_without_its_drives_after_it() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    assert_eq!(pool.run("status", &["--json"]).exits(1).says("stratusfs init").stdout, "");
    let pool = pool.init();
    (0..3).for_each(|disk| pool.take_away(disk));
    let ran = pool.run("status", &[]).exits(4).says("mount the drives");
    assert!(!ran.stdout.contains(" init "), "{ran}");
}

#[test]
fn a_user_who_may_not_look_is_told_so() {
    if !have(&["root", "fuse", "setpriv"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    // The build folder may be closed to that user.
    let program = pool.root().join("stratusfs");
    shell(r#"install "$1" "$2""#, &[&PROGRAM, &program]).ok();
    let as_nobody = |pool: &TestPool, verb: &str| -> Ran {
        fs::set_permissions(&pool.file, fs::Permissions::from_mode(0o644)).unwrap();
        shell(r#"setpriv --reuid 65534 --regid 65534 --clear-groups "$@""#, &[&program, &verb, &pool.file])
    };
    assert_eq!(as_nobody(&pool, "status").exits(1).says("no permission").stdout, "");
    let by_mountpoint = r#"setpriv --reuid 65534 --regid 65534 --clear-groups "$1" status "$2""#;
    shell(by_mountpoint, &[&program, &pool.mountpoint]).exits(1).says("no permission");
    Tree::write(&pool.path("tree"), 1, 3, 100_000);
    pool.umount();
    for verb in ["status", "damaged", "heal"] {
        assert_eq!(as_nobody(&pool, verb).exits(1).says("no permission").stdout, "");
    }

    // With a state directory of their own, and all but one of the disks.
    pool.rewrite(&Spec::reed_solomon(2, 1).set("state_dir", "'theirs'").toml());
    shell(r#"cd "$1"; mkdir theirs; chown -R 65534 theirs disks/a[12]"#, &[&pool.root()]).ok();
    for verb in ["status", "damaged"] {
        assert_eq!(as_nobody(&pool, verb).exits(1).says("no permission").says(pool.disk(2)).stdout, "");
    }
    // With all but one of the files.
    shell(r#"chown -R 65534 "$1"; chown 0 "$2""#, &[&pool.disks[2], &pool.shards(2)[0]]).ok();
    assert_eq!(as_nobody(&pool, "status").exits(1).says("no permission").says(pool.disk(2)).stdout, "");
    shell(r#"chown -R 65534 "$1""#, &[&pool.disks[2]]).ok();
    as_nobody(&pool, "status").ok();
}

#[test]
fn running_out_of_descriptors_is_held_against_no_disk() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(6, 2)).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 3, 4 << 20);
    pool.remount();
    let pid = pool.pid();
    let limit_to = |descriptors| {
        let limit = Rlimit { current: descriptors, ..rustix::process::getrlimit(Resource::Nofile) };
        prlimit(Pid::from_raw(pid as i32), Resource::Nofile, limit).unwrap().current
    };
    pool.wait_until_idle(pid);

    let usual = limit_to(Some(fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count() as u64 + 2));
    tree.verify();
    limit_to(Some(0));
    pool.wait_until_idle(pid);
    assert!(read_uncached(&tree.largest()).is_err());
    limit_to(usual);

    let status = pool.status();
    assert_eq!((&status["health"], &status["unhealed_bytes"]), (&"healthy".into(), &0.into()), "{status:#}");
    for counter in ["checksum_errors", "io_errors"] {
        assert_eq!(pool.disk_counters(counter), [0; 8], "{counter}");
    }
    tree.evict().verify();

    // A commit that fails meanwhile is made later.
    limit_to(Some(0));
    let bytes = seeded_bytes(2, 300_000);
    let mut file = fs::File::create(pool.path("late")).unwrap();
    file.write_all(&bytes).unwrap();
    assert!(file.sync_all().is_err());
    limit_to(usual);
    drop(file);
    pool.wait_for("all is well", |status| status["health"] == "healthy" && status["writable"] == true);
    for counter in ["checksum_errors", "io_errors"] {
        assert_eq!(pool.disk_counters(counter), [0; 8], "{counter}");
    }
    pool.remount();
    assert!(fs::read(pool.path("late")).unwrap() == bytes);
    assert!(!pool.log().contains("faulted"), "{}", pool.log());
}

#[test]
fn replace_succeeds_while_another_change_waits() {
    if !have(&["fuse"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::preset("rs-3-2", &[6])).init().mounted();
    pool.take_away(5);
    pool.wait_for_disk(5, "missing");
    let tree = Tree::write(&pool.path("tree"), 1, 5, 2 << 20);
    pool.rewrite(&Spec::preset("rs-4-2", &[6]).toml());
    pool.run("apply", &["--yes"]);
    let new = pool.root().join("new");
    fs::create_dir(&new).unwrap();
    pool.run("replace", &["a1", new.to_str().unwrap(), "--yes"]).ok().says("until another change ends");
    pool.take_away(0);
    tree.evict().verify();
    pool.bring_back(5);
    assert_eq!(pool.wait_for_health("healthy")["disks"].as_array().unwrap().len(), 6);
}

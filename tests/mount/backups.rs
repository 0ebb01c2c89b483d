//! `snapshot diff` and `restore`, `send` and `receive`, and the schedule, through real mounts.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::common::{
    Background, Manifest, Mapping, PROGRAM, Ran, Spec, TestPool, Tree, have, seeded_bytes, shell, wait_until,
};

/// Runs a script in the pool's mount. `$pool` and `$other` are configurations, and `$tmp` a folder outside.
#[track_caller]
fn script(pool: &TestPool, other: &TestPool, text: &str) -> Ran {
    let text = format!(r#"pool=$1 other=$2 tmp=$3; stratusfs() {{ "{PROGRAM}" "$@"; }}; cd "$4"; {text}"#);
    let folder = if crate::common::is_mountpoint(&pool.mountpoint) { &pool.mountpoint } else { pool.root() };
    shell(&text, &[&pool.file, &other.file, &pool.root(), &folder])
}

#[test]
fn a_backup_keeps_everything_in_full_and_then_by_differences() {
    if !have(&["root", "fuse", "setfacl", "setfattr"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let spec =
        Spec::preset("mirror-2", &[2]).set("compression", "'zstd'").set("encryption", "{ key_file = 'key' }");
    let backup = TestPool::new(&spec.with_tier(""));
    script(&backup, &backup, "stratusfs key generate key").ok();
    let backup = backup.init().mounted();
    Tree::write(&pool.path("tree"), 1, 40, 3_000_000);
    let run = |text: &str| script(&pool, &backup, text);
    assert!(!backup.path("tree").exists() && !backup.path(".snapshots/one").exists());
    run(r#"echo text >file; ln file tree/link; ln -s nowhere dangling; mknod null c 1 3; mkfifo fifo
        echo end | dd of=sparse bs=1M seek=20 status=none; cp "$(find tree -name file-0)" copy
        setfattr -n user.a -v b file; setfacl -m u:7:rw file; setfacl -dm g:8:r tree; chown 5:6 fifo; chmod 4755 copy
        stratusfs snapshot create "$pool" one; stratusfs send "$pool" one | stratusfs receive "$other""#)
    .ok()
    .says("Received the snapshot one.");
    let first = Manifest::of(&[&pool.mountpoint]);
    Manifest::of(&[&backup.mountpoint]).assert_is(&first);
    assert!(backup.path("sparse").metadata().unwrap().blocks() < 16);

    run(r#"mv tree moved; rm null; echo more >>file; setfattr -x user.a file; cp copy again; fallocate -p -l 8192 copy
        stratusfs snapshot create "$pool" two; stratusfs send "$pool" two --since one >"$tmp/stream"
        test "$(stat -c %s "$tmp/stream")" -lt 4000; stratusfs receive "$other" <"$tmp/stream""#)
    .ok();
    Manifest::of(&[&backup.mountpoint]).assert_is(&Manifest::of(&[&pool.mountpoint]));
    Manifest::of(&[backup.path(".snapshots/one")]).assert_is(&first);
    let expected = json!([
        {"path": "again", "change": "added"},
        {"path": "copy", "change": "modified"},
        {"path": "file", "change": "modified"},
        {"path": "moved", "change": "renamed", "from": "tree"},
        {"path": "moved/link", "change": "modified"},
        {"path": "null", "change": "removed"},
    ]);
    assert_eq!(run(r#"stratusfs snapshot diff "$other" one two --json"#).ok().json(), expected);
    run(r#"stratusfs snapshot diff "$pool" one"#).ok().says("renamed\ttree\tmoved\n");
}

#[test]
fn a_transfer_between_unmounted_pools_goes_on_where_it_stopped() {
    if !have(&["fuse", "script"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let backup = TestPool::new(&Spec::reed_solomon(3, 2)).init();
    let tree = Tree::write(&pool.path("tree"), 2, 5, 6_000_000);
    let run = |text: &str| script(&pool, &backup, text);
    run(r#"stratusfs snapshot create "$pool" one"#).ok();
    pool.umount();
    pool.take_away(0);
    shell(r#"script -qec "$1 send $2 one" /dev/null"#, &[&PROGRAM, &pool.file])
        .exits(1)
        .says("not for a terminal");
    run(r#"stratusfs send "$pool" one >/dev/full"#).exits(1).says("No space left");
    run(r#"stratusfs send "$pool" one --resume 2-0-00000000"#).exits(1).says("no token of this stream");
    run(r#"stratusfs send "$pool" one | head -c 5000000 | stratusfs receive "$other""#)
        .exits(1)
        .says("cut short")
        .says("--resume");
    assert_eq!(run(r#"stratusfs snapshot list "$other" --json"#).ok().json(), json!([]));
    backup.run("status", &[]).says("receive --abort");
    run(r#"token=$(stratusfs receive "$other" --token) && stratusfs send "$pool" one --resume "$token" | tee rest | stratusfs receive "$other""#).ok();
    assert!(pool.root().join("rest").metadata().unwrap().len() < tree.bytes() - 3_000_000);
    assert_eq!(backup.run("receive", &["--token"]).ok().stdout, "");
    backup.mount();
    tree.verify_at(&backup.path("tree"));
}

#[test]
fn a_stalled_stream_holds_up_neither_an_unmount_nor_its_being_given_up() {
    if !have(&["fuse"]) {
        return;
    }
    let [pool, backup] = [(); 2].map(|()| TestPool::new(&Spec::preset("mirror-2", &[2])).init().mounted());
    fs::write(pool.path("film"), seeded_bytes(1, 4_000_000)).unwrap();
    let made = r#"stratusfs snapshot create "$pool" one; stratusfs send "$pool" one >own; head -c 3000000 own >"$tmp/part"; mkfifo "$tmp/fifo""#;
    script(&pool, &backup, made).ok();
    let fifo = File::options().read(true).write(true).open(pool.root().join("fifo")).unwrap();
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", r#"exec "$0" receive "$1" <"$2""#, PROGRAM])
        .arg(&backup.file)
        .arg(pool.root().join("fifo"));
    let receiver = Background::start(&mut command);
    std::io::copy(&mut File::open(pool.root().join("part")).unwrap(), &mut &fifo).unwrap();
    wait_until("some has arrived", || backup.status()["space"]["live"].as_u64() > Some(2_000_000));
    backup.run("receive", &["--abort", "--yes"]).exits(1).says("another stream is coming in");
    backup.umount();
    receiver.finish().exits(1);
    backup.run("receive", &["--abort"]).exits(1).says("--yes");
    backup.run("receive", &["--abort", "--yes"]).ok().says("Freed");
    assert_eq!(backup.status()["space"]["live"], 0);
}

#[test]
fn a_restore_shows_through_every_cache_and_can_be_undone() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let run = |text: &str| script(&pool, &pool, text);
    Tree::write(&pool.path("tree"), 3, 30, 300_000);
    run(r#"echo old >open; echo old >mapped; echo kept >deleted; ln -s a link; stratusfs snapshot create "$pool" good"#).ok();
    let good = Manifest::of(&[&pool.mountpoint]);
    let [open, deleted] =
        ["open", "deleted"].map(|name| File::options().read(true).write(true).open(pool.path(name)).unwrap());
    run("echo newer >open; rm deleted; ln -sf b link; mv tree/folder\\ 0 out; rm -r tree; echo mine >fresh; chmod 700 .").ok();
    let (fresh, mut mapping) = (File::open(pool.path("fresh")).unwrap(), Mapping::of(&pool.path("mapped")));
    mapping[..3].copy_from_slice(b"new");
    assert!(!pool.path("tree").exists());
    run(r#"stratusfs snapshot restore "$pool" good"#).exits(1).says("--yes");
    run(r#"stratusfs snapshot restore "$pool" absent --yes"#).exits(1).says("no snapshot absent");

    let undo = run(r#"stratusfs snapshot restore "$pool" good --yes --json"#).ok().json()["undo"]
        .as_str()
        .unwrap()
        .to_owned();
    let text = |file: &File| {
        let mut bytes = [0; 16];
        let len = file.read_at(&mut bytes, 0).unwrap();
        String::from_utf8_lossy(&bytes[..len]).into_owned()
    };
    assert_eq!([text(&open), text(&deleted), text(&fresh)], ["old\n", "kept\n", "mine\n"]);
    assert_eq!((&mapping[..], deleted.metadata().unwrap().nlink()), (&b"old\n"[..], 1));
    assert_eq!(pool.mountpoint.metadata().unwrap().mode() & 0o777, 0o755);
    Manifest::of(&[&pool.mountpoint]).assert_is(&good);
    let bad = Manifest::of(&[pool.path(".snapshots").join(&undo)]);
    drop((open, deleted, fresh, mapping));
    pool.umount();
    run(&format!(r#"stratusfs snapshot restore "$pool" {undo} --yes"#)).ok().says("To undo");
    pool.mount();
    Manifest::of(&[&pool.mountpoint]).assert_is(&bad);
    assert_eq!(fs::read(pool.path("mapped")).unwrap(), b"new\n");
}

#[test]
fn programs_that_work_through_restores_meet_no_failure_of_the_pool() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 4, 60, 50_000);
    script(&pool, &pool, r#"stratusfs snapshot create "$pool" good"#).ok();
    let (is_done, mount) = (AtomicBool::new(false), &pool.mountpoint);
    let restored = std::thread::scope(|scope| {
        for worker in 0..3 {
            let is_done = &is_done;
            scope.spawn(move || {
                for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
                    let folder = mount.join(format!("tree/{worker}-{}", round % 5));
                    let work =
                        fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join("f"), [1; 20_000]));
                    let failure = work.err().and_then(|error| error.raw_os_error());
                    assert!(matches!(failure, None | Some(libc::ENOENT | libc::EEXIST)), "{failure:?}");
                }
            });
        }
        let restored = script(
            &pool,
            &pool,
            r#"for _ in 1 2 3 4 5; do stratusfs snapshot restore "$pool" good -y; done"#,
        );
        is_done.store(true, Relaxed);
        restored
    });
    restored.ok();
    script(&pool, &pool, r#"stratusfs snapshot restore "$pool" good -y"#).ok();
    tree.verify();
}

#[test]
fn apply_starts_the_schedule_of_a_mounted_pool() {
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::preset("mirror-2", &[2]);
    let mut pool = TestPool::new(&spec).init().mounted();
    fs::write(pool.path("file"), "text").unwrap();
    pool.rewrite(&spec.set("snapshots", "{ monthly = 2 }").toml());
    pool.run("apply", &["--yes"]).ok().says("from none to 2 monthly");
    wait_until("a snapshot is taken", || crate::common::files_below(&pool.path(".snapshots")).len() == 1);
    pool.run("apply", &[]).ok().says("already matches");
}

//! Snapshots as their users meet them: the commands, the folder, and mounts and copies of one.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::common::{
    Mapping, PROGRAM, Ran, Spec, TestPool, have, is_mountpoint, run, seeded_bytes, shell, stratusfs,
};

const MIB: u64 = 1 << 20;

fn pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted()
}

#[track_caller]
fn snapshot(pool: &TestPool, action: &str, arguments: &[&str]) -> Ran {
    run(Command::new(PROGRAM).args(["snapshot", action]).arg(&pool.file).args(arguments))
}

/// One field of each snapshot.
fn listed(pool: &TestPool, field: &str) -> Value {
    let all = snapshot(pool, "list", &["--json"]).ok().json();
    all.as_array().unwrap().iter().map(|each| each[field].clone()).collect()
}

#[track_caller]
fn in_pool(pool: &TestPool, script: &str) -> Ran {
    shell(&format!("cd \"$1\"\n{script}"), &[&pool.mountpoint])
}

#[test]
fn a_snapshot_keeps_the_files_of_its_time_under_a_folder_that_is_not_listed() {
    let pool = pool();
    let describe =
        "find . -printf '%p %y %m %U %n %s %T@ %l\\n' | sort; find . -type f | sort | xargs md5sum";
    in_pool(&pool, "mkdir -p a/b; echo one >a/b/f; ln a/b/f hard; ln -s a/b soft; echo x >>sparse; truncate -s 1M sparse").ok();
    let before = in_pool(&pool, describe).ok().stdout;
    // The kernel now remembers that these names are absent.
    in_pool(&pool, "test ! -e .snapshots").ok();
    snapshot(&pool, "create", &["first"]).ok().says(".snapshots/first");
    in_pool(&pool, "ls .snapshots >/dev/null; test ! -e .snapshots/second").ok();
    in_pool(&pool, "echo two >>hard; chmod 600 hard; mv a c; rm soft; echo new >c/new").ok();
    snapshot(&pool, "create", &["second"]).ok();
    in_pool(&pool, "rm -r ./*").ok();

    for _ in 0..2 {
        assert_eq!(in_pool(&pool, &format!("cd .snapshots/first; {describe}")).ok().stdout, before);
        let seen = in_pool(
            &pool,
            "ls -A . .snapshots; cat .snapshots/second/c/b/f; cd -P .snapshots/first/a/../..; ls",
        );
        assert_eq!(seen.ok().stdout, ".:\n\n.snapshots:\nfirst\nsecond\none\ntwo\nfirst\nsecond\n");
        pool.remount();
    }
    let ino = |path: &str| fs::metadata(pool.path(".snapshots").join(path)).unwrap().ino();
    assert!(ino("first/hard") == ino("first/a/b/f") && ino("first/hard") != ino("second/hard"));

    for change in [
        "touch first/new",
        "echo x >>first/hard",
        "rm first/hard",
        "chmod 0 first",
        "mkdir new",
        "rmdir first",
        "mv first/a ..",
    ] {
        in_pool(&pool, &format!("cd .snapshots; {change}")).exits(1).says("Read-only file system");
    }
    in_pool(&pool, "ln .snapshots/first/hard linked").exits(1).says("cross-device");
    in_pool(&pool, "mkdir other; mv -T other .snapshots").exits(1).says("Read-only file system");

    let open = fs::File::open(pool.path(".snapshots/first/sparse")).unwrap();
    snapshot(&pool, "delete", &["first", "--yes"]).ok();
    assert_eq!(in_pool(&pool, "test ! -e .snapshots/first/hard; ls .snapshots").ok().stdout, "second\n");
    assert_eq!(open.read_at(&mut [0], 0).unwrap_err().kind(), ErrorKind::StaleNetworkFileHandle);
}

#[test]
fn the_permissions_and_acls_are_those_of_the_snapshots_time() {
    if !have(&["root", "setfacl", "setpriv"]) {
        return;
    }
    let pool = pool();
    in_pool(&pool, "echo a >opened; echo b >closed; echo c >granted; chmod 600 opened granted; setfacl -m u:1234:r granted").ok();
    snapshot(&pool, "create", &["then"]).ok();
    in_pool(&pool, "chmod 644 opened; chmod 600 closed; setfacl -b granted").ok();
    let readable = r#"for file in {.,.snapshots/then}/{opened,closed,granted}; do
        if setpriv --reuid 1234 --regid 1234 --clear-groups cat $file >/dev/null 2>&1; then echo $file; fi; done"#;
    assert_eq!(
        in_pool(&pool, readable).ok().stdout,
        "./opened\n.snapshots/then/closed\n.snapshots/then/granted\n"
    );
}

#[test]
fn a_snapshot_holds_what_was_stored_through_a_mapping_and_outlives_a_kill() {
    let (pool, bytes) = (pool(), seeded_bytes(1, 3 << 20));
    fs::File::create(pool.path("mapped")).unwrap().set_len(bytes.len() as u64).unwrap();
    let mut mapping = Mapping::of(&pool.path("mapped"));
    mapping.copy_from_slice(&bytes);
    fs::write(pool.path("unsynced"), &bytes[..100_000]).unwrap();
    snapshot(&pool, "create", &["idle"]).ok();

    mapping.reverse();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for number in 0..4 {
            let (path, is_done) = (pool.path(format!("busy-{number}")), &is_done);
            scope.spawn(move || {
                (0..).take_while(|_| !is_done.load(Relaxed)).try_for_each(|_: u64| fs::write(&path, "x"))
            });
        }
        let ran = snapshot(&pool, "create", &["busy"]);
        is_done.store(true, Relaxed);
        ran.ok();
    });
    mapping.fill(7);
    drop(mapping);
    pool.kill();
    pool.mount();
    let read = |path: &str| fs::read(pool.path(".snapshots").join(path)).unwrap();
    assert!(read("idle/mapped") == bytes && read("idle/unsynced") == bytes[..100_000]);
    assert!(read("busy/mapped").iter().eq(bytes.iter().rev()));
}

#[test]
fn the_room_that_snapshots_hold_is_shown_and_a_copy_out_of_one_takes_none() {
    let (pool, bytes) = (pool(), seeded_bytes(2, 3 << 20));
    fs::write(pool.path("both"), &bytes[..1 << 20]).unwrap();
    snapshot(&pool, "create", &["one"]).ok();
    fs::write(pool.path("only-two"), &bytes[1 << 20..]).unwrap();
    snapshot(&pool, "create", &["two"]).ok();
    in_pool(&pool, "rm both only-two").ok();
    let space = |live: u64, held: u64| {
        pool.wait_for("the room is counted", |status| {
            status["space"]["live"] == live && status["space"]["snapshots"] == held
        })
    };
    space(3 * MIB, 3 * MIB);
    assert_eq!(listed(&pool, "exclusive_bytes"), json!([0, 2 * MIB]));
    pool.run("status", &[]).ok().says("3.0 MiB only in snapshots");

    fs::copy(pool.path(".snapshots/two/only-two"), pool.path("back")).unwrap();
    space(3 * MIB, MIB);
    assert_eq!(listed(&pool, "exclusive_bytes"), json!([0, 0]));
    assert_eq!(
        in_pool(&pool, "df -B1M --output=used . | tail -1; df -B1M --output=used .snapshots | tail -1")
            .ok()
            .stdout
            .replace(' ', ""),
        "3\n1\n"
    );
    snapshot(&pool, "delete", &["one", "two", "--yes"]).ok();
    space(2 * MIB, 0);
    assert!(fs::read(pool.path("back")).unwrap() == bytes[1 << 20..]);
}

#[test]
fn a_full_pool_blames_its_snapshots_and_deleting_them_brings_the_room_back() {
    if !have(&["root"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    pool.put_new_disks_in_memory(12);
    let pool = pool.init().mounted();
    in_pool(&pool, "head -c 8M /dev/urandom >held").ok();
    snapshot(&pool, "create", &["all"]).ok();
    in_pool(&pool, "cat /dev/urandom >rest").exits(1).says("No space");
    in_pool(&pool, "rm held; sync rest").ok();
    pool.wait_for("snapshots are blamed", |status| {
        status["warnings"].to_string().contains("snapshots hold 8.0 MiB")
    });
    snapshot(&pool, "delete", &["all", "--yes"]).ok();
    in_pool(&pool, "head -c 6M /dev/urandom >new; sync new").ok();
}

#[test]
fn the_commands_work_unmounted_too_and_refuse_what_would_be_a_mistake() {
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    snapshot(&pool, "list", &[]).ok().says("no snapshots");
    let made = snapshot(&pool, "create", &["--json"]).ok().json();
    let dated = made["name"].as_str().unwrap();
    assert_eq!(
        dated,
        humantime::format_rfc3339_seconds(
            std::time::UNIX_EPOCH + std::time::Duration::from_secs(made["created"].as_u64().unwrap())
        )
        .to_string()
        .replace(':', "")
    );
    snapshot(&pool, "create", &["käse 1"]).ok();
    snapshot(&pool, "create", &["käse 1"]).exits(1).says("already");
    for name in ["", "..", "a/b", "line\nbreak", &"n".repeat(256)] {
        snapshot(&pool, "create", &[name]).exits(1).says("cannot be a snapshot's name");
    }
    snapshot(&pool, "hold", &["käse 1"]).ok();
    snapshot(&pool, "hold", &["other"]).exits(1).says("no snapshot other");
    snapshot(&pool, "delete", &[dated]).exits(1).says("--yes");
    snapshot(&pool, "delete", &[dated, "other", "--yes"]).exits(1).says("no snapshot other");
    snapshot(&pool, "delete", &[dated, "käse 1", "--yes"]).exits(1).says("is held");
    assert_eq!(
        (listed(&pool, "name"), listed(&pool, "held")),
        (json!([dated, "käse 1"]), json!([false, true]))
    );
    pool.run("mount", &["--read-only"]).ok();
    snapshot(&pool, "create", &["later"]).exits(1).says("read-only");
    pool.umount();
    snapshot(&pool, "release", &["käse 1"]).ok();
    snapshot(&pool, "delete", &[dated, "käse 1", "--yes"]).ok();
    assert_eq!(listed(&pool, "name"), json!([]));
}

#[test]
fn a_pool_keeps_its_own_entry_of_the_folders_name_and_is_told_to_choose_another() {
    let mut pool = pool();
    in_pool(&pool, "mkdir .snapshots; echo mine >.snapshots/file; test ! -e past").ok();
    snapshot(&pool, "create", &["one"]).ok().says("choose another `folder`");
    assert!(pool.status()["warnings"].to_string().contains("choose another `folder`"));
    assert_eq!(in_pool(&pool, "ls -A . .snapshots").ok().stdout, ".:\n.snapshots\n\n.snapshots:\nfile\n");
    pool.rewrite(&(Spec::reed_solomon(2, 1).toml() + "[snapshots]\nfolder = 'past'\n"));
    pool.run("apply", &["--yes"]).ok();
    assert_eq!(in_pool(&pool, "cat past/one/.snapshots/file").ok().stdout, "mine\n");
    assert!(!pool.status()["warnings"].to_string().contains("`folder`"));
}

#[test]
fn one_snapshot_is_mounted_with_its_own_inode_numbers_or_extracted() {
    let pool = pool();
    in_pool(&pool, "mkdir dir; echo then >dir/file; ln -s dir/file link").ok();
    let describe = "find . -printf '%p %i %m\\n' | sort; cat link";
    let before = in_pool(&pool, describe).ok().stdout;
    snapshot(&pool, "create", &["then"]).ok();
    in_pool(&pool, "rm -r dir link").ok();

    let side = pool.root().join("side");
    let (side_name, disks) = (side.to_str().unwrap(), [pool.disk(0), pool.disk(2)]);
    let mount_and_compare = || {
        pool.run("mount", &["--snapshot", "never", "--mountpoint", side_name])
            .exits(1)
            .says("no snapshot never");
        pool.run("mount", &["--snapshot", "then", "--mountpoint", side_name]).ok();
        assert_eq!(shell(&format!("cd \"$1\"; {describe}"), &[&side]).ok().stdout, before);
        assert_eq!(fs::write(side.join("link"), "x").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    };
    mount_and_compare();
    stratusfs(&["umount", side_name]).ok();
    assert!(!is_mountpoint(&side) && is_mountpoint(&pool.mountpoint));
    mount_and_compare();
    pool.umount();
    assert!(!is_mountpoint(&side));
    mount_and_compare();
    stratusfs(&["umount", side_name]).ok();

    let copy = pool.root().join("copy");
    let extract =
        |name| stratusfs(&["extract", "--snapshot", name, copy.to_str().unwrap(), disks[0], disks[1]]);
    extract("never").exits(1).says("it has then");
    extract("then").ok();
    assert_eq!(fs::read(copy.join("link")).unwrap(), b"then\n");
}

#[test]
fn damage_to_what_only_a_snapshot_holds_is_named_by_its_path_there() {
    let pool = pool();
    fs::write(pool.path("gone"), seeded_bytes(3, 200_000)).unwrap();
    snapshot(&pool, "create", &["kept"]).ok();
    fs::remove_file(pool.path("gone")).unwrap();
    pool.umount();
    pool.run("gc", &[]).ok();
    pool.run("drill", &["--lose", pool.disk(0), "--lose", pool.disk(1)])
        .exits(4)
        .says("/.snapshots/kept/gone");
    for disk in 0..2 {
        pool.shards(disk).into_iter().for_each(|shard| fs::remove_file(shard).unwrap());
    }
    pool.run("damaged", &[]).exits(4).says("/.snapshots/kept/gone");
    snapshot(&pool, "delete", &["kept", "--yes"]).ok();
    pool.run("damaged", &[]).ok();
}

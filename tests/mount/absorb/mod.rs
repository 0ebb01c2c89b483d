//! `absorb`: what it keeps, and how it merges folders and goes on after a kill.

mod gate;
mod leaving;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;

use crate::common::{
    Background, Manifest, Ran, Spec, TestPool, Tree, files_below, have, shell, signal, wait_until,
};

fn small_pool() -> TestPool {
    TestPool::new(&Spec::reed_solomon(2, 1)).init()
}

#[track_caller]
fn script(pool: &TestPool, script: &str) -> Ran {
    shell(&format!("cd \"$1\"\n{script}"), &[&pool.root()]).ok()
}

/// `arguments` are folders, from the pool's temporary folder, and options.
fn start(pool: &TestPool, arguments: &[&str]) -> Background {
    Background::start(pool.command("absorb", &["--yes", "--json"]).args(arguments).current_dir(pool.root()))
}

#[track_caller]
fn absorb(pool: &TestPool, arguments: &[&str]) -> Ran {
    start(pool, arguments).finish()
}

#[track_caller]
fn manifest(pool: &TestPool, folders: &[&str]) -> Manifest {
    Manifest::of(&folders.iter().map(|folder| pool.root().join(folder)).collect::<Vec<PathBuf>>())
}

/// Exactly these paths were left, each for a reason that has the given words.
#[track_caller]
fn assert_left(pool: &TestPool, report: &Value, expected: &[(&str, &str)]) {
    for (path, words) in expected {
        let reason = &report["left"][pool.root().join(path).to_str().unwrap()];
        assert!(reason.as_str().is_some_and(|reason| reason.contains(words)), "{path}: {report:#}");
    }
    assert_eq!(report["left_count"], expected.len(), "{report:#}");
}

const EVERY_KIND: &str = r#"
    mkdir -p old/{plain,shared,empty,closed} outside; cd old
    head -c 3000000 /dev/urandom > plain/film; : > plain/nothing; head -c 9000 /dev/zero > plain/zeros
    truncate -s 20M plain/sparse; echo middle | dd of=plain/sparse bs=1 seek=10000001 conv=notrunc status=none
    echo odd > $'plain/new\nline \xff\\ -x'; echo long > "plain/$(printf 'n%.0s' {1..255})"
    echo private > closed/diary; chown -R 1234:5678 closed; chmod 500 closed
    echo program > program; chown 12:34 program; chmod 6755 program
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 program
    setfattr -n user.note -v text plain/film; setfattr -n user.empty plain/film; setfattr -n user.note -v folder plain
    echo before > shared/without-acl; mkdir shared/bare
    chgrp 99 shared; chmod g+s shared; setfacl -m u:7:rwx -d -m u:8:rx shared; echo after > shared/with-acl
    ln -s ../outside link; ln -s nowhere dangling; chown -h 5:6 dangling; setfattr -h -n trusted.mark -v 1 dangling
    mkfifo pipe; mknod null c 1 3; mknod drive b 259 70000
    echo linked > first; ln first plain/second; ln first shared/third; ln first ../outside/fourth; ln pipe plain/pipe
    echo stays > ../outside/file
    find . -exec touch -h -m -d '2001-02-03 04:05:06.123456789' {} +; touch -d '1960-01-01 00:00:00.5' plain/nothing
"#;

#[test]
fn everything_about_a_file_is_kept_mounted_or_not() {
    if !have(&["root", "fuse", "setfacl", "setfattr"]) {
        return;
    }
    for is_mounted in [true, false] {
        let pool = small_pool().mounted();
        script(&pool, EVERY_KIND);
        // The kernel now remembers that the pool is empty. Nothing may inherit from its root.
        script(
            &pool,
            "chgrp 77 mnt; chmod g+s mnt; setfacl -d -m u:9:rwx mnt; ls mnt; ! stat mnt/plain mnt/first",
        );
        let expected = manifest(&pool, &["old"]);
        script(&pool, "touch -a -d @1000.000000007 old/plain old/plain/film");
        if !is_mounted {
            pool.umount();
        }
        let report = absorb(&pool, &["old"]).ok().says("Everything will fit").json();
        assert_eq!((&report["files_moved"], &report["left_count"]), (&19.into(), &0.into()));
        if !is_mounted {
            pool.mount();
        }
        manifest(&pool, &["mnt"]).assert_is(&expected);
        let found = |name| pool.path(name).metadata().unwrap();
        assert_eq!([found("plain").atime_nsec(), found("plain/film").atime_nsec()], [7, 7]);
        assert!(found("plain/sparse").blocks() < 1000 && found("first").nlink() == 3);
        assert_eq!(script(&pool, "ls -A old; cat outside/*").stdout, "stays\nlinked\n");
        assert_eq!(absorb(&pool, &["old"]).ok().json()["files_moved"], 0);
    }
}

#[test]
fn nothing_moves_in_a_dry_run_or_without_a_yes() {
    let pool = small_pool();
    script(
        &pool,
        "mkdir -p old/a; head -c 5000 /dev/urandom > old/a/x; ln old/a/x old/y; truncate -s 1T old/hole",
    );
    let plan = absorb(&pool, &["old", "--dry-run"]).ok().json();
    assert_eq!([&plan["files"], &plan["bytes"], &plan["largest_file_bytes"]], [3, 5000, 5000]);
    pool.run("absorb", &[pool.root().join("old").to_str().unwrap()]).exits(1).says("add --yes");
    script(&pool, "test -f old/a/x -a -f old/y -a -f old/hole");
    assert_eq!(pool.status()["space"]["live"], 0);
    assert_eq!(absorb(&pool, &["old"]).ok().json()["bytes_moved"], 5000);
}

#[test]
fn folders_are_merged_as_mergerfs_shows_them() {
    if !have(&["root", "fuse", "mergerfs"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(
        &pool,
        "mkdir -p one/both two/both two/only/below two/clash union; chmod 750 one/both; touch -d @5 two/both
        echo 1 > one/both/a; echo 2 > two/both/b; echo file > one/clash; echo 3 > two/clash/inside
        echo same > one/twice; cp -a one/twice two/twice
        echo first > one/differs; echo other > two/differs; touch -r one/differs two/differs
        mergerfs \"$PWD/one:$PWD/two\" union",
    );
    let shown = manifest(&pool, &["union"]);
    absorb(&pool, &["union"]).exits(1).says("name the drives themselves");
    let report = absorb(&pool, &["one", "two", "./one/"]).exits(1).says("another owner or mode").json();
    assert_left(&pool, &report, &[("two/differs", "different file"), ("two/clash", "different file")]);
    manifest(&pool, &["mnt"]).assert_is(&shown);
    assert_eq!(script(&pool, "ls -A one; ls two; cat two/differs").stdout, "clash\ndiffers\nother\n");
}

#[test]
fn a_merge_warns_of_attributes_that_go_and_takes_one_file_from_two_folders() {
    if !have(&["setfattr"]) {
        return;
    }
    let pool = small_pool();
    script(
        &pool,
        "mkdir -p {one,two}/{alike,noted}; setfattr -n user.note -v 1 {one,two}/alike two/noted
        echo 1 > one/file; ln one/file two/file",
    );
    let warnings = absorb(&pool, &["one", "two", "--dry-run"]).ok().json()["warnings"].to_string();
    assert!(warnings.contains("two/noted is merged") && !warnings.contains("alike"), "{warnings}");
    assert_eq!(absorb(&pool, &["one", "two"]).ok().json()["files_moved"], 2);
    assert_eq!(pool.status()["space"]["live"], 2);
}

#[test]
fn a_file_that_the_pool_has_is_finished_and_a_different_one_is_left() {
    if !have(&["fuse", "setfattr"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(
        &pool,
        "mkdir -p old/folder; cd old; for name in same bytes time attribute; do seq 5000 > $name; done
        head -c 20000 /dev/zero >> same; cp -a --sparse=always same bytes time attribute ../mnt; ln same linked
        echo x | dd of=bytes bs=1 seek=9000 conv=notrunc status=none; touch -r ../mnt/bytes bytes
        touch -d @9 time; setfattr -n user.note -v 1 attribute; ln -s .. ../mnt/folder; echo 1 > folder/file",
    );
    let before = script(&pool, "stat -c '%n %i %z' mnt/{bytes,time,attribute,folder}").stdout;
    let report = absorb(&pool, &["old"]).exits(1).json();
    let left = ["old/bytes", "old/time", "old/attribute", "old/folder"].map(|path| (path, "different file"));
    assert_left(&pool, &report, &left);
    assert_eq!(script(&pool, "stat -c '%n %i %z' mnt/{bytes,time,attribute,folder}").stdout, before);
    script(&pool, "test mnt/same -ef mnt/linked -a ! -e old/same -a ! -e old/linked; cmp mnt/bytes old/time");
}

#[test]
fn small_files_move_while_the_journal_carries_small_commits() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    script(
        &pool,
        "mkdir old; echo small > old/file; for _ in {1..12}; do echo line >> mnt/log; sync mnt/log; done",
    );
    absorb(&pool, &["old"]).ok();
    assert_eq!(script(&pool, "ls old; cat mnt/file").stdout, "small\n");
}

#[test]
fn a_tree_that_is_deeper_than_any_path_moves() {
    if !have(&["fuse"]) {
        return;
    }
    let pool = small_pool().mounted();
    let descend = r#"name=$(printf 'd%.0s' {1..200}); for _ in {1..50}; do mkdir -p $name; cd $name; done"#;
    script(&pool, &format!("mkdir old; cd old; {descend}; echo deep > file"));
    absorb(&pool, &["old"]).ok();
    assert_eq!(script(&pool, &format!("ls -A old; cd mnt; {descend}; cat file")).stdout, "deep\n");
}

#[test]
fn kills_at_random_moments_lose_nothing_and_leave_nothing() {
    if !have(&["root", "fuse"]) {
        return;
    }
    // Small disks make small batches.
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    pool.put_new_disks_in_memory(12);
    let (pool, folders) = (pool.init().mounted(), ["disks/a1", "disks/a2"]);
    let mut bytes = 0;
    for (seed, disk) in pool.disks[..2].iter().enumerate() {
        for part in 0..8 {
            let tree = Tree::write(&disk.join(format!("{part}/{seed}")), 8 * seed as u64 + part, 8, 600_000);
            fs::hard_link(tree.largest(), disk.join(format!("link-{part}-{seed}"))).unwrap();
            bytes += tree.bytes();
        }
    }
    let (expected, mut random) = (manifest(&pool, &folders), fastrand::Rng::with_seed(3));
    let originals = || {
        (0..8)
            .flat_map(|part| {
                folders.map(|folder| files_below(&pool.root().join(format!("{folder}/{part}"))).len())
            })
            .sum::<usize>()
    };
    let mut batch_time = Duration::ZERO;
    for kills in 0.. {
        assert!(kills < 200, "{}", absorb(&pool, &folders));
        if kills % 3 == 0 {
            pool.umount();
        }
        let daemon = (kills % 3 == 1).then(|| pool.pid());
        let (before, began, mut run) = (originals(), Instant::now(), start(&pool, &folders));
        // One kill comes as originals are being deleted. The next fall anywhere in the time that it took to get there.
        if kills % 4 == 0 {
            wait_until("an original has gone", || originals() < before || run.so_far().code.is_some());
            batch_time = began.elapsed();
        } else {
            thread::sleep(batch_time.mul_f64(random.f64()));
        }
        daemon.into_iter().chain([run.pid()]).for_each(|pid| signal(pid, Signal::KILL));
        let has_ended = run.finish().code == Some(0);
        if kills % 3 == 2 {
            pool.umount();
        }
        pool.mount();
        let left = expected.assert_is_split_between(&manifest(&pool, &["mnt"]), &manifest(&pool, &folders));
        println!("kill {kills}: {left} files are still outside");
        if has_ended {
            break;
        }
    }
    manifest(&pool, &["mnt"]).assert_is(&expected);
    manifest(&pool, &folders).assert_is(&Manifest::default());
    assert_eq!(pool.status()["space"]["live"], bytes);
}

#[test]
fn an_ordinary_user_moves_their_own_files() {
    if !have(&["root", "fuse", "setpriv"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1));
    let user = "setpriv --reuid 65534 --regid 65534 --clear-groups ./program";
    let ran = script(
        &pool,
        &format!(
            "cp \"$(command -v stratusfs)\" program; mkdir -p old/shut; echo 1 > old/mine; echo 2 > old/shut/file
            chown -R 65534:65534 .; chmod 555 old/shut; echo 3 > old/roots; echo 4 > old/secret; chmod 600 old/secret
            {user} init ./pool.toml >&2; ! {user} absorb ./pool.toml old --yes --json"
        ),
    );
    let left = [("old/shut/file", "its directory"), ("old/roots", "as root"), ("old/secret", "as root")];
    assert_left(&pool, &ran.json(), &left);
    pool.mount();
    assert_eq!(
        script(&pool, "find mnt -type f -printf '%P %U\n'; test ! -e old/mine").stdout,
        "mine 65534\n"
    );
}

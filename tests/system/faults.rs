//! Real drives that are unmounted, fail or lie, under programs that must see no error.

use std::fs;
use std::mem::MaybeUninit;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::common::{
    Clock, Contents, Drive, Load, Spec, TestPool, Tree, check_route, examples, have, shell, wait_until,
};

pub fn on_drives(spec: &Spec) -> (TestPool, Contents) {
    let pool = TestPool::new(spec).on_drives(256).init().mounted();
    let contents = Contents::write(&pool, 2 << 20);
    (pool, contents)
}

/// With no command, disk 0 gets all that it lacks: it is needed to read a 3+2 pool afterwards.
#[track_caller]
pub fn verify_caught_up(pool: &TestPool, load: Load) {
    pool.wait_for_health("healthy");
    let mut contents = load.finish();
    pool.umount();
    contents.verify_on(pool, &[0, 1, 2]);
}

fn is_bare(mountpoint: &Path) -> bool {
    fs::read_dir(mountpoint).unwrap().next().is_none()
}

#[test]
fn an_idle_drive_can_be_unmounted_and_its_return_costs_what_it_missed() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, mut contents) = on_drives(&Spec::reed_solomon(3, 2));
    Tree::write(&pool.path("bulk"), 3, 1, 120 << 20);
    let (clock, mut absences) = (Clock::start(), 0);
    for missed in [0, 3 << 20, 24 << 20] {
        let leave_and_return = || {
            contents.verify();
            clock.timed("an idle drive is let go", Duration::from_secs(1), || pool.drives[0].umount());
            clock.timed("status shows it missing", Duration::from_secs(2), || {
                pool.wait_for_disk(0, "missing")
            });
            contents.verify();
            absences += 1;
            Tree::write(&pool.path(format!("missed-{absences}")), 4, 1, missed);
            assert!(is_bare(&pool.disks[0]));

            let traffic = || {
                (pool.disk_counters("bytes_read").iter().sum::<u64>(), pool.disk_counters("bytes_written")[0])
            };
            let before = traffic();
            pool.drives[0].mount();
            pool.wait_for_health("healthy");
            let (read, written) = (traffic().0 - before.0, traffic().1 - before.1);
            println!("after missing {missed} bytes of files: {read} bytes read, {written} written to it");
            let share = missed as u64 / 3;
            assert!((share..=share * 11 / 10).contains(&written));
            (read, written)
        };
        check_route(leave_and_return, |(read, written)| assert!(read <= 3 * written), || ());
    }
    verify_caught_up(&pool, contents.under_load());
}

#[test]
fn a_busy_drive_can_be_unmounted_lazily() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    let (clock, load) = (Clock::start(), contents.under_load());
    for disk in [0, 4, 0] {
        pool.drives[disk].umount_lazily();
        clock
            .timed("status shows it missing", Duration::from_secs(2), || pool.wait_for_disk(disk, "missing"));
        load.advance();
        assert!(is_bare(&pool.disks[disk]));
        wait_until("the drive is let go", || pool.drives[disk].device().is_empty());
        pool.drives[disk].mount();
        clock.timed("it is back and caught up", Duration::from_secs(5), || pool.wait_for_health("healthy"));
    }
    verify_caught_up(&pool, load);
}

#[test]
fn drives_may_be_mounted_in_each_others_place_and_a_blank_one_is_left_alone() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (mut pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    let load = contents.under_load();
    pool.drives[..2].iter().for_each(Drive::umount_lazily);
    let blank = Drive::new(&pool.disks[0], 64);
    pool.wait_for_disk(0, "missing");
    load.advance();
    pool.run("heal", &[]).ok();
    assert_eq!(shell(r#"ls -A "$1""#, &[&blank.mountpoint]).ok().stdout, "lost+found\n");
    drop(blank);
    for (drive, place) in [(0, 1), (1, 0)] {
        pool.drives[drive].mountpoint = pool.disks[place].clone();
        pool.drives[drive].mount();
    }
    verify_caught_up(&pool, load);
}

/// After `fail`, disk 0 is faulted and the programs go on. Mounted afresh, it is taken back.
fn survives(pool: &TestPool, contents: Contents, fail: impl FnOnce(), mend: impl FnOnce()) {
    let load = contents.under_load();
    fail();
    let status = pool.wait_for_disk(0, "faulted");
    println!("{}", status["disks"][0]["detail"]);
    assert!(status["disks"][0]["io_errors"].as_u64() > Some(0) && status["health"] == "degraded");
    load.advance();
    pool.drives[0].umount();
    mend();
    pool.drives[0].mount();
    verify_caught_up(pool, load);
    pool.run("scrub", &[]).ok().says("No damage found");
}

#[test]
fn a_drive_returns_io_errors() {
    if !have(&["fuse", "loop", "xfs_io"]) {
        return;
    }
    let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    survives(&pool, contents, || pool.drives[0].cut_power(), || ());
}

#[test]
fn a_drive_turns_read_only() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    // As ext4 does when it finds itself damaged. A plain remount is refused while files are open.
    let script = r#"mount -o remount,errors=remount-ro "$1"; echo test > "/sys/fs/ext4/$2/trigger_fs_error""#;
    survives(
        &pool,
        contents,
        || drop(shell(script, &[&pool.disks[0], &pool.drives[0].device()]).ok()),
        || (),
    );
}

#[test]
fn a_drive_takes_writes_and_then_fails_to_sync_them() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    // A sparse image on a full filesystem: writes land in the page cache, and never get further.
    let mut pool = TestPool::new(&Spec::reed_solomon(3, 2));
    let thin = pool.root().join("thin");
    shell(r#"mkdir "$1"; mount -t tmpfs -o size=96m thin "$1""#, &[&thin]).ok();
    pool.drives.push(Drive::with_image_in(&thin, &pool.disks[0], 256));
    let pool = pool.init().mounted();
    let contents = Contents::write(&pool, 2 << 20);
    let filler = thin.join("filler");
    let fill = || assert!(fs::write(&filler, vec![1; 96 << 20]).is_err());
    survives(&pool, contents, fill, || fs::remove_file(&filler).unwrap());
}

#[test]
fn an_offline_drive_can_be_unmounted_at_once() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, contents) = on_drives(&Spec::reed_solomon(3, 2));
    let load = contents.under_load();
    shell(r#"stratusfs offline "$1" "$2"; umount "$2""#, &[&pool.file, &pool.disks[0]]).ok();
    load.advance();
    pool.drives[0].mount();
    pool.run("online", &[pool.disk(0)]).ok();
    verify_caught_up(&pool, load);
}

#[test]
fn an_idle_pool_leaves_its_drives_alone_while_it_is_listed_and_watched() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let (pool, _contents) = on_drives(&Spec::reed_solomon(3, 2));
    // So that the listing cannot come from the kernel's cache.
    pool.run("gc", &["--yes"]).ok();
    pool.remount();
    // The daemon goes through its disks soon after a mount, and this waits until it has.
    pool.run("heal", &[]).ok();
    let calls = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    for disk in 0..pool.disks.len() {
        let top = pool.labelled_folder(disk);
        for folder in [pool.disks[disk].clone(), top.join("journal"), top.join("shards"), top] {
            inotify::add_watch(&calls, folder, WatchFlags::ALL_EVENTS).unwrap();
        }
    }
    let were_touched = || rustix::io::read(&calls, &mut [MaybeUninit::<u8>::uninit(); 1 << 16]).is_ok();
    wait_until("the pool has settled", || {
        thread::sleep(Duration::from_secs(2));
        !were_touched()
    });
    pool.disks.iter().for_each(|disk| drop(shell(r#"sync -f "$1""#, &[disk]).ok()));
    were_touched();
    let requests = || -> Vec<String> {
        let read = |drive: &Drive| fs::read_to_string(format!("/sys/block/{}/stat", drive.device())).unwrap();
        pool.drives.iter().map(read).collect()
    };

    let (before, began) = (requests(), Instant::now());
    // Longer than the time between commits.
    while began.elapsed() < Duration::from_secs(7) {
        shell(r#"stratusfs status "$1"; ls -lR "$2"; df "$2""#, &[&pool.file, &pool.mountpoint])
            .ok()
            .says("file-11");
        thread::sleep(Duration::from_millis(300));
    }
    assert!(!were_touched());
    assert_eq!(requests(), before);

    Tree::write(&pool.path("noticed"), 1, 1, 1);
    assert!(were_touched() && requests() != before);
}

#[test]
fn the_unmount_drill_of_the_manual_works_as_written() {
    if !have(&["root", "fuse", "loop"]) {
        return;
    }
    // It only has to clean up after a drill that fails.
    let scratch = TestPool::new(&Spec::reed_solomon(1, 1));
    let [drill] = &examples("docs/recovery.md", "bash")[..] else { panic!("expected one drill") };
    let ran = shell(&format!("export TMPDIR=\"$1\"\n{drill}"), &[&scratch.root()]).ok();
    ran.says("missing").says("The pool is degraded").says("The pool is healthy").says("All files match.");
}

#[test]
fn corrupt_inodes_of_shards_and_the_label_leave_the_rest_of_the_disk_in_use() {
    if !have(&["fuse", "loop", "debugfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(64).init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 20, 24 << 20);
    pool.umount();
    let (shards, folder) = (pool.shards(0), pool.labelled_folder(0));
    assert!(shards.len() > 14, "{} shards", shards.len());
    let (cleared, lost) = (&shards[..12], shards.last().unwrap());
    let stray = lost.with_file_name("0000000100ffffff-0-1");
    fs::rename(lost, &stray).unwrap();
    let clear = |file: &std::path::PathBuf| {
        format!("clri {}\n", file.strip_prefix(&pool.disks[0]).unwrap().display())
    };
    let script: String = cleared.iter().chain([&folder.join("label")]).map(clear).collect();
    pool.drives[0].umount();
    shell(r#"debugfs -w -f - "$1" <<<"$2""#, &[&pool.drives[0].image, &script]).ok();
    pool.drives[0].mount();
    assert!(fs::read(&cleared[0]).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound));

    assert_eq!(pool.status()["disks"][0]["state"], "online");
    pool.mount();
    tree.verify();
    pool.wait_for_health("healthy");
    wait_until("the stray shard is swept", || !stray.exists());
    assert_eq!(pool.run("scrub", &["--json"]).ok().json()["damaged_shards"], 0);
    pool.umount();
    assert!(!pool.log().contains("faulted"), "{}", pool.log());
    pool.drives[1].umount();
    pool.mount();
    tree.verify();
}

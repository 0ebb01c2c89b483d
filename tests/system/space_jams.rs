//! Whatever fills a pool, programs hear `ENOSPC` in time, deleting works, and the room comes back unasked.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{FallocateFlags, XattrFlags};
use rustix::process::Signal;

use crate::common::{
    Background, Drive, PATIENCE, Spec, TestPool, Tree, files_below, have, holds_within, seeded_bytes, shell,
    signal, wait_until,
};
use crate::space::{available, fill, fill_drive, percent, verify_filling};

const MIB: u64 = 1 << 20;

fn on_drives_made_by(spec: &Spec, mkfs: &str, mebibytes: u64) -> TestPool {
    let mut pool = TestPool::new(spec);
    pool.drives = pool.disks.iter().map(|disk| Drive::made_by(mkfs, disk, mebibytes)).collect();
    pool.init().mounted()
}

fn sync(pool: &TestPool) {
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
}

fn journal_bytes(disk: &Path) -> u64 {
    let is_journal = |file: &&std::path::PathBuf| file.to_string_lossy().contains("/journal/0");
    files_below(disk).iter().filter(is_journal).filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

/// Files that hold nothing but 60 KB of metadata. Stops early if the pool is full.
fn write_attributes(pool: &TestPool, count: u64) -> u64 {
    fs::create_dir(pool.path("attributes")).unwrap();
    let write = |number: u64| {
        let path = pool.path(format!("attributes/{number}"));
        File::create(&path)?;
        Ok(rustix::fs::setxattr(&path, "user.a", &seeded_bytes(number, 60_000), XattrFlags::empty())?)
    };
    let refusal = (0..count).find_map(|number| Some((number, std::io::Result::err(write(number))?)));
    refusal.map_or(count, |(number, error)| {
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        number
    })
}

#[track_caller]
fn await_room(pool: &TestPool, bytes: u64) {
    let came_back = holds_within(PATIENCE, || percent(available(&pool.mountpoint), bytes) > 98.0);
    assert!(came_back, "{} of {bytes} bytes are available", available(&pool.mountpoint));
}

fn fills_and_empties(mkfs: &str) {
    let pool = on_drives_made_by(&Spec::preset("mirror-2", &[2]), mkfs, 320);
    let (path, promised) = (pool.path("filling"), available(&pool.mountpoint));
    for round in 0..2 {
        let bytes = fill(&path, round);
        println!("{mkfs}: {:.1}% of what df promised was written", percent(bytes, promised));
        assert!(percent(bytes, promised) > 90.0);
        assert_eq!(pool.status()["health"], "healthy");
        if round == 1 {
            pool.remount();
            verify_filling(&path, round, bytes);
        }
        fs::remove_file(&path).unwrap();
        sync(&pool);
    }
}

#[test]
fn a_pool_on_btrfs_fills_and_empties() {
    if have(&["fuse", "loop", "mkfs.btrfs"]) {
        fills_and_empties("mkfs.btrfs -q");
    }
}

#[test]
fn a_pool_on_xfs_fills_and_empties() {
    if have(&["fuse", "loop", "mkfs.xfs"]) {
        fills_and_empties("mkfs.xfs -q");
    }
}

#[test]
fn drives_that_run_out_of_inodes_are_full_drives() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = on_drives_made_by(&Spec::reed_solomon(2, 1), "mkfs.ext4 -q -b 4096 -N 64", 128);
    for round in 0..3 {
        let (path, promised) = (pool.path("filling"), available(&pool.mountpoint));
        let bytes = fill(&path, round);
        assert!(percent(bytes, promised) > 80.0 && bytes > 20 * MIB, "{bytes} of {promised}");
        assert!(available(&pool.disks[0]) > 30 * MIB, "the bytes ran out first");
        pool.remount();
        verify_filling(&path, round, bytes);
        assert_eq!(pool.status()["health"], "healthy");
        fs::remove_file(&path).unwrap();
        sync(&pool);
    }
}

#[test]
fn df_shows_the_room_of_a_deleted_file_after_a_sync() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(96).init().mounted();
    Tree::write(&pool.path("kept"), 1, 1, 20 << 20);
    pool.remount();
    let before = available(&pool.mountpoint);
    fill(&pool.path("filling"), 1);
    fs::remove_file(pool.path("filling")).unwrap();
    // The kernel lets go of the file a moment after the call.
    wait_until("it is deleted", || pool.status()["space"]["live"].as_u64().unwrap() < 21 * MIB);
    sync(&pool);
    let shown = percent(available(&pool.mountpoint), before);
    assert!((99.0..101.0).contains(&shown), "{shown}%");
}

#[test]
fn a_pool_full_of_metadata_alone_gets_its_room_back() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(24).init().mounted();
    let empty = available(&pool.mountpoint);
    assert!((50..400).contains(&write_attributes(&pool, 400)));
    sync(&pool);
    fs::remove_dir_all(pool.path("attributes")).unwrap();
    await_room(&pool, empty);

    // Copies share their bytes, so each takes only the room of its 2,000 extents.
    fs::create_dir(pool.path("copies")).unwrap();
    let original = File::create(pool.path("copies/original")).unwrap();
    (0..2000).rev().for_each(|piece| original.write_all_at(&[7; 512], piece * 512).unwrap());
    drop(original);
    let copiers = r#"cd "$1"; for k in 1 2 3 4; do (for i in $(seq 999); do cp original c$k-$i || break; done) & done; wait"#;
    shell(copiers, &[&pool.path("copies")]).says("No space left");
    pool.run("gc", &[]).ok();
    pool.remount();
    fs::remove_dir_all(pool.path("copies")).unwrap();
    await_room(&pool, empty);
    assert!(!pool.log().contains("no room"), "the journal's room was not counted");
}

#[test]
fn a_checkpoint_that_is_killed_again_and_again_takes_its_room_once() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(64).init().mounted();
    let empty = available(&pool.mountpoint);
    assert_eq!(write_attributes(&pool, 120), 120);
    pool.run("gc", &[]).ok();
    fill(&pool.path("filling"), 1);
    pool.umount();
    let live = journal_bytes(&pool.disks[0]);
    for _ in 0..5 {
        let (before, mut gc) =
            (journal_bytes(&pool.disks[0]), Background::start(&mut pool.command("gc", &[])));
        while journal_bytes(&pool.disks[0]) < before + live / 2 && gc.so_far().code.is_none() {}
        signal(gc.pid(), Signal::KILL);
        gc.finish();
        assert!(journal_bytes(&pool.disks[0]) < live * 9 / 4);
    }
    pool.mount();
    fs::remove_file(pool.path("filling")).unwrap();
    fs::remove_dir_all(pool.path("attributes")).unwrap();
    await_room(&pool, empty);
}

#[test]
fn bytes_accepted_before_all_drives_were_filled_are_kept_and_deleting_works() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(48).init().mounted();
    Tree::write(&pool.path("doomed"), 1, 1, 30 << 20);
    let accepted = seeded_bytes(2, 100_000);
    fs::write(pool.path("accepted"), &accepted).unwrap();
    pool.disks.iter().for_each(|disk| fill_drive(disk));
    sync(&pool);
    fs::remove_dir_all(pool.path("doomed")).unwrap();
    await_room(&pool, 25 * MIB);
    pool.remount();
    assert!(fs::read(pool.path("accepted")).unwrap() == accepted);
}

/// As the first release could leave it: no reserve, and not a page free on any drive.
#[test]
fn a_pool_with_no_room_for_a_single_record_gets_free_once_it_is_mounted() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    for spec in [Spec::preset("mirror-2", &[2]), Spec::reed_solomon(2, 1)] {
        let pool = TestPool::new(&spec).on_drives(48).init().mounted();
        let kept = Tree::write(&pool.path("kept"), 1, 20, 1 << 20);
        Tree::write(&pool.path("doomed"), 2, 1, 10 << 20);
        write_attributes(&pool, 40);
        pool.umount();
        for disk in &pool.disks {
            shell(r#"rm "$1"/*/journal/reserve*"#, &[disk]).ok();
            fill_drive(disk);
        }
        pool.mount();
        assert!(pool.log().contains("writing the journal anew"));
        fs::remove_dir_all(pool.path("doomed")).unwrap();
        sync(&pool);
        await_room(&pool, 2 * MIB);
        pool.wait_for_health("healthy");
        pool.umount();
        fs::remove_dir_all(&pool.state_dir).unwrap();
        pool.drives[0].umount();
        pool.mount();
        kept.verify();
        assert_eq!(fs::read_dir(pool.path("attributes")).unwrap().count(), 40);
    }
}

/// The drives are roomy, so the pool accepts more than their reserves hold, and are then filled at a stroke.
#[test]
fn deleting_makes_room_for_accepted_changes_that_fit_nowhere() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2])).on_drives(1024).init().mounted();
    fs::write(pool.path("doomed"), seeded_bytes(1, 12 << 20)).unwrap();
    pool.remount();
    // A commit may come before the drives are full, and then this is tried again.
    let is_jammed = |attempt: &u64| {
        pool.disks.iter().for_each(|disk| drop(shell(r#"rm -f "$1"/other*; sync -f "$1""#, &[disk]).ok()));
        wait_until("the room shows", || available(&pool.mountpoint) > 600 * MIB);
        let daemon = pool.pid();
        for number in 0..24 {
            let file = File::create(pool.path(format!("{attempt}-{number}"))).unwrap();
            rustix::fs::fsetxattr(&file, "user.a", &seeded_bytes(number, 60_000), XattrFlags::empty())
                .unwrap();
        }
        signal(daemon, Signal::STOP);
        for disk in &pool.disks {
            let ballast = File::create(disk.join("other-ballast")).unwrap();
            rustix::fs::fallocate(&ballast, FallocateFlags::empty(), 0, available(disk) - 2 * MIB).unwrap();
            fill_drive(disk);
        }
        signal(daemon, Signal::CONT);
        let synced = File::open(&pool.mountpoint).unwrap().sync_all();
        synced.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::StorageFull)).is_err()
    };
    let attempt = (0..5).find(is_jammed).unwrap();

    fs::remove_file(pool.path("doomed")).unwrap();
    wait_until("the changes are durable", || File::open(&pool.mountpoint).unwrap().sync_all().is_ok());
    pool.kill();
    pool.mount();
    assert!(!pool.path("doomed").exists());
    for number in 0..24 {
        let mut value = vec![0; 60_000];
        rustix::fs::getxattr(pool.path(format!("{attempt}-{number}")), "user.a", &mut value[..]).unwrap();
        assert!(value == seeded_bytes(number, 60_000));
    }
}

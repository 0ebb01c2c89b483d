//! Drives and links as people have them: SSHFS with delay, subvolumes, rclone, NTFS.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::*;

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";
const SSHFS_NEEDS: [&str; 4] = ["root", "fuse", "sshfs", SFTP_SERVER];

/// An uncached SSHFS mount, joined to its server by pipes that delay every answer.
struct Sshfs {
    processes: [Child; 2],
    round_trip_millis: Arc<AtomicU64>,
}

impl Sshfs {
    fn mount(far: &Path, at: &Path) -> Self {
        [far, at].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        let mut server =
            Command::new(SFTP_SERVER).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut sshfs = Command::new("sshfs");
        sshfs.args(["-f", "-o", "passive,dir_cache=no,attr_timeout=0,entry_timeout=0"]);
        sshfs.arg(format!("far:{}", far.display())).arg(at);
        let mut sshfs = sshfs.stdin(Stdio::piped()).stdout(server.stdin.take().unwrap()).spawn().unwrap();

        let (mut answers, mut to_client) = (server.stdout.take().unwrap(), sshfs.stdin.take().unwrap());
        let (round_trip_millis, (send, in_flight)) = (Arc::new(AtomicU64::new(0)), mpsc::channel());
        let delay = round_trip_millis.clone();
        thread::spawn(move || {
            let mut bytes = vec![0; 1 << 20];
            while let Ok(len @ 1..) = answers.read(&mut bytes) {
                let due = Instant::now() + Duration::from_millis(delay.load(Relaxed));
                let _ = send.send((due, bytes[..len].to_vec()));
            }
        });
        thread::spawn(move || {
            for (due, bytes) in in_flight {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let _ = to_client.write_all(&bytes);
            }
        });
        let link = Self { processes: [sshfs, server], round_trip_millis };
        wait_until("SSHFS is mounted", || is_mountpoint(at));
        link
    }

    fn set_round_trip(&self, millis: u64) {
        self.round_trip_millis.store(millis, Relaxed);
    }
}

impl Drop for Sshfs {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

fn tmpfs(at: &Path, mebibytes: u64) {
    shell(r#"mkdir -p "$1"; mount -t tmpfs -o size="$2"m disk "$1""#, &[&at, &mebibytes.to_string()]).ok();
}

/// The free bytes of all disks together, in MiB.
fn free_mebibytes(pool: &TestPool) -> u64 {
    pool.disk_counters("free").iter().sum::<u64>() >> 20
}

#[track_caller]
fn assert_named_together(warning: &str, pool: &TestPool, expected: &[bool]) {
    let named: Vec<_> = (0..pool.disks.len()).map(|disk| warning.contains(pool.disk(disk))).collect();
    assert_eq!(named, expected, "{warning}");
}

#[test]
fn twin_drives_behind_one_mount_each_count_and_two_folders_of_one_drive_count_once() {
    if !have(&SSHFS_NEEDS) {
        return;
    }
    let mut pool = TestPool::new(&Spec::preset("rs-2-1", &[4]));
    let far = pool.root().join("far");
    ["a1", "a2", "a3", "a5"].iter().for_each(|drive| tmpfs(&far.join(drive), 100));
    shell(r#"cd "$1"; mkdir a4 a3/inner; mount --bind a3/inner a4"#, &[&far]).ok();
    let _link = Sshfs::mount(&far, &pool.root().join("disks"));

    let warning = pool.run("init", &[]).ok().says("share one device").stderr;
    assert_named_together(&warning, &pool, &[false, false, true, true]);
    pool.mount();
    assert!((290..300).contains(&free_mebibytes(&pool)), "{:#}", pool.status());
    pool.umount();
    assert!((290..300).contains(&free_mebibytes(&pool)), "{:#}", pool.status());

    pool.mount();
    pool.rewrite(&Spec::preset("rs-2-1", &[5]).toml());
    let applied = pool.run("apply", &["--yes"]).ok();
    assert!(!applied.stderr.contains("share one device"), "{applied}");
    pool.wait_for("the new drive counts", |_| (388..400).contains(&free_mebibytes(&pool)));
    pool.umount();
}

#[test]
fn one_drive_behind_two_mounts_counts_once_and_one_server_is_no_two_clouds() {
    if !have(&SSHFS_NEEDS) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[1, 1]));
    let far = pool.root().join("far");
    tmpfs(&far, 100);
    let _links = [0, 1].map(|disk| Sshfs::mount(&far.join(disk.to_string()), &pool.disks[disk]));
    pool.run("init", &[]).ok().says("share one device").says("in different clouds but all on far");
    pool.mount();
    assert!((95..100).contains(&free_mebibytes(&pool)), "{:#}", pool.status());
    pool.umount();
}

#[test]
fn subvolumes_of_one_btrfs_share_their_room_and_their_fate() {
    if !have(&["loop", "fuse", "mkfs.btrfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2]));
    let script = r#"cd "$1"; truncate -s 400M image; mkfs.btrfs -q image; mount -o loop image disks
        for disk in a1 a2; do btrfs subvolume create disks/$disk; done"#;
    shell(script, &[&pool.root()]).ok();
    pool.run("init", &[]).ok().says("share one device");
    assert!((200..400).contains(&free_mebibytes(&pool)), "{:#}", pool.status());
}

/// A mirror whose disk 0 is small, which makes the shards small, and whose last disk is over SSHFS.
fn pool_with_a_far_disk(disk_timeout: &str) -> (TestPool, Sshfs, PathBuf) {
    let spec = Spec::preset("mirror-2", &[3]).set("disk_timeout", disk_timeout);
    let pool = TestPool::from_toml(&spec.toml().replace("disks/a3", "near/a3"));
    let far = pool.root().join("far");
    tmpfs(&pool.disks[0], 8);
    // In memory too, as the machine's own drive could stall for longer than the timeout.
    [&pool.disks[1], &far].into_iter().for_each(|disk| tmpfs(disk, 1024));
    fs::create_dir_all(far.join("a3")).unwrap();
    let link = Sshfs::mount(&far, &pool.root().join("near"));
    (pool, link, far.join("a3"))
}

fn shards_in(disk: &Path) -> Vec<PathBuf> {
    files_below(disk).into_iter().filter(|file| file.parent().unwrap().ends_with("shards")).collect()
}

#[test]
fn work_that_grows_with_the_pool_never_faults_a_slow_disk() {
    if !have(&SSHFS_NEEDS) {
        return;
    }
    let (pool, link, far) = pool_with_a_far_disk("'2s'");
    let pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 3, 12 << 20);
    // Each mount adds a journal file.
    (0..15).for_each(|_| pool.remount());
    pool.umount();
    let shards = shards_in(&far);
    assert!(shards.len() > 128, "{} shards", shards.len());
    // The inventory goes from the newest to the oldest, so it must get to its end to find this.
    fs::remove_file(&shards[0]).unwrap();

    link.set_round_trip(20);
    pool.mount();
    pool.wait_for("the loss is found and healed", |status| {
        status["disks"][2]["checksum_errors"] == 1 && status["health"] == "healthy"
    });
    tree.verify();
    pool.umount();
    assert!(!pool.log().contains("faulted"), "{}", pool.log());

    // Erasing a disk is one job too, however many files it has.
    link.set_round_trip(0);
    pool.mount();
    let folder = shards[0].parent().unwrap();
    (0..100).for_each(|number| fs::write(folder.join(format!("{number}.new")), "").unwrap());
    let new = pool.root().join("new");
    fs::create_dir(&new).unwrap();
    link.set_round_trip(10);
    pool.run("replace", &["a3", new.to_str().unwrap(), "--yes"]).ok();
    assert_eq!(fs::read_dir(&far).unwrap().count(), 0);
    pool.umount();
}

#[test]
fn a_disk_across_the_world_is_mounted_written_and_taken_back() {
    if !have(&SSHFS_NEEDS) {
        return;
    }
    let pool = TestPool::from_toml(&Spec::preset("mirror-2", &[2]).toml().replace("disks/a2", "near/a2"));
    let far = pool.root().join("far");
    tmpfs(&far, 100);
    fs::create_dir(far.join("a2")).unwrap();
    let link = Sshfs::mount(&far, &pool.root().join("near"));
    let pool = pool.init();

    link.set_round_trip(200);
    pool.mount();
    fs::write(pool.path("first"), "near and far").unwrap();
    pool.run("offline", &["a2"]).ok();
    pool.run("online", &["a2"]).ok();
    link.set_round_trip(0);
    pool.umount();

    fs::rename(far.join("a2"), far.join("away")).unwrap();
    pool.mount();
    link.set_round_trip(200);
    fs::rename(far.join("away"), far.join("a2")).unwrap();
    let is_back = || pool.status()["health"] == "healthy";
    assert!(holds_within(2 * PATIENCE, is_back), "{:#}", pool.status());
    link.set_round_trip(0);
    pool.umount();
    assert!(!pool.log().contains("faulted"), "{}", pool.log());
    pool.take_away(0);
    pool.run("mount", &["--read-only"]).ok();
    assert_eq!(fs::read(pool.path("first")).unwrap(), b"near and far");
    pool.umount();
}

fn rclone(pool: &TestPool, at: &Path, cache_mode: &str) -> Background {
    let backing = pool.root().join(format!("bucket-{cache_mode}"));
    [&backing, at].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
    let mut command = Command::new("rclone");
    command.args(["--config", "/dev/null", "mount", "--vfs-cache-mode", cache_mode, "--cache-dir"]);
    let rclone = Background::start(command.arg(pool.root().join("cache")).arg(backing).arg(at));
    wait_until("rclone has mounted", || is_mountpoint(at));
    rclone
}

#[test]
fn a_folder_that_cannot_append_is_refused_by_init_apply_and_replace() {
    if !have(&["root", "fuse", "rclone"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::preset("mirror-2", &[3]));
    let unfit = pool.disks[2].clone();
    let _plain = rclone(&pool, &unfit, "off");
    let refuses = |ran: Ran| {
        ran.exits(1).says(unfit.to_str().unwrap()).says("to append").says("--vfs-cache-mode writes");
        assert_eq!(fs::read_dir(&unfit).unwrap().count(), 0);
    };
    refuses(pool.run("init", &[]));
    assert!(pool.disks.iter().all(|disk| fs::read_dir(disk).unwrap().next().is_none()));

    // The remedy works.
    let _cached = rclone(&pool, &pool.disks[1], "writes");
    pool.rewrite(&Spec::preset("mirror-2", &[2]).toml());
    let mut pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 5, 100_000);
    refuses(pool.run("replace", &["a1", unfit.to_str().unwrap(), "--yes"]));
    pool.rewrite(&Spec::preset("mirror-2", &[3]).toml());
    refuses(pool.run("apply", &["--yes"]));
    let later = Tree::write(&pool.path("later"), 2, 5, 100_000);
    pool.remount();
    tree.verify();
    later.verify();
    assert_eq!(pool.status()["health"], "healthy");
    pool.umount();
    assert!(!pool.log().contains("faulted"), "{}", pool.log());
}

#[test]
fn a_drive_without_modes_is_warned_of_until_it_is_closed_to_others() {
    if !have(&["root", "fuse", "loop", "ntfs-3g", "mkfs.ntfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::preset("mirror-2", &[2]));
    let script = r#"cd "$1"; truncate -s 64M image; mkfs.ntfs -F -f -q image; ntfs-3g image disks/a2"#;
    shell(script, &[&pool.root()]).ok();
    let warning = pool.run("init", &[]).ok().says("ignores file modes").stderr;
    assert_named_together(&warning, &pool, &[false, true]);
    pool.mount().says("ignores file modes");
    pool.umount();
    wait_until("the drive unmounts", || shell(r#"umount "$1""#, &[&pool.disks[1]]).code == Some(0));
    let remount =
        || shell(r#"cd "$1"; ntfs-3g -o umask=077 image disks/a2"#, &[&pool.root()]).code == Some(0);
    wait_until("the drive mounts", remount);
    assert_eq!(pool.status()["warnings"], serde_json::json!([]));
}

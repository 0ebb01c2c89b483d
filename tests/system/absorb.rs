//! `absorb` from nearly full loop drives that are the pool's own, with power cuts and read errors.
//!
//! `STRATUSFS_POWER_CUTS` sets the least number of cuts.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{
    Background, Drive, Manifest, Spec, TestPool, examples, have, is_running, seeded_bytes, shell, signal,
    wait_until,
};

const DEFAULT_CUTS: u64 = 4;
const AUTO: &str = "family = 'reed-solomon'\nparity = 1\ndata = 'auto'";

fn free_bytes(drive: &Path) -> u64 {
    let found = rustix::fs::statvfs(drive).unwrap();
    found.f_bavail * found.f_frsize
}

/// Fills a drive until `spare_bytes` are left. Its larger files have a second name, far from the first.
fn fill(drive: &Path, seed: u64, spare_bytes: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for index in 0.. {
        let Some(room) = free_bytes(drive).checked_sub(spare_bytes).filter(|room| *room > 0) else { break };
        let len = (random.u64(..1 << 20) >> random.u32(..4)).min(room);
        let [first, second] = ["media", "torrents"].map(|top| drive.join(format!("{top}/{}", index % 5)));
        let name = format!("{seed}-{index}");
        [&first, &second].into_iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        fs::write(first.join(&name), seeded_bytes(random.u64(..), len as usize)).unwrap();
        if len > 200_000 {
            fs::hard_link(first.join(&name), second.join(&name)).unwrap();
        }
    }
    shell(r#"sync -f "$1""#, &[&drive]).ok();
}

/// As after SnapRAID: the last drive held the parity and is empty, and the others have a fifth left.
fn full_drives(spec: &Spec, mebibytes: &[u64], seed: u64) -> TestPool {
    let mut pool = TestPool::new(&spec.clone().set("state_dir", "'system/state'"));
    pool.drives = pool.disks.iter().zip(mebibytes).map(|(disk, size)| Drive::new(disk, *size)).collect();
    pool.drives.push(Drive::new(&pool.root().join("system"), 256));
    for (index, drive) in folders(&pool).into_iter().map(Path::new).enumerate() {
        fill(drive, 10 * seed + index as u64, free_bytes(drive) / 5);
    }
    pool.init()
}

fn folders(pool: &TestPool) -> Vec<&str> {
    (0..pool.disks.len() - 1).map(|index| pool.disk(index)).collect()
}

fn start(pool: &TestPool) -> Background {
    Background::start(pool.command("absorb", &folders(pool)).args(["--yes", "--json"]))
}

#[track_caller]
fn assert_all_is_moved(pool: &TestPool, expected: &Manifest) {
    Manifest::of(&folders(pool)).assert_is(&Manifest::default());
    pool.umount();
    pool.drives[0].umount();
    pool.mount();
    Manifest::of(&[&pool.mountpoint]).assert_is(expected);
}

#[test]
fn nearly_full_drives_move_into_a_pool_on_themselves() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    for (spec, sizes) in [(Spec::reed_solomon(3, 1), [40; 4]), (Spec::new(AUTO, &[4]), [32, 48, 64, 64])] {
        let pool = full_drives(&spec, &sizes, 0);
        let (expected, room) =
            (Manifest::of(&folders(&pool)), pool.status()["space"]["available"].as_u64().unwrap());
        let moved =
            start(&pool).finish().ok().says("Everything will fit").json()["bytes_moved"].as_u64().unwrap();
        println!("{sizes:?}: moved {moved} bytes into a pool that had room for {room}");
        assert!(moved > 3 * room);
        assert_all_is_moved(&pool, &expected);
    }
}

#[test]
fn the_manuals_way_from_mergerfs_works() {
    if !have(&["fuse", "loop", "mergerfs"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(3, 1)).on_drives(32);
    pool.disks[..3].iter().zip(0..).for_each(|(drive, seed)| fill(drive, seed, free_bytes(drive) / 4));
    let set_up = r#"cd "$1"; mkdir mnt; mergerfs "$PWD/disks/a1:$PWD/disks/a2:$PWD/disks/a3" mnt"#;
    shell(set_up, &[&pool.root()]).ok();
    let expected = Manifest::of(&folders(&pool));
    let snapraid =
        r#"cd "$1"; fallocate -l 20M disks/a4/snapraid.parity; date | tee disks/a{1,2}/snapraid.content"#;
    shell(snapraid, &[&pool.root()]).ok();
    let page = "docs/moving-in.md";
    for step in examples(page, "sh") {
        let script = step
            .replace("/mnt/disk", "disks/a")
            .replace("/mnt/parity1", "disks/a4")
            .replace("/mnt/storage", "mnt")
            .replace("new tank", "new --force --output pool.toml --state-dir state own")
            .replace("absorb tank", "absorb --yes tank")
            .replace(" tank", " ./pool.toml");
        shell(&format!("cd \"$1\"\n{script}"), &[&pool.root()]).ok();
        if step.contains("stratusfs new") {
            let mut config: toml::Table = fs::read_to_string(&pool.file).unwrap().parse().unwrap();
            config.extend(examples(page, "toml")[0].parse::<toml::Table>().unwrap());
            fs::write(&pool.file, config.to_string()).unwrap();
        }
    }
    assert_all_is_moved(&pool, &expected);
}

#[test]
fn the_forecast_counts_the_parity_and_the_largest_file() {
    if !have(&["fuse", "loop"]) {
        return;
    }
    let pool = TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(40).init();
    let disks = [0, 1, 2].map(|index| pool.disk(index));
    let fits = |script: &str| {
        shell(&format!(r#"rm -f "$1"/f* "$2"/f* "$3"/f*; {script}"#), &[&disks[0], &disks[1], &disks[2]])
            .ok();
        pool.run("absorb", &[&disks[..], &["--dry-run", "--json"]].concat()).json()["fits"] == true
    };
    let in_pieces = |disks| {
        format!(
            r#"for disk in {disks}; do head -c 22M /dev/urandom | split -b 1M - "$disk/f${{disk##*/}}"; done"#
        )
    };
    assert!(fits(&in_pieces(r#""$1" "$2""#)));
    assert!(!fits(&in_pieces(r#""$@""#)), "no room is left for the parity");
    assert!(!fits(r#"head -c 22M /dev/urandom > "$1/file""#), "its copy must fit beside it");
    assert!(fits(r#"head -c 1M /dev/urandom > "$1/file"; truncate -s 1G "$1/file""#));
}

#[test]
fn a_file_with_a_read_error_stays_and_the_rest_moves() {
    if !have(&["fuse", "loop", "debugfs"]) {
        return;
    }
    let mut pool = TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted();
    let old = pool.root().join("old");
    pool.drives.push(Drive::new(&old, 32));
    shell(r#"cd "$1"; seq 400000 > bad; seq 1000 > good"#, &[&old]).ok();
    pool.drives[0].umount();
    // The file's last extent is pointed at the last blocks of the drive, which are then cut off.
    let script = r#"debugfs -w -R "sif bad block[5] 7500" "$1"; mount -o loop "$1" "$2"
        truncate -s $((7600 * 4096)) "$1"; losetup -c "$(findmnt -no SOURCE "$2")""#;
    shell(script, &[&pool.drives[0].image, &old]).ok();
    pool.run("absorb", &[old.to_str().unwrap(), "--yes"])
        .exits(1)
        .says("bad\tit cannot be read: Input/output");
    assert!(old.join("bad").exists() && !pool.path("bad").exists());
    assert!(pool.path("good").exists() && !old.join("good").exists());
}

#[test]
fn power_cuts_lose_nothing() {
    if !have(&["fuse", "loop", "xfs_io"]) {
        return;
    }
    let least_cuts = std::env::var("STRATUSFS_POWER_CUTS").map_or(DEFAULT_CUTS, |cuts| cuts.parse().unwrap());
    let (mut random, mut cuts, mut moves) = (fastrand::Rng::with_seed(7), 0, 0);
    while cuts < least_cuts {
        let pool = full_drives(&Spec::reed_solomon(2, 1), &[40; 3], moves).mounted();
        let expected = Manifest::of(&folders(&pool));
        while cuts < least_cuts {
            let daemon = if cuts % 2 == 0 { Some(pool.pid()) } else { None };
            if daemon.is_none() {
                pool.umount();
            }
            // The cut comes within a batch or two of the moment when some originals have gone.
            let media = || {
                pool.disks
                    .iter()
                    .map(|disk| crate::common::files_below(&disk.join("media")).len())
                    .sum::<usize>()
            };
            let (before, mut run) = (media(), start(&pool));
            wait_until("some files have moved", || media() < before || run.so_far().code.is_some());
            thread::sleep(Duration::from_millis(random.u64(..400) >> random.u32(..6)));
            if run.so_far().code.is_some() {
                run.finish().ok();
                break;
            }
            // Every third time the drives fail one by one, under a run that goes on.
            let worker = daemon.unwrap_or(run.pid());
            if cuts % 3 != 2 {
                signal(worker, Signal::KILL);
            }
            let mut drives: Vec<_> = pool.drives.iter().collect();
            random.shuffle(&mut drives);
            // The deletions on one drive have just become durable, whatever the pool has not synced.
            shell(r#"sync -f "$1""#, &[&pool.disks[random.usize(..2)]]).ok();
            drives.iter().for_each(|drive| drive.cut_power());
            signal(worker, Signal::KILL);
            wait_until("the run has died", || !is_running(worker));
            run.finish();
            drives.iter().for_each(|drive| drive.umount());
            drives.iter().for_each(|drive| drive.mount());
            pool.mount();
            pool.wait_for_health("healthy");
            let left = expected
                .assert_is_split_between(&Manifest::of(&[&pool.mountpoint]), &Manifest::of(&folders(&pool)));
            cuts += 1;
            println!("cut {cuts}: {left} files are still outside");
        }
        start(&pool).finish().ok();
        assert_all_is_moved(&pool, &expected);
        moves += 1;
    }
    println!("{cuts} cuts in {moves} moves, nothing lost");
}

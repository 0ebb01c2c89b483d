//! Power cuts on loop drives: each, and the state directory's, is shut down and loses what was not synced.
//!
//! `STRATUSFS_POWER_CUTS` sets their number.

use std::fs::{self, File};
use std::io::Write;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{
    Background, Drive, Ledger, Spec, TestPool, Tree, have, is_running, seeded_bytes, shell, signal,
    wait_until,
};

const DEFAULT_CUTS: u64 = 30;
const DEFAULT_CUTS_WITH_A_TIER: u64 = 10;
const SLOW_DISKS: usize = 5;
const STREAM_BYTES: usize = 6 << 20;

fn on_each(drives: &[Drive], work: impl Fn(usize, &Drive) + Sync) {
    thread::scope(|scope| {
        for (index, drive) in drives.iter().enumerate() {
            let work = &work;
            scope.spawn(move || work(index, drive));
        }
    });
}

/// Never syncs, so any beginning of it may survive. It leaves much for gc to do.
fn stream(pool: &TestPool, bytes: &[u8]) -> std::io::Result<()> {
    loop {
        let mut file = File::create(pool.path("stream"))?;
        for piece in bytes.chunks(100_000) {
            file.write_all(piece)?;
            thread::sleep(Duration::from_millis(4));
        }
    }
}

/// Waits until the daemon is at a job, and tells whether that came before the command's end.
fn catch_at_work(pool: &TestPool, command: &mut Background) -> bool {
    while command.so_far().code.is_none() {
        if pool.status()["jobs"][0].is_object() {
            return true;
        }
    }
    false
}

#[test]
fn power_cuts_lose_nothing_that_was_synced() {
    cut_power_again_and_again(Spec::reed_solomon(3, 2), 0);
}

#[test]
fn power_cuts_on_a_pool_that_is_95_percent_full_lose_nothing_that_was_synced() {
    cut_power_again_and_again(Spec::reed_solomon(3, 2), 95);
}

#[test]
fn power_cuts_with_a_tier_lose_nothing_that_was_synced() {
    cut_power_again_and_again(Spec::reed_solomon(3, 2).with_tier("size = '24MiB'\nflush_after = '1s'"), 0);
}

fn cut_power_again_and_again(spec: Spec, percent_full: u64) {
    if !have(&["fuse", "loop", "xfs_io"]) {
        return;
    }
    let has_tier = spec.fast.is_some();
    let default_cuts = if has_tier { DEFAULT_CUTS_WITH_A_TIER } else { DEFAULT_CUTS };
    let least_cuts = std::env::var("STRATUSFS_POWER_CUTS").map_or(default_cuts, |cuts| cuts.parse().unwrap());
    // Small drives, so that segments are short and checkpoints frequent.
    let mut pool = TestPool::new(&spec.set("state_dir", "'system/state'")).on_drives(96);
    pool.drives.push(Drive::new(&pool.root().join("system"), 256));
    let pool = pool.init().mounted();
    let tree = Tree::write(&pool.path("tree"), 1, 30, 6 << 20);
    let space = pool.status()["space"].clone();
    let [live, available] = ["live", "available"].map(|field| space[field].as_u64().unwrap());
    let cold_bytes = ((live + available) * percent_full / 100).saturating_sub(live);
    let cold = Tree::write(&pool.path("cold"), 2, 1, cold_bytes as usize);
    let mut ledgers: Vec<_> =
        (0..3).map(|seed| Ledger::new(&pool.path(format!("ledger-{seed}")), seed)).collect();
    let (mut random, streamed) = (fastrand::Rng::with_seed(5), seeded_bytes(9, STREAM_BYTES));
    let (mut absent, mut cuts, mut jobs_cut_short) = (None::<usize>, 0, 0);

    // Five kinds in turn: plain; a disk stays away; it returns, blank every other time, and is being
    // rebuilt; gc and a checkpoint, or a flush, are running; the drives fail one by one under a live daemon.
    // After the third and the fourth, any one disk comes back only when all has been verified.
    // On a quick machine a job may end before its cut, so the cuts go on until one has caught a job.
    while cuts < least_cuts || jobs_cut_short == 0 && cuts < least_cuts + 100 {
        let cut = cuts;
        cuts += 1;
        let (kind, pid) = (cut % 5, pool.pid());
        let job = match (kind, absent.take_if(|_| kind == 2)) {
            (_, Some(disk)) => {
                pool.drives[disk].mount();
                if cut % 2 == 0 {
                    pool.wait_for_disk(disk, "online");
                    Some(pool.command("heal", &[]))
                } else {
                    wait_until("it is blank", || fs::remove_dir_all(pool.labelled_folder(disk)).is_ok());
                    absent = Some(disk);
                    Some(pool.command("replace", &[pool.disk(disk), "--yes"]))
                }
            }
            (3, _) if has_tier && cut % 2 == 1 => Some(pool.command("flush", &[])),
            (3, _) => Some(pool.command("gc", &["--yes"])),
            _ => None,
        };
        thread::scope(|scope| {
            for ledger in &mut ledgers {
                if let Err(error) = ledger.step() {
                    // With a disk away, gc waits, so the last few percent may run out.
                    assert!(percent_full > 0 && error.kind() == std::io::ErrorKind::StorageFull, "{error}");
                    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
                    ledger.verify();
                }
                scope.spawn(|| while ledger.step().is_ok() {});
            }
            scope.spawn(|| stream(&pool, &streamed));
            thread::sleep(Duration::from_millis(random.u64(..300)));
            let mut job = job.map(|mut job| Background::start(&mut job));
            let is_at_work = job.as_mut().is_some_and(|job| catch_at_work(&pool, job));
            thread::sleep(Duration::from_millis(if is_at_work {
                random.u64(..10)
            } else {
                random.u64(20..200)
            }));
            if kind != 4 {
                signal(pid, Signal::KILL);
            }
            on_each(&pool.drives, |index, drive| {
                if absent != Some(index) || kind == 2 {
                    drive.cut_power();
                }
            });
            signal(pid, Signal::KILL);
            wait_until("the daemon has died", || !is_running(pid));
            jobs_cut_short += job.map_or(0, |job| u32::from(is_at_work && job.finish().code != Some(0)));
        });

        let was_away = absent.filter(|_| kind != 2);
        let being_replaced = absent.take_if(|_| kind == 2);
        // With a tier, every other disk that stays away is a fast one. A mirror of two bears no second loss.
        let leavers = if has_tier && cut % 2 == 0 { SLOW_DISKS..pool.disks.len() } else { 0..SLOW_DISKS };
        absent = absent.or((kind == 0).then(|| random.usize(leavers)));
        let late = [2, 3].contains(&kind).then(|| random.usize(..SLOW_DISKS));
        on_each(&pool.drives, |index, drive| {
            if was_away != Some(index) {
                drive.umount();
            }
            if absent.or(late) != Some(index) {
                drive.mount();
            }
        });
        println!("cut {cut}, disk {:?} away, disk {being_replaced:?} being replaced", absent.or(late));
        pool.mount();
        ledgers.iter_mut().for_each(Ledger::verify);
        tree.verify();
        match fs::read(pool.path("stream")) {
            Ok(found) => assert!(streamed.starts_with(&found), "wrong bytes in the unsynced file"),
            Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::NotFound),
        }
        if let Some(disk) = late {
            pool.drives[disk].mount();
        }
        if let Some(disk) = being_replaced {
            // Unless the cut came after the new disk had joined.
            let again = pool.run("replace", &[pool.disk(disk), "--yes"]);
            assert!(again.code == Some(0) || again.stderr.contains("not blank"), "{again}");
            pool.wait_for_disk(disk, "online");
        }
        if kind == 4 {
            pool.wait_for_health("healthy");
        }
    }

    absent.inspect(|disk| pool.drives[*disk].mount());
    pool.wait_for_health("healthy");
    pool.run("scrub", &[]).ok().says("No damage found");
    pool.umount();
    shell(r#"rm -r "$1""#, &[&pool.state_dir]).ok();
    pool.mount();
    ledgers.iter_mut().for_each(Ledger::verify);
    tree.verify();
    cold.verify();
    let synced: u64 = ledgers.iter().map(|ledger| ledger.synced).sum();
    println!(
        "{percent_full}% full: {cuts} cuts, {jobs_cut_short} of them in a job; {synced} synced changes, none lost"
    );
    assert!(jobs_cut_short > 0);
}

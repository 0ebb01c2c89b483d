//! A drive that has been idle for long is spinning up, and one that has not is stuck.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use stratusfs::disk::{Lane, Pace, Profile};
use stratusfs::meta::records::Ino;
use stratusfs::pool::Pool;

use super::drives::Watched;
use crate::stories::{pool_of, write};

const SLEEPS_AFTER: Duration = Duration::from_millis(300);
static SLEEPY: Profile = Profile { sleeps_after: SLEEPS_AFTER, ..Profile::DIRECTORY };

/// A pool with one file, whose drives have been idle for longer than [`SLEEPS_AFTER`].
fn idle_pool(preset: &str, disks: usize, profile: &'static Profile) -> (Watched, Arc<Pool>, Ino) {
    let (machine, config) = pool_of(preset, disks, 256 << 20);
    let (drives, pool) = Watched::open_pool(&machine, &config, Some(profile));
    let ino = write(&pool, "file", &vec![7; 1 << 20]);
    pool.store.space.settle();
    thread::sleep(2 * SLEEPS_AFTER);
    drives.state().are_asleep = true;
    (drives, pool, ino)
}

fn read(pool: &Pool, ino: Ino) {
    assert!(pool.fs.read(ino, 8192, 4096).unwrap()[..] == [7; 4096]);
}

#[test]
fn small_reads_wake_one_drive_however_long_that_takes_and_it_is_not_slow_afterwards() {
    let case = |(preset, disks): (&str, usize)| {
        let (drives, pool, ino) = idle_pool(preset, disks, &SLEEPY);
        thread::scope(|scope| {
            scope.spawn(|| read(&pool, ino));
            drives.await_spin_up();
            // Long enough for any other read to count as stuck. Meanwhile the program asks again, and the
            // watchdog and a monitor go on asking.
            for _ in 0..4 {
                thread::sleep(Profile::DIRECTORY.stuck_after.1 / 2);
                scope.spawn(|| read(&pool, ino));
                pool.fs.usage().unwrap();
                pool.status();
            }
            drives.end_spin_up();
        });
        assert_eq!(drives.state().woken.len(), 1, "{preset}");
        assert!(
            pool.disks.sound_links().iter().all(|link| pool.disks.pace(link) == Pace::Normal),
            "{preset}"
        );
    };
    thread::scope(|scope| {
        for pool in [("rs-4-2", 6), ("mirror-2", 2), ("avail-9", 9), ("flex-mds-4", 4)] {
            scope.spawn(move || case(pool));
        }
    });
}

#[test]
fn a_drive_that_stops_in_use_or_never_wakes_is_gone_round() {
    static WAKEFUL: Profile = Profile { sleeps_after: Duration::MAX, ..Profile::DIRECTORY };
    static IMPATIENT: Profile = Profile { spin_up: Duration::from_secs(1), ..SLEEPY };
    for profile in [&WAKEFUL, &IMPATIENT] {
        let (drives, pool, ino) = idle_pool("rs-4-2", 6, profile);
        read(&pool, ino);
        assert!(pool.disks.sound_links().len() == 6 && drives.state().woken.len() == 5);
        drives.end_spin_up();
    }
}

#[test]
fn nobody_waits_for_a_drive_to_spin_up_while_enough_others_are_awake() {
    let (drives, pool, ino) = idle_pool("rs-4-2", 6, &SLEEPY);
    thread::scope(|scope| {
        scope.spawn(|| read(&pool, ino));
        let (path, mut others) = (drives.await_spin_up(), pool.disks.sound_links());
        let waking = others.remove(others.iter().position(|link| link.path == path).unwrap());
        thread::sleep(2 * SLEEPY.late_after);
        let keep_awake = || others.iter().for_each(|link| link.run(Lane::Sync, |_| Ok(())).wait().unwrap());
        keep_awake();
        let second = scope.spawn(|| read(&pool, ino));
        while !second.is_finished() {
            keep_awake();
            thread::sleep(Duration::from_millis(10));
        }
        let pace = pool.disks.pace(&waking);
        drives.end_spin_up();
        assert_eq!(pace, Pace::Waking);
    });
}

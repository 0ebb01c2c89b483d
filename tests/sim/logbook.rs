//! The history and the lasting error counts, where they meet crashes, lost disks and full drives.

use std::sync::Arc;

use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::Pool;

use crate::machine::SimulatedMachine;
use crate::stories::{open, pool_of, write};

fn set_mounted(machine: &SimulatedMachine, pool: &Pool, bay: usize, is_mounted: bool) {
    machine.lock().bays[bay].is_mounted = is_mounted;
    pool.recheck_disks();
    pool.adopt_disks();
    pool.observe_disks();
}

fn events(pool: &Pool) -> Vec<String> {
    pool.history().into_iter().map(|event| event.event).collect()
}

fn scrub(pool: &Arc<Pool>) {
    jobs::scrub(&Runner::new(pool), 1.0, &Progress::default()).unwrap();
}

#[test]
fn an_event_that_cannot_be_committed_fails_no_sync_and_no_unmount() {
    let (machine, config) = pool_of("mirror-3", 3, 8 << 20);
    let pool = open(&machine, &config);
    write(&pool, "file", b"durable");
    set_mounted(&machine, &pool, 0, false);
    assert!(pool.logbook.save());
    [1, 2].into_iter().for_each(|bay| set_mounted(&machine, &pool, bay, false));
    pool.logbook.commit_news();
    assert_eq!(events(&pool), ["missing"; 3]);
    pool.fs.sync().unwrap();
    pool.close().unwrap();
}

#[test]
fn an_event_that_waits_for_a_commit_does_not_hide_the_next_change_from_the_commit_thread() {
    let (machine, config) = pool_of("mirror-3", 3, 8 << 20);
    let pool = open(&machine, &config);
    set_mounted(&machine, &pool, 0, false);
    assert!(pool.logbook.save() && !pool.meta.has_changes());
    let signals = pool.meta.dirtied.count();
    pool.fs.create(ROOT, Some(b"file"), NewNode { mode: libc::S_IFREG, ..NewNode::default() }).unwrap();
    assert!(pool.meta.dirtied.count() > signals && pool.meta.has_changes());
}

#[test]
fn a_loose_cable_leaves_the_stored_history_bounded_and_the_old_events_in_it() {
    let (machine, config) = pool_of("mirror-3", 3, 64 << 20);
    let pool = open(&machine, &config);
    scrub(&pool);
    for round in 0..1100 {
        set_mounted(&machine, &pool, 2, round % 2 == 1);
        assert!(pool.logbook.save());
        if round % 10 == 9 {
            pool.checkpoint().unwrap();
        }
    }
    pool.logbook.commit_news();
    let told = events(&pool);
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut fastrand::Rng::with_seed(1)));
    let pool = open(&machine, &config);
    assert_eq!((told.len(), &*told[0], &told), (1000, "scrub", &events(&pool)));

    let writes = || Vec::from_iter(machine.lock().bays.iter().map(|bay| bay.writes));
    let before = writes();
    assert!(pool.logbook.save() && !pool.logbook.has_news());
    pool.store.writing.commit().unwrap();
    assert_eq!(writes(), before, "dropped events were left in the journal");
}

#[test]
fn on_a_full_pool_events_wait_until_a_deletion_has_made_room() {
    let (machine, config) = pool_of("mirror-3", 3, 8 << 20);
    let pool = open(&machine, &config);
    let ino = write(&pool, "large", b"");
    let fill = |chunk: u64| pool.fs.write(ino, chunk << 16, &[7; 1 << 16], Privileges::Keep).is_ok();
    assert!((0..).take_while(|chunk| fill(*chunk)).count() > 10);
    let new = || NewNode { mode: libc::S_IFREG, ..NewNode::default() };
    while pool.fs.create(ROOT, Some(format!("{:0250}", fastrand::u64(..)).as_bytes()), new()).is_ok() {}
    pool.fs.sync().unwrap();
    (0..20).for_each(|round| set_mounted(&machine, &pool, 2, round % 2 == 1));
    assert!(!pool.logbook.save(), "the history took room that is refused to users");

    pool.fs.remove(ROOT, b"large", false).unwrap();
    pool.fs.release(ino, 1);
    jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
    pool.close().unwrap();
    assert_eq!(events(&open(&machine, &config)).len(), 20);
}

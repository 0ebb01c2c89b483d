//! On a full pool, a write waits only for the room that it needs, and gc makes room before that.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stratusfs::fs::{Allocation, Errno, Privileges};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::{Ino, SegmentId};
use stratusfs::pool::Pool;
use stratusfs::store::Claim;

use crate::clock;
use crate::stories::{open, pool_of, write};

static PIECE: [u8; 128 << 10] = [2; 128 << 10];

/// It has 40 segments of 1 MiB, from each of which a tenth has been deleted, and no room besides.
fn full_pool() -> (Arc<Pool>, Ino) {
    clock::restart();
    let (machine, config) = pool_of("rs-2-1", 3, 64 << 20);
    let pool = open(&machine, &config);
    let ino = write(&pool, "old", &vec![1; 40 << 20]);
    for start in (0..40 << 20).step_by(256 << 10) {
        pool.fs.allocate(ino, start, 26 << 10, Allocation { clear: true, keep_size: true }).unwrap();
    }
    let new = write(&pool, "new", b"");
    pool.store.space.settle();
    let floor = pool.store.space.room().floor(Claim::FileBytes);
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = bay.drive.free_bytes() - floor);
    clock::advance(Duration::from_secs(10));
    pool.store.space.settle();
    (pool, new)
}

fn segments_emptied_by(pool: &Pool, work: impl FnOnce()) -> usize {
    let ids = || pool.store.segments.all().iter().map(|segment| segment.id).collect::<BTreeSet<SegmentId>>();
    let before = ids();
    work();
    before.difference(&ids()).count()
}

fn append(pool: &Pool, ino: Ino, piece: usize) -> Result<(), Errno> {
    pool.fs.write(ino, (piece * PIECE.len()) as u64, &PIECE, Privileges::Keep).map_err(|error| error.errno())
}

#[test]
fn a_write_waits_for_few_segments_and_later_ones_still_get_all_the_room() {
    let (pool, ino) = full_pool();
    let mut waits = Vec::new();
    for piece in 0..20 {
        waits.push(segments_emptied_by(&pool, || append(&pool, ino, piece).unwrap()));
    }
    assert!(waits[0] > 0 && waits.iter().all(|segments| *segments <= 4), "{waits:?}");
    assert_eq!((20..40).find_map(|piece| append(&pool, ino, piece).err()), Some(Errno::NOSPC));
}

#[test]
fn gc_makes_room_before_a_write_needs_it_and_then_stops() {
    let (pool, ino) = full_pool();
    let collect = || {
        clock::advance(Duration::from_secs(10));
        segments_emptied_by(&pool, || _ = jobs::collect_in_background(&Runner::new(&pool)).unwrap())
    };
    let emptied = collect();
    assert!((10..38).contains(&emptied), "{emptied}");
    assert_eq!(collect(), 0);
    assert_eq!(
        segments_emptied_by(&pool, || (0..12).for_each(|piece| append(&pool, ino, piece).unwrap())),
        0
    );

    // Now less is left to win than gc would like, and it must not go on copying its own copies.
    pool.fs.sync().unwrap();
    (12..20).for_each(|piece| append(&pool, ino, piece).unwrap());
    collect();
    assert_eq!(collect(), 0);
}

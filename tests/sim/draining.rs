//! A disk that is drained leaves the pool blank, whatever fails on the way.

use std::path::Path;
use std::sync::Arc;

use stratusfs::disk::PoolId;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool;

use crate::gaps::machine_with;
use crate::machine::Failing;
use crate::stories::{configure, drives, open, write};

/// If the commit that drops the disk from the record failed, the record in memory stayed without the disk.
/// The change then counted as done, and nothing ever let go of the disk or erased it.
#[test]
fn it_is_released_and_erased_wherever_the_other_disks_fail_for_a_while() {
    let (original, paths) = drives(3);
    let blank_bytes = original.lock().bays[2].drive.free_bytes();
    let with_disks =
        |count| configure(Path::new("/nowhere"), "preset = 'mirror-2'", &[("a", &paths[..count], "")]);
    let (before, after) = (with_disks(3), with_disks(2));
    pool::init_on(Arc::new(original.clone()), &before, PoolId([4; 16])).unwrap();
    let pool = open(&original, &before);
    write(&pool, "file", b"kept");
    pool.close().unwrap();

    for calls in 0.. {
        let machine = machine_with(&original.lock());
        let pool = open(&machine, &before);
        let reshape = || jobs::reshape(&Runner::new(&pool), &after, &Progress::default());
        machine.lock().bays[..2].iter_mut().for_each(|bay| bay.failing = Some((calls, Failing::Writes)));
        let has_failed = reshape().is_err();
        machine.lock().bays.iter_mut().for_each(|bay| bay.failing = None);
        for _ in 0..2 {
            pool.recheck_disks();
            pool.adopt_disks();
            let _ = pool.store.writing.commit();
        }
        reshape().unwrap();
        assert_eq!(pool.disks.all().len(), 2, "after {calls} calls");
        assert_eq!(machine.lock().bays[2].drive.free_bytes(), blank_bytes, "after {calls} calls");
        pool.close().unwrap();
        let pool = open(&machine, &after);
        assert_eq!(&pool.fs.read(pool.fs.resolve(b"file").unwrap().ino, 0, 9).unwrap()[..], b"kept");
        if !has_failed {
            assert!(calls > 0);
            break;
        }
    }
}

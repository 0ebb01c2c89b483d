//! Disks that go back in time under a mount are noticed at the next commit, and healed.

use stratusfs::fs::NewNode;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::report::Health;

use super::{keep_only, new_pool, noise, read};
use crate::drive::Drive;
use crate::stories::{open, write};

/// Puts the files whose paths contain `part` back as they are on the `old` drive.
fn revert(drive: &mut Drive, old: &Drive, part: &str) {
    for path in drive.file_paths().iter().filter(|path| path.contains(part)) {
        match old.bytes(path) {
            Ok(bytes) => drive.tamper(path, |now| *now = bytes.to_vec()),
            Err(_) => drive.remove(path),
        }
    }
}

fn heals(part: &str, reverted: usize, begins_a_file: bool) {
    println!("{part} of {reverted} disks");
    let (machine, config) = new_pool("mirror-3", 3);
    let pool = open(&machine, &config);
    write(&pool, "early", &noise(1, 10_000));
    let old = machine.lock().clone();
    write(&pool, "late", &noise(2, 3 << 20));
    pool.look_for_reverts();
    (0..reverted).for_each(|bay| revert(&mut machine.lock().bays[bay].drive, &old.bays[bay].drive, part));

    if begins_a_file {
        pool.meta.with_journal(|journal| journal.roll(&*pool.store.segments.shape())).unwrap();
    }
    // It writes no shard, which could have shown the loss.
    pool.fs.create(ROOT, Some(b"folder"), NewNode { mode: libc::S_IFDIR, ..NewNode::default() }).unwrap();
    pool.fs.sync().unwrap();
    pool.look_for_reverts();
    let status = pool.status();
    assert!(status.health == Health::Degraded, "{status:#?}");
    assert!(part == "/journal/" || status.margin <= 2 - reverted, "{status:#?}");

    // What the daemon's threads do by themselves.
    pool.adopt_disks();
    pool.inspect_disks();
    pool.store.writing.commit().unwrap();
    jobs::heal(&Runner::new(&pool), &Progress::default()).unwrap();
    assert_eq!((pool.status().health, pool.status().margin), (Health::Healthy, 2));
    keep_only(&machine, &[0]);
    let alone = open(&machine, &config);
    assert!(!alone.has_lost_changes() && read(&alone, "late").unwrap() == noise(2, 3 << 20));
}

#[test]
fn wholly_or_only_in_their_shards_or_their_journal() {
    for part in ["/", "/shards/", "/journal/"] {
        for (reverted, begins_a_file) in [(1, false), (2, false), (1, true), (2, true)] {
            heals(part, reverted, begins_a_file);
        }
    }
}

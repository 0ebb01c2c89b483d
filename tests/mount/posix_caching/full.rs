//! Mappings and `fallocate` in a pool that fills.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::MIB;
use crate::common::{Mapping, Spec, TestPool, have, seeded_bytes, shell, wait_until};
use crate::posix_data::open;

fn small_pool() -> Option<TestPool> {
    have(&["fuse", "loop"]).then(|| TestPool::new(&Spec::reed_solomon(2, 1)).on_drives(32).init().mounted())
}

/// Opened before, so that the file is there when the pool is full.
fn fill(mut filler: &File) {
    for bytes in [256 << 10, 4096].map(|len| seeded_bytes(1, len)) {
        let error = std::iter::repeat_with(|| filler.write_all(&bytes)).find_map(Result::err).unwrap();
        assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
        filler.sync_all().unwrap();
    }
}

/// Each page is touched once, since touching one whose store is lost raises SIGBUS.
fn store_in_each_page(path: &Path) -> Mapping {
    let mut mapping = Mapping::of(path);
    mapping.iter_mut().step_by(4096).for_each(|byte| *byte = b'N');
    mapping
}

#[test]
fn a_store_that_finds_no_room_is_reported_named_and_no_longer_shown() {
    let Some(pool) = small_pool() else { return };
    let (path, other) = (pool.path("down\nload"), pool.path("other"));
    [&path, &other].into_iter().for_each(|path| open(path).set_len(4 * MIB as u64).unwrap());
    fill(&open(&pool.path("filler")));
    let mapping = store_in_each_page(&path);
    assert_eq!(mapping.sync(), Err(Errno::NOSPC));
    let shown = fs::read(&path).unwrap();

    let names_it = |text: &str| text.contains("/down\\x0aload through a mapping is lost");
    pool.wait_for("status names the file", |status| {
        status["warnings"].as_array().unwrap().iter().any(|warning| names_it(warning.as_str().unwrap()))
    });
    wait_until("the log names the file", || names_it(&pool.log()));

    let _unsynced = store_in_each_page(&other);
    pool.run("umount", &["--force"]).exits(1).says("may be lost");
    assert!(!pool.log().contains("everything is durable"));
    pool.mount();
    assert!(fs::read(&path).unwrap() == shown && shown.iter().step_by(4096).any(|byte| *byte == 0));
}

#[test]
fn a_program_that_never_syncs_is_stopped_at_a_lost_page_until_there_is_room() {
    let Some(pool) = have(&["python3"]).then(small_pool).flatten() else { return };
    open(&pool.path("file")).set_len(8 * MIB as u64).unwrap();
    fill(&open(&pool.path("filler")));
    drop(store_in_each_page(&pool.path("file")));
    let store_again = || {
        let script = r#"ulimit -c 0; python3 -c 'import mmap; m = mmap.mmap(0, 0); m[:] = b"M" * len(m)' <>"$1"; exit"#;
        shell(script, &[&pool.path("file")])
    };
    store_again().exits(128 + libc::SIGBUS);
    fs::remove_file(pool.path("filler")).unwrap();
    wait_until("the stores are taken", || store_again().code == Some(0));
    assert!(fs::read(pool.path("file")).unwrap() == vec![b'M'; 8 * MIB]);

    let has_warning = || pool.status()["warnings"].to_string().contains("is lost");
    assert!(has_warning());
    fs::remove_file(pool.path("file")).unwrap();
    assert!(!has_warning());
    pool.umount();
    assert!(pool.log().contains("durable but for the lost stores"));
}

#[test]
fn a_preallocated_file_can_be_written_though_others_fill_the_pool() {
    let Some(pool) = small_pool() else { return };
    let (bytes, names) = (seeded_bytes(2, 10 * MIB), ["written", "mapped"]);
    let [written, mapped] = names.map(|name| open(&pool.path(name)));
    fallocate(&written, FallocateFlags::KEEP_SIZE, 0, bytes.len() as u64).unwrap();
    fallocate(&mapped, FallocateFlags::ZERO_RANGE, 0, bytes.len() as u64).unwrap();
    let filler = open(&pool.path("filler"));
    fill(&filler);
    assert_eq!(fallocate(&filler, FallocateFlags::empty(), 1 << 40, 2 * MIB as u64), Err(Errno::NOSPC));
    // What has its room already needs no more.
    fallocate(&mapped, FallocateFlags::empty(), 0, bytes.len() as u64).unwrap();

    // As a torrent arrives: out of order, and in pieces that share pages.
    let mut pieces: Vec<_> = bytes.chunks(300_000).zip((0..).step_by(300_000)).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut pieces);
    let mut mapping = Mapping::of(&pool.path("mapped"));
    for (piece, at) in pieces {
        written.write_all_at(piece, at as u64).unwrap();
        mapping[at..][..piece.len()].copy_from_slice(piece);
        mapping.sync().unwrap();
    }
    drop((mapping, written, mapped, filler));
    pool.remount();
    assert!(names.iter().all(|name| fs::read(pool.path(name)).unwrap() == bytes));
}

#[test]
fn room_that_was_set_aside_shows_as_used_until_it_is_given_up() {
    let Some(pool) = small_pool() else { return };
    let (file, mib) = (open(&pool.path("file")), MIB as u64);
    let df = || rustix::fs::statvfs(&pool.mountpoint).unwrap();
    let used = || {
        let found = df();
        (found.f_blocks - found.f_bfree) * 4096 / mib
    };
    let taken = || (file.metadata().unwrap().blocks() * 512 / mib, used());
    let available = || df().f_bavail * 4096 / mib;
    let at_first = available();
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 2 * at_first * mib), Err(Errno::NOSPC));
    assert_eq!((file.metadata().unwrap().len(), taken()), (0, (0, 0)));

    fallocate(&file, FallocateFlags::empty(), 0, 16 * mib).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 8 * mib, 16 * mib).unwrap();
    assert!(taken() == (24, 24) && available() <= at_first - 24);
    file.write_all_at(&seeded_bytes(1, MIB), 0).unwrap();
    assert_eq!(taken(), (24, 24));
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 2 * mib, 4 * mib).unwrap();
    assert_eq!(taken(), (20, 20));
    file.set_len(17 * mib).unwrap();
    assert_eq!(taken(), (20, 20));
    file.set_len(10 * mib).unwrap();
    assert_eq!(taken(), (6, 6));
    drop(file);
    fs::remove_file(pool.path("file")).unwrap();
    wait_until("the room is back", || used() == 0 && available() + 2 >= at_first);
}

//! The contents of files: holes, copies, mappings, appends and locks.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;

use rustix::fs::{FallocateFlags, FlockOperation, SeekFrom, fallocate, flock, seek};
use rustix::io::Errno;

use crate::common::{Mapping, Spec, TestPool, Tree, files_below, have, seeded_bytes, wait_until};

const MIB: u64 = 1 << 20;

/// None where nothing can be mounted.
pub fn mounted() -> Option<TestPool> {
    have(&["fuse"]).then(|| TestPool::new(&Spec::reed_solomon(2, 1)).init().mounted())
}

pub fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

pub fn space(pool: &TestPool, field: &str) -> u64 {
    pool.status()["space"][field].as_u64().unwrap()
}

fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    let (mut ranges, mut at) = (Vec::new(), 0);
    while let Ok(start) = seek(file, SeekFrom::Data(at)) {
        at = seek(file, SeekFrom::Hole(start)).unwrap();
        ranges.push((start, at));
    }
    ranges
}

#[test]
fn holes_take_no_room_and_are_found_before_any_flush() {
    let Some(pool) = mounted() else { return };
    let file = open(&pool.path("sparse"));
    file.set_len(1 << 50).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Err(Errno::NXIO));
    file.write_all_at(&[7; 3 * 4096], MIB).unwrap();
    file.write_all_at(&[8; 4096], 1 << 40).unwrap();
    assert_eq!(data_ranges(&file), [(MIB, MIB + 3 * 4096), (1 << 40, (1 << 40) + 4096)]);
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, MIB + 4096, 4096).unwrap();
    assert_eq!(seek(&file, SeekFrom::Hole(1 << 50)), Err(Errno::NXIO));
    drop(file);

    pool.remount();
    let (file, mut found) = (open(&pool.path("sparse")), [1; 3 * 4096]);
    let ranges = [MIB, MIB + 8192, 1 << 40].map(|start| (start, start + 4096));
    assert_eq!(data_ranges(&file), ranges);
    file.read_exact_at(&mut found, MIB).unwrap();
    assert!(found == [[7; 4096], [0; 4096], [7; 4096]].as_flattened());
    assert_eq!((file.metadata().unwrap().len(), file.metadata().unwrap().blocks()), (1 << 50, 24));
}

#[test]
fn fallocate_sets_sizes_zeroes_ranges_and_refuses_what_cannot_fit() {
    let Some(pool) = mounted() else { return };
    fs::write(pool.path("file"), [1; 100]).unwrap();
    let file = open(&pool.path("file"));
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, MIB).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 200).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 10, 20).unwrap();
    assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 1 << 60), Err(Errno::NOSPC));
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
    drop(file);
    pool.remount();
    assert_eq!(fs::read(pool.path("file")).unwrap(), [&[1; 10][..], &[0; 20], &[1; 70], &[0; 100]].concat());
}

#[test]
fn a_copy_takes_no_space_and_then_goes_its_own_way() {
    let Some(pool) = mounted() else { return };
    let mut bytes = seeded_bytes(1, 8 * MIB as usize);
    fs::write(pool.path("original"), &bytes).unwrap();
    let (original, copy) = (open(&pool.path("original")), open(&pool.path("copy")));
    original.sync_all().unwrap();
    let stored = space(&pool, "stored");
    assert_eq!(rustix::fs::copy_file_range(&original, None, &copy, None, 1 << 30), Ok(bytes.len()));
    copy.sync_all().unwrap();
    assert_eq!((space(&pool, "live"), space(&pool, "stored")), (8 * MIB, stored));

    copy.write_all_at(&[9; 1 << 20], 5).unwrap();
    drop((original, copy));
    pool.remount();
    assert!(fs::read(pool.path("original")).unwrap() == bytes);
    fs::remove_file(pool.path("original")).unwrap();
    // The kernel lets go of a deleted file a moment after the call.
    wait_until("the original is freed", || space(&pool, "live") <= 8 * MIB);
    pool.run("gc", &[]).ok();
    pool.remount();
    bytes[5..][..1 << 20].fill(9);
    assert!(fs::read(pool.path("copy")).unwrap() == bytes);
    assert_eq!(space(&pool, "live"), 8 * MIB);
}

#[test]
fn a_shared_mapping_agrees_with_read_write_and_seek() {
    let Some(pool) = mounted() else { return };
    let file = open(&pool.path("mapped"));
    file.set_len(MIB).unwrap();
    let mut memory = Mapping::of(&pool.path("mapped"));
    memory[8192..8197].copy_from_slice(b"store");
    assert_eq!(data_ranges(&file), [(8192, 12288)]);
    assert_eq!(&fs::read(pool.path("mapped")).unwrap()[8192..8197], b"store");
    memory[12288] = 1;
    assert_eq!(seek(&file, SeekFrom::Hole(8192)), Ok(16384));
    file.write_all_at(b"write", 500_000).unwrap();
    assert_eq!(&memory[500_000..500_005], b"write");
    memory[900_000] = 42;
    file.sync_all().unwrap();
    drop((memory, file));
    pool.kill();
    pool.mount();
    let found = fs::read(pool.path("mapped")).unwrap();
    assert_eq!(
        (&found[8192..8197], &found[500_000..500_005], found[900_000]),
        (&b"store"[..], &b"write"[..], 42)
    );
}

#[test]
fn appends_from_several_writers_stay_whole_and_in_order() {
    let Some(pool) = mounted() else { return };
    let record = |writer: u8, number: u8| [[writer, number]; 500].concat();
    thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = File::options().append(true).create(true).open(pool.path("log")).unwrap();
            scope.spawn(move || (0..200).for_each(|number| file.write_all(&record(writer, number)).unwrap()));
        }
    });
    pool.remount();
    let mut counts = [0; 4];
    for found in fs::read(pool.path("log")).unwrap().chunks(1000) {
        let count = &mut counts[usize::from(found[0])];
        assert!(found == record(found[0], *count));
        *count += 1;
    }
    assert_eq!(counts, [200; 4]);
}

#[test]
fn direct_and_buffered_io_see_each_other() {
    let Some(pool) = mounted() else { return };
    let (buffered, bytes) = (open(&pool.path("file")), seeded_bytes(1, 3 * MIB as usize));
    let direct =
        File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(pool.path("file")).unwrap();
    buffered.write_all_at(&[1; 8192], 0).unwrap();
    direct.write_all_at(&bytes, 4096).unwrap();
    assert!(fs::read(pool.path("file")).unwrap() == [&[1; 4096], &bytes[..]].concat());
    buffered.write_all_at(&[2; 4096], 0).unwrap();
    let mut found = vec![0; 4096 + bytes.len()];
    direct.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&[2; 4096], &bytes[..]].concat());
}

#[test]
fn flock_and_fcntl_locks_exclude() {
    let Some(pool) = mounted() else { return };
    let (first, second) = (open(&pool.path("file")), open(&pool.path("file")));
    flock(&first, FlockOperation::LockShared).unwrap();
    assert_eq!(flock(&second, FlockOperation::NonBlockingLockExclusive), Err(Errno::WOULDBLOCK));
    flock(&second, FlockOperation::NonBlockingLockShared).unwrap();

    // A lock of the process and one of an open file conflict even within one process.
    let lock = |file: &File, command: i32, l_start: i64| {
        let range = libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start, l_len: 10, l_pid: 0 };
        // SAFETY: these commands take a pointer to a `flock`.
        unsafe { libc::fcntl(file.as_raw_fd(), command, &range) == 0 }
    };
    assert!(lock(&first, libc::F_SETLK, 0));
    assert!(!lock(&second, libc::F_OFD_SETLK, 5));
    assert!(lock(&second, libc::F_OFD_SETLK, 10));
    drop(first);
    assert!(lock(&second, libc::F_OFD_SETLK, 5));
}

#[test]
fn reading_writes_nothing() {
    let Some(pool) = mounted() else { return };
    let tree = Tree::write(&pool.path("tree"), 1, 30, 100_000);
    pool.remount();
    let observe = || {
        // Commits whatever is pending, so that no timer has to be waited for.
        File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        let files = [files_below(&pool.root().join("disks")), files_below(&tree.root)].concat();
        let stamp = |found: fs::Metadata| (found.len(), found.modified().unwrap());
        let stamps: Vec<_> = files.iter().map(|file| stamp(file.metadata().unwrap())).collect();
        (stamps, tree.largest().metadata().unwrap().accessed().unwrap())
    };
    let before = observe();
    tree.verify();
    assert_eq!(observe(), before);
}

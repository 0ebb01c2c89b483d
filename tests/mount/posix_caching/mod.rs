//! What is in the kernel's cache and not yet in the pool, or the other way round.

mod full;
mod stopping;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, SystemTime};

use crate::common::{Mapping, have, shell};
use crate::posix_data::{mounted, open};

const MIB: usize = 1 << 20;

/// A new file, all of which has been stored to and none written back.
fn dirty_file(path: &Path, len: usize) -> Mapping {
    open(path).set_len(len as u64).unwrap();
    let mut mapping = Mapping::of(path);
    mapping.fill(b'N');
    mapping
}

fn open_direct(path: &Path, flags: i32) -> File {
    File::options().write(true).custom_flags(libc::O_DIRECT | flags).open(path).unwrap()
}

/// Linux's own asynchronous I/O, as databases and virtual machines use it.
struct AsyncWriter(libc::c_ulong);

impl AsyncWriter {
    fn new() -> Self {
        let mut context = 0;
        // SAFETY: the call writes only to `context`.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 1usize, &mut context) }, 0);
        Self(context)
    }

    /// At the file's start. Returns once the kernel reports it complete.
    fn write(&self, file: &File, bytes: &[u8], flags: i32) {
        const PWRITE: u16 = 1;
        let mut event = [0i64; 4];
        // SAFETY: zeros are a valid `iocb`, and it and `bytes` outlive the write, which is waited for.
        unsafe {
            let mut request: libc::iocb = std::mem::zeroed();
            (request.aio_lio_opcode, request.aio_fildes) = (PWRITE, file.as_raw_fd() as u32);
            (request.aio_buf, request.aio_nbytes) = (bytes.as_ptr() as u64, bytes.len() as u64);
            request.aio_rw_flags = flags;
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, 1usize, &&request), 1);
            assert_eq!(libc::syscall(libc::SYS_io_getevents, self.0, 1usize, 1usize, &mut event, 0usize), 1);
        }
        assert_eq!(event[2], bytes.len() as i64);
    }
}

#[test]
fn an_asynchronous_write_that_asks_for_it_is_durable_when_it_completes() {
    let Some(pool) = mounted() else { return };
    let (path, writer) = (pool.path("file"), AsyncWriter::new());
    fs::write(&path, [0; 8192]).unwrap();
    for (byte, of_file, of_write) in [(1, libc::O_DSYNC, 0), (2, libc::O_SYNC, 0), (3, 0, libc::RWF_DSYNC)] {
        let (file, pid) = (open_direct(&path, of_file), pool.pid());
        file.sync_all().unwrap();
        writer.write(&file, &[byte; 4096], of_write);
        stopping::kill(pid);
        pool.mount();
        assert_eq!(fs::read(&path).unwrap()[..4096], [byte; 4096]);
    }
}

#[test]
fn a_read_after_an_asynchronous_direct_write_gives_the_new_bytes() {
    let Some(pool) = mounted() else { return };
    let (plain, is_over) = (open(&pool.path("file")), AtomicBool::new(false));
    plain.set_len(MIB as u64 / 2).unwrap();
    let (direct, writer) = (open_direct(&pool.path("file"), 0), AsyncWriter::new());
    let read = || {
        let mut found = vec![0; MIB / 2];
        plain.read_exact_at(&mut found, 0).unwrap();
        found
    };
    let stale_round = thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                read();
                thread::sleep(Duration::from_micros(100));
            }
        });
        let stale_round = (1..1500).find(|round| {
            let bytes = vec![*round as u8; MIB / 2];
            writer.write(&direct, &bytes, 0);
            read() != bytes
        });
        is_over.store(true, Relaxed);
        stale_round
    });
    assert_eq!(stale_round, None);
}

#[test]
fn tar_archives_what_is_only_in_a_mapping() {
    let Some(pool) = have(&["tar"]).then(mounted).flatten() else { return };
    for (name, prepare) in [("sparse", "truncate -s 1M"), ("allocated", "fallocate -l 1M")] {
        shell(&format!(r#"{prepare} "$1"; ls -l "$2""#), &[&pool.path(name), &pool.mountpoint]).ok();
        let blocks = || pool.path(name).metadata().unwrap().blocks();
        assert!(name == "allocated" || blocks() == 0);
        let mut mapping = Mapping::of(&pool.path(name));
        mapping[500_000..].fill(b'x');
        assert!(blocks() > 0);
        // Its exit code may say that the file changed, since the write-back stamps it.
        let script =
            r#"cd "$1"; tar -C mnt -cSf a.tar "$2" || [ $? = 1 ]; tar -xOf a.tar | tr -d '\0' | wc -c"#;
        assert_eq!(shell(script, &[&pool.root(), &name]).ok().stdout.trim(), (MIB - 500_000).to_string());
    }
}

#[test]
fn a_time_that_is_set_outlasts_earlier_stores_but_not_later_ones() {
    let Some(pool) = mounted() else { return };
    let (path, long_ago) = (pool.path("file"), SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    let modified = || path.metadata().unwrap().modified().unwrap();
    // With -c, touch does not open the file, and so writes nothing back.
    let set_time = || shell(r#"touch -cd @1000000000 "$1""#, &[&path]).ok();
    fs::write(&path, vec![1; MIB]).unwrap();
    let mut mapping = Mapping::of(&path);
    mapping[0] = 2;
    set_time();
    mapping.sync().unwrap();
    assert_eq!(modified(), long_ago);
    mapping[1] = 3;
    mapping.sync().unwrap();
    assert!(modified() > long_ago);

    mapping[2] = 4;
    set_time();
    drop(mapping);
    pool.remount();
    assert_eq!((modified(), &fs::read(&path).unwrap()[..4]), (long_ago, &[2, 3, 4, 1][..]));
}

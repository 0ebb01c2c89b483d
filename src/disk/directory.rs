//! A real directory as a disk.
//!
//! Descriptors are kept only while in use, so that an idle drive can be unmounted.

use std::collections::{HashMap, HashSet};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::num::NonZero;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Advice, Mode, OFlags, StatFs};
use rustix::io::{Errno, ReadWriteFlags};

use super::advice::start_reading;
use super::backend::{Backend, Capacity, Machine};
use super::buffer::Buffer;
use super::direct;
use super::queue::note_progress;

/// A descriptor that has not been used for this long is closed.
const IDLE: Duration = Duration::from_millis(400);
/// While other files are being written, one that has not been synced stays open this long. Its writer may be
/// about to sync many files together, and a sync of each would stop the drive each time.
const UNSYNCED_IDLE: Duration = Duration::from_secs(4);
const MAX_READ_DESCRIPTORS: usize = 64;

/// Out of descriptors, an `open` tries again for about a second. It must poll: any part of this process,
/// or any other process, may be the one that gives a descriptor back, and the kernel has no event for that.
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(2);
const DESCRIPTOR_TRIES: usize = 500;

/// rclone has no limit on files. It reports this many, and some of its versions none of them as free.
const MADE_UP_INODES: u64 = 1_000_000_000;

/// All disks draw on the one limit of descriptors that the process has.
static DIRECTORIES: Mutex<Vec<Weak<Directory>>> = Mutex::new(Vec::new());

pub struct LocalMachine;

impl Machine for LocalMachine {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        let directory = Arc::new(Directory {
            root: path.to_owned(),
            device: OnceLock::new(),
            overwrites_in_place: OnceLock::new(),
            readers: Mutex::default(),
            writers: Mutex::default(),
            failed_syncs: Mutex::default(),
        });
        let mut directories = DIRECTORIES.lock();
        directories.retain(|other| other.strong_count() > 0);
        directories.push(Arc::downgrade(&directory));
        directory
    }
}

struct Handle {
    file: File,
    /// The same file with `O_DIRECT`, if its filesystem is known to take that.
    direct: OnceLock<Option<File>>,
    unsynced: AtomicBool,
    /// Linux reports a lost write to one sync only, so a second sync must not overtake the first.
    syncing: Mutex<()>,
}

type Handles = Mutex<HashMap<String, (Arc<Handle>, Instant)>>;

struct Directory {
    root: PathBuf,
    device: OnceLock<u64>,
    overwrites_in_place: OnceLock<bool>,
    readers: Handles,
    writers: Handles,
    /// Files that lost writes. A later sync would succeed, and be a lie.
    failed_syncs: Mutex<HashSet<String>>,
}

fn cached(handles: &Handles, file: &str) -> Option<Arc<Handle>> {
    handles.lock().get_mut(file).map(|(handle, used)| {
        *used = Instant::now();
        handle.clone()
    })
}

/// Closes handles one by one, and notes progress after each, since each close may wait for a network.
fn close<T>(handles: impl IntoIterator<Item = T>) {
    handles.into_iter().for_each(|_closed| note_progress());
}

/// Closes the descriptors for reading, which are only kept for reuse, on every disk.
fn close_all_readers() {
    let directories: Vec<_> = DIRECTORIES.lock().iter().filter_map(Weak::upgrade).collect();
    for directory in directories {
        let readers = std::mem::take(&mut *directory.readers.lock());
        close(readers);
    }
}

impl Directory {
    /// The full path of a name. Nearly every step needs one, so this is where the queue is shown that a
    /// long job is getting on.
    fn path(&self, name: &str) -> PathBuf {
        note_progress();
        self.root.join(name)
    }

    fn open(&self, file: &str, flags: OFlags) -> io::Result<File> {
        let path = self.path(file);
        // NONBLOCK, so that a FIFO in a file's place cannot hang the disk.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let mode = Mode::RUSR | Mode::WUSR;
        let mut pauses = std::iter::repeat_n(DESCRIPTOR_PAUSE, DESCRIPTOR_TRIES);
        loop {
            let opened = match rustix::fs::open(&path, flags | OFlags::NOATIME, mode) {
                Err(Errno::PERM) => rustix::fs::open(&path, flags, mode),
                opened => opened,
            };
            match (opened, pauses.next()) {
                (Err(Errno::MFILE | Errno::NFILE), Some(pause)) => {
                    close_all_readers();
                    std::thread::sleep(pause);
                }
                (opened, _) => return Ok(opened?.into()),
            }
        }
    }

    fn open_folder(&self, folder: &str) -> io::Result<File> {
        // With the dot, a link to the folder is followed.
        self.open(&Path::new(folder).join(".").to_string_lossy(), OFlags::DIRECTORY)
    }

    fn handle(&self, handles: &Handles, file: &str, flags: OFlags) -> io::Result<Arc<Handle>> {
        if let Some(handle) = cached(handles, file) {
            return Ok(handle);
        }
        let opened = self.open(file, flags)?;
        let handle = Arc::new(Handle {
            file: opened,
            direct: OnceLock::new(),
            unsynced: false.into(),
            syncing: Mutex::new(()),
        });
        Ok(handles.lock().entry(file.to_owned()).or_insert((handle, Instant::now())).0.clone())
    }

    fn reader(&self, file: &str) -> io::Result<Arc<Handle>> {
        let mut readers = self.readers.lock();
        let crowded = readers.len() > MAX_READ_DESCRIPTORS;
        let oldest = crowded.then(|| readers.iter().min_by_key(|(_, (_, used))| *used)).flatten();
        let closed = oldest.map(|(name, _)| name.clone()).and_then(|name| readers.remove(&name));
        drop(readers);
        drop(closed);
        self.handle(&self.readers, file, OFlags::RDONLY)
    }

    /// Drops all that is known of a file. Closing can wait for a network, so it happens outside the locks.
    fn forget(&self, file: &str) {
        let _reader = self.readers.lock().remove(file);
        let _writer = self.writers.lock().remove(file);
        self.failed_syncs.lock().remove(file);
    }

    fn write(&self, handle: &Handle, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let step_bytes = self.profile().step_bytes;
        let written =
            bytes.chunks(step_bytes).zip((offset..).step_by(step_bytes)).try_for_each(|(step, at)| {
                note_progress();
                handle.file.write_all_at(step, at)
            });
        handle.unsynced.store(true, SeqCst);
        written
    }

    fn sync_handle(&self, name: &str, handle: &Handle) -> io::Result<()> {
        let _alone = handle.syncing.lock();
        if self.failed_syncs.lock().contains(name) {
            return Err(io::Error::other("an earlier sync of this file failed"));
        }
        handle.unsynced.store(false, SeqCst);
        note_progress();
        handle.file.sync_data().inspect_err(|_| {
            self.failed_syncs.lock().insert(name.to_owned());
        })
    }
}

impl Backend for Directory {
    fn create(&self, file: &str) -> io::Result<()> {
        self.forget(file);
        self.handle(&self.writers, file, OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC).map(drop)
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let handle = self.handle(&self.writers, file, OFlags::WRONLY)?;
        let found = handle.file.metadata()?;
        if found.nlink() == 0 || found.len() != offset {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("something else changed {file}")));
        }
        let written = self.write(&handle, offset, bytes);
        if written.is_err() {
            // What was written is cut off, so that the append can be tried again once there is room.
            let _ = handle.file.set_len(offset);
        }
        written
    }

    fn overwrites_in_place(&self) -> bool {
        // ext2 and ext3 have the number of ext4.
        let is_known =
            |found: StatFs| [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC].contains(&found.f_type);
        *self.overwrites_in_place.get_or_init(|| rustix::fs::statfs(self.path("")).is_ok_and(is_known))
    }

    fn overwrite(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write(&*self.handle(&self.writers, file, OFlags::WRONLY)?, offset, bytes)
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let handle = self.reader(file)?;
        let step_bytes = self.profile().step_bytes;
        let read =
            into.chunks_mut(step_bytes).zip((offset..).step_by(step_bytes)).try_for_each(|(step, at)| {
                note_progress();
                handle.file.read_exact_at(step, at)
            });
        if read.is_err() {
            let _closed = self.readers.lock().remove(file);
        }
        read
    }

    fn read_uncached(&self, file: &str, offset: u64, lens: &[usize]) -> Option<Vec<Buffer>> {
        let handle = self.reader(file).ok()?;
        let open = || direct::is_supported(&handle.file).then(|| self.open(file, OFlags::DIRECT).ok())?;
        direct::read(handle.direct.get_or_init(open).as_ref()?, offset, lens)
    }

    fn read_cached(&self, file: &str, offset: u64, into: &mut [u8], poll_for: Duration) -> bool {
        let Some(handle) = cached(&self.readers, file) else { return false };
        let (began, mut done) = (Instant::now(), 0);
        // The first try also starts the disk's read. The kernel signals no end of such a read, and not
        // going to sleep is the purpose here, so this polls.
        loop {
            let rest = &mut [IoSliceMut::new(&mut into[done..])];
            match rustix::io::preadv2(&handle.file, rest, offset + done as u64, ReadWriteFlags::NOWAIT) {
                Ok(len @ 1..) => done += len,
                Err(Errno::AGAIN) if began.elapsed() < poll_for => std::thread::yield_now(),
                _ => return false,
            }
            if done == into.len() {
                return true;
            }
        }
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        let handle = self.handle(&self.writers, file, OFlags::WRONLY)?;
        self.sync_handle(file, &handle)?;
        if handle.file.metadata()?.nlink() == 0 {
            return Err(io::Error::new(ErrorKind::NotFound, format!("something else deleted {file}")));
        }
        Ok(())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        match self.open_folder(folder)?.sync_all() {
            // Some network filesystems cannot; there a name is durable once the server has it.
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
            synced => synced,
        }
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.forget(from);
        let renamed = fs::rename(self.path(from), self.path(to));
        self.forget(to);
        renamed
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.forget(file);
        match fs::remove_file(self.path(file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let folder = self.open_folder(folder)?;
        let mut names = Vec::new();
        for entry in rustix::fs::Dir::new(folder)? {
            note_progress();
            names.extend(entry?.file_name().to_str().ok().map(str::to_owned));
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        Ok(self.open(file, OFlags::RDONLY)?.metadata()?.len())
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(self.path(folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => made,
        }
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        fs::remove_dir(self.path(folder))
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let device = match self.device.get() {
            Some(device) => *device,
            None => fs::metadata(self.path(""))?.dev(),
        };
        let found = rustix::fs::statvfs(self.path(""))?;
        Ok(Capacity {
            total_bytes: found.f_blocks.saturating_mul(found.f_frsize),
            free_bytes: found.f_bavail.saturating_mul(found.f_frsize),
            inodes: (![0, MADE_UP_INODES].contains(&found.f_files))
                .then_some((found.f_favail, found.f_files)),
            device,
        })
    }

    fn check_present(&self) -> io::Result<()> {
        let device = fs::metadata(self.path(""))?.dev();
        if *self.device.get_or_init(|| device) != device {
            return Err(io::Error::new(ErrorKind::NotFound, "another drive is mounted in its place"));
        }
        Ok(())
    }

    fn start_writing(&self, file: &str, range: Range<u64>) {
        // Linux answers this advice by starting to write the pages out. An error is kept for the next sync.
        if let (Some(handle), Some(len)) =
            (cached(&self.writers, file), NonZero::new(range.end - range.start))
        {
            let _ = rustix::fs::fadvise(&handle.file, range.start, Some(len), Advice::DontNeed);
        }
    }

    fn start_reading(&self, file: &str, range: Range<u64>) {
        if let Ok(handle) = self.reader(file) {
            start_reading(&handle.file, range);
        }
    }

    fn evict(&self, file: &str) {
        let _closed = self.readers.lock().remove(file);
        if let Ok(file) = self.open(file, OFlags::RDONLY) {
            let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
        }
    }

    fn release_readers(&self) -> bool {
        let idle: Vec<_> = self.readers.lock().extract_if(|_, (_, used)| used.elapsed() > IDLE).collect();
        close(idle);
        !self.readers.lock().is_empty()
    }

    fn release(&self, all: bool) -> bool {
        let is_idle = |used: &Instant| all || used.elapsed() > IDLE;
        let idle: Vec<_> = self.readers.lock().extract_if(|_, (_, used)| is_idle(used)).collect();
        close(idle);

        // Once a file is closed, nothing would tell us that the drive dropped its unsynced bytes.
        let mut unsynced = self.writers.lock().clone();
        let is_drive_idle = unsynced.values().all(|(_, used)| is_idle(used));
        unsynced.retain(|_, (handle, used)| {
            (is_drive_idle || used.elapsed() > UNSYNCED_IDLE) && handle.unsynced.load(SeqCst)
        });
        for (name, (handle, _)) in unsynced {
            let _ = self.sync_handle(&name, &handle);
        }
        let is_done = |handle: &Arc<Handle>| Arc::strong_count(handle) == 1 && !handle.unsynced.load(SeqCst);
        let done: Vec<_> =
            self.writers.lock().extract_if(|_, (handle, used)| is_idle(used) && is_done(handle)).collect();
        close(done);
        !self.readers.lock().is_empty() || !self.writers.lock().is_empty()
    }
}

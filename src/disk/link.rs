//! One stay of a disk at a path: its queue, its condition, and what its errors mean.
//!
//! A link that is faulted or gone never recovers. A disk comes back through a new link, so whoever
//! wrote through the old one knows that those bytes are in doubt.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::backend::{Backend, Capacity};
use super::buffer::Buffer;
use super::cache::Cache;
use super::counters::Counters;
use super::diagnosis::{has_stopped_reading, is_confined_to_file};
use super::error::{is_file_damage, is_out_of_room, is_own_shortage};
use super::gauge::Gauge;
use super::latency::Latency;
use super::layout::SHARD_FOLDER;
use super::profile::Profile;
use super::queue::{Lane, Queue};
use super::sleep::Sleep;
use super::turns::{Floor, Terms};
use crate::event::Event;
use crate::text::escape_path;

/// One failed read is a bad sector. After this many in a row, the drive itself is put to the test.
const READ_ERRORS_TO_DOUBT: u32 = 8;
/// How often a wait for a call checks whether the disk has hung or gone. The call's end wakes the waiter
/// at once, but a hang is the absence of any event, and its deadline moves with each step that a job makes.
const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// A disk's latency is the time that it takes for a read of up to this size, or for so much of a longer one.
const TIMED_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    /// The disk can be read, while its journal catches up.
    Joining,
    Online,
    /// The disk takes no more shards or commits, and is read only as a last resort.
    Faulted,
    Gone,
}

pub struct Link {
    pub path: PathBuf,
    pub counters: Arc<Counters>,
    pub profile: &'static Profile,
    pub(super) queue: Queue,
    pub(super) latency: Latency,
    pub(super) sleep: Sleep,
    timeout: Duration,
    condition: Mutex<(Condition, Option<String>)>,
    changes: Arc<Event>,
    read_errors_in_a_row: AtomicU32,
    /// Whether a read has gone past the page cache. Such a disk is a local drive, which one request keeps busy.
    reads_directly: AtomicBool,
    pub gauge: Gauge,
    pub cache: Arc<Cache>,
    room: OnceLock<u64>,
    /// The disk may have lost files behind our back, and has not been inventoried since.
    pub is_in_doubt: AtomicBool,
    /// This process was denied some file on the disk, and has not been through all of its files since.
    pub was_forbidden: AtomicBool,
}

impl Link {
    pub(super) fn new(
        path: PathBuf,
        backend: Arc<dyn Backend>,
        timeout: Duration,
        counters: Arc<Counters>,
        changes: Arc<Event>,
    ) -> Arc<Self> {
        let cache = Arc::<Cache>::default();
        Arc::new(Self {
            path,
            counters,
            profile: backend.profile(),
            sleep: Sleep::new(backend.profile().sleeps_after),
            queue: Queue::new(backend),
            latency: Latency::default(),
            timeout,
            condition: Mutex::new((Condition::Joining, None)),
            gauge: Gauge::new(changes.clone(), cache.clone()),
            cache,
            changes,
            read_errors_in_a_row: 0.into(),
            reads_directly: false.into(),
            room: OnceLock::new(),
            is_in_doubt: false.into(),
            was_forbidden: false.into(),
        })
    }

    pub fn condition(&self) -> Condition {
        self.condition.lock().0
    }

    pub fn reason(&self) -> Option<String> {
        self.condition.lock().1.clone()
    }

    pub fn is_online(&self) -> bool {
        self.condition() == Condition::Online
    }

    /// Whether the disk is online or joining.
    pub fn is_sound(&self) -> bool {
        self.condition() <= Condition::Online
    }

    fn advance(&self, to: Condition, reason: Option<String>) -> bool {
        let mut condition = self.condition.lock();
        let advances = condition.0 < to;
        if advances {
            *condition = (to, reason);
            self.changes.signal();
        }
        advances
    }

    /// Notes that the disk's copy of a journal file is damaged, so that the disk is no copy of the journal.
    pub fn note_flawed(&self, file: String) {
        if self.counters.flawed_files.lock().insert(file) {
            self.changes.signal();
        }
    }

    /// Forgets the flaws of the files that have been replaced, or are needed no more.
    pub fn forget_flaws(&self, is_past: impl Fn(&str) -> bool) {
        if self.counters.flawed_files.lock().extract_if(.., |file| is_past(file)).count() > 0 {
            self.changes.signal();
        }
    }

    pub fn has_flawed_files(&self) -> bool {
        !self.counters.flawed_files.lock().is_empty()
    }

    pub fn set_online(&self) {
        self.advance(Condition::Online, None);
    }

    fn fault(&self, reason: String) {
        if self.advance(Condition::Faulted, Some(reason.clone())) {
            log::debug!("disk {} is faulted: {reason}", escape_path(&self.path));
            self.queue.discard(Lane::Write);
            self.queue.discard(Lane::Sync);
        }
    }

    /// Lets go of the disk.
    pub fn cut(&self) {
        self.advance(Condition::Gone, None);
        self.queue.close();
    }

    /// Waits for the threads of a cut link to end, and tells whether they did.
    pub fn wait_until_released(&self, limit: Duration) -> bool {
        self.queue.wait_until_ended(limit)
    }

    /// Tells whether a call in this lane has outlasted the timeout, and faults the disk if so.
    pub fn is_hung(&self, lane: Lane) -> bool {
        let stalled = match lane {
            Lane::Read => self.queue.stalled_for(Lane::Read),
            _ => self.queue.stalled_for(Lane::Write).max(self.queue.stalled_for(Lane::Sync)),
        };
        if stalled > self.timeout {
            self.fault(format!("it did not answer within {:?}", self.timeout));
        }
        stalled > self.timeout
    }

    /// Draws the conclusions from a failed call. Runs on the disk's own thread.
    fn diagnose(&self, backend: &dyn Backend, lane: Lane, error: &io::Error) {
        if is_own_shortage(error) {
            self.was_forbidden.fetch_or(error.kind() == ErrorKind::PermissionDenied, Relaxed);
            return;
        }
        match backend.check_present() {
            Err(absent) if matches!(absent.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                if self.condition() != Condition::Gone {
                    log::debug!("disk {} is missing", escape_path(&self.path));
                }
                return self.cut();
            }
            Err(shortage) if is_own_shortage(&shortage) => return,
            Err(broken) => self.fault(broken.to_string()),
            Ok(()) if is_file_damage(error) => return,
            Ok(()) if is_out_of_room(error) => return self.gauge.note_full(),
            Ok(()) if lane != Lane::Read => self.fault(format!("a write failed: {error}")),
            Ok(()) => {
                if self.read_errors_in_a_row.fetch_add(1, Relaxed) + 1 >= READ_ERRORS_TO_DOUBT {
                    if has_stopped_reading(backend) {
                        self.fault(format!("reads keep failing: {error}"));
                    }
                    self.read_errors_in_a_row.store(0, Relaxed);
                }
            }
        }
        self.counters.io_errors.fetch_add(1, Relaxed);
    }

    fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        done: SyncSender<io::Result<T>>,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) {
        let link = self.clone();
        if lane == Lane::Read || self.is_sound() {
            self.queue.submit(lane, move |backend| {
                let result = call(backend).inspect_err(|error| link.diagnose(backend, lane, error));
                if lane == Lane::Sync {
                    link.sleep.note_answer();
                }
                let _ = done.send(result);
            });
        }
    }

    pub fn run<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (done, result) = sync_channel(1);
        self.submit(lane, done, call);
        Ticket { link: self.clone(), lane, result }
    }

    /// Runs a call after the writes submitted so far, without holding up later ones.
    pub fn run_after_writes<T: Send + 'static>(
        self: &Arc<Self>,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Ticket<T> {
        let (done, result) = sync_channel(1);
        let link = self.clone();
        self.queue.submit(Lane::Write, move |_| link.submit(Lane::Sync, done, call));
        Ticket { link: self.clone(), lane: Lane::Sync, result }
    }

    /// Queues shard bytes, creating the file at offset 0. Nothing is reported: after a failure the
    /// file is short, so every later append fails too, and whoever syncs it must check its size.
    pub fn append_shard(self: &Arc<Self>, file: Arc<str>, offset: u64, bytes: Buffer) {
        self.gauge.note_submitted(bytes.len() as u64);
        let queued = QueuedBytes { link: self.clone(), bytes };
        self.run(Lane::Write, move |backend| {
            queued.link.gauge.write(backend, || {
                if offset == 0 {
                    create_shard(backend, &file)?;
                }
                backend.append(&file, offset, &queued.bytes)
            })?;
            queued.link.counters.bytes_written.fetch_add(queued.bytes.len() as u64, Relaxed);
            Ok(())
        });
    }

    /// Queues a shard's deletion. A file that is too damaged to be deleted is left, and costs only its room.
    pub fn remove_shard(self: &Arc<Self>, file: String) {
        let counters = self.counters.clone();
        self.run(Lane::Write, move |backend| match backend.remove(&file) {
            Err(error) if backend.size(&file).is_err_and(|error| is_confined_to_file(backend, &error)) => {
                counters.io_errors.fetch_add((!is_own_shortage(&error)).into(), Relaxed);
                Ok(())
            }
            removed => removed,
        });
    }

    /// Queues a job that calls [`Link::read_shard`].
    pub fn submit_read(&self, job: impl FnOnce(&dyn Backend) + Send + 'static) {
        self.queue.submit_in_turn(None, job);
    }

    /// Like [`Link::submit_read`], for long work. Programs' reads go first, as far as its floor allows.
    pub fn submit_job_read(&self, floor: Floor, job: impl FnOnce(&dyn Backend) + Send + 'static) {
        self.queue.submit_in_turn(Some(Terms { floor, goes_alone: self.reads_directly.load(Relaxed) }), job);
    }

    /// How much long work should read from this disk in one request.
    pub fn job_read_bytes(&self) -> usize {
        let (profile, latency) = (self.profile, self.latency());
        if !self.reads_directly.load(Relaxed) {
            // This may be a slow link, and is taken for one until it has been timed.
            let reads = profile.joined_read_time.as_nanos().checked_div(latency.as_nanos()).unwrap_or(1);
            (reads as usize).saturating_mul(TIMED_BYTES).clamp(TIMED_BYTES, profile.job_read_bytes)
        } else if latency < profile.seekless_latency / 2 {
            // No platter streams this fast, and small requests keep programs' reads from queueing.
            profile.joined_read_bytes
        } else {
            profile.job_read_bytes
        }
    }

    pub fn read_shard(
        &self,
        backend: &dyn Backend,
        file: &str,
        offset: u64,
        len: usize,
    ) -> io::Result<Buffer> {
        let (began, mut bytes) = (self.begin_read(), Buffer::dirty(len));
        backend
            .read(file, offset, &mut bytes)
            .inspect_err(|error| self.diagnose(backend, Lane::Read, error))?;
        self.count_read(backend, began, len);
        Ok(bytes)
    }

    /// Reads in bulk, past the page cache, which would cost a copy and hold what the mount's own cache does.
    pub fn read_shard_uncached(
        &self,
        backend: &dyn Backend,
        file: &str,
        offset: u64,
        lens: &[usize],
    ) -> Option<Vec<Buffer>> {
        let began = self.begin_read();
        let pieces = backend.read_uncached(file, offset, lens)?;
        self.count_read(backend, began, lens.iter().sum());
        self.reads_directly.store(!self.profile.is_bucket, Relaxed);
        Some(pieces)
    }

    /// Reads consecutive pieces in one request, past the page cache if that is possible and worthwhile.
    /// Errors are left for [`Link::read_shard`] to meet.
    pub fn read_shard_pieces(
        &self,
        backend: &dyn Backend,
        file: &str,
        offset: u64,
        lens: &[usize],
    ) -> Option<Vec<Buffer>> {
        let len = lens.iter().sum();
        if len >= self.profile.bulk_read_bytes {
            let pieces = self.read_shard_uncached(backend, file, offset, lens);
            // A bad sector takes seconds to fail, so it is not tried in both ways.
            if pieces.is_some() || self.reads_directly.load(Relaxed) {
                return pieces;
            }
        }
        let (began, mut bytes) = (self.begin_read(), Buffer::dirty(len));
        backend.read(file, offset, &mut bytes).ok()?;
        self.count_read(backend, began, len);
        let mut rest = &bytes[..];
        lens.iter().map(|len| rest.split_off(..*len).map(Buffer::copy_of)).collect()
    }

    fn begin_read(&self) -> ReadStart {
        ReadStart { at: Instant::now(), may_spin_up: self.may_be_asleep() }
    }

    fn count_read(&self, backend: &dyn Backend, began: ReadStart, len: usize) {
        self.sleep.note_answer();
        if !backend.is_instant() && !began.may_spin_up {
            self.latency.record(began.at.elapsed() / len.div_ceil(TIMED_BYTES).max(1) as u32, self.profile);
        }
        self.read_errors_in_a_row.store(0, Relaxed);
        self.counters.bytes_read.fetch_add(len as u64, Relaxed);
    }

    /// Reads on the caller's thread if the bytes are in memory or, with `may_poll`, if an idle drive
    /// is quicker than two thread hops would be.
    pub fn read_shard_cached(&self, file: &str, offset: u64, into: &mut [u8], may_poll: bool) -> bool {
        let poll_for = self.profile.poll_for;
        let polls = may_poll && self.latency() < poll_for && self.reads_outstanding() == 0;
        let found = self.queue.backend().read_cached(
            file,
            offset,
            into,
            if polls { poll_for } else { Duration::ZERO },
        );
        if found {
            self.counters.bytes_read.fetch_add(into.len() as u64, Relaxed);
            self.sleep.note_answer();
        }
        found
    }

    /// Reads unverified bytes of the cache. Gives None if the disk is so late that the shards are the better way.
    pub fn read_cache(self: &Arc<Self>, file: String, offset: u64, len: usize) -> Option<io::Result<Buffer>> {
        let mut bytes = Buffer::dirty(len);
        if self.read_shard_cached(&file, offset, &mut bytes, true) {
            return Some(Ok(bytes));
        }
        let link = self.clone();
        let read = self.run(Lane::Read, move |backend| Ok(link.read_shard(backend, &file, offset, len)));
        read.wait_until(Instant::now() + self.profile.stuck_after.0)?.ok()
    }

    /// Queues work on the cache's files.
    pub fn change_cache(
        self: &Arc<Self>,
        change: impl FnOnce(&Cache, &dyn Backend) + Send + 'static,
    ) -> Ticket<()> {
        let cache = self.cache.clone();
        self.run(Lane::Write, move |backend| {
            change(&cache, backend);
            Ok(())
        })
    }

    /// Whether the drive has been idle for so long that a read might have to wake it.
    pub fn may_be_asleep(&self) -> bool {
        self.sleep.may_have_slept(Duration::ZERO)
    }

    pub fn latency(&self) -> Duration {
        self.latency.get()
    }

    /// Whether the disk reads so quickly that it has no seeks worth planning for.
    pub fn is_seekless(&self) -> bool {
        self.latency() < self.profile.seekless_latency
    }

    /// Whether some call is still waiting or running.
    pub fn is_busy(&self) -> bool {
        [Lane::Read, Lane::Write, Lane::Sync].iter().any(|lane| self.queue.depth(*lane) > 0)
    }

    pub fn reads_outstanding(&self) -> usize {
        self.queue.depth(Lane::Read)
    }

    /// How long a read that was queued now would take.
    pub fn expected_wait(&self) -> Duration {
        self.latency() * (self.reads_outstanding() as u32 + 1)
    }

    /// The gauge's last reading, with a `device` that is equal for disks that share their room.
    pub fn capacity(&self) -> (Capacity, u64) {
        let (measured, unmeasured_bytes) = self.gauge.capacity();
        (Capacity { device: self.room().unwrap_or(measured.device), ..measured }, unmeasured_bytes)
    }

    /// Names the free space that the disk draws on, once that has been worked out.
    pub fn room(&self) -> Option<u64> {
        self.room.get().copied()
    }

    pub fn set_room(&self, room: u64) {
        let _ = self.room.set(room);
    }

    /// Checks that the disk is still there, and how full it is.
    pub fn measure(self: &Arc<Self>) -> Ticket<()> {
        let link = self.clone();
        self.run(Lane::Read, move |backend| link.gauge.measure(backend))
    }
}

/// Creates a shard's file, and the folder of shards too if that was deleted. The labelled folder above it
/// is never made again, since its absence means that the drive is not there.
fn create_shard(backend: &dyn Backend, file: &str) -> io::Result<()> {
    match backend.create(file) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            backend.make_folder(SHARD_FOLDER)?;
            backend.sync_folder("")?;
            backend.create(file)
        }
        created => created,
    }
}

struct ReadStart {
    at: Instant,
    /// The time that such a read takes says nothing of the drive's speed.
    may_spin_up: bool,
}

/// Counts its bytes as having left the queue when dropped, written or not.
struct QueuedBytes {
    link: Arc<Link>,
    bytes: Buffer,
}

impl Drop for QueuedBytes {
    fn drop(&mut self) {
        self.link.gauge.note_finished(self.bytes.len() as u64);
    }
}

/// The result of a queued call.
pub struct Ticket<T> {
    link: Arc<Link>,
    lane: Lane,
    result: Receiver<io::Result<T>>,
}

impl<T> Ticket<T> {
    /// Waits until the call ends, or the disk is given up.
    pub fn wait(self) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_until(Instant::now() + HANG_CHECK_INTERVAL) {
                return result;
            }
            if self.link.is_hung(self.lane) || self.link.condition() == Condition::Gone {
                return Err(ErrorKind::TimedOut.into());
            }
        }
    }

    pub fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        match self.result.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(io::Error::new(ErrorKind::NotConnected, "the disk is out of use")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustix::io::Errno;

    use super::*;
    use crate::disk::label::{LABEL_FILE, Label, folder_name};
    use crate::disk::{DiskId, Disks, LocalMachine, Machine, PoolId};

    #[test]
    fn a_disk_is_faulted_only_once_nothing_on_it_reads() {
        let (root, pool, id) = (tempfile::tempdir().unwrap(), PoolId([1; 16]), DiskId(1));
        Label::new(pool, id, "tank").apply_to(&*LocalMachine.open(root.path())).unwrap();
        let folder = root.path().join(folder_name(pool, id));
        fs::write(folder.join("journal/one"), "record").unwrap();
        let disks = Disks::new(pool, Arc::new(LocalMachine), Duration::from_secs(60));
        let link = disks.connect(&disks.get_or_add(id), root.path());

        // A link in a file's place cannot be opened, with an error that does not say whose fault that is.
        let condition_without = |file: &str| {
            let _ = fs::remove_file(folder.join(file));
            std::os::unix::fs::symlink("elsewhere", folder.join(file)).unwrap();
            for _ in 0..3 * READ_ERRORS_TO_DOUBT {
                link.run(Lane::Read, |backend| backend.read("shards/bad", 0, &mut [0])).wait().unwrap_err();
            }
            link.condition()
        };
        assert_eq!(condition_without("shards/bad"), Condition::Joining);
        assert_eq!(condition_without(LABEL_FILE), Condition::Joining);
        assert_eq!(condition_without("journal/one"), Condition::Faulted);
    }

    #[test]
    fn our_own_shortages_count_against_no_disk() {
        let root = tempfile::tempdir().unwrap();
        let disks = Disks::new(PoolId([1; 16]), Arc::new(LocalMachine), Duration::from_secs(60));
        let link = disks.connect(&disks.get_or_add(DiskId(1)), root.path());
        for errno in [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::ACCESS] {
            for lane in [Lane::Read, Lane::Write, Lane::Sync] {
                link.run::<()>(lane, move |_| Err(errno.into())).wait().unwrap_err();
            }
        }
        assert_eq!((link.condition(), link.counters.io_errors.load(Relaxed)), (Condition::Joining, 0));
    }
}

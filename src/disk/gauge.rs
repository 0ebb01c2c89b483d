//! How much room one disk has left.
//!
//! A drive's own figure is late: btrfs, and most network filesystems, count bytes only once they are
//! synced. So whatever was not yet synced when the drive was asked is taken off its answer. On a drive
//! that counts at once, those bytes count twice until the next commit, which errs on the safe side.
//!
//! The room that a fast disk's cache has taken counts as free, since the cache gives way to every write.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cache::Cache;
use super::{Backend, Capacity, is_out_of_room, reserve};
use crate::event::Event;

/// How often the reserve of a nearly full drive is looked at, while the pool is being written.
const RESERVE_INTERVAL: Duration = Duration::from_secs(1);
/// A writer that waits for the queues is woken after this many bytes, since waking it costs processor time.
const DEQUEUED_STEP_BYTES: u64 = 2 << 20;

/// Each count is a total since the disk arrived.
#[derive(Default)]
struct State {
    measured: Capacity,
    /// The shard bytes and files that have been handed to the disk's queue.
    submitted: Mark,
    /// How many of those bytes have left the queue.
    finished: u64,
    synced: Mark,
    synced_when_measured: Mark,
    /// Journal bytes, which are synced as they are written.
    logged: u64,
    logged_when_measured: u64,
    reserve_bytes: u64,
    reserve_checked: Option<Instant>,
    /// The disk has rested behind a fast tier.
    has_rested: bool,
    has_refused: bool,
}

pub struct Gauge {
    state: Mutex<State>,
    /// Signalled when a good many shard bytes have left the disk's queue, or the last of them has.
    pub dequeued: Event,
    /// The pool's event for any change among its disks.
    changes: Arc<Event>,
    cache: Arc<Cache>,
}

/// How far the writing of shards had come at one moment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    bytes: u64,
    files: u64,
}

impl Gauge {
    pub fn new(changes: Arc<Event>, cache: Arc<Cache>) -> Self {
        Self { state: Mutex::default(), dequeued: Event::default(), changes, cache }
    }

    pub(super) fn note_submitted(&self, bytes: u64) {
        self.state.lock().submitted.bytes += bytes;
        self.cache.note_shard_bytes(bytes);
    }

    pub fn note_new_file(&self) {
        self.state.lock().submitted.files += 1;
    }

    pub(super) fn note_finished(&self, bytes: u64) {
        let mut state = self.state.lock();
        let step_before = state.finished / DEQUEUED_STEP_BYTES;
        state.finished += bytes;
        let is_news =
            state.finished / DEQUEUED_STEP_BYTES > step_before || state.finished == state.submitted.bytes;
        drop(state);
        if is_news {
            self.dequeued.signal();
        }
    }

    pub fn mark(&self) -> Mark {
        self.state.lock().submitted
    }

    pub fn note_synced(&self, submitted: Mark) {
        let mut state = self.state.lock();
        state.synced = state.synced.max(submitted);
    }

    pub fn note_logged(&self, bytes: u64) {
        self.state.lock().logged += bytes;
    }

    pub(super) fn note_full(&self) {
        let mut state = self.state.lock();
        // Room that was granted on the last measurement is void.
        if state.measured.free_bytes >= reserve::RESERVE_BYTES {
            self.changes.signal();
        }
        (state.measured.free_bytes, state.reserve_bytes, state.has_refused) = (0, 0, true);
    }

    /// Whether the drive has next to no room, in bytes or in inodes.
    pub fn is_full(&self) -> bool {
        let Capacity { free_bytes, inodes, .. } = self.state.lock().measured;
        free_bytes < reserve::RESERVE_BYTES || inodes.is_some_and(|(free, _)| free == 0)
    }

    /// Whether the drive has refused a write for lack of room since the last call.
    pub fn take_refusal(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_refused)
    }

    /// Runs a write that may use up the reserve. If it has to, the drive counts as full from then on.
    pub fn write(&self, backend: &dyn Backend, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
        reserve::spend_if_full(backend, || {
            self.cache.give_way(backend, &write).inspect_err(|error| {
                if is_out_of_room(error) {
                    self.note_full();
                }
            })
        })
    }

    pub(super) fn measure(&self, backend: &dyn Backend) -> io::Result<()> {
        let before = self.state.lock();
        let (synced, logged) = (before.synced, before.logged);
        drop(before);
        backend.check_present()?;
        // The cache may grow or shrink meanwhile, and none of its bytes may count twice.
        let (cached_before, mut measured) = (self.cache.finished_bytes(), backend.capacity()?);
        let cached_bytes = cached_before.min(self.cache.finished_bytes());
        measured.free_bytes = measured.free_bytes.saturating_add(cached_bytes);
        let mut state = self.state.lock();
        // Room that was granted on the last measurement is void, if something else has filled the drive since.
        if measured.free_bytes < reserve::RESERVE_BYTES && state.measured.free_bytes >= reserve::RESERVE_BYTES
        {
            self.changes.signal();
        }
        (state.measured, state.synced_when_measured, state.logged_when_measured) = (measured, synced, logged);
        Ok(())
    }

    /// The last measurement, and the bytes that it may not show.
    pub fn capacity(&self) -> (Capacity, u64) {
        let state = self.state.lock();
        let logged = state.logged - state.logged_when_measured;
        let State { submitted, synced_when_measured: shown, .. } = *state;
        let less_new = |(free, all): (u64, u64)| (free.saturating_sub(submitted.files - shown.files), all);
        let inodes = state.measured.inodes.map(less_new);
        (Capacity { inodes, ..state.measured }, submitted.bytes - shown.bytes + logged)
    }

    pub(super) fn has_unsynced_shards(&self) -> bool {
        let state = self.state.lock();
        state.submitted.bytes > state.synced.bytes
    }

    pub fn queued_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.submitted.bytes - state.finished
    }

    /// The shard bytes that no commit has counted yet.
    pub fn unsynced_bytes(&self) -> u64 {
        let state = self.state.lock();
        state.submitted.bytes - state.synced.bytes
    }

    /// What the reserve holds for shards.
    pub fn reserve_bytes(&self) -> u64 {
        self.state.lock().reserve_bytes
    }

    /// Whether it is time for [`Gauge::replenish`].
    pub fn is_reserve_due(&self) -> bool {
        let state = self.state.lock();
        reserve::is_nearly_full(&state.measured)
            && state.reserve_checked.is_none_or(|checked| checked.elapsed() > RESERVE_INTERVAL)
    }

    /// Gives the drive its whole reserve from now on, as it is about to rest.
    pub fn prepare_to_rest(&self, backend: &dyn Backend) {
        self.state.lock().has_rested = true;
        self.replenish(backend);
    }

    /// Makes the reserve whole again, as far as there is room.
    pub fn replenish(&self, backend: &dyn Backend) {
        let has_rested = self.state.lock().has_rested;
        let reserve_bytes = reserve::replenish(backend, has_rested).unwrap_or(0);
        let mut state = self.state.lock();
        (state.reserve_bytes, state.reserve_checked) = (reserve_bytes, Some(Instant::now()));
    }
}

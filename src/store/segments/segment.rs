//! One segment: its latest layout, and those of its bytes that are not durable yet.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::fresh::Fresh;
use super::layout::Layout;
use crate::disk::Buffer;
use crate::event::{Event, wait_until};
use crate::meta::records::SegmentId;

pub struct Segment {
    pub id: SegmentId,
    layout: RwLock<Arc<Layout>>,
    is_open: AtomicBool,
    unsynced: Mutex<Unsynced>,
    fresh: Mutex<Fresh>,
    pins: AtomicUsize,
    unpinned: Event,
}

impl Segment {
    pub(super) fn new(layout: Arc<Layout>, is_open: bool) -> Self {
        Self {
            id: layout.id,
            layout: layout.into(),
            is_open: is_open.into(),
            unsynced: Mutex::default(),
            fresh: Mutex::default(),
            pins: 0.into(),
            unpinned: Event::default(),
        }
    }

    pub fn layout(&self) -> Arc<Layout> {
        self.layout.read().clone()
    }

    pub(super) fn set_layout(&self, layout: Arc<Layout>) {
        *self.layout.write() = layout;
    }

    /// A segment is open until nothing more may be appended to it and all its bytes are on the disks.
    pub fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    pub(in crate::store) fn note_closed(&self) {
        self.is_open.store(false, SeqCst);
        let end = self.layout().logical_bytes();
        self.fresh.lock().forget_from(end);
    }

    pub(in crate::store) fn unsynced(&self) -> MutexGuard<'_, Unsynced> {
        self.unsynced.lock()
    }

    pub(in crate::store) fn fresh(&self) -> MutexGuard<'_, Fresh> {
        self.fresh.lock()
    }

    pub(in crate::store) fn pin(self: &Arc<Self>) -> Pin {
        self.pins.fetch_add(1, SeqCst);
        Pin(self.clone())
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }

    pub(in crate::store) fn wait_until_unpinned(&self) {
        wait_until(&[&self.unpinned], None, || !self.is_pinned());
    }
}

/// Keeps a segment alive between an append and the moment when an extent points at the new bytes.
/// A commit may wait for a pin to go, so never hold one while waiting for a commit.
pub struct Pin(Arc<Segment>);

impl Drop for Pin {
    fn drop(&mut self) {
        if self.0.pins.fetch_sub(1, SeqCst) == 1 {
            self.0.unpinned.signal();
        }
    }
}

struct Chunk {
    start: u64,
    len: usize,
    bytes: Buffer,
}

/// The end of an open segment, which only memory is sure to have. It is kept a stripe to a chunk.
#[derive(Default)]
pub(in crate::store) struct Unsynced(VecDeque<Chunk>);

impl Unsynced {
    pub fn begin_stripe(&mut self, start: u64, stripe_bytes: usize) {
        self.0.push_back(Chunk { start, len: 0, bytes: Buffer::dirty(stripe_bytes) });
    }

    /// Adds to the last stripe as many of the bytes as it has room for, and tells how many.
    pub fn fill_stripe(&mut self, bytes: &[u8]) -> usize {
        let Some(last) = self.0.back_mut() else { return 0 };
        let len = bytes.len().min(last.bytes.len() - last.len);
        last.bytes[last.len..][..len].copy_from_slice(&bytes[..len]);
        last.len += len;
        len
    }

    pub fn last_stripe(&self) -> &[u8] {
        self.0.back().map_or(&[], |last| &last.bytes[..last.len])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Frees the stripes that begin before `end`, and tells how many bytes they held.
    pub fn forget_before(&mut self, end: u64) -> u64 {
        let count = self.0.partition_point(|chunk| chunk.start < end);
        let bytes = self.0.drain(..count).map(|chunk| chunk.len as u64).sum();
        // The table keeps every segment, so a closed one must not keep the queue's memory.
        if self.0.is_empty() {
            self.0.shrink_to_fit();
        }
        bytes
    }

    /// Copies what memory has at `offset`, up to the end of a stripe, and tells how much that was.
    pub fn copy_out(&self, offset: u64, into: &mut [u8]) -> Option<usize> {
        let chunk = self.0.get(self.0.partition_point(|chunk| chunk.start <= offset).checked_sub(1)?)?;
        let held = chunk.bytes[..chunk.len]
            .get((offset - chunk.start) as usize..)
            .filter(|held| !held.is_empty())?;
        let len = held.len().min(into.len());
        into[..len].copy_from_slice(&held[..len]);
        Some(len)
    }

    /// Fills `into` with the bytes from `offset` on, and tells whether memory has all of them.
    pub fn copy_all_out(&self, offset: u64, into: &mut [u8]) -> bool {
        let mut done = 0;
        while done < into.len()
            && let Some(len) = self.copy_out(offset + done as u64, &mut into[done..])
        {
            done += len;
        }
        done == into.len()
    }
}

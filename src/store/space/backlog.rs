//! Counting the file bytes that have been accepted but are not durable yet.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The writers of the open segments keep this up to date.
#[derive(Default)]
pub struct Backlog {
    unsynced_bytes: AtomicU64,
    unqueued_bytes: AtomicU64,
    waiting_bytes: AtomicU64,
    stored_bytes: AtomicU64,
}

impl Backlog {
    /// The file bytes that only memory is sure to have.
    pub fn unsynced_bytes(&self) -> u64 {
        self.unsynced_bytes.load(SeqCst)
    }

    /// The file bytes that wait for their stripe to fill. No disk's gauge has counted them yet.
    pub fn unqueued_bytes(&self) -> u64 {
        self.unqueued_bytes.load(SeqCst)
    }

    /// The part of the unqueued bytes that is yet to be compressed. It counts as if it would not shrink.
    pub fn waiting_bytes(&self) -> u64 {
        self.waiting_bytes.load(SeqCst)
    }

    /// The room that all segments have taken since the mount, before parity.
    pub fn taken_bytes(&self) -> u64 {
        self.waiting_bytes() + self.stored_bytes.load(SeqCst)
    }

    pub fn note_waiting(&self, bytes: u64) {
        self.note_accepted(bytes);
        self.waiting_bytes.fetch_add(bytes, SeqCst);
    }

    /// The bytes have been stored in their frames, or have been dropped.
    pub fn note_done_waiting(&self, bytes: u64) {
        self.waiting_bytes.fetch_sub(bytes, SeqCst);
        self.note_queued(bytes);
        self.note_released(bytes);
    }

    /// The bytes have been put in a stripe.
    pub fn note_stored(&self, bytes: u64) {
        self.note_accepted(bytes);
        self.stored_bytes.fetch_add(bytes, SeqCst);
    }

    pub fn note_accepted(&self, bytes: u64) {
        self.unsynced_bytes.fetch_add(bytes, SeqCst);
        self.unqueued_bytes.fetch_add(bytes, SeqCst);
    }

    pub fn note_queued(&self, bytes: u64) {
        self.unqueued_bytes.fetch_sub(bytes, SeqCst);
    }

    /// The bytes have left memory: they are durable, or have been accepted again for another segment.
    pub fn note_released(&self, bytes: u64) {
        self.unsynced_bytes.fetch_sub(bytes, SeqCst);
    }
}

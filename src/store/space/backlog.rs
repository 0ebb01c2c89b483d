//! Counting the file bytes that have been accepted but are not durable yet.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The writers of the open segments keep this up to date.
#[derive(Default)]
pub struct Backlog {
    unsynced_bytes: AtomicU64,
    unqueued_bytes: AtomicU64,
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

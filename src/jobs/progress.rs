//! How far a job has come, shared between the job and whoever watches or cancels it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Progress {
    done_bytes: AtomicU64,
    total_bytes: AtomicU64,
    cancelled: AtomicBool,
}

impl Progress {
    pub fn add_work(&self, bytes: u64) {
        self.total_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn advance(&self, bytes: u64) {
        self.done_bytes.fetch_add(bytes, Relaxed);
    }

    /// Bytes done and bytes in all.
    pub fn get(&self) -> (u64, u64) {
        let done = self.done_bytes.load(Relaxed);
        (done, self.total_bytes.load(Relaxed).max(done))
    }

    /// Asks the job to stop when it next counts its progress.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

//! What belongs to one party that reads: the mount, a drill, or a job.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::frames::DecodedFrames;
use super::neighbours::Neighbours;
use super::prefetch::{Prefetcher, Streak};
use crate::code::Level;
use crate::disk::DiskId;

#[derive(Default)]
pub struct Reader {
    /// The disks that this party does without, as a drill does.
    pub(super) lose: Vec<DiskId>,
    pub(super) prefetcher: Prefetcher,
    pub(super) neighbours: Neighbours,
    pub(super) frames: DecodedFrames,
    bytes_by_level: [AtomicU64; 4],
}

impl Reader {
    pub fn without(lose: Vec<DiskId>) -> Self {
        Self { lose, ..Self::default() }
    }

    /// How many bytes have been served by this level of decoding. Compressed ones count as they are stored.
    pub fn bytes_at(&self, level: Level) -> u64 {
        self.bytes_by_level[level as usize].load(Relaxed)
    }

    /// Frees what was read ahead for the streaks that have ended.
    pub fn end_streaks(&self, has_ended: impl Fn(Streak) -> bool) {
        self.prefetcher.end_streaks(has_ended);
    }

    pub(super) fn count(&self, level: Level, bytes: usize) {
        self.bytes_by_level[level as usize].fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn counts(&self) -> [u64; 4] {
        self.bytes_by_level.each_ref().map(|count| count.load(Relaxed))
    }

    /// Takes back what a failed read has counted, since its bytes will be read again.
    pub(super) fn restore_counts(&self, counts: [u64; 4]) {
        self.bytes_by_level.iter().zip(counts).for_each(|(count, before)| count.store(before, Relaxed));
    }
}

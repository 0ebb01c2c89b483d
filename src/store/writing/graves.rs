//! Deleting dead shards, but only once the slow disks' journal no longer names them.
//!
//! The slow disks alone must always be a pool, as of the last commit that they have. So a shard outlives the
//! commit that calls it dead until they have that commit too. Only a segment of the fast tier that they have
//! never heard of goes at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use crate::disk::DiskId;
use crate::meta::records::SegmentId;
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Deaths, Segments};

/// When a segment of the fast tier was begun, and the sequence number of the journal's head then.
#[derive(Clone, Copy)]
struct Birth {
    at: Instant,
    sequence: u64,
}

pub struct Graves {
    segments: Arc<Segments>,
    births: Mutex<BTreeMap<SegmentId, Birth>>,
    /// The shards that wait, each with the sequence number of a commit that calls it dead.
    waiting: Mutex<Vec<(u64, DiskId, ShardName)>>,
}

impl Graves {
    pub(super) fn new(segments: Arc<Segments>) -> Self {
        Self { segments, births: Mutex::default(), waiting: Mutex::default() }
    }

    pub(super) fn note_birth(&self, id: SegmentId) {
        let sequence = self.segments.meta.summary().head.sequence;
        self.births.lock().insert(id, Birth { at: Instant::now(), sequence });
    }

    /// When a segment of the tier was begun. For one from an earlier mount, `guess` is asked once.
    pub fn born_at(&self, id: SegmentId, guess: impl FnOnce() -> Instant) -> Instant {
        let known = self.births.lock().get(&id).map(|birth| birth.at);
        known.unwrap_or_else(|| {
            let at = guess();
            self.births.lock().insert(id, Birth { at, sequence: 0 });
            at
        })
    }

    /// Whether this is a segment of the tier that no slow disk's journal can name.
    pub fn is_unknown_to_slow_disks(&self, id: SegmentId) -> bool {
        let offered = self.segments.meta.summary().lag.map(|lag| lag.offered);
        self.births.lock().get(&id).zip(offered).is_some_and(|(birth, offered)| birth.sequence >= offered)
    }

    /// Takes the deaths that the last commit has recorded. Tells whether any of their shards has to wait.
    pub(super) fn bury(&self, deaths: Deaths) -> bool {
        self.segments.forget(&deaths);
        let summary = self.segments.meta.summary();
        let mut has_to_wait = false;
        for (disk, name) in deaths.shards {
            if summary.lag.is_none() || self.is_unknown_to_slow_disks(name.segment) {
                self.segments.delete_shard(disk, name);
            } else {
                has_to_wait = true;
                self.waiting.lock().push((summary.head.sequence, disk, name));
            }
        }
        deaths.segments.iter().for_each(|id| _ = self.births.lock().remove(id));
        self.delete_released();
        has_to_wait
    }

    /// Deletes the shards whose death the slow disks know of by now. Tells whether there were any.
    pub(super) fn delete_released(&self) -> bool {
        let mut waiting = self.waiting.lock();
        if waiting.is_empty() {
            return false;
        }
        let held = self.segments.meta.summary().lag.map_or(u64::MAX, |lag| lag.held.sequence);
        let released: Vec<_> = waiting.extract_if(.., |(sequence, ..)| *sequence <= held).collect();
        drop(waiting);
        released.iter().for_each(|(_, disk, name)| self.segments.delete_shard(*disk, *name));
        !released.is_empty()
    }

    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting.lock().is_empty()
    }
}

//! How much metadata may be accepted, and how much of anything may wait for a commit.
//!
//! Every change is tested against these limits, so they are worked out ahead, and are cheap to read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::room::{Claim, Room};
use super::spread::{self, Purpose};
use crate::disk::reserve::RESERVE_BYTES;
use crate::store::segments::Shape;

/// The most that may wait for a commit. It is no more than the reserve of a nearly full drive can hold.
#[derive(Clone, Copy)]
pub struct Exposure {
    pub file_bytes: u64,
    pub journal_bytes: u64,
}

pub(super) struct Limits {
    /// How far `Meta::logged_bytes` may go for [`Claim::Metadata`] without another look at the room.
    metadata: AtomicU64,
    /// How far it may go for [`Claim::Rearrangement`].
    rearrangement: AtomicU64,
    exposed_file_bytes: AtomicU64,
    exposed_journal_bytes: AtomicU64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            metadata: 0.into(),
            rearrangement: 0.into(),
            exposed_file_bytes: u64::MAX.into(),
            exposed_journal_bytes: u64::MAX.into(),
        }
    }
}

impl Limits {
    fn of(&self, claim: Claim) -> &AtomicU64 {
        if claim == Claim::Rearrangement { &self.rearrangement } else { &self.metadata }
    }

    /// Whether the journal may grow to `logged_bytes` for such a claim.
    pub fn allows(&self, claim: Claim, logged_bytes: u64) -> bool {
        logged_bytes <= self.of(claim).load(Relaxed)
    }

    /// Lets the journal grow beyond `logged_bytes`: by `wanted_bytes` if there is room, and otherwise by
    /// half a shard at most, since file bytes draw on the same room.
    pub fn grant(&self, room: &Room, shape: &Shape, set_aside: u64, logged_bytes: u64, wanted_bytes: u64) {
        for claim in [Claim::Metadata, Claim::Rearrangement] {
            let not_set_aside =
                room.available(shape, claim).saturating_sub(set_aside) / shape.most_nodes() as u64;
            let for_journal = room.for_journal(shape, claim);
            // Each byte is logged once now, and once more by the checkpoint.
            let bytes = if set_aside > 0 { for_journal.min(not_set_aside) } else { for_journal } / 2;
            let granted = bytes.min(wanted_bytes.max(room.shard_bytes / 2));
            self.of(claim).store(logged_bytes.saturating_add(granted), Relaxed);
        }
    }

    pub fn exposure(&self) -> Exposure {
        Exposure {
            file_bytes: self.exposed_file_bytes.load(Relaxed),
            journal_bytes: self.exposed_journal_bytes.load(Relaxed),
        }
    }

    /// `reserve_bytes` is the smallest reserve of any drive that is nearly full, if one is.
    pub fn limit_exposure(&self, room: &Room, shape: &Shape, reserve_bytes: Option<u64>) {
        let (file_bytes, journal_bytes) = reserve_bytes.map_or((u64::MAX, u64::MAX), |bytes| {
            let data_disks = shape
                .auto_parity()
                .map_or(1, |parity| spread::place(room, shape, Purpose::NewBytes).len() - parity);
            (
                room.capacity(shape, (bytes + RESERVE_BYTES / 4) * data_disks as u64),
                bytes / 4 + RESERVE_BYTES / 2,
            )
        });
        self.exposed_file_bytes.store(file_bytes, Relaxed);
        self.exposed_journal_bytes.store(journal_bytes, Relaxed);
    }
}

//! How much room the fast disks have for bytes that wait. No I/O.

use super::room::Room;
use crate::disk::DiskId;
use crate::disk::reserve::RESERVE_BYTES;
use crate::store::segments::Shape;

/// A segment's room comes back only when all of it has moved on, so each takes a small part of the tier.
const LEAST_SEGMENTS: u64 = 16;
const LEAST_SHARD_BYTES: u64 = 64 << 10;

/// The fast disks that take new bytes, and the room on the one that has least.
pub struct TierRoom {
    pub disks: Vec<DiskId>,
    /// What the shards there take.
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// The size that shards are cut at there.
    pub shard_bytes: u64,
}

impl TierRoom {
    /// None unless two of the `deciders` are online and are to stay. `journal_bytes` is the journal's size.
    pub(super) fn of(room: &Room, shape: &Shape, deciders: &[DiskId], journal_bytes: u64) -> Option<Self> {
        let disks = Vec::from_iter(
            shape.fast_disks().filter(|id| deciders.contains(id) && room.disks.contains_key(id)),
        );
        let size = shape.record.fast_size().unwrap_or(u64::MAX);
        let figures = disks.iter().map(|id| {
            let disk = &room.disks[id];
            let on_drive = disk.free_bytes.saturating_sub(room.journal_bytes.saturating_add(RESERVE_BYTES));
            let taken = disk.stored_bytes.saturating_add(journal_bytes).saturating_add(RESERVE_BYTES);
            (on_drive.min(size.saturating_sub(taken)), disk.stored_bytes)
        });
        let (free_bytes, used_bytes) = figures.min().filter(|_| disks.len() > 1)?;
        let part = free_bytes.saturating_add(used_bytes) / LEAST_SEGMENTS;
        Some(Self {
            disks,
            used_bytes,
            free_bytes,
            shard_bytes: part.min(room.shard_bytes).max(LEAST_SHARD_BYTES),
        })
    }

    /// A shard is cut at the end of the stripe that takes it past its size, and a stripe is a quarter of that.
    pub fn has_room_for_a_segment(&self) -> bool {
        self.free_bytes >= self.shard_bytes + self.shard_bytes / 2
    }

    /// Whether it is time to move bytes on, so that writers go on into the other half meanwhile.
    pub fn is_half_full(&self) -> bool {
        self.used_bytes > 0 && self.used_bytes >= self.free_bytes
    }
}

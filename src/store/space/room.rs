//! The disks' room at one moment, and who may use the last of it. No I/O.
//!
//! Each disk keeps room for the journal's growth and for a few shards, so that a full pool can
//! still commit, delete and compact.

use std::collections::BTreeMap;

use crate::code::{Filling, fill_level};
use crate::disk::DiskId;
use crate::disk::reserve::RESERVE_BYTES;
use crate::store::segments::Shape;
use crate::store::segments::geometry::Geometry;

/// A drive with no more free inodes than this takes no file bytes. The journal and gc need the rest.
const INODES_KEPT: u64 = 7;
pub const SHARD_BYTES_WITH_BUCKET: u64 = 64 << 20;

/// What room is wanted for. Each kind may go deeper into a disk's last room than the kind before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    FileBytes,
    /// File bytes that room was set aside for.
    SetAside,
    /// New names and attributes.
    Metadata,
    /// Changes that programs expect of a full pool, but that take a little: a longer name, or a hole
    /// in the middle of an extent.
    Rearrangement,
    /// Copies that free more than they take.
    Relocation,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskRoom {
    /// Counts no more bytes than the drive's free inodes can hold in shards.
    pub free_bytes: u64,
    pub stored_bytes: u64,
    /// What the drive's reserve would give up for shards.
    pub(super) reserve_bytes: u64,
}

impl DiskRoom {
    /// How full the disk would be with `added` more bytes, in parts per billion.
    pub fn fill_with(&self, added: i64) -> u64 {
        let stored = self.stored_bytes.saturating_add_signed(added);
        (u128::from(stored) * 1_000_000_000
            / (u128::from(self.stored_bytes) + u128::from(self.free_bytes) + 1)) as u64
    }
}

/// The online disks' space at one moment.
pub struct Room {
    pub disks: BTreeMap<DiskId, DiskRoom>,
    /// The size that shards are cut at.
    pub shard_bytes: u64,
    /// What the journal may still need on each disk.
    pub(super) journal_bytes: u64,
    /// The disks of the segments that are being emptied. They get back what the copies take.
    pub(super) emptying: Vec<DiskId>,
}

impl Room {
    /// What a disk must have left after a claim.
    pub fn floor(&self, claim: Claim) -> u64 {
        let half_shards = match claim {
            Claim::FileBytes => 8,
            Claim::SetAside => 7,
            Claim::Metadata => 6,
            Claim::Rearrangement => 4,
            Claim::Relocation => return self.journal_bytes / 4 + self.shard_bytes / 2,
        };
        self.journal_bytes.saturating_add(half_shards * self.shard_bytes / 2 + RESERVE_BYTES)
    }

    /// The free bytes that a drive with so many free inodes counts as having, at most.
    pub(super) fn bytes_for_inodes(&self, free_inodes: u64) -> u64 {
        let in_shards =
            self.floor(Claim::FileBytes).saturating_add(free_inodes.saturating_mul(self.shard_bytes));
        in_shards.saturating_sub(INODES_KEPT * self.shard_bytes)
    }

    /// Lowest for the disk that should take the next shard. Going by the share that is used makes
    /// disks of mixed sizes fill in proportion.
    pub fn rank(&self, id: DiskId) -> (u8, u64) {
        match self.disks.get(&id) {
            Some(disk) if disk.free_bytes > self.floor(Claim::FileBytes).saturating_add(self.shard_bytes) => {
                (0, disk.fill_with(self.shard_bytes as i64))
            }
            Some(disk) => (1, u64::MAX - disk.free_bytes),
            None => (2, 0),
        }
    }

    /// The bytes for each node that the fullest cloud can take, if each disk offers `offer`. With an
    /// automatic width that is all the data, since the pool's code then has one data node.
    pub fn per_node(&self, shape: &Shape, offer: impl Fn(&DiskRoom) -> u64) -> u64 {
        let offers = |cloud: usize| {
            shape.disks_in(cloud).filter_map(|disk| self.disks.get(&disk.id)).map(&offer).collect()
        };
        if let Some(parity) = shape.auto_parity() {
            return Filling::of(offers(0), parity).data_bytes;
        }
        let level = |cloud: usize| fill_level(offers(cloud), shape.nodes_in(cloud).count());
        (0..shape.record.clouds.len()).map(level).filter(|level| *level < u64::MAX).min().unwrap_or(0)
    }

    /// What a disk has for such a claim.
    pub(super) fn offer(&self, disk: &DiskRoom, claim: Claim) -> u64 {
        // When something else has filled the drives, compacting is the only way to free any room.
        let from_reserve = if claim == Claim::Relocation { disk.reserve_bytes } else { 0 };
        disk.free_bytes.saturating_sub(self.floor(claim)).max(from_reserve)
    }

    /// The file bytes that such a claim could have.
    pub fn available(&self, shape: &Shape, claim: Claim) -> u64 {
        // A narrow segment needs room on a few disks, but its extents need it in the journal of most.
        let lacks_journal_room = shape.auto_parity().is_some()
            && matches!(claim, Claim::FileBytes | Claim::SetAside)
            && self.for_journal(shape, Claim::Rearrangement) == 0;
        if lacks_journal_room { 0 } else { self.held_above(shape, claim) }
    }

    /// The file bytes that the disks have room for above such a claim's floor.
    pub fn held_above(&self, shape: &Shape, claim: Claim) -> u64 {
        self.capacity(shape, self.per_node(shape, |disk| self.offer(disk, claim)))
    }

    /// What the disks that a commit cannot do without have beyond the claim's floor. The journal is
    /// on each of them, so their room does not add up.
    pub(super) fn for_journal(&self, shape: &Shape, claim: Claim) -> u64 {
        let enough_have = |mut free: Vec<u64>, needed: usize| {
            free.sort_unstable();
            free.get(free.len().saturating_sub(needed)).copied().filter(|_| needed > 0)
        };
        let in_cloud = |cloud: usize| {
            let free = shape.disks_in(cloud).filter_map(|disk| Some(self.disks.get(&disk.id)?.free_bytes));
            enough_have(free.collect(), shape.nodes_in(cloud).count())
        };
        // A fast disk that is full drops out, and the slow ones go on without it.
        let slow = self.disks.iter().filter(|(id, _)| !shape.record.is_fast(**id));
        let slow_disks = shape.record.disks.len() - shape.record.fast_disks().count();
        let majority = enough_have(slow.map(|(_, disk)| disk.free_bytes).collect(), slow_disks / 2 + 1);
        // That holds only while they are half of all disks. A fast disk needs no room for gc's copies.
        let for_shards = self.floor(claim).saturating_sub(self.journal_bytes.saturating_add(RESERVE_BYTES));
        let free = |(id, disk): (&DiskId, &DiskRoom)| {
            disk.free_bytes.saturating_add(if shape.record.is_fast(*id) { for_shards } else { 0 })
        };
        let half = enough_have(self.disks.iter().map(free).collect(), shape.record.disks.len().div_ceil(2));
        let least = (0..shape.record.clouds.len()).filter_map(in_cloud).chain(majority).chain(half).min();
        least.unwrap_or(0).saturating_sub(self.floor(claim))
    }

    /// The file bytes that fit in this many bytes for each node.
    pub fn capacity(&self, shape: &Shape, per_node: u64) -> u64 {
        Geometry::fitting(&shape.code, self.shard_bytes).capacity(per_node)
    }
}

/// The size to cut shards at, on disks of these sizes. It goes by the typical disk, so that the table of
/// segments fits in memory. But each disk keeps a few shards' room free for gc, and that must be a small
/// share of even the smallest.
pub(super) fn shard_bytes_for(disk_bytes: Vec<u64>) -> u64 {
    shard_bytes_from(16 << 20, disk_bytes)
}

/// Like [`shard_bytes_for`], for a pool with a bucket, where each shard is at least one paid request.
pub(super) fn shard_bytes_with_bucket(disk_bytes: Vec<u64>) -> u64 {
    shard_bytes_from(SHARD_BYTES_WITH_BUCKET, disk_bytes)
}

fn shard_bytes_from(least_bytes: u64, mut disk_bytes: Vec<u64>) -> u64 {
    disk_bytes.sort_unstable();
    let size_at = |position: usize| disk_bytes.get(position).copied().unwrap_or(u64::MAX);
    let (smallest, typical) = (size_at(0), size_at(disk_bytes.len() / 2));
    (typical / 65536).clamp(least_bytes, 1 << 30).min(smallest / 128).max(64 << 10)
}

#[cfg(test)]
mod tests {
    use super::shard_bytes_for;

    #[test]
    fn one_small_disk_cuts_the_shards_only_as_far_as_its_own_floor_needs() {
        const GB: u64 = 1_000_000_000;
        let beside_large_ones = |small: u64| shard_bytes_for([vec![12_000 * GB; 5], vec![small]].concat());
        assert_eq!(beside_large_ones(12_000 * GB) / 1_000_000, 183);
        assert_eq!(beside_large_ones(1000 * GB), beside_large_ones(12_000 * GB));
        assert_eq!(beside_large_ones(10 * GB), 10 * GB / 128);
        assert_eq!(shard_bytes_for(vec![GB, GB, GB, 12_000 * GB]), GB / 128);
    }
}

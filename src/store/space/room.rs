//! The disks' room at one moment, and who may use the last of it. No I/O.
//!
//! Each disk keeps room for the journal's growth and for a few shards, so that a full pool can
//! still commit, delete and compact.

use std::collections::BTreeMap;

use crate::disk::DiskId;
use crate::disk::reserve::RESERVE_BYTES;
use crate::store::segments::Shape;
use crate::store::segments::geometry::Geometry;

/// A drive with no more free inodes than this takes no file bytes. The journal and gc need the rest.
const INODES_KEPT: u64 = 7;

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
}

/// The largest shard total that `nodes` nodes can have on these disks, no two on one.
fn fill_level(mut free: Vec<u64>, nodes: usize) -> u64 {
    free.sort_unstable();
    let mut nodes = nodes.min(free.len()) as u128;
    let mut sum: u128 = free.iter().map(|bytes| u128::from(*bytes)).sum();
    // A disk with more than its share serves one node throughout, and the rest of it goes unused.
    while let Some(largest) = free.pop_if(|largest| nodes > 1 && u128::from(*largest) * nodes > sum) {
        (sum, nodes) = (sum - u128::from(largest), nodes - 1);
    }
    sum.checked_div(nodes).map_or(u64::MAX, |level| level.min(u64::MAX.into()) as u64)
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

    /// The disks that are short of room, and that a new segment could do without.
    pub(super) fn cramped(&self, shape: &Shape) -> Vec<DiskId> {
        let placed = shape.place(|id| self.rank(id));
        self.disks.keys().copied().filter(|id| self.rank(*id).0 == 1 && !placed.contains(id)).collect()
    }

    /// The bytes for each node that the fullest cloud can take, if each disk offers `offer`.
    pub fn per_node(&self, shape: &Shape, offer: impl Fn(&DiskRoom) -> u64) -> u64 {
        let level = |cloud: usize| {
            let offers = shape.disks_in(cloud).filter_map(|disk| self.disks.get(&disk.id)).map(&offer);
            fill_level(offers.collect(), shape.nodes_in(cloud).count())
        };
        (0..shape.record.clouds.len()).map(level).filter(|level| *level < u64::MAX).min().unwrap_or(0)
    }

    /// The file bytes that such a claim could have.
    pub fn available(&self, shape: &Shape, claim: Claim) -> u64 {
        let offer = |disk: &DiskRoom| {
            // When something else has filled the drives, compacting is the only way to free any room.
            let from_reserve = if claim == Claim::Relocation { disk.reserve_bytes } else { 0 };
            disk.free_bytes.saturating_sub(self.floor(claim)).max(from_reserve)
        };
        self.capacity(shape, self.per_node(shape, offer))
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
        let all = self.disks.values().map(|disk| disk.free_bytes).collect();
        let majority = enough_have(all, shape.record.disks.len() / 2 + 1);
        let least = (0..shape.record.clouds.len()).filter_map(in_cloud).chain(majority).min();
        least.unwrap_or(0).saturating_sub(self.floor(claim))
    }

    /// The file bytes that fit in this many bytes for each node.
    pub fn capacity(&self, shape: &Shape, per_node: u64) -> u64 {
        Geometry::fitting(&shape.code, self.shard_bytes).capacity(per_node)
    }
}

/// The size to cut shards at: small enough for gc to find room for one, and large enough for the
/// table of segments to fit in memory.
pub(super) fn shard_bytes_for(smallest_disk_bytes: u64) -> u64 {
    (smallest_disk_bytes / 128).clamp(64 << 10, 16 << 20).max(smallest_disk_bytes / 65536).min(1 << 30)
}

#[cfg(test)]
mod tests {
    use super::fill_level;

    #[test]
    fn mixed_disks_count_only_as_far_as_nodes_can_be_kept_apart() {
        assert_eq!(fill_level(vec![100, 100, 200], 2), 200);
        assert_eq!(fill_level(vec![100, 100, 900], 2), 200);
        assert_eq!(fill_level(vec![100, 300, 900], 3), 100);
        assert_eq!(fill_level(vec![100, 100, 100], 2), 150);
        assert_eq!(fill_level(vec![100, 300], 1), 400);
    }
}

//! How much can still be stored, and who may use the last of it.
//!
//! Each disk keeps room for the journal's growth and for a few shards, so that a full pool can
//! still commit, delete and compact.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::geometry::Geometry;
use super::shape::Shape;
use super::{Error, Result, Store};
use crate::disk::reserve::RESERVE_BYTES;
use crate::disk::{Capacity, Disk, DiskId, Link, SHARD_FOLDER};

/// Something else may be filling the drives, so a measurement is trusted this long.
const MEASUREMENT_LIFE: Duration = Duration::from_millis(200);
const MEASUREMENT_WAIT: Duration = Duration::from_millis(100);
const SETTLING_WAIT: Duration = Duration::from_secs(2);
/// gc cannot win back headers, padding and the last few dead bytes.
const RECLAIMABLE_PERCENT: u64 = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    FileBytes,
    /// New names and attributes.
    Metadata,
    /// Copies that free more than they take.
    Relocation,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskRoom {
    pub free_bytes: u64,
    pub stored_bytes: u64,
}

impl DiskRoom {
    /// How full it would be with `added` more bytes, in parts per billion.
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
    journal_bytes: u64,
}

#[derive(Default)]
pub(super) struct Budget {
    measured: Option<Instant>,
    disk_changes_seen: u64,
    file_bytes: u64,
    metadata_bytes: u64,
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
        match claim {
            Claim::FileBytes => self.journal_bytes.saturating_add(4 * self.shard_bytes + RESERVE_BYTES),
            Claim::Metadata => self.journal_bytes.saturating_add(3 * self.shard_bytes + RESERVE_BYTES),
            Claim::Relocation => self.journal_bytes / 4 + self.shard_bytes / 2,
        }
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

    /// The bytes for each node that the fullest cloud can take, if each disk offers `offer`.
    pub fn per_node(&self, shape: &Shape, offer: impl Fn(&DiskRoom) -> u64) -> u64 {
        let level = |cloud: usize| {
            let offers = shape.disks_in(cloud).filter_map(|disk| self.disks.get(&disk.id)).map(&offer);
            fill_level(offers.collect(), shape.nodes_in(cloud).count())
        };
        (0..shape.record.clouds.len()).map(level).filter(|level| *level < u64::MAX).min().unwrap_or(0)
    }

    /// In file bytes.
    pub fn available(&self, shape: &Shape, claim: Claim) -> u64 {
        self.capacity(shape, self.per_node(shape, |disk| disk.free_bytes.saturating_sub(self.floor(claim))))
    }

    /// The file bytes that fit in this many bytes for each node.
    pub fn capacity(&self, shape: &Shape, per_node: u64) -> u64 {
        Geometry::fitting(&shape.code, self.shard_bytes).capacity(per_node)
    }
}

/// Small enough for gc to work in, and few enough to keep in memory.
fn shard_bytes_for(smallest_disk_bytes: u64) -> u64 {
    (smallest_disk_bytes / 128).clamp(64 << 10, 16 << 20).max(smallest_disk_bytes / 65536).min(1 << 30)
}

impl Store {
    /// From the last measurement.
    pub fn room(&self) -> Room {
        self.room_with(&[])
    }

    /// As if the `added` disks were online too. Disks on one drive each get an equal share of it.
    pub fn room_with(&self, added: &[(DiskId, Capacity)]) -> Room {
        let link = |disk: &Arc<Disk>| Some((disk.id, disk.online_link()?.gauge.capacity()));
        let added = added.iter().map(|(id, capacity)| (*id, (*capacity, 0)));
        let measured: Vec<_> = self.disks.all().iter().filter_map(link).chain(added).collect();
        let mut smallest = u64::MAX;
        let mut disks = BTreeMap::new();
        for (id, (capacity, unmeasured)) in &measured {
            let sharers =
                measured.iter().filter(|(_, (other, _))| other.device == capacity.device).count() as u64;
            if capacity.total_bytes > 0 {
                smallest = smallest.min(capacity.total_bytes / sharers);
            }
            let free_bytes = (capacity.free_bytes / sharers).saturating_sub(*unmeasured);
            disks.insert(*id, DiskRoom { free_bytes, stored_bytes: self.stored_on(*id) });
        }
        self.meta.scale_to(smallest);
        let journal_bytes = self.meta.allowance_bytes().saturating_add(self.meta.changed_bytes() as u64 / 4);
        Room { disks, shard_bytes: shard_bytes_for(smallest), journal_bytes }
    }

    /// Measures the disks, unless that has just been done.
    pub fn measure(&self) {
        let mut budget = self.budget.lock();
        if budget.measured.is_none_or(|measured| measured.elapsed() > MEASUREMENT_LIFE) {
            self.measure_now(&mut budget);
        }
    }

    fn measure_now(&self, budget: &mut Budget) {
        self.disks.measure(MEASUREMENT_WAIT);
        *budget = Budget { measured: Some(Instant::now()), ..Budget::default() };
    }

    /// Waits for deletions to take effect, and measures the result.
    pub fn settle(&self) {
        let sync = |link: &Arc<Link>| link.run_after_writes(|backend| backend.sync_folder(SHARD_FOLDER));
        for ticket in self.disks.sound_links().iter().map(sync).collect::<Vec<_>>() {
            let _ = ticket.wait();
        }
        // With more patience than a writer has, since ENOSPC may rest on the answer.
        self.disks.measure(SETTLING_WAIT);
        *self.budget.lock() = Budget { measured: Some(Instant::now()), ..Budget::default() };
    }

    /// File bytes that can be written without gc.
    pub fn available(&self, claim: Claim) -> u64 {
        let open = self.streams.lock().open.clone();
        let unencoded =
            open.iter().filter_map(|segment| Some(segment.writer.lock().as_ref()?.unencoded_bytes()));
        self.room().available(&self.shape(), claim).saturating_sub(unencoded.sum())
    }

    /// File bytes that can be written, with gc.
    pub fn writable_bytes(&self, live_bytes: u64) -> u64 {
        self.available(Claim::FileBytes) + self.reclaimable(live_bytes)
    }

    /// File bytes that gc could win back.
    pub fn reclaimable(&self, live_bytes: u64) -> u64 {
        let footprint = self.table.read().footprint / 100 * RECLAIMABLE_PERCENT;
        (footprint + self.pending_bytes.load(Relaxed)).saturating_sub(live_bytes)
    }

    /// Takes room for a change, making some if need be.
    pub fn reserve(&self, claim: Claim, bytes: u64) -> Result<()> {
        if claim == Claim::Metadata { self.wait_for_metadata_room() } else { self.wait_for_buffer_room() }?;
        while !self.take_from_budget(claim, bytes) {
            if !self.make_room(claim, bytes)? {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    fn take_from_budget(&self, claim: Claim, bytes: u64) -> bool {
        let mut budget = self.budget.lock();
        let changes = self.disks.changes();
        if budget.disk_changes_seen != changes
            || budget.measured.is_none_or(|at| at.elapsed() > MEASUREMENT_LIFE)
        {
            self.measure_now(&mut budget);
            budget.disk_changes_seen = changes;
        }
        let left = if claim == Claim::Metadata { &mut budget.metadata_bytes } else { &mut budget.file_bytes };
        if *left < bytes {
            // Granted a shard at a time, so that no single disk can overfill between two looks.
            let (room, shape) = (self.room(), self.shape());
            *left = self.available(claim).min(room.shard_bytes.max(bytes));
            let placed = shape.place(|id| room.rank(id));
            let is_cramped = |id: DiskId| room.rank(id).0 == 1 && !placed.contains(&id);
            self.seal_streams(|writer| writer.layout.shards().any(|(_, shard)| is_cramped(shard.disk)));
        }
        left.checked_sub(bytes).map(|rest| *left = rest).is_some()
    }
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

//! Measuring the disks, and taking room for each change before it is accepted.
//!
//! A program hears `ENOSPC` from the call that cannot be served. What was accepted can be stored:
//! on a drive that is nearly full, no more waits for a commit than the drive's reserve can hold.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::room::{Claim, DiskRoom, Room, shard_bytes_for};
use super::{Error, Result, Store};
use crate::disk::reserve::{self, RESERVE_BYTES};
use crate::disk::{Capacity, Disk, DiskId, Lane, Link, SHARD_FOLDER};
use crate::meta::{self, Limits, Transaction};

/// Something else may be filling the drives, so a measurement is trusted this long.
const MEASUREMENT_LIFE: Duration = Duration::from_millis(200);
const MEASUREMENT_WAIT: Duration = Duration::from_millis(100);
const SETTLING_WAIT: Duration = Duration::from_secs(2);
/// In a segment that has live bytes, gc cannot win back headers, padding and the last few dead ones.
const RECLAIMABLE_PERCENT: u64 = 96;

#[derive(Default)]
struct Budget {
    measured: Option<Instant>,
    /// Counts of the disks' changes and of the segments made, as of the last grant.
    seen: (u64, u64),
    /// File bytes that may be accepted without another look at the room.
    file_bytes: u64,
    set_aside_bytes: u64,
}

#[derive(Default)]
pub(super) struct Space {
    budget: Mutex<Budget>,
    /// How far [`meta::Meta::logged_bytes`] may go for new metadata without another look at the room.
    metadata_limit: AtomicU64,
    /// The same, for rearrangements.
    rearrangement_limit: AtomicU64,
    /// The most that a nearly full drive's reserve can take: in file bytes, and in the journal's.
    exposure: Mutex<Option<(u64, u64)>>,
    set_aside_bytes: AtomicU64,
    /// The file bytes that retired segments could hold, until a measurement shows their room.
    pub freeing_bytes: AtomicU64,
}

/// Room that is set aside is written in pieces of any size, each with its extent and padding.
fn with_overhead(bytes: u64) -> u64 {
    bytes.saturating_add(bytes / 16)
}

impl Store {
    /// From the last measurement.
    pub fn room(&self) -> Room {
        self.room_with(&[])
    }

    /// As if the `added` disks were online too. Disks on one drive each get an equal share of it.
    pub fn room_with(&self, added: &[(DiskId, Capacity)]) -> Room {
        let reading = |disk: &Arc<Disk>| {
            let link = disk.online_link()?;
            Some((disk.id, link.capacity(), link.gauge.reserve_bytes()))
        };
        let added = added.iter().map(|(id, capacity)| (*id, (*capacity, 0), 0));
        let readings: Vec<_> = self.disks.all().iter().filter_map(reading).chain(added).collect();
        let (mut smallest, mut fewest_inodes) = (u64::MAX, u64::MAX);
        let mut shares = Vec::new();
        for (id, (capacity, unmeasured), reserve_bytes) in &readings {
            let sharers =
                readings.iter().filter(|(_, (other, _), _)| other.device == capacity.device).count() as u64;
            if capacity.total_bytes > 0 {
                smallest = smallest.min(capacity.total_bytes / sharers);
            }
            let free_bytes = (capacity.free_bytes / sharers).saturating_sub(*unmeasured);
            let free_inodes = capacity.inodes.map_or(u64::MAX, |(free, _)| free / sharers);
            fewest_inodes = fewest_inodes.min(free_inodes);
            let disk =
                DiskRoom { free_bytes, stored_bytes: self.stored_on(*id), reserve_bytes: *reserve_bytes };
            shares.push((*id, disk, free_inodes));
        }
        // A disk that has dropped out of the journal has no say in when it is cut.
        let members = self.meta.summary().members;
        let of_members = shares.iter().filter(|(id, ..)| members.contains(id));
        let least_free = of_members.map(|(_, disk, _)| disk.free_bytes).min().unwrap_or(u64::MAX);
        self.meta.set_limits(Limits::new(smallest, least_free, fewest_inodes));
        let journal_bytes = self.meta.allowance_bytes();
        let mut room = Room { disks: BTreeMap::new(), shard_bytes: shard_bytes_for(smallest), journal_bytes };
        for (id, disk, free_inodes) in shares {
            let free_bytes = disk.free_bytes.min(room.bytes_for_inodes(free_inodes));
            room.disks.insert(id, DiskRoom { free_bytes, ..disk });
        }
        room
    }

    /// Measures the disks, unless that has just been done.
    pub fn measure(&self) {
        self.measure_if_stale(&mut self.space.budget.lock());
    }

    fn measure_if_stale(&self, budget: &mut Budget) {
        let changes = self.disks.changes();
        if budget.seen.0 != changes || budget.measured.is_none_or(|at| at.elapsed() > MEASUREMENT_LIFE) {
            self.disks.measure(MEASUREMENT_WAIT);
            *budget = Budget { measured: Some(Instant::now()), seen: (changes, 0), ..Budget::default() };
            self.renew_limits(0);
        }
    }

    /// Waits for deletions to take effect, and measures the result.
    pub fn settle(&self) {
        let freeing_bytes = self.space.freeing_bytes.load(Relaxed);
        let may_write = self.has_epoch() && self.meta.failure().is_none();
        let sync = |link: &Arc<Link>| {
            let own = link.clone();
            link.run_after_writes(move |backend| {
                backend.sync_folder(SHARD_FOLDER)?;
                if may_write && own.is_online() {
                    own.gauge.replenish(backend);
                }
                Ok(())
            })
        };
        for ticket in self.disks.sound_links().iter().map(sync).collect::<Vec<_>>() {
            let _ = ticket.wait();
        }
        // With more patience than a writer has, since ENOSPC may rest on the answer.
        let changes = self.disks.changes();
        self.disks.measure(SETTLING_WAIT);
        let _ = self
            .space
            .freeing_bytes
            .fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_sub(freeing_bytes)));
        *self.space.budget.lock() =
            Budget { measured: Some(Instant::now()), seen: (changes, 0), ..Budget::default() };
        self.renew_limits(0);
    }

    /// Keeps up the reserves of the drives that are nearly full. It does not wait for them.
    pub(super) fn tend_reserves(&self) {
        for link in self.members().into_iter().filter_map(|id| self.disks.online_link(id)) {
            if link.gauge.is_reserve_due() {
                let own = link.clone();
                link.run(Lane::Sync, move |backend| {
                    own.gauge.replenish(backend);
                    Ok(())
                });
            }
        }
    }

    /// Works out how much metadata may be accepted, `wanted_bytes` if there is room, and how much may
    /// wait for a commit. Metadata is granted half a shard at a time, since writers use the same room.
    pub(super) fn renew_limits(&self, wanted_bytes: u64) {
        let (logged, room, shape) = (self.meta.logged_bytes(), self.room(), self.shape());
        let set_aside = self.space.set_aside_bytes.load(Relaxed);
        for claim in [Claim::Metadata, Claim::Rearrangement] {
            let not_set_aside =
                room.available(&shape, claim).saturating_sub(set_aside) / shape.code.nodes() as u64;
            let for_journal = room.for_journal(&shape, claim);
            // Each byte is logged once now, and once more by the checkpoint.
            let bytes = if set_aside > 0 { for_journal.min(not_set_aside) } else { for_journal } / 2;
            let granted = bytes.min(wanted_bytes.max(room.shard_bytes / 2));
            self.logging_limit(claim).store(logged.saturating_add(granted), Relaxed);
        }
        let at_risk = |(id, disk): (&DiskId, &DiskRoom)| {
            let is_nearly_full = reserve::is_nearly_full(&self.disks.online_link(*id)?.gauge.capacity().0);
            // One that is full already takes nothing, and is no reason to slow the others.
            (is_nearly_full && disk.free_bytes > RESERVE_BYTES / 2).then_some(disk.reserve_bytes)
        };
        *self.space.exposure.lock() = room.disks.iter().filter_map(at_risk).min().map(|reserve_bytes| {
            (room.capacity(&shape, reserve_bytes + RESERVE_BYTES / 4), reserve_bytes / 4 + RESERVE_BYTES / 2)
        });
    }

    fn logging_limit(&self, claim: Claim) -> &AtomicU64 {
        if claim == Claim::Rearrangement {
            &self.space.rearrangement_limit
        } else {
            &self.space.metadata_limit
        }
    }

    /// The most file bytes, and bytes of journal, that may wait for a commit.
    pub(super) fn exposure_limits(&self) -> (u64, u64) {
        self.space.exposure.lock().unwrap_or((u64::MAX, u64::MAX))
    }

    /// File bytes that can be written without gc.
    pub fn available(&self, claim: Claim) -> u64 {
        let open = self.streams.lock().open.clone();
        let unencoded =
            open.iter().filter_map(|segment| Some(segment.writer.lock().as_ref()?.unencoded_bytes()));
        let set_aside = if claim == Claim::FileBytes { self.space.set_aside_bytes.load(Relaxed) } else { 0 };
        self.room().available(&self.shape(), claim).saturating_sub(unencoded.sum()).saturating_sub(set_aside)
    }

    /// File bytes that can be written, with gc.
    pub fn writable_bytes(&self, live_bytes: u64) -> u64 {
        let freeing_bytes = self.space.freeing_bytes.load(Relaxed);
        self.available(Claim::FileBytes) + self.reclaimable(live_bytes) + freeing_bytes
    }

    /// File bytes that gc could win back.
    pub fn reclaimable(&self, live_bytes: u64) -> u64 {
        let dead_bytes = self.dead_footprint();
        let footprint = self.table.read().footprint;
        let in_live_segments = footprint.saturating_sub(dead_bytes) / 100 * RECLAIMABLE_PERCENT;
        dead_bytes + (in_live_segments + self.pending_bytes.load(Relaxed)).saturating_sub(live_bytes)
    }

    /// Keeps room for so many file bytes from all but writes with [`Claim::SetAside`].
    pub fn set_aside(&self, bytes: u64) -> Result<()> {
        self.check_writable()?;
        let needed = with_overhead(bytes);
        loop {
            let mut budget = self.space.budget.lock();
            self.measure_if_stale(&mut budget);
            if self.available(Claim::FileBytes) >= needed {
                self.space.set_aside_bytes.fetch_add(needed, Relaxed);
                budget.file_bytes = 0;
                self.renew_limits(0);
                return Ok(());
            }
            drop(budget);
            let live_bytes = self.meta.read(|view| view.totals())?.live_bytes;
            // Compacting the whole pool would be in vain if even that could not free enough.
            let is_in_reach =
                needed / 2 <= self.writable_bytes(live_bytes) + self.pending_bytes.load(Relaxed);
            if !is_in_reach || !self.make_room(Claim::FileBytes, needed)? {
                return Err(Error::NoSpace);
            }
        }
    }

    /// For room that has been written, or is no longer wanted.
    pub fn release_set_aside(&self, bytes: u64) {
        // Rounded up, so that nothing is left over when it was released in many pieces.
        let less = |now: u64| Some(now.saturating_sub(bytes.saturating_add(bytes.div_ceil(16))));
        let _ = self.space.set_aside_bytes.fetch_update(Relaxed, Relaxed, less);
    }

    /// Takes room for file bytes, making some if need be.
    pub fn reserve(&self, claim: Claim, bytes: u64) -> Result<()> {
        self.wait_for_buffer_room()?;
        while !self.take_from_budget(claim, bytes) {
            if !self.make_room(claim, bytes)? {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    fn take_from_budget(&self, claim: Claim, bytes: u64) -> bool {
        let mut budget = self.space.budget.lock();
        self.measure_if_stale(&mut budget);
        // Many tiny writes take more in extents than in bytes, and each new segment takes inodes.
        let last_segment = *self.last_id.lock();
        if std::mem::replace(&mut budget.seen.1, last_segment) != last_segment
            || self.meta.logged_bytes() > self.space.metadata_limit.load(Relaxed)
        {
            (budget.file_bytes, budget.set_aside_bytes) = (0, 0);
        }
        let left =
            if claim == Claim::SetAside { &mut budget.set_aside_bytes } else { &mut budget.file_bytes };
        if *left < bytes {
            // Granted a shard at a time, so that no single disk can overfill between two looks.
            let (room, shape) = (self.room(), self.shape());
            *left = self.available(claim).min(room.shard_bytes.max(bytes));
            self.renew_limits(0);
            let placed = shape.place(|id| room.rank(id));
            let is_cramped = |id: DiskId| room.rank(id).0 == 1 && !placed.contains(&id);
            self.seal_streams(|writer| writer.layout.shards().any(|(_, shard)| is_cramped(shard.disk)));
        }
        left.checked_sub(bytes).map(|rest| *left = rest).is_some()
    }

    /// Whether a claim of so many bytes could be granted now. For metadata they are the journal's bytes.
    pub(super) fn has_room(&self, claim: Claim, bytes: u64) -> bool {
        if !matches!(claim, Claim::Metadata | Claim::Rearrangement) {
            return self.available(claim) >= bytes;
        }
        self.renew_limits(bytes);
        self.meta.logged_bytes().saturating_add(bytes) <= self.logging_limit(claim).load(Relaxed)
    }

    /// Makes a change to the metadata, if the journal has room for it. One that takes no more room
    /// than it frees is always made. `change` may run several times.
    pub fn change_metadata<T, E: meta::Failure + From<Error>>(
        &self,
        claim: Claim,
        mut change: impl FnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.wait_for_metadata_room()?;
        if claim == Claim::Metadata {
            self.measure();
        }
        loop {
            let mut lacking_bytes = None;
            let changed = self.meta.write(|changes| {
                let result = change(changes)?;
                // Judged here, under the metadata's lock, so that concurrent changes cannot add up to more.
                let (logged, own_bytes) = changes.logged_bytes();
                let is_over = logged > self.logging_limit(claim).load(Relaxed);
                if is_over && (claim == Claim::Metadata || changes.grows()?) {
                    lacking_bytes = Some(own_bytes.max(1));
                    return Err(Error::NoSpace.into());
                }
                Ok(result)
            });
            match lacking_bytes {
                Some(bytes) if self.has_room(claim, bytes) || self.make_room(claim, bytes)? => {}
                _ => return changed,
            }
        }
    }
}

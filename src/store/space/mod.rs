//! How much room the disks have, and who has been granted it.
//!
//! This part owns the grants and the limits. It only counts: when a grant is refused, it is
//! `admission` that commits and collects to make room.
//!
//! What always holds here:
//! - Room is granted before a change is accepted, so `ENOSPC` comes from the call that cannot be served.
//! - On a drive that is nearly full, no more waits for a commit than the drive's reserve can hold.

mod backlog;
pub mod forecast;
mod limits;
mod meter;
mod room;
pub mod spread;
mod tier;
mod weights;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(super) use self::backlog::Backlog;
pub use self::forecast::DiskSize;
use self::limits::{Exposure, Limits};
pub use self::room::{Claim, DiskRoom, Room, SHARD_BYTES_WITH_BUCKET};
pub use self::spread::Purpose;
pub(super) use self::tier::TierRoom;
pub use self::weights::Weight;
use self::weights::Weights;
use super::segments::Segments;
use super::writability::Writability;
use crate::disk::{Capacity, DiskId, Disks};
use crate::meta::Meta;

/// Something else may be filling the drives, so a measurement is trusted only this long.
const MEASUREMENT_LIFE: Duration = Duration::from_millis(200);
const MEASUREMENT_WAIT: Duration = Duration::from_millis(100);
/// Longer than a writer waits for a measurement, since `ENOSPC` may rest on the answer.
const SETTLING_WAIT: Duration = Duration::from_secs(2);
/// In a segment that has live bytes, gc cannot win back headers, padding and the last few dead bytes.
const RECLAIMABLE_PERCENT: u64 = 96;

/// The file bytes that may be accepted without another look at the room, and what that rests on.
#[derive(Default)]
struct Budget {
    measured: Option<Instant>,
    /// [`Disks::changes`] at that measurement.
    disk_changes: u64,
    /// The newest segment at the last grant.
    last_segment: u64,
    file_bytes: u64,
    set_aside_bytes: u64,
}

impl Budget {
    fn just_measured(disk_changes: u64) -> Self {
        Self { measured: Some(Instant::now()), disk_changes, ..Self::default() }
    }
}

pub struct Space {
    disks: Arc<Disks>,
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    writability: Arc<Writability>,
    pub(super) backlog: Arc<Backlog>,
    pub weights: Weights,
    budget: Mutex<Budget>,
    limits: Limits,
    set_aside_bytes: AtomicU64,
    /// How much of [`Segments::retired_footprint`] the drives have shown as free.
    freed_footprint: AtomicU64,
    /// The disks that the last grant found short of room, while others could take their place.
    cramped: Mutex<Vec<DiskId>>,
    /// See [`Room::emptying`].
    emptying: Mutex<Vec<DiskId>>,
}

impl Space {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>, writability: Arc<Writability>) -> Self {
        Self {
            disks: segments.disks.clone(),
            weights: Weights::new(meta.clone(), segments.clone()),
            meta,
            segments,
            writability,
            backlog: Arc::default(),
            budget: Mutex::default(),
            limits: Limits::default(),
            set_aside_bytes: 0.into(),
            freed_footprint: 0.into(),
            cramped: Mutex::default(),
            emptying: Mutex::default(),
        }
    }

    /// The room as of the last measurement.
    pub fn room(&self) -> Room {
        self.room_with(&[])
    }

    /// The room as it would be if the `added` disks were online too.
    pub fn room_with(&self, added: &[(DiskId, Capacity)]) -> Room {
        let room = meter::room(&self.segments, &self.meta, added);
        Room { emptying: self.emptying.lock().clone(), ..room }
    }

    /// What `room` leaves for bytes that wait on the fast disks. None if those take none now.
    pub(super) fn on_tier(&self, room: &Room) -> Option<TierRoom> {
        TierRoom::of(room, &self.segments.shape(), &self.disks.deciders(), self.meta.summary().journal_bytes)
    }

    /// Runs `copy`, which copies the bytes of segments on these disks. Hold the maintenance lock.
    pub(super) fn while_emptying<T>(&self, disks: Vec<DiskId>, copy: impl FnOnce() -> T) -> T {
        *self.emptying.lock() = disks;
        let copied = copy();
        self.emptying.lock().clear();
        copied
    }

    /// Measures the disks, unless that has just been done.
    pub fn measure(&self) {
        self.measure_if_stale(&mut self.budget.lock());
    }

    fn measure_if_stale(&self, budget: &mut Budget) {
        let changes = self.disks.changes();
        if budget.disk_changes != changes || budget.measured.is_none_or(|at| at.elapsed() > MEASUREMENT_LIFE)
        {
            self.disks.measure_lightly(MEASUREMENT_WAIT);
            *budget = Budget::just_measured(changes);
            self.renew_limits(0);
        }
    }

    /// Measures the disks that rest too, which [`Space::measure`] leaves alone. It is for when they are awake anyway.
    pub(super) fn measure_all(&self) {
        self.disks.measure(MEASUREMENT_WAIT);
        self.disks.resting_links().iter().for_each(meter::tend_reserve);
        self.budget.lock().measured = None;
    }

    /// Waits for deletions to take effect, and measures the result.
    pub fn settle(&self) {
        let retired = self.segments.retired_footprint();
        meter::await_deletions(&self.disks, self.writability.has_epoch() && self.meta.failure().is_none());
        let changes = self.disks.changes();
        self.disks.measure(SETTLING_WAIT);
        self.freed_footprint.fetch_max(retired, Relaxed);
        *self.budget.lock() = Budget::just_measured(changes);
        self.renew_limits(0);
    }

    /// Keeps up the reserves of the drives that are nearly full, without waiting for them.
    pub(super) fn tend_reserves(&self) {
        let members = self.writability.members().into_iter().filter(|id| !self.disks.is_resting(*id));
        members.filter_map(|id| self.disks.online_link(id)).for_each(|link| meter::tend_reserve(&link));
    }

    /// File bytes that can be written without gc.
    pub fn available(&self, claim: Claim) -> u64 {
        // Read before the gauges, so that bytes on their way to a queue are not missed in both places.
        let shape = self.segments.shape();
        let unqueued = if shape.record.has_tier() && claim != Claim::Relocation {
            // The slow disks keep room for what waits on the fast ones, and for what is on its way there.
            self.backlog.unsynced_bytes() + self.segments.stored_on_tier()
        } else {
            self.backlog.unqueued_bytes()
        };
        let set_aside = if claim == Claim::FileBytes { self.set_aside_bytes.load(Relaxed) } else { 0 };
        self.room().available(&shape, claim).saturating_sub(unqueued).saturating_sub(set_aside)
    }

    /// File bytes that can be written, with gc.
    pub fn writable_bytes(&self, live_bytes: u64) -> u64 {
        let freeing = self.segments.retired_footprint().saturating_sub(self.freed_footprint.load(Relaxed));
        self.available(Claim::FileBytes) + self.reclaimable(live_bytes) + freeing
    }

    /// File bytes that gc could win back. They count as if they would not compress.
    pub fn reclaimable(&self, live_bytes: u64) -> u64 {
        let live_bytes = live_bytes.saturating_sub(self.weights.saved_bytes().at_least);
        let dead_bytes = self.segments.dead_footprint();
        let in_live_segments =
            self.segments.footprint().saturating_sub(dead_bytes) / 100 * RECLAIMABLE_PERCENT;
        dead_bytes + (in_live_segments + self.backlog.unsynced_bytes()).saturating_sub(live_bytes)
    }

    /// Grants room for file bytes, if there is any.
    pub(super) fn take(&self, claim: Claim, bytes: u64) -> bool {
        let mut budget = self.budget.lock();
        self.measure_if_stale(&mut budget);
        // Each new segment takes inodes, and many tiny writes take more room in extents than in bytes.
        let last_segment = self.segments.last_id();
        if std::mem::replace(&mut budget.last_segment, last_segment) != last_segment
            || !self.limits.allows(Claim::Metadata, self.meta.logged_bytes())
        {
            (budget.file_bytes, budget.set_aside_bytes) = (0, 0);
        }
        let left =
            if claim == Claim::SetAside { &mut budget.set_aside_bytes } else { &mut budget.file_bytes };
        if *left < bytes {
            // Granted a shard at a time, so that no single disk can overfill between two looks.
            let room = self.room();
            *left = self.available(claim).min(room.shard_bytes.max(bytes));
            self.renew_limits(0);
            *self.cramped.lock() = spread::cramped(&room, &self.segments.shape());
        }
        left.checked_sub(bytes).map(|rest| *left = rest).is_some()
    }

    /// The disks that open segments should stop writing to, as found since the last call.
    pub(super) fn take_cramped(&self) -> Vec<DiskId> {
        std::mem::take(&mut self.cramped.lock())
    }

    /// Keeps so much room from all writes but those with [`Claim::SetAside`], if there is that much.
    pub(super) fn set_aside(&self, bytes: u64) -> bool {
        let mut budget = self.budget.lock();
        self.measure_if_stale(&mut budget);
        let has_room = self.available(Claim::FileBytes) >= bytes;
        if has_room {
            self.set_aside_bytes.fetch_add(bytes, Relaxed);
            budget.file_bytes = 0;
            self.renew_limits(0);
        }
        has_room
    }

    pub(super) fn release_set_aside(&self, bytes: u64) {
        let _ = self.set_aside_bytes.fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_sub(bytes)));
    }

    /// Whether a claim could be granted now. For a change to the metadata, `bytes` are the journal's.
    pub(super) fn has_room(&self, claim: Claim, bytes: u64) -> bool {
        if !matches!(claim, Claim::Metadata | Claim::Rearrangement) {
            return self.available(claim) >= bytes;
        }
        self.renew_limits(bytes);
        self.may_log(claim, self.meta.logged_bytes().saturating_add(bytes))
    }

    /// Whether the journal may grow to `logged_bytes`. It takes no lock, so a transaction may ask.
    pub(super) fn may_log(&self, claim: Claim, logged_bytes: u64) -> bool {
        self.limits.allows(claim, logged_bytes)
    }

    pub(super) fn exposure(&self) -> Exposure {
        self.limits.exposure()
    }

    /// Works the limits out anew, with room for `wanted_bytes` more in the journal if there is that much.
    pub(super) fn renew_limits(&self, wanted_bytes: u64) {
        let (logged, room, shape) = (self.meta.logged_bytes(), self.room(), self.segments.shape());
        self.limits.grant(&room, &shape, self.set_aside_bytes.load(Relaxed), logged, wanted_bytes);
        self.limits.limit_exposure(&room, &shape, meter::smallest_reserve_at_risk(&self.disks, &room));
    }
}

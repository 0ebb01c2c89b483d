//! Finding damage, and mending segments where they are.
//!
//! This part owns the assessment of the pool's health, and the *maintenance lock*, which any job holds
//! while it rebuilds, moves or deletes segments.
//!
//! What always holds here:
//! - A copy replaces its original only once it is durable, and `safety` has found it no less safe.
//! - A shard is deleted only if a durable commit says that it is dead. Being unreadable is no reason.

mod health;
mod inventory;
mod new_shard;
mod rebuild;
mod safety;
mod verify;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

pub use self::health::{Assessment, Health};
pub use self::inventory::Inventory;
use self::rebuild::Rebuilder;
pub use self::rebuild::{Fate, Order, Rebuilt};
pub use self::verify::HeadStart;
use self::verify::Verifier;
use super::error::{Error, Result};
use super::pacing::{Activity, Pacer};
use super::reading::Reading;
use super::segments::{Layout, NamedCode, Segment, Segments};
use super::space::Space;
use super::writing::Writing;
use crate::disk::{DiskId, Floor, Link};
use crate::meta::Meta;

/// Deletions share a queue with writes, and a commit waits for those that are ahead of it. So only this
/// many shards of a disk are deleted at a time.
pub(super) const DELETIONS_PER_ROUND: usize = 32;

pub struct Repair {
    activity: Arc<Activity>,
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    space: Arc<Space>,
    reading: Arc<Reading>,
    writing: Arc<Writing>,
    pub health: Health,
    verifier: Verifier,
    maintenance: Mutex<()>,
}

/// The maintenance lock, held. Meanwhile no other job gives a closed segment other shards, or deletes it.
pub struct Maintenance<'a> {
    repair: &'a Repair,
    _alone: MutexGuard<'a, ()>,
}

impl Repair {
    pub(super) fn new(
        meta: Arc<Meta>,
        activity: Arc<Activity>,
        segments: Arc<Segments>,
        space: Arc<Space>,
        reading: Arc<Reading>,
        writing: Arc<Writing>,
    ) -> Self {
        let health = Health::new(meta.clone(), segments.clone(), writing.writability.clone());
        let verifier = Verifier::new(segments.clone(), reading.clone());
        Self {
            activity,
            meta,
            segments,
            space,
            reading,
            writing,
            health,
            verifier,
            maintenance: Mutex::default(),
        }
    }

    pub fn maintain(&self) -> Maintenance<'_> {
        Maintenance { repair: self, _alone: self.maintenance.lock() }
    }

    /// Checks every byte of the shards that are present, and records damage for heal. The drives go on to
    /// the `next` segment meanwhile, and `start` carries that over to the next call. The `skipped` disks are not read.
    pub fn verify(
        &self,
        (segment, next): (&Segment, Option<&Segment>),
        skipped: &[DiskId],
        start: &mut HeadStart,
        pacer: &Pacer,
    ) -> Result<()> {
        let subject = |segment: &Segment| {
            let layout = segment.layout();
            let present = self.health.present_nodes(&layout)
                & layout.nodes_where(|shard| !skipped.contains(&shard.disk));
            (layout, present)
        };
        self.verifier.verify(&subject(segment), next.map(subject), skipped, start, pacer)
    }

    /// Whether the shards that are present return every block of `range` as it was written.
    pub fn reads_back(&self, layout: &Arc<Layout>, range: Range<u64>) -> bool {
        self.verifier.reads_back(layout, self.health.present_nodes(layout), range)
    }

    /// Whether `copy` survives as many lost disks as `original`, now and with every absent disk back.
    pub(super) fn may_replace(&self, original: &Layout, copy: &Layout) -> bool {
        safety::may_replace(&self.segments.disks, original, copy)
    }

    /// Whether a copy of this segment that was written now would be allowed to replace it.
    pub fn is_worth_copying(&self, original: &Layout) -> bool {
        safety::is_worth_copying(&self.segments.disks, &self.segments.shape(), original)
    }

    /// Begins looking for the shards that a disk has lost.
    pub fn begin_inventory(&self, disk: DiskId, link: &Arc<Link>) -> Inventory {
        Inventory::begin(self.segments.clone(), disk, link.clone())
    }

    /// Deletes a disk's shard files that a durable commit says are dead, by not naming them.
    pub fn sweep(&self, disk: DiskId, link: &Arc<Link>) -> Result<()> {
        let mut files = inventory::list_shards(link)?;
        inventory::keep_unnamed(&mut files, &self.segments, disk);
        if files.is_empty() {
            return Ok(());
        }
        // With no rebuild under way, a listed file that no record names now never will be named.
        let maintenance = self.maintain();
        inventory::keep_unnamed(&mut files, &self.segments, disk);
        self.writing.writability.check()?;
        self.writing.commit_everywhere()?;
        inventory::keep_own(&mut files, &self.meta);
        drop(maintenance);
        for round in files.chunks(DELETIONS_PER_ROUND) {
            round.iter().for_each(|name| self.segments.delete_shard(disk, *name));
            self.space.settle();
        }
        Ok(())
    }
}

impl Maintenance<'_> {
    /// Gives a closed segment the shards that `fates` describe, one for each node of `code`. With
    /// `read_back`, the new shards are checked on the disks before they replace the old.
    pub fn rebuild(
        &self,
        segment: &Segment,
        code: &Arc<NamedCode>,
        fates: &[Fate],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<Rebuilt> {
        let outcome =
            self.rebuild_round(&[Order { segment, code, fates, read_back }], Floor::ROUTINE, pacer).pop();
        outcome.unwrap_or(Err(Error::NotDurable))
    }

    /// Carries out the first of the orders, and as many of the next as suit one round. Returns what came of
    /// each of those. The round ends at an order whose shards cannot be written.
    pub fn rebuild_round(&self, orders: &[Order], floor: Floor, pacer: &Pacer) -> Vec<Result<Rebuilt>> {
        let Repair { segments, activity, space, reading, health, verifier, .. } = self.repair;
        Rebuilder { segments, activity, space, reading, health, verifier }.rebuild_round(orders, floor, pacer)
    }

    /// Drops a segment if nothing points into it, or ever can again, and tells whether it did. Its shards
    /// are deleted once a commit has said that they are dead.
    pub fn retire_if_dead(&self, segment: &Segment) -> Result<bool> {
        self.repair.segments.retire_if_dead(segment)
    }

    pub fn retire_all_dead(&self) -> Result<()> {
        self.repair.segments.all().iter().try_for_each(|segment| self.retire_if_dead(segment).map(drop))
    }
}

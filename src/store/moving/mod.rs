//! Copying live bytes into new segments: to win back room, to put files in sequence, or to change their code.
//!
//! This part keeps next to no state of its own. It works in rounds, each under the maintenance lock.
//!
//! What always holds here: a file keeps its old bytes until their copy is durable and no less safe, and
//! whatever a program has overwritten meanwhile is left as the program wrote it.

mod defragment;
mod onward;
mod pack;
mod reclaim;
mod relieve;
mod relocate;
mod reminders;
mod sample;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

pub use self::defragment::{Stretch, are_scattered};
pub use self::onward::Departure;
pub use self::reclaim::{Reclaimed, Thrift, Victim};
use self::relocate::Relocator;
use super::error::Result;
use super::pacing::Pacer;
use super::reading::Reading;
use super::repair::{Maintenance, Repair};
use super::segments::{Segment, Segments};
use super::space::Space;
use super::writing::Writing;
use crate::meta::Meta;
use crate::meta::records::Ino;

pub struct Moving {
    relocator: Relocator,
    space: Arc<Space>,
    /// The last mount's scattered files have been taken up, so this one's may take their place.
    has_recalled: AtomicBool,
}

impl Moving {
    pub(super) fn new(
        meta: Arc<Meta>,
        segments: Arc<Segments>,
        space: Arc<Space>,
        reading: Arc<Reading>,
        writing: Arc<Writing>,
        repair: Arc<Repair>,
    ) -> Self {
        Self {
            relocator: Relocator {
                meta,
                segments,
                space: space.clone(),
                reading,
                writing,
                repair,
                last_disks: Default::default(),
                departed_bytes: 0.into(),
            },
            space,
            has_recalled: false.into(),
        }
    }

    /// Empties closed segments, and returns the bytes moved. With `read_back`, and during any reshape, files are
    /// pointed at the copies only once those have been read from the disks.
    pub fn relocate(
        &self,
        maintenance: &Maintenance,
        segments: &[Arc<Segment>],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<u64> {
        self.relocator.relocate(maintenance, segments, read_back, pacer)
    }

    /// Empties a closed segment into copies that are not compressed, unless programs would lack that room.
    pub fn expand(&self, maintenance: &Maintenance, segment: &Arc<Segment>, pacer: &Pacer) -> Result<u64> {
        self.relocator.expand(maintenance, segment, pacer)
    }

    /// Whether samples of the segment's live bytes compress.
    pub fn would_shrink(&self, segment: &Segment, pacer: &Pacer) -> Result<bool> {
        sample::would_shrink(&self.relocator, segment, pacer)
    }

    /// Moves the bytes that the journal carries into stripes, if those are as safe and have room.
    /// Returns the bytes moved.
    pub fn pack(&self) -> Result<u64> {
        if self.relocator.writing.carrier().packing_due_at().is_none() {
            return Ok(0);
        }
        pack::pack(&self.relocator, &self.space, &self.relocator.repair.maintain())
    }

    /// Begins moving on all that waits on the fast tier now.
    pub fn begin_departure(&self) -> Result<Departure> {
        Departure::begin(&self.relocator)
    }

    /// Does one round, and tells whether there may be more to do.
    pub fn advance(&self, departure: &mut Departure, pacer: &Pacer) -> Result<bool> {
        departure.advance(&self.relocator, pacer)
    }

    /// Moves on all that waits on the fast tier and can move, and gives the slow disks every commit.
    pub fn move_all_on(&self, pacer: &Pacer) -> Result<()> {
        if self.relocator.segments.count_on_tier() == 0 {
            return self.relocator.writing.deliver();
        }
        let mut departure = self.begin_departure()?;
        while self.advance(&mut departure, pacer)? {}
        Ok(())
    }

    /// When the slow disks are next to be given what waits for them. None if nothing waits that could move.
    pub fn departure_due_at(&self) -> Option<Instant> {
        onward::due_at(&self.relocator)
    }

    /// Whether the tier is short of room, or takes no commits.
    pub fn is_departure_pressing(&self) -> bool {
        onward::is_pressing(&self.relocator)
    }

    /// Whether some of the file's bytes are on the tier.
    pub fn has_waiting_bytes(&self, ino: Ino) -> Result<bool> {
        onward::has_waiting_bytes(&self.relocator, ino)
    }

    /// Wins back the room on the tier that takes no work of the slow disks.
    pub fn drop_dead_on_tier(&self) -> Result<()> {
        onward::drop_dead(&self.relocator)
    }

    /// Writes a few segments anew without the disks that are short of their floor, if the width is automatic.
    pub fn relieve(&self, pacer: &Pacer) -> Result<()> {
        relieve::relieve(&self.relocator, &self.space, pacer)
    }

    /// The segments that are worth emptying, the emptiest first.
    pub fn find_victims(&self, thrift: Thrift) -> Result<VecDeque<Victim>> {
        reclaim::find_victims(&self.relocator, thrift)
    }

    /// Empties and deletes the next few victims, and commits. It takes at least one from `victims`, and little more
    /// than it needs to win back `wanted_bytes`.
    pub fn reclaim_round(
        &self,
        maintenance: &Maintenance,
        (victims, wanted_bytes): (&mut VecDeque<Victim>, u64),
        reclaimed: &mut Reclaimed,
        pacer: &Pacer,
    ) -> Result<()> {
        reclaim::reclaim_round(
            (&self.relocator, &self.space),
            maintenance,
            (victims, wanted_bytes),
            reclaimed,
            pacer,
        )
    }

    /// The stretches of files that take many seeks to read. Only the index is read to find them.
    pub fn find_scattered(&self, pacer: &Pacer) -> Result<VecDeque<Stretch>> {
        defragment::find_scattered(&self.relocator.meta, 0..=Ino::MAX, pacer)
    }

    pub fn find_scattered_in(&self, ino: Ino, pacer: &Pacer) -> Result<VecDeque<Stretch>> {
        defragment::find_scattered(&self.relocator.meta, ino..=ino, pacer)
    }

    /// Whether the file is worth putting in sequence with no command.
    pub fn is_scattered(&self, ino: Ino) -> Result<bool> {
        defragment::is_scattered(&self.relocator.meta, ino)
    }

    /// Adds the scattered files that the last mount had not come to, to those written lately.
    pub fn recall_scattered(&self) {
        reminders::recall(&self.relocator.meta, &self.relocator.writing);
        self.has_recalled.store(true, Relaxed);
    }

    /// Leaves the next mount the scattered files that this one has not come to, as of the next commit.
    pub fn remember_scattered(&self) {
        if self.has_recalled.swap(false, Relaxed) {
            reminders::remember(&self.relocator.meta, &self.relocator.writing, &self.space);
        }
    }

    /// Copies the next few stretches in sequence, and returns the bytes moved. Only speed depends on this,
    /// so it drops all the rest if room is short or a disk is away.
    pub fn defragment_round(&self, stretches: &mut VecDeque<Stretch>, pacer: &Pacer) -> Result<u64> {
        defragment::defragment_round(&self.relocator, &self.space, stretches, pacer)
    }
}

//! Copying live bytes into new segments: to win back room, to put files in sequence, or to change their code.
//!
//! This part keeps no state of its own. It works in rounds, each under the maintenance lock.
//!
//! What always holds here: a file keeps its old bytes until their copy is durable and no less safe, and
//! whatever a program has overwritten meanwhile is left as the program wrote it.

mod defragment;
mod reclaim;
mod relocate;

use std::collections::VecDeque;
use std::sync::Arc;

pub use self::defragment::{Stretch, are_scattered};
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

pub struct Moving {
    relocator: Relocator,
    space: Arc<Space>,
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
        Self { relocator: Relocator { meta, segments, reading, writing, repair }, space }
    }

    /// Empties closed segments, and returns the bytes moved. With `read_back`, files are pointed at the
    /// copies only once those have been read from the disks.
    pub fn relocate(
        &self,
        maintenance: &Maintenance,
        segments: &[Arc<Segment>],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<u64> {
        self.relocator.relocate(maintenance, segments, read_back, pacer)
    }

    /// The segments that are worth emptying, the emptiest first.
    pub fn find_victims(&self, thrift: Thrift) -> Result<VecDeque<Victim>> {
        reclaim::find_victims(&self.relocator, thrift)
    }

    /// Empties and deletes the next few victims, and commits. It takes at least one from `victims`.
    pub fn reclaim_round(
        &self,
        maintenance: &Maintenance,
        victims: &mut VecDeque<Victim>,
        reclaimed: &mut Reclaimed,
        pacer: &Pacer,
    ) -> Result<()> {
        reclaim::reclaim_round((&self.relocator, &self.space), maintenance, victims, reclaimed, pacer)
    }

    /// The stretches of files that take many seeks to read. Only the index is read to find them.
    pub fn find_scattered(&self, pacer: &Pacer) -> Result<VecDeque<Stretch>> {
        defragment::find_scattered(&self.relocator.meta, pacer)
    }

    /// Copies the next few stretches in sequence, and returns the bytes moved. Only speed depends on this,
    /// so it drops all the rest if room is short or a disk is away.
    pub fn defragment_round(&self, stretches: &mut VecDeque<Stretch>, pacer: &Pacer) -> Result<u64> {
        defragment::defragment_round(&self.relocator, &self.space, stretches, pacer)
    }
}

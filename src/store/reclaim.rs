//! Winning back room: deleting dead segments, and emptying sparse ones.

use std::sync::Arc;
use std::time::Duration;

use super::geometry::{HEADER_BYTES, TRAILER_BYTES};
use super::room::Claim;
use super::segment::Segment;
use super::{Pacer, Result, Store, unpaced};
use crate::disk::PAGE;

/// One round moves about this much, and then commits.
pub(super) const ROUND_BYTES: u64 = 64 << 20;
/// Deletions share a queue with writes, so a commit waits for those that are ahead of it.
pub(super) const DELETIONS_PER_ROUND: usize = 32;
/// For a writer that is out of room.
const DESPERATE: Thrift = Thrift { dead_percent: 2, idle: Duration::ZERO };

/// Which segments are worth the work.
#[derive(Clone, Copy)]
pub struct Thrift {
    /// The dead share from which a segment is emptied.
    pub dead_percent: u64,
    /// An open segment is left alone until it has been idle this long.
    pub idle: Duration,
}

pub struct Victim {
    segment: Arc<Segment>,
    pub live_bytes: u64,
    dead_per_mille: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Reclaimed {
    pub segments: u64,
    pub bytes_moved: u64,
    /// Left alone, since a copy would survive fewer losses.
    pub segments_waiting: u64,
    /// The live bytes of those.
    pub bytes_waiting: u64,
}

impl Store {
    /// The emptiest first.
    pub fn find_victims(&self, thrift: Thrift) -> Result<Vec<Victim>> {
        let mut victims = Vec::new();
        for segment in self.segments() {
            if segment.writer.lock().as_ref().is_some_and(|writer| writer.last_append.elapsed() < thrift.idle)
            {
                continue;
            }
            let (layout, usage) = (segment.layout(), self.meta.read(|view| view.usage(segment.id))?);
            let live_bytes = if usage.stale { self.meta.recount(segment.id)? } else { usage }.live;
            let unavoidable = HEADER_BYTES + PAGE + (2 * TRAILER_BYTES * layout.geometry.sub_chunks) as u64;
            let dead_bytes =
                layout.footprint().saturating_sub(live_bytes + layout.geometry.capacity(unavoidable));
            let dead_per_mille =
                if usage.referenced == 0 { 1001 } else { dead_bytes * 1000 / layout.footprint().max(1) };
            let can_move = || !layout.record.unreadable && self.margin_of(&layout).is_some();
            if usage.referenced == 0 || dead_per_mille >= 10 * thrift.dead_percent && can_move() {
                victims.push(Victim { segment, live_bytes, dead_per_mille });
            }
        }
        victims.sort_by_key(|victim| std::cmp::Reverse(victim.dead_per_mille));
        Ok(victims)
    }

    /// Works through the victims, a round at a time, until `is_enough`.
    pub fn reclaim(
        &self,
        victims: Vec<Victim>,
        is_enough: impl Fn() -> bool,
        pacer: &Pacer,
    ) -> Result<Reclaimed> {
        let (mut reclaimed, mut segments_waiting, mut bytes_waiting) = (Reclaimed::default(), 0, 0);
        // Judged as their turn comes, since disks may go meanwhile.
        let may_go = |victim: &Victim| {
            let may_go = victim.live_bytes == 0 || self.is_worth_copying(&victim.segment.layout());
            if !may_go {
                (segments_waiting, bytes_waiting) = (segments_waiting + 1, bytes_waiting + victim.live_bytes);
            }
            may_go
        };
        let mut victims = victims.into_iter().filter(may_go).peekable();
        while victims.peek().is_some() {
            let _alone = self.maintenance.lock();
            if is_enough() {
                break;
            }
            // The dead take a round of their own, since they make room for the rest.
            let mut round: Vec<_> = std::iter::from_fn(|| victims.next_if(|victim| victim.live_bytes == 0))
                .take(DELETIONS_PER_ROUND)
                .collect();
            if round.is_empty() {
                let room = self.available(Claim::Relocation);
                // Writers go on meanwhile, so a round keeps to the room that they cannot take, less
                // some for headers and padding.
                let limit = (room.saturating_sub(self.available(Claim::FileBytes)) / 8 * 7).min(ROUND_BYTES);
                let mut bytes = 0;
                while let Some(victim) =
                    victims.next_if(|next| bytes == 0 || bytes + next.live_bytes <= limit)
                {
                    bytes += if victim.live_bytes <= room { victim.live_bytes } else { continue };
                    round.push(victim);
                }
            }
            let mut segments = Vec::new();
            for Victim { segment, live_bytes, .. } in round {
                // A reshape's copies look dead until they are verified, and an open segment may have grown.
                if self.meta.read(|view| view.usage(segment.id))?.live <= live_bytes {
                    segments.push(segment);
                }
            }
            segments.iter().try_for_each(|segment| self.close_segment(segment))?;
            // During a reshape, old shards go only once the new ones have been read back.
            reclaimed.bytes_moved += self.relocate(&segments, self.shape().record.reshaping, pacer)?;
            for segment in &segments {
                reclaimed.segments += u64::from(self.retire_if_dead(segment)?);
            }
            self.commit()?;
            self.settle();
        }
        Ok(Reclaimed { segments_waiting, bytes_waiting, ..reclaimed })
    }

    /// For a writer that found no room. Tells whether there is some now.
    pub(super) fn make_room(&self, claim: Claim, bytes: u64) -> Result<bool> {
        let _one_writer_works_for_all = self.making_room.lock();
        if self.has_room(claim, bytes) {
            return Ok(true);
        }
        self.commit()?;
        self.finish_checkpoint()?;
        self.settle();
        // More than is asked for, or the next write would be back here.
        let (room, code) = (self.room(), &self.shape().code);
        let spare_bytes = room.shard_bytes * (code.data_chunks() / code.sub_chunks()) as u64;
        let is_comfortable = || self.has_room(claim, bytes) && self.available(claim) >= bytes + spare_bytes;
        self.reclaim(self.find_victims(DESPERATE)?, is_comfortable, &unpaced)?;
        if !self.has_room(claim, bytes) {
            // Another job may have taken the victims, and not have freed their room yet.
            let _after_its_round = self.maintenance.lock();
            self.commit()?;
            self.finish_checkpoint()?;
            self.settle();
        }
        Ok(self.has_room(claim, bytes))
    }
}

//! Winning back room: deleting dead segments, and emptying sparse ones.

use std::sync::Arc;
use std::time::Duration;

use super::geometry::{HEADER_BYTES, TRAILER_BYTES};
use super::segment::Segment;
use super::space::Claim;
use super::{Pacer, Result, Store, unpaced};
use crate::disk::PAGE;

/// One round moves about this much, and then commits.
const ROUND_BYTES: u64 = 64 << 20;
/// Deletions share a queue with writes, so a commit waits for those that are ahead of it.
pub(super) const DELETIONS_PER_ROUND: usize = 32;
/// For a writer that is out of room.
const DESPERATE: Thrift = Thrift { dead_percent: 2, idle: Duration::ZERO, is_urgent: true };

/// Which segments are worth the work.
#[derive(Clone, Copy)]
pub struct Thrift {
    /// The dead share from which a segment is emptied.
    pub dead_percent: u64,
    /// An open segment is left alone until it has been idle this long.
    pub idle: Duration,
    /// Room is short, so shards on absent disks are given up rather than waited for.
    pub is_urgent: bool,
}

pub struct Victim {
    segment: Arc<Segment>,
    pub live_bytes: u64,
    dead_per_mille: u64,
    is_urgent: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Reclaimed {
    pub segments: u64,
    pub bytes_moved: u64,
    /// Left alone, since a copy would survive fewer losses.
    pub segments_waiting: u64,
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
                victims.push(Victim { segment, live_bytes, dead_per_mille, is_urgent: thrift.is_urgent });
            }
        }
        victims.sort_by_key(|victim| std::cmp::Reverse(victim.dead_per_mille));
        Ok(victims)
    }

    /// The margin that a copy of its live bytes must have, unless none made now would.
    fn margin_for_copy(&self, victim: &Victim) -> Option<usize> {
        let (shape, layout) = (self.shape(), victim.segment.layout());
        let own =
            self.margin_given(&layout, |disk| !victim.is_urgent || self.disks.online_link(disk).is_some());
        let required = own.min(shape.code.margin(0))?;
        (shape.code.margin(shape.unplaced(&self.members())) >= Some(required)).then_some(required)
    }

    /// Works through the victims, a round at a time, until `is_enough`.
    pub fn reclaim(
        &self,
        victims: Vec<Victim>,
        is_enough: impl Fn() -> bool,
        pacer: &Pacer,
    ) -> Result<Reclaimed> {
        let (mut reclaimed, mut segments_waiting) = (Reclaimed::default(), 0);
        // Judged as their turn comes, since disks may go meanwhile.
        let may_go = |victim: &Victim| {
            let may_go = victim.live_bytes == 0 || self.margin_for_copy(victim).is_some();
            segments_waiting += u64::from(!may_go);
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
            let margin = round.iter().filter_map(|victim| self.margin_for_copy(victim)).max().unwrap_or(0);
            let mut segments = Vec::new();
            for Victim { segment, live_bytes, .. } in round {
                // A reshape's copies look dead until they are verified, and an open segment may have grown.
                if self.meta.read(|view| view.usage(segment.id))?.live <= live_bytes {
                    segments.push(segment);
                }
            }
            segments.iter().try_for_each(|segment| self.close_segment(segment))?;
            // During a reshape, old shards go only once the new ones have been read back.
            reclaimed.bytes_moved += match self.shape().record.reshaping {
                true => self.relocate_verified(&segments, margin, pacer),
                false => self.relocate(&segments, pacer),
            }?;
            for segment in &segments {
                reclaimed.segments += u64::from(self.retire_if_dead(segment)?);
            }
            self.commit()?;
            self.settle();
        }
        Ok(Reclaimed { segments_waiting, ..reclaimed })
    }

    /// For a writer that found no room. Tells whether there is some now.
    pub(super) fn make_room(&self, claim: Claim, bytes: u64) -> Result<bool> {
        let _one_writer_works_for_all = self.making_room.lock();
        if self.available(claim) >= bytes {
            return Ok(true);
        }
        self.commit()?;
        self.settle();
        // More than is asked for, or the next write would be back here.
        let (room, code) = (self.room(), &self.shape().code);
        let comfortable = bytes + room.shard_bytes * (code.data_chunks() / code.sub_chunks()) as u64;
        let victims = self.find_victims(DESPERATE)?;
        self.reclaim(victims, || self.available(claim) >= comfortable, &unpaced)?;
        if self.available(claim) < bytes {
            // Another job may have taken the victims, and not have freed their room yet.
            let _after_its_round = self.maintenance.lock();
            self.commit()?;
            self.settle();
        }
        Ok(self.available(claim) >= bytes)
    }
}

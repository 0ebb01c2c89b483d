//! Winning back room: deleting dead segments, and emptying sparse ones.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::relocate::{ROUND_BYTES, Relocator};
use crate::disk::PAGE;
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::repair::{DELETIONS_PER_ROUND, Maintenance, Repair};
use crate::store::segments::Segment;
use crate::store::segments::geometry::{HEADER_BYTES, TRAILER_BYTES};
use crate::store::space::{Claim, Space, Weight, spread};

/// Copying this much takes no longer than a round's commits do, so a round that has won enough still takes
/// victims up to this size, if they are at least [`CHEAP_PER_MILLE`] dead.
const SMALL_ROUND_BYTES: u64 = 4 << 20;
const CHEAP_PER_MILLE: u64 = 250;

/// Which segments are worth the work.
#[derive(Clone, Copy)]
pub struct Thrift {
    /// The dead share from which a segment is emptied.
    pub dead_percent: u64,
    /// An open segment is left alone until it has been idle this long.
    pub idle: Duration,
}

impl Thrift {
    /// When room has all but run out, nearly any segment is worth emptying.
    pub const DESPERATE: Self = Self { dead_percent: 2, idle: Duration::ZERO };
}

/// A segment that gc has chosen to empty.
pub struct Victim {
    segment: Arc<Segment>,
    pub live_bytes: u64,
    weight: Weight,
    /// Above 1000 if nothing points into the segment, so that it comes first.
    dead_per_mille: u64,
    /// The room that emptying the segment wins, in file bytes.
    pub dead_bytes: u64,
    pub is_on_tier: bool,
}

impl Victim {
    /// Whether the segment would be a victim without its padding too. A copy has padding of its own, so
    /// emptying segments for their padding alone need never end.
    pub fn has_enough_deleted(&self, thrift: Thrift) -> bool {
        let data_bytes = self.segment.layout().data_bytes();
        data_bytes.saturating_sub(self.weight.likely) * 100 >= data_bytes * thrift.dead_percent
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Reclaimed {
    pub segments: u64,
    pub bytes_moved: u64,
    /// The segments that were left alone, since a copy would survive fewer losses.
    pub segments_waiting: u64,
    /// The live bytes of the segments that were left alone.
    pub bytes_waiting: u64,
}

pub fn find_victims(relocator: &Relocator, thrift: Thrift) -> Result<VecDeque<Victim>> {
    let Relocator { meta, segments, space, writing, repair, .. } = relocator;
    let mut victims = Vec::new();
    for segment in segments.all() {
        if writing.last_append(&segment).is_some_and(|at| at.elapsed() < thrift.idle) {
            continue;
        }
        let (layout, usage) = (segment.layout(), meta.read(|view| view.usage(segment.id))?);
        let live_bytes = if usage.stale { meta.recount(segment.id)? } else { usage }.live;
        let unavoidable = HEADER_BYTES + PAGE + (2 * TRAILER_BYTES * layout.geometry.sub_chunks) as u64;
        let dead_beside =
            |kept: u64| layout.footprint().saturating_sub(kept + layout.geometry.capacity(unavoidable));
        let mut weight = Weight::of_raw(live_bytes);
        if layout.is_compressed() {
            // Weighing reads the references, which is in vain if not even dead bytes that are all raw would be enough.
            let least = layout.data_bytes().saturating_sub(layout.logical_bytes().saturating_sub(live_bytes));
            if usage.referenced > 0 && dead_beside(least) * 100 < layout.footprint() * thrift.dead_percent {
                continue;
            }
            weight = space.weights.weigh(&segment)?;
        }
        let dead_bytes = dead_beside(weight.likely);
        let dead_per_mille =
            if usage.referenced == 0 { 1001 } else { dead_bytes * 1000 / layout.footprint().max(1) };
        let can_move = || !layout.record.unreadable && repair.health.margin_of(&layout).is_some();
        if usage.referenced == 0 || dead_per_mille >= 10 * thrift.dead_percent && can_move() {
            victims.push(Victim {
                is_on_tier: segments.is_on_tier(segment.id),
                segment,
                live_bytes,
                weight,
                dead_per_mille,
                dead_bytes,
            });
        }
    }
    victims.sort_by_key(|victim| std::cmp::Reverse(victim.dead_per_mille));
    Ok(victims.into())
}

/// Takes the next victim that may be emptied now, if `fits` accepts it. Each is judged only when its turn
/// comes, since disks may go meanwhile.
fn take_next(
    repair: &Repair,
    victims: &mut VecDeque<Victim>,
    reclaimed: &mut Reclaimed,
    fits: impl FnOnce(&Victim) -> bool,
) -> Option<Victim> {
    let must_wait =
        |victim: &mut Victim| victim.live_bytes > 0 && !repair.is_worth_copying(&victim.segment.layout());
    while let Some(waiting) = victims.pop_front_if(must_wait) {
        reclaimed.segments_waiting += 1;
        reclaimed.bytes_waiting += waiting.live_bytes;
    }
    victims.pop_front_if(|next| fits(next))
}

fn choose_round(
    repair: &Repair,
    (space, round_limit): (&Space, u64),
    (victims, wanted_bytes): (&mut VecDeque<Victim>, u64),
    reclaimed: &mut Reclaimed,
) -> Vec<Victim> {
    // Wholly dead segments take a round of their own, since they make room for the rest.
    let dead = std::iter::from_fn(|| take_next(repair, victims, reclaimed, |next| next.live_bytes == 0));
    let mut round: Vec<_> = dead.take(DELETIONS_PER_ROUND).collect();
    if !round.is_empty() {
        return round;
    }
    let (room, mut bytes, mut won_bytes) = (space.available(Claim::Relocation), 0, 0);
    // Writers go on meanwhile, so a round keeps to the room that they cannot take, less some for headers
    // and padding.
    let limit =
        (room.saturating_sub(space.available(Claim::FileBytes)) / 8 * 7).min(ROUND_BYTES).min(round_limit);
    while let Some(victim) = take_next(repair, victims, reclaimed, |next| {
        let with_it = bytes + next.weight.at_most;
        let is_cheap = with_it <= SMALL_ROUND_BYTES && next.dead_per_mille >= CHEAP_PER_MILLE;
        bytes == 0 || with_it <= limit && (won_bytes < wanted_bytes || is_cheap)
    }) {
        if victim.weight.at_most <= room {
            (bytes, won_bytes) = (bytes + victim.weight.at_most, won_bytes + victim.dead_bytes);
            round.push(victim);
        }
    }
    round
}

pub fn reclaim_round(
    (relocator, space): (&Relocator, &Space),
    maintenance: &Maintenance,
    (victims, wanted_bytes): (&mut VecDeque<Victim>, u64),
    reclaimed: &mut Reclaimed,
    pacer: &Pacer,
) -> Result<()> {
    let Relocator { meta, writing, repair, .. } = relocator;
    let round_limit = spread::round_limit(&space.room(), &relocator.segments.shape());
    let round = choose_round(repair, (space, round_limit), (victims, wanted_bytes), reclaimed);
    if round.is_empty() {
        return Ok(());
    }
    let mut segments = Vec::new();
    for Victim { segment, live_bytes, .. } in round {
        // A reshape's copies look dead until they are verified, and an open segment may have grown.
        if meta.read(|view| view.usage(segment.id))?.live <= live_bytes {
            segments.push(segment);
        }
    }
    segments.iter().try_for_each(|segment| writing.close_segment(segment))?;
    reclaimed.bytes_moved += relocator.relocate(maintenance, &segments, false, pacer)?;
    for segment in &segments {
        reclaimed.segments += u64::from(maintenance.retire_if_dead(segment)?);
    }
    writing.commit_everywhere()?;
    space.settle();
    Ok(())
}

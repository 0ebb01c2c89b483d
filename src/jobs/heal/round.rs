//! One step of healing: the segments that are rebuilt under one hold of the maintenance lock.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use crate::disk::{DiskId, Floor};
use crate::jobs::arrange::{Arrangement, Arranger};
use crate::jobs::meter::Meter;
use crate::jobs::report::HealReport;
use crate::pool::{Pool, Result};
use crate::store::{self, Claim, Fate, Layout, Maintenance, Order, Reader, Rebuilt, Room, Segment};

/// A round's new shards stay open until its end, and each takes a descriptor.
const MAX_ROUND_SEGMENTS: usize = 32;

/// A segment as it is, and what is to become of it.
struct Patient {
    segment: Arc<Segment>,
    layout: Arc<Layout>,
    arrangement: Arrangement,
}

impl Patient {
    fn order(&self, pool: &Pool) -> Order<'_> {
        let Self { segment, layout, arrangement: Arrangement { fates, .. } } = self;
        let replaces_sound_shard =
            crate::code::members(pool.store.repair.health.present_nodes(layout)).any(|node| {
                matches!(fates[node], Fate::Build { .. })
                    && layout.record.shards[node].is_some_and(|shard| !shard.damaged)
            });
        Order { segment, code: &layout.code, fates, read_back: replaces_sound_shard }
    }

    /// Counts the new shards against the room, so that the round's next segments spread over the disks.
    fn take_room(&self, room: &mut Room) {
        for fate in &self.arrangement.fates {
            if let Fate::Build { disk, .. } = fate
                && let Some(disk) = room.disks.get_mut(disk)
            {
                disk.free_bytes = disk.free_bytes.saturating_sub(self.layout.shard_bytes());
                disk.stored_bytes += self.layout.shard_bytes();
            }
        }
    }
}

/// Takes one or more segments from the front of `ailing`, and adds what became of them to `report`. It
/// fails only if the whole job must stop.
pub fn heal_round(
    pool: &Pool,
    ailing: &mut VecDeque<Arc<Segment>>,
    meter: &Meter,
    given_up: &BTreeSet<DiskId>,
    report: &mut HealReport,
) -> Result<()> {
    let (store, Some(first)) = (&pool.store, ailing.pop_front()) else { return Ok(()) };
    let maintenance = store.repair.maintain();
    // The wait for the lock may have been long.
    meter.advance(0)?;
    store.writability.check()?;
    store.writing.close_segment(&first)?;
    let Some(first) = store.segments.get(first.id) else { return Ok(()) };
    if maintenance.retire_if_dead(&first)? {
        return Ok(store.writing.commit()?);
    }
    store.space.measure();
    let (shape, mut room) = (store.segments.shape(), store.space.room());
    let mut admit = |segment: Arc<Segment>| {
        let layout = segment.layout();
        let arrangement = Arranger { shape: &shape, room: &room, given_up }.for_repair(&layout)?;
        Some(Patient { segment, layout, arrangement }).inspect(|patient| patient.take_room(&mut room))
    };
    let Some(first) = admit(first) else { return Ok(()) };
    if first.arrangement.stranded > 0
        && let Some(live_bytes) = narrow(pool, &maintenance, &first.segment, meter)?
    {
        let shards = first.arrangement.builds() + first.arrangement.stranded;
        report.shards_rebuilt += shards;
        report.bytes_read += live_bytes;
        report.bytes_rebuilt += shards * first.layout.shard_bytes();
        return Ok(meter.advance(shards * first.layout.shard_bytes())?);
    }
    let floor = store.repair.health.margin_of(&first.layout).map_or(Floor::ROUTINE, Floor::at_margin);

    // A segment that needs more than rebuilding, or nothing at all, is left to be the first of a round.
    let followers = ailing.iter().map_while(|next| {
        let is_live = pool.meta.read(|view| view.usage(next.id)).is_ok_and(|usage| usage.referenced > 0);
        let segment = store.segments.get(next.id).filter(|segment| is_live && !segment.is_open())?;
        admit(segment).filter(|patient| patient.arrangement.stranded == 0)
    });
    let round: Vec<_> = [first].into_iter().chain(followers).take(MAX_ROUND_SEGMENTS).collect();
    let orders: Vec<_> = round.iter().map(|patient| patient.order(pool)).collect();
    let outcomes = maintenance.rebuild_round(&orders, floor, &|bytes| meter.pace_above(floor, bytes));
    ailing.drain(..outcomes.len().saturating_sub(1));
    let mut frees_room = false;
    for (patient @ Patient { layout, .. }, outcome) in round.iter().zip(outcomes) {
        frees_room |= outcome.is_ok()
            && layout.shards().any(|(_, shard)| shard.held_bytes > 0 && !layout.is_sound(shard));
        conclude(pool, &maintenance, (patient, outcome), meter, report)?;
    }
    // Until a commit, the shards that were replaced still take room.
    if frees_room { Ok(store.writing.commit()?) } else { Ok(()) }
}

/// Reports what came of rebuilding one segment, and does what is left to do for it.
fn conclude(
    pool: &Pool,
    maintenance: &Maintenance,
    (Patient { segment, layout, arrangement }, outcome): (&Patient, store::Result<Rebuilt>),
    meter: &Meter,
    report: &mut HealReport,
) -> Result<()> {
    let store = &pool.store;
    report.shards_waiting += arrangement.waiting;
    match outcome {
        Ok(rebuilt) => {
            report.shards_rebuilt += rebuilt.shards;
            report.bytes_read += rebuilt.bytes_read;
            report.bytes_rebuilt += rebuilt.bytes_written;
            if layout.record.unreadable {
                let lost = store.reading.unreadable_in(segment.id, &Reader::default(), &|_| meter.pace(0))?;
                store.segments.set_unreadable(segment, !lost.is_empty());
            }
        }
        // Some stripe is beyond repair. What can be read is moved to safety; the rest stays, in
        // case the shards come back.
        Err(store::Error::Unreadable { bad_blocks }) if bad_blocks || meter.is_asked_for() => {
            let live_bytes = store.space.weights.weigh(segment)?.at_most;
            if live_bytes <= store.space.available(Claim::Relocation)
                && store.repair.is_worth_copying(&segment.layout())
            {
                store
                    .moving
                    .relocate(maintenance, std::slice::from_ref(segment), false, &|_| meter.pace(0))?;
            }
            if !maintenance.retire_if_dead(segment)? && bad_blocks {
                store.segments.set_unreadable(segment, true);
            }
        }
        Err(store::Error::Unreadable { .. }) => {}
        Err(store::Error::NotDurable | store::Error::LessSafe) => {
            report.shards_waiting += arrangement.builds()
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// Gives a segment's bytes their full parity on the disks that have room, and tells how many it moved. None
/// if the segment is still there. It takes no room that programs could not have.
fn narrow(
    pool: &Pool,
    maintenance: &Maintenance,
    segment: &Arc<Segment>,
    meter: &Meter,
) -> Result<Option<u64>> {
    let (store, layout) = (&pool.store, segment.layout());
    let live_bytes = store.space.weights.weigh(segment)?.at_most;
    if live_bytes > store.space.available(Claim::FileBytes)
        || layout.record.unreadable
        || store.repair.health.margin_of(&layout).is_none()
        || !store.repair.is_worth_copying(&layout)
    {
        return Ok(None);
    }
    let moved_bytes =
        store.moving.relocate(maintenance, std::slice::from_ref(segment), true, &|_| meter.pace(0))?;
    let is_gone = maintenance.retire_if_dead(segment)?;
    // The commit frees the old shards' room for the next segment.
    store.writing.commit()?;
    store.space.settle();
    Ok(is_gone.then_some(moved_bytes))
}

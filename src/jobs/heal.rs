//! Rebuilding the shards that are known to be absent or bad, the least protected segments first.
//!
//! With an automatic width, a segment whose lost shard no disk can take is written anew, narrower.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::vec;

use super::arrange::Arranger;
use super::job::{AtRest, Job, Step, Tally};
use super::meter::Meter;
use super::report::HealReport;
use crate::disk::DiskId;
use crate::pool::{Pool, Result};
use crate::store::{self, Claim, Fate, Maintenance, Reader, Segment};

pub const NAME: &str = "heal";

/// Bytes that had to wait may since have been deleted, or been healed by a scrub.
pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |pool, waiting| {
        let has_unhealed = || pool.store.repair.health.assess().is_ok_and(|found| found.unhealed_bytes > 0);
        waiting.filter(|_| has_unhealed()).map(|total_bytes| Tally { done_bytes: 0, total_bytes })
    },
};

pub struct Heal {
    /// Absent disks that are no longer waited for, so that their shards are rebuilt on others.
    given_up: BTreeSet<DiskId>,
    /// The segments that are left to heal. None before the first step has looked for them.
    ailing: Option<vec::IntoIter<Arc<Segment>>>,
    /// Whether every disk was online at the first step.
    had_all_disks: bool,
    report: HealReport,
}

impl Job for Heal {
    type Report = HealReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<HealReport>> {
        let Some(ailing) = &mut self.ailing else { return self.find_ailing(pool, meter) };
        let Some(segment) = ailing.next() else { return self.finish(pool) };
        heal_segment(pool, &segment, meter, &self.given_up, &mut self.report)?;
        Ok(Step::Continue)
    }

    fn wind_up(&mut self, pool: &Pool) -> Result<()> {
        if self.ailing.take().is_some() {
            pool.store.writing.commit()?;
            pool.store.space.settle();
        }
        Ok(())
    }
}

impl Heal {
    pub fn new(given_up: BTreeSet<DiskId>) -> Self {
        Self { given_up, ailing: None, had_all_disks: false, report: HealReport::default() }
    }

    fn find_ailing(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<HealReport>> {
        let store = &pool.store;
        if let Err(error) = store.writability.check() {
            // That data is unreadable matters more to the owner than that the pool is read-only.
            return match store.repair.health.assess()?.unreadable.len() as u64 {
                0 => Err(error.into()),
                unreadable_segments => {
                    Ok(Step::Done(HealReport { unreadable_segments, ..HealReport::default() }))
                }
            };
        }
        store.writing.commit()?;
        let (shape, room) = (store.segments.shape(), store.space.room());
        let arranger = Arranger { shape: &shape, room: &room, given_up: &self.given_up };
        let mut ailing = Vec::new();
        for segment in store.segments.all() {
            let layout = segment.layout();
            let Some(arrangement) = arranger.for_repair(&layout).filter(|_| layout.data_bytes() > 0) else {
                continue;
            };
            let shards = arrangement.builds() + arrangement.stranded;
            if shards > 0 || layout.record.unreadable {
                meter.add_work(shards * layout.shard_bytes());
                ailing.push(segment);
            } else {
                self.report.shards_waiting += arrangement.waiting;
            }
        }
        ailing.sort_by_cached_key(|segment| {
            store.repair.health.margin_of(&segment.layout()).unwrap_or(usize::MAX)
        });
        self.ailing = Some(ailing.into_iter());
        self.had_all_disks = shape.record.disks.iter().all(|disk| room.disks.contains_key(&disk.id));
        Ok(Step::Continue)
    }

    fn finish(&mut self, pool: &Pool) -> Result<Step<HealReport>> {
        self.wind_up(pool)?;
        let (found, mut report) = (pool.store.repair.health.assess()?, std::mem::take(&mut self.report));
        report.unreadable_segments = found.unreadable.len() as u64;
        report.read_per_byte_rebuilt = report.bytes_read as f64 / report.bytes_rebuilt.max(1) as f64;
        // Shards that wait for an absent disk need no line in the status: that disk's state tells.
        let lacks_room = self.had_all_disks && report.shards_waiting > 0;
        Ok(Step::ending(report, if lacks_room { found.unhealed_bytes } else { 0 }))
    }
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
    let live_bytes = pool.meta.read(|view| view.usage(segment.id))?.live;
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

/// Adds what became of one segment to `report`. It fails only if the whole job must stop.
pub fn heal_segment(
    pool: &Pool,
    segment: &Segment,
    meter: &Meter,
    given_up: &BTreeSet<DiskId>,
    report: &mut HealReport,
) -> Result<()> {
    let (store, pacer) = (&pool.store, |bytes| meter.pace(bytes));
    let maintenance = store.repair.maintain();
    // The wait for the lock may have been long.
    meter.advance(0)?;
    store.writability.check()?;
    store.writing.close_segment(segment)?;
    let Some(segment) = store.segments.get(segment.id) else { return Ok(()) };
    if maintenance.retire_if_dead(&segment)? {
        return Ok(store.writing.commit()?);
    }
    store.space.measure();
    let (shape, room, layout) = (store.segments.shape(), store.space.room(), segment.layout());
    let arranger = Arranger { shape: &shape, room: &room, given_up };
    let Some(arrangement) = arranger.for_repair(&layout) else { return Ok(()) };
    if arrangement.stranded > 0
        && let Some(live_bytes) = narrow(pool, &maintenance, &segment, meter)?
    {
        let shards = arrangement.builds() + arrangement.stranded;
        report.shards_rebuilt += shards;
        report.bytes_read += live_bytes;
        report.bytes_rebuilt += shards * layout.shard_bytes();
        return Ok(meter.advance(shards * layout.shard_bytes())?);
    }
    report.shards_waiting += arrangement.waiting;
    let builds = |node: usize| matches!(arrangement.fates[node], Fate::Build { .. });
    let replaces_sound_shard = crate::code::members(store.repair.health.present_nodes(&layout))
        .any(|node| builds(node) && layout.record.shards[node].is_some_and(|shard| !shard.damaged));
    match maintenance.rebuild(&segment, &layout.code, &arrangement.fates, replaces_sound_shard, &pacer) {
        Ok(rebuilt) => {
            report.shards_rebuilt += rebuilt.shards;
            report.bytes_read += rebuilt.bytes_read;
            report.bytes_rebuilt += rebuilt.bytes_written;
            if layout.record.unreadable {
                let lost = store.reading.unreadable_in(segment.id, &Reader::default(), &|_| pacer(0))?;
                store.segments.set_unreadable(&segment, !lost.is_empty());
            }
            // Until a commit, the shards that were replaced still take room.
            if layout.shards().any(|(_, shard)| shard.held_bytes > 0 && !layout.is_sound(shard)) {
                store.writing.commit()?;
            }
        }
        // Some stripe is beyond repair. What can be read is moved to safety; the rest stays, in
        // case the shards come back.
        Err(store::Error::Unreadable { bad_blocks }) if bad_blocks || meter.is_asked_for() => {
            let live_bytes = pool.meta.read(|view| view.usage(segment.id))?.live;
            if live_bytes <= store.space.available(Claim::Relocation)
                && store.repair.is_worth_copying(&segment.layout())
            {
                store.moving.relocate(&maintenance, std::slice::from_ref(&segment), false, &|_| pacer(0))?;
            }
            if !maintenance.retire_if_dead(&segment)? && bad_blocks {
                store.segments.set_unreadable(&segment, true);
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

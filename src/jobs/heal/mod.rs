//! Rebuilding the shards that are known to be absent or bad, the least protected segments first.
//!
//! With an automatic width, a segment whose lost shard no disk can take is written anew, narrower.

mod round;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

pub use self::round::heal_round;
use super::arrange::Arranger;
use super::job::{AtRest, Job, Step, Tally};
use super::meter::Meter;
use super::report::HealReport;
use crate::disk::DiskId;
use crate::pool::{Pool, Result};
use crate::store::Segment;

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
    ailing: Option<VecDeque<Arc<Segment>>>,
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
        if ailing.is_empty() {
            return self.finish(pool);
        }
        heal_round(pool, ailing, meter, &self.given_up, &mut self.report)?;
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
        self.ailing = Some(ailing.into());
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

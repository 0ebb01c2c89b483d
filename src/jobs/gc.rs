//! When to win back room, and how much work that is worth. The store does the moving and deleting.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::job::{AtRest, Job, Step, Tally};
use super::meter::Meter;
use super::progress::Progress;
use super::report::GcReport;
use super::runner::Runner;
use crate::pool::{Pool, Result};
use crate::store::{Claim, Reclaimed, Stretch, Thrift, Victim};

pub const NAME: &str = "gc";

pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |_, waiting| waiting.map(|total_bytes| Tally { done_bytes: 0, total_bytes }),
};

/// Emptying a segment that is half dead moves one byte for each that it frees.
const AT_LEISURE: Thrift = Thrift { dead_percent: 50, idle: Duration::from_secs(2) };
const WHEN_TIGHT: Thrift = Thrift { dead_percent: 25, ..AT_LEISURE };
const ON_REQUEST: Thrift = Thrift { dead_percent: 5, idle: Duration::ZERO };

/// Puts scattered files in sequence, wins back nearly all dead room, and cuts the journal down if that gains much.
pub fn gc(runner: &Runner, progress: &Progress) -> Result<GcReport> {
    runner.run(Gc::default(), Some(progress))
}

/// Wins back the room that is cheap to win. Returns how long the search for victims took.
pub fn collect_in_background(runner: &Runner) -> Result<Duration> {
    runner.run(Collect::default(), None)
}

#[derive(Default)]
struct Gc {
    stage: Stage,
    stored_before: u64,
    defragmented_bytes: u64,
    reclaimed: Reclaimed,
}

#[derive(Default)]
enum Stage {
    #[default]
    Begin,
    Defragment(VecDeque<Stretch>),
    Reclaim(VecDeque<Victim>),
    /// One commit a step.
    Checkpoint,
}

impl Job for Gc {
    type Report = GcReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<GcReport>> {
        // The owner is waiting for the room, so this job rests only in its checkpoint.
        let (store, pacer) = (&pool.store, |bytes| meter.advance(bytes));
        match &mut self.stage {
            Stage::Begin => {
                store.writability.check()?;
                pool.fs.reap_orphans()?;
                store.moving.pack()?;
                store.writing.commit()?;
                store.space.settle();
                self.stored_before = pool.stored_bytes();
                let scattered = store.moving.find_scattered(&pacer)?;
                meter.add_work(scattered.iter().map(|stretch| stretch.bytes).sum());
                self.stage = Stage::Defragment(scattered);
            }
            Stage::Defragment(scattered) if !scattered.is_empty() => {
                self.defragmented_bytes += store.moving.defragment_round(scattered, &pacer)?;
            }
            Stage::Defragment(_) => {
                store.writing.commit()?;
                let victims = store.moving.find_victims(ON_REQUEST)?;
                meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
                self.stage = Stage::Reclaim(victims);
            }
            Stage::Reclaim(victims) if !victims.is_empty() => {
                store.moving.reclaim_round(&store.repair.maintain(), victims, &mut self.reclaimed, &pacer)?;
            }
            Stage::Reclaim(_) => {
                if pool.meta.summary().is_worth_a_checkpoint() {
                    pool.meta.request_checkpoint();
                }
                self.stage = Stage::Checkpoint;
            }
            Stage::Checkpoint if pool.meta.summary().checkpoint_due => {
                store.writing.step_checkpoint()?;
                meter.pace(0)?;
            }
            Stage::Checkpoint => return Ok(Step::ending(self.finish(pool)?, self.reclaimed.bytes_waiting)),
        }
        Ok(Step::Continue)
    }
}

impl Gc {
    fn finish(&self, pool: &Pool) -> Result<GcReport> {
        pool.store.space.settle();
        Ok(GcReport {
            segments_deleted: self.reclaimed.segments,
            bytes_moved: self.defragmented_bytes + self.reclaimed.bytes_moved,
            bytes_freed: self.stored_before.saturating_sub(pool.stored_bytes()),
            segments_waiting: self.reclaimed.segments_waiting,
        })
    }
}

#[derive(Default)]
struct Collect {
    /// The segments that are left to empty. None before the first step has looked for them.
    victims: Option<VecDeque<Victim>>,
    /// Room is so short that the job takes more victims, and does not rest for users.
    is_tight: bool,
    search_time: Duration,
    reclaimed: Reclaimed,
}

impl Job for Collect {
    type Report = Duration;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Duration>> {
        let store = &pool.store;
        match &mut self.victims {
            None => self.search(pool, meter)?,
            Some(victims) if victims.is_empty() => {
                return Ok(Step::ending(self.search_time, self.reclaimed.bytes_waiting));
            }
            Some(victims) => {
                let pacer = |bytes| if self.is_tight { meter.advance(bytes) } else { meter.pace(bytes) };
                store.moving.reclaim_round(&store.repair.maintain(), victims, &mut self.reclaimed, &pacer)?;
            }
        }
        Ok(Step::Continue)
    }
}

impl Collect {
    fn search(&mut self, pool: &Pool, meter: &Meter) -> Result<()> {
        let (store, began) = (&pool.store, Instant::now());
        let live_bytes = pool.meta.read(|view| view.totals())?.live_bytes;
        self.is_tight = store.space.available(Claim::FileBytes) < store.space.reclaimable(live_bytes) / 4;
        let mut victims = store.moving.find_victims(if self.is_tight { WHEN_TIGHT } else { AT_LEISURE })?;
        self.search_time = began.elapsed();
        // A reshape may be about to move the live bytes anyway.
        if !self.is_tight && store.segments.shape().record.reshaping {
            victims.retain(|victim| victim.live_bytes == 0);
        }
        meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
        self.victims = Some(victims);
        Ok(())
    }
}

//! When to win back room, and how much work that is worth. The store does the moving and deleting.

use std::time::{Duration, Instant};

use super::job::{AtRest, Job, Step, Tally};
use super::meter::Meter;
use super::progress::Progress;
use super::report::GcReport;
use super::runner::Runner;
use crate::pool::{Pool, Result};
use crate::store::{Claim, Thrift};

pub const NAME: &str = "gc";

pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |_, waiting| waiting.map(|total_bytes| Tally { done_bytes: 0, total_bytes }),
};

/// Emptying a segment that is half dead moves one byte for each that it frees.
const AT_LEISURE: Thrift = Thrift { dead_percent: 50, idle: Duration::from_secs(2) };
const WHEN_TIGHT: Thrift = Thrift { dead_percent: 25, ..AT_LEISURE };
const ON_REQUEST: Thrift = Thrift { dead_percent: 5, idle: Duration::ZERO };

/// Puts scattered files in sequence, wins back nearly all dead room, and cuts the journal down.
pub fn gc(runner: &Runner, progress: &Progress) -> Result<GcReport> {
    let gc = Gc {
        stage: Stage::Begin,
        stored_before: 0,
        defragmented_bytes: 0,
        bytes_waiting: 0,
        report: GcReport::default(),
    };
    runner.run(gc, Some(progress))
}

/// Wins back the room that is cheap to win. Returns how long the search for victims took.
pub fn collect_in_background(runner: &Runner) -> Result<Duration> {
    runner.run(Collect, None)
}

struct Gc {
    stage: Stage,
    stored_before: u64,
    defragmented_bytes: u64,
    bytes_waiting: u64,
    report: GcReport,
}

enum Stage {
    Begin,
    Defragment,
    Reclaim,
    Checkpoint,
}

impl Job for Gc {
    type Report = GcReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<GcReport>> {
        let (store, pacer) = (&pool.store, |bytes| meter.advance(bytes));
        self.stage = match self.stage {
            Stage::Begin => {
                store.check_writable()?;
                pool.fs.reap_orphans()?;
                store.commit()?;
                store.settle();
                self.stored_before = pool.stored_bytes();
                Stage::Defragment
            }
            Stage::Defragment => {
                let scattered = store.find_scattered(&pacer)?;
                meter.add_work(scattered.iter().map(|stretch| stretch.bytes).sum());
                self.defragmented_bytes = store.defragment(scattered, &pacer)?;
                store.commit()?;
                Stage::Reclaim
            }
            Stage::Reclaim => {
                let victims = store.find_victims(ON_REQUEST)?;
                meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
                let reclaimed = store.reclaim(victims, || false, &pacer)?;
                self.bytes_waiting = reclaimed.bytes_waiting;
                self.report = GcReport {
                    segments_deleted: reclaimed.segments,
                    bytes_moved: self.defragmented_bytes + reclaimed.bytes_moved,
                    bytes_freed: 0,
                    segments_waiting: reclaimed.segments_waiting,
                };
                Stage::Checkpoint
            }
            Stage::Checkpoint => {
                pool.checkpoint()?;
                store.settle();
                if self.defragmented_bytes > 0 {
                    // The deleted keys of the old pieces lie among the new ones, and would slow every read.
                    pool.meta.compact_index(self.defragmented_bytes);
                }
                self.report.bytes_freed = self.stored_before.saturating_sub(pool.stored_bytes());
                return Ok(Step::ending(self.report.clone(), self.bytes_waiting));
            }
        };
        Ok(Step::Continue)
    }
}

struct Collect;

impl Job for Collect {
    type Report = Duration;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Duration>> {
        let (store, began) = (&pool.store, Instant::now());
        let live_bytes = pool.meta.read(|view| view.totals())?.live_bytes;
        let is_tight = store.available(Claim::FileBytes) < store.reclaimable(live_bytes) / 4;
        let mut victims = store.find_victims(if is_tight { WHEN_TIGHT } else { AT_LEISURE })?;
        let search_time = began.elapsed();
        // A reshape may be about to move the live bytes anyway.
        if !is_tight && store.shape().record.reshaping {
            victims.retain(|victim| victim.live_bytes == 0);
        }
        meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
        let pacer = |bytes| if is_tight { meter.advance(bytes) } else { meter.pace(bytes) };
        Ok(Step::ending(search_time, store.reclaim(victims, || false, &pacer)?.bytes_waiting))
    }
}

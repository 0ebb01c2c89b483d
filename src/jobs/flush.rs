//! Giving the slow disks all that waits on the fast tier, and doing what else is best done while they are awake.

use std::collections::VecDeque;
use std::time::Instant;

use super::gc::Collect;
use super::job::{AtRest, Job, Step, Tally, obstacle};
use super::meter::Meter;
use super::progress::Progress;
use super::report::FlushReport;
use super::runner::Runner;
use crate::meta::records::Ino;
use crate::pool::{Error, Pool, Result};
use crate::store::{Departure, Stretch};
use crate::text::size;

pub const NAME: &str = "flush";

/// Bytes that had to wait may since have been deleted.
pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |pool, waiting| {
        let total_bytes = waiting?.min(pool.store.segments.pending_bytes());
        (total_bytes > 0).then_some(Tally { done_bytes: 0, total_bytes })
    },
};

/// Returns once the slow disks hold everything that was written before the call.
pub fn flush(runner: &Runner, progress: &Progress) -> Result<FlushReport> {
    runner.run(Flush::default(), Some(progress))
}

/// Flushes if bytes have waited long enough, or the tier needs its room. Returns when that will next be due.
pub fn flush_if_due(runner: &Runner) -> Result<Option<Instant>> {
    let store = &runner.pool().store;
    if store.writing.is_delivery_due() {
        store.writing.deliver()?;
    }
    if store.moving.departure_due_at().is_some_and(|due_at| due_at <= Instant::now()) {
        runner.run(Flush::default(), None)?;
    }
    Ok(store.moving.departure_due_at())
}

#[derive(Default)]
struct Flush {
    stage: Stage,
    report: FlushReport,
    bytes_left: u64,
}

#[derive(Default)]
enum Stage {
    #[default]
    Begin,
    Move(Departure),
    /// A file whose parts moved on at different times may still be scattered.
    Sequence(Vec<Ino>, VecDeque<Stretch>),
    Collect(Collect),
}

impl Job for Flush {
    type Report = FlushReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<FlushReport>> {
        let store = &pool.store;
        // Writers slow down once the tier is full, so the job does not rest for them when that is near.
        let may_rest = !meter.is_asked_for() && !store.moving.is_departure_pressing();
        let pacer = |bytes| if may_rest { meter.pace(bytes) } else { meter.advance(bytes) };
        match &mut self.stage {
            Stage::Begin => {
                store.writability.check()?;
                if !store.segments.shape().record.has_tier() {
                    store.writing.commit()?;
                    return Ok(Step::Done(FlushReport::default()));
                }
                // Bytes that only the stage has are in no segment yet.
                store.writing.commit()?;
                let departure = store.moving.begin_departure()?;
                meter.add_work(departure.bytes_left(&pool.meta)?);
                self.stage = Stage::Move(departure);
            }
            Stage::Move(departure) => {
                if !store.moving.advance(departure, &pacer)? {
                    (self.report.bytes_moved, self.bytes_left) =
                        (departure.moved_bytes, departure.bytes_left(&pool.meta)?);
                    let (mut files, recent) =
                        (std::mem::take(&mut departure.files), store.writing.recent.all());
                    // With no command, a file that is still being written gets its turn once that has ended.
                    match meter.is_asked_for() {
                        true => files.extend(recent.into_keys()),
                        false => files.retain(|ino| !store.writing.recent.contains(*ino)),
                    }
                    self.stage = Stage::Sequence(files.into_iter().rev().collect(), VecDeque::new());
                }
            }
            // The tier has filled again meanwhile, and moving that on comes first.
            Stage::Sequence(files, _) if !meter.is_asked_for() && !may_rest && !files.is_empty() => {
                files.clear()
            }
            Stage::Sequence(_, stretches) if !stretches.is_empty() => {
                store.moving.defragment_round(stretches, &pacer)?;
            }
            Stage::Sequence(files, stretches) => match files.pop() {
                Some(ino) if store.moving.is_scattered(ino)? => {
                    *stretches = store.moving.find_scattered_in(ino, &pacer)?;
                    meter.add_work(stretches.iter().map(|stretch| stretch.bytes).sum());
                }
                Some(_) => {}
                None => self.stage = Stage::Collect(Collect::while_awake()),
            },
            Stage::Collect(collect) => {
                if !matches!(collect.step(pool, meter)?, Step::Continue) {
                    return self.finish(pool);
                }
            }
        }
        Ok(Step::Continue)
    }
}

impl Flush {
    fn finish(&mut self, pool: &Pool) -> Result<Step<FlushReport>> {
        pool.store.writing.commit_everywhere()?;
        // The next look would otherwise find the slow disks written, and ask them after the flush has ended.
        pool.look_for_reverts();
        Ok(match self.bytes_left {
            0 => Step::Done(std::mem::take(&mut self.report)),
            bytes => {
                let refusal =
                    format!("{} cannot move on from the fast disks yet: {}", size(bytes), obstacle(pool));
                Step::Waits { bytes, outcome: Err(Error::Refused(refusal)) }
            }
        })
    }
}

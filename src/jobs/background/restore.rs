//! When to heal, and when to go on with a reshape, with no command.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::duty::{DELAY, Duty, Trouble, is_cancellation};
use crate::disk::DiskId;
use crate::event::Event;
use crate::jobs::account::note_healing;
use crate::jobs::heal::{self, Heal};
use crate::jobs::job::Job;
use crate::jobs::recompress::{self, Recompress};
use crate::jobs::reshape::{self, Convert, Recrypt};
use crate::jobs::runner::Runner;
use crate::pool::Result;

const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Healing(Attempts<(u64, BTreeSet<DiskId>)>);

impl Duty for Healing {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        [changes_of_health(runner), vec![runner.pool().inspection_wanted()]].concat()
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let (pool, store) = (runner.pool(), &runner.pool().store);
        pool.inspect_disks();
        // Asked before the overdue disks are, so that a disk whose time runs out in between is not missed.
        let next_overdue = pool.time_until_overdue().and_then(|time| Instant::now().checked_add(time));
        let situation =
            store.repair.health.assess().ok().map(|found| (found.unhealed_bytes, pool.overdue_disks()));
        let situation =
            situation.filter(|(unhealed_bytes, overdue)| *unhealed_bytes > 0 || !overdue.is_empty());
        let retry_at = self.0.run_if_due(runner, heal::NAME, situation, || {
            let outcome = runner.run(Heal::new(pool.overdue_disks()), None);
            note_healing(pool, &outcome);
            let report = outcome?;
            // Room may come free with no event, so shards that lack it are retried. A disk's return is an event.
            Ok(report.shards_waiting == 0
                || store.writability.members().len() < store.segments.shape().record.disks.len())
        });
        let next_inspection = pool.has_inspections_left().then(|| Instant::now() + DELAY);
        [retry_at, next_inspection, next_overdue].into_iter().flatten().min()
    }
}

/// The situation is whether all shards are sound, since a segment may have had to wait for healing.
#[derive(Default)]
pub struct Reshaping {
    converting: Attempts<bool>,
    rewriting: Attempts<bool>,
    recrypting: Attempts<bool>,
}

impl Duty for Reshaping {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        changes_of_health(runner)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let store = &runner.pool().store;
        let is_healed = || store.repair.health.assess().is_ok_and(|found| found.unhealed_bytes == 0);
        let situation = store.segments.shape().record.reshaping.then(is_healed);
        let converting = self.converting.run_if_due(runner, reshape::NAME, situation, || {
            runner.run(Convert::default(), None).map(|()| true)
        });
        // A reshape may be about to move the same bytes, and it is the one that protection rests on.
        let record = &store.segments.shape().record;
        let situation = (record.compression.is_rewriting && !record.reshaping).then(is_healed);
        let rewriting = self.rewriting.run_if_due(runner, recompress::NAME, situation, || {
            runner.run(Recompress::default(), None).map(|()| true)
        });
        let job = Recrypt::if_due(runner.pool());
        let (name, situation) = (job.as_ref().map_or("", Job::name), job.is_some().then(is_healed));
        let recrypt = || job.map_or(Ok(()), |job| runner.run(job, None)).map(|()| true);
        let recrypting = self.recrypting.run_if_due(runner, name, situation, recrypt);
        [converting, rewriting, recrypting].into_iter().flatten().min()
    }
}

/// The events after which healing or reshaping may have new work, or be able to go on.
fn changes_of_health(runner: &Runner) -> Vec<&Event> {
    let pool = runner.pool();
    vec![
        &pool.disks.changed,
        &pool.store.segments.changed,
        &pool.meta.summary_changed,
        runner.command_ended(),
    ]
}

/// Runs a job once in each situation, so that a pool which is beyond the job's help can still be idle.
#[derive(Default)]
struct Attempts<Situation> {
    /// The situation of the last attempt, with the count of the disks' changes at that time.
    tried: Option<(Situation, u64)>,
    retry_at: Option<Instant>,
    trouble: Trouble,
}

impl<Situation: PartialEq> Attempts<Situation> {
    /// `situation` is None if the job has nothing to do. If `run` fails or returns false, it is tried again
    /// after a while though nothing has changed, and the time for that is returned.
    fn run_if_due(
        &mut self,
        runner: &Runner,
        name: &str,
        situation: Option<Situation>,
        run: impl FnOnce() -> Result<bool>,
    ) -> Option<Instant> {
        let Some(situation) = situation else {
            self.tried = None;
            return None;
        };
        let situation = Some((situation, runner.pool().disks.changes()));
        // An event comes at the end of either obstacle, so neither needs a deadline.
        if runner.pool().store.writability.check().is_err() || runner.is_taken_over(name) {
            return None;
        }
        if self.tried != situation || self.retry_at.is_some_and(|at| Instant::now() >= at) {
            let outcome = run();
            self.tried = situation.filter(|_| !outcome.as_ref().is_err_and(is_cancellation));
            self.retry_at = (!matches!(outcome, Ok(true))).then(|| Instant::now() + RETRY_AFTER);
            self.trouble.note(&format!("{name} has paused"), &outcome);
        }
        self.retry_at
    }
}

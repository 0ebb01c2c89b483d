//! When to give the slow disks what waits on the fast tier, with no command.

use std::time::{Duration, Instant};

use super::duty::{DELAY, Duty, Trouble};
use crate::event::Event;
use crate::jobs::flush::{NAME, flush_if_due};
use crate::jobs::runner::Runner;

/// No event announces that there is room again.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Flushing {
    /// After a try that failed: when to try again, unless this count of the disks' changes moves on.
    pause: Option<(Instant, u64)>,
    trouble: Trouble,
}

impl Duty for Flushing {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        let pool = runner.pool();
        vec![&pool.meta.summary_changed, &pool.disks.changed, runner.command_ended()]
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let (pool, changes) = (runner.pool(), runner.pool().disks.changes());
        if !pool.store.segments.shape().record.has_tier() || runner.is_taken_over(NAME) {
            return None;
        }
        pool.store.writability.check().ok()?;
        if let Some((until, _)) =
            self.pause.filter(|(until, seen)| *seen == changes && *until > Instant::now())
        {
            return Some(until);
        }
        let outcome = flush_if_due(runner);
        self.trouble.note("bytes stay on the fast disks", &outcome);
        self.pause = self.trouble.is_present().then(|| (Instant::now() + RETRY_AFTER, changes));
        let due_at = self.pause.map(|(until, _)| until).or(outcome.ok().flatten());
        due_at.map(|due_at| due_at.max(Instant::now() + DELAY / 8))
    }
}

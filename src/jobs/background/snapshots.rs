//! When to free what deleted snapshots held, with no command.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;
use crate::jobs::snapshot::finish_deletions;

/// No event announces that there is room again, or that the pool takes writes again after a remount.
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Deleting {
    trouble: Trouble,
}

impl Duty for Deleting {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        vec![&runner.pool().fs.snapshots.changed, &runner.pool().disks.changed, runner.command_ended()]
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let pool = runner.pool();
        let is_unfinished = || pool.fs.snapshots.is_deletion_unfinished().unwrap_or(true);
        if is_unfinished() && pool.fs.check_writable().is_ok() {
            self.trouble.note("the deletion of a snapshot has paused", &finish_deletions(runner, None));
        }
        is_unfinished().then(|| Instant::now() + RETRY_AFTER)
    }
}

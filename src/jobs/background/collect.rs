//! When to look for room to win back, with no command.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::gc::collect_in_background;
use crate::jobs::runner::Runner;
use crate::meta::journal::CommitId;

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// A search goes over every segment, so the pause after one is this many times as long as it took.
const PAUSE_FACTOR: u32 = 50;
/// A segment that is being written is left alone until it has been idle for a while, so one look after a
/// change is not enough.
const LOOKS_AFTER_A_CHANGE: u32 = 4;

#[derive(Default)]
pub struct Collecting {
    /// The last commit, and the counts of the disks' changes and of the store's calls for gc, at the last turn.
    seen: Option<(CommitId, u64, u64)>,
    looks_left: u32,
    search_time: Duration,
    trouble: Trouble,
}

impl Duty for Collecting {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        let pool = runner.pool();
        vec![&pool.meta.summary_changed, &pool.disks.changed, pool.store.writing.collection_wanted()]
    }

    fn delay(&self) -> Duration {
        (self.search_time * PAUSE_FACTOR).max(SHORTEST_PAUSE)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let pool = runner.pool();
        pool.store.writability.check().ok()?;
        // Files that were deleted while the pool took no writes are freed only now.
        let has_orphans_left = pool.fs.finish_leftovers().is_err();
        let calls = pool.store.writing.collection_wanted().count();
        let state = Some((pool.meta.summary().head, pool.disks.changes(), calls));
        if std::mem::replace(&mut self.seen, state) != state {
            self.looks_left = LOOKS_AFTER_A_CHANGE;
        }
        if self.looks_left > 0 {
            self.looks_left -= 1;
            let outcome = collect_in_background(runner);
            self.trouble.note("gc has paused", &outcome);
            self.search_time = outcome.unwrap_or(self.search_time);
        }
        (self.looks_left > 0 || has_orphans_left).then(|| Instant::now() + self.delay())
    }
}

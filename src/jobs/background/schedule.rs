//! When to look at the schedule of snapshots, and to go on with a restore or a receive that was held up.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;
use crate::jobs::schedule::follow_schedule;
use crate::meta::records::Time;

/// A deadline ignores both a change of the clock and the time that the machine sleeps, and nothing announces
/// room. So while something waits, it is looked at this often, which touches no disk.
const LOOK_EVERY_SECONDS: i64 = 30;

#[derive(Default)]
pub struct Scheduling {
    trouble: Trouble,
}

impl Duty for Scheduling {
    /// Every change leads to a commit, and so does a new schedule.
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        let pool = runner.pool();
        vec![&pool.meta.summary_changed, &pool.disks.changed, &pool.fs.snapshots.changed]
    }

    fn delay(&self) -> Duration {
        Duration::from_secs(1)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let pool = runner.pool();
        pool.fs.check_writable().ok()?;
        let waits = if pool.fs.transitions.is_unfinished() {
            let finished = pool.fs.transitions.finish().map(|()| true).map_err(Into::into);
            self.trouble.note("a restore or a receive cannot go on", &finished);
            finished
        } else {
            let followed = follow_schedule(pool, Time::now());
            self.trouble.note("the schedule of snapshots is held up", &followed);
            followed
        };
        // Hours begin at a multiple of this, in every zone.
        let seconds = LOOK_EVERY_SECONDS - Time::now().seconds.rem_euclid(LOOK_EVERY_SECONDS);
        waits.unwrap_or(true).then(|| Instant::now() + Duration::from_secs(seconds.unsigned_abs()))
    }
}

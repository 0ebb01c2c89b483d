//! When to pack the bytes that the journal carries.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;

/// No event announces that there is room again.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Packing {
    /// After a try that moved nothing: when to try again, unless this count of the disks' changes moves on.
    pause: Option<(Instant, u64)>,
    trouble: Trouble,
}

impl Duty for Packing {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        vec![&runner.pool().disks.changed]
    }

    fn urgent_event<'a>(&self, runner: &'a Runner) -> Option<&'a Event> {
        Some(&runner.pool().store.writing.carrier().loaded)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let store = &runner.pool().store;
        let due_at = store.writing.carrier().packing_due_at()?;
        store.writability.check().ok()?;
        let changes = runner.pool().disks.changes();
        let pause = self.pause.filter(|(_, seen)| *seen == changes);
        let due_at = pause.map_or(due_at, |(until, _)| until.max(due_at));
        if due_at > Instant::now() {
            return Some(due_at);
        }
        let packed = store.moving.pack().map_err(Into::into);
        self.trouble.note("small writes stay in the journal", &packed);
        let due_at = store.writing.carrier().packing_due_at()?;
        let is_stuck = !matches!(packed, Ok(1..)) && due_at <= Instant::now();
        self.pause = is_stuck.then(|| (Instant::now() + RETRY_AFTER, runner.pool().disks.changes()));
        Some(due_at)
    }
}

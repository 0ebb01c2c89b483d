//! When to pack the bytes that the journal carries.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;

/// No event announces that there is room again.
const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Packing {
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
        if due_at > Instant::now() {
            return Some(due_at);
        }
        self.trouble.note("small writes stay in the journal", &store.moving.pack().map_err(Into::into));
        let due_at = store.writing.carrier().packing_due_at()?;
        Some(if due_at > Instant::now() { due_at } else { Instant::now() + RETRY_AFTER })
    }
}

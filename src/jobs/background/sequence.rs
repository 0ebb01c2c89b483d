//! When to put scattered files in sequence: once they have been left alone.

use std::time::{Duration, Instant};

use super::duty::{Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;
use crate::jobs::sequence::put_in_sequence;

#[derive(Default)]
pub struct Sequencing {
    trouble: Trouble,
}

impl Duty for Sequencing {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        vec![&runner.pool().store.writing.recent.added]
    }

    fn delay(&self) -> Duration {
        Duration::from_secs(2)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let store = &runner.pool().store;
        let (files, next) = store.writing.recent.take_left_alone(Instant::now());
        if !files.is_empty() && store.writability.check().is_ok() {
            self.trouble.note("files cannot be put in sequence", &put_in_sequence(runner, files));
        }
        // Files that are due at nearly the same time share a turn.
        next.map(|next| next.max(Instant::now() + self.delay()))
    }
}

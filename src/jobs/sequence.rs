//! Putting files in sequence that were written in scattered pieces, once they have been left alone.

use std::collections::VecDeque;

use super::job::{Job, Step};
use super::meter::Meter;
use super::runner::Runner;
use crate::meta::records::Ino;
use crate::pool::{Pool, Result};
use crate::store::Stretch;

const NAME: &str = "defragment";

/// Copies in sequence those of the files that have more than about one jump for each MiB. Returns the bytes moved.
pub fn put_in_sequence(runner: &Runner, files: Vec<Ino>) -> Result<u64> {
    let mut files = VecDeque::from(files);
    let moving = &runner.pool().store.moving;
    // A file with bytes on the fast tier is put in sequence when those move on.
    files.retain(|ino| {
        moving.is_scattered(*ino).unwrap_or(false) && !moving.has_waiting_bytes(*ino).unwrap_or(true)
    });
    if files.is_empty() {
        return Ok(0);
    }
    runner.run(Sequence { files, current: None, moved_bytes: 0 }, None)
}

struct Sequence {
    files: VecDeque<Ino>,
    /// The file that is being copied, and what is left of it.
    current: Option<(Ino, VecDeque<Stretch>)>,
    moved_bytes: u64,
}

impl Job for Sequence {
    type Report = u64;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<u64>> {
        let (store, pacer) = (&pool.store, |bytes| meter.pace(bytes));
        match &mut self.current {
            // A file that is being written again gets its turn once that has ended.
            Some((ino, stretches)) if !stretches.is_empty() && !store.writing.recent.contains(*ino) => {
                self.moved_bytes += store.moving.defragment_round(stretches, &pacer)?;
            }
            _ => {
                let Some(ino) = self.files.pop_front() else { return Ok(Step::Done(self.moved_bytes)) };
                let stretches = store.moving.find_scattered_in(ino, &pacer)?;
                meter.add_work(stretches.iter().map(|stretch| stretch.bytes).sum());
                self.current = Some((ino, stretches));
            }
        }
        Ok(Step::Continue)
    }
}

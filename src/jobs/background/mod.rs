//! The threads of a mounted pool: timed commits, the care of the disks, and the jobs that need no command.
//!
//! This folder owns when such work runs, and none of the work itself.
//! Each thread has one [`duty::Duty`], and sleeps until one of that duty's events or its own deadline.
//! So a pool that is idle hardly wakes, and neither does one whose damage no job can mend.
//! Whoever changes something that a duty looks at must signal one of that duty's events afterwards.

mod collect;
mod commit;
mod disks;
mod duty;
mod flush;
mod pack;
mod record;
mod restore;
mod schedule;
mod sequence;
mod snapshots;

use std::sync::Arc;

use self::collect::Collecting;
use self::commit::Committing;
use self::disks::{Adopting, Tidying};
use self::flush::Flushing;
use self::pack::Packing;
use self::record::Recording;
use self::restore::{Healing, Reshaping};
use self::schedule::Scheduling;
use self::sequence::Sequencing;
use self::snapshots::Deleting;
use super::runner::Runner;

/// The threads end when the runner is closed.
pub fn start_background(runner: &Arc<Runner>) {
    let store = &runner.pool().store;
    store.activity.note_mounted();
    store.moving.recall_scattered();
    // Done before the mount returns, so that a pool which is then left alone writes nothing.
    runner.pool().observe_disks();
    runner.pool().logbook.commit_news();
    let started = [
        duty::start(runner, "commit", Committing::default()),
        Adopting::watching(runner).and_then(|adopting| duty::start(runner, "adopt", adopting)),
        duty::start(runner, "tidy", Tidying::default()),
        duty::start(runner, "heal", Healing::default()),
        duty::start(runner, "reshape", Reshaping::default()),
        duty::start(runner, "pack", Packing::default()),
        duty::start(runner, "flush", Flushing::default()),
        duty::start(runner, "gc", Collecting::default()),
        duty::start(runner, "defragment", Sequencing::default()),
        duty::start(runner, "snapshots", Deleting::default()),
        duty::start(runner, "schedule", Scheduling::default()),
        duty::start(runner, "record", Recording::default()),
    ];
    if let Some(error) = started.into_iter().find_map(Result::err) {
        store.writability.close(format!("a thread could not be started: {error}"));
    }
}

//! Committing what no program has synced: within five seconds, or at once if the commit cannot wait.

use std::time::{Duration, Instant};

use super::duty::{DELAY, Duty, Trouble};
use crate::event::Event;
use crate::jobs::runner::Runner;

/// This leaves the commit itself time enough for a change to be durable within five seconds.
const COMMIT_AFTER: Duration = Duration::from_millis(3500);
/// A commit whose bytes the journal carries is one small write, so it may begin this much later.
const CARRIED_GRACE: Duration = Duration::from_millis(750);

#[derive(Default)]
pub struct Committing {
    /// When the changes that wait must be committed. None if there were none at the last turn.
    due_at: Option<Instant>,
    trouble: Trouble,
}

impl Duty for Committing {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        let pool = runner.pool();
        vec![
            &pool.meta.dirtied,
            &pool.meta.summary_changed,
            &pool.store.segments.changed,
            &pool.disks.changed,
        ]
    }

    fn urgent_event<'a>(&self, runner: &'a Runner) -> Option<&'a Event> {
        Some(&runner.pool().store.writing.buffer_filled)
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let (store, meta) = (&runner.pool().store, &runner.pool().meta);
        let (journal, now) = (meta.summary(), Instant::now());
        let have_disks_changed = journal.epoch_due || journal.members != store.writability.members();
        let is_pressing = have_disks_changed || journal.checkpoint_due || store.writing.is_buffer_full();
        if !store.writability.has_epoch() || !is_pressing && !store.writing.has_uncommitted() {
            self.due_at = None;
            return None;
        }
        // The first change may have been made a whole delay before this turn.
        let due_at = *self.due_at.get_or_insert(now + (COMMIT_AFTER - DELAY));
        let may_succeed = || !self.trouble.is_present() || store.writability.check().is_ok();
        if now < due_at && !(is_pressing && may_succeed()) {
            return Some(due_at);
        }
        // No event tells of a write that is not carried, so the grace is granted in short parts.
        if !is_pressing && now < due_at + CARRIED_GRACE && store.writing.carrier().has_all_writes() {
            return Some((now + DELAY).min(due_at + CARRIED_GRACE));
        }
        self.due_at = Some(now + COMMIT_AFTER);
        self.trouble.note("changes cannot be committed", &store.writing.commit().map_err(Into::into));
        // While programs use the pool, a checkpoint pauses between its steps.
        let is_next_step_due = meta.summary().checkpoint_due && !store.activity.is_in_use();
        let has_more = !self.trouble.is_present() && (store.writing.is_buffer_full() || is_next_step_due);
        Some(Instant::now() + if has_more { Duration::ZERO } else { DELAY })
    }
}

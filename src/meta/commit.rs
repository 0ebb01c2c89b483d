//! Appending the frozen changes to the journal, with the next step of a checkpoint if one is due.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::{Limits, Pass};
use super::journal::Quorum;
use super::journal::history::History;
use super::journal::record::push_change;
use super::key::{Key, MapKey, Table};
use super::replay::Position;
use super::view::{Changes, logged_bytes};
use super::{Error, Log, Meta, Result, encode};
use crate::disk::PAGE;

const MAX_STEP_BYTES: usize = 16 << 20;

impl Meta {
    /// Fixes what the next [`Meta::commit`] holds. Only one commit may be under way.
    pub fn freeze(&self) {
        let mut view = self.view.write();
        let active = std::mem::take(&mut view.active);
        let active_bytes = std::mem::take(&mut view.active_bytes);
        self.changed_bytes.store(0, Relaxed);
        view.logged_when_frozen = view.logged;
        if view.frozen.is_empty() {
            view.frozen = Arc::new(active);
        } else {
            Arc::make_mut(&mut view.frozen).extend(active);
            self.refrozen_bytes.fetch_add(active_bytes, Relaxed);
        }
    }

    /// Makes the frozen changes durable, together with `last`, whose keys no transaction touches.
    pub fn commit(&self, last: Vec<(Key, Option<Vec<u8>>)>, quorum: &dyn Quorum) -> Result<()> {
        let last = last.into_iter().map(|(key, value)| (MapKey::new(&key), value));
        Arc::make_mut(&mut self.view.write().frozen).extend(last);
        let committed = self.with_log(|log| {
            if log.closed {
                return Err(Error::NoQuorum("it has been unmounted".into()));
            }
            let frozen = self.view.read().frozen.clone();
            let committed = match self.append_frozen(log, &frozen, quorum) {
                Err(Error::NoQuorum(_)) if self.is_stopped_by_room(log, quorum) => {
                    self.rewrite(log, &frozen, quorum)
                }
                // The commit stands, but the end of its checkpoint found the drives full.
                Ok(()) if self.is_stopped_by_room(log, quorum) => {
                    log.is_out_of_room =
                        matches!(self.rewrite(log, &Changes::new(), quorum), Err(Error::NoRoom));
                    return Ok(());
                }
                appended => appended,
            };
            log.is_out_of_room = matches!(committed, Err(Error::NoRoom));
            committed
        });
        if let Err(error @ (Error::Superseded | Error::Index(_))) = &committed {
            self.fail(error);
        }
        committed
    }

    fn is_stopped_by_room(&self, log: &Log, quorum: &dyn Quorum) -> bool {
        quorum.check(&log.journal.member_ids()).is_err()
            && self.failure().is_none()
            && log.journal.lacks_room(quorum)
    }

    fn append_frozen(&self, log: &mut Log, frozen: &Changes, quorum: &dyn Quorum) -> Result<()> {
        let (limits, changes) = (*self.limits.lock(), encode_batch(frozen));
        self.plan_checkpoint(log, limits, changes.len() as u64, quorum)?;
        let freed_bytes = self.bytes_freed_by(frozen);
        let before = log.journal.history.live_bytes;
        // Rather too much than too little, since a crash loses the last small deletions from the count.
        let lower = |bytes: &mut u64| *bytes = bytes.saturating_sub(freed_bytes + freed_bytes / 8);
        lower(&mut log.journal.history.live_bytes);
        self.append(log, limits, (frozen, &changes), lower, quorum)
            .inspect_err(|_| log.journal.history.live_bytes = before)?;
        self.thaw();
        if !changes.is_empty() {
            log.weight.count(
                (changes.len() as u64).next_multiple_of(PAGE),
                changes.len() as u64,
                freed_bytes,
            );
        }
        // The commit stands whatever becomes of this. The pass stays, to be ended by the next.
        let _ = log.end_pass(quorum);
        Ok(())
    }

    /// Begins a pass if one is due. With the last of the room, runs it to its end before anything else.
    fn plan_checkpoint(&self, log: &mut Log, limits: Limits, coming: u64, quorum: &dyn Quorum) -> Result<()> {
        // An index that has missed a commit must not be copied into the journal.
        if self.failure().is_some() {
            return Ok(());
        }
        let history = &log.journal.history;
        let is_last_chance = limits.is_last_chance(&log.weight, history, coming);
        let is_due = log.checkpoint_wanted
            || limits.is_outgrown(&log.weight, history)
            || is_last_chance && limits.is_worth_a_pass(&log.weight);
        // What a pass has logged so far may lie in the gap.
        if log.journal.has_gaps || is_due && log.pass.is_none() {
            log.pass = Some(Pass::new(log.journal.roll(quorum)?));
            (log.checkpoint_wanted, log.journal.has_gaps) = (false, false);
            log.weight.begin_pass();
        }
        while is_last_chance
            && coming > 0
            && log.pass.is_some()
            && !log.journal.has_gaps
            && self.failure().is_none()
        {
            self.append(log, limits, (&Changes::new(), &[]), |_| (), quorum)?;
            log.end_pass(quorum)?;
        }
        Ok(())
    }

    /// Logs the pass's next step and then the changes, as one record.
    fn append(
        &self,
        log: &mut Log,
        limits: Limits,
        (changes, encoded): (&Changes, &[u8]),
        discount_deletions: impl Fn(&mut u64),
        quorum: &dyn Quorum,
    ) -> Result<()> {
        let (step_bytes, mut batch) = (limits.step_bytes(&log.journal.history), Vec::new());
        let mut step = |pass: &Pass| {
            batch.clear();
            let index = self.view.read().index()?.clone();
            pass.step(&*index, &mut batch, step_bytes.max(2 * encoded.len()).min(MAX_STEP_BYTES))
        };
        let mut pass = match log.pass.as_ref().filter(|_| self.failure().is_none()) {
            Some(pass) => Some(
                step(pass).or_else(|_| self.rebuild_index(&log.journal.history).and_then(|()| step(pass)))?,
            ),
            None => None,
        };
        if changes.is_empty() && pass.is_none() && !log.journal.is_epoch_due() {
            return Ok(());
        }
        pass.iter_mut().for_each(|pass| discount_deletions(&mut pass.logged_bytes));
        let progress = pass.as_ref().map(|pass| (Table::Checkpoint.key(&[]), encode(pass)));
        progress.iter().for_each(|(key, value)| push_change(&mut batch, (key, Some(value))));
        batch.extend_from_slice(encoded);
        // Only an opening records the size of the live keys, which the next mount must not overrate.
        let has_shrunk = log.journal.live_bytes_dropped() > limits.slack_bytes / 64;
        let file_bytes = if has_shrunk { 0 } else { limits.file_bytes(&log.journal.history) };
        log.journal.append(&batch, file_bytes, quorum)?;
        log.pass = pass;
        self.apply_to_index(&log.journal.history, changes, progress);
        Ok(())
    }

    /// For drives with no room for a record: replaces the journal by the live keys and the changes.
    fn rewrite(&self, log: &mut Log, frozen: &Changes, quorum: &dyn Quorum) -> Result<()> {
        let view = self.view.read().as_frozen();
        log.journal.rewrite(&encode_batch(frozen), &|| Box::new(view.all()), quorum)?;
        (log.pass, log.checkpoint_wanted) = (None, false);
        log.weight.begin_pass();
        log.weight.end_pass(&log.journal.history);
        let settled = log.journal.settle_rewrite(quorum);
        // The journal has the changes even if it has not settled, so the index must have them too.
        self.apply_to_index(&log.journal.history, frozen, None);
        settled.map(|()| self.thaw())
    }

    /// Brings the index to the head of `history`. The commit stands, whatever fails here.
    fn apply_to_index(&self, history: &History, changes: &Changes, progress: Option<(Key, Vec<u8>)>) {
        self.home.note_commit(self.disks.pool, history.settled);
        // An index that has missed a commit must not be added to.
        let applied = self.failure().is_none().then(|| {
            let position =
                Position { pool: self.disks.pool, applied: history.head, acknowledged: history.settled };
            let index = self.view.read().index()?.clone();
            let changes = changes.iter().map(|(key, value)| (&key[..], value.as_deref()));
            let progress = progress.iter().map(|(key, value)| (&key[..], Some(&value[..])));
            position.apply(&*index, &mut changes.chain(progress))
        });
        if applied.is_none_or(|applied| applied.inspect_err(|error| self.fail(error)).is_err()) {
            self.view.write().unapplied.extend(changes.clone());
        }
    }

    /// Forgets the frozen changes, which are committed.
    fn thaw(&self) {
        let mut view = self.view.write();
        let committed = std::mem::take(&mut view.frozen);
        self.logged_when_committed.store(view.logged_when_frozen, Relaxed);
        self.refrozen_bytes.store(0, Relaxed);
        // Freeing many changes takes a while, so readers are let in first.
        drop(view);
        drop(committed);
    }

    /// How much smaller the changes make a checkpoint. Of the values that are overwritten, only
    /// attributes can shrink by much.
    fn bytes_freed_by(&self, changes: &Changes) -> u64 {
        let Ok(index) = self.view.read().index().cloned() else { return 0 };
        let freed = |(key, new): (&MapKey, &Option<Vec<u8>>)| {
            let old = (new.is_none() || Table::Xattr.has(key)).then(|| index.get(key).ok()?)??;
            let left = new.as_deref().map_or(0, |new| logged_bytes(key, Some(new)));
            logged_bytes(key, Some(&old)).checked_sub(left)
        };
        changes.iter().filter_map(freed).sum()
    }
}

impl Log {
    /// Once every key has been logged again, drops the files from before.
    fn end_pass(&mut self, quorum: &dyn Quorum) -> Result<()> {
        if let Some(pass) =
            self.pass.as_ref().filter(|pass| pass.next_key.is_none() && !self.journal.has_gaps)
        {
            self.journal.drop_before(pass.first, pass.logged_bytes, quorum)?;
            self.pass = None;
            self.weight.end_pass(&self.journal.history);
        }
        Ok(())
    }
}

fn encode_batch(changes: &Changes) -> Vec<u8> {
    let mut batch = Vec::new();
    changes.iter().for_each(|(key, value)| push_change(&mut batch, (key, value.as_deref())));
    batch
}

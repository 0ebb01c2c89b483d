//! Appending the frozen changes to the journal, with the next step of a checkpoint if one is due.

use std::sync::Arc;

use super::checkpoint::{self, Limits, Weight};
use super::commit_id::CommitId;
use super::encoding::{decode, encode};
use super::error::{Error, Result};
use super::gate;
use super::journal::record::push_change;
use super::journal::sealing::Sealing;
use super::journal::{Journal, Lag, Quorum};
use super::key::{MapKey, Table};
use super::layers::{Changes, logged_bytes};
use super::records::{Pass, PoolRecord};
use super::tables::Tables;
use crate::crypt::Secret;
use crate::disk::{DiskId, Features, PAGE};

const MAX_STEP_BYTES: usize = 16 << 20;

/// What others need to know of the journal, without waiting for a commit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub head: CommitId,
    pub members: Vec<DiskId>,
    /// How far the slow disks are behind the fast ones, if they are.
    pub lag: Option<Lag>,
    /// The room that each of them needs for what it lacks.
    pub undelivered_bytes: u64,
    /// They lack so much that a commit will soon have to wait for them, unless they are given it first.
    pub is_far_ahead: bool,
    pub epoch_due: bool,
    pub checkpoint_due: bool,
    /// See [`super::journal::history::History::has_outdated_files`].
    pub has_outdated_files: bool,
    /// Some or all of the members lack part of the journal, until the checkpoint that is due has ended.
    pub has_gaps: bool,
    /// The last commit found no room on drives that are otherwise well. Deleting may make some.
    pub is_out_of_room: bool,
    /// Commits need more than half of the disks, since another machine may not know yet that it has lost the pool.
    pub is_taking_over: bool,
    pub journal_bytes: u64,
    pub(super) live_bytes: u64,
}

impl Summary {
    /// Whether a checkpoint may make the journal a fifth shorter. If not, it is hardly worth logging every key again.
    pub fn is_worth_a_checkpoint(&self) -> bool {
        self.journal_bytes.saturating_sub(self.live_bytes) > self.live_bytes / 4
    }
}

/// Owns the journal and the checkpoint that is under way, and makes one commit at a time.
pub(super) struct Committer {
    pub journal: Journal,
    tables: Arc<Tables>,
    pass: Option<Pass>,
    /// The pass was begun for a gap in the files before it.
    is_pass_for_gaps: bool,
    weight: Weight,
    checkpoint_wanted: bool,
    /// The features that the next commit is to take on.
    features_wanted: Features,
    is_out_of_room: bool,
    is_closed: bool,
}

impl Committer {
    pub fn new(mut journal: Journal, tables: Arc<Tables>) -> Self {
        let index = tables.index().ok();
        // A crash may have come between the commit that took on a feature and the opening after it.
        if let Some((features, record)) = index.as_deref().and_then(|index| gate::features_in(index).ok()?) {
            journal.note_features(&features, &record.name);
        }
        Self {
            pass: index.and_then(|index| checkpoint::unfinished_pass(&*index, &journal.history)),
            is_pass_for_gaps: false,
            weight: Weight::of(&journal.history),
            journal,
            tables,
            checkpoint_wanted: false,
            features_wanted: Features::default(),
            is_out_of_room: false,
            is_closed: false,
        }
    }

    pub fn summary(&self, limits: Limits) -> Summary {
        let journal = &self.journal;
        let is_wanted = self.must_leave_flaws_behind()
            || self.checkpoint_wanted
            || journal.has_gaps
            || journal.history.has_outdated_files()
            || limits.is_outgrown(&self.weight, &journal.history);
        Summary {
            head: journal.history.head,
            members: journal.member_ids(),
            lag: journal.lag(),
            undelivered_bytes: journal.lag().map_or(0, |lag| lag.lacking_bytes(&journal.history)),
            is_far_ahead: journal.lag().is_some_and(|lag| lag.growth_bytes > journal.most_growth_bytes() / 2),
            epoch_due: journal.is_epoch_due(),
            checkpoint_due: (is_wanted || self.pass.is_some()) && self.tables.failure().is_none(),
            has_gaps: journal.has_gaps || self.is_pass_for_gaps && self.pass.is_some(),
            has_outdated_files: journal.history.has_outdated_files(),
            is_out_of_room: self.is_out_of_room,
            is_taking_over: journal.is_taking_over(),
            journal_bytes: journal.history.bytes(),
            live_bytes: journal.history.live_bytes,
        }
    }

    /// Whether a member has a damaged file, and there is an index to make a checkpoint from.
    fn must_leave_flaws_behind(&self) -> bool {
        self.journal.review_flaws() && self.tables.index().is_ok()
    }

    pub fn request_checkpoint(&mut self) {
        self.checkpoint_wanted = true;
    }

    pub fn request_features(&mut self, features: &Features) {
        self.features_wanted.add(features);
    }

    /// Makes the journal and the index use this sealing from now on.
    pub fn change_sealing(&mut self, sealing: Option<Arc<Sealing>>, quorum: &dyn Quorum) -> Result<()> {
        self.require_open()?;
        let before = self.journal.history.index_key();
        self.journal.change_sealing(sealing, quorum);
        let after = self.journal.history.index_key();
        if before.as_ref().map(Secret::bytes) == after.as_ref().map(Secret::bytes) {
            return Ok(());
        }
        self.tables.change_index_key(&self.journal.history)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Closes the index, and saves the witness so that the next mount can notice the loss of the last commit.
    pub fn close(&mut self) {
        self.is_closed = true;
        let _index = self.tables.take_index();
        if self.tables.failure().is_none() {
            let _ = self.journal.save_witness();
        }
    }

    /// Makes the frozen changes durable. After a failure they stay frozen, for the next commit.
    pub fn commit(&mut self, limits: Limits, quorum: &dyn Quorum) -> Result<()> {
        self.require_open()?;
        self.keep_gate()?;
        self.log(&self.tables.frozen(), limits, quorum)
    }

    fn require_open(&self) -> Result<()> {
        if self.is_closed { Err(Error::NoQuorum("it has been unmounted".into())) } else { Ok(()) }
    }

    /// Makes changes durable: the frozen ones, or deletions that go ahead of those.
    pub fn log(&mut self, changes: &Arc<Changes>, limits: Limits, quorum: &dyn Quorum) -> Result<()> {
        self.require_open()?;
        let committed = match self.append_changes(changes, limits, quorum) {
            Err(Error::NoQuorum(_)) if self.is_stopped_by_room(quorum) => self.rewrite(changes, quorum),
            // The commit stands, but the end of its checkpoint found the drives full.
            Ok(()) if self.is_stopped_by_room(quorum) => {
                self.is_out_of_room = matches!(self.rewrite(&Arc::default(), quorum), Err(Error::NoRoom));
                return Ok(());
            }
            appended => appended,
        };
        self.is_out_of_room = matches!(committed, Err(Error::NoRoom));
        committed
    }

    /// Moves the pool's record to where a pool with features keeps it, in the commit that is coming.
    fn keep_gate(&mut self) -> Result<()> {
        let writes_record = self.tables.frozen().contains_key(&MapKey::new(&Table::Pool.key(&[])));
        if writes_record || !self.features_wanted.is_empty() {
            let changes = || {
                let view = self.tables.view().as_frozen();
                gate::changes_for_commit(&view, &self.features_wanted)
            };
            self.tables.add_to_frozen(self.with_sound_index(changes)?);
            self.features_wanted = Features::default();
        }
        Ok(())
    }

    fn with_sound_index<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::Index(_)) => self.tables.rebuild_index(&self.journal.history).and_then(|()| attempt()),
            result => result,
        }
    }

    /// Lets go of the changes that have become durable. If they took on a feature, only now may the
    /// openings and the labels say so.
    fn finish(&mut self, committed: &Arc<Changes>, quorum: &dyn Quorum) {
        self.tables.thaw(committed);
        if let Some(Some(value)) = committed.get(&MapKey::new(&Table::PoolWithFeatures.key(&[])))
            && let Ok((features, record)) = decode::<(Features, PoolRecord)>(value)
            && self.journal.note_features(&features, &record.name)
        {
            self.journal.announce_features(quorum);
        }
    }

    fn is_stopped_by_room(&self, quorum: &dyn Quorum) -> bool {
        quorum.check(&self.journal.member_ids()).is_err()
            && self.tables.failure().is_none()
            && self.journal.lacks_room(quorum)
    }

    fn append_changes(&mut self, changes: &Arc<Changes>, limits: Limits, quorum: &dyn Quorum) -> Result<()> {
        let encoded = encode_batch(changes);
        let change_bytes = encoded.len() as u64;
        self.plan_checkpoint(limits, change_bytes, quorum)?;
        let freed_bytes = self.tables.bytes_freed_by(changes);
        let before = self.journal.history.live_bytes;
        self.journal.history.live_bytes = less_deletions(before, freed_bytes);
        self.append(limits, (changes, &encoded), freed_bytes, quorum)
            .inspect_err(|_| self.journal.history.live_bytes = before)?;
        self.finish(changes, quorum);
        if !changes.is_empty() {
            self.weight.count(change_bytes.next_multiple_of(PAGE), change_bytes, freed_bytes);
        }
        // The commit stands even if the pass cannot be ended. The next commit then tries again.
        let _ = self.end_pass(quorum);
        Ok(())
    }

    /// Begins a pass if one is due. If the `coming_bytes` of changes might leave no room for the pass,
    /// runs it to its end first.
    fn plan_checkpoint(&mut self, limits: Limits, coming_bytes: u64, quorum: &dyn Quorum) -> Result<()> {
        // An index that has missed a commit must not be copied into the journal.
        if self.tables.failure().is_some() {
            return Ok(());
        }
        let history = &self.journal.history;
        let is_last_chance = limits.is_last_chance(&self.weight, history, coming_bytes);
        let is_due = self.checkpoint_wanted
            || self.must_leave_flaws_behind()
            || history.has_outdated_files()
            || limits.is_outgrown(&self.weight, history)
            || is_last_chance && limits.is_worth_a_pass(&self.weight);
        // After a gap the pass begins anew, because what it has logged so far may lie in the gap.
        if self.journal.has_gaps || is_due && self.pass.is_none() {
            self.journal.repeat_mark_of_repair(quorum)?;
            self.pass = Some(checkpoint::new_pass(self.journal.roll(quorum)?));
            self.is_pass_for_gaps = std::mem::take(&mut self.journal.has_gaps);
            self.checkpoint_wanted = false;
            self.weight.begin_pass();
        }
        while is_last_chance
            && coming_bytes > 0
            && self.pass.is_some()
            && !self.journal.has_gaps
            && self.tables.failure().is_none()
        {
            self.append(limits, (&Changes::new(), &[]), 0, quorum)?;
            self.end_pass(quorum)?;
        }
        Ok(())
    }

    /// Logs the pass's next step and then the changes, as one record.
    fn append(
        &mut self,
        limits: Limits,
        (changes, encoded): (&Changes, &[u8]),
        freed_bytes: u64,
        quorum: &dyn Quorum,
    ) -> Result<()> {
        let step_bytes = limits.step_bytes(&self.journal.history).max(2 * encoded.len()).min(MAX_STEP_BYTES);
        let mut batch = Vec::new();
        let step = |pass: &Pass| {
            self.with_sound_index(|| {
                batch.clear();
                checkpoint::step(pass, &*self.tables.index()?, &mut batch, step_bytes)
            })
        };
        let mut pass =
            self.pass.as_ref().filter(|_| self.tables.failure().is_none()).map(step).transpose()?;
        if changes.is_empty() && pass.is_none() && !self.journal.has_work(quorum) {
            return Ok(());
        }
        pass.iter_mut().for_each(|pass| pass.logged_bytes = less_deletions(pass.logged_bytes, freed_bytes));
        let progress = pass.as_ref().map(|pass| (Table::Checkpoint.key(&[]), encode(pass)));
        progress.iter().for_each(|(key, value)| push_change(&mut batch, (key, Some(value))));
        batch.extend_from_slice(encoded);
        // Only an opening records the size of the live keys, which the next mount must not overrate.
        let has_shrunk = self.journal.live_bytes_dropped() > limits.slack_bytes / 64;
        let file_bytes = if has_shrunk { 0 } else { limits.file_bytes(&self.journal.history) };
        let carries_bytes = changes.iter().any(|(key, value)| Table::Carried.has(key) && value.is_some());
        let is_small_on_tier = limits.is_awaited
            && limits.is_roomy()
            && batch.len() < PAGE as usize
            && self.journal.lag().is_some();
        let growth_bytes = added_bytes(changes) as i64 - freed_bytes as i64;
        let grown_bytes = self.journal.lag().map_or(0, |lag| lag.growth_bytes);
        if grown_bytes.saturating_add_signed(growth_bytes) > self.journal.most_growth_bytes() {
            self.journal.require_all();
        }
        // Which disks are enough depends on the pool's record, so no member may be left with an older one.
        if self.is_pass_for_gaps && pass.is_some()
            || changes.contains_key(&MapKey::new(&Table::PoolWithFeatures.key(&[])))
        {
            self.journal.require_all();
        }
        let filler_bytes = if carries_bytes || is_small_on_tier { limits.filler_bytes() } else { 0 };
        self.journal.append_with_filler(&batch, file_bytes, filler_bytes, quorum)?;
        if self.journal.lag().is_some() && changes.keys().any(|key| concerns_files(key)) {
            self.journal.note_change_to_files(growth_bytes);
        }
        self.pass = pass;
        self.tables.apply_to_index(&self.journal.history, changes, progress);
        Ok(())
    }

    /// Once every key has been logged again, drops the files from before the pass.
    fn end_pass(&mut self, quorum: &dyn Quorum) -> Result<()> {
        if let Some(pass) =
            self.pass.as_ref().filter(|pass| pass.next_key.is_none() && !self.journal.has_gaps)
        {
            // The slow disks must not keep files that are plain, or that have a removed key.
            if self.is_pass_for_gaps
                || self.journal.review_flaws()
                || self.journal.history.has_outdated_files()
            {
                self.journal.require_all();
            }
            self.journal.drop_before(pass.first, pass.logged_bytes, quorum)?;
            self.pass = None;
            self.weight.end_pass(&self.journal.history);
        }
        Ok(())
    }

    /// For drives with no room for a record: replaces the journal by the live keys and the changes.
    fn rewrite(&mut self, changes: &Arc<Changes>, quorum: &dyn Quorum) -> Result<()> {
        // Damage to the index must come to light now, while there is a journal to rebuild it from.
        let view = self.with_sound_index(|| {
            let view = self.tables.view().as_committed_with(changes.clone());
            let read = view.all().try_for_each(|entry| entry.map(drop));
            read.map(|()| view)
        })?;
        self.journal.rewrite(&encode_batch(changes), &|| Box::new(view.all()), quorum)?;
        (self.pass, self.checkpoint_wanted) = (None, false);
        self.weight.begin_pass();
        self.weight.end_pass(&self.journal.history);
        let settled = self.journal.settle_rewrite(quorum);
        // The journal has the changes even if it has not settled, so the index must have them too.
        self.tables.apply_to_index(&self.journal.history, changes, None);
        settled.map(|()| self.finish(changes, quorum))
    }
}

/// Whether a user could tell that a change to this key was lost. The rest is the pool's own bookkeeping.
fn concerns_files(key: &[u8]) -> bool {
    use Table::{Event, Scattered, Scrub, Segment, Tally, Totals, Usage};
    ![Event, Scattered, Scrub, Segment, Tally, Totals, Usage].iter().any(|table| table.has(key))
}

/// The most that the changes add to the files' keys. The pool's own records mostly replace themselves.
fn added_bytes(changes: &Changes) -> u64 {
    let added = changes.iter().filter(|(key, value)| value.is_some() && concerns_files(key));
    added.map(|(key, value)| logged_bytes(key, value.as_deref())).sum()
}

/// Deletions count for an eighth more than they free, since a crash loses the last small ones from the count.
fn less_deletions(live_bytes: u64, freed_bytes: u64) -> u64 {
    live_bytes.saturating_sub(freed_bytes + freed_bytes / 8)
}

fn encode_batch(changes: &Changes) -> Vec<u8> {
    let mut batch = Vec::new();
    changes.iter().for_each(|(key, value)| push_change(&mut batch, (key, value.as_deref())));
    batch
}

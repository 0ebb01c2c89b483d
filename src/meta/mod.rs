//! Names, inodes, extents and segments, as ordered keys and values.
//!
//! This folder owns the records' format, the journal that makes them durable on every disk, and the
//! index in the state directory that makes them quick to find. [`Meta`] joins its two working parts:
//! `tables`, which programs read and change, and `commit`, which moves those changes to the journal.
//!
//! What always holds:
//! - Changes collect in memory. A commit freezes them, appends them to the journal, and only then
//!   applies them to the index. After a crash the metadata is therefore as of some commit.
//! - The journal is the truth. The index is a copy, and any doubt about it is settled by a rebuild.
//! - A pool with a feature that this release lacks is refused before anything is written (see [`gate`]).
//! - A commit may lock the tables. Whoever has the tables locked never waits for a commit.

pub mod carried;
mod checkpoint;
mod commit;
mod commit_id;
mod deletions;
mod encoding;
pub mod eras;
mod error;
pub mod extents;
pub mod frames;
pub mod gate;
pub mod home;
pub mod index;
pub mod journal;
pub mod key;
mod layers;
mod overlay;
mod past;
pub mod progress;
pub mod records;
pub mod replay;
pub mod snapshots;
mod tables;
mod ties;
mod transaction;
mod view;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

pub use self::checkpoint::Limits;
use self::commit::Committer;
pub use self::commit::Summary;
pub use self::deletions::Deletions;
pub use self::encoding::{decode, encode};
pub use self::error::{Error, Failure, Result};
use self::home::Home;
use self::index::Index;
use self::journal::history::History;
use self::journal::sealing::Sealing;
use self::journal::survey::Survey;
use self::journal::{Journal, Quorum};
use self::key::Key;
use self::layers::Layers;
use self::records::{SegmentId, Usage};
use self::tables::Tables;
pub use self::transaction::Transaction;
pub use self::view::View;
use crate::disk::{DiskId, Disks, Features, Link};
use crate::event::Event;

pub struct Meta {
    /// Signalled by the first change after a commit has begun.
    pub dirtied: Event,
    /// Signalled when the [`Summary`] has changed, as it does with every commit.
    pub summary_changed: Event,
    disks: Arc<Disks>,
    committer: Mutex<Committer>,
    tables: Arc<Tables>,
    limits: Mutex<Limits>,
    /// A program waits for the next commit.
    is_awaited: AtomicBool,
    /// The committer's state as of its last use, for those who must not wait for a commit.
    summary: Mutex<Summary>,
    /// The history's sealing, likewise.
    sealing: Mutex<Option<Arc<Sealing>>>,
}

impl Meta {
    /// `index` must be at the head of `history`. `is_scratch` says that it is not the state directory's.
    pub fn new(
        disks: Arc<Disks>,
        home: Arc<dyn Home>,
        history: History,
        index: Arc<dyn Index>,
        is_scratch: bool,
    ) -> Self {
        let journal = Journal::new(disks.clone(), home.clone(), history);
        let tables = Arc::new(Tables::new(disks.clone(), home, index, is_scratch));
        let meta = Self {
            dirtied: Event::default(),
            summary_changed: Event::default(),
            disks,
            committer: Mutex::new(Committer::new(journal, tables.clone())),
            tables,
            limits: Mutex::default(),
            is_awaited: false.into(),
            summary: Mutex::default(),
            sealing: Mutex::default(),
        };
        meta.with_committer(|_| ());
        meta
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    /// The most file bytes that the journal may carry, by their [`carried::weight`].
    pub fn most_carried_bytes(&self) -> u64 {
        self.limits.lock().carried_bytes()
    }

    /// Notes that a program waits for the next commit, which then takes only a short step of any checkpoint.
    pub fn note_awaited(&self) {
        self.is_awaited.store(true, Relaxed);
    }

    /// What all changes since the pool was opened take in the journal, committed or not.
    pub fn logged_bytes(&self) -> u64 {
        self.tables.logged_bytes()
    }

    /// What the changes that wait for a commit will take in the journal.
    pub fn unlogged_bytes(&self) -> u64 {
        self.tables.unlogged_bytes()
    }

    /// Room to keep free on each disk: for the changes so far, and for the checkpoint after them.
    pub fn allowance_bytes(&self) -> u64 {
        let unlogged = self.unlogged_bytes();
        let Summary { journal_bytes, live_bytes, .. } = *self.summary.lock();
        self.limits
            .lock()
            .allowance(journal_bytes.saturating_add(unlogged), live_bytes)
            .saturating_add(unlogged)
    }

    /// Runs `look` on the metadata as it is now, and once more if the index had to be rebuilt.
    pub fn read<T, E: Failure>(
        &self,
        mut look: impl FnMut(&View) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.with_sound_index(|| look(&self.tables.view()))
    }

    /// Keeps all of the changes or, on an error, none. `change` runs once more if the index had to be rebuilt.
    pub fn write<T, E: Failure>(
        &self,
        mut change: impl FnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.with_sound_index(|| self.tables.write(&self.dirtied, &mut change))
    }

    fn with_sound_index<T, E: Failure>(
        &self,
        mut attempt: impl FnMut() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let rebuilds = self.tables.index_rebuilds();
        match attempt() {
            Err(error) if error.is_index_failure() => {
                self.with_committer(|committer| {
                    let is_due = self.tables.index_rebuilds() == rebuilds && !committer.is_closed();
                    if is_due { self.tables.rebuild_index(&committer.journal.history) } else { Ok(()) }
                })?;
                attempt()
            }
            result => result,
        }
    }

    /// Makes a segment's count of live bytes exact again.
    pub fn recount(&self, segment: SegmentId) -> Result<Usage> {
        self.write(|changes| changes.recount(segment))
    }

    /// Fixes which changes the next [`Meta::commit`] holds. Only one commit may be under way.
    pub fn freeze(&self) {
        self.tables.freeze();
    }

    /// The segments that lose their last reference in the frozen changes.
    pub fn emptied_segments(&self) -> Vec<SegmentId> {
        extents::emptied_segments(&self.tables.frozen())
    }

    /// The segments whose usage is changed by what waits for a commit.
    pub fn segments_with_changed_usage(&self) -> Vec<SegmentId> {
        let view = self.tables.view();
        [&view.active, &*view.frozen].into_iter().flat_map(extents::changed_usage).collect()
    }

    /// Adds records, whose keys no transaction touches, to the commit under way. Reads find them at once.
    pub fn add_to_commit(&self, records: Vec<(Key, Option<Vec<u8>>)>) {
        self.tables.add_to_frozen(records);
    }

    /// Makes the frozen changes durable, together with `last`, whose keys no transaction touches.
    pub fn commit(&self, last: Vec<(Key, Option<Vec<u8>>)>, quorum: &dyn Quorum) -> Result<()> {
        self.tables.add_to_frozen(last);
        self.try_to_commit(|committer, limits| committer.commit(limits, quorum))
    }

    /// For frozen changes that cannot be committed: the deletions among them that would free whole
    /// segments, and the records of those `dead` segments that can go too. None if there are none.
    pub fn plan_deletions(&self, dead: &BTreeSet<SegmentId>) -> Result<Option<Deletions>> {
        // An index that has missed a commit does not show what the last commit left.
        if self.failure().is_some() {
            return Ok(None);
        }
        self.with_sound_index(|| {
            let view = self.tables.view();
            let coming = View(Layers { ties: view.ties.clone(), ..view.as_frozen() });
            drop(view);
            Deletions::plan(&coming, dead)
        })
    }

    /// Makes only the deletions durable. The frozen changes stay, for the next commit.
    pub fn commit_ahead(&self, deletions: &Deletions, quorum: &dyn Quorum) -> Result<()> {
        self.tables.add_to_frozen(deletions.reversals.clone());
        self.try_to_commit(|committer, limits| committer.log(&deletions.changes, limits, quorum))
    }

    fn try_to_commit(&self, commit: impl FnOnce(&mut Committer, Limits) -> Result<()>) -> Result<()> {
        let committed = self.with_committer(|committer| {
            let mut limits = *self.limits.lock();
            limits.is_awaited = self.is_awaited.swap(false, Relaxed);
            commit(committer, limits)
        });
        if let Err(error @ (Error::Superseded | Error::Index(_))) = &committed {
            self.tables.fail(error);
        }
        committed
    }

    /// Makes the next commit take on these features. Call it before the first change that needs them,
    /// which then becomes durable in that commit or in a later one.
    pub fn take_on(&self, features: &Features) {
        self.committer.lock().request_features(features);
    }

    /// The features that the pool has taken on, which every label that is written must name.
    pub fn features(&self) -> Features {
        self.committer.lock().journal.history.features.clone()
    }

    /// The pool's keys. None for a plain pool.
    pub fn sealing(&self) -> Option<Arc<Sealing>> {
        self.sealing.lock().clone()
    }

    /// Whether what is written now is encrypted.
    pub fn is_encrypting(&self) -> bool {
        self.sealing.lock().as_ref().is_some_and(|sealing| sealing.is_secret())
    }

    /// Gives the pool another sealing, which `change` makes from the history and the epoch that it will begin
    /// with. It is durable with the next commit, and the checkpoint that this makes due drops the earlier files.
    pub fn change_sealing<E: From<Error>>(
        &self,
        quorum: &dyn Quorum,
        change: impl FnOnce(&History, u64) -> std::result::Result<Option<Sealing>, E>,
    ) -> std::result::Result<(), E> {
        self.with_committer(|committer| {
            let sealing = change(&committer.journal.history, committer.journal.upcoming_epoch())?;
            Ok(committer.change_sealing(sealing.map(Arc::new), quorum)?)
        })
    }

    /// Why no more changes are accepted until the next mount.
    pub fn failure(&self) -> Option<String> {
        self.tables.failure()
    }

    /// Memory taken by the changes that wait for a commit.
    pub fn changed_bytes(&self) -> usize {
        self.tables.changed_bytes()
    }

    pub fn has_changes(&self) -> bool {
        self.tables.has_changes()
    }

    pub fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    pub fn epoch(&self) -> u64 {
        self.summary.lock().head.epoch
    }

    /// Runs `work` between commits, and then brings the summary up to date.
    fn with_committer<T>(&self, work: impl FnOnce(&mut Committer) -> T) -> T {
        let mut committer = self.committer.lock();
        let result = work(&mut committer);
        let limits = *self.limits.lock();
        self.sealing.lock().clone_from(&committer.journal.history.sealing);
        let summary = committer.summary(limits);
        let before = std::mem::replace(&mut *self.summary.lock(), summary.clone());
        if before != summary {
            self.summary_changed.signal();
        }
        if before.members != summary.members
            || before.has_gaps != summary.has_gaps
            || before.is_out_of_room != summary.is_out_of_room
            || before.is_taking_over != summary.is_taking_over
        {
            self.disks.note_change();
        }
        result
    }

    /// Lends out the journal between commits, to look at its history or to change its members.
    pub fn with_journal<T>(&self, work: impl FnOnce(&mut Journal) -> T) -> T {
        self.with_committer(|committer| work(&mut committer.journal))
    }

    /// Makes a returning disk a member, holding up commits only for the last of the copying.
    pub fn admit(&self, id: DiskId, link: &Arc<Link>, survey: &Survey, quorum: &dyn Quorum) -> Result<()> {
        let (history, label) = self.with_journal(|journal| (journal.history.clone(), journal.label(id)));
        if survey.has_forked_from(&history) {
            return Err(Error::Forked);
        }
        self.with_journal(|journal| journal.doubt_if_reverted(id, link, survey));
        // A disk that is online already may be the one that a rewrite is making room on.
        if !link.is_online() {
            journal::copy_ahead(&self.disks, &history, label, link, survey);
        }
        let survey = Survey::start(self.disks.pool, link).wait().map_err(Error::Disk)?;
        self.with_journal(|journal| journal.admit(id, link, &survey, quorum))
    }

    /// Makes the next commits carry a checkpoint, although the journal has not outgrown the keys.
    /// A checkpoint that is under way is finished first, since its room is taken already.
    pub fn request_checkpoint(&self) {
        self.with_committer(Committer::request_checkpoint);
    }

    /// Lets go of the index, and refuses further commits.
    pub fn close(&self) {
        // The index saves itself when it is dropped, and `status` must not wait for that behind this lock.
        let _index = self.tables.index();
        self.committer.lock().close();
    }
}

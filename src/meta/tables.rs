//! The metadata as programs see it: the changes that wait in memory, and the index beneath them.
//!
//! A change is *active* until a commit begins, *frozen* until that commit is durable, and then in the
//! index. If the index fails to take it, it stays in memory and the pool becomes read-only.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::error::{Error, Failure, Result};
use super::home::Home;
use super::index::Index;
use super::journal::history::History;
use super::key::{self, Key, MapKey, Table};
use super::layers::{Changes, Layers, logged_bytes};
use super::replay::{Gaps, Position, replay};
use super::transaction::Transaction;
use super::view::View;
use crate::disk::Disks;
use crate::event::Event;

/// The index is saved whenever the journal has grown by about this much, which bounds what a mount replays
/// after a crash. If a checkpoint has dropped the place where the index stands, all that is left of the
/// journal is that short too.
const SAVE_AFTER_BYTES: u64 = 16 << 20;
const KEYS_COPIED_AT_A_TIME: usize = 256;

pub(super) struct Tables {
    disks: Arc<Disks>,
    home: Arc<dyn Home>,
    view: RwLock<View>,
    /// Why no more changes are accepted until the next mount.
    failure: Mutex<Option<String>>,
    index_rebuilds: AtomicU64,
    /// The sequence number of the commit at which the index was last asked to save itself.
    saved_at: AtomicU64,
    /// The memory that the active changes take.
    changed_bytes: AtomicUsize,
    /// Some active change calls for a commit, and that has been signalled.
    is_dirty: AtomicBool,
    /// The memory of the changes that were frozen on top of those of a commit that failed.
    refrozen_bytes: AtomicUsize,
    /// A copy of the view's count of journal bytes, which can be read without the view's lock.
    logged: AtomicU64,
    logged_when_committed: AtomicU64,
    /// The index is a temporary one, so a rebuild must leave the state directory's index alone.
    is_scratch: bool,
}

/// The history and the error counts join any commit, but bring none about, and no sync fails for their sake.
fn calls_for_commit(changes: &Changes) -> bool {
    changes.keys().any(|key| !Table::Event.has(key) && !Table::Tally.has(key))
}

impl Tables {
    pub fn new(disks: Arc<Disks>, home: Arc<dyn Home>, index: Arc<dyn Index>, is_scratch: bool) -> Self {
        Self {
            disks,
            home,
            view: RwLock::new(View(Layers { index: Some(index), ..Layers::default() })),
            failure: Mutex::default(),
            index_rebuilds: 0.into(),
            saved_at: 0.into(),
            changed_bytes: 0.into(),
            is_dirty: false.into(),
            refrozen_bytes: 0.into(),
            logged: 0.into(),
            logged_when_committed: 0.into(),
            is_scratch,
        }
    }

    pub fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read()
    }

    pub fn index(&self) -> Result<Arc<dyn Index>> {
        self.view.read().index().cloned()
    }

    /// Keeps all of the changes or, on an error, none. Signals `dirtied` at the first that calls for a commit.
    pub fn write<T, E: Failure>(
        &self,
        dirtied: &Event,
        change: impl FnOnce(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let mut view = self.view.write();
        let mut transaction = Transaction::new(&mut view);
        let result = change(&mut transaction)?;
        transaction.keep()?;
        self.changed_bytes.store(view.active_bytes, Relaxed);
        self.logged.store(view.logged, Relaxed);
        if !self.is_dirty.load(Relaxed) && calls_for_commit(&view.active) {
            self.is_dirty.store(true, Relaxed);
            dirtied.signal();
        }
        Ok(result)
    }

    pub fn logged_bytes(&self) -> u64 {
        self.logged.load(Relaxed)
    }

    pub fn unlogged_bytes(&self) -> u64 {
        self.logged_bytes().saturating_sub(self.logged_when_committed.load(Relaxed))
    }

    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes.load(Relaxed) + self.refrozen_bytes.load(Relaxed)
    }

    pub fn has_changes(&self) -> bool {
        let view = self.view.read();
        calls_for_commit(&view.active) || calls_for_commit(&view.frozen)
    }

    /// Adds the active changes to the frozen ones, of which a commit that failed may have left some.
    pub fn freeze(&self) {
        let mut view = self.view.write();
        let active = std::mem::take(&mut view.active);
        let active_bytes = std::mem::take(&mut view.active_bytes);
        self.changed_bytes.store(0, Relaxed);
        self.is_dirty.store(false, Relaxed);
        view.logged_when_frozen = view.logged;
        view.ties.freeze();
        if view.frozen.is_empty() {
            view.frozen = Arc::new(active);
        } else {
            view.refreeze(active);
            self.refrozen_bytes.fetch_add(active_bytes, Relaxed);
        }
    }

    pub fn add_to_frozen(&self, changes: Vec<(Key, Option<Vec<u8>>)>) {
        let changes = changes.into_iter().map(|(key, value)| (MapKey::new(&key), value));
        Arc::make_mut(&mut self.view.write().frozen).extend(changes);
    }

    pub fn frozen(&self) -> Arc<Changes> {
        self.view.read().frozen.clone()
    }

    /// Forgets the frozen changes, if they are the ones that have been committed.
    pub fn thaw(&self, committed: &Arc<Changes>) {
        let mut view = self.view.write();
        if !Arc::ptr_eq(committed, &view.frozen) {
            return;
        }
        // The caller still holds the changes, so they are freed later, and not under this lock.
        view.frozen = Arc::default();
        view.ties.thaw();
        self.logged_when_committed.store(view.logged_when_frozen, Relaxed);
        self.refrozen_bytes.store(0, Relaxed);
    }

    /// Brings the index to the head of `history`, with the changes and the checkpoint's progress that
    /// the head's record holds. The commit is durable already, so a failure here does not undo it.
    pub fn apply_to_index(&self, history: &History, changes: &Changes, progress: Option<(Key, Vec<u8>)>) {
        self.home.note_commit(self.disks.pool, history.settled);
        // An index that has missed a commit must not be given a later one, or it would pass for current.
        let applied = self.failure().is_none().then(|| {
            let position =
                Position { pool: self.disks.pool, applied: history.head, acknowledged: history.settled };
            let changes = changes.iter().map(|(key, value)| (&key[..], value.as_deref()));
            let progress = progress.iter().map(|(key, value)| (&key[..], Some(&value[..])));
            let index = self.index()?;
            position.apply(&*index, &mut changes.chain(progress)).map(|()| self.save_if_due(&*index, history))
        });
        if applied.is_none_or(|applied| applied.inspect_err(|error| self.fail(error)).is_err()) {
            self.view.write().unapplied.extend(changes.clone());
        }
    }

    fn save_if_due(&self, index: &dyn Index, history: &History) {
        // The index was saved when the pool was opened, so the first commit only starts the count.
        let _ = self.saved_at.compare_exchange(0, history.head.sequence, Relaxed, Relaxed);
        let saved_at = self.saved_at.load(Relaxed);
        let later_files = history.files.iter().rev().take_while(|file| file.first.sequence > saved_at);
        if later_files.map(|file| file.len).fold(0, u64::saturating_add) >= SAVE_AFTER_BYTES {
            self.saved_at.store(history.head.sequence, Relaxed);
            index.save_soon();
        }
    }

    /// How much smaller the changes make a checkpoint. Overwritten values are looked up only for
    /// extended attributes, since no other value can shrink by much.
    pub fn bytes_freed_by(&self, changes: &Changes) -> u64 {
        let Ok(index) = self.index() else { return 0 };
        let freed = |(key, new): (&MapKey, &Option<Vec<u8>>)| {
            // Carried bytes never count as live keys.
            let old = (new.is_none() && !Table::Carried.has(key) || Table::Xattr.has(key))
                .then(|| index.get(key).ok()?)??;
            let left = new.as_deref().map_or(0, |new| logged_bytes(key, Some(new)));
            logged_bytes(key, Some(&old)).checked_sub(left)
        };
        // What has moved to the history takes as much room as before.
        let kept = |(key, new): (&MapKey, &Option<Vec<u8>>)| {
            let is_history =
                Table::History.has(key) || Table::Reference.has(key) && key::parse::<4>(key).is_some();
            new.as_deref().filter(|_| is_history).map(|new| logged_bytes(key, Some(new)))
        };
        changes.iter().filter_map(freed).sum::<u64>().saturating_sub(changes.iter().filter_map(kept).sum())
    }

    /// Lets a thread that met a damaged index tell whether another has rebuilt the index since.
    pub fn index_rebuilds(&self) -> u64 {
        self.index_rebuilds.load(Relaxed)
    }

    /// Replays the journal into a new index: the state directory's if that works, or else a temporary one.
    pub fn rebuild_index(&self, history: &History) -> Result<()> {
        log::warn!("the index is damaged; rebuilding it from the journal");
        let mut view = self.view.write();
        view.index = None;
        let key = history.index_key();
        let fill =
            |index: Arc<dyn Index>| replay(&self.disks, history, &*index, None, Gaps::Refuse).map(|_| index);
        let save = |index: Arc<dyn Index>| index.save().map(|()| index).map_err(Error::Index);
        let in_place = (!self.is_scratch)
            .then(|| self.home.reset_index(key.as_ref()).map_err(Error::Index).and_then(fill).and_then(save));
        view.index = Some(match in_place {
            Some(Ok(index)) => index,
            Some(Err(error @ Error::Index(_))) => {
                self.fail(&error);
                fill(self.home.scratch_index(key.as_ref()))?
            }
            Some(Err(error)) => return Err(error),
            None => fill(self.home.scratch_index(key.as_ref()))?,
        });
        self.index_rebuilds.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Replaces the index by one with the key that `history` has now. Programs go on reading the old one
    /// meanwhile. The caller keeps commits away, and nothing else changes an index.
    pub fn change_index_key(&self, history: &History) -> Result<()> {
        let copy = |old: Arc<dyn Index>| {
            let new = self.home.reset_index(history.index_key().as_ref())?;
            let mut entries = old.range(Vec::new()..[key::END, key::END].concat(), false).peekable();
            while entries.peek().is_some() {
                let some: Vec<_> =
                    entries.by_ref().take(KEYS_COPIED_AT_A_TIME).collect::<std::io::Result<_>>()?;
                new.apply(&mut some.iter().map(|(key, value)| (&key[..], Some(&value[..]))))?;
            }
            new.save().map(|()| new)
        };
        match self.index().ok().filter(|_| !self.is_scratch).map(copy) {
            Some(Ok(new)) => {
                // Dropping an index waits for its last save, which readers need not.
                let _old = self.view.write().index.replace(new);
                Ok(())
            }
            _ => self.rebuild_index(history),
        }
    }

    /// Makes the pool read-only until the next mount. The first reason is the one that is kept.
    pub fn fail(&self, error: &Error) {
        let remedy = if error.is_index_failure() { "; free or repair it, then mount again" } else { "" };
        self.failure.lock().get_or_insert_with(|| {
            log::debug!("the pool is now read-only: {error}{remedy}");
            self.disks.note_change();
            format!("{error}{remedy}")
        });
    }

    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Takes the index out of use. It closes when the caller drops it.
    pub fn take_index(&self) -> Option<Arc<dyn Index>> {
        self.view.write().index.take()
    }
}

//! Names, inodes, extents and segments, as ordered keys and values.
//!
//! Changes collect in memory. A commit freezes them, appends them to the journal, and only then
//! applies them to the index.

mod checkpoint;
mod commit;
pub mod extents;
pub mod home;
pub mod index;
pub mod journal;
pub mod key;
pub mod records;
pub mod replay;
mod seal;
mod view;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::checkpoint::Limits;
use self::checkpoint::{Pass, Weight};
use self::home::Home;
use self::index::Index;
use self::journal::history::History;
use self::journal::survey::Survey;
use self::journal::{CommitId, Journal, Quorum};
use self::replay::Gaps;
pub use self::view::{Transaction, View};
use crate::disk::{DiskId, Disks, Link};
use crate::event::Event;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the state directory failed: {0}")]
    Index(io::Error),
    #[error("a metadata record cannot be understood; if a newer stratusfs wrote it, upgrade")]
    Malformed,
    #[error(
        "no disk here has all of the journal file {0}; bring back the missing disks, or save what is left with `stratusfs extract`"
    )]
    JournalGap(String),
    #[error("{0}")]
    NoQuorum(String),
    #[error("the drives have no room for the journal; delete something else on them, or add disks")]
    NoRoom,
    #[error("another machine has mounted this pool; unmount it here, since there is one writer at a time")]
    Superseded,
    #[error("it holds changes that this pool's history lacks")]
    Forked,
    #[error("{0}")]
    Disk(io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(24)).expect("records can always be encoded")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|_| Error::Malformed)
}

/// Lets [`Meta::read`] and [`Meta::write`] recognise their own failures among a caller's errors.
pub trait Failure: From<Error> {
    fn is_index_failure(&self) -> bool;
}

impl Failure for Error {
    fn is_index_failure(&self) -> bool {
        matches!(self, Error::Index(_))
    }
}

struct Log {
    journal: Journal,
    pass: Option<Pass>,
    weight: Weight,
    checkpoint_wanted: bool,
    is_out_of_room: bool,
    closed: bool,
}

/// What others need to know of the journal, without waiting for a commit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub head: CommitId,
    pub members: Vec<DiskId>,
    pub epoch_due: bool,
    pub checkpoint_due: bool,
    /// The last commit found no room on drives that are otherwise well. Deleting may make some.
    pub is_out_of_room: bool,
    journal_bytes: u64,
    live_bytes: u64,
}

pub struct Meta {
    /// Signalled by the first change after a commit has begun.
    pub dirtied: Event,
    /// Signalled when the [`Summary`] has changed, as it does with every commit.
    pub summary_changed: Event,
    disks: Arc<Disks>,
    home: Arc<dyn Home>,
    /// Taken before `view` when both are.
    log: Mutex<Log>,
    view: RwLock<View>,
    limits: Mutex<Limits>,
    summary: Mutex<Summary>,
    /// Why no more changes are accepted until the next mount.
    failure: Mutex<Option<String>>,
    index_rebuilds: AtomicU64,
    changed_bytes: AtomicUsize,
    /// What has piled up behind a commit that failed.
    refrozen_bytes: AtomicUsize,
    logged: AtomicU64,
    logged_when_committed: AtomicU64,
    /// The index is not the state directory's, which must be left alone.
    is_scratch: bool,
}

impl Meta {
    /// `index` must be at the head of `history`.
    pub fn new(
        disks: Arc<Disks>,
        home: Arc<dyn Home>,
        history: History,
        index: Arc<dyn Index>,
        is_scratch: bool,
    ) -> Self {
        let (pass, weight) = (Pass::unfinished(&*index, &history), Weight::of(&history));
        let journal = Journal::new(disks.clone(), home.clone(), history);
        let view = View { index: Some(index), ..View::default() };
        let meta = Self {
            dirtied: Event::default(),
            summary_changed: Event::default(),
            disks,
            home,
            log: Mutex::new(Log {
                journal,
                pass,
                weight,
                checkpoint_wanted: false,
                is_out_of_room: false,
                closed: false,
            }),
            view: RwLock::new(view),
            limits: Mutex::default(),
            summary: Mutex::default(),
            failure: Mutex::default(),
            index_rebuilds: 0.into(),
            changed_bytes: 0.into(),
            refrozen_bytes: 0.into(),
            logged: 0.into(),
            logged_when_committed: 0.into(),
            is_scratch,
        };
        meta.with_log(|_| ());
        meta
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    /// What all changes since the pool was opened take in the journal, committed or not.
    pub fn logged_bytes(&self) -> u64 {
        self.logged.load(Relaxed)
    }

    /// What the changes that wait for a commit will take in the journal.
    pub fn unlogged_bytes(&self) -> u64 {
        self.logged_bytes().saturating_sub(self.logged_when_committed.load(Relaxed))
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

    /// `look` may run twice.
    pub fn read<T, E: Failure>(
        &self,
        mut look: impl FnMut(&View) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.with_sound_index(|| look(&self.view.read()))
    }

    /// Keeps all of the changes or, on an error, none. `change` may run twice.
    pub fn write<T, E: Failure>(
        &self,
        mut change: impl FnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.with_sound_index(|| {
            let mut view = self.view.write();
            let mut transaction = Transaction::new(&mut view);
            let result = change(&mut transaction)?;
            transaction.keep();
            let was_clean = self.changed_bytes.swap(view.active_bytes, Relaxed) == 0;
            self.logged.store(view.logged, Relaxed);
            if was_clean {
                self.dirtied.signal();
            }
            Ok(result)
        })
    }

    fn with_sound_index<T, E: Failure>(
        &self,
        mut attempt: impl FnMut() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let rebuilds = self.index_rebuilds.load(Relaxed);
        match attempt() {
            Err(error) if error.is_index_failure() => {
                let log = self.log.lock();
                if self.index_rebuilds.load(Relaxed) == rebuilds && !log.closed {
                    self.rebuild_index(&log.journal.history)?;
                }
                drop(log);
                attempt()
            }
            result => result,
        }
    }

    fn rebuild_index(&self, history: &History) -> Result<()> {
        log::warn!("the index is damaged; rebuilding it from the journal");
        let mut view = self.view.write();
        view.index = None;
        let fill = |index: Arc<dyn Index>| {
            replay::replay(&self.disks, history, &*index, None, Gaps::Refuse).map(|_| index)
        };
        let in_place =
            (!self.is_scratch).then(|| self.home.reset_index().map_err(Error::Index).and_then(fill));
        view.index = Some(match in_place {
            Some(Ok(index)) => index,
            Some(Err(error @ Error::Index(_))) => {
                self.fail(&error);
                fill(self.home.scratch_index())?
            }
            Some(Err(error)) => return Err(error),
            None => fill(self.home.scratch_index())?,
        });
        self.index_rebuilds.fetch_add(1, Relaxed);
        Ok(())
    }

    fn fail(&self, error: &Error) {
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

    /// Memory taken by the changes that wait for a commit.
    pub fn changed_bytes(&self) -> usize {
        self.changed_bytes.load(Relaxed) + self.refrozen_bytes.load(Relaxed)
    }

    pub fn has_changes(&self) -> bool {
        let view = self.view.read();
        !view.active.is_empty() || !view.frozen.is_empty()
    }

    pub fn summary(&self) -> Summary {
        self.summary.lock().clone()
    }

    pub fn epoch(&self) -> u64 {
        self.summary.lock().head.epoch
    }

    fn with_log<T>(&self, work: impl FnOnce(&mut Log) -> T) -> T {
        let mut log = self.log.lock();
        let result = work(&mut log);
        let (limits, journal) = (*self.limits.lock(), &log.journal);
        let wanted =
            log.checkpoint_wanted || journal.has_gaps || limits.is_outgrown(&log.weight, &journal.history);
        let summary = Summary {
            head: journal.history.head,
            members: journal.member_ids(),
            epoch_due: journal.is_epoch_due(),
            checkpoint_due: (wanted || log.pass.is_some()) && self.failure().is_none(),
            is_out_of_room: log.is_out_of_room,
            journal_bytes: journal.history.bytes(),
            live_bytes: journal.history.live_bytes,
        };
        let before = std::mem::replace(&mut *self.summary.lock(), summary.clone());
        if before != summary {
            self.summary_changed.signal();
        }
        if before.members != journal.member_ids() || before.is_out_of_room != log.is_out_of_room {
            self.disks.note_change();
        }
        result
    }

    /// For all but commits.
    pub fn with_journal<T>(&self, work: impl FnOnce(&mut Journal) -> T) -> T {
        self.with_log(|log| work(&mut log.journal))
    }

    /// Makes a returning disk a member, holding up commits only for the last of the copying.
    pub fn admit(&self, id: DiskId, link: &Arc<Link>, survey: &Survey, quorum: &dyn Quorum) -> Result<()> {
        let history = self.with_journal(|journal| journal.history.clone());
        if survey.has_forked_from(&history) {
            return Err(Error::Forked);
        }
        // A disk that is online already may be the one that a rewrite is making room on.
        if !link.is_online() {
            journal::copy_ahead(&self.disks, &history, link, survey);
        }
        let survey = Survey::start(self.disks.pool, link).wait().map_err(Error::Disk)?;
        self.with_journal(|journal| journal.admit(id, link, &survey, quorum))
    }

    /// Makes the next commits carry a checkpoint, although the journal has not outgrown the keys.
    /// One that is under way is finished first, since its room is taken already.
    pub fn request_checkpoint(&self) {
        self.with_log(|log| log.checkpoint_wanted = true);
    }

    /// Only speed depends on it, and a failure of the index comes to light at its next use.
    pub fn compact_index(&self, limit_bytes: u64) {
        let index = self.view.read().index().cloned();
        if let Ok(index) = index {
            let _ = index.compact(limit_bytes);
        }
    }

    /// Lets go of the index. The witness lets the next mount notice the loss of the very last commit.
    pub fn close(&self) {
        let mut log = self.log.lock();
        log.closed = true;
        let _index = self.view.write().index.take();
        if self.failure().is_none() {
            let _ = log.journal.save_witness();
        }
    }
}

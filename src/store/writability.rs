//! Whether the pool takes changes now, and on which disks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::error::{Error, Result};
use super::segments::Segments;
use crate::disk::{DiskId, Disks};
use crate::meta::Meta;
use crate::meta::journal::{NO_DECIDER_LEFT, Quorum, TOO_FEW_TO_TAKE_OVER};

/// The error says why changes are refused.
type Verdict = std::result::Result<(), String>;

pub struct Writability {
    disks: Arc<Disks>,
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    has_epoch: AtomicBool,
    /// Why changes are refused, whatever the disks do.
    closed: Mutex<Option<String>>,
    /// Every write asks for the verdict, so it is kept until [`Disks::changes`] moves on from this count.
    last_verdict: Mutex<Option<(u64, Verdict)>>,
}

impl Writability {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>) -> Self {
        let (disks, closed) = (segments.disks.clone(), Mutex::new(Some("it is being opened".into())));
        Self { disks, meta, segments, has_epoch: false.into(), closed, last_verdict: Mutex::default() }
    }

    /// Takes changes from now on. This mount has committed, and so begun an epoch.
    pub(super) fn open(&self) {
        self.has_epoch.store(true, SeqCst);
        *self.closed.lock() = None;
        self.disks.note_change();
    }

    /// Refuses new changes. Those that were accepted can still be committed.
    pub fn close(&self, reason: String) {
        *self.closed.lock() = Some(reason);
        self.disks.note_change();
    }

    /// Whether this mount has begun an epoch. Until it has, nothing may be written to the disks.
    pub fn has_epoch(&self) -> bool {
        self.has_epoch.load(SeqCst)
    }

    /// The disks that the journal is being written to.
    pub fn members(&self) -> Vec<DiskId> {
        let (mut members, sound) = (self.meta.summary().members, self.disks.sound_ids());
        members.retain(|id| sound.contains(id));
        members
    }

    /// Succeeds if a change made now could be committed.
    pub fn check(&self) -> Result<()> {
        let changes = self.disks.changes();
        let cached = self.last_verdict.lock().clone().filter(|(seen, _)| *seen == changes);
        let verdict = cached.map(|(_, verdict)| verdict).unwrap_or_else(|| {
            let verdict = self.judge();
            *self.last_verdict.lock() = Some((changes, verdict.clone()));
            verdict
        });
        verdict.map_err(Error::ReadOnly)
    }

    fn judge(&self) -> Verdict {
        match self.closed.lock().clone().or_else(|| self.meta.failure()) {
            Some(reason) => Err(reason),
            None if self.disks.has_deciders() && self.disks.committing_links().is_empty() => {
                Err(NO_DECIDER_LEFT.into())
            }
            // Full drives drop out of the journal, but a deletion must still be accepted, to bring them back.
            None if self.meta.summary().is_out_of_room => self.judge_online_disks(),
            None => self.segments.shape().check(&self.members()),
        }?;
        // A takeover outlasts the mount's first commit if full drives made that a rewrite of the journal.
        let has_majority = || self.segments.shape().is_majority(&self.disks.online_ids());
        if self.meta.summary().is_taking_over && !has_majority() {
            Err(TOO_FEW_TO_TAKE_OVER.into())
        } else {
            Ok(())
        }
    }

    fn judge_online_disks(&self) -> Verdict {
        self.segments.shape().check(&self.disks.online_ids())
    }

    /// Succeeds if enough disks are online for a commit, even when new changes are refused.
    pub(super) fn check_quorum(&self) -> Result<()> {
        self.judge_online_disks().map_err(Error::ReadOnly)
    }
}

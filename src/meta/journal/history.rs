//! Which disk to believe, and which have forked. No I/O.
//!
//! A commit is acknowledged only once it is on every disk of its epoch, and only after the record
//! that began the epoch was too. So each record can name a *settled* commit, and:
//!
//! - a disk has forked if it names a settled commit that the history lacks. Anything else that it
//!   has beyond the history was never acknowledged, and may be dropped;
//! - among disks that have not, the one with the latest settled epoch, and then the latest record,
//!   has every acknowledged commit.
//!
//! An epoch with *deciders* needs only its first two records on every disk, and the rest on those. Then the
//! disk that has every acknowledged commit is sure to be among some disks only if a decider is.

use std::sync::Arc;

use super::record::{Checksum, Header, JournalFile, Opening};
use super::sealed::Records;
use super::sealing::Sealing;
use crate::crypt::Secret;
use crate::disk::{DiskId, Features, PoolId};
use crate::meta::commit_id::CommitId;

/// Stands in the chain of checksums where a repair began. What follows was worked out without the lost
/// records, so it must not pass for their sequel if a disk brings them back.
pub const BEFORE_REPAIR: Checksum = [0xff; 32];

/// A journal up to some record.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// The first commit of each epoch, the oldest first.
    pub epochs: Vec<CommitId>,
    /// The journal's files, the oldest first. The last is the one being appended to.
    pub files: Vec<JournalFile>,
    /// An estimate of what a checkpoint would log now.
    pub live_bytes: u64,
    /// The features that the pool has taken on, as far as its newest opening or this writer knows.
    pub features: Features,
    /// The keys that records are written and verified with. None in a plain pool, and until the survey has
    /// accepted this history.
    pub sealing: Option<Arc<Sealing>>,
    /// The fast disks that alone acknowledge the last epoch's commits. Empty if all of its disks do.
    pub deciders: Vec<DiskId>,
    /// The last record.
    pub head: CommitId,
    pub head_checksum: Checksum,
    /// The latest commit known to have reached every disk of its epoch.
    pub settled: CommitId,
    /// The head's bytes until a later record is written. One disk alone may have had them, and an
    /// epoch that began without them would leave a gap.
    pub unsettled_record: Option<Arc<[u8]>>,
}

impl History {
    pub fn new(
        opening: Opening,
        last_file: JournalFile,
        head: &Header,
        head_checksum: Checksum,
        head_record: Arc<[u8]>,
    ) -> Self {
        let Opening { epochs, mut files, live_bytes, features, deciders, .. } = opening;
        files.push(last_file);
        let (settled, unsettled_record) = (head.settled, Some(head_record));
        Self {
            epochs,
            files,
            live_bytes,
            features,
            deciders,
            sealing: None,
            head: head.id,
            head_checksum,
            settled,
            unsettled_record,
        }
    }

    pub fn contains(&self, id: CommitId) -> bool {
        let epoch = self.epochs.iter().rposition(|first| (first.epoch, first.nonce) == (id.epoch, id.nonce));
        id == CommitId::default()
            || epoch.is_some_and(|epoch| match self.epochs.get(epoch + 1) {
                Some(next) => id.sequence < next.sequence,
                None => id.sequence <= self.head.sequence,
            })
    }

    pub(super) fn file(&self, first: CommitId) -> Option<JournalFile> {
        self.files.iter().find(|file| file.first == first).copied()
    }

    /// The record after the head, if the epoch goes on.
    pub(super) fn next_id(&self) -> CommitId {
        CommitId { sequence: self.head.sequence.saturating_add(1), ..self.head }
    }

    /// An opening that lists all of this history's epochs and files.
    pub(super) fn opening(&self) -> Opening {
        let (slots, seal) = self.sealing.as_ref().map(|sealing| sealing.opening_fields()).unwrap_or_default();
        Opening {
            epochs: self.epochs.clone(),
            files: self.files.clone(),
            live_bytes: self.live_bytes,
            features: self.features.clone(),
            deciders: self.deciders.clone(),
            slots,
            seal,
        }
    }

    /// The opening of a file `first` that follows the head, in the head's epoch or in a new one.
    pub(super) fn opening_for(&self, first: CommitId) -> Opening {
        let mut opening = self.opening();
        if first.epoch != self.head.epoch {
            opening.add_epoch(first);
        }
        opening
    }

    pub fn records(&self, pool: PoolId, file: CommitId) -> Records<'_> {
        Records { pool, file, sealing: self.sealing.as_deref() }
    }

    pub fn index_key(&self) -> Option<Secret> {
        self.sealing.as_ref()?.index_key()
    }

    /// Whether files from before the last change of keys are still listed. Those may be plain, or have a slot
    /// that was removed.
    pub fn has_outdated_files(&self) -> bool {
        self.sealing
            .as_ref()
            .zip(self.files.first())
            .is_some_and(|(sealing, oldest)| oldest.first.epoch < sealing.changed_epoch())
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.len).fold(0, u64::saturating_add)
    }

    /// Picks the history to go on from. Of two forks, the one that this machine last used wins.
    pub fn choose(candidates: impl Iterator<Item = Self>, witnessed: Option<CommitId>) -> Option<Self> {
        candidates.max_by_key(|history| {
            (witnessed.is_some_and(|id| history.contains(id)), history.settled.epoch, history.head)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(epoch: u64, sequence: u64, nonce: u64) -> CommitId {
        CommitId { epoch, sequence, nonce }
    }

    fn history(epochs: &[CommitId], head: CommitId, settled: CommitId) -> History {
        History { epochs: epochs.to_vec(), head, settled, ..History::default() }
    }

    #[test]
    fn the_tail_of_an_epoch_that_was_cut_short_is_not_contained() {
        let ours = history(&[id(1, 1, 5), id(2, 10, 6)], id(2, 12, 6), id(2, 11, 6));
        assert!(ours.contains(id(1, 9, 5)) && ours.contains(id(2, 12, 6)));
        assert!(!ours.contains(id(1, 10, 5)) && !ours.contains(id(2, 13, 6)) && !ours.contains(id(2, 10, 7)));
    }

    #[test]
    fn an_epoch_that_never_settled_loses_to_one_that_did() {
        let failed_starts = history(&[id(1, 1, 5), id(4, 10, 8)], id(4, 10, 8), id(1, 8, 5));
        let working = history(&[id(1, 1, 5), id(2, 10, 6)], id(2, 12, 6), id(2, 11, 6));
        let chosen = History::choose([working, failed_starts.clone()].into_iter(), None).unwrap();
        assert_eq!(chosen.head, id(2, 12, 6));
        assert!(chosen.contains(failed_starts.settled));
    }

    #[test]
    fn of_two_forks_the_witnessed_one_wins_and_the_other_is_noticed() {
        let left = history(&[id(1, 1, 5), id(2, 10, 6)], id(2, 11, 6), id(2, 10, 6));
        let right = history(&[id(1, 1, 5), id(2, 10, 7)], id(2, 30, 7), id(2, 29, 7));
        let chosen = History::choose([left.clone(), right.clone()].into_iter(), Some(left.head)).unwrap();
        assert_eq!(chosen.head, left.head);
        assert!(!chosen.contains(right.settled));
    }
}

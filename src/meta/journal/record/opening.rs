//! The payload of a file's first record: all that is needed to find the rest of the journal.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::{DiskId, Features};
use crate::meta::commit_id::CommitId;
use crate::meta::encoding::encode;

/// A disk that has been away for more epochs than this cannot be told from a fork.
const MAX_EPOCHS: usize = 16384;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalFile {
    /// The file's first record, for which it is named.
    pub first: CommitId,
    /// Anything after this many bytes is not part of the journal.
    pub len: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Opening {
    /// The first commit of each epoch, the oldest first.
    pub epochs: Vec<CommitId>,
    /// The files before this one.
    pub files: Vec<JournalFile>,
    /// The size of the last checkpoint.
    pub live_bytes: u64,
    /// The pool's features, repeated here so that they outlive the loss of the record that has them,
    /// and can be named by a release that cannot read the batches. The first release has no such field.
    pub features: Features,
    /// The fast disks that alone acknowledge this epoch's commits. Only a pool with features has any.
    pub deciders: Vec<DiskId>,
    /// In an encrypted pool, the master key wrapped for each of the user's keys.
    pub slots: Vec<Vec<u8>>,
    /// Empty in a plain pool. `sealing.rs` says what it holds.
    pub seal: Vec<u8>,
}

/// Reads a field that the payload may end without.
fn take_if_present<T: DeserializeOwned + Default>(rest: &[u8]) -> Option<(T, &[u8])> {
    if rest.is_empty() { Some((T::default(), rest)) } else { postcard::take_from_bytes(rest).ok() }
}

impl Opening {
    /// The empty fields that an opening would end in are left out.
    pub fn encode(&self) -> Vec<u8> {
        let later = [encode(&self.features), encode(&self.deciders), encode(&self.slots), encode(&self.seal)];
        let count = later.iter().rposition(|field| *field != [0]).map_or(0, |last| last + 1);
        [encode(&(&self.epochs, &self.files, self.live_bytes)), later[..count].concat()].concat()
    }

    pub fn decode(payload: &[u8]) -> Option<Self> {
        let ((epochs, files, live_bytes), rest) = postcard::take_from_bytes(payload).ok()?;
        let (features, rest) = take_if_present(rest)?;
        let (deciders, rest) = take_if_present(rest)?;
        // A feature that this release lacks may have put other fields here, and must still be named.
        let ((slots, seal), _) = take_if_present(rest).unwrap_or_default();
        Some(Self { epochs, files, live_bytes, features, deciders, slots, seal })
    }

    /// Adds the epoch that begins with `first`, and forgets the oldest if there are too many.
    pub fn add_epoch(&mut self, first: CommitId) {
        self.epochs.push(first);
        self.epochs.drain(..self.epochs.len().saturating_sub(MAX_EPOCHS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn features_trail_an_opening_and_take_no_byte_if_there_are_none() {
        let plain = Opening { epochs: vec![CommitId::default()], live_bytes: 7, ..Opening::default() };
        assert_eq!(plain.encode(), [1, 0, 0, 0, 0, 7]);
        let richer = Opening { features: Features::from_iter(["ab"]), ..plain.clone() };
        assert_eq!(richer.encode(), [1, 0, 0, 0, 0, 7, 1, 2, b'a', b'b']);
        for opening in [plain, richer] {
            assert_eq!(Opening::decode(&opening.encode()), Some(opening));
        }
    }
}

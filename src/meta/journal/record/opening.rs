//! The payload of a file's first record: all that is needed to find the rest of the journal.

use serde::{Deserialize, Serialize};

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

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Opening {
    /// The first commit of each epoch, the oldest first.
    pub epochs: Vec<CommitId>,
    /// The files before this one.
    pub files: Vec<JournalFile>,
    /// The size of the last checkpoint.
    pub live_bytes: u64,
}

impl Opening {
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn decode(payload: &[u8]) -> Option<Self> {
        let ((epochs, files, live_bytes), _) = postcard::take_from_bytes(payload).ok()?;
        Some(Self { epochs, files, live_bytes })
    }

    /// Adds the epoch that begins with `first`, and forgets the oldest if there are too many.
    pub fn add_epoch(&mut self, first: CommitId) {
        self.epochs.push(first);
        self.epochs.drain(..self.epochs.len().saturating_sub(MAX_EPOCHS));
    }
}

//! The name of one record of the journal, which the state directory and the metadata also refer to.

use serde::{Deserialize, Serialize};

use crate::disk::JOURNAL_FOLDER;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CommitId {
    pub epoch: u64,
    /// The record's number in the journal. The count goes on across epochs.
    pub sequence: u64,
    /// Random for each epoch, because two forks of a pool may both reach the same epoch number.
    pub nonce: u64,
}

impl CommitId {
    /// The journal file that this commit opens.
    pub fn file_name(&self) -> String {
        format!("{:08x}-{:012x}-{:016x}", self.epoch, self.sequence, self.nonce)
    }

    pub fn file_path(&self) -> String {
        format!("{JOURNAL_FOLDER}/{}", self.file_name())
    }

    pub fn from_file_name(name: &str) -> Option<Self> {
        let mut numbers = name.split('-').map(|number| u64::from_str_radix(number, 16).ok());
        let id = Self { epoch: numbers.next()??, sequence: numbers.next()??, nonce: numbers.next()?? };
        (id.file_name() == name).then_some(id)
    }
}

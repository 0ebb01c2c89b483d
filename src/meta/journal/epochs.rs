//! Handing out the numbers of epochs. Segment numbers are made of them, so none may be used twice.

use super::survey::Survey;
use crate::meta::commit_id::CommitId;

/// An epoch fills the upper half of a segment's number. A file that is named for one this high is a
/// stray, and believing it would use up the numbers that are left.
const IMPLAUSIBLE_EPOCH: u64 = 1 << 31;

pub(super) struct Epochs {
    highest: u64,
}

impl Epochs {
    pub fn after(highest: u64) -> Self {
        Self { highest }
    }

    /// Rules out every epoch that a file on this disk is named for, even a file with no sound record left.
    pub fn avoid_those_of(&mut self, survey: &Survey) {
        let named = survey.sizes.keys().map(|file| file.epoch).filter(|epoch| *epoch < IMPLAUSIBLE_EPOCH);
        self.highest = named.fold(self.highest, u64::max);
    }

    /// No epoch that begins from now on has a lower number than this.
    pub fn upcoming(&self) -> u64 {
        self.highest.saturating_add(1)
    }

    /// Takes a new epoch's number, and returns its first commit, which has this sequence number.
    pub fn begin(&mut self, sequence: u64) -> CommitId {
        self.highest = self.upcoming();
        CommitId { epoch: self.highest, sequence, nonce: fastrand::u64(..) }
    }
}

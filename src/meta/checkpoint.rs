//! Keeping the journal short: log the live keys again, then drop what came before.

use super::index::Index;
use super::journal::CommitId;
use super::journal::history::History;
use super::journal::record::push_change;
use super::key::{self, Key};
use super::{Error, Result};

/// The journal's sizes, which scale with the smallest disk.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How far the journal may grow past twice the live keys.
    pub slack_bytes: u64,
}

impl Limits {
    pub fn for_disk(total_bytes: u64) -> Self {
        Self { slack_bytes: (total_bytes / 96).clamp(64 << 10, 16 << 20) }
    }

    pub fn file_bytes(self) -> u64 {
        self.slack_bytes / 4
    }

    /// The most that commits and one checkpoint step add at a time, short of huge batches.
    pub fn step_bytes(self) -> usize {
        (self.slack_bytes / 16) as usize
    }

    fn threshold(self, live_bytes: u64) -> u64 {
        live_bytes.saturating_mul(2).saturating_add(self.slack_bytes)
    }

    pub fn is_outgrown(self, history: &History) -> bool {
        // Files count too, or many short epochs would leave many files.
        history.bytes().saturating_add(history.files.len() as u64 * self.slack_bytes / 64)
            > self.threshold(history.live_bytes)
    }

    /// The room that the journal may still need on each disk: up to the threshold, and a pass.
    pub fn allowance(self, journal_bytes: u64, live_bytes: u64) -> u64 {
        let peak = self.threshold(live_bytes).max(journal_bytes).saturating_mul(2);
        peak - journal_bytes.min(peak)
    }
}

#[derive(Clone)]
pub struct Pass {
    /// The file that it began in.
    pub first: CommitId,
    /// None once every key has been logged.
    pub next_key: Option<Key>,
    pub logged_bytes: u64,
}

impl Pass {
    pub fn new(first: CommitId) -> Self {
        Self { first, next_key: Some(vec![0]), logged_bytes: 0 }
    }

    /// Fills an empty batch with the next keys, and returns the pass as it will be once that is durable.
    pub fn step(&self, index: &dyn Index, batch: &mut Vec<u8>, limit_bytes: usize) -> Result<Self> {
        let mut next_key = None;
        for entry in self.next_key.iter().flat_map(|from| index.range(from.clone()..key::END.to_vec(), false))
        {
            let (key, value) = entry.map_err(Error::Index)?;
            if batch.len() >= limit_bytes {
                next_key = Some(key);
                break;
            }
            push_change(batch, (&key, Some(&value)));
        }
        Ok(Self { first: self.first, next_key, logged_bytes: self.logged_bytes + batch.len() as u64 })
    }
}

//! Keeping the journal short: log the live keys again, then drop what came before.
//!
//! One such *pass* needs as much room as the live keys take. That room is always kept free, a pass
//! begins before it runs out, and a pass that a crash cut short goes on where it stopped.

use super::commit_id::CommitId;
use super::encoding::decode;
use super::error::{Error, Result};
use super::index::Index;
use super::journal::MAX_FILLER_BYTES;
use super::journal::history::History;
use super::journal::record::{MAX_FILE_BYTES, push_change};
use super::key::{self, Table};
use super::records::Pass;
use crate::disk::reserve::RESERVE_BYTES;

/// With fewer free inodes than this, the journal keeps to a few long files.
const FEW_INODES: u64 = 96;
const FEW_FILES: u64 = 3;
const MAX_SLACK_BYTES: u64 = 16 << 20;
/// The step that a commit takes along while a program waits for it. A shorter batch would have no parity.
const AWAITED_STEP_BYTES: usize = 64 << 10;

/// The most that a pass over so many bytes of keys takes, with its parity, padding and openings.
fn pass_bytes(key_bytes: u64) -> u64 {
    key_bytes.saturating_add(key_bytes / 8)
}

/// How much room the disks leave for the journal.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How far the journal may grow past twice the live keys.
    pub slack_bytes: u64,
    /// The free room on the fullest disk.
    free_bytes: u64,
    has_few_inodes: bool,
    /// A program waits for this commit.
    pub(super) is_awaited: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self::new(u64::MAX, u64::MAX, u64::MAX)
    }
}

impl Limits {
    /// Each figure is the least that any of the disks has.
    pub fn new(total_bytes: u64, free_bytes: u64, free_inodes: u64) -> Self {
        let slack_bytes = (total_bytes / 96).clamp(64 << 10, MAX_SLACK_BYTES);
        Self { slack_bytes, free_bytes, has_few_inodes: free_inodes < FEW_INODES, is_awaited: false }
    }

    /// Files and steps grow with a journal that is large for its disks, up to their sizes on large
    /// disks. Otherwise a pass would be mostly padding and openings.
    fn scale(self, history: &History) -> u64 {
        self.slack_bytes.max(history.bytes() / 4).min(MAX_SLACK_BYTES)
    }

    pub(super) fn file_bytes(self, history: &History) -> u64 {
        if self.has_few_inodes { MAX_FILE_BYTES / 4 } else { (self.scale(history) / 4).max(32 << 10) }
    }

    /// The most that commits and one checkpoint step add at a time, short of huge batches.
    pub(super) fn step_bytes(self, history: &History) -> usize {
        let bytes = (self.scale(history) / 16).max(10 << 10) as usize;
        if self.is_awaited { bytes.min(AWAITED_STEP_BYTES) } else { bytes }
    }

    /// The most file bytes that the journal may carry. They fit in its slack, and so need not count as live keys.
    pub(super) fn carried_bytes(self) -> u64 {
        self.slack_bytes / 2
    }

    /// How much filler follows a record that carries file bytes.
    pub(super) fn filler_bytes(self) -> u64 {
        (self.slack_bytes / 4).min(MAX_FILLER_BYTES)
    }

    /// Whether the disks can spare room for filler, which the journal's size leaves out.
    pub(super) fn is_roomy(self) -> bool {
        self.free_bytes / 64 >= self.slack_bytes
    }

    fn threshold(self, live_bytes: u64) -> u64 {
        live_bytes.saturating_mul(2).saturating_add(self.slack_bytes)
    }

    /// Whether the journal is so much larger than the live keys that a pass is due.
    pub(super) fn is_outgrown(self, weight: &Weight, history: &History) -> bool {
        // Files count too, or many short epochs would leave many files.
        let (bytes, files) = (history.bytes(), history.files.len() as u64);
        let is_large =
            bytes.saturating_add(files * self.slack_bytes / 64) > self.threshold(history.live_bytes);
        let takes_inodes = self.has_few_inodes && files > FEW_FILES + 2 * (bytes / self.file_bytes(history));
        // With no change since a pass began, another pass would gain nothing.
        is_large && weight.changed_bytes > 0 || takes_inodes
    }

    /// The room that the journal may still need on each disk: up to the threshold, and a pass.
    pub(super) fn allowance(self, journal_bytes: u64, live_bytes: u64) -> u64 {
        let to_threshold = self.threshold(live_bytes).saturating_mul(2).saturating_sub(journal_bytes);
        to_threshold.max(pass_bytes(journal_bytes))
    }

    /// Whether a pass has room now, and might not have after `coming_bytes` and a little more.
    pub(super) fn is_last_chance(self, weight: &Weight, history: &History, coming_bytes: u64) -> bool {
        let needed =
            pass_bytes(weight.most_bytes.saturating_add(coming_bytes)).saturating_add(RESERVE_BYTES / 2);
        self.free_bytes < needed.saturating_add(self.slack_bytes)
            && self.free_bytes.saturating_add(RESERVE_BYTES) > history.live_bytes
    }

    /// Whether a pass would win back enough to be worth it in a pool that is short of room.
    pub(super) fn is_worth_a_pass(self, weight: &Weight) -> bool {
        weight.changed_bytes >= (self.slack_bytes / 4).max(RESERVE_BYTES / 8)
    }
}

/// What is known of the size of the live keys, without counting them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Weight {
    /// The live keys take no more than this.
    most_bytes: u64,
    /// The bytes that were logged or deleted since the last pass began.
    changed_bytes: u64,
}

impl Weight {
    pub fn of(history: &History) -> Self {
        Self {
            most_bytes: history.bytes(),
            changed_bytes: history.bytes().saturating_sub(history.live_bytes),
        }
    }

    pub fn begin_pass(&mut self) {
        self.changed_bytes = 0;
    }

    pub fn end_pass(&mut self, history: &History) {
        self.most_bytes = history.bytes();
    }

    /// A record of `record_bytes` holds `change_bytes` of changes, which removed `freed_bytes` of keys.
    pub fn count(&mut self, record_bytes: u64, change_bytes: u64, freed_bytes: u64) {
        self.most_bytes = self.most_bytes.saturating_add(change_bytes).saturating_sub(freed_bytes);
        self.changed_bytes = self.changed_bytes.saturating_add(record_bytes).saturating_add(freed_bytes);
    }
}

/// A pass that begins in the journal file `first`.
pub(super) fn new_pass(first: CommitId) -> Pass {
    Pass { first, next_key: Some(vec![0]), logged_bytes: 0 }
}

/// The pass that was cut short, unless the files before it have been dropped since.
pub(super) fn unfinished_pass(index: &dyn Index, history: &History) -> Option<Pass> {
    let pass: Pass = decode(&index.get(&Table::Checkpoint.key(&[])).ok()??).ok()?;
    let is_valid_key = pass.next_key.as_ref().is_none_or(|next| next[..] < *key::END);
    (is_valid_key && history.files.iter().skip(1).any(|file| file.first == pass.first)).then_some(pass)
}

/// Fills an empty batch with the next keys, and returns the pass as it will be once the batch is durable.
pub(super) fn step(pass: &Pass, index: &dyn Index, batch: &mut Vec<u8>, limit_bytes: usize) -> Result<Pass> {
    let (mut next_key, mut carried_bytes) = (None, 0);
    for entry in pass.next_key.iter().flat_map(|from| index.range(from.clone()..key::END.to_vec(), false)) {
        let (key, value) = entry.map_err(Error::Index)?;
        if batch.len() >= limit_bytes {
            next_key = Some(key);
            break;
        }
        push_change(batch, (&key, Some(&value)));
        carried_bytes += if Table::Carried.has(&key) { value.len() } else { 0 };
    }
    let logged_bytes = pass.logged_bytes.saturating_add((batch.len() - carried_bytes) as u64);
    Ok(Pass { first: pass.first, next_key, logged_bytes })
}

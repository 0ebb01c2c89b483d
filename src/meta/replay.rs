//! Bringing an index up to the head of the journal.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::index::Index;
use super::journal::history::History;
use super::journal::record::{self, CommitId};
use super::journal::{self, survey};
use super::{Error, Result, decode, encode, key};
use crate::disk::{Disks, PoolId};

/// Stored in the index together with each batch. An index without one is unfinished.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Position {
    pub pool: PoolId,
    pub applied: CommitId,
    /// A history without this has been rolled back.
    pub acknowledged: CommitId,
}

impl Position {
    pub fn of(index: &dyn Index, pool: PoolId) -> Option<Self> {
        let position: Self = decode(&index.get(key::END).ok()??).ok()?;
        (position.pool == pool).then_some(position)
    }

    /// The journal still has everything after it.
    pub fn can_reach(&self, history: &History) -> bool {
        let oldest = history.files.first().map_or(0, |file| file.first.sequence);
        history.contains(self.applied) && self.applied.sequence.saturating_add(1) >= oldest
    }

    pub fn apply(
        &self,
        index: &dyn Index,
        changes: &mut dyn Iterator<Item = super::index::Change>,
    ) -> Result<()> {
        let position = encode(self);
        let mut changes: Vec<_> = changes.collect();
        changes.push((key::END, Some(&position)));
        index.apply(&mut changes.into_iter()).map_err(Error::Index)
    }
}

/// What to do about records that no disk has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gaps {
    Refuse,
    Skip,
}

/// Applies the records after `from`, or all of them to an empty index. Tells whether any were skipped.
pub fn replay(
    disks: &Disks,
    history: &History,
    index: &dyn Index,
    from: Option<Position>,
    gaps: Gaps,
) -> Result<bool> {
    let sources = journal::sources(disks);
    let done = from.map_or(0, |position| position.applied.sequence);
    let position =
        |applied| Position { pool: disks.pool, applied, acknowledged: history.settled.min(applied) };
    let (mut previous, mut skipped) = (None, false);
    for (number, &file) in history.files.iter().enumerate() {
        let next = history.files.get(number + 1);
        if next.map_or(history.head.sequence, |next| next.first.sequence.saturating_sub(1)) <= done {
            continue;
        }
        let assembled = survey::assemble(disks.pool, history, &sources, file);
        let mut changes = BTreeMap::new();
        let mut last = None;
        skipped |= !assembled.is_whole;
        for record in record::scan(disks.pool, file.first, &assembled.contents) {
            skipped |=
                previous.replace(record.checksum).is_some_and(|previous| previous != record.header.previous);
            if record.offset > 0 && record.header.id.sequence > done {
                changes.extend(record::parse_batch(record.payload).ok_or(Error::Malformed)?);
            }
            last = Some(record.header.id);
        }
        if skipped && gaps == Gaps::Refuse {
            return Err(Error::JournalGap(file.first.file_name()));
        }
        let mut changes = changes.into_iter().filter(|(key, _)| *key < key::END);
        match last.filter(|_| from.is_some()) {
            Some(last) => position(last).apply(index, &mut changes)?,
            None => index.apply(&mut changes).map_err(Error::Index)?,
        }
    }
    if from.is_none() && !skipped {
        position(history.head).apply(index, &mut std::iter::empty())?;
    }
    Ok(skipped)
}

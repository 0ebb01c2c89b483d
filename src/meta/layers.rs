//! Looking up keys in the changes that wait in memory, laid over the index. The topmost layer wins.

use std::ops::Range;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::encoding::decode;
use super::eras::Present;
use super::error::{Error, Result};
use super::index::Index;
use super::key::{self, Key, MapKey, Table};
pub(super) use super::overlay::Changes;
use super::overlay::Overlay;
use super::ties::Ties;

/// About what a change takes in the journal.
pub(super) fn logged_bytes(key: &[u8], value: Option<&[u8]>) -> u64 {
    (key.len() + 2 + value.map_or(0, |value| value.len() + 1 + usize::from(value.len() > 127) * 2)) as u64
}

/// The numbers of each key in this table that the changes delete.
pub(super) fn deleted_keys<const N: usize>(
    changes: &Changes,
    table: Table,
) -> impl Iterator<Item = [u64; N]> {
    let keys = table.under(&[]);
    let in_table = changes.range(MapKey::new(&keys.start)..MapKey::new(&keys.end));
    in_table.filter(|(_, value)| value.is_none()).filter_map(|(key, _)| Some(key::parse(key)?.0))
}

#[derive(Default)]
pub struct Layers {
    /// The changes that were made since the last commit began.
    pub(super) active: Changes,
    pub(super) active_bytes: usize,
    /// What all changes since the pool was opened take in the journal, committed or not.
    pub(super) logged: u64,
    pub(super) logged_when_frozen: u64,
    /// The changes that are being committed, or were left by a commit that failed.
    pub(super) frozen: Arc<Changes>,
    /// The changes that are committed, but that the index failed to take.
    pub(super) unapplied: Changes,
    pub(super) ties: Ties,
    /// A copy of what the records say, kept until the table of snapshots changes, since every change needs it.
    pub(super) present: Option<Present>,
    pub(super) index: Option<Arc<dyn Index>>,
}

impl Layers {
    pub(super) fn index(&self) -> Result<&Arc<dyn Index>> {
        self.index.as_ref().ok_or_else(|| Error::Index(std::io::Error::other("the index is closed")))
    }

    /// Adds changes to those that a failed commit has left frozen. Every such commit moves the bytes that
    /// wait to other segments, so a reference that came and went since the last durable one is forgotten.
    /// Otherwise the deletions of those would pile up, until no drive had room for their record.
    pub(super) fn refreeze(&mut self, changes: Changes) {
        let frozen = Arc::make_mut(&mut self.frozen);
        for (key, value) in changes {
            let was_never_committed = || {
                frozen.get(&key).is_some_and(Option::is_some)
                    && !self.unapplied.contains_key(&key)
                    && self.index.as_ref().is_some_and(|index| matches!(index.get(&key), Ok(None)))
            };
            if value.is_none() && Table::Reference.has(&key) && was_never_committed() {
                frozen.remove(&key);
            } else {
                frozen.insert(key, value);
            }
        }
    }

    /// The metadata as the commit under way will leave it.
    pub(super) fn as_frozen(&self) -> Self {
        self.as_committed_with(self.frozen.clone())
    }

    /// The metadata as the last commit left it, with only these changes on top.
    pub(super) fn as_committed_with(&self, changes: Arc<Changes>) -> Self {
        Self { frozen: changes, index: self.index.clone(), ..Self::default() }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Result<(Key, Vec<u8>)>> {
        self.scan_bytes(vec![0]..key::END.to_vec(), false)
    }

    /// The newest change to a key that is still in memory, if there is one.
    fn changed(&self, key: &[u8]) -> Option<&Option<Vec<u8>>> {
        let sought = MapKey::new(key);
        [&self.active, &*self.frozen, &self.unapplied].into_iter().find_map(|changes| changes.get(&sought))
    }

    pub(super) fn get_bytes(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.changed(key).map_or_else(|| self.index()?.get(key).map_err(Error::Index), |new| Ok(new.clone()))
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.changed(key) {
            Some(changed) => changed.as_deref().map(decode).transpose(),
            None => self.index()?.get(key).map_err(Error::Index)?.as_deref().map(decode).transpose(),
        }
    }

    /// Each key's first `N` numbers with its value, in order.
    pub fn scan<const N: usize, T: DeserializeOwned>(
        &self,
        range: Range<Key>,
        descending: bool,
    ) -> impl Iterator<Item = Result<([u64; N], T)>> {
        self.scan_bytes(range, descending).map(|entry| {
            let (key, value) = entry?;
            Ok((key::parse(&key).ok_or(Error::Malformed)?.0, decode(&value)?))
        })
    }

    pub fn scan_bytes(
        &self,
        range: Range<Key>,
        descending: bool,
    ) -> impl Iterator<Item = Result<(Key, Vec<u8>)>> {
        let stored: Box<dyn Iterator<Item = _>> = match self.index() {
            _ if range.start >= range.end => Box::new(std::iter::empty()),
            Ok(index) => {
                Box::new(index.range(range.clone(), descending).map(|entry| entry.map_err(Error::Index)))
            }
            Err(error) => Box::new(std::iter::once(Err(error))),
        };
        Overlay::new([&self.active, &*self.frozen, &self.unapplied], stored, &range, descending)
    }
}

//! The metadata as it is now: changes in memory, laid over the index.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::{Deref, Range};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::encoding::{decode, encode};
use super::error::{Error, Result};
use super::index::Index;
use super::key::{self, Key, MapKey, Table};

/// Roughly what a change takes in memory beyond its bytes.
const CHANGE_OVERHEAD_BYTES: usize = 112;

/// The new value of each key that was changed, or None if the key was deleted.
pub(super) type Changes = BTreeMap<MapKey, Option<Vec<u8>>>;

/// About what a change takes in the journal.
pub(super) fn logged_bytes(key: &[u8], value: Option<&[u8]>) -> u64 {
    (key.len() + 2 + value.map_or(0, |value| value.len() + 1 + usize::from(value.len() > 127) * 2)) as u64
}

#[derive(Default)]
pub struct View {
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
    pub(super) index: Option<Arc<dyn Index>>,
}

type Layer<'a> = Peekable<Box<dyn Iterator<Item = Result<(Key, Option<Vec<u8>>)>> + 'a>>;

impl View {
    pub(super) fn index(&self) -> Result<&Arc<dyn Index>> {
        self.index.as_ref().ok_or_else(|| Error::Index(std::io::Error::other("the index is closed")))
    }

    /// The metadata as the commit under way will leave it.
    pub(super) fn as_frozen(&self) -> Self {
        Self { frozen: self.frozen.clone(), index: self.index.clone(), ..Self::default() }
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
        let mut layers: Vec<Layer> = Vec::with_capacity(3);
        if range.start < range.end {
            for changes in [&self.active, &*self.frozen, &self.unapplied]
                .into_iter()
                .filter(|changes| !changes.is_empty())
            {
                let bounds = MapKey::new(&range.start)..MapKey::new(&range.end);
                let entries = changes.range(bounds).map(|(key, value)| Ok((key.to_vec(), value.clone())));
                let entries: Box<dyn Iterator<Item = _>> =
                    if descending { Box::new(entries.rev()) } else { Box::new(entries) };
                layers.push(entries.peekable());
            }
            let stored: Box<dyn Iterator<Item = _>> = match self.index() {
                Ok(index) => Box::new(
                    index
                        .range(range, descending)
                        .map(|entry| entry.map(|(key, value)| (key, Some(value))).map_err(Error::Index)),
                ),
                Err(error) => Box::new(std::iter::once(Err(error))),
            };
            layers.push(stored.peekable());
        }
        std::iter::from_fn(move || next_merged(&mut layers, descending).transpose())
    }
}

/// The next key of any layer, with the value that the topmost layer gives it.
fn next_merged(layers: &mut [Layer], descending: bool) -> Result<Option<(Key, Vec<u8>)>> {
    loop {
        let mut first: Option<(usize, &Key)> = None;
        for (position, layer) in layers.iter_mut().enumerate() {
            if let Some(Err(error)) = layer.next_if(Result::is_err) {
                return Err(error);
            }
            if let Some(Ok((key, _))) = layer.peek()
                && first.is_none_or(|(_, other)| if descending { key > other } else { key < other })
            {
                first = Some((position, key));
            }
        }
        let Some((position, _)) = first else { return Ok(None) };
        let Some((key, value)) = layers[position].next().transpose()? else { return Ok(None) };
        for below in &mut layers[position + 1..] {
            below.next_if(|entry| entry.as_ref().is_ok_and(|(other, _)| *other == key));
        }
        if let Some(value) = value {
            return Ok(Some((key, value)));
        }
    }
}

/// Changes that take effect together, in one commit. Dropping it undoes them.
pub struct Transaction<'a> {
    view: &'a mut View,
    /// What `active` held before each change.
    undo: Vec<(MapKey, Option<Option<Vec<u8>>>)>,
    bytes_before: usize,
    logged_before: u64,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: &'a mut View) -> Self {
        Self {
            bytes_before: view.active_bytes,
            logged_before: view.logged,
            view,
            undo: Vec::with_capacity(12),
        }
    }

    fn change(&mut self, key: Key, value: Option<Vec<u8>>) {
        let key = MapKey::new(&key);
        let weight =
            |value: &Option<Vec<u8>>| CHANGE_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Vec::len);
        self.view.active_bytes += weight(&value);
        self.view.logged += logged_bytes(&key, value.as_deref());
        let before = self.view.active.insert(key.clone(), value);
        self.view.logged -= before.as_ref().map_or(0, |before| logged_bytes(&key, before.as_deref()));
        self.view.active_bytes -= before.as_ref().map_or(0, weight);
        self.undo.push((key, before));
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) {
        self.change(key, Some(encode(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.change(key, None);
    }

    /// What all changes since the pool was opened would take in the journal if this transaction were
    /// kept, and this transaction's share of that.
    pub fn logged_bytes(&self) -> (u64, u64) {
        (self.view.logged, self.view.logged.saturating_sub(self.logged_before))
    }

    /// Whether this transaction makes the names, attributes and extents take more room. The other
    /// records need no count, since their number follows from these and their size is bounded.
    pub fn grows(&self) -> Result<bool> {
        let mut earliest = BTreeMap::new();
        for (key, before) in self.undo.iter().rev() {
            if [Table::Entry, Table::Extent, Table::Xattr].iter().any(|table| table.has(key)) {
                earliest.insert(key, before);
            }
        }
        let (mut old_bytes, mut new_bytes) = (0, 0);
        for (key, before) in earliest {
            let size = |value: Option<&[u8]>| value.map_or(0, |value| logged_bytes(key, Some(value)));
            let changed = before.as_ref().or(self.frozen.get(key)).or(self.unapplied.get(key));
            old_bytes += match changed {
                Some(value) => size(value.as_deref()),
                None => size(self.index()?.get(key).map_err(Error::Index)?.as_deref()),
            };
            new_bytes += size(self.active.get(key).and_then(Option::as_deref));
        }
        // The numbers in a record that is merely moved or cut may take a few bytes more.
        Ok(new_bytes > old_bytes + 8)
    }

    pub(super) fn keep(mut self) {
        self.undo.clear();
        (self.bytes_before, self.logged_before) = (self.view.active_bytes, self.view.logged);
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        for (key, before) in self.undo.drain(..).rev() {
            match before {
                Some(before) => self.view.active.insert(key, before),
                None => self.view.active.remove(&key),
            };
        }
        (self.view.active_bytes, self.view.logged) = (self.bytes_before, self.logged_before);
    }
}

impl Deref for Transaction<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}

//! The metadata as it is now: changes in memory, laid over the index.

use std::collections::BTreeMap;
use std::iter::Peekable;
use std::ops::{Deref, Range};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::index::Index;
use super::key::{self, Key, MapKey};
use super::{Error, Result, decode, encode};

/// Roughly what a change takes in memory beyond its bytes.
const CHANGE_OVERHEAD_BYTES: usize = 112;

/// None is a deletion.
pub(super) type Changes = BTreeMap<MapKey, Option<Vec<u8>>>;

pub struct View {
    /// Made since the last commit began.
    pub(super) active: Changes,
    pub(super) active_bytes: usize,
    /// Being committed, or left by a commit that failed.
    pub(super) frozen: Arc<Changes>,
    /// Committed, but the index failed to take them.
    pub(super) unapplied: Changes,
    pub(super) index: Option<Arc<dyn Index>>,
}

type Layer<'a> = Peekable<Box<dyn Iterator<Item = Result<(Key, Option<Vec<u8>>)>> + 'a>>;

impl View {
    pub(super) fn index(&self) -> Result<&Arc<dyn Index>> {
        self.index.as_ref().ok_or_else(|| Error::Index(std::io::Error::other("the index is closed")))
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let sought = MapKey::new(key);
        match [&self.active, &*self.frozen, &self.unapplied].iter().find_map(|changes| changes.get(&sought)) {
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

/// The next key of any layer, with the value that the topmost gives it.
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
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: &'a mut View) -> Self {
        Self { bytes_before: view.active_bytes, view, undo: Vec::with_capacity(12) }
    }

    fn change(&mut self, key: Key, value: Option<Vec<u8>>) {
        let key = MapKey::new(&key);
        let weight =
            |value: &Option<Vec<u8>>| CHANGE_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Vec::len);
        self.view.active_bytes += weight(&value);
        let before = self.view.active.insert(key.clone(), value);
        self.view.active_bytes -= before.as_ref().map_or(0, weight);
        self.undo.push((key, before));
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) {
        self.change(key, Some(encode(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.change(key, None);
    }

    pub(super) fn keep(mut self) {
        self.undo.clear();
        self.bytes_before = self.view.active_bytes;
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
        self.view.active_bytes = self.bytes_before;
    }
}

impl Deref for Transaction<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}

//! Sorted changes in memory, laid over stored entries. The topmost layer wins.

use std::collections::{BTreeMap, btree_map};
use std::iter::Peekable;
use std::ops::Range;

use super::key::{Key, MapKey};

/// The new value of each key that was changed, or None if the key was deleted.
pub(super) type Changes = BTreeMap<MapKey, Option<Vec<u8>>>;

/// Roughly what a change takes in memory beyond its bytes.
const CHANGE_OVERHEAD_BYTES: usize = 112;

pub(super) fn memory_bytes(key_bytes: usize, value: &Option<Vec<u8>>) -> usize {
    CHANGE_OVERHEAD_BYTES + key_bytes + value.as_ref().map_or(0, Vec::len)
}

struct Layer<'a> {
    next: Option<(&'a MapKey, &'a Option<Vec<u8>>)>,
    rest: btree_map::Range<'a, MapKey, Option<Vec<u8>>>,
}

impl Layer<'_> {
    fn advance(&mut self, descending: bool) {
        self.next = if descending { self.rest.next_back() } else { self.rest.next() };
    }
}

/// The entries of a range of keys, as `N` layers of changes leave them.
pub(super) struct Overlay<'a, const N: usize, Stored: Iterator> {
    layers: [Layer<'a>; N],
    stored: Peekable<Stored>,
    descending: bool,
    skipped: usize,
}

impl<'a, const N: usize, Stored: Iterator> Overlay<'a, N, Stored> {
    /// The first of the `layers` is the topmost. `stored` must cover the same keys in the same direction.
    pub fn new(layers: [&'a Changes; N], stored: Stored, keys: &Range<Key>, descending: bool) -> Self {
        let keys = MapKey::new(&keys.start)..MapKey::new((&keys.end).max(&keys.start));
        let layers = layers.map(|changes| {
            let mut layer = Layer { next: None, rest: changes.range(&keys.start..&keys.end) };
            layer.advance(descending);
            layer
        });
        Self { layers, stored: stored.peekable(), descending, skipped: 0 }
    }

    /// How many deleted keys have been stepped over.
    pub fn skipped(&self) -> usize {
        self.skipped
    }
}

impl<const N: usize, E, Stored> Iterator for Overlay<'_, N, Stored>
where
    Stored: Iterator<Item = Result<(Key, Vec<u8>), E>>,
{
    type Item = Stored::Item;

    fn next(&mut self) -> Option<Self::Item> {
        let descending = self.descending;
        let is_before = |one: &[u8], other: &[u8]| if descending { one > other } else { one < other };
        loop {
            let changes = self.layers.iter().filter_map(|layer| layer.next);
            let first =
                changes.reduce(|first, lower| if is_before(lower.0, first.0) { lower } else { first });
            let Some((key, value)) = first else { return self.stored.next() };
            match self.stored.peek() {
                Some(Ok((stored, _))) if stored[..] == key[..] => drop(self.stored.next()),
                Some(Ok((stored, _))) if is_before(key, stored) => {}
                Some(_) => return self.stored.next(),
                None => {}
            }
            for layer in &mut self.layers {
                if layer.next.is_some_and(|(other, _)| other == key) {
                    layer.advance(descending);
                }
            }
            match value {
                Some(value) => return Some(Ok((key.to_vec(), value.clone()))),
                None => self.skipped += 1,
            }
        }
    }
}

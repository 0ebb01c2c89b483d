//! The bytes of one node of the tree. No I/O.
//!
//! A node is its height (0 for a leaf) and its number of entries, then for each entry where its key
//! begins and ends, and then the keys, each followed by its value. The numbers take two bytes each.
//! A branch's values are the addresses of its children, under their first keys.
//! A node fits in a page, unless it has only one entry.

use std::io;
use std::ops::Range;

use super::file::{Address, PAGE_BYTES, damaged};

const HEADER_BYTES: usize = 4;
const SLOT_BYTES: usize = 4;
const CAPACITY_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
/// As in the journal. Three such keys fit in a branch, so each level of the tree is smaller than the last.
pub const MAX_KEY_BYTES: usize = 1024;

/// Has at least one entry.
pub struct Node(Vec<u8>);

impl Node {
    /// Refuses bytes that any other method here would trip over.
    pub fn parse(bytes: Vec<u8>) -> io::Result<Self> {
        let node = Self(bytes);
        let has_slots = node.0.len() >= HEADER_BYTES
            && node.count() > 0
            && node.0.len() >= HEADER_BYTES + node.count() * SLOT_BYTES;
        let is_in_order = |at| {
            let key = node.key_range(at);
            key.start <= key.end && key.end <= node.value_end(at)
        };
        if has_slots && (0..node.count()).all(is_in_order) { Ok(node) } else { Err(damaged()) }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn number(&self, offset: usize) -> usize {
        usize::from(self.0[offset]) | usize::from(self.0[offset + 1]) << 8
    }

    pub fn height(&self) -> usize {
        self.number(0)
    }

    pub fn count(&self) -> usize {
        self.number(2)
    }

    fn key_range(&self, at: usize) -> Range<usize> {
        let slot = HEADER_BYTES + at * SLOT_BYTES;
        self.number(slot)..self.number(slot + 2)
    }

    fn value_end(&self, at: usize) -> usize {
        if at + 1 < self.count() { self.key_range(at + 1).start } else { self.0.len() }
    }

    pub fn key(&self, at: usize) -> &[u8] {
        &self.0[self.key_range(at)]
    }

    pub fn value(&self, at: usize) -> &[u8] {
        &self.0[self.key_range(at).end..self.value_end(at)]
    }

    pub fn child(&self, at: usize) -> io::Result<Address> {
        postcard::from_bytes(self.value(at)).map_err(|_| damaged())
    }

    /// The number of keys, from the first, that are `is_before`.
    pub fn count_while(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.key(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }
}

/// Sorted entries that are yet to be cut into nodes.
#[derive(Default)]
pub struct Draft {
    bytes: Vec<u8>,
    /// Where each entry's key begins, where its value begins, and where that ends.
    entries: Vec<[usize; 3]>,
}

impl Draft {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.entries.push([start, start + key.len(), self.bytes.len()]);
    }

    pub fn push_from(&mut self, node: &Node, entries: Range<usize>) {
        entries.for_each(|at| self.push(node.key(at), node.value(at)));
    }

    pub fn append(&mut self, later: Self) {
        let shift = self.bytes.len();
        self.bytes.extend_from_slice(&later.bytes);
        self.entries.extend(later.entries.iter().map(|entry| entry.map(|offset| offset + shift)));
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// The address in the last entry, if this is a branch's draft and has any.
    pub fn last_child(&self) -> Option<Address> {
        let [_, value, end] = *self.entries.last()?;
        postcard::from_bytes(&self.bytes[value..end]).ok()
    }

    pub fn remove_last(&mut self) {
        self.bytes.truncate(self.entries.pop().map_or(0, |[start, ..]| start));
    }

    fn stored_bytes(&self) -> usize {
        self.bytes.len() + self.entries.len() * SLOT_BYTES
    }

    /// Whether there are entries, but too few to be worth a page of their own.
    pub fn is_scant(&self) -> bool {
        (1..CAPACITY_BYTES / 3).contains(&self.stored_bytes())
    }

    /// Cuts the entries into few nodes of about one size. A full node and a nearly empty one would
    /// have to be cut again at the next insertion.
    pub fn nodes(&self, height: usize) -> impl Iterator<Item = Node> {
        let (mut left, mut left_bytes) = (&self.entries[..], self.stored_bytes());
        std::iter::from_fn(move || {
            let share_bytes = left_bytes.checked_div(left_bytes.div_ceil(CAPACITY_BYTES))?;
            let (mut count, mut taken_bytes) = (0, 0);
            for [start, _, end] in left {
                let with_this = taken_bytes + SLOT_BYTES + end - start;
                if count > 0 && (taken_bytes >= share_bytes || with_this > CAPACITY_BYTES) {
                    break;
                }
                (count, taken_bytes) = (count + 1, with_this);
            }
            left_bytes -= taken_bytes;
            Some(self.node(height, left.split_off(..count)?))
        })
    }

    fn node(&self, height: usize, entries: &[[usize; 3]]) -> Node {
        let (first, end) = (entries[0][0], entries[entries.len() - 1][2]);
        let keys_at = HEADER_BYTES + entries.len() * SLOT_BYTES;
        let mut bytes = Vec::with_capacity(keys_at + end - first);
        let mut push = |number: usize| bytes.extend_from_slice(&(number as u16).to_le_bytes());
        push(height);
        push(entries.len());
        for [key, value, _] in entries {
            push(keys_at + key - first);
            push(keys_at + value - first);
        }
        bytes.extend_from_slice(&self.bytes[first..end]);
        Node(bytes)
    }
}

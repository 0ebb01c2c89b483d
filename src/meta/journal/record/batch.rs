//! The payload of every record but a file's first: a series of changes.

use serde::Serialize;

use crate::meta::index::Change;
use crate::meta::key;

/// Bytes that are encoded as a slice of bytes would be, but copied at once and not a byte at a time.
struct Whole<'a>(&'a [u8]);

impl Serialize for Whole<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Adds a change to a batch.
pub fn push_change(batch: &mut Vec<u8>, (key, value): Change) {
    let change = (Whole(key), value.map(Whole));
    *batch = postcard::to_extend(&change, std::mem::take(batch)).expect("bytes can always be encoded");
}

/// The changes of a batch, in order, or None if it is malformed. Of two changes to a key the later wins.
pub fn parse_batch(mut batch: &[u8]) -> Option<Vec<Change<'_>>> {
    let mut changes = Vec::new();
    while !batch.is_empty() {
        let (change, rest): (Change, _) = postcard::take_from_bytes(batch).ok()?;
        if !(1..=1024).contains(&change.0.len()) {
            return None;
        }
        changes.extend((change.0 < key::END).then_some(change));
        batch = rest;
    }
    Some(changes)
}

//! An index that is wholly in memory, for a pool that is being created and for simulations.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Bound, Range};

use parking_lot::RwLock;

use super::interface::{Change, Entries, Index};
use crate::meta::key::Key;

#[derive(Default)]
pub struct MemoryIndex(RwLock<BTreeMap<Key, Vec<u8>>>);

impl Index for MemoryIndex {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.read().get(key).cloned())
    }

    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_> {
        let mut left = (Bound::Included(range.start), Bound::Excluded(range.end));
        Box::new(std::iter::from_fn(move || {
            let keys = self.0.read();
            let mut entries = keys.range::<Key, _>((left.0.as_ref(), left.1.as_ref()));
            let (key, value) = if descending { entries.next_back() } else { entries.next() }?;
            *(if descending { &mut left.1 } else { &mut left.0 }) = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        let mut keys = self.0.write();
        for (key, value) in changes {
            match value {
                Some(value) => keys.insert(key.to_vec(), value.to_vec()),
                None => keys.remove(key),
            };
        }
        Ok(())
    }
}

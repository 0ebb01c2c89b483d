//! Remembered answers, in bounded memory.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;

use parking_lot::RwLock;

/// What an entry costs in the table and the allocator, beyond its own bytes.
const ENTRY_OVERHEAD_BYTES: usize = 64;

/// A cache that empties itself when full. A pool meets few patterns at a time, so those are soon back.
pub struct Cache<Key, Value> {
    limit_bytes: usize,
    entries: RwLock<Entries<Key, Value>>,
}

struct Entries<Key, Value> {
    map: HashMap<Key, Value>,
    bytes: usize,
}

impl<Key: Hash + Eq, Value: Clone> Cache<Key, Value> {
    pub fn new(limit_bytes: usize) -> Self {
        Self { limit_bytes, entries: RwLock::new(Entries { map: HashMap::new(), bytes: 0 }) }
    }

    pub fn get<Borrowed: Hash + Eq + ?Sized>(&self, key: &Borrowed) -> Option<Value>
    where
        Key: Borrow<Borrowed>,
    {
        self.entries.read().map.get(key).cloned()
    }

    /// Adds an entry. `bytes` is what the key and the value hold on the heap. The newest entry is always kept.
    pub fn insert(&self, key: Key, value: Value, bytes: usize) {
        let bytes = bytes + ENTRY_OVERHEAD_BYTES;
        let mut entries = self.entries.write();
        if entries.bytes + bytes > self.limit_bytes {
            *entries = Entries { map: HashMap::new(), bytes: 0 };
        }
        if entries.map.insert(key, value).is_none() {
            entries.bytes += bytes;
        }
    }

    /// Looks up or computes a value. This is only for keys and values that hold nothing on the heap.
    pub fn get_or_compute(&self, key: Key, compute: impl FnOnce() -> Value) -> Value {
        self.get(&key).unwrap_or_else(|| {
            let value = compute();
            self.insert(key, value.clone(), 0);
            value
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_the_newest_entries_within_its_limit() {
        let cache = Cache::new(10_000);
        (0..100).for_each(|key| cache.insert(key, key, 1000));
        assert!((0..100).filter_map(|key| cache.get(&key)).count() < 10);
        assert_eq!(cache.get(&99), Some(99));
    }
}

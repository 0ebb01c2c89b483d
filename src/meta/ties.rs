//! Which files and names belong together through renames that are not durable yet.
//!
//! A rename *ties* the file that it moves to both of its names, and to the file that it replaces. A file or a
//! name that is tied to one that still exists, however indirectly, may be what the newer one stands in for.
//! Its deletion must not become durable first, or a crash would leave neither of them.

use std::collections::{BTreeMap, BTreeSet};

use super::key::MapKey;

/// The keys of two inodes, or of an inode and an entry.
pub(super) type Tie = (MapKey, MapKey);

/// Ties are frozen and forgotten together with the changes that made them.
#[derive(Clone, Default)]
pub(super) struct Ties {
    active: BTreeSet<Tie>,
    frozen: BTreeSet<Tie>,
}

impl Ties {
    pub fn add(&mut self, ties: impl Iterator<Item = Tie>) {
        self.active.extend(ties);
    }

    pub fn freeze(&mut self) {
        self.frozen.append(&mut self.active);
    }

    pub fn thaw(&mut self) {
        self.frozen.clear();
    }

    /// The keys from which frozen ties lead to a key that `exists`.
    pub fn leading_to(&self, exists: impl Fn(&MapKey) -> bool) -> BTreeSet<&MapKey> {
        let mut partners = BTreeMap::<_, Vec<_>>::new();
        for (one, other) in &self.frozen {
            partners.entry(one).or_default().push(other);
            partners.entry(other).or_default().push(one);
        }
        let mut pending: Vec<_> = partners.keys().copied().filter(|key| exists(key)).collect();
        let mut reached = BTreeSet::new();
        while let Some(key) = pending.pop() {
            pending.extend(partners.remove(key).into_iter().flatten());
            reached.insert(key);
        }
        reached
    }
}

//! Which files and names belong together through renames that are not durable yet.
//!
//! A rename *ties* the file that it moves to both of its names, and to the file that it replaces. A file or a
//! name that is tied to one that still exists, however indirectly, may be what the newer one stands in for.
//! Its deletion must not become durable first, or a crash would leave neither of them. The same goes for
//! what lies in a directory that another has taken the place of.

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

    /// The sets of keys that frozen ties join, however indirectly.
    pub fn groups(&self) -> Vec<BTreeSet<&MapKey>> {
        let mut partners = BTreeMap::<_, Vec<_>>::new();
        for (one, other) in &self.frozen {
            partners.entry(one).or_default().push(other);
            partners.entry(other).or_default().push(one);
        }
        let next_group = || {
            let (mut pending, mut group) = (vec![*partners.first_key_value()?.0], BTreeSet::new());
            while let Some(key) = pending.pop() {
                pending.extend(partners.remove(key).into_iter().flatten());
                group.insert(key);
            }
            Some(group)
        };
        std::iter::from_fn(next_group).collect()
    }
}

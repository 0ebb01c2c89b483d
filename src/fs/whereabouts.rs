//! Finding the names of inodes without walking the tree.
//!
//! A directory records its parent. Any other file's `parent` is zero or a *hint*: the directory of one of its
//! names, and roughly that name's position there. In a pool with snapshots a file gets its hint when it is named
//! or changed. A hint may be wrong, so it only says where to look first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use super::comparison::Tree;
use super::error::Result;
use super::tables::Tables;
use crate::meta::records::{Entry, Ino, ROOT};
use crate::meta::{eras, snapshots};

/// A hint ends with so many of the highest of a position's 63 bits.
const POSITION_BITS: u32 = 20;
const UNHINTED_BITS: u32 = 63 - POSITION_BITS;
const PAGE_ENTRIES: usize = 1024;
const EVERYWHERE: RangeInclusive<u64> = 0..=u64::MAX;

pub(super) fn hint(directory: Ino, position: u64) -> u64 {
    eras::locate(directory).1 << POSITION_BITS | position >> UNHINTED_BITS
}

fn hinted(hint: u64) -> (Ino, RangeInclusive<u64>) {
    let first = (hint & ((1 << POSITION_BITS) - 1)) << UNHINTED_BITS;
    (hint >> POSITION_BITS, first..=first | ((1 << UNHINTED_BITS) - 1))
}

/// A directory, and a name in it.
pub type Name = (Ino, Vec<u8>);

struct Search<'a> {
    tables: &'a Tables,
    tree: &'a Tree,
    /// The inodes with names that are yet to be found, each with its count of names.
    lacking: BTreeMap<Ino, usize>,
    found: BTreeMap<Ino, BTreeSet<Name>>,
}

impl Search<'_> {
    /// Reads a directory's entries at these positions, while any of the `hoped` inodes lacks a name.
    fn look_in(&mut self, directory: Ino, positions: RangeInclusive<u64>, hoped: &[Ino]) -> Result<()> {
        let (mut from, mut hoped) = (Some(*positions.start()), hoped.iter().peekable());
        while let Some(first) = from.take() {
            while hoped.next_if(|ino| !self.lacking.contains_key(ino)).is_some() {}
            if hoped.peek().is_none() {
                break;
            }
            let page: Vec<(u64, Entry)> = self.tables.read(|view| {
                let is_beyond = |entry: &(u64, Entry)| !positions.contains(&entry.0);
                let entries = self.tree.entries(view, directory, first);
                entries
                    .take_while(|entry| !entry.as_ref().is_ok_and(is_beyond))
                    .take(PAGE_ENTRIES)
                    .map(|entry| Ok(entry?))
                    .collect()
            })?;
            from = page.get(PAGE_ENTRIES - 1).and_then(|(position, _)| position.checked_add(1));
            for (_, Entry { ino, name }) in page {
                let Some(&count) = self.lacking.get(&ino) else { continue };
                let names = self.found.entry(ino).or_default();
                names.insert((directory, name));
                if names.len() >= count {
                    self.lacking.remove(&ino);
                }
            }
        }
        Ok(())
    }

    fn look_everywhere(&mut self) -> Result<()> {
        let (hoped, mut after) = (Vec::from_iter(self.lacking.keys().copied()), 0);
        while !self.lacking.is_empty() {
            let next = self.tables.read(|view| Ok(snapshots::directory_after(view, after)?))?;
            let Some(directory) = next else { break };
            let from = hoped
                .partition_point(|ino| self.lacking.first_key_value().is_some_and(|first| ino < first.0));
            self.look_in(directory, EVERYWHERE, &hoped[from..])?;
            after = directory;
        }
        Ok(())
    }
}

/// All names that these inodes have in a tree. Only a file with several names, or with no good hint, makes
/// this read every directory.
pub(super) fn names_of(
    tables: &Tables,
    tree: &Tree,
    inodes: &BTreeSet<Ino>,
) -> Result<BTreeMap<Ino, BTreeSet<Name>>> {
    let mut search = Search { tables, tree, lacking: BTreeMap::new(), found: BTreeMap::new() };
    let mut by_directory = BTreeMap::<Ino, Vec<Ino>>::new();
    for &ino in inodes.iter().filter(|ino| **ino != ROOT) {
        let Some(inode) = tables.read(|view| Ok(tree.inode(view, ino)?))? else { continue };
        search.lacking.insert(ino, if inode.is_directory() { 1 } else { inode.links as usize });
        if inode.is_directory() {
            by_directory.entry(inode.parent).or_default().push(ino);
        } else if let (directory @ ROOT.., positions) = hinted(inode.parent) {
            search.look_in(directory, positions, &[ino])?;
            // A received hint has the right directory, but the position of the pool that sent it.
            by_directory.entry(directory).or_default().push(ino);
        }
    }
    for (directory, hoped) in by_directory {
        search.look_in(directory, EVERYWHERE, &hoped)?;
    }
    search.look_everywhere()?;
    Ok(search.found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::eras::MAX_INO;

    #[test]
    fn a_hint_leads_back_to_its_name() {
        for (directory, position) in [(ROOT, 3), (MAX_INO, i64::MAX as u64 - 1), (77, 1 << UNHINTED_BITS)] {
            let (found, positions) = hinted(hint(directory, position));
            assert!(found == directory && positions.contains(&position));
        }
    }
}

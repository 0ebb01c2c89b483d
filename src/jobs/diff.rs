//! Naming what differs between a snapshot and another, or the pool as it is now.
//!
//! The list is sorted, so it is held in memory.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::progress::Progress;
use super::snapshot::find;
use crate::fs::{Change, Name, Position, Tree};
use crate::meta::records::{Ino, Inode, ROOT};
use crate::pool::{Pool, Result};
use crate::store;
use crate::text::escape;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Removed,
    Added,
    Renamed,
    Modified,
}

/// Paths start at the pool's root, which is `.`, and have been through [`escape`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    pub path: String,
    pub change: Kind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
}

/// The names that one inode has lost and gained.
#[derive(Default)]
struct Moves {
    lost: Vec<Name>,
    gained: Vec<Name>,
}

#[derive(Default)]
struct Findings {
    moves: BTreeMap<Ino, Moves>,
    modified: BTreeSet<Ino>,
    /// The numbers that stand for one file before and for another after, as they can in a pool that receives.
    reused: BTreeSet<Ino>,
    /// The last directory whose entries changed, and the last inode that both trees have.
    rearranged: Ino,
    in_both: Ino,
}

impl Findings {
    fn note(&mut self, ino: Ino, change: Change) {
        match change {
            Change::Entry { name, was, now } => {
                self.rearranged = ino;
                was.inspect(|child| self.moves.entry(*child).or_default().lost.push((ino, name.clone())));
                now.inspect(|child| self.moves.entry(*child).or_default().gained.push((ino, name)));
            }
            Change::Inode { was: Some(was), now, .. } => {
                // What follows from a change of names is not a change of the file.
                let has_own_time = self.rearranged != ino;
                let own = |inode: &Inode| {
                    (inode.mode, inode.uid, inode.gid, has_own_time.then_some((inode.size, inode.mtime)))
                };
                self.in_both = ino;
                if was.generation != now.generation {
                    self.reused.insert(ino);
                }
                if was.generation != now.generation || own(&was) != own(&now) {
                    self.modified.insert(ino);
                }
            }
            Change::Xattr { .. } | Change::Bytes { .. } if self.in_both == ino => {
                _ = self.modified.insert(ino)
            }
            _ => {}
        }
    }
}

/// The names of some directories of one tree, and of all those above them.
struct Paths(BTreeMap<Ino, Name>);

impl Paths {
    fn of(pool: &Pool, tree: &Tree, mut directories: BTreeSet<Ino>) -> Result<Self> {
        let mut known = BTreeMap::new();
        while !directories.is_empty() {
            let names = pool.fs.names_of(tree, &directories)?.into_iter();
            let names: BTreeMap<_, _> =
                names.filter_map(|(ino, mut names)| Some((ino, names.pop_first()?))).collect();
            directories = names.values().map(|(parent, _)| *parent).collect();
            known.extend(names);
            directories.retain(|directory| !known.contains_key(directory));
        }
        Ok(Self(known))
    }

    /// None if a program has removed or moved a live directory on the way meanwhile.
    fn path(&self, (directory, name): &Name) -> Option<String> {
        let (mut names, mut at) = (vec![&name[..]], *directory);
        while at != ROOT {
            let (parent, name) = self.0.get(&at).filter(|_| names.len() <= self.0.len())?;
            names.push(name);
            at = *parent;
        }
        names.reverse();
        Some(escape(&names.join(&b'/')))
    }
}

/// With no `to`, it compares with the live files.
pub fn diff(pool: &Pool, from: &str, to: Option<&str>, progress: &Progress) -> Result<Vec<Difference>> {
    let from = Tree::Of(find(pool, from)?);
    let to = to.map(|name| find(pool, name)).transpose()?.map_or(Tree::Live, Tree::Of);
    if to.snapshot().is_none()
        && let Err(error) = pool.fs.snapshots.collect_stores()
    {
        log::warn!("a diff may lack what programs have stored through mappings: {error}");
    }
    let mut comparison = pool.fs.transitions.compare(from.clone(), to.clone(), Position::default());
    let mut findings = Findings::default();
    while let Some(page) = comparison.next_page()? {
        if progress.is_cancelled() {
            return Err(store::Error::Cancelled.into());
        }
        page.into_iter().for_each(|(ino, change)| findings.note(ino, change));
    }
    let Findings { moves, modified, reused, .. } = findings;
    let modified_names = pool.fs.names_of(&to, &modified)?;
    let lost = moves.values().flat_map(|moves| &moves.lost);
    let gained = moves.values().flat_map(|moves| &moves.gained).chain(modified_names.values().flatten());
    let before = Paths::of(pool, &from, lost.map(|(directory, _)| *directory).collect())?;
    let after = Paths::of(pool, &to, gained.map(|(directory, _)| *directory).collect())?;

    let plain = |change| move |path| Difference { path, change, from: None };
    let mut found =
        BTreeSet::from_iter(modified.contains(&ROOT).then(|| ".".into()).map(plain(Kind::Modified)));
    found.extend(
        modified_names.values().flatten().filter_map(|name| after.path(name)).map(plain(Kind::Modified)),
    );
    for (ino, Moves { lost, gained }) in moves {
        let mut lost = BTreeSet::from_iter(lost.iter().filter_map(|name| before.path(name)));
        let mut gained = BTreeSet::from_iter(gained.iter().filter_map(|name| after.path(name)));
        // A file that was moved into a new directory of its old one's name is where it was.
        lost.retain(|path| !gained.remove(path));
        for path in gained {
            found.remove(&plain(Kind::Modified)(path.clone()));
            let from = (!reused.contains(&ino)).then(|| lost.pop_first()).flatten();
            if from.is_some() && modified.contains(&ino) {
                found.insert(plain(Kind::Modified)(path.clone()));
            }
            found.insert(Difference {
                path,
                change: if from.is_some() { Kind::Renamed } else { Kind::Added },
                from,
            });
        }
        found.extend(lost.into_iter().map(plain(Kind::Removed)));
    }
    let mut found = Vec::from_iter(found);
    // This is how editors and rsync change a file.
    found.dedup_by(|next, kept| {
        let is_replaced =
            next.path == kept.path && (kept.change, next.change) == (Kind::Removed, Kind::Added);
        kept.change = if is_replaced { Kind::Modified } else { kept.change };
        is_replaced
    });
    Ok(found)
}

//! The tree of names: every entry has an inode, and every inode can be reached from the root.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::mender::Mender;
use super::problem::Problem;
use super::tables::{Row, note_key};
use crate::meta::Result;
use crate::meta::key::{Key, Table};
use crate::meta::records::{Entry, Ino, Inode, ROOT};

const NAMING: u8 = b'n';
const LOST_AND_FOUND: &str = "lost+found";

/// The note of an inode's names.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Naming {
    count: u32,
    /// The directory and the position of the first name.
    directory: Ino,
    position: u64,
    /// The inode is a directory whose parents are known to lead to the root.
    is_rooted: bool,
}

impl Naming {
    fn first(directory: Ino, position: u64) -> Self {
        Self { count: 1, directory, position, is_rooted: false }
    }

    fn key(&self) -> Key {
        Table::Entry.key(&[self.directory, self.position])
    }
}

fn naming_of(mender: &Mender, ino: Ino) -> Result<Option<Naming>> {
    mender.tables.get(&note_key(NAMING, ino))
}

fn note_naming(mender: &Mender, ino: Ino, naming: Naming) -> Result<()> {
    mender.tables.put(&note_key(NAMING, ino), &naming)
}

pub fn mend_names(mender: &mut Mender) -> Result<()> {
    count_names(mender)?;
    // Cycles of directories are broken first, since lost+found must not be inside one.
    for row in mender.tables.all::<1, Inode>(Table::Inode) {
        let Row { numbers: [ino], value: inode, .. } = row?;
        if inode.is_directory() {
            break_cycle_above(mender, ino)?;
        }
    }
    for row in mender.tables.all::<1, Inode>(Table::Inode) {
        let Row { numbers: [ino], value: inode, .. } = row?;
        if ino != ROOT && inode.links > 0 && naming_of(mender, ino)?.is_none() {
            put_in_lost_and_found(mender, ino, &format!("#{ino}"))?;
            mender.problems.insert((ino, Problem::NameLost));
        }
    }
    Ok(())
}

fn count_names(mender: &mut Mender) -> Result<()> {
    for row in mender.tables.all(Table::Entry) {
        let Row { key, numbers: [directory, position], value: Entry { ino, name } } = row?;
        let inode = mender.tables.inode(ino)?;
        if inode.is_none() {
            mender.removed.entry(directory).or_default().push(name);
        }
        let Some(inode) = inode.filter(|inode| inode.links > 0 && ino != ROOT) else {
            mender.tables.delete(&key)?;
            continue;
        };
        match naming_of(mender, ino)? {
            None => note_naming(mender, ino, Naming::first(directory, position))?,
            Some(first) if !inode.is_directory() => {
                note_naming(mender, ino, Naming { count: first.count.saturating_add(1), ..first })?;
            }
            // A directory has one name, and its inode knows which parent that is in.
            Some(first) if inode.parent == directory && first.directory != directory => {
                mender.tables.delete(&first.key())?;
                note_naming(mender, ino, Naming::first(directory, position))?;
            }
            Some(_) => mender.tables.delete(&key)?,
        }
    }
    Ok(())
}

/// Breaks any cycle among a directory's parents by removing one name. The directory that loses its name
/// gets one in lost+found later, so all the directories below it count as rooted.
fn break_cycle_above(mender: &Mender, mut directory: Ino) -> Result<()> {
    let mut passed = BTreeSet::new();
    while let Some(naming) = naming_of(mender, directory)?.filter(|naming| !naming.is_rooted) {
        if !passed.insert(directory) {
            mender.tables.delete(&naming.key())?;
            mender.tables.delete(&note_key(NAMING, directory))?;
            break;
        }
        directory = naming.directory;
    }
    for directory in passed {
        if let Some(naming) = naming_of(mender, directory)? {
            note_naming(mender, directory, Naming { is_rooted: true, ..naming })?;
        }
    }
    Ok(())
}

/// Tries `name`, and then that name with a number, until one is free or `will_do` accepts the inode that
/// has it. Returns the place, the name, and that inode if there is one.
fn place_for(
    mender: &Mender,
    directory: Ino,
    name: &str,
    will_do: impl Fn(&Inode) -> bool,
) -> Result<(Naming, Vec<u8>, Option<Ino>)> {
    let (mut tried, mut number) = (name.as_bytes().to_vec(), 0);
    loop {
        let naming = Naming::first(directory, crate::fs::position(&mender.name_key, &tried));
        match mender.tables.get::<Entry>(&naming.key())? {
            None => return Ok((naming, tried, None)),
            Some(Entry { ino, .. }) if mender.tables.inode(ino)?.is_some_and(|inode| will_do(&inode)) => {
                return Ok((naming, tried, Some(ino)));
            }
            Some(_) => number += 1,
        }
        tried = format!("{name}.{number}").into_bytes();
    }
}

fn give_name(mender: &Mender, ino: Ino, naming: Naming, name: Vec<u8>) -> Result<()> {
    mender.keep_for_snapshots(naming.directory)?;
    mender.tables.put_born(&naming.key(), &Entry { ino, name }, mender.era)?;
    note_naming(mender, ino, naming)
}

pub fn put_in_lost_and_found(mender: &mut Mender, ino: Ino, name: &str) -> Result<()> {
    let folder = match mender.lost_and_found {
        Some(folder) => folder,
        None => find_or_make_lost_and_found(mender)?,
    };
    mender.lost_and_found = Some(folder);
    let (naming, name, _) = place_for(mender, folder, name, |_| false)?;
    give_name(mender, ino, naming, name)
}

/// Files may have been private only by the folder that they were in. So a folder that others own
/// or can enter is not used.
fn find_or_make_lost_and_found(mender: &mut Mender) -> Result<Ino> {
    let new = mender.blank_inode(libc::S_IFDIR)?;
    let is_private = |found: &Inode| found.is_directory() && found.uid == new.uid && found.mode & 0o077 == 0;
    let (naming, name, existing) = place_for(mender, ROOT, LOST_AND_FOUND, is_private)?;
    if let Some(existing) = existing {
        return Ok(existing);
    }
    let folder = mender.add_inode(&new)?;
    give_name(mender, folder, naming, name).map(|()| folder)
}

/// Sets each inode's links, parent and number of entries, and returns how many inodes there are.
pub fn mend_links(mender: &Mender) -> Result<u64> {
    let mut inodes = 0;
    for row in mender.tables.all::<1, Inode>(Table::Inode) {
        let Row { numbers: [ino], value: before, .. } = row?;
        let (naming, mut inode) = (naming_of(mender, ino)?, before.clone());
        inode.links = naming.map_or((ino == ROOT).into(), |naming| naming.count);
        if inode.links == 0 {
            mender.tables.put(&Table::Orphan.key(&[ino]), &())?;
        } else if inode.is_directory() {
            (inode.links, inode.size, inode.parent) = (2, 0, naming.map_or(ROOT, |naming| naming.directory));
            for entry in mender.tables.rows::<2, Entry>(Table::Entry.under(&[ino])) {
                let is_directory =
                    mender.tables.inode(entry?.value.ino)?.is_some_and(|child| child.is_directory());
                (inode.links, inode.size) = (inode.links.saturating_add(is_directory.into()), inode.size + 1);
            }
        }
        if inode != before {
            mender.tables.put_inode(ino, &inode)?;
        }
        inodes += 1;
    }
    Ok(inodes)
}

/// An inode's path, which is empty for the root. None for an inode that has no name.
pub fn path_of(mender: &Mender, mut ino: Ino) -> Result<Option<Vec<u8>>> {
    let mut path = Vec::new();
    while ino != ROOT {
        let Some(naming) = naming_of(mender, ino)? else { return Ok(None) };
        let name = mender.tables.get::<Entry>(&naming.key())?.map(|entry| entry.name).unwrap_or_default();
        (path, ino) = ([b"/", &name[..], &path].concat(), naming.directory);
    }
    Ok(Some(path))
}

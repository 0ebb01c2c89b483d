//! The tree of names: every entry has an inode, and every inode can be reached from the root.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Mender;
use super::tables::{Row, note_key};
use crate::fs::Filesystem;
use crate::meta::Result;
use crate::meta::key::{Key, Table};
use crate::meta::records::{Entry, Ino, Inode, ROOT};
use crate::pool::repair::report::Problem;

const NAMING: u8 = b'n';
const LOST_AND_FOUND: &str = "lost+found";

/// The note of an inode's names.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Naming {
    count: u32,
    /// Where the first is.
    directory: Ino,
    position: u64,
    /// Of a directory: its parents are known to lead to the root.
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

impl Mender<'_> {
    fn naming(&self, ino: Ino) -> Result<Option<Naming>> {
        self.tables.get(&note_key(NAMING, ino))
    }

    fn note_naming(&self, ino: Ino, naming: Naming) -> Result<()> {
        self.tables.put(&note_key(NAMING, ino), &naming)
    }

    pub(super) fn mend_names(&mut self) -> Result<()> {
        self.count_names()?;
        // Cycles first, since lost+found must not be inside one.
        for row in self.tables.all::<1, Inode>(Table::Inode) {
            let Row { numbers: [ino], value: inode, .. } = row?;
            if inode.is_directory() {
                self.break_cycle_above(ino)?;
            }
        }
        for row in self.tables.all::<1, Inode>(Table::Inode) {
            let Row { numbers: [ino], value: inode, .. } = row?;
            if ino != ROOT && inode.links > 0 && self.naming(ino)?.is_none() {
                self.put_in_lost_and_found(ino, &format!("#{ino}"))?;
                self.problems.insert((ino, Problem::NameLost));
            }
        }
        Ok(())
    }

    fn count_names(&mut self) -> Result<()> {
        for row in self.tables.all(Table::Entry) {
            let Row { key, numbers: [directory, position], value: Entry { ino, name } } = row?;
            let inode = self.tables.inode(ino)?;
            if inode.is_none() {
                self.removed.entry(directory).or_default().push(name);
            }
            let Some(inode) = inode.filter(|inode| inode.links > 0 && ino != ROOT) else {
                self.tables.delete(&key)?;
                continue;
            };
            match self.naming(ino)? {
                None => self.note_naming(ino, Naming::first(directory, position))?,
                Some(first) if !inode.is_directory() => {
                    self.note_naming(ino, Naming { count: first.count.saturating_add(1), ..first })?;
                }
                // A directory has one name, and its inode knows which parent that is in.
                Some(first) if inode.parent == directory && first.directory != directory => {
                    self.tables.delete(&first.key())?;
                    self.note_naming(ino, Naming::first(directory, position))?;
                }
                Some(_) => self.tables.delete(&key)?,
            }
        }
        Ok(())
    }

    /// A directory that loses its name here gets one in lost+found, so all below it count as rooted.
    fn break_cycle_above(&self, mut directory: Ino) -> Result<()> {
        let mut passed = BTreeSet::new();
        while let Some(naming) = self.naming(directory)?.filter(|naming| !naming.is_rooted) {
            if !passed.insert(directory) {
                self.tables.delete(&naming.key())?;
                self.tables.delete(&note_key(NAMING, directory))?;
                break;
            }
            directory = naming.directory;
        }
        for directory in passed {
            if let Some(naming) = self.naming(directory)? {
                self.note_naming(directory, Naming { is_rooted: true, ..naming })?;
            }
        }
        Ok(())
    }

    /// Tries `name`, and then the same with a number, until one is free or `will_do` for what has it.
    fn place_for(
        &self,
        directory: Ino,
        name: &str,
        will_do: impl Fn(&Inode) -> bool,
    ) -> Result<(Naming, Vec<u8>, Option<Ino>)> {
        let (mut tried, mut number) = (name.as_bytes().to_vec(), 0);
        loop {
            let naming = Naming::first(directory, Filesystem::position(&self.name_key, &tried));
            match self.tables.get::<Entry>(&naming.key())? {
                None => return Ok((naming, tried, None)),
                Some(Entry { ino, .. }) if self.tables.inode(ino)?.is_some_and(|inode| will_do(&inode)) => {
                    return Ok((naming, tried, Some(ino)));
                }
                Some(_) => number += 1,
            }
            tried = format!("{name}.{number}").into_bytes();
        }
    }

    fn give_name(&self, ino: Ino, naming: Naming, name: Vec<u8>) -> Result<()> {
        self.tables.put(&naming.key(), &Entry { ino, name })?;
        self.note_naming(ino, naming)
    }

    pub(super) fn put_in_lost_and_found(&mut self, ino: Ino, name: &str) -> Result<()> {
        let folder = match self.lost_and_found {
            Some(folder) => folder,
            None => self.find_or_make_lost_and_found()?,
        };
        self.lost_and_found = Some(folder);
        let (naming, name, _) = self.place_for(folder, name, |_| false)?;
        self.give_name(ino, naming, name)
    }

    /// Files may have been private only by the folder that they were in. So a folder that others own
    /// or can enter is not used.
    fn find_or_make_lost_and_found(&mut self) -> Result<Ino> {
        let new = self.blank_inode(libc::S_IFDIR)?;
        let is_private =
            |found: &Inode| found.is_directory() && found.uid == new.uid && found.mode & 0o077 == 0;
        let (naming, name, existing) = self.place_for(ROOT, LOST_AND_FOUND, is_private)?;
        if let Some(existing) = existing {
            return Ok(existing);
        }
        let folder = self.add_inode(&new)?;
        self.give_name(folder, naming, name).map(|()| folder)
    }

    /// Sets each inode's links, parent and number of entries, and returns how many inodes there are.
    pub(super) fn mend_links(&self) -> Result<u64> {
        let mut inodes = 0;
        for row in self.tables.all::<1, Inode>(Table::Inode) {
            let Row { numbers: [ino], value: before, .. } = row?;
            let (naming, mut inode) = (self.naming(ino)?, before.clone());
            inode.links = naming.map_or((ino == ROOT).into(), |naming| naming.count);
            if inode.links == 0 {
                self.tables.put(&Table::Orphan.key(&[ino]), &())?;
            } else if inode.is_directory() {
                (inode.links, inode.size, inode.parent) =
                    (2, 0, naming.map_or(ROOT, |naming| naming.directory));
                for entry in self.tables.rows::<2, Entry>(Table::Entry.under(&[ino])) {
                    let is_directory =
                        self.tables.inode(entry?.value.ino)?.is_some_and(|child| child.is_directory());
                    (inode.links, inode.size) =
                        (inode.links.saturating_add(is_directory.into()), inode.size + 1);
                }
            }
            if inode != before {
                self.tables.put_inode(ino, &inode)?;
            }
            inodes += 1;
        }
        Ok(inodes)
    }

    /// Empty for the root, and none for an inode that has no name.
    pub(super) fn path_of(&self, mut ino: Ino) -> Result<Option<Vec<u8>>> {
        let mut path = Vec::new();
        while ino != ROOT {
            let Some(naming) = self.naming(ino)? else { return Ok(None) };
            let name = self.tables.get::<Entry>(&naming.key())?.map(|entry| entry.name).unwrap_or_default();
            (path, ino) = ([b"/", &name[..], &path].concat(), naming.directory);
        }
        Ok(Some(path))
    }
}

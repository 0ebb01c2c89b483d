//! Whether the staged changes turn their base into a tree: each inode has as many names as it says, each
//! directory has one name and leads up to the root, and no name leads to nothing.
//!
//! The base is such a tree already, so only what the changes touch is looked at. No memory grows with them.

use std::collections::HashSet;

use super::staged::{Names, Part, Staged, after, staged_from};
use crate::fs::comparison::{Change, Tree};
use crate::fs::error::{Result, require};
use crate::fs::tables::Tables;
use crate::fs::xattr;
use crate::meta::View;
use crate::meta::key::{Key, Table};
use crate::meta::records::{Ino, Inode, ROOT};

const PAGE_RECORDS: usize = 512;
const MAX_REMEMBERED_DIRECTORIES: usize = 1 << 16;
/// About what replacing one record logs: the new one, the old one's history, and their references.
pub const CHANGE_BYTES: u64 = 160;

/// What the staged records of one inode add up to.
#[derive(Clone, Default)]
struct Sum {
    ino: Ino,
    entries: i64,
    subdirectories: i64,
    has_entries: bool,
    has_inode: bool,
    xattr_name_bytes: i64,
    names: Names,
}

pub struct Check<'a> {
    tables: &'a Tables,
    base: &'a Tree,
    next_key: Key,
    sum: Option<Sum>,
    /// Some of the directories that are known to lead up to the root.
    rooted: HashSet<Ino>,
    /// About what the journal will grow by. Each staged record goes as its change is made, so only what
    /// becomes history counts.
    pub growth_bytes: u64,
}

impl<'a> Check<'a> {
    pub fn new(tables: &'a Tables, base: &'a Tree) -> Self {
        Self { tables, base, next_key: Key::new(), sum: None, rooted: HashSet::new(), growth_bytes: 0 }
    }

    /// Tells whether there is more to check.
    pub fn step(&mut self) -> Result<bool> {
        let mut rooted = std::mem::take(&mut self.rooted);
        let (sum, last_key, growth_bytes) = self.tables.read(|view| {
            let (trees, mut sum) = (Trees { view, base: self.base }, self.sum.clone());
            let (mut last_key, mut growth_bytes) = (None, 0);
            for record in staged_from(view, self.next_key.clone()).take(PAGE_RECORDS) {
                let (key, ino, staged) = record?;
                if let Some(ended) = sum.take_if(|sum| sum.ino != ino) {
                    trees.judge(&ended, &mut rooted)?;
                }
                trees.add(sum.get_or_insert(Sum { ino, ..Sum::default() }), staged)?;
                let is_old = self.base.snapshot().is_some_and(|base| ino <= base.record.last_ino);
                (last_key, growth_bytes) = (Some(key), growth_bytes + if is_old { CHANGE_BYTES } else { 0 });
            }
            if let Some(ended) = sum.take_if(|_| last_key.is_none()) {
                trees.judge(&ended, &mut rooted)?;
            }
            if last_key.is_none() {
                let root = trees.now(ROOT)?.filter(|root| root.is_directory() && root.parent == ROOT);
                require(root.is_some(), "it has no root")?;
            }
            Ok((sum, last_key, growth_bytes))
        })?;
        (self.sum, self.rooted, self.growth_bytes) = (sum, rooted, self.growth_bytes + growth_bytes);
        Ok(last_key.map(|key| self.next_key = after(&key)).is_some())
    }
}

/// The base, and the base with the staged changes made.
#[derive(Clone, Copy)]
struct Trees<'a> {
    view: &'a View,
    base: &'a Tree,
}

impl Trees<'_> {
    fn was(self, ino: Ino) -> Result<Option<Inode>> {
        Ok(self.base.inode(self.view, ino)?)
    }

    fn now(self, ino: Ino) -> Result<Option<Inode>> {
        match self.view.get(&Part::Inode.key(ino, &[]))? {
            Some(Change::Inode { now, .. }) => Ok(Some(now)),
            Some(_) => Ok(None),
            None => self.was(ino),
        }
    }

    fn add(self, sum: &mut Sum, staged: Staged) -> Result<()> {
        match staged {
            Staged::Names(names) => sum.names = names,
            Staged::Change(Change::Entry { was, now, .. }) => {
                let old = was.map(|ino| self.was(ino)).transpose()?.flatten();
                let new = now.map(|ino| self.now(ino)).transpose()?.flatten();
                sum.has_entries = true;
                sum.entries += i64::from(now.is_some()) - i64::from(was.is_some());
                sum.subdirectories +=
                    i64::from(directory(&new).is_some()) - i64::from(directory(&old).is_some());
            }
            Staged::Change(Change::Gone | Change::Inode { .. }) => sum.has_inode = true,
            Staged::Change(Change::Xattr { name, value }) => {
                let number = self.was(sum.ino)?.and(self.base.number(sum.ino));
                let key = number.map(|number| [&Table::Xattr.key(&[number])[..], &name].concat());
                let existed =
                    key.map(|key| self.view.file_record::<()>(&key)).transpose()?.flatten().is_some();
                sum.xattr_name_bytes +=
                    (i64::from(value.is_some()) - i64::from(existed)) * (name.len() as i64 + 1);
            }
            Staged::Change(Change::Bytes { .. }) => {}
        }
        Ok(())
    }

    fn judge(self, sum: &Sum, rooted: &mut HashSet<Ino>) -> Result<()> {
        let (ino, was, now) = (sum.ino, self.was(sum.ino)?, self.now(sum.ino)?);
        let names = |inode: &Option<Inode>| match inode {
            Some(inode) if ino != ROOT => {
                if inode.is_directory() {
                    1
                } else {
                    u64::from(inode.links)
                }
            }
            _ => 0,
        };
        let are_names_right = names(&was) + sum.names.added == names(&now) + sum.names.removed;
        require(are_names_right, "an inode has more or fewer names than it says")?;
        let listed_bytes =
            was.as_ref().map_or(0, |was| i64::from(was.xattr_name_bytes)) + sum.xattr_name_bytes;
        require(listed_bytes <= xattr::MAX_BYTES as i64, "a file has too many extended attributes")?;

        let (old, new) = (directory(&was), directory(&now));
        let size = |inode: Option<&Inode>| inode.map_or(0, |inode| i128::from(inode.size));
        let are_entries_right =
            size(old) + i128::from(sum.entries) == size(new) && (sum.has_inode || !sum.has_entries);
        require(are_entries_right, "a directory has more or fewer entries than it says")?;
        if let Some(new) = new {
            let links = old.map_or(2, |old| i64::from(old.links)) + sum.subdirectories;
            if links != i64::from(new.links) {
                self.survey(ino, None)?;
            }
            let is_in_parent = match (sum.names.added, old) {
                _ if ino == ROOT => true,
                (0, Some(old)) => old.parent == new.parent,
                (0, None) => self.survey(new.parent, Some(ino))?,
                _ => sum.names.directory == new.parent,
            };
            require(is_in_parent, "a directory is not in its parent")?;
            self.follow_to_root(ino, rooted)?;
        } else if let Some(old) = old.filter(|_| now.is_some() && sum.names.removed == 0) {
            self.survey(old.parent, None)?;
        }
        Ok(())
    }

    /// Checks a directory's links by all of its entries, and tells whether one of them leads to `child`. The
    /// changes alone do not show that where a name stays while its inode turns into a directory, or back.
    fn survey(self, ino: Ino, child: Option<Ino>) -> Result<bool> {
        let (mut links, mut has_child) = (2, false);
        let mut count = |found: Ino| {
            has_child |= child == Some(found);
            self.now(found).map(|inode| links += u64::from(directory(&inode).is_some()))
        };
        for entry in self.base.entries(self.view, ino, 0) {
            let (position, entry) = entry?;
            if self.view.get::<()>(&Part::Entry.key(ino, &[position]))?.is_none() {
                count(entry.ino)?;
            }
        }
        for staged in self.view.scan(Table::Staged.under(&[ino, Part::Entry as u64]), false) {
            if let ([], Change::Entry { now: Some(found), .. }) = staged? {
                count(found)?;
            }
        }
        let is_right = directory(&self.now(ino)?).is_some_and(|inode| u64::from(inode.links) == links);
        require(is_right, "a directory has more or fewer subdirectories than it says").map(|()| has_child)
    }

    /// A circle is found by Brent's method: it leads back to a mark that is moved on after ever more steps.
    fn follow_to_root(self, ino: Ino, rooted: &mut HashSet<Ino>) -> Result<()> {
        let (mut at, mut mark, mut steps, mut passed) = (ino, ino, 0u64, Vec::new());
        while at != ROOT && !rooted.contains(&at) {
            passed.extend((passed.len() < MAX_REMEMBERED_DIRECTORIES).then_some(at));
            let parent = directory(&self.now(at)?).map(|inode| inode.parent).filter(|parent| *parent != mark);
            require(parent.is_some(), "a directory does not lead up to the root")?;
            (at, steps) = (parent.unwrap_or(ROOT), steps + 1);
            mark = if steps.is_power_of_two() { at } else { mark };
        }
        if rooted.len() > MAX_REMEMBERED_DIRECTORIES {
            rooted.clear();
        }
        rooted.extend(passed);
        Ok(())
    }
}

fn directory(inode: &Option<Inode>) -> Option<&Inode> {
    inode.as_ref().filter(|inode| inode.is_directory())
}

//! One name in a directory, and the changes to it that a transaction can make.
//!
//! An entry's key is a hash of its name, which is also its position in a listing. So a position
//! stays valid whatever else changes, and a listing needs no state.

use super::error::{Errno, Result};
use super::inode::{MAX_NAME_BYTES, Node, load, save};
use super::whereabouts::hint;
use crate::meta::key::{Key, Table};
use crate::meta::records::{Entry, Ino, Inode, ROOT, Time};
use crate::meta::{Transaction, View, eras};

/// Positions 1 and 2 are `.` and `..`.
pub const DOTS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// A name in a directory, whether or not it exists.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub directory: Ino,
    name: &'a [u8],
    position: u64,
}

pub fn load_directory(view: &View, ino: Ino) -> Result<Inode> {
    let inode = load(view, ino)?;
    if inode.is_directory() { Ok(inode) } else { Err(Errno::NOTDIR.into()) }
}

impl<'a> Place<'a> {
    pub fn new(name_key: &[u8; 32], directory: Ino, name: &'a [u8]) -> Result<Self> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        if !is_valid_name(name) {
            return Err(Errno::INVAL.into());
        }
        Ok(Self { directory, name, position: position(name_key, name) })
    }

    pub fn hint(&self) -> u64 {
        hint(self.directory, self.position)
    }

    fn key(&self) -> Key {
        Table::Entry.key(&[self.directory, self.position])
    }

    pub fn entry(&self, view: &View) -> Result<Option<Entry>> {
        let entry: Option<Entry> = view.file_record(&self.key())?;
        Ok(entry.map(|entry| Entry { ino: eras::beside(self.directory, entry.ino), ..entry }))
    }

    fn find(&self, view: &View) -> Result<Option<Node>> {
        let entry = self.entry(view)?.filter(|entry| entry.name == self.name);
        entry.map(|Entry { ino, .. }| Ok(Node { ino, inode: load(view, ino)? })).transpose()
    }

    pub fn existing(&self, view: &View) -> Result<Node> {
        Ok(self.find(view)?.ok_or(Errno::NOENT)?)
    }

    fn change_directory(&self, changes: &mut Transaction, child: &Inode, step: i32) -> Result<()> {
        let mut directory = load_directory(changes, self.directory)?;
        if directory.links == 0 {
            return Err(Errno::NOENT.into());
        }
        directory.size = directory.size.saturating_add_signed(step.into());
        directory.links = directory.links.saturating_add_signed(if child.is_directory() { step } else { 0 });
        (directory.mtime, directory.ctime) = (child.ctime, child.ctime);
        save(changes, self.directory, &directory);
        Ok(())
    }

    /// Gives the node this name, and saves it. It leaves the count of links to the caller.
    pub fn insert(&self, changes: &mut Transaction, node: &mut Node) -> Result<()> {
        match self.entry(changes)? {
            Some(entry) if entry.name == self.name => return Err(Errno::EXIST.into()),
            // Another name has the same 63-bit hash.
            Some(_) => return Err(Errno::NOSPC.into()),
            None => {}
        }
        let entry = Entry { ino: node.ino, name: self.name.to_vec() };
        changes.put(self.key(), &entry);
        node.inode.parent = match node.inode.is_directory() {
            true => self.directory,
            false if changes.totals()?.era > 0 => self.hint(),
            false => 0,
        };
        save(changes, node.ino, &node.inode);
        self.change_directory(changes, &node.inode, 1)
    }

    fn take(&self, changes: &mut Transaction) -> Result<Node> {
        let mut node = self.existing(changes)?;
        node.inode.ctime = Time::now();
        changes.delete(self.key());
        self.change_directory(changes, &node.inode, -1)?;
        Ok(node)
    }

    /// Removes the name. Returns the inode if that was its last name.
    pub fn unlink(&self, changes: &mut Transaction, is_directory: bool) -> Result<Option<Ino>> {
        let Node { ino, mut inode } = self.take(changes)?;
        inode.links = match (inode.is_directory(), is_directory) {
            (true, false) => return Err(Errno::ISDIR.into()),
            (false, true) => return Err(Errno::NOTDIR.into()),
            (true, true) if inode.size > 0 => return Err(Errno::NOTEMPTY.into()),
            (true, true) => 0,
            (false, false) => inode.links.saturating_sub(1),
        };
        save(changes, ino, &inode);
        if inode.links == 0 {
            changes.put(Table::Orphan.key(&[ino]), &());
        }
        Ok((inode.links == 0).then_some(ino))
    }

    /// Renames. Returns the inode that was at `to`, if that was its last name.
    pub fn move_to(&self, changes: &mut Transaction, to: Place, mode: RenameMode) -> Result<Option<Ino>> {
        let (source, mut orphan) = (self.existing(changes)?, None);
        let target = to.find(changes)?;
        match (&target, mode) {
            (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
            (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
            (Some(target), _) if target.ino == source.ino => return Ok(None),
            _ => to.require_outside(changes, &source)?,
        }
        let mut exchanged = None;
        if let (Some(target), RenameMode::Exchange) = (&target, mode) {
            self.require_outside(changes, target)?;
            exchanged = Some(to.take(changes)?);
        } else if target.is_some() {
            orphan = to.unlink(changes, source.inode.is_directory())?;
        }
        let replaced = target.map(|target| Table::Inode.key(&[target.ino]));
        [self.key(), to.key()].into_iter().chain(replaced).for_each(|key| changes.tie(source.ino, &key));
        let mut moved = self.take(changes)?;
        to.insert(changes, &mut moved)?;
        exchanged.map(|mut node| self.insert(changes, &mut node)).transpose()?;
        Ok(orphan)
    }

    /// A directory cannot move into itself.
    fn require_outside(&self, view: &View, moved: &Node) -> Result<()> {
        if !moved.inode.is_directory() || moved.inode.parent == self.directory {
            return Ok(());
        }
        let mut ancestor = self.directory;
        for _ in 0..view.totals()?.inodes {
            match ancestor {
                ROOT => return Ok(()),
                _ if ancestor == moved.ino => break,
                _ => ancestor = load(view, ancestor)?.parent,
            }
        }
        Err(Errno::INVAL.into())
    }
}

/// Where a name is in its directory. `name_key` is the pool's key for "names".
pub fn position(name_key: &[u8; 32], name: &[u8]) -> u64 {
    let hash = u64::from_le_bytes(blake3::keyed_hash(name_key, name).as_bytes().as_chunks().0[0]);
    (hash >> 1).clamp(DOTS + 1, i64::MAX as u64 - 1)
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

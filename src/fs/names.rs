//! Directories: looking names up, listing them, and making, moving and removing them.

use std::sync::Arc;

use super::entry::{DOTS, Place, RenameMode, load_directory};
use super::error::{Errno, Error, Result};
use super::inode::{Node, load, require_live, save};
use super::lifetime::Lifetimes;
use super::likeness::{self, Likeness};
use super::snapshots::{Snapshots, folder_inode};
use super::tables::Tables;
use super::xattr;
use crate::meta::eras::{self, FOLDER};
use crate::meta::key::{self, Table};
use crate::meta::records::{Entry, Ino, Inode, Time};
use crate::meta::{self, Transaction, decode};

pub(super) const MAX_LINKS: u32 = i32::MAX as u32;
pub(super) const MAX_TARGET_BYTES: usize = 4095;

#[derive(Clone, Copy, Debug, Default)]
pub struct NewNode<'a> {
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Where a symbolic link points.
    pub target: &'a [u8],
}

/// What a change of names does to the directory's time of modification.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DirectoryTime {
    Stamped,
    Kept,
}

impl DirectoryTime {
    fn during<T>(
        self,
        changes: &mut Transaction,
        directory: Ino,
        change: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        if self == Self::Stamped {
            return change(changes);
        }
        let mtime = load_directory(changes, directory)?.mtime;
        let result = change(changes)?;
        let inode = Inode { mtime, ..load_directory(changes, directory)? };
        save(changes, directory, &inode);
        Ok(result)
    }
}

pub(super) struct Names {
    tables: Tables,
    lifetimes: Arc<Lifetimes>,
    snapshots: Arc<Snapshots>,
    /// Keys the hashes of names, so that nobody can make two collide.
    name_key: [u8; 32],
}

impl Names {
    pub fn new(
        tables: Tables,
        lifetimes: Arc<Lifetimes>,
        snapshots: Arc<Snapshots>,
        name_key: [u8; 32],
    ) -> Self {
        Self { tables, lifetimes, snapshots, name_key }
    }

    /// A name that is to be changed.
    fn place<'a>(&self, directory: Ino, name: &'a [u8]) -> Result<Place<'a>> {
        require_live(directory)?;
        if self.snapshots.is_folder(directory, name)? && self.lookup(directory, name)?.ino == FOLDER {
            return Err(Errno::ROFS.into());
        }
        Place::new(&self.name_key, directory, name)
    }

    pub fn hold_by_name(&self, node: &Node, directory: Ino, name: &[u8]) {
        let place =
            (node.inode.parent == 0).then(|| Place::new(&self.name_key, directory, name).ok()).flatten();
        self.lifetimes.hold(node.ino, place.map_or(0, |place| place.hint()));
    }

    /// Gives a file that has just been changed the hint by which `diff` finds its name, if it lacks one.
    pub fn leave_hint(&self, ino: Ino) {
        let Some(parent) = self.snapshots.has_had_any().then(|| self.lifetimes.take_hint(ino)).flatten()
        else {
            return;
        };
        // A hint that cannot be stored only makes `diff` search.
        let _ = self.tables.change(|changes| {
            let inode = load(changes, ino)?;
            if inode.parent == 0 {
                save(changes, ino, &Inode { parent, ..inode });
            }
            Ok(())
        });
    }

    /// Whether the directory has a real entry of this name.
    pub fn has_entry(&self, directory: Ino, name: &[u8]) -> bool {
        Place::new(&self.name_key, directory, name)
            .and_then(|place| self.tables.read(|view| place.existing(view)))
            .is_ok()
    }

    pub fn node(&self, ino: Ino) -> Result<Node> {
        if ino == FOLDER { self.snapshots.folder_node() } else { self.tables.node(ino) }
    }

    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Node> {
        match name {
            // This is how the kernel opens a file handle, whatever the inode is.
            b"." => {
                Some(self.node(directory)?).filter(|node| node.inode.links > 0).ok_or(Errno::NOENT.into())
            }
            b".." => self.node(self.node(directory)?.inode.parent),
            _ if directory == FOLDER => self.snapshots.lookup(name),
            _ => {
                let place = Place::new(&self.name_key, directory, name)?;
                match self.tables.read(|view| place.existing(view)) {
                    Err(Error::Refused(Errno::NOENT)) if self.snapshots.is_folder(directory, name)? => {
                        self.node(FOLDER)
                    }
                    found => found,
                }
            }
        }
    }

    pub fn list(
        &self,
        directory: Ino,
        mut after: u64,
        mut visit: impl FnMut(u64, &[u8], &Node) -> bool,
    ) -> Result<()> {
        if directory == FOLDER {
            return self.snapshots.list(after, visit);
        }
        self.tables.read(|view| {
            let inode = load_directory(view, directory)?;
            let dots = [(1, &b"."[..], directory), (DOTS, b"..", inode.parent)];
            let mut show = |position: u64, name: &[u8], ino: Ino| {
                let inode = || if ino == FOLDER { folder_inode(view) } else { load(view, ino) };
                let goes_on = position <= after || visit(position, name, &Node { ino, inode: inode()? });
                // The position is remembered, in case the index fails and all this runs again.
                after = after.max(position);
                Result::Ok((goes_on, after))
            };
            let mut from = 0;
            for (position, name, ino) in dots {
                let (true, after) = show(position, name, ino)? else { return Ok(()) };
                from = after.saturating_add(1);
            }
            for entry in view.file_records(Table::Entry.key(&[directory, from]))? {
                let (key, value) = entry?;
                let ([_, position], _) = key::parse(&key).ok_or(meta::Error::Malformed)?;
                let Entry { ino, name } = decode(&value)?;
                match show(position, &name, eras::beside(directory, ino)) {
                    // A repair may leave a snapshot with a name whose inode is lost.
                    Err(Error::Refused(Errno::NOENT)) if directory > eras::MAX_INO => {}
                    shown => {
                        let (true, _) = shown? else { break };
                    }
                }
            }
            Ok(())
        })
    }

    fn make_node(
        &self,
        changes: &mut Transaction,
        directory: Ino,
        place: Option<Place>,
        new: NewNode,
    ) -> Result<Node> {
        let (parent, now) = (load_directory(changes, directory)?, Time::now());
        let totals = changes.change_totals(|totals| {
            (totals.last_ino, totals.inodes) =
                (totals.last_ino.saturating_add(1), totals.inodes.saturating_add(1));
        })?;
        let (NewNode { mode, uid, gid, device, .. }, ino) = (new, totals.last_ino);
        if ino > eras::MAX_INO {
            return Err(Errno::NOSPC.into());
        }
        let generation = self.tables.generation();
        let mut inode = Inode {
            mode,
            uid,
            gid,
            device,
            generation,
            atime: now,
            mtime: now,
            ctime: now,
            ..Inode::default()
        };
        if parent.mode & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
        }
        if inode.kind() == libc::S_IFLNK {
            inode.size = new.target.len() as u64;
            changes.put(Table::Symlink.key(&[ino]), new.target);
        } else {
            xattr::inherit(changes, (directory, &parent), ino, &mut inode, new.umask)?;
        }
        let mut node = Node { ino, inode };
        if let Some(place) = place {
            node.inode.links = if node.inode.is_directory() { 2 } else { 1 };
            place.insert(changes, &mut node)?;
        } else {
            save(changes, ino, &node.inode);
            changes.put(Table::Orphan.key(&[ino]), &());
        }
        Ok(node)
    }

    pub fn create(&self, directory: Ino, name: Option<&[u8]>, new: NewNode) -> Result<Node> {
        self.create_by(directory, name, new.target, |changes, place| {
            self.make_node(changes, directory, place, new)
        })
    }

    pub fn create_like(&self, directory: Ino, name: Option<&[u8]>, likeness: &Likeness) -> Result<Node> {
        let Likeness { inode, target, .. } = likeness;
        let new = NewNode { mode: inode.mode, device: inode.device, target, ..NewNode::default() };
        let time = if name.is_some() { DirectoryTime::Kept } else { DirectoryTime::Stamped };
        self.create_by(directory, name, target, |changes, place| {
            let node =
                time.during(changes, directory, |changes| self.make_node(changes, directory, place, new))?;
            likeness::impose(changes, node.ino, likeness)
        })
    }

    fn create_by(
        &self,
        directory: Ino,
        name: Option<&[u8]>,
        target: &[u8],
        make: impl Fn(&mut Transaction, Option<Place>) -> Result<Node>,
    ) -> Result<Node> {
        require_live(directory)?;
        let place = name.map(|name| self.place(directory, name)).transpose()?;
        if target.len() > MAX_TARGET_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        let node = self.tables.add(|changes| make(changes, place))?;
        self.lifetimes
            .hold(node.ino, place.filter(|_| node.inode.parent == 0).map_or(0, |place| place.hint()));
        if place.is_none() {
            self.lifetimes.orphaned(node.ino);
        }
        Ok(node)
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8], time: DirectoryTime) -> Result<Node> {
        let place = self.place(directory, name)?;
        // Programs that are refused with this error go on to copy the file.
        require_live(ino).map_err(|_| Errno::XDEV)?;
        let node = self.tables.add(|changes| {
            let mut inode = load(changes, ino)?;
            match inode.links {
                _ if inode.is_directory() => return Err(Errno::PERM.into()),
                MAX_LINKS.. => return Err(Errno::MLINK.into()),
                0 => changes.delete(Table::Orphan.key(&[ino])),
                _ => {}
            }
            (inode.links, inode.ctime) = (inode.links + 1, Time::now());
            let mut node = Node { ino, inode };
            time.during(changes, directory, |changes| place.insert(changes, &mut node))?;
            Ok(node)
        })?;
        if node.inode.links == 1 {
            self.lifetimes.adopted(ino);
        }
        Ok(node)
    }

    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let place = self.place(directory, name)?;
        self.tables
            .change(|changes| place.unlink(changes, is_directory))?
            .inspect(|ino| self.lifetimes.orphaned(*ino));
        Ok(())
    }

    pub fn unlink_quietly(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<()> {
        let place = self.place(directory, name)?;
        let orphan = self.tables.change(|changes| match place.existing(changes)?.ino == ino {
            true => DirectoryTime::Kept.during(changes, directory, |changes| place.unlink(changes, false)),
            false => Ok(None),
        })?;
        orphan.inspect(|ino| self.lifetimes.orphaned(*ino));
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let (from, to) = (self.place(from.0, from.1)?, self.place(to.0, to.1)?);
        self.tables
            .change(|changes| from.move_to(changes, to, mode))?
            .inspect(|ino| self.lifetimes.orphaned(*ino));
        Ok(())
    }

    pub fn rename_leaving_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        let (from, to) = (self.place(from.0, from.1)?, self.place(to.0, to.1)?);
        let whiteout = NewNode { mode: libc::S_IFCHR, uid, gid, ..NewNode::default() };
        let orphan = self.tables.add(|changes| {
            let orphan = from.move_to(changes, to, mode)?;
            // The name stays if both were links to one file.
            if from.entry(changes)?.is_none() {
                self.make_node(changes, from.directory, Some(from), whiteout)?;
            }
            Ok(orphan)
        })?;
        orphan.inspect(|ino| self.lifetimes.orphaned(*ino));
        Ok(())
    }
}

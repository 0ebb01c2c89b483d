//! Directories and their entries.
//!
//! An entry's key is a hash of its name, which is also its position in a listing. So a position
//! stays valid whatever else changes, and a listing needs no state.

use super::{Errno, Filesystem, MAX_NAME_BYTES, Node, Result, load, save, xattr};
use crate::meta::key::Table;
use crate::meta::records::{Entry, Ino, Inode, ROOT, Time};
use crate::meta::{Transaction, View};

/// Positions 1 and 2 are `.` and `..`.
pub(super) const DOTS: u64 = 2;
const MAX_LINKS: u32 = i32::MAX as u32;
const MAX_TARGET_BYTES: usize = 4095;

#[derive(Clone, Copy, Debug, Default)]
pub struct NewNode<'a> {
    pub mode: u32,
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// A name in a directory, whether or not it exists.
#[derive(Clone, Copy)]
struct Place<'a> {
    directory: Ino,
    name: &'a [u8],
    position: u64,
}

fn load_directory(view: &View, ino: Ino) -> Result<Inode> {
    let inode = load(view, ino)?;
    if inode.is_directory() { Ok(inode) } else { Err(Errno::NOTDIR.into()) }
}

impl Place<'_> {
    fn entry(&self, view: &View) -> Result<Option<Entry>> {
        Ok(view.get(&Table::Entry.key(&[self.directory, self.position]))?)
    }

    fn find(&self, view: &View) -> Result<Option<Node>> {
        let entry = self.entry(view)?.filter(|entry| entry.name == self.name);
        entry.map(|Entry { ino, .. }| Ok(Node { ino, inode: load(view, ino)? })).transpose()
    }

    fn existing(&self, view: &View) -> Result<Node> {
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

    /// Also saves the node, and leaves its count of links to the caller.
    fn insert(&self, changes: &mut Transaction, node: &mut Node) -> Result<()> {
        match self.entry(changes)? {
            Some(entry) if entry.name == self.name => return Err(Errno::EXIST.into()),
            // Another name has the same 63-bit hash.
            Some(_) => return Err(Errno::NOSPC.into()),
            None => {}
        }
        let entry = Entry { ino: node.ino, name: self.name.to_vec() };
        changes.put(Table::Entry.key(&[self.directory, self.position]), &entry);
        node.inode.parent = if node.inode.is_directory() { self.directory } else { 0 };
        save(changes, node.ino, &node.inode);
        self.change_directory(changes, &node.inode, 1)
    }

    fn take(&self, changes: &mut Transaction) -> Result<Node> {
        let mut node = self.existing(changes)?;
        node.inode.ctime = Time::now();
        changes.delete(Table::Entry.key(&[self.directory, self.position]));
        self.change_directory(changes, &node.inode, -1)?;
        Ok(node)
    }

    /// Returns the inode if that was its last name.
    fn unlink(&self, changes: &mut Transaction, is_directory: bool) -> Result<Option<Ino>> {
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

    /// Returns the inode that was at `to`, if that was its last name.
    fn move_to(&self, changes: &mut Transaction, to: Place, mode: RenameMode) -> Result<Option<Ino>> {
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

impl Filesystem {
    fn place<'a>(&self, directory: Ino, name: &'a [u8]) -> Result<Place<'a>> {
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        if !Self::is_valid_name(name) {
            return Err(Errno::INVAL.into());
        }
        Ok(Place { directory, name, position: Self::position(&self.name_key, name) })
    }

    /// Where a name is in its directory. `name_key` is the pool's key for "names".
    pub fn position(name_key: &[u8; 32], name: &[u8]) -> u64 {
        let hash = u64::from_le_bytes(blake3::keyed_hash(name_key, name).as_bytes().as_chunks().0[0]);
        (hash >> 1).clamp(DOTS + 1, i64::MAX as u64 - 1)
    }

    pub fn is_valid_name(name: &[u8]) -> bool {
        !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
    }

    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Node> {
        match name {
            // How the kernel opens a file handle, whatever the inode is.
            b"." => {
                Some(self.node(directory)?).filter(|node| node.inode.links > 0).ok_or(Errno::NOENT.into())
            }
            b".." => self.node(self.node(directory)?.inode.parent),
            _ => {
                let place = self.place(directory, name)?;
                self.store.meta.read(|view| place.existing(view))
            }
        }
    }

    /// Shows `visit` each entry after position `after`, with its own position, until it returns false.
    pub fn list(
        &self,
        directory: Ino,
        mut after: u64,
        mut visit: impl FnMut(u64, &[u8], &Node) -> bool,
    ) -> Result<()> {
        self.store.meta.read(|view| {
            let inode = load_directory(view, directory)?;
            let dots = [(1, &b"."[..], directory), (DOTS, b"..", inode.parent)];
            let mut show = |position: u64, name: &[u8], ino: Ino| {
                let goes_on =
                    position <= after || visit(position, name, &Node { ino, inode: load(view, ino)? });
                // Remembered, in case the index fails and all this runs again.
                after = after.max(position);
                Result::Ok((goes_on, after))
            };
            let mut from = 0;
            for (position, name, ino) in dots {
                let (true, after) = show(position, name, ino)? else { return Ok(()) };
                from = after.saturating_add(1);
            }
            let keys = Table::Entry.key(&[directory, from])..Table::Entry.under(&[directory]).end;
            for entry in view.scan(keys, false) {
                let ([_, position], Entry { ino, name }) = entry?;
                let (true, _) = show(position, &name, ino)? else { break };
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
        let generation = self.store.meta.epoch();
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

    /// The new node is held once. With no name it is an orphan until it is linked.
    pub fn create(&self, directory: Ino, name: Option<&[u8]>, new: NewNode) -> Result<Node> {
        let place = name.map(|name| self.place(directory, name)).transpose()?;
        if new.target.len() > MAX_TARGET_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        let node = self.add_metadata(|changes| self.make_node(changes, directory, place, new))?;
        self.hold(node.ino);
        if place.is_none() {
            self.orphaned(node.ino);
        }
        Ok(node)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        Ok(self.store.meta.read(|view| view.get(&Table::Symlink.key(&[ino])))?.ok_or(Errno::INVAL)?)
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Node> {
        let place = self.place(directory, name)?;
        let node = self.add_metadata(|changes| {
            let mut inode = load(changes, ino)?;
            match inode.links {
                _ if inode.is_directory() => return Err(Errno::PERM.into()),
                MAX_LINKS.. => return Err(Errno::MLINK.into()),
                0 => changes.delete(Table::Orphan.key(&[ino])),
                _ => {}
            }
            (inode.links, inode.ctime) = (inode.links + 1, Time::now());
            let mut node = Node { ino, inode };
            place.insert(changes, &mut node)?;
            Ok(node)
        })?;
        if node.inode.links == 1 {
            self.adopted(ino);
        }
        Ok(node)
    }

    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        let place = self.place(directory, name)?;
        self.change(|changes| place.unlink(changes, is_directory))?.inspect(|ino| self.orphaned(*ino));
        Ok(())
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        let (from, to) = (self.place(from.0, from.1)?, self.place(to.0, to.1)?);
        self.change(|changes| from.move_to(changes, to, mode))?.inspect(|ino| self.orphaned(*ino));
        Ok(())
    }

    /// In the same step, the old name becomes the device 0:0, with which an overlay hides a lower
    /// layer's file. It belongs to this user and group.
    pub fn rename_leaving_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        let (from, to) = (self.place(from.0, from.1)?, self.place(to.0, to.1)?);
        let whiteout = NewNode { mode: libc::S_IFCHR, uid, gid, ..NewNode::default() };
        let orphan = self.add_metadata(|changes| {
            let orphan = from.move_to(changes, to, mode)?;
            // The name stays if both were links to one file.
            if from.entry(changes)?.is_none() {
                self.make_node(changes, from.directory, Some(from), whiteout)?;
            }
            Ok(orphan)
        })?;
        orphan.inspect(|ino| self.orphaned(*ino));
        Ok(())
    }
}

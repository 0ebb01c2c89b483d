//! POSIX behaviour, with no FUSE types, so that it can be tested unmounted.
//!
//! [`Filesystem`] lists the operations, and hands each to the part that does it. The parts own what is kept
//! only in memory: the kernel's holds on inodes, the room set aside, and the streaks of sequential readers.
//!
//! What always holds here:
//! - Each operation is one transaction, except that freeing or sharing very many extents takes several.
//! - No operation sees a restore or a receive halfway, unless that has been held up (see `transition`).
//! - Room is taken before a change is made, so a change that was accepted can be committed.
//! - Permissions and locks are the kernel's business, and are not checked again.

pub mod acl;
mod aside;
mod attributes;
mod comparison;
mod data;
mod entry;
mod error;
mod inode;
mod lifetime;
mod likeness;
mod names;
mod pause;
mod ranges;
mod readahead;
mod snapshots;
mod tables;
mod transition;
mod walk;
mod whereabouts;
mod xattr;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use self::aside::SetAside;
pub use self::attributes::{AttributeChange, Privileges};
pub use self::comparison::{Change, Comparison, Position, Tree};
use self::data::Contents;
pub use self::data::{Allocation, Seek};
pub use self::entry::{RenameMode, is_valid_name, position};
pub use self::error::{Errno, Error, Result};
pub use self::inode::{MAX_FILE_BYTES, MAX_NAME_BYTES, Node};
use self::inode::{load, require_live};
use self::lifetime::Lifetimes;
pub use self::likeness::{Likeness, NameChange};
pub use self::names::NewNode;
use self::names::{DirectoryTime, Names};
pub use self::ranges::Ranges;
use self::snapshots::Listener;
pub use self::snapshots::Snapshots;
use self::tables::Tables;
pub use self::transition::{Intake, Obstacle, Origin, Receipt, Transitions};
pub use self::whereabouts::Name;
pub use self::xattr::XattrMode;
use crate::disk::{Buffer, PoolId};
use crate::meta::Meta;
use crate::meta::eras::FOLDER;
use crate::meta::key::Table;
use crate::meta::records::{Ino, ROOT};
use crate::store::{self, Reader, Store};
use crate::text::escape;

/// What `df` shows. The bytes are file bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub live_bytes: u64,
    /// The part of `live_bytes` that only snapshots have.
    pub held_bytes: u64,
    /// The part of `live_bytes` that compression surely saves.
    pub saved_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

pub struct Filesystem {
    /// The mount's own reader, with its counts and what was read ahead for it.
    pub reader: Reader,
    pub snapshots: Arc<Snapshots>,
    pub transitions: Transitions,
    store: Arc<Store>,
    tables: Tables,
    set_aside: Arc<SetAside>,
    lifetimes: Arc<Lifetimes>,
    names: Names,
    contents: Contents,
    listener: Arc<OnceLock<Listener>>,
}

impl Filesystem {
    pub fn load(pool: PoolId, meta: Arc<Meta>, store: Arc<Store>) -> Result<Self> {
        let tables = Tables::new(meta.clone(), store.clone());
        let listener = Arc::<OnceLock<Listener>>::default();
        let snapshots = Arc::new(Snapshots::load(meta, tables.clone(), listener.clone())?);
        let set_aside = Arc::new(SetAside::new(tables.clone(), store.clone()));
        let lifetimes = Arc::new(Lifetimes::load(tables.clone(), set_aside.clone())?);
        let name_key = pool.key("names", &[]);
        let names = Names::new(tables.clone(), lifetimes.clone(), snapshots.clone(), name_key);
        let transitions = Transitions::load(
            tables.clone(),
            store.clone(),
            (lifetimes.clone(), snapshots.clone()),
            name_key,
        )?;
        let contents = Contents::new(tables.clone(), store.clone(), set_aside.clone(), lifetimes.clone());
        Ok(Self {
            reader: Reader::default(),
            snapshots,
            transitions,
            store,
            tables,
            set_aside,
            lifetimes,
            names,
            contents,
            listener,
        })
    }

    /// Gives a new pool its root directory.
    pub fn make_root(meta: &Meta, uid: u32, gid: u32) -> Result<()> {
        meta.write(|changes| inode::make_root(changes, uid, gid))
    }

    /// Makes every earlier change durable, to whichever file.
    pub fn sync(&self) -> Result<()> {
        let _in_use = self.store.activity.begin_use();
        // The error must not be EROFS, which programs take to mean that there was nothing to sync.
        self.store.writing.sync().map_err(|error| match error {
            store::Error::ReadOnly(_) => store::Error::NotDurable.into(),
            other => other.into(),
        })
    }

    /// Succeeds if a change made now could be committed.
    pub fn check_writable(&self) -> Result<()> {
        Ok(self.store.writability.check()?)
    }
}

/// Names.
impl Filesystem {
    pub fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Node> {
        self.names.lookup(directory, name)
    }

    /// Shows `visit` each entry after position `after`, with its own position, until it returns false.
    pub fn list(
        &self,
        directory: Ino,
        after: u64,
        visit: impl FnMut(u64, &[u8], &Node) -> bool,
    ) -> Result<()> {
        self.names.list(directory, after, visit)
    }

    /// The new node is held once. With no name it is an orphan until it is linked.
    pub fn create(&self, directory: Ino, name: Option<&[u8]>, new: NewNode) -> Result<Node> {
        self.names.create(directory, name, new)
    }

    pub fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Node> {
        self.names.link(ino, directory, name, DirectoryTime::Stamped)
    }

    pub fn remove(&self, directory: Ino, name: &[u8], is_directory: bool) -> Result<()> {
        self.names.remove(directory, name, is_directory)
    }

    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        self.names.rename(from, to, mode)
    }

    /// Renames, and in the same step makes the old name the device 0:0, with which an overlay hides a lower
    /// layer's file. That device belongs to the user and group in `owner`.
    pub fn rename_leaving_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
        owner: (u32, u32),
    ) -> Result<()> {
        self.names.rename_leaving_whiteout(from, to, mode, owner)
    }

    /// The node at a path. Symbolic links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Node> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(self.node(ROOT)?, |directory, name| self.lookup(directory.ino, name))
    }

    /// A directory's entries, without `.` and `..`. They end after an error.
    pub fn entries(&self, directory: Ino) -> impl Iterator<Item = Result<(Vec<u8>, Node)>> {
        walk::entries(&self.names, directory)
    }

    /// Every path of these inodes. Only the index is read.
    pub fn paths_of(&self, wanted: &BTreeSet<Ino>) -> Result<Vec<(Vec<u8>, Ino)>> {
        walk::paths_of(&self.names, &self.snapshots, wanted)
    }

    /// All names that these inodes have in a tree. Unlike [`Filesystem::paths_of`], it seldom reads all of that.
    pub fn names_of(&self, tree: &Tree, inodes: &BTreeSet<Ino>) -> Result<BTreeMap<Ino, BTreeSet<Name>>> {
        whereabouts::names_of(&self.tables, tree, inodes)
    }

    /// What to tell the owner if the pool has snapshots, and a real entry has the name of their folder.
    pub fn hidden_folder_warning(&self) -> Option<String> {
        // `status` asks, and must not wait for a pause.
        let (_pass, name) = (self.tables.pause.try_enter()?, self.snapshots.folder());
        if !self.names.has_entry(ROOT, name.as_bytes()) {
            return None;
        }
        self.snapshots.all().ok()?.first()?;
        Some(format!(
            "the snapshots cannot be browsed, since the pool has its own {}; rename that, or choose another \
             `folder` under [snapshots] and run `stratusfs apply`",
            escape(name.as_bytes())
        ))
    }
}

/// Copies of files from outside the pool. No change here alters a directory's time of modification.
impl Filesystem {
    pub fn likeness(&self, ino: Ino) -> Result<Likeness> {
        self.tables.read(|view| likeness::of(view, ino))
    }

    /// Like [`Filesystem::create`], but the node has its whole likeness from the start, and inherits nothing.
    pub fn create_like(&self, directory: Ino, name: Option<&[u8]>, likeness: &Likeness) -> Result<Node> {
        self.names.create_like(directory, name, likeness)
    }

    /// Gives a new file its likeness again, after it has been written.
    pub fn make_like(&self, ino: Ino, likeness: &Likeness) -> Result<Node> {
        self.tables.add(|changes| likeness::impose(changes, ino, likeness))
    }

    pub fn link_quietly(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Node> {
        self.names.link(ino, directory, name, DirectoryTime::Kept)
    }

    /// Removes the name, unless it has come to stand for another file than `ino`.
    pub fn unlink_quietly(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<()> {
        self.names.unlink_quietly(ino, directory, name)
    }

    /// Tells the mount, if there is one, of names that have changed without a request from the kernel.
    pub fn announce(&self, changes: Vec<NameChange>) {
        if let Some(listener) = self.listener.get().filter(|_| !changes.is_empty()) {
            listener(changes);
        }
    }

    /// For the one mount: `listener` is given whatever is announced.
    pub fn listen(&self, listener: impl Fn(Vec<NameChange>) + Send + Sync + 'static) {
        self.listener.get_or_init(|| Box::new(listener));
    }
}

/// Inodes and their attributes.
impl Filesystem {
    pub fn node(&self, ino: Ino) -> Result<Node> {
        self.names.node(ino)
    }

    /// Like [`Filesystem::node`], for its holder. It fails with `STALE` if the number has passed to another file,
    /// which makes the kernel look a path up again.
    pub fn held_node(&self, ino: Ino) -> Result<Node> {
        self.node(ino).and_then(|node| self.lifetimes.require_current(ino).map(|()| node))
    }

    pub fn read_link(&self, ino: Ino) -> Result<Vec<u8>> {
        self.tables.read(|view| Ok(view.file_record(&Table::Symlink.key(&[ino]))?.ok_or(Errno::INVAL)?))
    }

    pub fn change_attributes(&self, ino: Ino, change: AttributeChange) -> Result<Node> {
        require_live(ino)?;
        if change.size.is_some_and(|size| size > MAX_FILE_BYTES) {
            return Err(Errno::FBIG.into());
        }
        // Room that was set aside beyond the end stays if the file grows.
        let cut_at = change.size.filter(|size| self.node(ino).is_ok_and(|node| *size <= node.inode.size));
        loop {
            let changed = self.tables.change(|changes| {
                self.lifetimes.require_current(ino)?;
                attributes::apply(changes, ino, change)
            });
            if let Some(inode) = changed? {
                cut_at.inspect(|size| self.set_aside.release(ino, &(*size..MAX_FILE_BYTES)));
                self.names.leave_hint(ino);
                return Ok(Node { ino, inode });
            }
        }
    }

    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        if ino == FOLDER {
            return Err(Errno::NODATA.into());
        }
        Ok(self.tables.read(|view| xattr::get(view, ino, &load(view, ino)?, name))?.ok_or(Errno::NODATA)?)
    }

    pub fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.tables.read(|view| {
            if ino == FOLDER || load(view, ino)?.xattr_name_bytes == 0 {
                Ok(Vec::new())
            } else {
                xattr::names(view, ino)
            }
        })
    }

    /// `may_keep_setgid` is asked, with the file's group, only when an ACL rewrites the mode.
    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        mode: XattrMode,
        may_keep_setgid: impl Fn(u32) -> bool,
    ) -> Result<()> {
        require_live(ino)?;
        xattr::check(name, value)?;
        self.tables
            .add(|changes| xattr::set(changes, ino, (name, value), mode, &may_keep_setgid))
            .inspect(|_| self.names.leave_hint(ino))
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        require_live(ino)?;
        self.tables
            .change(|changes| xattr::remove(changes, ino, name))
            .inspect(|_| self.names.leave_hint(ino))
    }
}

/// The contents of files.
impl Filesystem {
    /// The result is short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        self.contents.read(&self.reader, ino, offset, len)
    }

    /// Frees what was read ahead for programs that have long stopped reading.
    pub fn forget_gone_readers(&self) {
        self.contents.forget_gone_readers(&self.reader);
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], privileges: Privileges) -> Result<()> {
        self.contents.write(ino, offset, bytes, privileges).inspect(|_| self.names.leave_hint(ino))
    }

    /// Sets room aside for the holes in the range, or with `clear` makes it a hole that has none.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        self.contents.allocate(ino, offset, len, how).inspect(|_| self.names.leave_hint(ino))
    }

    /// Makes the range a hole, and sets room aside for it. What was data gets its room only if the
    /// pool has that much, since zeroing data must work in a full pool.
    pub fn zero_range(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        self.contents.zero_range(ino, offset, len, keep_size).inspect(|_| self.names.leave_hint(ino))
    }

    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        self.contents.seek(ino, offset, target)
    }

    /// Makes the target share the source's bytes. Returns how many, fewer only at the source's end
    /// or before an error.
    pub fn copy_range(&self, source: (Ino, u64), target: (Ino, u64), len: u64) -> Result<u64> {
        self.contents.copy_range(source, target, len).inspect(|_| self.names.leave_hint(target.0))
    }
}

/// Room.
impl Filesystem {
    pub fn usage(&self) -> Result<Usage> {
        self.store.space.measure();
        let totals = self.tables.glance(|view| Ok(view.totals()?))?;
        let available_bytes = self.store.space.writable_bytes(totals.live_bytes);
        Ok(Usage {
            live_bytes: totals.live_bytes,
            held_bytes: totals.held_bytes,
            saved_bytes: self.store.space.weights.saved_bytes().at_least,
            available_bytes,
            inodes: totals.inodes,
        })
    }

    pub fn bytes_set_aside(&self) -> u64 {
        self.set_aside.bytes()
    }

    pub fn bytes_set_aside_for(&self, ino: Ino) -> u64 {
        self.set_aside.bytes_for(ino)
    }

    /// Whether so many bytes of the file could be written now.
    pub fn has_room_for(&self, ino: Ino, bytes: u64) -> bool {
        let lacking = bytes.saturating_sub(self.set_aside.bytes_for(ino));
        self.check_writable().is_ok() && self.usage().is_ok_and(|usage| usage.available_bytes >= lacking)
    }
}

/// The kernel's holds on inodes.
impl Filesystem {
    /// Keeps an inode alive until it is released as often.
    pub fn hold(&self, ino: Ino) {
        self.lifetimes.hold(ino, 0);
    }

    /// Like [`Filesystem::hold`], for an inode that was listed at this position.
    pub fn hold_listed(&self, ino: Ino, directory: Ino, position: u64) {
        self.lifetimes.hold(ino, whereabouts::hint(directory, position));
    }

    /// Like [`Filesystem::hold`], for a node that was found under this name.
    pub fn hold_by_name(&self, node: &Node, directory: Ino, name: &[u8]) {
        self.names.hold_by_name(node, directory, name);
    }

    pub fn release(&self, ino: Ino, count: u64) {
        self.lifetimes.release(ino, count);
    }

    /// Notes that the holder may keep some of the file's bytes, until it releases the file.
    pub fn note_cached(&self, ino: Ino) {
        self.lifetimes.note_cached(ino);
    }

    pub fn is_cached(&self, ino: Ino) -> bool {
        self.lifetimes.is_cached(ino)
    }

    pub fn cached_files(&self) -> Vec<Ino> {
        self.lifetimes.cached_files()
    }

    /// Ends what a crash or a lack of disks has left undone: first any transition, which may have names for some
    /// orphans, and then the freeing of the inodes that have no name and that nobody holds.
    pub fn finish_leftovers(&self) -> Result<()> {
        // One that is held up may be waiting for the room that gc is about to make, so that is no failure here.
        if self.transitions.finish().is_err() && self.transitions.is_unfinished() {
            return Ok(());
        }
        self.lifetimes.reap_orphans()
    }
}

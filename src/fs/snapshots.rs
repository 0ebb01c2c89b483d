//! Making and deleting snapshots, and the folder that shows them.
//!
//! The files in a snapshot need no code here: they have numbers of their own (see [`eras`]), which every reader
//! takes and every change refuses. The folder has no records. It is in the root of a pool that has ever had a
//! snapshot, is left out of the root's listing, and gives way to any real entry of its name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::entry::DOTS;
use super::error::{Errno, Result};
use super::inode::{Node, load};
use super::likeness::NameChange;
use super::tables::Tables;
use crate::disk::Features;
use crate::disk::features::SNAPSHOTS;
use crate::event::Event;
use crate::meta::eras::{FOLDER, MAX_ERA};
use crate::meta::records::{Era, Ino, Inode, ROOT, SnapshotRecord};
use crate::meta::snapshots::{self, Bookmark, Snapshot};
use crate::meta::{Meta, View};

pub const DEFAULT_FOLDER: &str = ".snapshots";

pub(super) type Listener = Box<dyn Fn(Vec<NameChange>) + Send + Sync>;
type Collector = Box<dyn Fn() -> std::io::Result<()> + Send + Sync>;

pub struct Snapshots {
    /// Signalled when a snapshot has been made, or its holds have changed, or its deletion has begun.
    pub changed: Event,
    meta: Arc<Meta>,
    tables: Tables,
    folder: RwLock<String>,
    listener: Arc<OnceLock<Listener>>,
    collector: OnceLock<Collector>,
    has_had_any: AtomicBool,
}

/// The snapshots themselves.
impl Snapshots {
    pub(super) fn load(meta: Arc<Meta>, tables: Tables, listener: Arc<OnceLock<Listener>>) -> Result<Self> {
        let has_had_any = tables.read(|view| Ok(view.totals()?.era > 0))?.into();
        let folder = RwLock::new(DEFAULT_FOLDER.into());
        Ok(Self {
            changed: Event::default(),
            meta,
            tables,
            folder,
            listener,
            collector: OnceLock::new(),
            has_had_any,
        })
    }

    pub(super) fn has_had_any(&self) -> bool {
        self.has_had_any.load(Relaxed)
    }

    /// The oldest comes first.
    pub fn all(&self) -> Result<Vec<Snapshot>> {
        self.tables.glance(|view| Ok(snapshots::all(view)?))
    }

    pub fn named(&self, name: &[u8]) -> Result<Snapshot> {
        self.tables.read(|view| existing(view, name))
    }

    /// By era, the file bytes that deleting one snapshot would free.
    pub fn exclusive_bytes(&self) -> Result<BTreeMap<Era, u64>> {
        Ok(snapshots::exclusive_bytes(|look| self.meta.read(look))?)
    }

    /// For the one mount: `collector` has the kernel write back what programs have stored through mappings.
    pub fn collect_by(&self, collector: impl Fn() -> std::io::Result<()> + Send + Sync + 'static) {
        self.collector.get_or_init(|| Box::new(collector));
    }

    /// Afterwards the files hold all that programs had stored through mappings.
    pub fn collect_stores(&self) -> std::io::Result<()> {
        self.collector.get().map_or(Ok(()), |collect| collect())
    }

    pub(super) fn take_on_feature(&self) -> Result<()> {
        // A pool that cannot have the snapshot must not take on the feature for it.
        self.tables.check_room_for_a_name()?;
        let feature = Features::from_iter([SNAPSHOTS]);
        if self.meta.features().add(&feature) {
            self.meta.take_on(&feature);
        }
        Ok(())
    }

    /// Makes a snapshot, as of the next commit. It fails with `EXIST` if the name is taken, and with
    /// `OVERFLOW` if the eras are used up.
    pub fn make(&self, record: &SnapshotRecord) -> Result<Snapshot> {
        self.take_on_feature()?;
        let snapshot = self.tables.add(|changes| {
            if snapshots::named(changes, record.name.as_bytes())?.is_some() {
                return Err(Errno::EXIST.into());
            }
            if changes.totals()?.era > MAX_ERA {
                return Err(Errno::OVERFLOW.into());
            }
            Ok(snapshots::add(changes, record.clone())?)
        })?;
        self.announce(&snapshot);
        Ok(snapshot)
    }

    /// Changes the records of these snapshots, all or none. It works in a full pool, and fails with `NOENT` for
    /// an unknown name, and with `INPROGRESS` for deleting one that is being restored. Setting `deleting` makes a snapshot vanish, and leaves the rest to [`Self::free_some`].
    pub fn change(&self, names: &[String], change: impl Fn(&mut SnapshotRecord) -> Result<()>) -> Result<()> {
        let changed = self.tables.change_snapshots(|changes| {
            let mut named = snapshots::all(changes)?;
            named.retain(|snapshot| names.contains(&snapshot.record.name));
            if !names.iter().all(|name| named.iter().any(|snapshot| snapshot.record.name == *name)) {
                return Err(Errno::NOENT.into());
            }
            for snapshot in &mut named {
                change(&mut snapshot.record)?;
                let restored = changes.transition()?.and_then(|transition| transition.restored);
                if snapshot.record.deleting && restored.is_some_and(|(era, _)| era == snapshot.era) {
                    return Err(Errno::INPROGRESS.into());
                }
                snapshots::save(changes, snapshot);
            }
            Ok(named)
        })?;
        changed.iter().filter(|snapshot| snapshot.record.deleting).for_each(|gone| self.announce(gone));
        self.changed.signal();
        Ok(())
    }

    pub fn is_deletion_unfinished(&self) -> Result<bool> {
        self.tables.glance(|view| Ok(snapshots::being_deleted(view)?.is_some()))
    }

    /// Frees some of what deleted snapshots held. Returns where to go on, or None if nothing is left.
    pub fn free_some(&self, at: &Bookmark) -> Result<Option<Bookmark>> {
        self.tables.change_snapshots(|changes| Ok(snapshots::free_some(changes, at.clone())?))
    }

    /// Tells the mount and whoever waits that a snapshot has come or gone.
    pub fn announce(&self, snapshot: &Snapshot) {
        self.has_had_any.store(true, Relaxed);
        let name = snapshot.record.name.clone().into_bytes();
        let mut changes = vec![NameChange { directory: FOLDER, name, ino: snapshot.root() }];
        // The folder comes with the first snapshot. To expire its name later would unmount what is mounted in it.
        if snapshot.era == 0 && !snapshot.record.deleting {
            changes.push(NameChange { directory: ROOT, name: self.folder().into_bytes(), ino: FOLDER });
        }
        self.listener.get().inspect(|listener| listener(changes));
        self.changed.signal();
    }
}

/// The folder.
impl Snapshots {
    pub fn folder(&self) -> String {
        self.folder.read().clone()
    }

    pub fn name_folder(&self, name: &str) {
        let before = std::mem::replace(&mut *self.folder.write(), name.to_owned());
        if let Some(listener) = self.listener.get().filter(|_| before != name) {
            let change = |name: &str| NameChange { directory: ROOT, name: name.into(), ino: FOLDER };
            listener(vec![change(&before), change(name)]);
        }
    }

    /// Whether this name stands for the folder, unless a real entry has it.
    pub(super) fn is_folder(&self, directory: Ino, name: &[u8]) -> Result<bool> {
        Ok(directory == ROOT
            && self.folder.read().as_bytes() == name
            && self.tables.read(|view| Ok(view.totals()?.era > 0))?)
    }

    pub(super) fn folder_node(&self) -> Result<Node> {
        self.tables.read(folder_node)
    }

    pub(super) fn lookup(&self, name: &[u8]) -> Result<Node> {
        self.tables.read(|view| root_of(view, &existing(view, name)?))
    }

    /// A snapshot's position follows from its era, so it stays valid whatever else is made or deleted.
    pub(super) fn list(&self, after: u64, mut visit: impl FnMut(u64, &[u8], &Node) -> bool) -> Result<()> {
        let entries = self.tables.read(|view| {
            let (all, root) = (snapshots::all(view)?, Node { ino: ROOT, inode: load(view, ROOT)? });
            let mut entries = vec![(1, ".".to_owned(), folder_node(view)?), (DOTS, "..".into(), root)];
            for snapshot in &all {
                let position = snapshot.era.saturating_add(DOTS + 1);
                if position > after {
                    entries.push((position, snapshot.record.name.clone(), root_of(view, snapshot)?));
                }
            }
            Ok(entries)
        })?;
        let mut later = entries.iter().filter(|(position, ..)| *position > after);
        later.all(|(position, name, node)| visit(*position, name.as_bytes(), node));
        Ok(())
    }
}

fn existing(view: &View, name: &[u8]) -> Result<Snapshot> {
    Ok(snapshots::named(view, name)?.ok_or(Errno::NOENT)?)
}

fn root_of(view: &View, snapshot: &Snapshot) -> Result<Node> {
    Ok(Node { ino: snapshot.root(), inode: load(view, snapshot.root())? })
}

fn folder_node(view: &View) -> Result<Node> {
    Ok(Node { ino: FOLDER, inode: folder_inode(view)? })
}

/// Anyone who may enter the pool may list the folder. Each snapshot's root guards what is in it.
pub(super) fn folder_inode(view: &View) -> Result<Inode> {
    let (all, Inode { uid, gid, ctime, .. }) = (snapshots::all(view)?, load(view, ROOT)?);
    let time = all.last().map_or(ctime, |newest| newest.record.time);
    Ok(Inode {
        mode: libc::S_IFDIR | 0o555,
        uid,
        gid,
        links: 2 + all.len() as u32,
        size: all.len() as u64,
        atime: time,
        mtime: time,
        ctime: time,
        parent: ROOT,
        ..Inode::default()
    })
}

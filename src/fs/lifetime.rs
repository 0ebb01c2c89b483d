//! When an inode goes: once it has no name, and the kernel holds it no more.
//!
//! In between it is an *orphan*. Orphans are recorded, so a crash does not leak them.

use std::collections::{BTreeSet, HashMap};

use super::attributes::shrink;
use super::{Filesystem, MAX_FILE_BYTES, Result, save, xattr};
use crate::meta::key::Table;
use crate::meta::records::{Ino, Inode};
use crate::meta::{self, Transaction, View};

#[derive(Default)]
struct Hold {
    count: u64,
    is_cached: bool,
}

pub(super) struct Lifetimes {
    holds: HashMap<Ino, Hold>,
    orphans: BTreeSet<Ino>,
}

impl Lifetimes {
    pub(super) fn load(view: &View) -> Result<Self> {
        let orphans = view.scan(Table::Orphan.under(&[]), false).map(|entry| entry.map(|([ino], ())| ino));
        Ok(Self { holds: HashMap::new(), orphans: orphans.collect::<meta::Result<_>>()? })
    }
}

impl Filesystem {
    /// Keeps an inode alive until it is released as often.
    pub fn hold(&self, ino: Ino) {
        self.lifetimes.lock().holds.entry(ino).or_default().count += 1;
    }

    /// Notes that the holder may keep some of the file's bytes, until it releases the file.
    pub fn note_cached(&self, ino: Ino) {
        self.lifetimes.lock().holds.entry(ino).and_modify(|hold| hold.is_cached = true);
    }

    pub fn is_cached(&self, ino: Ino) -> bool {
        self.lifetimes.lock().holds.get(&ino).is_some_and(|hold| hold.is_cached)
    }

    pub fn cached_files(&self) -> Vec<Ino> {
        self.lifetimes.lock().holds.iter().filter(|(_, hold)| hold.is_cached).map(|(ino, _)| *ino).collect()
    }

    pub fn release(&self, ino: Ino, count: u64) {
        let mut lifetimes = self.lifetimes.lock();
        let Some(hold) = lifetimes.holds.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(count);
        if hold.count == 0 {
            lifetimes.holds.remove(&ino);
            let is_orphan = lifetimes.orphans.contains(&ino);
            drop(lifetimes);
            if is_orphan {
                // If the pool is read-only now, `reap_orphans` does it later.
                let _ = self.reap(ino);
            }
        }
    }

    /// After the transaction that took an inode's last name.
    pub(super) fn orphaned(&self, ino: Ino) {
        let mut lifetimes = self.lifetimes.lock();
        lifetimes.orphans.insert(ino);
        let is_held = lifetimes.holds.contains_key(&ino);
        drop(lifetimes);
        if !is_held {
            let _ = self.reap(ino);
        }
    }

    pub(super) fn adopted(&self, ino: Ino) {
        self.lifetimes.lock().orphans.remove(&ino);
    }

    /// Frees the orphans that nobody holds, such as those from before a crash.
    pub fn reap_orphans(&self) -> Result<()> {
        let lifetimes = self.lifetimes.lock();
        let unheld: Vec<_> =
            lifetimes.orphans.iter().filter(|ino| !lifetimes.holds.contains_key(ino)).copied().collect();
        drop(lifetimes);
        unheld.into_iter().try_for_each(|ino| self.reap(ino))
    }

    fn reap(&self, ino: Ino) -> Result<()> {
        self.release_room(ino, &(0..MAX_FILE_BYTES));
        while !self.change(|changes| reap_step(changes, ino))? {}
        self.lifetimes.lock().orphans.remove(&ino);
        Ok(())
    }
}

/// Tells whether it is done.
fn reap_step(changes: &mut Transaction, ino: Ino) -> Result<bool> {
    let inode: Option<Inode> = changes.get(&Table::Inode.key(&[ino]))?;
    let Some(mut inode) = inode.filter(|inode| inode.links == 0) else { return Ok(true) };
    if inode.allocated > 0 {
        shrink(changes, ino, &mut inode, 0)?;
        if inode.size > 0 {
            save(changes, ino, &inode);
            return Ok(false);
        }
    }
    if inode.xattr_name_bytes > 0 {
        for name in xattr::names(changes, ino)? {
            xattr::put(changes, ino, &mut inode, &name, None)?;
        }
    }
    if inode.kind() == libc::S_IFLNK {
        changes.delete(Table::Symlink.key(&[ino]));
    }
    changes.delete(Table::Inode.key(&[ino]));
    changes.delete(Table::Orphan.key(&[ino]));
    changes.change_totals(|totals| totals.inodes = totals.inodes.saturating_sub(1))?;
    Ok(true)
}

//! When an inode goes: once it has no name, and the kernel holds it no more.
//!
//! In between it is an *orphan*. Orphans are recorded, so a crash does not leak them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;

use super::aside::SetAside;
use super::attributes::shrink;
use super::error::{Errno, Result};
use super::inode::{MAX_FILE_BYTES, save};
use super::tables::Tables;
use super::xattr;
use crate::meta::Transaction;
use crate::meta::key::Table;
use crate::meta::records::{Ino, Inode};

#[derive(Default)]
struct Hold {
    count: u64,
    is_cached: bool,
    /// The name that the holder came by, until the inode has been given that hint. Zero for none.
    hint: u64,
    /// The number has passed to another file. The kernel drops its old inode when it is next given the number,
    /// since the generation differs.
    is_superseded: bool,
}

struct State {
    holds: HashMap<Ino, Hold>,
    orphans: BTreeSet<Ino>,
}

pub(super) struct Lifetimes {
    tables: Tables,
    set_aside: Arc<SetAside>,
    state: Mutex<State>,
}

impl Lifetimes {
    pub fn load(tables: Tables, set_aside: Arc<SetAside>) -> Result<Self> {
        let orphans = tables.read(|view| {
            view.scan(Table::Orphan.under(&[]), false)
                .map(|entry| Ok(entry.map(|([ino], ())| ino)?))
                .collect()
        })?;
        Ok(Self { tables, set_aside, state: Mutex::new(State { holds: HashMap::new(), orphans }) })
    }

    pub fn hold(&self, ino: Ino, hint: u64) {
        let mut state = self.state.lock();
        let hold = state.holds.entry(ino).or_default();
        (hold.count, hold.hint) = (hold.count + 1, if hint == 0 { hold.hint } else { hint });
        hold.is_superseded = false;
    }

    /// Notes that a transition gives this number to another file, as it can in a pool that receives.
    pub fn supersede(&self, ino: Ino) {
        self.state.lock().holds.entry(ino).and_modify(|hold| hold.is_superseded = true);
    }

    /// Fails if the holder means a file that has lost this number. Call it after a read, or within a change.
    pub fn require_current(&self, ino: Ino) -> Result<()> {
        let is_superseded = self.state.lock().holds.get(&ino).is_some_and(|hold| hold.is_superseded);
        if is_superseded { Err(Errno::STALE.into()) } else { Ok(()) }
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.state.lock().holds.contains_key(&ino)
    }

    pub fn take_hint(&self, ino: Ino) -> Option<u64> {
        self.state
            .lock()
            .holds
            .get_mut(&ino)
            .map(|hold| std::mem::take(&mut hold.hint))
            .filter(|hint| *hint != 0)
    }

    pub fn note_cached(&self, ino: Ino) {
        self.state.lock().holds.entry(ino).and_modify(|hold| hold.is_cached = true);
    }

    pub fn is_cached(&self, ino: Ino) -> bool {
        self.state.lock().holds.get(&ino).is_some_and(|hold| hold.is_cached)
    }

    pub fn cached_files(&self) -> Vec<Ino> {
        self.state.lock().holds.iter().filter(|(_, hold)| hold.is_cached).map(|(ino, _)| *ino).collect()
    }

    pub fn release(&self, ino: Ino, count: u64) {
        let mut state = self.state.lock();
        let Some(hold) = state.holds.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(count);
        if hold.count == 0 {
            state.holds.remove(&ino);
            let is_orphan = state.orphans.contains(&ino);
            drop(state);
            if is_orphan {
                // If the pool is read-only now, `reap_orphans` does it later.
                let _ = self.reap(ino);
            }
        }
    }

    /// Call this after the transaction that took an inode's last name.
    pub fn orphaned(&self, ino: Ino) {
        let mut state = self.state.lock();
        state.orphans.insert(ino);
        let is_held = state.holds.contains_key(&ino);
        drop(state);
        if !is_held {
            let _ = self.reap(ino);
        }
    }

    /// Call this after the transaction that gave an orphan a name.
    pub fn adopted(&self, ino: Ino) {
        self.state.lock().orphans.remove(&ino);
    }

    pub fn reap_orphans(&self) -> Result<()> {
        let state = self.state.lock();
        let unheld: Vec<_> =
            state.orphans.iter().filter(|ino| !state.holds.contains_key(ino)).copied().collect();
        drop(state);
        unheld.into_iter().try_for_each(|ino| self.reap(ino))
    }

    fn reap(&self, ino: Ino) -> Result<()> {
        self.set_aside.release(ino, &(0..MAX_FILE_BYTES));
        while !self.tables.change(|changes| reap_step(changes, ino))? {}
        self.state.lock().orphans.remove(&ino);
        Ok(())
    }
}

/// Frees some of an orphan, and tells whether nothing is left of it.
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

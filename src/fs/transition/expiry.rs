//! Making the kernel forget what a transition has changed. It would keep names and attributes for a day.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::fs::comparison::{Change, Comparison, Position, Tree};
use crate::fs::error::Result;
use crate::fs::lifetime::Lifetimes;
use crate::fs::likeness::NameChange;
use crate::fs::tables::Tables;
use crate::meta::records::{Ino, ROOT};
use crate::meta::snapshots::Snapshot;

type Expirer = Box<dyn Fn(Vec<Ino>, Vec<NameChange>) + Send + Sync>;

pub(super) struct Expiry {
    tables: Tables,
    lifetimes: Arc<Lifetimes>,
    expirer: OnceLock<Expirer>,
    /// The names that the transition has taken from inodes which the kernel holds. No comparison finds those if
    /// the snapshot from before is deleted meanwhile.
    removed: Mutex<Vec<NameChange>>,
}

impl Expiry {
    pub fn new(tables: Tables, lifetimes: Arc<Lifetimes>) -> Self {
        Self { tables, lifetimes, expirer: OnceLock::new(), removed: Mutex::default() }
    }

    pub fn expire_by(&self, expirer: Expirer) {
        self.expirer.get_or_init(|| expirer);
    }

    pub fn note_removed(&self, name: NameChange) {
        if self.lifetimes.is_held(name.ino) {
            self.removed.lock().push(name);
        }
    }

    /// Expires all that differs between the trees, among the inodes that the kernel holds.
    pub fn expire(&self, before: Tree, now: Snapshot) {
        let removed = std::mem::take(&mut *self.removed.lock());
        let Some(expire) = self.expirer.get() else { return };
        let compared = before.snapshot().map(|_| self.expire_changes(expire, before.clone(), now.clone()));
        if let Some(Ok(())) = compared {
            return;
        }
        expire(Vec::new(), removed);
        if let Err(error) = self.expire_changes(expire, Tree::Empty, now) {
            log::warn!("the mount may show outdated files until it is mounted again: {error}");
        }
    }

    fn expire_changes(&self, expire: &Expirer, before: Tree, now: Snapshot) -> Result<()> {
        let mut comparison = Comparison::new(self.tables.clone(), before, Tree::Of(now), Position::default());
        while let Some(page) = comparison.next_page_among(|ino| ino == ROOT || self.lifetimes.is_held(ino))? {
            let (mut inodes, mut names) = (Vec::new(), Vec::new());
            for (directory, change) in page {
                match change {
                    Change::Entry { name, was, now } => {
                        names.extend(was.or(now).map(|ino| NameChange { directory, name, ino }));
                    }
                    Change::Gone | Change::Inode { .. } => inodes.push(directory),
                    _ => {}
                }
            }
            if !inodes.is_empty() || !names.is_empty() {
                expire(inodes, names);
            }
        }
        Ok(())
    }
}

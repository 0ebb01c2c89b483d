//! The filesystem's one way to the metadata. Every change first takes its room from the store, and
//! every use waits while a transition has paused programs.

use std::sync::Arc;

use super::error::Result;
use super::inode::{EXTENTS_PER_STEP, Node, load};
use super::pause::Pause;
use crate::meta::records::Ino;
use crate::meta::{Meta, Transaction, View};
use crate::store::{Claim, Store};

/// A whole step of freeing extents logs more than this, and a rename or a change of attributes less.
const BULKY_CHANGE_BYTES: u64 = 8 * EXTENTS_PER_STEP as u64;
/// The memory that changes may take before a bulky one waits for their commit.
const BULK_BACKLOG_BYTES: usize = 2 << 20;

/// The closures may run more than once, and only the last run counts.
#[derive(Clone)]
pub struct Tables {
    pub pause: Arc<Pause>,
    meta: Arc<Meta>,
    store: Arc<Store>,
}

impl Tables {
    pub fn new(meta: Arc<Meta>, store: Arc<Store>) -> Self {
        Self { pause: Arc::default(), meta, store }
    }

    pub fn read<T>(&self, look: impl FnMut(&View) -> Result<T>) -> Result<T> {
        let _pass = self.pause.enter();
        self.meta.read(look)
    }

    /// Like [`Tables::read`], for records that make sense in the middle of a transition. It does not wait.
    pub fn glance<T>(&self, look: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.meta.read(look)
    }

    pub fn node(&self, ino: Ino) -> Result<Node> {
        self.read(|view| Ok(Node { ino, inode: load(view, ino)? }))
    }

    /// Makes a change that adds nothing much, such as a deletion, and so works on a full pool.
    ///
    /// Freeing very many extents makes changes faster than they can be committed. Such a caller waits for
    /// the commit here, long before the backlog is so large that every writer has to.
    pub fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let _pass = self.pause.enter_to_change()?;
        self.change_snapshots(change)
    }

    /// Like [`Tables::change`], but it leaves the live files alone, and so is allowed while they are halfway.
    pub fn change_snapshots<T>(&self, mut change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let _pass = self.pause.enter();
        let mut own_bytes = 0;
        let result = self.store.admission.change_metadata(Claim::Rearrangement, |changes| {
            change(changes).inspect(|_| (_, own_bytes) = changes.logged_bytes())
        })?;
        let must_wait = own_bytes >= BULKY_CHANGE_BYTES && self.meta.changed_bytes() >= BULK_BACKLOG_BYTES;
        if must_wait && !self.store.writing.has_no_room_to_commit() {
            // The change stands either way, and the next one learns of a pool that cannot commit.
            let _ = self.store.writing.commit();
        }
        Ok(result)
    }

    /// Makes a change that adds names, attributes or extents, which a full pool refuses.
    pub fn add<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let _pass = self.pause.enter_to_change()?;
        self.store.admission.change_metadata(Claim::Metadata, change)
    }

    /// Fails as [`Tables::add`] would now for a small change, and changes nothing.
    pub fn check_room_for_a_name(&self) -> Result<()> {
        self.add(|_| Ok(()))
    }

    /// Records the extents of a write, whose room was taken together with that of its bytes. The caller
    /// must have had its pass from before that, since a transition commits, and a commit waits for those bytes.
    pub fn record_write(&self, change: impl FnMut(&mut Transaction) -> Result<()>) -> Result<()> {
        self.meta.write(change)
    }

    /// The generation of the inodes that are made now. A crash can make an inode's number be used again, but
    /// never with the same generation.
    pub fn generation(&self) -> u64 {
        self.meta.epoch()
    }
}

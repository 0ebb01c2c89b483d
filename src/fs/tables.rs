//! The filesystem's one way to the metadata. Every change first takes its room from the store.

use std::sync::Arc;

use super::error::Result;
use super::inode::{Node, load};
use crate::meta::records::Ino;
use crate::meta::{Meta, Transaction, View};
use crate::store::{Claim, Store};

/// The closures may run more than once, and only the last run counts.
#[derive(Clone)]
pub struct Tables {
    meta: Arc<Meta>,
    store: Arc<Store>,
}

impl Tables {
    pub fn new(meta: Arc<Meta>, store: Arc<Store>) -> Self {
        Self { meta, store }
    }

    pub fn read<T>(&self, look: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.meta.read(look)
    }

    pub fn node(&self, ino: Ino) -> Result<Node> {
        self.read(|view| Ok(Node { ino, inode: load(view, ino)? }))
    }

    /// For changes that add nothing much, and so work on a full pool.
    pub fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.admission.change_metadata(Claim::Rearrangement, change)
    }

    /// For new names, attributes and extents, which a full pool refuses.
    pub fn add<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.admission.change_metadata(Claim::Metadata, change)
    }

    /// For the extents of a write, whose room was taken together with that of its bytes.
    pub fn record_write(&self, change: impl FnMut(&mut Transaction) -> Result<()>) -> Result<()> {
        self.meta.write(change)
    }

    /// Marks the inodes that are made now. A crash can make an inode's number be used again, but not with this.
    pub fn generation(&self) -> u64 {
        self.meta.epoch()
    }
}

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

    /// Makes a change that adds nothing much, such as a deletion, and so works on a full pool.
    pub fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.admission.change_metadata(Claim::Rearrangement, change)
    }

    /// Makes a change that adds names, attributes or extents, which a full pool refuses.
    pub fn add<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.admission.change_metadata(Claim::Metadata, change)
    }

    /// Records the extents of a write, whose room was taken together with that of its bytes.
    pub fn record_write(&self, change: impl FnMut(&mut Transaction) -> Result<()>) -> Result<()> {
        self.meta.write(change)
    }

    /// The generation of the inodes that are made now. A crash can make an inode's number be used again, but
    /// never with the same generation.
    pub fn generation(&self) -> u64 {
        self.meta.epoch()
    }
}

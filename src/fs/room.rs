//! Taking room for a change before it is made, and telling how much is left.

use super::{Filesystem, Result};
use crate::meta::Transaction;
use crate::store::Claim;

/// In file bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub live_bytes: u64,
    pub available_bytes: u64,
    pub inodes: u64,
}

impl Filesystem {
    /// For changes that add nothing much, and so work on a full pool.
    pub(super) fn change<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.change_metadata(Claim::Rearrangement, change)
    }

    pub(super) fn add_metadata<T>(&self, change: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.store.change_metadata(Claim::Metadata, change)
    }

    pub fn usage(&self) -> Result<Usage> {
        self.store.measure();
        let totals = self.store.meta.read(|view| view.totals())?;
        let available_bytes = self.store.writable_bytes(totals.live_bytes);
        Ok(Usage { live_bytes: totals.live_bytes, available_bytes, inodes: totals.inodes })
    }
}

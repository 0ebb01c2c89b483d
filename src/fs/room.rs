//! Taking room for a change before it is made, and telling how much is left.

use super::{Filesystem, Result};
use crate::meta::Transaction;
use crate::store::Claim;

/// What a new name or attribute is taken to cost.
const METADATA_BYTES: u64 = 512;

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
        self.store.wait_for_metadata_room()?;
        self.store.meta.write(change)
    }

    pub(super) fn add<T>(
        &self,
        extra_bytes: usize,
        change: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.store.reserve(Claim::Metadata, METADATA_BYTES + 4 * extra_bytes as u64)?;
        self.store.meta.write(change)
    }

    pub fn usage(&self) -> Result<Usage> {
        self.store.measure();
        let totals = self.store.meta.read(|view| view.totals())?;
        let available_bytes = self.store.writable_bytes(totals.live_bytes);
        Ok(Usage { live_bytes: totals.live_bytes, available_bytes, inodes: totals.inodes })
    }
}

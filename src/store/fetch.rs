//! Reading and verifying cells of one shard, on its disk's threads.

use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};

use super::geometry::Band;
use super::layout::Layout;
use super::segment::Damage;
use super::shard::ShardName;
use crate::disk::{Buffer, Link};
use crate::meta::records::Shard;

/// Smaller reads are better joined by the kernel's read-ahead.
const BULK_BYTES: usize = 128 << 10;

/// A column's verified blocks, or else what is wrong with the shard; none if the disk is at fault.
pub type Delivery = (usize, Result<Buffer, Option<Damage>>);

pub struct Fetch {
    pub layout: Arc<Layout>,
    pub shard: Shard,
    pub link: Arc<Link>,
    pub band: Band,
    /// Part of a long run of reads.
    pub is_ahead: bool,
    /// The last is read first.
    pub columns: Vec<usize>,
    pub deliveries: Sender<Delivery>,
    /// Gone when nobody waits any more.
    pub interest: Weak<()>,
}

impl Fetch {
    fn offset(&self, column: usize) -> u64 {
        self.band.shard_offset(column % self.layout.geometry.sub_chunks)
    }

    fn verified(&self, column: usize, blocks: Buffer) -> Result<Buffer, Option<Damage>> {
        let is_sound = self.layout.key.are_in_place(&blocks, &self.shard, self.offset(column));
        if is_sound { Ok(blocks) } else { Err(Some(Damage::BadBlocks)) }
    }

    /// Delivers what the page cache has at once, which saves two thread hops.
    pub fn try_cache(&mut self, may_poll: bool) {
        let path = ShardName::new(self.layout.id, &self.shard).path();
        while let Some(&column) = self.columns.last() {
            let mut blocks = Buffer::dirty(self.band.stored_bytes());
            if !self.link.read_shard_cached(&path, self.offset(column), &mut blocks, may_poll) {
                return;
            }
            let _ = self.deliveries.send((column, self.verified(column, blocks)));
            self.columns.pop();
        }
    }

    pub fn submit(mut self) {
        if self.columns.is_empty() {
            return;
        }
        self.link.clone().submit_read(move |backend| {
            let path = ShardName::new(self.layout.id, &self.shard).path();
            while let Some(column) = self.columns.pop_if(|_| self.interest.strong_count() > 0) {
                let (offset, len) = (self.offset(column), self.band.stored_bytes());
                let is_bulk = self.is_ahead && len >= BULK_BYTES;
                let result = match self.link.read_shard(backend, &path, (offset, len), is_bulk) {
                    Ok(blocks) => self.verified(column, blocks),
                    Err(_) if !self.link.is_sound() => Err(None),
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Some(Damage::Short(0))),
                    Err(_) => Err(Some(Damage::BadBlocks)),
                };
                let _ = self.deliveries.send((column, result));
            }
        });
    }
}

impl Drop for Fetch {
    /// A queue may drop a job unrun, and its owner must still hear of it.
    fn drop(&mut self) {
        for column in self.columns.drain(..) {
            let _ = self.deliveries.send((column, Err(None)));
        }
    }
}

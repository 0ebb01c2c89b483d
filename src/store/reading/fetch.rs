//! Reading and verifying cells of one shard, on its disk's threads.

use std::io;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Weak};

use crate::disk::{Backend, Buffer, Link, is_own_shortage};
use crate::meta::records::Shard;
use crate::store::segments::geometry::Band;
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Damage, Layout};

/// Why a column did not arrive.
pub enum Miss {
    Damage(Damage),
    DiskLost,
    /// This process lacked the means to read it.
    Shortage(io::Error),
}

/// A column, and its verified blocks.
pub type Delivery = (usize, Result<Buffer, Miss>);

pub struct Fetch {
    pub layout: Arc<Layout>,
    pub shard: Shard,
    pub link: Arc<Link>,
    pub band: Band,
    /// Whether this is part of a long run of reads, which may bypass the page cache.
    pub is_ahead: bool,
    /// The columns still to be read, from the last to the first.
    pub columns: Vec<usize>,
    pub deliveries: Sender<Delivery>,
    /// Cannot be upgraded once nobody waits for the result, so that the read is skipped.
    pub interest: Weak<()>,
}

impl Fetch {
    pub fn offset(&self, column: usize) -> u64 {
        self.band.shard_offset(column % self.layout.geometry.sub_chunks)
    }

    pub fn path(&self) -> String {
        ShardName::new(self.layout.id, &self.shard).path()
    }

    /// Whether both fetches are of one cell, and this one's begins where the other's ends.
    fn follows(&self, other: &Self) -> bool {
        let (&[column], &[before]) = (&self.columns[..], &other.columns[..]) else { return false };
        Arc::ptr_eq(&self.link, &other.link)
            && Arc::ptr_eq(&self.layout, &other.layout)
            && self.shard.node == other.shard.node
            && self.offset(column) == other.offset(before) + other.band.stored_bytes() as u64
    }

    fn verified(&self, column: usize, blocks: Buffer) -> Result<Buffer, Miss> {
        let is_sound = self.layout.key.are_in_place(&blocks, &self.shard, self.offset(column));
        if is_sound { Ok(blocks) } else { Err(Miss::Damage(Damage::BadBlocks)) }
    }

    /// Checks and delivers a column that was read together with others.
    pub fn deliver(&mut self, column: usize, blocks: Buffer) {
        self.columns.retain(|other| *other != column);
        let _ = self.deliveries.send((column, self.verified(column, blocks)));
    }

    /// Delivers what the page cache has at once, which saves two thread hops.
    pub fn try_cache(&mut self, may_poll: bool) {
        let path = self.path();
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
            while let Some(column) = self.columns.pop_if(|_| self.interest.strong_count() > 0) {
                let _ = self.deliveries.send((column, self.read(backend, column)));
            }
        });
    }

    fn read(&self, backend: &dyn Backend, column: usize) -> Result<Buffer, Miss> {
        let (path, offset, len) = (self.path(), self.offset(column), self.band.stored_bytes());
        let uncached = || self.link.read_shard_uncached(backend, &path, offset, &[len])?.pop();
        let uncached = (self.is_ahead && len >= self.link.profile.bulk_read_bytes).then(uncached).flatten();
        match uncached.map_or_else(|| self.link.read_shard(backend, &path, offset, len), Ok) {
            Ok(blocks) => self.verified(column, blocks),
            Err(_) if !self.link.is_sound() => Err(Miss::DiskLost),
            Err(error) if is_own_shortage(&error) => Err(Miss::Shortage(error)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Miss::Damage(Damage::Short(0))),
            Err(_) => Err(Miss::Damage(Damage::BadBlocks)),
        }
    }
}

fn total_bytes(run: &[Fetch]) -> usize {
    run.iter().map(|fetch| fetch.band.stored_bytes()).sum()
}

/// Submits the fetches, with cells that lie one after another in a shard as one read.
pub fn submit_joined(fetches: Vec<Fetch>) {
    let mut runs: Vec<Vec<Fetch>> = Vec::new();
    for fetch in fetches {
        let is_continued = |run: &&mut Vec<Fetch>| {
            run.last().is_some_and(|last| fetch.follows(last))
                && total_bytes(run) + fetch.band.stored_bytes() <= fetch.link.profile.joined_read_bytes
                // A disk that has not been timed yet may be a slow one.
                && !fetch.link.latency().is_zero()
                && fetch.link.latency() * (run.len() as u32 + 1) <= fetch.link.profile.joined_read_time
        };
        match runs.iter_mut().rfind(is_continued) {
            Some(run) => run.push(fetch),
            None => runs.push(vec![fetch]),
        }
    }
    for run in runs {
        if run.len() > 1 && total_bytes(&run) >= run[0].link.profile.bulk_read_bytes {
            run[0].link.clone().submit_read(move |backend| read_run(backend, run));
        } else {
            run.into_iter().for_each(Fetch::submit);
        }
    }
}

/// Reads neighbouring cells in one request. If that fails, each is read by itself, so that a bad sector counts against one cell only.
fn read_run(backend: &dyn Backend, run: Vec<Fetch>) {
    let (first, lens) = (&run[0], run.iter().map(|fetch| fetch.band.stored_bytes()).collect::<Vec<_>>());
    let read =
        || first.link.read_shard_uncached(backend, &first.path(), first.offset(first.columns[0]), &lens);
    let Some(cells) = run.iter().any(|fetch| fetch.interest.strong_count() > 0).then(read).flatten() else {
        return run.into_iter().for_each(Fetch::submit);
    };
    for (mut fetch, blocks) in run.into_iter().zip(cells) {
        if let Some(column) = fetch.columns.pop() {
            let _ = fetch.deliveries.send((column, fetch.verified(column, blocks)));
        }
    }
}

impl Drop for Fetch {
    /// A queue may drop a job unrun, and its owner must still hear of it.
    fn drop(&mut self) {
        for column in self.columns.drain(..) {
            // The queue of a sound disk drops a job only when it is full, or can start no thread.
            let shortage = || Miss::Shortage(io::ErrorKind::OutOfMemory.into());
            let miss = if self.link.is_sound() { shortage() } else { Miss::DiskLost };
            let _ = self.deliveries.send((column, Err(miss)));
        }
    }
}

//! Comparing the shard files on a disk with what the journal says should be there.
//!
//! This finds what a disk lost behind our back, and what died while it was away or was left by a
//! crash. It reads names and sizes only.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::reclaim::DELETIONS_PER_ROUND;
use super::segment::Damage;
use super::shard::ShardName;
use super::{Error, Result, Store};
use crate::disk::{Backend, DiskId, Lane, Link, SHARD_FOLDER, Ticket, is_confined_to_file, is_file_damage};
use crate::meta::records::Shard;

const SIZES_PER_CALL: usize = 64;
/// This leaves half of a disk's threads to the reads of users.
const CALLS_AT_ONCE: usize = 2;

type Batch = Vec<(ShardName, Shard)>;

/// One disk's inventory, which goes on for as long as it is advanced.
pub struct Inventory {
    link: Arc<Link>,
    unasked: Batch,
    asked: VecDeque<(Batch, Ticket<Vec<Option<u64>>>)>,
}

impl Inventory {
    fn ask(&mut self) {
        while self.asked.len() < CALLS_AT_ONCE && !self.unasked.is_empty() {
            let batch = self.unasked.split_off(self.unasked.len().saturating_sub(SIZES_PER_CALL));
            let files: Vec<_> = batch.iter().map(|(name, _)| name.path()).collect();
            let sizes = self.link.run(Lane::Read, move |backend| {
                let sizes = files.iter().map(|file| size_of(backend, file)).collect::<io::Result<_>>()?;
                backend.check_present().map(|()| sizes)
            });
            self.asked.push_back((batch, sizes));
        }
    }
}

/// None if the file is there but cannot be opened, on a drive that otherwise works.
fn size_of(backend: &dyn Backend, file: &str) -> io::Result<Option<u64>> {
    match backend.size(file).or_else(|error| if is_file_damage(&error) { Ok(0) } else { backend.size(file) })
    {
        Ok(size) => Ok(Some(size)),
        Err(error) if is_confined_to_file(backend, &error) => Ok(None),
        Err(error) => Err(error),
    }
}

impl Store {
    fn shards_on(&self, disk: DiskId) -> Vec<(ShardName, Shard)> {
        let on_disk = |segment: &Arc<super::Segment>| {
            let layout = segment.layout();
            layout
                .shards()
                .find(|(_, shard)| shard.disk == disk)
                .map(|(_, shard)| (ShardName::new(layout.id, shard), *shard))
        };
        self.segments().iter().filter_map(on_disk).collect()
    }

    pub fn begin_inventory(&self, disk: DiskId, link: &Arc<Link>) -> Inventory {
        let mut unasked = self.shards_on(disk);
        unasked.retain(|(_, shard)| shard.held_bytes > 0);
        Inventory { link: link.clone(), unasked, asked: VecDeque::new() }
    }

    /// Records the shards that are absent, short or unreadable, until the disk keeps it waiting past
    /// `deadline`. Tells whether all have been looked at.
    pub fn advance_inventory(&self, inventory: &mut Inventory, deadline: Instant) -> Result<bool> {
        loop {
            inventory.ask();
            let Some((batch, ticket)) = inventory.asked.front() else { return Ok(true) };
            let Some(sizes) = ticket.wait_until(deadline) else {
                let is_lost = inventory.link.is_hung(Lane::Read) || !inventory.link.is_sound();
                return if is_lost { Err(Error::Disk(io::ErrorKind::TimedOut.into())) } else { Ok(false) };
            };
            for ((name, shard), size) in batch.iter().zip(sizes.map_err(Error::Disk)?) {
                if size.is_none_or(|size| size < shard.held_bytes) {
                    self.report_damage(name.segment, shard, size.map_or(Damage::BadBlocks, Damage::Short));
                }
            }
            inventory.asked.pop_front();
        }
    }

    /// Deletes the shard files that a durable commit says are dead, by not naming them.
    pub fn sweep(&self, disk: DiskId, link: &Arc<Link>) -> Result<()> {
        let listed =
            link.run(Lane::Read, |backend| backend.list(SHARD_FOLDER)).wait().map_err(Error::Disk)?;
        let unnamed = |files: &mut Vec<ShardName>| {
            let named: BTreeSet<_> = self.shards_on(disk).into_iter().map(|(name, _)| name).collect();
            files.retain(|name| !named.contains(name));
        };
        let mut files: Vec<_> = listed.iter().filter_map(|name| ShardName::parse(name)).collect();
        unnamed(&mut files);
        if files.is_empty() {
            return Ok(());
        }
        // With no rebuild under way, a listed file that no record names now never will be named.
        let alone = self.maintenance.lock();
        unnamed(&mut files);
        self.check_writable()?;
        self.commit()?;

        // What an epoch outside our history wrote is not ours to judge.
        let epochs: BTreeSet<_> = self
            .meta
            .with_journal(|journal| journal.history.epochs.iter().map(|first| first.epoch).collect());
        let is_ours =
            |id: u64| epochs.contains(&(id >> 32)) || epochs.first().is_some_and(|oldest| id >> 32 < *oldest);
        files.retain(|name| is_ours(name.segment) && is_ours(name.generation));
        drop(alone);
        for round in files.chunks(DELETIONS_PER_ROUND) {
            round.iter().for_each(|name| self.delete_shard(disk, *name));
            self.settle();
        }
        Ok(())
    }
}

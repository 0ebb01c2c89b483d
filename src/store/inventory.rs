//! Comparing the shard files on a disk with what the journal says should be there.
//!
//! This finds what a disk lost behind our back, and what died while it was away or was left by a
//! crash. It reads names and sizes only.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::reclaim::DELETIONS_PER_ROUND;
use super::segment::Damage;
use super::shard::ShardName;
use super::{Error, Result, Store};
use crate::disk::{Backend, DiskId, Lane, Link, SHARD_FOLDER, is_confined_to_file, is_file_damage};
use crate::meta::records::Shard;

const SIZES_PER_CALL: usize = 256;

/// None if the file is there but cannot be opened, on a drive that otherwise works.
fn size_of(backend: &dyn Backend, file: &str) -> std::io::Result<Option<u64>> {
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

    /// Records the shards that are absent or short.
    pub fn check_inventory(&self, disk: DiskId, link: &Arc<Link>) -> Result<()> {
        let mut expected = self.shards_on(disk);
        expected.retain(|(_, shard)| shard.held_bytes > 0);
        for batch in expected.chunks(SIZES_PER_CALL) {
            let names: Vec<_> = batch.iter().map(|(name, _)| *name).collect();
            let sizes = link.run(Lane::Read, move |backend| {
                let size = |name: &ShardName| size_of(backend, &name.path());
                let sizes = names.iter().map(size).collect::<std::io::Result<Vec<_>>>()?;
                backend.check_present().map(|()| sizes)
            });
            for ((name, shard), size) in batch.iter().zip(sizes.wait().map_err(Error::Disk)?) {
                match size {
                    Some(size) if size >= shard.held_bytes => {}
                    size => {
                        self.report_damage(name.segment, shard, size.map_or(Damage::BadBlocks, Damage::Short))
                    }
                }
            }
        }
        Ok(())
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

//! Comparing the shard files on a disk with what the journal says should be there.
//!
//! This finds what a disk lost behind our back, and what died while it was away or was left by a
//! crash. It reads names and sizes only.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use crate::disk::{Backend, DiskId, Lane, Link, SHARD_FOLDER, Ticket, is_confined_to_file, is_file_damage};
use crate::meta::Meta;
use crate::meta::records::Shard;
use crate::store::error::{Error, Result};
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Damage, Segment, Segments};

const SIZES_PER_CALL: usize = 64;
/// This leaves half of a disk's threads to the reads of users.
const CALLS_AT_ONCE: usize = 2;

type Batch = Vec<(ShardName, Shard)>;

/// One disk's inventory, which goes on for as long as it is advanced.
pub struct Inventory {
    segments: Arc<Segments>,
    link: Arc<Link>,
    unasked: Batch,
    asked: VecDeque<(Batch, Ticket<Vec<Option<u64>>>)>,
}

impl Inventory {
    pub(super) fn begin(segments: Arc<Segments>, disk: DiskId, link: Arc<Link>) -> Self {
        let mut unasked = shards_on(&segments, disk);
        unasked.retain(|(_, shard)| shard.held_bytes > 0);
        Self { segments, link, unasked, asked: VecDeque::new() }
    }

    fn ask(&mut self) {
        while self.asked.len() < CALLS_AT_ONCE && !self.unasked.is_empty() {
            let at_once = if self.link.profile.is_bucket { usize::MAX } else { SIZES_PER_CALL };
            let batch = self.unasked.split_off(self.unasked.len().saturating_sub(at_once));
            let names: Vec<_> = batch.iter().map(|(name, _)| *name).collect();
            let sizes = self.link.run(Lane::Read, move |backend| {
                let listed = backend.sizes_at_once(SHARD_FOLDER)?;
                let size = |name: &ShardName| match &listed {
                    Some(sizes) => Ok(Some(sizes.get(&name.file_name()).copied().unwrap_or(0))),
                    None => size_of(backend, &name.path()),
                };
                let sizes = names.iter().map(size).collect::<io::Result<_>>()?;
                backend.check_present().map(|()| sizes)
            });
            self.asked.push_back((batch, sizes));
        }
    }

    /// Records the shards that are absent, short or unreadable, until the disk keeps us waiting past
    /// `deadline`. Tells whether all shards have been looked at.
    pub fn advance(&mut self, deadline: Instant) -> Result<bool> {
        loop {
            self.ask();
            let Some((batch, ticket)) = self.asked.front() else { return Ok(true) };
            let Some(sizes) = ticket.wait_until(deadline) else {
                let is_lost = self.link.is_hung(Lane::Read) || !self.link.is_sound();
                return if is_lost { Err(Error::Disk(io::ErrorKind::TimedOut.into())) } else { Ok(false) };
            };
            for ((name, shard), size) in batch.iter().zip(sizes.map_err(Error::Disk)?) {
                if size.is_none_or(|size| size < shard.held_bytes) {
                    self.segments.report_damage(
                        name.segment,
                        shard,
                        size.map_or(Damage::BadBlocks, Damage::Short),
                    );
                }
            }
            self.asked.pop_front();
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

fn shards_on(segments: &Segments, disk: DiskId) -> Vec<(ShardName, Shard)> {
    let on_disk = |segment: &Arc<Segment>| {
        let layout = segment.layout();
        layout
            .shards()
            .find(|(_, shard)| shard.disk == disk)
            .map(|(_, shard)| (ShardName::new(layout.id, shard), *shard))
    };
    segments.all().iter().filter_map(on_disk).collect()
}

pub(super) fn list_shards(link: &Arc<Link>) -> Result<Vec<ShardName>> {
    let listed = link.run(Lane::Read, |backend| backend.list(SHARD_FOLDER)).wait().map_err(Error::Disk)?;
    Ok(listed.iter().filter_map(|name| ShardName::parse(name)).collect())
}

/// Keeps those of a disk's files that no segment names.
pub(super) fn keep_unnamed(files: &mut Vec<ShardName>, segments: &Segments, disk: DiskId) {
    let named: BTreeSet<_> = shards_on(segments, disk).into_iter().map(|(name, _)| name).collect();
    files.retain(|name| !named.contains(name));
}

/// Keeps the files that were written in the pool's own history. What another epoch wrote is not ours to judge.
pub(super) fn keep_own(files: &mut Vec<ShardName>, meta: &Meta) {
    let epochs: BTreeSet<_> =
        meta.with_journal(|journal| journal.history.epochs.iter().map(|first| first.epoch).collect());
    let is_ours =
        |id: u64| epochs.contains(&(id >> 32)) || epochs.first().is_some_and(|oldest| id >> 32 < *oldest);
    files.retain(|name| is_ours(name.segment) && is_ours(name.generation));
}

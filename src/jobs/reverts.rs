//! Noticing that a disk has gone back in time under the mount, as when a NAS reverts to a snapshot.
//!
//! Such a disk has lost the last thing that was written to it, whatever else it has lost. So after
//! commits it is enough to look at what they wrote, and at the last thing that was written before.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::Pool;
use crate::disk::{Backend, DiskId, Lane, is_file_damage};
use crate::meta::journal::CommitId;
use crate::meta::journal::record::JournalFile;
use crate::meta::records::SegmentId;
use crate::store::Layout;
use crate::store::shard::ShardName;

/// Of the shards from before this mount, this many of the newest are looked at on each disk.
const OLD_SHARDS: usize = 8;
/// A disk that takes longer is not waited for. It still reports, when it gets to it.
const ANSWER_WAIT: Duration = Duration::from_millis(500);

/// What the last look saw.
#[derive(Default)]
pub struct Lookout {
    head: CommitId,
    /// Each segment as it was, and the head at which it was first seen so.
    segments: BTreeMap<SegmentId, (Arc<Layout>, CommitId)>,
}

/// Files with the least size that each must have.
type Expected = Vec<(String, u64)>;

fn has_lost_any(backend: &dyn Backend, expected: &Expected) -> io::Result<bool> {
    let is_short = |(file, least): &(String, u64)| {
        backend.size(file).map_or_else(|error| is_file_damage(&error), |size| size < *least)
    };
    let has_lost = expected.iter().any(is_short);
    backend.check_present().map(|()| has_lost)
}

impl Lookout {
    fn shards_to_check(&mut self, layouts: Vec<Arc<Layout>>, head: CommitId) -> BTreeMap<DiskId, Expected> {
        let is_first_look = self.head == CommitId::default();
        let since = |layout: &Arc<Layout>| match self.segments.get(&layout.id) {
            Some((seen, since))
                if Arc::ptr_eq(seen, layout) || seen.record.shards == layout.record.shards =>
            {
                *since
            }
            // What is from before this mount was inventoried when it began.
            _ if is_first_look && last_written(layout) >> 32 < head.epoch => CommitId::default(),
            _ => head,
        };
        let mut segments: Vec<_> = layouts.into_iter().map(|layout| (since(&layout), layout)).collect();
        segments.sort_by_cached_key(|(since, layout)| (*since, last_written(layout)));
        let mut old_shards = BTreeMap::new();
        // With the look that found each disk's last earlier shard. Within one, their order is not known.
        let mut expected: BTreeMap<DiskId, (Expected, Option<CommitId>)> = BTreeMap::new();
        for (since, layout) in segments.iter().rev() {
            for (_, shard) in layout.shards().filter(|(_, shard)| shard.held_bytes > 0) {
                let (files, earlier) = expected.entry(shard.disk).or_default();
                let is_latest = *since == head || earlier.get_or_insert(*since) == since;
                let is_old = *since == CommitId::default();
                let old = old_shards.entry(shard.disk).or_insert(0);
                *old += usize::from(is_old);
                if is_latest && *old <= OLD_SHARDS {
                    files.push((ShardName::new(layout.id, shard).path(), shard.held_bytes));
                }
            }
        }
        self.segments = segments.into_iter().map(|(since, layout)| (layout.id, (layout, since))).collect();
        expected.into_iter().map(|(disk, (files, _))| (disk, files)).collect()
    }
}

/// Segments and generations are numbered from one counter.
fn last_written(layout: &Layout) -> u64 {
    layout.shards().map(|(_, shard)| shard.generation).fold(layout.id, u64::max)
}

impl Pool {
    /// Puts in doubt the disks that have lost recent files, so that they are caught up, inventoried
    /// and healed. It does no I/O unless there has been a commit since the last call.
    pub fn look_for_reverts(&self) {
        let (store, mut lookout) = (&self.store, self.lookout.lock());
        let head = store.meta.summary().head;
        if head == lookout.head || !store.has_epoch() {
            return;
        }
        let layouts = store.segments().iter().map(|segment| segment.layout()).collect();
        let mut shards = lookout.shards_to_check(layouts, head);
        // An append notices a short file by itself, but beginning a new file does not.
        let (files, members) =
            store.meta.with_journal(|journal| (journal.history.files.clone(), journal.member_ids()));
        let recent = &files[files.partition_point(|file| file.first <= lookout.head).saturating_sub(1)..];
        let journal: Expected = recent.iter().map(|file| (file.first.file_path(), file.len)).collect();
        lookout.head = head;

        let mut looks = Vec::new();
        for (id, link) in self.links().into_iter().filter(|(_, link)| link.is_online()) {
            let (shards, doubted) = (shards.remove(&id).unwrap_or_default(), link.clone());
            let journal = if members.contains(&id) { journal.clone() } else { Vec::new() };
            let look = link.run(Lane::Read, move |backend| {
                doubted.is_in_doubt.fetch_or(has_lost_any(backend, &shards)?, SeqCst);
                has_lost_any(backend, &journal)
            });
            looks.push((id, link, look));
        }
        let deadline = Instant::now() + ANSWER_WAIT;
        for (id, link, look) in looks {
            if !matches!(look.wait_until(deadline), Some(Ok(true))) {
                continue;
            }
            store.meta.with_journal(|journal| {
                // A checkpoint may have ended meanwhile, and deleted those files.
                let oldest = |files: &[JournalFile]| files.first().map(|file| file.first);
                if oldest(&journal.history.files) == oldest(&files) {
                    link.counters.checksum_errors.fetch_add(1, Relaxed);
                    link.is_in_doubt.store(true, SeqCst);
                    journal.dismiss(id);
                }
            });
        }
    }
}

//! Noticing that a disk has gone back in time under the mount, as when a NAS reverts to a snapshot.
//!
//! Such a disk has lost the last thing that was written to it, whatever else it has lost. So after some
//! commits it is enough to look at the files that those commits wrote, and at the last that were written
//! before them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::{Backend, DiskId, Lane, Link, Ticket, is_file_damage};
use crate::meta::journal::{CommitId, filler_ends_at};
use crate::meta::records::SegmentId;
use crate::pool::layers::Layers;
use crate::store::Layout;
use crate::store::shard::ShardName;

/// Of the shards from before this mount, this many of the newest are looked at on each disk.
const OLD_SHARDS: usize = 8;
/// A look waits this long for the disks' answers, and leaves later ones for the next look.
const ANSWER_WAIT: Duration = Duration::from_millis(200);

pub struct Lookout {
    layers: Layers,
    seen: Mutex<Seen>,
}

/// What the last look saw.
#[derive(Default)]
struct Seen {
    head: CommitId,
    /// The last record that the slow disks had, which is the head unless they lagged.
    slow_head: CommitId,
    /// Each segment's layout at the last look, and the journal's head when that layout was first seen.
    segments: BTreeMap<SegmentId, (Arc<Layout>, CommitId)>,
    unanswered: Vec<(DiskId, Arc<Link>, Ticket<Expected>)>,
}

#[derive(Clone, Copy)]
enum File {
    Shard(ShardName),
    Journal(CommitId),
}

/// Files with the least size that each must have.
type Expected = Vec<(File, u64)>;

fn absent_or_short(backend: &dyn Backend, mut expected: Expected) -> io::Result<Expected> {
    expected.retain(|(file, least)| {
        let path = match file {
            File::Shard(name) => name.path(),
            File::Journal(first) => first.file_path(),
        };
        // A bucket gets no filler.
        let lacks_record =
            || !backend.profile().is_bucket && matches!(file, File::Journal(first) if filler_ends_at(backend, *first, *least).unwrap_or(false));
        backend.size(&path).map_or_else(|error| is_file_damage(&error), |size| size < *least || lacks_record())
    });
    backend.check_present().map(|()| expected)
}

impl Seen {
    fn shards_to_check(&mut self, layouts: Vec<Arc<Layout>>, head: CommitId) -> BTreeMap<DiskId, Expected> {
        let is_first_look = self.head == CommitId::default();
        let since = |layout: &Arc<Layout>| match self.segments.get(&layout.id) {
            Some((seen, since))
                if Arc::ptr_eq(seen, layout) || seen.record.shards == layout.record.shards =>
            {
                *since
            }
            // A segment from before this mount counts as oldest, since it was inventoried when the mount
            // began.
            _ if is_first_look && last_written(layout) >> 32 < head.epoch => CommitId::default(),
            _ => head,
        };
        let mut segments: Vec<_> = layouts.into_iter().map(|layout| (since(&layout), layout)).collect();
        segments.sort_by_cached_key(|(since, layout)| (*since, last_written(layout)));
        let mut old_shards = BTreeMap::new();
        // For each disk: the files to check, and the look that found its newest shards from before these
        // commits. All the shards of that look are checked, since the order in which they were written is
        // not known.
        let mut expected: BTreeMap<DiskId, (Expected, Option<CommitId>)> = BTreeMap::new();
        for (since, layout) in segments.iter().rev() {
            for (_, shard) in layout.shards().filter(|(_, shard)| shard.held_bytes > 0) {
                let (files, earlier) = expected.entry(shard.disk).or_default();
                let is_latest = *since == head || earlier.get_or_insert(*since) == since;
                let is_old = *since == CommitId::default();
                let old = old_shards.entry(shard.disk).or_insert(0);
                *old += usize::from(is_old);
                if is_latest && *old <= OLD_SHARDS {
                    files.push((File::Shard(ShardName::new(layout.id, shard)), shard.held_bytes));
                }
            }
        }
        self.segments = segments.into_iter().map(|(since, layout)| (layout.id, (layout, since))).collect();
        expected.into_iter().map(|(disk, (files, _))| (disk, files)).collect()
    }
}

/// A number that grows with the time at which a segment's newest shard was begun. Segments and generations
/// are numbered from one counter.
fn last_written(layout: &Layout) -> u64 {
    layout.shards().map(|(_, shard)| shard.generation).fold(layout.id, u64::max)
}

impl Lookout {
    pub fn new(layers: Layers) -> Self {
        Self { layers, seen: Mutex::default() }
    }

    /// Whether some disk has yet to answer the last look, so that another call of `look` is needed.
    pub fn awaits_answers(&self) -> bool {
        self.seen.try_lock().is_none_or(|seen| !seen.unanswered.is_empty())
    }

    /// Puts in doubt the disks that have lost recent files, so that they are caught up, inventoried and
    /// healed, and tells whether there were any. It does no I/O unless there has been a commit since the
    /// last call.
    pub fn look(&self) -> bool {
        let (mut seen, head) = (self.seen.lock(), self.layers.meta.summary().head);
        let slow_head = self.layers.meta.summary().lag.map_or(head, |lag| lag.held);
        if (head, slow_head) != (seen.head, seen.slow_head) && self.layers.store.writability.has_epoch() {
            self.ask_disks(&mut seen, head);
        }
        let (deadline, mut has_found_loss) = (Instant::now() + ANSWER_WAIT, false);
        seen.unanswered.retain(|(id, link, answer)| match answer.wait_until(deadline) {
            None => link.is_online(),
            Some(lost) => {
                for (file, _) in lost.iter().flatten() {
                    has_found_loss |= self.note_loss(*id, link, *file);
                }
                false
            }
        });
        has_found_loss
    }

    fn ask_disks(&self, seen: &mut Seen, head: CommitId) {
        let layouts = self.layers.store.segments.all().iter().map(|segment| segment.layout()).collect();
        let mut shards = seen.shards_to_check(layouts, head);
        // The journal's recent files are checked too. An append would notice a short file by itself, but
        // beginning a new file would not.
        let (files, members, lag) = self
            .layers
            .meta
            .with_journal(|journal| (journal.history.files.clone(), journal.member_ids(), journal.lag()));
        let slow_head = lag.map_or(head, |lag| lag.held);
        let were_slow_disks_written = std::mem::replace(&mut seen.slow_head, slow_head) != slow_head;
        let recent = &files[files.partition_point(|file| file.first <= seen.head).saturating_sub(1)..];
        seen.head = head;
        for (id, link) in self.layers.links().into_iter().filter(|(_, link)| link.is_online()) {
            let is_resting = self.layers.disks.is_resting(id);
            if is_resting && !were_slow_disks_written {
                continue;
            }
            let mut expected = shards.remove(&id).unwrap_or_default();
            let held =
                lag.as_ref().filter(|_| is_resting).map_or(recent, |lag| std::slice::from_ref(&lag.file));
            let journal = held.iter().map(|file| (File::Journal(file.first), file.len));
            expected.extend(journal.filter(|_| members.contains(&id)));
            let answer = link.run(Lane::Read, move |backend| absent_or_short(backend, expected));
            seen.unanswered.push((id, link, answer));
        }
    }

    /// Puts a disk in doubt for a file that it lacks, and tells whether it did. A file that gc, heal or a
    /// checkpoint has deleted meanwhile is no loss.
    fn note_loss(&self, id: DiskId, link: &Link, file: File) -> bool {
        let is_wanted = match file {
            File::Shard(name) => self.layers.store.segments.get(name.segment).is_some_and(|segment| {
                segment.layout().shards().any(|(_, shard)| ShardName::new(name.segment, shard) == name)
            }),
            File::Journal(first) => self.layers.meta.with_journal(|journal| {
                let is_listed = journal.history.files.iter().any(|file| file.first == first);
                if is_listed {
                    link.counters.checksum_errors.fetch_add(1, Relaxed);
                    journal.dismiss(id);
                }
                is_listed
            }),
        };
        link.is_in_doubt.fetch_or(is_wanted, SeqCst);
        is_wanted
    }
}

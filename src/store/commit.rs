//! A commit: freeze the metadata, sync the shards that it points at, append it to the journal, and
//! only then delete what it says is dead.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::layout::Layout;
use super::segment::Segment;
use super::shape::{NamedCode, Transition};
use super::shard::ShardName;
use super::writer::Outlet;
use super::{Error, Result, Store};
use crate::disk::{DiskId, Lane, Link, Ticket, is_out_of_room, reserve};
use crate::meta::key::Table;
use crate::meta::records::SegmentId;
use crate::meta::{self, encode};

/// A commit begins at the first figure, and writers wait at the second.
const PENDING_BYTES: (u64, u64) = (32 << 20, 96 << 20);
const CHANGED_BYTES: (usize, usize) = (2 << 20, 24 << 20);
const QUEUED_LIMIT_BYTES: u64 = 64 << 20;
const RESCUE_ATTEMPTS: usize = 3;

/// The store's own records that have changed since the last commit.
#[derive(Default)]
pub(super) struct Unsaved {
    pub shape: bool,
    pub codes: Vec<Arc<NamedCode>>,
    /// Kept even if retired since: the commit under way may still point into them.
    pub segments: BTreeMap<SegmentId, Arc<Layout>>,
    pub retired: BTreeSet<SegmentId>,
    pub doomed: BTreeSet<(DiskId, ShardName)>,
}

struct Flush {
    segment: Arc<Segment>,
    run_bytes: u64,
    shard_bytes: u64,
    syncs: Vec<Option<(Arc<Link>, Ticket<()>)>>,
}

impl Store {
    /// Makes every change so far durable. Concurrent callers share one commit.
    pub fn commit(&self) -> Result<()> {
        let needed = self.commits_begun.load(SeqCst) + 1;
        let mut last_durable = self.committing.lock();
        if *last_durable < needed && self.has_epoch.load(SeqCst) {
            let number = self.commits_begun.fetch_add(1, SeqCst) + 1;
            let committed = self.commit_alone();
            self.has_no_room_to_commit.store(matches!(committed, Err(Error::NoSpace)), Relaxed);
            committed?;
            *last_durable = number;
        }
        Ok(())
    }

    /// Like [`Store::commit`], but a failure that puts no file's change at risk is none.
    pub fn sync(&self) -> Result<()> {
        self.commit().or_else(|error| if self.meta.has_changes() { Err(error) } else { Ok(()) })
    }

    /// Whether changes that were accepted wait in memory, because the last commit found the drives full.
    pub fn has_no_room_to_commit(&self) -> bool {
        self.has_no_room_to_commit.load(Relaxed)
    }

    /// Commits until no checkpoint is due.
    pub fn finish_checkpoint(&self) -> Result<()> {
        while self.meta.summary().checkpoint_due {
            self.check_writable()?;
            self.commit()?;
            if self.meta.summary().is_out_of_room {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    fn commit_alone(&self) -> Result<()> {
        self.check_quorum()?;
        // Taken before the freeze, which therefore holds the changes that made them dead.
        let (retired, doomed) = {
            let unsaved = self.unsaved.lock();
            (unsaved.retired.clone(), unsaved.doomed.clone())
        };
        self.freeze_and_sync()?;

        let segments = std::mem::take(&mut self.unsaved.lock().segments);
        let key = |id: &SegmentId| Table::Segment.key(&[*id]);
        let mut records: Vec<_> = (segments.values())
            .filter(|layout| layout.data_bytes() > 0)
            .map(|layout| (key(&layout.id), Some(encode(&layout.record))))
            .chain(retired.iter().map(|id| (key(id), None)))
            .collect();
        // After the segments, so that every code and disk that they name is in it.
        let current = self.shape.read();
        let (shape, shape_changed) = (current.clone(), std::mem::take(&mut self.unsaved.lock().shape));
        drop(current);
        records.extend(shape_changed.then(|| (Table::Pool.key(&[]), Some(encode(&shape.record)))));
        let codes = std::mem::take(&mut self.unsaved.lock().codes);
        for code in codes {
            records.push((Table::Code.key(&[code.number.into()]), Some(encode(&code.record))));
            records.push((Table::Matrix.key(&[code.number.into()]), Some(encode(&code.matrix()))));
        }
        // On failure the records stay frozen, and go into the next commit.
        let before = self.committed_shape.lock().clone();
        let emptied = self.meta.emptied_segments();
        self.renew_limits(0);
        self.meta.commit(records, &Transition { before: &before, after: &shape }).map_err(
            |error| match error {
                meta::Error::NoRoom => Error::NoSpace,
                other => other.into(),
            },
        )?;
        *self.committed_shape.lock() = shape;
        self.note_emptied(emptied);
        self.tend_reserves();

        let mut unsaved = self.unsaved.lock();
        unsaved.retired.retain(|id| !retired.contains(id));
        unsaved.doomed.retain(|shard| !doomed.contains(shard));
        drop(unsaved);
        doomed.into_iter().for_each(|(disk, name)| self.delete_shard(disk, name));
        Ok(())
    }

    /// A disk that is away loses the shard to the inventory on its return.
    pub(super) fn delete_shard(&self, disk: DiskId, name: ShardName) {
        if let Some(link) = self.disks.online_link(disk) {
            link.remove_shard(name.path());
        }
    }

    /// Afterwards, every byte that the frozen metadata points at is durable and can be decoded.
    fn freeze_and_sync(&self) -> Result<()> {
        for _ in 0..=RESCUE_ATTEMPTS {
            let open = self.streams.lock().open.clone();
            let has_failed =
                |segment: &&Arc<Segment>| segment.writer.lock().as_ref().is_some_and(|writer| writer.failed);
            open.iter().filter(has_failed).try_for_each(|segment| self.rescue(segment))?;

            self.meta.freeze();
            let open = self.streams.lock().open.clone();
            let flushes: Vec<_> = open.iter().filter_map(begin_flush).collect();
            let marks: Vec<_> =
                self.disks.sound_links().into_iter().map(|link| (link.gauge.mark(), link)).collect();
            let failures =
                flushes.into_iter().map(|flush| self.finish_flush(flush)).filter(|durable| !durable).count();
            marks.into_iter().for_each(|(mark, link)| link.gauge.note_synced(mark));
            for segment in &open {
                segment.writer.lock().take_if(|writer| writer.sealed && !writer.holds_bytes());
            }
            self.streams.lock().open.retain(|segment| segment.is_open());
            if failures == 0 {
                return Ok(());
            }
        }
        let is_full = self.disks.sound_links().iter().any(|link| link.gauge.is_full());
        Err(if is_full { Error::NoSpace } else { Error::NotDurable })
    }

    fn finish_flush(&self, Flush { segment, run_bytes, shard_bytes, syncs }: Flush) -> bool {
        let synced: Vec<_> = syncs.into_iter().map(|sync| sync.is_some_and(finish_sync)).collect();
        let mut durable = false;
        self.update(&segment, |before, record| {
            let lost = before.nodes_where(|shard| !synced[shard.node as usize] || !before.is_complete(shard));
            durable = before.code.decodable(lost);
            if durable {
                record.runs.push(run_bytes);
                for shard in record.shards.iter_mut().flatten().filter(|shard| lost >> shard.node & 1 == 0) {
                    shard.held_bytes = shard_bytes;
                }
            }
        });
        if let Some(writer) = segment.writer.lock().as_mut() {
            writer.sealed |=
                writer.outlets.iter().zip(synced).any(|(outlet, synced)| outlet.is_some() && !synced);
            (writer.failed, writer.sealed) = (!durable, writer.sealed || !durable);
            self.pending_bytes.fetch_sub(writer.forget_before(segment.layout().data_bytes()), Relaxed);
        }
        durable
    }

    /// Writes the bytes that a segment failed to store, which are still in memory, into another.
    fn rescue(&self, segment: &Arc<Segment>) -> Result<()> {
        self.check_quorum()?;
        while segment.appends_in_flight.load(SeqCst) > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        // Again if a file was copied by reference meanwhile.
        while self.relocate_unsynced(segment)? {}
        self.moves.fetch_add(1, SeqCst);
        if let Some(mut writer) = segment.writer.lock().take() {
            self.pending_bytes.fetch_sub(writer.forget_before(u64::MAX), Relaxed);
        }
        // No commit has ever named these. On full drives they would keep the next one from succeeding.
        let layout = segment.layout();
        for (_, shard) in layout.shards().filter(|_| layout.data_bytes() == 0) {
            self.delete_shard(shard.disk, ShardName::new(segment.id, shard));
        }
        Ok(())
    }

    /// Something would be lost if the process ended now.
    pub fn has_uncommitted(&self) -> bool {
        let is_unsaved =
            |unsaved: &Unsaved| unsaved.shape || !unsaved.segments.is_empty() || !unsaved.doomed.is_empty();
        let unsaved = is_unsaved(&self.unsaved.lock());
        unsaved || self.meta.has_changes() || self.pending_bytes.load(Relaxed) > 0
    }

    pub fn is_buffer_full(&self) -> bool {
        let (file_bytes, journal_bytes) = self.exposure_limits();
        self.pending_bytes.load(Relaxed) >= PENDING_BYTES.0.min(file_bytes / 2)
            || self.meta.changed_bytes() >= CHANGED_BYTES.0
            || self.meta.unlogged_bytes() >= journal_bytes / 2
    }

    pub(super) fn wake_committer_if_full(&self) {
        if self.is_buffer_full() {
            self.commit_wanted.signal();
        }
    }

    /// Bounds the memory that metadata changes take. Call it before each.
    pub fn wait_for_metadata_room(&self) -> Result<()> {
        self.check_writable()?;
        self.wake_committer_if_full();
        self.commit_while(|| self.meta.changed_bytes() >= CHANGED_BYTES.1)?;
        match self.commit_while(|| self.meta.unlogged_bytes() >= self.exposure_limits().1) {
            // A change that adds anything is refused next, and a deletion may be just what is needed.
            Err(Error::NoSpace) => Ok(()),
            committed => committed,
        }
    }

    /// The same for file bytes.
    pub fn wait_for_buffer_room(&self) -> Result<()> {
        self.wait_for_metadata_room()?;
        self.commit_while(|| {
            self.pending_bytes.load(Relaxed) >= PENDING_BYTES.1.min(self.exposure_limits().0)
        })?;
        let queued_bytes = || {
            let mut links = self.disks.sound_links();
            links.retain(|link| !link.is_hung(Lane::Write));
            links.iter().map(|link| link.gauge.queued_bytes()).sum::<u64>()
        };
        // Nothing much is queued unless much is pending.
        while self.pending_bytes.load(Relaxed) > QUEUED_LIMIT_BYTES / 16
            && queued_bytes() > QUEUED_LIMIT_BYTES
        {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.check_writable()
    }

    fn commit_while(&self, is_full: impl Fn() -> bool) -> Result<()> {
        while is_full() {
            // The commit under way may be enough.
            drop(self.committing.lock());
            if is_full() {
                self.commit()?;
            }
        }
        Ok(())
    }
}

fn begin_flush(segment: &Arc<Segment>) -> Option<Flush> {
    let mut writer = segment.writer.lock();
    let writer = writer.as_mut()?;
    let (run_bytes, shard_bytes) = writer.end_run()?;
    let synced_bytes = segment.layout().shard_bytes();
    let sync = |outlet: &Outlet| (outlet.link.clone(), outlet.sync(synced_bytes, shard_bytes));
    let syncs = writer.outlets.iter().map(|outlet| outlet.as_ref().map(sync)).collect();
    Some(Flush { segment: segment.clone(), run_bytes, shard_bytes, syncs })
}

/// Some filesystems find that they are full only now. The bytes are then written again, into the reserve's room.
fn finish_sync((link, sync): (Arc<Link>, Ticket<()>)) -> bool {
    let synced = sync.wait();
    if synced.as_ref().is_err_and(is_out_of_room) {
        link.run(Lane::Write, reserve::spend_pieces);
    }
    synced.is_ok()
}

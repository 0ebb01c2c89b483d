//! A commit: freeze the metadata, sync the shards that it points at, append it to the journal, and
//! only then delete what it says is dead.
//!
//! With a fast tier a commit waits for the slow disks only if files point at new bytes there. Copies that jobs
//! are making are synced apart from it, and the journal is delivered to the slow disks after it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::carrier::Carrier;
use super::copy::{Move, copy};
use super::stage::Stage;
use super::streams::{OpenSegment, Stream, Streams};
use super::writer::Writer;
use crate::disk::{DiskId, Link, Mark};
use crate::event::Event;
use crate::meta::{self, Meta, frames};
use crate::store::error::{Error, Result};
use crate::store::reading::pieces::pieces;
use crate::store::reading::{Reader, Reading};
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Deaths, Segment, Segments, Shape, Transition};
use crate::store::space::Space;
use crate::store::writability::Writability;

/// How often bytes that too few disks stored are written again before the commit fails.
const RESCUE_ATTEMPTS: usize = 3;
/// Beginning an epoch takes this long on idle disks only if they seek, or are behind a network.
const COSTLY_EPOCH: Duration = Duration::from_millis(40);

/// The last commit that succeeded.
struct Durable {
    number: u64,
    shape: Arc<Shape>,
}

pub struct Committer {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    writability: Arc<Writability>,
    space: Arc<Space>,
    reading: Arc<Reading>,
    pub streams: Arc<Streams>,
    pub stage: Stage,
    pub carrier: Carrier,
    pub collection_wanted: Event,
    /// Held throughout a commit, so that there is one at a time.
    durable: Mutex<Durable>,
    /// Held while the segments of copies are synced. It is taken after `durable`, or alone.
    syncing_copies: Mutex<()>,
    /// The slow disks have been written since they were last given the journal, a deletion waits for that,
    /// or they lack much of it.
    is_delivery_due: AtomicBool,
    /// Held while they are given it. It is taken after `durable`, or alone.
    delivering: Mutex<()>,
    commits_begun: AtomicU64,
    found_no_room: AtomicBool,
    is_costly: AtomicBool,
}

impl Committer {
    pub fn new(
        meta: Arc<Meta>,
        segments: Arc<Segments>,
        writability: Arc<Writability>,
        space: Arc<Space>,
        reading: Arc<Reading>,
    ) -> Self {
        let streams = Arc::new(Streams::new(segments.clone(), space.clone()));
        Self {
            carrier: Carrier::new(meta.clone(), segments.clone(), space.clone()),
            stage: Stage::new(meta.clone(), segments.clone(), space.backlog.clone(), streams.clone()),
            streams,
            durable: Mutex::new(Durable { number: 0, shape: segments.shape() }),
            meta,
            segments,
            writability,
            space,
            reading,
            collection_wanted: Event::default(),
            syncing_copies: Mutex::default(),
            is_delivery_due: false.into(),
            delivering: Mutex::default(),
            commits_begun: 0.into(),
            found_no_room: false.into(),
            is_costly: false.into(),
        }
    }

    /// Begins this mount's first epoch. Segment numbers rest on the epoch, so nothing is written before.
    pub fn begin_epoch(&self) -> Result<()> {
        let _alone = self.durable.lock();
        self.carrier.load()?;
        self.space.renew_limits(0);
        let began = Instant::now();
        self.meta.commit(Vec::new(), &*self.segments.shape())?;
        self.is_costly.store(began.elapsed() >= COSTLY_EPOCH, Relaxed);
        self.writability.open();
        self.space.tend_reserves();
        Ok(())
    }

    /// Any commit that begins after this call covers the caller's changes, so concurrent callers share one.
    pub fn commit(&self) -> Result<()> {
        let needed = self.commits_begun.load(SeqCst) + 1;
        let mut durable = self.durable.lock();
        if durable.number < needed && self.writability.has_epoch() {
            let number = self.commits_begun.fetch_add(1, SeqCst) + 1;
            let committed = self.commit_after(&durable.shape);
            self.found_no_room.store(matches!(committed, Err(Error::NoSpace)), Relaxed);
            *durable = Durable { number, shape: committed? };
        }
        // The lock goes to those who wait. Otherwise the next commit could take it first, and keep writers
        // waiting although this one has made room for them.
        MutexGuard::unlock_fair(durable);
        Ok(())
    }

    /// Makes durable the copies that a commit in a pool with a tier leaves out.
    pub fn sync_copies(&self) {
        if self.segments.shape().record.has_tier() {
            let _alone = self.syncing_copies.lock();
            self.sync_segments(|open, writer| open.has_copies && !writer.has_failed());
        }
    }

    pub fn is_delivery_due(&self) -> bool {
        self.is_delivery_due.load(SeqCst)
    }

    /// Gives the slow disks every commit so far, and deletes the shards that waited for that.
    pub fn deliver(&self) -> Result<()> {
        let was_due = self.is_delivery_due.swap(false, SeqCst);
        if self.meta.summary().lag.is_none() && !was_due {
            return Ok(());
        }
        if !self.try_to_deliver() {
            self.commit()?;
        }
        self.streams.graves.delete_released();
        self.space.measure_all();
        Ok(())
    }

    /// Gives the slow disks the commits so far, while later ones go on. If that fails, it makes the next
    /// commit do so and returns false.
    fn try_to_deliver(&self) -> bool {
        let _alone = self.delivering.lock();
        let Some(delivery) = self.meta.with_journal(|journal| journal.begin_delivery()) else { return true };
        let has_reached_all = delivery.run().is_empty();
        self.meta.with_journal(|journal| {
            let is_delivered = has_reached_all && journal.end_delivery(&delivery) || journal.lag().is_none();
            if !is_delivered {
                journal.require_all();
            }
            is_delivered
        })
    }

    pub fn wait_for_commit_under_way(&self) {
        MutexGuard::unlock_fair(self.durable.lock());
    }

    /// Whether the last commit failed because the drives were full.
    pub fn found_no_room(&self) -> bool {
        self.found_no_room.load(Relaxed)
    }

    /// Whether a commit costs the disks much time however little it holds, as the mount's first did. Later
    /// ones would mislead, since they wait behind file bytes even on the quickest drive.
    pub fn is_costly(&self) -> bool {
        self.is_costly.load(Relaxed)
    }

    /// Takes the shape that the last commit left, and returns the one that this commit leaves.
    fn commit_after(&self, before: &Shape) -> Result<Arc<Shape>> {
        self.writability.check_quorum()?;
        self.carrier.begin_commit();
        // Taken before the freeze, which therefore holds the changes that caused these deaths.
        let deaths = self.segments.deaths();
        match self.freeze_and_sync() {
            Err(Error::NoSpace) if self.free_room_ahead(before, &deaths)? => self.freeze_and_sync(),
            synced => synced,
        }?;

        for &id in &deaths.segments {
            self.meta.add_to_commit(self.meta.read(|view| frames::deletions(view, id))?);
        }
        self.space.weights.note_changed(self.meta.segments_with_changed_usage());
        // If the journal fails, these records stay frozen with the rest, and go into the next commit.
        let (records, after) = self.segments.take_unsaved(&deaths);
        let emptied = self.meta.emptied_segments();
        let log = |records| {
            self.space.renew_limits(0);
            self.meta.commit(records, &Transition { before, after: &after }).map_err(from_journal)
        };
        match log(records) {
            Err(Error::NoSpace) if self.free_room_ahead(before, &deaths)? => log(Vec::new()),
            logged => logged,
        }?;
        self.segments.note_emptied(emptied);
        self.space.tend_reserves();
        let concerns_slow_disks = self.streams.graves.bury(deaths)
            | self.segments.take_slow_change()
            | self.meta.summary().is_far_ahead;
        self.is_delivery_due.fetch_or(concerns_slow_disks && self.segments.disks.has_deciders(), SeqCst);
        Ok(after)
    }

    /// When accepted changes fit nowhere, commits by themselves the deletions that would make room for them.
    /// Tells whether any shards have been deleted. A segment that this empties is retired by gc, as always,
    /// and so is among the `deaths` only at a later try.
    fn free_room_ahead(&self, before: &Shape, deaths: &Deaths) -> Result<bool> {
        // No commit announces a segment that was filled and emptied since the last one, so gc is told here.
        let holds_room = |id| self.segments.layout(id).is_some_and(|layout| layout.data_bytes() > 0);
        if self.meta.emptied_segments().into_iter().any(holds_room) {
            self.collection_wanted.signal();
        }
        let graves = &self.streams.graves;
        if graves.has_waiting() && self.try_to_deliver() && graves.delete_released() {
            self.space.settle();
            return Ok(true);
        }
        let Some(deletions) = self.meta.plan_deletions(&deaths.unburied)? else { return Ok(false) };
        self.meta.with_journal(|journal| journal.require_all());
        let quorum = Transition { before, after: &self.segments.shape() };
        self.meta.commit_ahead(&deletions, &quorum).map_err(from_journal)?;
        self.segments.note_emptied(deletions.emptied_segments());
        // The segments stay among the deaths, since the next whole commit may log their last layouts again.
        let shards = deaths.shards.iter().filter(|(_, name)| deletions.buried.contains(&name.segment));
        let (unburied, shards) = (deletions.buried.clone(), shards.copied().collect());
        graves.bury(Deaths { unburied, shards, ..Deaths::default() });
        self.space.settle();
        Ok(!deletions.buried.is_empty())
    }

    /// Afterwards, every byte that the frozen metadata points at is durable and can be decoded.
    fn freeze_and_sync(&self) -> Result<()> {
        let has_tier = self.segments.shape().record.has_tier();
        let _copies = (!has_tier).then(|| self.syncing_copies.lock());
        for _ in 0..=RESCUE_ATTEMPTS {
            for open in self.streams.all_open() {
                if open.with_writer(|writer| writer.has_failed()) == Some(true) {
                    self.rescue(&open, has_tier)?;
                }
            }
            self.stage.while_empty(|| self.meta.freeze())?;
            if self.sync_open_segments(has_tier) {
                return Ok(());
            }
        }
        let is_full = self.segments.disks.sound_links().iter().any(|link| link.gauge.is_full());
        Err(if is_full { Error::NoSpace } else { Error::NotDurable })
    }

    /// Tells whether everything that had been appended is durable now, but for copies in a pool with a tier.
    fn sync_open_segments(&self, has_tier: bool) -> bool {
        let left_out = |open: &OpenSegment| has_tier && open.has_copies;
        let (is_durable, mut marks) = self.sync_segments(|open, _| !left_out(open));
        for open in self
            .streams
            .all_open()
            .iter()
            .filter(|open| left_out(open) && !open.segment.unsynced().is_empty())
        {
            marks.retain(|(id, ..)| open.segment.layout().shards().all(|(_, shard)| shard.disk != *id));
        }
        marks.into_iter().for_each(|(_, mark, link)| link.gauge.note_synced(mark));
        self.streams.close_finished();
        is_durable
    }

    /// Tells whether everything that had been appended to the chosen segments is durable now, and how far
    /// the writing of each disk had come when the syncs began.
    fn sync_segments(
        &self,
        is_chosen: impl Fn(&OpenSegment, &Writer) -> bool,
    ) -> (bool, Vec<(DiskId, Mark, Arc<Link>)>) {
        let begin = |open: Arc<OpenSegment>| {
            open.with_writer(|writer| is_chosen(&open, writer)).filter(|is_chosen| *is_chosen)?;
            Some((open.begin_flush()?, open))
        };
        let flushes: Vec<_> = self.streams.all_open().into_iter().filter_map(begin).collect();
        let marks = Vec::from_iter(
            self.segments
                .disks
                .all()
                .iter()
                .filter_map(|disk| disk.sound_link().map(|link| (disk.id, link.gauge.mark(), link))),
        );
        let mut is_durable = true;
        for (flush, open) in flushes {
            let flushed = flush.finish(&self.segments, &open.segment);
            open.with_writer(|writer| writer.end_flush(&flushed));
            is_durable &= flushed.is_durable;
        }
        (is_durable, marks)
    }

    /// Writes the bytes that a segment failed to store, which are still in memory, into another.
    fn rescue(&self, open: &OpenSegment, has_tier: bool) -> Result<()> {
        let segment = &open.segment;
        self.writability.check_quorum()?;
        segment.wait_until_unpinned();
        // A file that was copied by reference meanwhile points at the old bytes, and takes another round.
        // With a tier, the commit would not sync a segment of copies.
        let stream =
            if has_tier { Stream::Shared } else { Stream::Relocated }(segment.layout().geometry.cells());
        while self.move_unsynced(segment, stream)? {}
        self.segments.note_move();
        if let Some(writer) = open.writer.lock().take() {
            writer.close();
        }
        // No commit has ever named these shards. On full drives they would keep the next one from succeeding.
        let layout = segment.layout();
        for (_, shard) in layout.shards().filter(|_| layout.data_bytes() == 0) {
            self.segments.delete_shard(shard.disk, ShardName::new(segment.id, shard));
        }
        Ok(())
    }

    /// Moves the live bytes that only memory has, and tells whether there were any. This runs inside a
    /// commit, so it must not wait for room.
    fn move_unsynced(&self, segment: &Segment, stream: Stream) -> Result<bool> {
        let references = self.meta.read(|view| view.references(segment.id))?;
        let layout = segment.layout();
        let pieces = pieces(references, layout.logical_bytes());
        for piece in &pieces {
            let packing = self.streams.packing(piece.references[0].ino, layout.is_compressed());
            let target = (&*self.streams, (stream, packing));
            let repoint = |copied: Move| Ok(copied.repoint(&self.meta)?);
            if copy((&self.reading, &Reader::default()), target, piece, repoint)? < piece.extent.len {
                return Err(Error::NotDurable);
            }
        }
        Ok(!pieces.is_empty())
    }
}

fn from_journal(error: meta::Error) -> Error {
    match error {
        meta::Error::NoRoom => Error::NoSpace,
        other => other.into(),
    }
}

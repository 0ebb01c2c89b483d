//! A commit: freeze the metadata, sync the shards that it points at, append it to the journal, and
//! only then delete what it says is dead.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::carrier::Carrier;
use super::copy::{Move, copy};
use super::stage::Stage;
use super::streams::{OpenSegment, Streams};
use super::writer::Writer;
use crate::event::Event;
use crate::meta::{self, Meta};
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
        self.segments.bury(deaths);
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
        let Some(deletions) = self.meta.plan_deletions(&deaths.unburied)? else { return Ok(false) };
        let quorum = Transition { before, after: &self.segments.shape() };
        self.meta.commit_ahead(&deletions, &quorum).map_err(from_journal)?;
        self.segments.note_emptied(deletions.emptied_segments());
        // The segments stay among the deaths, since the next whole commit may log their last layouts again.
        let shards = deaths.shards.iter().filter(|(_, name)| deletions.buried.contains(&name.segment));
        let (unburied, shards) = (deletions.buried.clone(), shards.copied().collect());
        self.segments.bury(Deaths { unburied, shards, ..Deaths::default() });
        self.space.settle();
        Ok(!deletions.buried.is_empty())
    }

    /// Afterwards, every byte that the frozen metadata points at is durable and can be decoded.
    fn freeze_and_sync(&self) -> Result<()> {
        for _ in 0..=RESCUE_ATTEMPTS {
            for open in self.streams.all_open() {
                if open.with_writer(|writer| writer.has_failed()) == Some(true) {
                    self.rescue(&open)?;
                }
            }
            self.stage.while_empty(|| self.meta.freeze())?;
            if self.sync_open_segments() {
                return Ok(());
            }
        }
        let is_full = self.segments.disks.sound_links().iter().any(|link| link.gauge.is_full());
        Err(if is_full { Error::NoSpace } else { Error::NotDurable })
    }

    /// Tells whether everything that had been appended is durable now.
    fn sync_open_segments(&self) -> bool {
        let begin = |open: Arc<OpenSegment>| Some((open.with_writer(Writer::begin_flush)??, open));
        let flushes: Vec<_> = self.streams.all_open().into_iter().filter_map(begin).collect();
        let links = self.segments.disks.sound_links().into_iter();
        let marks: Vec<_> = links.map(|link| (link.gauge.mark(), link)).collect();
        let mut is_durable = true;
        for (flush, open) in flushes {
            let flushed = flush.finish(&self.segments, &open.segment);
            open.with_writer(|writer| writer.end_flush(&flushed));
            is_durable &= flushed.is_durable;
        }
        marks.into_iter().for_each(|(mark, link)| link.gauge.note_synced(mark));
        self.streams.close_finished();
        is_durable
    }

    /// Writes the bytes that a segment failed to store, which are still in memory, into another.
    fn rescue(&self, open: &OpenSegment) -> Result<()> {
        let segment = &open.segment;
        self.writability.check_quorum()?;
        segment.wait_until_unpinned();
        // A file that was copied by reference meanwhile points at the old bytes, and takes another round.
        while self.move_unsynced(segment)? {}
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
    fn move_unsynced(&self, segment: &Segment) -> Result<bool> {
        let references = self.meta.read(|view| view.references(segment.id))?;
        let pieces = pieces(references, segment.layout().data_bytes());
        let target = (&*self.streams, segment.layout().geometry.cells());
        for piece in &pieces {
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

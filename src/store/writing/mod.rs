//! The way down: from file bytes to shards, and the commit that makes them durable.
//!
//! A write goes through `extents`, `streams`, `writer` and `outlet`, in that order, and may wait in the
//! `stage` first. This part owns the open segments, and holds writers back while too much waits for a commit.
//!
//! In a streak of small commits, the `carrier` puts the bytes into the journal instead.
//!
//! With a fast tier, `bursts` tells which writes go past it, and `graves` when a dead shard may be deleted.
//!
//! What always holds here:
//! - Shards are only appended to, and each commit ends on a page, so committed pages are never written again.
//! - Bytes stay in memory until enough disks have synced them to decode them, and no commit points at
//!   them before.

mod bursts;
mod carrier;
mod commit;
mod copy;
mod extents;
mod graves;
mod outlet;
mod placement;
mod recent;
mod stage;
mod streams;
mod writer;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::carrier::Carrier;
use self::commit::Committer;
pub(super) use self::copy::{Move, repoint_unchanged};
pub use self::extents::Appended;
use self::graves::Graves;
pub(super) use self::outlet::Outlet;
use self::recent::RecentFiles;
use self::streams::{LARGE_FILE_BYTES, Stream};
use self::writer::Packing;
use super::error::{Error, Result};
use super::reading::pieces::Piece;
use super::reading::{Reader, Reading};
use super::segments::geometry::Cells;
use super::segments::{Segment, Segments};
use super::space::Space;
use super::writability::Writability;
use crate::disk::Lane;
use crate::event::{Event, wait_until};
use crate::meta::Meta;
use crate::meta::records::{Ino, PoolRecord, SPOOL};

/// A commit is wanted once so many file bytes wait for each disk that takes data: more where each commit
/// costs the drives seeks and flushes, and fewer where using less memory is what counts. Memory bounds the sum.
const COMMIT_AT_BYTES_PER_DISK: u64 = 8 << 20;
const COSTLY_COMMIT_AT_BYTES_PER_DISK: u64 = 32 << 20;
const COMMIT_AT_FILE_BYTES: RangeInclusive<u64> = 32 << 20..=128 << 20;
const COMMIT_AT_METADATA_BYTES: usize = 2 << 20;
/// Writers go on during a commit, up to so many more file bytes, and this much metadata.
const FILE_BYTES_DURING_COMMIT: u64 = 64 << 20;
const MAX_METADATA_BYTES: usize = 24 << 20;
/// The most that may wait in all the disks' queues together.
const MAX_QUEUED_BYTES: u64 = 64 << 20;
/// A disk hangs by the passing of time alone, so a wait for the queues ends this often to check.
const HANG_CHECK_INTERVAL: Duration = Duration::from_millis(50);

fn commit_bytes(per_disk: u64, data_nodes: usize) -> u64 {
    (per_disk * data_nodes as u64).clamp(*COMMIT_AT_FILE_BYTES.start(), *COMMIT_AT_FILE_BYTES.end())
}

/// The file bytes at which a commit is wanted, on disks that seek or are behind a network.
pub fn costly_commit_bytes(data_nodes: usize) -> u64 {
    commit_bytes(COSTLY_COMMIT_AT_BYTES_PER_DISK, data_nodes)
}

pub struct Writing {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    pub(super) writability: Arc<Writability>,
    space: Arc<Space>,
    reading: Arc<Reading>,
    committer: Committer,
    pub recent: RecentFiles,
    /// Signalled when a writer finds that [`Writing::is_buffer_full`].
    pub buffer_filled: Event,
}

impl Writing {
    pub(super) fn new(
        meta: Arc<Meta>,
        segments: Arc<Segments>,
        writability: Arc<Writability>,
        space: Arc<Space>,
        reading: Arc<Reading>,
    ) -> Self {
        let committer = Committer::new(
            meta.clone(),
            segments.clone(),
            writability.clone(),
            space.clone(),
            reading.clone(),
        );
        Self {
            meta,
            segments,
            writability,
            space,
            reading,
            committer,
            recent: RecentFiles::default(),
            buffer_filled: Event::default(),
        }
    }

    /// Begins an epoch, and takes changes from then on.
    pub fn open(&self) -> Result<()> {
        self.committer.begin_epoch()
    }

    /// Takes changes again without a commit. This mount must have begun an epoch.
    pub fn resume(&self) {
        self.writability.open();
    }

    /// Takes the bytes of a program's write. It never waits for a disk, so take room for them first.
    /// `is_at_end` tells whether the write appends to its file, and is called only if that matters.
    pub fn write(
        &self,
        (ino, offset): (Ino, u64),
        bytes: &[u8],
        is_at_end: impl FnOnce() -> bool,
    ) -> Result<Vec<Appended>> {
        let Committer { carrier, stage, streams, .. } = &self.committer;
        let streak = self.recent.note_write(ino, offset..offset + bytes.len() as u64);
        if self.segments.disks.has_deciders() {
            streams.bursts.note_write(&self.segments.disks, ino, streak, bytes.len() as u64);
        }
        let appended =
            if ino == SPOOL && self.segments.shape().record.compression.is_on && self.meta.is_encrypting() {
                // Only now is it known that these bytes are all of one file.
                extents::append(streams, (Stream::Large(ino), Packing::Private(None)), bytes)?
            } else if let Some((extent, hold)) = carrier.offer(bytes)? {
                vec![Appended::carried(extent, hold)]
            } else if streak > LARGE_FILE_BYTES || offset >= LARGE_FILE_BYTES && is_at_end() {
                stage.send_ahead(ino)?;
                extents::append_new(streams, (Stream::Large(ino), ino), bytes)?
            } else if let Some(staged) = stage.append(ino, bytes)? {
                vec![staged]
            } else {
                streams.note_other_bytes(bytes.len() as u64);
                extents::append_new(streams, (Stream::Shared(Cells::Small), ino), bytes)?
            };
        self.ask_for_commit_if_full();
        Ok(appended)
    }

    /// Takes a long stretch of one file that a job is moving. No file points at the copy yet.
    pub(super) fn append_moved(
        &self,
        ino: Ino,
        were_compressed: bool,
        bytes: &[u8],
    ) -> Result<Vec<Appended>> {
        let streams = &self.committer.streams;
        let target = (Stream::Relocated(Cells::Small), streams.packing(ino, were_compressed));
        let appended = extents::append(streams, target, bytes)?;
        self.ask_for_commit_if_full();
        Ok(appended)
    }

    /// Copies what is readable of a piece, and adds each part to `moves`. No file points at the copies yet.
    /// Unless `cells` says otherwise, they get cells as large as the piece had.
    pub(super) fn copy(
        &self,
        reader: &Reader,
        (piece, cells): (&Piece, Option<Cells>),
        moves: &mut Vec<Move>,
    ) -> Result<()> {
        let was_compressed =
            self.segments.layout(piece.extent.segment).is_some_and(|old| old.is_compressed());
        // The lowest number is the spool's, if the spool has a part in the piece.
        let ino = piece.references.iter().map(|reference| reference.ino).min().unwrap_or(SPOOL);
        let packing = self.committer.streams.packing(ino, was_compressed);
        self.copy_as(packing, reader, (piece, cells), moves)
    }

    /// Like [`Writing::copy`], but the copy is not compressed.
    pub(super) fn copy_raw(&self, reader: &Reader, piece: &Piece, moves: &mut Vec<Move>) -> Result<()> {
        self.copy_as(Packing::Raw, reader, (piece, None), moves)
    }

    /// The room that all segments have taken since the mount, once the frames that wait have been compressed.
    pub(super) fn taken_bytes(&self) -> u64 {
        self.committer.streams.compress_waiting(true);
        self.space.backlog.taken_bytes()
    }

    fn copy_as(
        &self,
        packing: Packing,
        reader: &Reader,
        (piece, cells): (&Piece, Option<Cells>),
        moves: &mut Vec<Move>,
    ) -> Result<()> {
        let old_cells = || self.segments.layout(piece.extent.segment).map(|old| old.geometry.cells());
        let stream = Stream::Relocated(cells.or_else(old_cells).unwrap_or(Cells::Small));
        copy::copy((&self.reading, reader), (&self.committer.streams, (stream, packing)), piece, |copied| {
            moves.push(copied);
            Ok(())
        })?;
        self.ask_for_commit_if_full();
        Ok(())
    }

    /// Changes the pool's record as of the next commit. Later bytes go to segments of the new shape.
    /// `change` runs under a lock that reads and writes need, so it must not wait or call the store.
    pub fn change_shape(&self, change: impl FnOnce(&mut PoolRecord)) -> Result<()> {
        self.segments.catalog.change_shape(change)?;
        self.seal_all();
        Ok(())
    }

    /// Nothing more is appended to the segments that are open now. The next commit closes them.
    pub fn seal_all(&self) {
        self.committer.carrier.end_streak();
        self.committer.streams.seal_all();
    }

    /// Afterwards the segment has no writer, so its shards change only under the maintenance lock.
    pub fn close_segment(&self, segment: &Segment) -> Result<()> {
        self.committer.streams.with_writer_of(segment, |writer| writer.seal());
        if segment.is_open() { self.commit() } else { Ok(()) }
    }

    /// When the segment was last appended to, if it is open.
    pub(super) fn last_append(&self, segment: &Segment) -> Option<Instant> {
        self.committer.streams.with_writer_of(segment, |writer| writer.last_append())
    }

    /// Makes every change so far durable. Concurrent callers share one commit.
    /// Slow disks that have been written get the journal too.
    pub fn commit(&self) -> Result<()> {
        self.committer.sync_copies();
        self.committer.streams.bursts.note_commit(false);
        self.committer.commit()?;
        if self.is_delivery_due() { self.committer.deliver() } else { Ok(()) }
    }

    /// Like [`Writing::commit`], and afterwards the slow disks have every commit, even if that wakes them.
    pub fn commit_everywhere(&self) -> Result<()> {
        self.commit().and_then(|()| self.deliver())
    }

    /// Gives the slow disks the commits so far, even if that wakes them.
    pub fn deliver(&self) -> Result<()> {
        self.committer.deliver()
    }

    /// Whether an `fsync` has written to the slow disks, and has left it to others to give them the journal.
    pub fn is_delivery_due(&self) -> bool {
        self.committer.is_delivery_due()
    }

    /// Closes the open segment of the fast tier, so that its bytes can move on.
    pub(super) fn close_tier(&self) -> Result<()> {
        self.committer.streams.seal_tier();
        self.commit()
    }

    pub(super) fn graves(&self) -> &Graves {
        &self.committer.streams.graves
    }

    /// Makes the changes to files durable, with no wait for anything else. Fails only if one of them is at risk.
    pub fn sync(&self) -> Result<()> {
        self.meta.note_awaited();
        self.committer.streams.bursts.note_commit(true);
        self.committer.commit().or_else(|error| if self.meta.has_changes() { Err(error) } else { Ok(()) })
    }

    /// Commits until no checkpoint is due.
    pub fn finish_checkpoint(&self) -> Result<()> {
        while self.meta.summary().checkpoint_due {
            self.step_checkpoint()?;
        }
        Ok(())
    }

    /// Makes one commit for the sake of the checkpoint that is due.
    pub fn step_checkpoint(&self) -> Result<()> {
        self.writability.check()?;
        self.commit()?;
        if self.meta.summary().is_out_of_room { Err(Error::NoSpace) } else { Ok(()) }
    }

    pub fn carrier(&self) -> &Carrier {
        &self.committer.carrier
    }

    /// Whether changes that were accepted wait in memory, because the last commit found the drives full.
    pub fn has_no_room_to_commit(&self) -> bool {
        self.committer.found_no_room()
    }

    /// Signalled when a commit finds no room, while a segment that has been emptied waits for gc.
    pub fn collection_wanted(&self) -> &Event {
        &self.committer.collection_wanted
    }

    /// Whether something would be lost if the process ended now.
    pub fn has_uncommitted(&self) -> bool {
        self.segments.has_unsaved() || self.meta.has_changes() || self.space.backlog.unsynced_bytes() > 0
    }

    /// Whether so much waits in memory that a commit should begin now.
    pub fn is_buffer_full(&self) -> bool {
        let exposure = self.space.exposure();
        self.space.backlog.unsynced_bytes() >= self.commit_at_bytes().min(exposure.file_bytes / 2)
            || self.meta.changed_bytes() >= COMMIT_AT_METADATA_BYTES
            || self.meta.unlogged_bytes() >= exposure.journal_bytes / 2
    }

    fn commit_at_bytes(&self) -> u64 {
        let data_nodes = self.segments.shape().most_data_nodes();
        if self.committer.is_costly() {
            costly_commit_bytes(data_nodes)
        } else {
            commit_bytes(COMMIT_AT_BYTES_PER_DISK, data_nodes)
        }
    }

    fn ask_for_commit_if_full(&self) {
        if self.is_buffer_full() {
            self.buffer_filled.signal();
        }
    }

    /// Bounds the memory that changes to the metadata take. Call it before each change.
    pub(super) fn wait_for_metadata_room(&self) -> Result<()> {
        self.writability.check()?;
        self.ask_for_commit_if_full();
        let is_full = || {
            self.meta.changed_bytes() >= MAX_METADATA_BYTES
                || self.meta.unlogged_bytes() >= self.space.exposure().journal_bytes
        };
        match self.commit_while(is_full) {
            // A change that adds anything is refused next, and a deletion may be just what is needed.
            Err(Error::NoSpace) => Ok(()),
            committed => committed,
        }
    }

    /// Bounds the memory that file bytes and their extents take. Call it before each append.
    pub(super) fn wait_for_buffer_room(&self) -> Result<()> {
        self.committer.streams.compress_waiting(false);
        self.wait_for_metadata_room()?;
        let backlog = &self.space.backlog;
        self.commit_while(|| {
            backlog.unsynced_bytes()
                >= (self.commit_at_bytes() + FILE_BYTES_DURING_COMMIT).min(self.space.exposure().file_bytes)
        })?;
        // Asking every disk costs more than this test, and little is queued unless much is unsynced.
        while backlog.unsynced_bytes() > MAX_QUEUED_BYTES / 16 && !self.wait_for_queues() {}
        self.writability.check()
    }

    /// Tells whether the queues of the disks that still answer have room, after a short wait at most.
    fn wait_for_queues(&self) -> bool {
        let mut links = self.segments.disks.sound_links();
        links.retain(|link| !link.is_hung(Lane::Write));
        let events: Vec<_> = links.iter().map(|link| &link.gauge.dequeued).collect();
        wait_until(&events, Some(Instant::now() + HANG_CHECK_INTERVAL), || {
            links.iter().map(|link| link.gauge.queued_bytes()).sum::<u64>() <= MAX_QUEUED_BYTES
        })
    }

    fn commit_while(&self, is_full: impl Fn() -> bool) -> Result<()> {
        while is_full() {
            // The commit under way may be enough.
            self.committer.wait_for_commit_under_way();
            if is_full() {
                self.commit()?;
            }
        }
        Ok(())
    }
}

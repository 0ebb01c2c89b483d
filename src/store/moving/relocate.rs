//! Copying live bytes into new segments, and pointing their files at the copies.
//!
//! Files may change meanwhile: only extents that still point at the old bytes are moved. Bytes that
//! several files share are copied once, and bytes that cannot be read stay where they are.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use crate::disk::DiskId;
use crate::meta::frames::FRAME_BYTES;
use crate::meta::records::{Extent, SegmentId};
use crate::meta::{Meta, View};
use crate::store::error::{Error, Result};
use crate::store::pacing::Pacer;
use crate::store::reading::pieces::{AHEAD_BYTES, Piece, pieces};
use crate::store::reading::{Reader, Reading, Streak};
use crate::store::repair::{Maintenance, Repair};
use crate::store::segments::geometry::Cells;
use crate::store::segments::{Segment, Segments};
use crate::store::space::{Claim, Space, spread};
use crate::store::writing::{Move, Writing};

/// A job moves about this much under the maintenance lock, and then commits.
pub const ROUND_BYTES: u64 = 64 << 20;

pub struct Relocator {
    pub meta: Arc<Meta>,
    pub segments: Arc<Segments>,
    pub reading: Arc<Reading>,
    pub writing: Arc<Writing>,
    pub repair: Arc<Repair>,
    pub space: Arc<Space>,
    /// The disks of the segments that were emptied last.
    pub last_disks: Mutex<Vec<DiskId>>,
    /// All the bytes that have moved on from the fast tier. It changes under the maintenance lock.
    pub departed_bytes: AtomicU64,
}

impl Relocator {
    pub fn pieces_of(&self, segments: impl IntoIterator<Item = SegmentId>) -> Result<Vec<Piece>> {
        let mut all = Vec::new();
        for segment in segments {
            all.extend(pieces(self.meta.read(|view| view.references(segment))?, 0));
        }
        // Copying in the order of the files undoes fragmentation.
        all.sort_by_key(|piece| (piece.references[0].ino, piece.references[0].mapping.start));
        Ok(all)
    }

    /// Unless `cells` says otherwise, the copies get cells as large as the pieces had.
    pub fn copy_all(&self, pieces: &[Piece], cells: Option<Cells>, pacer: &Pacer) -> Result<Vec<Move>> {
        self.copy_each(pieces, pacer, |reader, piece, moves| self.writing.copy(reader, (piece, cells), moves))
    }

    fn copy_each(
        &self,
        pieces: &[Piece],
        pacer: &Pacer,
        copy: impl Fn(&Reader, &Piece, &mut Vec<Move>) -> Result<()>,
    ) -> Result<Vec<Move>> {
        let (reader, mut moves) = (Reader::default(), Vec::new());
        let (mut fetched, mut bytes_ahead) = (0, 0);
        for piece in pieces {
            if bytes_ahead <= AHEAD_BYTES / 2 {
                let from = fetched;
                while let Some(next) = pieces.get(fetched).filter(|_| bytes_ahead < AHEAD_BYTES) {
                    (fetched, bytes_ahead) = (fetched + 1, bytes_ahead + next.extent.len);
                }
                self.reading.read_ahead(
                    &reader,
                    Streak::default(),
                    pieces[from..fetched].iter().map(|piece| piece.extent),
                );
            }
            bytes_ahead -= piece.extent.len;
            self.writing.wait_for_buffer_room()?;
            copy(&reader, piece, &mut moves)?;
            pacer(piece.extent.len)?;
        }
        Ok(moves)
    }

    /// Whether room could run out if the copies compressed worse than their originals, as they can when their
    /// frames are cut elsewhere.
    fn may_outgrow_room(&self, segments: &[Arc<Segment>]) -> Result<bool> {
        if !segments.iter().any(|segment| segment.layout().is_compressed()) {
            return Ok(false);
        }
        let live = segments.iter().map(|segment| Ok(self.space.weights.roughly(segment)?.live));
        let freed_bytes: u64 = segments.iter().map(|segment| segment.layout().footprint()).sum();
        let for_good = self.space.available(Claim::FileBytes) + freed_bytes;
        Ok(live.sum::<Result<u64>>()? > for_good.min(self.space.available(Claim::Relocation) / 8 * 7))
    }

    /// Copies one segment after another, while the copies fit and give back the room that is kept for gc. A
    /// segment that is cut short keeps all its bytes, since a part of its copy would take room and free none.
    /// The second value tells whether one was.
    fn copy_while_room_lasts(&self, segments: &[Arc<Segment>], pacer: &Pacer) -> Result<(Vec<Move>, bool)> {
        let taken_before = self.writing.taken_bytes();
        let [for_now, mut for_good] =
            [Claim::Relocation, Claim::FileBytes].map(|claim| self.space.available(claim));
        let mut moves = Vec::new();
        for segment in segments {
            // A copy that is only a little larger must pass, or a full pool could not be reshaped.
            for_good += segment.layout().footprint() / 8 * 9;
            let room_bytes = for_now.min(for_good);
            let step = (room_bytes / 16).max(1).next_multiple_of(FRAME_BYTES as u64);
            // The last frame still counts as if it would not shrink.
            let is_used_up = || self.writing.taken_bytes() > taken_before + room_bytes + FRAME_BYTES as u64;
            let copy = |reader: &Reader, Piece { extent, references }: &Piece, moves: &mut Vec<Move>| {
                for skip in (0..extent.len).step_by(step as usize) {
                    if is_used_up() {
                        return Err(Error::NoSpace);
                    }
                    let extent = extent.part(skip, step.min(extent.len - skip));
                    self.writing.copy(
                        reader,
                        (&Piece { extent, references: references.clone() }, None),
                        moves,
                    )?;
                }
                Ok(())
            };
            match self.copy_each(&self.pieces_of([segment.id])?, pacer, copy) {
                Err(Error::NoSpace) if moves.is_empty() && is_used_up() => {
                    return self.space.weights.note_outgrown(segment, room_bytes).map(|()| (moves, true));
                }
                Err(Error::NoSpace) => return Ok((moves, true)),
                copied => moves.extend(copied?),
            }
        }
        Ok((moves, false))
    }

    fn newest_segment(&self) -> SegmentId {
        self.segments.last_id().max(self.meta.epoch() << 32)
    }

    /// Deletes the segments after `last_before` that hold nothing but copies which were given up.
    fn discard_copies(&self, maintenance: &Maintenance, last_before: SegmentId) -> Result<()> {
        self.writing.seal_all();
        self.writing.commit()?;
        for segment in self.segments.all().iter().filter(|segment| segment.id > last_before) {
            maintenance.retire_if_dead(segment)?;
        }
        Ok(())
    }

    /// The disks that the segments are on. Where copies must keep to those, open segments on others are sealed.
    fn turn_to_disks_of(&self, segments: &[Arc<Segment>]) -> Vec<DiskId> {
        let mut disks = BTreeSet::new();
        segments
            .iter()
            .for_each(|segment| disks.extend(segment.layout().shards().map(|(_, shard)| shard.disk)));
        let disks = Vec::from_iter(disks);
        let are_others = std::mem::replace(&mut *self.last_disks.lock(), disks.clone()) != disks;
        if are_others && spread::round_limit(&self.space.room(), &self.segments.shape()) == 0 {
            self.writing.seal_all();
        }
        disks
    }

    pub fn relocate(
        &self,
        maintenance: &Maintenance,
        segments: &[Arc<Segment>],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<u64> {
        let last_before = self.newest_segment();
        let (moves, is_cut_short) = self.space.while_emptying(self.turn_to_disks_of(segments), || {
            if self.may_outgrow_room(segments)? {
                return self.copy_while_room_lasts(segments, pacer);
            }
            let pieces = self.pieces_of(segments.iter().map(|segment| segment.id))?;
            Ok((self.copy_all(&pieces, None, pacer)?, false))
        })?;
        let moved_bytes = self.take_over(&moves, read_back)?;
        if is_cut_short {
            self.discard_copies(maintenance, last_before)?;
        }
        Ok(moved_bytes)
    }

    pub fn expand(&self, maintenance: &Maintenance, segment: &Arc<Segment>, pacer: &Pacer) -> Result<u64> {
        let copy = |reader: &Reader, piece: &Piece, moves: &mut Vec<Move>| {
            self.space.measure();
            let has_room = self.space.available(Claim::FileBytes) >= piece.extent.len;
            if has_room { self.writing.copy_raw(reader, piece, moves) } else { Err(Error::NoSpace) }
        };
        // An open segment may hold compressed copies, and would then have to be expanded in its turn.
        self.writing.seal_all();
        let last_before = self.newest_segment();
        match self.copy_each(&self.pieces_of([segment.id])?, pacer, copy) {
            Err(Error::NoSpace) => self.discard_copies(maintenance, last_before).map(|()| 0),
            moves => self.take_over(&moves?, true),
        }
    }

    /// Makes the copies durable, and points the files at those that may take over. Returns their bytes.
    pub fn take_over(&self, moves: &[Move], read_back: bool) -> Result<u64> {
        let confirmed =
            self.confirm_copies(moves.iter().map(|copied| (copied.old, copied.copy)), read_back)?;
        let (mut moved_bytes, mut shared) = (0, BTreeMap::new());
        for copied in
            moves.iter().filter(|copied| confirmed.contains(&(copied.old.segment, copied.copy.segment)))
        {
            self.writing.wait_for_metadata_room()?;
            let pieces = match shared.entry(copied.old.segment) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(self.pieces_if_shared(copied.old.segment)?),
            };
            match pieces {
                Some(pieces) => copied.with_references_in(pieces).repoint(&self.meta)?,
                None => copied.repoint(&self.meta)?,
            }
            moved_bytes += copied.copy.len;
        }
        Ok(moved_bytes)
    }

    /// Bytes may have been shared anew while they were being copied, as by a copy out of a snapshot. That file
    /// would be left with the original, and the bytes would take their room twice.
    fn pieces_if_shared(&self, segment: SegmentId) -> Result<Option<Vec<Piece>>> {
        let look =
            |view: &View| view.usage(segment)?.may_be_shared().then(|| view.references(segment)).transpose();
        Ok(self.meta.read(look)?.map(|references| pieces(references, 0)))
    }

    /// Makes copies durable. Of the pairs of an original's segment and its copy's, returns those in
    /// which the copy may take over.
    pub fn confirm_copies(
        &self,
        copies: impl Iterator<Item = (Extent, Extent)>,
        read_back: bool,
    ) -> Result<BTreeSet<(SegmentId, SegmentId)>> {
        let (mut pairs, mut written) = (BTreeSet::new(), BTreeMap::<SegmentId, Range<u64>>::new());
        for (old, copy) in copies {
            pairs.insert((old.segment, copy.segment));
            written.entry(copy.segment).or_insert(copy.offset..0).end = copy.end();
        }
        if !pairs.is_empty() {
            self.writing.commit()?;
        }
        // During a reshape, old shards go only once the new ones have been read back, whichever job wrote those.
        let read_back = read_back || self.segments.shape().record.reshaping;
        let layout = |id: &SegmentId| self.segments.layout(*id);
        written.retain(|id, range| {
            layout(id).is_some_and(|layout| {
                let stored = self.segments.stored_range(&layout, range.clone());
                stored.is_some_and(|stored| !read_back || self.repair.reads_back(&layout, stored))
            })
        });
        pairs.retain(|(old, copy)| {
            written.contains_key(copy)
                && layout(old)
                    .zip(layout(copy))
                    .is_some_and(|(old, copy)| self.repair.may_replace(&old, &copy))
        });
        Ok(pairs)
    }
}

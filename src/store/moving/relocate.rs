//! Copying live bytes into new segments, and pointing their files at the copies.
//!
//! Files may change meanwhile: only extents that still point at the old bytes are moved. Bytes that
//! several files share are copied once, and bytes that cannot be read stay where they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::DiskId;
use crate::meta::Meta;
use crate::meta::records::{Extent, SegmentId};
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::reading::pieces::{AHEAD_BYTES, Piece, pieces};
use crate::store::reading::{Reader, Reading, Streak};
use crate::store::repair::{Maintenance, Repair};
use crate::store::segments::geometry::Cells;
use crate::store::segments::{Segment, Segments};
use crate::store::space::{Space, spread};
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
            self.writing.copy(&reader, (piece, cells), &mut moves)?;
            pacer(piece.extent.len)?;
        }
        Ok(moves)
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
        _: &Maintenance,
        segments: &[Arc<Segment>],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<u64> {
        let moves = self.space.while_emptying(self.turn_to_disks_of(segments), || {
            self.copy_all(&self.pieces_of(segments.iter().map(|segment| segment.id))?, None, pacer)
        })?;
        self.take_over(&moves, read_back)
    }

    /// Makes the copies durable, and points the files at those that may take over. Returns their bytes.
    pub fn take_over(&self, moves: &[Move], read_back: bool) -> Result<u64> {
        let confirmed =
            self.confirm_copies(moves.iter().map(|copied| (copied.old, copied.copy)), read_back)?;
        let mut moved_bytes = 0;
        for copied in
            moves.iter().filter(|copied| confirmed.contains(&(copied.old.segment, copied.copy.segment)))
        {
            self.writing.wait_for_metadata_room()?;
            copied.repoint(&self.meta)?;
            moved_bytes += copied.copy.len;
        }
        Ok(moved_bytes)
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
                range.end <= layout.data_bytes()
                    && (!read_back || self.repair.reads_back(&layout, range.clone()))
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

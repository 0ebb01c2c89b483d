//! Copying live bytes into new segments, and pointing their files at the copies.
//!
//! Files may change meanwhile: only extents that still point at the old bytes are moved. Bytes that
//! several files share are copied once, and bytes that cannot be read stay where they are.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::read::Reader;
use super::segment::Segment;
use super::streams::Stream;
use super::{Error, Pacer, Result, Store};
use crate::disk::Buffer;
use crate::meta::extents::{Bytes, Mapping, Reference};
use crate::meta::records::{Extent, SegmentId};

const PIECE_BYTES: u64 = 1 << 20;
const AHEAD_BYTES: u64 = 8 << 20;

/// A stretch of a segment, and every reference into it.
struct Piece {
    extent: Extent,
    references: Arc<[Reference]>,
}

/// The referenced bytes from `from` on.
fn pieces(mut references: Vec<Reference>, from: u64) -> Vec<Piece> {
    references.sort_by_key(|reference| reference.mapping.extent.offset);
    let (mut pieces, mut rest) = (Vec::new(), &references[..]);
    while let Some(first) = rest.first().map(|first| first.mapping.extent) {
        let mut end = first.end();
        let overlaps = |next: &&Reference| {
            let overlaps = next.mapping.extent.offset < end;
            end = if overlaps { end.max(next.mapping.extent.end()) } else { end };
            overlaps
        };
        let (cluster, after) = rest.split_at(1 + rest[1..].iter().take_while(overlaps).count());
        let references: Arc<[Reference]> = cluster.into();
        pieces.extend((first.offset.max(from)..end).step_by(PIECE_BYTES as usize).map(|offset| Piece {
            extent: Extent { offset, len: PIECE_BYTES.min(end - offset), ..first },
            references: references.clone(),
        }));
        rest = after;
    }
    pieces
}

/// Part of a piece, and where its copy is.
struct Move {
    old: Extent,
    copy: Extent,
    references: Arc<[Reference]>,
}

impl Store {
    fn pieces_of(&self, segments: &[Arc<Segment>]) -> Result<Vec<Piece>> {
        let mut all = Vec::new();
        for segment in segments {
            all.extend(pieces(self.meta.read(|view| view.references(segment.id))?, 0));
        }
        // In the order of the files, which undoes fragmentation.
        all.sort_by_key(|piece| (piece.references[0].ino, piece.references[0].mapping.start));
        Ok(all)
    }

    /// Copies what is readable of a piece, and hands each part to `copied` while its segment is held.
    /// Returns how many bytes that was.
    fn copy(
        &self,
        reader: &Reader,
        piece: &Piece,
        mut copied: impl FnMut(Move) -> Result<()>,
    ) -> Result<u64> {
        let mut bytes = Buffer::dirty(piece.extent.len as usize);
        let lost = self.salvage(reader, piece.extent, &mut bytes)?;
        let mut at = 0;
        for gap in lost.iter().chain([&(bytes.len()..bytes.len())]) {
            for appended in self.append(Stream::Relocated, &bytes[at..gap.start])? {
                let old = piece.extent.part(at as u64, appended.extent.len);
                copied(Move { old, copy: appended.extent, references: piece.references.clone() })?;
                at += old.len as usize;
            }
            at = gap.end;
        }
        Ok(piece.extent.len - lost.iter().map(|gap| gap.len() as u64).sum::<u64>())
    }

    fn copy_all(
        &self,
        pieces: &[Piece],
        pacer: &Pacer,
        mut copied: impl FnMut(Move) -> Result<()>,
    ) -> Result<()> {
        let reader = Reader::default();
        let (mut fetched, mut bytes_ahead) = (0, 0);
        for piece in pieces {
            if bytes_ahead <= AHEAD_BYTES / 2 {
                let from = fetched;
                while let Some(next) = pieces.get(fetched).filter(|_| bytes_ahead < AHEAD_BYTES) {
                    (fetched, bytes_ahead) = (fetched + 1, bytes_ahead + next.extent.len);
                }
                reader.prefetcher.start(self, pieces[from..fetched].iter().map(|piece| piece.extent), &[]);
            }
            bytes_ahead -= piece.extent.len;
            self.wait_for_buffer_room()?;
            self.copy(&reader, piece, &mut copied)?;
            pacer(piece.extent.len)?;
        }
        Ok(())
    }

    fn repoint(&self, Move { old, copy, references }: &Move) -> Result<()> {
        Ok(self.meta.write(|changes| {
            let mut bytes = Bytes::Fresh;
            for &Reference { ino, mapping } in references.iter() {
                let (from, to) = (old.offset.max(mapping.extent.offset), old.end().min(mapping.extent.end()));
                if from < to {
                    let skip = from - mapping.extent.offset;
                    let mapping =
                        Mapping { start: mapping.start + skip, extent: mapping.extent.part(skip, to - from) };
                    changes.repoint(
                        Reference { ino, mapping },
                        copy.part(from - old.offset, to - from),
                        bytes,
                    )?;
                    bytes = Bytes::Shared;
                }
            }
            crate::meta::Result::Ok(())
        })?)
    }

    /// Empties closed segments, and returns the bytes moved. The caller holds the maintenance lock.
    ///
    /// Files keep their old bytes until the copies are durable and may replace them. With
    /// `read_back`, the copies must also have been read from the disks.
    pub fn relocate(&self, segments: &[Arc<Segment>], read_back: bool, pacer: &Pacer) -> Result<u64> {
        let mut moves = Vec::new();
        self.copy_all(&self.pieces_of(segments)?, pacer, |copied| {
            moves.push(copied);
            Ok(())
        })?;
        let confirmed =
            self.confirm_copies(moves.iter().map(|copied| (copied.old, copied.copy)), read_back)?;
        let mut moved_bytes = 0;
        for copied in
            moves.iter().filter(|copied| confirmed.contains(&(copied.old.segment, copied.copy.segment)))
        {
            self.wait_for_metadata_room()?;
            self.repoint(copied)?;
            moved_bytes += copied.copy.len;
        }
        Ok(moved_bytes)
    }

    /// Makes copies durable. Of the pairs of an original's segment and its copy's, returns those in
    /// which the copy may take over.
    pub(super) fn confirm_copies(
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
            self.commit()?;
        }
        let layout = |id: &SegmentId| self.segment(*id).map(|segment| segment.layout());
        written.retain(|id, range| {
            layout(id).is_some_and(|layout| {
                range.end <= layout.data_bytes()
                    && (!read_back || self.reads_back(&layout, self.present_nodes(&layout), range.clone()))
            })
        });
        pairs.retain(|(old, copy)| {
            written.contains_key(copy)
                && layout(old).zip(layout(copy)).is_some_and(|(old, copy)| self.may_replace(&old, &copy))
        });
        Ok(pairs)
    }

    /// Moves what only memory has. It runs inside a commit, so it waits for nothing.
    /// Tells whether there was any.
    pub(super) fn relocate_unsynced(&self, segment: &Segment) -> Result<bool> {
        let pieces =
            pieces(self.meta.read(|view| view.references(segment.id))?, segment.layout().data_bytes());
        for piece in &pieces {
            if self.copy(&Reader::default(), piece, |copied| self.repoint(&copied))? < piece.extent.len {
                return Err(Error::NotDurable);
            }
        }
        Ok(!pieces.is_empty())
    }

    /// The parts of files in this segment that cannot be read.
    pub fn unreadable_in(
        &self,
        segment: SegmentId,
        reader: &Reader,
        pacer: &Pacer,
    ) -> Result<Vec<Reference>> {
        let mut pieces = pieces(self.meta.read(|view| view.references(segment))?, 0).into_iter().peekable();
        let mut found = Vec::new();
        while pieces.peek().is_some() {
            let mut bytes_ahead = 0;
            let batch: Vec<_> = std::iter::from_fn(|| {
                pieces.next_if(|_| bytes_ahead < AHEAD_BYTES).inspect(|piece| bytes_ahead += piece.extent.len)
            })
            .collect();
            reader.prefetcher.start(self, batch.iter().map(|piece| piece.extent), &reader.lose);
            for Piece { extent, references } in batch {
                for gap in self.salvage(reader, extent, &mut Buffer::dirty(extent.len as usize))? {
                    found.extend(references.iter().filter_map(|&Reference { ino, mapping }| {
                        let in_file = |at: usize| {
                            (mapping.start + extent.offset + at as u64).saturating_sub(mapping.extent.offset)
                        };
                        Some(Reference {
                            ino,
                            mapping: mapping.within(&(in_file(gap.start)..in_file(gap.end)))?,
                        })
                    }));
                }
                pacer(extent.len)?;
            }
        }
        // What was overwritten or moved while we read is no loss.
        let mut still_lost = Vec::new();
        for Reference { ino, mapping } in found {
            let now = self.meta.read(|view| view.extents_in(ino, mapping.start..mapping.end()))?;
            let is_unchanged =
                |now: &Mapping| now.extent == mapping.extent.part(now.start - mapping.start, now.extent.len);
            still_lost.extend(now.into_iter().filter(is_unchanged).map(|mapping| Reference { ino, mapping }));
        }
        Ok(still_lost)
    }
}

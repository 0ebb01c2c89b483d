//! Copying a piece of a segment into an open one, and pointing its files at the copy.

use std::sync::Arc;

use super::extents;
use super::streams::{Stream, Streams};
use super::writer::Packing;
use crate::disk::Buffer;
use crate::meta::extents::{Bytes, Mapping, Reference};
use crate::meta::records::{Extent, Ino};
use crate::meta::{self, Meta, Transaction};
use crate::store::error::Result;
use crate::store::reading::pieces::Piece;
use crate::store::reading::{Reader, Reading};

/// Part of a piece, and where its copy is.
pub struct Move {
    pub old: Extent,
    pub copy: Extent,
    pub(super) references: Arc<[Reference]>,
}

impl Move {
    /// The first of the files that have these bytes.
    pub fn ino(&self) -> Ino {
        self.references[0].ino
    }

    /// The part of a reference that points at the old bytes, if any does.
    pub(super) fn part_of(&self, &Reference { ino, mapping, last }: &Reference) -> Option<Reference> {
        let (from, to) =
            (self.old.offset.max(mapping.extent.offset), self.old.end().min(mapping.extent.end()));
        let skip = from - mapping.extent.offset;
        let part = || Mapping { start: mapping.start + skip, extent: mapping.extent.part(skip, to - from) };
        (from < to).then(|| Reference { ino, mapping: part(), last })
    }

    /// The same move, for the references that the old bytes have now. `pieces` are those of their segment.
    pub fn with_references_in(&self, pieces: &[Piece]) -> Self {
        let later = &pieces[pieces.partition_point(|piece| piece.extent.end() <= self.old.offset)..];
        let mut around =
            Vec::from_iter(later.iter().take_while(|piece| piece.extent.offset < self.old.end()));
        around.dedup_by(|next, kept| Arc::ptr_eq(&next.references, &kept.references));
        Self {
            references: around.iter().flat_map(|piece| piece.references.iter().copied()).collect(),
            ..*self
        }
    }

    /// Points at the copy whatever still points at the old bytes.
    pub fn repoint(&self, meta: &Meta) -> meta::Result<()> {
        meta.write(|changes| {
            let mut bytes = Bytes::Fresh;
            for part in self.references.iter().filter_map(|reference| self.part_of(reference)) {
                let old = part.mapping.extent;
                changes.repoint(part, self.copy.part(old.offset - self.old.offset, old.len), bytes)?;
                bytes = Bytes::Shared;
            }
            Ok(())
        })
    }
}

/// Points each old mapping at its copy, unless any of it has been overwritten, and then only what snapshots keep.
/// Neighbours go as one: singly, each would search back through the keys that all before it have deleted.
pub fn repoint_unchanged(
    changes: &mut Transaction,
    ino: Ino,
    moves: &[(Mapping, Extent)],
) -> meta::Result<()> {
    let (Some((first, _)), Some((last, _))) = (moves.first(), moves.last()) else { return Ok(()) };
    let now = changes.extents_in(ino, first.start..last.end())?;
    let is_unchanged = |(old, _): &&(Mapping, Extent)| {
        let around = now.get(now.partition_point(|now| now.end() <= old.start));
        around.and_then(|now| now.within(&(old.start..old.end()))) == Some(*old)
    };
    let (unchanged, others): (Vec<&(Mapping, Extent)>, Vec<_>) = moves.iter().partition(is_unchanged);
    others.into_iter().try_for_each(|(old, copy)| changes.repoint_history(ino, *old, *copy, Bytes::Fresh))?;
    let adjoin = |(one, copy): &&(Mapping, Extent), (next, next_copy): &&(Mapping, Extent)| {
        one.end() == next.start && (copy.segment, copy.end()) == (next_copy.segment, next_copy.offset)
    };
    for run in unchanged.chunk_by(adjoin) {
        let (Mapping { start, .. }, copy) = *run[0];
        let len = run.iter().map(|(_, copy)| copy.len).sum();
        changes.move_range(ino, Mapping { start, extent: Extent { len, ..copy } })?;
    }
    Ok(())
}

/// Copies what is readable of a piece, and hands each part to `copied` while the copy's segment is
/// pinned. Returns how many bytes were copied.
pub fn copy(
    (reading, reader): (&Reading, &Reader),
    (streams, target): (&Streams, (Stream, Packing)),
    piece: &Piece,
    mut copied: impl FnMut(Move) -> Result<()>,
) -> Result<u64> {
    let mut bytes = Buffer::dirty(piece.extent.len as usize);
    let lost = reading.salvage(reader, piece.extent, &mut bytes)?;
    let mut at = 0;
    for gap in lost.iter().chain([&(bytes.len()..bytes.len())]) {
        for appended in extents::append(streams, target, &bytes[at..gap.start])? {
            let old = piece.extent.part(at as u64, appended.extent.len);
            copied(Move { old, copy: appended.extent, references: piece.references.clone() })?;
            at += old.len as usize;
        }
        at = gap.end;
    }
    Ok(piece.extent.len - lost.iter().map(|gap| gap.len() as u64).sum::<u64>())
}

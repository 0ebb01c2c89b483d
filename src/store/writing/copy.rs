//! Copying a piece of a segment into an open one, and pointing its files at the copy.

use std::sync::Arc;

use super::extents;
use super::streams::{Stream, Streams};
use crate::disk::Buffer;
use crate::meta::extents::{Bytes, Mapping, Reference};
use crate::meta::records::Extent;
use crate::meta::{self, Meta};
use crate::store::error::Result;
use crate::store::reading::pieces::Piece;
use crate::store::reading::{Reader, Reading};

/// Part of a piece, and where its copy is.
pub struct Move {
    pub old: Extent,
    pub copy: Extent,
    references: Arc<[Reference]>,
}

impl Move {
    /// Points at the copy whatever still points at the old bytes.
    pub fn repoint(&self, meta: &Meta) -> meta::Result<()> {
        let Move { old, copy, references } = self;
        meta.write(|changes| {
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
            Ok(())
        })
    }
}

/// Copies what is readable of a piece, and hands each part to `copied` while the copy's segment is
/// pinned. Returns how many bytes were copied.
pub fn copy(
    (reading, reader): (&Reading, &Reader),
    streams: &Streams,
    piece: &Piece,
    mut copied: impl FnMut(Move) -> Result<()>,
) -> Result<u64> {
    let mut bytes = Buffer::dirty(piece.extent.len as usize);
    let lost = reading.salvage(reader, piece.extent, &mut bytes)?;
    let mut at = 0;
    for gap in lost.iter().chain([&(bytes.len()..bytes.len())]) {
        for appended in extents::append(streams, Stream::Relocated, &bytes[at..gap.start])? {
            let old = piece.extent.part(at as u64, appended.extent.len);
            copied(Move { old, copy: appended.extent, references: piece.references.clone() })?;
            at += old.len as usize;
        }
        at = gap.end;
    }
    Ok(piece.extent.len - lost.iter().map(|gap| gap.len() as u64).sum::<u64>())
}

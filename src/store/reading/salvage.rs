//! Reading round damage: as much as can be read, and an exact account of what cannot.

use std::ops::Range;
use std::sync::Arc;

use super::extents::{self, despite_moves};
use super::pieces::{AHEAD_BYTES, Piece, pieces};
use super::prefetch::Streak;
use super::reader::Reader;
use crate::disk::Buffer;
use crate::meta::extents::{Mapping, Reference};
use crate::meta::records::{Extent, SegmentId};
use crate::meta::{self, Meta, View, snapshots};
use crate::store::error::{Error, Result};
use crate::store::pacing::Pacer;
use crate::store::segments::geometry::BLOCK_BYTES;
use crate::store::segments::{Layout, Segments, locate};

/// Reads what it can of an extent, and returns the ranges of `into` that it could not.
pub fn salvage(
    segments: &Arc<Segments>,
    reader: &Reader,
    extent: Extent,
    into: &mut [u8],
) -> Result<Vec<Range<usize>>> {
    // Gives None for success, and otherwise whether bad blocks are to blame.
    let read = |part: Range<usize>, into: &mut [u8]| {
        let mapping = Mapping { start: 0, extent: extent.part(part.start as u64, part.len() as u64) };
        match despite_moves(segments, || {
            extents::read(segments, (reader, None), |_| Ok(vec![mapping]), 0, &mut into[part.clone()])
        }) {
            Ok(()) => Ok(None),
            Err(Error::Unreadable { bad_blocks }) => Ok(Some(bad_blocks)),
            Err(error) => Err(error),
        }
    };
    let counted = reader.counts();
    let mut lost: Vec<Range<usize>> = Vec::new();
    if read(0..into.len(), into)?.is_none() {
        return Ok(lost);
    }
    reader.restore_counts(counted);

    // The rest is tried frame by frame or cell by cell, and where bad blocks are to blame, block by block.
    let layout = segments.layout(extent.segment);
    let (mut at, mut by_block_until) = (0, 0);
    while at < into.len() {
        let offset = extent.offset.saturating_add(at as u64);
        let room = layout
            .as_ref()
            .and_then(|layout| bytes_lost_together(segments, layout, offset, at < by_block_until));
        let room = room.unwrap_or(usize::MAX);
        let part = at..at + room.min(into.len() - at);
        match read(part.clone(), into)? {
            Some(true) if at >= by_block_until => {
                by_block_until = part.end;
                continue;
            }
            Some(_) => match lost.last_mut().filter(|last| last.end == at) {
                Some(last) => last.end = part.end,
                None => lost.push(part.clone()),
            },
            None => {}
        }
        at = part.end;
    }
    Ok(lost)
}

/// How many logical bytes from `offset` on are in one compressed frame, or else in one cell or one block.
fn bytes_lost_together(segments: &Segments, layout: &Layout, offset: u64, by_block: bool) -> Option<usize> {
    let ahead = offset..layout.logical_bytes().min(offset.saturating_add(layout.geometry.cell_bytes as u64));
    let frames = locate::in_runs(&segments.meta, layout, ahead);
    let frames = frames.or_else(|_| locate::in_runs(&segments.meta, layout, offset..offset + 1));
    // Where a table is missing, the next one may begin anywhere, so some readable bytes may count as lost.
    let Ok(frames) = frames else { return Some(BLOCK_BYTES) };
    let frame = frames.first()?;
    let in_frame = (frame.logical.end - offset) as usize;
    if !frame.is_raw() {
        return Some(in_frame);
    }
    let stripe = layout.stripe_at(frame.stored.start)?;
    let within = (frame.stored.start - stripe.start) as usize % stripe.cell_bytes;
    let in_cell =
        (stripe.cell_bytes - within).min((stripe.end() - frame.stored.start) as usize).min(in_frame);
    Some(if by_block { in_cell.min(BLOCK_BYTES - within % BLOCK_BYTES) } else { in_cell })
}

/// The parts of files in this segment that cannot be read. Those that only snapshots hold come under the number
/// of their file in the newest such snapshot.
pub fn unreadable_in(
    segments: &Arc<Segments>,
    meta: &Meta,
    segment: SegmentId,
    reader: &Reader,
    pacer: &Pacer,
) -> Result<Vec<Reference>> {
    let mut pieces = pieces(meta.read(|view| view.references(segment))?, 0).into_iter().peekable();
    let mut found = Vec::new();
    while pieces.peek().is_some() {
        let mut bytes_ahead = 0;
        let batch: Vec<_> = std::iter::from_fn(|| {
            pieces.next_if(|_| bytes_ahead < AHEAD_BYTES).inspect(|piece| bytes_ahead += piece.extent.len)
        })
        .collect();
        reader.prefetcher.start(
            (segments, None),
            Streak::default(),
            batch.iter().map(|piece| piece.extent),
            &reader.lose,
        );
        for Piece { extent, references } in batch {
            for gap in salvage(segments, reader, extent, &mut Buffer::dirty(extent.len as usize))? {
                found.extend(references.iter().filter_map(|&Reference { ino, mapping, last }| {
                    let in_file = |at: usize| {
                        (mapping.start + extent.offset + at as u64).saturating_sub(mapping.extent.offset)
                    };
                    Some(Reference {
                        ino,
                        mapping: mapping.within(&(in_file(gap.start)..in_file(gap.end)))?,
                        last,
                    })
                }));
            }
            pacer(extent.len)?;
        }
    }
    // What was overwritten or moved during these reads is no loss.
    let mut still_lost = Vec::new();
    for lost @ Reference { mapping, last, .. } in found {
        let look_up = |view: &View| {
            let holder = snapshots::holder_of(view, lost)?;
            holder
                .map(|ino| meta::Result::Ok((ino, view.extents_in(ino, mapping.start..mapping.end())?)))
                .transpose()
        };
        let Some((ino, now)) = meta.read(look_up)? else { continue };
        let is_unchanged =
            |now: &Mapping| now.extent == mapping.extent.part(now.start - mapping.start, now.extent.len);
        still_lost.extend(now.into_iter().filter(is_unchanged).map(|mapping| Reference {
            ino,
            mapping,
            last,
        }));
    }
    Ok(still_lost)
}

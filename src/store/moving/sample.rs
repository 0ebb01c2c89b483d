//! Judging from a few reads whether a segment is worth compressing, so that films are not rewritten in vain.

use super::relocate::Relocator;
use crate::disk::Buffer;
use crate::meta::frames::FRAME_BYTES;
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::reading::Reader;
use crate::store::segments::{Segment, codec};

const SAMPLES: u64 = 32;
/// The samples must shrink by one part in so many.
const WORTHWHILE_PARTS: usize = 32;

pub fn would_shrink(relocator: &Relocator, segment: &Segment, pacer: &Pacer) -> Result<bool> {
    let pieces = relocator.pieces_of([segment.id])?;
    let live_bytes: u64 = pieces.iter().map(|piece| piece.extent.len).sum();
    let stride = (live_bytes / SAMPLES).max(FRAME_BYTES as u64);
    let (reader, mut samples, mut skip) = (Reader::default(), Vec::new(), 0);
    for extent in pieces.iter().map(|piece| piece.extent) {
        while skip < extent.len {
            let part = extent.part(skip, (extent.len - skip).min(FRAME_BYTES as u64));
            let mut bytes = Buffer::dirty(part.len as usize);
            if relocator.reading.salvage(&reader, part, &mut bytes)?.is_empty() {
                samples.push(bytes);
            }
            pacer(part.len)?;
            skip += stride;
        }
        skip -= extent.len;
    }
    let frames = samples.iter().zip(codec::compress_all(&samples));
    let saved_bytes: usize = frames.filter_map(|(bytes, frame)| Some(bytes.len() - frame?.len())).sum();
    // Tiny files shrink only when they share a frame, which no sample of one can show.
    let are_tiny = live_bytes < pieces.len() as u64 * 512 && pieces.len() > 64;
    Ok(are_tiny || saved_bytes * WORTHWHILE_PARTS > samples.iter().map(|bytes| bytes.len()).sum())
}

//! Caching bytes that a job has just moved, while the slow disks are still awake.

use std::sync::Arc;

use super::cache::ReadCache;
use super::extents;
use super::pieces::AHEAD_BYTES;
use super::prefetch::Streak;
use super::reader::Reader;
use crate::disk::{Buffer, PAGE, Rank};
use crate::meta::extents::Mapping;
use crate::meta::records::Extent;
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::segments::Segments;

/// The parts of copies whose originals are cached, with the ranks that those have.
pub fn cached_parts(
    segments: &Segments,
    cache: &ReadCache,
    copies: impl Iterator<Item = (Extent, Extent)>,
) -> Vec<(Extent, Rank)> {
    let mut parts: Vec<(Extent, Rank)> = Vec::new();
    let Some(visit) = cache.visit() else { return parts };
    for (old, copy) in copies {
        let Some(layout) = segments.layout(old.segment) else { continue };
        for skip in (0..old.len).step_by(PAGE as usize) {
            let stored = segments.stored_part(&layout, &old.part(skip, 1));
            let Some(rank) = visit.rank_at(&layout, stored.start).filter(|_| !stored.is_empty()) else {
                continue;
            };
            let part = copy.part(skip, PAGE.min(old.len - skip));
            match parts.last_mut() {
                Some((last, last_rank))
                    if (last.segment, last.end(), *last_rank) == (part.segment, part.offset, rank) =>
                {
                    last.len += part.len;
                }
                _ => parts.push((part, rank)),
            }
        }
    }
    parts
}

/// Reads the extents into the cache. What cannot be read is left out.
pub fn warm(
    segments: &Arc<Segments>,
    cache: &ReadCache,
    wanted: Vec<(Extent, Rank)>,
    pacer: &Pacer,
) -> Result<()> {
    // Moving has changed the room.
    cache.tend();
    let Some(mut visit) = cache.visit() else { return Ok(()) };
    // More would only push out the first.
    let mut room_bytes = visit.room_bytes();
    let fits = |(extent, _): &(Extent, Rank)| {
        room_bytes.checked_sub(extent.len).map(|left| room_bytes = left).is_some()
    };
    let (reader, mut wanted) = (Reader::default(), wanted.into_iter().filter(fits).peekable());
    while wanted.peek().is_some() {
        let mut bytes = 0;
        let next = || wanted.next_if(|_| bytes < AHEAD_BYTES).inspect(|(extent, _)| bytes += extent.len);
        let batch: Vec<_> = std::iter::from_fn(next).collect();
        reader.prefetcher.start(
            (segments, None),
            Streak::default(),
            batch.iter().map(|(extent, _)| *extent),
            &[],
        );
        for (extent, rank) in batch {
            visit.rank = Some(rank);
            let (look_up, mut into) =
                (vec![Mapping { start: 0, extent }], Buffer::dirty(extent.len as usize));
            let _ = extents::read(segments, (&reader, Some(&visit)), |_| Ok(look_up.clone()), 0, &mut into);
        }
        pacer(0)?;
    }
    Ok(())
}

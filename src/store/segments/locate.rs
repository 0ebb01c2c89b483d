//! From a segment's logical offsets to the frames that store them.

use std::ops::Range;

use super::layout::Layout;
use super::segment::Segment;
use crate::meta::Meta;
use crate::meta::frames::{self, Frame};
use crate::store::error::{Error, Result};

const UNREADABLE: Error = Error::Unreadable { bad_blocks: false };

/// What a read of `range` needs of the frames in the layout's runs, in order. It fails unless they cover it.
pub fn in_runs(meta: &Meta, layout: &Layout, range: Range<u64>) -> Result<Vec<Frame>> {
    if range.is_empty() {
        return Ok(Vec::new());
    } else if range.end > layout.logical_bytes() {
        return Err(UNREADABLE);
    } else if !layout.is_compressed() {
        return Ok(vec![Frame { logical: range.clone(), stored: range }]);
    }
    let mut found = Vec::new();
    for run in layout.runs_in(range.clone()) {
        if run.is_raw() {
            found.extend(run.needed_for(&range));
            continue;
        }
        let wanted = run.overlap(&range);
        let frames = meta.read(|view| frames::needed_for(view, layout.id, &wanted))?;
        if !covers(&frames, &run, &wanted) {
            return Err(UNREADABLE);
        }
        found.extend(frames);
    }
    Ok(found)
}

/// Whether the frames follow each other within the run, and hold all of `wanted`.
pub fn covers(frames: &[Frame], run: &Frame, wanted: &Range<u64>) -> bool {
    let (Some(first), Some(last)) = (frames.first(), frames.last()) else { return false };
    (run.logical.start..=wanted.start).contains(&first.logical.start)
        && (wanted.end..=run.logical.end).contains(&last.logical.end)
        && run.stored.start <= first.stored.start
        && last.stored.end <= run.stored.end
        && frames.array_windows().all(|[one, next]| one.end() == (next.logical.start, next.stored.start))
}

/// The stored bytes that a read of `range` needs. None unless all of it is in the layout's runs.
pub fn stored_range(meta: &Meta, layout: &Layout, range: Range<u64>) -> Option<Range<u64>> {
    if !layout.is_compressed() {
        return (range.end <= layout.data_bytes()).then_some(range);
    }
    let frame_at = |offset: u64| in_runs(meta, layout, offset..offset + 1).ok()?.pop();
    let (first, last_byte) = (frame_at(range.start)?, range.end.checked_sub(1)?);
    let last = if first.logical.contains(&last_byte) { first.clone() } else { frame_at(last_byte)? };
    Some(first.stored.start..last.stored.end)
}

/// The frames that a read of the bytes from `start` on needs, committed or not. Those bytes that are in no
/// frame yet are copied to their place in `into`.
pub fn for_read(meta: &Meta, segment: &Segment, start: u64, into: &mut [u8]) -> Result<Vec<Frame>> {
    let range = start..start + into.len() as u64;
    let (mut recorded, mut later) = (range.clone(), Vec::new());
    let fresh = segment.fresh();
    if range.end <= fresh.end() {
        recorded.end = range.end.min(fresh.range().start);
        later = fresh.stored_in(&range);
        fresh.copy_waiting(start, into);
    }
    drop(fresh);
    // Frames are forgotten only once the records have them, so this layout has all that were.
    let mut found = in_runs(meta, &segment.layout(), recorded)?;
    found.append(&mut later);
    Ok(found)
}

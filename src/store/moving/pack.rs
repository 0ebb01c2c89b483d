//! Packing the bytes that the journal carries into stripes.
//!
//! The journal is on every disk, so only a segment with all its shards is as safe. Until there can be one,
//! the bytes stay where they are.

use super::relocate::Relocator;
use crate::store::error::Result;
use crate::store::reading::Reader;
use crate::store::repair::Maintenance;
use crate::store::space::{Claim, Space};

/// Returns the bytes moved. They are few, so this neither rests nor waits for memory, and works during an unmount.
pub fn pack(relocator: &Relocator, space: &Space, _: &Maintenance) -> Result<u64> {
    let Relocator { meta, segments, writing, repair, .. } = relocator;
    if !writing.carrier().can_be_packed() {
        return Ok(0);
    }
    let pieces = relocator.pieces_of(writing.carrier().close_all())?;
    space.measure();
    // Packing frees no room at once, so it leaves alone what gc needs.
    if pieces.iter().map(|piece| piece.extent.len).sum::<u64>() > space.available(Claim::FileBytes) {
        return Ok(0);
    }
    let (reader, mut moves) = (Reader::default(), Vec::new());
    pieces.iter().try_for_each(|piece| writing.copy(&reader, (piece, None), &mut moves))?;
    writing.commit()?;
    moves.retain(|copied| {
        segments.layout(copied.copy.segment).is_some_and(|layout| {
            copied.copy.end() <= layout.logical_bytes()
                && repair.health.margin_of(&layout) == layout.code.margin(0)
        })
    });
    moves.iter().try_for_each(|copied| copied.repoint(meta))?;
    // This commit also deletes the carried bytes.
    writing.commit()?;
    Ok(moves.iter().map(|copied| copied.copy.len).sum())
}

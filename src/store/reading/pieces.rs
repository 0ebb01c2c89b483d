//! Cutting a segment's live bytes into pieces, so that a job reads each byte once, however many files share it.

use std::sync::Arc;

use crate::meta::extents::Reference;
use crate::meta::records::Extent;

const PIECE_BYTES: u64 = 1 << 20;
/// How far a job reads ahead of the piece that it is working on.
pub const AHEAD_BYTES: u64 = 8 << 20;

/// A stretch of a segment, and every reference into it.
pub struct Piece {
    pub extent: Extent,
    pub references: Arc<[Reference]>,
}

/// The bytes that one segment's references point at, from the offset `from` on.
pub fn pieces(mut references: Vec<Reference>, from: u64) -> Vec<Piece> {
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

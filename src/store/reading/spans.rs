//! Reading a long stretch of one shard in one request, for a job.
//!
//! A span takes in the padding between its cells, so that many small commits cost no more requests than
//! one large one. If a request fails, each cell is read by itself, so that a bad sector counts against one
//! cell only.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::Fetch;
use crate::disk::{Backend, Buffer, DiskId, Floor};
use crate::store::segments::geometry::HEADER_BYTES;

/// Linux takes at most 1024 buffers in one request.
const MAX_PIECES: usize = 512;

/// The headers and paddings that spans have passed over, by disk and offset: after a split, two shards may
/// have the same node number. They have no checksums, so these bytes are unverified.
pub type Framing = BTreeMap<(DiskId, u64), Buffer>;

struct Piece {
    offset: u64,
    len: usize,
    /// The fetch that wants the piece, and its column. None for a header or padding.
    cell: Option<(usize, usize)>,
}

/// Submits the fetches, which are of one layout and in the order of its bands, as one job for each shard.
pub fn submit(fetches: Vec<Fetch>, floor: Floor, framing: Option<&Arc<Mutex<Framing>>>) {
    let mut by_shard: BTreeMap<_, Vec<Fetch>> = BTreeMap::new();
    for fetch in fetches {
        by_shard.entry((fetch.shard.node, Arc::as_ptr(&fetch.link))).or_default().push(fetch);
    }
    for span in by_shard.into_values() {
        let (link, framing) = (span[0].link.clone(), framing.cloned());
        link.submit_job_read(floor, move |backend| read(backend, span, framing.as_deref()));
    }
}

fn pieces_of(span: &[Fetch], wants_header: bool) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for (index, fetch) in span.iter().enumerate() {
        let (len, stripe) = (fetch.band.stored_bytes(), &fetch.band.stripe);
        for &column in fetch.columns.iter().rev() {
            let offset = fetch.offset(column);
            if wants_header && offset == HEADER_BYTES {
                pieces.push(Piece { offset: 0, len: HEADER_BYTES as usize, cell: None });
            }
            pieces.push(Piece { offset, len, cell: Some((index, column)) });
            if offset + len as u64 == stripe.shard_end()
                && let len @ 1.. = fetch.layout.padding_after(stripe)
            {
                pieces.push(Piece { offset: stripe.shard_end(), len, cell: None });
            }
        }
    }
    pieces
}

fn read(backend: &dyn Backend, mut span: Vec<Fetch>, framing: Option<&Mutex<Framing>>) {
    let (link, path, disk) = (span[0].link.clone(), span[0].path(), span[0].shard.disk);
    let pieces = pieces_of(&span, framing.is_some());
    let adjacent = pieces.chunk_by(|one, next| one.offset + one.len as u64 == next.offset);
    for request in adjacent.flat_map(|pieces| pieces.chunks(MAX_PIECES)) {
        if span.iter().all(|fetch| fetch.interest.strong_count() == 0) {
            return;
        }
        let lens: Vec<_> = request.iter().map(|piece| piece.len).collect();
        let found = link.read_shard_pieces(backend, &path, request[0].offset, &lens);
        // Framing goes first, so that it is there for whoever has received the cells beside it.
        let (cells, frames): (Vec<_>, Vec<_>) =
            request.iter().zip(found.unwrap_or_default()).partition(|(piece, _)| piece.cell.is_some());
        if let Some(framing) = framing {
            framing.lock().extend(frames.into_iter().map(|(piece, bytes)| ((disk, piece.offset), bytes)));
        }
        for ((index, column), blocks) in
            cells.into_iter().filter_map(|(piece, blocks)| Some((piece.cell?, blocks)))
        {
            span[index].deliver(column, blocks);
        }
    }
    span.into_iter().for_each(Fetch::submit);
}

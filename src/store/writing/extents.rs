//! From file bytes to extents.
//!
//! Every file byte that is written or moved goes down through here, as it comes up through
//! `reading/extents.rs`. An extent counts logical offsets, so it says nothing of how its bytes are stored.

use super::carrier::Hold;
use super::streams::{Placed, Stream, Streams};
use super::writer::Packing;
use crate::meta::records::{Extent, Ino};
use crate::store::error::Result;
use crate::store::segments::Pin;

/// Bytes in a segment. Until this is dropped, the segment lives although nothing points at the bytes.
/// A commit may wait for that, so never hold one while waiting for a commit.
pub struct Appended {
    pub extent: Extent,
    _pin: Option<Pin>,
    _hold: Option<Hold>,
}

impl Appended {
    pub(super) fn new(extent: Extent, pin: Pin) -> Self {
        Self { extent, _pin: Some(pin), _hold: None }
    }

    pub(super) fn carried(extent: Extent, hold: Hold) -> Self {
        Self { extent, _pin: None, _hold: Some(hold) }
    }
}

/// Like [`append`], for a file's bytes that no segment has had yet.
pub fn append_new(streams: &Streams, (stream, ino): (Stream, Ino), bytes: &[u8]) -> Result<Vec<Appended>> {
    append(streams, (stream, streams.packing(ino, false)), bytes)
}

/// The extents that hold the bytes, in their order.
pub fn append(streams: &Streams, target: (Stream, Packing), bytes: &[u8]) -> Result<Vec<Appended>> {
    let mut parts = Vec::with_capacity(1);
    streams.append(target, bytes, |Placed { segment, offset, len, pin }| {
        parts.push(Appended::new(Extent::new(segment, offset, len), pin));
    })?;
    Ok(parts)
}

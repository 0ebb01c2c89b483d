//! From file bytes to extents.
//!
//! Every file byte that is written or moved goes down through here, as it comes up through
//! `reading/extents.rs`. Below this file, bytes are only stored bytes. So this is where they may be changed
//! between the file and the segment, outside any lock, and where the extent's encoding records how.

use super::carrier::Hold;
use super::streams::{Placed, Stream, Streams};
use crate::meta::records::{Encoding, Extent};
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

/// The extents that hold the bytes, in their order.
pub fn append(streams: &Streams, stream: Stream, bytes: &[u8]) -> Result<Vec<Appended>> {
    let mut parts = Vec::with_capacity(1);
    streams.append(stream, bytes, |Placed { segment, offset, len, pin }| {
        parts.push(Appended::new(Extent { segment, offset, len, encoding: Encoding::Plain }, pin));
    })?;
    Ok(parts)
}

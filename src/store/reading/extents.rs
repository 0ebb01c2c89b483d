//! From extents to file bytes.
//!
//! Every file byte that is read comes up through here, as it went down through `writing/extents.rs`.
//! Below this file, bytes are only stored bytes. So this is where any change of them between the file
//! and the segment is undone, as the extent's encoding says.

use std::sync::Arc;

use super::gather::Urgency;
use super::reader::Reader;
use super::stored::StoredRead;
use crate::meta::extents::Mapping;
use crate::meta::records::Encoding;
use crate::store::error::{Error, Result};
use crate::store::segments::Segments;
use crate::store::segments::geometry::BLOCK_BYTES;

/// A read starts over if its bytes were moved under it, which cannot well happen this often.
const MOVED_RETRIES: usize = 8;

/// Fills `into` with a file's bytes from `start` on, and with zeros where no mapping is.
/// The `mappings` are in order, and lie within those bytes.
pub fn read(
    segments: &Arc<Segments>,
    reader: &Reader,
    mappings: &[Mapping],
    start: u64,
    into: &mut [u8],
) -> Result<()> {
    let len = into.len();
    let urgency = if mappings.len() == 1 && len <= BLOCK_BYTES { Urgency::Prompt } else { Urgency::Demand };
    let (mut stored, mut filled) = (StoredRead::new(segments, reader, urgency, into), 0);
    for &Mapping { start: in_file, extent } in mappings {
        let begin = (in_file - start) as usize;
        stored.add_zeros(filled..begin);
        filled = begin + extent.len as usize;
        let Some(segment) = segments.get(extent.segment) else {
            stored.add_carried(extent, begin..filled)?;
            continue;
        };
        match extent.encoding {
            Encoding::Plain => stored.add(&segment, extent.offset, begin..filled)?,
        }
    }
    stored.add_zeros(filled..len);
    stored.finish()
}

/// Readers take no lock against gc and heal. A read that fails while bytes were being moved is tried again.
pub fn despite_moves<T>(segments: &Segments, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for _ in 0..MOVED_RETRIES {
        let moves = segments.moves();
        match attempt() {
            Err(Error::Unreadable { .. }) if segments.moves() != moves => {}
            result => return result,
        }
    }
    attempt()
}

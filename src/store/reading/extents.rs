//! From extents to file bytes.
//!
//! Every file byte that is read comes up through here, as it went down through `writing/extents.rs`.
//! Below this file, bytes are only stored bytes. So this is where any change of them between the file
//! and the segment is undone, as the extent's encoding says.

use std::sync::Arc;

use super::cache::Visit;
use super::gather::Urgency;
use super::reader::Reader;
use super::stored::StoredRead;
use crate::code::Level;
use crate::meta::extents::Mapping;
use crate::meta::records::Encoding;
use crate::meta::{self, View};
use crate::store::error::{Error, Result};
use crate::store::segments::Segments;
use crate::store::segments::geometry::BLOCK_BYTES;

/// A read starts over if its bytes were moved under it, which cannot well happen this often.
const MOVED_RETRIES: usize = 8;

/// Fills `into` with a file's bytes from `start` on, and with zeros where no mapping is.
/// `look_up` gives the mappings, which are in order and lie within those bytes.
///
/// Staged and carried bytes may move at every commit, which a read that waits for a disk could never keep up
/// with. So they are copied together with the look-up, while no extent can change.
pub fn read(
    segments: &Arc<Segments>,
    (reader, cache): (&Reader, Option<&Visit>),
    mut look_up: impl FnMut(&View) -> meta::Result<Vec<Mapping>>,
    start: u64,
    into: &mut [u8],
) -> Result<()> {
    let place = |mapping: &Mapping| (mapping.start - start) as usize..(mapping.end() - start) as usize;
    let found = segments.meta.read(|view| {
        let locate = |mapping: Mapping| {
            let segment = segments.with_shards(mapping.extent.segment);
            if segment.is_none() {
                segments.read_without_shards(view, mapping.extent, &mut into[place(&mapping)])?;
            }
            Ok((mapping, segment))
        };
        look_up(view)?.into_iter().map(locate).collect::<Result<Vec<_>>>()
    })?;
    let len = into.len();
    let urgency = if found.len() == 1 && len <= BLOCK_BYTES { Urgency::Prompt } else { Urgency::Demand };
    let (mut stored, mut filled) = (StoredRead::new(segments, (reader, cache), urgency, into), 0);
    for (mapping, segment) in found {
        let place = place(&mapping);
        stored.add_zeros(filled..place.start);
        filled = place.end;
        match (segment, mapping.extent.encoding) {
            (None, Encoding::Plain) => reader.count(Level::Direct, place.len()),
            (Some(segment), Encoding::Plain) => stored.add(&segment, mapping.extent.offset, place)?,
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

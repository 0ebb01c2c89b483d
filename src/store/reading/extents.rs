//! From extents to file bytes.
//!
//! Every file byte that is read comes up through here, as it went down through `writing/extents.rs`.
//! Below this file, bytes are only stored bytes. So this is where any change of them between the file
//! and the segment is undone, as the segment's frames say.

use std::sync::Arc;

use super::cache::Visit;
use super::frames::Wanted;
use super::gather::Urgency;
use super::reader::Reader;
use super::stored::StoredRead;
use crate::code::Level;
use crate::disk::Buffer;
use crate::meta::extents::Mapping;
use crate::meta::{self, View};
use crate::store::error::{Error, Result};
use crate::store::segments::geometry::BLOCK_BYTES;
use crate::store::segments::{Segments, locate};

/// A read starts over if its bytes were moved under it, which cannot well happen this often.
const MOVED_RETRIES: usize = 8;
/// So many compressed frames are read at a time, which bounds the memory for them at 2 MiB.
const FRAMES_AT_ONCE: usize = 64;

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
    let urgency =
        if found.len() == 1 && into.len() <= BLOCK_BYTES { Urgency::Prompt } else { Urgency::Demand };
    let (mut raw, mut compressed, mut filled) = (Vec::new(), Vec::new(), 0);
    for (mapping @ Mapping { extent, .. }, segment) in found {
        let place = place(&mapping);
        into[filled..place.start].fill(0);
        filled = place.end;
        let Some(segment) = segment else {
            reader.count(Level::Direct, place.len());
            continue;
        };
        for frame in locate::for_read(&segments.meta, &segment, extent.offset, &mut into[place.clone()])? {
            let part = frame.overlap(&(extent.offset..extent.end()));
            let [from, to] = [part.start, part.end].map(|at| place.start + (at - extent.offset) as usize);
            let skip = (part.start - frame.logical.start) as usize;
            let wanted = Wanted { segment: segment.clone(), frame, skip, into: from..to };
            if wanted.frame.is_raw() {
                raw.push(wanted);
            } else if !reader.frames.serve(&wanted, into) {
                compressed.push(wanted);
            }
        }
    }
    into[filled..].fill(0);
    let mut stored = StoredRead::new(segments, (reader, cache), urgency, into);
    raw.into_iter().try_for_each(|part| stored.add(&part.segment, part.frame.stored.start, part.into))?;
    stored.finish()?;
    read_compressed(segments, (reader, cache), urgency, compressed, into)
}

/// Reads and decodes each frame once, however many parts of it are wanted.
fn read_compressed(
    segments: &Arc<Segments>,
    (reader, cache): (&Reader, Option<&Visit>),
    urgency: Urgency,
    mut parts: Vec<Wanted>,
    into: &mut [u8],
) -> Result<()> {
    parts.sort_by_key(Wanted::key);
    let frames: Vec<_> =
        parts.chunk_by(|one, next| (one.key(), &one.frame) == (next.key(), &next.frame)).collect();
    let stored_bytes =
        |frames: &[&[Wanted]]| frames.iter().map(|parts| parts[0].frame.stored_bytes() as usize).sum();
    let adjoin = |one: &&[Wanted], next: &&[Wanted]| {
        (one[0].segment.id, one[0].frame.stored.end) == (next[0].segment.id, next[0].frame.stored.start)
    };
    for frames in frames.chunks(FRAMES_AT_ONCE) {
        let mut bytes = Buffer::dirty(stored_bytes(frames));
        let (mut stored, mut at) = (StoredRead::new(segments, (reader, cache), urgency, &mut bytes), 0);
        for run in frames.chunk_by(adjoin) {
            let (first, end) = (&run[0][0], at + stored_bytes(run));
            stored.add(&first.segment, first.frame.stored.start, at..end)?;
            at = end;
        }
        stored.finish()?;
        let mut rest = &bytes[..];
        for parts in frames {
            let (stored, later) = rest.split_at(stored_bytes(&[parts]));
            reader.frames.decode(parts, stored, into)?;
            rest = later;
        }
    }
    Ok(())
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

//! Putting back in sequence the parts of files that small overwrites have scattered.
//!
//! Emptying sparse segments does not cure that, since the overwrites themselves are in full segments.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};

use super::relocate::{ROUND_BYTES, Relocator};
use crate::disk::Buffer;
use crate::meta::extents::{Mapping, Reference};
use crate::meta::key::Table;
use crate::meta::records::{Extent, Ino, Inode};
use crate::meta::{Meta, View};
use crate::store::error::{Error, Result};
use crate::store::pacing::Pacer;
use crate::store::reading::{Reader, Streak};
use crate::store::space::{Claim, Space};
use crate::store::writing::repoint_unchanged;

/// Files are judged, and moved, in stretches of at most this much.
const STRETCH_BYTES: u64 = 4 << 20;
const STRETCH_EXTENTS: usize = 1024;
/// A stretch is scattered if reading it takes this many jumps, and one for every so many bytes.
const MIN_JUMPS: u64 = 4;
const BYTES_PER_JUMP: u64 = 1 << 20;

pub struct Stretch {
    ino: Ino,
    range: Range<u64>,
    pub bytes: u64,
}

/// The mappings that are worth moving: none unless they are scattered.
fn scattered(view: &View, mappings: Vec<Mapping>) -> Result<Vec<Mapping>> {
    if (mappings.len() as u64) < MIN_JUMPS {
        return Ok(Vec::new());
    }
    let mut own = Vec::new();
    for mapping in mappings {
        // A copy of bytes that another file shares would take new room.
        let usage = view.usage(mapping.extent.segment)?;
        own.extend(Some(mapping).filter(|_| !usage.may_be_shared()));
    }
    Ok(if are_scattered(&own) { own } else { Vec::new() })
}

/// Whether reading these mappings in their order takes more than about one jump for each MiB.
pub fn are_scattered(mappings: &[Mapping]) -> bool {
    let jumps = mappings.array_windows().filter(|[one, next]| is_jump(one, next)).count() as u64;
    jumps >= MIN_JUMPS.max(total_bytes(mappings) / BYTES_PER_JUMP)
}

fn is_jump(one: &Mapping, next: &Mapping) -> bool {
    (one.extent.segment, one.extent.end()) != (next.extent.segment, next.extent.offset)
}

fn total_bytes(mappings: &[Mapping]) -> u64 {
    mappings.iter().map(|mapping| mapping.extent.len).sum()
}

/// The first stretch of any file that begins at `from` or later.
fn next_stretch(view: &View, from: (Ino, u64)) -> Result<Option<(Ino, Vec<Mapping>)>> {
    let mut extents = view.all_extents_from(from);
    let Some(Reference { ino, mapping, .. }) = extents.next().transpose()? else { return Ok(None) };
    let (mut mappings, mut bytes) = (vec![mapping], mapping.extent.len);
    for next in extents.take(STRETCH_EXTENTS - 1) {
        let next = next?;
        bytes += next.mapping.extent.len;
        if next.ino != ino || bytes > STRETCH_BYTES {
            break;
        }
        mappings.push(next.mapping);
    }
    Ok(Some((ino, mappings)))
}

/// Whether the file as a whole has more than about one jump for each MiB. A few overwrites in a large
/// file are not worth copying the MiB around each.
pub fn is_scattered(meta: &Meta, ino: Ino) -> Result<bool> {
    let Some(inode) = meta.read(|view| view.get::<Inode>(&Table::Inode.key(&[ino])))? else {
        return Ok(false);
    };
    let (enough, mut jumps, mut from) = (MIN_JUMPS.max(inode.allocated / BYTES_PER_JUMP), 0, (ino, 0));
    let mut before = None;
    while jumps < enough
        && let Some((_, mappings)) =
            meta.read(|view| next_stretch(view, from))?.filter(|(next, _)| *next == ino)
    {
        for mapping in mappings {
            jumps += u64::from(before.replace(mapping).is_some_and(|before| is_jump(&before, &mapping)));
            from = (ino, mapping.end());
        }
    }
    Ok(jumps >= enough)
}

pub fn find_scattered(meta: &Meta, files: RangeInclusive<Ino>, pacer: &Pacer) -> Result<VecDeque<Stretch>> {
    let (mut found, mut from) = (VecDeque::new(), (*files.start(), 0));
    while let Some((ino, mappings)) =
        meta.read(|view| next_stretch(view, from))?.filter(|(ino, _)| files.contains(ino))
    {
        let range = mappings[0].start..mappings[mappings.len() - 1].end();
        from = (ino, range.end);
        let bytes = total_bytes(&meta.read(|view| scattered(view, mappings.clone()))?);
        found.extend((bytes > 0).then_some(Stretch { ino, range, bytes }));
        pacer(0)?;
    }
    Ok(found)
}

pub fn defragment_round(
    relocator: &Relocator,
    space: &Space,
    stretches: &mut VecDeque<Stretch>,
    pacer: &Pacer,
) -> Result<u64> {
    let Relocator { meta, segments, reading, writing, repair, .. } = relocator;
    space.measure();
    let _maintenance = repair.maintain();
    let record = &segments.shape().record;
    let members = writing.writability.members();
    let is_whole =
        !record.reshaping && record.disks.iter().all(|disk| disk.is_fast() || members.contains(&disk.id));
    let mut room = if is_whole { (space.available(Claim::FileBytes) / 2).min(ROUND_BYTES) } else { 0 };
    if stretches.front().is_some_and(|next| next.bytes > room) {
        stretches.clear();
    }
    let (reader, mut copies, mut moved) = (Reader::default(), Vec::new(), 0);
    while let Some(stretch) = stretches.pop_front_if(|next| next.bytes <= room) {
        room -= stretch.bytes;
        writing.wait_for_buffer_room()?;
        match copy_in_sequence(relocator, &reader, &stretch) {
            Err(Error::Unreadable { .. }) => {}
            moves => copies.push((stretch.ino, moves?)),
        }
        pacer(stretch.bytes)?;
    }
    let pairs = copies.iter().flat_map(|(_, moves)| moves).map(|(old, copy)| (old.extent, *copy));
    let confirmed = relocator.confirm_copies(pairs, false)?;
    let mut taken_over = Vec::new();
    for (ino, mut moves) in copies {
        moves.retain(|(old, copy)| confirmed.contains(&(old.extent.segment, copy.segment)));
        writing.wait_for_metadata_room()?;
        meta.write(|changes| repoint_unchanged(changes, ino, &moves))?;
        moved += moves.iter().map(|(_, copy)| copy.len).sum::<u64>();
        taken_over.extend(moves.iter().map(|(old, copy)| (old.extent, *copy)));
    }
    // A database is always scattered, and must not lose its place in the cache each time that is put right.
    reading.keep_cached(taken_over.into_iter(), pacer)?;
    Ok(moved)
}

/// Copies a stretch, and returns each old mapping with its copy, in the file's order.
fn copy_in_sequence(
    relocator: &Relocator,
    reader: &Reader,
    stretch: &Stretch,
) -> Result<Vec<(Mapping, Extent)>> {
    let (Relocator { meta, segments, reading, writing, .. }, ino) = (relocator, stretch.ino);
    let mappings = meta.read(|view| scattered(view, view.extents_in(ino, stretch.range.clone())?))?;
    // The stretch's holes may have been filled since it was found.
    if mappings.is_empty() || total_bytes(&mappings) > stretch.bytes {
        return Ok(Vec::new());
    }
    let mut len = 0;
    let pack = |mapping: &Mapping| {
        len += mapping.extent.len;
        Mapping { start: len - mapping.extent.len, ..*mapping }
    };
    let packed: Vec<_> = mappings.iter().map(pack).collect();
    let mut bytes = Buffer::dirty(len as usize);
    reading.read_ahead(reader, Streak::default(), mappings.iter().map(|mapping| mapping.extent));
    reading.read_mappings(reader, &packed, 0, &mut bytes)?;

    let (mut moves, mut copy_start) = (Vec::new(), 0);
    let is_compressed =
        |old: &Mapping| segments.layout(old.extent.segment).is_some_and(|layout| layout.is_compressed());
    for copy in writing.append_moved(ino, mappings.iter().any(is_compressed), &bytes)? {
        let copied = copy_start..copy_start + copy.extent.len;
        moves.extend(mappings.iter().zip(&packed).filter_map(|(mapping, packed)| {
            let part = packed.within(&copied)?;
            let old = Mapping { start: mapping.start + part.start - packed.start, extent: part.extent };
            Some((old, copy.extent.part(part.start - copy_start, part.extent.len)))
        }));
        copy_start = copied.end;
    }
    Ok(moves)
}

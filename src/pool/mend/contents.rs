//! Mending each file's extents, so that they do not overlap, lie within its size, and point at bytes that
//! exist.

use std::ops::Range;

use super::mender::Mender;
use super::problem::Problem;
use super::segments::{Segments, VOID_BYTES};
use super::tables::{Row, note_key};
use crate::meta::extents::Mapping;
use crate::meta::key::{self, Table};
use crate::meta::records::{Extent, Ino, Inode};
use crate::meta::{Error, Result};

/// The kind of note that says by how many bytes a file's extents fall short of what its inode says.
const SHORTFALL: u8 = b's';
/// A longer range of lost bytes is reported but left as a hole, since it would take too many extents to
/// mark.
pub const MOST_MARKED_BYTES: u64 = 1 << 42;

fn mapping_of(row: Row<2, Extent>) -> Mapping {
    Mapping { start: row.numbers[1], extent: row.value }
}

fn mappings(mender: &Mender, ino: Ino) -> impl Iterator<Item = Result<Mapping>> {
    mender.tables.rows(Table::Extent.under(&[ino])).map(|row| row.map(mapping_of))
}

fn mapped_bytes(mender: &Mender, ino: Ino) -> Result<u64> {
    mappings(mender, ino).try_fold(0u64, |sum, mapping| Ok(sum.saturating_add(mapping?.extent.len)))
}

/// Extents and back-references are in different records of a checkpoint, so each can restore the other.
pub fn restore_extents(mender: &mut Mender, segments: &Segments) -> Result<()> {
    let tables = mender.tables;
    for row in tables.all(Table::Reference) {
        let Row { key, numbers: [segment, ino, start], value: (offset, len) } = row?;
        // A fourth number shows an extent of the history.
        if key::parse::<4>(&key).is_some() {
            continue;
        }
        let mapping = Mapping { start, extent: Extent::new(segment, offset, len) };
        let before =
            tables.edge(Table::Extent.key(&[ino])..Table::Extent.key(&[ino, mapping.end()]), true)?;
        if let Some(before) = before.map(mapping_of).filter(|before| before.end() > start) {
            // An extent and its back-reference differ only if a lost record changed these bytes.
            mender.problems.extend((before != mapping).then_some((ino, Problem::BytesUncertain)));
            continue;
        }
        let Some(inode) = tables.inode(ino)? else {
            // The inode may have been in the same record as its extents, and is rebuilt from them.
            if segments.has_bytes(segment) {
                mender.put_mapping(ino, mapping)?;
            }
            continue;
        };
        if inode.kind() != libc::S_IFREG || mapping.end() > inode.size {
            continue;
        }
        let shortfall = match tables.get(&note_key(SHORTFALL, ino))? {
            Some(shortfall) => shortfall,
            None => inode.allocated.saturating_sub(mapped_bytes(mender, ino)?),
        };
        if len <= shortfall {
            mender.put_mapping(ino, mapping)?;
        }
        tables.put(&note_key(SHORTFALL, ino), &shortfall.checked_sub(len).unwrap_or(shortfall))?;
    }
    Ok(())
}

pub fn mend_contents(mender: &mut Mender, segments: &mut Segments) -> Result<()> {
    for row in mender.tables.all::<1, Inode>(Table::Inode) {
        let Row { numbers: [ino], value: inode, .. } = row?;
        if inode.kind() != libc::S_IFREG {
            continue;
        }
        let was_disordered = put_in_order(mender, ino, inode.size)?;
        // In a file that had no holes, every hole is lost bytes. In any other file, lost bytes cannot be
        // told from holes.
        let is_dense = inode.allocated == inode.size;
        if was_disordered || !is_dense && mapped_bytes(mender, ino)? != inode.allocated {
            mender.problems.insert((ino, Problem::BytesUncertain));
        }
        mark_lost_bytes(mender, ino, is_dense.then_some(inode.size), segments)?;
        let allocated = mapped_bytes(mender, ino)?;
        if allocated != inode.allocated {
            mender.tables.put_inode(ino, &Inode { allocated, ..inode })?;
        }
    }
    Ok(())
}

/// Replaces an extent by the part of it that lies within `range`.
fn trim(mender: &Mender, ino: Ino, mapping: Mapping, range: Range<u64>) -> Result<()> {
    mender.tables.delete(&Table::Extent.key(&[ino, mapping.start]))?;
    match mapping.within(&range) {
        Some(left) if mender.tables.get::<()>(&Table::Extent.key(&[ino, left.start]))?.is_none() => {
            mender.put_mapping(ino, left)
        }
        _ => Ok(()),
    }
}

/// Of two extents that overlap, the one whose bytes were stored later wins. Tells whether any changed.
fn put_in_order(mender: &Mender, ino: Ino, size: u64) -> Result<bool> {
    let (mut previous, mut has_changed) = (None::<Mapping>, false);
    loop {
        let from = previous.map_or(0, |previous| previous.start + 1);
        let next =
            mender.tables.edge(Table::Extent.key(&[ino, from])..Table::Extent.under(&[ino]).end, false)?;
        let Some(next) = next.map(mapping_of) else { return Ok(has_changed) };
        let age = |mapping: &Mapping| (mapping.extent.segment, mapping.extent.offset);
        match previous.filter(|previous| previous.end() > next.start) {
            _ if next.end() > size || next.extent.len == 0 => trim(mender, ino, next, 0..size)?,
            Some(overlapped) if age(&overlapped) > age(&next) => {
                trim(mender, ino, next, overlapped.end()..size)?
            }
            Some(overlapped) => {
                trim(mender, ino, overlapped, 0..next.start)?;
                previous = Some(next);
            }
            None => {
                previous = Some(next);
                continue;
            }
        }
        has_changed = true;
    }
}

/// Cuts an extent down to the `held` ranges of its segment, and returns the ranges of the file that it loses.
fn keep_held_parts(
    mender: &Mender,
    ino: Ino,
    mapping: Mapping,
    held: &[Range<u64>],
) -> Result<Vec<Range<u64>>> {
    let in_file = |offset: u64| mapping.start.saturating_add(offset.saturating_sub(mapping.extent.offset));
    let parts: Vec<_> =
        held.iter().filter_map(|held| mapping.within(&(in_file(held.start)..in_file(held.end)))).collect();
    if parts == [mapping] {
        return Ok(Vec::new());
    }
    mender.tables.delete(&Table::Extent.key(&[ino, mapping.start]))?;
    parts.iter().try_for_each(|part| mender.put_mapping(ino, *part))?;
    let starts = [mapping.start].into_iter().chain(parts.iter().map(Mapping::end));
    let ends = parts.iter().map(|part| part.start).chain([mapping.end()]);
    Ok(starts.zip(ends).map(|(start, end)| start..end).filter(|lost| !lost.is_empty()).collect())
}

/// Points a file's lost bytes into the void segment, so that reading them fails. With `dense_size`, the
/// holes up to that size are lost bytes too.
fn mark_lost_bytes(
    mender: &mut Mender,
    ino: Ino,
    dense_size: Option<u64>,
    segments: &mut Segments,
) -> Result<()> {
    let (mut lost, mut reached) = (Vec::new(), 0);
    let mut has_lost_bytes = false;
    for mapping in mappings(mender, ino) {
        let mapping @ Mapping { start, extent } = mapping?;
        lost.extend((dense_size.is_some() && reached < start).then_some(reached..start));
        lost.extend(keep_held_parts(mender, ino, mapping, &segments.held_ranges(extent.segment))?);
        has_lost_bytes |= segments.gone.contains(&extent.segment);
        reached = reached.max(mapping.end());
    }
    lost.extend(dense_size.filter(|size| reached < *size).map(|size| reached..size));
    if has_lost_bytes || !lost.is_empty() {
        mender.problems.insert((ino, Problem::BytesLost));
    }
    for range in lost.into_iter().filter(|range| range.end - range.start <= MOST_MARKED_BYTES) {
        let void = segments.void().ok_or(Error::Malformed)?;
        for start in range.clone().step_by(VOID_BYTES as usize) {
            mender.put_mapping(
                ino,
                Mapping { start, extent: Extent::new(void, 0, VOID_BYTES.min(range.end - start)) },
            )?;
        }
    }
    Ok(())
}

//! What follows from the extents: back-references, each segment's usage, and the totals.

use std::ops::Range;

use super::mender::Mender;
use super::names::{mend_links, put_in_lost_and_found};
use super::problem::Problem;
use super::segments::Segments;
use super::tables::Row;
use crate::meta::Result;
use crate::meta::extents::{self, Mapping, Reference, Version};
use crate::meta::key::{self, Table};
use crate::meta::records::{Extent, Inode, SegmentId, Totals, Usage};

pub fn mend_references(mender: &Mender) -> Result<()> {
    let tables = mender.tables;
    for row in tables.all(Table::Reference) {
        let Row { key, numbers: [segment, ino, start], value: (offset, len) } = row?;
        let last = key::parse(&key).map(|([_, _, _, last], _)| last);
        if tables.get(&Version::key_at(ino, last, start))? != Some(Extent::new(segment, offset, len)) {
            tables.delete(&key)?;
        }
    }
    let history = tables.rows(Table::History.under(&[Table::Extent as u64]));
    for row in tables.all::<2, Extent>(Table::Extent).chain(history) {
        let Row { key, numbers: [ino, start], value: extent } = row?;
        let key = match key::parse(&key).filter(|_| Table::History.has(&key)) {
            Some(([_, ino, last, start], _)) => Table::Reference.key(&[extent.segment, ino, start, last]),
            None => Table::Reference.key(&[extent.segment, ino, start]),
        };
        if tables.get::<()>(&key)?.is_none() {
            tables.put(&key, &(extent.offset, extent.len))?;
        }
    }
    Ok(())
}

/// A segment's usage, and the parts of its `held` ranges that nothing points at.
fn count_usage(mender: &Mender, segment: SegmentId, held: &[Range<u64>]) -> Result<(Usage, Vec<Range<u64>>)> {
    let references = mender.tables.rows::<3, (u64, u64)>(Table::Reference.under(&[segment]));
    let reference = |Row { key, numbers: [_, ino, start], value: (offset, len) }| {
        let last = key::parse(&key).map(|([_, _, _, last], _)| last);
        Reference { ino, mapping: Mapping { start, extent: Extent::new(segment, offset, len) }, last }
    };
    let mut references = references.map(|row| row.map(reference)).collect::<Result<Vec<_>>>()?;
    references.sort_unstable_by_key(|reference| reference.mapping.extent.offset);
    let (usage, mut covered, mut unused) = (extents::count_usage(&references), 0, Vec::new());
    for extent in references.iter().map(|reference| reference.mapping.extent) {
        unused.extend((covered < extent.offset).then_some(covered..extent.offset));
        covered = covered.max(extent.end());
    }
    unused.push(covered..u64::MAX);
    let held_parts = |unused: Range<u64>| {
        held.iter().map(move |held| held.start.max(unused.start)..held.end.min(unused.end))
    };
    Ok((usage, unused.into_iter().flat_map(held_parts).filter(|part| !part.is_empty()).collect()))
}

/// Counts each segment's usage anew. Bytes that only lost records pointed at become a file for the owner to
/// judge, since no commit has called them dead.
pub fn mend_usage(mender: &mut Mender, segments: &mut Segments) -> Result<()> {
    let tables = mender.tables;
    for id in Vec::from_iter(segments.layouts.keys().chain(segments.carried.keys()).copied()) {
        let (key, (mut usage, unused)) =
            (Table::Usage.key(&[id]), count_usage(mender, id, &segments.held_ranges(id))?);
        let recorded = tables.get::<Usage>(&key)?.unwrap_or_default();
        let has_lost_references = usage.referenced == 0 || usage.referenced < recorded.referenced;
        if has_lost_references && !unused.is_empty() && !segments.gone.contains(&id) {
            let bytes = salvage(mender, id, unused)?;
            (usage.referenced, usage.live) = (usage.referenced + bytes, usage.live + bytes);
        }
        if usage.referenced > 0 {
            tables.put(&key, &usage)?;
        } else {
            segments.layouts.remove(&id);
            tables.delete(&Table::Segment.key(&[id]))?;
        }
    }
    for row in tables.all::<1, ()>(Table::Usage) {
        let Row { key, numbers: [id], .. } = row?;
        if !segments.layouts.contains_key(&id) && !segments.carried.contains_key(&id) {
            tables.delete(&key)?;
        }
    }
    Ok(())
}

/// Makes a file of these ranges, one after another, and returns its size.
fn salvage(mender: &mut Mender, segment: SegmentId, ranges: Vec<Range<u64>>) -> Result<u64> {
    let size = ranges.iter().map(|range| range.end - range.start).sum();
    let ino = mender.add_inode(&Inode { size, allocated: size, ..mender.blank_inode(libc::S_IFREG)? })?;
    let mut start = 0;
    for range in ranges {
        let extent = Extent::new(segment, range.start, range.end - range.start);
        mender.put_mapping(ino, Mapping { start, extent })?;
        mender.tables.put(&Table::Reference.key(&[segment, ino, start]), &(extent.offset, extent.len))?;
        start += extent.len;
    }
    put_in_lost_and_found(mender, ino, &format!("segment-{segment:016x}"))?;
    mender.problems.insert((ino, Problem::Salvaged));
    Ok(size)
}

pub fn mend_counts(mender: &Mender) -> Result<()> {
    let mut totals = Totals {
        last_ino: mender.last_ino,
        inodes: mend_links(mender)?,
        era: mender.era,
        ..Totals::default()
    };
    for row in mender.tables.all::<1, Usage>(Table::Usage) {
        let Usage { live, held, .. } = row?.value;
        (totals.live_bytes, totals.held_bytes) = (totals.live_bytes + live, totals.held_bytes + held);
    }
    mender.tables.put(&Table::Totals.key(&[]), &totals)
}

//! The metadata as it is now, for reading: any record by its key, and the questions about extents.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};

use super::carried;
use super::error::{Error, Result};
use super::extents::{Mapping, Reference};
use super::gate;
use super::key::Table;
use super::layers::Layers;
use super::records::{Extent, Ino, MAX_SEGMENT_BYTES, PoolRecord, SegmentId, Totals, Usage};

pub struct View(pub(super) Layers);

impl Deref for View {
    type Target = Layers;

    fn deref(&self) -> &Layers {
        &self.0
    }
}

impl DerefMut for View {
    fn deref_mut(&mut self) -> &mut Layers {
        &mut self.0
    }
}

impl View {
    /// The pool's record, wherever it is kept. Fails if the pool has features that this release lacks.
    pub fn pool_record(&self) -> Result<PoolRecord> {
        gate::pool_record(self)?.ok_or(Error::Malformed)
    }

    /// Whole extents that begin before `end`, the last first.
    pub(super) fn extents_before(&self, ino: Ino, end: u64) -> impl Iterator<Item = Result<Mapping>> {
        let keys = Table::Extent.key(&[ino])..Table::Extent.key(&[ino, end]);
        self.scan(keys, true)
            .map(|entry| entry.and_then(|([_, start], extent)| Mapping::checked(start, extent)))
    }

    /// The mapped parts of a range, in order.
    pub fn extents_in(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Mapping>> {
        let mut found = Vec::new();
        for mapping in self.extents_before(ino, range.end) {
            let mapping = mapping?;
            found.extend(mapping.within(&range));
            if mapping.start <= range.start {
                break;
            }
        }
        found.reverse();
        let are_apart = found.is_sorted_by(|one, next| one.end() <= next.start);
        if are_apart { Ok(found) } else { Err(Error::Malformed) }
    }

    /// The mapped parts from `start` on, for ranges too long to collect.
    pub fn extents_from(&self, ino: Ino, start: u64) -> impl Iterator<Item = Result<Mapping>> {
        let later = Table::Extent.key(&[ino, start])..Table::Extent.under(&[ino]).end;
        let later = self
            .scan(later, false)
            .map(|entry| entry.and_then(|([_, start], extent)| Mapping::checked(start, extent)));
        let straddling = self.extents_before(ino, start).next();
        straddling
            .and_then(|first| first.map(|first| first.within(&(start..u64::MAX))).transpose())
            .into_iter()
            .chain(later)
    }

    /// Every file's whole extents that begin at this inode and offset or later.
    pub fn all_extents_from(&self, (ino, start): (Ino, u64)) -> impl Iterator<Item = Result<Reference>> {
        let reference = |([ino, start], extent): ([u64; 2], Extent)| {
            Ok(Reference { ino, mapping: Mapping::checked(start, extent)? })
        };
        self.scan(Table::Extent.key(&[ino, start])..Table::Extent.under(&[]).end, false)
            .map(move |entry| entry.and_then(reference))
    }

    pub fn usage(&self, segment: SegmentId) -> Result<Usage> {
        let usage: Usage = self.get(&Table::Usage.key(&[segment]))?.unwrap_or_default();
        Ok(Usage { live: usage.live.min(MAX_SEGMENT_BYTES), ..usage })
    }

    /// Whether any file points into the segment. Deletion rests on the answer, so this asks the references
    /// themselves and not the segment's usage.
    pub fn is_referenced(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.scan_bytes(Table::Reference.under(&[segment]), false).next().transpose()?.is_some())
    }

    /// The extents that point into the segment, in order of inode and file offset.
    pub fn references(&self, segment: SegmentId) -> Result<Vec<Reference>> {
        let reference = |([_, ino, start], (offset, len)): ([u64; 3], (u64, u64))| {
            Ok(Reference { ino, mapping: Mapping::checked(start, Extent::new(segment, offset, len))? })
        };
        self.scan(Table::Reference.under(&[segment]), false).map(|entry| entry.and_then(reference)).collect()
    }

    /// The [`carried::weight`] of each carried segment.
    pub fn carried_segments(&self) -> Result<BTreeMap<SegmentId, u64>> {
        let mut weights = BTreeMap::new();
        for entry in self.scan_bytes(Table::Carried.under(&[]), false) {
            let (key, value) = entry?;
            let (segment, _, bytes) = carried::parse(&key, &value)?;
            *weights.entry(segment).or_default() += carried::weight(bytes.len());
        }
        Ok(weights)
    }

    /// Fills `into` with the extent's bytes, and tells whether the journal carries all of them.
    pub fn read_carried(&self, extent: Extent, mut into: &mut [u8]) -> Result<bool> {
        let keys = Table::Carried.key(&[extent.segment])..Table::Carried.key(&[extent.segment, extent.end()]);
        let mut writes = self.scan_bytes(keys, true);
        while !into.is_empty() {
            let Some((key, value)) = writes.next().transpose()? else { return Ok(false) };
            let (_, offset, bytes) = carried::parse(&key, &value)?;
            let (from, to) = (offset.max(extent.offset), extent.offset + into.len() as u64);
            let held =
                to.checked_sub(offset).and_then(|len| bytes.get((from - offset) as usize..len as usize));
            let Some(held) = held else { return Ok(false) };
            let (before, part) = into.split_at_mut(into.len() - held.len());
            part.copy_from_slice(held);
            into = before;
        }
        Ok(true)
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(&Table::Totals.key(&[]))?.unwrap_or_default())
    }
}

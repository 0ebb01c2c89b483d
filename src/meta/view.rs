//! The metadata as it is now, for reading: any record by its key, and the questions about extents.

use std::ops::{Deref, DerefMut, Range};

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

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(&Table::Totals.key(&[]))?.unwrap_or_default())
    }
}

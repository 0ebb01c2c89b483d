//! Where a file's bytes are, and which files point into a segment.
//!
//! Extents, back-references and usage change only here, and together.

use std::ops::Range;

use super::error::{Error, Result};
use super::key::{self, MapKey, Table};
use super::records::{Extent, Ino, MAX_SEGMENT_BYTES, SegmentId, Totals, Usage};
use super::view::{Changes, Transaction, View};

/// An extent and where in its file it begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    pub extent: Extent,
}

impl Mapping {
    /// Refuses a stored extent that is implausible, so that nothing computed from it overflows or takes for ever.
    fn checked(start: u64, extent: Extent) -> Result<Self> {
        let mapping = Self { start, extent };
        let is_plausible =
            extent.len > 0 && extent.end() <= MAX_SEGMENT_BYTES && mapping.end() <= i64::MAX as u64;
        if is_plausible { Ok(mapping) } else { Err(Error::Malformed) }
    }

    pub fn end(&self) -> u64 {
        self.start.saturating_add(self.extent.len)
    }

    pub fn within(&self, range: &Range<u64>) -> Option<Mapping> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Mapping { start, extent: self.extent.part(start - self.start, end - start) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub ino: Ino,
    pub mapping: Mapping,
}

/// Whether a new extent's bytes are counted as live already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bytes {
    Fresh,
    Shared,
}

impl View {
    /// Whole extents that begin before `end`, the last first.
    fn extents_before(&self, ino: Ino, end: u64) -> impl Iterator<Item = Result<Mapping>> {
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

impl Transaction<'_> {
    pub fn change_totals(&mut self, change: impl FnOnce(&mut Totals)) -> Result<Totals> {
        let mut totals = self.totals()?;
        change(&mut totals);
        self.put(Table::Totals.key(&[]), &totals);
        Ok(totals)
    }

    fn change_usage(&mut self, segment: SegmentId, change: impl FnOnce(&mut Usage)) -> Result<()> {
        let before = self.usage(segment)?;
        let mut usage = before;
        change(&mut usage);
        usage.live = usage.live.min(usage.referenced);
        if usage.referenced == 0 {
            self.delete(Table::Usage.key(&[segment]));
        } else {
            self.put(Table::Usage.key(&[segment]), &usage);
        }
        self.change_totals(|totals| {
            totals.live_bytes = totals.live_bytes.saturating_add(usage.live).saturating_sub(before.live);
        })?;
        Ok(())
    }

    fn put_mapping(&mut self, ino: Ino, Mapping { start, extent }: Mapping) {
        self.put(Table::Extent.key(&[ino, start]), &extent);
        self.put(Table::Reference.key(&[extent.segment, ino, start]), &(extent.offset, extent.len));
    }

    /// Takes `range` out of a whole extent, and tells how many bytes that was.
    fn cut(&mut self, ino: Ino, whole: Mapping, range: &Range<u64>) -> Result<u64> {
        let Some(lost) = whole.within(range) else { return Ok(0) };
        match whole.within(&(0..range.start)) {
            Some(head) => self.put_mapping(ino, head),
            None => {
                self.delete(Table::Extent.key(&[ino, whole.start]));
                self.delete(Table::Reference.key(&[whole.extent.segment, ino, whole.start]));
            }
        }
        if let Some(tail) = whole.within(&(range.end..u64::MAX)) {
            self.put_mapping(ino, tail);
        }
        self.change_usage(whole.extent.segment, |usage| {
            usage.stale |= usage.live < usage.referenced;
            usage.referenced = usage.referenced.saturating_sub(lost.extent.len);
        })?;
        Ok(lost.extent.len)
    }

    /// Unmaps the end of `range`, at most `limit` extents of it. Returns the bytes that were mapped
    /// there, and where the part that is left to do ends.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<(u64, u64)> {
        let overlapping = self.extents_before(ino, range.end);
        let overlapping =
            overlapping.take_while(|found| !matches!(found, Ok(found) if found.end() <= range.start));
        let found: Vec<Mapping> = overlapping.take(limit).collect::<Result<_>>()?;
        let reached = found.last().filter(|_| found.len() == limit).map_or(0, |lowest| lowest.start);
        let mut unmapped = 0;
        for whole in found {
            unmapped += self.cut(ino, whole, &range)?;
        }
        Ok((unmapped, reached.max(range.start)))
    }

    /// Points part of a file at new bytes. Returns how much of that part was mapped before.
    pub fn map(&mut self, ino: Ino, new: Mapping, bytes: Bytes) -> Result<u64> {
        let range = new.start..new.end();
        let mut found = Vec::new();
        for whole in self.extents_before(ino, range.end) {
            found.push(whole?);
            if found.last().is_some_and(|whole| whole.start < range.start) {
                break;
            }
        }
        // The new extent is counted first, so that a range mapped onto itself never looks dead.
        self.change_usage(new.extent.segment, |usage| {
            usage.referenced = usage.referenced.saturating_add(new.extent.len);
            usage.live += if bytes == Bytes::Fresh { new.extent.len } else { 0 };
        })?;
        let mut replaced = 0;
        for whole in &found {
            replaced += self.cut(ino, *whole, &range)?;
        }
        let continued = found.last().and_then(|whole| whole.within(&(0..range.start))).filter(|before| {
            before.end() == new.start
                && (before.extent.segment, before.extent.end()) == (new.extent.segment, new.extent.offset)
        });
        let joined =
            |before: Mapping| Mapping { extent: before.extent.part(0, new.end() - before.start), ..before };
        self.put_mapping(ino, continued.map_or(new, joined));
        Ok(replaced)
    }

    /// Points at `copy` whatever part of `old` still points where it did.
    pub fn repoint(&mut self, old: Reference, copy: Extent, bytes: Bytes) -> Result<()> {
        for now in self.extents_in(old.ino, old.mapping.start..old.mapping.end())? {
            let skip = now.start - old.mapping.start;
            if now.extent == old.mapping.extent.part(skip, now.extent.len) {
                self.map(old.ino, Mapping { extent: copy.part(skip, now.extent.len), ..now }, bytes)?;
            }
        }
        if bytes == Bytes::Shared {
            self.change_usage(copy.segment, |usage| usage.stale = true)?;
        }
        Ok(())
    }

    /// Makes a segment's count of live bytes exact again.
    pub(super) fn recount(&mut self, segment: SegmentId) -> Result<Usage> {
        let mut extents: Vec<_> =
            self.references(segment)?.iter().map(|found| found.mapping.extent).collect();
        extents.sort_unstable_by_key(|extent| extent.offset);
        let (mut live, mut covered) = (0, 0);
        for extent in extents {
            live += extent.end().saturating_sub(extent.offset.max(covered));
            covered = extent.end().max(covered);
        }
        self.change_usage(segment, |usage| (usage.live, usage.stale) = (live, false))?;
        self.usage(segment)
    }
}

/// The segments that lose their last reference in these changes.
pub(super) fn emptied_segments(changes: &Changes) -> Vec<SegmentId> {
    let keys = Table::Usage.under(&[]);
    let usages = changes.range(MapKey::new(&keys.start)..MapKey::new(&keys.end));
    usages
        .filter(|(_, usage)| usage.is_none())
        .filter_map(|(key, _)| Some(key::parse::<1>(key)?.0[0]))
        .collect()
}

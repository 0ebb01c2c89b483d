//! Where a file's bytes are, and which files point into a segment.
//!
//! A `View` looks these up. Only a `Transaction`'s own methods change them, and those change the extents,
//! the references and the usage together.

use std::ops::Range;

use super::eras;
use super::error::{Error, Result};
use super::key::{self, Key, MapKey, Table};
use super::layers::{Changes, deleted_keys};
use super::records::{Era, Extent, Ino, MAX_SEGMENT_BYTES, SegmentId, Usage};

/// An extent and where in its file it begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    pub extent: Extent,
}

impl Mapping {
    /// Refuses a stored extent that is implausible, so that nothing computed from it overflows or takes for ever.
    pub(super) fn checked(start: u64, extent: Extent) -> Result<Self> {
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
    /// None for a live extent. One that only snapshots have is in the history, under this era.
    pub last: Option<Era>,
}

impl Reference {
    /// Reads a record of [`Table::Reference`].
    pub fn parse(key: &[u8], value: &[u8]) -> Result<Self> {
        let ([segment, ino, start], rest) = key::parse(key).ok_or(Error::Malformed)?;
        let last = match rest {
            [] => None,
            _ => Some(key::parse::<4>(key).ok_or(Error::Malformed)?.0[3]),
        };
        let (offset, len) = postcard::from_bytes(value).map_err(|_| Error::Malformed)?;
        Ok(Self { ino, mapping: Mapping::checked(start, Extent::new(segment, offset, len))?, last })
    }

    pub fn key(&self) -> Key {
        let numbers = [self.mapping.extent.segment, self.ino, self.mapping.start, self.last.unwrap_or(0)];
        Table::Reference.key(&numbers[..3 + usize::from(self.last.is_some())])
    }
}

/// An extent as it is stored, live or in the history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub ino: Ino,
    pub mapping: Mapping,
    pub birth: Era,
    pub last: Option<Era>,
}

impl Version {
    /// Reads a record of [`Table::Extent`], or its like in the history.
    pub fn parse(key: &[u8], value: &[u8]) -> Result<Self> {
        let place = match Table::Extent.has(key) {
            true => key::parse(key).map(|([ino, start], _)| (ino, None, start)),
            false => key::parse(key).map(|([_, ino, last, start], _)| (ino, Some(last), start)),
        };
        let (ino, last, start) = place.ok_or(Error::Malformed)?;
        let (extent, rest) = postcard::take_from_bytes(value).map_err(|_| Error::Malformed)?;
        Ok(Self { ino, mapping: Mapping::checked(start, extent)?, birth: eras::parse_birth(rest)?, last })
    }

    pub fn key_at(ino: Ino, last: Option<Era>, start: u64) -> Key {
        match last {
            None => Table::Extent.key(&[ino, start]),
            Some(last) => Table::History.key(&[Table::Extent as u64, ino, last, start]),
        }
    }

    pub fn key(&self) -> Key {
        Self::key_at(self.ino, self.last, self.mapping.start)
    }

    pub fn reference(&self) -> Reference {
        Reference { ino: self.ino, mapping: self.mapping, last: self.last }
    }

    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        self.mapping.within(range).map(|mapping| Self { mapping, ..*self })
    }

    /// The two as one, if `next` goes on where this ends, in the file and in the segment. Births are not compared.
    pub(super) fn joined(&self, next: &Self) -> Option<Self> {
        let (Mapping { start, extent }, next) = (self.mapping, next.mapping);
        let goes_on = self.mapping.end() == next.start
            && (extent.segment, extent.end()) == (next.extent.segment, next.extent.offset);
        goes_on
            .then(|| Self { mapping: Mapping { start, extent: extent.part(0, next.end() - start) }, ..*self })
    }
}

/// The usage of a segment that has these references.
pub fn count_usage(references: &[Reference]) -> Usage {
    let covered_by = |counts: fn(&&Reference) -> bool| {
        let mut extents: Vec<_> =
            references.iter().filter(counts).map(|found| found.mapping.extent).collect();
        extents.sort_unstable_by_key(|extent| extent.offset);
        let (mut bytes, mut covered) = (0, 0);
        for extent in extents {
            bytes += extent.end().saturating_sub(extent.offset.max(covered));
            covered = extent.end().max(covered);
        }
        bytes
    };
    let (referenced, live) =
        (references.iter().map(|found| found.mapping.extent.len).sum(), covered_by(|_| true));
    Usage { referenced, live, stale: false, held: live - covered_by(|found| found.last.is_none()) }
}

/// Whether a new extent's bytes are counted as live already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bytes {
    Fresh,
    Shared,
}

/// The segments that lose their last reference in these changes.
pub(super) fn emptied_segments(changes: &Changes) -> Vec<SegmentId> {
    deleted_keys(changes, Table::Usage).map(|[segment]| segment).collect()
}

/// The segments whose usage is among these changes.
pub(super) fn changed_usage(changes: &Changes) -> impl Iterator<Item = SegmentId> {
    let keys = Table::Usage.under(&[]);
    let changed = changes.range(MapKey::new(&keys.start)..MapKey::new(&keys.end));
    changed.filter_map(|(key, _)| key::parse(key).map(|([segment], _)| segment))
}

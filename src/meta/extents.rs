//! Where a file's bytes are, and which files point into a segment.
//!
//! A `View` looks these up. Only a `Transaction`'s own methods change them, and those change the extents,
//! the references and the usage together.

use std::ops::Range;

use super::error::{Error, Result};
use super::key::Table;
use super::layers::{Changes, deleted_keys};
use super::records::{Extent, Ino, MAX_SEGMENT_BYTES, SegmentId};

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

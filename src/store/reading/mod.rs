//! The way up: from extents to verified bytes, by the cheapest decoding that works.
//!
//! A read goes through `extents`, `stored`, `gather` and `fetch`, in that order. Each party that reads
//! has a [`Reader`], which owns what was read ahead for it.
//!
//! What always holds here:
//! - No byte is returned or decoded from before it has passed its checksum.
//! - A read takes no lock against the jobs that move bytes, and changes nothing but the record of damage.

mod extents;
mod fetch;
mod gather;
mod neighbours;
pub(super) mod pieces;
mod prefetch;
mod reader;
mod salvage;
mod spans;
mod stored;
mod stripes;

use std::ops::Range;
use std::sync::Arc;

use self::gather::Gather;
pub(super) use self::gather::{Columns, Urgency};
use self::neighbours::SMALL_FILE_BYTES;
pub use self::prefetch::{READ_AHEAD_LIMIT_BYTES, Streak};
pub use self::reader::Reader;
pub(super) use self::spans::Framing;
pub(super) use self::stripes::Visits;
use super::error::Result;
use super::pacing::{Activity, Pacer};
use super::segments::geometry::Band;
use super::segments::{Layout, Segments};
use crate::disk::Floor;
use crate::meta::extents::{Mapping, Reference};
use crate::meta::records::{Extent, Ino, SegmentId};
use crate::meta::{Meta, View};

pub struct Reading {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    activity: Arc<Activity>,
}

impl Reading {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>, activity: Arc<Activity>) -> Self {
        Self { meta, segments, activity }
    }

    /// Fills `into` with the bytes of a file of this size from `start` on, and holes with zeros.
    pub fn read_file(
        &self,
        reader: &Reader,
        (ino, size): (Ino, u64),
        start: u64,
        into: &mut [u8],
    ) -> Result<()> {
        let range = start..start + into.len() as u64;
        extents::despite_moves(&self.segments, || {
            let mut first = None;
            let look_up = |view: &View| {
                view.extents_in(ino, range.clone()).inspect(|mappings| first = mappings.first().copied())
            };
            let read = extents::read(&self.segments, reader, look_up, start, into);
            if let Some(first) = first.filter(|_| start == 0 && size <= SMALL_FILE_BYTES) {
                reader.neighbours.note(&self.segments, first.extent);
            }
            read
        })
    }

    /// Like [`Reading::read_file`], for a caller that keeps the mapped bytes from moving.
    pub(super) fn read_mappings(
        &self,
        reader: &Reader,
        mappings: &[Mapping],
        start: u64,
        into: &mut [u8],
    ) -> Result<()> {
        extents::read(&self.segments, reader, |_| Ok(mappings.to_vec()), start, into)
    }

    /// Starts reading extents that the reader will soon ask for. A job, which reads one thing at a time,
    /// has the default streak.
    pub fn read_ahead(&self, reader: &Reader, streak: Streak, extents: impl Iterator<Item = Extent>) {
        reader.prefetcher.start(&self.segments, streak, extents, &reader.lose);
    }

    /// Reads what it can of an extent, and returns the ranges of `into` that it could not.
    pub fn salvage(&self, reader: &Reader, extent: Extent, into: &mut [u8]) -> Result<Vec<Range<usize>>> {
        salvage::salvage(&self.segments, reader, extent, into)
    }

    /// Reads all live bytes of a segment, and returns the parts of files that cannot be read.
    pub fn unreadable_in(
        &self,
        segment: SegmentId,
        reader: &Reader,
        pacer: &Pacer,
    ) -> Result<Vec<Reference>> {
        salvage::unreadable_in(&self.segments, &self.meta, segment, reader, pacer)
    }

    /// For checking and rebuilding shards, by a job with this floor.
    pub(super) fn visits(&self, urgency: Urgency, floor: Floor) -> Visits {
        Visits::new(self.segments.clone(), self.activity.clone(), urgency, floor)
    }

    /// Reads one node's part of a band from its own disk, only so that any damage is recorded.
    pub(super) fn check_node(&self, layout: &Arc<Layout>, band: &Band, node: usize) {
        let wanted = layout.code.columns_of(node).collect();
        let _ = Gather::start(&self.segments, layout.clone(), band.clone(), wanted, Urgency::Thorough, &[])
            .finish();
    }
}

//! The way up: from extents to verified bytes, by the cheapest decoding that works.
//!
//! A read goes through `extents`, `stored`, `gather` and `fetch`, in that order, and `frames` decodes it. Each party that reads
//! has a [`Reader`], which owns what was read ahead for it.
//!
//! What always holds here:
//! - No byte is returned or decoded from before it has passed its checksum.
//! - A read takes no lock against the jobs that move bytes, and changes nothing but the record of damage
//!   and the `cache`.

mod cache;
mod extents;
mod fetch;
mod frames;
mod gather;
mod neighbours;
pub(super) mod pieces;
mod prefetch;
mod reader;
mod salvage;
mod spans;
mod stored;
mod stripes;
mod warming;

use std::ops::Range;
use std::sync::Arc;

use self::cache::{ReadCache, Visit};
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
use super::writability::Writability;
use crate::disk::Floor;
use crate::meta::extents::{Mapping, Reference};
use crate::meta::records::{Extent, Ino, SegmentId};
use crate::meta::{Meta, View};

pub struct Reading {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    activity: Arc<Activity>,
    pub cache: ReadCache,
}

impl Reading {
    pub(super) fn new(
        meta: Arc<Meta>,
        segments: Arc<Segments>,
        activity: Arc<Activity>,
        writability: Arc<Writability>,
    ) -> Self {
        Self { meta, cache: ReadCache::new(segments.clone(), writability), segments, activity }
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
        let cache = self.cache.visit_for_read((ino, size), range.clone());
        extents::despite_moves(&self.segments, || {
            let mut first = None;
            let look_up = |view: &View| {
                view.extents_in(ino, range.clone()).inspect(|mappings| first = mappings.first().copied())
            };
            let read = extents::read(&self.segments, (reader, cache.as_ref()), look_up, start, into);
            let has_used_shards = cache.as_ref().is_none_or(Visit::has_missed);
            if let Some(first) = first.filter(|_| start == 0 && size <= SMALL_FILE_BYTES && has_used_shards) {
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
        extents::read(&self.segments, (reader, None), |_| Ok(mappings.to_vec()), start, into)
    }

    /// Starts reading extents that the reader will soon ask for. A job, which reads one thing at a time,
    /// has the default streak. A program's reader is spared what the cache has.
    pub fn read_ahead(&self, reader: &Reader, streak: Streak, extents: impl Iterator<Item = Extent>) {
        let cache = self.cache.visit().filter(|_| streak != Streak::default());
        reader.prefetcher.start((&self.segments, cache.as_ref()), streak, extents, &reader.lose);
    }

    /// Caches those of these stretches of files that would cost a seek to read. They have just been moved
    /// from the tier to the slow disks, which are still awake.
    pub fn cache_moved(&self, moved: Vec<(Ino, Extent)>, pacer: &Pacer) -> Result<()> {
        let ranked =
            |(ino, extent): (Ino, Extent)| Some((extent, self.cache.rank_for_moved(ino, extent.len)?));
        warming::warm(&self.segments, &self.cache, moved.into_iter().filter_map(ranked).collect(), pacer)
    }

    /// Caches as much of each copy as is cached of its original, which comes first in its pair.
    pub fn keep_cached(&self, copies: impl Iterator<Item = (Extent, Extent)>, pacer: &Pacer) -> Result<()> {
        warming::warm(
            &self.segments,
            &self.cache,
            warming::cached_parts(&self.segments, &self.cache, copies),
            pacer,
        )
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

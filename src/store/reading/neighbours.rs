//! Noticing a program that reads many small files which lie close together, as a backup does.
//!
//! Such files come in any order, so they cannot be read ahead one by one. Instead the disks are asked to
//! put the whole neighbourhood in their page cache, from where each file is verified and served as ever.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::disk::Lane;
use crate::meta::records::{Extent, SegmentId};
use crate::store::segments::Segments;
use crate::store::segments::shard::ShardName;

/// Only files up to this size count. A larger one is worth its own seek.
pub const SMALL_FILE_BYTES: u64 = 128 << 10;
const REGION_BYTES: u64 = 4 << 20;
/// A region is fetched once so many of the last so many small files have been in it.
const VISITS_TO_FETCH: usize = 4;
const VISITS_REMEMBERED: usize = 8;
const FETCHES_REMEMBERED: usize = 32;

/// A segment, and which region of its stored bytes.
type Region = (SegmentId, u64);

#[derive(Default)]
struct History {
    visited: VecDeque<Region>,
    fetched: VecDeque<Region>,
}

fn remember(regions: &mut VecDeque<Region>, region: Region, limit: usize) {
    if regions.len() >= limit {
        regions.pop_front();
    }
    regions.push_back(region);
}

impl History {
    /// The regions to fetch, now that a small file in `region` is being read.
    fn visit(&mut self, region @ (segment, number): Region) -> Vec<Region> {
        remember(&mut self.visited, region, VISITS_REMEMBERED);
        if self.visited.iter().filter(|other| **other == region).count() < VISITS_TO_FETCH {
            return Vec::new();
        }
        // A reader that has come from the region before is going through the segment.
        let is_on_its_way = number > 0 && self.fetched.contains(&(segment, number - 1));
        let mut wanted: Vec<_> =
            (number..=number + u64::from(is_on_its_way)).map(|next| (segment, next)).collect();
        wanted.retain(|region| !self.fetched.contains(region));
        wanted.iter().for_each(|region| remember(&mut self.fetched, *region, FETCHES_REMEMBERED));
        wanted
    }
}

#[derive(Default)]
pub struct Neighbours(Mutex<History>);

impl Neighbours {
    /// Notes that the whole of a small file is being read from `extent`.
    pub fn note(&self, segments: &Segments, extent: Extent) {
        let Some(layout) = segments.layout(extent.segment) else { return };
        let Some(stored) = segments.stored_range(&layout, extent.offset..extent.offset + 1) else { return };
        let regions = self.0.lock().visit((extent.segment, stored.start / REGION_BYTES));
        regions.into_iter().for_each(|region| fetch(segments, region));
    }
}

fn fetch(segments: &Segments, (segment, number): Region) {
    let Some(layout) = segments.layout(segment) else { return };
    let mut spans = vec![None; layout.code.nodes()];
    for (stripe, part) in layout.stripes_in(number * REGION_BYTES..(number + 1) * REGION_BYTES) {
        for row in part.start / stripe.cell_bytes..part.end.div_ceil(stripe.cell_bytes) {
            let span = &mut spans[layout.code.data_column(row) / layout.code.sub_chunks()];
            *span = Some((span.map_or(stripe.shard_offset, |(start, _)| start), stripe.shard_end()));
        }
    }
    for (node, shard) in layout.shards() {
        if let (Some((start, end)), Some(link)) = (spans[node], segments.disks.online_link(shard.disk)) {
            let path = ShardName::new(segment, shard).path();
            link.run(Lane::Read, move |backend| {
                backend.start_reading(&path, start..end);
                Ok(())
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_is_led_and_scattered_files_fetch_nothing() {
        let mut history = History::default();
        assert!((0..100).all(|number| history.visit((1, number * 7 % 20)).is_empty()));
        let backup = (0..30).flat_map(|file| history.visit((2, file / 10)));
        assert_eq!(backup.collect::<Vec<_>>(), [(2, 0), (2, 1), (2, 2), (2, 3)]);
    }
}

//! Where a segment's bytes are in its shards.
//!
//! Each commit adds a *run*: full stripes, then a short one with smaller cells for what is left,
//! then padding to a page. A stripe has one cell for each sub-chunk of each node, and a cell is cut
//! into blocks that each end in a trailer of checksums.

use std::ops::Range;

use crate::code::Code;
use crate::disk::PAGE;

/// Large enough for blake3's widest lanes, small enough for random reads.
pub const BLOCK_BYTES: usize = 16 << 10;
pub const TRAILER_BYTES: usize = 32;
pub const STORED_BLOCK_BYTES: usize = BLOCK_BYTES + TRAILER_BYTES;
pub const HEADER_BYTES: u64 = PAGE;
pub const MIN_CELL_BYTES: usize = 1 << 10;
/// The largest of the small cells, which are all that the first release knows. Larger cells are encoded,
/// checked and rebuilt in bands of this size.
pub const BAND_BYTES: usize = 256 << 10;
pub const MAX_CELL_BYTES: usize = 4 << 20;
const MAX_STRIPE_BYTES: usize = 2 << 20;
const MAX_LARGE_STRIPE_BYTES: usize = 32 << 20;
const SHORT_CELL_MULTIPLE: usize = 16;

/// How many neighbouring bytes of a segment lie on one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cells {
    /// All disks share in reading even a few MiB, which suits a long file.
    Small,
    /// A file of a few MiB lies on one or two disks, so it costs no more seeks than that.
    Large,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub rows: usize,
    pub sub_chunks: usize,
    pub cell_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    /// The offset of the stripe's first byte in the segment.
    pub start: u64,
    pub len: usize,
    pub cell_bytes: usize,
    pub shard_offset: u64,
    /// How many bytes each node stores of the stripe.
    pub shard_bytes: usize,
}

fn stored(cell_bytes: usize) -> usize {
    cell_bytes + cell_bytes.div_ceil(BLOCK_BYTES) * TRAILER_BYTES
}

impl Geometry {
    pub fn new(code: &Code, cell_bytes: usize) -> Self {
        Self { rows: code.data_chunks(), sub_chunks: code.sub_chunks(), cell_bytes }
    }

    /// The geometry with the largest small cells that still give a shard of this size several stripes.
    pub fn fitting(code: &Code, shard_bytes: u64) -> Self {
        Self::with_cells(Cells::Small, code, shard_bytes)
    }

    /// A code with several cells to a node keeps small ones, since its bands would not lie in sequence.
    pub fn with_cells(cells: Cells, code: &Code, shard_bytes: u64) -> Self {
        let (max_cell, max_stripe) = match cells {
            Cells::Large if code.sub_chunks() == 1 => (MAX_CELL_BYTES, MAX_LARGE_STRIPE_BYTES),
            _ => (BAND_BYTES, MAX_STRIPE_BYTES),
        };
        let limit = (max_stripe / code.data_chunks()).min(shard_bytes as usize / 4 / code.sub_chunks());
        Self::new(code, 1 << limit.clamp(MIN_CELL_BYTES, max_cell).ilog2())
    }

    pub fn cells(&self) -> Cells {
        if self.cell_bytes > BAND_BYTES { Cells::Large } else { Cells::Small }
    }

    pub fn stripe_bytes(&self) -> usize {
        self.rows * self.cell_bytes
    }

    /// The file bytes that full stripes would hold in this many bytes of each shard.
    pub fn capacity(&self, shard_bytes: u64) -> u64 {
        let stripe = self.stripe(0, self.stripe_bytes(), 0);
        (u128::from(shard_bytes) * stripe.len as u128 / stripe.shard_bytes as u128) as u64
    }

    pub fn stripe(&self, start: u64, len: usize, shard_offset: u64) -> Stripe {
        let cell_bytes = len.div_ceil(self.rows).next_multiple_of(SHORT_CELL_MULTIPLE);
        Stripe { start, len, cell_bytes, shard_offset, shard_bytes: self.sub_chunks * stored(cell_bytes) }
    }

    /// Where each run begins, in file bytes and in a shard, and finally where the last one ends.
    pub fn run_starts(&self, runs: &[u64]) -> Vec<(u64, u64)> {
        let full = self.stripe(0, self.stripe_bytes(), 0);
        let mut at = (0, HEADER_BYTES);
        let ends = runs.iter().map(|run| {
            let short = self.stripe(0, (run % full.len as u64) as usize, 0);
            let shard_bytes = run / full.len as u64 * full.shard_bytes as u64 + short.shard_bytes as u64;
            at = (at.0 + run, at.1 + shard_bytes.next_multiple_of(PAGE));
            at
        });
        [(0, HEADER_BYTES)].into_iter().chain(ends).collect()
    }

    pub fn stripe_at(&self, run_starts: &[(u64, u64)], offset: u64) -> Option<Stripe> {
        let next = run_starts.partition_point(|(start, _)| *start <= offset);
        let (&(run_end, _), (run_start, shard_start)) = (run_starts.get(next)?, run_starts[next - 1]);
        let full = self.stripe(0, self.stripe_bytes(), 0);
        let number = (offset - run_start) / full.len as u64;
        let start = run_start + number * full.len as u64;
        let len = (run_end - start).min(full.len as u64) as usize;
        Some(self.stripe(start, len, shard_start + number * full.shard_bytes as u64))
    }
}

impl Stripe {
    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub fn shard_end(&self) -> u64 {
        self.shard_offset + self.shard_bytes as u64
    }

    pub fn stored_cell_bytes(&self) -> usize {
        stored(self.cell_bytes)
    }

    pub fn whole(self) -> Band {
        Band { stripe: self, blocks: 0..self.cell_bytes.div_ceil(BLOCK_BYTES) }
    }

    /// The stripe in parts that are small enough to work on at once. With small cells that is one part.
    pub fn bands(self) -> impl Iterator<Item = Band> {
        let (blocks, step) = (self.whole().blocks, BAND_BYTES / BLOCK_BYTES);
        let band = move |first: usize| Band { stripe: self, blocks: first..blocks.end.min(first + step) };
        self.whole().blocks.step_by(step).map(band)
    }
}

/// The blocks at the same positions in every cell of a stripe. A band is the unit that can be decoded by itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Band {
    pub stripe: Stripe,
    pub blocks: Range<usize>,
}

impl Band {
    /// The band's size in one cell, trailers included.
    pub fn stored_bytes(&self) -> usize {
        (self.blocks.end * STORED_BLOCK_BYTES).min(self.stripe.stored_cell_bytes())
            - self.blocks.start * STORED_BLOCK_BYTES
    }

    /// The band's size in one cell, without the trailers.
    pub fn payload_bytes(&self) -> usize {
        self.stored_bytes() - self.blocks.len() * TRAILER_BYTES
    }

    pub fn ends_stripe(&self) -> bool {
        self.blocks.end == self.stripe.whole().blocks.end
    }

    pub fn shard_offset(&self, sub_chunk: usize) -> u64 {
        let within = sub_chunk * self.stripe.stored_cell_bytes() + self.blocks.start * STORED_BLOCK_BYTES;
        self.stripe.shard_offset + within as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_tile_the_runs_and_never_share_a_page_across_commits() {
        let geometry = Geometry { rows: 6, sub_chunks: 3, cell_bytes: 32 << 10 };
        let runs = [1, geometry.stripe_bytes() as u64, 500_000, 4096];
        let starts = geometry.run_starts(&runs);
        let (mut offset, mut shard_end) = (0, HEADER_BYTES);
        while let Some(stripe) = geometry.stripe_at(&starts, offset) {
            let begins_run = starts.iter().any(|(start, _)| *start == offset);
            assert_eq!(
                stripe.shard_offset,
                if begins_run { shard_end.next_multiple_of(PAGE) } else { shard_end }
            );
            assert_eq!(geometry.stripe_at(&starts, stripe.end() - 1), Some(stripe));
            assert!(stripe.start == offset && stripe.len <= stripe.cell_bytes * geometry.rows);
            (offset, shard_end) = (stripe.end(), stripe.shard_end());
        }
        assert_eq!((offset, shard_end.next_multiple_of(PAGE)), starts[runs.len()]);
    }
}

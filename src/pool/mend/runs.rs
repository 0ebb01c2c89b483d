//! Working out a segment's runs from one of its shards.
//!
//! A data block's content tag covers its stripe's offset in the segment and its number in the cell.
//! So a guess at where a stripe begins, and at the size of its cells, can be put to the test.

use super::shards::{ShardFile, ShardFiles};
use crate::disk::PAGE;
use crate::meta::Result;
use crate::meta::records::Shard;
use crate::store::Layout;

/// The cells of a short stripe grow in steps of this many bytes.
const CELL_STEP: usize = 16;

pub struct Prober<'a> {
    pub files: &'a ShardFiles<'a>,
    pub layout: &'a Layout,
    pub file: ShardFile,
    pub size: u64,
    /// The row that the shard's first cell of each stripe holds as it is.
    pub row: usize,
}

/// Where a stripe begins: in the segment's bytes, and in a shard.
type Origin = (u64, u64);

impl Prober<'_> {
    /// The runs that follow those which the layout has. The last may come out a few zeros too long.
    pub fn further_runs(&self) -> Result<Vec<u64>> {
        let (geometry, mut runs) = (self.layout.geometry, Vec::new());
        let full = geometry.stripe(0, geometry.stripe_bytes(), 0);
        let mut origin = (self.layout.data_bytes(), self.layout.shard_bytes().max(PAGE));
        while origin.1 < self.size {
            let after = |stripes: u64| {
                (origin.0 + stripes * full.len as u64, origin.1 + stripes * full.shard_bytes as u64)
            };
            // Full stripes are where they are expected only as long as the run lasts, so halving finds its end.
            let (mut stripes, mut too_many) = (0, (self.size - origin.1) / full.shard_bytes as u64 + 1);
            while stripes + 1 < too_many {
                let middle = stripes.midpoint(too_many);
                match self.first_fit(after(middle - 1), [geometry.cell_bytes])? {
                    Some(_) => stripes = middle,
                    None => too_many = middle,
                }
            }
            let short = geometry.stripe(0, self.short_cell_bytes(after(stripes))? * geometry.rows, 0);
            let longest = stripes * full.len as u64 + short.len as u64;
            if longest == 0 {
                break;
            }
            let next = (after(stripes).1 + short.shard_bytes as u64).next_multiple_of(PAGE);
            // Only the next run's tags tell how much of the last stripe is filling.
            let lengths = (longest + 1 - (CELL_STEP * geometry.rows) as u64..=longest).rev();
            let found = self.start_of_run(next, lengths.map(|len| origin.0 + len))?;
            runs.push(found.map_or(longest, |start| start - origin.0));
            origin = (found.unwrap_or(0), if found.is_some() { next } else { self.size });
        }
        Ok(runs)
    }

    fn read_block(&self, offset: u64) -> Result<Vec<u8>> {
        let geometry = self.layout.geometry;
        let mut band = geometry.stripe(0, geometry.stripe_bytes(), 0).whole();
        band.blocks = 0..1;
        let len = self.size.saturating_sub(offset).min(band.stored_bytes() as u64);
        Ok(self.files.read(self.file, offset, len as usize)?.unwrap_or_default())
    }

    /// Finds the first of these cell sizes for which the stripe's last block has the right tag. All the
    /// sizes must have equally many blocks.
    fn first_fit(
        &self,
        (start, offset): Origin,
        sizes: impl IntoIterator<Item = usize>,
    ) -> Result<Option<usize>> {
        let (geometry, mut bytes) = (self.layout.geometry, None);
        for size in sizes {
            let mut band = geometry.stripe(start, size * geometry.rows, offset).whole();
            band.blocks.start = band.blocks.end - 1;
            let bytes = match &mut bytes {
                Some(bytes) => bytes,
                unread => unread.insert(self.read_block(band.shard_offset(0))?),
            };
            let is_sound = |block: &[u8]| self.layout.key.are_as_written(block, &band, self.row);
            if bytes.get(..band.stored_bytes()).is_some_and(is_sound) {
                return Ok(Some(size));
            }
        }
        Ok(None)
    }

    fn block_bytes(&self) -> usize {
        let geometry = self.layout.geometry;
        geometry.cell_bytes / geometry.stripe(0, geometry.stripe_bytes(), 0).whole().blocks.end
    }

    /// The size of the cells of the short stripe that begins at `origin`, or 0 if none does.
    fn short_cell_bytes(&self, origin: Origin) -> Result<usize> {
        let (block_bytes, mut size) = (self.block_bytes(), 0);
        while size + block_bytes < self.layout.geometry.cell_bytes
            && self.first_fit(origin, [size + block_bytes])?.is_some()
        {
            size += block_bytes;
        }
        let last_block = (size + CELL_STEP..size + block_bytes).step_by(CELL_STEP);
        Ok(self.first_fit(origin, last_block)?.unwrap_or(size))
    }

    /// Which of these offsets in the segment the block at `offset` of the shard begins at.
    fn start_of_run(&self, offset: u64, mut starts: impl Iterator<Item = u64>) -> Result<Option<u64>> {
        let (Layout { geometry, key, .. }, (disk, name)) = (self.layout, self.file);
        let shard =
            Shard { disk, node: name.node, generation: name.generation, held_bytes: 0, damaged: false };
        let (bytes, band) = (self.read_block(offset)?, |start, size| {
            geometry.stripe(start, size * geometry.rows, offset).whole()
        });
        // The place tag does not depend on the start, so it gives the block's length first.
        let mut sizes = (CELL_STEP..=self.block_bytes()).step_by(CELL_STEP);
        let found = sizes.find_map(|size| {
            let block = bytes.get(..band(0, size).stored_bytes())?;
            key.are_in_place(block, &shard, offset).then_some((size, block))
        });
        Ok(found.and_then(|(size, block)| {
            starts.find(|start| key.are_as_written(block, &band(*start, size), self.row))
        }))
    }
}

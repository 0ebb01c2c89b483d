//! Writing one shard anew, from its header to its end.

use crate::disk::{Buffer, Lane, Ticket};
use crate::meta::records::Shard;
use crate::store::error::{Error, Result};
use crate::store::reading::Columns;
use crate::store::segments::Layout;
use crate::store::writing::Outlet;

/// A rebuild waits for a disk that has this much queued, so that programs' writes get their turn.
const QUEUED_LIMIT_BYTES: u64 = 4 << 20;

/// Where a new column's blocks come from.
pub enum Origin {
    Column(usize),
    Output(usize),
}

pub struct NewShard {
    pub shard: Shard,
    pub outlet: Outlet,
    pub origins: Vec<Origin>,
}

impl NewShard {
    /// Adds the next band, from the columns that were read and the outputs that were computed from them.
    pub fn write_band(&self, new: &Layout, columns: &Columns, outputs: &[(usize, Buffer)]) -> Result<()> {
        let band = &columns.band;
        let padding = if band.ends_stripe() { new.padding_after(&band.stripe) } else { 0 };
        let node_bytes = self.origins.len() * band.stored_bytes();
        let mut bytes = Buffer::dirty(node_bytes + padding);
        bytes[node_bytes..].fill(0);
        let cells = bytes.chunks_mut(band.stored_bytes());
        for (sub_chunk, (origin, cell)) in self.origins.iter().zip(cells).enumerate() {
            cell.copy_from_slice(match origin {
                Origin::Column(column) => columns.get(*column).0,
                Origin::Output(target) => {
                    let found = outputs.iter().find(|(output, _)| output == target);
                    &found.expect("a plan has an output for each target").1
                }
            });
            new.key.stamp(cell, &self.shard, band.shard_offset(sub_chunk));
        }
        let end = band.shard_offset(0) + bytes.len() as u64;
        self.outlet.append(band.shard_offset(0), bytes);
        if end == new.shard_bytes() {
            // Left for the round's sync, the end of each shard would cost a seek.
            self.outlet.start_writing(0..end);
        }
        let link = &self.outlet.link;
        if link.gauge.queued_bytes() > QUEUED_LIMIT_BYTES || !link.is_online() {
            link.run(Lane::Write, |_| Ok(())).wait().map_err(|_| Error::NotDurable)?;
        }
        Ok(())
    }

    /// Succeeds once the whole shard is durable.
    pub fn sync(&self) -> Ticket<()> {
        self.outlet.sync(0, self.shard.held_bytes)
    }
}

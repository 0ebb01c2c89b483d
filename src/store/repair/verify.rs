//! Checking shards against their checksums, and against each other.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use crate::code::{Level, NodeSet};
use crate::disk::{Buffer, Lane, is_own_shortage};
use crate::meta::records::Shard;
use crate::store::error::{Error, Result};
use crate::store::pacing::{Pacer, unpaced};
use crate::store::reading::{Columns, Reading, Urgency};
use crate::store::segments::block::{self, copy_payload};
use crate::store::segments::geometry::{HEADER_BYTES, STORED_BLOCK_BYTES};
use crate::store::segments::shard::{ShardHeader, ShardName};
use crate::store::segments::tags::coded;
use crate::store::segments::{Damage, Layout, Segments};

fn columns_of(layout: &Layout, nodes: NodeSet) -> Vec<usize> {
    layout
        .shards()
        .filter(|(node, _)| nodes >> node & 1 == 1)
        .flat_map(|(node, _)| layout.code.columns_of(node))
        .collect()
}

pub struct Verifier {
    segments: Arc<Segments>,
    reading: Arc<Reading>,
}

impl Verifier {
    pub fn new(segments: Arc<Segments>, reading: Arc<Reading>) -> Self {
        Self { segments, reading }
    }

    /// Drops these columns' shards from the page cache, so that the next reads come from the medium.
    fn evict(&self, layout: &Layout, wanted: &[usize]) {
        let evictions =
            layout.shards().filter(|(node, _)| wanted.contains(&layout.code.columns_of(*node).start));
        let evictions = evictions.filter_map(|(_, shard)| {
            let path = ShardName::new(layout.id, shard).path();
            Some(self.segments.disks.online_link(shard.disk)?.run(Lane::Read, move |backend| {
                backend.evict(&path);
                Ok(())
            }))
        });
        evictions.collect::<Vec<_>>().into_iter().for_each(|eviction| _ = eviction.wait());
    }

    /// Whether these nodes' own disks return every block of `range` as it was written.
    pub fn reads_back(&self, layout: &Arc<Layout>, nodes: NodeSet, range: Range<u64>) -> bool {
        let wanted = columns_of(layout, nodes);
        let mut is_sound = range.end <= layout.data_bytes();
        self.evict(layout, &wanted);
        let visited = self.reading.visit_stripes(
            layout,
            (&wanted, Urgency::Thorough),
            range,
            &unpaced,
            |_, columns| {
                let columns = columns?;
                is_sound &= wanted.iter().all(|column| columns.get(*column).1 == Level::Direct);
                Ok(0)
            },
        );
        is_sound && visited.is_ok()
    }

    /// Checks every byte of the `present` nodes' shards, and records damage for heal.
    pub fn verify(&self, layout: &Arc<Layout>, present: NodeSet, pacer: &Pacer) -> Result<()> {
        let shards = || layout.shards().filter(|(node, _)| present >> node & 1 == 1);
        let data_columns = (0..layout.geometry.rows).map(|row| layout.code.data_column(row));
        let mut wanted: Vec<_> = columns_of(layout, present).into_iter().chain(data_columns).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.evict(layout, &wanted);
        self.reading.visit_stripes(
            layout,
            (&wanted, Urgency::Thorough),
            0..layout.data_bytes(),
            pacer,
            |band, columns| {
                match columns {
                    Ok(mut columns) => match columns.shortage.take() {
                        // A shard that could not be read for want of means must not count as verified.
                        Some(shortage) => return Err(Error::Disk(shortage)),
                        None => self.check_parity(layout, present, &columns),
                    },
                    Err(shortage @ Error::Disk(_)) => return Err(shortage),
                    // The band is beyond decoding, but each shard can still be checked by itself.
                    Err(_) => shards().for_each(|(node, _)| self.reading.check_node(layout, band, node)),
                }
                Ok((band.stored_bytes() * layout.geometry.sub_chunks) as u64
                    * u64::from(present.count_ones()))
            },
        )?;
        shards().for_each(|(_, shard)| self.check_framing(layout, shard));
        Ok(())
    }

    /// A parity that passes its checksum can still be wrong, if memory failed while it was made.
    fn check_parity(&self, layout: &Layout, present: NodeSet, columns: &Columns) {
        let (band, row_bytes) = (&columns.band, columns.band.payload_bytes());
        let mut data = Buffer::dirty(layout.geometry.rows * row_bytes);
        for (row, cell) in data.chunks_mut(row_bytes).enumerate() {
            copy_payload(columns.get(layout.code.data_column(row)).0, 0, cell);
        }
        let expected = block::encode(layout, band, |row| &data[row * row_bytes..], 0);
        for (node, shard) in layout.shards().filter(|(node, _)| present >> node & 1 == 1) {
            let differs = |(column, expected): (usize, &[u8])| {
                let (found, level) = columns.get(column);
                let blocks = found.chunks(STORED_BLOCK_BYTES).map(coded);
                level == Level::Direct && !blocks.eq(expected.chunks(STORED_BLOCK_BYTES).map(coded))
            };
            if layout.code.columns_of(node).zip(expected[node].chunks(band.stored_bytes())).any(differs) {
                self.segments.report_damage(layout.id, shard, Damage::Short(0));
            }
        }
    }

    /// Checks the shard's header and padding, which no read depends on.
    fn check_framing(&self, layout: &Layout, shard: &Shard) {
        let Some(link) = self.segments.disks.online_link(shard.disk) else { return };
        let expected = layout.header(self.segments.disks.pool, shard);
        let paddings: Vec<_> =
            layout.stripes().map(|stripe| (stripe.shard_end(), layout.padding_after(&stripe))).collect();
        let check = link.run(Lane::Read, move |backend| {
            let (path, mut page) = (expected.name.path(), [0; HEADER_BYTES as usize]);
            backend.read(&path, 0, &mut page)?;
            let identity = |header: &ShardHeader| (header.pool, header.name, header.salt);
            let mut is_sound =
                ShardHeader::decode(&page).is_some_and(|found| identity(&found) == identity(&expected));
            for (offset, len) in paddings.into_iter().filter(|(_, len)| *len > 0) {
                backend.read(&path, offset, &mut page[..len])?;
                is_sound &= page[..len].iter().all(|byte| *byte == 0);
            }
            Ok(is_sound)
        });
        let is_unchecked = |error| is_own_shortage(&error) || error.kind() == ErrorKind::NotConnected;
        if !check.wait().unwrap_or_else(is_unchecked) && link.is_online() {
            self.segments.report_damage(layout.id, shard, Damage::BadBlocks);
        }
    }
}

//! Checking shards against their checksums, and against each other.

use std::io::ErrorKind;
use std::ops::Range;
use std::sync::Arc;

use crate::code::{Level, NodeSet};
use crate::disk::{Buffer, DiskId, Floor, Lane, is_own_shortage};
use crate::meta::records::Shard;
use crate::store::error::{Error, Result};
use crate::store::pacing::{Pacer, unpaced};
use crate::store::reading::{Columns, Framing, Reading, Urgency, Visits};
use crate::store::segments::block::{self, copy_payload};
use crate::store::segments::geometry::HEADER_BYTES;
use crate::store::segments::shard::{ShardHeader, ShardName};
use crate::store::segments::{Damage, Layout, Segments};

fn columns_of(layout: &Layout, nodes: NodeSet) -> Vec<usize> {
    layout
        .shards()
        .filter(|(node, _)| nodes >> node & 1 == 1)
        .flat_map(|(node, _)| layout.code.columns_of(node))
        .collect()
}

/// A segment, and those of its nodes that are there to be checked.
type Subject = (Arc<Layout>, NodeSet);

/// The first reads of the segment that is to be verified next. It holds no lock, and can be dropped.
#[derive(Default)]
pub struct HeadStart(Option<(Visits, Subject)>);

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
        let mut visits = self.reading.visits(Urgency::Thorough, Floor::ROUTINE);
        visits.add(layout, wanted.clone(), range);
        let visited = visits.visit_next(&unpaced, |_, columns| {
            let columns = columns?;
            is_sound &= wanted.iter().all(|column| columns.get(*column).1 == Level::Direct);
            Ok(0)
        });
        is_sound && visited.is_ok()
    }

    fn add_visit(&self, visits: &mut Visits, (layout, present): &Subject) {
        let data_columns = (0..layout.geometry.rows).map(|row| layout.code.data_column(row));
        let mut wanted: Vec<_> = columns_of(layout, *present).into_iter().chain(data_columns).collect();
        wanted.sort_unstable();
        wanted.dedup();
        self.evict(layout, &wanted);
        visits.add(layout, wanted, 0..layout.data_bytes());
    }

    /// Checks every byte of the subject's shards, and records damage for heal.
    pub fn verify(
        &self,
        subject: &Subject,
        next: Option<Subject>,
        skipped: &[DiskId],
        start: &mut HeadStart,
        pacer: &Pacer,
    ) -> Result<()> {
        let (layout, present) = (&subject.0, subject.1);
        let mut visits = match start.0.take() {
            Some((visits, begun)) if Arc::ptr_eq(&begun.0, layout) && begun.1 == present => visits,
            _ => {
                let mut visits = self.reading.visits(Urgency::Thorough, Floor::ROUTINE).without(skipped);
                self.add_visit(&mut visits, subject);
                visits
            }
        };
        if let Some(next) = &next {
            self.add_visit(&mut visits, next);
        }
        let shards = || layout.shards().filter(|(node, _)| present >> node & 1 == 1);
        let mut framing = visits.visit_next(pacer, |band, columns| {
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
            Ok((band.stored_bytes() * layout.geometry.sub_chunks) as u64 * u64::from(present.count_ones()))
        })?;
        shards().for_each(|(_, shard)| self.check_framing(layout, shard, &mut framing));
        start.0 = next.map(|next| (visits, next));
        Ok(())
    }

    /// A parity that passes its checksum can still be wrong, if memory failed while it was made.
    fn check_parity(&self, layout: &Layout, present: NodeSet, columns: &Columns) {
        let (band, row_bytes) = (&columns.band, columns.band.payload_bytes());
        let is_read = |column: usize| {
            present >> (column / layout.geometry.sub_chunks) & 1 == 1
                || (0..layout.geometry.rows).any(|row| layout.code.data_column(row) == column)
        };
        if block::is_consistent(layout, band, |column| is_read(column).then(|| columns.get(column).0)) {
            return;
        }
        let mut data = Buffer::dirty(layout.geometry.rows * row_bytes);
        for (row, cell) in data.chunks_mut(row_bytes).enumerate() {
            copy_payload(columns.get(layout.code.data_column(row)).0, 0, cell);
        }
        let expected = block::encode(layout, band, (|row| &data[row * row_bytes..], None), 0);
        for (node, shard) in layout.shards().filter(|(node, _)| present >> node & 1 == 1) {
            let differs = |(column, expected): (usize, &[u8])| {
                let (found, level) = columns.get(column);
                level == Level::Direct && !block::are_coded_alike(found, expected)
            };
            if layout.code.columns_of(node).zip(expected[node].chunks(band.stored_bytes())).any(differs) {
                self.segments.report_damage(layout.id, shard, Damage::Short(0));
            }
        }
    }

    /// Checks the shard's header and padding, which no read depends on. They came with its cells, unless a
    /// request failed. Only then are they read here.
    fn check_framing(&self, layout: &Layout, shard: &Shard, framing: &mut Framing) {
        let Some(link) = self.segments.disks.online_link(shard.disk) else { return };
        let expected = layout.header(self.segments.disks.pool, shard);
        let path = expected.name.path();
        let is_right = move |offset: u64, bytes: &[u8]| {
            let identity = |header: &ShardHeader| (header.pool, header.name, header.salt);
            match offset {
                0 => ShardHeader::decode(bytes).is_some_and(|found| identity(&found) == identity(&expected)),
                _ => bytes.iter().all(|byte| *byte == 0),
            }
        };
        let paddings = layout.stripes().map(|stripe| (stripe.shard_end(), layout.padding_after(&stripe)));
        let (mut is_sound, mut unread) = (true, Vec::new());
        for (offset, len) in
            [(0, HEADER_BYTES as usize)].into_iter().chain(paddings).filter(|(_, len)| *len > 0)
        {
            match framing.remove(&(shard.disk, offset)) {
                Some(bytes) => is_sound &= is_right(offset, &bytes),
                None => unread.push((offset, len)),
            }
        }
        if is_sound && !unread.is_empty() {
            let check = link.run(Lane::Read, move |backend| {
                let mut page = [0; HEADER_BYTES as usize];
                unread.into_iter().try_fold(true, |is_sound, (offset, len)| {
                    backend.read(&path, offset, &mut page[..len])?;
                    Ok(is_sound && is_right(offset, &page[..len]))
                })
            });
            let is_unchecked = |error| is_own_shortage(&error) || error.kind() == ErrorKind::NotConnected;
            is_sound = check.wait().unwrap_or_else(is_unchecked);
        }
        if !is_sound && link.is_online() {
            self.segments.report_damage(layout.id, shard, Damage::BadBlocks);
        }
    }
}

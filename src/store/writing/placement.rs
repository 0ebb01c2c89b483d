//! Making a new segment: on which disks it goes, in which order, and with how large cells.

use std::sync::Arc;

use super::outlet::Outlet;
use super::writer::Writer;
use crate::code::CodeSpec;
use crate::disk::DiskId;
use crate::meta::records::{SegmentId, SegmentRecord, Shard};
use crate::store::error::Result;
use crate::store::segments::geometry::{Cells, Geometry};
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Layout, NamedCode, Segment, Segments, Shape};
use crate::store::space::{Purpose, Room, Space, TierRoom, spread};

/// Makes a segment and its writer. `room` must count what other open segments have queued, and `turn`
/// goes up by one from segment to segment.
pub fn create(
    (segments, space): (&Segments, &Space),
    room: &Room,
    (purpose, cells): (Purpose, Cells),
    turn: usize,
) -> Result<(Arc<Segment>, Writer)> {
    let (shape, id) = (segments.shape(), segments.next_id()?);
    let placed = spread::place(room, &shape, purpose);
    let code = segments.catalog.code_for(&shape, placed.len())?;
    let placed = rotated(&shape, &code.record.spec, placed, turn);
    open((segments, space), (id, code), &placed, (cells, room.shard_bytes))
}

/// Makes a segment that is mirrored on the fast disks, and its writer.
pub fn create_on_tier(
    (segments, space): (&Segments, &Space),
    room: &TierRoom,
    turn: usize,
) -> Result<(Arc<Segment>, Writer)> {
    let (id, mut placed) = (segments.next_id()?, room.disks.clone());
    let code = segments.catalog.reed_solomon(placed.len(), placed.len() - 1)?;
    // Reads go to the first node.
    placed.rotate_right(turn % room.disks.len());
    open((segments, space), (id, code), &placed, (Cells::Small, room.shard_bytes))
}

fn open(
    (segments, space): (&Segments, &Space),
    (id, code): (SegmentId, Arc<NamedCode>),
    placed: &[DiskId],
    (cells, shard_bytes): (Cells, u64),
) -> Result<(Arc<Segment>, Writer)> {
    let disks = &segments.disks;
    let shard =
        |(node, &disk)| Shard { disk, node: node as u32, generation: 0, held_bytes: 0, damaged: false };
    let shards: Vec<_> = placed.iter().enumerate().map(shard).collect();
    let outlet = |shard: &Shard| {
        let link = disks.online_link(shard.disk)?;
        link.gauge.note_new_file();
        Some(Outlet::new(link, ShardName::new(id, shard)))
    };
    let outlets = shards.iter().map(outlet).collect();
    let (salt, geometry) = (fastrand::u64(..), Geometry::with_cells(cells, &code, shard_bytes));
    let facts = [id, salt, geometry.cell_bytes as u64, geometry.rows as u64];
    let record = SegmentRecord {
        salt,
        code: code.number,
        cell_bytes: geometry.cell_bytes as u32,
        runs: Vec::new(),
        shards: shards.into_iter().map(Some).collect(),
        unreadable: false,
        secret: segments.meta.sealing().map(|sealing| sealing.new_segment_secret(facts)).unwrap_or_default(),
        logical_runs: Vec::new(),
    };
    let segment = segments.add_open(Layout::new(disks.pool, id, record, code));
    let writer = Writer::new(disks.pool, segment.clone(), outlets, shard_bytes, space.backlog.clone());
    Ok((segment, writer))
}

/// Passes the parities on to other disks of their cloud at each turn, so that every disk serves reads.
///
/// Reed-Solomon survives any losses of one size alike, so that costs it no protection. Under the other
/// codes, every pattern of losses that the code cannot bear would come to hit some segment.
fn rotated(shape: &Shape, spec: &CodeSpec, mut disks: Vec<DiskId>, turn: usize) -> Vec<DiskId> {
    let CodeSpec::ReedSolomon { data, .. } = *spec else { return disks };
    for cloud in 0..shape.record.clouds.len() {
        let nodes: Vec<_> = (0..disks.len()).filter(|node| shape.cloud_of(*node) == cloud).collect();
        let mut own: Vec<_> = nodes.iter().map(|node| disks[*node]).collect();
        let parities = nodes.iter().filter(|node| **node >= data).count();
        own.rotate_right((turn * parities).checked_rem(nodes.len()).unwrap_or(0));
        nodes.into_iter().zip(own).for_each(|(node, disk)| disks[node] = disk);
    }
    disks
}

//! How much a pool holds when it is full, and whose room is then left over. No I/O.

use super::room::{Claim, DiskRoom, Room, shard_bytes_for};
use crate::code::Filling;
use crate::disk::DiskId;
use crate::meta;
use crate::store::segments::Shape;

/// A disk is worth naming if more than one part in so many of its room is left over.
const UNUSED_PARTS: u64 = 20;

pub struct Forecast {
    /// The file bytes that the pool holds, with those that it has already.
    pub usable_bytes: u64,
    /// The disks of which a good part would stay empty, and that part.
    pub unused: Vec<(DiskId, u64)>,
}

/// A disk of a pool that need not be open, or exist.
pub struct DiskSize {
    pub id: DiskId,
    /// The disk's share of its drive.
    pub total_bytes: u64,
    /// The part of that which the pool's files have or can take.
    pub own_bytes: u64,
}

/// The room of an empty pool on these disks.
pub fn room_when_empty(sizes: &[DiskSize]) -> Room {
    let totals: Vec<_> = sizes.iter().map(|size| size.total_bytes).collect();
    let smallest = totals.iter().copied().min().unwrap_or(u64::MAX);
    let disk = |size: &DiskSize| (size.id, DiskRoom { free_bytes: size.own_bytes, ..DiskRoom::default() });
    Room {
        disks: sizes.iter().map(disk).collect(),
        shard_bytes: shard_bytes_for(totals),
        journal_bytes: 2 * meta::Limits::new(smallest, u64::MAX, u64::MAX).slack_bytes,
        emptying: Vec::new(),
    }
}

/// None unless every disk that takes shards is here, since only then is its size known.
pub fn when_full(room: &Room, shape: &Shape) -> Option<Forecast> {
    let offer = |disk: &DiskRoom| {
        disk.free_bytes.saturating_add(disk.stored_bytes).saturating_sub(room.floor(Claim::FileBytes))
    };
    let (per_node, mut unused) = (room.per_node(shape, offer), Vec::new());
    for cloud in 0..shape.record.clouds.len() {
        let offers = shape.disks_in(cloud).map(|disk| Some((disk.id, offer(room.disks.get(&disk.id)?))));
        let offers: Vec<_> = offers.collect::<Option<_>>()?;
        let (level, stored) = match shape.auto_parity() {
            Some(parity) => {
                let level = Filling::of(offers.iter().map(|(_, bytes)| *bytes).collect(), parity).level;
                (level, per_node as f64 + level as f64 * parity as f64)
            }
            None => (per_node, per_node as f64 * shape.nodes_in(cloud).count() as f64),
        };
        // The disks of a cloud that has more room than the others can use all fill to the same share.
        let share = stored / offers.iter().map(|(_, bytes)| level.min(*bytes) as f64).sum::<f64>().max(1.0);
        for (id, bytes) in offers {
            let left = bytes.saturating_sub((level.min(bytes) as f64 * share) as u64);
            unused.extend((left > bytes / UNUSED_PARTS).then_some((id, left)));
        }
    }
    Some(Forecast { usable_bytes: room.capacity(shape, per_node), unused })
}

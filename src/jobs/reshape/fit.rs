//! How a segment fits the pool's record.

use std::sync::Arc;

use crate::code::{CodeSpec, MAX_NODES};
use crate::disk::DiskId;
use crate::pool::Pool;
use crate::store::{Claim, Layout, Room, Shape, forecast};
use crate::text;

/// Widening is advised if it would win more than one part in so many of the pool's size.
const ADVISED_FROM_PARTS: u64 = 20;

/// Whether a segment can keep its stripes, so that at most some of its shards must be moved or computed.
pub fn is_kin(layout: &Layout, shape: &Shape) -> bool {
    if layout.is_on_tier(shape) {
        return false;
    }
    let (own, wanted) = (&layout.code.record, &shape.code.record);
    match (shape.auto_parity(), &own.spec) {
        (Some(parity), spec) => spec.reed_solomon_parity() == Some(parity),
        // These descend from no other code, and writers make them too, so their lineage tells nothing.
        (None, CodeSpec::ReedSolomon { .. }) => own.spec == wanted.spec,
        (None, _) => own.lineage == wanted.lineage,
    }
}

/// Whether a segment has a code of the pool's, and each of its shards is on a disk of the right cloud.
pub fn is_in_line(layout: &Layout, shape: &Shape) -> bool {
    // Bytes that wait on fast disks get the code when they move on.
    if layout.is_on_tier(shape) {
        return layout.shards().all(|(_, shard)| shape.fast_disks().any(|disk| disk == shard.disk));
    }
    let is_placed =
        |node: usize, disk: DiskId| shape.disks_in(shape.cloud_of(node)).any(|other| other.id == disk);
    is_kin(layout, shape)
        && (shape.auto_parity().is_some() || layout.code.record.spec == shape.code.record.spec)
        && layout.shards().all(|(node, shard)| is_placed(node, shard.disk))
}

/// Whether a copy on the disks `with_room` would bring in a disk that the segment lacks. Such a copy may be
/// no wider, if a small disk has filled since. It then frees room on that disk, for the next copy.
pub fn gains_by_widening(layout: &Layout, with_room: &[DiskId]) -> bool {
    layout.code.nodes() < MAX_NODES
        && with_room.iter().any(|disk| layout.shards().all(|(_, shard)| shard.disk != *disk))
}

/// A warning, if narrow segments keep a good part of the disks' room from being used. There is none while
/// segments are yet to move, since that changes the room.
pub fn advice_to_widen(pool: &Pool, shape: &Shape, room: &Room) -> Option<String> {
    shape.auto_parity().filter(|_| !shape.record.clouds[0].uneven)?;
    let usable_bytes = forecast::when_full(room, shape)?.usable_bytes;
    let footprint = |layout: Arc<Layout>| is_in_line(&layout, shape).then(|| layout.footprint());
    let taken: u64 =
        pool.store.segments.all().iter().map(|segment| footprint(segment.layout())).sum::<Option<_>>()?;
    let lost_bytes =
        usable_bytes.saturating_sub(taken).saturating_sub(room.held_above(shape, Claim::FileBytes));
    (lost_bytes > usable_bytes / ADVISED_FROM_PARTS).then(|| {
        format!(
            "{} of the pool's size can be used only once the old data is widened; `stratusfs apply --widen` does that",
            text::size(lost_bytes)
        )
    })
}

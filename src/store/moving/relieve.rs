//! Moving shards off a disk that the journal, or another program, has left short of its floor.
//!
//! With an automatic width the small disks fill long before the pool does. If they then dropped out of the
//! journal, the pool would refuse new files while its large disks stood empty.

use std::sync::Arc;

use super::relocate::Relocator;
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::segments::Segment;
use crate::store::space::{Claim, Space, spread};

pub fn relieve(relocator: &Relocator, space: &Space, pacer: &Pacer) -> Result<()> {
    let Relocator { writing, repair, .. } = relocator;
    let burdens = find_burdens(relocator, space)?;
    if !burdens.is_empty() {
        // The open segments may be on the starved disks too.
        writing.seal_all();
    }
    for segment in burdens {
        let maintenance = repair.maintain();
        writing.close_segment(&segment)?;
        if repair.is_worth_copying(&segment.layout()) {
            relocator.relocate(&maintenance, std::slice::from_ref(&segment), false, pacer)?;
            maintenance.retire_if_dead(&segment)?;
            writing.commit()?;
            space.settle();
        }
    }
    Ok(())
}

/// Segments whose copies, made without the starved disks, would give those their room back.
fn find_burdens(relocator: &Relocator, space: &Space) -> Result<Vec<Arc<Segment>>> {
    let Relocator { segments, repair, .. } = relocator;
    let (shape, room) = (segments.shape(), space.room());
    let (mut starved, mut burdens) = (spread::starved(&room, &shape), Vec::new());
    // The copies are narrower, so they take more of the other disks. Half of that room stays with programs.
    let mut room_bytes = room.held_above(&shape, Claim::FileBytes) / 2;
    for segment in if starved.is_empty() { Vec::new() } else { segments.all() } {
        let layout = segment.layout();
        let is_on = |disk| layout.shards().any(|(_, shard)| shard.disk == disk);
        if !starved.iter().any(|(disk, lacking_bytes)| *lacking_bytes > 0 && is_on(*disk))
            || layout.record.unreadable
            || repair.health.margin_of(&layout).is_none()
        {
            continue;
        }
        let live_bytes = space.weights.weigh(&segment)?.at_most;
        let Some(rest) = room_bytes.checked_sub(live_bytes) else { continue };
        room_bytes = rest;
        for (_, lacking_bytes) in starved.iter_mut().filter(|(disk, _)| is_on(*disk)) {
            *lacking_bytes = lacking_bytes.saturating_sub(layout.shard_bytes());
        }
        burdens.push(segment);
    }
    Ok(burdens)
}

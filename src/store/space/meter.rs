//! Turning the drives' own figures into the [`Room`] that the pool has, and keeping up their reserves.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::room::{DiskRoom, Room, shard_bytes_for, shard_bytes_with_bucket};
use crate::config::is_bucket;
use crate::disk::reserve::{self, RESERVE_BYTES};
use crate::disk::{Capacity, Disk, DiskId, Disks, Lane, Link, SHARD_FOLDER};
use crate::meta::{self, Meta, Summary};
use crate::store::segments::Segments;

/// To the journal, a tier's `size` counts as a disk that is so many times as large, since the drive is no limit.
const TIER_SIZE_WEIGHT: u64 = 4;

/// The room as of the last measurement, as if the `added` disks were online too. Disks on one drive
/// each get an equal share of it.
///
/// What the journal needs depends on when it is cut, so this first fits the journal's limits to the disks.
pub fn room(segments: &Segments, meta: &Meta, added: &[(DiskId, Capacity)]) -> Room {
    let reading = |disk: &Arc<Disk>| {
        let link = disk.online_link()?;
        Some((disk.id, link.capacity(), link.gauge.reserve_bytes()))
    };
    let added = added.iter().map(|(id, capacity)| (*id, (*capacity, 0), 0));
    let readings: Vec<_> = segments.disks.all().iter().filter_map(reading).chain(added).collect();
    let (mut totals, mut fewest_inodes) = (Vec::new(), u64::MAX);
    let (shape, mut shares, mut smallest_fast) = (segments.shape(), Vec::new(), u64::MAX);
    let Summary { members, undelivered_bytes, .. } = meta.summary();
    for (id, (capacity, unmeasured), reserve_bytes) in &readings {
        let sharers =
            readings.iter().filter(|(_, (other, _), _)| other.device == capacity.device).count() as u64;
        if capacity.total_bytes > 0 && shape.record.is_fast(*id) {
            smallest_fast = smallest_fast.min(capacity.total_bytes / sharers);
        } else if capacity.total_bytes > 0 {
            totals.push(capacity.total_bytes / sharers);
        }
        let on_its_way = if segments.disks.is_resting(*id) { undelivered_bytes } else { 0 };
        let free_bytes = (capacity.free_bytes / sharers).saturating_sub(*unmeasured + on_its_way);
        let free_inodes = capacity.inodes.map_or(u64::MAX, |(free, _)| free / sharers);
        fewest_inodes = fewest_inodes.min(free_inodes);
        let disk =
            DiskRoom { free_bytes, stored_bytes: segments.stored_on(*id), reserve_bytes: *reserve_bytes };
        shares.push((*id, disk, free_inodes));
    }
    // A disk that has dropped out of the journal has no say in when the journal is cut.
    let of_members = shares.iter().filter(|(id, ..)| members.contains(id));
    let least_free = of_members.map(|(_, disk, _)| disk.free_bytes).min().unwrap_or(u64::MAX);
    let of_tier = shape.record.fast_size().map_or(u64::MAX, |bytes| bytes.saturating_mul(TIER_SIZE_WEIGHT));
    let smallest = totals.iter().copied().fold(smallest_fast.min(of_tier), u64::min);
    meta.set_limits(meta::Limits::new(smallest, least_free, fewest_inodes));
    let journal_bytes = meta.allowance_bytes();
    let has_bucket = shape.record.disks.iter().any(|disk| is_bucket(disk.path()));
    let mut room = Room {
        disks: BTreeMap::new(),
        shard_bytes: if has_bucket { shard_bytes_with_bucket(totals) } else { shard_bytes_for(totals) },
        journal_bytes,
        emptying: Vec::new(),
    };
    for (id, disk, free_inodes) in shares {
        let free_bytes = disk.free_bytes.min(room.bytes_for_inodes(free_inodes));
        room.disks.insert(id, DiskRoom { free_bytes, ..disk });
    }
    room
}

/// The smallest reserve among the drives that could be full by the next measurement.
pub fn smallest_reserve_at_risk(disks: &Disks, room: &Room) -> Option<u64> {
    let at_risk = |(id, disk): (&DiskId, &DiskRoom)| {
        let is_nearly_full = reserve::is_nearly_full(&disks.online_link(*id)?.gauge.capacity().0);
        // A drive that is full already takes nothing, and is no reason to slow the others.
        (is_nearly_full && disk.free_bytes > RESERVE_BYTES / 2).then_some(disk.reserve_bytes)
    };
    room.disks.iter().filter_map(at_risk).min()
}

/// Waits until the deletions queued so far are durable, since many filesystems show their room only then.
pub fn await_deletions(disks: &Disks, may_restore_reserves: bool) {
    let sync = |link: &Arc<Link>| {
        let own = link.clone();
        link.run_after_writes(move |backend| {
            // XFS holds spare blocks behind the end of a growing file until the file is closed.
            if reserve::is_nearly_full(&own.gauge.capacity().0) {
                backend.release(true);
            }
            backend.sync_folder(SHARD_FOLDER)?;
            if may_restore_reserves && own.is_online() {
                own.gauge.replenish(backend);
            }
            Ok(())
        })
    };
    for ticket in disks.sound_links().iter().map(sync).collect::<Vec<_>>() {
        let _ = ticket.wait();
    }
}

/// Has the drive make its reserve whole again, if it is nearly full. Nobody waits for that.
pub fn tend_reserve(link: &Arc<Link>) {
    if link.gauge.is_reserve_due() {
        let own = link.clone();
        link.run(Lane::Sync, move |backend| {
            own.gauge.replenish(backend);
            Ok(())
        });
    }
}

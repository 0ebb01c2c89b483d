//! Which disks a new segment goes to. No I/O.
//!
//! A fixed code takes as many as it has nodes. With an automatic width a segment takes every online disk
//! that has room, so the small disks fill long before the pool does. Three things follow from that:
//! - The journal is on the small disks too, and goes on growing, so they keep some room back for it.
//! - If the journal outgrows that room, gc moves shards off them.
//! - In a full pool a narrow copy takes more room than it frees, and a wide one takes room from small disks
//!   that never comes back. So segments are then emptied one at a time, and each copy keeps its original's disks.

use std::cmp::Reverse;

use super::room::{Claim, DiskRoom, Room};
use crate::code::MAX_NODES;
use crate::disk::DiskId;
use crate::store::segments::Shape;

/// A small disk keeps back one part in so many of its size, or of what the large disks have left if that
/// is less. So it is filled to its floor by the time that they are.
const KEPT_BACK_PARTS: u64 = 16;
/// With no more than this many shards' room left on the large disks, the pool counts as full for copies.
const FULL_AT_SHARDS: u64 = 4;

/// What a new segment is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    NewBytes,
    Copies,
}

/// The online disks that take shards, in a pool with an automatic width.
struct Candidates<'a> {
    room: &'a Room,
    parity: usize,
    /// In their configured order.
    disks: Vec<(DiskId, DiskRoom)>,
}

impl<'a> Candidates<'a> {
    /// None if the code is fixed, or if so few disks are online that even the narrowest code needs absent ones.
    fn of(room: &'a Room, shape: &Shape) -> Option<Self> {
        let parity = shape.auto_parity()?;
        let online = shape.disks_in(0).filter_map(|disk| Some((disk.id, *room.disks.get(&disk.id)?)));
        Some(Self { room, parity, disks: online.collect() }).filter(|found| found.disks.len() > parity)
    }

    /// The most that enough disks for the narrowest code all have.
    fn level(&self, offer: impl Fn(&DiskRoom) -> u64) -> u64 {
        let mut offers: Vec<_> = self.disks.iter().map(|(_, disk)| offer(disk)).collect();
        *offers.select_nth_unstable_by_key(self.parity, |bytes| Reverse(*bytes)).1
    }

    fn level_above(&self, claim: Claim) -> u64 {
        self.level(|disk| self.room.offer(disk, claim))
    }

    /// How much even the narrowest copies can take before the pool counts as full for them.
    fn spare_for_copies(&self) -> u64 {
        self.level_above(Claim::FileBytes).saturating_sub(FULL_AT_SHARDS * self.room.shard_bytes)
    }

    /// Each way of choosing but one takes the disks that set its level, so there are always enough for a code.
    fn choose(&self, purpose: Purpose) -> Vec<DiskId> {
        let (room, level) = (self.room, self.level_above(Claim::FileBytes));
        let has_beyond = |least: u64, disk: &DiskRoom| {
            let kept_back = level.min(disk.free_bytes.saturating_add(disk.stored_bytes)) / KEPT_BACK_PARTS;
            room.offer(disk, Claim::FileBytes) > kept_back + least
        };
        // Only a writer of new bytes is stopped when a disk reaches its floor, so a copy needs a whole shard.
        if purpose == Purpose::Copies && self.spare_for_copies() > 0 {
            return self.those(|_, disk| has_beyond(room.shard_bytes, disk));
        }
        if purpose == Purpose::Copies && !room.emptying.is_empty() {
            let chosen = self.those(|id, disk| {
                has_beyond(room.shard_bytes, disk)
                    || room.emptying.contains(&id) && room.offer(disk, Claim::Relocation) > 0
            });
            if chosen.len() > self.parity {
                return chosen;
            }
        }
        if level > 0 {
            return self.those(|_, disk| has_beyond(0, disk));
        }
        if self.level_above(Claim::Rearrangement) > room.shard_bytes {
            return self.those(|_, disk| room.offer(disk, Claim::Rearrangement) > 0);
        }
        let least = self.level_above(Claim::Relocation).min(room.shard_bytes) / 2;
        self.those(|_, disk| room.offer(disk, Claim::Relocation) >= least)
    }

    /// The disks that pass the test, or the roomiest of them if no code is wide enough for all.
    fn those(&self, has_room: impl Fn(DiskId, &DiskRoom) -> bool) -> Vec<DiskId> {
        let mut chosen: Vec<_> =
            self.disks.iter().enumerate().filter(|(_, (id, disk))| has_room(*id, disk)).collect();
        chosen.sort_by_key(|(_, (_, disk))| Reverse(disk.free_bytes));
        chosen.truncate(MAX_NODES);
        chosen.sort_by_key(|(position, _)| *position);
        chosen.into_iter().map(|(_, (id, _))| *id).collect()
    }
}

/// A disk for each node of a new segment.
pub fn place(room: &Room, shape: &Shape, purpose: Purpose) -> Vec<DiskId> {
    match Candidates::of(room, shape) {
        Some(candidates) => candidates.choose(purpose),
        None => shape.place(|id| room.rank(id)),
    }
}

/// The most live bytes that a round of copies may have, if it empties more than one segment.
pub fn round_limit(room: &Room, shape: &Shape) -> u64 {
    Candidates::of(room, shape).map_or(u64::MAX, |found| found.spare_for_copies())
}

/// The disks that are short of room, and that a new segment could do without.
pub(super) fn cramped(room: &Room, shape: &Shape) -> Vec<DiskId> {
    let placed = place(room, shape, Purpose::NewBytes);
    let is_short = |id: &DiskId, disk: &DiskRoom| match shape.auto_parity() {
        Some(_) => room.offer(disk, Claim::FileBytes) == 0,
        None => room.rank(*id).0 == 1,
    };
    let disks = room
        .disks
        .iter()
        .filter(|(id, disk)| is_short(id, disk) && !placed.contains(id) && !shape.record.is_fast(**id));
    disks.map(|(id, _)| *id).collect()
}

/// The disks whose floor has been eaten into while others have room for their shards, each with the
/// bytes of shards that it should give up. Only an automatic width lets a segment do without a disk.
pub fn starved(room: &Room, shape: &Shape) -> Vec<(DiskId, u64)> {
    let candidates = Candidates::of(room, shape).filter(|found| found.spare_for_copies() > 0);
    let wanted_bytes = room.floor(Claim::FileBytes).saturating_add(room.shard_bytes);
    let disks = candidates.iter().flat_map(|found| &found.disks);
    let starved = disks.filter(|(_, disk)| disk.free_bytes < room.floor(Claim::SetAside));
    starved.map(|(id, disk)| (*id, wanted_bytes - disk.free_bytes)).collect()
}

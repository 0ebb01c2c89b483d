//! Whether everything will fit: the move is played through in its real order, on the drives' figures alone.

use std::collections::BTreeMap;

use super::folder::mount_of;
use super::report::AbsorbPlan;
use super::survey::Survey;
use super::turns::{Drive, Turns};
use crate::disk::{DiskId, PAGE};
use crate::jobs::meter::Meter;
use crate::meta::key::Table;
use crate::pool::{Pool, Result};
use crate::store::{Claim, Room};

/// A name costs every disk about 200 bytes of journal. The journal grows to twice its live keys, and then
/// needs room to write them once more.
const JOURNAL_BYTES_PER_NAME: u64 = 3 * 200;
/// A shard has a header, and is padded at each commit.
const OVERHEAD_BYTES_PER_SHARD: u64 = 2 * PAGE;

/// The pool's disks, by the drive that they are on.
pub struct Drives(BTreeMap<Drive, Vec<DiskId>>);

impl Drives {
    pub fn of(pool: &Pool) -> Self {
        let mut drives = BTreeMap::<_, Vec<_>>::new();
        for (disk, path) in pool.disk_paths(&pool.store.segments.shape().record) {
            if let Ok(Some(mount)) = path.canonicalize().and_then(|path| mount_of(&path)) {
                drives.entry(Some(mount.device)).or_default().push(disk);
            }
        }
        Self(drives)
    }

    /// The room that a disk has on each drive.
    pub fn free_bytes(&self, room: &Room) -> BTreeMap<Drive, u64> {
        let free =
            |disks: &[DiskId]| disks.iter().filter_map(|disk| Some(room.disks.get(disk)?.free_bytes)).min();
        self.0.iter().filter_map(|(drive, disks)| Some((*drive, free(disks)?))).collect()
    }

    /// Adds to `room` what deleting so many bytes from a drive gives back.
    pub fn give_back(&self, room: &mut Room, drive: Drive, bytes: u64) {
        let disks = self.0.get(&drive).map_or(&[][..], Vec::as_slice);
        for disk in disks {
            room.disks.entry(*disk).and_modify(|disk| disk.free_bytes += bytes / disks.len() as u64);
        }
    }
}

/// The bytes of the copies that a killed run left without a name. They go when the pool is next writable.
fn orphaned_bytes(pool: &Pool) -> Result<u64> {
    if pool.store.writability.has_epoch() {
        return Ok(0);
    }
    let orphans: Vec<_> = pool.meta.read(|view| {
        let orphans = view.scan(Table::Orphan.under(&[]), false);
        orphans.map(|entry| entry.map(|([ino], ())| ino)).collect::<crate::meta::Result<_>>()
    })?;
    Ok(orphans.into_iter().filter_map(|ino| pool.fs.node(ino).ok()).map(|node| node.inode.allocated).sum())
}

pub fn forecast(pool: &Pool, survey: Survey, meter: &Meter) -> Result<AbsorbPlan> {
    let Survey { files, file_count, new_names, left, warnings, .. } = survey;
    let (drives, shape) = (Drives::of(pool), pool.store.segments.shape());
    let reclaimable = pool.store.space.reclaimable(pool.fs.usage()?.live_bytes) + orphaned_bytes(pool)?;
    // What the copies take is kept apart, as file bytes, so that no placement of shards has to be guessed.
    let (mut room, mut taken_bytes) = (pool.store.space.room(), 0);
    let (mut journal_bytes, mut names_seen) = (0, 0);
    let mut plan = AbsorbPlan { files: file_count, fits: true, left, warnings, ..AbsorbPlan::default() };
    let (mut turns, mut is_last_round) = (Turns::new(files)?, false);
    loop {
        let mut has_moved_any = false;
        loop {
            meter.advance(0)?;
            let capacity = room.available(&shape, Claim::FileBytes) + reclaimable;
            let available = capacity.saturating_sub(taken_bytes);
            let Some(file) = turns.next(&drives.free_bytes(&room), available)? else { break };
            let overhead = u128::from(file.needed_bytes()) * u128::from(OVERHEAD_BYTES_PER_SHARD);
            let needed = file.needed_bytes() + (overhead / u128::from(room.shard_bytes)) as u64;
            if is_last_round {
                plan.fits = false;
                plan.bytes_without_room += file.data_bytes();
            } else if needed > available {
                turns.put_off(file)?;
                continue;
            } else {
                (taken_bytes, has_moved_any) = (taken_bytes + needed, true);
                drives.give_back(&mut room, file.drive, file.freed_bytes());
                names_seen += file.names.len() as u64;
                let share = u128::from(new_names * JOURNAL_BYTES_PER_NAME) * u128::from(names_seen);
                let grown = (share / u128::from(file_count)) as u64 - journal_bytes;
                room.disks
                    .values_mut()
                    .for_each(|disk| disk.free_bytes = disk.free_bytes.saturating_sub(grown));
                journal_bytes += grown;
            }
            plan.bytes += file.data_bytes();
            plan.largest_file_bytes = plan.largest_file_bytes.max(file.data_bytes());
        }
        if is_last_round {
            return Ok(plan);
        }
        is_last_round = !turns.begin_round(has_moved_any)?;
    }
}

//! Letting a program's change in: waiting for memory, taking room, and making room if there is none.
//!
//! Every change that a program makes passes through here before it is accepted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::error::{Error, Result};
use super::moving::{Moving, Reclaimed, Thrift};
use super::pacing::{Activity, unpaced};
use super::repair::Repair;
use super::space::{Claim, Space};
use super::writing::Writing;
use crate::disk::PAGE;
use crate::meta::{self, Meta, Transaction};
use crate::text::size;

/// Room that is set aside is written in pieces of any size, each with its extent and padding.
/// For those, the bytes divided by this number are set aside as well.
const SET_ASIDE_OVERHEAD_PARTS: u64 = 16;

pub struct Admission {
    meta: Arc<Meta>,
    activity: Arc<Activity>,
    space: Arc<Space>,
    writing: Arc<Writing>,
    repair: Arc<Repair>,
    moving: Arc<Moving>,
    /// Held by the one writer that makes room for all.
    making_room: Mutex<()>,
    /// What snapshots held when the log last blamed them for a refusal.
    blamed_bytes: AtomicU64,
}

impl Admission {
    pub(super) fn new(
        meta: Arc<Meta>,
        activity: Arc<Activity>,
        space: Arc<Space>,
        writing: Arc<Writing>,
        repair: Arc<Repair>,
        moving: Arc<Moving>,
    ) -> Self {
        Self {
            meta,
            activity,
            space,
            writing,
            repair,
            moving,
            making_room: Mutex::default(),
            blamed_bytes: 0.into(),
        }
    }

    /// Takes room for file bytes. Call it before [`Writing::write`].
    pub fn reserve(&self, claim: Claim, bytes: u64) -> Result<()> {
        self.writing.wait_for_buffer_room()?;
        while !self.space.take(claim, bytes) {
            if !self.make_room(claim, bytes)? {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Keeps room for so many file bytes from all writes but those with [`Claim::SetAside`].
    pub fn set_aside(&self, bytes: u64) -> Result<()> {
        self.writing.writability.check()?;
        let needed = bytes.saturating_add(bytes / SET_ASIDE_OVERHEAD_PARTS);
        while !self.space.set_aside(needed) {
            let live_bytes = self.meta.read(|view| view.totals())?.live_bytes;
            // Compacting the whole pool would be in vain if even that could not free enough.
            let is_in_reach =
                needed / 2 <= self.space.writable_bytes(live_bytes) + self.space.backlog.unsynced_bytes();
            if !is_in_reach || !self.make_room(Claim::FileBytes, needed)? {
                return Err(Error::NoSpace);
            }
        }
        Ok(())
    }

    /// Gives back room that was set aside, once it has been written or is no longer wanted.
    pub fn release_set_aside(&self, bytes: u64) {
        // Rounded up, so that nothing is left over when the room is released in many pieces.
        self.space.release_set_aside(bytes.saturating_add(bytes.div_ceil(SET_ASIDE_OVERHEAD_PARTS)));
    }

    /// Makes a change to the metadata, if the journal has room for it. A rearrangement that takes no more
    /// room than it frees is always made. `change` may run several times.
    pub fn change_metadata<T, E: meta::Failure + From<Error>>(
        &self,
        claim: Claim,
        mut change: impl FnMut(&mut Transaction) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.writing.wait_for_metadata_room()?;
        if claim == Claim::Metadata {
            self.space.measure();
        }
        loop {
            let mut lacking_bytes = None;
            let changed = self.meta.write(|changes| {
                let result = change(changes)?;
                // Judged here, under the metadata's lock, so that concurrent changes cannot add up to more.
                let (logged, own_bytes) = changes.logged_bytes();
                if !self.space.may_log(claim, logged) && (claim == Claim::Metadata || changes.grows()?) {
                    lacking_bytes = Some(own_bytes.max(1));
                    return Err(Error::NoSpace.into());
                }
                Ok(result)
            });
            match lacking_bytes {
                Some(bytes) if self.space.has_room(claim, bytes) || self.make_room(claim, bytes)? => {}
                _ => return changed,
            }
        }
    }

    /// Whether the journal has room for so many bytes that can just as well wait. No room is made for them.
    pub fn has_room_to_spare(&self, bytes: u64) -> bool {
        self.space.measure();
        !self.writing.has_no_room_to_commit() && self.space.has_room(Claim::Metadata, bytes)
    }

    /// For a long change that must not stop halfway. Room is made if it lacks, but not kept from others.
    pub fn require_journal_room(&self, bytes: u64) -> Result<()> {
        if self.writing.has_no_room_to_commit() {
            self.writing.commit()?;
        }
        let has_room = self.has_room_to_spare(bytes) || self.make_room(Claim::Metadata, bytes)?;
        if has_room { Ok(()) } else { Err(Error::NoSpace) }
    }

    /// Commits, checkpoints and collects for a claim that was refused. Tells whether there is room now.
    /// The program waits meanwhile, so this frees only what the claim lacks. gc makes room for later ones.
    fn make_room(&self, claim: Claim, bytes: u64) -> Result<bool> {
        let _jobs_do_not_rest = self.activity.begin_wait_for_room();
        let _one_writer_works_for_all = self.making_room.lock();
        let has_room = || self.space.has_room(claim, bytes);
        if has_room() {
            return Ok(true);
        }
        self.free_what_is_dead()?;
        if has_room() {
            return Ok(true);
        }
        // Bytes that wait on the fast disks keep more room on the slow ones than they will take there.
        self.moving.move_all_on(&unpaced)?;
        if has_room() {
            return Ok(true);
        }
        let (mut victims, mut reclaimed) =
            (self.moving.find_victims(Thrift::DESPERATE)?, Reclaimed::default());
        let mut wanted_bytes = bytes.saturating_sub(self.space.available(claim)).max(PAGE);
        while !victims.is_empty() {
            // Tested once the lock is held, since another job's round may have freed enough meanwhile.
            let maintenance = self.repair.maintain();
            if has_room() {
                break;
            }
            self.moving.reclaim_round(
                &maintenance,
                (&mut victims, wanted_bytes),
                &mut reclaimed,
                &unpaced,
            )?;
            // The disks may be far below their floor, and each round's commits take room too.
            wanted_bytes = wanted_bytes.saturating_mul(2);
        }
        if !has_room() {
            self.moving.relieve(&unpaced)?;
            // Another job may have taken the victims, and not have freed their room yet.
            let _after_its_round = self.repair.maintain();
            self.free_what_is_dead()?;
        }
        let has_room = has_room();
        if !has_room {
            self.blame_snapshots()?;
        }
        Ok(has_room)
    }

    /// `ENOSPC` gives no reason, and deleting files does not cure this one.
    fn blame_snapshots(&self) -> Result<()> {
        let held_bytes = self.meta.read(|view| view.totals())?.held_bytes;
        // A program may be refused many times a second, so the log waits until the figure is quite another.
        if held_bytes.checked_ilog2() != self.blamed_bytes.swap(held_bytes, Relaxed).checked_ilog2()
            && held_bytes > 0
        {
            log::warn!(
                "a change found no room, while snapshots hold {} that no file has any more",
                size(held_bytes)
            );
        }
        Ok(())
    }

    fn free_what_is_dead(&self) -> Result<()> {
        self.writing.commit()?;
        self.writing.finish_checkpoint()?;
        self.writing.deliver()?;
        self.space.settle();
        Ok(())
    }
}

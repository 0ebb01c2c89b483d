//! One writer at a time, even across machines, without locks on the disks.
//!
//! A writer puts its marker on each disk in place of any other, and only then trusts what it read
//! of the journal. It acknowledges a commit only if its marker is still there after the sync. So
//! either the newer writer sees the commit, or the older one sees that it has been superseded.
//!
//! A marker also outlives its writer. It fits on a drive that is too full for the journal, and is then all
//! that tells the machine before that it has lost the pool.

use std::io;

use super::history::History;
use crate::disk::{Backend, is_confined_to_file, is_out_of_room, reserve};

const PREFIX: &str = "writer-";

#[derive(Clone, Copy)]
pub struct Fence {
    /// The marker's epoch times 2³², plus a random number. That epoch is the last settled one that the
    /// writer found. In a takeover it is the one after the newest, settled or not, since another machine may
    /// have witnessed an epoch that has nothing but its opening.
    token: u64,
    /// The last settled epoch that a writer who came now would find.
    pub settled_epoch: u64,
}

fn epoch_of(marker: &str) -> Option<u64> {
    Some(u64::from_str_radix(marker.strip_prefix(PREFIX)?, 16).ok()? >> 32)
}

/// The highest epoch that a marker on the disk names, or 0 if there is no marker.
pub fn claimed_epoch(backend: &dyn Backend) -> io::Result<u64> {
    Ok(backend.list("")?.iter().filter_map(|name| epoch_of(name)).max().unwrap_or(0))
}

impl Fence {
    pub fn new(history: &History, is_taking_over: bool) -> Self {
        let settled_epoch = history.settled.epoch;
        let epoch = if is_taking_over { history.head.epoch.saturating_add(1) } else { settled_epoch };
        Self { token: epoch << 32 | u64::from(fastrand::u32(..)), settled_epoch }
    }

    /// Whether this writer came after the one that left `marker`. A disk that was put back from an old
    /// copy has such a marker, which is no sign of a takeover.
    fn is_after(self, marker: &str) -> bool {
        epoch_of(marker).is_some_and(|epoch| epoch < self.settled_epoch)
    }

    /// The epoch that this writer's marker names.
    pub fn claimed_epoch(self) -> u64 {
        self.token >> 32
    }

    fn marker(self) -> String {
        format!("{PREFIX}{:016x}", self.token)
    }

    fn rivals(self, backend: &dyn Backend) -> io::Result<Vec<String>> {
        let mut names = backend.list("")?;
        names.retain(|name| name.starts_with(PREFIX) && *name != self.marker());
        Ok(names)
    }

    /// Puts this writer's marker on a disk, and removes all others.
    pub fn claim(self, backend: &dyn Backend) -> io::Result<()> {
        match reserve::spend_if_full(backend, || backend.create(&self.marker())) {
            // A drive with no inode left can still rename the marker that it has.
            Err(error) if is_out_of_room(&error) => {
                backend.rename(self.rivals(backend)?.first().ok_or(error)?, &self.marker())
            }
            created => created,
        }?;
        backend.sync_folder("")?;
        // A marker that cannot be opened fails its own writer's check, so it may stay.
        let is_unreadable =
            |rival: &str| backend.size(rival).is_err_and(|error| is_confined_to_file(backend, &error));
        let remove = |rival: &String| {
            backend.remove(rival).or_else(|error| if is_unreadable(rival) { Ok(()) } else { Err(error) })
        };
        self.rivals(backend)?.iter().try_for_each(remove)
    }

    /// Whether this writer's marker is still on the disk, rather than a newer writer's.
    /// Fails with `NotFound` if the marker has merely been deleted, or the disk has gone back in time.
    pub fn is_held(self, backend: &dyn Backend) -> io::Result<bool> {
        match backend.size(&self.marker()) {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if self.rivals(backend)?.iter().all(|rival| self.is_after(rival)) {
                    Err(error)
                } else {
                    Ok(false)
                }
            }
            Err(error) => Err(error),
        }
    }
}

//! One writer at a time, even across machines, without locks on the disks.
//!
//! A writer puts its marker on each disk in place of any other, and only then trusts what it read
//! of the journal. It acknowledges a commit only if its marker is still there after the sync. So
//! either the newer writer sees the commit, or the older one sees that it has been superseded.
//!
//! A writer removes only the markers that it has read and weighed. If another has appeared by the time that
//! its own is there, it withdraws, so that neither of two writers can overlook the other. A mount whose marker is
//! replaced before it has begun an epoch gives up, and does not put that marker back.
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
    /// writer found. In a takeover it is above all that the disks have a file of, since another machine may
    /// have witnessed an epoch that has nothing but its opening, and that the chosen history lacks.
    token: u64,
    /// The last settled epoch that a writer who came now would find.
    pub settled_epoch: u64,
}

fn epoch_of(marker: &str) -> Option<u64> {
    Some(u64::from_str_radix(marker.strip_prefix(PREFIX)?, 16).ok()? >> 32)
}

/// The names of the markers that were on a disk at one moment.
pub struct Markers(Vec<String>);

impl Markers {
    pub fn read(backend: &dyn Backend) -> io::Result<Self> {
        Ok(Self(backend.list("")?.into_iter().filter(|name| name.starts_with(PREFIX)).collect()))
    }

    /// The highest epoch that they name, or 0 if there are none.
    pub fn epoch(&self) -> u64 {
        self.0.iter().filter_map(|name| epoch_of(name)).max().unwrap_or(0)
    }
}

/// The highest epoch that a marker on the disk names, or 0 if there is no marker.
pub fn claimed_epoch(backend: &dyn Backend) -> io::Result<u64> {
    Ok(Markers::read(backend)?.epoch())
}

fn new_token(epoch: u64) -> u64 {
    epoch << 32 | u64::from(fastrand::u32(..))
}

impl Fence {
    pub fn new(history: &History) -> Self {
        Self { token: new_token(history.settled.epoch), settled_epoch: history.settled.epoch }
    }

    /// Changes to a marker that names this epoch, and that no disk has yet.
    pub fn raise_to(&mut self, epoch: u64) {
        self.token = new_token(epoch);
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
        let Markers(mut names) = Markers::read(backend)?;
        names.retain(|name| *name != self.marker());
        Ok(names)
    }

    /// Whether these markers, of a disk that had this writer's, show that a newer writer has taken it since.
    pub fn is_displaced_in(self, Markers(names): &Markers) -> bool {
        !names.contains(&self.marker()) && !names.iter().all(|rival| self.is_after(rival))
    }

    /// Puts this writer's marker on a disk in place of those that it has `seen` there. Returns false, and
    /// leaves the disk to the other writer, if one has put its marker there since.
    pub fn claim(self, backend: &dyn Backend, Markers(seen): &Markers) -> io::Result<bool> {
        match reserve::spend_if_full(backend, || backend.create(&self.marker())) {
            // A drive with no inode left can still rename the marker that it has.
            Err(error) if is_out_of_room(&error) => {
                let rival = seen.iter().find(|name| **name != self.marker());
                backend.rename(rival.ok_or(error)?, &self.marker())
            }
            created => created,
        }?;
        backend.sync_folder("")?;
        let rivals = self.rivals(backend)?;
        if rivals.iter().any(|rival| !seen.contains(rival)) {
            return backend.remove(&self.marker()).map(|()| false);
        }
        // A marker that cannot be opened fails its own writer's check, so it may stay.
        let is_unreadable =
            |rival: &str| backend.size(rival).is_err_and(|error| is_confined_to_file(backend, &error));
        let remove = |rival: &String| {
            backend.remove(rival).or_else(|error| if is_unreadable(rival) { Ok(()) } else { Err(error) })
        };
        rivals.iter().try_for_each(remove).map(|()| true)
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

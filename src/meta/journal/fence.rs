//! One writer at a time, even across machines, without locks on the disks.
//!
//! A writer puts its marker on each disk in place of any other, and only then trusts what it read
//! of the journal. It acknowledges a commit only if its marker is still there after the sync. So
//! either the newer writer sees the commit, or the older one sees that it has been superseded.

use std::io;

use crate::disk::{Backend, is_confined_to_file, reserve};

const PREFIX: &str = "writer-";

#[derive(Clone, Copy)]
pub struct Fence {
    /// The last settled epoch that the writer found, times 2³², plus a random number.
    token: u64,
    /// The last settled epoch that a writer who came now would find.
    pub settled_epoch: u64,
}

impl Fence {
    pub fn new(settled_epoch: u64) -> Self {
        Self { token: settled_epoch << 32 | u64::from(fastrand::u32(..)), settled_epoch }
    }

    /// Whether this writer came after the one that left `marker`. A disk that was put back from an old
    /// copy has such a marker, which is no sign of a takeover.
    fn is_after(self, marker: &str) -> bool {
        u64::from_str_radix(&marker[PREFIX.len()..], 16).is_ok_and(|other| other >> 32 < self.settled_epoch)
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
        reserve::spend_if_full(backend, || backend.create(&self.marker()))?;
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

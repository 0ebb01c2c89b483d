//! The order in which files are moved. The forecast and the move both follow it.
//!
//! A copy takes room on many drives, and deleting its original gives room back on one. So the next file
//! always comes from the drive that has the least room, and drives that are not the pool's come last.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::facts::Identity;
use super::spill::{Sorted, Spill};
use crate::pool::Result;

pub type Drive = Option<(u32, u32)>;

/// One name of anything but a directory. Names sort by their fields, in this order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    /// The size of a file that is large for the pool's room, and otherwise 0.
    pub large_bytes: Reverse<u64>,
    /// Set if the file has several names. That brings them together, wherever they are.
    pub linked: Option<Identity>,
    pub directory: Vec<u8>,
    pub name: Vec<u8>,
    /// The number of the folder that has it.
    pub folder: usize,
    pub links: u32,
    pub data_bytes: u64,
    pub allocated_bytes: u64,
    pub claim: Claim,
}

/// Who has the right to this name in the pool.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Claim {
    Ours,
    /// The pool has a file of this name that looks the same, as after a run that was killed.
    InPool,
    /// An earlier folder has a file of this name that looks the same, and that one is to be copied.
    Hidden,
}

/// A file with all the names that it has in the folders. They move together, since its room comes back
/// only with the last, and since nothing on its drive would tell a later run which were linked.
pub struct File {
    pub drive: Drive,
    pub names: Vec<Name>,
}

impl File {
    pub fn data_bytes(&self) -> u64 {
        self.names[0].data_bytes
    }

    /// The bytes that the pool has yet to take.
    pub fn needed_bytes(&self) -> u64 {
        let has = |claim| self.names.iter().any(|name| name.claim == claim);
        if has(Claim::Ours) && !has(Claim::InPool) { self.data_bytes() } else { 0 }
    }

    /// The room that deleting these names gives back.
    pub fn freed_bytes(&self) -> u64 {
        if self.names.len() >= self.names[0].links as usize { self.names[0].allocated_bytes } else { 0 }
    }
}

/// The names that wait for their turn, as they are gathered. Each drive has its large files and the rest.
pub struct Waiting {
    scratch: PathBuf,
    queues: BTreeMap<Drive, [Spill<Name>; 2]>,
}

impl Waiting {
    pub fn new(scratch: &Path) -> Self {
        Self { scratch: scratch.to_owned(), queues: BTreeMap::new() }
    }

    pub fn add(&mut self, drive: Drive, name: Name) -> Result<()> {
        let [large, rest] =
            self.queues.entry(drive).or_insert_with(|| [(); 2].map(|()| Spill::new(&self.scratch)));
        let heap_bytes = name.directory.len() + name.name.len();
        if name.large_bytes.0 > 0 { large.push(name, heap_bytes) } else { rest.push(name, heap_bytes) }
    }

    fn take(&mut self) -> Result<BTreeMap<Drive, [Sorted<Name>; 2]>> {
        let queues = std::mem::take(&mut self.queues).into_iter();
        queues.map(|(drive, [large, rest])| Ok((drive, [large.sorted()?, rest.sorted()?]))).collect()
    }
}

/// Hands out the files in rounds. A file that is put off comes up again in the next round.
pub struct Turns {
    queues: BTreeMap<Drive, [Sorted<Name>; 2]>,
    put_off: Waiting,
    is_first_round: bool,
}

impl Turns {
    pub fn new(mut waiting: Waiting) -> Result<Self> {
        Ok(Self { queues: waiting.take()?, put_off: waiting, is_first_round: true })
    }

    /// None at the end of the round. `free_bytes` has the room on each of the pool's drives, and
    /// `available_bytes` is what the pool can take.
    pub fn next(&mut self, free_bytes: &BTreeMap<Drive, u64>, available_bytes: u64) -> Result<Option<File>> {
        loop {
            let with_files = self
                .queues
                .iter_mut()
                .filter(|(_, queues)| queues.iter().any(|queue| queue.peek().is_some()));
            let fullest =
                with_files.min_by_key(|(drive, _)| free_bytes.get(drive).copied().unwrap_or(u64::MAX));
            let Some((&drive, [large, rest])) = fullest else { return Ok(None) };
            // Room may only shrink from here on, so a large file goes as soon as it can. It must leave some
            // for the small files, with which the other drives win their room back.
            let fits_well = |name: &Name| name.data_bytes <= available_bytes / 4 * 3;
            let queue =
                if large.peek().is_some_and(fits_well) || rest.peek().is_none() { large } else { rest };
            let names =
                queue.pop_group(|first, next| first.linked.is_some() && first.linked == next.linked)?;
            let file = File { drive, names };
            if !self.is_first_round || file.names.iter().all(|name| name.claim != Claim::Hidden) {
                return Ok(Some(file));
            }
            self.put_off(file)?;
        }
    }

    pub fn put_off(&mut self, file: File) -> Result<()> {
        file.names.into_iter().try_for_each(|name| self.put_off.add(file.drive, name))
    }

    /// Ends the round, and shows `visit` the names that it still had.
    pub fn drain(&mut self, mut visit: impl FnMut(Name)) -> Result<()> {
        for queue in self.queues.values_mut().flatten() {
            while let Some(name) = queue.pop()? {
                visit(name);
            }
        }
        Ok(())
    }

    /// Begins a round with the files that were put off, and tells whether trying them again makes sense.
    pub fn begin_round(&mut self, has_moved_any: bool) -> Result<bool> {
        self.queues = self.put_off.take()?;
        Ok((std::mem::take(&mut self.is_first_round) || has_moved_any) && !self.queues.is_empty())
    }
}

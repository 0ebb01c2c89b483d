//! Sorting any number of items in bounded memory.
//!
//! What does not fit goes to files that have no name, so a run that is killed leaves none behind. They
//! list the names of a pool that may be encrypted, so they are encrypted, with a key that only memory has.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::crypt::{BlockKey, Secret, system_random};
use crate::pool::{Error, Result};

const MEMORY_BYTES: usize = 4 << 20;

fn failure(error: io::Error) -> Error {
    Error::Refused(format!("cannot keep the list of files: {error}; free some room for the state directory"))
}

/// A file of sorted items.
struct Run {
    file: BufReader<File>,
    key: BlockKey,
    /// The numbers of the items that are yet to be read.
    unread: Range<u64>,
}

pub struct Spill<T> {
    scratch: PathBuf,
    items: Vec<T>,
    bytes_in_memory: usize,

    runs: Vec<Run>,
}

impl<T: Ord + Serialize + DeserializeOwned> Spill<T> {
    pub fn new(scratch: &Path) -> Self {
        Self { scratch: scratch.to_owned(), items: Vec::new(), bytes_in_memory: 0, runs: Vec::new() }
    }

    /// `heap_bytes` is about what the item holds beyond its own size.
    pub fn push(&mut self, item: T, heap_bytes: usize) -> Result<()> {
        self.items.push(item);
        self.bytes_in_memory += size_of::<T>() + heap_bytes;
        if self.bytes_in_memory >= MEMORY_BYTES { self.write_run().map_err(failure) } else { Ok(()) }
    }

    fn write_run(&mut self) -> io::Result<()> {
        let file = tempfile::tempfile_in(&self.scratch).or_else(|_| tempfile::tempfile())?;
        let mut writer = BufWriter::new(file);
        self.items.sort_unstable();
        let (key, unread) = (BlockKey::new(&Secret::new(system_random)), 0..self.items.len() as u64);
        for (item, number) in self.items.drain(..).zip(0..) {
            let mut bytes = postcard::to_stdvec(&item).map_err(io::Error::other)?;
            writer.write_all(&key.seal(number, &mut bytes))?;
            writer.write_all(&(bytes.len() as u32).to_le_bytes())?;
            writer.write_all(&bytes)?;
        }
        let mut file = writer.into_inner()?;
        file.rewind()?;
        self.runs.push(Run { file: BufReader::new(file), key, unread });
        self.bytes_in_memory = 0;
        Ok(())
    }

    pub fn sorted(self) -> Result<Sorted<T>> {
        let heads = self.items.into_iter().map(|item| Reverse((item, None))).collect();
        let mut sorted = Sorted { heads, runs: self.runs };
        (0..sorted.runs.len()).try_for_each(|run| sorted.read_head(run)).map_err(failure)?;
        Ok(sorted)
    }
}

pub struct Sorted<T> {
    /// The items that never left memory, and the next item of each run with that run's number.
    heads: BinaryHeap<Reverse<(T, Option<usize>)>>,
    runs: Vec<Run>,
}

impl<T: Ord + DeserializeOwned> Sorted<T> {
    fn read_head(&mut self, run: usize) -> io::Result<()> {
        let (Run { file, key, unread }, mut tag, mut len, mut bytes) =
            (&mut self.runs[run], [0; 16], [0; 4], Vec::new());
        if let Some(number) = unread.next() {
            file.read_exact(&mut tag)?;
            file.read_exact(&mut len)?;
            file.take(u32::from_le_bytes(len).into()).read_to_end(&mut bytes)?;
            if !key.open(number, &tag, &mut bytes) {
                return Err(io::Error::other("it was changed on its drive"));
            }
            self.heads.push(Reverse((postcard::from_bytes(&bytes).map_err(io::Error::other)?, Some(run))));
        }
        Ok(())
    }

    pub fn peek(&self) -> Option<&T> {
        self.heads.peek().map(|Reverse((item, _))| item)
    }

    pub fn pop(&mut self) -> Result<Option<T>> {
        let Some(Reverse((item, run))) = self.heads.pop() else { return Ok(None) };
        run.map(|run| self.read_head(run)).transpose().map_err(failure)?;
        Ok(Some(item))
    }

    /// The next item, with those after it that `belong_together` with it. Empty at the end.
    pub fn pop_group(&mut self, belong_together: impl Fn(&T, &T) -> bool) -> Result<Vec<T>> {
        let mut group = Vec::from_iter(self.pop()?);
        while group.first().zip(self.peek()).is_some_and(|(first, next)| belong_together(first, next)) {
            group.extend(self.pop()?);
        }
        Ok(group)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn what_is_spilled_cannot_be_read_or_changed() {
        let mut spill = Spill::new(&std::env::temp_dir());
        spill.push("a telling name".to_owned(), MEMORY_BYTES).unwrap();
        let (file, mut stored) = (spill.runs[0].file.get_ref(), [0; 35]);
        file.read_exact_at(&mut stored, 0).unwrap();
        assert!(!stored.windows(7).any(|window| window == b"telling"));
        file.write_all_at(&[stored[34] ^ 1], 34).unwrap();
        assert!(spill.sorted().is_err());
    }

    #[test]
    fn more_items_than_memory_holds_come_back_in_order() {
        let (mut spill, mut random) = (Spill::new(&std::env::temp_dir()), fastrand::Rng::with_seed(1));
        let mut items: Vec<_> = (0..1000).map(|_| random.u32(..500)).collect();
        items.iter().for_each(|item| spill.push(*item, MEMORY_BYTES / 70).unwrap());
        assert!(spill.runs.len() > 10 && !spill.items.is_empty());
        let mut sorted = spill.sorted().unwrap();
        items.sort_unstable();
        assert_eq!(std::iter::from_fn(|| sorted.pop().unwrap()).collect::<Vec<_>>(), items);
    }
}

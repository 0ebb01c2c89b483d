//! Comparing the disks' copies of the journal, and rewriting those that differ.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::record::{CommitId, JournalFile};
use super::{Journal, mirror, sources, survey};
use crate::disk::{Lane, Link, is_own_shortage};
use crate::meta::{Error, Result};

type Comparison = (Vec<u8>, Vec<Arc<Link>>);

impl Journal {
    /// A file's sound bytes and those of `links` that lack them, or nothing if no disk has all of it.
    fn compare(&self, file: JournalFile, links: &[Arc<Link>]) -> Result<Option<Comparison>> {
        let sound = survey::assemble(self.disks.pool, &self.history, &sources(&self.disks), file);
        if let Some(shortage) = sound.failure.filter(is_own_shortage) {
            return Err(Error::Disk(shortage));
        }
        let damaged = sound.is_whole.then(|| mirror::differing(links, file, &sound.contents));
        Ok(damaged.transpose().map_err(Error::Disk)?.map(|damaged| (sound.contents, damaged)))
    }

    /// How many of these disks lack a sound copy of a file. Changes nothing.
    pub fn count_damaged(&self, first: CommitId, links: &[Arc<Link>]) -> Result<u64> {
        let Some(&file) = self.history.files.iter().find(|file| file.first == first) else { return Ok(0) };
        Ok(self.compare(file, links)?.map_or(links.len(), |(_, damaged)| damaged.len()) as u64)
    }

    /// Compares every member's copy of a file, and rewrites those that differ.
    /// Returns how many did, and how many are sound now.
    pub fn scrub(&mut self, first: CommitId) -> Result<(u64, u64)> {
        let Some(&file) = self.history.files.iter().find(|file| file.first == first) else {
            return Ok((0, 0));
        };
        let links = self.member_links();
        let Some((sound, damaged)) = self.compare(file, &links)? else {
            self.has_gaps = true;
            return Ok((links.len() as u64, 0));
        };
        let sound = Arc::new(sound);
        let mut repaired = 0;
        for link in &damaged {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
            let sound = sound.clone();
            match link.run(Lane::Sync, move |backend| mirror::put(backend, first, &sound)).wait() {
                Ok(true) => repaired += 1,
                Ok(false) => self.has_gaps = true,
                Err(_) => {}
            }
        }
        Ok((damaged.len() as u64, repaired))
    }
}

//! Comparing the disks' copies of a journal file, and rewriting those that differ.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::History;
use super::mirror;
use super::record::JournalFile;
use super::sealed::Records;
use super::sealing::Sealing;
use super::survey::{self, FileCopy, sources};
use crate::disk::{Disks, Lane, Link, PoolId, is_own_shortage};
use crate::meta::error::{Error, Result};

/// Whether each of these disks has all of the file in sound records. This needs no lock, so commits go on
/// meanwhile, and a no may only mean that a checkpoint has deleted the file. `rest` is called after each copy.
pub fn are_copies_sound<E>(
    (pool, sealing): (PoolId, Option<&Sealing>),
    file: JournalFile,
    links: &[Arc<Link>],
    rest: impl Fn() -> std::result::Result<(), E>,
) -> std::result::Result<bool, E> {
    let mut sound: Option<Vec<u8>> = None;
    for link in links {
        let Ok(FileCopy { mut bytes, bad_pages, .. }) = FileCopy::read(link, file.first) else {
            return Ok(false);
        };
        bytes.truncate(file.len as usize);
        let is_whole = || {
            Records { pool, file: file.first, sealing }
                .scan(&bytes)
                .map(|record| record.bytes.len() as u64)
                .sum::<u64>()
                == file.len
        };
        if bad_pages.iter().any(|page| *page < file.len)
            || !sound.as_ref().map_or_else(is_whole, |sound| *sound == bytes)
        {
            return Ok(false);
        }
        sound = Some(bytes);
        rest()?;
    }
    Ok(true)
}

pub(super) struct Comparison {
    file: JournalFile,
    /// The file as it should be, or None if the disks together do not have all of it.
    sound: Option<Arc<Vec<u8>>>,
    /// The disks that lack a sound copy.
    damaged: Vec<Arc<Link>>,
}

impl Comparison {
    /// Compares the copies on `links` with the sound records of all disks. Writes nothing.
    pub fn of(disks: &Disks, history: &History, file: JournalFile, links: &[Arc<Link>]) -> Result<Self> {
        let sound = survey::assemble(disks.pool, history, &sources(disks), file);
        if let Some(shortage) = sound.failure.filter(is_own_shortage) {
            return Err(Error::Disk(shortage));
        }
        let damaged = match sound.is_whole {
            true => mirror::differing(links, file, &sound.contents).map_err(Error::Disk)?,
            false => links.to_vec(),
        };
        damaged.iter().for_each(|link| link.note_flawed(file.first.file_name()));
        Ok(Self { file, sound: sound.is_whole.then(|| Arc::new(sound.contents)), damaged })
    }

    pub fn damaged_copies(&self) -> u64 {
        self.damaged.len() as u64
    }

    /// Rewrites the damaged copies. Returns how many are sound now, and whether some copy can be made
    /// good only by a checkpoint.
    pub fn repair(&self) -> (u64, bool) {
        let Some(sound) = &self.sound else { return (0, true) };
        let (mut repaired, mut needs_checkpoint) = (0, false);
        for link in &self.damaged {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
            let (first, sound) = (self.file.first, sound.clone());
            match link.run(Lane::Sync, move |backend| mirror::put(backend, first, &sound)).wait() {
                Ok(true) => {
                    link.forget_flaws(|name| name == first.file_name());
                    repaired += 1;
                }
                Ok(false) => needs_checkpoint = true,
                // With no room for a second copy, a checkpoint leaves the file behind, or the disk drops out.
                Err(_) => needs_checkpoint |= link.is_sound(),
            }
        }
        (repaired, needs_checkpoint)
    }
}

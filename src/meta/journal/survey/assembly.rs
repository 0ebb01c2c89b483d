//! Putting a journal file together from several disks' copies.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::copy::FileCopy;
use crate::disk::{Disks, Lane, Link, PAGE, PoolId, is_own_shortage};
use crate::meta::journal::filler;
use crate::meta::journal::history::History;
use crate::meta::journal::record::{self, JournalFile, MAX_FILE_BYTES, Record};
use crate::meta::journal::sealed::Records;

/// The disks to read the journal from, the quickest first.
pub fn sources(disks: &Disks) -> Vec<Arc<Link>> {
    let mut links = disks.sound_links();
    links.sort_by_cached_key(|link| (!link.is_online(), disks.pace(link)));
    links
}

/// A journal file, put together from sound records only.
pub struct Assembled {
    /// The file's bytes, with zeros for records that no disk has.
    pub contents: Vec<u8>,
    pub is_whole: bool,
    /// Some record is sound on no disk, and was worked out from its parity.
    pub is_corrected: bool,
    /// One of the copies that were read is damaged.
    pub has_bad_copy: bool,
    /// Why some disk could not be asked, if the file is not whole. The missing records may be on that disk.
    pub failure: Option<io::Error>,
}

/// Reads `sources` in turn until every page of `file` has been found in a sound record.
pub fn assemble(pool: PoolId, history: &History, sources: &[Arc<Link>], file: JournalFile) -> Assembled {
    let len = file.len.min(MAX_FILE_BYTES) as usize;
    let (records, mut contents) = (history.records(pool, file.first), vec![0; len]);
    let mut pages_found = vec![false; len.div_ceil(PAGE as usize)];
    // A crash may have torn the unsettled record, which is no damage.
    let mut settled_len = len;
    if let Some(record) = history.unsettled_record.as_ref().filter(|_| history.files.last() == Some(&file))
        && let Some(offset) = len.checked_sub(record.len())
    {
        pages_found[offset / PAGE as usize..].fill(true);
        contents[offset..].copy_from_slice(record);
        settled_len = offset;
    }
    let (mut failure, mut is_corrected, mut has_bad_copy) = (None, false, false);
    for link in sources {
        let copy = match FileCopy::read(link, file.first) {
            Ok(copy) => copy.bytes,
            Err(error) => {
                failure = failure.filter(is_own_shortage).or(Some(error));
                continue;
            }
        };
        let mut sound_bytes = 0;
        for Record { offset, bytes, .. } in records.scan(&copy[..copy.len().min(len)]) {
            let range = offset as usize..offset as usize + bytes.len();
            pages_found[range.start / PAGE as usize..range.end / PAGE as usize].fill(true);
            sound_bytes += if range.end <= settled_len { bytes.len() } else { 0 };
            contents[range].copy_from_slice(bytes);
        }
        if filler::written_end(file.first, 0, &copy) >= len as u64
            && sound_bytes < settled_len
            && !was_left_behind_in(history, file, link)
        {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
            link.note_flawed(file.first.file_name());
            has_bad_copy = true;
        }
        if !pages_found.contains(&false) {
            break;
        }
    }
    for link in sources {
        if pages_found.contains(&false)
            && let Ok(copy) = FileCopy::read(link, file.first)
        {
            is_corrected |= correct_holes(records, &copy.bytes, &mut contents, &mut pages_found);
        }
    }
    let is_whole = !pages_found.contains(&false);
    Assembled { contents, is_whole, is_corrected, has_bad_copy, failure: failure.filter(|_| !is_whole) }
}

/// Whether the disks together have every record of the history.
pub fn is_whole(disks: &Disks, history: &History) -> bool {
    history.files.iter().all(|file| assemble(disks.pool, history, &sources(disks), *file).is_whole)
}

/// Whether the history goes on after `file`, and the disk does not. A crash may then have torn the end of its
/// copy, and catching up is what tells that from damage.
fn was_left_behind_in(history: &History, file: JournalFile, link: &Arc<Link>) -> bool {
    history.files.iter().find(|next| next.first > file.first).is_some_and(|&next| {
        let size = link.run(Lane::Read, move |backend| Ok(backend.size(&next.first.file_path())));
        matches!(size.wait(), Ok(Err(error)) if error.kind() == io::ErrorKind::NotFound)
    })
}

/// Fills each hole that is exactly one record, if that record's parity in `copy` can correct it.
/// Tells whether any hole was filled.
fn correct_holes(
    records @ Records { pool, file, .. }: Records,
    copy: &[u8],
    contents: &mut [u8],
    pages_found: &mut [bool],
) -> bool {
    let (mut end, mut has_corrected) = (0, false);
    for pages in pages_found.chunk_by_mut(|one, next| one == next) {
        let range = end..end + pages.len() * PAGE as usize;
        end = range.end;
        let damaged = copy.get(range.clone()).filter(|_| !pages[0] && range.end <= contents.len());
        if let Some(record) =
            damaged.and_then(|bytes| record::parity::correct(pool, file, range.start as u64, bytes))
            && Record::parse_from(pool, file, &record, range.start as u64)
                .is_some_and(|record| records.is_genuine(&record))
        {
            contents[range].copy_from_slice(&record);
            pages.fill(true);
            has_corrected = true;
        }
    }
    has_corrected
}

//! Reading the journal off the disks, taking each record from any disk that has it sound.

pub mod choice;
mod copy;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use self::copy::FileCopy;
use super::history::History;
use super::record::{self, Checksum, CommitId, Header, JournalFile, MAX_FILE_BYTES, Opening, Record};
use crate::disk::{
    Backend, JOURNAL_FOLDER, Lane, Link, PAGE, PoolId, Ticket, is_file_damage, is_own_shortage,
};
use crate::meta::decode;

/// The newest sound record on one disk.
#[derive(Clone, Debug)]
pub struct Head {
    pub header: Header,
    checksum: Checksum,
    record: Arc<[u8]>,
    /// Its file, up to its end.
    pub file: JournalFile,
    /// How much of that file is sound without a gap.
    pub intact_bytes: u64,
    opening: Option<Opening>,
}

/// What one disk has of the journal.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// A file that cannot be opened has the size 0.
    pub sizes: BTreeMap<CommitId, u64>,
    pub head: Option<Head>,
    /// A bad sector or an unreadable file lies beyond the head, and may hide a later commit.
    pub may_have_more: bool,
}

pub(super) fn file_sizes(backend: &dyn Backend) -> io::Result<BTreeMap<CommitId, u64>> {
    let names = match backend.list(JOURNAL_FOLDER) {
        Err(error) if is_file_damage(&error) => backend.check_present().map(|()| Vec::new()),
        listed => listed,
    }?;
    let files = names.iter().filter_map(|name| CommitId::from_file_name(name));
    files.map(|first| Ok((first, copy::size(backend, first)?.unwrap_or(0)))).collect()
}

/// The sizes of a disk's files, and the newest one's bytes if they read without trouble.
type Glance = (BTreeMap<CommitId, u64>, Option<Vec<u8>>);

/// A survey that is under way.
pub struct Surveying {
    pool: PoolId,
    link: Arc<Link>,
    glance: Ticket<Glance>,
}

impl Surveying {
    pub fn wait(self) -> io::Result<Survey> {
        let (sizes, newest) = self.glance.wait()?;
        Survey::search(self.pool, &self.link, sizes, newest, None)
    }
}

impl Survey {
    pub fn start(pool: PoolId, link: &Arc<Link>) -> Surveying {
        let glance = link.run(Lane::Read, move |backend| {
            let sizes = file_sizes(backend)?;
            let newest = sizes.keys().next_back();
            let bytes = newest.and_then(|first| backend.read_whole(&first.file_path(), MAX_FILE_BYTES).ok());
            Ok((sizes, bytes))
        });
        Surveying { pool, link: link.clone(), glance }
    }

    /// Finds the head among the files that are named before `limit`, or among all.
    fn search(
        pool: PoolId,
        link: &Arc<Link>,
        sizes: BTreeMap<CommitId, u64>,
        mut newest: Option<Vec<u8>>,
        limit: Option<CommitId>,
    ) -> io::Result<Self> {
        let (mut head, mut may_have_more) = (None, false);
        for &first in sizes.keys().rev().filter(|first| limit.is_none_or(|limit| **first < limit)) {
            let copy = match newest.take() {
                Some(bytes) => FileCopy { bytes, ..FileCopy::default() },
                None => FileCopy::read(link, first)?,
            };
            head = find_head(pool, first, &copy.bytes);
            may_have_more |= copy.may_hide_a_batch(head.as_ref().map(|head| head.file.len));
            if head.is_some() {
                break;
            }
        }
        Ok(Self { sizes, head, may_have_more })
    }

    pub fn has_forked_from(&self, history: &History) -> bool {
        self.head.as_ref().is_some_and(|head| !history.contains(head.header.settled))
    }

    /// It lacks some of what was acknowledged, as far as its head and the sizes of its files tell.
    pub fn is_behind(&self, history: &History) -> bool {
        let older = &history.files[..history.files.len().saturating_sub(1)];
        let is_short = |file: &JournalFile| {
            file.first <= history.settled && self.sizes.get(&file.first) < Some(&file.len)
        };
        let lacks_older =
            |head: &Head| older.iter().filter(|file| file.first < head.file.first).any(is_short);
        self.head.as_ref().is_none_or(|head| head.header.id < history.settled || lacks_older(head))
    }

    /// Whether the disk by itself has a history, if only an old one.
    pub(super) fn has_all_that_it_lists(&self) -> bool {
        let opening = self.head.as_ref().and_then(|head| head.opening.as_ref());
        opening.is_some_and(|opening| {
            opening.files.iter().all(|file| self.sizes.get(&file.first) >= Some(&file.len))
        })
    }

    /// How many bytes of an older file this disk was found to have when it began its last one. Any
    /// after those may be a torn record, which another disk has whole.
    pub(super) fn vouched_bytes(&self, file: CommitId) -> u64 {
        let Some(head) = self.head.as_ref().filter(|head| file < head.file.first) else { return 0 };
        let listed = head.opening.as_ref().map_or(&[][..], |opening| &opening.files);
        match listed.iter().find(|listed| listed.first == file) {
            Some(listed) => listed.len,
            // From before a checkpoint, or the list is damaged: only its size is known.
            None if listed.first().is_none_or(|oldest| file < oldest.first) => u64::MAX,
            None => 0,
        }
    }

    /// How many of a file's first bytes need no copying.
    pub(super) fn held_bytes(&self, file: CommitId) -> u64 {
        match &self.head {
            Some(head) if file == head.file.first => head.intact_bytes,
            _ => self.sizes.get(&file).map_or(0, |size| self.vouched_bytes(file).min(*size)),
        }
    }

    /// The history to go on from.
    pub fn best_history<'a>(
        surveys: impl Iterator<Item = &'a Self> + Clone,
        witnessed: Option<CommitId>,
    ) -> Option<History> {
        let heads = surveys.filter_map(|survey| survey.head.as_ref());
        let histories = heads.clone().filter_map(|head| {
            let mut same_file = heads.clone().filter(|other| other.file.first == head.file.first);
            let opening = same_file.find_map(|other| other.opening.clone())?;
            Some(History::new(opening, head.file, &head.header, head.checksum, head.record.clone()))
        });
        History::choose(histories, witnessed)
    }
}

fn find_head(pool: PoolId, first: CommitId, contents: &[u8]) -> Option<Head> {
    let (mut opening, mut intact_bytes, mut last) = (None, 0, None);
    for record in record::scan(pool, first, contents) {
        if record.offset == 0 {
            opening = decode(record.payload).ok();
        }
        if record.offset == intact_bytes {
            intact_bytes = record.end();
        }
        last = Some(record);
    }
    let last = last?;
    let file = JournalFile { first, len: last.end() };
    Some(Head {
        header: last.header,
        checksum: last.checksum,
        record: last.bytes.into(),
        file,
        intact_bytes,
        opening,
    })
}

/// A journal file, put together from sound records only.
pub struct Assembled {
    /// With zeros for records that no disk has.
    pub contents: Vec<u8>,
    pub is_whole: bool,
    /// Some record is sound on no disk, and was worked out from its parity.
    pub is_corrected: bool,
    /// Why some disk could not be asked, if that left it short. What it lacks may then not be lost.
    pub failure: Option<io::Error>,
}

pub fn assemble(pool: PoolId, history: &History, sources: &[Arc<Link>], file: JournalFile) -> Assembled {
    let len = file.len.min(MAX_FILE_BYTES) as usize;
    let mut contents = vec![0; len];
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
    let (mut failure, mut is_corrected) = (None, false);
    for link in sources {
        let copy = match FileCopy::read(link, file.first) {
            Ok(copy) => copy.bytes,
            Err(error) => {
                failure = failure.filter(is_own_shortage).or(Some(error));
                continue;
            }
        };
        let mut sound_bytes = 0;
        for Record { offset, bytes, .. } in record::scan(pool, file.first, &copy[..copy.len().min(len)]) {
            let range = offset as usize..offset as usize + bytes.len();
            pages_found[range.start / PAGE as usize..range.end / PAGE as usize].fill(true);
            sound_bytes += if range.end <= settled_len { bytes.len() } else { 0 };
            contents[range].copy_from_slice(bytes);
        }
        if copy.len() >= len && sound_bytes < settled_len {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
        }
        if !pages_found.contains(&false) {
            break;
        }
    }
    for link in sources {
        if pages_found.contains(&false)
            && let Ok(copy) = FileCopy::read(link, file.first)
        {
            is_corrected |= correct_holes(pool, file.first, &copy.bytes, &mut contents, &mut pages_found);
        }
    }
    let is_whole = !pages_found.contains(&false);
    Assembled { contents, is_whole, is_corrected, failure: failure.filter(|_| !is_whole) }
}

/// Fills the holes that are one record which its parity can correct. Tells whether there were any.
fn correct_holes(
    pool: PoolId,
    file: CommitId,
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
        {
            contents[range].copy_from_slice(&record);
            pages.fill(true);
            has_corrected = true;
        }
    }
    has_corrected
}

//! Reading the journal off the disks, taking each record from any disk that has it sound.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::History;
use super::record::{self, Checksum, CommitId, Header, JournalFile, MAX_FILE_BYTES, Opening, Record};
use crate::disk::{Backend, JOURNAL_FOLDER, Lane, Link, PAGE, PoolId, Ticket, is_file_damage};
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
    pub sizes: BTreeMap<CommitId, u64>,
    pub head: Option<Head>,
    /// A bad sector lies beyond the head, and may hide a later commit.
    pub may_have_more: bool,
}

pub(super) fn file_sizes(backend: &dyn Backend) -> io::Result<BTreeMap<CommitId, u64>> {
    let names = match backend.list(JOURNAL_FOLDER) {
        Err(error) if is_file_damage(&error) => backend.check_present().map(|()| Vec::new()),
        listed => listed,
    }?;
    let files = names.iter().filter_map(|name| CommitId::from_file_name(name));
    files.map(|first| Ok((first, backend.size(&first.file_path())?))).collect()
}

impl Survey {
    pub fn start(pool: PoolId, link: &Arc<Link>) -> Ticket<Self> {
        link.run(Lane::Read, move |backend| {
            let sizes = file_sizes(backend)?;
            let mut may_have_more = false;
            for first in sizes.keys().rev() {
                let (contents, last_bad_page) =
                    match backend.read_past_bad_sectors(&first.file_path(), MAX_FILE_BYTES) {
                        Err(error) if is_file_damage(&error) => continue,
                        read => read?,
                    };
                let head = find_head(pool, *first, &contents);
                may_have_more |= last_bad_page >= Some(head.as_ref().map_or(0, |head| head.file.len));
                if head.is_some() {
                    return Ok(Self { sizes, head, may_have_more });
                }
            }
            Ok(Self { sizes, head: None, may_have_more })
        })
    }

    pub fn has_forked_from(&self, history: &History) -> bool {
        self.head.as_ref().is_some_and(|head| !history.contains(head.header.settled))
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

pub(super) fn read_copy(link: &Arc<Link>, file: JournalFile) -> Ticket<Vec<u8>> {
    link.run(Lane::Read, move |backend| backend.read_all(&file.first.file_path(), MAX_FILE_BYTES))
}

/// A journal file, put together from sound records only.
pub struct Assembled {
    /// With zeros for records that no disk has.
    pub contents: Vec<u8>,
    pub is_whole: bool,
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
    for link in sources {
        let Ok(copy) = read_copy(link, file).wait() else { continue };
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
    Assembled { contents, is_whole: !pages_found.contains(&false) }
}

//! What one disk has of the journal: its files, and its newest sound record.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::copy::{self, FileCopy};
use crate::disk::{Backend, DiskId, JOURNAL_FOLDER, Lane, Link, PoolId, Ticket, is_file_damage};
use crate::meta::commit_id::CommitId;
use crate::meta::journal::history::History;
use crate::meta::journal::record::{self, Checksum, Header, JournalFile, MAX_FILE_BYTES, Opening, Record};

/// The newest sound record on one disk.
#[derive(Clone, Debug)]
pub struct Head {
    pub header: Header,
    pub(super) checksum: Checksum,
    record: Arc<[u8]>,
    /// The file that holds this record, with the record's end as its length.
    pub file: JournalFile,
    /// How much of that file is sound without a gap.
    pub intact_bytes: u64,
    /// The opening of that file, unless it is damaged on this disk.
    pub(super) opening: Option<Opening>,
    /// That opening's record, if it is sealed and was read rather than worked out.
    sealed_opening: Option<Arc<[u8]>>,
}

impl Head {
    pub(super) fn last_record(&self, pool: PoolId) -> Option<Record<'_>> {
        Record::parse_from(pool, self.file.first, &self.record, self.file.len - self.record.len() as u64)
    }

    pub(super) fn opening_record(&self, pool: PoolId) -> Option<Record<'_>> {
        Record::parse(pool, self.file.first, self.sealed_opening.as_ref()?, 0)
    }
}

/// What one disk has of the journal.
#[derive(Clone, Debug, Default)]
pub struct Survey {
    /// The size of each journal file. One that cannot be opened has the size 0. Filler is
    /// left out. The disk's last opening tells how far the older ones count.
    pub sizes: BTreeMap<CommitId, u64>,
    pub head: Option<Head>,
    /// A bad sector or an unreadable file lies beyond the head, and may hide a later commit.
    pub may_have_more: bool,
}

pub fn file_sizes(backend: &dyn Backend) -> io::Result<BTreeMap<CommitId, u64>> {
    let names = match backend.list(JOURNAL_FOLDER) {
        Err(error) if is_file_damage(&error) => backend.check_present().map(|()| Vec::new()),
        listed => listed,
    }?;
    let files = names.iter().filter_map(|name| CommitId::from_file_name(name));
    let sizes = files.map(|first| Ok((first, copy::size(backend, first)?.unwrap_or(0))));
    let mut sizes = sizes.collect::<io::Result<BTreeMap<_, _>>>()?;
    // A stray or torn file may be named after the one that was last written to.
    let mut may_be_newest = true;
    for (&first, size) in sizes.iter_mut().rev() {
        if may_be_newest {
            backend.evict(&first.file_path());
        }
        // An older file too may have filler in place of its last record, if no disk could supply that.
        *size = copy::written_size(backend, first, *size)?;
        may_be_newest = may_be_newest && !copy::begins_as_named(backend, first)?;
    }
    Ok(sizes)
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
    pub(super) fn search(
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

    /// Whether the disk lacks some of the history up to `acknowledged`, as far as its last file and the sizes of
    /// the others tell.
    pub fn is_behind(&self, history: &History, acknowledged: CommitId) -> bool {
        let older = &history.files[..history.files.len().saturating_sub(1)];
        let is_short =
            |file: &JournalFile| file.first <= acknowledged && self.sizes.get(&file.first) < Some(&file.len);
        let lacks_older =
            |head: &Head| older.iter().filter(|file| file.first < head.file.first).any(is_short);
        let Some(head @ Head { header, .. }) = &self.head else { return true };
        // A record that is no part of the history may be of any epoch, and so tells nothing by its own number.
        let reached = if history.contains(header.id) { header.id } else { header.settled };
        // A crash may tear the last record, but it leaves no bad sector.
        let needed = if self.may_have_more { history.head } else { acknowledged };
        reached < needed || head.intact_bytes < head.file.len || lacks_older(head)
    }

    /// Whether the disk is a slow one that has all that the history's last epoch was bound to give it.
    pub fn only_lags(&self, id: DiskId, history: &History) -> bool {
        let is_whole =
            |head: &Head| head.header.id.epoch == history.head.epoch && head.intact_bytes == head.file.len;
        !history.deciders.is_empty()
            && !history.deciders.contains(&id)
            && self.head.as_ref().is_some_and(is_whole)
            && self.has_all_that_it_lists()
    }

    /// Whether the disk by itself has a history, if only an old one. One that was cut short in getting a
    /// checkpoint has it in the files before those.
    pub fn can_stand_alone(pool: PoolId, link: &Arc<Link>) -> bool {
        let earlier = |survey: &Self| {
            Self::search(pool, link, survey.sizes.clone(), None, Some(survey.head.as_ref()?.file.first)).ok()
        };
        std::iter::successors(Self::start(pool, link).wait().ok(), earlier)
            .any(|survey| survey.has_all_that_it_lists())
    }

    fn has_all_that_it_lists(&self) -> bool {
        let opening = self.head.as_ref().and_then(|head| head.opening.as_ref());
        opening.is_some_and(|opening| {
            opening.files.iter().all(|file| self.sizes.get(&file.first) >= Some(&file.len))
        })
    }

    /// How many bytes of an older file this disk was found to have when it began its last file.
    /// Later bytes may be a torn record, which another disk has whole.
    pub fn vouched_bytes(&self, file: CommitId) -> u64 {
        let Some(head) = self.head.as_ref().filter(|head| file < head.file.first) else { return 0 };
        let listed = head.opening.as_ref().map_or(&[][..], |opening| &opening.files);
        match listed.iter().find(|listed| listed.first == file) {
            Some(listed) => listed.len,
            // The file is from before a checkpoint, or the list is damaged, so only the file's size is known.
            None if listed.first().is_none_or(|oldest| file < oldest.first) => u64::MAX,
            None => 0,
        }
    }

    /// How many of a file's first bytes need no copying.
    pub fn held_bytes(&self, file: CommitId) -> u64 {
        match &self.head {
            Some(head) if file == head.file.first => head.intact_bytes,
            _ => self.sizes.get(&file).map_or(0, |size| self.vouched_bytes(file).min(*size)),
        }
    }

    /// The history to go on from, among those that end at these disks' heads.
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

pub(super) fn find_head(pool: PoolId, first: CommitId, contents: &[u8]) -> Option<Head> {
    let (mut opening, mut sealed_opening, mut intact_bytes, mut last) = (None, None, 0, None);
    for record in record::scan(pool, first, contents) {
        if record.offset == 0 {
            opening = Opening::decode(record.payload);
            sealed_opening =
                opening.as_ref().filter(|opening| !opening.seal.is_empty()).map(|_| record.bytes.into());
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
        sealed_opening,
    })
}

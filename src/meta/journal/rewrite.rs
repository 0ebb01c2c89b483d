//! The last resort of a pool whose drives have no room for a record: a new journal in the old one's room.
//!
//! A checkpoint needs room beside the journal that it replaces. A rewrite does not, because the journal
//! is on several disks. One disk deletes as much of its copy as it must, and gets the live keys as a
//! history of their own, which appears by renaming. The others then catch up with it, one by one.
//! So all disks but one have a whole journal at every moment, the old one or the new.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::epochs::Epochs;
use super::fence::Fence;
use super::history::{BEFORE_REPAIR, History};
use super::mirror::has_last_slow_copy;
use super::quorum::Quorum;
use super::record::{Header, JournalFile, MAX_FILE_BYTES, REWRITE_BATCH_BYTES, push_change};
use super::survey::{self, Survey};
use crate::disk::{
    Backend, DiskId, Disks, JOURNAL_FOLDER, Lane, Link, PAGE, PoolId, is_out_of_room, reserve,
};
use crate::meta::commit_id::CommitId;
use crate::meta::error::{Error, Result};
use crate::meta::key::Key;
use crate::meta::layers::logged_bytes;
use crate::text::escape_path;

const FILE_BYTES: u64 = MAX_FILE_BYTES / 4 * 3;

/// Gives every live key and its value, as often as it is called.
pub type LiveKeys<'a> = dyn Fn() -> Box<dyn Iterator<Item = Result<(Key, Vec<u8>)>> + 'a> + 'a;
/// Is given each record of the new journal, with the file that it goes into, as that is before the record.
type Sink<'a> = dyn FnMut(JournalFile, Arc<[u8]>) -> Result<()> + 'a;

/// A disk, and what it has of the journal.
struct Candidate {
    id: DiskId,
    link: Arc<Link>,
    survey: Survey,
    is_current: bool,
}

pub(super) struct Rewriter {
    disks: Arc<Disks>,
    /// This disk has deleted its copy to make room for a new one, and no record has been written since.
    gave_up_its_copy: Option<DiskId>,
}

impl Rewriter {
    pub fn new(disks: Arc<Disks>) -> Self {
        Self { disks, gave_up_its_copy: None }
    }

    pub fn gave_up_its_copy(&self) -> Option<DiskId> {
        self.gave_up_its_copy
    }

    /// Notes that a record has reached every member, so the last rewrite was not in vain.
    pub fn note_record_written(&mut self) {
        self.gave_up_its_copy = None;
    }

    /// Whether enough disks are online, and some have refused a write for lack of room since the last call.
    pub fn is_needed(&self, quorum: &dyn Quorum) -> bool {
        let (ids, links): (Vec<_>, Vec<_>) = self.disks.online_links().into_iter().unzip();
        quorum.check(&ids).is_ok() && links.iter().filter(|link| link.gauge.take_refusal()).count() > 0
    }

    /// Puts `keys`, which are the metadata after `changes`, on one disk as the whole journal.
    /// Returns the history that takes the place of `old`.
    pub fn rewrite(
        &mut self,
        old: &History,
        epochs: &mut Epochs,
        fence: Fence,
        (changes, keys): (&[u8], &LiveKeys),
        quorum: &dyn Quorum,
    ) -> Result<History> {
        let pool = self.disks.pool;
        // One more page is for the opening of the epoch that settles the new journal.
        let needed_bytes =
            compose(pool, old, old.next_id(), (changes, keys), FILE_BYTES, &mut |_, _| Ok(()))?.bytes()
                + PAGE;
        let gave_up_before = self.gave_up_its_copy;
        let Candidate { link, survey, .. } = self.choose_disk(old, needed_bytes, quorum)?;
        epochs.avoid_those_of(&survey);
        let first = epochs.begin(old.next_id().sequence);
        log::warn!("the drives are full; writing the journal anew, first on {}", escape_path(&link.path));

        let mut disk = Rewritten { link, old_files: survey.sizes.keys().copied().collect() };
        if let Ok(false) = disk.link.run(Lane::Sync, move |backend| fence.is_held(backend)).wait() {
            return Err(Error::Superseded);
        }
        let mut begun = Vec::new();
        let history = compose(pool, old, first, (changes, keys), FILE_BYTES, &mut |file, bytes| {
            begun.extend((file.len == 0).then_some(file.first));
            disk.append_aside(file, bytes).map_err(no_room_or_failure)
        });
        let history =
            history.and_then(|history| disk.reveal(&begun).map(|()| history).map_err(no_room_or_failure));
        // A drive's failure is no sign that something else takes the room.
        if history.as_ref().is_err_and(|error| !matches!(error, Error::NoRoom)) {
            self.gave_up_its_copy = gave_up_before;
        }
        history.inspect_err(|_| disk.discard(begun))
    }

    /// Picks a disk with enough room, whose copy the others can do without. A disk that is behind comes
    /// first, since it has the least to lose.
    fn choose_disk(&mut self, old: &History, needed_bytes: u64, quorum: &dyn Quorum) -> Result<Candidate> {
        let (ids, links): (Vec<_>, Vec<_>) = self.disks.online_links().into_iter().unzip();
        let mut candidates = Vec::new();
        for (&id, link) in ids.iter().zip(&links) {
            let Ok(survey) = Survey::start(self.disks.pool, link).wait() else { continue };
            let has = |file: &JournalFile| survey.sizes.get(&file.first) >= Some(&file.len);
            let is_current = old.files.iter().all(has);
            let _ = link.measure().wait();
            let free_bytes = link.gauge.capacity().0.free_bytes;
            let room_bytes = survey.sizes.values().copied().fold(free_bytes, u64::saturating_add);
            if room_bytes >= needed_bytes && !survey.has_forked_from(old) {
                candidates.push(Candidate { id, link: link.clone(), survey, is_current });
            }
        }
        // No copy is given up unless enough disks have room for the new journal.
        quorum
            .check(&candidates.iter().map(|fits| fits.id).collect::<Vec<_>>())
            .map_err(|_| Error::NoRoom)?;
        candidates.sort_by_key(|candidate| candidate.is_current);
        // If something else took the room of the last copy that was given up, it would take the next copy's too.
        let was_in_vain = self.gave_up_its_copy.is_some_and(|id| ids.contains(&id));
        candidates.retain(|candidate| !candidate.is_current || !was_in_vain);
        candidates.retain(|candidate| !has_last_slow_copy(&self.disks, old, &candidate.link));
        let is_dispensable = |candidate: &Candidate| {
            let others: Vec<_> =
                links.iter().filter(|link| !Arc::ptr_eq(link, &candidate.link)).cloned().collect();
            // The last record that memory keeps is left out, since only what the disks have outlives a crash.
            let history = History { unsettled_record: None, ..old.clone() };
            let from = |links: &[Arc<Link>], file| survey::assemble(self.disks.pool, &history, links, file);
            history.files.iter().all(|&file| {
                let without = from(&others, file);
                // In a journal with a gap, it is enough that this disk adds nothing to the others.
                without.is_whole || without.contents == from(&links, file).contents
            })
        };
        let chosen = candidates.into_iter().find(is_dispensable).ok_or(Error::NoRoom)?;
        self.gave_up_its_copy = Some(chosen.id);
        Ok(chosen)
    }
}

/// Encodes the new history, and hands each record to `sink`.
///
/// If the history fits one file, that file stands alone. If not, its files are an ordinary commit and a
/// checkpoint that build on the old ones, so that the history is true however few have appeared.
fn compose(
    pool: PoolId,
    old: &History,
    first: CommitId,
    (changes, keys): (&[u8], &LiveKeys),
    file_bytes: u64,
    sink: &mut Sink,
) -> Result<History> {
    let live_bytes =
        keys().try_fold(0, |sum, entry| entry.map(|(key, value)| sum + logged_bytes(&key, Some(&value))))?;
    let is_one_file = live_bytes < file_bytes;
    let mut new = History { epochs: old.opening_for(first).epochs, live_bytes, ..old.clone() };
    new.files.retain(|_| !is_one_file);
    // A file that stands alone logs no deletions, so an older index must not be brought up to date
    // from it. Leaving out a sequence number makes any release build the index anew.
    let next = CommitId { sequence: first.sequence.saturating_add(is_one_file.into()), ..first };
    let mut composer = Composer { pool, new, next, sink };
    // An opening may be lost, so a batch repeats the mark of a repair, in a file that the checkpoint drops.
    if !is_one_file && old.head_checksum == BEFORE_REPAIR {
        composer.open_file()?;
        composer.new.head_checksum = BEFORE_REPAIR;
        composer.append(&[])?;
    }
    let start = composer.next;
    composer.open_file()?;
    if !is_one_file {
        composer.append(changes)?;
    }
    let mut batch = Vec::new();
    for entry in keys() {
        let (key, value) = entry?;
        push_change(&mut batch, (&key, Some(&value)));
        if batch.len() >= REWRITE_BATCH_BYTES {
            composer.append(&std::mem::take(&mut batch))?;
            if !is_one_file && composer.new.files.last().is_some_and(|file| file.len >= file_bytes) {
                composer.open_file()?;
            }
        }
    }
    composer.append(&batch)?;
    if !is_one_file {
        composer.new.files.retain(|file| file.first >= start);
        composer.open_file()?;
    }
    Ok(composer.new)
}

fn no_room_or_failure(error: io::Error) -> Error {
    if is_out_of_room(&error) { Error::NoRoom } else { Error::Disk(error) }
}

/// Builds a history record by record. None of its records is settled.
struct Composer<'a, 'b> {
    pool: PoolId,
    new: History,
    next: CommitId,
    sink: &'a mut Sink<'b>,
}

impl Composer<'_, '_> {
    fn open_file(&mut self) -> Result<()> {
        let opening = self.new.opening();
        self.new.files.push(JournalFile { first: self.next, len: 0 });
        self.append(&opening.encode())
    }

    fn append(&mut self, payload: &[u8]) -> Result<()> {
        let new = &mut self.new;
        let header = Header { id: self.next, previous: new.head_checksum, settled: new.settled };
        let JournalFile { first, len } = *new.files.last().ok_or(Error::Malformed)?;
        let (bytes, checksum) = new.records(self.pool, first).encode(len, &header, payload);
        let file = new.files.last_mut().ok_or(Error::Malformed)?;
        let bytes: Arc<[u8]> = bytes.into();
        (self.sink)(*file, bytes.clone())?;
        file.len += bytes.len() as u64;
        (new.head, new.head_checksum, new.unsettled_record) = (self.next, checksum, Some(bytes));
        self.next.sequence = self.next.sequence.saturating_add(1);
        Ok(())
    }
}

/// The disk that gets the new journal first.
struct Rewritten {
    link: Arc<Link>,
    /// The files of the old journal, the oldest first. The newest is deleted last, since it shows how far
    /// the pool had come.
    old_files: VecDeque<CommitId>,
}

fn aside(file: CommitId) -> String {
    format!("{}.new", file.file_path())
}

impl Rewritten {
    fn run(&self, call: impl FnOnce(&dyn Backend) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        self.link.run(Lane::Sync, call).wait()
    }

    fn append_aside(&mut self, file: JournalFile, bytes: Arc<[u8]>) -> io::Result<()> {
        loop {
            let (path, bytes) = (aside(file.first), bytes.clone());
            let appended = self.run(move |backend| {
                reserve::spend_if_full(backend, || {
                    if file.len == 0 {
                        backend.create(&path)?;
                    }
                    backend.append(&path, file.len, &bytes)
                })
            });
            let is_full = appended.as_ref().is_err_and(is_out_of_room);
            let Some(oldest) = self.old_files.pop_front_if(|_| is_full) else { return appended };
            self.run(move |backend| {
                backend.remove(&oldest.file_path())?;
                backend.sync_folder(JOURNAL_FOLDER)
            })?;
        }
    }

    /// Renames the new files into place in order, so that none appears before those that it builds on.
    fn reveal(&self, files: &[CommitId]) -> io::Result<()> {
        files.iter().try_for_each(|&file| self.run(move |backend| backend.sync(&aside(file))))?;
        files.iter().try_for_each(|&file| {
            self.run(move |backend| {
                backend.rename(&aside(file), &file.file_path())?;
                backend.sync_folder(JOURNAL_FOLDER)
            })
        })
    }

    fn discard(&self, files: Vec<CommitId>) {
        let _ = self.run(move |backend| files.iter().try_for_each(|file| backend.remove(&aside(*file))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::journal::record::Record;
    use crate::meta::key::Table;

    #[test]
    fn a_repair_that_takes_several_files_has_its_mark_in_a_batch_until_it_ends() {
        let (pool, first) = (PoolId([1; 16]), CommitId { epoch: 2, sequence: 9, nonce: 3 });
        let old = History { head_checksum: BEFORE_REPAIR, ..History::default() };
        let keys: &LiveKeys = &|| Box::new(std::iter::once(Ok((Table::Code.key(&[0]), vec![7]))));
        let (mut marked_file, mut has_keys) = (None, false);
        let new = compose(pool, &old, first, (&[], keys), 1, &mut |file, bytes| {
            let contents = [&vec![0; file.len as usize][..], &bytes].concat();
            let record = Record::parse(pool, file.first, &contents, file.len).unwrap();
            if file.len > 0 && record.header.previous == BEFORE_REPAIR {
                marked_file = Some(file.first);
            }
            has_keys |= file.len > 0 && !record.payload.is_empty();
            assert!(marked_file.is_some() || !has_keys);
            Ok(())
        });
        assert!(has_keys && new.unwrap().files.iter().all(|file| Some(file.first) > marked_file));
    }
}

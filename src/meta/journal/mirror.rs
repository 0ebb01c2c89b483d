//! Keeping each disk's copy of the journal the same as the others'.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::filler;
use super::history::History;
use super::record::{self, JournalFile};
use super::survey::{self, FileCopy, Survey};
use crate::disk::{
    Backend, Disks, JOURNAL_FOLDER, Lane, Link, is_confined_to_file, is_out_of_room, is_own_shortage, reserve,
};
use crate::meta::commit_id::CommitId;

/// Syncing more records than this one by one takes longer than writing their whole file anew.
const FEW_RECORDS: usize = 4;

/// Copies to a disk what it lacks, the oldest first, so that a disk with a record has all before it.
/// Tells whether the disk has everything now: the others may lack a file, or a file may be stuck (see [`put`]).
/// With `may_delete`, a disk that is full gives up the files that the history no longer lists.
pub fn catch_up(
    disks: &Disks,
    history: &History,
    link: &Arc<Link>,
    survey: &Survey,
    may_delete: bool,
) -> io::Result<bool> {
    let (pool, sources) = (disks.pool, &survey::sources(disks));
    let mut room = RoomMaker { disks, history, sources, link, is_covered: None };
    let mut complete = true;
    for &file in &history.files {
        let held = survey.held_bytes(file.first);
        if held >= file.len {
            continue;
        }
        let assembled = survey::assemble(pool, history, sources, file);
        if !assembled.is_whole {
            link.note_flawed(file.first.file_name());
            // If the current disks have merely left, going on would make a gap where there is none.
            match assembled.failure {
                Some(error) if is_own_shortage(&error) => return Err(error),
                _ if !has_last_file(sources, history) => return Ok(false),
                _ => complete = false,
            }
            continue;
        }
        let head = survey.head.as_ref().filter(|head| head.file.first == file.first);
        // A crash tears only the last record, so a sound one after a gap means damage.
        if head.is_some_and(|head| held < head.file.len) || held < survey.vouched_bytes(file.first) {
            link.counters.checksum_errors.fetch_add(1, Relaxed);
        }
        // The disk's last file may be torn, but its older ones are known only by their size.
        let can_extend = head.is_some() && survey.sizes.get(&file.first) == Some(&held);
        let contents = Arc::new(assembled.contents);
        let lacking = || record::scan(pool, file.first, &contents).filter(|record| record.offset >= held);
        if can_extend && (lacking().nth(FEW_RECORDS).is_none() || !has_room_for(link, file)?) {
            // Unsynced pages reach the medium in any order, so a record is synced before the next is written.
            for record in lacking() {
                let (offset, bytes) = (record.offset, Arc::<[u8]>::from(record.bytes));
                room.write(may_delete, move |backend| extend(backend, file.first, offset, &bytes))?;
            }
        } else if !room.write(may_delete, move |backend| put(backend, file.first, &contents))? {
            link.note_flawed(file.first.file_name());
            complete = false;
            continue;
        }
        link.forget_flaws(|name| name == file.first.file_name());
    }
    Ok(complete)
}

/// Whether a second copy of the file fits on the drive with room to spare.
fn has_room_for(link: &Arc<Link>, file: JournalFile) -> io::Result<bool> {
    let capacity = link.run(Lane::Read, |backend| backend.capacity()).wait()?;
    Ok(capacity.free_bytes > file.len.saturating_add(reserve::RESERVE_BYTES)
        && capacity.inodes.is_none_or(|(free, _)| free > 0))
}

/// Adds a record to a file that ends at `offset`, but for any filler.
fn extend(backend: &dyn Backend, first: CommitId, offset: u64, record: &[u8]) -> io::Result<()> {
    let path = first.file_path();
    let size = backend.size(&path)?.max(offset);
    let rest = filler::replace(backend, first, (offset, size), record)?;
    reserve::spend_if_full(backend, || backend.append(&path, size, rest))?;
    backend.sync(&path)
}

fn has_last_file(sources: &[Arc<Link>], history: &History) -> bool {
    let has = |link: &Arc<Link>, last: &JournalFile| {
        link.run(Lane::Read, survey::file_sizes).wait().is_ok_and(|sizes| sizes.contains_key(&last.first))
    };
    history.files.last().is_some_and(|last| sources.iter().any(|link| has(link, last)))
}

/// Puts a file in place whole. Returns false if it is *stuck*: a file of that name is so damaged
/// that the drive will not let it be replaced. Only a checkpoint gets round that.
pub(super) fn put(backend: &dyn Backend, first: CommitId, contents: &[u8]) -> io::Result<bool> {
    let (path, aside) = (first.file_path(), std::cell::Cell::default());
    reserve::spend_if_full(backend, || backend.write_aside(&path, contents).map(|name| aside.set(name)))?;
    let aside: String = aside.take();
    if let Err(error) = backend.rename(&aside, &path).or_else(|_| backend.rename(&aside, &path)) {
        backend.remove(&aside)?;
        let is_stuck = !is_out_of_room(&error)
            && is_confined_to_file(backend, &error)
            && backend.list(JOURNAL_FOLDER)?.contains(&first.file_name());
        return if is_stuck { Ok(false) } else { Err(error) };
    }
    backend.sync_folder(JOURNAL_FOLDER).map(|()| true)
}

/// Whether this is the only one of several slow disks that has a history by itself. It must not give that up
/// for room, whatever the fast disks have, since the slow disks alone must always be a pool.
pub(super) fn has_last_slow_copy(disks: &Disks, history: &History, link: &Arc<Link>) -> bool {
    let is_slow = |id| !history.deciders.is_empty() && !history.deciders.contains(&id);
    let slow = disks.all().into_iter().filter(|disk| is_slow(disk.id)).filter_map(|disk| disk.sound_link());
    let (own, others): (Vec<_>, Vec<_>) = slow.partition(|other| other.path == link.path);
    let has_copy = |links: &[Arc<Link>]| links.iter().any(|link| Survey::can_stand_alone(disks.pool, link));
    !others.is_empty() && has_copy(&own) && !has_copy(&others)
}

/// Frees room on a full disk for the files that it lacks.
struct RoomMaker<'a> {
    disks: &'a Disks,
    history: &'a History,
    sources: &'a [Arc<Link>],
    link: &'a Arc<Link>,
    /// Whether the other disks together have the whole history, and most of them some history by
    /// themselves. It is None until that has been looked into.
    is_covered: Option<bool>,
}

impl RoomMaker<'_> {
    /// Runs `write` on the disk. With `may_delete`, runs it again for as long as it lacks room that can be freed.
    fn write<T: Send + 'static>(
        &mut self,
        may_delete: bool,
        write: impl FnOnce(&dyn Backend) -> io::Result<T> + Clone + Send + 'static,
    ) -> io::Result<T> {
        loop {
            match self.link.run(Lane::Sync, write.clone()).wait() {
                Err(error) if may_delete && is_out_of_room(&error) && self.free_some()? => {}
                written => return written,
            }
        }
    }

    /// Deletes the leftovers, or else the oldest file that the history no longer lists. The disk's
    /// last opening still lists that file, so the disk by itself shows a gap and never passes for whole.
    fn free_some(&mut self) -> io::Result<bool> {
        let kept = self.history.files.clone();
        let names = self.link.run(Lane::Read, move |backend| unneeded(backend, &kept)).wait()?;
        let (leftovers, unlisted): (Vec<_>, _) = names.into_iter().partition(|name| name.ends_with(".new"));
        if self.remove_any(leftovers)? {
            return Ok(true);
        }
        Ok(!unlisted.is_empty() && self.would_fit()? && self.is_covered() && self.remove_any(unlisted)?)
    }

    /// Whether the history would fit in place of the disk's copy. An outdated copy is better than none,
    /// so it is not given up in vain.
    fn would_fit(&self) -> io::Result<bool> {
        let room = self.link.run(Lane::Read, |backend| {
            let free_bytes = backend.capacity()?.free_bytes;
            Ok(survey::file_sizes(backend)?.into_values().fold(free_bytes, u64::saturating_add))
        });
        Ok(room.wait()? >= self.history.bytes())
    }

    fn is_covered(&mut self) -> bool {
        *self.is_covered.get_or_insert_with(|| {
            let others: Vec<_> =
                self.sources.iter().filter(|other| other.path != self.link.path).cloned().collect();
            let is_whole =
                |file: &JournalFile| survey::assemble(self.disks.pool, self.history, &others, *file).is_whole;
            // Another program may take the room that each disk frees, so not all disks may give up their copies.
            let can_stand_alone = |other: &&Arc<Link>| Survey::can_stand_alone(self.disks.pool, other);
            2 * others.iter().filter(can_stand_alone).count() > others.len()
                && !has_last_slow_copy(self.disks, self.history, self.link)
                && self.history.files.iter().all(is_whole)
        })
    }

    /// Deletes the first of these files that is not stuck, and tells whether there was one.
    fn remove_any(&self, names: Vec<String>) -> io::Result<bool> {
        let removal = self.link.run(Lane::Sync, move |backend| {
            for name in names {
                if remove(backend, &name)? {
                    return backend.sync_folder(JOURNAL_FOLDER).map(|()| true);
                }
            }
            Ok(false)
        });
        removal.wait()
    }
}

/// Tells whether the file is gone. One that is stuck stays, and does no harm.
fn remove(backend: &dyn Backend, name: &str) -> io::Result<bool> {
    match backend.remove(&format!("{JOURNAL_FOLDER}/{name}")) {
        Err(error) if !is_out_of_room(&error) && is_confined_to_file(backend, &error) => Ok(false),
        removed => removed.map(|()| true),
    }
}

/// The names of unfinished files, and of the files that are not in `kept`, the oldest first.
fn unneeded(backend: &dyn Backend, kept: &[JournalFile]) -> io::Result<Vec<String>> {
    // Later epochs are spared: a call that hung may run long after they began.
    let is_kept = |first: CommitId| {
        kept.iter().any(|file| file.first == first)
            || kept.last().is_none_or(|last| first.epoch > last.first.epoch)
    };
    let mut names = backend.list(JOURNAL_FOLDER)?;
    names.retain(|name| {
        name.ends_with(".new") || CommitId::from_file_name(name).is_some_and(|first| !is_kept(first))
    });
    names.sort_unstable();
    Ok(names)
}

/// Deletes the files that are not in `kept`, which must be a whole journal and durable on this disk.
pub fn prune(backend: &dyn Backend, kept: &[JournalFile]) -> io::Result<()> {
    unneeded(backend, kept)?.iter().try_for_each(|name| remove(backend, name).map(drop))
}

/// The disks whose copy of a file differs from the `sound` one.
pub fn differing(links: &[Arc<Link>], file: JournalFile, sound: &[u8]) -> io::Result<Vec<Arc<Link>>> {
    let mut differing = Vec::new();
    for link in links {
        let is_same = |copy: FileCopy| {
            copy.bytes.starts_with(sound) && copy.bad_pages.iter().all(|page| *page >= file.len)
        };
        match FileCopy::read(link, file.first).map(is_same) {
            Ok(true) => {}
            Err(error) if is_own_shortage(&error) => return Err(error),
            _ => differing.push(link.clone()),
        }
    }
    Ok(differing)
}

//! Disposable bytes in the room that a fast disk has to spare.
//!
//! Entries are appended to files in the folder `cache/`, and room is given back a whole file at a time.
//! This part does not know what the bytes mean, and does not vouch for them: whoever reads them verifies them.
//!
//! What always holds here:
//! - No lock is held during a call to the disk, so a look-up never waits for a drive.
//! - The cache's room counts as free, and every write of shards or journal has the cache give way first.
//! - A failure of one of the cache's own writes costs that file, and never counts against the disk.

mod contents;
mod files;
mod index;

use std::io;
use std::ops::Range;

use parking_lot::Mutex;

pub use self::files::Rank;
use self::files::{File, Files};
pub use self::index::PARTS;
use self::index::{ALIGNMENT_BYTES, Index, Place};
use super::backend::{Backend, Capacity};
use super::error::is_out_of_room;
use super::layout::CACHE_FOLDER;

/// This share of the drive stays free, up to a limit, for the pool's next writes and for other programs.
const FREE_SHARE: u64 = 8;
const MOST_KEPT_FREE_BYTES: u64 = 8 << 30;
const INODES_KEPT_FREE: u64 = 32;
/// The room is cut into about this many files, within the bounds below.
const FILES: u64 = 64;
const SMALLEST_FILE_BYTES: u64 = 32 << 10;
const LARGEST_FILE_BYTES: u64 = 64 << 20;
const MAX_FILES: usize = 1 << 16;
/// The drive is set to work after this many bytes, so that none pile up ahead of a commit's sync.
const WRITE_OUT_BYTES: u64 = 1 << 20;

/// The most that one disk's cache may take. Until it has been given limits, it holds nothing.
#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub bytes: u64,
    /// This bounds the memory.
    pub entries: usize,
    /// Only encrypted bytes are kept, or only plain ones. So encrypting a pool empties its cache.
    pub is_encrypted: bool,
}

/// Some consecutive parts of a name.
pub struct Entry {
    pub name: u64,
    pub parts: Range<usize>,
    pub rank: Rank,
    pub is_encrypted: bool,
}

/// Where an entry is.
pub struct Found {
    file: u32,
    place: Place,
    /// The rank that the entry can count on. One that is soon to go is as good as on trial.
    pub rank: Rank,
}

impl Found {
    pub fn path(&self) -> String {
        files::path(self.file)
    }

    pub fn offset(&self) -> u64 {
        self.place.offset()
    }

    pub fn parts(&self) -> Range<usize> {
        self.place.parts()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    /// No pool has asked this disk to cache anything.
    #[default]
    Unused,
    Loading,
    Loaded,
}

#[derive(Default)]
struct State {
    stage: Stage,
    limits: Limits,
    /// The most that the drive had room for, when it was last asked.
    drive_bytes: u64,
    files: Files,
    index: Index,
    /// Files that are of no use, such as those that a crash left unfinished.
    leftovers: Vec<String>,
}

impl State {
    fn room_bytes(&self) -> u64 {
        self.drive_bytes.min(self.limits.bytes)
    }

    fn file_bytes(&self) -> u64 {
        (self.room_bytes() / FILES).clamp(SMALLEST_FILE_BYTES, LARGEST_FILE_BYTES)
    }

    fn is_full(&self) -> bool {
        self.files.bytes() + 2 * self.file_bytes() > self.room_bytes()
            || self.files.entries() + 2 * contents::MAX_ENTRIES > self.limits.entries
    }

    fn note_capacity(&mut self, capacity: Capacity) {
        let kept_free = (capacity.total_bytes / FREE_SHARE).min(MOST_KEPT_FREE_BYTES);
        self.drive_bytes = match capacity.inodes {
            Some((free, _)) if free < INODES_KEPT_FREE => self.files.bytes() / 2,
            _ => self.files.bytes().saturating_add(capacity.free_bytes).saturating_sub(kept_free),
        };
    }

    /// Forgets the least wanted file, and returns its path.
    fn give_up_one(&mut self) -> Option<String> {
        self.leftovers.pop().or_else(|| {
            let file = self.files.least_wanted()?;
            self.files.remove(file);
            Some(files::path(file))
        })
    }

    fn find(&self, name: u64, part: usize) -> Option<Found> {
        let mut entries = self.index.entries(name);
        let (file, place) =
            entries.find(|(file, place)| place.parts().contains(&part) && self.files.has(*file))?;
        let is_fading = self.is_full() && self.files.is_fading(file);
        Some(Found { file, place, rank: if is_fading { Rank::OnTrial } else { Rank::of(file) } })
    }

    fn has(&self, name: u64, mut parts: Range<usize>, rank: Rank) -> bool {
        parts.all(|part| self.find(name, part).is_some_and(|found| found.rank >= rank))
    }
}

#[derive(Default)]
pub struct Cache(Mutex<State>);

/// These only look at memory.
impl Cache {
    /// Tells whether these are the first limits, so that [`Cache::load`] is due.
    pub fn set_limits(&self, limits: Limits) -> bool {
        let mut state = self.0.lock();
        let is_first = state.stage == Stage::Unused;
        if state.limits.is_encrypted != limits.is_encrypted {
            let unwanted: Vec<_> = std::iter::from_fn(|| state.give_up_one()).collect();
            state.leftovers = unwanted;
        }
        state.limits = limits;
        if is_first {
            state.stage = Stage::Loading;
        }
        is_first
    }

    /// Shards count against the same limit as the cache.
    pub(super) fn note_shard_bytes(&self, bytes: u64) {
        let limits = &mut self.0.lock().limits;
        limits.bytes = limits.bytes.saturating_sub(bytes);
    }

    pub fn bytes(&self) -> u64 {
        self.0.lock().files.bytes()
    }

    /// The bytes in finished files. Those are synced, so every kind of drive has counted them as used.
    pub(super) fn finished_bytes(&self) -> u64 {
        let files = &self.0.lock().files;
        let open = [Rank::OnTrial, Rank::Favoured].into_iter().filter_map(|rank| files.open(rank));
        files.bytes() - open.map(|(_, file)| file.bytes).sum::<u64>()
    }

    /// How large the cache may become, as things are.
    pub fn room_bytes(&self) -> u64 {
        self.0.lock().room_bytes()
    }

    /// Whether more entries would soon push out others.
    pub fn is_full(&self) -> bool {
        self.0.lock().is_full()
    }

    pub fn find(&self, name: u64, part: usize) -> Option<Found> {
        self.0.lock().find(name, part)
    }

    /// Whether all these parts are here, with at least this rank.
    pub fn has(&self, name: u64, parts: Range<usize>, rank: Rank) -> bool {
        self.0.lock().has(name, parts, rank)
    }

    /// For an entry whose bytes have turned out to be wrong.
    pub fn forget(&self, name: u64, found: &Found) {
        self.0.lock().index.remove(name, found.file, found.place);
    }
}

/// These call the disk, and run on its own threads.
impl Cache {
    /// Takes in the files of earlier mounts, for as long as `goes_on`. It writes nothing.
    pub fn load(&self, backend: &dyn Backend, goes_on: impl Fn() -> bool) {
        let mut names = match backend.list(CACHE_FOLDER) {
            Ok(names) => names,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            // Files that nobody knows of would never be deleted, so the next limits bring another try.
            Err(_) => return self.0.lock().stage = Stage::Unused,
        };
        names.sort_unstable();
        for name in names {
            if !goes_on() {
                return;
            }
            let path = format!("{CACHE_FOLDER}/{name}");
            let is_encrypted = self.0.lock().limits.is_encrypted;
            let read = files::number(&name).zip(contents::read(backend, &path, is_encrypted).ok());
            let State { files, index, leftovers, limits, .. } = &mut *self.0.lock();
            match read.filter(|_| files.entries() < limits.entries && limits.is_encrypted == is_encrypted) {
                Some((file, (bytes, contents))) => {
                    files.add(file, File { bytes, entries: contents.len(), unlisted: None });
                    for (name, place) in contents {
                        index.insert(name, file, place, |file| files.has(file));
                    }
                }
                None => leftovers.push(path),
            }
        }
        let capacity = backend.capacity().unwrap_or_default();
        let mut state = self.0.lock();
        state.note_capacity(capacity);
        state.stage = Stage::Loaded;
    }

    /// Deletes files until the cache is within its limits, and the drive has its free share.
    pub fn trim(&self, backend: &dyn Backend) {
        self.make_room(backend, 0);
    }

    /// Durably deletes every file that the cache does not use, also those that loading has not come to. Call it
    /// from the write lane only.
    pub fn purge(&self, backend: &dyn Backend) -> io::Result<()> {
        let mut names = match backend.list(CACHE_FOLDER) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            listed => listed?,
        };
        names.retain(|name| files::number(name).is_none_or(|file| !self.0.lock().files.has(file)));
        names.iter().try_for_each(|name| backend.remove(&format!("{CACHE_FOLDER}/{name}")))?;
        backend.sync_folder(CACHE_FOLDER)
    }

    /// Tells whether so many more bytes fit now.
    fn make_room(&self, backend: &dyn Backend, wanted_bytes: u64) -> bool {
        let Ok(capacity) = backend.capacity() else { return false };
        let mut state = self.0.lock();
        state.note_capacity(capacity);
        let fits = wanted_bytes <= state.room_bytes();
        let most_bytes = state.room_bytes() - if fits { wanted_bytes } else { 0 };
        let mut unwanted = std::mem::take(&mut state.leftovers);
        while state.files.bytes() > most_bytes
            || state.files.entries() > state.limits.entries
            || state.files.count() > MAX_FILES
        {
            unwanted.extend(state.give_up_one());
        }
        drop(state);
        unwanted.iter().for_each(|path| drop(backend.remove(path)));
        fits
    }

    /// Runs one of the pool's own writes, with as much of the cache given up as it needs.
    pub(super) fn give_way(
        &self,
        backend: &dyn Backend,
        write: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        if self.bytes() > 0 {
            self.trim(backend);
        }
        loop {
            let written = write();
            let is_refused = written.as_ref().is_err_and(is_out_of_room);
            let Some(path) = is_refused.then(|| self.0.lock().give_up_one()).flatten() else {
                return written;
            };
            // Many filesystems hand out freed blocks only once the removal is durable.
            let _ = backend.remove(&path).and_then(|()| backend.sync_folder(CACHE_FOLDER));
        }
    }

    /// Adds an entry, if it is new and there is room. Call this and [`Cache::finish`] from the write lane only.
    pub fn add(&self, backend: &dyn Backend, entry: Entry, bytes: &[u8]) {
        let Entry { name, parts, rank, is_encrypted } = entry;
        debug_assert!(bytes.len().is_multiple_of(ALIGNMENT_BYTES) && parts.end <= PARTS);
        let is_wanted = |state: &State| state.stage == Stage::Loaded && !state.has(name, parts.clone(), rank);
        if !is_wanted(&self.0.lock()) || !self.make_room(backend, bytes.len() as u64) {
            return;
        }
        let mut state = self.0.lock();
        if state.limits.is_encrypted != is_encrypted {
            return;
        }
        let open = state.files.open(rank).map(|(number, file)| (number, file.bytes));
        let (file, offset) = open.unwrap_or_else(|| (state.files.begin(rank), 0));
        drop(state);
        let (path, end) = (files::path(file), offset + bytes.len() as u64);
        let create = || backend.make_folder(CACHE_FOLDER).and_then(|()| backend.create(&path));
        let created = if offset == 0 { create() } else { Ok(()) };
        let written = created.and_then(|()| backend.append(&path, offset, bytes));
        if offset / WRITE_OUT_BYTES < end / WRITE_OUT_BYTES {
            backend.start_writing(&path, offset / WRITE_OUT_BYTES * WRITE_OUT_BYTES..end);
        }
        let place = Place::new(offset, &parts);
        let is_kept = self.record(backend, file, written, |file| {
            (file.bytes, file.entries) = (end, file.entries + 1);
            file.unlisted.iter_mut().for_each(|contents| contents.push((name, place)));
        });
        if is_kept {
            let mut state = self.0.lock();
            let State { files, index, .. } = &mut *state;
            index.insert(name, file, place, |file| files.has(file));
            let is_due = end >= state.file_bytes()
                || state.files.open(rank).is_some_and(|(_, file)| file.entries >= contents::MAX_ENTRIES);
            drop(state);
            if is_due {
                self.finish_file(backend, rank);
            }
        }
    }

    /// Ends the files that are being written, so that the next mount can use them.
    pub fn finish(&self, backend: &dyn Backend) {
        [Rank::OnTrial, Rank::Favoured].into_iter().for_each(|rank| self.finish_file(backend, rank));
    }

    fn finish_file(&self, backend: &dyn Backend, rank: Rank) {
        let state = self.0.lock();
        let ending = |(number, file): (u32, &File)| {
            Some((number, file.bytes, contents::encode(file.unlisted.as_ref()?, state.limits.is_encrypted)))
        };
        let Some((file, offset, list)) = state.files.open(rank).and_then(ending) else { return };
        drop(state);
        let path = files::path(file);
        let written = backend.append(&path, offset, &list).and_then(|()| backend.sync(&path));
        self.record(backend, file, written, |file| {
            (file.bytes, file.unlisted) = (offset + list.len() as u64, None);
        });
    }

    /// Accounts for a write, and tells whether its file is kept. A commit may have given the file up meanwhile.
    fn record(
        &self,
        backend: &dyn Backend,
        file: u32,
        written: io::Result<()>,
        change: impl FnOnce(&mut File),
    ) -> bool {
        let is_kept = written.is_ok() && self.0.lock().files.update(file, change);
        if !is_kept {
            self.0.lock().files.remove(file);
            let _ = backend.remove(&files::path(file));
        }
        is_kept
    }
}

#[cfg(test)]
mod tests;

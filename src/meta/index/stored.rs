//! The index in a file: the latest changes in memory, the tree beneath them, and when to save.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use parking_lot::{Mutex, RwLock};

use super::file::{Address, PAGE_BYTES, Root, SealedFile, Storage, damaged, pages_for};
use super::interface::{Change, Entries, Index};
use super::merge::Merge;
use super::node::MAX_KEY_BYTES;
use super::room::Room;
use super::tree::Tree;
use crate::crypt::Secret;
use crate::meta::key::{Key, MapKey};
use crate::meta::overlay::{Changes, Overlay, memory_bytes};

/// If this many batches pile up behind a save that is under way, `apply` waits and saves them itself.
const MAX_WAITING_BATCHES: usize = 4;
/// Scans may step over about as many deleted keys as a save costs, before they ask for one.
const SKIPS_WORTH_A_SAVE: usize = 16_384;
/// A scan takes the lock for a few entries at first, since most want only one, and then for more.
const FIRST_HANDFUL: usize = 2;
const MAX_HANDFUL: usize = 128;
const MAX_HANDFUL_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Tuning {
    pub cache_bytes: usize,
    /// Changes that take this much memory are saved.
    pub batch_bytes: usize,
    /// False for simulations, which must repeat exactly.
    pub saves_in_background: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { cache_bytes: 48 << 20, batch_bytes: 8 << 20, saves_in_background: true }
    }
}

pub struct StoredIndex {
    shared: Arc<Shared>,
    tuning: Tuning,
    /// Without one, whoever asks for a save makes it.
    saver: Option<Saver>,
}

/// One thread makes all the saves. With a new thread for each, every arena of the allocator would in time
/// keep a save's worth of memory.
struct Saver {
    wake: SyncSender<()>,
    thread: JoinHandle<()>,
}

impl Saver {
    fn start(shared: Arc<Shared>) -> Option<Self> {
        let (wake, woken) = mpsc::sync_channel(1);
        let work = move || woken.iter().for_each(|()| shared.save_if_wanted());
        Some(Self { wake, thread: thread::Builder::new().name("index".into()).spawn(work).ok()? })
    }
}

/// The locks are taken in the order of the fields.
struct Shared {
    tree: Tree,
    writer: Mutex<Writer>,
    /// Readers hold this while they are in the tree, so no page is used again under them.
    contents: RwLock<Contents>,
    /// Why a save has failed. Its changes stay in memory, and no other save is tried.
    failure: Mutex<Option<(io::ErrorKind, String)>>,
    is_save_wanted: AtomicBool,
    /// The deleted keys that scans have stepped over since the last save began.
    skipped: AtomicUsize,
}

#[derive(Default)]
struct Contents {
    recent: Changes,
    recent_bytes: usize,
    /// The changes that a save is merging into the tree.
    saving: Arc<Changes>,
    top: Option<Address>,
}

struct Writer {
    room: Room,
    /// The last root that was written. A new index has none, and syncs nothing, until [`Index::save`].
    root: Option<Root>,
}

impl StoredIndex {
    /// An empty index, in storage that must be empty too.
    pub fn create(storage: Box<dyn Storage>, key: Option<&Secret>, tuning: Tuning) -> Self {
        Self::new(SealedFile::new(storage, key), Writer { room: Room::new(Vec::new()), root: None }, tuning)
    }

    /// The index as it was last saved. Only its root and its map of pages are read.
    pub fn open(storage: Box<dyn Storage>, key: Option<&Secret>, tuning: Tuning) -> io::Result<Self> {
        let file = SealedFile::new(storage, key);
        let root = file
            .read_root()
            .ok_or_else(|| io::Error::other("the index is unfinished, damaged, or has another key"))?;
        let room = Room::new(file.read(root.room)?);
        Ok(Self::new(file, Writer { room, root: Some(root) }, tuning))
    }

    fn new(file: SealedFile, writer: Writer, tuning: Tuning) -> Self {
        let shared = Shared {
            tree: Tree::new(file, tuning.cache_bytes),
            contents: RwLock::new(Contents {
                top: writer.root.and_then(|root| root.top),
                ..Contents::default()
            }),
            writer: Mutex::new(writer),
            failure: Mutex::default(),
            is_save_wanted: false.into(),
            skipped: 0.into(),
        };
        let shared = Arc::new(shared);
        let saver = tuning.saves_in_background.then(|| Saver::start(shared.clone())).flatten();
        Self { shared, tuning, saver }
    }

    /// Reads up to `count` entries, and takes their keys off the range. Empties it if there are no more.
    fn next_handful(
        &self,
        keys: &mut Range<Key>,
        descending: bool,
        count: usize,
    ) -> io::Result<Vec<(Key, Vec<u8>)>> {
        let (sought, shared) = (std::mem::take(keys), &self.shared);
        shared.check_undamaged()?;
        let contents = shared.contents.read();
        let stored = shared.tree.scan(contents.top, &sought, descending);
        let mut entries = Overlay::new([&contents.recent, &contents.saving], stored, &sought, descending);
        let (mut handful, mut bytes) = (Vec::new(), 0);
        while let Some((key, value)) = entries.next().transpose()? {
            bytes += value.len();
            let is_last = handful.len() + 1 == count || bytes > MAX_HANDFUL_BYTES;
            if is_last && descending {
                *keys = sought.start.clone()..key.clone();
            } else if is_last {
                *keys = [&key[..], &[0]].concat()..sought.end.clone();
            }
            handful.push((key, value));
            if is_last {
                break;
            }
        }
        let (skipped, waiting) = (entries.skipped(), contents.recent.len());
        drop(entries);
        drop(contents);
        if skipped > 0 && shared.skipped.fetch_add(skipped, Relaxed) + skipped > SKIPS_WORTH_A_SAVE + waiting
        {
            self.save_soon();
        }
        Ok(handful)
    }
}

impl Shared {
    fn check_undamaged(&self) -> io::Result<()> {
        if self.tree.is_damaged() { Err(damaged()) } else { Ok(()) }
    }

    fn check_no_save_failed(&self) -> io::Result<()> {
        self.failure.lock().clone().map_or(Ok(()), |(kind, cause)| Err(io::Error::new(kind, cause)))
    }

    /// A failure is kept for the next `apply`.
    fn save_if_wanted(&self) {
        if self.is_save_wanted.load(Relaxed) {
            let _ = self.save(false);
        }
    }

    /// Merges the recent changes into the tree. That is durable if it `must_last`, or if any save before did.
    fn save(&self, must_last: bool) -> io::Result<()> {
        let mut writer = self.writer.lock();
        self.is_save_wanted.store(false, Relaxed);
        self.skipped.store(0, Relaxed);
        self.check_undamaged()?;
        self.check_no_save_failed()?;
        let mut contents = self.contents.write();
        (contents.saving, contents.recent_bytes) = (Arc::new(std::mem::take(&mut contents.recent)), 0);
        let (saving, top) = (contents.saving.clone(), contents.top);
        drop(contents);

        let top = writer
            .write(&self.tree, top, &saving, must_last)
            .inspect_err(|error| *self.failure.lock() = Some((error.kind(), error.to_string())))?;
        // The changes are still held here, so they are not freed under the readers' lock.
        let mut contents = self.contents.write();
        (contents.top, contents.saving) = (top, Arc::default());
        drop(contents);

        let end_before = writer.room.end();
        writer.room.free_replaced();
        if writer.room.end() < end_before && !self.tree.is_damaged() {
            // A file that stays too long does no harm.
            let _ = self.tree.file.truncate(writer.room.end());
        }
        Ok(())
    }
}

impl Writer {
    /// Returns the new tree's top.
    fn write(
        &mut self,
        tree: &Tree,
        top: Option<Address>,
        changes: &Changes,
        must_last: bool,
    ) -> io::Result<Option<Address>> {
        let changes: Vec<Change> = changes.iter().map(|(key, value)| (&key[..], value.as_deref())).collect();
        let top = Merge { tree, room: &mut self.room }.run(top, &changes)?;
        if self.root.map_or(must_last, |root| root.top != top) {
            self.root.inspect(|root| self.room.note_replaced(root.room));
            // The map marks its own pages too, and taking those may lengthen it.
            let map_bytes = self.room.end() as usize / 8;
            let pages = pages_for(map_bytes + map_bytes / 1024 + 8);
            let (page, mut map) = (self.room.take(pages), self.room.as_saved());
            map.resize(pages as usize * PAGE_BYTES, 0);
            let generation = self.root.map_or(0, |root| root.generation.saturating_add(1));
            let root = Root { generation, top, room: tree.file.write(page, &map)? };
            tree.file.write_root(&root)?;
            self.root = Some(root);
        }
        Ok(top)
    }
}

impl Drop for StoredIndex {
    fn drop(&mut self) {
        if let Some(Saver { wake, thread }) = self.saver.take() {
            drop(wake);
            let _ = thread.join();
        }
        if self.shared.writer.lock().root.is_some() {
            // If this fails, the next mount replays more of the journal.
            let _ = self.shared.save(true);
        }
    }
}

impl Index for StoredIndex {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.shared.check_undamaged()?;
        let (sought, contents) = (MapKey::new(key), self.shared.contents.read());
        match contents.recent.get(&sought).or_else(|| contents.saving.get(&sought)) {
            Some(changed) => Ok(changed.clone()),
            None => self.shared.tree.get(contents.top, key),
        }
    }

    fn range(&self, mut keys: Range<Key>, descending: bool) -> Entries<'_> {
        let (mut handful, mut count) = (Vec::new().into_iter(), FIRST_HANDFUL);
        Box::new(std::iter::from_fn(move || {
            if handful.len() == 0 && keys.start < keys.end {
                match self.next_handful(&mut keys, descending, count) {
                    Ok(next) => (handful, count) = (next.into_iter(), (count * 4).min(MAX_HANDFUL)),
                    Err(error) => return Some(Err(error)),
                }
            }
            handful.next().map(Ok)
        }))
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        // A damaged index answers nothing any more. Its next reader has it rebuilt from the journal, which
        // has these changes too, so there is no reason to fail the commit.
        let saved = self.shared.check_no_save_failed();
        if self.shared.tree.is_damaged() {
            return Ok(());
        }
        saved?;
        let changes: Vec<_> =
            changes.map(|(key, value)| (MapKey::new(key), value.map(<[u8]>::to_vec))).collect();
        if changes.iter().any(|(key, _)| key.len() > MAX_KEY_BYTES) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a key is too long for the index"));
        }
        let mut contents = self.shared.contents.write();
        for (key, value) in changes {
            let key_bytes = key.len();
            contents.recent_bytes += memory_bytes(key_bytes, &value);
            let before = contents.recent.insert(key, value);
            contents.recent_bytes -= before.map_or(0, |before| memory_bytes(key_bytes, &before));
        }
        let batches = contents.recent_bytes / self.tuning.batch_bytes;
        drop(contents);
        if batches >= MAX_WAITING_BATCHES {
            let _ = self.shared.save(false);
        } else if batches > 0 {
            self.save_soon();
        }
        Ok(())
    }

    fn save(&self) -> io::Result<()> {
        self.shared.save(true)
    }

    fn save_soon(&self) {
        self.shared.is_save_wanted.store(true, Relaxed);
        match &self.saver {
            // If the channel is full, the thread is about to wake anyway.
            Some(saver) => _ = saver.wake.try_send(()),
            None => self.shared.save_if_wanted(),
        }
    }
}

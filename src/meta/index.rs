//! The searchable copy of the journal. It is disposable: any doubt about it is settled by a rebuild.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::ops::{Bound, Range};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use parking_lot::RwLock;

use super::key::Key;
use super::seal;

const CACHE_BYTES: u64 = 48 << 20;
const MEMTABLE_BYTES: u64 = 8 << 20;
/// The size of fjall's own log, at the least that it allows. Opening the index replays up to this much.
const WRITE_AHEAD_BYTES: u64 = 64 << 20;

/// A step of a scan that takes this long is wading through deleted keys and old values.
const SLOW_STEP: Duration = Duration::from_micros(50);
/// Roughly what a flush costs: this much, and its share of a compaction for each stored byte.
const FLUSH_NANOS: u64 = 50_000_000;
const FLUSH_NANOS_PER_BYTE: u64 = 5;
const FLUSH_WAIT: Duration = Duration::from_secs(5);

/// A key and its new value; none deletes it.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Key, Vec<u8>)>> + 'a>;

pub trait Index: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_>;
    /// Applies all of the changes or none. Each key may occur only once. A crash may lose the latest calls.
    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Sheds deleted keys, which scans wade through, unless that would rewrite over `limit_bytes`.
    fn compact(&self, _limit_bytes: u64) -> io::Result<()> {
        Ok(())
    }
}

pub struct DiskIndex {
    /// The engine is taken out only on dropping, so that it closes before the folder is sealed.
    engine: Option<(Keyspace, Database)>,
    has_failed: AtomicBool,
    /// The time that scans have spent on slow steps since the last flush that we asked for.
    waded_nanos: AtomicU64,
    folder: Folder,
}

enum Folder {
    /// The state directory's folder, which is sealed on closing unless anything failed.
    Lasting(PathBuf),
    Scratch {
        _deleted_on_drop: tempfile::TempDir,
    },
}

thread_local! {
    static IS_IN_ENGINE: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread, now, will surface as a failure of the index.
pub fn contains_panic() -> bool {
    IS_IN_ENGINE.get() || std::thread::current().name().is_some_and(|name| name.starts_with("fjall"))
}

/// Calls the engine, and turns a panic into an error. The engine may panic when its files change under it.
fn contained<T>(call: impl FnOnce() -> fjall::Result<T>) -> io::Result<T> {
    let outer = IS_IN_ENGINE.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    IS_IN_ENGINE.set(outer);
    match outcome {
        Ok(Ok(result)) => Ok(result),
        Ok(Err(fjall::Error::Io(error))) => Err(error),
        Ok(Err(fjall::Error::Poisoned)) => Err(io::Error::other("the index could not be written")),
        Ok(Err(other)) => Err(io::Error::other(other)),
        Err(_) => Err(io::Error::other("the index is damaged")),
    }
}

fn open_engine(folder: &Path) -> io::Result<(Keyspace, Database)> {
    contained(|| {
        let database = Database::builder(folder)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(WRITE_AHEAD_BYTES)
            .worker_threads(1)
            .open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        Ok((database.keyspace("keys", options)?, database))
    })
}

impl DiskIndex {
    /// Fails unless the folder is empty, or just as a sound index left it.
    pub fn open(folder: &Path) -> io::Result<Self> {
        seal::check_and_break(folder)?;
        Ok(Self::new(open_engine(folder)?, Folder::Lasting(folder.to_owned())))
    }

    /// An index that lasts only as long as it is open: in a temporary folder, or else in memory.
    pub fn scratch() -> Arc<dyn Index> {
        use std::os::unix::fs::PermissionsExt;
        let private = std::fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("stratusfs-index-").permissions(private).tempdir();
        match folder.and_then(|folder| Ok((open_engine(folder.path())?, folder))) {
            Ok((engine, folder)) => Arc::new(Self::new(engine, Folder::Scratch { _deleted_on_drop: folder })),
            Err(_) => Arc::new(MemoryIndex::default()),
        }
    }

    fn new(engine: (Keyspace, Database), folder: Folder) -> Self {
        Self { engine: Some(engine), has_failed: false.into(), waded_nanos: 0.into(), folder }
    }

    /// The engine sheds dead entries only by flushing, and flushes only by size. Until then a file
    /// that is overwritten again and again gets slower with every write.
    fn flush_if_worthwhile(&self, keys: &Keyspace) -> fjall::Result<()> {
        let Some(excess) = self.waded_nanos.load(Relaxed).checked_sub(FLUSH_NANOS) else { return Ok(()) };
        if excess / FLUSH_NANOS_PER_BYTE > keys.disk_space() && keys.sealed_memtable_count() == 0 {
            self.waded_nanos.store(0, Relaxed);
            keys.rotate_memtable()?;
        }
        Ok(())
    }

    fn with_engine<T>(&self, call: impl FnOnce(&Keyspace, &Database) -> fjall::Result<T>) -> io::Result<T> {
        let (keys, database) = self.engine.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        contained(|| call(keys, database)).inspect_err(|_| self.has_failed.store(true, Relaxed))
    }
}

impl Drop for DiskIndex {
    fn drop(&mut self) {
        // The sync is also how a failure of the engine's own thread comes to light.
        let is_sound = self.sync().is_ok() && !self.has_failed.load(Relaxed);
        let closed = contained(|| {
            self.engine = None;
            Ok(())
        });
        if let (Folder::Lasting(folder), true, Ok(())) = (&self.folder, is_sound, closed) {
            let _ = seal::seal(folder);
        }
    }
}

impl Index for DiskIndex {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.with_engine(|keys, _| Ok(keys.get(key)?.map(|value| value.to_vec())))
    }

    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_> {
        let mut entries = match self.with_engine(|keys, _| Ok(keys.range(range))) {
            Ok(entries) => entries,
            Err(error) => return Box::new(std::iter::once(Err(error))),
        };
        Box::new(std::iter::from_fn(move || {
            let began = Instant::now();
            let next = self.with_engine(|_, _| {
                let entry = if descending { entries.next_back() } else { entries.next() };
                entry.map(|entry| entry.into_inner()).transpose()
            });
            let took = began.elapsed();
            if took > SLOW_STEP {
                // The time is capped, since a long wait is more likely a drive's or the scheduler's.
                self.waded_nanos.fetch_add(took.min(20 * SLOW_STEP).as_nanos() as u64, Relaxed);
            }
            Some(next.transpose()?.map(|(key, value)| (key.to_vec(), value.to_vec())))
        }))
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        self.with_engine(|keys, database| {
            let mut batch = database.batch();
            for (key, value) in changes {
                match value {
                    Some(value) => batch.insert(keys, key, value),
                    None => batch.remove(keys, key),
                }
            }
            batch.commit()?;
            self.flush_if_worthwhile(keys)
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with_engine(|_, database| database.persist(PersistMode::SyncData))
    }

    fn compact(&self, limit_bytes: u64) -> io::Result<()> {
        self.with_engine(|keys, _| {
            if keys.disk_space() > limit_bytes {
                return Ok(());
            }
            keys.rotate_memtable()?;
            // The engine signals no event for a flush, and its own wait is a poll that would never end if
            // its thread had failed. So this polls, with a limit.
            let began = Instant::now();
            while keys.sealed_memtable_count() > 0 && began.elapsed() < FLUSH_WAIT {
                std::thread::sleep(Duration::from_millis(5));
            }
            keys.major_compact()
        })
    }
}

#[derive(Default)]
pub struct MemoryIndex(RwLock<BTreeMap<Key, Vec<u8>>>);

impl Index for MemoryIndex {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.read().get(key).cloned())
    }

    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_> {
        let mut left = (Bound::Included(range.start), Bound::Excluded(range.end));
        Box::new(std::iter::from_fn(move || {
            let keys = self.0.read();
            let mut entries = keys.range::<Key, _>((left.0.as_ref(), left.1.as_ref()));
            let (key, value) = if descending { entries.next_back() } else { entries.next() }?;
            *(if descending { &mut left.1 } else { &mut left.0 }) = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), value.clone())))
        }))
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        let mut keys = self.0.write();
        for (key, value) in changes {
            match value {
                Some(value) => keys.insert(key.to_vec(), value.to_vec()),
                None => keys.remove(key),
            };
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compacting_sheds_deleted_keys_and_keeps_the_rest() {
        let folder = tempfile::tempdir().unwrap();
        let index = DiskIndex::open(folder.path()).unwrap();
        let keys: Vec<_> = (0..20_000u32).map(u32::to_be_bytes).collect();
        let stored = || index.with_engine(|keys, _| Ok(keys.approximate_len())).unwrap();
        index.apply(&mut keys.iter().map(|key| (&key[..], Some(&key[..])))).unwrap();
        index.apply(&mut keys[100..].iter().map(|key| (&key[..], None))).unwrap();
        assert!(stored() > 20_000);
        index.compact(u64::MAX).unwrap();
        assert!(stored() < 1000, "{} are left", stored());
        let left: Vec<_> = index.range(vec![]..vec![0xff], false).map(|entry| entry.unwrap().1).collect();
        assert_eq!(left, keys[..100]);
    }
}

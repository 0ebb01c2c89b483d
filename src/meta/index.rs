//! The searchable copy of the journal. It is disposable: any doubt about it is settled by a rebuild.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Bound, Range};
use std::path::Path;
use std::sync::Arc;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};
use parking_lot::RwLock;

use super::key::Key;

const CACHE_BYTES: u64 = 48 << 20;
const MEMTABLE_BYTES: u64 = 8 << 20;
/// The least that fjall allows. Opening the index replays up to this much.
const WRITE_AHEAD_BYTES: u64 = 64 << 20;

/// A key and its new value; none deletes it.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Key, Vec<u8>)>> + 'a>;

pub trait Index: Send + Sync {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>>;
    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_>;
    /// All or nothing, and each key at most once. A crash may lose the latest calls.
    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

pub struct DiskIndex {
    keys: Keyspace,
    database: Database,
    /// Deleted after the database above has closed.
    _scratch: Option<tempfile::TempDir>,
}

fn io_error(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) => error,
        other => io::Error::other(other),
    }
}

impl DiskIndex {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let database = Database::builder(folder)
            .cache_size(CACHE_BYTES)
            .max_journaling_size(WRITE_AHEAD_BYTES)
            .worker_threads(1)
            .open()
            .map_err(io_error)?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let keys = database.keyspace("keys", options).map_err(io_error)?;
        Ok(Self { keys, database, _scratch: None })
    }

    /// An index that lasts only as long as it is open: in a temporary folder, or else in memory.
    pub fn scratch() -> Arc<dyn Index> {
        use std::os::unix::fs::PermissionsExt;
        let private = std::fs::Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().prefix("stratusfs-index-").permissions(private).tempdir();
        match folder.and_then(|folder| Ok((Self::open(folder.path())?, folder))) {
            Ok((index, folder)) => Arc::new(Self { _scratch: Some(folder), ..index }),
            Err(_) => Arc::new(MemoryIndex::default()),
        }
    }
}

impl Index for DiskIndex {
    fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        Ok(self.keys.get(key).map_err(io_error)?.map(|value| value.to_vec()))
    }

    fn range(&self, range: Range<Key>, descending: bool) -> Entries<'_> {
        let entries = self.keys.range(range).map(|entry| {
            entry.into_inner().map(|(key, value)| (key.to_vec(), value.to_vec())).map_err(io_error)
        });
        if descending { Box::new(entries.rev()) } else { Box::new(entries) }
    }

    fn apply(&self, changes: &mut dyn Iterator<Item = Change>) -> io::Result<()> {
        let mut batch = self.database.batch();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.keys, key, value),
                None => batch.remove(&self.keys, key),
            }
        }
        batch.commit().map_err(io_error)
    }

    fn sync(&self) -> io::Result<()> {
        self.database.persist(PersistMode::SyncData).map_err(io_error)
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

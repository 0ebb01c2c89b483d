//! The state directory: the index, and this machine's memory of the last epoch.
//!
//! A pool mounts without a state directory. With one, a rollback is noticed and half of the disks can be enough.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::commit_id::CommitId;
use super::encoding::encode;
use super::index::{Index, MemoryIndex, StoredIndex, Tuning};
use crate::crypt::Secret;
use crate::disk::{DiskId, PoolId, frame, start_reading};

/// What this machine remembers of the last epoch that it wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    pub pool: PoolId,
    /// The disks had this commit, so a history without it has been rolled back.
    pub acknowledged: CommitId,
    /// The disks of that commit's epoch.
    pub members: Vec<DiskId>,
}

pub trait Home: Send + Sync {
    fn witness(&self) -> Option<Witness>;
    fn save_witness(&self, witness: &Witness) -> io::Result<()>;
    /// Remembers the last commit, which the index may have lost in a crash. The note is not synced,
    /// so it may fall behind too.
    fn note_commit(&self, _: PoolId, _: CommitId) {}
    fn noted_commit(&self, _: PoolId) -> Option<CommitId> {
        None
    }
    /// With a key, the index is encrypted, and one that has another key or none fails to open.
    fn open_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>>;
    /// An empty index in place of the old one, which can still be read until it is dropped.
    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>>;
    /// An empty index that leaves no trace.
    fn scratch_index(&self, key: Option<&Secret>) -> Arc<dyn Index>;
}

pub struct StateDirectory(pub PathBuf);

/// A note always has this length, so that it can be overwritten in place.
const NOTE_BYTES: usize = 96;
/// The index is the only file in its folder. The first release keeps other files there, and each
/// release empties the folder when it finds the other's.
const INDEX_FOLDER: &str = "index";
const INDEX_FILE: &str = "tree";
const FIRST_RELEASES_INDEX_FILE: &str = "version";
const DISCARDED_INDEX_FOLDER: &str = "index.old";
/// A smaller index is soon read by being used. The most is that of about two million files.
const LEAST_WARMED_BYTES: u64 = 1 << 20;
const MOST_WARMED_BYTES: u64 = 256 << 20;

/// An index in a temporary file that has no name, or else in memory.
fn scratch_index(key: Option<&Secret>) -> Arc<dyn Index> {
    match tempfile::tempfile() {
        Ok(file) => Arc::new(StoredIndex::create(Box::new(file), key, Tuning::default())),
        Err(_) => Arc::new(MemoryIndex::default()),
    }
}

impl StateDirectory {
    /// Something of the owner's that has the index's name, in a directory that no pool has used yet. Making an
    /// index would delete it.
    pub fn foreign_index(&self) -> Option<PathBuf> {
        let has = |folder: &Path, names: [&str; 2]| names.iter().any(|name| folder.join(name).exists());
        let is_foreign = |path: &PathBuf| match fs::read_dir(path) {
            Ok(mut entries) => {
                entries.next().is_some() && !has(path, [INDEX_FILE, FIRST_RELEASES_INDEX_FILE])
            }
            Err(_) => path.exists(),
        };
        if has(&self.0, ["lock", "epoch"]) {
            return None;
        }
        [INDEX_FOLDER, DISCARDED_INDEX_FOLDER].map(|name| self.0.join(name)).into_iter().find(is_foreign)
    }

    fn read_checked<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let bytes = fs::read(self.0.join(name)).ok()?;
        postcard::from_bytes(frame::body(b"", &bytes)?).ok()
    }
}

impl Home for StateDirectory {
    fn witness(&self) -> Option<Witness> {
        self.read_checked("epoch")
    }

    fn note_commit(&self, pool: PoolId, id: CommitId) {
        let mut body = encode(&(pool, id));
        body.resize(NOTE_BYTES, 0);
        let (bytes, path) = (frame::wrap(b"", &body), self.0.join("commit"));
        let _ = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)
            .and_then(|mut file| file.write_all(&bytes).and_then(|()| file.set_len(bytes.len() as u64)));
    }

    fn noted_commit(&self, pool: PoolId) -> Option<CommitId> {
        let (noted, id): (PoolId, CommitId) = self.read_checked("commit")?;
        (noted == pool).then_some(id)
    }

    fn save_witness(&self, witness: &Witness) -> io::Result<()> {
        let (body, aside) = (encode(witness), self.0.join("epoch.new"));
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&aside)?;
        file.write_all(&frame::wrap(b"", &body))?;
        file.sync_data()?;
        fs::rename(aside, self.0.join("epoch"))?;
        File::open(&self.0)?.sync_all()
    }

    fn open_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        let folder = self.0.join(INDEX_FOLDER);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        for entry in fs::read_dir(&folder)? {
            if entry?.file_name() != INDEX_FILE {
                return Err(io::Error::other("the index is from another release"));
            }
        }
        let path = folder.join(INDEX_FILE);
        let file =
            File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        // The tree is read a page here and a page there, so reading ahead would be wasted.
        let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random);
        warm_up(&file);
        Ok(Arc::new(match file.metadata()?.len() {
            0 => StoredIndex::create(Box::new(file), key, Tuning::default()),
            _ => StoredIndex::open(Box::new(file), key, Tuning::default())?,
        }))
    }

    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        // The old index is renamed first, so that a crash cannot leave half an index that still opens.
        let discarded = self.0.join(DISCARDED_INDEX_FOLDER);
        let _ = fs::remove_dir_all(&discarded).or_else(|_| fs::remove_file(&discarded));
        match fs::rename(self.0.join(INDEX_FOLDER), &discarded) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => drop(fs::remove_dir_all(&discarded)),
        }
        self.open_index(key)
    }

    fn scratch_index(&self, key: Option<&Secret>) -> Arc<dyn Index> {
        scratch_index(key)
    }
}

/// Has the kernel read the index into its page cache in the background. After a boot, each of the first
/// look-ups would otherwise wait for the drive.
fn warm_up(index: &File) {
    let len = index.metadata().map_or(0, |found| found.len());
    if let (LEAST_WARMED_BYTES.., Ok(index)) = (len, index.try_clone()) {
        let read = move || start_reading(&index, 0..len.min(MOST_WARMED_BYTES));
        let _ = std::thread::Builder::new().name("warm-up".into()).spawn(read);
    }
}

/// A home that remembers nothing, for work that has no state directory.
pub struct Homeless;

impl Home for Homeless {
    fn witness(&self) -> Option<Witness> {
        None
    }

    fn save_witness(&self, _: &Witness) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn open_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        Ok(self.scratch_index(key))
    }

    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        Ok(self.scratch_index(key))
    }

    fn scratch_index(&self, key: Option<&Secret>) -> Arc<dyn Index> {
        scratch_index(key)
    }
}

/// A home in memory, for a pool that is being created, and for simulations.
#[derive(Default)]
pub struct MemoryHome {
    witness: Mutex<Option<Witness>>,
    index: Mutex<Arc<MemoryIndex>>,
}

impl Home for MemoryHome {
    fn witness(&self) -> Option<Witness> {
        self.witness.lock().clone()
    }

    fn save_witness(&self, witness: &Witness) -> io::Result<()> {
        *self.witness.lock() = Some(witness.clone());
        Ok(())
    }

    fn open_index(&self, _: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        Ok(self.index.lock().clone())
    }

    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        *self.index.lock() = Arc::default();
        self.open_index(key)
    }

    fn scratch_index(&self, _: Option<&Secret>) -> Arc<dyn Index> {
        Arc::new(MemoryIndex::default())
    }
}

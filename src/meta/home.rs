//! The state directory: the index, and this machine's memory of the last epoch.
//!
//! A pool mounts without a state directory. With one, a rollback is noticed and half of the disks can be enough.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::commit_id::CommitId;
use super::encoding::encode;
use super::index::{DiskIndex, Index, MemoryIndex};
use crate::disk::{DiskId, PoolId, frame};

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
    /// Remembers the last commit, for a home whose index does not outlive a crash. The note is not
    /// synced, so it may fall behind.
    fn note_commit(&self, _: PoolId, _: CommitId) {}
    fn noted_commit(&self, _: PoolId) -> Option<CommitId> {
        None
    }
    fn open_index(&self) -> io::Result<Arc<dyn Index>>;
    /// An empty index in place of the old one, which must have been dropped.
    fn reset_index(&self) -> io::Result<Arc<dyn Index>>;
    /// An empty index that leaves no trace.
    fn scratch_index(&self) -> Arc<dyn Index>;
}

pub struct StateDirectory(pub PathBuf);

/// A note always has this length, so that it can be overwritten in place.
const NOTE_BYTES: usize = 96;

impl StateDirectory {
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

    fn open_index(&self) -> io::Result<Arc<dyn Index>> {
        use std::os::unix::fs::DirBuilderExt;
        let folder = self.0.join("index");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        Ok(Arc::new(DiskIndex::open(&folder)?))
    }

    fn reset_index(&self) -> io::Result<Arc<dyn Index>> {
        // The old index is renamed first, so that a crash cannot leave half an index that still opens.
        let discarded = self.0.join("index.old");
        let _ = fs::remove_dir_all(&discarded).or_else(|_| fs::remove_file(&discarded));
        match fs::rename(self.0.join("index"), &discarded) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => drop(fs::remove_dir_all(&discarded)),
        }
        self.open_index()
    }

    fn scratch_index(&self) -> Arc<dyn Index> {
        DiskIndex::scratch()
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

    fn open_index(&self) -> io::Result<Arc<dyn Index>> {
        Ok(self.scratch_index())
    }

    fn reset_index(&self) -> io::Result<Arc<dyn Index>> {
        Ok(self.scratch_index())
    }

    fn scratch_index(&self) -> Arc<dyn Index> {
        DiskIndex::scratch()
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

    fn open_index(&self) -> io::Result<Arc<dyn Index>> {
        Ok(self.index.lock().clone())
    }

    fn reset_index(&self) -> io::Result<Arc<dyn Index>> {
        *self.index.lock() = Arc::default();
        self.open_index()
    }

    fn scratch_index(&self) -> Arc<dyn Index> {
        Arc::new(MemoryIndex::default())
    }
}

//! The state directory: the index, and this machine's memory of the last epoch.
//!
//! The pool mounts without it. With it, a rollback is noticed and half of the disks can be enough.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::index::{DiskIndex, Index, MemoryIndex};
use super::journal::CommitId;
use crate::disk::{DiskId, PoolId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Witness {
    pub pool: PoolId,
    /// The disks had this, so a history without it has been rolled back.
    pub acknowledged: CommitId,
    /// The disks of its epoch.
    pub members: Vec<DiskId>,
}

pub trait Home: Send + Sync {
    fn witness(&self) -> Option<Witness>;
    fn save_witness(&self, witness: &Witness) -> io::Result<()>;
    fn open_index(&self) -> io::Result<Arc<dyn Index>>;
    /// An empty index in place of the old one, which must have been dropped.
    fn reset_index(&self) -> io::Result<Arc<dyn Index>>;
    /// An empty index that leaves no trace.
    fn scratch_index(&self) -> Arc<dyn Index>;
}

pub struct StateDirectory(pub PathBuf);

impl Home for StateDirectory {
    fn witness(&self) -> Option<Witness> {
        let bytes = fs::read(self.0.join("epoch")).ok()?;
        let (sum, body) = bytes.split_first_chunk::<32>()?;
        (blake3::hash(body) == *sum).then(|| postcard::from_bytes(body).ok())?
    }

    fn save_witness(&self, witness: &Witness) -> io::Result<()> {
        let (body, aside) = (super::encode(witness), self.0.join("epoch.new"));
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&aside)?;
        file.write_all(&[blake3::hash(&body).as_bytes(), &body[..]].concat())?;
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
        // Renamed first, so that a crash cannot leave half an index that still opens.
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

/// For work that has no state directory.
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

/// For a pool that is being created, and for simulations.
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

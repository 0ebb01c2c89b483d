//! A state directory in memory, and what a crash does to it.

use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use stratusfs::disk::PoolId;
use stratusfs::meta::home::{Home, MemoryHome, Witness};
use stratusfs::meta::index::Index;
use stratusfs::meta::journal::CommitId;

#[derive(Default)]
pub struct SimulatedHome {
    rest: MemoryHome,
    noted: Mutex<Vec<CommitId>>,
}

impl SimulatedHome {
    /// The note of the last commit is never synced, and the index is mostly discarded.
    pub fn crash(&self, rng: &mut Rng) {
        let mut noted = self.noted.lock();
        let kept = noted.len().saturating_sub(rng.usize(..3));
        noted.truncate(kept);
        if rng.u8(..4) > 0 {
            self.reset_index().unwrap();
        }
    }
}

impl Home for SimulatedHome {
    fn witness(&self) -> Option<Witness> {
        self.rest.witness()
    }

    fn save_witness(&self, witness: &Witness) -> io::Result<()> {
        self.rest.save_witness(witness)
    }

    fn note_commit(&self, _: PoolId, id: CommitId) {
        self.noted.lock().push(id);
    }

    fn noted_commit(&self, _: PoolId) -> Option<CommitId> {
        self.noted.lock().last().copied()
    }

    fn open_index(&self) -> io::Result<Arc<dyn Index>> {
        self.rest.open_index()
    }

    fn reset_index(&self) -> io::Result<Arc<dyn Index>> {
        self.rest.reset_index()
    }

    fn scratch_index(&self) -> Arc<dyn Index> {
        self.rest.scratch_index()
    }
}

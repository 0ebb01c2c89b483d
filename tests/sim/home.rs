//! A state directory in memory, and what a crash does to it.

use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use stratusfs::crypt::Secret;
use stratusfs::disk::PoolId;
use stratusfs::meta::home::{Home, MemoryHome, Witness};
use stratusfs::meta::index::{Index, StoredIndex, Tuning};
use stratusfs::meta::journal::CommitId;

use crate::index_file::IndexFile;
use crate::operation::{chance, pick};

#[derive(Default)]
pub struct SimulatedHome {
    rest: MemoryHome,
    noted: Mutex<Vec<CommitId>>,
    /// None where a map in memory stands in for the index, which is quicker.
    real: Option<Mutex<RealIndex>>,
}

struct RealIndex {
    file: IndexFile,
    /// What the file was made with.
    key: Option<Secret>,
    tuning: Tuning,
    /// Apart from the simulation's, so that a seed takes the same steps with either kind of index.
    rng: Rng,
    ignores_syncs: bool,
    /// The file had a root when it was last opened.
    is_saved: bool,
    may_be_corrupt: bool,
}

impl RealIndex {
    fn open(&self, key: Option<&Secret>) -> io::Result<StoredIndex> {
        StoredIndex::open(Box::new(self.file.clone()), key, self.tuning)
    }

    /// A crash alone must never cost an index that has been saved.
    fn tear(&mut self) {
        self.file = self.file.torn(&mut self.rng, self.ignores_syncs);
        let read = |index: StoredIndex| {
            index.range(vec![]..vec![0xff; 2], false).try_for_each(|entry| entry.map(drop))
        };
        match self.open(self.key.as_ref()).map(read) {
            _ if self.may_be_corrupt => {}
            Ok(read) => read.expect("a crash has damaged the index"),
            Err(error) => assert!(!self.is_saved, "a crash has damaged the index: {error}"),
        }
    }
}

impl SimulatedHome {
    /// A quarter of the seeds get the real index, tuned so that even their few keys are saved often.
    pub fn for_seed(seed: u64, ignores_syncs: bool) -> Self {
        let mut rng = Rng::with_seed(!seed);
        let tuning = Tuning {
            cache_bytes: pick(&mut rng, &[128 << 10, 4 << 20]),
            batch_bytes: pick(&mut rng, &[1, 4 << 10, 32 << 10]),
            saves_in_background: false,
        };
        let file = IndexFile::default();
        let real =
            RealIndex { file, key: None, tuning, rng, ignores_syncs, is_saved: false, may_be_corrupt: false };
        Self { real: seed.is_multiple_of(4).then(|| Mutex::new(real)), ..Self::default() }
    }

    /// An empty home with the same kind of index.
    pub fn blank(&self) -> Self {
        let blank = |real: &Mutex<RealIndex>| {
            let mut real = real.lock();
            let (file, rng) = (IndexFile::default(), real.rng.fork());
            Mutex::new(RealIndex { file, key: None, rng, is_saved: false, may_be_corrupt: false, ..*real })
        };
        Self { real: self.real.as_ref().map(blank), ..Self::default() }
    }

    /// Now and then damages the real index while nothing is mounted, and tells whether it has.
    pub fn corrupt_by_chance(&self) -> bool {
        let Some(real) = &self.real else { return false };
        let real = &mut *real.lock();
        let strikes = chance(&mut real.rng, 40);
        if strikes {
            (real.file, real.may_be_corrupt) = (real.file.corrupted(&mut real.rng), true);
        }
        strikes
    }

    /// The note of the last commit is never synced. The real index is torn, and the other mostly discarded.
    pub fn crash(&self, rng: &mut Rng) {
        let mut noted = self.noted.lock();
        let kept = noted.len().saturating_sub(rng.usize(..3));
        noted.truncate(kept);
        let is_discarded = rng.u8(..4) > 0;
        match &self.real {
            Some(real) => real.lock().tear(),
            None if is_discarded => drop(self.reset_index(None).unwrap()),
            None => {}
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

    fn open_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        let Some(real) = &self.real else { return self.rest.open_index(key) };
        let mut real = real.lock();
        if real.file.is_empty() {
            real.key = key.cloned();
            return Ok(Arc::new(StoredIndex::create(Box::new(real.file.clone()), key, real.tuning)));
        }
        // The last mount's saves have all ended, so no later crash can undo them.
        real.file = real.file.settled();
        let index = real.open(key)?;
        real.is_saved = true;
        Ok(Arc::new(index))
    }

    fn reset_index(&self, key: Option<&Secret>) -> io::Result<Arc<dyn Index>> {
        let Some(mut real) = self.real.as_ref().map(Mutex::lock) else { return self.rest.reset_index(key) };
        (real.file, real.is_saved, real.may_be_corrupt) = (IndexFile::default(), false, false);
        drop(real);
        self.open_index(key)
    }

    fn scratch_index(&self, key: Option<&Secret>) -> Arc<dyn Index> {
        self.rest.scratch_index(key)
    }
}

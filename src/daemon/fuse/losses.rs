//! Writes that could not be kept.
//!
//! The kernel may go on showing their bytes, so their pages are evicted. If the bytes were stored
//! through a mapping, the program has had no call fail yet. The kernel keeps the error for its next
//! `msync` or `fsync`, and we name the file in the log and in the pool's status. A program that
//! never syncs would store the same bytes again in vain, so it is stopped when it touches the page.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::kernel::Kernel;
use super::overflow::Overflow;
use crate::daemon::logging;
use crate::fs::{self, Filesystem, Ranges};
use crate::meta::records::Ino;
use crate::text::escape;

const MAX_FILES_SHOWN: usize = 20;

struct Loss {
    cause: String,
    /// The ranges whose stores were lost, and that have not been written since.
    ranges: Ranges,
    /// The file's path, as it was soon after the loss.
    path: Option<Vec<u8>>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<Ino, Loss>,
    unnamed: BTreeSet<Ino>,
    /// How many write-backs have failed since the mount.
    count: u64,
    stale: Vec<(Ino, Range<u64>)>,
}

pub struct Losses {
    fs: Arc<Filesystem>,
    kernel: Arc<Kernel>,
    state: Mutex<State>,
    /// Held while stale pages are evicted.
    evicting: Mutex<()>,
    /// Held while paths are looked for.
    naming: Mutex<()>,
    evictor: Overflow,
    /// Finding a path walks the whole tree, which must not hold up evictions.
    namer: Overflow,
}

impl Loss {
    fn sentence(&self, ino: Ino, with_path: bool) -> String {
        let file = self
            .path
            .as_deref()
            .filter(|_| with_path)
            .map_or_else(|| format!("the file with inode {ino}"), escape);
        format!(
            "what a program stored in {file} through a mapping is lost, and must be written again: {}",
            self.cause
        )
    }
}

impl Losses {
    pub fn new(fs: Arc<Filesystem>, kernel: Arc<Kernel>) -> io::Result<Arc<Self>> {
        let (evictor, namer) = (Overflow::new(0)?, Overflow::new(0)?);
        let (state, evicting, naming) = Default::default();
        Ok(Arc::new(Self { fs, kernel, state, evicting, naming, evictor, namer }))
    }

    pub fn note(self: &Arc<Self>, ino: Ino, range: Range<u64>, is_write_back: bool, error: &fs::Error) {
        let mut state = self.state.lock();
        state.stale.push((ino, range.clone()));
        if state.stale.len() == 1 {
            let losses = self.clone();
            self.evictor.defer(move || losses.evict_stale());
        }
        state.count += u64::from(is_write_back);
        if is_write_back && !state.files.contains_key(&ino) {
            state.files.insert(ino, Loss { cause: error.to_string(), ranges: Ranges::default(), path: None });
            state.unnamed.insert(ino);
            let losses = self.clone();
            self.namer.defer(move || losses.log_new_files());
        }
        if let Some(loss) = state.files.get_mut(&ino).filter(|_| is_write_back) {
            loss.ranges.insert(&range);
        }
    }

    pub fn note_written(&self, ino: Ino, range: &Range<u64>) {
        if let Some(loss) = self.state.lock().files.get_mut(&ino) {
            loss.ranges.remove(range);
        }
    }

    pub fn has_any_in(&self, ino: Ino) -> bool {
        self.state.lock().files.contains_key(&ino)
    }

    /// Whether stores to this range were lost, and the pool could still not take what the file lacks.
    pub fn would_recur(&self, ino: Ino, range: &Range<u64>) -> bool {
        let lacking = |loss: &Loss| (loss.ranges.bytes_in(range) > 0).then(|| loss.ranges.bytes());
        let lacking_bytes = self.state.lock().files.get(&ino).and_then(lacking);
        lacking_bytes.is_some_and(|bytes| !self.fs.has_room_for(ino, bytes))
    }

    /// Returns once the pages of all failed writes so far are gone. It waits as [`Kernel::evict`] does.
    pub fn evict_stale(&self) {
        let _alone = self.evicting.lock();
        let stale = std::mem::take(&mut self.state.lock().stale);
        if let Err(error) = self.kernel.evict(stale) {
            log::error!("the kernel may go on showing bytes that were not stored: {error}");
        }
    }

    pub fn log_new_files(&self) {
        let _alone = self.naming.lock();
        let unnamed = std::mem::take(&mut self.state.lock().unnamed);
        let paths = self.fs.paths_of(&unnamed).unwrap_or_default();
        let mut paths: BTreeMap<_, _> = paths.into_iter().map(|(path, ino)| (ino, path)).collect();
        let mut state = self.state.lock();
        for ino in unnamed {
            if let Some(loss) = state.files.get_mut(&ino) {
                loss.path = paths.remove(&ino);
                log::error!("{}", loss.sentence(ino, logging::may_name_files()));
            }
        }
    }

    /// How many write-backs have failed since the mount.
    pub fn count(&self) -> u64 {
        self.state.lock().count
    }

    /// Returns a warning for each file that lost stores and has not been deleted since, up to a limit.
    pub fn warnings(&self) -> Vec<String> {
        let files: Vec<Ino> = self.state.lock().files.keys().copied().collect();
        let mut warnings = Vec::new();
        for (position, &ino) in files.iter().enumerate() {
            if warnings.len() == MAX_FILES_SHOWN {
                warnings.push(format!("stores were lost in up to {} more files", files.len() - position));
                break;
            }
            match self.fs.node(ino) {
                Err(error) if error.errno() == fs::Errno::NOENT => drop(self.state.lock().files.remove(&ino)),
                Ok(node) if node.inode.links == 0 => {}
                _ => warnings.extend(self.state.lock().files.get(&ino).map(|loss| loss.sentence(ino, true))),
            }
        }
        warnings
    }
}

//! Looking at paths that may hold a disk, a bare mountpoint, or something that hangs.

mod drive;
mod rooms;
mod trial;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use self::rooms::Place;
pub use self::trial::{Examined, Peer, open_to_others_warning};
use super::open::tied_pool;
use super::{Error, Result};
use crate::config::{self, Config};
use crate::disk::label::{self, Label};
use crate::disk::{
    Backend, DiskId, Lane, LocalMachine, Machine, PoolId, Queue, SHARD_FOLDER, is_out_of_room,
    is_own_shortage,
};
use crate::meta::home::StateDirectory;
use crate::text::escape_path;

pub type Identity = (PoolId, DiskId);

const WAIT_STEP: Duration = Duration::from_millis(50);
/// At boot, a drive that takes longer over one step is reported as late, and looked at again.
const BOOT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Prober {
    machine: Arc<dyn Machine>,
    /// The looks of [`Prober::glance`] whose answers have not been collected.
    glances: Mutex<BTreeMap<PathBuf, Probe<Vec<Identity>>>>,
    /// Grows when the looks that are under way become out of date.
    round: AtomicU64,
}

/// One call at a path, on a thread of its own.
struct Probe<T> {
    queue: Queue,
    result: Receiver<io::Result<T>>,
    began: Instant,
}

impl<T> Probe<T> {
    /// None if it is still getting on at `deadline`. It times out if one step outlasts `limit`.
    fn wait_until(&self, deadline: Instant, limit: Duration) -> Option<io::Result<T>> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            match self.result.recv_timeout(left.min(WAIT_STEP)) {
                Ok(result) => return Some(result),
                Err(RecvTimeoutError::Disconnected) => {
                    return Some(Err(io::Error::new(
                        io::ErrorKind::OutOfMemory,
                        "no thread could be started",
                    )));
                }
                Err(_) if self.queue.stalled_for(Lane::Read) > limit => {
                    return Some(Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer")));
                }
                Err(_) if left.is_zero() => return None,
                Err(_) => {}
            }
        }
    }

    fn wait(&self, limit: Duration) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_until(Instant::now() + WAIT_STEP, limit) {
                return result;
            }
        }
    }
}

/// The labelled folders in a directory.
pub fn identities(root: &dyn Backend) -> io::Result<Vec<Identity>> {
    let mut found: Vec<_> = root.list("")?.iter().filter_map(|name| label::parse_folder_name(name)).collect();
    found.sort_unstable();
    Ok(found)
}

/// The disk's path, given a folder of ours on it.
fn disk_of(folder: &Path) -> &Path {
    folder.parent().unwrap_or(folder)
}

impl Prober {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, glances: Mutex::default(), round: 0.into() }
    }

    /// Leaves hung calls behind: after a change of mounts, their paths may work again.
    pub fn start_afresh(&self) {
        self.round.fetch_add(1, SeqCst);
        self.glances.lock().clear();
    }

    fn start<T: Send + 'static>(
        &self,
        path: &Path,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Probe<T> {
        let ((done, result), queue) = (sync_channel(1), Queue::new(self.machine.open(path)));
        queue.submit(Lane::Read, move |root| {
            let result = call(root);
            root.release(true);
            let _ = done.send(result);
        });
        Probe { queue, result, began: Instant::now() }
    }

    /// Runs `call` at each path at once. Those where one step takes longer than `limit` give `TimedOut`.
    pub fn each<T: Send + 'static>(
        &self,
        paths: &[PathBuf],
        limit: Duration,
        call: fn(&dyn Backend) -> io::Result<T>,
    ) -> Vec<io::Result<T>> {
        let started: Vec<_> = paths.iter().map(|path| self.start(path, call)).collect();
        started.iter().map(|probe| probe.wait(limit)).collect()
    }

    pub fn run<T: Send + 'static>(
        &self,
        path: &Path,
        limit: Duration,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.start(path, call).wait(limit)
    }

    /// The labelled folders at each path, or none where that takes longer than `patience`. Such a look
    /// goes on, and a later call collects its answer, so a slow link neither holds us up nor is left out.
    pub fn glance(
        &self,
        paths: &[PathBuf],
        patience: Duration,
        limit: Duration,
    ) -> Vec<Option<io::Result<Vec<Identity>>>> {
        let round = self.round.load(SeqCst);
        let mut earlier = std::mem::take(&mut *self.glances.lock());
        let resume = |path: &PathBuf| earlier.remove(path).unwrap_or_else(|| self.start(path, identities));
        let probes: Vec<_> = paths.iter().map(resume).collect();
        let collect = |(path, probe): (&PathBuf, Probe<_>)| {
            let found = probe.wait_until(probe.began + patience, limit);
            let is_running = found
                .as_ref()
                .is_none_or(|found| found.is_err() && probe.queue.stalled_for(Lane::Read) > limit);
            let mut glances = self.glances.lock();
            if is_running && self.round.load(SeqCst) == round {
                glances.insert(path.clone(), probe);
            }
            found
        };
        paths.iter().zip(probes).map(collect).collect()
    }

    /// Checks that `path` can become a disk. A folder of `pool` counts only if `is_wanted`, which is
    /// told whether it holds shards. Returns the folders that may be erased.
    pub fn require_blank(
        &self,
        path: &Path,
        limit: Duration,
        pool: PoolId,
        is_wanted: impl Fn(DiskId, bool) -> bool,
    ) -> Result<Vec<Identity>> {
        config::check_mounted_as_fstab_says(path)?;
        let shown = escape_path(path);
        let found = self.run(path, limit, |root| {
            let has_shards = |(pool, disk): Identity| {
                root.list(&format!("{}/{SHARD_FOLDER}", label::folder_name(pool, disk)))
                    .map_or_else(|error| error.kind() != io::ErrorKind::NotFound, |files| !files.is_empty())
            };
            Ok(identities(root)?
                .into_iter()
                .map(|identity| (identity, has_shards(identity)))
                .collect::<Vec<_>>())
        });
        let found = found.map_err(|error| unusable(path, &error))?;
        let occupant =
            found.iter().find(|((owner, disk), has_shards)| *owner != pool || is_wanted(*disk, *has_shards));
        let Some(&((owner, disk), _)) = occupant else {
            return Ok(found.into_iter().map(|(identity, _)| identity).collect());
        };
        let whose = if owner == pool { "this pool" } else { "another pool" };
        Err(Error::Refused(format!(
            "{shown} is not blank: it holds a disk of {whose}; use a blank disk, or delete the folder {} in it if its data is no longer wanted",
            label::folder_name(owner, disk)
        )))
    }

    /// Labels a path that [`Prober::require_blank`] has passed.
    pub fn apply_label(
        &self,
        path: &Path,
        limit: Duration,
        label: Label,
        unwanted: Vec<Identity>,
    ) -> Result<()> {
        let labelled = self.run(path, limit, move |root| {
            for (pool, disk) in unwanted {
                label::erase(root, &label::folder_name(pool, disk))?;
            }
            label.apply_to(root)
        });
        labelled.map_err(|error| unusable(path, &error))
    }
}

pub fn unusable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::NotFound => "create the folder, or mount its drive",
        _ if is_out_of_room(error) => "free some room on it",
        io::ErrorKind::PermissionDenied => "check the drive and its permissions",
        _ if is_own_shortage(error) => {
            "the drive is not at fault, so raise this process's limits or free some memory"
        }
        _ => "check the drive and its permissions",
    };
    Error::Refused(format!("the disk {} cannot be used: {error}; {remedy}", escape_path(path)))
}

pub fn configured_paths(config: &Config) -> Vec<PathBuf> {
    config.disks().cloned().collect()
}

/// The configured paths where no disk of this pool is now.
pub fn absent_disks(config: &Config) -> Vec<PathBuf> {
    let (paths, tied) =
        (configured_paths(config), tied_pool(config, &StateDirectory(config.state_dir.clone())));
    let found = Prober::new(Arc::new(LocalMachine)).each(&paths, BOOT_PATIENCE, identities);
    let is_ours = |(pool, _): &Identity| tied.is_none_or(|tied| tied == *pool);
    let is_absent =
        |found: &io::Result<Vec<Identity>>| !found.as_ref().is_ok_and(|found| found.iter().any(is_ours));
    paths.into_iter().zip(found).filter(|(_, found)| is_absent(found)).map(|(path, _)| path).collect()
}

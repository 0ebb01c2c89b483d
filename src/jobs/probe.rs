//! Looking at paths that may hold a disk, a bare mountpoint, or something that hangs.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Error, Result};
use crate::config::{self, Config};
use crate::disk::label::{self, Label};
use crate::disk::{Backend, DiskId, Lane, LocalMachine, Machine, PoolId, Queue, SHARD_FOLDER};
use crate::text::escape_path;

pub type Identity = (PoolId, DiskId);

pub struct Prober {
    machine: Arc<dyn Machine>,
    queues: Mutex<BTreeMap<PathBuf, Queue>>,
}

/// The labelled folders in a directory.
pub fn identities(root: &dyn Backend) -> io::Result<Vec<Identity>> {
    let mut found: Vec<_> = root.list("")?.iter().filter_map(|name| label::parse_folder_name(name)).collect();
    found.sort_unstable();
    Ok(found)
}

impl Prober {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, queues: Mutex::default() }
    }

    /// Leaves hung calls behind: after a change of mounts, their paths may work again.
    pub fn start_afresh(&self) {
        self.queues.lock().clear();
    }

    fn start<T: Send + 'static>(
        &self,
        path: &Path,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> Receiver<io::Result<T>> {
        let (done, result) = sync_channel(1);
        let mut queues = self.queues.lock();
        let queue = queues.entry(path.to_owned()).or_insert_with(|| Queue::new(self.machine.open(path)));
        if queue.stalled_for(Lane::Read) < Duration::from_secs(1) {
            queue.submit(Lane::Read, move |root| {
                let result = call(root);
                root.release(true);
                let _ = done.send(result);
            });
        }
        result
    }

    /// Runs `call` at each path at once. Those that take longer than `limit` give `TimedOut`.
    pub fn each<T: Send + 'static>(
        &self,
        paths: &[PathBuf],
        limit: Duration,
        call: fn(&dyn Backend) -> io::Result<T>,
    ) -> Vec<io::Result<T>> {
        let deadline = Instant::now() + limit;
        let started: Vec<_> = paths.iter().map(|path| self.start(path, call)).collect();
        started
            .iter()
            .map(|result| wait(result, deadline.saturating_duration_since(Instant::now())))
            .collect()
    }

    /// On a queue of its own, so that `start_afresh` cannot drop it.
    pub fn run<T: Send + 'static>(
        &self,
        path: &Path,
        limit: Duration,
        call: impl FnOnce(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let own = Self::new(self.machine.clone());
        wait(&own.start(path, call), limit)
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
        _ => "check the drive and its permissions",
    };
    Error::Refused(format!("the disk {} cannot be used: {error}; {remedy}", escape_path(path)))
}

fn wait<T>(result: &Receiver<io::Result<T>>, limit: Duration) -> io::Result<T> {
    result
        .recv_timeout(limit)
        .unwrap_or_else(|_| Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer")))
}

pub fn configured_paths(config: &Config) -> Vec<PathBuf> {
    config.disks().cloned().collect()
}

/// The configured paths where no labelled disk is now.
pub fn absent_disks(config: &Config) -> Vec<PathBuf> {
    let paths = configured_paths(config);
    let found = Prober::new(Arc::new(LocalMachine)).each(&paths, Duration::from_secs(1), identities);
    let is_absent = |found: &io::Result<Vec<Identity>>| !found.as_ref().is_ok_and(|found| !found.is_empty());
    paths.into_iter().zip(found).filter(|(_, found)| is_absent(found)).map(|(path, _)| path).collect()
}

//! Calls at paths that may hang, each on a thread of its own and with a time limit.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::is_bucket;
use crate::disk::{Backend, DiskId, Lane, Machine, PoolId, Queue, label};

/// A look at a bucket is paid for, so the pause before the next doubles, from the first of these to the second.
const BUCKET_PAUSES: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));

/// Whose a labelled folder is, by its name.
pub type Identity = (PoolId, DiskId);

pub struct Prober {
    machine: Arc<dyn Machine>,
    /// The looks of [`Prober::glance`] whose answers have not been collected.
    glances: Mutex<BTreeMap<PathBuf, Probe<Vec<Identity>>>>,
    /// For each bucket that is being looked for: when its last look ended, and the pause before the next.
    pauses: Mutex<BTreeMap<PathBuf, (Instant, Duration)>>,
    /// Counts the calls of [`Prober::start_afresh`], each of which makes the looks that are under way out
    /// of date.
    round: AtomicU64,
}

/// One call at a path, on a thread of its own.
pub(super) struct Probe<T> {
    queue: Queue,
    result: Receiver<io::Result<T>>,
    began: Instant,
}

impl<T> Probe<T> {
    /// Returns None if the call is still getting on at `deadline`. It times out if one step outlasts `limit`.
    fn wait_until(&self, deadline: Instant, limit: Duration) -> Option<io::Result<T>> {
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            if let Some(result) = self.wait_a_step(left, limit) {
                return Some(result);
            }
            if left.is_zero() {
                return None;
            }
        }
    }

    pub(super) fn wait(&self, limit: Duration) -> io::Result<T> {
        loop {
            if let Some(result) = self.wait_a_step(Duration::MAX, limit) {
                return result;
            }
        }
    }

    /// Waits for the result for up to `longest`, but not beyond when the call's present step reaches `limit`.
    fn wait_a_step(&self, longest: Duration, limit: Duration) -> Option<io::Result<T>> {
        let until_stalled = limit.saturating_sub(self.queue.stalled_for(Lane::Read));
        match self.result.recv_timeout(longest.min(until_stalled)) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(io::Error::new(io::ErrorKind::OutOfMemory, "no thread could be started")))
            }
            Err(RecvTimeoutError::Timeout) => (self.queue.stalled_for(Lane::Read) > limit)
                .then(|| Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))),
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
pub(super) fn disk_of(folder: &Path) -> &Path {
    folder.parent().unwrap_or(folder)
}

impl Prober {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, glances: Mutex::default(), pauses: Mutex::default(), round: 0.into() }
    }

    /// Forgets the looks that are under way. After a change of mounts, a path where one hangs may work
    /// again.
    pub fn start_afresh(&self) {
        self.round.fetch_add(1, SeqCst);
        self.glances.lock().clear();
        self.pauses.lock().clear();
    }

    pub(super) fn start<T: Send + 'static>(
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

    /// The labelled folders at each path, or None where the look takes longer than `patience`. Such a look
    /// goes on, and a later call collects its answer, so a disk on a slow link neither holds the caller up
    /// nor is left out. A bucket that has just been looked at gives None too.
    pub fn glance(
        &self,
        paths: &[PathBuf],
        patience: Duration,
        limit: Duration,
    ) -> Vec<Option<io::Result<Vec<Identity>>>> {
        let round = self.round.load(SeqCst);
        let mut earlier = std::mem::take(&mut *self.glances.lock());
        self.pauses.lock().retain(|path, _| paths.contains(path));
        let is_due =
            |path: &Path| self.pauses.lock().get(path).is_none_or(|(ended, pause)| ended.elapsed() >= *pause);
        let resume = |path: &PathBuf| {
            earlier.remove(path).or_else(|| is_due(path).then(|| self.start(path, identities)))
        };
        let probes: Vec<_> = paths.iter().map(resume).collect();
        let collect = |(path, probe): (&PathBuf, Option<Probe<_>>)| {
            let probe = probe?;
            let found = probe.wait_until(probe.began + patience, limit);
            let is_running = found
                .as_ref()
                .is_none_or(|found| found.is_err() && probe.queue.stalled_for(Lane::Read) > limit);
            let mut glances = self.glances.lock();
            if is_running && self.round.load(SeqCst) == round {
                glances.insert(path.clone(), probe);
            } else if is_bucket(path) {
                let (mut pauses, (first, longest)) = (self.pauses.lock(), BUCKET_PAUSES);
                let pause = pauses.get(path).map_or(first, |(_, last)| longest.min(*last * 2));
                pauses.insert(path.clone(), (Instant::now(), pause));
            }
            found
        };
        paths.iter().zip(probes).map(collect).collect()
    }
}

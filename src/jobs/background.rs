//! The threads of a mounted pool, and the pacing and listing of all long jobs.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::progress::Progress;
use super::{Error, Pool};
use crate::disk::{Lane, release_idle_memory};
use crate::pool::Watch;
use crate::pool::report::JobStatus;
use crate::pool::report::Status;
use crate::store;
use crate::text::escape_path;

const TICK: Duration = Duration::from_millis(250);
/// With a tick and the commit itself, a change is durable within five seconds.
const COMMIT_AFTER: Duration = Duration::from_millis(3500);
const RETRY_AFTER: Duration = Duration::from_secs(30);
const STOP_WAIT: Duration = Duration::from_secs(2);
/// While users are active, a job rests this many times as long as it works.
const REST_FACTOR: u32 = 5;
const LONGEST_REST: Duration = Duration::from_millis(100);

struct Running {
    name: &'static str,
    progress: Arc<Progress>,
    is_asked_for: bool,
}

#[derive(Default)]
pub struct Background {
    stopping: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
    running: Mutex<Vec<Running>>,
    /// The bytes that each job had to leave for later, when it last ran.
    waiting: Mutex<BTreeMap<&'static str, u64>>,
}

impl Background {
    pub fn ask_to_stop(&self) {
        self.stopping.store(true, SeqCst);
        self.threads.lock().iter().for_each(|thread| thread.thread().unpark());
    }

    /// A thread that waits for a hung disk is left behind. The store refuses whatever it does next.
    pub fn wait_until_stopped(&self) {
        let (threads, began) = (std::mem::take(&mut *self.threads.lock()), Instant::now());
        while !threads.iter().all(JoinHandle::is_finished) && began.elapsed() < STOP_WAIT {
            thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn jobs(&self) -> Vec<JobStatus> {
        let status = |job: &Running| {
            let (done_bytes, total_bytes) = job.progress.get();
            JobStatus { name: job.name.into(), done_bytes, total_bytes, waiting: None }
        };
        self.running.lock().iter().map(status).filter(|job| job.total_bytes > 0).collect()
    }

    /// `replace` heals, and then finishes a reshape.
    fn is_taken_over(&self, name: &str) -> bool {
        let takes_over = |other: &str| other == name || (other, name) == ("heal", "reshape");
        self.running.lock().iter().any(|job| job.is_asked_for && takes_over(job.name))
    }
}

/// A running job. It is listed in the pool's status until dropped.
pub struct Job<'a> {
    pool: &'a Runner,
    name: &'static str,
    listed: Arc<Progress>,
    /// Of whoever asked for it. A job that nobody asked for gives way to those.
    watcher: Option<&'a Progress>,
    working_since: Cell<Instant>,
}

impl Job<'_> {
    pub fn is_asked_for(&self) -> bool {
        self.watcher.is_some()
    }

    pub fn add_work(&self, bytes: u64) {
        self.watcher.into_iter().chain([&*self.listed]).for_each(|progress| progress.add_work(bytes));
    }

    /// Says how much it could not do safely. `status` shows that until the job has run again.
    pub fn leave_waiting(&self, bytes: u64) {
        self.pool.background.waiting.lock().insert(self.name, bytes);
    }

    /// Counts work as done, and fails if the job is to stop.
    pub fn advance(&self, bytes: u64) -> store::Result<()> {
        self.watcher.into_iter().chain([&*self.listed]).for_each(|progress| progress.advance(bytes));
        let background = &self.pool.background;
        let is_unwanted =
            self.watcher.map_or_else(|| background.is_taken_over(self.name), Progress::is_cancelled);
        if is_unwanted || background.stopping.load(SeqCst) { Err(store::Error::Cancelled) } else { Ok(()) }
    }

    /// The same, after making way for users.
    pub fn pace(&self, bytes: u64) -> store::Result<()> {
        if self.pool.store.is_in_use() {
            thread::sleep((self.working_since.get().elapsed() * REST_FACTOR).min(LONGEST_REST));
        }
        self.working_since.set(Instant::now());
        self.advance(bytes)
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        self.pool.background.running.lock().retain(|job| !Arc::ptr_eq(&job.progress, &self.listed));
    }
}

/// Logs a lasting trouble once.
fn log_change(last: &mut Option<String>, what: &str, outcome: Result<(), Error>) {
    let now = outcome
        .err()
        .filter(|error| !matches!(error, Error::Store(store::Error::Cancelled)))
        .map(|error| error.to_string());
    if let Some(error) = now.as_ref().filter(|_| now != *last) {
        log::warn!("{what}: {error}");
    }
    *last = now;
}

/// Runs the jobs of one pool, and lists them in its status.
pub struct Runner {
    pool: Arc<Pool>,
    background: Background,
}

impl std::ops::Deref for Runner {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl Runner {
    pub fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self { pool: pool.clone(), background: Background::default() })
    }

    pub fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub fn status(&self) -> Status {
        Status { jobs: self.jobs(), ..self.pool.status() }
    }

    /// Stops all work, and closes the pool.
    pub fn close(&self) -> Result<(), Error> {
        self.background.ask_to_stop();
        self.pool.close_after(|| self.background.wait_until_stopped())
    }

    pub(super) fn job<'a>(&'a self, name: &'static str, watcher: Option<&'a Progress>) -> Job<'a> {
        let listed = Arc::new(Progress::default());
        self.background.running.lock().push(Running {
            name,
            progress: listed.clone(),
            is_asked_for: watcher.is_some(),
        });
        Job { pool: self, name, listed, watcher, working_since: Cell::new(Instant::now()) }
    }

    /// The jobs that are running, and those that wait.
    pub(super) fn jobs(&self) -> Vec<JobStatus> {
        let mut jobs = self.background.jobs();
        let has_unhealed = || self.store.assess().is_ok_and(|found| found.unhealed_bytes > 0);
        let mut waiting = self.background.waiting.lock().clone();
        waiting.retain(|name, bytes| *bytes > 0 && (*name != "heal" || has_unhealed()));
        let is_reshaping = self.store.shape().record.reshaping;
        let has_stalled = waiting.remove("reshape").is_some();
        let reshape = is_reshaping
            .then(|| JobStatus { waiting: has_stalled.then(|| self.obstacle()), ..self.reshape_at_rest() });
        let waits = |(name, total_bytes): (&str, u64)| JobStatus {
            name: name.into(),
            done_bytes: 0,
            total_bytes,
            waiting: Some(self.obstacle()),
        };
        for job in waiting.into_iter().map(waits).chain(reshape) {
            if jobs.iter().all(|running| running.name != job.name) {
                jobs.push(job);
            }
        }
        jobs
    }

    /// Why bytes cannot be moved or rebuilt now.
    pub(super) fn obstacle(&self) -> String {
        let (store, shape) = (&self.store, self.store.shape());
        let paths = self.disk_paths(&shape.record);
        let away = shape
            .record
            .disks
            .iter()
            .filter(|disk| !disk.draining && self.disks.online_link(disk.id).is_none());
        let away: Vec<_> = away.map(|disk| escape_path(&paths[&disk.id])).collect();
        if !away.is_empty() {
            let disks = away.join(", ");
            format!("a copy made without {disks} would survive fewer losses; bring that back, or replace it")
        } else if store.assess().is_ok_and(|found| !found.unreadable.is_empty()) {
            "some data is unreadable; `stratusfs damaged` names the files to restore or delete".into()
        } else {
            "a disk has no room for the copies; delete files, or add disks".into()
        }
    }

    /// Starts timed commits, the watch on the disks, healing, reshaping and gc.
    pub fn start(self: &Arc<Self>) {
        self.store.note_mounted();
        let works = [
            ("commit", Self::keep_committing as fn(&Self)),
            ("watch", Self::keep_watching),
            ("adopt", Self::keep_adopting),
            ("heal", Self::keep_healing),
            ("reshape", Self::keep_reshaping),
            ("gc", Self::keep_collecting),
        ];
        for (name, work) in works {
            let pool = self.clone();
            match thread::Builder::new().name(name.into()).spawn(move || work(&pool)) {
                Ok(thread) => self.background.threads.lock().push(thread),
                Err(error) => self.store.close_for_writing(format!("a thread could not be started: {error}")),
            }
        }
    }

    fn is_running(&self) -> bool {
        !self.background.stopping.load(SeqCst)
    }

    fn rest(&self, time: Duration) -> bool {
        if self.is_running() {
            thread::park_timeout(time);
        }
        self.is_running()
    }

    fn keep_committing(&self) {
        let store = &self.store;
        let (mut clean_at, mut trouble, mut at_once) = (Instant::now(), None, false);
        while self.is_running() {
            let (wanted, until) =
                (store.commit_wanted(), Instant::now() + if at_once { Duration::ZERO } else { TICK });
            let seen = wanted.count();
            crate::event::wait_until(&[wanted], Some(until), || wanted.count() != seen);
            let journal = self.meta.summary();
            let disks_changed = journal.epoch_due || journal.members != store.members();
            let is_due = disks_changed || journal.checkpoint_due || store.is_buffer_full();
            at_once = false;
            if !store.has_epoch() || !is_due && !store.has_uncommitted() {
                clean_at = Instant::now();
            } else if clean_at.elapsed() >= COMMIT_AFTER
                || is_due && (trouble.is_none() || store.check_writable().is_ok())
            {
                clean_at = Instant::now();
                log_change(&mut trouble, "changes cannot be committed", store.commit().map_err(Error::from));
                at_once = trouble.is_none() && (store.is_buffer_full() || self.meta.summary().checkpoint_due);
            }
        }
    }

    fn keep_watching(&self) {
        let watch = Watch::new();
        while self.is_running() {
            let links = self.disks.sound_links();
            watch.follow(&links);
            links.iter().for_each(|link| _ = link.is_hung(Lane::Read) || link.is_hung(Lane::Sync));
            self.fs.reader.prefetcher.drop_unused();
            release_idle_memory();
            // In short waits, since an unmount waits for this thread.
            if (0..5).any(|_| !self.is_running() || watch.wait(TICK / 5)) && self.is_running() {
                self.recheck_disks();
            }
        }
    }

    fn keep_adopting(&self) {
        while self.rest(TICK) {
            self.adopt_disks();
        }
    }

    /// Runs `work` when what it `sees` has changed, so that a pool that is beyond help can still be
    /// idle. If it fails, or returns false, it is also tried again after a while.
    fn keep_at<T: PartialEq>(
        &self,
        name: &'static str,
        sees: impl Fn() -> Option<T>,
        work: impl Fn(&Job) -> Result<bool, Error>,
    ) {
        let (mut seen, mut retry_at, mut trouble) = (None, None, None);
        while self.rest(TICK) {
            let Some(situation) = sees() else {
                seen = None;
                continue;
            };
            let situation = Some((situation, self.disks.changes()));
            let is_due = seen != situation || retry_at.is_some_and(|at| Instant::now() > at);
            if is_due && self.store.check_writable().is_ok() && !self.background.is_taken_over(name) {
                let outcome = work(&self.job(name, None));
                seen = situation.filter(|_| !matches!(outcome, Err(Error::Store(store::Error::Cancelled))));
                retry_at = (!matches!(outcome, Ok(true))).then(|| Instant::now() + RETRY_AFTER);
                log_change(&mut trouble, &format!("{name} has paused"), outcome.map(drop));
            }
        }
    }

    fn keep_healing(&self) {
        let sees = || {
            self.inspect_disks();
            let (unhealed_bytes, overdue) = (self.store.assess().ok()?.unhealed_bytes, self.overdue_disks());
            (unhealed_bytes > 0 || !overdue.is_empty()).then_some((unhealed_bytes, overdue))
        };
        self.keep_at("heal", sees, |job| {
            let report = self.heal_segments(job, &self.overdue_disks())?;
            // Room may come free unnoticed, but a disk's return is a change.
            Ok(report.shards_waiting == 0
                || self.store.members().len() < self.store.shape().record.disks.len())
        });
    }

    fn keep_reshaping(&self) {
        let unhealed_bytes = || Some(self.store.assess().ok()?.unhealed_bytes);
        let sees = || self.store.shape().record.reshaping.then(|| unhealed_bytes() == Some(0));
        self.keep_at("reshape", sees, |job| self.finish_reshape(job).map(|()| true));
    }

    fn keep_collecting(&self) {
        let (mut seen, mut looks_left, mut trouble) = (None, 0, None);
        let mut pause = Duration::from_secs(1);
        while self.rest(pause) {
            if self.store.check_writable().is_err() {
                continue;
            }
            let _ = self.fs.reap_orphans();
            // A few looks after each commit or change of disks, since open segments must first fall idle.
            let head = Some((self.meta.summary().head, self.disks.changes()));
            looks_left = if std::mem::replace(&mut seen, head) == head { looks_left.max(1) - 1 } else { 4 };
            if looks_left > 0 {
                let outcome = self
                    .collect_in_background()
                    .map(|search_time| pause = (search_time * 50).max(Duration::from_secs(1)));
                log_change(&mut trouble, "gc has paused", outcome);
            }
        }
    }
}

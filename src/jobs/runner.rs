//! The one runner, which steps, cancels and lists the jobs of a pool. It knows no job by name.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::job::{AtRest, Job, Step, Tally, obstacle};
use super::meter::Meter;
use super::progress::{Progress, Rate};
use crate::event::{Event, wait_until};
use crate::pool::report::JobStatus;
use crate::pool::{Pool, Result};
use crate::store;

/// How long closing waits for the background threads.
const STOP_WAIT: Duration = Duration::from_secs(2);

pub struct Runner {
    pool: Arc<Pool>,
    running: Mutex<Vec<Arc<Running>>>,
    /// By job, the bytes that had to wait when it last ran to its end.
    waiting: Mutex<BTreeMap<&'static str, u64>>,
    command_ended: Event,
    is_stopping: AtomicBool,
    stop_wanted: Event,
    threads: Arc<Threads>,
}

struct Running {
    name: &'static str,
    includes: &'static [&'static str],
    progress: Progress,
    rate: Mutex<Rate>,
    is_asked_for: bool,
}

impl Running {
    fn mark_rate(&self) {
        if let (done_bytes, 1..) = self.progress.get() {
            self.rate.lock().mark(Instant::now(), done_bytes);
        }
    }

    /// None until the job knows how much it has to do.
    fn status(&self) -> Option<JobStatus> {
        let (rate, (done_bytes, total_bytes)) = (self.rate.lock(), self.progress.get());
        let bytes_per_second = rate.bytes_per_second(Instant::now(), done_bytes);
        let seconds_left =
            bytes_per_second.filter(|rate| *rate > 0).map(|rate| (total_bytes - done_bytes).div_ceil(rate));
        let name = self.name.into();
        (total_bytes > 0).then_some(JobStatus {
            name,
            done_bytes,
            total_bytes,
            waiting: None,
            bytes_per_second,
            seconds_left,
        })
    }
}

/// Keeps a job in the runner's list until it is dropped, as it is even if the job panics.
struct Listing<'a> {
    runner: &'a Runner,
    job: Arc<Running>,
}

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        self.runner.running.lock().retain(|other| !Arc::ptr_eq(other, &self.job));
        if self.job.is_asked_for {
            self.runner.command_ended.signal();
        }
    }
}

#[derive(Default)]
struct Threads {
    alive: AtomicUsize,
    ended: Event,
}

/// Counts a thread as alive until it is dropped.
struct Alive(Arc<Threads>);

impl Drop for Alive {
    fn drop(&mut self) {
        self.0.alive.fetch_sub(1, SeqCst);
        self.0.ended.signal();
    }
}

impl Runner {
    pub fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            running: Mutex::default(),
            waiting: Mutex::default(),
            command_ended: Event::default(),
            is_stopping: false.into(),
            stop_wanted: Event::default(),
            threads: Arc::default(),
        })
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Runs a job to its end, on this thread. `watcher` belongs to the command that asked for the job,
    /// and can cancel it. A job with no watcher is cancelled when a command takes over its work.
    pub(super) fn run<J: Job>(&self, mut job: J, watcher: Option<&Progress>) -> Result<J::Report> {
        let (pool, name, listing) = (self.pool(), job.name(), self.list(&job, watcher.is_some()));
        let must_stop =
            || self.is_stopping() || watcher.map_or_else(|| self.is_taken_over(name), Progress::is_cancelled);
        let meter = Meter::new(&pool.store, &listing.job.progress, watcher, &must_stop);
        let error = loop {
            match job.step(pool, &meter) {
                Ok(Step::Continue) if must_stop() => break store::Error::Cancelled.into(),
                Ok(Step::Continue) => listing.job.mark_rate(),
                Ok(Step::Done(report)) => {
                    self.waiting.lock().remove(name);
                    return Ok(report);
                }
                Ok(Step::Waits { bytes, outcome }) => {
                    self.waiting.lock().insert(name, bytes);
                    return outcome;
                }
                Err(error) => break error,
            }
        };
        job.wind_up(pool).and(Err(error))
    }

    fn list(&self, job: &impl Job, is_asked_for: bool) -> Listing<'_> {
        let (name, includes) = (job.name(), job.includes());
        let job = Arc::new(Running {
            name,
            includes,
            progress: Progress::default(),
            rate: Mutex::default(),
            is_asked_for,
        });
        self.running.lock().push(job.clone());
        Listing { runner: self, job }
    }

    /// Whether a command is doing the work of the job with this name.
    pub(super) fn is_taken_over(&self, name: &str) -> bool {
        let does_the_work = |job: &Running| job.name == name || job.includes.contains(&name);
        self.running.lock().iter().any(|job| job.is_asked_for && does_the_work(job))
    }

    /// Signalled when a job that a command asked for has ended, so that those which gave way can resume.
    pub(super) fn command_ended(&self) -> &Event {
        &self.command_ended
    }

    /// The jobs that are running, and then those of `resumable` that have work left.
    pub(super) fn jobs(&self, resumable: &[AtRest]) -> Vec<JobStatus> {
        let status = |name: &str, Tally { done_bytes, total_bytes }, waiting| JobStatus {
            name: name.into(),
            done_bytes,
            total_bytes,
            waiting,
            bytes_per_second: None,
            seconds_left: None,
        };
        let mut jobs: Vec<_> = self.running.lock().iter().filter_map(|job| job.status()).collect();
        for AtRest { name, tally } in resumable {
            let waiting = self.waiting.lock().get(name).copied();
            if jobs.iter().all(|listed| listed.name != *name)
                && let Some(tally) = tally(&self.pool, waiting)
            {
                jobs.push(status(name, tally, waiting.map(|_| obstacle(&self.pool))));
            }
        }
        jobs
    }

    /// Starts a thread that closing will wait for. `work` must end once the runner is stopping.
    pub(super) fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.threads.alive.fetch_add(1, SeqCst);
        let alive = Alive(self.threads.clone());
        let work = move || {
            let _alive = alive;
            work()
        };
        thread::Builder::new().name(name.into()).spawn(work).map(drop)
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Like [`wait_until`], but it also ends when the runner is stopping.
    pub(super) fn wait(&self, events: &[&Event], deadline: Option<Instant>, holds: impl Fn() -> bool) {
        wait_until(&[events, &[&self.stop_wanted]].concat(), deadline, || self.is_stopping() || holds());
    }

    /// Stops every job, and closes the pool. A thread that waits for a hung disk is left behind, and the
    /// store refuses whatever it does next.
    pub fn close(&self) -> Result<()> {
        self.is_stopping.store(true, SeqCst);
        self.stop_wanted.signal();
        self.pool.store.moving.remember_scattered();
        self.pool.close_after(|| {
            let Threads { alive, ended } = &*self.threads;
            wait_until(&[ended], Some(Instant::now() + STOP_WAIT), || alive.load(SeqCst) == 0);
        })
    }
}

//! A disk's own queues and threads, so that a disk that hangs holds up nobody else.
//!
//! Threads start on demand and end when idle. A job that is refused or discarded is dropped unrun,
//! which its owner sees as a closed channel.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::backend::Backend;
use super::profile::Profile;
use super::turns::{Call, Terms, Turns};

const MAX_WAITING_JOBS: usize = 16384;
/// How often an idle thread closes the descriptors that have aged, so that the drive can be unmounted.
const RELEASE_INTERVAL: Duration = Duration::from_millis(150);
const THREAD_LIFETIME_IDLE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads run several at once, in any order.
    Read,
    /// Writes run one at a time, in order.
    Write,
    /// Syncs run one at a time, in order. They have their own lane so that writes go on during a sync.
    Sync,
}

impl Lane {
    fn max_threads(self, profile: &Profile) -> usize {
        if self == Lane::Read { profile.read_threads } else { 1 }
    }
}

type Job = Box<dyn FnOnce(&dyn Backend) + Send>;

/// When a thread's job last got on.
type Pulse = Arc<Mutex<Instant>>;

thread_local! {
    static PULSE: Pulse = Arc::new(Mutex::new(Instant::now()));
}

/// Tells the queue that this thread's job has got on. A backend calls this before each step that may
/// block, so that a timeout bounds one step, and never a job whose length grows with the pool.
pub fn note_progress() {
    PULSE.with(|pulse| *pulse.lock() = Instant::now());
}

#[derive(Default)]
struct LaneState {
    waiting: VecDeque<Job>,
    threads: usize,
    /// When each running job last got on.
    running: Vec<Pulse>,
    released: Option<Instant>,
}

struct State {
    lanes: [LaneState; 3],
    /// The reads of shards. They run in the read lane, after whatever else waits there.
    turns: Turns<Job>,
    closed: bool,
}

impl State {
    fn waiting(&self, lane: Lane) -> usize {
        self.lanes[lane as usize].waiting.len() + if lane == Lane::Read { self.turns.waiting() } else { 0 }
    }

    /// The lane's next job, if it may begin. Writes only fill the page cache, so it is their sync that
    /// takes a turn on the drive.
    fn next_job(&mut self, lane: Lane) -> Option<(Job, Option<Call>)> {
        let waiting = &mut self.lanes[lane as usize].waiting;
        match lane {
            Lane::Read if waiting.is_empty() => {
                self.turns.begin_read(Instant::now()).map(|(job, call)| (job, Some(call)))
            }
            Lane::Sync if !waiting.is_empty() => {
                let call = self.turns.begin_program_call(Instant::now())?;
                Some((waiting.pop_front()?, Some(call)))
            }
            _ => Some((waiting.pop_front()?, None)),
        }
    }
}

struct Shared {
    backend: Arc<dyn Backend>,
    state: Mutex<State>,
    wake: [Condvar; 3],
    thread_ended: Condvar,
}

pub struct Queue(Arc<Shared>);

impl Queue {
    pub fn new(backend: Arc<dyn Backend>) -> Self {
        let state = State { lanes: Default::default(), turns: Turns::new(), closed: false };
        Self(Arc::new(Shared {
            backend,
            state: Mutex::new(state),
            wake: Default::default(),
            thread_ended: Condvar::new(),
        }))
    }

    pub fn backend(&self) -> &dyn Backend {
        &*self.0.backend
    }

    pub fn submit(&self, lane: Lane, job: impl FnOnce(&dyn Backend) + Send + 'static) {
        self.enqueue(lane, job, |state, job| state.lanes[lane as usize].waiting.push_back(job));
    }

    /// Queues a read of shards: for a long job on these terms, or else for a program.
    pub fn submit_in_turn(&self, terms: Option<Terms>, job: impl FnOnce(&dyn Backend) + Send + 'static) {
        self.enqueue(Lane::Read, job, |state, job| state.turns.add(job, terms));
    }

    fn enqueue(
        &self,
        lane: Lane,
        job: impl FnOnce(&dyn Backend) + Send + 'static,
        add: impl FnOnce(&mut State, Job),
    ) {
        let mut state = self.0.state.lock();
        if state.closed || state.waiting(lane) >= MAX_WAITING_JOBS {
            drop(state);
            return;
        }
        if self.0.backend.is_instant() {
            drop(state);
            return job(self.backend());
        }
        add(&mut state, Box::new(job));
        let (waiting, own) = (state.waiting(lane), &mut state.lanes[lane as usize]);
        if own.threads < lane.max_threads(self.0.backend.profile()).min(own.running.len() + waiting) {
            let shared = self.0.clone();
            let thread = std::thread::Builder::new().name(format!("disk-{lane:?}").to_lowercase());
            if thread.spawn(move || shared.work(lane)).is_ok() {
                own.threads += 1;
            } else if own.threads == 0 {
                drop(state);
                return self.discard(lane);
            }
        }
        drop(state);
        self.0.wake[lane as usize].notify_one();
    }

    /// The longest that a running job has been waiting for its present step.
    pub fn stalled_for(&self, lane: Lane) -> Duration {
        let state = self.0.state.lock();
        state.lanes[lane as usize]
            .running
            .iter()
            .map(|pulse| pulse.lock().elapsed())
            .max()
            .unwrap_or_default()
    }

    pub fn depth(&self, lane: Lane) -> usize {
        let state = self.0.state.lock();
        state.waiting(lane) + state.lanes[lane as usize].running.len()
    }

    pub fn discard(&self, lane: Lane) {
        let mut state = self.0.state.lock();
        let shard_reads = (lane == Lane::Read).then(|| state.turns.take_all());
        let _dropped_unlocked = (shard_reads, std::mem::take(&mut state.lanes[lane as usize].waiting));
        drop(state);
    }

    /// Refuses further jobs. The threads let go of the disk as they end.
    pub fn close(&self) {
        self.0.state.lock().closed = true;
        for lane in [Lane::Read, Lane::Write, Lane::Sync] {
            self.discard(lane);
            self.0.wake[lane as usize].notify_all();
        }
    }

    /// Waits until no thread is left that could still touch the disk. Returns false if `limit` passes first.
    pub fn wait_until_ended(&self, limit: Duration) -> bool {
        let has_threads = |state: &mut State| state.lanes.iter().any(|lane| lane.threads > 0);
        let mut state = self.0.state.lock();
        self.0.thread_ended.wait_while_for(&mut state, has_threads, limit);
        !has_threads(&mut state)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    fn work(&self, lane: Lane) {
        let index = lane as usize;
        let mut state = self.state.lock();
        let mut last_job = Instant::now();
        let mut holds_descriptors = true;
        while !state.closed {
            let (waiting, own) = (state.waiting(lane), &mut state.lanes[index]);
            let is_due = own.released.is_none_or(|released| released.elapsed() > RELEASE_INTERVAL);
            if is_due && waiting == 0 {
                own.released = Some(Instant::now());
                // Closing a written file syncs it, which no read may have to wait for.
                let release = || match lane {
                    Lane::Read => self.backend.release_readers(),
                    _ => self.backend.release(false),
                };
                self.timed(&mut state, index, || holds_descriptors = release());
            }
            if let Some((job, call)) = state.next_job(lane) {
                self.timed(&mut state, index, || job(&*self.backend));
                if let Some(call) = call {
                    self.end_call(&mut state, call);
                }
                (last_job, holds_descriptors) = (Instant::now(), true);
            } else if last_job.elapsed() > THREAD_LIFETIME_IDLE
                && state.waiting(lane) == 0
                && (!holds_descriptors || state.lanes[index].threads > 1)
            {
                state.lanes[index].threads -= 1;
                self.thread_ended.notify_all();
                return;
            } else if !state.closed {
                self.wake[index].wait_for(&mut state, RELEASE_INTERVAL);
            }
        }
        MutexGuard::unlocked(&mut state, || self.backend.release(true));
        state.lanes[index].threads -= 1;
        self.thread_ended.notify_all();
    }

    /// A turn can also end while a call hangs. The threads see that when they next wake to close descriptors.
    fn end_call(&self, state: &mut State, call: Call) {
        state.turns.end(call, Instant::now());
        for lane in [Lane::Read, Lane::Sync] {
            if state.turns.holds_calls() && state.waiting(lane) > 0 {
                self.wake[lane as usize].notify_all();
            }
        }
    }

    fn timed(&self, state: &mut MutexGuard<State>, lane: usize, work: impl FnOnce()) {
        note_progress();
        let own = PULSE.with(Pulse::clone);
        state.lanes[lane].running.push(own.clone());
        MutexGuard::unlocked(state, work);
        state.lanes[lane].running.retain(|other| !Arc::ptr_eq(other, &own));
    }
}

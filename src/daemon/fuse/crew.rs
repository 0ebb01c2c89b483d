//! Which FUSE threads listen for requests.
//!
//! Most of a small request's time goes on waking threads. So while requests are short and come one
//! at a time, one thread takes them all, and polls briefly for the next; the others rest here, where
//! the kernel cannot wake them. They all listen again when a request is long, when requests queue
//! up, and when all is quiet, which is also how they learn of an unmount.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How many threads serve the session.
pub const THREADS: usize = 10;
const POLL_FOR: Duration = Duration::from_micros(120);
/// After a poll that found nothing, no thread polls for this many requests.
const POLLS_SKIPPED: u32 = 8;
/// How long a request can wait behind another before more threads are called.
const STUCK_AFTER: Duration = Duration::from_millis(1);
const QUIET_AFTER: Duration = Duration::from_millis(20);
const CROWDED_FOR: Duration = Duration::from_millis(50);

struct State {
    /// Threads that are neither serving nor resting.
    listening: usize,
    resting: usize,
    /// Counts how often the resting threads have been called back to listen.
    calls: u64,
    last_request: Instant,
    crowded_until: Instant,
    polls_to_skip: u32,
}

pub struct Crew {
    /// The FUSE device, to poll. It is set once the session exists, unless the machine has only one core.
    pub device: OnceLock<OwnedFd>,
    state: Mutex<State>,
    called: Condvar,
}

/// A request being served. Drop it after the reply: its thread may then rest.
pub struct Shift<'a>(&'a Crew);

impl Crew {
    pub fn new(threads: usize) -> Self {
        let now = Instant::now();
        let state = State {
            listening: threads,
            resting: 0,
            calls: 0,
            last_request: now,
            crowded_until: now,
            polls_to_skip: 0,
        };
        Self { device: OnceLock::new(), state: Mutex::new(state), called: Condvar::new() }
    }

    pub fn begin(&self) -> Shift<'_> {
        self.begin_as(false)
    }

    pub fn begin_as(&self, is_long: bool) -> Shift<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.last_request = Instant::now();
        if is_long || state.listening == 0 && self.is_request_waiting() {
            state.crowded_until = state.last_request + CROWDED_FOR;
            self.call_all(&mut state);
        }
        Shift(self)
    }

    /// For a request that has no reply, and may come in a batch, so that its thread must not rest after it.
    /// Meanwhile the thread does not count as listening, and so others are called if it takes long.
    pub fn step_out(&self, serve: impl FnOnce()) {
        self.state.lock().listening -= 1;
        serve();
        self.state.lock().listening += 1;
    }

    fn is_request_waiting(&self) -> bool {
        self.device.get().is_some_and(|device| {
            poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }

    fn call_all(&self, state: &mut State) {
        state.listening += std::mem::take(&mut state.resting);
        state.calls += 1;
        self.called.notify_all();
    }

    fn end(&self) {
        let mut state = self.state.lock();
        let is_alone = self.device.get().is_some() && Instant::now() >= state.crowded_until;
        if is_alone && state.listening > 0 {
            // The first thread to rest keeps watch on a timer, and calls the others if a request is stuck
            // or all is quiet. Being woken by each request instead is the very cost that resting saves.
            let (calls, keeps_watch) = (state.calls, state.resting == 0);
            state.resting += 1;
            while state.calls == calls {
                if !keeps_watch {
                    self.called.wait(&mut state);
                } else if self.called.wait_for(&mut state, STUCK_AFTER).timed_out() {
                    let silence = state.last_request.elapsed();
                    if silence > QUIET_AFTER
                        || silence > STUCK_AFTER && state.listening == 0 && self.is_request_waiting()
                    {
                        self.call_all(&mut state);
                    }
                }
            }
            return;
        }
        state.listening += 1;
        if is_alone && state.polls_to_skip == 0 {
            drop(state);
            self.poll_briefly();
        } else {
            state.polls_to_skip = state.polls_to_skip.saturating_sub(1);
        }
    }

    fn poll_briefly(&self) {
        let began = Instant::now();
        while !self.is_request_waiting() {
            if began.elapsed() > POLL_FOR {
                self.state.lock().polls_to_skip = POLLS_SKIPPED;
                return;
            }
            // The caller may be waiting for this very core.
            std::thread::yield_now();
        }
    }
}

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}

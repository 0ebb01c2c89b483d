//! The form of a background thread's work, and the loop that sleeps between its turns.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::event::Event;
use crate::jobs::runner::Runner;
use crate::pool::{Error, Result};
use crate::store;

/// How long after an event a duty takes its turn, unless the duty says otherwise.
pub const DELAY: Duration = Duration::from_millis(250);

pub trait Duty: Send + 'static {
    /// The events after which a turn may find work. Between them they must cover all that `turn` looks at.
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event>;

    /// The thread is deaf to `events` for this long before a turn. A burst of them then costs one turn,
    /// and the threads that signal them, which may be serving `fsync`, seldom have anyone to wake.
    fn delay(&self) -> Duration {
        DELAY
    }

    /// An event that brings a turn with no delay.
    fn urgent_event<'a>(&self, _runner: &'a Runner) -> Option<&'a Event> {
        None
    }

    /// Does whatever is due. Returns the time of the next turn, if one is needed though no event comes.
    fn turn(&mut self, runner: &Runner) -> Option<Instant>;
}

pub fn start(runner: &Arc<Runner>, name: &str, duty: impl Duty) -> io::Result<()> {
    let own = runner.clone();
    runner.spawn(name, move || serve(&own, duty))
}

fn serve(runner: &Runner, mut duty: impl Duty) {
    let urgent = Vec::from_iter(duty.urgent_event(runner));
    let all = [duty.events(runner), urgent.clone()].concat();
    let signals = |events: &[&Event]| events.iter().map(|event| event.count()).sum::<u64>();
    let (mut deadline, mut urgent_seen) = (None::<Instant>, signals(&urgent));
    loop {
        let delayed = Instant::now() + duty.delay();
        let until = deadline.map_or(delayed, |deadline| deadline.min(delayed));
        runner.wait(&urgent, Some(until), || signals(&urgent) != urgent_seen);
        if runner.is_stopping() {
            return;
        }
        // Counted before the turn, so that whatever happens during the turn brings another.
        urgent_seen = signals(&urgent);
        let seen = signals(&all);
        deadline = duty.turn(runner);
        runner.wait(&all, deadline, || signals(&all) != seen || signals(&urgent) != urgent_seen);
    }
}

/// The error that a duty last met, so that a lasting one is logged once.
#[derive(Default)]
pub struct Trouble(Option<String>);

impl Trouble {
    /// Logs the error of `outcome` after `what`, if the error is new. Being cancelled is no trouble.
    pub fn note<T>(&mut self, what: &str, outcome: &Result<T>) {
        let now = outcome.as_ref().err().filter(|error| !is_cancellation(error)).map(Error::to_string);
        if let Some(error) = now.as_ref().filter(|_| now != self.0) {
            log::warn!("{what}: {error}");
        }
        self.0 = now;
    }

    pub fn is_present(&self) -> bool {
        self.0.is_some()
    }
}

pub fn is_cancellation(error: &Error) -> bool {
    matches!(error, Error::Store(store::Error::Cancelled))
}

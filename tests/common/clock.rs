//! A clock for promises about time, which runs slow whenever the machine does.
//!
//! Before each tick it runs a small program that syncs a file. If that takes ten times what it should,
//! the tick counts for a tenth, and while the processor or the drive is stalled there are no ticks at all.
//! So on a quiet machine it agrees with the clock on the wall, and on a busy one it allows for the load.

use std::ops::Range;
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{run, temp_folder};

const TICK: Duration = Duration::from_millis(50);
/// A quiet machine with a solid-state drive takes less than this over the small program.
const USUAL_PROBE: Duration = Duration::from_millis(10);
/// The promised times are typical ones, so what is asserted is this many times as long.
const LEEWAY: u32 = 5;

/// It ticks until it is dropped.
pub struct Clock {
    /// When each tick came, and what it counts for.
    ticks: Arc<Mutex<Vec<(Instant, Duration)>>>,
    /// Dropping the sender ends the thread.
    ticker: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Clock {
    pub fn start() -> Self {
        let (ticks, (stop, stopped)) = (Arc::new(Mutex::new(Vec::new())), channel());
        let (shared, folder, mut probe) = (ticks.clone(), temp_folder(), Command::new("dd"));
        probe.args(["if=/dev/zero", "of=probe", "count=1", "conv=fsync"]);
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let began = Instant::now();
                run(probe.current_dir(&folder)).ok();
                let taken = began.elapsed();
                let speed = USUAL_PROBE.div_duration_f64(taken).min(1.0);
                shared.lock().push((Instant::now(), (TICK + taken).mul_f64(speed)));
            }
        });
        Self { ticks, ticker: Some((stop, thread)) }
    }

    /// Asserts that the longest of `spans` kept the promise.
    #[track_caller]
    pub fn check(&self, what: &str, spans: &[Range<Instant>], promised: Duration) {
        let ticks = self.ticks.lock().clone();
        let length = |span: &Range<Instant>| -> (Duration, Duration) {
            let inside = ticks.iter().filter(|(at, _)| span.contains(at));
            (inside.map(|(_, worth)| *worth).sum(), span.end - span.start)
        };
        let (counted, on_the_wall) = spans.iter().map(length).max().unwrap();
        println!("{what}: {on_the_wall:.2?}, which counts as {counted:.2?}");
        assert!(counted < promised * LEEWAY, "{what} took {on_the_wall:?}, which counts as {counted:?}");
    }

    #[track_caller]
    pub fn timed<T>(&self, what: &str, promised: Duration, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let result = work();
        self.check(what, &[began..Instant::now()], promised);
        result
    }
}

impl Drop for Clock {
    fn drop(&mut self) {
        let (stop, thread) = self.ticker.take().unwrap();
        drop(stop);
        // A clock that has stopped would pass every check.
        assert!(thread.join().is_ok() || thread::panicking(), "the clock's small program failed");
    }
}

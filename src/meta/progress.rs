//! Telling whoever waits for this process how far a long replay of the journal has come.
//!
//! The index may be rebuilt under any command, and in any call that reads the metadata. So, as with the
//! log, there is one observer for the whole process.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_millis(500);

type Observer = Box<dyn FnMut(u64, u64) + Send>;

static OBSERVER: Mutex<Option<Observer>> = Mutex::new(None);
/// The bytes done and the bytes in all, while a replay runs.
static UNDER_WAY: Mutex<Option<(u64, u64)>> = Mutex::new(None);

/// How far the replay that is running has come. Whatever needs the index waits for it.
pub fn percent_done() -> Option<u64> {
    UNDER_WAY.lock().map(|(done_bytes, total_bytes)| done_bytes.saturating_mul(100) / total_bytes.max(1))
}

/// `observer` is given the bytes done and the bytes in all. They are equal in a replay's last report.
pub fn observe(observer: impl FnMut(u64, u64) + Send + 'static) {
    *OBSERVER.lock() = Some(Box::new(observer));
}

pub fn report(done_bytes: u64, total_bytes: u64) {
    if let Some(observer) = &mut *OBSERVER.lock() {
        observer(done_bytes, total_bytes);
    }
}

/// The progress of one replay. A short one reports nothing.
pub(super) struct Reporter {
    done_bytes: u64,
    total_bytes: u64,
    due_at: Instant,
    has_reported: bool,
}

impl Reporter {
    pub fn new(total_bytes: u64) -> Self {
        *UNDER_WAY.lock() = Some((0, total_bytes));
        Self { done_bytes: 0, total_bytes, due_at: Instant::now() + INTERVAL, has_reported: false }
    }

    pub fn advance(&mut self, bytes: u64) {
        self.done_bytes = self.done_bytes.saturating_add(bytes);
        *UNDER_WAY.lock() = Some((self.done_bytes, self.total_bytes));
        if Instant::now() >= self.due_at && self.done_bytes < self.total_bytes {
            (self.due_at, self.has_reported) = (Instant::now() + INTERVAL, true);
            report(self.done_bytes, self.total_bytes);
        }
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        *UNDER_WAY.lock() = None;
        if self.has_reported {
            report(self.total_bytes, self.total_bytes);
        }
    }
}

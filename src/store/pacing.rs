//! How long work in the store makes way for programs, without knowing of jobs.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::error::Result;

const USERS_ACTIVE_WITHIN: Duration = Duration::from_millis(100);

/// Long work calls this with the bytes of each small step. It may rest, or end the work with an error.
pub type Pacer<'a> = dyn Fn(u64) -> Result<()> + 'a;

pub fn unpaced(_: u64) -> Result<()> {
    Ok(())
}

/// When programs last read or wrote a file.
#[derive(Default)]
pub struct Activity {
    is_mounted: AtomicBool,
    last_use: Mutex<Option<Instant>>,
}

impl Activity {
    /// Until this is called, reads and writes are a command's own, and long work need not make way for them.
    pub fn note_mounted(&self) {
        self.is_mounted.store(true, Relaxed);
    }

    pub fn note_use(&self) {
        *self.last_use.lock() = Some(Instant::now());
    }

    /// Whether programs have used the mount lately, so that long work should make way.
    pub fn is_in_use(&self) -> bool {
        self.is_mounted.load(Relaxed)
            && self.last_use.lock().is_some_and(|last| last.elapsed() < USERS_ACTIVE_WITHIN)
    }
}

//! How soon something that has failed may be tried again.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// What is being tried.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attempt {
    TakeBack(PathBuf),
    BeginWriting,
}

impl Attempt {
    pub fn take_back(path: &Path) -> Self {
        Self::TakeBack(path.to_owned())
    }
}

struct Retry {
    tried: Instant,
    wait: Duration,
}

#[derive(Default)]
pub struct Retries(Mutex<BTreeMap<Attempt, Retry>>);

impl Retries {
    /// Tells whether it is time for another try, and counts that try. Tries in quick succession double the
    /// wait, so that a drive that keeps failing is not put back to work at once.
    pub fn may_try(&self, attempt: Attempt) -> bool {
        let mut retries = self.0.lock();
        let wait = match retries.get(&attempt) {
            Some(last) if last.tried.elapsed() < last.wait => return false,
            Some(last) if last.tried.elapsed() < last.wait * 2 + 10 * FIRST_RETRY => {
                (last.wait * 2).min(LONGEST_RETRY)
            }
            _ => FIRST_RETRY,
        };
        retries.insert(attempt, Retry { tried: Instant::now(), wait });
        true
    }

    pub fn has_tried(&self, attempt: &Attempt) -> bool {
        self.0.lock().contains_key(attempt)
    }

    pub fn forget(&self, attempt: &Attempt) {
        self.0.lock().remove(attempt);
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }
}

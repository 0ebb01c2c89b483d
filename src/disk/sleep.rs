//! Telling a drive that spins up from one that is stuck, by how long it was idle before.
//!
//! The drive itself is not asked: that takes privileges, wakes some drives, and cannot be done of a share.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub struct Sleep {
    after: Duration,
    answers: Mutex<Answers>,
}

struct Answers {
    /// When a read or a sync last ended. A disk's label is read when it joins.
    last: Instant,
    /// When one first did after the last long pause.
    woke: Instant,
}

impl Sleep {
    /// For a drive that may go to sleep after it has been idle this long.
    pub fn new(after: Duration) -> Self {
        let now = Instant::now();
        Self { after, answers: Mutex::new(Answers { last: now, woke: now }) }
    }

    pub fn note_answer(&self) {
        let (mut answers, now) = (self.answers.lock(), Instant::now());
        if now - std::mem::replace(&mut answers.last, now) > self.after {
            answers.woke = now;
        }
    }

    /// Whether the drive may have been asleep this long ago, and has not answered since.
    pub fn may_have_slept(&self, ago: Duration) -> bool {
        self.answers.lock().last.elapsed().saturating_sub(ago) > self.after
    }

    pub fn awake_for(&self) -> Duration {
        self.answers.lock().woke.elapsed()
    }
}

//! How far a job has come, shared between the job and whoever watches or cancels it, and how fast it goes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

#[derive(Debug, Default)]
pub struct Progress {
    done_bytes: AtomicU64,
    total_bytes: AtomicU64,
    cancelled: AtomicBool,
}

impl Progress {
    pub fn add_work(&self, bytes: u64) {
        self.total_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn advance(&self, bytes: u64) {
        self.done_bytes.fetch_add(bytes, Relaxed);
    }

    /// Bytes done and bytes in all.
    pub fn get(&self) -> (u64, u64) {
        let done = self.done_bytes.load(Relaxed);
        (done, self.total_bytes.load(Relaxed).max(done))
    }

    /// Asks the job to stop when it next counts its progress.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

/// The rate covers the last one to two spans of this length, so it follows a job that makes way for programs.
const SPAN: Duration = Duration::from_secs(30);

/// A moment, and the bytes that were done by then.
type Mark = (Instant, u64);

/// The beginnings of the last span and of the present one. None until the job has planned its work.
#[derive(Default)]
pub(super) struct Rate(Option<[Mark; 2]>);

impl Rate {
    /// The bytes of the first call are not counted, since a job that resumes begins with them done.
    pub fn mark(&mut self, now: Instant, done_bytes: u64) {
        let marks = self.0.get_or_insert([(now, done_bytes); 2]);
        if now - marks[1].0 >= SPAN {
            *marks = [marks[1], (now, done_bytes)];
        }
    }

    pub fn bytes_per_second(&self, now: Instant, done_bytes: u64) -> Option<u64> {
        let [(since, done_then), _] = self.0?;
        let seconds = (now - since).as_secs_f64();
        (seconds > 0.0).then(|| (done_bytes.saturating_sub(done_then) as f64 / seconds) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_leaves_out_resumed_work_and_follows_a_change_of_pace() {
        let (mut rate, start, mut done) = (Rate::default(), Instant::now(), 1 << 40);
        assert_eq!(rate.bytes_per_second(start, done), None);
        for second in 0..200 {
            let now = start + Duration::from_secs(second);
            rate.mark(now, done);
            match second {
                1..=100 => assert_eq!(rate.bytes_per_second(now, done), Some(1000)),
                160.. => assert_eq!(rate.bytes_per_second(now, done), Some(10)),
                _ => {}
            }
            done += if second < 100 { 1000 } else { 10 };
        }
    }
}

//! Holding uploads to a rate.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A piece takes at most this share of a second, so that the rate is even and no connection falls idle.
const PIECES_PER_SECOND: u64 = 20;
/// So much unused time may be made up for. Without it, every oversleep would lower the rate.
const SLACK: Duration = Duration::from_millis(100);

pub struct Throttle {
    bytes_per_second: u64,
    /// When the bytes that have been let through will have had their time.
    paid_until: Mutex<Instant>,
}

impl Throttle {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// Waits for the time of up to `wanted` bytes, and tells how many that was.
    pub fn take(&self, wanted: usize) -> usize {
        let bytes = (wanted as u64).min(self.bytes_per_second.div_ceil(PIECES_PER_SECOND));
        let (now, mut paid_until) = (Instant::now(), self.paid_until.lock());
        *paid_until = (*paid_until).max(now.checked_sub(SLACK).unwrap_or(now))
            + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let wait = paid_until.saturating_duration_since(now);
        drop(paid_until);
        std::thread::sleep(wait);
        bytes as usize
    }
}

//! How long a disk's reads take, and when that is slow beside its peers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Below this a disk is never slow: such differences come from caches and scheduling.
pub const NOTICEABLE: Duration = Duration::from_millis(15);
const LATE_AFTER: Duration = Duration::from_millis(100);
const SLOW_FACTOR: u32 = 10;

/// Reads go round a disk that is not normal, if they can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Normal,
    /// One read is overdue, which may be a hiccup or the first sign of slowness.
    Late,
    Slow,
    Stuck,
}

#[derive(Default)]
pub struct Latency {
    smoothed_nanos: AtomicU64,
}

impl Latency {
    pub fn record(&self, taken: Duration) {
        let before = self.get();
        // Capped, so that it takes several slow reads and not one hiccup to make a disk slow.
        let sample = taken.min(before.max(NOTICEABLE) * 3);
        self.smoothed_nanos.store(((before * 7 + sample) / 8).as_nanos().max(1) as u64, Relaxed);
    }

    /// Zero until a read has been timed.
    pub fn get(&self) -> Duration {
        Duration::from_nanos(self.smoothed_nanos.load(Relaxed))
    }
}

pub fn is_slow(own: Duration, typical_peer: Duration) -> bool {
    own > NOTICEABLE && own > typical_peer * SLOW_FACTOR
}

pub fn is_late(running: Duration, typical_peer: Duration) -> bool {
    running > LATE_AFTER && running > typical_peer * SLOW_FACTOR
}

/// How long one read may run before even a repair does without it.
pub fn patience(typical_peer: Duration) -> Duration {
    (typical_peer * SLOW_FACTOR).clamp(Duration::from_millis(500), Duration::from_millis(750))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hiccup_is_not_slowness_but_several_are() {
        let (latency, peer) = (Latency::default(), Duration::from_micros(200));
        latency.record(Duration::from_secs(3));
        assert!(!is_slow(latency.get(), peer));
        (0..3).for_each(|_| latency.record(Duration::from_millis(120)));
        assert!(is_slow(latency.get(), peer));
        assert!(!is_slow(latency.get(), Duration::from_millis(10)));
    }
}

//! How long a disk's reads take, and when that is slow beside its peers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::profile::Profile;

/// How a disk is keeping up with its peers. Reads go round a disk that is not normal, if they can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pace {
    Normal,
    /// One read is overdue, which may be a hiccup or the first sign of slowness.
    Late,
    Slow,
    /// The drive was idle for long, so its overdue read probably waits for it to spin up.
    Waking,
    /// The disk is a bucket. Its reads are paid for, so even a slow drive goes before it.
    Distant,
    Stuck,
}

#[derive(Default)]
pub struct Latency {
    smoothed_nanos: AtomicU64,
}

impl Latency {
    pub fn record(&self, taken: Duration, profile: &Profile) {
        let before = self.get();
        // The sample is capped, so that it takes several slow reads and not one hiccup to make a disk slow.
        let sample = taken.min(before.max(profile.noticeable) * 3);
        self.smoothed_nanos.store(((before * 7 + sample) / 8).as_nanos().max(1) as u64, Relaxed);
    }

    /// The smoothed latency, which is zero until a read has been timed.
    pub fn get(&self) -> Duration {
        Duration::from_nanos(self.smoothed_nanos.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hiccup_is_not_slowness_but_several_are() {
        let (latency, peer) = (Latency::default(), Duration::from_micros(200));
        let profile = Profile::DIRECTORY;
        latency.record(Duration::from_secs(3), &profile);
        assert!(!profile.is_slow(latency.get(), peer));
        (0..3).for_each(|_| latency.record(Duration::from_millis(120), &profile));
        assert!(profile.is_slow(latency.get(), peer));
        assert!(!profile.is_slow(latency.get(), Duration::from_millis(10)));
    }
}

//! The one place where a disk's kind sets its threads, request sizes and patience.

use std::time::Duration;

/// How to use one kind of disk. Its backend supplies it, and its link offers it to the layers above.
///
/// How long a call may take before the disk is given up is not here, since the configuration says that.
#[derive(Debug)]
pub struct Profile {
    /// Each request takes a round trip and is paid for, and an append that is synced happens whole or not at all.
    pub is_bucket: bool,
    /// How many reads run at once. Writes and syncs have one thread each, because their order matters.
    pub read_threads: usize,

    /// A read of this size skips the page cache. Smaller ones are better joined by the kernel's read-ahead.
    pub bulk_read_bytes: usize,
    /// Adjacent reads are joined into one request up to this size.
    pub joined_read_bytes: usize,
    /// A joined read should end within this time, which is well short of `late_after`.
    pub joined_read_time: Duration,
    /// Scrubs and rebuilds read this much in one request, so that a seek in between costs little.
    pub job_read_bytes: usize,
    /// A longer read or write goes in steps of this size, each of which has the whole timeout.
    pub step_bytes: usize,

    /// The caller's own thread polls this long for a small read, where that beats two thread hops.
    pub poll_for: Duration,
    /// A disk whose reads take less than this has no seeks worth planning for.
    pub seekless_latency: Duration,
    /// A disk with this much work ahead is busy enough for reads to use other repair groups.
    pub busy_wait: Duration,
    /// Below this latency a disk is never slow: such differences come from caches and scheduling.
    pub noticeable: Duration,
    /// A disk is slow, or its read late, only beyond this multiple of its peers' latency.
    pub slow_factor: u32,
    /// No read is late before it has run this long.
    pub late_after: Duration,
    /// The least and the most that one read may run before even a repair does without it.
    pub stuck_after: (Duration, Duration),
    /// A drive that has been idle this long may be asleep.
    pub sleeps_after: Duration,
    /// The first read of such a drive is not stuck before it has run this long.
    pub spin_up: Duration,
}

impl Profile {
    /// A directory on a local drive or a network mount.
    pub const DIRECTORY: Self = Self {
        is_bucket: false,
        read_threads: 4,
        bulk_read_bytes: 128 << 10,
        // This holds the cells of four stripes, so a drive's seek is a small part of a read.
        joined_read_bytes: 1100 << 10,
        joined_read_time: Duration::from_millis(50),
        job_read_bytes: 4 << 20,
        step_bytes: 1 << 20,
        poll_for: Duration::from_micros(400),
        seekless_latency: Duration::from_millis(2),
        busy_wait: Duration::from_millis(1),
        noticeable: Duration::from_millis(15),
        slow_factor: 10,
        late_after: Duration::from_millis(100),
        stuck_after: (Duration::from_millis(500), Duration::from_millis(750)),
        sleeps_after: Duration::from_secs(60),
        spin_up: Duration::from_secs(20),
    };

    /// A prefix in an object store. Many large requests at once hide the round trips.
    pub const BUCKET: Self = Self {
        is_bucket: true,
        read_threads: 16,
        bulk_read_bytes: 0,
        joined_read_bytes: 4200 << 10,
        joined_read_time: Duration::from_secs(4),
        poll_for: Duration::ZERO,
        seekless_latency: Duration::ZERO,
        noticeable: Duration::from_millis(100),
        stuck_after: (Duration::from_secs(5), Duration::from_secs(5)),
        sleeps_after: Duration::MAX,
        ..Self::DIRECTORY
    };

    /// Whether a disk with this smoothed latency is slow beside its peers.
    pub(super) fn is_slow(&self, own: Duration, typical_peer: Duration) -> bool {
        own > self.noticeable && own > typical_peer * self.slow_factor
    }

    /// Whether a read that has been running this long is overdue.
    pub(super) fn is_late(&self, running: Duration, typical_peer: Duration) -> bool {
        running > self.late_after && running > typical_peer * self.slow_factor
    }

    /// Whether a read that has been running this long is not worth waiting for at all.
    pub(super) fn is_stuck(&self, running: Duration, typical_peer: Duration) -> bool {
        running > (typical_peer * self.slow_factor).clamp(self.stuck_after.0, self.stuck_after.1)
    }
}

//! What has happened to one disk since the pool was opened, over all of its links.

use std::sync::atomic::AtomicU64;

/// The counts of bytes cover shards only, and not the journal.
#[derive(Default)]
pub struct Counters {
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub io_errors: AtomicU64,
}

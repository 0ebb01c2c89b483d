//! What has happened to one disk since the pool was opened, over all of its links.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

/// The counts of bytes cover shards only, and not the journal.
#[derive(Default)]
pub struct Counters {
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub io_errors: AtomicU64,
    /// The journal files that were seen to be damaged on the disk, and that still matter.
    pub(super) flawed_files: Mutex<BTreeSet<String>>,
}

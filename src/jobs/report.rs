//! What the jobs report. Field names are the `--json` output, so they never change.
//!
//! File paths start at the pool's root, and they and all sentences have been through
//! [`crate::text::escape`].

use serde::{Deserialize, Serialize};

use crate::pool::report::Reads;
use crate::pool::sizing::Usable;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HealReport {
    pub shards_rebuilt: u64,
    pub bytes_read: u64,
    pub bytes_rebuilt: u64,
    pub read_per_byte_rebuilt: f64,
    /// Shards with no disk to be rebuilt on.
    pub shards_waiting: u64,
    pub unreadable_segments: u64,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScrubReport {
    pub bytes_verified: u64,
    pub damaged_shards: u64,
    pub repaired_shards: u64,
    pub damaged_journal_files: u64,
    pub repaired_journal_files: u64,
    pub unreadable_segments: u64,
    /// This run reached the end of the pool; the next starts over.
    pub complete: bool,
    /// Verified by the whole run that this one resumes.
    pub bytes_resumed: u64,
    /// Nothing could be repaired, and the next run starts where this one did.
    pub read_only: bool,
    /// The buckets were not due, so their shards were listed but not read.
    #[serde(default)]
    pub buckets_skipped: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct GcReport {
    pub segments_deleted: u64,
    pub bytes_moved: u64,
    pub bytes_freed: u64,
    /// Not compacted, since a copy made without the absent disks would survive fewer losses.
    pub segments_waiting: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FlushReport {
    /// The file bytes that moved on from the fast disks.
    pub bytes_moved: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DamagedRange {
    pub path: String,
    pub offset: u64,
    pub length: u64,
}

impl DamagedRange {
    pub fn new(path: &[u8], range: std::ops::Range<u64>) -> Self {
        Self { path: crate::text::escape(path), offset: range.start, length: range.end - range.start }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrillReport {
    /// The disks or clouds that were taken as gone.
    pub lost: Vec<String>,
    pub reads: Reads,
    pub bytes_per_second: u64,
    pub unreadable_bytes: u64,
    /// Only the lost disks, which are fast ones, have the latest changes to files and folders.
    #[serde(default)]
    pub loses_recent_changes: bool,
    pub damaged: Vec<DamagedRange>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReshapePlan {
    /// One sentence each; empty when the pool already matches the file.
    pub steps: Vec<String>,
    pub warnings: Vec<String>,
    pub bytes_to_read: u64,
    pub bytes_to_write: u64,
    pub before: Protection,
    pub after: Protection,
    /// One of the steps is to widen the old data, which the pool can do without.
    #[serde(default)]
    pub widens: bool,
    /// One of the steps is to encrypt the pool, for which it needs its first key.
    #[serde(default)]
    pub needs_key: bool,
    /// One of the steps is to compress or expand the old data, which the pool can do without.
    #[serde(default)]
    pub rewrites: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Protection {
    pub code: String,
    /// With an automatic width, that of the widest segments.
    pub overhead: f64,
    pub losses_survived: usize,
    pub survives_cloud_loss: bool,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(default)]
    pub compressed: bool,
    /// How many disks mirror the bytes that wait on the fast tier. 0 if there is no tier.
    #[serde(default)]
    pub fast_disks: usize,
    #[serde(flatten)]
    pub usable: Usable,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ExtractReport {
    pub files: u64,
    pub bytes: u64,
    /// Ranges that could not be read, and are holes in the copy.
    pub damaged: Vec<DamagedRange>,
    /// Some names could not be read at all. The warnings say which, or why.
    pub incomplete: bool,
    /// Names that could be read, but that the destination would not take.
    pub unwritten: u64,
    pub warnings: Vec<String>,
}

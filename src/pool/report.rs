//! What the commands report. Field names are the `--json` output, so they never change.
//!
//! Pool, cloud and disk names are as configured. File paths start at the pool's root, and they and
//! all sentences have been through [`crate::text::escape`].

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::config::FAST_TIER_NAME;
use crate::disk::Traffic;
use crate::meta::records::FAST_CLOUD;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    Degraded,
    Damaged,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Tier {
    Fast,
    #[default]
    Slow,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DiskState {
    Online,
    #[default]
    Missing,
    Faulted,
    Offline,
    Foreign,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub pool: String,
    /// The pool's identity, in 32 hex digits. Empty if no disk of it was found.
    #[serde(default)]
    pub id: String,
    pub mounted: bool,
    pub writable: bool,
    pub pid: Option<u32>,
    pub health: Health,
    /// How many more disks may be lost, chosen in the worst way.
    pub margin: usize,
    pub disks: Vec<DiskStatus>,
    pub reads: Reads,
    pub space: Space,
    /// None if the pool has no fast tier.
    #[serde(default)]
    pub fast: Option<Fast>,
    pub jobs: Vec<JobStatus>,
    /// The code that new data is written with.
    pub code: String,
    /// All of the pool is encrypted. This is false until the last of it has been converted.
    #[serde(default)]
    pub encrypted: bool,
    /// The pool could not be opened for want of the right key, so only its disks' presence is known.
    #[serde(default)]
    pub locked: bool,
    pub read_only_reason: Option<String>,
    /// Shard bytes that are known to be absent or bad, and wait for `heal`.
    pub unhealed_bytes: u64,
    /// When the last whole scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
    pub warnings: Vec<String>,
}

/// The defaults stand in for the fields that the daemon of an older release does not send.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct DiskStatus {
    pub path: String,
    pub cloud: String,
    pub state: DiskState,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub checksum_errors: u64,
    pub io_errors: u64,
    /// Why the disk is in this state, where that is not obvious.
    pub detail: Option<String>,
    /// Smoothed time of one read.
    pub latency_seconds: f64,
    pub stored: u64,
    pub free: u64,
    /// The disk is being emptied, and will then leave the pool.
    pub draining: bool,
    pub tier: Tier,
    /// The drive that holds the disk, or held it when it was last seen.
    pub device: Option<String>,
    pub serial: Option<String>,
    /// Checksum and I/O errors, through all mounts.
    pub errors_since_clear: u64,
    /// If the drive keeps erring, a sentence with the command that replaces it.
    pub failing: Option<String>,
    /// None unless the disk is a bucket.
    pub bucket: Option<Traffic>,
}

impl DiskStatus {
    /// The status of a disk of which only the place is known. `cloud` is as in the pool's record.
    pub fn at(path: &Path, cloud: &str) -> Self {
        let (cloud, tier) =
            if cloud == FAST_CLOUD { (FAST_TIER_NAME, Tier::Fast) } else { (cloud, Tier::Slow) };
        Self { path: path.to_string_lossy().into_owned(), cloud: cloud.into(), tier, ..Self::default() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryEvent {
    /// In seconds since 1970.
    pub time: u64,
    pub event: String,
    /// The path that the disk had then.
    pub disk: Option<String>,
    pub message: String,
}

/// A disk whose lasting count of errors was set to zero, and what the count was.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cleared {
    pub disk: String,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Fast {
    /// File bytes that only the fast disks have, and that wait to move on.
    pub pending_bytes: u64,
    /// What the cache takes on all fast disks together.
    pub cached_bytes: u64,
    /// Since the mount: how often programs' reads of the slow disks' bytes have found them in the cache, or not.
    pub cache_hits: u64,
    pub cache_misses: u64,
}

/// Bytes served at each level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reads {
    pub direct: u64,
    pub local: u64,
    pub group: u64,
    pub global: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Space {
    /// File bytes, with shared ones counted once.
    pub live: u64,
    /// The part of `live` that only snapshots hold.
    #[serde(default)]
    pub snapshots: u64,
    /// Shard bytes on all disks.
    pub stored: u64,
    /// File bytes that can still be written.
    pub available: u64,
    /// How much less the file bytes take for being compressed, before parity.
    #[serde(default)]
    pub saved: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JobStatus {
    pub name: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// Why the job cannot go on now. It resumes by itself.
    #[serde(default)]
    pub waiting: Option<String>,
    /// Over the last minute at most. None for a job that is not running.
    pub bytes_per_second: Option<u64>,
    /// At that rate, unless it is zero.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub path: String,
    pub size: u64,
    pub segments: Vec<ExplainedSegment>,
}

/// The part of a file that lies in one segment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExplainedSegment {
    pub segment: String,
    pub code: String,
    /// Where in the file its first byte is.
    pub offset: u64,
    pub bytes: u64,
    pub extents: u64,
    /// The disk of each node; none for a node that stores nothing.
    pub disks: Vec<Option<String>>,
    /// `direct`, `local`, `group`, `global` or `unreadable`: the highest level that a read needs now.
    pub level: String,
    pub reads_from: Vec<String>,
    /// `fast` while the bytes wait to move on.
    #[serde(default)]
    pub tier: Tier,
}

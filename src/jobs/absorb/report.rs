//! What `absorb` reports. Field names are the `--json` output, so they never change.
//!
//! Paths and sentences have been through [`crate::text::escape`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A report names so many of the things that are left, and counts the rest.
const MAX_LISTED: usize = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AbsorbPlan {
    /// The names to move, other than those of directories.
    pub files: u64,
    /// Holes are left out, and a file with several names counts once.
    pub bytes: u64,
    pub largest_file_bytes: u64,
    pub fits: bool,
    pub bytes_without_room: u64,
    /// Why nothing can be moved now.
    pub obstacle: Option<String>,
    #[serde(flatten)]
    pub left: Leftovers,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct AbsorbReport {
    pub files_moved: u64,
    pub bytes_moved: u64,
    #[serde(flatten)]
    pub left: Leftovers,
    /// Why the run ended before it had tried every file.
    pub stopped: Option<String>,
}

/// What stays in the folders. A directory that stays with all its contents counts as one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Leftovers {
    pub left_count: u64,
    /// The reason for each path.
    pub left: BTreeMap<String, String>,
}

impl Leftovers {
    pub(super) fn add(&mut self, path: String, reason: &str) {
        self.left_count += 1;
        self.list(path, reason);
    }

    /// Names a path without counting it. The first reason that is given for a path stands.
    pub(super) fn list(&mut self, path: String, reason: &str) {
        if self.left.len() < MAX_LISTED {
            self.left.entry(path).or_insert_with(|| reason.to_owned());
        }
    }
}

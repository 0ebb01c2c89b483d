//! What a repair finds, and says before it asks.

use serde::Serialize;

pub use crate::pool::mend::{AffectedFile, Problem};

#[derive(Clone, Debug, Default, Serialize)]
pub struct RepairReport {
    /// What is wrong with the journal. None if there is nothing to repair.
    pub cause: Option<String>,
    /// Committed changes are, or may be, given up.
    pub loses_changes: bool,
    /// Commits that no disk here has, not counting any that may follow the last that can be read.
    pub lost_commits: u64,
    /// When the last change before the first loss was made, in seconds since 1970.
    pub intact_until: Option<i64>,
    /// The paths of the absent disks, which might still have the lost commits.
    pub absent_disks: Vec<String>,
    pub files: Vec<AffectedFile>,
    /// Shards that no record names and that could not be made sense of. They are renamed, not deleted.
    pub shards_set_aside: u64,
    /// The pool's list of disks was lost or out of date, and is made from the configuration.
    pub pool_record_rebuilt: bool,
    pub repaired: bool,
}

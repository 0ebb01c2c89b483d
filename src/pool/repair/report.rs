//! What a repair finds, and says before it asks.

use serde::Serialize;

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
    /// The paths of the disks that might still have them.
    pub absent_disks: Vec<String>,
    pub files: Vec<AffectedFile>,
    /// Shards that no record names and that could not be made sense of. They are renamed, not deleted.
    pub shards_set_aside: u64,
    /// The pool's list of disks was lost or out of date, and is made from the configuration.
    pub pool_record_rebuilt: bool,
    pub repaired: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct AffectedFile {
    /// From the pool's root, as it is after the repair.
    pub path: String,
    pub problem: Problem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Problem {
    BytesLost,
    BytesUncertain,
    AttributesLost,
    NameLost,
    Removed,
    Salvaged,
}

impl Problem {
    pub fn describe(self) -> &'static str {
        match self {
            Self::BytesLost => "some bytes are lost, and reading them fails",
            Self::BytesUncertain => "some bytes may be out of date, or zeros",
            Self::AttributesLost => "its owner, mode, times or extended attributes are lost",
            Self::NameLost => "its name is lost",
            Self::Removed => "only the name is left, and it is removed",
            Self::Salvaged => "stored bytes that no file points at any more",
        }
    }
}

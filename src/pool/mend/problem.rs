//! What lost records have done to a file. The names are part of the `--json` output of `repair`.

use serde::Serialize;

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

//! The names of what a release must understand, beyond the format's version, to open a pool.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::text::escape;

/// Journal records carry the file bytes of small commits.
pub const CARRIED_BYTES: &str = "carried-bytes";
/// Some segments have cells of several MiB.
pub const LARGE_CELLS: &str = "large-cells";
/// Each new segment is as wide as the disks with room allow.
pub const AUTO_WIDTH: &str = "auto-width";
/// Some disks are a fast tier, which takes commits while the others lag.
pub const FAST_TIER: &str = "fast-tier";
/// Records of files have births, and those that snapshots see outlive their replacement.
pub const SNAPSHOTS: &str = "snapshots";
/// Segments may hold compressed frames.
pub const COMPRESSION: &str = "compression";
/// The journal is sealed, or has been, and segments may have secrets.
pub const ENCRYPTION: &str = "encryption";
/// Some disks are prefixes in object stores.
pub const BUCKETS: &str = "buckets";

const OF_THIS_RELEASE: &[&str] =
    &[CARRIED_BYTES, LARGE_CELLS, AUTO_WIDTH, FAST_TIER, SNAPSHOTS, COMPRESSION, ENCRYPTION, BUCKETS];

/// The features that this process understands beyond the release's own.
static KNOWN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// A pool's features only ever grow.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(BTreeSet<String>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("it needs the features {0}, which this program lacks; upgrade stratusfs")]
pub struct UnknownFeatures(pub String);

impl Features {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    /// Adds the `other` features, and tells whether any of them is new.
    pub fn add(&mut self, other: &Self) -> bool {
        let before = self.0.len();
        self.0.extend(other.0.iter().cloned());
        self.0.len() > before
    }

    /// Fails, with their names, if this process does not understand some of these features.
    pub fn check(&self) -> Result<(), UnknownFeatures> {
        let mut unknown: Vec<_> = self.0.difference(&KNOWN.lock()).cloned().collect();
        unknown.retain(|name| !OF_THIS_RELEASE.contains(&name.as_str()));
        if unknown.is_empty() { Ok(()) } else { Err(UnknownFeatures(escape(unknown.join(", ").as_bytes()))) }
    }

    /// Declares that this process understands these features. That is how a test plays a later release.
    pub fn declare_known(&self) {
        KNOWN.lock().extend(self.0.iter().cloned());
    }
}

impl<'a> FromIterator<&'a str> for Features {
    fn from_iter<T: IntoIterator<Item = &'a str>>(names: T) -> Self {
        Self(names.into_iter().map(str::to_owned).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_unknown_features_are_named_and_they_stay_text() {
        Features::from_iter(["familiar"]).declare_known();
        assert_eq!(Features::from_iter(["familiar"]).check(), Ok(()));
        let mixed = Features::from_iter(["odd", "familiar", "new\nline"]);
        assert_eq!(mixed.check(), Err(UnknownFeatures("new\\x0aline, odd".into())));
    }
}

//! How the owner wants a pool mounted.

use serde::{Deserialize, Serialize};

/// What the mount forbids, under the names of mount(8)'s options.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
pub enum Restriction {
    Noexec,
    Nosuid,
    Nodev,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Options {
    pub read_only: bool,
    pub force: bool,
    /// Wait up to `wait_for_disks` for drives that are not there yet.
    pub wait: bool,
    /// What the mount table shows in place of the pool's name. `mount -a` looks for its own spelling.
    pub source: Option<String>,
    pub restrictions: Vec<Restriction>,
    /// Show only this snapshot. `read_only` is then set too.
    pub snapshot: Option<String>,
}

//! From a TOML file to validated types.
//!
//! Loading reads the file and nothing else. Disks and the mountpoint may be hung or absent, and
//! `status` and `umount` must still answer, so checks that look at them are separate calls.

mod code_table;
mod document;
mod draft;
mod error;
mod mounts;
mod overlap;
mod pool;
mod source;
mod values;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use draft::{Draft, Request};
pub use error::ConfigError;
pub use mounts::{MountEntry, check_mounted, check_mounted_as_fstab_says, mount_table, parse_mountinfo};
pub use source::{MAX_FILE_BYTES, folders};
pub use values::normalise;

use crate::code::{CodeSpec, Placement};

pub const MAX_DISKS: usize = 256;

/// One pool. Every path is absolute, without `.`, `..` or a trailing slash.
#[derive(Clone, Debug)]
pub struct Config {
    pub file: PathBuf,
    /// Safe as the name of a folder.
    pub name: String,
    /// The only pool that this file may open. Without it, the state directory remembers which that is.
    pub id: Option<[u8; 16]>,
    pub mountpoint: PathBuf,
    pub state_dir: PathBuf,
    pub disk_timeout: Duration,
    /// Grace before a missing disk's shards are rebuilt on others in its cloud.
    pub heal_after: Duration,
    /// How long a start at boot waits for late drives.
    pub wait_for_disks: Duration,
    pub metrics: Option<SocketAddr>,
    /// A program and its arguments, never a shell line. Not empty.
    pub on_change: Option<Vec<String>>,
    pub code: CodeSpec,
    pub placement: Placement,
    pub clouds: Vec<CloudConfig>,
    /// For each node of the code, its index into `clouds`.
    pub node_clouds: Vec<usize>,
    /// The family is `cauchy`, so `clouds[i]` has the code's shape `i`.
    pub clouds_define_code: bool,
    pub lines: Lines,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CloudConfig {
    pub name: String,
    pub disks: Vec<PathBuf>,
    /// What a read from here costs, relative to other clouds. At least 1.
    pub cost: u32,
}

/// Where in the file each path stands, for the errors of later checks.
#[derive(Clone, Debug, Default)]
pub struct Lines {
    mountpoint: Option<usize>,
    state_dir: Option<usize>,
    /// Cloud after cloud.
    disks: Vec<usize>,
}

/// `pool` is a file, or the name of one in [`folders`].
pub fn load(pool: &str) -> Result<Config, ConfigError> {
    let found = source::find(pool, &folders())?;
    // Through a link or directly, relative paths must name the same disks. A pipe has no real path.
    let file = found.canonicalize().unwrap_or(found);
    let text = source::read(&file).map_err(|error| error.in_file(&file))?;
    parse(&text, &file)
}

/// Relative paths in `text` start at the folder of `file`, which need not exist.
pub fn parse(text: &str, file: &Path) -> Result<Config, ConfigError> {
    let file = values::absolute(file)?;
    let read = || {
        source::check_size(text.len())?;
        let text = source::tidy(text);
        let config = pool::read(document::Document::parse(&text)?.root(), &file)?;
        overlap::check_written(&config)?;
        Ok(config)
    };
    read().map_err(|error: ConfigError| error.in_file(&file))
}

impl Config {
    pub fn disks(&self) -> impl Iterator<Item = &PathBuf> {
        self.clouds.iter().flat_map(|cloud| &cloud.disks)
    }

    /// Checks again that the pool's folders are apart, now seeing through symbolic links and bind
    /// mounts. This touches every disk and the mountpoint, though none need exist.
    pub fn check_real_paths(&self) -> Result<(), ConfigError> {
        overlap::check_real(self).map_err(|error| error.in_file(&self.file))
    }
}

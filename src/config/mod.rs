//! From a TOML file to validated types.
//!
//! This folder owns the file's syntax, its defaults and its errors. A [`Config`] that it returns is valid:
//! its code can be built and fits the clouds. Every error names its cause and a remedy.
//!
//! Loading reads the file and nothing else. Disks and the mountpoint may be hung or absent, and
//! `status` and `umount` must still answer, so checks that look at them are separate calls.

mod address;
mod bucket;
mod code_table;
mod credentials;
mod document;
mod draft;
mod encryption;
mod error;
mod fast;
mod mounts;
mod offsite;
mod overlap;
mod pool;
mod recorded;
mod revision;
mod snapshots;
mod source;
mod splice;
mod types;
mod values;

use std::path::Path;

pub use address::{check_address, is_bucket, split_address};
pub use bucket::{BucketConfig, BucketOptions};
pub use credentials::{Credentials, load_credentials};
pub use draft::{Draft, Request};
pub use encryption::Encryption;
pub use error::ConfigError;
pub use fast::{FAST_TIER_NAME, FastConfig};
pub use mounts::{MountEntry, check_mounted, check_mounted_as_fstab_says, mount_table, parse_mountinfo};
pub use offsite::sort_into_clouds;
pub use recorded::{Locations, Recorded};
pub use revision::Revision;
pub use snapshots::{Keep, Snapshots};
pub use source::{MAX_FILE_BYTES, configured, folders};
pub use types::{CloudConfig, Config, Lines, MAX_DISKS};
pub use values::normalise;

/// Loads a pool's configuration. `pool` is a file, or the name of one in [`folders`].
pub fn load(pool: &str) -> Result<Config, ConfigError> {
    let found = source::find(pool, &folders())?;
    // Through a link or directly, relative paths must name the same disks. A pipe has no real path.
    let file = found.canonicalize().unwrap_or(found);
    let text = source::read_bytes(&file).and_then(|bytes| source::decode(&bytes));
    parse(&text.map_err(|error| error.in_file(&file))?, &file)
}

/// Checks a configuration's text. Relative paths in `text` start at the folder of `file`, which need not exist.
pub fn parse(text: &str, file: &Path) -> Result<Config, ConfigError> {
    let file = values::absolute(file)?;
    pool::parse(text, &file).map_err(|error| error.in_file(&file))
}

//! Names that any user of the machine can take first: abstract sockets, and paths in shared folders.
//!
//! This folder holds the checks on such names, and no state. Only root, this process's own user, and whoever
//! could rewrite the configuration anyway are trusted. A name that anybody else has taken is never used.

pub mod sockets;

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::text::escape_path;

pub fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == rustix::process::geteuid().as_raw()
}

/// Whether anyone can make names in the folder that holds `path`, as in `/tmp`.
pub fn is_in_shared_folder(path: &Path) -> bool {
    path.parent().and_then(|parent| parent.metadata().ok()).is_some_and(|parent| parent.mode() & 0o002 != 0)
}

/// Fails if `step` is in a shared folder and was made by somebody who has no say over `config_file`.
fn check_step(step: &Path, config_file: &Path) -> Result<(), String> {
    let Ok(owner) = step.symlink_metadata().as_ref().map(Metadata::uid) else { return Ok(()) };
    let is_theirs = |path: &Path| path.metadata().is_ok_and(|found| found.uid() == owner);
    if is_trusted(owner) || !is_in_shared_folder(step) || config_file.ancestors().any(is_theirs) {
        return Ok(());
    }
    Err(format!(
        "{} belongs to user {owner}, in a folder where anyone could have put it; remove it, or use another path",
        escape_path(step)
    ))
}

/// Fails if a stranger has prepared the way to `path`, and so could read or replace what is kept there.
pub fn check_path(path: &Path, config_file: &Path) -> Result<(), String> {
    path.ancestors().try_for_each(|step| check_step(step, config_file))
}

/// Fails if a stranger's symbolic link decides where `path` leads. No mount on the way is looked into.
pub fn check_links(path: &Path, config_file: &Path) -> Result<(), String> {
    path.ancestors()
        .filter(|step| fs::read_link(step).is_ok())
        .try_for_each(|link| check_step(link, config_file))
}

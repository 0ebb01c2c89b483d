//! What can go wrong in opening a pool, or in working on one.

use std::io;
use std::path::Path;

use crate::config::is_bucket;
use crate::disk::{is_out_of_room, is_own_shortage};
use crate::text::escape_path;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    NoDisks(String),
    /// The text is a full sentence that names the cause and the remedy.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Locked(crate::meta::journal::survey::Lockout),
    #[error(transparent)]
    Config(#[from] crate::config::ConfigError),
    #[error(transparent)]
    Store(#[from] crate::store::Error),
    #[error(transparent)]
    Fs(#[from] crate::fs::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<crate::meta::Error> for Error {
    fn from(error: crate::meta::Error) -> Self {
        Error::Store(error.into())
    }
}

impl From<crate::code::CodeError> for Error {
    fn from(error: crate::code::CodeError) -> Self {
        Error::Store(error.into())
    }
}

/// Where no disk was found, tells what the buckets that could not be looked into have answered.
pub(super) fn explain(error: Error, unreachable: &[String]) -> Error {
    match (error, unreachable.first()) {
        (Error::NoDisks(_), Some(why)) => Error::NoDisks(why.clone()),
        (error, _) => error,
    }
}

pub(super) fn no_permission(path: &Path) -> Error {
    Error::Refused(format!(
        "there is no permission to look into {}; run this as root, or as the user who owns the pool",
        escape_path(path)
    ))
}

/// Refuses a disk for an I/O error, with the remedy that suits the error.
pub(super) fn unusable(path: &Path, error: &io::Error) -> Error {
    if is_bucket(path) {
        // A bucket's errors have their own remedies.
        return Error::Refused(format!("the disk {} cannot be used: {error}", escape_path(path)));
    }
    let remedy = match error.kind() {
        io::ErrorKind::NotFound => "create the folder, or mount its drive",
        _ if is_out_of_room(error) => "free some room on it",
        io::ErrorKind::PermissionDenied => "check the drive and its permissions",
        _ if is_own_shortage(error) => {
            "the drive is not at fault, so raise this process's limits or free some memory"
        }
        _ => "check the drive and its permissions",
    };
    Error::Refused(format!("the disk {} cannot be used: {error}; {remedy}", escape_path(path)))
}

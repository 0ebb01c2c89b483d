//! What can go wrong in serving a pool, or in reaching the process that serves it.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] crate::pool::Error),
    #[error(transparent)]
    Config(#[from] crate::config::ConfigError),
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    /// The process that had the pool went away before it answered.
    #[error("the daemon stopped before it answered; `stratusfs mount` starts it again")]
    Gone,
    /// The text is a full sentence that names the cause and the remedy.
    #[error("{0}")]
    Failed(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Makes a function for `map_err` that adds to an I/O error what was being attempted.
pub(super) fn cannot<E: Into<io::Error>>(action: impl Into<String>) -> impl FnOnce(E) -> Error {
    |source| Error::Io { action: action.into(), source: source.into() }
}

//! Why an operation failed, and the errno that a program gets for it.

pub use rustix::io::Errno;

use crate::{meta, store};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", std::io::Error::from(*.0))]
    Refused(#[from] Errno),
    #[error(transparent)]
    Store(#[from] store::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

/// For checking a stream. `otherwise` says what is wrong with it.
pub(super) fn require(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(meta::Error::Inconsistent(otherwise).into()) }
}

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Error::Refused(errno) => *errno,
            Error::Store(store::Error::NoSpace) => Errno::NOSPC,
            Error::Store(store::Error::ReadOnly(_)) => Errno::ROFS,
            Error::Store(store::Error::Meta(meta::Error::InSnapshot)) => Errno::ROFS,
            Error::Store(store::Error::Meta(meta::Error::SnapshotGone)) => Errno::STALE,
            Error::Store(_) => Errno::IO,
        }
    }
}

impl From<meta::Error> for Error {
    fn from(error: meta::Error) -> Self {
        Error::Store(error.into())
    }
}

impl meta::Failure for Error {
    fn is_index_failure(&self) -> bool {
        matches!(self, Error::Store(error) if error.is_index_failure())
    }
}

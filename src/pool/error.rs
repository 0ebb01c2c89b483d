//! What can go wrong in opening a pool, or in working on one.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    NoDisks(String),
    /// A full sentence, with its remedy.
    #[error("{0}")]
    Refused(String),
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

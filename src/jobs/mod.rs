//! A pool, and the work that keeps it whole.
//!
//! Long jobs go a segment at a time and keep their state in the pool's own records, so each can be
//! stopped anywhere and run again.

mod adopt;
mod arrange;
mod background;
mod disk_admin;
mod drill;
mod explain;
mod extract;
mod gc;
mod heal;
mod init;
mod load;
mod lock;
mod open;
mod paths;
mod pool;
mod probe;
pub mod progress;
pub mod repair;
pub mod report;
mod reshape;
mod reverts;
mod scrub;
mod status;
mod watch;

pub use self::extract::extract;
pub use self::init::{init, init_on};
pub use self::open::{Host, OpenOptions};
pub use self::pool::Pool;
pub use self::probe::absent_disks;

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

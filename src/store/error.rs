//! What can go wrong with file bytes.

use crate::code::CodeError;
use crate::meta;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("too many shards are missing or damaged; `stratusfs damaged` names the files")]
    Unreadable {
        /// Bad blocks had a part in the failure, so neighbouring bytes may be readable.
        bad_blocks: bool,
    },
    #[error("the pool is read-only: {0}")]
    ReadOnly(String),
    #[error("the pool is full; delete files or add disks")]
    NoSpace,
    #[error("too many disks failed to store the data; `stratusfs status` shows which")]
    NotDurable,
    #[error("a copy made now would survive fewer lost disks than its original")]
    LessSafe,
    #[error("it was stopped before the end; run it again to go on")]
    Cancelled,
    #[error("a disk could not be used: {0}")]
    Disk(std::io::Error),
    #[error(transparent)]
    Meta(#[from] meta::Error),
    #[error(transparent)]
    Code(#[from] CodeError),
}

pub type Result<T> = std::result::Result<T, Error>;

impl meta::Failure for Error {
    fn is_index_failure(&self) -> bool {
        matches!(self, Error::Meta(error) if error.is_index_failure())
    }
}

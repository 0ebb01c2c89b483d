//! What can go wrong in reading or changing the metadata.

use std::io;

use crate::disk::UnknownFeatures;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the state directory failed: {0}")]
    Index(io::Error),
    #[error("a metadata record cannot be understood; if a newer stratusfs wrote it, upgrade")]
    Malformed,
    #[error("the pool cannot be used: {0}")]
    UnknownFeatures(#[from] UnknownFeatures),
    #[error(
        "no disk here has all of the journal file {0}; bring back the missing disks, or save what is left with `stratusfs extract`"
    )]
    JournalGap(String),
    #[error("the stream is not a possible one, since {0}; send it anew")]
    Inconsistent(&'static str),
    #[error("{0}")]
    NoQuorum(String),
    #[error("the drives have no room for the journal; delete something else on them, or add disks")]
    NoRoom,
    #[error("another machine has mounted this pool; unmount it here, since there is one writer at a time")]
    Superseded,
    #[error("it holds changes that this pool's history lacks")]
    Forked,
    #[error("the snapshot has been deleted")]
    SnapshotGone,
    #[error("a snapshot cannot be changed")]
    InSnapshot,
    #[error("{0}")]
    Disk(io::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

/// An error type of a caller that reads or changes the metadata. A failure of the index must be
/// recognisable in it, because the cure is to rebuild the index and run the caller's closure again.
pub trait Failure: From<Error> {
    fn is_index_failure(&self) -> bool;
}

impl Failure for Error {
    fn is_index_failure(&self) -> bool {
        matches!(self, Error::Index(_))
    }
}

//! What can keep a file from being moved, sorted by what becomes of the rest of the run.

use std::io;

use crate::fs::{self, Errno};
use crate::{pool, store};

pub const CHANGED: &str = "it changed meanwhile; run this again";
pub const BEING_WRITTEN: &str = "a program has it open for writing; stop the program, and run this again";
pub const NO_ROOM: &str = "the pool has no room for it; add a disk, or delete files";
pub const NAME_TAKEN: &str = "the pool has a different file of this name; rename or delete one of the two";
pub const NAME_OF_SNAPSHOTS: &str =
    "the pool shows its snapshots under this name; rename it, or choose another `folder` under [snapshots]";
pub const NAME_HIDDEN: &str =
    "an earlier folder has a different file of this name; rename or delete one of the two";

pub enum Trouble {
    /// This file stays where it is, for this reason, and the run goes on.
    Leave(String),
    /// The file may fit once others have given their room back.
    NoRoom,
    /// The run cannot go on.
    Stop(pool::Error),
}

pub type Attempt<T> = Result<T, Trouble>;

impl Trouble {
    pub fn leave<T>(reason: &str) -> Attempt<T> {
        Err(Self::Leave(reason.to_owned()))
    }

    /// The reason to report for the file, or else the error that ends the run.
    pub fn into_reason(self) -> pool::Result<String> {
        match self {
            Self::Leave(reason) => Ok(reason),
            Self::NoRoom => Ok(NO_ROOM.to_owned()),
            Self::Stop(error) => Err(error),
        }
    }
}

/// An error of the operating system is always the source's, since the pool's own come wrapped.
impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{CrossesDevices, NotADirectory, NotFound, PermissionDenied, UnexpectedEof};
        Self::Leave(match error.kind() {
            NotFound | NotADirectory | CrossesDevices | UnexpectedEof => CHANGED.to_owned(),
            // A symbolic link has taken the place of a directory on the way.
            _ if error.raw_os_error() == Some(libc::ELOOP) => CHANGED.to_owned(),
            PermissionDenied => "there is no permission to read it; run this as root".to_owned(),
            _ => format!("it cannot be read: {error}"),
        })
    }
}

impl From<Errno> for Trouble {
    fn from(error: Errno) -> Self {
        io::Error::from(error).into()
    }
}

impl From<fs::Error> for Trouble {
    fn from(error: fs::Error) -> Self {
        match error {
            fs::Error::Refused(Errno::EXIST) => Self::Leave(NAME_TAKEN.to_owned()),
            fs::Error::Refused(_) => Self::Leave(format!("the pool would not take it: {error}")),
            fs::Error::Store(error) => error.into(),
        }
    }
}

impl From<store::Error> for Trouble {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::NoSpace => Self::NoRoom,
            store::Error::Unreadable { .. } => {
                Self::Leave(format!("the pool's copy cannot be read: {error}"))
            }
            _ => Self::Stop(error.into()),
        }
    }
}

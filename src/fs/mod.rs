//! POSIX behaviour, with no FUSE types, so that it can be tested unmounted.
//!
//! Permissions and locks are the kernel's business. Each operation here is one transaction, except
//! that freeing or sharing very many extents takes several.

pub mod acl;
mod aside;
mod attributes;
mod data;
mod lifetime;
mod names;
mod ranges;
mod readahead;
mod room;
mod walk;
mod xattr;

use std::sync::Arc;

use parking_lot::Mutex;
pub use rustix::io::Errno;

pub use self::attributes::AttributeChange;
pub use self::data::{Allocation, Privileges, Seek};
pub use self::names::{NewNode, RenameMode};
pub use self::ranges::Ranges;
pub use self::room::Usage;
pub use self::xattr::XattrMode;
use crate::meta::key::Table;
use crate::meta::records::{Ino, Inode, ROOT, Time};
use crate::meta::{self, Transaction, View};
use crate::store::{self, Reader, Store};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// More than this many extents are not changed in one transaction.
const EXTENTS_PER_STEP: usize = 2048;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", std::io::Error::from(*.0))]
    Refused(#[from] Errno),
    #[error(transparent)]
    Store(#[from] store::Error),
}

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn errno(&self) -> Errno {
        match self {
            Error::Refused(errno) => *errno,
            Error::Store(store::Error::NoSpace) => Errno::NOSPC,
            Error::Store(store::Error::ReadOnly(_)) => Errno::ROFS,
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub ino: Ino,
    pub inode: Inode,
}

pub struct Filesystem {
    pub store: Arc<Store>,
    pub reader: Reader,
    /// Keys the hashes of names, so that nobody can make two collide.
    name_key: [u8; 32],
    lifetimes: Mutex<lifetime::Lifetimes>,
    streaks: Mutex<readahead::Streaks>,
    set_aside: Mutex<aside::SetAside>,
}

fn load(view: &View, ino: Ino) -> Result<Inode> {
    Ok(view.get(&Table::Inode.key(&[ino]))?.ok_or(Errno::NOENT)?)
}

fn save(changes: &mut Transaction, ino: Ino, inode: &Inode) {
    changes.put(Table::Inode.key(&[ino]), inode);
}

impl Filesystem {
    pub fn open(store: Arc<Store>) -> Result<Self> {
        Ok(Self {
            name_key: store.disks.pool.key("names", &[]),
            lifetimes: Mutex::new(store.meta.read(lifetime::Lifetimes::load)?),
            store,
            reader: Reader::default(),
            streaks: Mutex::default(),
            set_aside: Mutex::default(),
        })
    }

    /// Gives a new pool its root directory.
    pub fn format(store: &Store, uid: u32, gid: u32) -> Result<()> {
        let now = Time::now();
        let (mode, parent) = (libc::S_IFDIR | 0o755, ROOT);
        let root = Inode {
            mode,
            uid,
            gid,
            links: 2,
            atime: now,
            mtime: now,
            ctime: now,
            parent,
            ..Inode::default()
        };
        store.meta.write(|changes| {
            save(changes, ROOT, &root);
            changes.change_totals(|totals| (totals.last_ino, totals.inodes) = (ROOT, 1))?;
            Ok(())
        })
    }

    /// Makes every earlier change durable, to whichever file.
    pub fn sync(&self) -> Result<()> {
        // Not EROFS, which programs take to mean that there was nothing to sync.
        self.store.sync().map_err(|error| match error {
            store::Error::ReadOnly(_) => store::Error::NotDurable.into(),
            other => other.into(),
        })
    }
}

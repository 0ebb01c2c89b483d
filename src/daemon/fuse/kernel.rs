//! What we ask of the kernel, rather than it of us.
//!
//! A store through a mapping changes a page in the kernel's cache, and no request tells us of it
//! until the kernel writes the page back. Where an answer depends on such stores, we evict the pages
//! first, which writes back those that were changed.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use super::connection::{Connection, FUSECTL};
use crate::fs::{MAX_FILE_BYTES, NameChange};
use crate::meta::records::Ino;

pub const WHOLE_FILE: Range<u64> = 0..MAX_FILE_BYTES;

#[derive(Default)]
pub struct Kernel {
    /// The notifier and the connection are set once the session exists.
    pub notifier: OnceLock<Notifier>,
    pub connection: OnceLock<io::Result<Connection>>,
    /// How many write-back requests have been answered, which shows whether write-back is getting on.
    pub write_backs: AtomicU64,
    /// The files that write-back requests have come for, while anyone wants to know.
    writing_back: Mutex<Option<BTreeSet<Ino>>>,
    /// Held by that one.
    watching: Mutex<()>,
}

impl Kernel {
    pub fn connection(&self) -> io::Result<&Connection> {
        let connection = self.connection.get().ok_or(io::ErrorKind::NotConnected)?;
        connection.as_ref().map_err(|error| {
            io::Error::other(format!("{FUSECTL} cannot be used: {error}; mount fusectl there, then the pool"))
        })
    }

    pub fn note_writing_back(&self, ino: Ino) {
        self.writing_back.lock().iter_mut().for_each(|files| _ = files.insert(ino));
    }

    /// Lends `watch` a way to ask for which files write-back requests have come since this call.
    pub fn watch_write_backs<T>(&self, watch: impl FnOnce(&dyn Fn() -> BTreeSet<Ino>) -> T) -> T {
        let _alone = self.watching.lock();
        *self.writing_back.lock() = Some(BTreeSet::new());
        let result = watch(&|| self.writing_back.lock().clone().unwrap_or_default());
        *self.writing_back.lock() = None;
        result
    }

    /// Writes back and drops the cached pages in these ranges. That waits for reads and writes, so the
    /// caller must leave FUSE threads free to answer them.
    pub fn evict(&self, ranges: Vec<(Ino, Range<u64>)>) -> io::Result<()> {
        let notifier = self.notifier.get().ok_or(io::ErrorKind::NotConnected)?.clone();
        self.connection()?.guarded(move || {
            // A length of zero would mean the rest of the file.
            ranges.into_iter().filter(|(_, range)| !range.is_empty()).try_for_each(|(ino, range)| {
                notifier.inval_inode(INodeNo(ino), range.start as i64, (range.end - range.start) as i64)
            })
        })
    }

    /// Makes the kernel ask again for names that a job has made or removed, and for their directories'
    /// listings. That waits for the requests that hold those directories.
    pub fn expire_names(&self, changes: Vec<NameChange>) {
        self.expire(Vec::new(), changes);
    }

    /// Like [`Kernel::expire_names`], and drops the attributes and the pages of these inodes too.
    pub fn expire(&self, inodes: Vec<Ino>, changes: Vec<NameChange>) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        let expire = move || {
            for NameChange { directory, name, ino } in &changes {
                notifier.inval_entry(INodeNo(*directory), OsStr::from_bytes(name))?;
                notifier.inval_inode(INodeNo(*ino), -1, 0)?;
            }
            let whole: BTreeSet<_> = changes.iter().map(|change| change.directory).chain(inodes).collect();
            whole.into_iter().try_for_each(|ino| notifier.inval_inode(INodeNo(ino), 0, 0))
        };
        let expired = match self.connection() {
            Ok(connection) => connection.guarded(expire),
            // Files that stayed invisible for a day would be worse than going without the guard.
            Err(_) => expire(),
        };
        if let Err(error) = expired {
            log::warn!("the mount may not show some new files until it is mounted again: {error}");
        }
    }

    /// Makes the kernel ask for a file's attributes again, after a change that it does not expect of the
    /// request in hand. This call waits for nothing.
    pub fn expire_attributes(&self, ino: Ino) {
        if let Some(Err(error)) = self.notifier.get().map(|kernel| kernel.inval_inode(INodeNo(ino), -1, 0)) {
            log::warn!("the kernel may show outdated attributes of inode {ino}: {error}");
        }
    }
}

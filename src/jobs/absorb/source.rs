//! One file outside the pool, opened so that nothing can be swapped in for it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;

use rustix::fs::{self as sys, OFlags, SeekFrom};

use super::facts::Facts;
use super::folder::Folder;
use super::place::{open_below, path_of, reopen};
use super::trouble::{Attempt, BEING_WRITTEN, Trouble};
use crate::disk::Buffer;
use crate::fs::{Errno, Likeness};

/// Linux's own limit on the value of an attribute, and on the list of their names.
const MAX_XATTR_BYTES: usize = 64 << 10;
/// The same on every architecture that has FUSE, but the `libc` crate lacks it.
const F_SETSIG: libc::c_int = 10;

pub struct Source {
    /// Opened for reading if it is a regular file, and otherwise only as a place.
    file: File,
    pub facts: Facts,
    is_leased: bool,
}

fn fcntl(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the descriptor is open, and the commands that this file uses take a number, not a pointer.
    let result = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// The kernel grants a read lease only while nobody has the file open or mapped for writing. Tells
/// whether the filesystem has leases.
fn take_lease(file: &File) -> Attempt<bool> {
    // A writer that comes is announced by a signal. The usual one would end the process, and this is ignored.
    fcntl(file, F_SETSIG, libc::SIGURG)?;
    match fcntl(file, libc::F_SETLEASE, libc::F_RDLCK).map_err(|error| error.kind()) {
        Ok(_) => Ok(true),
        Err(io::ErrorKind::WouldBlock) => Trouble::leave(BEING_WRITTEN),
        Err(io::ErrorKind::PermissionDenied) => {
            Trouble::leave("only its owner can tell whether it is being written; run this as root")
        }
        Err(_) => Ok(false),
    }
}

impl Source {
    /// Fails if a program is writing the file. One that comes later waits until this is dropped, or until
    /// [`Source::let_writers_in`].
    pub fn open(folder: &Folder, directory: &[u8], name: &[u8]) -> Attempt<Self> {
        Self::of(open_below(&folder.directory(directory)?, name, OFlags::empty())?, !folder.is_remote)
    }

    /// `wants_lease` is false where writers do not matter, or cannot be seen.
    pub fn of(place: OwnedFd, wants_lease: bool) -> Attempt<Self> {
        let facts = Facts::of(&place)?;
        if facts.inode.kind() != libc::S_IFREG {
            return Ok(Self { file: place.into(), facts, is_leased: false });
        }
        let file = match reopen(&place) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Trouble::leave(BEING_WRITTEN),
            opened => File::from(opened?),
        };
        let is_leased = wants_lease && take_lease(&file)?;
        Ok(Self { facts: Facts::of(&file)?, file, is_leased })
    }

    pub fn let_writers_in(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.is_leased) {
            fcntl(&self.file, libc::F_SETLEASE, libc::F_UNLCK)?;
        }
        Ok(())
    }

    /// Whether a program has tried to open the file for writing since we opened it.
    pub fn is_wanted_by_a_writer(&self) -> bool {
        self.is_leased && fcntl(&self.file, libc::F_GETLEASE, 0).ok() != Some(libc::F_RDLCK)
    }

    /// Whether the kernel has recorded no change to the file since we opened it.
    pub fn is_unchanged(&self) -> io::Result<bool> {
        Ok(Facts::of(&self.file)?.is_unchanged_since(&self.facts))
    }

    pub fn likeness(&self) -> Attempt<Likeness> {
        let (inode, path) = (self.facts.inode.clone(), path_of(&self.file));
        let target = match inode.kind() {
            libc::S_IFLNK => sys::readlinkat(&self.file, "", Vec::new())?.into_bytes(),
            _ => Vec::new(),
        };
        let mut buffer = Buffer::dirty(MAX_XATTR_BYTES);
        let names = match sys::listxattr(&path, &mut buffer[..]) {
            Err(Errno::OPNOTSUPP) => Vec::new(),
            listed => buffer[..listed?].to_vec(),
        };
        // btrfs shows as attributes how it stores a file, which says nothing about the file itself.
        let is_kept = |name: &&[u8]| !name.is_empty() && !name.starts_with(b"btrfs.");
        let mut xattrs = std::collections::BTreeMap::new();
        for name in names.split(|byte| *byte == 0).filter(is_kept) {
            let len = sys::getxattr(&path, name, &mut buffer[..])?;
            xattrs.insert(name.to_vec(), buffer[..len].to_vec());
        }
        Ok(Likeness { inode, target, xattrs })
    }

    /// The first range from `offset` on that is no hole.
    pub fn next_data(&self, offset: u64) -> Attempt<Option<Range<u64>>> {
        match sys::seek(&self.file, SeekFrom::Data(offset)) {
            Ok(start) => Ok(Some(start..sys::seek(&self.file, SeekFrom::Hole(start))?)),
            Err(Errno::NXIO) => Ok(None),
            // The filesystem knows nothing of holes.
            Err(Errno::INVAL | Errno::OPNOTSUPP) => Ok(Some(offset..u64::MAX)),
            Err(error) => Err(error.into()),
        }
    }

    /// The bytes that are not in holes. A filesystem that compresses shows fewer in the file's blocks.
    pub fn data_bytes(&self) -> Attempt<u64> {
        let (size, mut at, mut bytes) = (self.facts.inode.size, 0, 0);
        while at < size
            && let Some(range) = self.next_data(at)?
        {
            at = range.end.max(at + 1).min(size);
            bytes += at.saturating_sub(range.start);
        }
        Ok(bytes)
    }

    pub fn read(&self, offset: u64, len: usize) -> Attempt<Buffer> {
        let mut bytes = Buffer::dirty(len);
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }
}

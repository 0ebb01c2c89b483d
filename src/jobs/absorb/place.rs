//! *Places*: descriptors that were opened with `O_PATH`. One keeps standing for the same file, whatever
//! becomes of its name, and opening it does nothing to a device or a FIFO.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{self as sys, Dir, Mode, OFlags, ResolveFlags};

/// Opens a place below `directory`, through no symbolic link and no mount. The place itself may be a link.
pub fn open_below(directory: &OwnedFd, path: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let flags = flags | OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(sys::openat2(directory, path, flags, Mode::empty(), resolve)?)
}

/// A path for the calls that take no such descriptor.
pub fn path_of(file: &impl AsRawFd) -> String {
    format!("/proc/thread-self/fd/{}", file.as_raw_fd())
}

/// Opens for reading what `place` stands for. The time of access stays, where this user may ask for that.
pub fn reopen(place: &OwnedFd) -> io::Result<OwnedFd> {
    // Without NONBLOCK the call would wait for a file server that has a lease on the file.
    let open = |more| sys::open(path_of(place), OFlags::CLOEXEC | OFlags::NONBLOCK | more, Mode::empty());
    Ok(open(OFlags::NOATIME).or_else(|_| open(OFlags::empty()))?)
}

/// A directory's names, without `.` and `..`.
pub fn names_in(directory: &OwnedFd) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + use<>> {
    let names = Dir::new(reopen(directory)?)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
    Ok(names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))))
}

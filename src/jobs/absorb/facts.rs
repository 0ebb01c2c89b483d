//! What the kernel says of a file outside the pool.

use std::io;
use std::os::fd::AsFd;

use rustix::fs::{self as sys, AtFlags, StatxAttributes, StatxFlags, StatxTimestamp};
use rustix::path::Arg;
use serde::{Deserialize, Serialize};

use crate::meta::records::{Inode, Time};

/// Tells a file from all others, by whichever path or bind mount it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    pub device: u64,
    ino: u64,
}

#[derive(Clone, Debug)]
pub struct Facts {
    pub identity: Identity,
    /// `allocated` is the room that the file takes on its drive.
    pub inode: Inode,
    pub is_mount: bool,
    /// The file is immutable or append-only, so it cannot be deleted.
    pub is_locked: bool,
}

impl Facts {
    /// Of a name in a directory. This follows no link, and does not wait for whatever is mounted there.
    pub fn at(directory: impl AsFd, name: impl Arg) -> io::Result<Self> {
        Self::ask(directory, name, AtFlags::STATX_DONT_SYNC)
    }

    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Self::ask(file, "", AtFlags::EMPTY_PATH)
    }

    fn ask(directory: impl AsFd, name: impl Arg, flags: AtFlags) -> io::Result<Self> {
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let found = sys::statx(directory, name, flags, StatxFlags::BASIC_STATS)?;
        let time = |time: StatxTimestamp| Time { seconds: time.tv_sec, nanos: time.tv_nsec };
        let inode = Inode {
            mode: found.stx_mode.into(),
            uid: found.stx_uid,
            gid: found.stx_gid,
            links: found.stx_nlink,
            size: found.stx_size,
            allocated: found.stx_blocks.saturating_mul(512),
            atime: time(found.stx_atime),
            mtime: time(found.stx_mtime),
            ctime: time(found.stx_ctime),
            // The kernel's device numbers have 32 bits, which are the low half of this.
            device: sys::makedev(found.stx_rdev_major, found.stx_rdev_minor) as u32,
            ..Inode::default()
        };
        let device = sys::makedev(found.stx_dev_major, found.stx_dev_minor);
        Ok(Self {
            identity: Identity { device, ino: found.stx_ino },
            inode,
            is_mount: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
            is_locked: found.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND),
        })
    }

    /// Whether this is the same file as `earlier`, and the kernel has recorded no change to it since.
    pub fn is_unchanged_since(&self, earlier: &Self) -> bool {
        self.identity == earlier.identity
            && self.inode.ctime == earlier.inode.ctime
            && look_alike(&self.inode, &earlier.inode)
    }
}

/// Whether two files agree in all that an inode shows and that a move keeps, but for the time of access.
pub fn look_alike(one: &Inode, other: &Inode) -> bool {
    let looks = |inode: &Inode| (inode.mode, inode.uid, inode.gid, inode.size, inode.mtime, inode.device);
    looks(one) == looks(other)
}

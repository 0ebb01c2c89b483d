//! Conversions between the filesystem's types and FUSE's.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, Generation, INodeNo, Owner, TimeOrNow};

use crate::fs::{Filesystem, NewNode, Node};
use crate::meta::records::Time;

pub const CACHE_FOR: Duration = Duration::from_secs(24 * 3600);
pub const BLOCK_BYTES: u32 = 4096;
/// What programs are told to write at a time. Each write is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

/// Returns how long the kernel may keep a node's attributes, and those attributes.
pub fn attributes(fs: &Filesystem, Node { ino, inode }: &Node) -> (Duration, FileAttr) {
    let kind = match inode.kind() {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    };
    let taken_bytes = inode.allocated.saturating_add(fs.bytes_set_aside_for(*ino));
    // `tar -S` takes a file without blocks for one hole, and does not read it. A store through a mapping
    // can fill it unseen once the kernel has a page of it, so from then on it shows a block.
    let is_hollow = inode.kind() == libc::S_IFREG && inode.size > 0 && taken_bytes == 0;
    let taken_bytes = if is_hollow && fs.is_cached(*ino) { BLOCK_BYTES.into() } else { taken_bytes };
    let attributes = FileAttr {
        ino: INodeNo(*ino),
        size: if inode.is_directory() { BLOCK_BYTES.into() } else { inode.size },
        blocks: taken_bytes.div_ceil(512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind,
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    };
    (if is_hollow { Duration::ZERO } else { CACHE_FOR }, attributes)
}

pub fn generation(node: &Node) -> Generation {
    Generation(node.inode.generation & u64::from(u32::MAX))
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

pub fn new_node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewNode::default() }
}

//! Between the filesystem's types and FUSE's.

use std::time::{Duration, SystemTime};

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, ReplyEmpty, ReplyXattr, Request, TimeOrNow};

use crate::fs::{self, Node};
use crate::meta::records::Time;

pub const CACHE_FOR: Duration = Duration::from_secs(24 * 3600);
pub const BLOCK_BYTES: u32 = 4096;
/// What programs are told to write at a time. Each write is a round trip.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
const CAP_FSETID: u32 = 4;

pub fn attributes(Node { ino, inode }: &Node) -> FileAttr {
    let kind = match inode.kind() {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        libc::S_IFSOCK => FileType::Socket,
        _ => FileType::RegularFile,
    };
    FileAttr {
        ino: INodeNo(*ino),
        size: if inode.is_directory() { BLOCK_BYTES.into() } else { inode.size },
        blocks: inode.allocated.div_ceil(512),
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
    }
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

/// Logs what the caller will see only as EIO.
pub fn errno(error: fs::Error) -> Errno {
    if error.errno() == fs::Errno::IO {
        log::error!("a request failed: {error}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub fn reply_empty(reply: ReplyEmpty, result: fs::Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// A `room` of zero asks for the size.
pub fn reply_xattr(reply: ReplyXattr, room: u32, result: fs::Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

/// The kernel leaves this check to us, but does not send the caller's groups.
pub fn may_keep_setgid(request: &Request, group: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).unwrap_or_default();
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let capabilities = field("CapEff:").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    request.gid() == Some(group)
        || field("Groups:")
            .is_some_and(|groups| groups.split_whitespace().any(|other| other.parse() == Ok(group)))
        || request.uid() == Some(0) && capabilities.is_none_or(|set| set >> CAP_FSETID & 1 == 1)
}

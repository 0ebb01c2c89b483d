//! Turning the filesystem's results into FUSE's replies.

use fuser::{Errno, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyStatfs, ReplyWrite, ReplyXattr, Request};

use super::convert::{BLOCK_BYTES, CACHE_FOR, attributes, generation};
use crate::fs::{self, Filesystem, Node};
use crate::meta::eras;
use crate::meta::records::Ino;

/// `statfs` must say how many more files there is room for, and estimates that with this size.
const BYTES_PER_FILE: u64 = 512;

/// The errno for the caller. The cause of an EIO is logged, since the caller sees nothing of it.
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

pub fn reply_xattr_names(reply: ReplyXattr, request: &Request, room: u32, names: fs::Result<Vec<Vec<u8>>>) {
    let is_visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
    let join = |names: Vec<Vec<u8>>| {
        names.into_iter().filter(is_visible).flat_map(|name| name.into_iter().chain([0])).collect()
    };
    reply_xattr(reply, room, names.map(join));
}

/// The caller must already have counted the kernel's new reference to the node, by `Filesystem::hold` or by
/// creating it.
pub fn reply_entry(reply: ReplyEntry, fs: &Filesystem, node: fs::Result<Node>) {
    match node {
        Ok(node) => {
            let (lifetime, attributes) = attributes(fs, &node);
            reply.entry_with_ttls(&lifetime, &CACHE_FOR, &attributes, generation(&node));
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_attributes(reply: ReplyAttr, fs: &Filesystem, node: fs::Result<Node>) {
    match node.map(|node| attributes(fs, &node)) {
        Ok((lifetime, attributes)) => reply.attr(&lifetime, &attributes),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn reply_written(reply: ReplyWrite, written: fs::Result<u64>) {
    match written {
        Ok(bytes) => reply.written(bytes as u32),
        Err(error) => reply.error(errno(error)),
    }
}

/// Asked about a snapshot or their folder, it counts as used only what snapshots alone hold.
pub fn reply_usage(reply: ReplyStatfs, fs: &Filesystem, ino: Ino) {
    match fs.usage() {
        Ok(usage) => {
            let used_bytes = match ino {
                ..=eras::MAX_INO => usage.live_bytes.saturating_sub(usage.saved_bytes) + fs.bytes_set_aside(),
                _ => usage.held_bytes,
            };
            let (used, free) =
                (used_bytes.div_ceil(BLOCK_BYTES.into()), usage.available_bytes / u64::from(BLOCK_BYTES));
            let more_files = usage.available_bytes / BYTES_PER_FILE;
            let name_bytes = fs::MAX_NAME_BYTES as u32;
            reply.statfs(
                used + free,
                free,
                free,
                usage.inodes + more_files,
                more_files,
                BLOCK_BYTES,
                name_bytes,
                BLOCK_BYTES,
            );
        }
        Err(error) => reply.error(errno(error)),
    }
}

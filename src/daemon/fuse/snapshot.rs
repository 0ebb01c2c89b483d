//! A mount of one snapshot, whose files have the inode numbers that they had in the pool.
//!
//! The mount is read-only, so the kernel asks for no change. Nothing in it is ever freed by the kernel's
//! forgetting it, so its holds are not counted.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use fuser::{
    Errno, FileAttr, FileHandle, INodeNo, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyXattr, Request,
};

use super::convert::{CACHE_FOR, attributes, generation};
use super::handshake;
use super::reply::{errno, reply_usage, reply_xattr, reply_xattr_names};
use crate::fs::{Filesystem, Node, Seek};
use crate::meta::eras;
use crate::meta::records::Ino;

pub struct SnapshotAdapter {
    pub fs: Arc<Filesystem>,
    /// The number of the snapshot's root in the pool.
    pub root: Ino,
}

impl SnapshotAdapter {
    fn number(&self, ino: INodeNo) -> Ino {
        eras::beside(self.root, ino.0)
    }

    fn attributes(&self, node: &Node) -> (Duration, FileAttr) {
        (CACHE_FOR, FileAttr { ino: INodeNo(eras::locate(node.ino).1), ..attributes(&self.fs, node).1 })
    }
}

impl fuser::Filesystem for SnapshotAdapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        handshake::negotiate(config).map(drop)
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.fs.lookup(self.number(parent), name.as_bytes());
        // The root is its own parent here.
        match found.and_then(|node| if node.ino == eras::FOLDER { self.fs.node(self.root) } else { Ok(node) })
        {
            Ok(node) => reply.entry(&CACHE_FOR, &self.attributes(&node).1, generation(&node)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.fs.node(self.number(ino)).map(|node| self.attributes(&node)) {
            Ok((lifetime, attributes)) => reply.attr(&lifetime, &attributes),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.fs.read_link(self.number(ino)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.fs.read(self.number(ino), offset, size as usize) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let mut sent_any = false;
        let listed = self.fs.list(self.number(ino), offset, |position, name, node| {
            let ((lifetime, attributes), name) = (self.attributes(node), OsStr::from_bytes(name));
            let is_full = reply.add(attributes.ino, position, name, &lifetime, &attributes, generation(node));
            sent_any |= !is_full;
            !is_full
        });
        match listed {
            Err(error) if !sent_any => reply.error(errno(error)),
            _ => reply.ok(),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply_usage(reply, &self.fs, self.root);
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        reply_xattr(reply, room, self.fs.get_xattr(self.number(ino), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        reply_xattr_names(reply, request, room, self.fs.list_xattrs(self.number(ino)));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        match self.fs.seek(self.number(ino), offset as u64, target) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        }
    }
}

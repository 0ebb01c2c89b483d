//! Unpack the request, call the filesystem, reply.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, InitFlags,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, BLOCK_BYTES, CACHE_FOR, attributes, errno, generation, reply_empty, reply_xattr};
use super::crew::Crew;
use super::overflow::Overflow;
use super::seek::Seeker;
use crate::disk::Buffer;
use crate::fs::{
    self, Allocation, AttributeChange, Filesystem, NewNode, Node, Privileges, RenameMode, Seek, XattrMode,
};

const MAX_REQUEST_BYTES: u32 = 1 << 20;
const SHORT_REQUEST_BYTES: usize = 64 << 10;
const MAX_BACKGROUND_REQUESTS: u16 = 32;
/// Its reply has 32 bits for the count.
const MAX_COPY_BYTES: u64 = 1 << 31;
/// Only to say how many more files there is room for.
const BYTES_PER_FILE: u64 = 512;

/// The filesystem is wrong without these.
const REQUIRED: InitFlags = InitFlags::FUSE_DO_READDIRPLUS
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_NO_OPEN_SUPPORT)
    .union(InitFlags::FUSE_NO_OPENDIR_SUPPORT)
    .union(InitFlags::FUSE_EXPORT_SUPPORT);
const WELCOME: InitFlags = InitFlags::FUSE_HANDLE_KILLPRIV_V2
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_CACHE_SYMLINKS)
    .union(InitFlags::FUSE_ASYNC_DIO);

pub struct Adapter {
    fs: Arc<Filesystem>,
    pub crew: Arc<Crew>,
    overflow: Overflow,
    pub seeker: Seeker,
    /// Clearing setuid bits is our job, not the kernel's.
    drops_privileges: bool,
}

fn new_node(mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { mode, umask, uid: owner.uid, gid: owner.gid, ..NewNode::default() }
}

/// For a node that is already held.
fn reply_entry(reply: ReplyEntry, node: fs::Result<Node>) {
    match node {
        Ok(node) => reply.entry(&CACHE_FOR, &attributes(&node), generation(&node)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_attributes(reply: ReplyAttr, node: fs::Result<Node>) {
    match node {
        Ok(node) => reply.attr(&CACHE_FOR, &attributes(&node)),
        Err(error) => reply.error(errno(error)),
    }
}

fn reply_written(reply: ReplyWrite, written: fs::Result<u64>) {
    match written {
        Ok(bytes) => reply.written(bytes as u32),
        Err(error) => reply.error(errno(error)),
    }
}

impl Adapter {
    pub fn new(fs: Arc<Filesystem>) -> io::Result<Self> {
        Ok(Self {
            seeker: Seeker::new(fs.clone())?,
            fs,
            crew: Arc::new(Crew::new(super::THREADS)),
            overflow: Overflow::new(super::THREADS / 2)?,
            drops_privileges: false,
        })
    }

    fn held(&self, node: fs::Result<Node>) -> fs::Result<Node> {
        node.inspect(|node| self.fs.hold(node.ino))
    }

    fn privileges(&self, request: &Request, ino: INodeNo, drop: bool) -> Privileges {
        let loses_setgid = |Node { inode, .. }: Node| {
            inode.mode & libc::S_ISGID != 0 && !convert::may_keep_setgid(request, inode.gid)
        };
        match drop {
            false => Privileges::Keep,
            true if self.fs.node(ino.0).is_ok_and(loses_setgid) => Privileges::DropAll,
            true => Privileges::Drop,
        }
    }

    fn sync(&self, reply: ReplyEmpty) {
        let _shift = self.crew.begin_as(true);
        if let Some(_place) = self.overflow.enter() {
            return reply_empty(reply, self.fs.sync());
        }
        let fs = self.fs.clone();
        self.overflow.defer(move || reply_empty(reply, fs.sync()));
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let lacking = |lacking| {
            io::Error::other(format!("the kernel's FUSE lacks {lacking:?}; use Linux 5.11 or later"))
        };
        config.add_capabilities(REQUIRED | WELCOME & config.capabilities()).map_err(lacking)?;
        self.drops_privileges = config.capabilities().contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2);
        let _ = config.set_max_write(MAX_REQUEST_BYTES);
        let _ = config.set_max_background(MAX_BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin();
        match self.held(self.fs.lookup(parent.0, name.as_bytes())) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(error) if error.errno() == fs::Errno::NOENT && Filesystem::is_valid_name(name.as_bytes()) => {
                reply.entry(
                    &CACHE_FOR,
                    &attributes(&Node { ino: 0, inode: Default::default() }),
                    Generation(0),
                );
            }
            found => reply_entry(reply, found),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.fs.release(ino.0, count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _shift = self.crew.begin();
        reply_attributes(reply, self.fs.node(ino.0));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _shift = self.crew.begin();
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let mut change = AttributeChange { mode, uid, gid, size, atime, mtime, privileges: Privileges::Keep };
        // A request that sets nothing is how the kernel asks before `fallocate` and `copy_file_range`.
        change.privileges = self.privileges(
            request,
            ino,
            kill_suid_gid || self.drops_privileges && change == AttributeChange::default(),
        );
        reply_attributes(reply, self.fs.change_attributes(ino.0, change));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let _shift = self.crew.begin();
        match self.fs.read_link(ino.0) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin();
        let new = NewNode { device, ..new_node(mode, umask, owner) };
        reply_entry(reply, self.fs.create(parent.0, Some(name.as_bytes()), new));
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin();
        let new = new_node(libc::S_IFDIR | mode & 0o7777, umask, owner);
        reply_entry(reply, self.fs.create(parent.0, Some(name.as_bytes()), new));
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _shift = self.crew.begin();
        let new =
            NewNode { target: target.as_os_str().as_bytes(), ..new_node(libc::S_IFLNK | 0o777, 0, owner) };
        reply_entry(reply, self.fs.create(parent.0, Some(name.as_bytes()), new));
    }

    /// The kernel then uses `mknod`, which is not followed by a release.
    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _shift = self.crew.begin();
        match self.fs.create(parent.0, None, new_node(libc::S_IFREG | mode & 0o7777, umask, owner)) {
            Ok(mut node) => {
                // The kernel takes one link off by itself.
                node.inode.links = 1;
                reply.created(
                    &CACHE_FOR,
                    &attributes(&node),
                    generation(&node),
                    FileHandle(0),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin();
        reply_empty(reply, self.fs.remove(parent.0, name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin();
        reply_empty(reply, self.fs.remove(parent.0, name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin();
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        reply_empty(
            reply,
            self.fs.rename((parent.0, name.as_bytes()), (new_parent.0, new_name.as_bytes()), mode),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin();
        reply_entry(reply, self.held(self.fs.link(ino.0, parent.0, name.as_bytes())));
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

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let _shift = self.crew.begin();
        reply.error(Errno::ENOTTY);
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
        let _shift = self.crew.begin_as(size as usize > SHORT_REQUEST_BYTES);
        match self.fs.read(ino.0, offset, size as usize) {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.begin_as(bytes.len() > SHORT_REQUEST_BYTES);
        let privileges = self.privileges(request, ino, flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let write = move |fs: &Filesystem, bytes: &[u8]| {
            reply_written(reply, fs.write(ino.0, offset, bytes, privileges).map(|()| bytes.len() as u64));
        };
        if let Some(_place) = self.overflow.enter() {
            return write(&self.fs, bytes);
        }
        let (fs, bytes) = (self.fs.clone(), Buffer::copy_of(bytes));
        self.overflow.defer(move || write(&fs, &bytes));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.sync(reply);
    }

    /// Linux does not send this to an ordinary mount, but would take ENOSYS for success if it did.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.sync(reply);
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _shift = self.crew.begin();
        let mut sent_any = false;
        let listed = self.fs.list(ino.0, offset, |position, name, node| {
            let is_full = reply.add(
                INodeNo(node.ino),
                position,
                OsStr::from_bytes(name),
                &CACHE_FOR,
                &attributes(node),
                generation(node),
            );
            if !is_full && Filesystem::is_valid_name(name) {
                self.fs.hold(node.ino);
            }
            sent_any |= !is_full;
            !is_full
        });
        match listed {
            Err(error) if !sent_any => reply.error(errno(error)),
            _ => reply.ok(),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.begin();
        match self.fs.usage() {
            Ok(usage) => {
                let (used, free) = (
                    usage.live_bytes.div_ceil(BLOCK_BYTES.into()),
                    usage.available_bytes / u64::from(BLOCK_BYTES),
                );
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

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin();
        let mode = match flags {
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => XattrMode::Either,
        };
        reply_empty(
            reply,
            self.fs.set_xattr(ino.0, name.as_bytes(), value, mode, |group| {
                convert::may_keep_setgid(request, group)
            }),
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin();
        reply_xattr(reply, room, self.fs.get_xattr(ino.0, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin();
        let is_visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let join = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(is_visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        reply_xattr(reply, room, self.fs.list_xattrs(ino.0).map(join));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin();
        reply_empty(reply, self.fs.remove_xattr(ino.0, name.as_bytes()));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin();
        let clearing = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(clearing | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let how =
            Allocation { clear: mode & clearing != 0, keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0 };
        reply_empty(reply, self.fs.allocate(ino.0, offset, len, how));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        self.seeker.answer(ino, offset as u64, target, reply);
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        from: u64,
        target: INodeNo,
        _: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _shift = self.crew.begin();
        reply_written(reply, self.fs.copy_range((source.0, from), (target.0, to), len.min(MAX_COPY_BYTES)));
    }
}

//! One method for each FUSE request: unpack the request, call the filesystem, reply.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, FopenFlags, Generation, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, CACHE_FOR, attributes, generation, new_node};
use super::crew::{Crew, THREADS};
use super::kernel::{Kernel, WHOLE_FILE};
use super::losses::Losses;
use super::mount::Mount;
use super::overflow::Overflow;
use super::overlay::Origins;
use super::privileges::SetidBits;
use super::reply::{
    errno, reply_attributes, reply_empty, reply_entry, reply_usage, reply_written, reply_xattr,
    reply_xattr_names,
};
use super::{caller, handshake, seek};
use crate::disk::Buffer;
use crate::fs::{
    self, Allocation, AttributeChange, Filesystem, NewNode, Node, Privileges, RenameMode, Seek, XattrMode,
};
use crate::meta::eras::MAX_INO;

/// A read or write of more bytes than this calls all threads to listen, since it may take long.
const SHORT_REQUEST_BYTES: usize = 64 << 10;
/// The reply to `copy_file_range` has 32 bits for the count of bytes.
const MAX_COPY_BYTES: u64 = 1 << 31;

pub struct Adapter {
    fs: Arc<Filesystem>,
    pub crew: Arc<Crew>,
    kernel: Arc<Kernel>,
    losses: Arc<Losses>,
    /// Limits how many threads wait for disks, in writes and syncs.
    overflow: Overflow,
    /// Limits how many threads evict pages, which waits for reads and writes to be answered.
    evicting: Overflow,
    origins: Origins,
    setid_bits: SetidBits,
}

impl Adapter {
    pub fn new(Mount { fs, kernel, losses }: &Mount) -> io::Result<Self> {
        Ok(Self {
            fs: fs.clone(),
            crew: Arc::new(Crew::new(THREADS)),
            kernel: kernel.clone(),
            losses: losses.clone(),
            overflow: Overflow::new(THREADS / 2)?,
            evicting: Overflow::new(THREADS / 5)?,
            origins: Origins::default(),
            setid_bits: SetidBits::new(fs.clone(), kernel.clone()),
        })
    }

    fn sync(&self, reply: ReplyEmpty) {
        let _shift = self.crew.begin_as(true);
        let fs = self.fs.clone();
        self.overflow.run(move || reply_empty(reply, fs.sync()));
    }
}

impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.setid_bits.are_ours_to_clear = handshake::negotiate(config)?.daemon_clears_setid_bits;
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin();
        if name == "." && self.origins.is_being_opened(request.pid(), parent.0) {
            return reply.error(Errno::ESTALE);
        }
        let hold = |node: &Node| self.fs.hold_by_name(node, parent.0, name.as_bytes());
        match self.fs.lookup(parent.0, name.as_bytes()).inspect(hold) {
            // Inode 0 lets the kernel remember that there is no such name.
            Err(error) if error.errno() == fs::Errno::NOENT && fs::is_valid_name(name.as_bytes()) => {
                let (_, absent) = attributes(&self.fs, &Node { ino: 0, inode: Default::default() });
                reply.entry(&CACHE_FOR, &absent, Generation(0));
            }
            found => reply_entry(reply, &self.fs, found),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        // This is where a deleted file is freed, which takes long if it has many extents.
        self.crew.step_out(|| self.fs.release(ino.0, count));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _shift = self.crew.begin();
        if !self.losses.has_any_in(ino.0) {
            return reply_attributes(reply, &self.fs, self.fs.held_node(ino.0));
        }
        // The kernel may hold pages of this file that were never stored. A write-back expires the file's
        // attributes, so a program that looks before it reads waits here until those pages are gone.
        let (fs, losses) = (self.fs.clone(), self.losses.clone());
        self.evicting.run(move || {
            losses.evict_stale();
            reply_attributes(reply, &fs, fs.held_node(ino.0));
        });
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
        change.privileges = if change == AttributeChange::default() {
            match self.setid_bits.privileges_of_empty_change(request, ino) {
                Ok(privileges) => privileges,
                Err(error) => return reply.error(errno(error)),
            }
        } else {
            self.setid_bits.privileges(request, ino, kill_suid_gid)
        };
        // Setting the time of a cached file must wait for write-back. A truncation cannot, because the
        // kernel writes nothing back until the truncation is answered.
        if mtime.is_none() || size.is_some() || !self.fs.is_cached(ino.0) {
            return reply_attributes(reply, &self.fs, self.fs.change_attributes(ino.0, change));
        }
        let (fs, kernel) = (self.fs.clone(), self.kernel.clone());
        self.evicting.run(move || {
            // Earlier stores through a mapping would otherwise stamp the file after this time is set.
            if let Err(error) = kernel.evict(vec![(ino.0, WHOLE_FILE)]) {
                log::debug!("a time is set with pages still in the cache: {error}");
            }
            reply_attributes(reply, &fs, fs.change_attributes(ino.0, change));
        });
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
        reply_entry(reply, &self.fs, self.fs.create(parent.0, Some(name.as_bytes()), new));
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
        reply_entry(reply, &self.fs, self.fs.create(parent.0, Some(name.as_bytes()), new));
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
        reply_entry(reply, &self.fs, self.fs.create(parent.0, Some(name.as_bytes()), new));
    }

    /// Refused, so that the kernel uses `mknod`, which is not followed by a release.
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
                // The kernel takes one link off a temporary file by itself.
                node.inode.links = 1;
                let (lifetime, attributes) = attributes(&self.fs, &node);
                reply.created(
                    &lifetime,
                    &attributes,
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
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin();
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((parent.0, name.as_bytes()), (new_parent.0, new_name.as_bytes()));
        let renamed = match whiteout_owner {
            Some(owner) => self.fs.rename_leaving_whiteout(from, to, mode, (owner.uid, owner.gid)),
            None if flags.bits() & libc::RENAME_WHITEOUT != 0 => Err(fs::Errno::OVERFLOW.into()),
            None => self.fs.rename(from, to, mode),
        };
        reply_empty(reply, renamed);
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _shift = self.crew.begin();
        let linked = self.fs.link(ino.0, parent.0, name.as_bytes());
        reply_entry(reply, &self.fs, linked.inspect(|node| self.fs.hold(node.ino)));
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
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _shift = self.crew.begin_as(size as usize > SHORT_REQUEST_BYTES);
        // A program that is about to store where its earlier stores were lost gets SIGBUS, as it would from
        // a full ext4.
        let range = offset..offset.saturating_add(size.into());
        if self.losses.would_recur(ino.0, &range) && caller::may_be_in_page_fault(request) {
            return reply.error(Errno::EIO);
        }
        self.fs.note_cached(ino.0);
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
        self.fs.note_cached(ino.0);
        let privileges =
            self.setid_bits.privileges(request, ino, flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID));
        let is_write_back = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        if is_write_back {
            self.kernel.note_writing_back(ino.0);
        }
        let (kernel, losses) = (self.kernel.clone(), self.losses.clone());
        let write = move |fs: &Filesystem, bytes: &[u8]| {
            let (written, len) = (fs.write(ino.0, offset, bytes, privileges), bytes.len() as u64);
            kernel.write_backs.fetch_add(is_write_back.into(), Relaxed);
            let range = offset..offset.saturating_add(len);
            match &written {
                Ok(()) => losses.note_written(ino.0, &range),
                // A snapshot could never have kept the stores, so it loses nothing by them.
                Err(error) => losses.note(ino.0, range, is_write_back && ino.0 <= MAX_INO, error),
            }
            if privileges != Privileges::Keep {
                kernel.expire_attributes(ino.0);
            }
            reply_written(reply, written.map(|()| len));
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

    /// Linux does not send `syncfs` to an ordinary mount, but would take ENOSYS for success if it did.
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
            let (lifetime, attributes) = attributes(&self.fs, node);
            let name_sent = OsStr::from_bytes(name);
            let is_full =
                reply.add(INodeNo(node.ino), position, name_sent, &lifetime, &attributes, generation(node));
            if !is_full && fs::is_valid_name(name) {
                self.fs.hold_listed(node.ino, ino.0, position);
            }
            sent_any |= !is_full;
            !is_full
        });
        match listed {
            Err(error) if !sent_any => reply.error(errno(error)),
            _ => reply.ok(),
        }
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        let _shift = self.crew.begin();
        reply_usage(reply, &self.fs, ino.0);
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
                caller::may_keep_setgid(request, group)
            }),
        );
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin();
        let note = |value: &Vec<u8>| self.origins.note_attribute(request.pid(), name.as_bytes(), value);
        reply_xattr(reply, room, self.fs.get_xattr(ino.0, name.as_bytes()).inspect(note));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let _shift = self.crew.begin();
        reply_xattr_names(reply, request, room, self.fs.list_xattrs(ino.0));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _shift = self.crew.begin();
        reply_empty(reply, self.fs.remove_xattr(ino.0, name.as_bytes()));
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _shift = self.crew.begin();
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let allocate = |clear| self.fs.allocate(ino.0, offset, len, Allocation { clear, keep_size });
        let change = |()| match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => allocate(false),
            libc::FALLOC_FL_PUNCH_HOLE => allocate(true),
            libc::FALLOC_FL_ZERO_RANGE => self.fs.zero_range(ino.0, offset, len, keep_size),
            _ => Err(fs::Errno::OPNOTSUPP.into()),
        };
        reply_empty(reply, self.setid_bits.drop_privileges(request, ino).and_then(change));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _shift = self.crew.begin();
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let (fs, kernel) = (self.fs.clone(), self.kernel.clone());
        self.evicting.run(move || match seek::seek(&fs, &kernel, ino.0, offset as u64, target) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn copy_file_range(
        &self,
        request: &Request,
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
        let copy = |()| self.fs.copy_range((source.0, from), (target.0, to), len.min(MAX_COPY_BYTES));
        reply_written(reply, self.setid_bits.drop_privileges(request, target).and_then(copy));
    }
}

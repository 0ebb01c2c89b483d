//! SEEK_DATA and SEEK_HOLE. What looks like a hole to us may have been written through a mapping,
//! and the kernel does not flush before it asks. So we have it flush the hole, and look again.

use std::io;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier, ReplyLseek};

use super::convert::errno;
use super::overflow::Overflow;
use crate::fs::{self, Errno, Filesystem, Seek};

pub struct Seeker {
    fs: Arc<Filesystem>,
    /// Set once the session exists.
    pub kernel: Arc<OnceLock<Notifier>>,
    /// A flush waits for reads and writes, so it must not take a thread that they need.
    own_thread: Overflow,
}

impl Seeker {
    pub fn new(fs: Arc<Filesystem>) -> io::Result<Self> {
        Ok(Self { fs, kernel: Arc::default(), own_thread: Overflow::new(0)? })
    }

    pub fn answer(&self, ino: INodeNo, offset: u64, target: Seek, reply: ReplyLseek) {
        let (fs, kernel) = (self.fs.clone(), self.kernel.clone());
        self.own_thread.defer(move || match seek(&fs, kernel.get(), ino, offset, target) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        });
    }
}

fn seek(
    fs: &Filesystem,
    kernel: Option<&Notifier>,
    ino: INodeNo,
    mut from: u64,
    target: Seek,
) -> fs::Result<u64> {
    let size = fs.node(ino.0)?.inode.size;
    loop {
        let hole = if target == Seek::Hole { fs.seek(ino.0, from, Seek::Hole)? } else { from };
        let hole_end = match fs.seek(ino.0, hole, Seek::Data) {
            Err(error) if error.errno() == Errno::NXIO => size,
            found => found?,
        };
        if let Some(kernel) = kernel.filter(|_| hole < hole_end) {
            let _ = kernel.inval_inode(ino, hole as i64, (hole_end - hole) as i64);
        }
        match fs.seek(ino.0, from, target)? {
            // The hole was all data, and the next one has not been flushed yet.
            next if target == Seek::Hole && (hole_end..size).contains(&next) => from = next,
            found => return Ok(found),
        }
    }
}

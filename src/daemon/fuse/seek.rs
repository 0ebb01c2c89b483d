//! SEEK_DATA and SEEK_HOLE. What looks like a hole to us may have been written through a mapping,
//! and the kernel does not write it back before it asks. So we evict the hole, and look again.

use super::kernel::Kernel;
use crate::fs::{self, Errno, Filesystem, Seek};
use crate::meta::records::Ino;

pub fn seek(fs: &Filesystem, kernel: &Kernel, ino: Ino, mut from: u64, target: Seek) -> fs::Result<u64> {
    let size = fs.node(ino)?.inode.size;
    loop {
        let hole = if target == Seek::Hole { fs.seek(ino, from, Seek::Hole)? } else { from };
        let hole_end = match fs.seek(ino, hole, Seek::Data) {
            Err(error) if error.errno() == Errno::NXIO => size,
            found => found?,
        };
        if hole < hole_end && fs.is_cached(ino) && kernel.evict(vec![(ino, hole..hole_end)]).is_err() {
            // Calling a hole data is always allowed.
            return Ok(if target == Seek::Hole { size } else { from });
        }
        match fs.seek(ino, from, target)? {
            // The hole was all data, and the next one has not been evicted yet.
            next if target == Seek::Hole && (hole_end..size).contains(&next) => from = next,
            found => return Ok(found),
        }
    }
}

//! A file that is shared and writable in memory.

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::{ptr, slice};

use rustix::mm::{self, Advice, MapFlags, MsyncFlags, ProtFlags};

/// Any `close` or `munmap` of the file writes its pages back. So this keeps no descriptor, and the
/// programs that tests start get no copy of it.
pub struct Mapping {
    start: *mut std::ffi::c_void,
    len: usize,
}

impl Mapping {
    /// Of the whole file, which nobody may shorten meanwhile.
    #[track_caller]
    pub fn of(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let (len, access) = (file.metadata().unwrap().len() as usize, ProtFlags::READ | ProtFlags::WRITE);
        // SAFETY: the kernel chooses the address, so nothing that exists is touched.
        let start = unsafe {
            let start = mm::mmap(ptr::null_mut(), len, access, MapFlags::SHARED, &file, 0).unwrap();
            mm::madvise(start, len, Advice::LinuxDontFork).unwrap();
            start
        };
        Self { start, len }
    }

    pub fn sync(&self) -> rustix::io::Result<()> {
        // SAFETY: this is our mapping.
        unsafe { mm::msync(self.start, self.len, MsyncFlags::SYNC) }
    }
}

impl Deref for Mapping {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the mapping lasts as long as `self`.
        unsafe { slice::from_raw_parts(self.start.cast(), self.len) }
    }
}

impl DerefMut for Mapping {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the mapping lasts as long as `self`, and is writable.
        unsafe { slice::from_raw_parts_mut(self.start.cast(), self.len) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no slice of it is left.
        let _ = unsafe { mm::munmap(self.start, self.len) };
    }
}

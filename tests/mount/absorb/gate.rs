//! Holding a run at a certain moment, on a machine of any speed.

use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, poll};

use crate::common::PATIENCE;

/// Whoever opens the file waits until that is allowed, or until this is dropped. Needs root.
pub struct Gate(File);

impl Gate {
    /// None if the kernel cannot do this.
    pub fn at(file: &Path) -> Option<Self> {
        Self::before(libc::FAN_OPEN_PERM, file)
    }

    /// Holds up each reading instead of each opening.
    pub fn at_readings_of(file: &Path) -> Option<Self> {
        Self::before(libc::FAN_ACCESS_PERM, file)
    }

    fn before(event: u64, file: &Path) -> Option<Self> {
        let path = CString::new(file.as_os_str().as_bytes()).unwrap();
        // SAFETY: the path outlives the call, and the new descriptor has no other owner.
        unsafe {
            let gate =
                libc::fanotify_init(libc::FAN_CLASS_CONTENT | libc::FAN_CLOEXEC, libc::O_CLOEXEC as u32);
            let gate = (gate >= 0).then(|| File::from_raw_fd(gate))?;
            let add = libc::FAN_MARK_ADD;
            (libc::fanotify_mark(gate.as_raw_fd(), add, event, libc::AT_FDCWD, path.as_ptr()) == 0)
                .then(|| Self(gate))
        }
    }

    /// Lets so many openings pass, and returns while the next one waits.
    pub fn hold_after(&mut self, passing: usize) {
        for _ in 0..passing {
            self.await_opening();
            let mut event = [0; size_of::<libc::fanotify_event_metadata>()];
            self.0.read_exact(&mut event).unwrap();
            let number = &event[std::mem::offset_of!(libc::fanotify_event_metadata, fd)..][..4];
            // SAFETY: the kernel has opened this descriptor for us, with the event.
            let _file = unsafe { OwnedFd::from_raw_fd(i32::from_ne_bytes(number.try_into().unwrap())) };
            self.0.write_all(&[number, &libc::FAN_ALLOW.to_ne_bytes()].concat()).unwrap();
        }
        self.await_opening();
    }

    fn await_opening(&self) {
        let ready = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&PATIENCE.try_into().unwrap()));
        assert_eq!(ready, Ok(1), "nobody opened the file");
    }
}

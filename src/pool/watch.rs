//! Noticing that a drive was unmounted or a disk's folder moved, without touching any disk.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::disk::{Lane, Link};

pub struct Watch {
    mount_table: Option<File>,
    /// Unlike a descriptor, a watch does not keep a drive from being unmounted.
    folders: Option<Arc<OwnedFd>>,
    watched: Vec<Weak<Link>>,
}

impl Watch {
    pub fn new() -> Self {
        Self {
            mount_table: File::open("/proc/self/mountinfo").ok(),
            folders: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok().map(Arc::new),
            watched: Vec::new(),
        }
    }

    pub fn follow(&mut self, links: &[Arc<Link>]) {
        let Some(folders) = &self.folders else { return };
        for link in
            links.iter().filter(|link| !self.watched.iter().any(|known| known.as_ptr() == Arc::as_ptr(link)))
        {
            let (folders, path) = (folders.clone(), link.path.clone());
            link.run(Lane::Read, move |backend| {
                let events = WatchFlags::MOVE_SELF
                    | WatchFlags::DELETE_SELF
                    | WatchFlags::MOVED_FROM
                    | WatchFlags::DELETE;
                let _ = inotify::add_watch(&folders, &path, events);
                // It may have gone just before the watch began.
                backend.check_present()
            });
        }
        self.watched = links.iter().map(Arc::downgrade).collect();
    }

    /// Waits up to `limit`, and tells whether a disk may have come or gone.
    pub fn wait(&self, limit: Duration) -> bool {
        let mounts = self.mount_table.iter().map(|table| PollFd::new(table, PollFlags::PRI));
        let folders =
            self.folders.iter().map(|folders| PollFd::from_borrowed_fd(folders.as_fd(), PollFlags::IN));
        let limit = Timespec { tv_sec: limit.as_secs() as _, tv_nsec: limit.subsec_nanos().into() };
        let ready = poll(&mut mounts.chain(folders).collect::<Vec<_>>(), Some(&limit)).unwrap_or(0);
        if let Some(folders) = &self.folders {
            let mut events = [MaybeUninit::<u8>::uninit(); 4096];
            while rustix::io::read(folders, &mut events).is_ok() {}
        }
        ready > 0
    }
}

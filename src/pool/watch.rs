//! Noticing that a drive was unmounted or a disk's folder moved, without touching any disk.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use crate::disk::{Lane, Link};

/// If this process had no descriptor left for the stop signal, a wait looks this often whether it was stopped.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(50);

pub struct Watch {
    mount_table: Option<File>,
    /// The inotify watches on the disks' folders. Unlike a descriptor, a watch does not keep a drive from
    /// being unmounted.
    folders: Option<Arc<OwnedFd>>,
    watched: Mutex<Vec<Weak<Link>>>,
    /// Becomes readable when the watch is stopped, which ends a wait.
    stop_signal: Option<OwnedFd>,
    is_stopped: AtomicBool,
}

impl Watch {
    pub fn new() -> Self {
        Self {
            mount_table: File::open("/proc/self/mountinfo").ok(),
            folders: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok().map(Arc::new),
            watched: Mutex::default(),
            stop_signal: eventfd(0, EventfdFlags::CLOEXEC).ok(),
            is_stopped: false.into(),
        }
    }

    /// Watches the folders of these disks from now on.
    pub fn follow(&self, links: &[Arc<Link>]) {
        let Some(folders) = &self.folders else { return };
        let mut watched = self.watched.lock();
        for link in
            links.iter().filter(|link| !watched.iter().any(|known| known.as_ptr() == Arc::as_ptr(link)))
        {
            let (folders, path) = (folders.clone(), link.path.clone());
            link.run(Lane::Read, move |backend| {
                let events = WatchFlags::MOVE_SELF
                    | WatchFlags::DELETE_SELF
                    | WatchFlags::MOVED_FROM
                    | WatchFlags::DELETE;
                let _ = inotify::add_watch(&folders, &path, events);
                // The disk may have gone just before the watch began.
                backend.check_present()
            });
        }
        *watched = links.iter().map(Arc::downgrade).collect();
    }

    /// Waits until a disk may have come or gone. Returns false once the watch has been stopped.
    pub fn wait_for_change(&self) -> bool {
        let limit = self.stop_signal.is_none().then_some(STOP_CHECK_INTERVAL);
        loop {
            let has_changed = !self.is_stopped.load(SeqCst) && self.poll(limit);
            if self.is_stopped.load(SeqCst) {
                return false;
            }
            if has_changed {
                return true;
            }
        }
    }

    /// Waits up to `limit`, and tells whether a disk may have come or gone.
    pub fn wait(&self, limit: Duration) -> bool {
        self.poll(Some(limit))
    }

    /// Ends the present wait, and all later ones.
    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
        if let Some(signal) = &self.stop_signal {
            let _ = rustix::io::write(signal, &1u64.to_ne_bytes());
        }
    }

    fn poll(&self, limit: Option<Duration>) -> bool {
        let mounts = self.mount_table.iter().map(|table| PollFd::new(table, PollFlags::PRI));
        let others = self.folders.as_deref().into_iter().chain(&self.stop_signal);
        let mut sources =
            Vec::from_iter(mounts.chain(others.map(|source| PollFd::new(source, PollFlags::IN))));
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        let ready = poll(&mut sources, limit.as_ref()).unwrap_or(0);
        if let Some(folders) = &self.folders {
            let mut events = [MaybeUninit::<u8>::uninit(); 4096];
            while rustix::io::read(folders, &mut events).is_ok() {}
        }
        ready > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stopping_ends_a_wait_on_another_thread() {
        let watch = Watch::new();
        std::thread::scope(|scope| {
            // Other tests may change the mount table meanwhile.
            scope.spawn(|| while watch.wait_for_change() {});
            std::thread::sleep(Duration::from_millis(20));
            watch.stop();
        });
        assert!(!watch.wait_for_change());
    }
}

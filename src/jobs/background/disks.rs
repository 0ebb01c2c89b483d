//! Noticing disks that go, hang or come back, and giving back the memory that reads have left unused.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::duty::{DELAY, Duty};
use crate::disk::{Lane, release_idle_memory};
use crate::event::Event;
use crate::jobs::runner::Runner;
use crate::pool::Watch;

/// How often the path of an absent disk is looked at. The kernel has no event for a share that answers
/// again, or for a drive that has stopped failing.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const TIDY_AT_LEAST_EVERY: Duration = Duration::from_secs(5);
/// No event tells that another program is filling a fast drive, and needs the cache's room.
const TEND_CACHE_EVERY: Duration = Duration::from_secs(30);

/// Takes back disks that return, and looks after each commit for disks that have gone back in time.
pub struct Adopting {
    watch: Arc<Watch>,
}

impl Adopting {
    /// Starts the thread that waits for the kernel to tell of mounts and moved folders.
    pub fn watching(runner: &Arc<Runner>) -> io::Result<Self> {
        let (watch, own) = (Arc::new(Watch::new()), runner.clone());
        watch.follow(&runner.pool().disks.sound_links());
        let adopting = Self { watch: watch.clone() };
        runner.spawn("watch", move || {
            while watch.wait_for_change() && !own.is_stopping() {
                own.pool().recheck_disks();
            }
        })?;
        Ok(adopting)
    }
}

impl Duty for Adopting {
    fn events<'a>(&self, runner: &'a Runner) -> Vec<&'a Event> {
        vec![&runner.pool().disks.changed, &runner.pool().meta.summary_changed]
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let pool = runner.pool();
        self.watch.follow(&pool.disks.sound_links());
        pool.adopt_disks();
        pool.awaits_disks().then(|| Instant::now() + LOOK_EVERY)
    }
}

impl Drop for Adopting {
    fn drop(&mut self) {
        self.watch.stop();
    }
}

/// Faults the disks whose calls hang with nobody waiting for them, and drops unused buffers.
///
/// An event for these would cost every read a signal. Instead the thread looks often while the disks are
/// in use, and otherwise just often enough that nothing which begins in its sleep is overdue when it wakes.
#[derive(Default)]
pub struct Tidying {
    bytes_read: u64,
    last_use: Option<Instant>,
    cache_tended: Option<Instant>,
}

impl Duty for Tidying {
    fn events<'a>(&self, _: &'a Runner) -> Vec<&'a Event> {
        Vec::new()
    }

    fn turn(&mut self, runner: &Runner) -> Option<Instant> {
        let (pool, now) = (runner.pool(), Instant::now());
        let links = pool.disks.sound_links();
        links.iter().for_each(|link| _ = link.is_hung(Lane::Read) || link.is_hung(Lane::Sync));
        pool.fs.forget_gone_readers();
        release_idle_memory();
        if self.cache_tended.is_none_or(|last| now - last >= TEND_CACHE_EVERY) {
            self.cache_tended = Some(now);
            pool.store.reading.cache.tend();
        }

        let bytes_read = links.iter().map(|link| link.counters.bytes_read.load(Relaxed)).sum();
        let has_read = std::mem::replace(&mut self.bytes_read, bytes_read) != bytes_read;
        if has_read || links.iter().any(|link| link.is_busy()) {
            self.last_use = Some(now);
        }
        let is_in_use = self.last_use.is_some_and(|last| now - last <= TIDY_AT_LEAST_EVERY);
        Some(now + if is_in_use { DELAY } else { TIDY_AT_LEAST_EVERY.min(pool.disks.timeout).max(DELAY) })
    }
}

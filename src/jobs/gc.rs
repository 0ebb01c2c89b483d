//! When to win back room. The store does the work.

use std::time::{Duration, Instant};

use super::progress::Progress;
use super::report::GcReport;
use super::{Result, Runner};
use crate::store::{Claim, Thrift};

/// Emptying a segment that is half dead moves one byte for each that it frees.
const AT_LEISURE: Thrift = Thrift { dead_percent: 50, idle: Duration::from_secs(2) };
const WHEN_TIGHT: Thrift = Thrift { dead_percent: 25, ..AT_LEISURE };
const ON_REQUEST: Thrift = Thrift { dead_percent: 5, idle: Duration::ZERO };

impl Runner {
    pub fn gc(&self, progress: &Progress) -> Result<GcReport> {
        let (store, job) = (&self.store, self.job("gc", Some(progress)));
        store.check_writable()?;
        self.fs.reap_orphans()?;
        store.commit()?;
        store.settle();
        let stored_before = self.stored_bytes();
        let pacer = |bytes| job.advance(bytes);
        let scattered = store.find_scattered(&pacer)?;
        job.add_work(scattered.iter().map(|stretch| stretch.bytes).sum());
        let defragmented_bytes = store.defragment(scattered, &pacer)?;
        store.commit()?;
        let victims = store.find_victims(ON_REQUEST)?;
        job.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
        let reclaimed = store.reclaim(victims, || false, &pacer)?;
        job.leave_waiting(reclaimed.bytes_waiting);
        self.checkpoint()?;
        store.settle();
        if defragmented_bytes > 0 {
            // The keys of the old pieces lie among those of the new ones.
            self.meta.compact_index(defragmented_bytes);
        }
        let bytes_freed = stored_before.saturating_sub(self.stored_bytes());
        Ok(GcReport {
            segments_deleted: reclaimed.segments,
            bytes_moved: defragmented_bytes + reclaimed.bytes_moved,
            bytes_freed,
            segments_waiting: reclaimed.segments_waiting,
        })
    }

    /// Returns how long the search for victims took.
    pub fn collect_in_background(&self) -> Result<Duration> {
        let (store, began) = (&self.store, Instant::now());
        let live_bytes = self.meta.read(|view| view.totals())?.live_bytes;
        let is_tight = store.available(Claim::FileBytes) < store.reclaimable(live_bytes) / 4;
        let mut victims = store.find_victims(if is_tight { WHEN_TIGHT } else { AT_LEISURE })?;
        let search_time = began.elapsed();
        // A reshape may be about to move them anyway.
        if !is_tight && store.shape().record.reshaping {
            victims.retain(|victim| victim.live_bytes == 0);
        }
        let job = self.job("gc", None);
        job.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
        let pacer = |bytes| if is_tight { job.advance(bytes) } else { job.pace(bytes) };
        job.leave_waiting(store.reclaim(victims, || false, &pacer)?.bytes_waiting);
        Ok(search_time)
    }
}

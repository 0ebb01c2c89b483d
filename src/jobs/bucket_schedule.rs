//! Which scrubs read the disks that are buckets. Downloads cost money, so most passes over the pool do not.
//!
//! The buckets have a record of their own, which keeps step with the pool's during a pass that includes them.
//! A pass includes them from its start or not at all, so that its end vouches for every shard.

use std::time::SystemTime;

use crate::config::is_bucket;
use crate::disk::DiskId;
use crate::meta::Transaction;
use crate::meta::key::Table;
use crate::meta::records::ScrubRecord;
use crate::pool::{Pool, Result};

/// The number in the key of the buckets' record. The pool's own has none.
const OF_BUCKETS: [u64; 1] = [1];

#[derive(Default)]
pub struct BucketSchedule {
    /// The disks that this run does not read.
    pub skipped: Vec<DiskId>,
    /// None unless this run is part of a pass that includes the buckets.
    record: Option<ScrubRecord>,
}

impl BucketSchedule {
    /// For a run that begins at the segment `start`. With `is_wanted` it reads the buckets in any case.
    pub fn for_run(pool: &Pool, start: u64, is_wanted: bool) -> Result<Self> {
        let shape = pool.store.segments.shape();
        let buckets = shape.record.disks.iter().filter(|disk| is_bucket(disk.path()));
        let buckets = Vec::from_iter(buckets.map(|disk| disk.id));
        let last: ScrubRecord =
            pool.meta.read(|view| view.get(&Table::Scrub.key(&OF_BUCKETS)))?.unwrap_or_default();
        let age = last.last_finished.and_then(|ended| SystemTime::from(ended).elapsed().ok());
        let is_due =
            pool.config().scrub_buckets_every.is_some_and(|every| age.is_none_or(|age| age >= every));
        // With nothing but buckets, a scrub that left them out would verify nothing.
        let is_wanted = is_wanted || buckets.len() == shape.record.disks.len();
        let is_included = if start == 0 { is_due || is_wanted } else { last.next_segment == start };
        Ok(Self {
            record: (is_included && !buckets.is_empty()).then_some(last),
            skipped: if is_included || is_wanted { Vec::new() } else { buckets },
        })
    }

    /// Keeps step with the pool's record, which is being saved.
    pub fn follow(&self, of_pool: &ScrubRecord, changes: &mut Transaction) {
        if let Some(last) = self.record {
            let last_finished =
                if of_pool.next_segment == 0 { of_pool.last_finished } else { last.last_finished };
            changes.put(Table::Scrub.key(&OF_BUCKETS), &ScrubRecord { last_finished, ..*of_pool });
        }
    }
}

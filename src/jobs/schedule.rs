//! Taking and thinning the snapshots of `[snapshots]`. `retention.rs` decides which.

use jiff::tz::TimeZone;

use super::retention::Retention;
use super::snapshot::{NewSnapshot, create, name_for};
use crate::meta::records::{ROOT, Time};
use crate::meta::snapshots::{Snapshot, changed_inodes};
use crate::pool::{Pool, Result};

/// Does what is due at this time. Tells whether changes are left that a later snapshot is to hold.
/// While nothing changes, this reads only the index.
pub fn follow_schedule(pool: &Pool, now: Time) -> Result<bool> {
    let Some(retention) = Retention::new(pool.config().snapshots.keep, TimeZone::system) else {
        return Ok(false);
    };
    let all = pool.fs.snapshots.all()?;
    let has_changes = match all.last() {
        Some(newest) => !pool.meta.read(|view| changed_inodes(view, newest, None, 0, 1))?.is_empty(),
        None => pool.fs.node(ROOT)?.inode.size > 0,
    };
    let last = all.iter().rfind(|snapshot| snapshot.record.scheduled).map(|last| last.record.time.seconds);
    let name = name_for(now);
    let is_due = has_changes
        && retention.is_due(last, now.seconds)
        && all.iter().all(|snapshot| snapshot.record.name != name);
    let take = || create(pool, NewSnapshot { name, time: now, scheduled: true, ..NewSnapshot::now(None)? });
    // A full pool refuses the new snapshot, and is thinned all the same.
    let taken = is_due.then(take).transpose();
    thin(pool, &retention)?;
    Ok(taken?.is_none() && has_changes)
}

fn thin(pool: &Pool, retention: &Retention) -> Result<()> {
    let mut scheduled = pool.fs.snapshots.all()?;
    scheduled.retain(|snapshot| snapshot.record.scheduled);
    let kept = retention.kept(&Vec::from_iter(scheduled.iter().map(|snapshot| snapshot.record.time.seconds)));
    let if_spare = |(Snapshot { record, .. }, is_kept): (Snapshot, bool)| {
        (!is_kept && record.holds.is_empty()).then_some(record.name)
    };
    let spare: Vec<_> = scheduled.into_iter().zip(kept).filter_map(if_spare).collect();
    if !spare.is_empty() {
        // A send may have put its hold since the list was read.
        pool.fs.snapshots.change(&spare, |record| {
            record.deleting = record.scheduled && record.holds.is_empty();
            Ok(())
        })?;
    }
    Ok(())
}

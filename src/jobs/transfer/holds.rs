//! The holds that keep the schedule from deleting what the next transfer needs.

use crate::pool::{Pool, Result};

/// On the snapshot and the base of the send that began last, until it ends.
pub const SENDING: &str = "sending";
/// On those of the last send that ended. The sender cannot know whether the stream arrived, so the next one may
/// start from either.
pub const SENT: &str = "sent";
pub const RECEIVED: &str = "received";

/// Afterwards only the snapshots with these names have the hold.
pub fn move_hold(pool: &Pool, tag: &str, names: &[&str]) -> Result<()> {
    let records = pool.fs.snapshots.all()?.into_iter().map(|snapshot| snapshot.record);
    let wrong = records
        .filter(|record| record.holds.iter().any(|hold| hold == tag) != names.contains(&&*record.name));
    let wrong: Vec<_> = wrong.map(|record| record.name).collect();
    if !wrong.is_empty() {
        pool.fs.snapshots.change(&wrong, |record| {
            record.holds.retain(|hold| hold != tag);
            record.holds.extend(names.contains(&&*record.name).then(|| tag.to_owned()));
            Ok(())
        })?;
    }
    Ok(())
}

//! `snapshot restore`, with the words for what can go wrong. `fs::transition` does the work.

use serde::{Deserialize, Serialize};

use super::progress::Progress;
use super::snapshot::{NewSnapshot, find, name_for};
use crate::fs;
use crate::pool::{Error, Pool, Result};
use crate::store;
use crate::text::escape;

#[derive(Debug, Serialize, Deserialize)]
pub struct Restored {
    /// The snapshot that has the pool as it was before. None if the pool was as wanted already.
    pub undo: Option<String>,
}

pub fn restore(pool: &Pool, name: &str, progress: &Progress) -> Result<Restored> {
    let target = find(pool, name)?;
    pool.fs.check_writable()?;
    pool.fs.snapshots.collect_stores().map_err(|error| {
        Error::Refused(format!(
            "nothing was changed, since what programs have stored through mappings would be lost: {error}"
        ))
    })?;
    let mut undo = NewSnapshot::now(None)?;
    undo.name = format!("before-restore-{}", name_for(undo.time));
    let pacer = |_| if progress.is_cancelled() { Err(store::Error::Cancelled) } else { Ok(()) };
    match pool.fs.transitions.restore(&target, &undo.into_record(), &pacer) {
        Ok(before) => make_durable(pool).map(|()| Restored { undo: before.map(|before| before.record.name) }),
        Err(error) if pool.fs.transitions.is_unfinished() => Err(unfinished(&error)),
        Err(fs::Error::Store(store::Error::NoSpace)) => Err(Error::Refused(
            "nothing was changed, since the pool has no room for the restored names; \
             delete some files or snapshots, or add a disk"
                .into(),
        )),
        Err(fs::Error::Refused(fs::Errno::UCLEAN)) => Err(Error::Refused(format!(
            "nothing was changed, since that snapshot lacks records that were lost before a repair; \
             copy what it still has out of {} with `cp -a`, which takes no room, or restore another",
            escape(pool.fs.snapshots.folder().as_bytes())
        ))),
        Err(error) => Err(error.into()),
    }
}

/// For a restore or a receive that has ended.
pub(super) fn make_durable(pool: &Pool) -> Result<()> {
    pool.fs
        .sync()
        .map_err(|error| Error::Refused(format!("the files have been changed, but not durably yet: {error}")))
}

/// For an error that has left a restore or a receive halfway.
pub(super) fn unfinished(error: &dyn std::error::Error) -> Error {
    Error::Refused(format!(
        "the pool's files are only partly changed: {error}; \
         nothing is lost, and the rest follows by itself once that is put right"
    ))
}

//! Making, listing, holding and deleting snapshots, with the words for what can go wrong.
//!
//! Only deleting is long work. A deleted snapshot vanishes at once, and a job then frees what it held. That job
//! keeps its place in the pool's own records, so after a crash the next mount goes on with it.

use std::io;

use serde::{Deserialize, Serialize};

use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::runner::Runner;
use crate::disk::PoolId;
use crate::fs::{self, Errno, MAX_NAME_BYTES};
use crate::meta::eras::MAX_ERA;
use crate::meta::records::{SnapshotRecord, Time};
use crate::meta::snapshots::{Bookmark, Snapshot};
use crate::pool::{Error, Pool, Result};
use crate::store;
use crate::text::escape;

/// The hold that `snapshot hold` puts. It alone keeps `snapshot delete` from a snapshot.
pub const OWNER_HOLD: &str = "owner";

pub struct NewSnapshot {
    pub name: String,
    pub identity: [u8; 16],
    pub time: Time,
    pub scheduled: bool,
    pub holds: Vec<String>,
}

/// A snapshot as `snapshot list` shows it.
#[derive(Debug, Serialize, Deserialize)]
pub struct Listed {
    pub name: String,
    /// In seconds since 1970.
    pub created: i64,
    pub held: bool,
    /// The file bytes that deleting only this snapshot would free.
    pub exclusive_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Created {
    pub name: String,
    pub created: i64,
    /// Where the snapshot is, from the pool's root. None if a real entry has the folder's name.
    pub path: Option<String>,
    pub warnings: Vec<String>,
}

impl NewSnapshot {
    /// One that is made by hand, now. With no name it is named for the time.
    pub fn now(name: Option<&str>) -> Result<Self> {
        let refusal =
            |error: io::Error| Error::Refused(format!("the system gives no random numbers: {error}"));
        let (PoolId(identity), time) = (PoolId::random().map_err(refusal)?, Time::now());
        let name = name.map_or_else(|| name_for(time), str::to_owned);
        Ok(Self { name, identity, time, scheduled: false, holds: Vec::new() })
    }

    /// Its last inode is filled in when the snapshot is made.
    pub(super) fn into_record(self) -> SnapshotRecord {
        let Self { name, identity, time, scheduled, holds } = self;
        SnapshotRecord {
            name,
            identity,
            time,
            last_ino: 0,
            holds,
            deleting: false,
            scheduled,
            repaired: false,
        }
    }
}

/// A time in UTC, as in `2026-12-24T190000Z`. Windows allows no colon in a name.
pub fn name_for(time: Time) -> String {
    let time = jiff::Timestamp::from_second(time.seconds).unwrap_or_default();
    time.strftime("%Y-%m-%dT%H%M%SZ").to_string()
}

pub fn check_name(name: &str) -> Result<()> {
    if fs::is_valid_name(name.as_bytes()) && name.len() <= MAX_NAME_BYTES && !name.contains(char::is_control)
    {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "\"{}\" cannot be a snapshot's name; choose one that a folder could have, of 1 to {MAX_NAME_BYTES} bytes, \
         with no slash or control character",
        escape(name.as_bytes())
    )))
}

/// Returns once the snapshot is durable.
pub fn create(pool: &Pool, new: NewSnapshot) -> Result<Snapshot> {
    check_name(&new.name)?;
    pool.fs.check_writable()?;
    let (snapshots, shown) = (&pool.fs.snapshots, escape(new.name.as_bytes()));
    snapshots.collect_stores().map_err(|error| {
        Error::Refused(format!(
            "no snapshot was made, since it would lack what programs have stored through mappings: {error}"
        ))
    })?;
    let record = new.into_record();
    let snapshot = snapshots.make(&record).map_err(|error| match error {
        fs::Error::Refused(Errno::EXIST) => Error::Refused(format!(
            "there is a snapshot {shown} already; choose another name, or delete that one"
        )),
        fs::Error::Store(store::Error::NoSpace) => Error::Refused(
            "the pool is too full for another snapshot; delete files or older snapshots, or add disks".into(),
        ),
        fs::Error::Refused(Errno::OVERFLOW) => Error::Refused(format!(
            "this pool has made the {} snapshots that one can make in its life; copy its files to a new pool",
            MAX_ERA + 1
        )),
        other => other.into(),
    })?;
    // One that was reported as failed must not turn up with a later commit, and hold room unasked.
    pool.fs.sync().inspect_err(|_| drop(snapshots.change(&[record.name], mark_deleted)))?;
    Ok(snapshot)
}

/// What the owner is told of a new snapshot.
pub fn describe(pool: &Pool, Snapshot { record, .. }: Snapshot) -> Created {
    let warning = pool.fs.hidden_folder_warning();
    let path = warning.is_none().then(|| format!("{}/{}", pool.fs.snapshots.folder(), record.name));
    Created { name: record.name, created: record.time.seconds, path, warnings: Vec::from_iter(warning) }
}

pub fn find(pool: &Pool, name: &str) -> Result<Snapshot> {
    pool.fs.snapshots.named(name.as_bytes()).map_err(|error| match error {
        fs::Error::Refused(Errno::NOENT) => unknown(name),
        other => other.into(),
    })
}

fn unknown(name: &str) -> Error {
    let name = escape(name.as_bytes());
    Error::Refused(format!(
        "there is no snapshot {name}; `stratusfs snapshot list` names those that there are"
    ))
}

/// The oldest comes first.
pub fn list(pool: &Pool) -> Result<Vec<Listed>> {
    let (all, exclusive) = (pool.fs.snapshots.all()?, pool.fs.snapshots.exclusive_bytes()?);
    let listed = |Snapshot { era, record }| Listed {
        held: is_held(&record),
        name: record.name,
        created: record.time.seconds,
        exclusive_bytes: exclusive.get(&era).copied().unwrap_or(0),
    };
    Ok(all.into_iter().map(listed).collect())
}

fn is_held(record: &SnapshotRecord) -> bool {
    record.holds.iter().any(|hold| hold == OWNER_HOLD)
}

/// Puts or lifts the hold with this tag, durably.
pub fn set_hold(pool: &Pool, name: &str, tag: &str, is_on: bool) -> Result<()> {
    find(pool, name)?;
    pool.fs.snapshots.change(&[name.to_owned()], |record| {
        record.holds.retain(|hold| hold != tag);
        record.holds.extend(is_on.then(|| tag.to_owned()));
        Ok(())
    })?;
    Ok(pool.fs.sync()?)
}

fn mark_deleted(record: &mut SnapshotRecord) -> fs::Result<()> {
    record.deleting = true;
    Ok(())
}

/// Makes all of these snapshots vanish, or none of them. [`finish_deletions`] frees what they held.
pub fn begin_deletion(pool: &Pool, names: &[String]) -> Result<()> {
    let unless_held = |record: &mut SnapshotRecord| {
        if is_held(record) { Err(Errno::BUSY.into()) } else { mark_deleted(record) }
    };
    let Err(error) = pool.fs.snapshots.change(names, unless_held) else { return Ok(()) };
    if error.errno() == Errno::INPROGRESS {
        return Err(Error::Refused(
            "nothing was deleted, since one of these is being restored; leave it out".into(),
        ));
    }
    for name in names {
        if is_held(&find(pool, name)?.record) {
            return Err(Error::Refused(format!(
                "nothing was deleted, since {} is held; lift the hold with `stratusfs snapshot release`",
                escape(name.as_bytes())
            )));
        }
    }
    Err(error.into())
}

/// Returns once the snapshots are gone for good, and their room counts as free.
pub fn delete(runner: &Runner, names: &[String], watcher: Option<&Progress>) -> Result<()> {
    begin_deletion(runner.pool(), names)?;
    finish_deletions(runner, watcher)
}

pub fn finish_deletions(runner: &Runner, watcher: Option<&Progress>) -> Result<()> {
    runner.run(Freeing { at: Bookmark::default(), may_rest: watcher.is_none() }, watcher)
}

struct Freeing {
    at: Bookmark,
    /// Nobody waits for the job.
    may_rest: bool,
}

impl Job for Freeing {
    type Report = ();

    fn name(&self) -> &'static str {
        "snapshot-deletion"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        let Some(next) = pool.fs.snapshots.free_some(&self.at)? else {
            return commit(pool).map(Step::Done);
        };
        self.at = next;
        if self.may_rest {
            meter.pace(0)?;
        }
        Ok(Step::Continue)
    }
}

fn commit(pool: &Pool) -> Result<()> {
    let store = &pool.store;
    let committed = store.writing.commit().or_else(|error| match error {
        // The drives are too full for what programs wrote earlier. The deletion has gone ahead of that, and
        // the segments that it has emptied make room for the rest.
        store::Error::NoSpace => {
            store.repair.maintain().retire_all_dead().and_then(|()| store.writing.commit())
        }
        other => Err(other),
    });
    committed.map_err(|error| match error {
        store::Error::NoSpace => Error::Refused(
            "the snapshots are gone, but the drives still have no room for changes that wait; delete more"
                .into(),
        ),
        other => other.into(),
    })
}

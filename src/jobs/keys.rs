//! Listing, adding, removing and rotating the keys of an encrypted pool. None of these rewrites any data.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::crypt::Key;
use crate::meta::journal::history::History;
use crate::meta::journal::sealing::{MAX_SLOTS, Sealing};
use crate::pool::{Error, Kind, Pool, Result};
use crate::text::escape_path;

/// Field names are the `--json` output, so they never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedKey {
    pub number: u32,
    /// `random` or `passphrase`.
    pub kind: String,
    /// In seconds since 1970.
    pub added: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyReport {
    pub keys: Vec<ListedKey>,
    /// For each key that came with the request, its number in the pool.
    pub numbers: Vec<Option<u32>>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum KeyChange {
    /// Adds the second of the keys that come with it.
    Add,
    Remove(u32),
    /// Makes a new master key, and drops every key but those that come with it.
    Rotate,
}

fn refuse<T>(why: &str) -> Result<T> {
    Err(Error::Refused(format!("nothing was changed: {why}")))
}

fn require_secret(sealing: Option<Arc<Sealing>>) -> Result<Arc<Sealing>> {
    sealing.filter(|sealing| sealing.is_secret()).ok_or_else(|| {
        Error::Refused(
            "the pool is not encrypted; add [encryption] to its file, and run `stratusfs apply`".into(),
        )
    })
}

/// The paths of the disks that are to stay in the pool, and that are not being given its journal.
pub(super) fn disks_left_behind(pool: &Pool) -> Vec<String> {
    let (shape, members) = (pool.store.segments.shape(), pool.store.writability.members());
    let paths = pool.disk_paths(&shape.record);
    let behind = shape.record.disks.iter().filter(|disk| !disk.draining && !members.contains(&disk.id));
    behind.map(|disk| escape_path(&paths[&disk.id])).collect()
}

/// Gives the pool the sealing that `change` makes, and commits that.
pub(super) fn change_sealing(
    pool: &Pool,
    change: impl FnOnce(&History, u64) -> Result<Option<Sealing>>,
) -> Result<()> {
    let store = &pool.store;
    store.writability.check()?;
    store.writing.commit()?;
    let changed = pool.meta.change_sealing(&*store.segments.shape(), change);
    // The segments that are open have no secret, or one that the earlier keys can read.
    store.writing.seal_all();
    changed?;
    store.writing.commit().map_err(|error| {
        Error::Refused(format!(
            "the change of keys takes effect with the pool's next commit, if there is one: {error}"
        ))
    })
}

pub fn list_keys(pool: &Pool, keys: &[Arc<Key>]) -> Result<KeyReport> {
    let sealing = require_secret(pool.meta.sealing())?;
    let listed = sealing.slots().iter().map(|slot| ListedKey {
        number: slot.number,
        kind: if slot.is_for_passphrase() { "passphrase" } else { "random" }.into(),
        added: slot.added,
    });
    let numbers = keys.iter().map(|key| sealing.number_of(key)).collect();
    Ok(KeyReport { keys: listed.collect(), numbers, warnings: Vec::new() })
}

/// The first of the `keys` must be one of the pool's, and stays so. That way no change can lock its owner out.
pub fn change_keys(pool: &Pool, change: KeyChange, keys: &[Arc<Key>]) -> Result<KeyReport> {
    change_sealing(pool, |history, epoch| {
        changed(Sealing::clone(&*require_secret(history.sealing.clone())?), epoch, change, keys).map(Some)
    })?;
    let mut report = list_keys(pool, keys)?;
    let message = match change {
        KeyChange::Add => format!("key {} was added", report.keys.last().map_or(0, |key| key.number)),
        KeyChange::Remove(number) => format!("key {number} was removed"),
        KeyChange::Rotate => "the master key was replaced".into(),
    };
    pool.logbook.note(Kind::Encryption, None, message);
    pool.logbook.commit_news();
    // Until its files are dropped, the journal still has the slots from before.
    pool.store.writing.finish_checkpoint()?;
    let unaware = |disk| {
        format!(
            "{disk} is away, and has the keys from before this change until it is back; keep one of those until then"
        )
    };
    report.warnings.extend(disks_left_behind(pool).into_iter().map(unaware));
    Ok(report)
}

fn changed(sealing: Sealing, epoch: u64, change: KeyChange, keys: &[Arc<Key>]) -> Result<Sealing> {
    let Some(own) = keys.first().and_then(|key| sealing.number_of(key)) else {
        return refuse("wrong key: give one that the pool has now, with --key-file");
    };
    match (change, &keys[1..]) {
        (KeyChange::Add, _) if sealing.slots().len() >= MAX_SLOTS => {
            refuse(&format!("a pool has at most {MAX_SLOTS} keys; remove one first"))
        }
        (KeyChange::Add, [new]) => match sealing.number_of(new) {
            Some(number) => refuse(&format!("the pool already has that key, as number {number}")),
            None => Ok(sealing.with_key(epoch, new)),
        },
        (KeyChange::Add, _) => refuse("keys are added one at a time"),
        (KeyChange::Remove(number), _) if sealing.slots().iter().all(|slot| slot.number != number) => {
            refuse(&format!("the pool has no key {number}; `stratusfs key list` shows its keys"))
        }
        (KeyChange::Remove(_), _) if sealing.slots().len() == 1 => {
            refuse("the last key cannot be removed, since the pool would be lost; add another first")
        }
        (KeyChange::Remove(number), _) if number == own => refuse(&format!(
            "key {number} is the one in use; change over to another, in `key_file` or with --key-file, to remove it"
        )),
        (KeyChange::Remove(number), _) => Ok(sealing.without_key(epoch, number)),
        (KeyChange::Rotate, _) => Ok(sealing.rotated(epoch, keys)),
    }
}

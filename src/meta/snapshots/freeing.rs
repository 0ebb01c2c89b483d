//! Taking apart a snapshot that is being deleted.
//!
//! Its changed inodes lead to all of its history. What the snapshot before it sees is handed on to that one, and
//! the rest is freed. Each step deletes what it has dealt with, so the records themselves show what is left.

use super::table::being_deleted;
use crate::meta::eras::{self, FILE_TABLES, Horizon};
use crate::meta::error::{Error, Result};
use crate::meta::extents::Version;
use crate::meta::key::{Key, Table};
use crate::meta::past;
use crate::meta::records::{Era, Ino, SnapshotRecord};
use crate::meta::transaction::Transaction;

/// No more records than this are changed in one step, since everybody waits for that.
const RECORDS_PER_STEP: usize = 256;

/// Where the last step ended. It only spares the next one the keys that have been deleted since the last commit.
#[derive(Clone, Default)]
pub struct Bookmark {
    era: Option<Era>,
    ino: Ino,
    key: Key,
}

/// Takes one step, and returns where the next begins. None if no snapshot is being deleted.
pub fn free_some(changes: &mut Transaction, mut at: Bookmark) -> Result<Option<Bookmark>> {
    let record = at.era.map(|era| changes.get::<SnapshotRecord>(&Table::Snapshot.key(&[era]))).transpose()?;
    let era = match at.era.filter(|_| record.flatten().is_some_and(|record| record.deleting)) {
        Some(era) => era,
        None => {
            let Some(next) = being_deleted(changes)? else { return Ok(None) };
            at = Bookmark { era: Some(next.era), ..Bookmark::default() };
            next.era
        }
    };
    let (heir, mut records_left) = (past::horizon_before(changes, era)?, RECORDS_PER_STEP);
    while records_left > 0 {
        let marks = Table::Changed.key(&[era, at.ino])..Table::Changed.under(&[era]).end;
        let Some(([_, ino], ())) = changes.scan(marks, false).next().transpose()? else {
            changes.delete(Table::Snapshot.key(&[era]));
            return Ok(Some(Bookmark::default()));
        };
        if ino != at.ino {
            (at.ino, at.key) = (ino, Key::new());
        }
        if let Some(heir) = heir.filter(|heir| heir.knows(ino)) {
            changes.mark_changed(heir.era, ino);
        }
        for table in FILE_TABLES {
            let from = eras::file_key(table, ino, Some(era), &[]).max(at.key.clone());
            let history = changes.scan_bytes(from..eras::end_of_file(table, ino, Some(era)), false);
            for (key, value) in history.take(records_left).collect::<Result<Vec<_>>>()? {
                hand_on_or_free(changes, (table, ino), (&key, value), heir)?;
                (at.key, records_left) = (key, records_left - 1);
            }
        }
        if records_left > 0 {
            changes.delete(Table::Changed.key(&[era, ino]));
            records_left -= 1;
        }
    }
    Ok(Some(at))
}

fn hand_on_or_free(
    changes: &mut Transaction,
    (table, ino): (Table, Ino),
    (key, value): (&[u8], Vec<u8>),
    heir: Option<Horizon>,
) -> Result<()> {
    let birth = eras::birth_of(table, &value)?;
    let heir = heir.filter(|heir| heir.sees(ino, birth)).map(|heir| heir.era);
    if table == Table::Extent {
        return changes.hand_on(Version::parse(key, &value)?, heir);
    }
    let (_, rest) = crate::meta::key::parse::<3>(key).ok_or(Error::Malformed)?;
    if heir.is_some() {
        changes.change(eras::file_key(table, ino, heir, rest), Some(value));
    }
    changes.delete(key.to_vec());
    Ok(())
}

//! The table of snapshots.

use crate::meta::eras::{self, Horizon};
use crate::meta::error::Result;
use crate::meta::extents::Reference;
use crate::meta::key::Table;
use crate::meta::past;
use crate::meta::records::{Era, Ino, Inode, ROOT, SnapshotRecord};
use crate::meta::transaction::Transaction;
use crate::meta::view::View;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    pub era: Era,
    pub record: SnapshotRecord,
}

impl Snapshot {
    /// The number under which the snapshot's root directory is read.
    pub fn root(&self) -> Ino {
        eras::in_snapshot(self.era, ROOT)
    }

    pub(super) fn horizon(&self) -> Horizon {
        Horizon { era: self.era, last_ino: self.record.last_ino }
    }
}

fn those(view: &View, deleting: bool) -> impl Iterator<Item = Result<Snapshot>> {
    let snapshot = |([era], record): ([Era; 1], _)| Snapshot { era, record };
    let all = view.scan(Table::Snapshot.under(&[]), false).map(move |entry| entry.map(snapshot));
    all.filter(move |found| !found.as_ref().is_ok_and(|found| found.record.deleting != deleting))
}

/// The snapshots that can be read, the oldest first.
pub fn all(view: &View) -> Result<Vec<Snapshot>> {
    those(view, false).collect()
}

pub fn named(view: &View, name: &[u8]) -> Result<Option<Snapshot>> {
    let is_other = |found: &Snapshot| found.record.name.as_bytes() != name;
    those(view, false).find(|found| !found.as_ref().is_ok_and(is_other)).transpose()
}

/// The oldest snapshot whose history is yet to be freed.
pub fn being_deleted(view: &View) -> Result<Option<Snapshot>> {
    those(view, true).next().transpose()
}

/// Makes a snapshot of the files as they are now, and fills in its `last_ino`. The pool must have taken on the
/// feature, and the caller sees to it that the name is new and the eras are not used up.
pub fn add(changes: &mut Transaction, record: SnapshotRecord) -> Result<Snapshot> {
    let totals = changes.change_totals(|totals| totals.era = totals.era.saturating_add(1))?;
    let record = SnapshotRecord { last_ino: totals.last_ino, ..record };
    let snapshot = Snapshot { era: totals.era - 1, record };
    save(changes, &snapshot);
    Ok(snapshot)
}

/// Stores a snapshot whose holds have changed, or that is to be deleted.
pub fn save(changes: &mut Transaction, snapshot: &Snapshot) {
    changes.put(Table::Snapshot.key(&[snapshot.era]), &snapshot.record);
}

/// The number of a file through which a program can read the bytes of a reference: the live file, or the one in
/// the newest snapshot that has those bytes under a name. None if they only wait to be freed.
pub fn holder_of(view: &View, Reference { ino, mapping, last }: Reference) -> Result<Option<Ino>> {
    let Some(last) = last else { return Ok(Some(ino)) };
    let versions = past::versions_in(view, ino, Some(last), &(mapping.start..mapping.end()))?;
    let (birth, mut before) = (versions.first().map_or(0, |version| version.birth), last.saturating_add(1));
    while let Some(horizon) = past::horizon_before(view, before)?.filter(|horizon| horizon.sees(ino, birth)) {
        let number = eras::in_snapshot(horizon.era, ino);
        if view.file_record::<Inode>(&Table::Inode.key(&[number]))?.is_some_and(|inode| inode.links > 0) {
            return Ok(Some(number));
        }
        before = horizon.era;
    }
    Ok(None)
}

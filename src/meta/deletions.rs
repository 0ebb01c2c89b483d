//! Deletions that are committed ahead of the changes around them.
//!
//! When accepted bytes or metadata fit on no drive, the frozen changes cannot be committed, and so neither can the
//! deletion among them that would make room. That deletion is then made once more, on the metadata as the
//! last commit left it, and committed by itself. The frozen changes cover every key that this touches, so
//! the next whole commit ends in the same state as it would have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::error::{Error, Result};
use super::extents::emptied_segments;
use super::key::{MapKey, Table};
use super::layers::{Changes, deleted_keys};
use super::records::{Entry, Ino, Inode, SegmentId};
use super::transaction::Transaction;
use super::view::View;

/// Changes to the last commit's metadata.
pub struct Deletions {
    pub(super) changes: Arc<Changes>,
    /// Those of the dead segments that nothing points into once the changes are made.
    pub buried: BTreeSet<SegmentId>,
}

impl Deletions {
    /// The deletions among the changes frozen in `coming` that lead to whole segments being freed, with
    /// the records of those `dead` segments that can go with them. None if there is nothing to gain.
    pub(super) fn plan(coming: &View, dead: &BTreeSet<SegmentId>) -> Result<Option<Self>> {
        let mut committed = View(coming.as_committed_with(Arc::default()));
        let mut transaction = Transaction::new(&mut committed);
        let mut files = files_worth_deleting(&transaction, coming)?;
        // A name that another file has taken over is not deleted, so the old file stays until the new is durable.
        for [directory, position] in deleted_keys(&coming.frozen, Table::Entry) {
            let entry: Option<Entry> = transaction.get(&Table::Entry.key(&[directory, position]))?;
            if let Some(inode) = entry.and_then(|entry| files.get_mut(&entry.ino)) {
                inode.links = inode.links.saturating_sub(1);
                remove_entry(&mut transaction, directory, position)?;
            }
        }
        for (ino, mut inode) in files {
            // The rest of an orphan is freed by the next whole commit, or after a crash by the next mount.
            if inode.links == 0 {
                transaction.unmap(ino, 0..inode.size, usize::MAX)?;
                (inode.size, inode.allocated) = (0, 0);
                transaction.put(Table::Orphan.key(&[ino]), &());
            }
            if transaction.get(&Table::Inode.key(&[ino]))?.as_ref() != Some(&inode) {
                transaction.put(Table::Inode.key(&[ino]), &inode);
            }
        }
        transaction.keep();
        if !committed.active.keys().all(|key| coming.frozen.contains_key(key)) {
            return Err(Error::Malformed);
        }

        let (mut buried, mut changes) = (BTreeSet::new(), committed.active.clone());
        for &segment in dead {
            // This is logged even for a segment with no record, since a commit that failed may have named it.
            if !committed.is_referenced(segment)? {
                changes.insert(MapKey::new(&Table::Segment.key(&[segment])), None);
                buried.insert(segment);
            }
        }
        Ok((!changes.is_empty()).then(|| Self { changes: Arc::new(changes), buried }))
    }

    /// The segments that lose their last reference.
    pub fn emptied_segments(&self) -> Vec<SegmentId> {
        emptied_segments(&self.changes)
    }
}

/// The committed files that are gone in `coming`, and that have bytes in a segment which is empty there.
fn files_worth_deleting(committed: &View, coming: &View) -> Result<BTreeMap<Ino, Inode>> {
    let mut files = BTreeMap::new();
    for [ino] in deleted_keys(&coming.frozen, Table::Inode) {
        if awaits_successor(coming, ino)? {
            continue;
        }
        for mapping in committed.extents_from(ino, 0) {
            if !coming.is_referenced(mapping?.extent.segment)? {
                files.insert(ino, committed.get(&Table::Inode.key(&[ino]))?.ok_or(Error::Malformed)?);
                break;
            }
        }
    }
    Ok(files)
}

/// Whether a rename has replaced the file by one that is still wanted, or that was replaced in its turn.
/// The entries cannot tell, since the name may have been given up again by a later rename.
fn awaits_successor(coming: &View, ino: Ino) -> Result<bool> {
    let successors_of = |ino| coming.successors.range((ino, 0)..=(ino, Ino::MAX));
    for &(_, successor) in successors_of(ino) {
        // The two files of an exchange succeed each other, which alone is no reason to keep them.
        if successors_of(successor).any(|&(_, next)| next != ino)
            || coming.get_bytes(&Table::Inode.key(&[successor]))?.is_some()
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn remove_entry(transaction: &mut Transaction, directory: Ino, position: u64) -> Result<()> {
    let key = Table::Inode.key(&[directory]);
    let mut inode: Inode = transaction.get(&key)?.ok_or(Error::Malformed)?;
    inode.size = inode.size.saturating_sub(1);
    transaction.put(key, &inode);
    transaction.delete(Table::Entry.key(&[directory, position]));
    Ok(())
}

//! Deletions that are committed ahead of the changes around them.
//!
//! When accepted bytes or metadata fit on no drive, the frozen changes cannot be committed, and so neither can the
//! deletion among them that would make room. That deletion is then made once more, on the metadata as the
//! last commit left it, and committed by itself. The frozen changes are made to cover every key that this
//! touches, so the next whole commit ends in the same state as it would have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::error::{Error, Result};
use super::extents::emptied_segments;
use super::frames;
use super::key::{self, Key, MapKey, Table};
use super::layers::{Changes, deleted_keys};
use super::records::{Entry, Ino, Inode, ROOT, SegmentId, SnapshotRecord};
use super::transaction::Transaction;
use super::view::View;
use super::{past, snapshots};

/// Changes to the last commit's metadata.
pub struct Deletions {
    pub(super) changes: Arc<Changes>,
    /// The keys that these change and the frozen changes do not, with the values that they are to get back. A file's
    /// history, for one, is cut and joined in other places when the file goes in one step.
    pub(super) reversals: Vec<(Key, Option<Vec<u8>>)>,
    /// Those of the dead segments that nothing points into once the changes are made.
    pub buried: BTreeSet<SegmentId>,
}

impl Deletions {
    /// The deletions among the changes frozen in `coming` that lead to whole segments being freed, with
    /// the records of those `dead` segments that can go with them. None if there is nothing to gain.
    pub(super) fn plan(coming: &View, dead: &BTreeSet<SegmentId>) -> Result<Option<Self>> {
        let mut committed = View(coming.as_committed_with(Arc::default()));
        let mut transaction = Transaction::new(&mut committed);
        mark_deleted_snapshots(&mut transaction, coming)?;
        // After a crash a transition goes on from where it was, and must not meet what programs did after its end.
        if transaction.transition()?.is_none() || coming.transition()?.is_some() {
            for (ino, names) in files_worth_deleting(&transaction, coming)? {
                delete_file(&mut transaction, ino, &names)?;
            }
        }
        free_history(&mut transaction, coming)?;
        transaction.keep()?;
        let uncovered = committed.active.keys().filter(|key| !coming.frozen.contains_key(key));
        let reversals =
            uncovered.map(|key| Ok((key.to_vec(), coming.get_bytes(key)?))).collect::<Result<_>>()?;

        let (mut buried, mut changes) = (BTreeSet::new(), committed.active.clone());
        for &segment in dead {
            // This is logged even for a segment with no record, since a commit that failed may have named it.
            if !committed.is_referenced(segment)? {
                changes.insert(MapKey::new(&Table::Segment.key(&[segment])), None);
                let tables = frames::deletions(&committed, segment)?;
                changes.extend(tables.into_iter().map(|(key, value)| (MapKey::new(&key), value)));
                buried.insert(segment);
            }
        }
        Ok((!changes.is_empty()).then(|| Self { changes: Arc::new(changes), reversals, buried }))
    }

    /// The segments that lose their last reference.
    pub fn emptied_segments(&self) -> Vec<SegmentId> {
        emptied_segments(&self.changes)
    }
}

/// Spares one that the last commit shows as being restored, since a crash would leave that restore no way to end.
fn mark_deleted_snapshots(transaction: &mut Transaction, coming: &View) -> Result<()> {
    let restored = transaction.transition()?.and_then(|transition| transition.restored).map(|(era, _)| era);
    for mut snapshot in snapshots::all(transaction)? {
        let later: Option<SnapshotRecord> = coming.get(&Table::Snapshot.key(&[snapshot.era]))?;
        if later.is_none_or(|later| later.deleting) && restored != Some(snapshot.era) {
            snapshot.record.deleting = true;
            snapshots::save(transaction, &snapshot);
        }
    }
    Ok(())
}

/// Frees the extents that only deleted snapshots had, in the segments that are empty in `coming`.
fn free_history(transaction: &mut Transaction, coming: &View) -> Result<()> {
    for [segment, ino, start, last] in deleted_keys(&coming.frozen, Table::Reference) {
        if let Some(version) = transaction.version_at(ino, Some(last), start)?
            && version.mapping.extent.segment == segment
            && !coming.is_referenced(segment)?
            && past::horizon_before(transaction, last.saturating_add(1))?
                .is_none_or(|newest| !newest.sees(ino, version.birth))
        {
            transaction.hand_on(version, None)?;
        }
    }
    Ok(())
}

/// A name, as its directory and its position there.
type Name = [u64; 2];

/// What must outlive a crash for as long as the frozen renames are not durable.
#[derive(Default)]
struct Wanted<'a> {
    /// The inodes and the names that are tied to one that still exists.
    keys: BTreeSet<&'a MapKey>,
    /// The inodes that are tied to another one that exists, which may have taken their place.
    replaced: BTreeSet<Ino>,
}

impl<'a> Wanted<'a> {
    fn in_view(coming: &'a View) -> Result<Self> {
        let inode_of = |key: &MapKey| key::parse(key).filter(|_| Table::Inode.has(key)).map(|([ino], _)| ino);
        let mut wanted = Self::default();
        for group in coming.ties.groups() {
            let mut existing = BTreeSet::new();
            for key in group.iter().filter(|key| coming.frozen.get(**key) != Some(&None)) {
                existing.insert(match inode_of(key) {
                    Some(ino) => ino,
                    None => coming.get::<Entry>(key)?.ok_or(Error::Malformed)?.ino,
                });
            }
            let inodes = group.iter().filter_map(|key| inode_of(key));
            wanted.replaced.extend(inodes.filter(|ino| existing.iter().any(|other| other != ino)));
            wanted.keys.extend(group.into_iter().filter(|_| !existing.is_empty()));
        }
        Ok(wanted)
    }

    fn has_inode(&self, ino: Ino) -> bool {
        self.keys.contains(&MapKey::new(&Table::Inode.key(&[ino])))
    }

    /// A name is also wanted if it lies, at any depth, in a directory that has been replaced.
    fn has_name(&self, committed: &View, name: Name) -> Result<bool> {
        let (mut directory, mut passed) = (name[0], BTreeSet::from([ROOT]));
        while !self.replaced.is_empty() && passed.insert(directory) {
            if self.replaced.contains(&directory) {
                return Ok(true);
            }
            let inode: Option<Inode> = committed.get(&Table::Inode.key(&[directory]))?;
            directory = inode.map_or(ROOT, |inode| inode.parent);
        }
        Ok(self.keys.contains(&MapKey::new(&Table::Entry.key(&name))))
    }
}

/// The committed files that are gone in `coming`, and that have bytes in a segment which is empty there.
/// Each comes with those of its names that are gone too. What is [`Wanted`] does not count as gone.
fn files_worth_deleting(committed: &View, coming: &View) -> Result<BTreeMap<Ino, Vec<Name>>> {
    let wanted = Wanted::in_view(coming)?;
    let mut files = BTreeMap::<_, Vec<_>>::new();
    for [ino] in deleted_keys(&coming.frozen, Table::Inode) {
        if wanted.has_inode(ino) {
            continue;
        }
        for mapping in committed.extents_from(ino, 0) {
            if !coming.is_referenced(mapping?.extent.segment)? {
                files.insert(ino, Vec::new());
                break;
            }
        }
    }
    for name in deleted_keys(&coming.frozen, Table::Entry) {
        if let Some(Entry { ino, .. }) = committed.get(&Table::Entry.key(&name))?
            && let Some(names) = files.get_mut(&ino)
            && !wanted.has_name(committed, name)?
        {
            names.push(name);
        }
    }
    Ok(files)
}

/// Makes the file an empty orphan, if these are all of its names. The rest of an orphan is freed by the next
/// whole commit, or after a crash by the next mount.
fn delete_file(transaction: &mut Transaction, ino: Ino, names: &[Name]) -> Result<()> {
    let key = Table::Inode.key(&[ino]);
    let inode: Inode = transaction.get(&key)?.ok_or(Error::Malformed)?;
    if names.len() == inode.links as usize {
        names.iter().try_for_each(|name| remove_entry(transaction, *name))?;
        transaction.unmap(ino, 0..inode.size, usize::MAX)?;
        transaction.put(key, &Inode { links: 0, size: 0, allocated: 0, ..inode });
        transaction.put(Table::Orphan.key(&[ino]), &());
    }
    Ok(())
}

fn remove_entry(transaction: &mut Transaction, [directory, position]: Name) -> Result<()> {
    let key = Table::Inode.key(&[directory]);
    let mut inode: Inode = transaction.get(&key)?.ok_or(Error::Malformed)?;
    inode.size = inode.size.saturating_sub(1);
    transaction.put(key, &inode);
    transaction.delete(Table::Entry.key(&[directory, position]));
    Ok(())
}

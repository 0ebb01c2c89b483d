//! Making one [`Change`] to the live records.
//!
//! A change can be made again with the same result, which is what lets a transition go on after a crash.

use std::ops::Range;

use crate::fs::comparison::Change;
use crate::fs::entry::position;
use crate::fs::error::Result;
use crate::fs::inode::{EXTENTS_PER_STEP, MAX_FILE_BYTES, first_extents, load, save};
use crate::fs::xattr;
use crate::meta::Transaction;
use crate::meta::extents::{Bytes, Mapping};
use crate::meta::key::Table;
use crate::meta::records::{Entry, Ino, Inode};

/// Returns what is left of a change that has too many extents for one transaction.
pub fn apply(
    changes: &mut Transaction,
    name_key: &[u8; 32],
    ino: Ino,
    change: &Change,
) -> Result<Option<Change>> {
    match change {
        Change::Entry { name, now, .. } => {
            let key = Table::Entry.key(&[ino, position(name_key, name)]);
            match *now {
                Some(ino) => changes.put(key, &Entry { ino, name: name.clone() }),
                None => changes.delete(key),
            }
        }
        Change::Gone => make_orphan(changes, ino)?,
        Change::Inode { now, target, .. } => {
            return Ok((!put_inode(changes, ino, now, target)?).then(|| change.clone()));
        }
        Change::Xattr { name, value } => {
            let mut inode = load(changes, ino)?;
            xattr::put_beyond_limit(changes, ino, &mut inode, name, value.as_deref())?;
            save(changes, ino, &inode);
        }
        Change::Bytes { range, source } => {
            let done = share_some(changes, ino, range, *source)?;
            let source = source.map(|(number, offset)| (number, offset + done));
            let range = range.start + done..range.end;
            return Ok((!range.is_empty()).then_some(Change::Bytes { range, source }));
        }
    }
    Ok(None)
}

/// A program that has the file open keeps it, as after `unlink`.
fn make_orphan(changes: &mut Transaction, ino: Ino) -> Result<()> {
    if let Some(inode) = changes.get::<Inode>(&Table::Inode.key(&[ino]))? {
        let size = if inode.is_directory() { 0 } else { inode.size };
        save(changes, ino, &Inode { links: 0, size, ..inode });
        changes.put(Table::Orphan.key(&[ino]), &());
    }
    Ok(())
}

/// Tells whether it is done, and not just a step of cutting the file down. The counts of mapped bytes and of
/// attributes stay those of the live records, which later changes then bring along.
fn put_inode(changes: &mut Transaction, ino: Ino, wanted: &Inode, target: &[u8]) -> Result<bool> {
    let stored = changes.get::<Inode>(&Table::Inode.key(&[ino]))?;
    let mut old = stored.clone().unwrap_or_default();
    let kept_bytes = if wanted.kind() == libc::S_IFREG { wanted.size } else { 0 };
    if old.allocated > 0 && old.size > kept_bytes {
        let (unmapped, reached) = changes.unmap(ino, kept_bytes..MAX_FILE_BYTES, EXTENTS_PER_STEP)?;
        (old.size, old.allocated) = (reached, old.allocated.saturating_sub(unmapped));
        if reached > kept_bytes {
            save(changes, ino, &old);
            return Ok(false);
        }
    }
    if stored.is_none() {
        changes.change_totals(|totals| {
            (totals.last_ino, totals.inodes) = (totals.last_ino.max(ino), totals.inodes.saturating_add(1));
        })?;
    } else if old.links == 0 {
        changes.delete(Table::Orphan.key(&[ino]));
    }
    if wanted.kind() == libc::S_IFLNK {
        changes.put(Table::Symlink.key(&[ino]), target);
    } else if old.kind() == libc::S_IFLNK {
        changes.delete(Table::Symlink.key(&[ino]));
    }
    save(
        changes,
        ino,
        &Inode { allocated: old.allocated, xattr_name_bytes: old.xattr_name_bytes, ..wanted.clone() },
    );
    Ok(true)
}

/// Does the first part of the range, and returns its length.
fn share_some(
    changes: &mut Transaction,
    ino: Ino,
    range: &Range<u64>,
    source: Option<(Ino, u64)>,
) -> Result<u64> {
    let mut inode = load(changes, ino)?;
    let (_, len) = first_extents(changes, (ino, range.start), range.end.saturating_sub(range.start))?;
    let (extents, len) =
        source.map_or(Ok((Vec::new(), len)), |source| first_extents(changes, source, len))?;
    let (unmapped, _) = changes.unmap(ino, range.start..range.start + len, usize::MAX)?;
    inode.allocated = inode.allocated.saturating_sub(unmapped);
    for mapping in extents {
        let start = mapping.start - source.map_or(0, |(_, offset)| offset) + range.start;
        changes.map(ino, Mapping { start, ..mapping }, Bytes::Shared)?;
        inode.allocated = inode.allocated.saturating_add(mapping.extent.len);
    }
    save(changes, ino, &inode);
    Ok(len)
}

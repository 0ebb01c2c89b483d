//! Loading and saving inodes, and the limits on them.

use super::error::{Errno, Result};
use crate::meta::extents::Mapping;
use crate::meta::key::Table;
use crate::meta::records::{Ino, Inode, ROOT, Time};
use crate::meta::{self, Transaction, View, eras};

pub const MAX_NAME_BYTES: usize = 255;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// More than this many extents are not changed in one transaction, since everybody waits for that.
pub const EXTENTS_PER_STEP: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub ino: Ino,
    pub inode: Inode,
}

pub fn load(view: &View, ino: Ino) -> Result<Inode> {
    let inode: Inode = view.file_record(&Table::Inode.key(&[ino]))?.ok_or(Errno::NOENT)?;
    let parent = match eras::locate(ino) {
        (Some(_), ROOT) => eras::FOLDER,
        (Some(_), _) if inode.is_directory() => eras::beside(ino, inode.parent),
        _ => inode.parent,
    };
    Ok(Inode { parent, ..inode })
}

/// Refuses to change a snapshot or its folder, before any room is taken for the change.
pub fn require_live(ino: Ino) -> Result<()> {
    if ino > eras::MAX_INO { Err(Errno::ROFS.into()) } else { Ok(()) }
}

pub fn save(changes: &mut Transaction, ino: Ino, inode: &Inode) {
    changes.put(Table::Inode.key(&[ino]), inode);
}

/// The extents of the first part of a range, as many as one transaction may take, and that part's length.
pub fn first_extents(
    view: &View,
    (number, start): (Ino, u64),
    len: u64,
) -> meta::Result<(Vec<Mapping>, u64)> {
    let range = start..start.saturating_add(len);
    let extents = view.extents_from(number, start);
    let extents = extents.map_while(|found| found.map(|found| found.within(&range)).transpose());
    let extents = extents.take(EXTENTS_PER_STEP).collect::<meta::Result<Vec<_>>>()?;
    let reach = extents.get(EXTENTS_PER_STEP - 1).map_or(len, |last| last.end() - start);
    Ok((extents, reach))
}

pub fn require_regular(inode: &Inode) -> Result<()> {
    match inode.kind() {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn make_root(changes: &mut Transaction, uid: u32, gid: u32) -> Result<()> {
    let now = Time::now();
    let (mode, parent) = (libc::S_IFDIR | 0o755, ROOT);
    let root =
        Inode { mode, uid, gid, links: 2, atime: now, mtime: now, ctime: now, parent, ..Inode::default() };
    save(changes, ROOT, &root);
    changes.change_totals(|totals| (totals.last_ino, totals.inodes) = (ROOT, 1))?;
    Ok(())
}

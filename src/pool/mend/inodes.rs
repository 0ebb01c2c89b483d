//! Rebuilding lost inodes from their entries, extents or link targets, and dropping records that belong to
//! no inode.

use super::mender::Mender;
use super::problem::Problem;
use super::tables::{Row, Tables};
use crate::meta::Result;
use crate::meta::key::{self, Table};
use crate::meta::records::{Entry, Extent, Ino, Inode, ROOT, SnapshotRecord, Totals};

/// More inodes than one commit has room to make.
const INODES_PER_COMMIT: u64 = 1 << 18;
const MOST_SKIPPED_COMMITS: u64 = 1024;

/// No inode number up to this is given out again. The lost commits may have used some that no record shows.
pub fn last_that_may_be_used(tables: Tables, lost_commits: u64) -> Result<Ino> {
    let mut last = tables.get::<Totals>(&Table::Totals.key(&[]))?.map_or(ROOT, |totals| totals.last_ino);
    for table in [Table::Inode, Table::Entry, Table::Extent, Table::Symlink, Table::Xattr, Table::Orphan] {
        last = tables.edge::<1, ()>(table.under(&[]), true)?.map_or(last, |row| row.numbers[0].max(last));
    }
    for row in tables.all::<2, Entry>(Table::Entry) {
        last = last.max(row?.value.ino);
    }
    for row in tables.all::<1, SnapshotRecord>(Table::Snapshot) {
        last = last.max(row?.value.last_ino);
    }
    for row in tables.all::<2, ()>(Table::Reference) {
        last = last.max(row?.numbers[1]);
    }
    Ok(last.saturating_add(lost_commits.clamp(1, MOST_SKIPPED_COMMITS) * INODES_PER_COMMIT))
}

pub fn mend_inodes(mender: &mut Mender) -> Result<()> {
    let tables = mender.tables;
    if !tables.inode(ROOT)?.is_some_and(|root| root.is_directory() && root.links > 0) {
        rebuild_inode(mender, ROOT, libc::S_IFDIR)?;
    }
    let owners =
        [(Table::Entry, libc::S_IFDIR), (Table::Extent, libc::S_IFREG), (Table::Symlink, libc::S_IFLNK)];
    for (table, kind) in owners {
        let mut rest = table.under(&[]);
        while let Some(Row { numbers: [ino], .. }) = tables.edge::<1, ()>(rest.clone(), false)? {
            rest.start = table.under(&[ino]).end;
            match tables.inode(ino)? {
                None => rebuild_inode(mender, ino, kind)?,
                // A directory is removed only once it is empty.
                Some(inode) if inode.kind() == kind && (inode.links > 0 || !inode.is_directory()) => {}
                Some(_) => delete_under(mender, table, ino)?,
            }
        }
    }
    for row in tables.all::<1, Inode>(Table::Inode) {
        let Row { key, numbers: [ino], value: inode } = row?;
        if inode.kind() == libc::S_IFLNK && tables.get::<()>(&Table::Symlink.key(&[ino]))?.is_none() {
            tables.delete(&key)?;
        } else {
            count_xattrs(mender, ino, inode)?;
        }
    }
    for table in [Table::Xattr, Table::Orphan] {
        for row in tables.all::<1, ()>(table) {
            let Row { key, numbers: [ino], .. } = row?;
            if tables.inode(ino)?.is_none_or(|inode| table == Table::Orphan && inode.links > 0) {
                tables.delete(&key)?;
            }
        }
    }
    Ok(())
}

fn delete_under(mender: &Mender, table: Table, ino: Ino) -> Result<()> {
    mender.tables.rows::<1, ()>(table.under(&[ino])).try_for_each(|row| mender.tables.delete(&row?.key))
}

fn rebuild_inode(mender: &mut Mender, ino: Ino, kind: u32) -> Result<()> {
    let mut inode = mender.blank_inode(kind)?;
    if kind == libc::S_IFLNK {
        inode.size = mender
            .tables
            .get::<Vec<u8>>(&Table::Symlink.key(&[ino]))?
            .map_or(0, |target| target.len() as u64);
    } else if kind == libc::S_IFREG {
        for row in mender.tables.rows::<2, Extent>(Table::Extent.under(&[ino])) {
            let Row { numbers: [_, start], value: extent, .. } = row?;
            inode.size = inode.size.max(start.saturating_add(extent.len));
            inode.allocated = inode.allocated.saturating_add(extent.len);
        }
        // The file may have been longer than the extents that are left.
        mender.problems.insert((ino, Problem::BytesUncertain));
    }
    mender.problems.insert((ino, Problem::AttributesLost));
    mender.tables.put_inode(ino, &inode)
}

fn count_xattrs(mender: &mut Mender, ino: Ino, inode: Inode) -> Result<()> {
    let mut xattr_name_bytes = 0u32;
    for row in mender.tables.rows::<1, ()>(Table::Xattr.under(&[ino])) {
        let name_bytes = key::parse::<1>(&row?.key).map_or(0, |(_, name)| name.len());
        xattr_name_bytes = xattr_name_bytes.saturating_add(name_bytes as u32 + 1);
    }
    if xattr_name_bytes != inode.xattr_name_bytes {
        mender.problems.insert((ino, Problem::AttributesLost));
        mender.tables.put_inode(ino, &Inode { xattr_name_bytes, ..inode })?;
    }
    Ok(())
}

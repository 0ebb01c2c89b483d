//! What the steps of mending share: the tables, and what has been found so far.

use std::collections::{BTreeMap, BTreeSet};

use super::problem::Problem;
use super::tables::{Row, Tables};
use crate::meta::Result;
use crate::meta::eras::{self, Horizon};
use crate::meta::extents::Mapping;
use crate::meta::key::Table;
use crate::meta::records::{Era, Ino, Inode, ROOT, SnapshotRecord, Time};

pub struct Mender<'a> {
    pub tables: Tables<'a>,
    pub name_key: [u8; 32],
    pub last_ino: Ino,
    /// No snapshot sees what is born in this era.
    pub era: Era,
    pub problems: BTreeSet<(Ino, Problem)>,
    /// Entries that were dropped for want of an inode, by directory.
    pub removed: BTreeMap<Ino, Vec<Vec<u8>>>,
    pub lost_and_found: Option<Ino>,
}

impl Mender<'_> {
    /// An inode to stand for a lost one. It belongs to the owner of the root, and is closed to others,
    /// since the lost one's mode is not known.
    pub fn blank_inode(&self, kind: u32) -> Result<Inode> {
        let own = || (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (uid, gid) = self.tables.inode(ROOT)?.map_or_else(own, |root| (root.uid, root.gid));
        let (mode, now) = (kind | if kind == libc::S_IFREG { 0o600 } else { 0o700 }, Time::now());
        Ok(Inode { mode, uid, gid, links: 1, atime: now, mtime: now, ctime: now, ..Inode::default() })
    }

    pub fn add_inode(&mut self, inode: &Inode) -> Result<Ino> {
        self.last_ino = self.last_ino.saturating_add(1);
        self.tables.put_inode(self.last_ino, inode).map(|()| self.last_ino)
    }

    /// Leaves the snapshots a directory's inode as it is, before it gets an entry that they do not see.
    pub fn keep_for_snapshots(&self, ino: Ino) -> Result<()> {
        let (tables, key, mut newest) = (self.tables, Table::Inode.key(&[ino]), None);
        let birth = tables.birth(Table::Inode, &key)?;
        for row in tables.rows(Table::Snapshot.key(&[birth])..Table::Snapshot.under(&[]).end) {
            let Row { numbers: [era], value: SnapshotRecord { last_ino, deleting, .. }, .. } = row?;
            newest = if deleting { newest } else { Some(Horizon { era, last_ino }) };
        }
        if let Some(newest) = newest.filter(|newest| newest.sees(ino, birth))
            && let Some(inode) = tables.inode(ino)?
        {
            tables.put_born(&eras::file_key(Table::Inode, ino, Some(newest.era), &[]), &inode, birth)?;
            tables.put(&Table::Changed.key(&[newest.era, ino]), &())?;
            tables.put_born(&key, &inode, self.era)?;
        }
        Ok(())
    }

    pub fn put_mapping(&self, ino: Ino, Mapping { start, extent }: Mapping) -> Result<()> {
        // A snapshot that sees the inode as it is now has the same bytes. An older one may not.
        let birth = self.tables.birth(Table::Inode, &Table::Inode.key(&[ino]))?;
        self.tables.put_born(&Table::Extent.key(&[ino, start]), &extent, birth)
    }
}

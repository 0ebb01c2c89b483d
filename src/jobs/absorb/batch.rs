//! Moving many files for the price of two commits: one for their bytes, and one for their names.

use super::folder::Folder;
use super::protection::{check_pool, commit, unprotected_among};
use super::report::AbsorbReport;
use super::transfer::{Desk, Transfer};
use super::tree::Tree;
use super::trouble::Trouble;
use super::turns::{File, Name};
use crate::jobs::meter::Meter;
use crate::pool::{Error, Pool, Result};

const UNPROTECTED: &str =
    "the pool's copy is damaged, or lacks a shard; run `stratusfs heal`, and then this again";

pub struct Batch<'a> {
    pool: &'a Pool,
    desk: Desk<'a>,
    transfers: Vec<Transfer<'a>>,
}

impl<'a> Batch<'a> {
    pub fn new(pool: &'a Pool, folders: &'a [Folder], meter: &'a Meter<'a>) -> Self {
        let (fs, changes, left) = (&*pool.fs, Vec::new(), Vec::new());
        Self {
            pool,
            desk: Desk { fs, folders, meter, tree: Tree::new(fs), changes, left },
            transfers: Vec::new(),
        }
    }

    /// Copies a file, or leaves it behind. Returns false if it is to be tried again when there is more room.
    pub fn add(&mut self, file: &File) -> Result<bool> {
        match Transfer::begin(&mut self.desk, &file.names) {
            Ok(transfer) => self.transfers.extend(transfer),
            Err(Trouble::NoRoom) => return Ok(false),
            Err(trouble) => leave_all(&mut self.desk, file.names.iter(), trouble)?,
        }
        Ok(true)
    }

    /// Makes the copies safe and deletes their originals. Whatever was done is reported, even if this fails.
    pub fn finish(mut self, report: &mut AbsorbReport) -> Result<()> {
        let finished = self.name_copies().and_then(|()| self.delete_originals(report));
        self.announce();
        self.desk.left.iter().for_each(|(path, reason)| report.left.list(path.clone(), reason));
        finished
    }

    fn announce(&mut self) {
        self.pool.fs.announce(std::mem::take(&mut self.desk.changes));
    }

    fn name_copies(&mut self) -> Result<()> {
        if self.transfers.is_empty() {
            return Ok(());
        }
        commit(self.pool)?;
        // After many small commits the journal carries the bytes, and they have no shards to be read back.
        self.pool.store.moving.pack()?;
        let copies = self.transfers.iter().flat_map(Transfer::copies);
        let unprotected = unprotected_among(self.pool, copies, self.desk.meter)?;
        self.desk.tree = Tree::new(&self.pool.fs);
        for mut transfer in std::mem::take(&mut self.transfers) {
            let is_unprotected = transfer.copies().any(|ino| unprotected.contains(&ino));
            let named = match is_unprotected {
                false => transfer.name_copy(&mut self.desk),
                true if transfer.is_new() => {
                    check_pool(self.pool)?;
                    let cause =
                        "a disk did not store a copy as it was written; `stratusfs status` shows which";
                    return Err(Error::Refused(cause.into()));
                }
                true => Trouble::leave(UNPROTECTED),
            };
            match named {
                Ok(()) => self.transfers.push(transfer),
                Err(trouble) => leave_all(&mut self.desk, transfer.names(), trouble)?,
            }
        }
        self.announce();
        Ok(())
    }

    fn delete_originals(&mut self, report: &mut AbsorbReport) -> Result<()> {
        if self.transfers.is_empty() {
            return Ok(());
        }
        let mut disk_changes = self.pool.disks.changes();
        commit(self.pool)?;
        self.desk.tree = Tree::new(&self.pool.fs);
        for transfer in &self.transfers {
            self.desk.meter.advance(0)?;
            if std::mem::replace(&mut disk_changes, self.pool.disks.changes()) != disk_changes {
                check_pool(self.pool)?;
            }
            match transfer.delete_original(&mut self.desk) {
                Ok(0) => {}
                Ok(deleted) => {
                    report.files_moved += deleted;
                    report.bytes_moved += transfer.names().next().map_or(0, |name| name.data_bytes);
                }
                Err(trouble) => leave_all(&mut self.desk, transfer.names(), trouble)?,
            }
        }
        Ok(())
    }
}

fn leave_all<'n>(desk: &mut Desk, names: impl Iterator<Item = &'n Name>, trouble: Trouble) -> Result<()> {
    let reason = trouble.into_reason()?;
    names.for_each(|name| desk.leave(name, &reason));
    Ok(())
}

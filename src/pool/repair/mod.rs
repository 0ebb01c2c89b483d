//! Making a pool whose journal has lost records writable again, in place.
//!
//! The records that are left are replayed into a scratch index and mended there. That index is then
//! logged as an ordinary checkpoint. The gap stays in the journal until the checkpoint's last
//! record, so a repair that is cut short leaves a pool that is read-only and can be repaired again.
//! The list of affected files is logged with the rest, and stays until [`Repair::forget_findings`].

pub mod report;

use std::collections::BTreeSet;
use std::sync::Arc;

use self::report::RepairReport;
use super::load::{Loaded, Reservations};
use super::logbook::Kind;
use super::mend::{Site, findings, mend};
use super::{Error, OpenOptions, Pool, Result};
use crate::disk::{DiskId, Lane, SHARD_FOLDER};
use crate::meta::journal::Quorum;
use crate::meta::journal::history::BEFORE_REPAIR;
use crate::meta::journal::survey::is_whole;
use crate::meta::{self, Meta};
use crate::store::shard::ShardName;
use crate::text::{count, escape_path};

const READ_ONLY: OpenOptions = OpenOptions { read_only: true, force: false };
const ONLY_IN_THE_INDEX: &str = "part of the journal is on no disk, but nothing in it is lost";
const UNREPORTED: &str = "an earlier repair was cut short after it had mended these files";

type Opener<'a> = &'a dyn Fn(OpenOptions) -> Result<Arc<Pool>>;

/// A repair that has changed nothing yet. It keeps the pool open, so that it does what it said.
pub struct Repair<'a> {
    open: Opener<'a>,
    pool: Arc<Pool>,
    plan: Option<Plan>,
    pub report: RepairReport,
}

struct Plan {
    /// The pool as the mended index shows it.
    mended: Loaded,
    strays: BTreeSet<(DiskId, ShardName)>,
}

impl<'a> Repair<'a> {
    pub fn plan(open: Opener<'a>) -> Result<Self> {
        let mut repair = Self { open, pool: open(READ_ONLY)?, plan: None, report: RepairReport::default() };
        let (pool, report) = (&repair.pool, &mut repair.report);
        let (disks, history) = (&pool.disks, pool.meta.with_journal(|journal| journal.history.clone()));
        let Some((loss, surveys)) = pool.take_loss() else {
            report.cause = (!is_whole(disks, &history)).then(|| ONLY_IN_THE_INDEX.into());
            report.files = findings::unreported(&pool.meta)?;
            if report.cause.is_none() && !report.files.is_empty() {
                report.cause = Some(UNREPORTED.into());
            }
            return Ok(repair);
        };
        let config = pool.config();
        let site = Site { pool: disks.pool, surveys: &surveys, config: Some(&config) };
        let mended = loss.mended.map_or_else(|| mend(&site, &*loss.index, &loss.replayed), Ok)?;
        let meta = Meta::new(disks.clone(), pool.host().home.clone(), history, loss.index, true);
        let loaded = Loaded::new(disks, meta, surveys, Reservations::default())?;
        let record = &loaded.store.segments.shape().record;
        let absent = record.disks.iter().filter(|disk| !loaded.surveys.contains_key(&disk.id));
        *report = RepairReport {
            cause: Some(loss.doubt.cause().into()),
            loses_changes: true,
            lost_commits: loss.replayed.lost_commits,
            intact_until: loss.replayed.intact_until,
            absent_disks: absent.map(|disk| escape_path(disk.path())).collect(),
            files: mended.files,
            shards_set_aside: mended.strays.len() as u64,
            pool_record_rebuilt: mended.has_new_pool_record,
            repaired: false,
        };
        repair.plan = Some(Plan { mended: loaded, strays: mended.strays });
        Ok(repair)
    }

    /// Why it would be refused, so that nobody is asked in vain.
    pub fn check(&self, force: bool) -> Result<()> {
        let Some(Plan { mended: Loaded { store, surveys, .. }, .. }) = &self.plan else { return Ok(()) };
        store.segments.catalog.force_quorum(surveys.len());
        store.segments.shape().check(&surveys.keys().copied().collect::<Vec<_>>()).map_err(|reason| {
            Error::Refused(format!(
                "nothing was changed: {reason}, or save what is left with `stratusfs extract`"
            ))
        })?;
        if !force && !self.report.absent_disks.is_empty() {
            return Err(Error::Refused(format!(
                "nothing was changed: what is missing may be on {}; bring that back, or add --force if it is gone for good",
                self.report.absent_disks.join(", ")
            )));
        }
        Ok(())
    }

    pub fn carry_out(mut self, force: bool) -> Result<RepairReport> {
        self.check(force)?;
        match self.plan.take() {
            Some(plan) => self.log_mended(plan)?,
            None if self.report.cause.is_some() => {
                self.pool.close()?;
                self.pool = (self.open)(OpenOptions { read_only: false, force })?;
                self.pool.store.writability.check()?;
                self.pool.checkpoint()?;
            }
            None => return Ok(self.report.clone()),
        }
        self.pool.close()?;
        Ok(RepairReport { repaired: true, ..self.report.clone() })
    }

    /// Call this only once the owner has the report of [`Repair::carry_out`]. Until then `status` warns, and
    /// any repair names the same files again.
    pub fn forget_findings(open: Opener, force: bool) -> Result<()> {
        let pool = open(OpenOptions { read_only: false, force })?;
        let forgotten = pool.store.writability.check().and_then(|()| Ok(findings::forget(&pool.meta)?));
        forgotten.map_err(Error::from).and(pool.close())
    }

    fn log_mended(&self, Plan { mended: loaded, strays }: Plan) -> Result<()> {
        // First, because a writable pool deletes the shards that no record names.
        for (link, name) in
            strays.into_iter().filter_map(|(id, name)| Some((&loaded.surveys.get(&id)?.0, name)))
        {
            let renamed = link.run(Lane::Sync, move |backend| {
                backend.rename(&name.path(), &format!("{}.lost", name.path()))?;
                backend.sync_folder(SHARD_FOLDER)
            });
            renamed.wait().map_err(meta::Error::Disk)?;
        }
        loaded.meta.with_journal(|journal| {
            journal.has_gaps = true;
            if self.report.lost_commits > 0 {
                journal.history.head_checksum = BEFORE_REPAIR;
            }
        });
        let (host, config) = (self.pool.host(), self.pool.config());
        let mended = Pool::assemble(host, &config, OpenOptions { read_only: false, force: true }, loaded)?;
        // Opening has logged the checkpoint, unless something stopped it that this will name.
        let logged =
            mended.store.writability.check().map_err(Error::from).and_then(|()| {
                if mended.meta.summary().checkpoint_due { mended.checkpoint() } else { Ok(()) }
            });
        if logged.is_ok() {
            let (commits, files) =
                (count(self.report.lost_commits, "commit"), count(self.report.files.len() as u64, "file"));
            mended.logbook.note(
                Kind::Repair,
                None,
                format!("a repair gave up {commits}, which affected {files}"),
            );
        }
        let index_key = mended.meta.sealing().and_then(|sealing| sealing.index_key());
        logged.and(mended.close())?;
        // The state directory's index may remember commits that have just been given up.
        Ok(host.home.reset_index(index_key.as_ref()).map(drop).map_err(meta::Error::Index)?)
    }
}

impl Drop for Repair<'_> {
    fn drop(&mut self) {
        let _ = self.pool.close();
    }
}

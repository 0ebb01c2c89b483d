//! Taking one disk out of use, back into it, or putting another in its place.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::draft::fresh_disk_id;
use super::probe::{Examined, Identity, Peer};
use super::{Error, Pool, Result};
use crate::disk::label::Label;
use crate::disk::{Disk, DiskId};
use crate::meta::journal::Quorum;
use crate::meta::journal::survey::Survey;
use crate::meta::records::DiskRecord;
use crate::text::escape_path;

const RELEASE_WAIT: Duration = Duration::from_secs(2);

/// A disk whose successor has been recorded, and which is now to be drained.
pub struct Replacement {
    pub old: DiskId,
    pub old_path: PathBuf,
    pub warnings: Vec<String>,
}

impl Pool {
    /// By its path, or by the last part of it if that is unique.
    pub(crate) fn find_disk(&self, name: &Path) -> Result<DiskId> {
        let shape = self.store.shape();
        let paths = self.disk_paths(&shape.record);
        let matching = |test: &dyn Fn(&Path) -> bool| -> BTreeSet<_> {
            let found = shape.record.disks.iter().filter(|disk| test(&paths[&disk.id]));
            // A disk that is being replaced may share its path with its successor.
            let has_active = found.clone().any(|disk| !disk.draining);
            found.filter(|disk| !has_active || !disk.draining).map(|disk| disk.id).collect()
        };
        let found = Some(matching(&|path| path == name)).filter(|found| !found.is_empty());
        let mut found = found.unwrap_or_else(|| matching(&|path| name.is_relative() && path.ends_with(name)));
        found.pop_first().filter(|_| found.is_empty()).ok_or_else(|| {
            Error::Refused(format!(
                "{} names no single disk of this pool; `stratusfs status` lists the disks and clouds",
                escape_path(name)
            ))
        })
    }

    fn set_offline(&self, id: DiskId, offline: bool) -> Result<()> {
        Ok(self.store.change_shape(|record| {
            record.disks.iter_mut().filter(|disk| disk.id == id).for_each(|disk| disk.offline = offline)
        })?)
    }

    /// Afterwards its drive can be unmounted at once.
    pub fn offline(&self, path: &Path) -> Result<()> {
        let (store, _alone) = (&self.store, self.reconfiguring.lock());
        let id = self.find_disk(path)?;
        store.check_writable()?;
        store.commit()?;
        let refusal = |why: &str| {
            Error::Refused(format!(
                "{} cannot go offline: {why}; bring other disks back and heal first",
                escape_path(path)
            ))
        };
        let mut others = store.members();
        others.retain(|other| *other != id);
        store.shape().check(&others).map_err(|_| refusal("the pool would turn read-only"))?;
        for layout in store.segments().iter().map(|segment| segment.layout()) {
            let lost = layout.nodes_where(|shard| store.is_lost(&layout, shard));
            if layout.code.decodable(lost)
                && !layout.code.decodable(lost | layout.nodes_where(|shard| shard.disk == id))
            {
                return Err(refusal("some data could not be read without it"));
            }
        }
        let adoption = self.adoption.one_at_a_time.lock();
        self.set_offline(id, true)?;
        let link = self.disks.get(id).and_then(|disk| disk.link()).inspect(|link| link.cut());
        drop(adoption);
        store.commit()?;
        link.map(|link| link.wait_until_released(RELEASE_WAIT));
        Ok(())
    }

    pub fn online(&self, path: &Path) -> Result<()> {
        let _alone = self.reconfiguring.lock();
        let id = self.find_disk(path)?;
        // Also on a pool that is read-only for want of this very disk.
        if !self.wants_writing.load(std::sync::atomic::Ordering::SeqCst) {
            self.store.check_writable()?;
        }
        self.set_offline(id, false)?;
        self.recheck_disks();
        self.adopt_disks_within(self.disks.timeout);
        self.store.commit()?;
        self.disks.online_link(id).map(drop).ok_or_else(|| {
            Error::Refused(format!(
                "{} is not usable yet, and will be taken back once it is; `stratusfs status` says why",
                escape_path(path)
            ))
        })
    }

    /// A disk that has left, or whose joining was cut short, is as good as blank: no commit names its
    /// shards. That does not hold for one with a history of its own.
    pub(super) fn require_blank(&self, path: &Path) -> Result<Vec<Identity>> {
        let disks = &self.disks;
        let shares_our_history = |id: DiskId| {
            let link = disks.connect(&Disk::new(id), path);
            let survey = Survey::start(disks.pool, &link).wait();
            link.cut();
            survey.is_ok_and(|survey| {
                survey.head.is_some()
                    && !self.meta.with_journal(|journal| survey.has_forked_from(&journal.history))
            })
        };
        self.prober.require_blank(path, disks.timeout, disks.pool, |id, has_shards| {
            disks.get(id).is_some() || has_shards && !shares_our_history(id)
        })
    }

    /// Refuses new disks that are not blank, or cannot do what the pool needs. They are compared with
    /// the disks of `record` that are here and are to stay.
    pub(crate) fn examine_new_disks<'a>(
        &self,
        new: &[DiskRecord],
        record: impl Iterator<Item = &'a DiskRecord>,
    ) -> Result<Examined> {
        let disks = &self.disks;
        new.iter().try_for_each(|disk| self.require_blank(disk.path()).map(drop))?;
        let staying = record.filter(|disk| !disk.draining && !new.is_empty());
        let staying: Vec<_> = staying.filter_map(|disk| Some((disk, disks.online_link(disk.id)?))).collect();
        let peers = staying.iter().map(|(disk, link)| Peer {
            path: &link.path,
            cloud: &disk.cloud,
            place: self.place_of(disk.id, link),
        });
        let new: Vec<_> = new.iter().map(|disk| (disk.path(), disk.cloud.as_str())).collect();
        self.prober.examine(&new, peers.collect(), disks.timeout)
    }

    /// Labels a blank disk, and gives it a journal. It counts once the pool's record names it.
    pub(super) fn enrol(&self, disk: &DiskRecord, pool_name: &str) -> Result<()> {
        let disks = &self.disks;
        let unwanted = self.require_blank(disk.path())?;
        self.prober.apply_label(
            disk.path(),
            disks.timeout,
            Label::new(disks.pool, disk.id, pool_name),
            unwanted,
        )?;
        // A look at the path that began before now would miss the label.
        self.prober.start_afresh();
        self.adopt(disk.id, disk.path()).inspect_err(|_| self.let_go(disk.id)).map_err(|error| match error {
            Error::Store(crate::store::Error::Meta(crate::meta::Error::Disk(error))) => {
                super::probe::unusable(disk.path(), &error)
            }
            other => other,
        })
    }

    pub(super) fn let_go(&self, id: DiskId) {
        self.meta.with_journal(|journal| journal.dismiss(id));
        self.disks.remove(id).inspect(|link| link.cut());
    }

    /// The old disk stays in the record, and is read if it is there, until no shard needs it.
    pub(crate) fn begin_replacement(&self, path: &Path, new: Option<&Path>) -> Result<Replacement> {
        let store = &self.store;
        self.recheck_disks();
        self.adopt_disks();
        store.check_writable()?;
        let (alone, adoption) = (self.reconfiguring.lock(), self.adoption.one_at_a_time.lock());
        let (id, shape) = (self.find_disk(path)?, store.shape());
        let paths = self.disk_paths(&shape.record);
        let new_path = new.unwrap_or(&paths[&id]);
        let Some(old) = shape.record.disk(id).filter(|old| !old.draining) else {
            return Err(Error::Refused(format!(
                "{} is already leaving the pool; `stratusfs heal` finishes that",
                escape_path(path)
            )));
        };
        // A disk that was given up has no claim on its path, where its successor may have failed too.
        let is_given_up = |disk: &DiskRecord| disk.draining && self.disks.online_link(disk.id).is_none();
        let others = shape.record.disks.iter().filter(|disk| disk.id != id && !is_given_up(disk));
        self.check_new_path(new_path, others.map(|disk| paths[&disk.id].as_path()))?;
        let successor = DiskRecord::new(fresh_disk_id(&shape.record.disks), new_path, &old.cloud);
        let staying = shape.record.disks.iter().filter(|disk| disk.id != id);
        let warnings = self.examine_new_disks(std::slice::from_ref(&successor), staying)?.warnings;
        self.enrol(&successor, &shape.record.name)?;
        store.change_shape(|record| {
            record.disks.retain(|disk| disk.id != id);
            record
                .disks
                .insert(shape.record.disks.iter().position(|disk| disk.id == id).unwrap_or(0), successor);
            record.disks.push(DiskRecord { draining: true, ..old.clone() });
            record.reshaping = true;
        })?;
        drop((alone, adoption));
        store.commit()?;

        Ok(Replacement { old: id, old_path: paths[&id].clone(), warnings })
    }

    fn check_new_path<'a>(&self, path: &Path, other_disks: impl Iterator<Item = &'a Path>) -> Result<()> {
        let config = self.config.lock().clone();
        let real = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let overlaps = |other: &Path| {
            [path.to_owned(), real(path)].iter().any(|own| own.starts_with(other) || other.starts_with(own))
        };
        // The mountpoint by name first: resolving a path below it would ask this very process.
        let clash = Some(config.mountpoint.as_path()).filter(|mountpoint| path.starts_with(mountpoint));
        let mut others: Vec<&Path> = other_disks.collect();
        others.extend([config.mountpoint.as_path(), &config.state_dir]);
        match clash.or_else(|| others.into_iter().find(|other| overlaps(other))) {
            Some(other) => Err(Error::Refused(format!(
                "{} overlaps {}, which the pool already uses; choose a folder of its own",
                escape_path(path),
                escape_path(other)
            ))),
            None => Ok(()),
        }
    }
}

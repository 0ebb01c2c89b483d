//! Changing which disks a pool has: offline and online, replacing one, and applying an edited configuration.
//!
//! [`Membership`] owns the lock under which the pool's record is changed, so each change starts from the
//! last. It takes that lock before it pauses adoption, and pauses adoption before it takes the store's locks.
//! A new disk has its label and its journal before the record names it, and a drained disk is erased only
//! after a durable record has dropped it. Moving the data is left to the jobs.

mod newcomers;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::newcomers::{Newcomers, check_new_path};
use super::adopt::Adoption;
use super::draft::{Draft, features_for, fresh_disk_id};
use super::layers::Layers;
use super::paths::{disk_paths, find_disk};
use super::probe::{Examined, Prober};
use super::settings::Settings;
use super::warnings::Warnings;
use super::writing::Writing;
use super::{Error, Result};
use crate::config::{Config, check_address, is_bucket};
use crate::disk::{DiskId, features, label};
use crate::meta::journal::Quorum;
use crate::meta::records::{DiskRecord, PoolRecord};
use crate::store::Shape;
use crate::text::escape_path;

const UNAPPLIED: &str = "the configuration and the pool's own record differ";
/// How long `offline` waits for the disk's descriptors to close.
const RELEASE_WAIT: Duration = Duration::from_secs(2);

/// A disk whose successor has been recorded, and which is now to be drained.
pub struct Replacement {
    pub old: DiskId,
    pub old_path: PathBuf,
    pub warnings: Vec<String>,
}

pub struct Membership {
    layers: Layers,
    settings: Arc<Settings>,
    prober: Arc<Prober>,
    warnings: Arc<Warnings>,
    writing: Arc<Writing>,
    adoption: Arc<Adoption>,
    reconfiguring: Mutex<()>,
}

impl Membership {
    pub fn new(
        layers: Layers,
        settings: Arc<Settings>,
        prober: Arc<Prober>,
        warnings: Arc<Warnings>,
        writing: Arc<Writing>,
        adoption: Arc<Adoption>,
    ) -> Self {
        layers.fs.snapshots.name_folder(&settings.current().snapshots.folder);
        Self { layers, settings, prober, warnings, writing, adoption, reconfiguring: Mutex::default() }
    }

    fn newcomers(&self) -> Newcomers<'_> {
        Newcomers { layers: &self.layers, prober: &self.prober }
    }

    fn set_offline(&self, id: DiskId, offline: bool) -> Result<()> {
        Ok(self.layers.store.writing.change_shape(|record| {
            record.disks.iter_mut().filter(|disk| disk.id == id).for_each(|disk| disk.offline = offline)
        })?)
    }

    /// Takes a disk out of use, unless the pool needs it to be read or written. Afterwards the disk's drive
    /// can be unmounted at once.
    pub fn offline(&self, path: &Path) -> Result<()> {
        let (store, _alone) = (&self.layers.store, self.reconfiguring.lock());
        let id = find_disk(&self.layers, path)?;
        store.writability.check()?;
        store.writing.commit()?;
        let refusal = |why: &str| {
            Error::Refused(format!(
                "{} cannot go offline: {why}; bring other disks back and heal first",
                escape_path(path)
            ))
        };
        let mut others = store.writability.members();
        others.retain(|other| *other != id);
        store.segments.shape().check(&others).map_err(|_| refusal("the pool would turn read-only"))?;
        for layout in store.segments.all().iter().map(|segment| segment.layout()) {
            let lost = layout.nodes_where(|shard| store.repair.health.is_lost(&layout, shard));
            if layout.code.decodable(lost)
                && !layout.code.decodable(lost | layout.nodes_where(|shard| shard.disk == id))
            {
                return Err(refusal("some data could not be read without it"));
            }
        }
        let adoption = self.adoption.pause();
        self.set_offline(id, true)?;
        let link = self.layers.disks.get(id).and_then(|disk| disk.link()).inspect(|link| link.cut());
        drop(adoption);
        store.writing.commit()?;
        link.map(|link| link.wait_until_released(RELEASE_WAIT));
        Ok(())
    }

    /// Puts a disk that was taken offline back into use.
    pub fn online(&self, path: &Path) -> Result<()> {
        let _alone = self.reconfiguring.lock();
        let id = find_disk(&self.layers, path)?;
        // A pool that is read-only only for want of disks is not refused, since this very disk may be the
        // one it wants.
        if !self.writing.is_wanted() {
            self.layers.store.writability.check()?;
        }
        self.set_offline(id, false)?;
        self.adoption.recheck();
        self.adoption.do_round_within(self.layers.disks.timeout);
        self.layers.store.writing.commit()?;
        self.layers.disks.online_link(id).map(drop).ok_or_else(|| {
            Error::Refused(format!(
                "{} is not usable yet, and will be taken back once it is; `stratusfs status` says why",
                escape_path(path)
            ))
        })
    }

    /// Enrols a successor for the disk at `path`. The old disk stays in the record, and is read if it is
    /// there, until no shard needs it.
    pub fn begin_replacement(&self, path: &Path, new: Option<&Path>) -> Result<Replacement> {
        let store = &self.layers.store;
        self.adoption.recheck();
        self.adoption.do_round();
        store.writability.check()?;
        let (alone, adoption) = (self.reconfiguring.lock(), self.adoption.pause());
        let (id, shape) = (find_disk(&self.layers, path)?, store.segments.shape());
        let paths = disk_paths(&self.layers, &shape.record);
        let new_path = new.unwrap_or(&paths[&id]);
        let Some(old) = shape.record.disk(id).filter(|old| !old.draining) else {
            return Err(Error::Refused(format!(
                "{} is already leaving the pool; `stratusfs heal` finishes that",
                escape_path(path)
            )));
        };
        // A disk that was given up has no claim on its path, where its successor may have failed too.
        let is_given_up =
            |disk: &DiskRecord| disk.draining && self.layers.disks.online_link(disk.id).is_none();
        let others = shape.record.disks.iter().filter(|disk| disk.id != id && !is_given_up(disk));
        check_new_path(&self.settings.current(), new_path, others.map(|disk| paths[&disk.id].as_path()))?;
        self.learn_successor(new_path, &old.cloud)?;
        let successor = DiskRecord::new(fresh_disk_id(&shape.record.disks), new_path, &old.cloud);
        let staying = shape.record.disks.iter().filter(|disk| disk.id != id);
        let warnings = self.examine_new_disks(std::slice::from_ref(&successor), staying)?.warnings;
        self.newcomers().enrol(&adoption, &successor, &shape.record.name)?;
        self.layers.meta.take_on(&is_bucket(new_path).then_some(features::BUCKETS).into_iter().collect());
        store.writing.change_shape(|record| {
            record.disks.retain(|disk| disk.id != id);
            record
                .disks
                .insert(shape.record.disks.iter().position(|disk| disk.id == id).unwrap_or(0), successor);
            record.disks.push(DiskRecord { draining: true, ..old.clone() });
            record.reshaping = true;
        })?;
        drop((alone, adoption));
        store.writing.commit()?;

        Ok(Replacement { old: id, old_path: paths[&id].clone(), warnings })
    }

    /// A bucket that takes a disk's place is reached as that disk's cloud says.
    fn learn_successor(&self, path: &Path, cloud: &str) -> Result<()> {
        if is_bucket(path) {
            let config = self.settings.current();
            let bucket = config
                .clouds
                .iter()
                .find(|other| other.name == cloud)
                .and_then(|cloud| cloud.bucket.as_ref());
            let bucket = bucket.ok_or_else(|| {
                Error::Refused(format!(
                    "the server of {} is not known; give the disk's [[cloud]] an `endpoint`, and run `stratusfs apply` first",
                    escape_path(path)
                ))
            })?;
            self.layers.disks.machine.learn(&check_address(path)?, bucket);
        }
        Ok(())
    }

    fn run_with(&self, config: &Config) {
        config.buckets().for_each(|(address, bucket)| self.layers.disks.machine.learn(address, bucket));
        self.settings.replace(config);
    }

    /// Refuses new disks that are not blank, or cannot do what the pool needs. They are compared with those
    /// disks of `record` that are here and are to stay.
    pub fn examine_new_disks<'a>(
        &self,
        new: &[DiskRecord],
        record: impl Iterator<Item = &'a DiskRecord>,
    ) -> Result<Examined> {
        self.newcomers().examine(new, record)
    }

    /// How the pool's record would change if `config` were applied.
    pub fn draft(&self, config: &Config) -> Result<Draft> {
        let shape = self.layers.store.segments.shape();
        // New buckets are about to be tried out. The pool's own keep their settings until the edit is applied.
        for (address, bucket) in config.buckets() {
            if shape.record.disks.iter().all(|disk| disk.path() != address) {
                self.layers.disks.machine.learn(address, bucket);
            }
        }
        Draft::new(
            &shape,
            &disk_paths(&self.layers, &shape.record),
            config,
            self.layers.store.segments.catalog.lineage_for(&config.code),
        )
    }

    /// Warns in `status` for as long as the configuration differs from the pool's record.
    pub fn note_unapplied_edits(&self) {
        let config = self.settings.current();
        let differs = !self.draft(&config).is_ok_and(|draft| draft.steps.is_empty());
        self.warnings.replace(
            UNAPPLIED,
            differs.then(|| {
                format!(
                    "{UNAPPLIED}, and the record is used; edit {} to match, or run `stratusfs apply`",
                    escape_path(&config.file)
                )
            }),
        );
    }

    /// Runs with an edited configuration, as the next mount would. The record stays as it is.
    pub fn reread(&self, config: &Config) {
        let _alone = self.reconfiguring.lock();
        self.run_with(config);
        // A bucket that was away may answer with its new settings.
        self.prober.start_afresh();
        self.layers.fs.snapshots.name_folder(&config.snapshots.folder);
        self.note_unapplied_edits();
    }

    /// Makes `config` the pool's record, unless `check`, which may complete the draft, refuses it.
    pub fn record_change(&self, config: &Config, check: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        let store = &self.layers.store;
        store.writability.check()?;
        store.writing.commit()?;
        store.space.settle();
        let (alone, adoption) = (self.reconfiguring.lock(), self.adoption.pause());
        let mut draft = self.draft(config)?;
        check(&mut draft)?;
        let recorded = draft
            .added
            .iter()
            .try_for_each(|disk| self.newcomers().enrol(&adoption, disk, &config.name))
            .and_then(|()| {
                // The record must not change while a segment is being moved, since that move was planned
                // for the old record.
                let _between_segments = store.repair.maintain();
                store.writability.check()?;
                self.layers.meta.take_on(&features_for(&draft.record));
                let code = store.segments.catalog.register_code(draft.code.clone())?.number;
                Ok(store
                    .writing
                    .change_shape(|record| *record = PoolRecord { code, ..draft.record.clone() })?)
            });
        recorded.inspect_err(|_| draft.added.iter().for_each(|disk| self.newcomers().let_go(disk.id)))?;
        self.run_with(config);
        drop((alone, adoption));
        self.layers.fs.snapshots.name_folder(&config.snapshots.folder);
        store.writing.commit()?;
        self.note_unapplied_edits();
        Ok(())
    }

    /// Drops the drained disks from the record and, once that is durable, erases them. It does nothing
    /// if the record is no longer `shape`, or if `is_done`, which is asked under the record's lock, says no.
    pub fn conclude_change(&self, shape: &Arc<Shape>, is_done: impl FnOnce() -> bool) -> Result<()> {
        let (store, _alone, _adoption) =
            (&self.layers.store, self.reconfiguring.lock(), self.adoption.pause());
        if !Arc::ptr_eq(shape, &store.segments.shape()) || !is_done() {
            return Ok(());
        }
        let mut record = shape.record.clone();
        let drained: Vec<_> = record.disks.extract_if(.., |disk| disk.draining).collect();
        record.clouds.iter_mut().for_each(|cloud| cloud.uneven = false);
        record.reshaping = false;
        let after = Shape::new(record.clone(), shape.code.clone(), shape.forced_quorum)?;
        after.check(&store.writability.members()).map_err(|reason| {
            Error::Refused(format!("the drained disks cannot be released yet: {reason}"))
        })?;
        store.writing.commit()?;
        store.writing.change_shape(|old| *old = record)?;
        if let Err(error) = store.writing.commit() {
            // The change must stay unfinished, or nothing would come back to release the drained disks.
            store.writing.change_shape(|new| *new = shape.record.clone())?;
            return Err(error.into());
        }
        for disk in drained {
            let link = self.layers.disks.online_link(disk.id);
            self.newcomers().let_go(disk.id);
            if let Some(link) = link.inspect(|link| _ = link.wait_until_released(self.layers.disks.timeout)) {
                let folder = label::folder_name(self.layers.disks.pool, disk.id);
                let _ = self
                    .prober
                    .run(&link.path, self.layers.disks.timeout, move |root| label::erase(root, &folder));
            }
        }
        Ok(store.writing.commit()?)
    }
}

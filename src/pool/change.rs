//! Recording an edited configuration, and ending the change once the data has followed it.

use std::sync::Arc;

use super::draft::Draft;
use super::{Error, Pool, Result};
use crate::config::Config;
use crate::disk::label;
use crate::meta::journal::Quorum;
use crate::store::Shape;
use crate::text::escape_path;

const UNAPPLIED: &str = "the configuration and the pool's own record differ";

impl Pool {
    pub(crate) fn draft(&self, config: &Config) -> Result<Draft> {
        let shape = self.store.shape();
        Draft::new(&shape, &self.disk_paths(&shape.record), config, self.store.lineage_for(&config.code))
    }

    pub(crate) fn note_unapplied_edits(&self) {
        let config = self.config.lock().clone();
        let differs = !self.draft(&config).is_ok_and(|draft| draft.steps.is_empty());
        let mut warnings = self.warnings.lock();
        warnings.retain(|warning| !warning.starts_with(UNAPPLIED));
        warnings.extend(differs.then(|| {
            format!(
                "{UNAPPLIED}, and the record is used; edit {} to match, or run `stratusfs apply`",
                escape_path(&config.file)
            )
        }));
    }

    /// Makes `config` the pool's record, unless `check` refuses the draft.
    pub(crate) fn record_change(
        &self,
        config: &Config,
        check: impl FnOnce(&Draft) -> Result<()>,
    ) -> Result<()> {
        let store = &self.store;
        store.check_writable()?;
        store.commit()?;
        store.settle();
        let (alone, adoption) = (self.reconfiguring.lock(), self.adoption.one_at_a_time.lock());
        let draft = self.draft(config)?;
        check(&draft)?;
        let recorded =
            draft.added.iter().try_for_each(|disk| self.enrol(disk, &config.name)).and_then(|()| {
                // Not in the middle of moving a segment, which has been planned for the old record.
                let _between_segments = store.maintenance.lock();
                store.check_writable()?;
                let code = store.register_code(draft.code.clone())?.number;
                Ok(store.change_shape(|record| {
                    *record = crate::meta::records::PoolRecord { code, ..draft.record.clone() }
                })?)
            });
        recorded.inspect_err(|_| draft.added.iter().for_each(|disk| self.let_go(disk.id)))?;
        *self.config.lock() = config.clone();
        drop((alone, adoption));
        store.commit()?;
        self.note_unapplied_edits();
        Ok(())
    }

    /// Drops the drained disks from the record and, once that is durable, erases them. It does nothing
    /// if the record is no longer `shape`, or if `is_done`, which is asked under the record's lock, says no.
    pub(crate) fn conclude_change(&self, shape: &Arc<Shape>, is_done: impl FnOnce() -> bool) -> Result<()> {
        let (store, _alone, _adoption) =
            (&self.store, self.reconfiguring.lock(), self.adoption.one_at_a_time.lock());
        if !Arc::ptr_eq(shape, &store.shape()) || !is_done() {
            return Ok(());
        }
        let mut record = shape.record.clone();
        let drained: Vec<_> = record.disks.extract_if(.., |disk| disk.draining).collect();
        record.clouds.iter_mut().for_each(|cloud| cloud.uneven = false);
        record.reshaping = false;
        let after = Shape::new(record.clone(), shape.code.clone(), shape.forced_quorum)?;
        after.check(&store.members()).map_err(|reason| {
            Error::Refused(format!("the drained disks cannot be released yet: {reason}"))
        })?;
        store.commit()?;
        store.change_shape(|old| *old = record)?;
        store.commit()?;
        for disk in drained {
            let link = self.disks.online_link(disk.id);
            self.let_go(disk.id);
            if let Some(link) = link.inspect(|link| _ = link.wait_until_released(self.disks.timeout)) {
                let folder = label::folder_name(self.disks.pool, disk.id);
                let _ =
                    self.prober.run(&link.path, self.disks.timeout, move |root| label::erase(root, &folder));
            }
        }
        Ok(store.commit()?)
    }
}

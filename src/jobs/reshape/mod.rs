//! Making a pool match its edited configuration.
//!
//! One commit changes the pool's record. From then on the record is the goal: new data follows it,
//! and old segments are brought into line one by one. So there is no other state to resume from.

mod convert;
pub mod draft;
mod estimate;

use self::draft::Draft;
use super::progress::Progress;
use super::report::{Protection, ReshapePlan};
use super::{Error, Pool, Result};
use crate::code;
use crate::config::Config;
use crate::meta::journal::Quorum;
use crate::store::{NamedCode, Shape};
use crate::text::escape_path;

const UNAPPLIED: &str = "the configuration and the pool's own record differ";

fn protection(shape: &Shape) -> Protection {
    Protection {
        code: shape.code.record.spec.to_string(),
        overhead: shape.code.overhead(),
        losses_survived: shape.code.margin(0).unwrap_or(0),
        survives_cloud_loss: code::survives_cloud_loss(&shape.code, &shape.record.node_clouds),
    }
}

impl Pool {
    fn draft(&self, config: &Config) -> Result<Draft> {
        let shape = self.store.shape();
        Draft::new(&shape, &self.disk_paths(&shape.record), config, self.store.lineage_for(&config.code))
    }

    pub(super) fn note_unapplied_edits(&self) {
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

    pub fn plan_reshape(&self, config: &Config) -> Result<ReshapePlan> {
        self.store.measure();
        self.assess_draft(config, &self.draft(config)?)
    }

    /// Refuses what cannot work.
    fn assess_draft(&self, config: &Config, draft: &Draft) -> Result<ReshapePlan> {
        let (store, old) = (&self.store, self.store.shape());
        let code = if draft.code == old.code.record {
            old.code.clone()
        } else {
            NamedCode::build(u32::MAX, draft.code.clone())?
        };
        let new = Shape::new(draft.record.clone(), code, old.forced_quorum)?;
        let (steps, warnings) = (draft.steps.clone(), draft.warnings.clone());
        let mut plan = ReshapePlan {
            steps,
            warnings,
            before: protection(&old),
            after: protection(&new),
            ..ReshapePlan::default()
        };
        if !new.record.reshaping {
            return Ok(plan);
        }
        if plan.steps.is_empty() {
            plan.steps.push("Finish the change that is under way.".into());
        }
        if !draft.added.is_empty() {
            config.check_real_paths()?;
        }
        let examined = self.examine_new_disks(&draft.added, new.record.disks.iter())?;
        let added: Vec<_> = draft.added.iter().map(|disk| disk.id).zip(examined.capacities).collect();
        let room = store.room_with(&added);
        let online: Vec<_> = room.disks.keys().copied().collect();
        new.check(&online).map_err(|reason| {
            Error::Refused(format!("the change cannot be made now: afterwards {reason}"))
        })?;
        if plan.after.losses_survived < plan.before.losses_survived {
            plan.warnings.push("the pool will survive fewer lost disks than it does now".into());
        }
        if plan.before.survives_cloud_loss && !plan.after.survives_cloud_loss {
            plan.warnings.push("the pool will no longer survive the loss of a whole cloud".into());
        }
        let away = new.record.disks.iter().filter(|disk| !disk.draining && !online.contains(&disk.id));
        plan.warnings.extend(away.map(|disk| {
            format!(
                "{} is away, so the pool stays degraded until it returns or is replaced",
                escape_path(disk.path())
            )
        }));
        plan.warnings.extend(examined.warnings);
        self.estimate(&new, &room, &mut plan)?;
        Ok(plan)
    }

    /// Records the change, then moves data until it is done.
    pub fn reshape(&self, config: &Config, progress: &Progress) -> Result<()> {
        let (store, job) = (&self.store, self.job("reshape", Some(progress)));
        store.check_writable()?;
        store.commit()?;
        store.settle();
        let (alone, adoption) = (self.reconfiguring.lock(), self.adoption.one_at_a_time.lock());
        let draft = self.draft(config)?;
        self.assess_draft(config, &draft)?;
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
        self.finish_reshape(&job)
    }
}

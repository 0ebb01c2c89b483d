//! Making a pool match its edited configuration.
//!
//! One commit changes the pool's record. From then on the record is the goal: new data follows it,
//! and old segments are brought into line one by one. So there is no other state to resume from.

mod convert;
mod estimate;

use super::progress::Progress;
use super::report::{Protection, ReshapePlan};
use super::{Error, Result, Runner};
use crate::code;
use crate::config::Config;
use crate::meta::journal::Quorum;
use crate::pool::draft::Draft;
use crate::store::{NamedCode, Shape};
use crate::text::escape_path;

fn protection(shape: &Shape) -> Protection {
    Protection {
        code: shape.code.record.spec.to_string(),
        overhead: shape.code.overhead(),
        losses_survived: shape.code.margin(0).unwrap_or(0),
        survives_cloud_loss: code::survives_cloud_loss(&shape.code, &shape.record.node_clouds),
    }
}

impl Runner {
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
        let job = self.job("reshape", Some(progress));
        self.record_change(config, |draft| self.assess_draft(config, draft).map(drop))?;
        self.finish_reshape(&job)
    }
}

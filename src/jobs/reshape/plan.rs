//! What an edited configuration would change, and whether the change can work. Nothing is written.

use super::estimate::estimate;
use crate::code;
use crate::config::Config;
use crate::jobs::report::{Protection, ReshapePlan};
use crate::meta::journal::Quorum;
use crate::pool::draft::Draft;
use crate::pool::{Error, Pool, Result};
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

pub fn plan_reshape(pool: &Pool, config: &Config) -> Result<ReshapePlan> {
    pool.store.space.measure();
    assess_draft(pool, config, &pool.draft(config)?)
}

/// Describes the change that `draft` would make, and refuses one that cannot work.
pub fn assess_draft(pool: &Pool, config: &Config, draft: &Draft) -> Result<ReshapePlan> {
    let (store, old) = (&pool.store, pool.store.segments.shape());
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
    let examined = pool.examine_new_disks(&draft.added, new.record.disks.iter())?;
    let added: Vec<_> = draft.added.iter().map(|disk| disk.id).zip(examined.capacities).collect();
    let room = store.space.room_with(&added);
    let online: Vec<_> = room.disks.keys().copied().collect();
    new.check(&online)
        .map_err(|reason| Error::Refused(format!("the change cannot be made now: afterwards {reason}")))?;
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
    estimate(pool, &new, &room, &mut plan)?;
    Ok(plan)
}

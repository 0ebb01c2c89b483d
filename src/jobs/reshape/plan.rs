//! What an edited configuration would change, and whether the change can work. Nothing is written.

use super::estimate::estimate;
use super::fit::advice_to_widen;
use super::recrypt;
use crate::code;
use crate::jobs::recompress;
use crate::jobs::report::{Protection, ReshapePlan};
use crate::meta::journal::Quorum;
use crate::pool::draft::{Draft, Goal};
use crate::pool::sizing::Usable;
use crate::pool::tier;
use crate::pool::{Error, Pool, Result};
use crate::store::{NamedCode, Room, Shape};
use crate::text::escape_path;

fn protection(shape: &Shape, room: &Room) -> Protection {
    let at_widest = |_| shape.most_nodes() as f64 / shape.most_data_nodes() as f64;
    Protection {
        code: shape.code_name(),
        overhead: shape.auto_parity().map_or(shape.code.overhead(), at_widest),
        usable: Usable::of(room, shape),
        compressed: shape.record.compression.is_on,
        fast_disks: shape.fast_disks().count(),
        losses_survived: shape.code.margin(0).unwrap_or(0),
        encrypted: false,
        survives_cloud_loss: code::survives_cloud_loss(&shape.code, &shape.record.node_clouds),
    }
}

pub fn plan_reshape<'a>(pool: &Pool, goal: impl Into<Goal<'a>>) -> Result<ReshapePlan> {
    let goal = goal.into();
    pool.store.space.measure();
    let mut plan = assess_draft(pool, goal, &mut pool.draft(goal.config)?)?;
    recrypt::plan(pool, goal.config, &mut plan)?;
    // The disks do not record the schedule, so only a mounted pool can have another.
    let (before, after) = (pool.config().snapshots.keep, goal.config.snapshots.keep);
    if before != after {
        plan.steps.push(format!("Change the schedule of snapshots from {before} to {after}."));
    }
    let running = pool.config();
    if running.snapshots.folder != goal.config.snapshots.folder {
        let folder = crate::text::escape(goal.config.snapshots.folder.as_bytes());
        plan.steps.push(format!("Show the snapshots under {folder}."));
    }
    let has_changed = |(address, new)| running.buckets().any(|(known, old)| known == address && old != new);
    if goal.config.buckets().any(has_changed)
        || running.scrub_buckets_every != goal.config.scrub_buckets_every
    {
        plan.steps.push("Use the new settings for the buckets.".into());
    }
    Ok(plan)
}

/// Completes `draft` as the goal says, describes the change that it would make, and refuses one that cannot work.
pub fn assess_draft(
    pool: &Pool,
    Goal { config, widening, rewriting }: Goal,
    draft: &mut Draft,
) -> Result<ReshapePlan> {
    let (store, old) = (&pool.store, pool.store.segments.shape());
    draft.choose_widening(&old.record, widening)?;
    let code = if draft.code == old.code.record {
        old.code.clone()
    } else {
        NamedCode::build(u32::MAX, draft.code.clone())?
    };
    let new = Shape::new(draft.record.clone(), code, old.forced_quorum)?;
    let (steps, warnings, room) = (draft.steps.clone(), draft.warnings.clone(), store.space.room());
    let mut plan = ReshapePlan {
        steps,
        warnings,
        before: protection(&old, &room),
        after: protection(&new, &room),
        widens: new.auto_parity().is_some() && new.record.clouds[0].uneven,
        ..ReshapePlan::default()
    };
    if new.record.reshaping && plan.steps.is_empty() {
        plan.steps.push("Finish the change that is under way.".into());
    }
    recompress::plan(pool, rewriting, draft, &mut plan)?;
    if !new.record.reshaping {
        plan.warnings.extend(advice_to_widen(pool, &new, &room));
        return Ok(plan);
    }
    if !draft.added.is_empty() {
        config.check_real_paths()?;
    }
    let examined = pool.examine_new_disks(&draft.added, new.record.disks.iter())?;
    let added = draft.added.iter().map(|disk| disk.id).zip(examined.capacities);
    let (fast, added): (Vec<_>, Vec<_>) = added.partition(|(id, _)| new.record.is_fast(*id));
    let room = store.space.room_with(&added);
    plan.after = protection(&new, &room);
    let online: Vec<_> = room.disks.keys().copied().chain(fast.iter().map(|(id, _)| *id)).collect();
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
    if (plan.before.fast_disks, plan.before.losses_survived)
        != (plan.after.fast_disks, plan.after.losses_survived)
    {
        plan.warnings.extend(tier::weakness(plan.after.fast_disks, plan.after.losses_survived));
    }
    plan.warnings.extend(examined.warnings);
    plan.warnings.extend(advice_to_widen(pool, &new, &room));
    estimate(pool, &new, &room, &mut plan)?;
    Ok(plan)
}

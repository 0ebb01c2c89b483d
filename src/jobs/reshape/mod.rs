//! Making a pool match its edited configuration.
//!
//! One commit changes the pool's record. From then on the record is the goal: new data follows it,
//! and old segments are brought into line one by one. So there is no other state to resume from.

mod convert;
pub mod draft;

use std::collections::BTreeSet;

use self::draft::Draft;
use super::arrange::Arranger;
use super::progress::Progress;
use super::report::{Protection, ReshapePlan};
use super::{Error, Pool, Result, probe};
use crate::code;
use crate::config::Config;
use crate::meta::journal::Quorum;
use crate::meta::records::CodeRecord;
use crate::store::{Claim, Fate, NamedCode, Room, Shape};
use crate::text::{self, escape_path};

const UNAPPLIED: &str = "the configuration and the pool's own record differ";

fn protection(shape: &Shape) -> Protection {
    Protection {
        code: shape.code.record.spec.to_string(),
        overhead: (shape.code.nodes() * shape.code.sub_chunks()) as f64 / shape.code.data_chunks() as f64,
        losses_survived: shape.code.margin(0).unwrap_or(0),
        survives_cloud_loss: code::survives_cloud_loss(&shape.code, &shape.record.node_clouds),
    }
}

impl Pool {
    fn draft(&self, config: &Config) -> Result<Draft> {
        let shape = self.store.shape();
        Draft::new(&shape, &self.disk_paths(&shape.record), config, self.store.unused_lineage())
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
        let mut added = Vec::new();
        for disk in &draft.added {
            self.prober.require_blank(disk.path(), store.disks.timeout, store.disks.pool, |id| {
                old.record.disk(id).is_some()
            })?;
            let capacity = self.prober.run(disk.path(), store.disks.timeout, |root| root.capacity());
            added.push((disk.id, capacity.map_err(|error| probe::unusable(disk.path(), &error))?));
        }
        let room = store.room_with(&added);
        let online: Vec<_> = room.disks.keys().copied().collect();
        new.check(&online).map_err(|reason| {
            Error::Refused(format!("the change cannot be made now: afterwards {reason}"))
        })?;
        if plan.after.losses_survived < plan.before.losses_survived {
            plan.warnings.push("the pool will survive fewer lost disks than it does now".into());
        }
        self.estimate(&new, &room, &mut plan)?;
        Ok(plan)
    }

    fn estimate(&self, new: &Shape, room: &Room, plan: &mut ReshapePlan) -> Result<()> {
        let arranger = Arranger { shape: new, room, given_up: &BTreeSet::new() };
        let mut codes = vec![new.code.clone()];
        let mut bytes_per_node = 0.0;
        for layout in self.store.segments().iter().map(|segment| segment.layout()) {
            let live = self.store.meta.read(|view| view.usage(layout.id))?.live;
            let data_rows = layout.code.record.data_rows;
            if layout.code.record.lineage != new.code.record.lineage {
                plan.bytes_to_read += live;
                plan.bytes_to_write += (live as f64 * plan.after.overhead) as u64;
                bytes_per_node += live as f64 * plan.after.overhead / new.code.nodes() as f64;
                continue;
            }
            bytes_per_node += (live * layout.code.sub_chunks() as u64) as f64 / f64::from(data_rows);
            if codes.iter().all(|code| code.record.data_rows != data_rows) {
                codes.push(NamedCode::build(u32::MAX, CodeRecord { data_rows, ..new.code.record.clone() })?);
            }
            let code = codes.iter().find(|code| code.record.data_rows == data_rows).unwrap_or(&new.code);
            let code = if code.record == layout.code.record { &layout.code } else { code };
            let fates = arranger.for_reshape(&layout, code).map(|found| found.fates).unwrap_or_default();
            let (mut targets, mut copies) = (Vec::new(), 0);
            for (node, fate) in fates.iter().enumerate() {
                match fate {
                    Fate::Build { same_as: None, .. } => targets.push(code.column(node).to_vec()),
                    Fate::Build { .. } => copies += 1,
                    _ => {}
                }
            }
            let costs = self.store.column_costs(&layout);
            let helpers = if targets.is_empty() { None } else { layout.code.plan_vectors(&targets, &costs) };
            plan.bytes_to_read +=
                (copies + helpers.map_or(0, |plan| plan.inputs().len() as u64)) * layout.shard_bytes();
            plan.bytes_to_write += (copies + targets.len() as u64) * layout.shard_bytes();
        }
        // Evening out gives each new disk its share of its cloud.
        for cloud in new.record.clouds.iter().filter(|cloud| cloud.uneven) {
            let stored: Vec<_> =
                new.record.active_disks(&cloud.name).map(|disk| self.store.stored_on(disk.id)).collect();
            let share = stored.iter().sum::<u64>() / stored.len().max(1) as u64;
            let moved: u64 = stored.iter().map(|bytes| share.saturating_sub(*bytes)).sum();
            if plan.bytes_to_write == 0 {
                (plan.bytes_to_read, plan.bytes_to_write) = (moved, moved);
            }
        }
        let offered = room.per_node(new, |disk| {
            (disk.free_bytes + disk.stored_bytes).saturating_sub(room.floor(Claim::Metadata) / 2)
        });
        if bytes_per_node > offered as f64 {
            return Err(Error::Refused(format!(
                "the data would not fit: each node would need {}, and the fullest cloud has {} for each; add disks or delete files first",
                text::size(bytes_per_node as u64),
                text::size(offered)
            )));
        }
        Ok(())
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

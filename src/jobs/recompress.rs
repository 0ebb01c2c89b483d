//! Rewriting what is stored, after compression has been turned on or off.
//!
//! The pool's record only says that a rewrite is under way. Which segments are left follows from the segments
//! themselves, so the job can stop anywhere. It moves bytes as gc does, and reads each copy back first.

use std::collections::VecDeque;
use std::sync::Arc;

use super::job::{AtRest, Job, Step, Tally, obstacle};
use super::meter::Meter;
use super::report::ReshapePlan;
use crate::meta::records::Compression;
use crate::pool::draft::Draft;
use crate::pool::{Error, Pool, Result, Rewriting};
use crate::store::{Claim, Segment};
use crate::text;

pub const NAME: &str = "rewrite";

pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |pool, _| {
        let wanted = Some(setting(pool)).filter(|wanted| wanted.is_rewriting)?;
        let total_bytes = logical_bytes(&pool.store.segments.all());
        let done_bytes = total_bytes.saturating_sub(logical_bytes(&candidates(pool, wanted.is_on)));
        Some(Tally { done_bytes, total_bytes })
    },
};

fn setting(pool: &Pool) -> Compression {
    pool.store.segments.shape().record.compression
}

/// The segments that are not stored as the setting would have it, or whose bytes do not compress.
fn candidates(pool: &Pool, is_on: bool) -> Vec<Arc<Segment>> {
    let mut segments = pool.store.segments.all();
    segments.retain(|segment| segment.layout().data_bytes() > 0 && segment.layout().is_compressed() != is_on);
    segments
}

fn logical_bytes(segments: &[Arc<Segment>]) -> u64 {
    segments.iter().map(|segment| segment.layout().logical_bytes()).sum()
}

/// Settles whether the draft rewrites what is stored, and adds that to the plan.
pub fn plan(pool: &Pool, rewriting: Rewriting, draft: &mut Draft, plan: &mut ReshapePlan) -> Result<()> {
    let (old, wanted, space) = (setting(pool), &mut draft.record.compression, &pool.store.space);
    let is_under_way = old.is_rewriting && old.is_on == wanted.is_on;
    let is_asked_for = match rewriting {
        Rewriting::IfCompressionChanges => is_under_way || old.is_on != wanted.is_on,
        choice => choice == Rewriting::Yes,
    };
    let (mut live_bytes, mut stored_bytes) = (0, 0);
    if is_asked_for {
        // The latest writes are in no run until they are committed.
        let _ = pool.store.writing.commit();
        for segment in candidates(pool, wanted.is_on) {
            let weight = space.weights.roughly(&segment)?;
            (live_bytes, stored_bytes) = (live_bytes + weight.live, stored_bytes + weight.likely);
        }
    }
    wanted.is_rewriting = live_bytes > 0 || is_asked_for && is_under_way;
    let available = pool.fs.usage()?.available_bytes;
    if live_bytes - stored_bytes > available && !is_under_way {
        let cause = format!(
            "without compression the stored data would take {} more, and {} is available",
            text::size(live_bytes - stored_bytes),
            text::size(available)
        );
        if rewriting == Rewriting::Yes {
            return Err(Error::Refused(format!("{cause}; add disks or delete files first")));
        }
        plan.warnings.push(format!("{cause}, so it stays compressed"));
        wanted.is_rewriting = false;
    }
    plan.steps.extend(
        match (is_under_way, wanted.is_rewriting, wanted.is_on) {
            (false, true, true) => Some("Rewrite the stored data that compresses."),
            (false, true, false) => Some("Rewrite the compressed data without compression."),
            (true, true, _) => Some("Finish rewriting the stored data."),
            (true, false, _) => Some("Stop rewriting the stored data."),
            (false, false, _) => None,
        }
        .map(str::to_owned),
    );
    plan.rewrites = wanted.is_rewriting;
    if plan.rewrites {
        plan.bytes_to_read += stored_bytes;
        plan.bytes_to_write += (live_bytes as f64 * plan.after.overhead) as u64;
    }
    Ok(())
}

#[derive(Default)]
pub struct Recompress(Option<Pass>);

/// One pass over the segments that were candidates when it began.
struct Pass {
    wanted: Compression,
    segments: VecDeque<Arc<Segment>>,
    has_moved_any: bool,
    waiting_bytes: u64,
}

impl Job for Recompress {
    type Report = ();

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        let (store, wanted) = (&pool.store, setting(pool));
        if !wanted.is_rewriting {
            return Ok(Step::Done(()));
        }
        store.writability.check()?;
        let Some(pass) = self.0.as_mut().filter(|pass| pass.wanted == wanted) else {
            store.writing.commit()?;
            let segments = candidates(pool, wanted.is_on);
            meter.add_work(logical_bytes(&segments));
            self.0 = Some(Pass { wanted, segments: segments.into(), has_moved_any: false, waiting_bytes: 0 });
            return Ok(Step::Continue);
        };
        if let Some(segment) = pass.segments.pop_front() {
            pass.rewrite(pool, &segment, meter)?;
            return Ok(Step::Continue);
        }
        let (bytes, has_moved_any) = (pass.waiting_bytes, pass.has_moved_any);
        self.0 = None;
        if bytes > 0 && !has_moved_any {
            let refusal = Error::Refused(format!(
                "the change is recorded, and goes on by itself, but {} cannot be rewritten safely yet: {}",
                text::size(bytes),
                obstacle(pool)
            ));
            return Ok(Step::Waits { bytes, outcome: Err(refusal) });
        }
        // gc keeps compressed bytes compressed, so it may have made new candidates.
        if bytes == 0 && (wanted.is_on || candidates(pool, false).is_empty()) {
            store
                .writing
                .change_shape(|record| record.compression.is_rewriting &= record.compression != wanted)?;
            store.writing.commit()?;
        }
        Ok(Step::Continue)
    }
}

impl Pass {
    fn rewrite(&mut self, pool: &Pool, segment: &Arc<Segment>, meter: &Meter) -> Result<()> {
        let store = &pool.store;
        if !self.wanted.is_on {
            // This makes room as it would for a program. Whether there is enough is seen below.
            let _ = store.admission.reserve(Claim::FileBytes, store.space.weights.roughly(segment)?.live);
        }
        let maintenance = store.repair.maintain();
        store.writing.close_segment(segment)?;
        store.space.measure();
        let (layout, live_bytes) = (segment.layout(), pool.meta.read(|view| view.usage(segment.id))?.live);
        meter.advance(layout.logical_bytes().saturating_sub(live_bytes))?;
        // A compressed copy frees room, so it may use what gc has. An expanded one takes room, as a program does.
        let claim = if self.wanted.is_on { Claim::Relocation } else { Claim::FileBytes };
        let pacer = |bytes| meter.pace(bytes);
        if live_bytes > 0 {
            if !store.repair.is_worth_copying(&layout) || live_bytes > store.space.available(claim) {
                self.waiting_bytes += live_bytes;
                return Ok(());
            } else if !self.wanted.is_on {
                store.moving.expand(&maintenance, segment, &pacer)?;
            } else if store.moving.would_shrink(segment, &|_| meter.pace(0))? {
                store.moving.relocate(&maintenance, std::slice::from_ref(segment), true, &pacer)?;
            } else {
                return Ok(meter.advance(live_bytes)?);
            }
        }
        if maintenance.retire_if_dead(segment)? || store.segments.get(segment.id).is_none() {
            self.has_moved_any = true;
        } else {
            self.waiting_bytes += live_bytes.max(1);
        }
        // The commit frees the old shards' room for the next segment.
        store.writing.commit()?;
        store.space.settle();
        Ok(())
    }
}

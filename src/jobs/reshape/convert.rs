//! Bringing segments into line with the pool's record, evening out the disks, and releasing those that
//! this has drained.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::fit::{gains_by_widening, is_in_line, is_kin};
use crate::jobs::arrange::Arranger;
use crate::jobs::job::{AtRest, Job, Step, Tally, obstacle};
use crate::jobs::meter::Meter;
use crate::meta::records::CodeRecord;
use crate::pool::{Error, Pool, Result};
use crate::store::{self, Claim, Fate, Layout, Maintenance, NamedCode, Purpose, Segment, Shape, spread};

pub const NAME: &str = "reshape";

/// A change that is recorded is listed until it ends, whether or not anything is working on it.
pub const AT_REST: AtRest =
    AtRest { name: NAME, tally: |pool, _| pool.store.segments.shape().record.reshaping.then(|| tally(pool)) };

/// Encoding anew commits and verifies after about this much.
const ROUND_BYTES: u64 = 128 << 20;

type Segments = VecDeque<Arc<Segment>>;

/// Carries out the change that the pool's record describes. It goes over the pool in passes, since
/// the record may change again meanwhile, and since moving one segment may make room for another.
#[derive(Default)]
pub struct Convert {
    stage: Stage,
    has_begun: bool,
}

#[derive(Default)]
enum Stage {
    #[default]
    BetweenPasses,
    Align(Pass),
    /// Every segment is in line with `shape`, and shards move from full disks to empty ones. With an
    /// automatic width, segments are widened instead.
    EvenOut {
        shape: Arc<Shape>,
        segments: Segments,
    },
}

/// One pass over the segments that were out of line with `shape` when it began.
struct Pass {
    shape: Arc<Shape>,
    count: usize,
    /// Segments that can keep their stripes.
    kin: Segments,
    /// Segments whose bytes must be encoded anew.
    strangers: Segments,
}

impl Job for Convert {
    type Report = ();

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        match &mut self.stage {
            Stage::BetweenPasses if !pool.store.segments.shape().record.reshaping => {
                return Ok(Step::Done(()));
            }
            Stage::BetweenPasses => self.stage = self.begin_pass(pool, meter)?,
            Stage::Align(pass) => match pass.kin.pop_front() {
                Some(segment) => {
                    if convert_in_place(pool, &segment, meter)? == Converted::MustBeNarrowed {
                        pass.strangers.push_back(segment);
                    }
                }
                None if !pass.strangers.is_empty() => {
                    // The change may have been taken back meanwhile.
                    let is_stranger = |layout: &Layout, shape: &Shape| match shape.auto_parity() {
                        Some(_) => !is_in_line(layout, shape),
                        None => !is_kin(layout, shape),
                    };
                    encode_round_anew(pool, &mut pass.strangers, is_stranger, meter)?
                }
                None => {
                    let (shape, count) = (pass.shape.clone(), pass.count);
                    self.wind_up(pool)?;
                    return Ok(judge_pass(pool, &shape, count));
                }
            },
            Stage::EvenOut { shape, segments } if shape.auto_parity().is_some() && !segments.is_empty() => {
                widen_round(pool, segments, meter)?
            }
            Stage::EvenOut { shape, segments } => match segments.pop_front() {
                Some(segment) => even_out(pool, &segment, meter)?,
                None => {
                    pool.conclude_change(shape, || out_of_line(pool, shape).is_empty())?;
                    self.stage = Stage::BetweenPasses;
                    if !pool.store.segments.shape().record.reshaping {
                        return Ok(Step::Done(()));
                    }
                }
            },
        }
        Ok(Step::Continue)
    }

    fn wind_up(&mut self, pool: &Pool) -> Result<()> {
        if let Stage::Align(_) = std::mem::take(&mut self.stage) {
            pool.store.writing.commit()?;
            pool.store.space.settle();
        }
        Ok(())
    }
}

impl Convert {
    fn begin_pass(&mut self, pool: &Pool, meter: &Meter) -> Result<Stage> {
        let (store, is_first) = (&pool.store, !std::mem::replace(&mut self.has_begun, true));
        store.writability.check()?;
        store.writing.commit()?;
        let shape = store.segments.shape();
        let segments = out_of_line(pool, &shape);
        if segments.is_empty() {
            let is_uneven = shape.record.clouds.iter().any(|cloud| cloud.uneven);
            let segments = if is_uneven { store.segments.all() } else { Vec::new() };
            meter.add_work(data_bytes(&segments));
            return Ok(Stage::EvenOut { shape, segments: segments.into() });
        }
        // The progress of a reshape that resumes by itself goes on from what the status showed at rest.
        let done_before = if is_first && !meter.is_asked_for() { tally(pool).done_bytes } else { 0 };
        meter.add_work(done_before + data_bytes(&segments));
        meter.advance(done_before)?;
        let count = segments.len();
        let (kin, strangers) = segments.into_iter().partition(|segment| is_kin(&segment.layout(), &shape));
        Ok(Stage::Align(Pass { shape, count, kin, strangers }))
    }
}

/// After a pass that began with `count` segments: if it gained nothing, neither would another.
fn judge_pass(pool: &Pool, shape: &Arc<Shape>, count: usize) -> Step<()> {
    let left = out_of_line(pool, shape);
    if !Arc::ptr_eq(shape, &pool.store.segments.shape()) || left.len() < count {
        return Step::Continue;
    }
    let refusal = Error::Refused(format!(
        "the change is recorded, and goes on by itself, but {count} segments cannot be moved safely yet: {}",
        obstacle(pool)
    ));
    Step::Waits { bytes: data_bytes(&left), outcome: Err(refusal) }
}

fn out_of_line(pool: &Pool, shape: &Shape) -> Vec<Arc<Segment>> {
    let mut segments = pool.store.segments.all();
    segments.retain(|segment| !is_in_line(&segment.layout(), shape));
    segments
}

pub(super) fn data_bytes(segments: &[Arc<Segment>]) -> u64 {
    segments.iter().map(|segment| segment.layout().data_bytes()).sum()
}

fn tally(pool: &Pool) -> Tally {
    let bytes_left = data_bytes(&out_of_line(pool, &pool.store.segments.shape()));
    let total_bytes = data_bytes(&pool.store.segments.all());
    Tally { done_bytes: total_bytes.saturating_sub(bytes_left), total_bytes }
}

#[derive(PartialEq)]
enum Converted {
    AsFarAsPossible,
    /// The width is automatic, and too few disks have room for the segment's shards.
    MustBeNarrowed,
}

/// Computes or moves only the shards that differ between the segment and the pool's record.
fn convert_in_place(pool: &Pool, segment: &Segment, meter: &Meter) -> Result<Converted> {
    let (store, maintenance) = (&pool.store, pool.store.repair.maintain());
    store.writing.close_segment(segment)?;
    let (shape, layout) = (store.segments.shape(), segment.layout());
    meter.advance(0)?;
    if store.segments.get(segment.id).is_none()
        || maintenance.retire_if_dead(segment)?
        || !is_kin(&layout, &shape)
    {
        meter.advance(layout.data_bytes())?;
        return Ok(Converted::AsFarAsPossible);
    }
    let code = match shape.auto_parity() {
        Some(_) => layout.code.clone(),
        None => (store.segments.catalog).register_code(CodeRecord {
            data_rows: layout.code.record.data_rows,
            ..shape.code.record.clone()
        })?,
    };
    store.space.measure();
    let arranger = Arranger { shape: &shape, room: &store.space.room(), given_up: &BTreeSet::new() };
    let Some(arrangement) = arranger.for_reshape(&layout, &code) else {
        return Ok(Converted::AsFarAsPossible);
    };
    if arrangement.stranded > 0 {
        return Ok(Converted::MustBeNarrowed);
    }
    rebuild_if_possible(pool, &maintenance, segment, &code, &arrangement.fates, meter)?;
    meter.advance(layout.data_bytes())?;
    Ok(Converted::AsFarAsPossible)
}

/// A segment that cannot be rebuilt safely now stays as it is, for a later pass.
fn rebuild_if_possible(
    pool: &Pool,
    maintenance: &Maintenance,
    segment: &Segment,
    code: &Arc<NamedCode>,
    fates: &[Fate],
    meter: &Meter,
) -> Result<()> {
    match maintenance.rebuild(segment, code, fates, true, &|_| meter.pace(0)) {
        // The commit frees the old shards' room for the next segment.
        Ok(_) => Ok(pool.store.writing.commit()?),
        Err(store::Error::Unreadable { .. } | store::Error::NotDurable | store::Error::LessSafe) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Takes as many segments as there is room for, and copies the live bytes of those that are wanted into
/// new segments.
pub(super) fn encode_round_anew(
    pool: &Pool,
    segments: &mut Segments,
    is_wanted: impl Fn(&Layout, &Shape) -> bool,
    meter: &Meter,
) -> Result<()> {
    let (store, maintenance) = (&pool.store, pool.store.repair.maintain());
    let (shape, available) = (store.segments.shape(), store.space.available(Claim::Relocation));
    // Half of the room is left for headers and padding, and for those who write meanwhile.
    let round_bytes = ROUND_BYTES.min(available / 2).min(spread::round_limit(&store.space.room(), &shape));
    let (mut round, mut bytes) = (Vec::new(), 0);
    while let Some(segment) =
        segments.pop_front_if(|next| round.is_empty() || bytes + next.layout().data_bytes() <= round_bytes)
    {
        if !is_wanted(&segment.layout(), &shape) {
            meter.advance(segment.layout().data_bytes())?;
            continue;
        }
        store.writing.close_segment(&segment)?;
        let live = store.space.weights.weigh(&segment)?.at_most;
        if live == 0 || store.repair.is_worth_copying(&segment.layout()) && bytes + live <= available {
            bytes += live;
            round.push(segment);
        }
    }
    // The job's progress is in stored bytes, and the copies are counted as files see them.
    let uncounted = Cell::new(bytes);
    let pacer =
        |copied: u64| meter.pace(uncounted.replace(uncounted.get().saturating_sub(copied)).min(copied));
    store.moving.relocate(&maintenance, &round, true, &pacer)?;
    for segment in &round {
        maintenance.retire_if_dead(segment)?;
    }
    meter.advance(data_bytes(&round).saturating_sub(bytes))?;
    store.writing.commit()?;
    store.space.settle();
    Ok(())
}

fn widen_round(pool: &Pool, segments: &mut Segments, meter: &Meter) -> Result<()> {
    pool.store.space.measure();
    let with_room = spread::place(&pool.store.space.room(), &pool.store.segments.shape(), Purpose::Copies);
    let is_wanted = |layout: &Layout, shape: &Shape| {
        shape.auto_parity().is_some()
            && shape.record.clouds[0].uneven
            && gains_by_widening(layout, &with_room)
    };
    encode_round_anew(pool, segments, is_wanted, meter)
}

fn even_out(pool: &Pool, segment: &Segment, meter: &Meter) -> Result<()> {
    let (store, maintenance) = (&pool.store, pool.store.repair.maintain());
    store.writing.close_segment(segment)?;
    store.space.measure();
    let (layout, shape) = (segment.layout(), store.segments.shape());
    let arrangement = Arranger { shape: &shape, room: &store.space.room(), given_up: &BTreeSet::new() }
        .for_balance(&layout);
    if arrangement.builds() > 0 && layout.data_bytes() > 0 && store.segments.get(segment.id).is_some() {
        rebuild_if_possible(pool, &maintenance, segment, &layout.code, &arrangement.fates, meter)?;
    }
    Ok(meter.advance(layout.data_bytes())?)
}

//! When to win back room, and how much work that is worth. The store does the moving and deleting.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::job::{AtRest, Job, Step, Tally};
use super::meter::Meter;
use super::progress::Progress;
use super::report::GcReport;
use super::runner::Runner;
use crate::pool::{Pool, Result};
use crate::store::{Claim, Reclaimed, Stretch, Thrift, Victim};

pub const NAME: &str = "gc";

pub const AT_REST: AtRest = AtRest {
    name: NAME,
    tally: |_, waiting| waiting.map(|total_bytes| Tally { done_bytes: 0, total_bytes }),
};

/// Emptying a segment that is half dead moves one byte for each that it frees.
const AT_LEISURE: Thrift = Thrift { dead_percent: 50, idle: Duration::from_secs(2) };
const WHEN_TIGHT: Thrift = Thrift { dead_percent: 25, ..AT_LEISURE };
const ON_REQUEST: Thrift = Thrift { dead_percent: 5, idle: Duration::ZERO };
/// What a writer that is out of room would wait for.
const AHEAD_OF_NEED: Thrift = Thrift { idle: AT_LEISURE.idle, ..Thrift::DESPERATE };

/// The room that is kept ready, in segments. The copy of a victim takes up to one until its round ends.
const HEADROOM_SEGMENTS: u64 = 2;
/// A writer that runs out of room waits for the round under way, so rounds ahead of need win only this much.
const SHORT_ROUND_BYTES: u64 = 128 << 10;

/// Less dead room than this is not worth waking the slow disks for. It waits until they are written anyway.
const WAKING_BYTES: u64 = 32 << 20;

/// Puts scattered files in sequence, wins back nearly all dead room, and cuts the journal down if that gains much.
pub fn gc(runner: &Runner, progress: &Progress) -> Result<GcReport> {
    runner.run(Gc::default(), Some(progress))
}

/// Wins back the room that is cheap to win. Returns how long the search for victims took.
pub fn collect_in_background(runner: &Runner) -> Result<Duration> {
    runner.run(Collect::default(), None)
}

#[derive(Default)]
struct Gc {
    stage: Stage,
    stored_before: u64,
    defragmented_bytes: u64,
    reclaimed: Reclaimed,
}

#[derive(Default)]
enum Stage {
    #[default]
    Begin,
    Defragment(VecDeque<Stretch>),
    Reclaim(VecDeque<Victim>),
    /// One commit a step.
    Checkpoint,
}

impl Job for Gc {
    type Report = GcReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<GcReport>> {
        // The owner is waiting for the room, so this job rests only in its checkpoint.
        let (store, pacer) = (&pool.store, |bytes| meter.advance(bytes));
        match &mut self.stage {
            Stage::Begin => {
                store.writability.check()?;
                pool.fs.finish_leftovers()?;
                store.moving.pack()?;
                store.writing.commit()?;
                store.space.settle();
                self.stored_before = pool.stored_bytes();
                let scattered = store.moving.find_scattered(&pacer)?;
                meter.add_work(scattered.iter().map(|stretch| stretch.bytes).sum());
                self.stage = Stage::Defragment(scattered);
            }
            Stage::Defragment(scattered) if !scattered.is_empty() => {
                self.defragmented_bytes += store.moving.defragment_round(scattered, &pacer)?;
            }
            Stage::Defragment(_) => {
                store.writing.commit()?;
                let victims = store.moving.find_victims(ON_REQUEST)?;
                meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
                self.stage = Stage::Reclaim(victims);
            }
            Stage::Reclaim(victims) if !victims.is_empty() => {
                store.moving.reclaim_round(
                    &store.repair.maintain(),
                    (victims, u64::MAX),
                    &mut self.reclaimed,
                    &pacer,
                )?;
            }
            Stage::Reclaim(_) => {
                if pool.meta.summary().is_worth_a_checkpoint() {
                    pool.meta.request_checkpoint();
                }
                self.stage = Stage::Checkpoint;
            }
            Stage::Checkpoint if pool.meta.summary().checkpoint_due => {
                store.writing.step_checkpoint()?;
                meter.pace(0)?;
            }
            Stage::Checkpoint => return Ok(Step::ending(self.finish(pool)?, self.reclaimed.bytes_waiting)),
        }
        Ok(Step::Continue)
    }
}

impl Gc {
    fn finish(&self, pool: &Pool) -> Result<GcReport> {
        pool.store.writing.deliver()?;
        pool.store.space.settle();
        Ok(GcReport {
            segments_deleted: self.reclaimed.segments,
            bytes_moved: self.defragmented_bytes + self.reclaimed.bytes_moved,
            bytes_freed: self.stored_before.saturating_sub(pool.stored_bytes()),
            segments_waiting: self.reclaimed.segments_waiting,
        })
    }
}

#[derive(Default)]
pub(super) struct Collect {
    /// The slow disks of a pool with a tier are awake anyway.
    is_awake: bool,
    /// The segments that are left to empty. None before the first step has looked for them.
    victims: Option<VecDeque<Victim>>,
    /// Room is so short that the job takes more victims, and does not rest for users.
    is_tight: bool,
    /// The victims that are worth emptying only for headroom. None until the others are done.
    costly_victims: Option<VecDeque<Victim>>,
    search_time: Duration,
    reclaimed: Reclaimed,
}

impl Job for Collect {
    type Report = Duration;

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Duration>> {
        let store = &pool.store;
        match &mut self.victims {
            None => self.search(pool, meter)?,
            Some(victims) if victims.is_empty() => {
                if !self.make_headroom(pool, meter)? {
                    return Ok(Step::ending(self.search_time, self.reclaimed.bytes_waiting));
                }
            }
            Some(victims) => {
                let pacer = |bytes| if self.is_tight { meter.advance(bytes) } else { meter.pace(bytes) };
                let round = (victims, if lacks_headroom(pool) { SHORT_ROUND_BYTES } else { u64::MAX });
                store.moving.reclaim_round(&store.repair.maintain(), round, &mut self.reclaimed, &pacer)?;
            }
        }
        Ok(Step::Continue)
    }
}

/// Whether writers are about to run out of room.
fn lacks_headroom(pool: &Pool) -> bool {
    let (space, room) = (&pool.store.space, pool.store.space.room());
    let segment_bytes = room.capacity(&pool.store.segments.shape(), room.shard_bytes);
    space.available(Claim::FileBytes) < HEADROOM_SEGMENTS * segment_bytes
}

impl Collect {
    pub(super) fn while_awake() -> Self {
        Self { is_awake: true, ..Self::default() }
    }

    /// Does one round of the copying that writers would otherwise wait for. Tells whether there was any to do.
    fn make_headroom(&mut self, pool: &Pool, meter: &Meter) -> Result<bool> {
        let store = &pool.store;
        // The last of the room is not spent on so small a gain: not on drives that something else has filled,
        // and not on bytes that a reshape is about to move.
        let may_copy =
            store.space.available(Claim::Rearrangement) > 0 && !store.segments.shape().record.reshaping;
        if !may_copy || !lacks_headroom(pool) {
            return Ok(false);
        }
        let victims = match &mut self.costly_victims {
            Some(victims) => victims,
            None => {
                let began = Instant::now();
                let mut victims = store.moving.find_victims(AHEAD_OF_NEED)?;
                victims.retain(|victim| victim.has_enough_deleted(AHEAD_OF_NEED));
                self.search_time += began.elapsed();
                self.costly_victims.insert(victims)
            }
        };
        if victims.is_empty() {
            return Ok(false);
        }
        // How much there will be to copy is not known, and what cannot be copied now is not worth listing.
        let (round, pacer) = ((victims, SHORT_ROUND_BYTES), |_| meter.pace(0));
        store.moving.reclaim_round(&store.repair.maintain(), round, &mut Reclaimed::default(), &pacer)?;
        Ok(true)
    }

    fn search(&mut self, pool: &Pool, meter: &Meter) -> Result<()> {
        pool.store.moving.relieve(&|_| meter.pace(0))?;
        let (store, began) = (&pool.store, Instant::now());
        let live_bytes = pool.meta.read(|view| view.totals())?.live_bytes;
        self.is_tight = store.space.available(Claim::FileBytes) < store.space.reclaimable(live_bytes) / 4;
        let mut victims = store.moving.find_victims(if self.is_tight { WHEN_TIGHT } else { AT_LEISURE })?;
        self.search_time = began.elapsed();
        // A reshape may be about to move the live bytes anyway.
        if !self.is_tight && store.segments.shape().record.reshaping {
            victims.retain(|victim| victim.live_bytes == 0);
        }
        if pool.disks.has_deciders() && !self.is_tight {
            store.moving.drop_dead_on_tier()?;
            victims.retain(|victim| !victim.is_on_tier);
            if !self.is_awake && victims.iter().map(|victim| victim.dead_bytes).sum::<u64>() < WAKING_BYTES {
                // After a mount, dead segments may be left with no flush coming that would delete them.
                let is_flush_coming = pool.meta.has_changes() || store.moving.departure_due_at().is_some();
                victims.retain(|victim| !is_flush_coming && victim.live_bytes == 0);
            }
        }
        meter.add_work(victims.iter().map(|victim| victim.live_bytes).sum());
        self.victims = Some(victims);
        Ok(())
    }
}

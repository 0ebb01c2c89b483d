//! Getting some columns of a band, by whatever way works.
//!
//! A gather asks for the cheapest plan, and plans again whenever a column turns out bad or late,
//! counting what has arrived as free. It ends as soon as what has arrived is enough. Every column that it
//! returns has passed its checksum, or was decoded from columns that have.

mod detours;
mod requests;

use std::sync::Arc;
use std::time::Duration;

use self::detours::LayerRace;
pub use self::requests::Urgency;
use self::requests::{DOUBT_COST, Requests, Slot, Standing};
use super::fetch::Fetch;
use crate::code::{Level, Plan};
use crate::disk::{Buffer, DiskId, Pace};
use crate::store::error::{Error, Result};
use crate::store::segments::geometry::{Band, STORED_BLOCK_BYTES};
use crate::store::segments::{Damage, Layout, Segments, block};

/// A read becomes late by the passing of time alone, so a wait for deliveries ends this often to check.
const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);

/// The wanted columns, and how each was got.
pub struct Columns {
    pub band: Band,
    by_column: Vec<Option<(Buffer, Level)>>,
    pub bytes_read: u64,
    /// Why some columns were decoded although their shards may be sound.
    pub shortage: Option<std::io::Error>,
}

impl Columns {
    pub fn get(&self, column: usize) -> (&[u8], Level) {
        let (blocks, level) = self.by_column[column].as_ref().expect("only wanted columns are looked up");
        (blocks, *level)
    }
}

pub struct Gather {
    requests: Requests,
    wanted: Vec<usize>,
    /// None while every wanted column is to be read from its own shard.
    plan: Option<Arc<Plan>>,
    /// The worst standing of any shard that the plan may use.
    worst_planned: Standing,
    race: LayerRace,
    hopeless: bool,
}

impl Gather {
    /// Starts the reads.
    pub fn start(
        segments: &Arc<Segments>,
        layout: Arc<Layout>,
        band: Band,
        wanted: Vec<usize>,
        urgency: Urgency,
        lose: &[DiskId],
    ) -> Self {
        let (gather, fetches) = Self::plan(Requests::new(segments, layout, band, urgency, lose), wanted);
        fetches.into_iter().for_each(Fetch::submit);
        gather
    }

    /// For reading ahead. The caller submits the first reads, joined with those of the next stripes.
    pub fn prepare_ahead(
        segments: &Arc<Segments>,
        layout: Arc<Layout>,
        band: Band,
        wanted: Vec<usize>,
        lose: &[DiskId],
    ) -> (Self, Vec<Fetch>) {
        Self::plan(Requests::new(segments, layout, band, Urgency::Ahead, lose), wanted)
    }

    /// Like [`Gather::prepare_ahead`], for a job that reads whole stripes.
    pub fn prepare(
        segments: &Arc<Segments>,
        layout: Arc<Layout>,
        band: Band,
        wanted: Vec<usize>,
        urgency: Urgency,
        lose: &[DiskId],
    ) -> (Self, Vec<Fetch>) {
        Self::plan(Requests::new(segments, layout, band, urgency, lose), wanted)
    }

    fn plan(requests: Requests, wanted: Vec<usize>) -> (Self, Vec<Fetch>) {
        let (worst_planned, race) = (Standing::Usable(Pace::Normal), LayerRace::begin());
        let mut gather = Self { requests, wanted, plan: None, worst_planned, race, hopeless: false };
        if let Some(route) = detours::quicker_route(&gather.requests, &gather.wanted) {
            gather.requests.ask(route.inputs());
            gather.plan = Some(route);
        } else if gather.wanted.iter().all(|column| gather.requests.stands_within(*column, worst_planned)) {
            gather.requests.ask(&gather.wanted);
        } else {
            gather.replan();
        }
        // The probes of slow disks are not held back, so that the next stripe finds such a disk busy.
        let fetches = gather.requests.take_held();
        if gather.plan.is_some() {
            detours::probe_slow_disks(&mut gather.requests, &gather.wanted);
        }
        // The time that planning took is no lateness of the disks.
        gather.race = LayerRace::begin();
        (gather, fetches)
    }

    /// Chooses the cheapest plan among the best shards that suffice, and asks for what it needs.
    fn replan(&mut self) {
        let sources = self.requests.sources();
        let mut standings: Vec<_> = sources.iter().flatten().map(|(_, standing, _)| *standing).collect();
        standings.push(Standing::Usable(Pace::Normal));
        standings.sort_unstable();
        standings.dedup();
        let plan_with = |worst: Standing| {
            let cost = |(column, slot): (usize, &Slot)| match (slot, &sources[self.requests.node_of(column)])
            {
                (Slot::Have(_), _) => Some(0),
                (Slot::Bad, _) | (_, None) => None,
                (_, Some((_, standing, _))) if *standing > worst => None,
                (_, Some((_, Standing::Doubtful, cost))) => Some(cost + DOUBT_COST),
                (Slot::Asked(_), _) => Some(0),
                (_, Some((.., cost))) => Some(*cost),
            };
            let costs: Vec<_> = self.requests.slots.iter().enumerate().map(cost).collect();
            Some((self.requests.layout.code.plan(&self.wanted, &costs)?, worst))
        };
        let Some(mut chosen) = standings.iter().copied().find_map(plan_with) else {
            self.hopeless = true;
            return;
        };
        // A disk that is only a little late is no reason to go beyond the repair groups.
        let late = Standing::Usable(Pace::Late);
        if chosen.0.level() == Level::Global && chosen.1 < late && standings.contains(&late) {
            let has_groups = !self.requests.layout.code.groups().is_empty();
            chosen = plan_with(late)
                .filter(|(plan, _)| has_groups && plan.level() < Level::Global)
                .unwrap_or(chosen);
        }
        (self.plan, self.worst_planned) = (Some(chosen.0), chosen.1);
        let needed = self.needed();
        self.requests.ask(&needed);
    }

    /// The columns that the present plan reads.
    fn needed(&self) -> Vec<usize> {
        let (inputs, outputs) =
            self.plan.as_ref().map_or((&[][..], &[][..]), |plan| (plan.inputs(), plan.outputs()));
        self.wanted.iter().filter(|column| !outputs.contains(column)).chain(inputs).copied().collect()
    }

    /// The result, if what has arrived is enough.
    fn try_finish(&mut self) -> Option<Columns> {
        if self.wanted.iter().all(|column| self.requests.has(*column)) {
            self.plan = None;
        } else if !self.needed().iter().all(|column| self.requests.has(*column)) {
            return None;
        }
        let mut by_column: Vec<_> = self.requests.slots.iter().map(|_| None).collect();
        if let Some(plan) = self.plan.clone() {
            let blocks = |column: &usize| {
                if let Slot::Have(blocks) = &self.requests.slots[*column] { &blocks[..] } else { &[][..] }
            };
            let decoded = block::decode(
                &plan,
                &self.requests.band,
                &plan.inputs().iter().map(blocks).collect::<Vec<_>>(),
            );
            let code = &self.requests.layout.code;
            let row_of = |column: usize| (0..code.data_chunks()).find(|row| code.data_column(*row) == column);
            for (index, (&column, blocks)) in plan.outputs().iter().zip(decoded).enumerate() {
                if row_of(column).is_some_and(|row| {
                    !self.requests.layout.key.are_as_written(&blocks, &self.requests.band, row)
                }) {
                    // Some helper was wrong before it was checksummed. Parities are the suspects.
                    self.requests.saw_bad_blocks = true;
                    let suspects = || plan.inputs().iter().filter(|helper| row_of(**helper).is_none());
                    // Heal would copy a wrong block whose checksum is right, unless none of its shard is trusted.
                    let damage = if suspects().count() == 1 { Damage::Short(0) } else { Damage::BadBlocks };
                    suspects().for_each(|suspect| self.requests.report(*suspect, damage));
                    match suspects().next() {
                        Some(suspect) => self.requests.slots[*suspect] = Slot::Bad,
                        None => self.hopeless = true,
                    }
                    self.replan();
                    return if self.hopeless { None } else { self.try_finish() };
                }
                by_column[column] = Some((blocks, plan.output_level(index)));
            }
        }
        for &column in &self.wanted {
            if let Slot::Have(blocks) = std::mem::replace(&mut self.requests.slots[column], Slot::Bad) {
                by_column[column] = Some((blocks, Level::Direct));
            }
        }
        Some(Columns {
            band: self.requests.band.clone(),
            by_column,
            bytes_read: self.requests.bytes_read,
            shortage: self.requests.shortage.take(),
        })
    }

    /// Waits for the reads, and goes round whatever turns out bad or late.
    pub fn finish(mut self) -> Result<Columns> {
        let mut arrivals = self.requests.receive(Duration::ZERO);
        loop {
            if arrivals == Some(true) {
                self.replan();
            }
            if self.race.suits(&self.requests, &self.wanted)
                && !self.needed().iter().all(|column| self.requests.has(*column))
                && let Some(plan) = self.race.advance(&mut self.requests, &self.wanted, self.worst_planned)
            {
                self.plan = Some(plan);
            }
            if let Some(columns) = self.try_finish() {
                return Ok(columns);
            }
            if self.hopeless {
                return match self.requests.shortage.take() {
                    Some(shortage) => Err(Error::Disk(shortage)),
                    None => self.finish_by_block(),
                };
            }
            arrivals = self.requests.receive(LOOK_AGAIN_AFTER);
            if arrivals.is_none() && (self.requests.forget_cut_links() || self.is_late()) {
                self.replan();
            }
        }
    }

    /// Whether the plan still waits for a shard whose standing has become worse than was planned for.
    fn is_late(&self) -> bool {
        let is_in_time =
            |column| self.requests.has(column) || self.requests.stands_within(column, self.worst_planned);
        !self.needed().into_iter().all(is_in_time)
    }

    /// A bad block is one erasure: those in other blocks of the band must not count against it.
    fn finish_by_block(self) -> Result<Columns> {
        let requests = &self.requests;
        if !requests.saw_bad_blocks || requests.band.blocks.len() == 1 {
            return Err(Error::Unreadable { bad_blocks: requests.saw_bad_blocks });
        }
        let mut whole = Columns {
            band: requests.band.clone(),
            by_column: Vec::new(),
            bytes_read: requests.bytes_read,
            shortage: None,
        };
        whole.by_column.resize_with(requests.slots.len(), || None);
        for (position, number) in requests.band.blocks.clone().enumerate() {
            let band = Band { blocks: number..number + 1, ..requests.band };
            let gather = Self::start(
                &requests.segments,
                requests.layout.clone(),
                band,
                self.wanted.clone(),
                requests.urgency,
                &requests.lose,
            );
            let mut part = gather.finish().map_err(|error| match error {
                Error::Unreadable { .. } => Error::Unreadable { bad_blocks: true },
                other => other,
            })?;
            whole.bytes_read += part.bytes_read;
            whole.shortage = whole.shortage.or(part.shortage.take());
            for &column in &self.wanted {
                let (block, level) = part.get(column);
                let empty = || (Buffer::dirty(requests.band.stored_bytes()), level);
                let (blocks, worst) = whole.by_column[column].get_or_insert_with(empty);
                blocks[position * STORED_BLOCK_BYTES..][..block.len()].copy_from_slice(block);
                *worst = level.max(*worst);
            }
        }
        Ok(whole)
    }
}

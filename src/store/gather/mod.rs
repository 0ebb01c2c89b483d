//! Getting some columns of a band, by whatever way works.
//!
//! It asks for the cheapest plan, and plans again whenever a column turns out bad or late, counting
//! what has arrived as free. It ends as soon as what has arrived is enough.

mod detours;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use super::block;
use super::fetch::{Delivery, Fetch, Miss};
use super::geometry::{Band, STORED_BLOCK_BYTES};
use super::layout::Layout;
use super::segment::Damage;
use super::{Error, Result, Store};
use crate::code::{Level, Plan};
use crate::disk::{Buffer, Condition, DiskId, Lane, Link, Pace};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);
/// Up to this much is read on the caller's thread, if it is cached.
const INLINE_BYTES: usize = 128 << 10;
const INLINE_LATENCY: Duration = Duration::from_millis(2);
const DOUBT_COST: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// Somebody waits for these few bytes alone: spend processor time too.
    Prompt,
    /// Somebody waits: spend reads to save time.
    Demand,
    Ahead,
    /// The cheapest plan matters more than a hiccup.
    Repair,
    /// Every wanted column is to be read from its own disk, however slow.
    Thorough,
}

/// How willingly a shard is read. A plan uses a worse standing only if it must.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Usable(Pace),
    /// Its disk is faulted, or is not known to have these bytes. Checksums make it safe to try.
    Doubtful,
}

enum Slot {
    Unasked,
    Asked(Arc<Link>),
    Have(Buffer),
    Bad,
}

/// The wanted columns, and how each was got.
pub struct Columns {
    pub band: Band,
    by_column: Vec<Option<(Buffer, Level)>>,
    pub bytes_read: u64,
    /// Why some were decoded although their shards may be sound.
    pub shortage: Option<std::io::Error>,
}

impl Columns {
    pub fn get(&self, column: usize) -> (&[u8], Level) {
        let (blocks, level) = self.by_column[column].as_ref().expect("only wanted columns are looked up");
        (blocks, *level)
    }
}

pub struct Gather {
    layout: Arc<Layout>,
    band: Band,
    wanted: Vec<usize>,
    urgency: Urgency,
    /// Disks to do without.
    lose: Vec<DiskId>,
    slots: Vec<Slot>,
    /// None while all is to be read directly.
    plan: Option<Arc<Plan>>,
    worst_planned: Standing,
    racing_layers: bool,
    saw_bad_blocks: bool,
    /// A read that failed through no fault of the disk, so that nothing is known to be lost.
    shortage: Option<std::io::Error>,
    hopeless: bool,
    bytes_read: u64,
    began: Instant,
    deliveries: (Sender<Delivery>, Receiver<Delivery>),
    interest: Arc<()>,
    /// The first reads, while they are being collected.
    held: Option<Vec<Fetch>>,
}

impl Gather {
    /// Starts the reads.
    pub fn start(
        store: &Store,
        layout: Arc<Layout>,
        band: Band,
        wanted: Vec<usize>,
        urgency: Urgency,
        lose: &[DiskId],
    ) -> Self {
        let (gather, fetches) = Self::prepare(store, layout, band, wanted, urgency, lose);
        fetches.into_iter().for_each(Fetch::submit);
        gather
    }

    /// Leaves it to the caller to submit the first reads.
    pub fn prepare(
        store: &Store,
        layout: Arc<Layout>,
        band: Band,
        wanted: Vec<usize>,
        urgency: Urgency,
        lose: &[DiskId],
    ) -> (Self, Vec<Fetch>) {
        let mut gather = Self {
            slots: (0..layout.code.nodes() * layout.geometry.sub_chunks).map(|_| Slot::Unasked).collect(),
            layout,
            band,
            wanted,
            urgency,
            lose: lose.to_vec(),
            plan: None,
            worst_planned: Standing::Usable(Pace::Normal),
            racing_layers: false,
            saw_bad_blocks: false,
            shortage: None,
            hopeless: false,
            bytes_read: 0,
            began: Instant::now(),
            deliveries: channel(),
            interest: Arc::new(()),
            held: Some(Vec::new()),
        };
        if let Some(route) = gather.quicker_route(store) {
            gather.ask(store, route.inputs());
            gather.plan = Some(route);
        } else if gather.wanted.iter().all(|column| gather.is_within_plan(store, *column)) {
            gather.ask(store, &gather.wanted.clone());
        } else {
            gather.replan(store);
        }
        // Before the probes, which go at once, so that the next stripe sees that disk busy.
        let fetches = gather.held.take().unwrap_or_default();
        gather.retry_slow_disks(store);
        // The time that planning took is no lateness of the disks.
        gather.began = Instant::now();
        (gather, fetches)
    }

    fn node_of(&self, column: usize) -> usize {
        column / self.layout.geometry.sub_chunks
    }

    fn source(&self, store: &Store, node: usize) -> Option<(Arc<Link>, Standing, u32)> {
        let shard =
            self.layout.record.shards[node].as_ref().filter(|shard| !self.lose.contains(&shard.disk))?;
        let disk = store.disks.get(shard.disk)?;
        let link = disk.link()?;
        let pace = store.disks.pace(&link);
        let standing = match link.condition() {
            Condition::Gone => return None,
            _ if pace == Pace::Stuck && link.is_hung(Lane::Read) => return None,
            Condition::Faulted => Standing::Doubtful,
            _ if shard.held_bytes < self.band.stripe.shard_end() => Standing::Doubtful,
            _ if self.urgency == Urgency::Thorough => Standing::Usable(Pace::Normal),
            _ if self.urgency == Urgency::Repair && pace == Pace::Late => Standing::Usable(Pace::Normal),
            _ => Standing::Usable(pace),
        };
        Some((link, standing, disk.cost.load(Relaxed).clamp(1, DOUBT_COST)))
    }

    fn is_within_plan(&self, store: &Store, column: usize) -> bool {
        self.source(store, self.node_of(column))
            .is_some_and(|(_, standing, _)| standing <= self.worst_planned)
    }

    fn replan(&mut self, store: &Store) {
        let sources: Vec<_> = (0..self.layout.code.nodes()).map(|node| self.source(store, node)).collect();
        let mut standings: Vec<_> = sources.iter().flatten().map(|(_, standing, _)| *standing).collect();
        standings.push(Standing::Usable(Pace::Normal));
        standings.sort_unstable();
        standings.dedup();
        let plan_with = |worst: Standing| {
            let cost = |(column, slot): (usize, &Slot)| match (slot, &sources[self.node_of(column)]) {
                (Slot::Have(_), _) => Some(0),
                (Slot::Bad, _) | (_, None) => None,
                (_, Some((_, standing, _))) if *standing > worst => None,
                (_, Some((_, Standing::Doubtful, cost))) => Some(cost + DOUBT_COST),
                (Slot::Asked(_), _) => Some(0),
                (_, Some((.., cost))) => Some(*cost),
            };
            let costs: Vec<_> = self.slots.iter().enumerate().map(cost).collect();
            Some((self.layout.code.plan(&self.wanted, &costs)?, worst))
        };
        let Some(mut chosen) = standings.iter().copied().find_map(plan_with) else {
            self.hopeless = true;
            return;
        };
        // A mere hiccup is no reason to go beyond the repair groups.
        let late = Standing::Usable(Pace::Late);
        if chosen.0.level() == Level::Global && chosen.1 < late && standings.contains(&late) {
            let has_groups = !self.layout.code.groups().is_empty();
            chosen = plan_with(late)
                .filter(|(plan, _)| has_groups && plan.level() < Level::Global)
                .unwrap_or(chosen);
        }
        (self.plan, self.worst_planned) = (Some(chosen.0), chosen.1);
        self.ask(store, &self.needed());
    }

    /// Stops waiting on links that were cut; their disks may be back through others. Tells whether
    /// there were any.
    fn forget_cut_links(&mut self) -> bool {
        let is_cut =
            |slot: &&mut Slot| matches!(slot, Slot::Asked(link) if link.condition() == Condition::Gone);
        let cut: Vec<_> = self.slots.iter_mut().filter(is_cut).collect();
        let any = !cut.is_empty();
        cut.into_iter().for_each(|slot| *slot = Slot::Unasked);
        any
    }

    fn needed(&self) -> Vec<usize> {
        let (inputs, outputs) =
            self.plan.as_ref().map_or((&[][..], &[][..]), |plan| (plan.inputs(), plan.outputs()));
        self.wanted.iter().filter(|column| !outputs.contains(column)).chain(inputs).copied().collect()
    }

    fn ask(&mut self, store: &Store, columns: &[usize]) {
        let may_poll = self.urgency == Urgency::Prompt;
        let mut columns = columns.to_vec();
        columns.retain(|column| matches!(self.slots[*column], Slot::Unasked));
        columns.sort_unstable_by(|one, other| other.cmp(one));
        columns.dedup();
        let is_small =
            self.urgency <= Urgency::Demand && columns.len() * self.band.stored_bytes() <= INLINE_BYTES;
        let sub_chunks = self.layout.geometry.sub_chunks;
        let mut quick = Vec::new();
        for columns in columns.chunk_by(|one, other| one / sub_chunks == other / sub_chunks) {
            let node = self.node_of(columns[0]);
            let (Some((link, ..)), Some(shard)) = (self.source(store, node), self.layout.record.shards[node])
            else {
                columns.iter().for_each(|column| _ = self.deliveries.0.send((*column, Err(Miss::DiskLost))));
                continue;
            };
            columns.iter().for_each(|column| self.slots[*column] = Slot::Asked(link.clone()));
            let is_quick = is_small && link.is_online() && link.latency() < INLINE_LATENCY;
            let mut fetch = Fetch {
                layout: self.layout.clone(),
                shard,
                link,
                band: self.band.clone(),
                is_ahead: self.urgency >= Urgency::Ahead,
                columns: columns.to_vec(),
                deliveries: self.deliveries.0.clone(),
                interest: Arc::downgrade(&self.interest),
            };
            match &mut self.held {
                _ if is_quick => {
                    fetch.try_cache(false);
                    quick.push(fetch);
                }
                Some(held) => held.push(fetch),
                None => fetch.submit(),
            }
        }
        // Only now, when the first tries have set all the drives to work.
        for mut fetch in quick {
            if may_poll {
                fetch.try_cache(true);
            }
            fetch.submit();
        }
    }

    /// Tells whether the column was bad.
    fn absorb(&mut self, store: &Store, (column, result): Delivery) -> bool {
        if self.has(column) {
            return false;
        }
        let shard = self.layout.record.shards[self.node_of(column)];
        let is_bad = result.is_err();
        self.slots[column] = match result {
            Ok(blocks) => {
                self.bytes_read += blocks.len() as u64;
                Slot::Have(blocks)
            }
            Err(Miss::DiskLost) => Slot::Bad,
            Err(Miss::Shortage(error)) => {
                self.shortage = Some(error);
                Slot::Bad
            }
            Err(Miss::Damage(damage)) => {
                let was_trusted = shard.filter(|shard| shard.held_bytes >= self.band.stripe.shard_end());
                if let Some(shard) = was_trusted {
                    store.report_damage(self.layout.id, &shard, damage);
                }
                self.saw_bad_blocks |= matches!(damage, Damage::BadBlocks);
                Slot::Bad
            }
        };
        is_bad
    }

    fn has(&self, column: usize) -> bool {
        matches!(self.slots[column], Slot::Have(_))
    }

    /// The result, if what has arrived is enough.
    fn try_finish(&mut self, store: &Store) -> Option<Columns> {
        if self.wanted.iter().all(|column| self.has(*column)) {
            self.plan = None;
        } else if !self.needed().iter().all(|column| self.has(*column)) {
            return None;
        }
        let mut by_column: Vec<_> = self.slots.iter().map(|_| None).collect();
        if let Some(plan) = self.plan.clone() {
            let blocks = |column: &usize| {
                if let Slot::Have(blocks) = &self.slots[*column] { &blocks[..] } else { &[][..] }
            };
            let decoded =
                block::decode(&plan, &self.band, &plan.inputs().iter().map(blocks).collect::<Vec<_>>());
            let code = &self.layout.code;
            let row_of = |column: usize| (0..code.data_chunks()).find(|row| code.data_column(*row) == column);
            for (index, (&column, blocks)) in plan.outputs().iter().zip(decoded).enumerate() {
                if row_of(column).is_some_and(|row| !self.layout.key.are_as_written(&blocks, &self.band, row))
                {
                    // Some helper was wrong before it was checksummed. Parities are the suspects.
                    self.saw_bad_blocks = true;
                    match plan.inputs().iter().find(|helper| row_of(**helper).is_none()) {
                        Some(suspect) => self.slots[*suspect] = Slot::Bad,
                        None => self.hopeless = true,
                    }
                    self.replan(store);
                    return if self.hopeless { None } else { self.try_finish(store) };
                }
                by_column[column] = Some((blocks, plan.output_level(index)));
            }
        }
        for &column in &self.wanted {
            if let Slot::Have(blocks) = std::mem::replace(&mut self.slots[column], Slot::Bad) {
                by_column[column] = Some((blocks, Level::Direct));
            }
        }
        Some(Columns {
            band: self.band.clone(),
            by_column,
            bytes_read: self.bytes_read,
            shortage: self.shortage.take(),
        })
    }

    pub fn finish(mut self, store: &Store) -> Result<Columns> {
        let mut delivery = self.deliveries.1.try_recv().ok();
        loop {
            let mut went_wrong = false;
            while let Some(arrived) = delivery {
                went_wrong |= self.absorb(store, arrived);
                delivery = self.deliveries.1.try_recv().ok();
            }
            if went_wrong {
                self.replan(store);
            }
            self.race_layers(store);
            if let Some(columns) = self.try_finish(store) {
                return Ok(columns);
            }
            if self.hopeless {
                return match self.shortage.take() {
                    Some(shortage) => Err(Error::Disk(shortage)),
                    None => self.finish_by_block(store),
                };
            }
            delivery = self.deliveries.1.recv_timeout(LOOK_AGAIN_AFTER).ok();
            let is_late =
                |gather: &Self, column: usize| !gather.has(column) && !gather.is_within_plan(store, column);
            if delivery.is_none()
                && (self.forget_cut_links() || self.needed().into_iter().any(|column| is_late(&self, column)))
            {
                self.replan(store);
            }
        }
    }

    /// A bad block is one erasure: those in other blocks of the band must not count against it.
    fn finish_by_block(self, store: &Store) -> Result<Columns> {
        if !self.saw_bad_blocks || self.band.blocks.len() == 1 {
            return Err(Error::Unreadable { bad_blocks: self.saw_bad_blocks });
        }
        let mut whole = Columns {
            band: self.band.clone(),
            by_column: Vec::new(),
            bytes_read: self.bytes_read,
            shortage: None,
        };
        whole.by_column.resize_with(self.slots.len(), || None);
        for (position, number) in self.band.blocks.clone().enumerate() {
            let band = Band { blocks: number..number + 1, ..self.band };
            let gather =
                Self::start(store, self.layout.clone(), band, self.wanted.clone(), self.urgency, &self.lose);
            let mut part = gather.finish(store).map_err(|error| match error {
                Error::Unreadable { .. } => Error::Unreadable { bad_blocks: true },
                other => other,
            })?;
            whole.bytes_read += part.bytes_read;
            whole.shortage = whole.shortage.or(part.shortage.take());
            for &column in &self.wanted {
                let (block, level) = part.get(column);
                let empty = || (Buffer::dirty(self.band.stored_bytes()), level);
                let (blocks, worst) = whole.by_column[column].get_or_insert_with(empty);
                blocks[position * STORED_BLOCK_BYTES..][..block.len()].copy_from_slice(block);
                *worst = level.max(*worst);
            }
        }
        Ok(whole)
    }
}

//! Getting some columns of a band, by whatever way works.
//!
//! It asks for the cheapest plan, and plans again whenever a column turns out bad or late, counting
//! what has arrived as free. It ends as soon as what has arrived is enough.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use super::block;
use super::fetch::{Delivery, Fetch};
use super::geometry::{Band, STORED_BLOCK_BYTES};
use super::layout::Layout;
use super::segment::Damage;
use super::{Error, Result, Store};
use crate::code::{Level, Plan};
use crate::disk::{Buffer, Condition, DiskId, Lane, Link, NOTICEABLE, Pace};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(10);
/// Up to this much is read on the caller's thread, if it is cached.
const INLINE_BYTES: usize = 128 << 10;
const INLINE_LATENCY: Duration = Duration::from_millis(2);
/// A disk with this much work ahead is busy enough to use its other repair groups.
const BUSY: Duration = Duration::from_millis(1);
/// On fast disks a flexible read gives the first layer this head start, to spare the others' reads.
const FIRST_LAYER_LEAD: Duration = Duration::from_millis(50);
const DOUBT_COST: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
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
    Asked,
    Have(Buffer),
    Bad,
}

/// The wanted columns, and how each was got.
pub struct Columns {
    pub band: Band,
    by_column: Vec<Option<(Buffer, Level)>>,
    pub bytes_read: u64,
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
    hopeless: bool,
    bytes_read: u64,
    began: Instant,
    deliveries: (Sender<Delivery>, Receiver<Delivery>),
    interest: Arc<()>,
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
            hopeless: false,
            bytes_read: 0,
            began: Instant::now(),
            deliveries: channel(),
            interest: Arc::new(()),
        };
        if let Some(route) = gather.quicker_route(store) {
            gather.ask(store, route.inputs());
            gather.plan = Some(route);
        } else if gather.wanted.iter().all(|column| gather.is_within_plan(store, *column)) {
            gather.ask(store, &gather.wanted.clone());
        } else {
            gather.replan(store);
        }
        gather.retry_slow_disks(store);
        // The time that planning took is no lateness of the disks.
        gather.began = Instant::now();
        gather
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

    /// Of a busy or slow column's disjoint repair groups, the one that would answer first.
    fn quicker_route(&self, store: &Store) -> Option<Arc<Plan>> {
        let &[column] = &self.wanted[..] else { return None };
        let routes = self.layout.code.spare_routes(column);
        if routes.is_empty() || self.urgency != Urgency::Demand {
            return None;
        }
        let usable = |column| {
            let source = self.source(store, self.node_of(column));
            source.filter(|(_, standing, _)| *standing == Standing::Usable(Pace::Normal))
        };
        let direct_wait = match usable(column) {
            Some((link, ..)) if link.reads_outstanding() == 0 || link.expected_wait() < BUSY => return None,
            Some((link, ..)) => link.expected_wait(),
            None => Duration::MAX,
        };
        // Groups with no queue are equally quick. Of those the cheapest goes first, then the least used.
        let rank = |route: &Arc<Plan>| {
            let (mut wait, mut queue, mut cost, mut used) = (Duration::ZERO, Duration::ZERO, 0, 0);
            for helper in route.inputs() {
                let (link, _, helper_cost) = usable(*helper)?;
                wait = wait.max(link.expected_wait());
                queue = queue.max(link.expected_wait().saturating_sub(link.latency()));
                cost += helper_cost;
                used += link.counters.bytes_read.load(Relaxed);
            }
            let delay = if queue < BUSY { Duration::ZERO } else { wait };
            (wait < direct_wait).then_some((delay, cost, used))
        };
        let ranked = routes.iter().filter_map(|route| Some((rank(route)?, route)));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, route)| route.clone())
    }

    /// Gives an idle slow disk a read that nobody waits for, or we would never learn that it is well.
    fn retry_slow_disks(&mut self, store: &Store) {
        if self.plan.is_none() {
            return;
        }
        for column in self.wanted.clone() {
            if let Some((link, Standing::Usable(Pace::Slow), _)) = self.source(store, self.node_of(column))
                && link.reads_outstanding() == 0
            {
                self.ask(store, &[column]);
            }
        }
    }

    fn replan(&mut self, store: &Store) {
        let sources: Vec<_> = (0..self.layout.code.nodes()).map(|node| self.source(store, node)).collect();
        let mut standings: Vec<_> = sources.iter().flatten().map(|(_, standing, _)| *standing).collect();
        standings.push(Standing::Usable(Pace::Normal));
        standings.sort_unstable();
        standings.dedup();
        for worst in standings {
            let cost = |(column, slot): (usize, &Slot)| match (slot, &sources[self.node_of(column)]) {
                (Slot::Have(_), _) => Some(0),
                (Slot::Bad, _) | (_, None) => None,
                (_, Some((_, standing, _))) if *standing > worst => None,
                (_, Some((_, Standing::Doubtful, cost))) => Some(cost + DOUBT_COST),
                (Slot::Asked, _) => Some(0),
                (_, Some((.., cost))) => Some(*cost),
            };
            let costs: Vec<_> = self.slots.iter().enumerate().map(cost).collect();
            if let Some(plan) = self.layout.code.plan(&self.wanted, &costs) {
                (self.plan, self.worst_planned) = (Some(plan), worst);
                return self.ask(store, &self.needed());
            }
        }
        self.hopeless = true;
    }

    fn needed(&self) -> Vec<usize> {
        let (inputs, outputs) =
            self.plan.as_ref().map_or((&[][..], &[][..]), |plan| (plan.inputs(), plan.outputs()));
        self.wanted.iter().filter(|column| !outputs.contains(column)).chain(inputs).copied().collect()
    }

    fn ask(&mut self, store: &Store, columns: &[usize]) {
        let mut columns = columns.to_vec();
        columns.retain(|column| matches!(self.slots[*column], Slot::Unasked));
        columns.sort_unstable_by(|one, other| other.cmp(one));
        columns.dedup();
        let is_small =
            self.urgency == Urgency::Demand && columns.len() * self.band.stored_bytes() <= INLINE_BYTES;
        let sub_chunks = self.layout.geometry.sub_chunks;
        for columns in columns.chunk_by(|one, other| one / sub_chunks == other / sub_chunks) {
            let node = self.node_of(columns[0]);
            columns.iter().for_each(|column| self.slots[*column] = Slot::Asked);
            let (Some((link, ..)), Some(shard)) = (self.source(store, node), self.layout.record.shards[node])
            else {
                columns.iter().for_each(|column| _ = self.deliveries.0.send((*column, Err(None))));
                continue;
            };
            let is_quick = is_small && link.is_online() && link.latency() < INLINE_LATENCY;
            let mut fetch = Fetch {
                layout: self.layout.clone(),
                shard,
                link,
                band: self.band.clone(),
                columns: columns.to_vec(),
                deliveries: self.deliveries.0.clone(),
                interest: Arc::downgrade(&self.interest),
            };
            if is_quick {
                fetch.try_cache();
            }
            fetch.submit();
        }
    }

    /// Tells whether the column was bad.
    fn absorb(&mut self, store: &Store, (column, result): Delivery) -> bool {
        let shard = self.layout.record.shards[self.node_of(column)];
        let is_bad = result.is_err();
        self.slots[column] = match result {
            Ok(blocks) => {
                self.bytes_read += blocks.len() as u64;
                Slot::Have(blocks)
            }
            Err(damage) => {
                let was_trusted = shard.filter(|shard| shard.held_bytes >= self.band.stripe.shard_end());
                if let (Some(damage), Some(shard)) = (damage, was_trusted) {
                    store.report_damage(self.layout.id, &shard, damage);
                }
                self.saw_bad_blocks |= matches!(damage, Some(Damage::BadBlocks));
                Slot::Bad
            }
        };
        is_bad
    }

    fn has(&self, column: usize) -> bool {
        matches!(self.slots[column], Slot::Have(_))
    }

    /// Flexible codes: streams rows from every node, a layer at a time, and takes the first plan
    /// that what has arrived allows.
    fn race_layers(&mut self, store: &Store) {
        let layout = self.layout.clone();
        let layers = layout.code.layer_rows();
        if layers.is_empty()
            || self.urgency != Urgency::Demand
            || 2 * self.wanted.len() <= layout.geometry.rows
            || self.needed().iter().all(|column| self.has(*column))
        {
            return;
        }
        let is_slow = |column: &usize| {
            self.source(store, self.node_of(*column)).is_some_and(|(link, ..)| link.latency() > NOTICEABLE)
        };
        self.racing_layers =
            self.racing_layers || self.began.elapsed() > FIRST_LAYER_LEAD || self.wanted.iter().all(is_slow);
        if !self.racing_layers {
            return;
        }
        for (node, _) in layout.shards() {
            let columns = layout.columns_of(node);
            let slots = &self.slots[columns.clone()];
            let next = slots.iter().position(|slot| matches!(slot, Slot::Unasked));
            let layer_end = next.and_then(|next| layers.iter().find(|end| **end > next));
            let is_idle = !slots.iter().any(|slot| matches!(slot, Slot::Asked));
            if let Some(end) = layer_end.filter(|_| is_idle && self.is_within_plan(store, columns.start)) {
                self.ask(store, &columns.take(*end).collect::<Vec<_>>());
            }
        }
        // Only whole layers count. Planning for every row that arrives costs more than it gains.
        let mut in_hand = vec![None; self.slots.len()];
        for columns in (0..layout.code.nodes()).map(|node| layout.columns_of(node)) {
            let slots = self.slots[columns.clone()].iter();
            let answered = slots.take_while(|slot| matches!(slot, Slot::Have(_) | Slot::Bad)).count();
            let whole = layers.iter().rfind(|end| **end <= answered).map_or(0, |end| *end);
            columns.take(whole).for_each(|column| in_hand[column] = self.has(column).then_some(0));
        }
        if in_hand.iter().flatten().count() >= layout.geometry.rows
            && let Some(plan) = layout.code.plan(&self.wanted, &in_hand)
        {
            self.plan = Some(plan);
        }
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
        Some(Columns { band: self.band.clone(), by_column, bytes_read: self.bytes_read })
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
                return self.finish_by_block(store);
            }
            delivery = self.deliveries.1.recv_timeout(LOOK_AGAIN_AFTER).ok();
            let is_late = |column: &usize| !self.has(*column) && !self.is_within_plan(store, *column);
            if delivery.is_none() && self.needed().iter().any(is_late) {
                self.replan(store);
            }
        }
    }

    /// A bad block is one erasure: those in other blocks of the band must not count against it.
    fn finish_by_block(self, store: &Store) -> Result<Columns> {
        if !self.saw_bad_blocks || self.band.blocks.len() == 1 {
            return Err(Error::Unreadable { bad_blocks: self.saw_bad_blocks });
        }
        let mut whole =
            Columns { band: self.band.clone(), by_column: Vec::new(), bytes_read: self.bytes_read };
        whole.by_column.resize_with(self.slots.len(), || None);
        for (position, number) in self.band.blocks.clone().enumerate() {
            let band = Band { blocks: number..number + 1, ..self.band };
            let gather =
                Self::start(store, self.layout.clone(), band, self.wanted.clone(), self.urgency, &self.lose);
            let part = gather.finish(store).map_err(|_| Error::Unreadable { bad_blocks: true })?;
            whole.bytes_read += part.bytes_read;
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

//! The reads of one gather: which columns have been asked for, and what has come of each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use crate::disk::{Buffer, Condition, DiskId, Lane, Link, Pace};
use crate::store::reading::fetch::{Delivery, Fetch, Miss};
use crate::store::segments::geometry::Band;
use crate::store::segments::{Damage, Layout, Segments};

/// Up to this much is read on the caller's thread, if it is cached.
const INLINE_BYTES: usize = 128 << 10;
/// More than any cloud's cost, so that a plan uses as few doubtful shards as it can.
pub const DOUBT_COST: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A program waits for these few bytes alone, so processor time is spent on polling too.
    Prompt,
    /// A program waits, so extra reads are spent to save time.
    Demand,
    /// A program will probably want the bytes soon.
    Ahead,
    /// A job wants the bytes, and the cheapest plan matters more than a disk's short delay.
    Repair,
    /// Every wanted column is to be read from its own disk, however slow.
    Thorough,
}

/// How willingly a shard is read. A plan uses a worse standing only if it must.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Usable(Pace),
    /// The shard's disk is faulted, or is not known to have these bytes. Checksums make it safe to try.
    Doubtful,
}

pub enum Slot {
    Unasked,
    Asked(Arc<Link>),
    Have(Buffer),
    Bad,
}

pub struct Requests {
    pub segments: Arc<Segments>,
    pub layout: Arc<Layout>,
    pub band: Band,
    pub urgency: Urgency,
    /// The disks to do without.
    pub lose: Vec<DiskId>,
    /// What has become of each column, by its number.
    pub slots: Vec<Slot>,
    pub saw_bad_blocks: bool,
    /// A read that failed through no fault of the disk, so that nothing is known to be lost.
    pub shortage: Option<std::io::Error>,
    pub bytes_read: u64,
    deliveries: (Sender<Delivery>, Receiver<Delivery>),
    /// Queued reads watch this, and are skipped once it has been dropped.
    interest: Arc<()>,
    /// The first reads are held back here, so that the caller can join them with other stripes' reads.
    held: Option<Vec<Fetch>>,
}

impl Requests {
    pub fn new(
        segments: &Arc<Segments>,
        layout: Arc<Layout>,
        band: Band,
        urgency: Urgency,
        lose: &[DiskId],
    ) -> Self {
        Self {
            slots: (0..layout.code.nodes() * layout.geometry.sub_chunks).map(|_| Slot::Unasked).collect(),
            segments: segments.clone(),
            layout,
            band,
            urgency,
            lose: lose.to_vec(),
            saw_bad_blocks: false,
            shortage: None,
            bytes_read: 0,
            deliveries: channel(),
            interest: Arc::new(()),
            held: Some(Vec::new()),
        }
    }

    /// The reads asked for so far, for the caller to submit. Later ones are submitted at once.
    pub fn take_held(&mut self) -> Vec<Fetch> {
        self.held.take().unwrap_or_default()
    }

    pub fn node_of(&self, column: usize) -> usize {
        column / self.layout.geometry.sub_chunks
    }

    /// The link that a node can be read through, with its standing and its cost.
    pub fn source(&self, node: usize) -> Option<(Arc<Link>, Standing, u32)> {
        let shard =
            self.layout.record.shards[node].as_ref().filter(|shard| !self.lose.contains(&shard.disk))?;
        let disk = self.segments.disks.get(shard.disk)?;
        let link = disk.link()?;
        let pace = self.segments.disks.pace(&link);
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

    /// The [`Requests::source`] of every node. Waking other drives is no quicker than waiting for one that
    /// spins up, so while one does, those that may be asleep stand no better than it.
    pub fn sources(&self) -> Vec<Option<(Arc<Link>, Standing, u32)>> {
        let mut sources: Vec<_> = (0..self.layout.code.nodes()).map(|node| self.source(node)).collect();
        let waking = Standing::Usable(Pace::Waking);
        if sources.iter().flatten().any(|(_, standing, _)| *standing == waking) {
            for (_, standing, _) in sources.iter_mut().flatten().filter(|(link, ..)| link.may_be_asleep()) {
                *standing = waking.max(*standing);
            }
        }
        sources
    }

    /// Whether the column can be read from a shard that stands no worse than `worst`.
    pub fn stands_within(&self, column: usize, worst: Standing) -> bool {
        self.source(self.node_of(column)).is_some_and(|(_, standing, _)| standing <= worst)
    }

    /// Stops waiting on links that were cut; their disks may be back through others. Tells whether
    /// there were any.
    pub fn forget_cut_links(&mut self) -> bool {
        let is_cut =
            |slot: &&mut Slot| matches!(slot, Slot::Asked(link) if link.condition() == Condition::Gone);
        let cut: Vec<_> = self.slots.iter_mut().filter(is_cut).collect();
        let any = !cut.is_empty();
        cut.into_iter().for_each(|slot| *slot = Slot::Unasked);
        any
    }

    /// Starts reading those of the columns that have not been asked for yet.
    pub fn ask(&mut self, columns: &[usize]) {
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
            let (Some((link, ..)), Some(shard)) = (self.source(node), self.layout.record.shards[node]) else {
                columns.iter().for_each(|column| _ = self.deliveries.0.send((*column, Err(Miss::DiskLost))));
                continue;
            };
            columns.iter().for_each(|column| self.slots[*column] = Slot::Asked(link.clone()));
            let is_quick = is_small && link.is_online() && link.is_seekless();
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
        // Polling waits until the first tries have set all the drives to work.
        for mut fetch in quick {
            if may_poll {
                fetch.try_cache(true);
            }
            fetch.submit();
        }
    }

    /// Takes in what has arrived, after waiting up to `patience` for the first delivery. Tells whether
    /// some column turned out bad, or None if nothing has arrived.
    pub fn receive(&mut self, patience: Duration) -> Option<bool> {
        let arrivals = &self.deliveries.1;
        let first =
            if patience.is_zero() { arrivals.try_recv().ok() } else { arrivals.recv_timeout(patience).ok() };
        let mut went_wrong = self.absorb(first?);
        while let Ok(delivery) = self.deliveries.1.try_recv() {
            went_wrong |= self.absorb(delivery);
        }
        Some(went_wrong)
    }

    /// Tells whether the column was bad.
    fn absorb(&mut self, (column, result): Delivery) -> bool {
        if self.has(column) {
            return false;
        }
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
                self.report(column, damage);
                self.saw_bad_blocks |= matches!(damage, Damage::BadBlocks);
                Slot::Bad
            }
        };
        is_bad
    }

    /// Records damage to the column's shard, unless that was not known to have these bytes.
    pub fn report(&self, column: usize, damage: Damage) {
        let shard = self.layout.record.shards[self.node_of(column)];
        if let Some(shard) = shard.filter(|shard| shard.held_bytes >= self.band.stripe.shard_end()) {
            self.segments.report_damage(self.layout.id, &shard, damage);
        }
    }

    pub fn has(&self, column: usize) -> bool {
        matches!(self.slots[column], Slot::Have(_))
    }
}

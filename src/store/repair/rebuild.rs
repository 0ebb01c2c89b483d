//! Making some shards of a segment anew. Healing, moving a shard, and adding or splitting a cloud
//! all come down to this: each new shard is a linear combination of the old ones.
//!
//! New shards get a new generation, and so new file names. The old ones go only after a commit.
//!
//! Segments are rebuilt in rounds. Within one the drives stream from segment to segment, and all new shards
//! are synced at its end, since a sync stops a drive for as long as several MiB take.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::health::Health;
use super::new_shard::{NewShard, Origin};
use super::safety::may_replace;
use super::verify::Verifier;
use crate::code::{Plan, node_set};
use crate::disk::{Buffer, DiskId, Floor, Ticket};
use crate::meta::records::{SegmentRecord, Shard};
use crate::store::error::{Error, Result};
use crate::store::pacing::{Activity, Pacer};
use crate::store::reading::{Reading, Urgency, Visits};
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Layout, NamedCode, Segment, Segments, block};
use crate::store::space::{Claim, Space};
use crate::store::writing::Outlet;

/// A round begins no more segments after this long. Other jobs wait for it, and a crash loses it.
const ROUND_TIME: Duration = Duration::from_secs(2);

/// What becomes of one node of the new code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The node stores nothing.
    Blank,
    /// The node takes over the shard of this node of the old code, as it is.
    Keep(usize),
    /// The node gets a new shard on `disk`: a copy of a node of the old code, or else computed from several.
    Build { disk: DiskId, same_as: Option<usize> },
    /// The node's shard is left for heal to write, once this disk is back.
    Owed(DiskId),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Rebuilt {
    pub shards: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

/// What is to become of one closed segment.
#[derive(Clone, Copy)]
pub struct Order<'a> {
    pub segment: &'a Segment,
    pub code: &'a Arc<NamedCode>,
    /// One for each node of `code`.
    pub fates: &'a [Fate],
    /// Whether the new shards are checked on the disks before they replace the old.
    pub read_back: bool,
}

/// An order that is being carried out.
struct Rebuild<'a> {
    order: Order<'a>,
    old: Arc<Layout>,
    new: Arc<Layout>,
    generation: u64,
    shards: Vec<NewShard>,
    /// Computes the new columns that are no copies of old ones.
    plan: Option<Arc<Plan>>,
    bytes_read: u64,
}

/// Gives a segment's record the shards and the code of an order. `shard_bytes` is the size of a new shard.
fn renew(record: &mut SegmentRecord, order: &Order, generation: u64, shard_bytes: u64) {
    let shard_of = |(node, fate): (usize, &Fate)| {
        let new =
            |disk, held_bytes| Shard { disk, node: node as u32, generation, held_bytes, damaged: false };
        match *fate {
            Fate::Blank => None,
            Fate::Keep(old_node) => record.shards[old_node],
            Fate::Owed(disk) => Some(new(disk, 0)),
            Fate::Build { disk, .. } => Some(new(disk, shard_bytes)),
        }
    };
    (record.shards, record.code) =
        (order.fates.iter().enumerate().map(shard_of).collect(), order.code.number);
}

pub struct Rebuilder<'a> {
    pub segments: &'a Segments,
    pub activity: &'a Activity,
    pub space: &'a Space,
    pub reading: &'a Reading,
    pub health: &'a Health,
    pub verifier: &'a Verifier,
}

impl Rebuilder<'_> {
    /// See [`super::Maintenance::rebuild_round`].
    pub fn rebuild_round(&self, orders: &[Order], floor: Floor, pacer: &Pacer) -> Vec<Result<Rebuilt>> {
        let (began, mut visits) = (Instant::now(), self.reading.visits(Urgency::Repair, floor));
        let prepared: Vec<_> = orders.iter().map(|order| self.prepare(*order, &mut visits)).collect();
        let (mut written, mut failure) = (Vec::new(), None);
        for rebuild in prepared {
            let is_time_up = began.elapsed() > ROUND_TIME || self.activity.is_room_awaited();
            if !written.is_empty()
                && (is_time_up || !rebuild.as_ref().is_ok_and(|next| self.has_ample_room(next)))
            {
                break;
            }
            match rebuild.and_then(|rebuild| self.write(rebuild, &mut visits, pacer)) {
                Ok(rebuild) => written.push(rebuild),
                Err(error) => {
                    failure = Some(Err(error));
                    break;
                }
            }
        }
        drop(visits);
        let durable = sync(&written);
        let finish = |(rebuild, is_durable): (&Rebuild, bool)| {
            self.install(rebuild, is_durable).inspect_err(|_| self.discard(rebuild))
        };
        written.iter().zip(durable).map(finish).chain(failure).collect()
    }

    /// Programs may have used up the room that the order counted on. Near the end of it, each round is
    /// one segment, so that the next is arranged from a new measurement.
    fn has_ample_room(&self, rebuild: &Rebuild) -> bool {
        let room = self.space.room();
        let needed = room.floor(Claim::FileBytes).saturating_add(rebuild.old.shard_bytes());
        let fits =
            |new: &NewShard| room.disks.get(&new.shard.disk).is_some_and(|disk| disk.free_bytes >= needed);
        rebuild.shards.iter().all(fits)
    }

    /// Works out what to read and to compute, and adds that to the `visits`. It touches no disk.
    fn prepare<'a>(&self, order: Order<'a>, visits: &mut Visits) -> Result<Rebuild<'a>> {
        let (old, generation) = (order.segment.layout(), self.segments.next_id()?);
        let new = self.renewed(&old, &order, generation);
        let (mut shards, mut targets, mut wanted) = (Vec::new(), Vec::new(), Vec::new());
        for (node, shard) in new.shards() {
            let Fate::Build { disk, same_as } = order.fates[node] else { continue };
            let link = self.segments.disks.online_link(disk).ok_or(Error::NotDurable)?;
            let computed = |column| {
                targets.push(order.code.column(column).to_vec());
                Origin::Output(targets.len() - 1)
            };
            let origins = match same_as {
                Some(old_node) => old.code.columns_of(old_node).map(Origin::Column).collect(),
                None => old.code.columns_of(node).map(computed).collect(),
            };
            wanted.extend(same_as.into_iter().flat_map(|old_node| old.code.columns_of(old_node)));
            shards.push(NewShard {
                shard: *shard,
                outlet: Outlet::new(link, ShardName::new(old.id, shard)),
                origins,
            });
        }
        self.require_safe(&order, generation)?;
        let plan = (!targets.is_empty()).then(|| self.plan_targets(&old, &targets)).transpose()?;
        wanted.extend(plan.iter().flat_map(|plan| plan.inputs()));
        wanted.sort_unstable();
        wanted.dedup();
        visits.add(&old, wanted, 0..if shards.is_empty() { 0 } else { old.data_bytes() });
        Ok(Rebuild { order, old, new, generation, shards, plan, bytes_read: 0 })
    }

    fn plan_targets(&self, old: &Layout, targets: &[Vec<u8>]) -> Result<Arc<Plan>> {
        let costs = self.health.column_costs(old);
        old.code.plan_vectors(targets, &costs).ok_or(Error::Unreadable { bad_blocks: false })
    }

    fn renewed(&self, old: &Layout, order: &Order, generation: u64) -> Arc<Layout> {
        let mut record = old.record.clone();
        renew(&mut record, order, generation, old.shard_bytes());
        Layout::new(self.segments.disks.pool, old.id, record, order.code.clone())
    }

    /// Safety is checked before the work and after it, since meanwhile a disk may leave, or a shard that is
    /// kept may be found short.
    fn require_safe(&self, order: &Order, generation: u64) -> Result<()> {
        let now = order.segment.layout();
        if may_replace(&self.segments.disks, &now, &self.renewed(&now, order, generation)) {
            Ok(())
        } else {
            Err(Error::LessSafe)
        }
    }

    /// Hands the new shards to their disks.
    fn write<'a>(&self, mut rebuild: Rebuild<'a>, visits: &mut Visits, pacer: &Pacer) -> Result<Rebuild<'a>> {
        let Rebuild { old, new, shards, plan, bytes_read, .. } = &mut rebuild;
        for NewShard { shard, outlet, .. } in shards.iter() {
            outlet.append(0, Buffer::copy_of(&new.header(self.segments.disks.pool, shard).encode()));
        }
        let visited = visits.visit_next(pacer, |band, columns| {
            let columns = columns?;
            *bytes_read += columns.bytes_read;
            let outputs = plan.as_ref().map_or_else(Vec::new, |plan| {
                let inputs: Vec<_> = plan.inputs().iter().map(|column| columns.get(*column).0).collect();
                plan.outputs().iter().copied().zip(block::decode(plan, band, &inputs)).collect()
            });
            shards.iter().try_for_each(|shard| shard.write_band(new, &columns, &outputs))?;
            Ok((band.stored_bytes() * old.geometry.sub_chunks * shards.len()) as u64)
        });
        visited.inspect_err(|_| self.discard(&rebuild))?;
        Ok(rebuild)
    }

    /// Puts the new shards into the segment's record, if they are durable, sound and no less safe.
    fn install(&self, rebuild: &Rebuild, is_durable: bool) -> Result<Rebuilt> {
        let Rebuild { order, old, new, generation, shards, bytes_read, .. } = rebuild;
        let nodes = node_set(shards.iter().map(|new| new.shard.node as usize));
        if !is_durable || order.read_back && !self.verifier.reads_back(new, nodes, 0..new.data_bytes()) {
            return Err(Error::NotDurable);
        }
        self.require_safe(order, *generation)?;
        self.segments.update(order.segment, |_, record| renew(record, order, *generation, old.shard_bytes()));
        let shards = shards.len() as u64;
        Ok(Rebuilt { shards, bytes_read: *bytes_read, bytes_written: shards * old.shard_bytes() })
    }

    fn discard(&self, rebuild: &Rebuild) {
        for NewShard { shard, .. } in &rebuild.shards {
            self.segments.delete_shard(shard.disk, ShardName::new(rebuild.old.id, shard));
        }
    }
}

/// Tells for each rebuild whether its new shards are durable. A drive's first sync does most of the work.
fn sync(written: &[Rebuild]) -> Vec<bool> {
    let start = |rebuild: &Rebuild| rebuild.shards.iter().map(NewShard::sync).collect::<Vec<_>>();
    let syncs: Vec<_> = written.iter().map(start).collect();
    let gauges = written.iter().flat_map(|rebuild| &rebuild.shards).map(|shard| &shard.outlet.link.gauge);
    let marks: Vec<_> = gauges.map(|gauge| (gauge, gauge.mark())).collect();
    let all_succeed =
        |syncs: Vec<Ticket<()>>| syncs.into_iter().filter_map(|sync| sync.wait().err()).count() == 0;
    let durable = syncs.into_iter().map(all_succeed).collect();
    marks.into_iter().for_each(|(gauge, mark)| gauge.note_synced(mark));
    durable
}

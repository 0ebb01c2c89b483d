//! Making some shards of a segment anew. Healing, moving a shard, and adding or splitting a cloud
//! all come down to this: each new shard is a linear combination of the old ones.
//!
//! New shards get a new generation, and so new file names. The old ones go only after a commit.

use std::sync::Arc;

use super::health::Health;
use super::safety::may_replace;
use super::verify::Verifier;
use crate::code::{Plan, node_set};
use crate::disk::{Buffer, DiskId, Lane};
use crate::meta::records::{SegmentRecord, Shard};
use crate::store::error::{Error, Result};
use crate::store::pacing::Pacer;
use crate::store::reading::{Columns, Reading, Urgency};
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Layout, NamedCode, Segment, Segments, block};
use crate::store::writing::Outlet;

/// A rebuild waits for a disk that has this much queued, so that programs' writes get their turn.
const QUEUED_LIMIT_BYTES: u64 = 4 << 20;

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

/// Where a new column's blocks come from.
enum Origin {
    Column(usize),
    Output(usize),
}

struct NewShard {
    node: usize,
    shard: Shard,
    outlet: Outlet,
    origins: Vec<Origin>,
}

pub struct Rebuilder<'a> {
    pub segments: &'a Segments,
    pub reading: &'a Reading,
    pub health: &'a Health,
    pub verifier: &'a Verifier,
}

impl Rebuilder<'_> {
    pub fn rebuild(
        &self,
        segment: &Segment,
        code: &Arc<NamedCode>,
        fates: &[Fate],
        read_back: bool,
        pacer: &Pacer,
    ) -> Result<Rebuilt> {
        let (old, generation) = (segment.layout(), self.segments.next_id()?);
        let (mut new_shards, mut targets) = (Vec::new(), Vec::new());
        for (node, fate) in fates.iter().enumerate() {
            let Fate::Build { disk, same_as } = *fate else { continue };
            let shard =
                Shard { disk, node: node as u32, generation, held_bytes: old.shard_bytes(), damaged: false };
            let link = self.segments.disks.online_link(disk).ok_or(Error::NotDurable)?;
            let computed = |column| {
                targets.push(code.column(column).to_vec());
                Origin::Output(targets.len() - 1)
            };
            let origins = match same_as {
                Some(old_node) => old.code.columns_of(old_node).map(Origin::Column).collect(),
                None => old.code.columns_of(node).map(computed).collect(),
            };
            new_shards.push(NewShard {
                node,
                shard,
                outlet: Outlet::new(link, ShardName::new(old.id, &shard)),
                origins,
            });
        }
        let shard_of = |(node, fate): (usize, &Fate), record: &SegmentRecord| match fate {
            Fate::Blank => None,
            Fate::Keep(old_node) => record.shards[*old_node],
            Fate::Owed(disk) => {
                Some(Shard { disk: *disk, node: node as u32, generation, held_bytes: 0, damaged: false })
            }
            Fate::Build { .. } => new_shards.iter().find(|new| new.node == node).map(|new| new.shard),
        };
        let renew = |record: &mut SegmentRecord| {
            let shards = fates.iter().enumerate().map(|fate| shard_of(fate, record)).collect();
            (record.shards, record.code) = (shards, code.number);
        };
        let mut record = old.record.clone();
        renew(&mut record);
        let new = Layout::new(self.segments.disks.pool, old.id, record, code.clone());

        // Safety is checked before the work and after it, since a disk may leave meanwhile.
        let require_safe = || {
            if may_replace(&self.segments.disks, &segment.layout(), &new) {
                Ok(())
            } else {
                Err(Error::LessSafe)
            }
        };
        require_safe()?;
        let written = self.write_shards(&old, &new, &new_shards, &targets, pacer).and_then(|bytes_read| {
            let nodes = node_set(new_shards.iter().map(|new| new.node));
            if read_back && !self.verifier.reads_back(&new, nodes, 0..new.data_bytes()) {
                Err(Error::NotDurable)
            } else {
                require_safe().map(|()| bytes_read)
            }
        });
        let bytes_read = written.inspect_err(|_| {
            new_shards.iter().for_each(|new| {
                self.segments.delete_shard(new.shard.disk, ShardName::new(old.id, &new.shard))
            });
        })?;
        self.segments.update(segment, |_, record| renew(record));
        let shards = new_shards.len() as u64;
        Ok(Rebuilt { shards, bytes_read, bytes_written: shards * old.shard_bytes() })
    }

    /// Writes the new shards and makes them durable. Returns the bytes read.
    fn write_shards(
        &self,
        old: &Arc<Layout>,
        new: &Layout,
        shards: &[NewShard],
        targets: &[Vec<u8>],
        pacer: &Pacer,
    ) -> Result<u64> {
        let plan = (!targets.is_empty()).then(|| self.plan_targets(old, targets)).transpose()?;
        let copied = shards.iter().flat_map(|shard| &shard.origins);
        let copied = copied
            .filter_map(|origin| if let Origin::Column(column) = origin { Some(*column) } else { None });
        let mut wanted: Vec<_> =
            copied.chain(plan.iter().flat_map(|plan| plan.inputs().iter().copied())).collect();
        wanted.sort_unstable();
        wanted.dedup();

        for NewShard { shard, outlet, .. } in shards {
            outlet.append(0, Buffer::copy_of(&new.header(self.segments.disks.pool, shard).encode()));
        }
        let (all, mut bytes_read) = (0..if shards.is_empty() { 0 } else { old.data_bytes() }, 0);
        self.reading.visit_stripes(old, (&wanted, Urgency::Repair), all, pacer, |band, columns| {
            let columns = columns?;
            bytes_read += columns.bytes_read;
            write_band(new, shards, plan.as_deref(), &columns)?;
            Ok((band.stored_bytes() * old.geometry.sub_chunks * shards.len()) as u64)
        })?;
        let syncs: Vec<_> = shards.iter().map(|shard| shard.outlet.sync(0, old.shard_bytes())).collect();
        let marks: Vec<_> = shards.iter().map(|shard| shard.outlet.link.gauge.mark()).collect();
        let failures = syncs.into_iter().filter_map(|sync| sync.wait().err()).count();
        shards.iter().zip(marks).for_each(|(shard, mark)| shard.outlet.link.gauge.note_synced(mark));
        if failures == 0 { Ok(bytes_read) } else { Err(Error::NotDurable) }
    }

    fn plan_targets(&self, old: &Layout, targets: &[Vec<u8>]) -> Result<Arc<Plan>> {
        let costs = self.health.column_costs(old);
        old.code.plan_vectors(targets, &costs).ok_or(Error::Unreadable { bad_blocks: false })
    }
}

fn write_band(new: &Layout, shards: &[NewShard], plan: Option<&Plan>, columns: &Columns) -> Result<()> {
    let band = &columns.band;
    let padding = if band.ends_stripe() { new.padding_after(&band.stripe) } else { 0 };
    let computed = plan.map(|plan| {
        let inputs: Vec<_> = plan.inputs().iter().map(|column| columns.get(*column).0).collect();
        plan.outputs().iter().copied().zip(block::decode(plan, band, &inputs)).collect::<Vec<_>>()
    });
    for NewShard { shard, outlet, origins, .. } in shards {
        let node_bytes = origins.len() * band.stored_bytes();
        let mut bytes = Buffer::dirty(node_bytes + padding);
        bytes[node_bytes..].fill(0);
        for (sub_chunk, (origin, cell)) in
            origins.iter().zip(bytes.chunks_mut(band.stored_bytes())).enumerate()
        {
            cell.copy_from_slice(match origin {
                Origin::Column(column) => columns.get(*column).0,
                Origin::Output(target) => {
                    let found = computed.iter().flatten().find(|(output, _)| output == target);
                    &found.expect("a plan has an output for each target").1
                }
            });
            new.key.stamp(cell, shard, band.shard_offset(sub_chunk));
        }
        outlet.append(band.shard_offset(0), bytes);
        if outlet.link.gauge.queued_bytes() > QUEUED_LIMIT_BYTES || !outlet.link.is_online() {
            outlet.link.run(Lane::Write, |_| Ok(())).wait().map_err(|_| Error::NotDurable)?;
        }
    }
    Ok(())
}

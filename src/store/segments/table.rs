//! Every segment by its number, the sums over them, and what of that the journal has yet to hear.
//! No locks and no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::layout::Layout;
use super::segment::Segment;
use super::shape::Shape;
use super::shard::ShardName;
use crate::disk::DiskId;
use crate::meta::records::{SegmentId, Shard};

/// What is dead in memory, but may be deleted only once a commit has recorded that.
#[derive(Clone, Default)]
pub(in crate::store) struct Deaths {
    pub segments: BTreeSet<SegmentId>,
    /// Those of the segments that hold bytes, and whose shards have yet to be deleted.
    pub unburied: BTreeSet<SegmentId>,
    pub shards: BTreeSet<(DiskId, ShardName)>,
}

#[derive(Default)]
pub(super) struct Table {
    pub by_id: BTreeMap<SegmentId, Arc<Segment>>,
    /// The segments whose shards are on the fast disks. A segment never changes its tier.
    pub on_tier: BTreeSet<SegmentId>,
    /// The size of one shard of each of those.
    pub tier_bytes: u64,
    pub stored_bytes: BTreeMap<DiskId, u64>,
    /// The sum of the segments' [`Layout::footprint`].
    pub footprint: u64,
    /// The footprint of all segments that this mount has removed.
    pub retired_footprint: u64,
    /// The segments that a commit has left with no reference. An open one may have gained some since.
    pub emptied: BTreeSet<SegmentId>,
    /// Grows when the health of the segments may have changed.
    pub version: u64,
    /// The layouts that have changed since the last commit. That of a removed segment stays here,
    /// since the commit under way may still point into it.
    pub unsaved: BTreeMap<SegmentId, Arc<Layout>>,
    /// Those of their segments that have gained compressed runs, whose frames only memory has.
    pub unsaved_frames: BTreeMap<SegmentId, Arc<Segment>>,
    pub deaths: Deaths,
}

impl Table {
    fn count(&mut self, layout: &Layout, change: fn(u64, u64) -> u64) {
        self.footprint = change(self.footprint, layout.footprint());
        if self.on_tier.contains(&layout.id) {
            self.tier_bytes = change(self.tier_bytes, layout.shard_bytes());
        }
        for (_, shard) in layout.shards() {
            let stored = self.stored_bytes.entry(shard.disk).or_default();
            *stored = change(*stored, shard.held_bytes);
        }
    }

    pub fn insert(&mut self, layout: Arc<Layout>, shape: &Shape, is_open: bool) -> Arc<Segment> {
        self.on_tier.extend(layout.is_on_tier(shape).then_some(layout.id));
        self.count(&layout, u64::wrapping_add);
        self.by_id.entry(layout.id).or_insert(Arc::new(Segment::new(layout, is_open))).clone()
    }

    /// Gives a segment a new layout. Tells whether that has left some shard dead.
    pub fn replace(&mut self, segment: &Segment, after: Arc<Layout>) -> bool {
        let before = segment.layout();
        self.count(&before, u64::wrapping_sub);
        self.count(&after, u64::wrapping_add);
        let is_kept = |old: &&Shard| after.shards().any(|(_, new)| is_same_file(old, new));
        let replaced: Vec<_> = before.shards().map(|(_, shard)| shard).filter(|old| !is_kept(old)).collect();
        let is_whole = |layout: &Layout| {
            !layout.record.unreadable && layout.nodes_where(|shard| !layout.is_sound(shard)) == 0
        };
        // Every commit makes the open segments grow, which is no reason to assess the whole pool again.
        let only_grew =
            is_whole(&before) && is_whole(&after) && before.data_bytes() > 0 && replaced.is_empty();
        self.version += u64::from(!only_grew || before.record.code != after.record.code);
        if after.is_compressed() && after.data_bytes() > before.data_bytes() {
            self.unsaved_frames.extend(self.by_id.get(&segment.id).map(|grown| (grown.id, grown.clone())));
        }
        segment.set_layout(after.clone());
        self.unsaved.insert(segment.id, after);
        self.doom(segment.id, replaced.iter().copied());
        !replaced.is_empty()
    }

    /// Tells whether the segment was still there.
    pub fn remove(&mut self, segment: &Segment) -> bool {
        if self.by_id.remove(&segment.id).is_none() {
            return false;
        }
        let layout = segment.layout();
        self.count(&layout, u64::wrapping_sub);
        self.version += 1;
        self.emptied.remove(&segment.id);
        // The room that waiting bytes have kept free on the slow disks is there again at once.
        if !self.on_tier.remove(&segment.id) {
            self.retired_footprint += layout.footprint();
        }
        self.deaths.segments.insert(segment.id);
        self.deaths.unburied.extend((layout.data_bytes() > 0).then_some(segment.id));
        self.doom(segment.id, layout.shards().map(|(_, shard)| shard));
        true
    }

    fn doom<'a>(&mut self, segment: SegmentId, shards: impl Iterator<Item = &'a Shard>) {
        self.deaths.shards.extend(shards.map(|shard| (shard.disk, ShardName::new(segment, shard))));
    }
}

pub(super) fn is_same_file(one: &Shard, other: &Shard) -> bool {
    (one.disk, one.node, one.generation) == (other.disk, other.node, other.generation)
}

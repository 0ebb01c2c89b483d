//! The table of segments, all of which are kept in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use super::layout::Layout;
use super::shard::ShardName;
use super::writer::Writer;
use super::{Result, Store};
use crate::disk::DiskId;
use crate::meta::records::{SegmentId, SegmentRecord, Shard};

pub struct Segment {
    pub id: SegmentId,
    layout: RwLock<Arc<Layout>>,
    /// Present until it is sealed and all its bytes are on the disks.
    pub(super) writer: Mutex<Option<Writer>>,
    /// Appends that no extent points at yet.
    pub(super) appends_in_flight: AtomicUsize,
}

impl Segment {
    pub fn layout(&self) -> Arc<Layout> {
        self.layout.read().clone()
    }

    pub fn is_open(&self) -> bool {
        self.writer.lock().is_some()
    }
}

#[derive(Default)]
pub(super) struct Table {
    segments: BTreeMap<SegmentId, Arc<Segment>>,
    pub stored_bytes: BTreeMap<DiskId, u64>,
    pub footprint: u64,
    /// Those that a commit has left with no reference. An open one may have gained some since.
    emptied: BTreeSet<SegmentId>,
    /// Grows when the health of the segments may have changed.
    pub version: u64,
}

impl Table {
    fn count(&mut self, layout: &Layout, change: fn(u64, u64) -> u64) {
        self.footprint = change(self.footprint, layout.footprint());
        for (_, shard) in layout.shards() {
            let stored = self.stored_bytes.entry(shard.disk).or_default();
            *stored = change(*stored, shard.held_bytes);
        }
    }

    pub fn insert(&mut self, layout: Arc<Layout>, writer: Option<Writer>) -> Arc<Segment> {
        self.count(&layout, u64::wrapping_add);
        let id = layout.id;
        let segment =
            Segment { id, layout: layout.into(), writer: writer.into(), appends_in_flight: 0.into() };
        self.segments.entry(id).or_insert(Arc::new(segment)).clone()
    }
}

/// What was found wrong with a shard.
#[derive(Clone, Copy)]
pub enum Damage {
    BadBlocks,
    /// It has only this many bytes, or none that can be trusted.
    Short(u64),
}

impl Store {
    pub fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.table.read().segments.get(&id).cloned()
    }

    /// The oldest first.
    pub fn segments(&self) -> Vec<Arc<Segment>> {
        self.table.read().segments.values().cloned().collect()
    }

    pub fn stored_on(&self, disk: DiskId) -> u64 {
        self.table.read().stored_bytes.get(&disk).copied().unwrap_or(0)
    }

    pub(super) fn note_emptied(&self, mut emptied: Vec<SegmentId>) {
        let mut table = self.table.write();
        emptied.retain(|id| table.segments.contains_key(id));
        table.emptied.extend(emptied);
    }

    /// The file bytes that the segments with no live bytes could hold.
    pub(super) fn dead_footprint(&self) -> u64 {
        let emptied: Vec<_> = self.table.read().emptied.iter().copied().collect();
        let is_dead =
            |id: &SegmentId| self.meta.read(|view| view.usage(*id)).is_ok_and(|usage| usage.referenced == 0);
        let (dead, revived): (Vec<_>, Vec<_>) = emptied.into_iter().partition(is_dead);
        for id in revived {
            self.table.write().emptied.remove(&id);
        }
        dead.into_iter().filter_map(|id| Some(self.segment(id)?.layout().footprint())).sum()
    }

    /// Changes a segment's record as of the next commit, which also deletes shards it no longer names.
    pub(super) fn update(&self, segment: &Segment, change: impl FnOnce(&Layout, &mut SegmentRecord)) {
        let mut table = self.table.write();
        let before = segment.layout();
        let mut record = before.record.clone();
        change(&before, &mut record);
        if record == before.record || !table.segments.contains_key(&segment.id) {
            return;
        }
        let code = self.codes.lock().get(&record.code).cloned().expect("codes are registered before use");
        let after = Layout::new(self.disks.pool, segment.id, record, code);
        table.count(&before, u64::wrapping_sub);
        table.count(&after, u64::wrapping_add);
        let is_whole = |layout: &Layout| {
            !layout.record.unreadable && layout.nodes_where(|shard| !layout.is_sound(shard)) == 0
        };
        let is_kept = |old: &Shard| after.shards().any(|(_, new)| is_same_file(old, new));
        let replaced: Vec<_> =
            before.shards().map(|(_, shard)| *shard).filter(|shard| !is_kept(shard)).collect();
        let only_grew =
            is_whole(&before) && is_whole(&after) && before.data_bytes() > 0 && replaced.is_empty();
        table.version += u64::from(!only_grew || before.record.code != after.record.code);
        *segment.layout.write() = after.clone();
        self.unsaved.lock().segments.insert(segment.id, after);
        self.doom(segment.id, &replaced);
        self.commit_wanted.signal();
    }

    fn doom(&self, segment: SegmentId, doomed: &[Shard]) {
        self.moves.fetch_add(doomed.len() as u64, SeqCst);
        self.unsaved
            .lock()
            .doomed
            .extend(doomed.iter().map(|shard| (shard.disk, ShardName::new(segment, shard))));
    }

    /// Records damage for heal to repair, unless the shard has been replaced meanwhile.
    pub(super) fn report_damage(&self, segment: SegmentId, bad: &Shard, damage: Damage) {
        let Some(segment) = self.segment(segment) else { return };
        self.update(&segment, |_, record| {
            for shard in record.shards.iter_mut().flatten().filter(|shard| is_same_file(shard, bad)) {
                match damage {
                    Damage::BadBlocks => shard.damaged = true,
                    Damage::Short(bytes) => shard.held_bytes = shard.held_bytes.min(bytes),
                }
                if let Some(disk) = self.disks.get(shard.disk) {
                    disk.counters.checksum_errors.fetch_add(1, SeqCst);
                }
            }
        });
    }

    pub fn set_unreadable(&self, segment: &Segment, unreadable: bool) {
        self.update(segment, |_, record| record.unreadable = unreadable);
    }

    /// Drops a segment if nothing points into it, or ever can again. The caller holds the
    /// maintenance lock. Its shards are deleted once a commit has said that they are dead.
    pub fn retire_if_dead(&self, segment: &Segment) -> Result<bool> {
        if segment.is_open()
            || segment.appends_in_flight.load(SeqCst) > 0
            || self.meta.read(|view| view.is_referenced(segment.id))?
        {
            return Ok(false);
        }
        let mut table = self.table.write();
        if table.segments.remove(&segment.id).is_none() {
            return Ok(false);
        }
        let layout = segment.layout();
        table.count(&layout, u64::wrapping_sub);
        table.version += 1;
        table.emptied.remove(&segment.id);
        self.space.freeing_bytes.fetch_add(layout.footprint(), SeqCst);
        self.unsaved.lock().retired.insert(segment.id);
        self.doom(segment.id, &layout.shards().map(|(_, shard)| *shard).collect::<Vec<_>>());
        self.commit_wanted.signal();
        Ok(true)
    }
}

fn is_same_file(one: &Shard, other: &Shard) -> bool {
    (one.disk, one.node, one.generation) == (other.disk, other.node, other.generation)
}

//! The table of segments, which every other part of the store shares, and the arithmetic of their layout.
//!
//! A *segment* is a run of file bytes that was cut into stripes and encoded. Each disk that has a part
//! of it keeps that part in one file, a *shard*. All segments are held in memory.
//!
//! What always holds here:
//! - A layout is never changed, only replaced, so a reader can use the one that it has without a lock.
//! - A change reaches the journal with the next commit, and a shard that the change leaves dead is
//!   deleted only after that commit.

pub(super) mod block;
mod catalog;
pub(super) mod codec;
mod fresh;
pub(super) mod geometry;
mod layout;
pub mod locate;
pub mod rediscover;
mod segment;
mod shape;
pub mod shard;
mod table;
pub(super) mod tags;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

pub use self::catalog::Catalog;
use self::catalog::{Change, Contents};
pub(super) use self::fresh::Waiting;
use self::geometry::Cells;
pub use self::layout::{Layout, MAX_RUNS};
pub(super) use self::segment::Unsynced;
pub use self::segment::{Pin, Segment};
pub(super) use self::shape::Transition;
pub use self::shape::{NamedCode, Shape};
use self::shard::ShardName;
pub(super) use self::table::Deaths;
use self::table::{Table, is_same_file};
use super::error::{Error, Result};
use crate::disk::features::LARGE_CELLS;
use crate::disk::{DiskId, Disks, Features};
use crate::event::Event;
use crate::meta::records::{CodeRecord, Extent, PoolRecord, SegmentId, SegmentRecord, Shard};
use crate::meta::{self, Meta, View, encode, frames, key};

/// The numbers from here on are those of stages, which no commit ever points into.
const FIRST_STAGE: SegmentId = 1 << 63;

/// What was found wrong with a shard.
#[derive(Clone, Copy)]
pub(super) enum Damage {
    BadBlocks,
    /// The shard has only this many bytes, or none that can be trusted.
    Short(u64),
}

pub struct Segments {
    pub(super) disks: Arc<Disks>,
    pub(super) meta: Arc<Meta>,
    pub catalog: Catalog,
    /// Signalled when a segment or the shape has changed, as one does at nearly every `fsync`.
    pub changed: Arc<Event>,
    table: RwLock<Table>,
    /// The segment that only memory has, if there is one now, and how many of those there have been.
    stage: RwLock<(Option<Arc<Segment>>, u64)>,
    moves: AtomicU64,
    last_id: Mutex<u64>,
    has_slow_change: AtomicBool,
}

impl Segments {
    /// Makes the empty table of a pool that has no records yet.
    pub(super) fn create(
        disks: Arc<Disks>,
        meta: Arc<Meta>,
        record: PoolRecord,
        code: CodeRecord,
    ) -> Result<Self> {
        Ok(Self::new(disks, meta, Contents::of_new_pool(record, code)?, Table::default()))
    }

    pub(super) fn load(disks: Arc<Disks>, meta: Arc<Meta>) -> Result<Self> {
        let (contents, table) = meta.read(|view| {
            let (contents, mut table) = (Contents::load(view)?, Table::default());
            for entry in view.scan(key::Table::Segment.under(&[]), false) {
                let ([id], record): (_, SegmentRecord) = entry?;
                let code = contents.code(record.code).filter(|code| Layout::is_plausible(&record, code));
                let layout = Layout::new(disks.pool, id, record, code.ok_or(meta::Error::Malformed)?);
                table.insert(layout, &contents.shape, false);
            }
            Result::Ok((contents, table))
        })?;
        Ok(Self::new(disks, meta, contents, table))
    }

    fn new(disks: Arc<Disks>, meta: Arc<Meta>, contents: Contents, table: Table) -> Self {
        let changed = Arc::<Event>::default();
        let catalog = Catalog::new(disks.clone(), changed.clone(), contents);
        Self {
            disks,
            meta,
            catalog,
            changed,
            table: table.into(),
            stage: RwLock::default(),
            moves: 0.into(),
            last_id: 0.into(),
            has_slow_change: false.into(),
        }
    }

    /// The disks, clouds and code that new segments are written with.
    pub fn shape(&self) -> Arc<Shape> {
        self.catalog.shape()
    }

    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        if id >= FIRST_STAGE {
            return self.stage.read().0.clone().filter(|stage| stage.id == id);
        }
        self.with_shards(id)
    }

    /// Like [`Segments::get`], but never the stage.
    pub(super) fn with_shards(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.table.read().by_id.get(&id).cloned()
    }

    pub(super) fn layout(&self, id: SegmentId) -> Option<Arc<Layout>> {
        self.get(id).map(|segment| segment.layout())
    }

    /// Reads from a segment that is not in the table. That fails unless its bytes are staged or carried.
    /// Such bytes stay for as long as an extent in the `view` points at them.
    pub(super) fn read_without_shards(&self, view: &View, extent: Extent, into: &mut [u8]) -> Result<()> {
        let is_read = match self.get(extent.segment) {
            Some(stage) => stage.unsynced().copy_all_out(extent.offset, into),
            None => view.read_carried(extent, into)?,
        };
        if is_read { Ok(()) } else { Err(Error::Unreadable { bad_blocks: false }) }
    }

    /// The stored bytes that a read of these logical ones needs. None unless all of them are on the disks.
    pub fn stored_range(&self, layout: &Layout, logical: Range<u64>) -> Option<Range<u64>> {
        locate::stored_range(&self.meta, layout, logical)
    }

    /// Like [`Segments::stored_range`], for those of the extent's bytes that are on the disks.
    pub fn stored_part(&self, layout: &Layout, extent: &Extent) -> Range<u64> {
        self.stored_range(layout, extent.offset..extent.end().min(layout.logical_bytes())).unwrap_or(0..0)
    }

    /// Every segment, the oldest first.
    pub fn all(&self) -> Vec<Arc<Segment>> {
        self.table.read().by_id.values().cloned().collect()
    }

    /// The segments on the fast disks, the oldest first.
    pub fn on_tier(&self) -> Vec<Arc<Segment>> {
        let table = self.table.read();
        table.on_tier.iter().filter_map(|id| table.by_id.get(id).cloned()).collect()
    }

    pub(super) fn is_on_tier(&self, id: SegmentId) -> bool {
        self.table.read().on_tier.contains(&id)
    }

    pub(super) fn count_on_tier(&self) -> usize {
        self.table.read().on_tier.len()
    }

    /// The oldest of the segments on the fast disks that pass `test`, which must not look up a segment.
    pub(super) fn first_on_tier(&self, test: impl Fn(&Layout) -> bool) -> Option<Arc<Segment>> {
        let table = self.table.read();
        table
            .on_tier
            .iter()
            .filter_map(|id| table.by_id.get(id))
            .find(|segment| test(&segment.layout()))
            .cloned()
    }

    /// The segments on the fast disks that a commit has left with no reference.
    pub(super) fn emptied_on_tier(&self) -> Vec<Arc<Segment>> {
        let table = self.table.read();
        table.emptied.intersection(&table.on_tier).filter_map(|id| table.by_id.get(id).cloned()).collect()
    }

    /// The size of one copy of all that is on the fast disks. The slow disks keep room for that many file bytes.
    pub(super) fn stored_on_tier(&self) -> u64 {
        self.table.read().tier_bytes
    }

    /// Whether a commit since the last call has recorded a change to a segment on the slow disks.
    pub(super) fn take_slow_change(&self) -> bool {
        self.has_slow_change.swap(false, SeqCst)
    }

    /// The live file bytes that only the fast disks have.
    pub fn pending_bytes(&self) -> u64 {
        let live = |segment: &Arc<Segment>| {
            self.meta.read(|view| view.usage(segment.id)).map_or(0, |usage| usage.live)
        };
        self.on_tier().iter().map(live).sum()
    }

    pub fn stored_on(&self, disk: DiskId) -> u64 {
        self.table.read().stored_bytes.get(&disk).copied().unwrap_or(0)
    }

    /// The file bytes that the room of all segments could hold.
    pub(super) fn footprint(&self) -> u64 {
        self.table.read().footprint
    }

    /// The part of [`Segments::footprint`] that is in segments with no live bytes.
    pub(super) fn dead_footprint(&self) -> u64 {
        let emptied: Vec<_> = self.table.read().emptied.iter().copied().collect();
        let is_dead =
            |id: &SegmentId| self.meta.read(|view| view.usage(*id)).is_ok_and(|usage| usage.referenced == 0);
        let (dead, revived): (Vec<_>, Vec<_>) = emptied.into_iter().partition(is_dead);
        for id in revived {
            self.table.write().emptied.remove(&id);
        }
        dead.into_iter().filter_map(|id| Some(self.layout(id)?.footprint())).sum()
    }

    /// The footprint of all the segments that this mount has retired.
    pub(super) fn retired_footprint(&self) -> u64 {
        self.table.read().retired_footprint
    }

    /// Grows when the health of some segment may have changed.
    pub(super) fn version(&self) -> u64 {
        self.table.read().version
    }

    /// Grows before bytes vanish from where a reader may have found them.
    pub(super) fn moves(&self) -> u64 {
        self.moves.load(SeqCst)
    }

    pub(super) fn note_move(&self) {
        self.moves.fetch_add(1, SeqCst);
    }

    /// A number that no segment or shard generation has had, even one that a crash left uncommitted.
    pub(super) fn next_id(&self) -> Result<u64> {
        let (epoch, mut last) = (self.meta.epoch(), self.last_id.lock());
        if epoch >= FIRST_STAGE >> 32 || *last as u32 == u32::MAX {
            return Err(Error::ReadOnly("this mount has used up its segment numbers; mount again".into()));
        }
        *last = (*last).max(epoch << 32) + 1;
        Ok(*last)
    }

    pub(super) fn last_id(&self) -> u64 {
        *self.last_id.lock()
    }

    /// The journal hears of a new segment only once some of its bytes are durable.
    pub(super) fn add_open(&self, layout: Arc<Layout>) -> Arc<Segment> {
        let shape = self.shape();
        self.table.write().insert(layout, &shape, true)
    }

    /// Makes a segment with no shards, in place of any earlier one. Reads find it, but no job does.
    pub(super) fn open_stage(&self) -> Arc<Segment> {
        let code = self.shape().code.clone();
        let record = SegmentRecord {
            salt: 0,
            code: code.number,
            cell_bytes: geometry::MIN_CELL_BYTES as u32,
            runs: Vec::new(),
            shards: vec![None; code.nodes()],
            unreadable: false,
            secret: Default::default(),
            logical_runs: Vec::new(),
        };
        let (stage, count) = &mut *self.stage.write();
        *count += 1;
        let layout = Layout::new(self.disks.pool, FIRST_STAGE + *count, record, code);
        stage.insert(Arc::new(Segment::new(layout, true))).clone()
    }

    /// The caller has seen to it that no extent points into the stage.
    pub(super) fn close_stage(&self) {
        self.stage.write().0 = None;
    }

    /// Changes a segment's record as of the next commit, which also deletes the shards that it no longer names.
    /// `change` runs under the table's lock, so it must not look up a segment.
    pub(super) fn update(&self, segment: &Segment, change: impl FnOnce(&Layout, &mut SegmentRecord)) {
        let mut table = self.table.write();
        let before = segment.layout();
        let mut record = before.record.clone();
        change(&before, &mut record);
        if record == before.record || !table.by_id.contains_key(&segment.id) {
            return;
        }
        let code = self.catalog.code(record.code).expect("codes are registered before use");
        if table.replace(segment, Layout::new(self.disks.pool, segment.id, record, code)) {
            self.note_move();
        }
        drop(table);
        self.changed.signal();
    }

    /// Records damage for heal to repair, unless the shard has been replaced meanwhile.
    pub(super) fn report_damage(&self, segment: SegmentId, bad: &Shard, damage: Damage) {
        let Some(segment) = self.get(segment) else { return };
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

    /// Records whether bad blocks have defeated a read of the segment's live bytes.
    pub fn set_unreadable(&self, segment: &Segment, unreadable: bool) {
        self.update(segment, |_, record| record.unreadable = unreadable);
    }

    /// Drops a segment if nothing points into it, or ever can again, and tells whether it did.
    pub(super) fn retire_if_dead(&self, segment: &Segment) -> Result<bool> {
        if segment.is_open()
            || segment.is_pinned()
            || self.meta.read(|view| view.is_referenced(segment.id))?
        {
            return Ok(false);
        }
        // Counted first: a reader that finds the segment gone must also find that it should look again.
        self.note_move();
        let was_there = self.table.write().remove(segment);
        self.changed.signal();
        Ok(was_there)
    }

    /// Whether the next commit has segments or a shape to record, or shards to delete.
    pub(super) fn has_unsaved(&self) -> bool {
        let table = self.table.read();
        !table.unsaved.is_empty() || !table.deaths.shards.is_empty() || self.catalog.has_unsaved()
    }

    pub(super) fn deaths(&self) -> Deaths {
        self.table.read().deaths.clone()
    }

    /// The records that a commit adds to the files' own, and the shape that it leaves the pool in. That
    /// commit also takes on any feature that the records need.
    pub(super) fn take_unsaved(&self, deaths: &Deaths) -> (Vec<Change>, Arc<Shape>) {
        let mut table = self.table.write();
        let (layouts, grown) =
            (std::mem::take(&mut table.unsaved), std::mem::take(&mut table.unsaved_frames));
        drop(table);
        for (segment, layout) in grown.iter().filter_map(|(id, segment)| Some((segment, layouts.get(id)?))) {
            if !deaths.segments.contains(&segment.id) {
                self.save_frames(segment, layout);
            }
        }
        if layouts.values().any(|layout| layout.geometry.cells() == Cells::Large) {
            let feature = Features::from_iter([LARGE_CELLS]);
            if self.meta.features().add(&feature) {
                self.meta.take_on(&feature);
            }
        }
        let key = |id: &SegmentId| key::Table::Segment.key(&[*id]);
        let mut records: Vec<_> = (layouts.values())
            .filter(|layout| layout.data_bytes() > 0)
            .map(|layout| (key(&layout.id), Some(encode(&layout.record))))
            .chain(deaths.segments.iter().map(|id| (key(id), None)))
            .collect();
        // The shape is taken after the segments, so that it has every code and disk that they name.
        let shape = self.catalog.take_unsaved(&mut records);
        let is_slow = |layout: &Arc<Layout>| layout.data_bytes() > 0 && !layout.is_on_tier(&shape);
        self.has_slow_change.fetch_or(layouts.values().any(is_slow), SeqCst);
        (records, shape)
    }

    /// Gives the commit under way the tables of the layout's new runs. Reads use those from then on.
    fn save_frames(&self, segment: &Segment, layout: &Layout) {
        let fresh = segment.fresh();
        let runs = layout.runs_in(fresh.range()).map(|run| fresh.stored_in(&run.logical));
        let tables = runs.flat_map(|run| frames::records(segment.id, &run)).collect();
        drop(fresh);
        self.meta.add_to_commit(tables);
        segment.fresh().forget_before(layout.logical_bytes());
    }

    /// Notes the segments that a commit has left with no reference, so that their room counts as free.
    pub(super) fn note_emptied(&self, mut emptied: Vec<SegmentId>) {
        let mut table = self.table.write();
        emptied.retain(|id| table.by_id.contains_key(id));
        table.emptied.extend(emptied);
    }

    /// Forgets the deaths that a durable commit has recorded. Deleting their shards is left to the caller.
    pub(super) fn forget(&self, deaths: &Deaths) {
        let mut table = self.table.write();
        table.deaths.segments.retain(|id| !deaths.segments.contains(id));
        table.deaths.unburied.retain(|id| !deaths.unburied.contains(id));
        table.deaths.shards.retain(|shard| !deaths.shards.contains(shard));
    }

    /// Queues the deletion of a shard that no commit names. If its disk is away, the inventory on the
    /// disk's return deletes it.
    pub(super) fn delete_shard(&self, disk: DiskId, name: ShardName) {
        if let Some(link) = self.disks.online_link(disk) {
            link.remove_shard(name.path());
        }
    }
}

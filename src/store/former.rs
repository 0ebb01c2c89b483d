//! The store's former methods, until their callers have moved to its parts.

use std::collections::VecDeque;

use super::*;
use crate::disk::{DiskId, Link};

pub struct FormerLock(pub(super) Arc<Repair>);

impl FormerLock {
    pub fn lock(&self) -> Maintenance<'_> {
        self.0.maintain()
    }
}

impl Store {
    pub fn commit_wanted(&self) -> &crate::event::Event {
        &self.segments.commit_wanted
    }
    pub fn seal_streams(&self, _: impl Fn(&()) -> bool) {
        self.writing.seal_all()
    }
    pub fn advance_inventory(&self, i: &mut Inventory, d: std::time::Instant) -> Result<bool> {
        i.advance(d)
    }
    pub fn retire_if_dead(&self, s: &Segment) -> Result<bool> {
        self.repair.assume_held().retire_if_dead(s)
    }
    pub fn rebuild(
        &self,
        s: &Segment,
        c: &Arc<NamedCode>,
        f: &[Fate],
        r: bool,
        p: &Pacer,
    ) -> Result<Rebuilt> {
        self.repair.assume_held().rebuild(s, c, f, r, p)
    }
    pub fn relocate(&self, s: &[Arc<Segment>], r: bool, p: &Pacer) -> Result<u64> {
        self.moving.relocate(&self.repair.assume_held(), s, r, p)
    }
    pub fn reclaim(
        &self,
        mut v: VecDeque<Victim>,
        is_enough: impl Fn() -> bool,
        p: &Pacer,
    ) -> Result<Reclaimed> {
        let mut reclaimed = Reclaimed::default();
        while !v.is_empty() && !is_enough() {
            self.moving.reclaim_round(&self.repair.maintain(), &mut v, &mut reclaimed, p)?;
        }
        Ok(reclaimed)
    }
    pub fn defragment(&self, mut s: VecDeque<Stretch>, p: &Pacer) -> Result<u64> {
        let mut moved = 0;
        while !s.is_empty() {
            moved += self.moving.defragment_round(&mut s, p)?;
        }
        Ok(moved)
    }
    pub fn shape(&self) -> Arc<Shape> {
        self.segments.shape()
    }
    pub fn segment(&self, id: u64) -> Option<Arc<Segment>> {
        self.segments.get(id)
    }
    pub fn segments(&self) -> Vec<Arc<Segment>> {
        self.segments.all()
    }
    pub fn stored_on(&self, id: DiskId) -> u64 {
        self.segments.stored_on(id)
    }
    pub fn set_unreadable(&self, s: &Segment, u: bool) {
        self.segments.set_unreadable(s, u)
    }
    pub fn register_code(&self, r: CodeRecord) -> Result<Arc<NamedCode>> {
        self.segments.catalog.register_code(r)
    }
    pub fn lineage_for(&self, s: &crate::code::CodeSpec) -> u32 {
        self.segments.catalog.lineage_for(s)
    }
    pub fn unused_lineage(&self) -> u32 {
        self.segments.catalog.unused_lineage()
    }
    pub fn force_quorum(&self, n: usize) {
        self.segments.catalog.force_quorum(n)
    }
    pub fn check_writable(&self) -> Result<()> {
        self.writability.check()
    }
    pub fn has_epoch(&self) -> bool {
        self.writability.has_epoch()
    }
    pub fn members(&self) -> Vec<DiskId> {
        self.writability.members()
    }
    pub fn close_for_writing(&self, r: String) {
        self.writability.close(r)
    }
    pub fn open_for_writing(&self) -> Result<()> {
        self.writing.open()
    }
    pub fn commit(&self) -> Result<()> {
        self.writing.commit()
    }
    pub fn sync(&self) -> Result<()> {
        self.writing.sync()
    }
    pub fn finish_checkpoint(&self) -> Result<()> {
        self.writing.finish_checkpoint()
    }
    pub fn close_segment(&self, s: &Segment) -> Result<()> {
        self.writing.close_segment(s)
    }
    pub fn change_shape(&self, c: impl FnOnce(&mut PoolRecord)) -> Result<()> {
        self.writing.change_shape(c)
    }
    pub fn is_buffer_full(&self) -> bool {
        self.writing.is_buffer_full()
    }
    pub fn has_uncommitted(&self) -> bool {
        self.writing.has_uncommitted()
    }
    pub fn has_no_room_to_commit(&self) -> bool {
        self.writing.has_no_room_to_commit()
    }
    pub fn settle(&self) {
        self.space.settle()
    }
    pub fn measure(&self) {
        self.space.measure()
    }
    pub fn room(&self) -> Room {
        self.space.room()
    }
    pub fn room_with(&self, a: &[(DiskId, crate::disk::Capacity)]) -> Room {
        self.space.room_with(a)
    }
    pub fn available(&self, c: Claim) -> u64 {
        self.space.available(c)
    }
    pub fn writable_bytes(&self, l: u64) -> u64 {
        self.space.writable_bytes(l)
    }
    pub fn reclaimable(&self, l: u64) -> u64 {
        self.space.reclaimable(l)
    }
    pub fn assess(&self) -> Result<Assessment> {
        self.repair.health.assess()
    }
    pub fn margin_of(&self, l: &Layout) -> Option<usize> {
        self.repair.health.margin_of(l)
    }
    pub fn is_lost(&self, l: &Layout, s: &crate::meta::records::Shard) -> bool {
        self.repair.health.is_lost(l, s)
    }
    pub fn note_behind(&self, d: DiskId) {
        self.repair.health.note_behind(d)
    }
    pub fn present_nodes(&self, l: &Layout) -> crate::code::NodeSet {
        self.repair.health.present_nodes(l)
    }
    pub fn column_costs(&self, l: &Layout) -> Vec<Option<u32>> {
        self.repair.health.column_costs(l)
    }
    pub fn verify(&self, l: &Arc<Layout>, p: &Pacer) -> Result<()> {
        self.repair.verify(l, p)
    }
    pub fn is_worth_copying(&self, l: &Layout) -> bool {
        self.repair.is_worth_copying(l)
    }
    pub fn sweep(&self, d: DiskId, l: &Arc<Link>) -> Result<()> {
        self.repair.sweep(d, l)
    }
    pub fn begin_inventory(&self, d: DiskId, l: &Arc<Link>) -> Inventory {
        self.repair.begin_inventory(d, l)
    }
    pub fn unreadable_in(
        &self,
        s: u64,
        r: &Reader,
        p: &Pacer,
    ) -> Result<Vec<crate::meta::extents::Reference>> {
        self.reading.unreadable_in(s, r, p)
    }
    pub fn salvage(
        &self,
        r: &Reader,
        e: crate::meta::records::Extent,
        i: &mut [u8],
    ) -> Result<Vec<std::ops::Range<usize>>> {
        self.reading.salvage(r, e, i)
    }
    pub fn read_file(&self, r: &Reader, n: u64, s: u64, i: &mut [u8]) -> Result<()> {
        self.reading.read_file(r, n, s, i)
    }
    pub fn note_mounted(&self) {
        self.activity.note_mounted()
    }
    pub fn is_in_use(&self) -> bool {
        self.activity.is_in_use()
    }
    pub fn find_victims(&self, t: Thrift) -> Result<VecDeque<Victim>> {
        self.moving.find_victims(t)
    }
    pub fn find_scattered(&self, p: &Pacer) -> Result<VecDeque<Stretch>> {
        self.moving.find_scattered(p)
    }
}

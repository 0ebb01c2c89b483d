//! Room that `fallocate` has set aside: which holes of which files have yet to be written.
//!
//! The store only counts the bytes. None of this is recorded, so it ends with the mount.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::error::{Errno, Result};
use super::ranges::Ranges;
use super::tables::Tables;
use crate::meta::records::Ino;
use crate::store::{self, Claim, Store};

/// A range takes memory but almost no room, so their number needs a limit of its own.
const MAX_RANGES: usize = 1 << 22;
/// The kernel writes back whole pages, so a first writing can bring along a written page at each end.
const EDGE_BYTES: u64 = 8 << 10;

#[derive(Default)]
struct Shares {
    files: HashMap<Ino, Ranges>,
    bytes: u64,
    ranges: usize,
}

impl Shares {
    /// Returns by how many bytes the file's share has grown or shrunk.
    fn change(&mut self, ino: Ino, change: impl FnOnce(&mut Ranges)) -> u64 {
        let mut ranges = self.files.remove(&ino).unwrap_or_default();
        let (bytes, count) = (ranges.bytes(), ranges.count());
        change(&mut ranges);
        (self.bytes, self.ranges) =
            (self.bytes - bytes + ranges.bytes(), self.ranges - count + ranges.count());
        let difference = ranges.bytes().abs_diff(bytes);
        if ranges.bytes() > 0 {
            self.files.insert(ino, ranges);
        }
        difference
    }

    fn bytes_in(&self, ino: Ino, range: &Range<u64>) -> u64 {
        self.files.get(&ino).map_or(0, |ranges| ranges.bytes_in(range))
    }
}

pub(super) struct SetAside {
    tables: Tables,
    store: Arc<Store>,
    shares: Mutex<Shares>,
}

impl SetAside {
    pub fn new(tables: Tables, store: Arc<Store>) -> Self {
        Self { tables, store, shares: Mutex::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.shares.lock().bytes
    }

    pub fn bytes_for(&self, ino: Ino) -> u64 {
        self.shares.lock().files.get(&ino).map_or(0, Ranges::bytes)
    }

    fn holes_in(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        self.tables.read(|view| {
            let (mut holes, mut at) = (Vec::new(), range.start);
            for found in view.extents_from(ino, range.start) {
                let Some(mapping) = found?.within(range) else { break };
                holes.extend((at < mapping.start).then_some(at..mapping.start));
                at = mapping.end();
            }
            holes.extend((at < range.end).then_some(at..range.end));
            Ok(holes)
        })
    }

    /// Sets room aside for all of the holes in `range`, or for none.
    pub fn add(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let holes = self.holes_in(ino, range)?;
        let shares = self.shares.lock();
        let lacking = |hole: &Range<u64>| hole.end - hole.start - shares.bytes_in(ino, hole);
        let holes: Vec<_> = holes.into_iter().filter(|hole| lacking(hole) > 0).collect();
        let wanted = holes.iter().map(lacking).sum();
        if wanted == 0 {
            return Ok(());
        }
        if shares.ranges + holes.len() > MAX_RANGES {
            return Err(Errno::NOSPC.into());
        }
        drop(shares);
        self.store.admission.set_aside(wanted)?;
        let mut shares = self.shares.lock();
        let added = shares.change(ino, |ranges| holes.iter().for_each(|hole| ranges.insert(hole)));
        self.store.admission.release_set_aside(wanted.saturating_sub(added));
        Ok(())
    }

    /// Gives up the room of a range that has been written, punched or cut off.
    pub fn release(&self, ino: Ino, range: &Range<u64>) {
        let mut shares = self.shares.lock();
        if shares.files.contains_key(&ino) {
            self.store.admission.release_set_aside(shares.change(ino, |ranges| ranges.remove(range)));
        }
    }

    /// Takes the room for a write, from what was set aside for it as far as that goes.
    pub fn reserve_for_write(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let mut covered = self.shares.lock().bytes_in(ino, range);
        let rest = range.end - range.start - covered;
        match if rest > 0 { self.store.admission.reserve(Claim::FileBytes, rest) } else { Ok(()) } {
            Err(store::Error::NoSpace) if rest <= EDGE_BYTES.min(covered) => covered += rest,
            reserved => reserved?,
        }
        if covered > 0 {
            self.store.admission.reserve(Claim::SetAside, covered)?;
        }
        Ok(())
    }
}

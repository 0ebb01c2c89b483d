//! Where each of the cache's entries is, in 12 bytes of memory for each.
//!
//! Only part of a name is kept, so a look-up may find another name's entry. Its reader verifies the bytes
//! anyway. Deleting a file does not search for its entries: they are skipped, and dropped when their room is needed.

use std::ops::Range;

/// How many parts a name can have. An entry holds some consecutive ones.
pub const PARTS: usize = 16;
/// Entries begin at multiples of this.
pub const ALIGNMENT_BYTES: usize = 16;
const BUCKETS: usize = 1 << 15;
/// Buckets grow by this many entries, since doubling would waste up to half of the memory.
const GROWTH: usize = 8;

/// An entry's offset in its file (24 bits), and its first and last parts (4 bits each).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place(pub u32);

impl Place {
    pub fn new(offset: u64, parts: &Range<usize>) -> Self {
        Self(((offset / ALIGNMENT_BYTES as u64) << 8) as u32 | (parts.start << 4 | (parts.end - 1)) as u32)
    }

    pub fn offset(self) -> u64 {
        u64::from(self.0 >> 8) * ALIGNMENT_BYTES as u64
    }

    pub fn parts(self) -> Range<usize> {
        self.0 as usize >> 4 & (PARTS - 1)..(self.0 as usize & (PARTS - 1)) + 1
    }
}

#[derive(Clone, Copy)]
struct Entry {
    /// The name's upper half. Its lowest bits have chosen the bucket.
    check: u32,
    file: u32,
    place: Place,
}

#[derive(Default)]
pub struct Index {
    /// Empty until the first entry, since only fast disks have any. In a bucket the newest comes last.
    buckets: Vec<Vec<Entry>>,
}

fn split(name: u64) -> (usize, u32) {
    (name as usize % BUCKETS, (name >> 32) as u32)
}

impl Index {
    pub fn insert(&mut self, name: u64, file: u32, place: Place, exists: impl Fn(u32) -> bool) {
        self.buckets.resize_with(BUCKETS, Vec::new);
        let (bucket, check) = split(name);
        let bucket = &mut self.buckets[bucket];
        if bucket.len() == bucket.capacity() {
            bucket.retain(|entry| exists(entry.file));
            bucket.reserve_exact(GROWTH.min(bucket.len() + 1));
        }
        bucket.push(Entry { check, file, place });
    }

    /// The files and places of a name's entries, the newest first.
    pub fn entries(&self, name: u64) -> impl Iterator<Item = (u32, Place)> {
        let (bucket, check) = split(name);
        let entries = self.buckets.get(bucket).into_iter().flatten().rev();
        entries.filter(move |entry| entry.check == check).map(|entry| (entry.file, entry.place))
    }

    pub fn remove(&mut self, name: u64, file: u32, place: Place) {
        if let Some(bucket) = self.buckets.get_mut(split(name).0) {
            bucket.retain(|entry| (entry.file, entry.place) != (file, place));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_follows_the_live_entries_however_many_have_passed_through() {
        let (mut index, mut rng) = (Index::default(), fastrand::Rng::with_seed(1));
        let (files_kept, entries_in_file) = (4, BUCKETS);
        for file in 0..10 * files_kept {
            for _ in 0..entries_in_file {
                index.insert(rng.u64(..), file, Place::new(0, &(0..1)), |other| other + files_kept > file);
            }
        }
        let slots: usize = index.buckets.iter().map(Vec::capacity).sum();
        assert!(slots <= files_kept as usize * entries_in_file + 2 * GROWTH * BUCKETS, "{slots}");
        assert_eq!(size_of::<Entry>(), 12);
    }

    #[test]
    fn a_place_keeps_its_offset_and_parts() {
        for (offset, parts) in [(0, 0..1), (16, 0..PARTS), (100 << 20, 15..PARTS), (4096, 3..7)] {
            let place = Place::new(offset, &parts);
            assert_eq!((place.offset(), place.parts()), (offset, parts));
        }
    }
}

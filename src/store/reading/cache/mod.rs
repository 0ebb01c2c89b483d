//! Keeping the blocks that cost a seek on the fast disks, so that reading them again wakes no drive.
//!
//! A block is cached as it is stored, with its content tag, under a name made from its segment's key and
//! its place. A segment's bytes never change, so nothing is ever invalidated: a dead segment's blocks are
//! no longer asked for, and age out. Each block is on one fast disk, in that disk's [`Cache`].
//!
//! What always holds here:
//! - A hit has passed its content tag. Whatever else is wrong with the cache is only a miss.
//! - Only programs' reads look here. Jobs read the shards, which are what they are about.
//! - No read waits for the cache to be written, and none waits long for a fast disk that hangs.

mod habits;

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use self::habits::{Habits, Room, SEEK_BYTES};
use crate::disk::cache::{Cache, Entry, Found, Limits, PARTS};
use crate::disk::reserve::RESERVE_BYTES;
use crate::disk::{Buffer, DiskId, Lane, Link, Pace, Rank};
use crate::meta::records::{DiskRecord, Ino};
use crate::store::segments::geometry::{BAND_BYTES, BLOCK_BYTES, Band, STORED_BLOCK_BYTES, Stripe};
use crate::store::segments::{Layout, Segments};
use crate::store::writability::Writability;

/// The entries of all fast disks together, which take about 100 MiB of memory. A cache that is too large for
/// that many single blocks keeps several in each entry.
const MAX_ENTRIES: usize = 8 << 20;
/// Blocks are dropped while this much waits to be cached.
const MAX_QUEUED_BYTES: u64 = 16 << 20;
/// How long a mount waits for the cache to load, and an unmount for it to be finished.
const PATIENCE: Duration = Duration::from_secs(1);

const _: () = assert!(BAND_BYTES == PARTS * BLOCK_BYTES);

#[derive(Clone, Copy, Debug, Default)]
pub struct CacheUse {
    pub bytes: u64,
    pub hits: u64,
    pub misses: u64,
}

type FastDisks = Arc<[(DiskId, Arc<Link>)]>;

pub struct ReadCache {
    segments: Arc<Segments>,
    writability: Arc<Writability>,
    /// The fast disks that were online at the last [`ReadCache::tend`].
    disks: RwLock<FastDisks>,
    habits: Mutex<Habits>,
    queued_bytes: Arc<AtomicU64>,
    hits: AtomicU64,
    misses: AtomicU64,
}

impl ReadCache {
    pub(in crate::store) fn new(segments: Arc<Segments>, writability: Arc<Writability>) -> Self {
        let (disks, habits, queued_bytes, hits, misses) = Default::default();
        Self { segments, writability, disks, habits, queued_bytes, hits, misses }
    }

    pub fn usage(&self) -> CacheUse {
        let bytes = caches(&self.disks.read()).map(Cache::bytes).sum();
        CacheUse { bytes, hits: self.hits.load(Relaxed), misses: self.misses.load(Relaxed) }
    }

    /// Follows the fast disks as they come and go, and has each fit its cache to its room.
    pub fn tend(&self) {
        let shape = self.segments.shape();
        let online = |disk: &DiskRecord| Some((disk.id, self.segments.disks.online_link(disk.id)?));
        let disks: FastDisks = shape.record.fast_disks().filter_map(online).collect();
        *self.disks.write() = disks.clone();
        let mut loads = Vec::new();
        for (id, link) in &*disks {
            if self.set_limits(*id, link, disks.len()) {
                let own = link.clone();
                loads.push(link.run(Lane::Read, move |backend| {
                    own.cache.load(backend, || own.is_sound());
                    Ok(())
                }));
            }
        }
        let deadline = Instant::now() + PATIENCE;
        loads.iter().for_each(|load| _ = load.wait_until(deadline));
        for (_, link) in disks.iter().filter(|_| self.may_write()) {
            link.change_cache(|cache, backend| cache.trim(backend));
        }
    }

    /// Deletes what was cached before the pool began to be encrypted. Returns the paths of the online fast disks
    /// on which that failed.
    pub fn purge(&self) -> Vec<PathBuf> {
        self.tend();
        let disks = self.disks.read().clone();
        let has_failed = |link: &&Arc<Link>| {
            let cache = link.cache.clone();
            link.run(Lane::Write, move |backend| cache.purge(backend)).wait().is_err()
        };
        disks.iter().map(|(_, link)| link).filter(has_failed).map(|link| link.path.clone()).collect()
    }

    /// Leaves the cache so that the next mount can use all of it. Call it before letting go of the disks.
    pub fn finish(&self) {
        let disks = std::mem::take(&mut *self.disks.write());
        let finish =
            |(_, link): &(DiskId, Arc<Link>)| link.change_cache(|cache, backend| cache.finish(backend));
        let (tickets, deadline): (Vec<_>, _) =
            (disks.iter().map(finish).collect(), Instant::now() + PATIENCE);
        tickets.iter().for_each(|ticket| _ = ticket.wait_until(deadline));
    }

    fn may_write(&self) -> bool {
        self.writability.check().is_ok()
    }

    /// Tells whether the disk's cache has yet to be loaded.
    fn set_limits(&self, id: DiskId, link: &Link, disks: usize) -> bool {
        let journal_bytes = self.segments.meta.summary().journal_bytes + RESERVE_BYTES;
        let taken_bytes = journal_bytes + self.segments.stored_on(id) + link.gauge.unsynced_bytes();
        let shape = self.segments.shape();
        let stays = shape.fast_disks().any(|other| other == id);
        let size_bytes = if stays { shape.record.fast_size().unwrap_or(u64::MAX) } else { 0 };
        let bytes = size_bytes.saturating_sub(taken_bytes);
        link.cache.set_limits(Limits {
            bytes,
            entries: MAX_ENTRIES / disks,
            is_encrypted: self.segments.meta.is_encrypting(),
        })
    }

    /// The cache as one read sees it, if there is any. Nothing is cached through it.
    pub(super) fn visit(&self) -> Option<Visit<'_>> {
        let disks = self.disks.read();
        (!disks.is_empty()).then(|| Visit {
            cache: self,
            disks: disks.clone(),
            rank: None,
            is_for_program: false,
            has_missed: false.into(),
        })
    }

    /// For a program's read of a file of this size.
    pub(super) fn visit_for_read(&self, file: (Ino, u64), read: Range<u64>) -> Option<Visit<'_>> {
        let visit = self.visit()?;
        let room = Room { bytes: visit.room_bytes(), is_full: caches(&visit.disks).all(Cache::is_full) };
        Some(Visit { rank: self.habits.lock().judge(file, read, room), is_for_program: true, ..visit })
    }

    /// For a stretch of a file that has just left the tier in one piece, if reading it would cost a seek.
    pub(super) fn rank_for_moved(&self, ino: Ino, len: u64) -> Option<Rank> {
        if self.habits.lock().is_read_at_random(ino) {
            Some(Rank::Favoured)
        } else {
            (len < SEEK_BYTES).then_some(Rank::OnTrial)
        }
    }
}

fn caches(disks: &FastDisks) -> impl Iterator<Item = &Cache> {
    disks.iter().filter(|(_, link)| link.is_online()).map(|(_, link)| &*link.cache)
}

/// The name of the blocks of a row that lie in one band with `block`. They are the name's parts.
fn name(layout: &Layout, stripe: &Stripe, row: usize, block: usize) -> u64 {
    let place = [stripe.start, row as u64, (block / PARTS) as u64].map(u64::to_le_bytes);
    let hash =
        blake3::Hasher::new_keyed(&layout.key.0).update(b"cache").update(place.as_flattened()).finalize();
    u64::from_le_bytes(hash.as_bytes().as_chunks().0[0])
}

fn parts(blocks: &Range<usize>) -> Range<usize> {
    blocks.start % PARTS..blocks.start % PARTS + blocks.len()
}

/// One read's use of the cache.
pub(super) struct Visit<'a> {
    cache: &'a ReadCache,
    disks: FastDisks,
    /// What the read's blocks are worth, if they are to be cached.
    pub rank: Option<Rank>,
    is_for_program: bool,
    has_missed: AtomicBool,
}

impl Visit<'_> {
    pub fn room_bytes(&self) -> u64 {
        caches(&self.disks).map(Cache::room_bytes).fold(0, u64::saturating_add)
    }

    /// Whether some of the read's bytes had to come from the slow disks.
    pub fn has_missed(&self) -> bool {
        self.has_missed.load(Relaxed)
    }

    /// Bytes that wait on the tier are on the fast disks already.
    pub fn applies_to(&self, layout: &Layout) -> bool {
        !layout.is_on_tier(&self.cache.segments.shape())
    }

    /// Whether a row's blocks of a band are cached.
    pub fn has(&self, layout: &Layout, band: &Band, row: usize) -> bool {
        let name = name(layout, &band.stripe, row, band.blocks.start);
        parts(&band.blocks).all(|part| caches(&self.disks).any(|cache| cache.find(name, part).is_some()))
    }

    /// The rank of the block that holds this stored byte, if it is cached.
    pub fn rank_at(&self, layout: &Layout, offset: u64) -> Option<Rank> {
        let stripe = layout.stripe_at(offset)?;
        let skip = (offset - stripe.start) as usize;
        let block = skip % stripe.cell_bytes / BLOCK_BYTES;
        let name = name(layout, &stripe, skip / stripe.cell_bytes, block);
        caches(&self.disks).filter_map(|cache| Some(cache.find(name, block % PARTS)?.rank)).max()
    }

    /// The first of a row's `wanted` blocks with as many more as one entry has, verified, and perhaps others.
    pub fn get(&self, layout: &Layout, wanted: &Band, row: usize) -> Option<(Band, Buffer)> {
        let name = name(layout, &wanted.stripe, row, wanted.blocks.start);
        let answers =
            |link: &Arc<Link>| link.is_online() && self.cache.segments.disks.pace(link) < Pace::Waking;
        let mut entries: Vec<_> = (self.disks.iter())
            .filter_map(|(_, link)| Some((link, link.cache.find(name, wanted.blocks.start % PARTS)?)))
            .filter(|(link, _)| answers(link))
            .collect();
        entries.sort_by_key(|(_, found)| std::cmp::Reverse(found.rank));
        let hit =
            entries.iter().find_map(|(link, found)| self.read(link, (name, found), layout, wanted, row));
        if self.is_for_program {
            if hit.is_some() { &self.cache.hits } else { &self.cache.misses }.fetch_add(1, Relaxed);
        }
        self.has_missed.fetch_or(hit.is_none(), Relaxed);
        hit
    }

    fn read(
        &self,
        link: &Arc<Link>,
        (name, found): (u64, &Found),
        layout: &Layout,
        wanted: &Band,
        row: usize,
    ) -> Option<(Band, Buffer)> {
        let base = wanted.blocks.start / PARTS * PARTS;
        let held = base + found.parts().start..wanted.stripe.whole().blocks.end.min(base + found.parts().end);
        // An entry that is worth more than its rank is written again, whole, with the newest.
        let is_promoted = self.rank > Some(found.rank);
        let blocks =
            if is_promoted { held.clone() } else { wanted.blocks.start..wanted.blocks.end.min(held.end) };
        let offset = found.offset() + ((blocks.start - held.start) * STORED_BLOCK_BYTES) as u64;
        let band = Band { stripe: wanted.stripe, blocks };
        let read = link.read_cache(found.path(), offset, band.stored_bytes())?;
        let Some(bytes) = read.ok().filter(|bytes| layout.key.are_as_written(bytes, &band, row)) else {
            link.cache.forget(name, found);
            return None;
        };
        if is_promoted {
            self.keep(layout, &band, row, &bytes);
        }
        Some((band, bytes))
    }

    /// The band to read from the slow disks in place of `wanted`, so that a large cache has large entries.
    pub fn widen(&self, wanted: &Band) -> Band {
        let room_bytes = if self.rank.is_some() { self.room_bytes() } else { 0 };
        widen(wanted, room_bytes)
    }

    /// Offers a row's verified blocks of a band.
    pub fn keep(&self, layout: &Layout, band: &Band, row: usize, blocks: &[u8]) {
        let Some(rank) = self.rank.filter(|_| self.cache.may_write()) else { return };
        let (name, parts) = (name(layout, &band.stripe, row, band.blocks.start), parts(&band.blocks));
        let is_known = caches(&self.disks).any(|cache| cache.has(name, parts.clone(), rank));
        let Some((id, link)) = self.disk_for(name).filter(|_| !is_known) else { return };
        let queued = Queued::new(blocks, &self.cache.queued_bytes);
        let is_behind = self.cache.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES;
        if is_behind && self.is_for_program {
            return;
        }
        self.cache.set_limits(*id, link, self.disks.len());
        let entry = Entry { name, parts, rank, is_encrypted: layout.cipher.is_some() };
        let added = link.change_cache(move |cache, backend| cache.add(backend, entry, queued.blocks()));
        if is_behind {
            let _ = added.wait();
        }
    }

    /// Spreads the names over the disks in proportion to their room.
    fn disk_for(&self, name: u64) -> Option<&(DiskId, Arc<Link>)> {
        let mut point = ((u128::from(name) * u128::from(self.room_bytes())) >> 64) as u64;
        self.disks.iter().filter(|(_, link)| link.is_online()).find(|(_, link)| {
            let room_bytes = link.cache.room_bytes();
            let is_chosen = point < room_bytes;
            point = point.saturating_sub(room_bytes);
            is_chosen
        })
    }
}

fn widen(wanted: &Band, room_bytes: u64) -> Band {
    let blocks = room_bytes.div_ceil((MAX_ENTRIES * BLOCK_BYTES) as u64).min(PARTS as u64) as usize;
    let step = blocks.next_power_of_two();
    let end = wanted.blocks.end.next_multiple_of(step).min(wanted.stripe.whole().blocks.end);
    Band { stripe: wanted.stripe, blocks: wanted.blocks.start / step * step..end }
}

/// Blocks on their way to the cache. They count as queued until this is dropped, written or not.
struct Queued(Buffer, Arc<AtomicU64>);

impl Queued {
    fn new(blocks: &[u8], queued_bytes: &Arc<AtomicU64>) -> Self {
        queued_bytes.fetch_add(blocks.len() as u64, Relaxed);
        Self(Buffer::copy_of(blocks), queued_bytes.clone())
    }

    fn blocks(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len() as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::segments::geometry::Geometry;

    #[test]
    fn entries_grow_with_the_room_and_stay_within_their_band_and_cell() {
        let stripe = Geometry { rows: 1, sub_chunks: 1, cell_bytes: 1 << 20 }.stripe(0, 40 * BLOCK_BYTES, 0);
        let widened =
            |block: usize, gib: u64| widen(&Band { stripe, blocks: block..block + 1 }, gib << 30).blocks;
        let expected = [21..22, 21..22, 20..24, 16..32, 16..32];
        assert_eq!([0, 128, 400, 2048, 50_000].map(|gib| widened(21, gib)), expected);
        assert_eq!(widened(35, 2048), 32..40);
    }
}

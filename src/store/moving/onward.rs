//! Moving the bytes that wait on the fast tier on to the slow disks, in order of folder, file and offset.
//!
//! This is relocation, so all that holds for that holds here. A fast segment's shards stay until the slow
//! disks' journal points at the copies.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Instant, SystemTime};

use super::relocate::Relocator;
use crate::meta::key::Table;
use crate::meta::records::{Entry, Extent, Ino, Inode, SegmentId};
use crate::meta::{self, Meta};
use crate::store::error::Result;
use crate::store::pacing::Pacer;
use crate::store::reading::pieces::Piece;
use crate::store::segments::geometry::Cells;
use crate::store::segments::{Layout, Segment};
use crate::store::space::Claim;

/// Each round costs every slow disk a few flushes.
const ROUND_BYTES: u64 = 128 << 20;
/// So many pieces are sorted together, which takes some 40 MiB.
const BATCH_PIECES: usize = 1 << 18;
/// Bytes move on when the tier has so many segments, however little room those take.
const MAX_SEGMENTS: usize = 1 << 14;
/// A file does not record its folder, so up to this many names are searched, a page at a time.
const SEARCHED_NAMES: (usize, usize) = (1 << 21, 4096);
/// A file that is copied by reference while it moves points at the old bytes, and takes another pass.
const MAX_PASSES: u32 = 3;
/// Files of these sizes get large cells, as they do from the stage, so that each lies on one or two disks.
const MEDIUM_FILE_BYTES: std::ops::Range<u64> = 512 << 10..8 << 20;

/// The bytes that were on the tier at one moment, and how far they have come.
pub struct Departure {
    all: Vec<Arc<Segment>>,
    /// The segments that this pass has not come to, and the pieces of those that it has.
    unsorted: VecDeque<Arc<Segment>>,
    pieces: VecDeque<Piece>,
    /// What other departures had moved when the pieces were listed.
    moved_by_others: u64,
    passes: u32,
    moved_before_pass: u64,
    /// The copies, with their files. They are offered to the cache once the tier has its room back.
    to_cache: Vec<(Ino, Extent)>,
    pub moved_bytes: u64,
    /// The files that had some bytes moved.
    pub files: BTreeSet<Ino>,
}

impl Departure {
    pub(super) fn begin(relocator: &Relocator) -> Result<Self> {
        let all = relocator.segments.on_tier();
        relocator.writing.close_tier()?;
        Ok(Self {
            unsorted: all.clone().into(),
            all,
            pieces: VecDeque::new(),
            moved_by_others: 0,
            passes: 1,
            moved_before_pass: 0,
            to_cache: Vec::new(),
            moved_bytes: 0,
            files: BTreeSet::new(),
        })
    }

    /// The live bytes that have not moved yet.
    pub fn bytes_left(&self, meta: &Meta) -> Result<u64> {
        Ok(self
            .all
            .iter()
            .map(|segment| meta.read(|view| view.usage(segment.id)).map(|usage| usage.live))
            .sum::<meta::Result<_>>()?)
    }

    /// Does one round, and tells whether there may be more to do. After the last, the slow disks have every
    /// commit, and the tier has its room back.
    pub(super) fn advance(&mut self, relocator: &Relocator, pacer: &Pacer) -> Result<bool> {
        let Relocator { segments, writing, space, .. } = relocator;
        if !self.pieces.is_empty() {
            self.move_round(relocator, pacer)?;
        } else if !self.unsorted.is_empty() {
            self.sort_batch(relocator)?;
        } else {
            let maintenance = relocator.repair.maintain();
            self.all.iter().try_for_each(|segment| maintenance.retire_if_dead(segment).map(drop))?;
            drop(maintenance);
            self.all.retain(|segment| segments.is_on_tier(segment.id));
            writing.commit_everywhere()?;
            space.settle();
            relocator.reading.cache_moved(std::mem::take(&mut self.to_cache), pacer)?;
            let has_gained =
                std::mem::replace(&mut self.moved_before_pass, self.moved_bytes) < self.moved_bytes;
            if self.all.is_empty() || !has_gained || self.passes == MAX_PASSES {
                return Ok(false);
            }
            (self.unsorted, self.passes) = (self.all.clone().into(), self.passes + 1);
        }
        Ok(true)
    }

    fn moved_by_others_now(&self, relocator: &Relocator) -> u64 {
        relocator.departed_bytes.load(SeqCst) - self.moved_bytes
    }

    fn sort_batch(&mut self, relocator: &Relocator) -> Result<()> {
        self.moved_by_others = self.moved_by_others_now(relocator);
        let Relocator { meta, writing, repair, .. } = relocator;
        let mut pieces = Vec::new();
        while pieces.len() < BATCH_PIECES
            && let Some(segment) = self.unsorted.pop_front()
        {
            writing.close_segment(&segment)?;
            let layout = segment.layout();
            if repair.health.margin_of(&layout).is_some() && repair.is_worth_copying(&layout) {
                pieces.extend(relocator.pieces_of([segment.id])?);
            }
        }
        let folders = folders_of(meta, pieces.iter().map(|piece| piece.references[0].ino).collect())?;
        pieces.sort_by_key(|piece| {
            let first = &piece.references[0];
            (folders.get(&first.ino).copied(), first.ino, first.mapping.start, piece.extent.offset)
        });
        self.pieces = pieces.into();
        Ok(())
    }

    fn move_round(&mut self, relocator: &Relocator, pacer: &Pacer) -> Result<()> {
        let Relocator { meta, segments, space, repair, .. } = relocator;
        let maintenance = repair.maintain();
        // A writer that is out of room moves bytes on too. Second copies would take the room that the rest need.
        if self.moved_by_others != self.moved_by_others_now(relocator) {
            (self.unsorted, self.pieces) = (self.all.clone().into(), VecDeque::new());
            self.sort_batch(relocator)?;
        }
        space.measure_all();
        // The first piece may have all the room, and the others leave half of it for headers and padding.
        let (room, mut bytes, mut round) = (space.available(Claim::Relocation), 0, Vec::new());
        while let Some(piece) = self.pieces.pop_front_if(|next| {
            bytes + next.extent.len <= if bytes == 0 { room } else { ROUND_BYTES.min(room / 2) }
        }) {
            // Another job may have emptied the segment since the pieces were sorted.
            if segments.is_on_tier(piece.extent.segment) {
                bytes += piece.extent.len;
                round.push(piece);
            }
        }
        if round.is_empty() {
            self.pieces.clear();
            return Ok(());
        }
        let sources = BTreeSet::from_iter(round.iter().map(|piece| piece.extent.segment));
        let files = BTreeSet::from_iter(round.iter().map(|piece| piece.references[0].ino));
        let sizes = files.iter().map(|ino| Ok((*ino, inode(meta, *ino)?.map_or(0, |inode| inode.size))));
        let sizes: BTreeMap<_, _> = sizes.collect::<Result<_>>()?;
        let has_company = sizes.values().filter(|size| MEDIUM_FILE_BYTES.contains(size)).count() > 1;
        let (in_large_cells, others): (Vec<_>, Vec<_>) = round
            .into_iter()
            .partition(|piece| has_company && sizes[&piece.references[0].ino] < MEDIUM_FILE_BYTES.end);
        let mut moves = relocator.copy_all(&in_large_cells, Some(Cells::Large), pacer)?;
        moves.extend(relocator.copy_all(&others, Some(Cells::Small), pacer)?);
        let moved_bytes = relocator.take_over(&moves, false)?;
        relocator.departed_bytes.fetch_add(moved_bytes, SeqCst);
        self.moved_bytes += moved_bytes;
        self.files.extend(files);
        let copies = moves.iter().map(|moved| (moved.ino(), moved.copy));
        self.to_cache.extend(copies.take(BATCH_PIECES - self.to_cache.len()));
        // The next round's commit frees their room.
        sources
            .into_iter()
            .filter_map(|id| segments.get(id))
            .try_for_each(|segment| maintenance.retire_if_dead(&segment).map(drop))
    }
}

fn inode(meta: &Meta, ino: Ino) -> Result<Option<Inode>> {
    Ok(meta.read(|view| view.get(&Table::Inode.key(&[ino])))?)
}

/// A folder of each of the files, as far as one is found. New files are mostly in new folders, so those are
/// searched first.
fn folders_of(meta: &Meta, mut files: BTreeSet<Ino>) -> Result<BTreeMap<Ino, Ino>> {
    let (mut folders, mut keys, (most, page)) = (BTreeMap::new(), Table::Entry.under(&[]), SEARCHED_NAMES);
    for _ in 0..most / page {
        if files.len() + folders.len() < 2 || files.is_empty() {
            break;
        }
        let names: Vec<([u64; 2], Entry)> =
            meta.read(|view| view.scan(keys.clone(), true).take(page).collect())?;
        let Some((last, _)) = names.last() else { break };
        keys.end = Table::Entry.key(last);
        folders.extend(
            names
                .iter()
                .filter(|(_, entry)| files.remove(&entry.ino))
                .map(|([folder, _], entry)| (entry.ino, *folder)),
        );
    }
    Ok(folders)
}

/// Whether bytes should move on at once: for room, or since the tier takes no commits, as with one disk left.
pub fn is_pressing(Relocator { segments, space, .. }: &Relocator) -> bool {
    space.on_tier(&space.room()).is_none_or(|room| room.is_half_full())
        || segments.count_on_tier() > MAX_SEGMENTS
}

/// When the slow disks are next to be given what waits for them. None if nothing waits that could move.
pub fn due_at(relocator: &Relocator) -> Option<Instant> {
    let Relocator { meta, segments, writing, repair, .. } = relocator;
    let is_readable = |layout: &Layout| {
        layout.data_bytes() > 0 && !layout.record.unreadable && repair.health.margin_of(layout).is_some()
    };
    let oldest =
        segments.first_on_tier(is_readable).filter(|oldest| repair.is_worth_copying(&oldest.layout()));
    // What was written while a fast disk was away has no shard there, so no healing would protect it better.
    let width = segments.disks.deciders().len();
    let is_narrow = |layout: &Layout| layout.code.nodes() < width && is_readable(layout);
    if oldest.is_some()
        && (is_pressing(relocator) || width > 2 && segments.first_on_tier(is_narrow).is_some())
    {
        return Some(Instant::now());
    }
    let born_at = oldest.map(|oldest| writing.graves().born_at(oldest.id, || written_at(meta, oldest.id)));
    let since =
        born_at.into_iter().chain(meta.summary().lag.and_then(|lag| lag.worth_delivering_since())).min()?;
    since.checked_add(segments.shape().record.flush_after())
}

/// No record says when a segment was written, but none of its files was last changed before that.
fn written_at(meta: &Meta, segment: SegmentId) -> Instant {
    let references = meta.read(|view| view.references(segment)).unwrap_or_default();
    let files = BTreeSet::from_iter(references.iter().map(|reference| reference.ino));
    let ages =
        files.into_iter().filter_map(|ino| SystemTime::from(inode(meta, ino).ok()??.ctime).elapsed().ok());
    let now = Instant::now();
    ages.max().and_then(|age| now.checked_sub(age)).unwrap_or(now)
}

/// Whether some of the file's bytes are on the tier.
pub fn has_waiting_bytes(Relocator { meta, segments, .. }: &Relocator, ino: Ino) -> Result<bool> {
    let mut from = 0;
    while segments.count_on_tier() > 0 {
        let page: Vec<_> = meta
            .read(|view| view.extents_from(ino, from).take(SEARCHED_NAMES.1).collect::<meta::Result<_>>())?;
        let Some(last) = page.last() else { break };
        from = last.end();
        if page.iter().any(|mapping| segments.is_on_tier(mapping.extent.segment)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Deletes the tier's dead segments that the slow disks have never heard of, which wakes none of them.
pub fn drop_dead(Relocator { segments, writing, repair, .. }: &Relocator) -> Result<()> {
    let mut dead = segments.emptied_on_tier();
    dead.retain(|segment| !segment.is_open() && writing.graves().is_unknown_to_slow_disks(segment.id));
    if dead.is_empty() {
        return Ok(());
    }
    let maintenance = repair.maintain();
    dead.iter().try_for_each(|segment| maintenance.retire_if_dead(segment).map(drop))?;
    writing.commit()
}

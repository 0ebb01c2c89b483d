//! Bytes that are read ahead of sequential readers, so that all disks work at once and each seek brings much.
//!
//! Only the blocks that hold the wanted bytes are read. They are kept until they have been used, or until
//! their reader has passed them by or gone elsewhere.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::cache::Visit;
use super::fetch::{Fetch, submit_joined};
use super::gather::{Columns, Gather};
use crate::disk::DiskId;
use crate::meta::records::{Extent, SegmentId};
use crate::store::segments::geometry::{BAND_BYTES, BLOCK_BYTES, Band, Stripe};
use crate::store::segments::{Layout, Segments};

/// The most that is held for all sequential readers together.
pub const READ_AHEAD_LIMIT_BYTES: u64 = 160 << 20;
/// A row of a band is read ahead if the wanted bytes fill this share of it, or are part of a long extent.
const WORTHWHILE_SHARE: usize = 4;
const LONG_EXTENT_BYTES: u64 = 64 << 10;

/// Names one sequential reader.
pub type Streak = u64;

enum State {
    Reading(Box<Gather>),
    Ready(Arc<Columns>),
    Failed,
}

/// Some bytes of one row of a band.
struct Prefetched {
    /// Shared with the band's other rows, so that a lost one is decoded from them.
    state: Arc<Mutex<State>>,
    /// A reshape may renumber the segment's columns while the bytes wait for their reader.
    code: u32,
    /// Where the bytes end in the segment.
    end: u64,
    unread_bytes: usize,
    streak: Streak,
    /// Which of the streak's calls to [`Prefetcher::start`] asked for the bytes.
    step: u64,
}

#[derive(Default)]
struct Held {
    /// By segment, and where the bytes start in it. No two overlap.
    parts: BTreeMap<(SegmentId, u64), Prefetched>,
    bytes: u64,
    /// For each streak, how many steps it has asked for, and the latest that it has used bytes of.
    steps: BTreeMap<Streak, (u64, u64)>,
}

impl Held {
    fn drop_where(&mut self, is_dropped: impl Fn(&Prefetched) -> bool) {
        let dropped = self.parts.extract_if(.., |_, part| is_dropped(part));
        self.bytes -= dropped.map(|((_, start), part)| part.end - start).sum::<u64>();
    }

    /// The first stretch of `range` that is not held yet.
    fn first_gap(&self, segment: SegmentId, mut range: Range<u64>) -> Range<u64> {
        let before = self.parts.range((segment, 0)..(segment, range.start)).next_back();
        for (&(_, start), part) in
            before.into_iter().chain(self.parts.range((segment, range.start)..(segment, range.end)))
        {
            if start > range.start {
                return range.start..start;
            }
            range.start = range.start.max(part.end);
        }
        range
    }
}

/// What is wanted of one row of a band.
struct Wanted {
    /// From the first wanted byte to the last, as offsets in the row's cell.
    span: Range<usize>,
    bytes: usize,
    is_of_long_extent: bool,
}

struct WantedBand {
    layout: Arc<Layout>,
    stripe: Stripe,
    rows: BTreeMap<usize, Wanted>,
}

impl WantedBand {
    fn less_cached(mut self, cache: Option<&Visit>) -> Self {
        self.rows.retain(|row, Wanted { span, .. }| {
            let band = Band {
                stripe: self.stripe,
                blocks: span.start / BLOCK_BYTES..span.end.div_ceil(BLOCK_BYTES),
            };
            cache.is_none_or(|cache| !cache.has(&self.layout, &band, *row))
        });
        self
    }
}

/// The bands that the extents lie in, in the order of the shards, so that each drive sweeps over them once.
fn wanted_bands(segments: &Segments, extents: impl Iterator<Item = Extent>) -> Vec<WantedBand> {
    let (mut bands, mut segment_order) = (BTreeMap::new(), Vec::new());
    for extent in extents {
        let Some(layout) = segments.layout(extent.segment) else { continue };
        // Segments go in the order in which they are first needed.
        let turn = segment_order.iter().rposition(|id| *id == layout.id).unwrap_or_else(|| {
            segment_order.push(layout.id);
            segment_order.len() - 1
        });
        for (stripe, mut part) in layout.stripes_in(segments.stored_part(&layout, &extent)) {
            while !part.is_empty() {
                let (row, within) = (part.start / stripe.cell_bytes, part.start % stripe.cell_bytes);
                let band_end = (within + 1).next_multiple_of(BAND_BYTES).min(stripe.cell_bytes);
                let span = within..band_end.min(within + part.len());
                part.start += span.len();
                let unseen = || WantedBand { layout: layout.clone(), stripe, rows: BTreeMap::new() };
                let band = bands.entry((turn, stripe.start, band_end)).or_insert_with(unseen);
                let nothing = Wanted { span: span.clone(), bytes: 0, is_of_long_extent: false };
                let wanted = band.rows.entry(row).or_insert(nothing);
                wanted.span = wanted.span.start.min(span.start)..wanted.span.end.max(span.end);
                wanted.bytes += span.len();
                wanted.is_of_long_extent |= extent.len >= LONG_EXTENT_BYTES;
            }
        }
    }
    bands.into_values().collect()
}

#[derive(Default)]
pub struct Prefetcher(Mutex<Held>);

impl Prefetcher {
    /// Starts reading the extents, except for scraps that are as well read when they are asked for.
    pub fn start(
        &self,
        (segments, cache): (&Arc<Segments>, Option<&Visit>),
        streak: Streak,
        extents: impl Iterator<Item = Extent>,
        lose: &[DiskId],
    ) {
        let step = {
            let mut held = self.0.lock();
            let (asked, used) = held.steps.entry(streak).or_default();
            *asked += 1;
            let (asked, used) = (*asked, *used);
            // Requests arrive a little out of order, so only what is two steps behind has been passed by.
            held.drop_where(|part| part.streak == streak && part.step + 1 < used);
            asked
        };
        let bands = wanted_bands(segments, extents).into_iter().map(|band| band.less_cached(cache));
        submit_joined(bands.flat_map(|band| self.prepare(segments, band, (streak, step), lose)).collect());
    }

    /// The reads for those bytes of a band that are not held already, as far as there is memory for them.
    fn prepare(
        &self,
        segments: &Arc<Segments>,
        WantedBand { layout, stripe, rows }: WantedBand,
        (streak, step): (Streak, u64),
        lose: &[DiskId],
    ) -> Vec<Fetch> {
        let mut held = self.0.lock();
        let mut by_blocks: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (row, Wanted { span, bytes, is_of_long_extent }) in rows {
            let cell = stripe.start + (row * stripe.cell_bytes) as u64;
            let gap = held.first_gap(layout.id, cell + span.start as u64..cell + span.end as u64);
            let is_worthwhile =
                is_of_long_extent || bytes * WORTHWHILE_SHARE >= stripe.cell_bytes.min(BAND_BYTES);
            if is_worthwhile
                && !gap.is_empty()
                && held.bytes + (gap.end - gap.start) <= READ_AHEAD_LIMIT_BYTES
            {
                let (from, to) = ((gap.start - cell) as usize, (gap.end - cell) as usize);
                held.bytes += gap.end - gap.start;
                let blocks = (from / BLOCK_BYTES, to.div_ceil(BLOCK_BYTES));
                by_blocks.entry(blocks).or_default().push((row, gap, bytes.min(to - from)));
            }
        }
        let mut fetches = Vec::new();
        for ((first, end), rows) in by_blocks {
            let wanted = rows.iter().map(|(row, ..)| layout.code.data_column(*row)).collect();
            let band = Band { stripe, blocks: first..end };
            let (gather, own) = Gather::prepare_ahead(segments, layout.clone(), band, wanted, lose);
            let (state, code) = (Arc::new(Mutex::new(State::Reading(Box::new(gather)))), layout.record.code);
            for (_, gap, unread_bytes) in rows {
                let part =
                    Prefetched { state: state.clone(), code, end: gap.end, unread_bytes, streak, step };
                held.parts.insert((layout.id, gap.start), part);
            }
            fetches.extend(own);
        }
        fetches
    }

    /// If the segment's bytes at `offset` were read ahead: their columns, and how many of the `len` wanted
    /// bytes those have. Otherwise, how many bytes there are before the next that were.
    pub fn take(&self, layout: &Layout, offset: u64, len: usize) -> (Option<Arc<Columns>>, usize) {
        let mut guard = self.0.lock();
        let held = &mut *guard;
        let before = held.parts.range_mut((layout.id, 0)..=(layout.id, offset)).next_back();
        let Some((&key, part)) = before.filter(|(_, part)| offset < part.end) else {
            return (None, (held.first_gap(layout.id, offset..offset + len as u64).end - offset) as usize);
        };
        let len = len.min((part.end - offset) as usize);
        let state = (part.code == layout.record.code).then(|| part.state.clone());
        part.unread_bytes = part.unread_bytes.saturating_sub(len);
        held.steps.entry(part.streak).and_modify(|(_, used)| *used = part.step.max(*used));
        if part.unread_bytes == 0 {
            held.bytes -= part.end - key.1;
            held.parts.remove(&key);
        }
        drop(guard);
        (state.and_then(|state| finish(&mut state.lock())), len)
    }

    pub fn end_streaks(&self, has_ended: impl Fn(Streak) -> bool) {
        let mut held = self.0.lock();
        held.steps.retain(|streak, _| !has_ended(*streak));
        held.drop_where(|part| has_ended(part.streak));
    }
}

fn finish(state: &mut State) -> Option<Arc<Columns>> {
    let columns = match std::mem::replace(state, State::Failed) {
        State::Reading(gather) => Arc::new(gather.finish().ok()?),
        State::Ready(columns) => columns,
        State::Failed => return None,
    };
    *state = State::Ready(columns.clone());
    Some(columns)
}

//! Reading segments from end to end for a long job.
//!
//! Each drive gets large requests, in the order in which it has the bytes, and the next segment's first ones
//! before the last segment's have been looked at. So a drive streams for as long as programs leave it alone.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::Fetch;
use super::gather::{Columns, Gather, Urgency};
use super::spans::{self, Framing};
use crate::disk::{DiskId, Floor};
use crate::store::error::Result;
use crate::store::pacing::{Activity, Pacer};
use crate::store::segments::geometry::{BAND_BYTES, Band};
use crate::store::segments::{Layout, Segments};

/// What is asked of all disks at once, at most. About three such batches are in memory.
const MAX_BATCH_BYTES: usize = 32 << 20;
/// A band counts as no smaller than this, which bounds the gathers in flight.
const SMALLEST_BAND_BYTES: usize = 32 << 10;
/// However small the requests are, so much of each shard is asked for ahead, which a distant disk needs.
const LEAST_AHEAD_BYTES: usize = 5 * BAND_BYTES;

/// The part of one segment that is to be visited.
struct Tract {
    layout: Arc<Layout>,
    wanted: Vec<usize>,
    unasked: VecDeque<Band>,
    in_flight: VecDeque<(Band, Gather)>,
    framing: Arc<Mutex<Framing>>,
}

impl Tract {
    /// What a band takes of each shard.
    fn size_of(&self, band: &Band) -> usize {
        (band.stored_bytes() * self.layout.geometry.sub_chunks).max(SMALLEST_BAND_BYTES)
    }
}

/// Visits to segments, which are made in the order in which they were added. Dropping it cancels the rest.
pub struct Visits {
    segments: Arc<Segments>,
    activity: Arc<Activity>,
    urgency: Urgency,
    floor: Floor,
    /// The disks to do without.
    lose: Vec<DiskId>,
    tracts: VecDeque<Tract>,
    /// How much of each shard has been asked for, and not yet looked at.
    ahead_bytes: usize,
    /// How much of each shard was last worth asking for at once.
    span_bytes: usize,
}

impl Visits {
    pub(super) fn new(
        segments: Arc<Segments>,
        activity: Arc<Activity>,
        urgency: Urgency,
        floor: Floor,
    ) -> Self {
        Self {
            segments,
            activity,
            urgency,
            floor,
            lose: Vec::new(),
            tracts: VecDeque::new(),
            ahead_bytes: 0,
            span_bytes: BAND_BYTES,
        }
    }

    pub fn without(self, disks: &[DiskId]) -> Self {
        Self { lose: disks.to_vec(), ..self }
    }

    /// Adds a visit to the `wanted` columns of the stripes that overlap `range`.
    pub fn add(&mut self, layout: &Arc<Layout>, wanted: Vec<usize>, range: Range<u64>) {
        let (unasked, in_flight, framing) =
            (layout.bands_in(range).collect(), VecDeque::new(), Arc::default());
        self.tracts.push_back(Tract { layout: layout.clone(), wanted, unasked, in_flight, framing });
    }

    /// Makes the next visit: hands `look` each band, for which it returns the bytes of work that it did, for
    /// the `pacer`. A thorough visit returns the headers and paddings that it passed over.
    /// After an error, no more visits can be made.
    pub fn visit_next(
        &mut self,
        pacer: &Pacer,
        mut look: impl FnMut(&Band, Result<Columns>) -> Result<u64>,
    ) -> Result<Framing> {
        let mut work = 0;
        while self
            .tracts
            .front()
            .is_some_and(|tract| !tract.in_flight.is_empty() || !tract.unasked.is_empty())
        {
            // A job that rests goes in bursts: reads left in flight would keep the disks busy meanwhile.
            let is_in_bursts = self.activity.makes_rest(self.floor);
            while self.ask_for_batch(is_in_bursts) {}
            let tract = &mut self.tracts[0];
            let Some((band, gather)) = tract.in_flight.pop_front() else { break };
            self.ahead_bytes -= tract.size_of(&band);
            work += look(&band, gather.finish())?;
            if !is_in_bursts || self.tracts[0].in_flight.is_empty() {
                pacer(std::mem::take(&mut work))?;
            }
        }
        Ok(self
            .tracts
            .pop_front()
            .map(|tract| std::mem::take(&mut *tract.framing.lock()))
            .unwrap_or_default())
    }

    /// Asks each disk for its next span, if that is due, and tells whether it was.
    fn ask_for_batch(&mut self, is_in_bursts: bool) -> bool {
        let Some(tract) = self.tracts.iter_mut().find(|tract| !tract.unasked.is_empty()) else {
            return false;
        };
        if self.ahead_bytes > if is_in_bursts { 0 } else { LEAST_AHEAD_BYTES.max(2 * self.span_bytes) } {
            return false;
        }
        let (mut fetches, mut bytes) = (Vec::new(), 0);
        while let Some(band) = tract.unasked.pop_front_if(|_| bytes < self.span_bytes) {
            let (layout, wanted) = (tract.layout.clone(), tract.wanted.clone());
            let (gather, first) =
                Gather::prepare(&self.segments, layout, band.clone(), wanted, self.urgency, &self.lose);
            if bytes == 0 {
                // Only a gather's plan tells which disks are read, since a wanted column may have to be decoded.
                self.span_bytes = span_bytes(&first, is_in_bursts);
            }
            fetches.extend(first);
            bytes += tract.size_of(&band);
            tract.in_flight.push_back((band, gather));
        }
        self.ahead_bytes += bytes;
        spans::submit(fetches, self.floor, (self.urgency == Urgency::Thorough).then_some(&tract.framing));
        true
    }
}

/// How much of each shard to ask for at once. The drives go at the pace of the slowest, so it decides.
fn span_bytes(fetches: &[Fetch], is_in_bursts: bool) -> usize {
    let links = || fetches.iter().map(|fetch| &fetch.link);
    if is_in_bursts && links().all(|link| link.is_seekless()) {
        return BAND_BYTES;
    }
    let slowest = links().max_by_key(|link| link.latency());
    slowest.map_or(BAND_BYTES, |link| link.job_read_bytes().min(MAX_BATCH_BYTES / fetches.len()))
}

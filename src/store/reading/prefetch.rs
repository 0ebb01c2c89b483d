//! Whole stripes that are read ahead of sequential readers, so that all disks work at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fetch::{Fetch, submit_joined};
use super::gather::{Columns, Gather};
use crate::disk::DiskId;
use crate::meta::records::{Extent, SegmentId};
use crate::store::segments::geometry::Stripe;
use crate::store::segments::{Layout, Segments};

const LIMIT_BYTES: usize = 96 << 20;
/// Stripes that were read ahead are dropped once they have lain unused for this long.
pub const READ_AHEAD_LIFE: Duration = Duration::from_secs(5);
/// A stripe is worth reading whole if this share of it will be used.
const WORTHWHILE_SHARE: usize = 4;

enum State {
    Reading(Box<Gather>),
    Ready(Arc<Columns>),
    Failed,
}

struct Prefetched {
    state: Arc<Mutex<State>>,
    /// A reshape may renumber the segment's columns while the stripe waits for its reader.
    code: u32,
    len: usize,
    unread_bytes: usize,
    last_use: Instant,
}

/// The stripes by their segment and their start in it.
#[derive(Default)]
pub struct Prefetcher(Mutex<BTreeMap<(SegmentId, u64), Prefetched>>);

impl Prefetcher {
    /// Starts reading the stripes that these extents fill a good part of.
    pub fn start(&self, segments: &Arc<Segments>, extents: impl Iterator<Item = Extent>, lose: &[DiskId]) {
        let mut order = Vec::new();
        let mut needed: BTreeMap<_, usize> = BTreeMap::new();
        for extent in extents {
            let Some(layout) = segments.layout(extent.segment) else {
                continue;
            };
            for (stripe, part) in layout.stripes_of(&extent) {
                let bytes = needed.entry((layout.id, stripe.start)).or_insert_with(|| {
                    order.push((layout.clone(), stripe));
                    0
                });
                *bytes += part.len();
            }
        }
        let mut fetches = Vec::new();
        for (layout, stripe) in order {
            let key = (layout.id, stripe.start);
            if needed[&key] * WORTHWHILE_SHARE >= stripe.len {
                fetches.extend(self.prepare(segments, layout, stripe, lose).unwrap_or_default());
            }
        }
        submit_joined(fetches);
    }

    /// The reads that a stripe needs, unless it is being read already or there is no memory for it.
    fn prepare(
        &self,
        segments: &Arc<Segments>,
        layout: Arc<Layout>,
        stripe: Stripe,
        lose: &[DiskId],
    ) -> Option<Vec<Fetch>> {
        let (key, mut stripes) = ((layout.id, stripe.start), self.0.lock());
        if stripes.contains_key(&key) {
            return None;
        }
        while stripes.values().map(|other| other.len).sum::<usize>() + stripe.len > LIMIT_BYTES {
            // A reader has probably moved on from a stripe that it has partly read. Untouched stripes are kept.
            let spent = stripes.iter().filter(|(_, other)| other.unread_bytes < other.len);
            let (&oldest, _) = spent.min_by_key(|(_, other)| other.last_use)?;
            stripes.remove(&oldest);
        }
        let wanted =
            (0..stripe.len.div_ceil(stripe.cell_bytes)).map(|row| layout.code.data_column(row)).collect();
        let code = layout.record.code;
        let (gather, fetches) = Gather::prepare_ahead(segments, layout, stripe.whole(), wanted, lose);
        let state = Arc::new(Mutex::new(State::Reading(Box::new(gather))));
        stripes.insert(
            key,
            Prefetched { state, code, len: stripe.len, unread_bytes: stripe.len, last_use: Instant::now() },
        );
        Some(fetches)
    }

    /// The stripe, if it was read ahead. The caller will use `bytes` of it.
    pub fn take(&self, layout: &Layout, stripe: &Stripe, bytes: usize) -> Option<Arc<Columns>> {
        let (key, mut stripes) = ((layout.id, stripe.start), self.0.lock());
        let found = stripes.get_mut(&key).filter(|found| found.code == layout.record.code)?;
        (found.unread_bytes, found.last_use) = (found.unread_bytes.saturating_sub(bytes), Instant::now());
        let state = found.state.clone();
        if found.unread_bytes == 0 {
            stripes.remove(&key);
        }
        drop(stripes);
        let mut state = state.lock();
        let columns = match std::mem::replace(&mut *state, State::Failed) {
            State::Reading(gather) => Arc::new(gather.finish().ok()?),
            State::Ready(columns) => columns,
            State::Failed => return None,
        };
        *state = State::Ready(columns.clone());
        Some(columns)
    }

    pub fn drop_unused(&self) {
        self.0.lock().retain(|_, stripe| stripe.last_use.elapsed() < READ_AHEAD_LIFE);
    }
}

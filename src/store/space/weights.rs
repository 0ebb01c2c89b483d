//! How much room the live bytes of compressed segments take.
//!
//! The records count live bytes as files see them. In a segment that is partly dead, their share of its room
//! may be anything: the dead bytes may all be zeros, or all noise. Only the references and the frames tell. So
//! a segment is weighed that way when a decision rests on it, and until then bounds stand in.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::meta::Meta;
use crate::meta::records::{SegmentId, Usage};
use crate::store::error::{Error, Result};
use crate::store::segments::{Layout, Segment, Segments, locate};

/// The frames of so many logical bytes are looked up at a time.
const WINDOW_BYTES: u64 = 64 << 20;

/// Some live bytes, and the room that they take before parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Weight {
    /// As files see them.
    pub live: u64,
    /// With each frame shared out among its bytes.
    pub likely: u64,
    /// With each frame's dead bytes taken to need no room. Promises and copies go by this.
    pub at_most: u64,
}

impl Weight {
    pub fn of_raw(live: u64) -> Self {
        Self { live, likely: live, at_most: live }
    }

    /// So many live bytes among `logical_bytes`, which are stored in `stored_bytes`.
    fn share(live: u64, logical_bytes: u64, stored_bytes: u64) -> Self {
        let likely = u128::from(live) * u128::from(stored_bytes) / u128::from(logical_bytes.max(live).max(1));
        Self { live, likely: likely as u64, at_most: live.min(stored_bytes) }
    }

    fn combine(&mut self, other: Self, sum: fn(u64, u64) -> u64) {
        self.live = sum(self.live, other.live);
        self.likely = sum(self.likely, other.likely);
        self.at_most = sum(self.at_most, other.at_most);
    }
}

/// How much less room all live bytes take for being compressed, before parity.
pub struct Saved {
    pub likely: u64,
    pub at_least: u64,
}

/// What a weight was worked out from: the segment's usage, and the logical bytes in its runs.
type Basis = (Usage, u64);

#[derive(Clone, Copy)]
struct Known {
    basis: Basis,
    weight: Weight,
    is_exact: bool,
}

#[derive(Default)]
struct State {
    /// The compressed segments that have live bytes, and the sum of their weights.
    known: BTreeMap<SegmentId, Known>,
    total: Weight,
    /// The compressed segments that commits have changed since they were looked at.
    outdated: BTreeSet<SegmentId>,
}

impl State {
    fn set(&mut self, id: SegmentId, known: Option<Known>) {
        let before = match known.filter(|known| known.weight.live > 0) {
            Some(known) => {
                self.total.combine(known.weight, u64::wrapping_add);
                self.known.insert(id, known)
            }
            None => self.known.remove(&id),
        };
        self.total.combine(before.map(|before| before.weight).unwrap_or_default(), u64::wrapping_sub);
    }
}

pub struct Weights {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    state: Mutex<State>,
}

impl Weights {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>) -> Self {
        let weights = Self { meta, segments, state: Mutex::default() };
        weights.note_changed(weights.segments.all().iter().map(|segment| segment.id));
        weights
    }

    /// Notes segments whose usage a commit changes.
    pub(in crate::store) fn note_changed(&self, ids: impl IntoIterator<Item = SegmentId>) {
        let mut state = self.state.lock();
        for id in ids {
            if state.known.contains_key(&id) || self.compressed(id).is_some() {
                state.outdated.insert(id);
            }
        }
    }

    fn compressed(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.segments.with_shards(id).filter(|segment| segment.layout().is_compressed())
    }

    pub fn saved_bytes(&self) -> Saved {
        self.note_changed(self.meta.segments_with_changed_usage());
        let mut state = self.state.lock();
        for id in std::mem::take(&mut state.outdated) {
            let known = self.compressed(id).and_then(|segment| self.look_at(&state, &segment).ok());
            state.set(id, known);
        }
        let Weight { live, likely, at_most } = state.total;
        Saved { likely: live.saturating_sub(likely), at_least: live.saturating_sub(at_most) }
    }

    /// What is known of a segment without reading its references.
    fn look_at(&self, state: &State, segment: &Segment) -> Result<Known> {
        let (usage, layout) = (self.meta.read(|view| view.usage(segment.id))?, segment.layout());
        let (basis, logical_bytes) = ((usage, layout.logical_bytes()), layout.logical_bytes());
        // Bytes that no commit has stored yet are taken to stay as large as they are.
        let unsaved = segment.fresh().end().saturating_sub(logical_bytes);
        let weight = Weight::share(usage.live, logical_bytes + unsaved, layout.data_bytes() + unsaved);
        let is_exact = !layout.is_compressed() || usage.live == 0 || usage.live >= logical_bytes + unsaved;
        let weight = if layout.is_compressed() { weight } else { Weight::of_raw(usage.live) };
        let kept = state.known.get(&segment.id).filter(|known| known.is_exact && known.basis == basis);
        Ok(kept.copied().unwrap_or(Known { basis, weight, is_exact }))
    }

    /// A segment's weight as far as it is known. This costs one look-up.
    pub fn roughly(&self, segment: &Segment) -> Result<Weight> {
        Ok(self.look_at(&self.state.lock(), segment)?.weight)
    }

    /// A segment's weight. If it is compressed and partly dead, this reads its references and its frames.
    pub fn weigh(&self, segment: &Segment) -> Result<Weight> {
        let known = self.look_at(&self.state.lock(), segment)?;
        if known.is_exact {
            return Ok(known.weight);
        }
        let weight = match self.weigh_frames(&segment.layout()) {
            // The segment has died meanwhile, or a commit is just recording its frames.
            Err(Error::Unreadable { .. }) => return Ok(known.weight),
            weight => weight?,
        };
        self.keep(segment.id, Known { weight, is_exact: true, ..known });
        Ok(weight)
    }

    /// Notes that a copy of the segment did not fit in so many bytes, so that none is tried again in vain.
    pub(in crate::store) fn note_outgrown(&self, segment: &Segment, room_bytes: u64) -> Result<()> {
        let mut known = self.look_at(&self.state.lock(), segment)?;
        let Weight { live, likely, at_most } = &mut known.weight;
        *at_most = room_bytes.saturating_mul(2).min(*live).max(*at_most);
        *likely = *at_most;
        self.keep(segment.id, Known { is_exact: true, ..known });
        Ok(())
    }

    fn keep(&self, id: SegmentId, known: Known) {
        let mut state = self.state.lock();
        state.set(id, Some(known));
        // The usage may have changed while the segment was being weighed.
        state.outdated.insert(id);
    }

    fn weigh_frames(&self, layout: &Layout) -> Result<Weight> {
        let references = self.meta.read(|view| view.references(layout.id))?;
        let mut live: Vec<_> = references.iter().map(|found| found.mapping.extent).collect();
        live.sort_unstable_by_key(|extent| extent.offset);
        live.dedup_by(|next, kept| {
            let touches = next.offset <= kept.end();
            kept.len = if touches { kept.end().max(next.end()) - kept.offset } else { kept.len };
            touches
        });
        let end = layout.logical_bytes();
        let unsaved = live.iter().map(|extent| extent.end().saturating_sub(extent.offset.max(end))).sum();
        let (mut total, mut at) = (Weight::of_raw(unsaved), 0);
        let after = |offset: u64| &live[live.partition_point(|extent| extent.end() <= offset)..];
        while let Some(start) = after(at).first().map(|next| next.offset.max(at)).filter(|start| *start < end)
        {
            for frame in locate::in_runs(&self.meta, layout, start..end.min(start + WINDOW_BYTES))? {
                let parts =
                    after(frame.logical.start).iter().map(|part| frame.overlap(&(part.offset..part.end())));
                let bytes = parts.take_while(|part| !part.is_empty()).map(|part| part.end - part.start).sum();
                total.combine(
                    Weight::share(bytes, frame.logical_bytes(), frame.stored_bytes()),
                    u64::wrapping_add,
                );
                at = frame.logical.end;
            }
        }
        Ok(total)
    }
}

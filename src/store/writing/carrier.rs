//! Deciding which writes the journal carries, and keeping count of them.
//!
//! A commit of a few bytes costs each disk one sync for its shard and one for the journal. In a *streak* of
//! such commits the bytes go into the journal instead, until `moving` packs them into stripes.
//!
//! What always holds:
//! - What is carried is bounded, and nothing more is taken while room is tight or it could not be packed.
//! - Carried bytes are metadata, so they commit with their extents, and die in a commit that has none left.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::Features;
use crate::disk::features::CARRIED_BYTES;
use crate::event::Event;
use crate::meta::carried::weight;
use crate::meta::records::{Extent, SegmentId};
use crate::meta::{self, Meta};
use crate::store::error::Result;
use crate::store::segments::Segments;
use crate::store::space::{Claim, Space};

/// A commit of up to this many file bytes is small.
const SMALL_BYTES: u64 = 64 << 10;
/// Bytes are carried after this many small commits in a row.
const STREAK_COMMITS: u32 = 8;
/// A pause of this length ends a streak.
const STREAK_PAUSE: Duration = Duration::from_secs(10);
/// Room is tight with less than this many times the most that may be carried.
const ROOMY_FACTOR: u64 = 16;

/// Keeps carried bytes alive until an extent points at them. Nothing is sent: the channel's end is the signal.
pub type Hold = Sender<Infallible>;

/// The carried segment that takes writes.
struct Open {
    id: SegmentId,
    len: u64,
    last_write: Instant,
    hold: Hold,
    released: Receiver<Infallible>,
}

#[derive(Default)]
struct State {
    /// The number of small commits in a row, and the time of the last.
    streak: Option<(u32, Instant)>,
    /// The file bytes that programs have written since the last commit began, carried or not.
    written_bytes: u64,
    /// The most weight that may be carried. It is 0 outside a streak, and once the next commit must sync shards.
    limit: u64,
    open: Option<Open>,
    /// The weight of each carried segment, the open one included.
    weights: BTreeMap<SegmentId, u64>,
    has_feature: bool,
}

impl State {
    fn streak_commits(&self) -> u32 {
        self.streak.filter(|(_, last)| last.elapsed() < STREAK_PAUSE).map_or(0, |(commits, _)| commits)
    }

    fn weight(&self) -> u64 {
        self.weights.values().sum()
    }

    /// Waits for the writes that are under way, so that no more extents come to point at fresh bytes.
    fn close(&mut self) {
        if let Some(Open { hold, released, .. }) = self.open.take() {
            drop(hold);
            let _ = released.recv();
        }
    }
}

pub struct Carrier {
    meta: Arc<Meta>,
    segments: Arc<Segments>,
    space: Arc<Space>,
    state: Mutex<State>,
    /// Signalled when [`Carrier::packing_due_at`] may have become earlier.
    pub loaded: Event,
}

impl Carrier {
    pub(super) fn new(meta: Arc<Meta>, segments: Arc<Segments>, space: Arc<Space>) -> Self {
        Self { meta, segments, space, state: Mutex::default(), loaded: Event::default() }
    }

    /// Takes up what an earlier mount left in the journal.
    pub(super) fn load(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.weights = self.meta.read(|view| view.carried_segments())?;
        self.loaded.signal();
        Ok(())
    }

    /// Is shown each write of a program, and carries it if the commit that it goes into can do without shards.
    pub(super) fn offer(&self, bytes: &[u8]) -> Result<Option<(Extent, Hold)>> {
        let (mut state, len) = (self.state.lock(), bytes.len() as u64);
        state.written_bytes += len;
        let fits = state.limit > 0
            && state.written_bytes <= SMALL_BYTES
            && state.streak_commits() > 0
            && state.weight() + weight(bytes.len()) <= state.limit
            && self.space.may_log(Claim::Metadata, self.meta.logged_bytes() + len);
        if !fits {
            state.limit = 0;
            return Ok(None);
        }
        if !std::mem::replace(&mut state.has_feature, true) {
            self.meta.take_on(&Features::from_iter([CARRIED_BYTES]));
        }
        let State { open, weights, limit, .. } = &mut *state;
        let open = match open {
            Some(open) => open,
            None => {
                let (id, (hold, released)) = (self.segments.next_id()?, channel());
                open.insert(Open { id, len: 0, last_write: Instant::now(), hold, released })
            }
        };
        let extent = Extent::new(open.id, open.len, len);
        self.meta.write(|changes| {
            changes.carry(extent.segment, extent.offset, bytes);
            meta::Result::Ok(())
        })?;
        (open.len, open.last_write) = (extent.end(), Instant::now());
        let held = weights.entry(open.id).or_default();
        let before = std::mem::replace(held, *held + weight(bytes.len()));
        if before == 0 || (before + 1..=*held).contains(&(*limit / 2)) {
            self.loaded.signal();
        }
        Ok(Some((extent, open.hold.clone())))
    }

    /// Counts a commit that is about to freeze the metadata, and lets it delete the carried bytes that are dead.
    pub(super) fn begin_commit(&self) {
        let mut state = self.state.lock();
        match std::mem::take(&mut state.written_bytes) {
            0 => {}
            1..=SMALL_BYTES => {
                state.streak = Some((state.streak_commits().saturating_add(1), Instant::now()))
            }
            _ => state.streak = None,
        }
        let most_bytes = self.meta.most_carried_bytes();
        // Packing would wake the slow disks, and a sync more costs a fast disk little.
        let may_carry = !self.segments.disks.has_deciders()
            && state.streak_commits() >= STREAK_COMMITS
            && self.can_be_packed()
            && self.space.available(Claim::FileBytes) >= ROOMY_FACTOR * most_bytes;
        state.limit = if may_carry { most_bytes } else { 0 };
        for id in Vec::from_iter(state.weights.keys().copied()) {
            // After a failure the bytes stay, and the next commit tries again.
            let _ = self.drop_if_dead(&mut state, id);
        }
    }

    pub(super) fn end_streak(&self) {
        let mut state = self.state.lock();
        (state.streak, state.limit) = (None, 0);
    }

    fn drop_if_dead(&self, state: &mut State, id: SegmentId) -> meta::Result<()> {
        if self.meta.read(|view| view.usage(id))?.referenced > 0 {
            return Ok(());
        }
        if state.open.as_ref().is_some_and(|open| open.id == id) {
            state.close();
        }
        if self.meta.write(|changes| changes.drop_carried_if_dead(id))? {
            state.weights.remove(&id);
        }
        Ok(())
    }

    /// Whether a new segment would have all its shards. One with fewer is less safe than the journal.
    pub(in crate::store) fn can_be_packed(&self) -> bool {
        self.segments.shape().unplaced(&self.segments.disks.online_ids()) == 0
    }

    /// Returns the carried segments. None of them takes any more bytes.
    pub(in crate::store) fn close_all(&self) -> Vec<SegmentId> {
        let mut state = self.state.lock();
        state.close();
        state.weights.keys().copied().collect()
    }

    /// Whether programs have written since the last commit, and the journal carries all of that.
    pub fn has_all_writes(&self) -> bool {
        let state = self.state.lock();
        state.limit > 0 && state.written_bytes > 0
    }

    /// When the carried bytes should be packed: once the streak has ended, or they are half of the most.
    /// None if there are none.
    pub fn packing_due_at(&self) -> Option<Instant> {
        let state = self.state.lock();
        let may_wait = state.weights.len() == 1 && state.weight() < self.meta.most_carried_bytes() / 2;
        match state.open.as_ref().filter(|_| may_wait) {
            Some(open) => Some(open.last_write + STREAK_PAUSE),
            None => (!state.weights.is_empty()).then(Instant::now),
        }
    }
}

//! Reading a segment stripe by stripe for a long job, in a way that leaves users room.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::gather::{Columns, Gather, Urgency};
use super::geometry::Stripe;
use super::layout::Layout;
use super::{Pacer, Result, Store};

const STRIPES_IN_FLIGHT: usize = 6;
const USERS_ACTIVE_WITHIN: Duration = Duration::from_millis(100);
/// A disk that reads this quickly has no seeks to spread over several stripes.
const SEEKLESS_LATENCY: Duration = Duration::from_millis(2);

impl Store {
    /// From now on, reads and writes count as users' work, which long jobs make way for.
    pub fn note_mounted(&self) {
        self.is_mounted.store(true, Relaxed);
    }

    pub fn note_use(&self) {
        *self.last_use.lock() = Some(Instant::now());
    }

    /// A mount's files were read or written lately, so long jobs should make way.
    pub fn is_in_use(&self) -> bool {
        self.is_mounted.load(Relaxed)
            && self.last_use.lock().is_some_and(|last| last.elapsed() < USERS_ACTIVE_WITHIN)
    }

    /// Hands `look` the `wanted` columns of each stripe that overlaps `range`. It returns the work
    /// that it did, for the `pacer`.
    pub(super) fn visit_stripes(
        &self,
        layout: &Arc<Layout>,
        (wanted, urgency): (&[usize], Urgency),
        range: Range<u64>,
        pacer: &Pacer,
        mut look: impl FnMut(Stripe, Result<Columns>) -> Result<u64>,
    ) -> Result<()> {
        let mut gathers = layout.stripes_in(range).map(|(stripe, _)| {
            (stripe, Gather::start(self, layout.clone(), stripe.whole(), wanted.to_vec(), urgency, &[]))
        });
        let is_seekless = || self.disks.sound_links().iter().all(|link| link.latency() < SEEKLESS_LATENCY);
        let (mut in_flight, mut work) = (VecDeque::new(), 0);
        loop {
            // Beside users it goes in bursts: reads left in flight would keep the disks busy while it rests.
            let is_in_use = self.is_in_use();
            if !is_in_use || in_flight.is_empty() {
                let depth = if is_in_use && is_seekless() { 1 } else { STRIPES_IN_FLIGHT };
                in_flight.extend(gathers.by_ref().take(depth - in_flight.len()));
            }
            let Some((stripe, gather)) = in_flight.pop_front() else { return Ok(()) };
            work += look(stripe, gather.finish(self))?;
            if !is_in_use || in_flight.is_empty() {
                pacer(std::mem::take(&mut work))?;
            }
        }
    }
}

//! Reading a segment stripe by stripe for a long job, in a way that leaves the disks time for programs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::gather::{Columns, Gather, Urgency};
use crate::store::error::Result;
use crate::store::pacing::{Activity, Pacer};
use crate::store::segments::geometry::Band;
use crate::store::segments::{Layout, Segments};

const STRIPES_IN_FLIGHT: usize = 6;

/// Hands `look` the `wanted` columns of each band of the stripes that overlap `range`. `look` returns the
/// bytes of work that it did, for the `pacer`.
pub fn visit(
    segments: &Arc<Segments>,
    activity: &Activity,
    layout: &Arc<Layout>,
    (wanted, urgency): (&[usize], Urgency),
    range: Range<u64>,
    pacer: &Pacer,
    mut look: impl FnMut(&Band, Result<Columns>) -> Result<u64>,
) -> Result<()> {
    let mut gathers = layout.bands_in(range).map(|band| {
        (band.clone(), Gather::start(segments, layout.clone(), band, wanted.to_vec(), urgency, &[]))
    });
    let is_seekless = || segments.disks.sound_links().iter().all(|link| link.is_seekless());
    let (mut in_flight, mut work) = (VecDeque::new(), 0);
    loop {
        // Beside programs a job goes in bursts: reads left in flight would keep the disks busy while it rests.
        let is_in_use = activity.is_in_use();
        if !is_in_use || in_flight.is_empty() {
            let depth = if is_in_use && is_seekless() { 1 } else { STRIPES_IN_FLIGHT };
            in_flight.extend(gathers.by_ref().take(depth - in_flight.len()));
        }
        let Some((band, gather)) = in_flight.pop_front() else { return Ok(()) };
        work += look(&band, gather.finish())?;
        if !is_in_use || in_flight.is_empty() {
            pacer(std::mem::take(&mut work))?;
        }
    }
}

//! Whether copies are safe enough for their originals to go: on the disks, and with all that the code gives.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use crate::jobs::damaged::merge;
use crate::jobs::meter::Meter;
use crate::meta;
use crate::meta::extents::Mapping;
use crate::meta::records::{Ino, SegmentId};
use crate::pool::report::DiskState;
use crate::pool::{Error, Pool, Result};
use crate::store::unpaced;
use crate::text::escape;

/// About so much is read back at a time, while no other job may move it.
const WINDOW_BYTES: u64 = 64 << 20;

/// Fails unless every disk that takes new data is here.
pub fn check_disks(pool: &Pool) -> Result<()> {
    let disks = pool.status().disks.into_iter();
    let away: Vec<_> = disks
        .filter(|disk| disk.state != DiskState::Online && !disk.draining)
        .map(|disk| escape(disk.path.as_bytes()))
        .collect();
    if away.is_empty() {
        return Ok(());
    }
    let away = away.join(", ");
    Err(Error::Refused(format!(
        "copies made without {away} would be less protected; bring that back, or replace it"
    )))
}

/// Fails unless the pool takes writes, and stores them and their names with full protection.
pub fn check_pool(pool: &Pool) -> Result<()> {
    pool.inspect_disks_to_the_end();
    check_disks(pool)?;
    pool.fs.check_writable()?;
    let is_in_doubt = pool.disks.sound_links().iter().any(|link| link.is_in_doubt.load(SeqCst));
    if is_in_doubt || pool.store.repair.health.assess()?.lacks_journal_copies {
        let cause =
            "a disk lacks recent changes, so copies would be less protected; `stratusfs status` says why";
        return Err(Error::Refused(cause.into()));
    }
    Ok(())
}

/// Makes every change durable, on all the disks.
pub fn commit(pool: &Pool) -> Result<()> {
    pool.store.writing.commit()?;
    // The mirror on the fast disks may survive fewer losses than the code.
    pool.store.moving.move_all_on(&unpaced)?;
    check_pool(pool)
}

/// Reads all the shards of these files from the drives themselves, parities too, past every cache. Returns
/// the files that have a bad block, or lack a shard.
pub fn unprotected_among(
    pool: &Pool,
    files: impl Iterator<Item = Ino>,
    meter: &Meter,
) -> Result<BTreeSet<Ino>> {
    let (mut places, mut unprotected) = (files.map(|ino| (ino, 0)).collect::<Vec<_>>(), BTreeSet::new());
    while !places.is_empty() {
        meter.advance(0)?;
        let _nothing_moves = pool.store.repair.maintain();
        let (mut window, mut bytes) = (BTreeMap::<SegmentId, Vec<(Ino, Mapping)>>::new(), 0);
        while bytes < WINDOW_BYTES
            && let Some((ino, offset)) = places.pop()
        {
            let next: meta::Result<_> =
                pool.meta.read(|view| view.extents_from(ino, offset).next().transpose());
            if let Some(mapping) = next? {
                places.push((ino, mapping.end()));
                bytes += mapping.extent.len;
                window.entry(mapping.extent.segment).or_default().push((ino, mapping));
            }
        }
        for (segment, mappings) in window {
            if !is_protected(pool, segment, &mappings) {
                unprotected.extend(mappings.iter().map(|(ino, _)| *ino));
            }
        }
    }
    Ok(unprotected)
}

fn is_protected(pool: &Pool, segment: SegmentId, mappings: &[(Ino, Mapping)]) -> bool {
    let (store, mut ranges) = (&pool.store, Vec::<Range<u64>>::new());
    let latest = || store.segments.get(segment).map(|segment| segment.layout());
    let Some(layout) = latest().filter(|layout| !layout.is_on_tier(&store.segments.shape())) else {
        return false;
    };
    for (_, Mapping { extent, .. }) in mappings {
        // Bytes that are in no stripe yet would be read from memory.
        let Some(stored) = store.segments.stored_range(&layout, extent.offset..extent.end()) else {
            return false;
        };
        ranges.extend(layout.stripes_in(stored).map(|(stripe, _)| stripe.start..stripe.end()));
    }
    // Reading records the damage that it finds, so the margin is taken afterwards, from the latest layout.
    merge(ranges).into_iter().all(|range| store.repair.reads_back(&layout, range))
        && latest().is_some_and(|layout| store.repair.health.margin_of(&layout) >= layout.code.margin(0))
}

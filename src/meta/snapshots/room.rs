//! What deleting each snapshot would free. It is worked out when asked, since running totals for each snapshot
//! would slow every write.

use std::collections::{BTreeMap, BTreeSet};

use super::table::all;
use crate::meta::eras::Horizon;
use crate::meta::error::Result;
use crate::meta::extents::{Reference, Version};
use crate::meta::key::{Key, Table};
use crate::meta::records::{Era, SegmentId};
use crate::meta::view::View;

/// So many extents are read at a time, so that writers are not held up for long.
const PAGE_EXTENTS: usize = 1024;

/// Who keeps an extent's bytes alive.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Keeper {
    Only(Era),
    /// A live file, or several snapshots.
    Others,
}

/// A count of the bytes that each snapshot alone holds, made a page at a time.
#[derive(Default)]
struct Count {
    /// The snapshots, the oldest first.
    horizons: Vec<Horizon>,
    bytes: BTreeMap<Era, u64>,
    /// The segments whose extents may overlap, and so cannot just be added up.
    shared: BTreeSet<SegmentId>,
}

/// By era, the file bytes that no live file and no other snapshot has. `read` lends out the metadata.
pub fn exclusive_bytes(
    read: impl Fn(&mut dyn FnMut(&View) -> Result<()>) -> Result<()>,
) -> Result<BTreeMap<Era, u64>> {
    let (mut count, mut from) = (Count::default(), Some(Table::History.key(&[Table::Extent as u64])));
    read(&mut |view| all(view).map(|all| count.horizons = all.iter().map(|each| each.horizon()).collect()))?;
    while let Some(key) = from.clone() {
        read(&mut |view| count.add_page(view, key.clone()).map(|next| from = next))?;
    }
    for segment in std::mem::take(&mut count.shared) {
        read(&mut |view| count.add_shared(view, segment))?;
    }
    Ok(count.bytes)
}

impl Count {
    /// None for an extent that only waits to be freed.
    fn keeper(&self, Version { ino, last, birth, .. }: Version) -> Option<Keeper> {
        let Some(last) = last else { return Some(Keeper::Others) };
        let not_later = &self.horizons[..self.horizons.partition_point(|horizon| horizon.era <= last)];
        let mut seeing = not_later.iter().rev().take_while(|horizon| horizon.sees(ino, birth));
        let newest = seeing.next()?;
        Some(if seeing.next().is_none() { Keeper::Only(newest.era) } else { Keeper::Others })
    }

    /// Returns where the next page begins. Nothing is counted after a failure, so the call can be repeated.
    fn add_page(&mut self, view: &View, from: Key) -> Result<Option<Key>> {
        let extents = view.scan_bytes(from..Table::History.under(&[Table::Extent as u64]).end, false);
        let (mut owned, mut next) = (Vec::new(), None);
        for entry in extents.take(PAGE_EXTENTS) {
            let (key, value) = entry?;
            let version = Version::parse(&key, &value)?;
            if let Some(Keeper::Only(era)) = self.keeper(version) {
                owned.push((era, version.mapping.extent, view.usage(version.mapping.extent.segment)?));
            }
            next = Some([&key[..], &[0]].concat());
        }
        for (era, extent, usage) in owned {
            if usage.may_be_shared() {
                self.shared.insert(extent.segment);
            } else {
                *self.bytes.entry(era).or_default() += extent.len;
            }
        }
        Ok(next)
    }

    fn add_shared(&mut self, view: &View, segment: SegmentId) -> Result<()> {
        let mut edges = Vec::new();
        for Reference { ino, mapping, last } in view.references(segment)? {
            let keeper = match last {
                None => Some(Keeper::Others),
                Some(_) => view.version_at(ino, last, mapping.start)?.and_then(|found| self.keeper(found)),
            };
            if let Some(keeper) = keeper {
                edges.extend([(mapping.extent.offset, keeper, 1), (mapping.extent.end(), keeper, -1)]);
            }
        }
        edges.sort_unstable();
        let (mut keepers, mut at) = (BTreeMap::<Keeper, i64>::new(), 0);
        for (offset, keeper, step) in edges {
            if let (1, Some(Keeper::Only(era))) = (keepers.len(), keepers.keys().next()) {
                *self.bytes.entry(*era).or_default() += offset - at;
            }
            let extents = keepers.entry(keeper).or_default();
            (*extents, at) = (*extents + step, offset);
            if *extents == 0 {
                keepers.remove(&keeper);
            }
        }
        Ok(())
    }
}

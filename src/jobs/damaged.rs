//! Naming the bytes of files that cannot be read now.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::vec;

use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::report::DamagedRange;
use super::runner::Runner;
use crate::meta::extents::Reference;
use crate::meta::records::Ino;
use crate::pool::{Pool, Result};
use crate::store::{Reader, Segment};

/// Reads only the segments that are known to be in doubt. Finding silent damage is scrub's job.
pub fn damaged(runner: &Runner, progress: &Progress) -> Result<Vec<DamagedRange>> {
    runner.run(Damaged::default(), Some(progress))
}

#[derive(Default)]
struct Damaged {
    /// The segments that are left to read. None before the first step has looked for them.
    in_doubt: Option<vec::IntoIter<Arc<Segment>>>,
    lost: Vec<Reference>,
}

impl Job for Damaged {
    type Report = Vec<DamagedRange>;

    fn name(&self) -> &'static str {
        "damaged"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<Self::Report>> {
        match self.in_doubt.as_mut().map(Iterator::next) {
            None => self.in_doubt = Some(segments_in_doubt(pool, meter)?.into_iter()),
            Some(Some(segment)) => {
                let pacer = |bytes| meter.pace(bytes);
                self.lost.extend(pool.store.reading.unreadable_in(segment.id, &Reader::default(), &pacer)?);
            }
            Some(None) => return name_ranges(pool, &self.lost).map(Step::Done),
        }
        Ok(Step::Continue)
    }
}

fn segments_in_doubt(pool: &Pool, meter: &Meter) -> Result<Vec<Arc<Segment>>> {
    let store = &pool.store;
    store.space.measure();
    pool.inspect_disks_to_the_end();
    let mut in_doubt = store.segments.all();
    in_doubt.retain(|segment| {
        let layout = segment.layout();
        let unsound = layout.nodes_where(|shard| store.repair.health.is_lost(&layout, shard));
        layout.record.unreadable || !layout.code.decodable(unsound)
    });
    for segment in &in_doubt {
        meter.add_work(pool.meta.read(|view| view.usage(segment.id))?.live);
    }
    Ok(in_doubt)
}

/// Gives each lost range the path of its file.
pub fn name_ranges(pool: &Pool, lost: &[Reference]) -> Result<Vec<DamagedRange>> {
    let mut by_file: BTreeMap<Ino, Vec<Range<u64>>> = BTreeMap::new();
    for Reference { ino, mapping, .. } in lost {
        by_file.entry(*ino).or_default().push(mapping.start..mapping.end());
    }
    let mut named = Vec::new();
    for (path, ino) in pool.fs.paths_of(&by_file.keys().copied().collect())? {
        let range = |range| DamagedRange::new(&path, range);
        named.extend(merge(by_file[&ino].clone()).into_iter().map(range));
    }
    Ok(named)
}

/// Sorts the ranges, and joins those that touch or overlap.
pub fn merge(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    ranges
}

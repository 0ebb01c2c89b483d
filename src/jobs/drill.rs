//! What cannot be read now, and what could not be if some disks were gone.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use super::progress::Progress;
use super::report::{DamagedRange, DrillReport};
use super::{Result, Runner};
use crate::disk::DiskId;
use crate::meta::extents::Reference;
use crate::meta::records::Ino;
use crate::pool::reads_of;
use crate::store::Reader;

/// Sorted, with those that touch joined.
pub fn merge(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        kept.end = if touches { kept.end.max(next.end) } else { kept.end };
        touches
    });
    ranges
}

impl Runner {
    /// It reads only the segments that are known to be in doubt. Finding silent damage is scrub's job.
    pub fn damaged(&self, progress: &Progress) -> Result<Vec<DamagedRange>> {
        let (store, job, mut lost) = (&self.store, self.job("damaged", Some(progress)), Vec::new());
        store.measure();
        self.inspect_disks_to_the_end();
        let mut in_doubt = store.segments();
        in_doubt.retain(|segment| {
            let layout = segment.layout();
            let unsound = layout.nodes_where(|shard| store.is_lost(&layout, shard));
            layout.record.unreadable || !layout.code.decodable(unsound)
        });
        for segment in &in_doubt {
            job.add_work(self.meta.read(|view| view.usage(segment.id))?.live);
        }
        for segment in in_doubt {
            lost.extend(store.unreadable_in(segment.id, &Reader::default(), &|bytes| job.pace(bytes))?);
        }
        self.name_ranges(&lost)
    }

    fn name_ranges(&self, lost: &[Reference]) -> Result<Vec<DamagedRange>> {
        let mut by_file: BTreeMap<Ino, Vec<Range<u64>>> = BTreeMap::new();
        for Reference { ino, mapping } in lost {
            by_file.entry(*ino).or_default().push(mapping.start..mapping.end());
        }
        let mut named = Vec::new();
        for (path, ino) in self.fs.paths_of(&by_file.keys().copied().collect())? {
            let range = |range| DamagedRange::new(&path, range);
            named.extend(merge(by_file[&ino].clone()).into_iter().map(range));
        }
        Ok(named)
    }

    /// With no names: each disk in turn, and then each cloud, unless it is the only one.
    pub fn drill(&self, lose: &[String], progress: &Progress) -> Result<Vec<DrillReport>> {
        let (store, job, shape) = (&self.store, self.job("drill", Some(progress)), self.store.shape());
        let in_cloud = |name: &str| {
            shape
                .record
                .disks
                .iter()
                .filter(|disk| disk.cloud == name)
                .map(|disk| disk.id)
                .collect::<Vec<_>>()
        };
        let mut cases: Vec<(Vec<String>, Vec<DiskId>)> = Vec::new();
        if lose.is_empty() {
            let paths = self.disk_paths(&shape.record);
            cases.extend(
                shape
                    .record
                    .disks
                    .iter()
                    .map(|disk| (vec![paths[&disk.id].to_string_lossy().into()], vec![disk.id])),
            );
            let clouds = shape.record.clouds.iter().filter(|_| shape.record.clouds.len() > 1);
            cases.extend(clouds.map(|cloud| (vec![cloud.name.clone()], in_cloud(&cloud.name))));
        } else {
            let disks = |name: &String| match in_cloud(name) {
                disks if disks.is_empty() => self.find_disk(Path::new(name)).map(|disk| vec![disk]),
                disks => Ok(disks),
            };
            cases.push((lose.to_vec(), lose.iter().map(disks).collect::<Result<Vec<_>>>()?.concat()));
        }
        // Or the latest writes would be read from memory.
        let _ = store.commit();
        job.add_work(self.meta.read(|view| view.totals())?.live_bytes.saturating_mul(cases.len() as u64));

        let run = |(names, disks)| {
            let (reader, began, mut lost) = (Reader::without(disks), Instant::now(), Vec::new());
            for segment in store.segments() {
                lost.extend(store.unreadable_in(segment.id, &reader, &|bytes| job.pace(bytes))?);
            }
            let reads = reads_of(&reader);
            let bytes = reads.direct + reads.local + reads.group + reads.global;
            Ok(DrillReport {
                lost: names,
                reads,
                bytes_per_second: (bytes as f64 / began.elapsed().as_secs_f64()) as u64,
                unreadable_bytes: lost.iter().map(|lost| lost.mapping.extent.len).sum(),
                damaged: self.name_ranges(&lost)?,
            })
        };
        cases.into_iter().map(run).collect()
    }
}

//! Which path stands for which disk.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::probe::configured_paths;
use super::{Pool, Result};
use crate::disk::DiskId;
use crate::meta::records::PoolRecord;

impl Pool {
    /// A disk that was found at a path that only the configuration knows has moved there.
    pub(super) fn follow_moved_disks(&self) -> Result<()> {
        let (shape, configured) = (self.store.shape(), configured_paths(&self.config.lock()));
        let is_recorded = |path: &PathBuf| shape.record.disks.iter().any(|disk| disk.path() == path);
        let found: BTreeMap<_, _> =
            self.links().into_iter().map(|(id, link)| (id, link.path.clone())).collect();
        if found.values().all(is_recorded) {
            return Ok(());
        }
        let all_moved = !found.values().any(is_recorded);
        let mut vacant = configured.iter().filter(|path| !found.values().any(|taken| taken == *path));
        Ok(self.store.change_shape(|record| {
            for disk in &mut record.disks {
                let path = found
                    .get(&disk.id)
                    .or_else(|| if all_moved && !disk.draining { vacant.next() } else { None });
                path.inspect(|path| disk.set_path(path));
            }
        })?)
    }

    /// Where each disk is. One that is absent is shown at its recorded path or, if another disk has
    /// taken that, at a path that has become vacant.
    pub(super) fn disk_paths(&self, record: &PoolRecord) -> BTreeMap<DiskId, PathBuf> {
        let mut paths: BTreeMap<_, _> =
            self.links().into_iter().map(|(id, link)| (id, link.path.clone())).collect();
        let taken: BTreeSet<_> = paths.values().cloned().collect();
        let (present, absent): (Vec<_>, Vec<_>) =
            record.disks.iter().partition(|disk| paths.contains_key(&disk.id));
        let mut vacated = present.iter().map(|disk| disk.path()).filter(|path| !taken.contains(*path));
        for disk in absent {
            let is_displaced = taken.contains(disk.path()) && !disk.draining;
            let path = is_displaced.then(|| vacated.next()).flatten().unwrap_or(disk.path());
            paths.insert(disk.id, path.to_owned());
        }
        paths
    }
}

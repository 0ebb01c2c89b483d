//! Which path stands for which disk.
//!
//! A pool touches the paths that its configuration names. It also follows its own record, which knows
//! of disks that are draining or have just replaced another, but only while it is where that record
//! says. A pool that turns up elsewhere disowns those paths as it is opened.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::open::Sighting;
use super::probe::configured_paths;
use super::{Pool, Result};
use crate::disk::DiskId;
use crate::meta::records::PoolRecord;

/// A path below this folder is where a disk was before its pool was moved or copied without it.
/// Whatever is at that place now belongs to the original, so no release may look there.
const DISOWNED: &str = "/nonexistent";

pub fn is_disowned(path: &Path) -> bool {
    path.starts_with(DISOWNED)
}

pub fn disown(record: &mut PoolRecord, paths: &[PathBuf]) {
    for disk in &mut record.disks {
        if !is_disowned(disk.path()) && paths.iter().any(|path| path == disk.path()) {
            let relative = disk.path().strip_prefix("/").unwrap_or(disk.path());
            disk.set_path(&Path::new(DISOWNED).join(relative));
        }
    }
}

/// Of the pool's disks that were sighted: those at a path that the record knows, and the others.
pub(super) fn split_by_place(record: &PoolRecord, sightings: &[Sighting]) -> (Vec<DiskId>, Vec<DiskId>) {
    let seen = |id: DiskId| sightings.iter().filter(move |seen| seen.identity.1 == id);
    let present = record.disks.iter().map(|disk| disk.id).filter(|id| seen(*id).next().is_some());
    present.partition(|id| seen(*id).any(|seen| record.disks.iter().any(|disk| disk.path() == seen.path)))
}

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
        let is_taken =
            |path: &PathBuf| found.values().any(|taken| taken == path) || !all_moved && is_recorded(path);
        let mut vacant = configured.iter().filter(|path| !is_taken(path));
        Ok(self.store.change_shape(|record| {
            for disk in &mut record.disks {
                let has_moved = !disk.draining && (all_moved || is_disowned(disk.path()));
                let path = found.get(&disk.id).or_else(|| if has_moved { vacant.next() } else { None });
                path.inspect(|path| disk.set_path(path));
            }
        })?)
    }

    /// Where each disk is. One that is absent is shown at its recorded path or, if another disk has
    /// taken that, at a path that has become vacant.
    pub(crate) fn disk_paths(&self, record: &PoolRecord) -> BTreeMap<DiskId, PathBuf> {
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

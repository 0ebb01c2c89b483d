//! Which path stands for which disk.
//!
//! A pool touches the paths that its configuration names. It also follows its own record, which knows
//! of disks that are draining or have just replaced another, but only while it is where that record
//! says. A pool that turns up elsewhere disowns those paths as it is opened.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::layers::Layers;
use super::{Error, Result};
use crate::config::{Config, is_bucket};
use crate::disk::{DiskId, Features, features};
use crate::meta::records::{DiskRecord, FAST_CLOUD, PoolRecord};
use crate::text::escape_path;

/// The record puts this folder in front of the path where a disk was, when its pool has been moved or
/// copied without that disk. Whatever is at the old path now belongs to the original pool, so no release
/// may look there.
const DISOWNED: &str = "/nonexistent";

pub fn configured_paths(config: &Config) -> Vec<PathBuf> {
    config.disks().cloned().collect()
}

pub fn is_disowned(path: &Path) -> bool {
    path.starts_with(DISOWNED)
}

/// What stands for `path` in a pool that must not look there.
pub fn disowned(path: &Path) -> PathBuf {
    match is_disowned(path) {
        true => path.to_owned(),
        false => Path::new(DISOWNED).join(path.strip_prefix("/").unwrap_or(path)),
    }
}

pub fn disown(record: &mut PoolRecord, paths: &[PathBuf]) {
    for disk in record.disks.iter_mut().filter(|disk| paths.iter().any(|path| path == disk.path())) {
        disk.set_path(&disowned(disk.path()));
    }
}

fn found_paths(layers: &Layers) -> BTreeMap<DiskId, PathBuf> {
    layers.links().into_iter().map(|(id, link)| (id, link.path.clone())).collect()
}

/// Updates the record for disks that were found at a path that only the configuration knows. Absent disks
/// that have lost their paths, as when the whole pool has moved, are given configured paths that are vacant.
pub fn follow_moved_disks(layers: &Layers, config: &Config) -> Result<()> {
    let (shape, found) = (layers.store.segments.shape(), found_paths(layers));
    let is_recorded = |path: &PathBuf| shape.record.disks.iter().any(|disk| disk.path() == path);
    if found.values().all(is_recorded) {
        return Ok(());
    }
    let all_moved = !found.values().any(is_recorded);
    let is_taken = |path: &Path| found.values().any(|taken| taken == path);
    let is_listed = |path: &Path| config.disks().any(|listed| listed == path);
    let has_lost_path = |disk: &DiskRecord| {
        let path = disk.path();
        !found.contains_key(&disk.id)
            && !disk.draining
            && (is_taken(path) || !is_listed(path) && (all_moved || is_disowned(path)))
    };
    let is_kept = |path: &Path| {
        shape.record.disks.iter().any(|disk| disk.path() == path && !found.contains_key(&disk.id))
    };
    let mut vacant: Vec<_> =
        config.disks_by_cloud().filter(|(_, path)| !is_taken(path) && !is_kept(path)).collect();
    // A disk may have been copied into a bucket.
    if found.values().any(|path| is_bucket(path)) {
        layers.meta.take_on(&Features::from_iter([features::BUCKETS]));
    }
    Ok(layers.store.writing.change_shape(|record| {
        for disk in &mut record.disks {
            if let Some(path) = found.get(&disk.id) {
                disk.set_path(path);
            } else if has_lost_path(disk) {
                let in_own_cloud = vacant.iter().position(|(cloud, _)| **cloud == disk.cloud);
                let in_own_tier =
                    vacant.iter().position(|(cloud, _)| (*cloud == FAST_CLOUD) == disk.is_fast());
                if let Some(position) = in_own_cloud.or(in_own_tier) {
                    disk.set_path(vacant.remove(position).1);
                }
            }
        }
    })?)
}

/// Where each disk of an open pool is, as [`place_absent_disks`] tells.
pub fn disk_paths(layers: &Layers, record: &PoolRecord) -> BTreeMap<DiskId, PathBuf> {
    place_absent_disks(record, found_paths(layers))
}

/// Completes the `paths` of the disks that were found. One that is absent is shown at its recorded path or,
/// if another disk has taken that, at a path that has become vacant.
pub fn place_absent_disks(
    record: &PoolRecord,
    mut paths: BTreeMap<DiskId, PathBuf>,
) -> BTreeMap<DiskId, PathBuf> {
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

/// Finds a disk by its path, or by the last part of its path if that is unique.
pub fn find_disk(layers: &Layers, name: &Path) -> Result<DiskId> {
    let shape = layers.store.segments.shape();
    let paths = disk_paths(layers, &shape.record);
    let matching = |test: &dyn Fn(&Path) -> bool| -> BTreeSet<_> {
        let found = shape.record.disks.iter().filter(|disk| test(&paths[&disk.id]));
        // A disk that is being replaced may share its path with its successor.
        let has_active = found.clone().any(|disk| !disk.draining);
        found.filter(|disk| !has_active || !disk.draining).map(|disk| disk.id).collect()
    };
    let found = Some(matching(&|path| path == name)).filter(|found| !found.is_empty());
    let mut found = found.unwrap_or_else(|| matching(&|path| name.is_relative() && path.ends_with(name)));
    found.pop_first().filter(|_| found.is_empty()).ok_or_else(|| {
        Error::Refused(format!(
            "{} names no single disk of this pool; `stratusfs status` lists the disks and clouds",
            escape_path(name)
        ))
    })
}

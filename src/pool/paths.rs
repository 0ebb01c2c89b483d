//! Which path stands for which disk.
//!
//! A pool touches the paths that its configuration names. It also follows its own record, which knows
//! of disks that are draining or have just replaced another, but only while it is where that record
//! says. A pool that turns up elsewhere disowns those paths as it is opened.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::layers::Layers;
use super::{Error, Result};
use crate::config::Config;
use crate::disk::DiskId;
use crate::meta::records::PoolRecord;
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

pub fn disown(record: &mut PoolRecord, paths: &[PathBuf]) {
    for disk in &mut record.disks {
        if !is_disowned(disk.path()) && paths.iter().any(|path| path == disk.path()) {
            let relative = disk.path().strip_prefix("/").unwrap_or(disk.path());
            disk.set_path(&Path::new(DISOWNED).join(relative));
        }
    }
}

/// Updates the record for disks that were found at a path that only the configuration knows. If the whole
/// pool has moved, its absent disks are given the configured paths that are still vacant.
pub fn follow_moved_disks(layers: &Layers, config: &Config) -> Result<()> {
    let (shape, configured) = (layers.store.segments.shape(), configured_paths(config));
    let is_recorded = |path: &PathBuf| shape.record.disks.iter().any(|disk| disk.path() == path);
    let found: BTreeMap<_, _> =
        layers.links().into_iter().map(|(id, link)| (id, link.path.clone())).collect();
    if found.values().all(is_recorded) {
        return Ok(());
    }
    let all_moved = !found.values().any(is_recorded);
    let is_taken =
        |path: &PathBuf| found.values().any(|taken| taken == path) || !all_moved && is_recorded(path);
    let mut vacant = configured.iter().filter(|path| !is_taken(path));
    Ok(layers.store.writing.change_shape(|record| {
        for disk in &mut record.disks {
            let has_moved = !disk.draining && (all_moved || is_disowned(disk.path()));
            let path = found.get(&disk.id).or_else(|| if has_moved { vacant.next() } else { None });
            path.inspect(|path| disk.set_path(path));
        }
    })?)
}

/// Where each disk is. One that is absent is shown at its recorded path or, if another disk has
/// taken that, at a path that has become vacant.
pub fn disk_paths(layers: &Layers, record: &PoolRecord) -> BTreeMap<DiskId, PathBuf> {
    let mut paths: BTreeMap<_, _> =
        layers.links().into_iter().map(|(id, link)| (id, link.path.clone())).collect();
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

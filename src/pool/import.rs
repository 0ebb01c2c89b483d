//! Working out a pool's configuration from its disks. Nothing is written to them.
//!
//! The result names each disk where a mount will put it, so that `apply` finds nothing to change. An absent
//! disk keeps its recorded path only if the pool is still where its record says. Otherwise these disks may be
//! a copy, and what is at that path would then be the original's.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::error::{Error, Result, explain, no_permission};
use super::load::{Sight, Sighting, look_at, split_by_place};
use super::paths::{disowned, is_disowned, place_absent_disks};
use super::probe::{Prober, identities};
use super::tie::describe;
use crate::config::{BucketOptions, CloudConfig, Config, Draft, FastConfig, Locations, Recorded};
use crate::disk::{Backend, DiskId, Machine, NetworkedMachine, PoolId, label};
use crate::meta::home::{Home, StateDirectory};
use crate::meta::records::{CloudRecord, FAST_CLOUD, PoolRecord};
use crate::store::Shape;
use crate::text::{escape, escape_path};

/// How long a drive may take over one call, as there is no `disk_timeout` to go by.
const PATIENCE: Duration = Duration::from_secs(30);

/// Field names are the `--json` output, so they never change.
#[derive(Serialize)]
pub struct ImportReport {
    pub file: String,
    pub pool: String,
    pub id: String,
    pub code: String,
    /// The paths where a disk of the pool was found.
    pub disks: Vec<String>,
    /// The paths that the file gives for the others.
    pub absent_disks: Vec<String>,
    pub warnings: Vec<String>,
}

/// Drafts the configuration of the pool at `paths`. `wanted` is a name or an id, for when there are several.
pub fn import(
    (paths, buckets): (&[PathBuf], &BucketOptions),
    wanted: Option<&str>,
    locations: Locations,
) -> Result<(Draft, ImportReport)> {
    let machine = NetworkedMachine::with_options(buckets, PATIENCE);
    let Sight { mut sightings, forbidden, unreachable, .. } =
        Sight::of(&machine, &disks_near(&machine, paths), PATIENCE)?;
    if let Some(path) = forbidden.first() {
        return Err(no_permission(path));
    }
    let (pool, mut warnings) =
        choose(&machine, &sightings, wanted).map_err(|error| explain(error, &unreachable))?;
    warnings.extend(unreachable);
    sightings.retain(|seen| seen.identity.0 == pool);
    let Found { shape, sightings, place } = follow_record(&machine, pool, sightings)?;
    let record = &shape.record;
    let found = found_paths(record, &sightings);
    let is_used =
        |path: &&PathBuf| found.values().any(|disk| disk.starts_with(path) || path.starts_with(disk));
    warnings.extend(paths.iter().filter(|path| !is_used(path)).map(|path| {
        format!("{} is left out: it holds no disk that this pool uses, or does not answer", escape_path(path))
    }));

    let listed = paths_to_list(record, &found, place);
    let cloud = |cloud: &CloudRecord| {
        let disks = Vec::from_iter(record.active_disks(&cloud.name).map(|disk| listed[&disk.id].clone()));
        Ok(CloudConfig {
            name: cloud.name.clone(),
            bucket: buckets.for_disks(&disks)?,
            disks,
            cost: cloud.cost,
        })
    };
    let (draining, staying): (Vec<_>, Vec<_>) = record.disks.iter().partition(|disk| disk.draining);
    let fast_disks = Vec::from_iter(record.active_disks(FAST_CLOUD).map(|disk| listed[&disk.id].clone()));
    let recorded = Recorded {
        name: record.name.clone(),
        id: pool.to_string(),
        compression: record.compression.is_on,
        code: shape.code.record.spec.clone(),
        auto_width: shape.auto_parity().is_some(),
        placement: record.placement,
        clouds_define_code: record.clouds_define_code,
        clouds: record.clouds.iter().map(cloud).collect::<Result<_>>()?,
        fast: (!fast_disks.is_empty()).then(|| FastConfig {
            disks: fast_disks,
            size: record.fast_size(),
            flush_after: record.flush_after(),
        }),
        draining: draining.iter().filter_map(|disk| found.get(&disk.id).cloned()).collect(),
    };
    let draft = recorded.draft(locations)?;
    check_state_is_free(&draft.config, pool, place)?;

    let absent = staying.iter().filter(|disk| !found.contains_key(&disk.id));
    let absent: Vec<_> = absent.map(|disk| &listed[&disk.id]).collect();
    warnings.extend(absent.iter().map(|path| match is_disowned(path) {
        true => format!("a disk was not found; write where it is now in place of {}", escape_path(path)),
        false => format!("the disk {} was not found; mount its drive there", escape_path(path)),
    }));
    warnings.extend(draining.iter().filter(|disk| !found.contains_key(&disk.id)).map(|disk| {
        format!(
            "the disk that was at {} is leaving the pool, and was not found; if you have it, list it in `draining`",
            escape_path(disk.path())
        )
    }));
    if record.reshaping {
        warnings.push("a change of disks or code is under way, and goes on at the next mount".into());
    }
    let present = record.disks.iter().filter_map(|disk| found.get(&disk.id));
    let report = ImportReport {
        file: escape_path(&draft.config.file),
        pool: recorded.name,
        id: recorded.id,
        code: shape.code_name(),
        disks: present.map(|path| escape_path(path)).collect(),
        absent_disks: absent.iter().map(|path| escape_path(path)).collect(),
        warnings,
    };
    Ok((draft, report))
}

/// The disks that these paths stand for. An owner with no configuration may well name a labelled folder
/// itself, or a drive on which the disk is a folder.
fn disks_near(machine: &Arc<dyn Machine>, paths: &[PathBuf]) -> Vec<PathBuf> {
    fn folders_with_disks(root: &dyn Backend) -> io::Result<Vec<String>> {
        if !identities(root)?.is_empty() {
            return Ok(Vec::new());
        }
        let holds_disk = |folder: &String| {
            root.list(folder)
                .is_ok_and(|names| names.iter().any(|name| label::parse_folder_name(name).is_some()))
        };
        Ok(root.list("")?.into_iter().filter(holds_disk).collect())
    }
    let is_labelled =
        |path: &Path| path.file_name().and_then(|name| label::parse_folder_name(name.to_str()?));
    let disk_of = |path: &PathBuf| is_labelled(path).and(path.parent()).unwrap_or(path).to_owned();
    let paths: Vec<_> = paths.iter().map(disk_of).collect();
    let below = Prober::new(machine.clone()).each(&paths, PATIENCE, folders_with_disks);
    let mut disks = BTreeSet::from_iter(paths.iter().cloned());
    for (path, folders) in paths.iter().zip(below) {
        disks.extend(folders.unwrap_or_default().iter().map(|folder| path.join(folder)));
    }
    disks.into_iter().collect()
}

/// The pool that is meant, and a warning for each of the others.
fn choose(
    machine: &Arc<dyn Machine>,
    sightings: &[Sighting],
    wanted: Option<&str>,
) -> Result<(PoolId, Vec<String>)> {
    let pools = Vec::from_iter(BTreeSet::from_iter(sightings.iter().map(|seen| seen.identity.0)));
    match (&pools[..], wanted) {
        ([], _) => {
            return Err(Error::NoDisks(
                "no disk of a pool was found; mount the drives, and name the folders that hold a \
                 `stratusfs-…` folder"
                    .into(),
            ));
        }
        ([only], None) => return Ok((*only, Vec::new())),
        _ => {}
    }
    // A label may be older than a renaming, so the name comes from the record.
    let name_of = |pool: PoolId| Some(look_at(machine, pool, sightings, PATIENCE).ok()?.record.name.clone());
    let named = pools.into_iter().map(|pool| (pool, name_of(pool)));
    let is_wanted = |(pool, name): &(PoolId, Option<String>)| {
        wanted.is_none_or(|wanted| {
            name.as_deref() == Some(wanted) || pool.to_string().eq_ignore_ascii_case(wanted)
        })
    };
    let (matching, others): (Vec<_>, Vec<_>) = named.partition(is_wanted);
    let described = |pools: &[(PoolId, Option<String>)]| -> Vec<String> {
        pools.iter().map(|(pool, name)| describe(*pool, name.as_deref())).collect()
    };
    match matching[..] {
        [(pool, _)] => {
            let warn = |other| format!("another pool is here too: {other}");
            Ok((pool, described(&others).iter().map(warn).collect()))
        }
        [] => Err(Error::Refused(format!(
            "no pool here is called {}; give --pool the name or id of one of these: {}",
            escape(wanted.unwrap_or_default().as_bytes()),
            described(&others).join(", ")
        ))),
        _ => Err(Error::Refused(format!(
            "several pools are here; give --pool the name or id of one of these: {}",
            described(&matching).join(", ")
        ))),
    }
}

/// Where a pool's disks are, compared with its record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    AsRecorded,
    Moved,
    /// Some disk is both here and at its recorded path.
    Copied,
}

struct Found {
    shape: Arc<Shape>,
    sightings: Vec<Sighting>,
    place: Place,
}

/// Reads the pool's record. If the pool is where that says, the disks that it names are read too, since
/// those that were given may have missed a change.
fn follow_record(machine: &Arc<dyn Machine>, pool: PoolId, mut sightings: Vec<Sighting>) -> Result<Found> {
    loop {
        let shape = look_at(machine, pool, &sightings, PATIENCE)?;
        let (in_place, moved) = split_by_place(&shape.record, &sightings);
        let mut unseen = BTreeSet::from_iter(shape.record.disks.iter().map(|disk| disk.path().to_owned()));
        unseen.retain(|path| !is_disowned(path) && sightings.iter().all(|seen| seen.path != *path));
        let mut others = Sight::of(machine, &Vec::from_iter(unseen), PATIENCE)?.sightings;
        others.retain(|seen| seen.identity.0 == pool);
        let is_twin = |other: &Sighting| {
            moved.contains(&other.identity.1) && !sightings.iter().any(|seen| is_same_folder(seen, other))
        };
        let place = match others.iter().any(is_twin) {
            true => Place::Copied,
            false if in_place.len() > moved.len() => Place::AsRecorded,
            false => Place::Moved,
        };
        if place != Place::AsRecorded || others.is_empty() {
            return Ok(Found { shape, sightings, place });
        }
        sightings.extend(others);
    }
}

/// Whether these are two ways to one folder, as through a symbolic link.
fn is_same_folder(one: &Sighting, other: &Sighting) -> bool {
    one.path.canonicalize().is_ok_and(|real| other.path.canonicalize().is_ok_and(|other| other == real))
}

/// Where each of the record's disks was found. Of a disk and its clone, the one at the recorded path counts.
fn found_paths(record: &PoolRecord, sightings: &[Sighting]) -> BTreeMap<DiskId, PathBuf> {
    let found = record.disks.iter().filter_map(|disk| {
        let own = sightings.iter().filter(|seen| seen.identity.1 == disk.id);
        Some((disk.id, own.min_by_key(|seen| seen.path != disk.path())?.path.clone()))
    });
    found.collect()
}

/// A path for each of the record's disks, found or not.
fn paths_to_list(
    record: &PoolRecord,
    found: &BTreeMap<DiskId, PathBuf>,
    place: Place,
) -> BTreeMap<DiskId, PathBuf> {
    // A mount leaves the record as it is if the disks have only changed places among themselves.
    let is_recorded = |path: &PathBuf| record.disks.iter().any(|disk| disk.path() == path);
    let mut paths = match found.values().all(is_recorded) {
        true => place_absent_disks(record, found.clone()),
        false => {
            record.disks.iter().map(|disk| (disk.id, disk.path().to_owned())).chain(found.clone()).collect()
        }
    };
    for (_, path) in paths.iter_mut().filter(|(id, _)| !found.contains_key(id)) {
        if place != Place::AsRecorded || found.values().any(|taken| taken == path) {
            *path = disowned(path);
        }
    }
    paths
}

/// Refuses a state directory that is another pool's. The first mount would make it forget that pool.
fn check_state_is_free(config: &Config, pool: PoolId, place: Place) -> Result<()> {
    let owner = match StateDirectory(config.state_dir.clone()).witness() {
        Some(witness) if witness.pool != pool => format!("another pool (id {})", witness.pool),
        Some(_) if place == Place::Copied => "the pool that these disks were copied from".to_owned(),
        _ => return Ok(()),
    };
    Err(Error::Refused(format!(
        "the state directory {} belongs to {owner}; choose another with --state-dir",
        escape_path(&config.state_dir)
    )))
}

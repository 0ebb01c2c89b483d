//! Which labelled folders are at some paths.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::config::is_bucket;
use crate::disk::label::{self, Label, LabelError};
use crate::disk::{DiskId, Machine, is_own_shortage};
use crate::meta::records::PoolRecord;
use crate::pool::error::{Result, unusable};
use crate::pool::probe::{Identity, Prober, identities};

/// One labelled folder that was found.
#[derive(Clone)]
pub struct Sighting {
    pub path: PathBuf,
    pub identity: Identity,
    pub label: std::result::Result<Label, LabelError>,
}

#[derive(Default)]
pub struct Sight {
    pub sightings: Vec<Sighting>,
    /// Paths that this user may not look into.
    pub forbidden: Vec<PathBuf>,
    /// Paths that did not answer in time.
    pub silent: Vec<PathBuf>,
    /// A sentence for each bucket that could not be looked into.
    pub unreachable: Vec<String>,
}

impl Sight {
    /// Looks at all the paths at once. Fails if this process lacks the descriptors or memory to look, since
    /// that lack would otherwise pass for absent disks.
    pub fn of(machine: &Arc<dyn Machine>, paths: &[PathBuf], timeout: Duration) -> Result<Self> {
        let found = Prober::new(machine.clone()).each(paths, timeout, |root| {
            let read = |(pool, disk)| {
                ((pool, disk), Label::read(root, &label::folder_name(pool, disk), (pool, disk)))
            };
            Ok(identities(root)?.into_iter().map(read).collect::<Vec<_>>())
        });
        let (mut sight, mut failures) = (Sight::default(), Vec::new());
        for (path, found) in paths.iter().zip(found) {
            for (identity, label) in found.map_err(|error| failures.push((path, error))).unwrap_or_default() {
                match label {
                    Ok(label) => sight.sightings.push(Sighting { path: path.clone(), identity, label }),
                    Err(error) => failures.push((path, error)),
                }
            }
        }
        let timed_out = failures.iter().filter(|(_, error)| error.kind() == ErrorKind::TimedOut);
        sight.silent = timed_out.map(|(path, _)| path.to_path_buf()).collect();
        let of_buckets = failures.iter().filter(|(path, _)| is_bucket(path));
        sight.unreachable = of_buckets.map(|(path, error)| unusable(path, error).to_string()).collect();
        for (path, error) in failures.into_iter().filter(|(_, error)| is_own_shortage(error)) {
            if error.kind() != ErrorKind::PermissionDenied {
                return Err(unusable(path, &error));
            }
            sight.forbidden.push(path.clone());
        }
        Ok(sight)
    }
}

/// Splits the pool's sighted disks into those at a path that the record knows, and those that are
/// elsewhere.
pub fn split_by_place(record: &PoolRecord, sightings: &[Sighting]) -> (Vec<DiskId>, Vec<DiskId>) {
    let seen = |id: DiskId| sightings.iter().filter(move |seen| seen.identity.1 == id);
    let present = record.disks.iter().map(|disk| disk.id).filter(|id| seen(*id).next().is_some());
    present.partition(|id| seen(*id).any(|seen| record.disks.iter().any(|disk| disk.path() == seen.path)))
}

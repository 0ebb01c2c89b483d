//! Deleting a pool: its labelled folders on the disks that its configuration names, and its state.
//!
//! The paths in the pool's own record are never followed, since a copy's record names its original's disks.
//! The state directory goes last, so that a run which is cut short still knows which pool it was deleting.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, thread};

use serde::Serialize;

use super::error::{Error, Result, no_permission, unusable};
use super::host::Host;
use super::load::{Loader, Sight, Sighting, look_at};
use super::lock::Locks;
use super::probe::Prober;
use super::tie::{self, claim_state, describe, owns_state};
use super::verdict::OpenOptions;
use crate::config::{Config, is_bucket};
use crate::disk::label::{self, LabelError};
use crate::disk::{Backend, Machine, NetworkedMachine, PoolId};
use crate::meta::home::{Home, Homeless, StateDirectory, Witness};
use crate::text::escape_path;

/// What a pool keeps in its state directory, apart from [`TIE_FILES`].
const STATE_FILES: [&str; 8] =
    ["index", "index.old", "commit", "epoch.new", "control.sock", "daemon.log", "daemon.log.1", "lock"];
/// The files that tie a configuration to its pool, in the order in which they are deleted.
const TIE_FILES: [&str; 2] = ["epoch", "configuration"];

/// Field names are the `--json` output, so they never change.
#[derive(Clone, Serialize)]
pub struct DestroyReport {
    pub pool: String,
    /// None if nothing of the pool was found.
    pub id: Option<String>,
    /// The labelled folders to delete.
    pub folders: Vec<String>,
    /// The configured paths that hold no such folder, or do not answer.
    pub absent_disks: Vec<String>,
    /// The state directory, if it holds files of this pool.
    pub state_dir: Option<String>,
    pub destroyed: bool,
    pub warnings: Vec<String>,
}

/// What is to be deleted. While this lives, no process on this machine can open the pool.
pub struct Destruction<'a> {
    pub report: DestroyReport,
    config: &'a Config,
    pool: Option<PoolId>,
    disks: Vec<Sighting>,
    /// Another pool here could pass for this one, so the state directory must go on telling them apart.
    has_namesake: bool,
    _locks: Locks,
}

impl<'a> Destruction<'a> {
    /// Finds and locks what is the pool's. Fails if it is open, or if it is unclear which pool is meant.
    pub fn plan(config: &'a Config) -> Result<Self> {
        let machine = NetworkedMachine::of(config);
        let mut paths: Vec<_> = config.disks().cloned().collect();
        paths.extend(
            BTreeSet::from_iter(&config.draining)
                .into_iter()
                .filter(|path| config.disks().all(|disk| disk != *path))
                .cloned(),
        );
        let Sight { sightings, forbidden, unreachable, .. } =
            Sight::of(&machine, &paths, config.disk_timeout)?;
        if let Some(path) = forbidden.first() {
            return Err(no_permission(path));
        }
        let remembered = StateDirectory(config.state_dir.clone()).witness().map(|witness| witness.pool);
        let pool = match config.id.map(PoolId).or(remembered.filter(|_| owns_state(config))) {
            None if !sightings.is_empty() => match identify(&machine, config, &paths) {
                Err(Error::Locked(_)) => Some(identify_by_labels(config, &sightings)?),
                identified => Some(identified?),
            },
            tied => tied,
        };
        let (mut disks, strangers): (Vec<_>, Vec<_>) =
            sightings.into_iter().partition(|seen| Some(seen.identity.0) == pool);
        if let Some(stranger) = strangers.first().filter(|_| disks.is_empty()) {
            let name = stranger.label.as_ref().ok().map(|label| label.pool_name.as_str());
            return Err(refuse_stranger(config, stranger.identity.0, name));
        }
        if config.id.is_some() && !owns_state(config) {
            check_name(&machine, config, &disks)?;
        }

        let (mut locks, mut warnings) = (Locks::default(), unreachable);
        let may_be_ours =
            remembered.is_none_or(|remembered| Some(remembered) == pool) && !tie::is_shared(config);
        let is_in_use = !disks.is_empty() || remembered.is_some() || owns_state(config);
        let has_state = may_be_ours && is_in_use && config.state_dir.exists();
        if has_state {
            warnings.extend(locks.lock_state(config)?.err());
        } else if !may_be_ours {
            let folder = escape_path(&config.state_dir);
            warnings.push(format!("{folder} is left alone, since another pool or configuration uses it"));
        }
        for disk in &disks {
            if let Err(error @ (LabelError::UnknownVersion(_) | LabelError::UnknownFeatures(_))) = &disk.label
            {
                return Err(Error::Refused(format!(
                    "the disk {} is left alone: {error}",
                    escape_path(&disk.path)
                )));
            }
            locks.lock_disk(config, disk.identity.0, &folder_of(disk))?;
        }
        paths.retain(|path| !config.draining.contains(path) && disks.iter().all(|disk| disk.path != *path));
        for link in disks.extract_if(.., |disk| folder_of(disk).is_symlink()) {
            let link = escape_path(&folder_of(&link));
            warnings.push(format!("{link} is a symbolic link, so it and what it leads to are left alone"));
        }

        let is_namesake =
            |seen: &Sighting| seen.label.as_ref().ok().is_none_or(|label| label.pool_name == config.name);
        let report = DestroyReport {
            pool: config.name.clone(),
            id: pool.map(|pool| pool.to_string()),
            folders: disks.iter().map(|disk| escape_path(&folder_of(disk))).collect(),
            absent_disks: paths.iter().map(|path| escape_path(path)).collect(),
            state_dir: has_state.then(|| escape_path(&config.state_dir)),
            destroyed: false,
            warnings,
        };
        let has_namesake = config.id.is_none() && strangers.iter().any(is_namesake);
        Ok(Self { report, config, pool, disks, has_namesake, _locks: locks })
    }

    /// The paths of the disks that hold something to delete.
    pub fn disks(&self) -> Vec<PathBuf> {
        self.disks.iter().map(|disk| disk.path.clone()).collect()
    }

    pub fn carry_out(self) -> Result<DestroyReport> {
        let has_state = self.report.state_dir.is_some() || self.start_state();
        if has_state {
            self.remember_pool();
        }
        self.erase_disks()?;
        let mut report = DestroyReport { destroyed: true, ..self.report.clone() };
        if has_state {
            report.warnings.extend(self.erase_state()?);
        }
        Ok(report)
    }

    /// Makes a state directory where there is none, if only that can tell a later run which pool was meant.
    fn start_state(&self) -> bool {
        let is_needed = self.config.id.is_none() && !self.disks.is_empty() && !self.config.state_dir.exists();
        is_needed && matches!(Locks::default().lock_state(self.config), Ok(Ok(())))
    }

    /// Ties the configuration to the pool, whose name will not be readable once its journals are gone. A
    /// failure costs only that a second run would ask for the pool's `id`.
    fn remember_pool(&self) {
        let home = StateDirectory(self.config.state_dir.clone());
        if let Some(pool) = self.pool.filter(|_| home.witness().is_none()) {
            let _ =
                home.save_witness(&Witness { pool, acknowledged: Default::default(), members: Vec::new() });
        }
        claim_state(self.config);
    }

    /// Works on all disks at once, and goes on with the others if one fails.
    fn erase_disks(&self) -> Result<()> {
        let (prober, limit) = (Prober::new(NetworkedMachine::of(self.config)), self.config.disk_timeout);
        let erase_disk = |disk: &Sighting| {
            let (path, name) = (folder_of(disk), label::folder_name(disk.identity.0, disk.identity.1));
            let erased = prober.run(&disk.path, limit, move |root| erase_folder(root, &name, &path));
            erased.map_err(|error| unusable(&disk.path, &error))
        };
        thread::scope(|scope| {
            let running: Vec<_> = self.disks.iter().map(|disk| scope.spawn(|| erase_disk(disk))).collect();
            running
                .into_iter()
                .try_for_each(|work| work.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
        .map_err(|error| Error::Refused(format!("{error}, and then run `stratusfs destroy` again")))
    }

    /// Returns a warning if the directory stays.
    fn erase_state(&self) -> Result<Option<String>> {
        let (folder, shown) = (&self.config.state_dir, escape_path(&self.config.state_dir));
        let tie = TIE_FILES.iter().filter(|_| !self.has_namesake);
        for file in STATE_FILES.iter().chain(tie).map(|name| folder.join(name)) {
            remove_entry(&file).map_err(|error| {
                let file = escape_path(&file);
                Error::Refused(format!(
                    "the disks are erased, but {file} cannot be deleted: {error}; delete it yourself"
                ))
            })?;
        }
        if self.has_namesake {
            return Ok(Some(format!(
                "{shown} keeps the pool's identity, so that the file is not taken for another pool of this name at its paths"
            )));
        }
        let is_kept =
            fs::remove_dir(folder).is_err_and(|error| error.kind() == io::ErrorKind::DirectoryNotEmpty);
        Ok(is_kept.then(|| format!("{shown} stays, since it holds files that are not the pool's")))
    }
}

fn folder_of(disk: &Sighting) -> PathBuf {
    disk.path.join(label::folder_name(disk.identity.0, disk.identity.1))
}

/// The pool that a file with no tie stands for. It is the one that a mount would open, except that a pool of
/// another name is not assumed to be about to be renamed.
fn identify(machine: &Arc<dyn Machine>, config: &Config, paths: &[PathBuf]) -> Result<PoolId> {
    let host = Host { machine: machine.clone(), home: Arc::new(Homeless) };
    let options = OpenOptions { read_only: true, force: false };
    let loaded = Loader::new(&host, config, options, &mut |_, _| Ok(())).load(paths.to_vec())?;
    let (pool, shape) = (loaded.disks.pool, loaded.store.segments.shape());
    loaded.abandon();
    match shape.record.name == config.name {
        true => Ok(pool),
        false => Err(refuse_stranger(config, pool, Some(&shape.record.name))),
    }
}

/// A pool whose key is lost must be possible to delete, although its record cannot be read.
fn identify_by_labels(config: &Config, sightings: &[Sighting]) -> Result<PoolId> {
    let named =
        sightings.iter().filter(|seen| seen.label.as_ref().is_ok_and(|label| label.pool_name == config.name));
    let mut pools = BTreeSet::from_iter(named.map(|seen| seen.identity.0));
    pools.pop_first().filter(|_| pools.is_empty()).ok_or_else(|| {
Error::Refused(format!(
"nothing was deleted: without the key it is unclear which pool {} stands for; write its `id` there",
escape_path(&config.file)
))
})
}

/// A file that was copied as the start of a new pool still has its original's `id`. The owner would be asked
/// about the new name, and lose the old pool.
fn check_name(machine: &Arc<dyn Machine>, config: &Config, disks: &[Sighting]) -> Result<()> {
    let has_name = |disk: &Sighting| disk.label.as_ref().is_ok_and(|label| label.pool_name == config.name);
    let Some(first) = disks.first().filter(|_| !disks.iter().any(has_name)) else { return Ok(()) };
    // A label may be older than a renaming. After a run that was cut short, there may be no record to read.
    match look_at(machine, first.identity.0, disks, config.disk_timeout) {
        Ok(shape) if shape.record.name != config.name => Err(Error::Refused(format!(
            "nothing was deleted: the `id` in {} is that of another pool, {}; \
             to delete that pool, write its name in the file",
            escape_path(&config.file),
            describe(first.identity.0, Some(&shape.record.name))
        ))),
        Err(Error::Locked(_)) => identify_by_labels(config, disks).map(drop),
        _ => Ok(()),
    }
}

fn refuse_stranger(config: &Config, pool: PoolId, name: Option<&str>) -> Error {
    Error::Refused(format!(
        "nothing was deleted: the disks that {} names hold only another pool, {}; mount the right drives",
        escape_path(&config.file),
        describe(pool, name)
    ))
}

/// Deletes the labelled folder `name`, whose whole path is `path`, and follows no symbolic link.
fn erase_folder(root: &dyn Backend, name: &str, path: &Path) -> io::Result<()> {
    if is_bucket(path) {
        return label::erase(root, name);
    }
    if !fs::symlink_metadata(path)?.is_dir() {
        return fs::remove_file(path);
    }
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_type()?.is_symlink() {
            fs::remove_file(entry.path())?;
        }
    }
    // Only calls through `root` count as signs of life, so the many files go that way. What that leaves is
    // not as the format has it.
    label::erase(root, name).or_else(|_| remove_entry(path).and_then(|()| root.sync_folder("")))
}

/// Deletes a file, a symbolic link or a whole folder, if it is there.
fn remove_entry(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}

//! From paths to an open pool: find the disks, and decide which pool they are.

mod identity;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use self::identity::Candidate;
pub(super) use self::identity::{claim_state, describe, tied_pool};
use super::Pool;
use super::load::Loaded;
use super::lock::Locks;
use super::probe::{self, Identity, Prober, configured_paths, identities};
use super::{Error, Result, paths};
use crate::config::Config;
use crate::disk::label::{self, Label, LabelError};
use crate::disk::{Disks, LocalMachine, Machine, PoolId, is_own_shortage};
use crate::meta::home::{Home, Homeless, StateDirectory};
use crate::text::{escape, escape_path};
use crate::{meta, store};

#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Write although the disks here may not have the latest history.
    pub force: bool,
}

/// Where a pool's disks and state are: this machine, or a simulation.
#[derive(Clone)]
pub struct Host {
    pub machine: Arc<dyn Machine>,
    pub home: Arc<dyn Home>,
}

#[derive(Clone)]
pub(super) struct Sighting {
    pub path: PathBuf,
    pub identity: Identity,
    pub label: std::result::Result<Label, LabelError>,
}

#[derive(Default)]
struct Sight {
    sightings: Vec<Sighting>,
    /// Paths that this user may not look into.
    forbidden: Vec<PathBuf>,
    silent: Vec<PathBuf>,
}

pub struct Loader<'a> {
    pub host: &'a Host,
    config: Option<&'a Config>,
    /// The paths where the last load waited out the timeout.
    silent: Vec<PathBuf>,
    pub timeout: Duration,
    pub options: OpenOptions,
    pub reads_offline_disks: bool,
    /// Called with each labelled folder before its journal is read.
    pub claim: &'a mut dyn FnMut(PoolId, PathBuf) -> Result<()>,
}

impl Pool {
    pub fn open(config: &Config, options: OpenOptions) -> Result<Arc<Self>> {
        let mut locks = Locks::default();
        let state = locks.lock_state(config)?;
        let home: Arc<dyn Home> = if state.is_ok() {
            Arc::new(StateDirectory(config.state_dir.clone()))
        } else {
            Arc::new(Homeless)
        };
        let host = Host { machine: Arc::new(LocalMachine), home };
        let mut claim = |pool, folder: PathBuf| {
            if options.force { Ok(()) } else { locks.lock_disk(config, pool, &folder) }
        };
        let pool = Self::open_with(&host, config, options, state.err(), &mut claim)?;
        *pool.locks.lock() = locks;
        if pool.store.has_epoch() {
            claim_state(config);
        }
        Ok(pool)
    }

    pub fn open_on(host: &Host, config: &Config, options: OpenOptions) -> Result<Arc<Self>> {
        Self::open_with(host, config, options, None, &mut |_, _| Ok(()))
    }

    fn open_with(
        host: &Host,
        config: &Config,
        options: OpenOptions,
        objection: Option<String>,
        claim: &mut dyn FnMut(PoolId, PathBuf) -> Result<()>,
    ) -> Result<Arc<Self>> {
        let mut loader = Loader {
            host,
            config: Some(config),
            silent: Vec::new(),
            timeout: config.disk_timeout,
            options,
            reads_offline_disks: false,
            claim,
        };
        let mut attempt = || {
            let mut loaded = loader.load(configured_paths(config), true)?;
            loaded.reservations.objection = objection.clone().or(loaded.reservations.objection);
            let pool = Self::assemble(host, config, options, loaded)?;
            loader.silent.iter().for_each(|path| pool.adoption.note_silent(path));
            Ok(pool)
        };
        match attempt() {
            // The earlier writer got a last commit in, and is shut out now.
            Err(Error::Store(store::Error::Meta(meta::Error::Superseded))) => attempt(),
            // The only disk with the latest records may have failed since it was surveyed.
            Err(Error::Store(store::Error::Meta(meta::Error::JournalGap(_)))) => attempt(),
            opened => opened,
        }
    }
}

/// Reads whichever pool most of these disks belong to, with no configuration or state directory.
pub(crate) fn load_for_rescue(paths: &[PathBuf], timeout: Duration) -> Result<Loaded> {
    let host = Host { machine: Arc::new(LocalMachine), home: Arc::new(Homeless) };
    Loader::onlooker(&host, timeout, &mut |_, _| Ok(())).load(paths.to_vec(), false)
}

impl<'a> Loader<'a> {
    /// Reads all that can be read, and writes nothing to the disks.
    fn onlooker(
        host: &'a Host,
        timeout: Duration,
        claim: &'a mut dyn FnMut(PoolId, PathBuf) -> Result<()>,
    ) -> Self {
        let options = OpenOptions { read_only: true, force: true };
        Self { host, config: None, silent: Vec::new(), timeout, options, reads_offline_disks: true, claim }
    }

    /// None where the disks are read without one.
    pub(super) fn config(&self) -> Option<&'a Config> {
        self.config
    }

    /// With a configuration, also looks where the pool's own record says that its other disks are.
    pub fn load(&mut self, paths: Vec<PathBuf>, follow_record: bool) -> Result<Loaded> {
        let Sight { mut sightings, forbidden, silent } = self.sight(&paths)?;
        self.silent = silent;
        let loaded = self.identify_and_load(&sightings, forbidden.first())?;
        let (pool, shape) = (loaded.store.disks.pool, loaded.store.shape());
        let mut unnamed: Vec<_> = shape.record.disks.iter().map(|disk| disk.path().to_owned()).collect();
        unnamed.retain(|path| !paths.contains(path));
        if !follow_record || unnamed.is_empty() {
            return Ok(loaded);
        }
        sightings.retain(|seen| seen.identity.0 == pool);
        let (in_place, moved) = paths::split_by_place(&shape.record, &sightings);
        if in_place.len() > moved.len() {
            let mut others = self.sight(&unnamed)?.sightings;
            others.retain(|seen| seen.identity.0 == pool);
            // A disk that is both here and where it was has been copied, not moved.
            if !others.iter().any(|seen| moved.contains(&seen.identity.1)) {
                if others.is_empty() {
                    return Ok(loaded);
                }
                loaded.abandon();
                sightings.extend(others);
                return self.load_pool(pool, &sightings);
            }
        }
        loaded.store.change_shape(|record| paths::disown(record, &unnamed))?;
        Ok(loaded)
    }

    fn identify_and_load(&mut self, sightings: &[Sighting], forbidden: Option<&PathBuf>) -> Result<Loaded> {
        let mut candidates = Candidate::all(sightings);
        let tied = self.config.and_then(|config| tied_pool(config, &*self.host.home));
        if let Some(pool) = tied.filter(|pool| candidates.iter().any(|found| found.pool == *pool)) {
            return self.load_pool(pool, sightings);
        }
        if let Some(path) = forbidden.filter(|_| tied.is_some() || candidates.is_empty()) {
            return Err(no_permission(path));
        }
        let Some(largest) = candidates.last() else { return Err(nothing_found(self.config, tied)) };
        let Some(config) = self.config else { return self.load_pool(largest.pool, sightings) };
        match &mut candidates[..] {
            [.., stranger] if config.id.is_some() || tied.is_some() && identity::owns_state(config) => {
                Err(identity::refuse(config, tied, stranger))
            }
            // The usual case reads the journal only once.
            [only] if only.may_be_called(&config.name) => {
                let loaded = self.load_pool(only.pool, sightings)?;
                only.learn(&loaded.store.shape().record);
                self.choose(config, &candidates).inspect_err(|_| loaded.abandon())?;
                Ok(loaded)
            }
            several => {
                several.iter_mut().for_each(|candidate| self.look_into(candidate, sightings));
                let pool = self.choose(config, several)?;
                self.load_pool(pool, sightings)
            }
        }
    }

    fn load_pool(&mut self, pool: PoolId, sightings: &[Sighting]) -> Result<Loaded> {
        let sightings: Vec<_> = sightings.iter().filter(|seen| seen.identity.0 == pool).cloned().collect();
        for Sighting { path, label, .. } in &sightings {
            if let Err(error @ (LabelError::UnknownVersion(_) | LabelError::UnknownFeatures(_))) = label {
                return Err(Error::Refused(format!(
                    "the disk {} cannot be used: {error}",
                    escape_path(path)
                )));
            }
        }
        for Sighting { path, identity: (pool, disk), .. } in &sightings {
            (self.claim)(*pool, path.join(label::folder_name(*pool, *disk)))?;
        }
        let disks = Disks::new(pool, self.host.machine.clone(), self.timeout);
        let witness = self.host.home.witness().filter(|witness| witness.pool == pool);
        self.load_from(&disks, &sightings, witness).inspect_err(|_| disks.release_all())
    }

    /// Fails if this process lacks the descriptors or memory to look, which would pass for absent disks.
    fn sight(&self, paths: &[PathBuf]) -> Result<Sight> {
        let found = Prober::new(self.host.machine.clone()).each(paths, self.timeout, |root| {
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
        for (path, error) in failures.into_iter().filter(|(_, error)| is_own_shortage(error)) {
            if error.kind() != ErrorKind::PermissionDenied {
                return Err(probe::unusable(path, &error));
            }
            sight.forbidden.push(path.clone());
        }
        Ok(sight)
    }
}

impl Loaded {
    fn abandon(&self) {
        self.store.meta.close();
        self.store.disks.release_all();
    }
}

pub(super) fn no_permission(path: &Path) -> Error {
    Error::Refused(format!(
        "there is no permission to look into {}; run this as root, or as the user who owns the pool",
        escape_path(path)
    ))
}

/// Only a pool that is known to exist counts as having lost its disks.
fn nothing_found(config: Option<&Config>, tied: Option<PoolId>) -> Error {
    match (config.map(|config| escape(config.name.as_bytes())), tied) {
        (None, _) => Error::NoDisks("no disk of a pool was found; mount its drives".into()),
        (Some(name), Some(_)) => {
            Error::NoDisks(format!("no disk of the pool {name} was found; mount its drives"))
        }
        (Some(name), None) => Error::Refused(format!(
            "no disk of the pool {name} was found, and this machine has never seen it; \
             run `stratusfs init` if it is new, or else mount its drives"
        )),
    }
}

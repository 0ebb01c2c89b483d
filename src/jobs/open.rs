//! From paths to an open pool: find the disks, and decide which pool they are.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::load::Loaded;
use super::lock::Locks;
use super::pool::Pool;
use super::probe::{Identity, Prober, configured_paths, identities};
use super::{Error, Result};
use crate::config::Config;
use crate::disk::label::{self, Label, LabelError};
use crate::disk::{Disks, LocalMachine, Machine, PoolId};
use crate::meta::home::{Home, Homeless, StateDirectory, Witness};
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

pub(super) struct Sighting {
    pub path: PathBuf,
    pub identity: Identity,
    pub label: std::result::Result<Label, LabelError>,
}

pub struct Loader<'a> {
    pub host: &'a Host,
    pub name: Option<&'a Config>,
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
            name: Some(config),
            timeout: config.disk_timeout,
            options,
            reads_offline_disks: false,
            claim,
        };
        let mut attempt = || {
            let mut loaded = loader.load(configured_paths(config), true)?;
            loaded.reservations.objection = objection.clone().or(loaded.reservations.objection);
            Self::assemble(host, config, options, loaded)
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
pub(super) fn load_for_rescue(paths: &[PathBuf], timeout: Duration) -> Result<Loaded> {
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
        Self { host, name: None, timeout, options, reads_offline_disks: true, claim }
    }

    pub(super) fn config(&self) -> Option<&'a Config> {
        self.name
    }

    /// With `follow_record`, also looks where the pool's own record says that its disks are.
    pub fn load(&mut self, mut paths: Vec<PathBuf>, follow_record: bool) -> Result<Loaded> {
        let witness = self.host.home.witness();
        let mut sightings = self.sight(&paths);
        let pool = self.choose_pool(&sightings, &paths, witness.as_ref())?;
        sightings.retain(|sighting| sighting.identity.0 == pool);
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
        let witness = witness.filter(|witness| witness.pool == pool);
        let loaded = self.load_from(&disks, &sightings, witness).inspect_err(|_| disks.release_all())?;

        // If no disk is where the record says, the pool was moved or copied, and those paths are not its.
        let record = &loaded.store.shape().record;
        let is_in_place =
            record.disks.iter().any(|disk| sightings.iter().any(|seen| seen.path == disk.path()));
        let elsewhere =
            record.disks.iter().filter(|disk| !loaded.surveys.contains_key(&disk.id) && !disk.offline);
        let mut elsewhere: Vec<_> = elsewhere.map(|disk| disk.path().to_owned()).collect();
        elsewhere.retain(|path| !paths.contains(path));
        if follow_record && is_in_place && self.sight(&elsewhere).iter().any(|seen| seen.identity.0 == pool) {
            loaded.store.meta.close();
            disks.release_all();
            paths.extend(elsewhere);
            return self.load(paths, false);
        }
        Ok(loaded)
    }

    fn sight(&self, paths: &[PathBuf]) -> Vec<Sighting> {
        let found = Prober::new(self.host.machine.clone()).each(paths, self.timeout, |root| {
            let read = |(pool, disk)| {
                Ok(((pool, disk), Label::read(root, &label::folder_name(pool, disk), (pool, disk))?))
            };
            identities(root)?.into_iter().map(read).collect::<std::io::Result<Vec<_>>>()
        });
        let found = paths
            .iter()
            .zip(found)
            .flat_map(|(path, found)| found.into_iter().flatten().map(move |found| (path, found)));
        found.map(|(path, (identity, label))| Sighting { path: path.clone(), identity, label }).collect()
    }

    /// A stray disk of another pool must not be mistaken for this one when ours are away.
    fn choose_pool(
        &self,
        sightings: &[Sighting],
        paths: &[PathBuf],
        witness: Option<&Witness>,
    ) -> Result<PoolId> {
        let rank = |pool: PoolId| {
            let mut own = sightings.iter().filter(|sighting| sighting.identity.0 == pool);
            let (count, is_witnessed) =
                (own.clone().count(), witness.is_some_and(|witness| witness.pool == pool));
            let is_named = |label: &Label| self.config().is_none_or(|config| label.pool_name == config.name);
            let may_be_named = own.clone().all(|seen| seen.label.is_err())
                || own.any(|seen| seen.label.as_ref().is_ok_and(is_named));
            (may_be_named || is_witnessed || 2 * count > paths.len(), count, is_witnessed)
        };
        let best = sightings.iter().map(|sighting| sighting.identity.0).max_by_key(|pool| rank(*pool));
        best.filter(|pool| rank(*pool).0).ok_or_else(|| {
            let pool = self.config().map_or("a pool".into(), |config| format!("the pool {}", escape(config.name.as_bytes())));
            Error::NoDisks(format!(
                "no disk of {pool} was found, or none may be read; mount its drives, or run `stratusfs init` if it is new"
            ))
        })
    }
}

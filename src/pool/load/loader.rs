//! From paths to a loaded pool: find the disks, decide which pool they are, and claim them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::history::Reader;
use super::identity::{self, Candidate};
use super::loaded::Loaded;
use super::sight::{Sight, Sighting, split_by_place};
use crate::config::Config;
use crate::disk::label::{self, LabelError};
use crate::disk::{Machine, PoolId};
use crate::meta::home::Homeless;
use crate::pool::error::{Error, Result, explain, no_permission};
use crate::pool::host::Host;
use crate::pool::paths;
use crate::pool::tie::{owns_state, tied_pool};
use crate::pool::verdict::OpenOptions;
use crate::store::Shape;
use crate::text::{escape, escape_path};

/// Called with each labelled folder before its journal is read, to lock it against other processes.
pub type Claim<'a> = &'a mut dyn FnMut(PoolId, PathBuf) -> Result<()>;

pub struct Loader<'a> {
    reader: Reader<'a>,
    claim: Claim<'a>,
    silent: Vec<PathBuf>,
}

/// Reads whichever pool most of these disks belong to, with no configuration or state directory.
pub fn load_for_rescue(machine: Arc<dyn Machine>, paths: &[PathBuf], timeout: Duration) -> Result<Loaded> {
    let host = Host { machine, home: Arc::new(Homeless) };
    Loader::onlooker(&host, timeout, &mut |_, _| Ok(())).load(paths.to_vec())
}

/// Reads one pool from those of `sightings` that are its own, without locking them or touching a state
/// directory.
pub fn look_at(
    machine: &Arc<dyn Machine>,
    pool: PoolId,
    sightings: &[Sighting],
    timeout: Duration,
) -> Result<Arc<Shape>> {
    let host = Host { machine: machine.clone(), home: Arc::new(Homeless) };
    let loaded = Loader::onlooker(&host, timeout, &mut |_, _| Ok(())).load_pool(pool, sightings)?;
    let shape = loaded.store.segments.shape();
    loaded.abandon();
    Ok(shape)
}

impl<'a> Loader<'a> {
    pub fn new(host: &'a Host, config: &'a Config, options: OpenOptions, claim: Claim<'a>) -> Self {
        let reader = Reader { host, config: Some(config), timeout: config.disk_timeout, options };
        Self { reader, claim, silent: Vec::new() }
    }

    /// A loader that reads all that can be read, offline disks too, and writes nothing to the disks.
    fn onlooker(host: &'a Host, timeout: Duration, claim: Claim<'a>) -> Self {
        let options = OpenOptions { read_only: true, force: true };
        Self { reader: Reader { host, config: None, timeout, options }, claim, silent: Vec::new() }
    }

    /// The paths where the last load waited out the timeout.
    pub fn silent_paths(&self) -> &[PathBuf] {
        &self.silent
    }

    fn sight(&self, paths: &[PathBuf]) -> Result<Sight> {
        Sight::of(&self.reader.host.machine, paths, self.reader.timeout)
    }

    /// Loads the pool at these paths. With a configuration, it also looks where the pool's own record says
    /// that its other disks are, unless the pool has been moved or copied away from there.
    pub fn load(&mut self, mut paths: Vec<PathBuf>) -> Result<Loaded> {
        for path in self.reader.config.iter().flat_map(|config| &config.draining) {
            paths.extend((!paths.contains(path)).then(|| path.clone()));
        }
        let Sight { mut sightings, forbidden, silent, unreachable } = self.sight(&paths)?;
        self.silent = silent;
        let mut loaded = self
            .identify_and_load(&sightings, forbidden.first())
            .map_err(|error| explain(error, &unreachable))?;
        // With a configuration, `status` tells of these for as long as they last.
        loaded.reservations.warnings.extend(unreachable.into_iter().filter(|_| self.reader.config.is_none()));
        let (pool, shape) = (loaded.disks.pool, loaded.store.segments.shape());
        let mut unnamed: Vec<_> = shape.record.disks.iter().map(|disk| disk.path().to_owned()).collect();
        unnamed.retain(|path| !paths.contains(path));
        if self.reader.config.is_none() || unnamed.is_empty() {
            return Ok(loaded);
        }
        sightings.retain(|seen| seen.identity.0 == pool);
        let (in_place, moved) = split_by_place(&shape.record, &sightings);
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
        loaded.store.writing.change_shape(|record| paths::disown(record, &unnamed))?;
        Ok(loaded)
    }

    fn identify_and_load(&mut self, sightings: &[Sighting], forbidden: Option<&PathBuf>) -> Result<Loaded> {
        let mut candidates = Candidate::all(sightings);
        let tied = self.reader.config.and_then(|config| tied_pool(config, &*self.reader.host.home));
        if let Some(pool) = tied.filter(|pool| candidates.iter().any(|found| found.pool == *pool)) {
            return self.load_pool(pool, sightings);
        }
        if let Some(path) = forbidden.filter(|_| tied.is_some() || candidates.is_empty()) {
            return Err(no_permission(path));
        }
        let Some(largest) = candidates.last() else { return Err(nothing_found(self.reader.config, tied)) };
        let Some(config) = self.reader.config else { return self.load_pool(largest.pool, sightings) };
        match &mut candidates[..] {
            [.., stranger] if config.id.is_some() || tied.is_some() && owns_state(config) => {
                Err(identity::refuse(config, tied, stranger))
            }
            // With one candidate, the usual case, it is loaded first and judged afterwards, so that the
            // journal is read only once.
            [only] if only.may_be_called(&config.name) => {
                let loaded = self.load_pool(only.pool, sightings)?;
                only.learn(&loaded.store.segments.shape().record);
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
        self.reader.read(pool, &sightings)
    }

    fn look_into(&self, candidate: &mut Candidate, sightings: &[Sighting]) {
        if let Ok(shape) = look_at(&self.reader.host.machine, candidate.pool, sightings, self.reader.timeout)
        {
            candidate.learn(&shape.record);
        }
    }

    fn choose(&self, config: &Config, candidates: &[Candidate]) -> Result<PoolId> {
        identity::choose(config, candidates, |paths| Ok(self.sight(paths)?.sightings))
    }
}

/// The error for paths with no disk at all. Only a pool that is known to exist counts as having lost its
/// disks.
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

//! From paths to an open pool: find the disks, choose the history, and bring the index up to it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::lock::Locks;
use super::pool::Pool;
use super::probe::{Identity, Prober, configured_paths, identities};
use super::{Error, Result};
use crate::config::Config;
use crate::disk::label::{self, Label, LabelError};
use crate::disk::{DiskId, Disks, Link, LocalMachine, Machine, PoolId};
use crate::meta::home::{Home, Homeless, StateDirectory, Witness};
use crate::meta::index::Index;
use crate::meta::journal::history::History;
use crate::meta::journal::survey::Survey;
use crate::meta::replay::{Gaps, Position, replay};
use crate::meta::{self, Meta};
use crate::store::{self, Store};
use crate::text::{escape, escape_path};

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

struct Sighting {
    path: PathBuf,
    identity: Identity,
    label: std::result::Result<Label, LabelError>,
}

/// A store whose disks are readable, and not yet written to.
pub struct Loaded {
    pub store: Store,
    pub surveys: BTreeMap<DiskId, (Arc<Link>, Survey)>,
    pub reservations: Reservations,
}

#[derive(Default)]
pub struct Reservations {
    /// Why this mount must never write.
    pub objection: Option<String>,
    pub warnings: Vec<String>,
    /// Records that no disk has were skipped.
    pub has_gaps: bool,
}

pub struct Loader<'a> {
    pub host: &'a Host,
    pub name: Option<&'a str>,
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
            name: Some(&config.name),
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

impl Loader<'_> {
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
            let is_named = |label: &Label| self.name.is_none_or(|name| label.pool_name == name);
            let may_be_named = own.clone().all(|seen| seen.label.is_err())
                || own.any(|seen| seen.label.as_ref().is_ok_and(is_named));
            (may_be_named || is_witnessed || 2 * count > paths.len(), count, is_witnessed)
        };
        let best = sightings.iter().map(|sighting| sighting.identity.0).max_by_key(|pool| rank(*pool));
        best.filter(|pool| rank(*pool).0).ok_or_else(|| {
            let pool = self.name.map_or("a pool".into(), |name| format!("the pool {}", escape(name.as_bytes())));
            Error::NoDisks(format!(
                "no disk of {pool} was found, or none may be read; mount its drives, or run `stratusfs init` if it is new"
            ))
        })
    }

    fn load_from(
        &self,
        disks: &Arc<Disks>,
        sightings: &[Sighting],
        witness: Option<Witness>,
    ) -> Result<Loaded> {
        let start = |sighting: &Sighting| {
            let link = disks.connect(&disks.get_or_add(sighting.identity.1), &sighting.path);
            (sighting.identity.1, Survey::start(disks.pool, &link), link)
        };
        let started: Vec<_> = sightings.iter().map(start).collect();
        let surveyed: Vec<_> = started
            .into_iter()
            .filter_map(|(id, survey, link)| Some((id, link, survey.wait().ok()?)))
            .collect();
        let history = Survey::best_history(
            surveyed.iter().map(|(.., survey)| survey),
            witness.as_ref().map(|witness| witness.acknowledged),
        );
        let history = history.ok_or_else(|| {
            Error::NoDisks(
                "none of the disks here has a readable journal; bring back the others, or if `init` was interrupted, delete the stratusfs folders on the disks and run it again".into(),
            )
        })?;

        // Of a disk and its clone, the one that is further on. Whatever is not attached here is
        // found again later, and reported.
        let mut surveys: BTreeMap<DiskId, (Arc<Link>, Survey)> = BTreeMap::new();
        let head = |survey: &Survey| survey.head.as_ref().map(|head| head.header.id);
        for (id, link, survey) in
            surveyed.into_iter().filter(|(.., survey)| !survey.has_forked_from(&history))
        {
            if surveys.get(&id).is_none_or(|(_, other)| head(other) < head(&survey)) {
                disks.attach(&disks.get_or_add(id), link.clone());
                surveys.insert(id, (link, survey));
            }
        }
        let (index, reservations) = self.prepare_index(disks, &history, witness)?;
        let is_scratch = reservations.objection.is_some();
        let meta = Meta::new(disks.clone(), self.host.home.clone(), history, index, is_scratch);
        let store = Store::open(disks.clone(), meta)?;

        let record = &store.shape().record;
        // If they are equally far, the original is the one at the recorded path.
        for Sighting { path, identity: (_, id), .. } in sightings {
            let is_at_home = record.disk(*id).is_some_and(|disk| disk.path() == path);
            if let Some((attached, survey)) =
                surveys.get_mut(id).filter(|(attached, _)| is_at_home && attached.path != *path)
            {
                let link = disks.connect(&disks.get_or_add(*id), path);
                if let Some(own) =
                    Survey::start(disks.pool, &link).wait().ok().filter(|own| head(own) == head(survey))
                {
                    disks.attach(&disks.get_or_add(*id), link.clone());
                    (*attached, *survey) = (link, own);
                }
            }
        }
        let is_set_aside =
            |id: DiskId| record.disk(id).is_none_or(|disk| disk.offline && !self.reads_offline_disks);
        for disk in disks.all().into_iter().filter(|disk| is_set_aside(disk.id)) {
            surveys.remove(&disk.id).inspect(|(link, _)| link.cut());
            if record.disk(disk.id).is_none() {
                disks.remove(disk.id);
            }
        }
        Ok(Loaded { store, surveys, reservations })
    }

    /// The state directory's index if it can be used, and else a scratch one and the reason.
    fn prepare_index(
        &self,
        disks: &Disks,
        history: &History,
        witness: Option<Witness>,
    ) -> Result<(Arc<dyn Index>, Reservations)> {
        let home = &self.host.home;
        let opened = home.open_index().inspect_err(|error| log::info!("rebuilding the index: {error}"));
        let stored = opened.ok().and_then(|index| Some((Position::of(&*index, disks.pool)?, index)));
        let acknowledged = witness
            .map(|witness| witness.acknowledged)
            .into_iter()
            .chain(home.noted_commit(disks.pool))
            .chain(stored.iter().map(|(at, _)| at.acknowledged));
        let is_rolled_back = acknowledged.into_iter().any(|id| !history.contains(id));
        let rolled_back = "these disks lack changes that this machine has seen committed";
        let warnings = is_rolled_back.then(|| rolled_back.to_owned()).into_iter().collect();
        let fill = |index: Arc<dyn Index>, from, gaps| {
            replay(disks, history, &*index, from, gaps).map(|skipped| (index, skipped))
        };

        let objection = if is_rolled_back && (self.options.read_only || !self.options.force) {
            format!(
                "{rolled_back}; bring back the newer disks and mount again, or give those changes up with `stratusfs mount --force`"
            )
        } else {
            let caught_up = stored
                .filter(|(at, _)| at.can_reach(history))
                .map(|(at, index)| fill(index, Some(at), Gaps::Refuse));
            let filled = match caught_up {
                Some(Ok(filled)) => Ok(filled),
                // The index may be the only whole copy, so it is kept.
                Some(Err(error @ meta::Error::JournalGap(_))) => Err(error),
                _ => home
                    .reset_index()
                    .map_err(meta::Error::Index)
                    .and_then(|index| fill(index, None, Gaps::Refuse)),
            };
            match filled {
                Ok((index, _)) => return Ok((index, Reservations::default())),
                Err(error @ meta::Error::Index(_)) => format!("{error}; free or repair it, then mount again"),
                Err(meta::Error::JournalGap(_)) if self.options.force => {
                    "part of the journal is on no disk".into()
                }
                Err(error) => return Err(error.into()),
            }
        };
        let (index, skipped) =
            fill(home.scratch_index(), None, if self.options.force { Gaps::Skip } else { Gaps::Refuse })?;
        let gap = "part of the journal is on no disk, so some files may be missing or out of date".to_owned();
        let warnings = if skipped { vec![gap] } else { warnings };
        Ok((index, Reservations { objection: Some(objection), warnings, has_gaps: skipped }))
    }
}

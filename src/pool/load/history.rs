//! From the labelled folders of one pool to its history, and to the disks that belong to that history.

use std::sync::Arc;
use std::time::Duration;

use super::index::{self, Prepared};
use super::loaded::{Loaded, Reservations};
use super::sight::Sighting;
use crate::config::Config;
use crate::disk::{DiskId, Disks, PoolId, is_own_shortage};
use crate::meta::journal::survey::choice::Evidence;
use crate::meta::journal::survey::{Seals, Survey};
use crate::meta::{self, Meta};
use crate::pool::host::Host;
use crate::pool::keys::{self, Holder};
use crate::pool::mend::{Site, mend};
use crate::pool::surveys::{Surveys, facts_of};
use crate::pool::verdict::{self, OpenOptions};
use crate::pool::{Error, Result};

/// A mount's warnings name this many of the files that a gap affects. `repair` names them all.
const FILES_WARNED_OF: usize = 5;

/// How a pool's journal is to be read.
pub struct Reader<'a> {
    pub host: &'a Host,
    /// None where the disks are only looked at, as by `extract`. Offline disks are then read too.
    pub config: Option<&'a Config>,
    pub timeout: Duration,
    pub options: OpenOptions,
}

impl Reader<'_> {
    /// `sightings` must all be of `pool`.
    pub fn read(&self, pool: PoolId, sightings: &[Sighting]) -> Result<Loaded> {
        let disks = Disks::new(pool, self.host.machine.clone(), self.timeout);
        self.read_from(&disks, sightings).inspect_err(|_| disks.release_all())
    }

    fn read_from(&self, disks: &Arc<Disks>, sightings: &[Sighting]) -> Result<Loaded> {
        let witness = self.host.witness_of(disks.pool);
        let seals = Seals::new(Arc::new(Holder::of(self.config)), self.host.machine.random());
        let (ids, mut evidence) = survey_all(disks, sightings, seals)?;
        let witnessed = witness.as_ref().map(|witness| witness.acknowledged);
        let history = evidence.best_history(witnessed).map_err(|error| match error.downcast() {
            Ok(lockout) => Error::Locked(lockout),
            Err(error) => meta::Error::Disk(error).into(),
        })?;
        let history = history.ok_or_else(|| {
            Error::NoDisks(
                "none of the disks here has a readable journal; bring back the others, or if `init` was interrupted, delete the stratusfs folders on the disks and run it again".into(),
            )
        })?;
        // Replaying would refuse unknown features too, but only after the state directory's index was opened.
        history.features.check().map_err(meta::Error::from)?;

        // A fork or a clone that is left out here is found again, and reported, once the pool is open.
        let found: Vec<_> =
            ids.iter().zip(&evidence.disks).map(|(id, (_, survey))| facts_of(*id, survey)).collect();
        let chosen = verdict::disks_to_use(&history, &found);
        let mut surveys =
            Surveys::from_iter(chosen.into_iter().map(|(id, at)| (id, evidence.disks[at].clone())));
        let seals = evidence.seals;
        drop(evidence.disks);
        surveys.iter().for_each(|(id, (link, _))| disks.attach(&disks.get_or_add(*id), link.clone()));

        let Prepared { history, index, mut reservations, has_holes } = index::prepare(
            &*self.host.home,
            disks,
            &mut surveys,
            (history, seals),
            witness.as_ref(),
            self.options,
        )?;
        self.mend_gaps(disks.pool, &surveys, &mut reservations)?;
        reservations.warnings.extend(self.config.iter().flat_map(|config| keys::warnings_for(config)));
        let is_scratch = reservations.objection.is_some();
        let meta = Meta::new(disks.clone(), self.host.home.clone(), history, index, is_scratch);
        meta.with_journal(|journal| journal.has_gaps |= has_holes);
        let mut loaded = Loaded::new(disks, meta, surveys, reservations)?;
        prefer_originals(&mut loaded, sightings);
        self.set_aside_unwanted(&mut loaded);
        Ok(loaded)
    }

    /// Makes the scratch index usable if records were skipped, and warns of the files that this affects.
    fn mend_gaps(&self, pool: PoolId, surveys: &Surveys, reservations: &mut Reservations) -> Result<()> {
        let Reservations { has_gaps: true, loss: Some(loss), warnings, .. } = reservations else {
            return Ok(());
        };
        let mended = mend(&Site { pool, surveys, config: self.config }, &*loss.index, &loss.replayed)?;
        let most_named = match self.config {
            // A mount's warnings go into its log, which is not encrypted.
            Some(_) if loss.replayed.sealing.is_some() => 0,
            Some(_) => FILES_WARNED_OF,
            None => usize::MAX,
        };
        let files = mended.files.iter().take(most_named);
        warnings.extend(files.map(|file| format!("{}: {}", file.path, file.problem.describe())));
        loss.mended = Some(mended);
        Ok(())
    }

    /// Lets go of the disks that the pool's record does not name, or calls offline.
    fn set_aside_unwanted(&self, Loaded { store, disks, surveys, .. }: &mut Loaded) {
        let record = &store.segments.shape().record;
        let is_unwanted =
            |id: DiskId| record.disk(id).is_none_or(|disk| disk.offline && self.config.is_some());
        for disk in disks.all().into_iter().filter(|disk| is_unwanted(disk.id)) {
            surveys.remove(&disk.id).inspect(|(link, _)| link.cut());
            if record.disk(disk.id).is_none() {
                disks.remove(disk.id);
            }
        }
    }
}

/// Surveys all the folders at once. Returns those that answered, with their identities in the same order.
fn survey_all(disks: &Disks, sightings: &[Sighting], seals: Seals) -> Result<(Vec<DiskId>, Evidence)> {
    let start = |sighting: &Sighting| {
        let link = disks.connect(&disks.get_or_add(sighting.identity.1), &sighting.path);
        (sighting.identity.1, Survey::start(disks.pool, &link), link)
    };
    let started: Vec<_> = sightings.iter().map(start).collect();
    let (mut ids, mut evidence) = (Vec::new(), Evidence { pool: disks.pool, disks: Vec::new(), seals });
    for (id, survey, link) in started {
        match survey.wait() {
            Ok(survey) => {
                ids.push(id);
                evidence.disks.push((link, survey));
            }
            // A lack of descriptors or memory in this process must not pass for an absent disk.
            Err(error) if is_own_shortage(&error) => return Err(meta::Error::Disk(error).into()),
            Err(_) => {}
        }
    }
    Ok((ids, evidence))
}

/// Where a disk and its clone are equally far on, uses the one at the path that the pool's record names.
fn prefer_originals(Loaded { store, disks, surveys, .. }: &mut Loaded, sightings: &[Sighting]) {
    let record = &store.segments.shape().record;
    let head = |survey: &Survey| survey.head.as_ref().map(|head| head.header.id);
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
}

//! From the disks that were found to a readable store: choose the history, and bring the index up to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::open::{Loader, Sighting};
use super::{Error, Result};
use crate::disk::{DiskId, Disks, Link};
use crate::meta::home::Witness;
use crate::meta::index::Index;
use crate::meta::journal::history::History;
use crate::meta::journal::survey::Survey;
use crate::meta::replay::{Gaps, Position, replay};
use crate::meta::{self, Meta};
use crate::store::Store;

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

impl Loader<'_> {
    pub(super) fn load_from(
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

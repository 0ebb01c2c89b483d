//! From the disks that were found to a readable store: choose the history, and bring the index up to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::open::{Loader, Sighting};
use super::repair::Loss;
use super::repair::mend::{Site, mend};
use super::{Error, Result};
use crate::disk::{DiskId, Disks, Link, is_own_shortage};
use crate::meta::home::Witness;
use crate::meta::index::Index;
use crate::meta::journal::history::History;
use crate::meta::journal::survey::Survey;
use crate::meta::journal::survey::choice::Evidence;
use crate::meta::replay::{Gaps, Position, replay};
use crate::meta::{self, Meta};
use crate::store::Store;

const ROLLED_BACK: &str = "these disks lack changes that this machine has seen committed";
const CUT_SHORT: &str =
    "these disks had not finished catching up, so they show the pool as it was when they fell behind";
const END_UNREADABLE: &str = "the end of the journal cannot be read, so the last changes may be missing";
const GAP: &str = "part of the journal is on no disk, so some files may be missing or out of date";

/// A mount's warnings name this many of the files that a gap affects. `repair` names them all.
const FILES_WARNED_OF: usize = 5;

/// A store whose disks are readable, and not yet written to.
pub struct Loaded {
    pub store: Store,
    pub surveys: Surveys,
    pub reservations: Reservations,
}

#[derive(Default)]
pub struct Reservations {
    /// Why this mount must never write.
    pub objection: Option<String>,
    pub warnings: Vec<String>,
    /// Records that no disk has were skipped.
    pub has_gaps: bool,
    pub loss: Option<Loss>,
}

/// A history, and an index that is at its head.
struct Prepared {
    history: History,
    index: Arc<dyn Index>,
    reservations: Reservations,
    /// Some page of the journal is on no disk.
    has_holes: bool,
}

pub type Surveys = BTreeMap<DiskId, (Arc<Link>, Survey)>;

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
        let (mut ids, mut evidence) = (Vec::new(), Evidence { pool: disks.pool, disks: Vec::new() });
        for (id, survey, link) in started {
            match survey.wait() {
                Ok(survey) => {
                    ids.push(id);
                    evidence.disks.push((link, survey));
                }
                Err(error) if is_own_shortage(&error) => return Err(meta::Error::Disk(error).into()),
                Err(_) => {}
            }
        }
        let witnessed = witness.as_ref().map(|witness| witness.acknowledged);
        let history = evidence.best_history(witnessed).map_err(meta::Error::Disk)?;
        let history = history.ok_or_else(|| {
            Error::NoDisks(
                "none of the disks here has a readable journal; bring back the others, or if `init` was interrupted, delete the stratusfs folders on the disks and run it again".into(),
            )
        })?;

        // Of a disk and its clone, the one that is further on. Whatever is not attached here is
        // found again later, and reported.
        let mut surveys = Surveys::new();
        let head = |survey: &Survey| survey.head.as_ref().map(|head| head.header.id);
        for (id, (link, survey)) in
            ids.into_iter().zip(evidence.disks).filter(|(_, (_, survey))| !survey.has_forked_from(&history))
        {
            if surveys.get(&id).is_none_or(|(_, other)| head(other) < head(&survey)) {
                disks.attach(&disks.get_or_add(id), link.clone());
                surveys.insert(id, (link, survey));
            }
        }
        let mut evidence = Evidence { pool: disks.pool, disks: surveys.values().cloned().collect() };
        let Prepared { history, index, mut reservations, has_holes } =
            self.prepare(disks, &mut evidence, history, witness)?;
        surveys.values_mut().zip(evidence.disks).for_each(|(surveyed, revised)| *surveyed = revised);
        if let Some(loss) = reservations.loss.as_mut().filter(|_| reservations.has_gaps) {
            let site = Site { pool: disks.pool, surveys: &surveys, config: self.config() };
            let mended = mend(&site, &*index, &loss.replayed)?;
            let files =
                mended.files.iter().take(if self.config().is_some() { FILES_WARNED_OF } else { usize::MAX });
            reservations
                .warnings
                .extend(files.map(|file| format!("{}: {}", file.path, file.problem.describe())));
            loss.mended = Some(mended);
        }
        let is_scratch = reservations.objection.is_some();
        let meta = Meta::new(disks.clone(), self.host.home.clone(), history, index, is_scratch);
        meta.with_journal(|journal| journal.has_gaps |= has_holes);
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
    fn prepare(
        &self,
        disks: &Disks,
        evidence: &mut Evidence,
        mut history: History,
        witness: Option<Witness>,
    ) -> Result<Prepared> {
        let home = &self.host.home;
        let opened = home.open_index().inspect_err(|error| log::info!("rebuilding the index: {error}"));
        let stored = opened.ok().and_then(|index| Some((Position::of(&*index, disks.pool)?, index)));
        // The disks that this machine knows to have been given every record of the last epoch.
        let current = witness.as_ref().filter(|witness| witness.acknowledged.epoch >= history.head.epoch);
        let members: Vec<_> = current
            .iter()
            .flat_map(|witness| &witness.members)
            .filter_map(|id| disks.get(*id)?.link())
            .collect();
        if let Some((at, _)) = &stored {
            let is_member = |link: &Link| members.iter().any(|member| member.path == link.path);
            evidence.include_damaged_end(&mut history, at.applied, is_member);
        }
        let mut acknowledged = (witness.iter().map(|witness| witness.acknowledged))
            .chain(home.noted_commit(disks.pool))
            .chain(stored.iter().map(|(at, _)| at.acknowledged));
        let lost_opening = evidence.lost_opening_after(&history);
        let mut cause = if acknowledged.any(|id| !history.contains(id) && Some(id) != lost_opening) {
            Some(ROLLED_BACK)
        } else {
            evidence.may_hide_commits(&history, witness.is_some()).then_some(END_UNREADABLE)
        };
        let gives_up = self.options.force && !self.options.read_only;

        let mut filled = (cause.is_none() || gives_up).then(|| self.fill_home_index(disks, &history, stored));
        let mut ended = history.clone();
        if matches!(filled, Some(Err(meta::Error::JournalGap(_))))
            && evidence.end_finished_checkpoint(&mut ended).map_err(meta::Error::Disk)?
        {
            // If the checkpoint itself has a gap, the files before it have most of what that held.
            match self.fill_home_index(disks, &ended, None) {
                Err(meta::Error::JournalGap(_)) => {}
                refilled => (history, filled) = (ended, Some(refilled)),
            }
        }
        if matches!(filled, None | Some(Err(meta::Error::JournalGap(_))))
            && members.is_empty()
            && let Some((earlier, then)) = evidence.before_catching_up(&history).map_err(meta::Error::Disk)?
        {
            (history, *evidence, cause) = (earlier, then, Some(CUT_SHORT));
            filled = gives_up.then(|| self.fill_home_index(disks, &history, None));
        }
        let (mut objection, mut gap) = (None, None);
        match filled {
            Some(Ok((index, has_holes))) => {
                return Ok(Prepared { history, index, reservations: Reservations::default(), has_holes });
            }
            Some(Err(error @ meta::Error::Index(_))) => {
                objection = Some(format!("{error}; free or repair it, then mount again"));
            }
            Some(Err(error @ meta::Error::JournalGap(_))) => gap = Some(error),
            Some(Err(error)) => return Err(error.into()),
            None => {}
        }

        let index = home.scratch_index();
        let replayed = replay(disks, &history, &*index, None, Gaps::Skip)?;
        let has_gaps = replayed.lost_commits > 0;
        // A disk that failed just now may have had the rest, and without it the others may be whole.
        let has_disk_failed =
            replayed.has_disk_failed || evidence.disks.iter().any(|(link, _)| !link.is_sound());
        let is_rescue = self.options.force && self.options.read_only;
        if let Some(gap) = gap.filter(|_| !has_gaps || has_disk_failed && !is_rescue) {
            return Err(gap.into());
        }
        let warnings = cause.into_iter().chain(has_gaps.then_some(GAP)).map(str::to_owned).collect();
        let (cause, remedy) = match has_gaps {
            true => (Some(GAP), "`stratusfs repair`"),
            false => (cause, "`stratusfs repair` or `stratusfs mount --force`"),
        };
        let objection = objection.or(cause.map(|cause| {
            format!(
                "{cause}; bring back any newer disks and mount again, or give those changes up with {remedy}"
            )
        }));
        let has_holes = replayed.has_holes;
        let loss = cause.map(|cause| Loss { cause, index: index.clone(), replayed, mended: None });
        Ok(Prepared {
            history,
            index,
            reservations: Reservations { objection, warnings, has_gaps, loss },
            has_holes,
        })
    }

    /// Also tells whether some page of the journal is on no disk.
    fn fill_home_index(
        &self,
        disks: &Disks,
        history: &History,
        stored: Option<(Position, Arc<dyn Index>)>,
    ) -> meta::Result<(Arc<dyn Index>, bool)> {
        let fill = |index: Arc<dyn Index>, from| {
            replay(disks, history, &*index, from, Gaps::Refuse).map(|replayed| (index, replayed.has_holes))
        };
        match stored.filter(|(at, _)| at.can_reach(history)).map(|(at, index)| fill(index, Some(at))) {
            // The index may be the only whole copy, so it is kept.
            Some(filled @ (Ok(_) | Err(meta::Error::JournalGap(_) | meta::Error::Disk(_)))) => filled,
            _ => fill(self.host.home.reset_index().map_err(meta::Error::Index)?, None),
        }
    }
}

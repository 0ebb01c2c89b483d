//! Taking back disks that return, and saying what is at the paths of those that have not.

mod inspect;

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::inspect::Inspections;
use super::open::{describe, no_permission};
use super::probe::{Identity, configured_paths};
use super::{Error, Pool, Result};
use crate::disk::label::{Label, LabelError, folder_name};
use crate::disk::{Backend, Condition, DiskId, Lane, Link, is_out_of_room, is_own_shortage};
use crate::meta;
use crate::meta::journal::survey::Survey;
use crate::text::escape_path;

const PROBE_WAIT: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const NO_ANSWER_YET: &str = "it has not answered yet";
const FORKED: &str = "its history has forked from this mount's, or is newer; mount again if it is newer, or else empty it and run `stratusfs replace`";

/// What is at a path where no disk of ours is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    Missing(Option<String>),
    Faulted(String),
    Foreign(String),
    /// This process may not look into it, which is no fault of the disk's.
    Forbidden,
}

struct Retry {
    tried: Instant,
    wait: Duration,
}

#[derive(Default)]
pub struct Adoption {
    pub findings: Mutex<BTreeMap<PathBuf, Finding>>,
    /// Also keeps two adoptions from running at once.
    pub one_at_a_time: Mutex<()>,
    retries: Mutex<BTreeMap<PathBuf, Retry>>,
    inspections: Inspections,
    absent_since: Mutex<BTreeMap<DiskId, Instant>>,
}

impl Adoption {
    pub fn inspect_later(&self, disk: DiskId) {
        self.inspections.add(disk);
    }

    /// For a path that has outlasted the timeout once, so that nobody has to wait that out again.
    pub fn note_silent(&self, path: &Path) {
        let mut findings = self.findings.lock();
        if let Some(finding) =
            findings.get_mut(path).filter(|it| **it == Finding::Missing(Some(NO_ANSWER_YET.into())))
        {
            *finding = Finding::Faulted("it does not answer".into());
        }
    }

    pub fn absent_for(&self, disk: DiskId) -> Duration {
        self.absent_since.lock().get(&disk).map_or(Duration::ZERO, Instant::elapsed)
    }

    /// Ever more slowly, so that a drive that keeps failing is not put back to work at once.
    fn may_try(&self, path: &Path) -> bool {
        let mut retries = self.retries.lock();
        let wait = match retries.get(path) {
            Some(last) if last.tried.elapsed() < last.wait => return false,
            Some(last) if last.tried.elapsed() < last.wait * 2 + 10 * FIRST_RETRY => {
                (last.wait * 2).min(LONGEST_RETRY)
            }
            _ => FIRST_RETRY,
        };
        retries.insert(path.to_owned(), Retry { tried: Instant::now(), wait });
        true
    }

    fn report_failure(&self, path: &Path, error: &std::io::Error) {
        let finding = match error.kind() {
            _ if !is_own_shortage(error) => Finding::Faulted(error.to_string()),
            ErrorKind::PermissionDenied => Finding::Forbidden,
            _ => Finding::Missing(Some(format!("this process lacks the means to look at it: {error}"))),
        };
        self.report(path, finding);
    }

    fn report(&self, path: &Path, finding: Finding) {
        let before = self.findings.lock().insert(path.to_owned(), finding.clone());
        if let (Finding::Foreign(reason), true) = (&finding, before.as_ref() != Some(&finding)) {
            log::debug!("{} is left untouched: {reason}", escape_path(path));
        }
    }
}

impl Pool {
    /// A disk that is offline for maintenance is always waited for.
    pub(crate) fn absent_disks_where(&self, test: impl Fn(DiskId) -> bool) -> BTreeSet<DiskId> {
        let shape = self.store.shape();
        let absent = shape
            .record
            .disks
            .iter()
            .filter(|disk| !disk.offline && self.disks.online_link(disk.id).is_none());
        absent.map(|disk| disk.id).filter(|disk| test(*disk)).collect()
    }

    pub(crate) fn overdue_disks(&self) -> BTreeSet<DiskId> {
        let grace = self.config.lock().heal_after;
        self.absent_disks_where(|disk| self.adoption.absent_for(disk) >= grace)
    }

    /// After a change of mounts: notices what has gone, and lets what failed be tried at once.
    pub fn recheck_disks(&self) {
        self.prober.start_afresh();
        self.adoption.retries.lock().clear();
        self.disks.measure(PROBE_WAIT);
    }

    /// Looks at every known path that has no working disk. It does no I/O if all have one.
    pub fn adopt_disks(&self) {
        self.adopt_disks_within(PROBE_WAIT);
    }

    /// Paths that take longer than `patience` to answer are left for the next call.
    pub(super) fn adopt_disks_within(&self, patience: Duration) {
        let _alone = self.adoption.one_at_a_time.lock();
        self.look_for_reverts();
        let (shape, links) = (self.store.shape(), self.links());
        let mut paths: BTreeSet<_> = configured_paths(&self.config.lock()).into_iter().collect();
        paths.extend(shape.record.disks.iter().map(|disk| disk.path().to_owned()));
        let (members, disk_paths) = (self.store.members(), self.disk_paths(&shape.record));
        let is_working = |id: &DiskId| {
            links.get(id).is_some_and(|link| link.is_online())
                && (members.contains(id) || !self.store.has_epoch())
        };
        for disk in shape.record.disks.iter().filter(|disk| disk.offline || is_working(&disk.id)) {
            paths.remove(&disk_paths[&disk.id]);
        }
        if shape.record.disks.iter().all(|disk| disk.offline || is_working(&disk.id)) {
            paths.clear();
        }
        self.adoption.findings.lock().retain(|path, _| paths.contains(path));
        let paths: Vec<_> = paths.into_iter().collect();
        for (path, found) in paths.iter().zip(self.prober.glance(&paths, patience, self.disks.timeout)) {
            match found {
                Some(found) => self.consider(path, found),
                None => {
                    let slow = Finding::Missing(Some(NO_ANSWER_YET.into()));
                    self.adoption.findings.lock().entry(path.clone()).or_insert(slow);
                }
            }
        }
        let mut absent_since = self.adoption.absent_since.lock();
        for disk in &shape.record.disks {
            match self.disks.online_link(disk.id) {
                Some(_) => drop(absent_since.remove(&disk.id)),
                None => drop(absent_since.entry(disk.id).or_insert_with(Instant::now)),
            }
        }
        drop(absent_since);
        self.write_if_now_possible();
    }

    fn consider(&self, path: &Path, found: std::io::Result<Vec<Identity>>) {
        let (pool, shape) = (self.disks.pool, self.store.shape());
        let found = match found {
            Ok(found) => found,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Vec::new()
            }
            Err(error) => return self.adoption.report_failure(path, &error),
        };
        for (id, link) in self.links().into_iter().filter(|(_, link)| link.path == path) {
            if !found.contains(&(pool, id)) {
                link.cut();
            }
        }
        let ours =
            found.iter().filter(|(owner, _)| *owner == pool).find_map(|(_, id)| shape.record.disk(*id));
        let Some(disk) = ours else {
            self.adoption.retries.lock().remove(path);
            return self.adoption.report(
                path,
                match found.first() {
                    Some((owner, _)) if *owner == pool => Finding::Foreign(
                        "it holds a disk that has left this pool, or never finished joining it".into(),
                    ),
                    Some(stranger) => self.name_stranger(path, *stranger),
                    None => Finding::Missing(Some(
                        "nothing there has a label: the drive is not mounted, or is blank".into(),
                    )),
                },
            );
        };
        let link = self.links().remove(&disk.id);
        if let Some(original) = link.as_ref().filter(|link| link.path != path) {
            let reason = format!("it holds a clone of the disk at {}", escape_path(&original.path));
            return self.adoption.report(path, Finding::Foreign(reason));
        }
        // A call that still hangs would only be joined by another, unless the mounts have changed.
        let still_hangs = link.is_some_and(|link| link.condition() == Condition::Faulted && link.is_busy())
            && self.adoption.retries.lock().contains_key(path);
        // It stays refused until it is gone, or it would be taken back halfway through being emptied.
        let has_forked = self.adoption.findings.lock().get(path) == Some(&Finding::Foreign(FORKED.into()));
        if disk.offline || has_forked || still_hangs || !self.adoption.may_try(path) {
            return;
        }
        match self.adopt(disk.id, path) {
            Ok(()) => drop(self.adoption.findings.lock().remove(path)),
            Err(Error::Store(crate::store::Error::Meta(meta::Error::Forked))) => {
                self.adoption.report(path, Finding::Foreign(FORKED.into()));
            }
            Err(Error::Store(crate::store::Error::Meta(meta::Error::Disk(error))))
                if is_own_shortage(&error) =>
            {
                self.adoption.report_failure(path, &error);
            }
            Err(error) => self.adoption.report(path, Finding::Faulted(error.to_string())),
        }
    }

    /// Its label is read only once, since the path is looked at several times a second.
    fn name_stranger(&self, path: &Path, (pool, disk): Identity) -> Finding {
        let known = self.adoption.findings.lock().get(path).cloned();
        known
            .filter(|known| matches!(known, Finding::Foreign(text) if text.contains(&pool.to_string())))
            .unwrap_or_else(|| {
                let read =
                    move |root: &dyn Backend| Label::read(root, &folder_name(pool, disk), (pool, disk));
                let label = self.prober.run(path, self.disks.timeout, read).ok().and_then(|label| label.ok());
                let name = label.map(|label| label.pool_name);
                Finding::Foreign(format!(
                    "it holds a disk of another pool, {}",
                    describe(pool, name.as_deref())
                ))
            })
    }

    /// Fails if this user may not look at some disk, so that a report would call it lost.
    pub fn check_permission(&self) -> Result<()> {
        if let Some(link) = self.links().values().find(|link| link.was_forbidden.load(Relaxed)) {
            return Err(no_permission(&link.path));
        }
        let findings = self.adoption.findings.lock();
        let forbidden = findings.iter().find(|(_, finding)| **finding == Finding::Forbidden);
        forbidden.map_or(Ok(()), |(path, _)| Err(no_permission(path)))
    }

    /// Puts the labelled disk at `path` to work. Nothing is written to one that has forked.
    pub(super) fn adopt(&self, id: DiskId, path: &Path) -> Result<()> {
        let (disks, meta) = (&self.disks, &self.meta);
        let disk = disks.get_or_add(id);
        let (known, identity) = (disk.sound_link(), (disks.pool, id));
        let link = known.clone().unwrap_or_else(|| disks.connect(&disk, path));
        let label = link.run(Lane::Read, move |backend| {
            backend.check_present().and_then(|()| Label::read(backend, "", identity))
        });
        if let Err(error @ (LabelError::UnknownVersion(_) | LabelError::UnknownFeatures(_))) =
            label.wait().map_err(meta::Error::Disk)?
        {
            return Err(Error::Refused(error.to_string()));
        }
        let survey = Survey::start(disks.pool, &link).wait().map_err(meta::Error::Disk)?;
        if meta.with_journal(|journal| survey.has_forked_from(&journal.history)) {
            link.cut();
            return Err(meta::Error::Forked.into());
        }
        self.count_lost_journal(id, &link, &survey);
        if self.store.has_epoch() && meta.failure().is_none() {
            // Tried first by itself, since a hang or a failure while joining would hold up commits.
            let trial = link.run(Lane::Sync, |backend| {
                crate::disk::reserve::spend_if_full(backend, || backend.replace("trial", &[0; 512]))?;
                backend.remove("trial")
            });
            let trial = trial.wait().map_err(meta::Error::Disk);
            if known.is_none() {
                disks.attach(&disk, link.clone());
            }
            match trial.and_then(|()| meta.admit(id, &link, &survey, &*self.store.shape())) {
                // A full disk can still be read, and deleted from.
                Err(meta::Error::Disk(error)) if is_out_of_room(&error) => {}
                admitted => admitted?,
            }
        } else if known.is_none() {
            disks.attach(&disk, link.clone());
        }
        let _ = link.measure().wait();
        if link.condition() == Condition::Joining {
            log::debug!("disk {} is online", escape_path(path));
        }
        if !self.store.has_epoch() && meta.with_journal(|journal| survey.is_behind(&journal.history)) {
            self.store.note_behind(id);
        }
        self.recall_room(id, &link);
        link.set_online();
        self.adoption.inspect_later(id);
        Ok(())
    }

    /// A disk has a journal before the pool's record names it, so one with none has lost it.
    pub(super) fn count_lost_journal(&self, id: DiskId, link: &Link, survey: &Survey) {
        if survey.head.is_none() && self.store.shape().record.disk(id).is_some() {
            log::warn!("nothing is left of the journal on {}", escape_path(&link.path));
            link.counters.checksum_errors.fetch_add(1, Relaxed);
        }
    }

    fn write_if_now_possible(&self) {
        if self.store.has_epoch() || !self.wants_writing.load(SeqCst) || self.meta.failure().is_some() {
            return;
        }
        let mut links = self.links();
        links.retain(|_, link| link.is_online());
        if let Err(reason) = self.may_write_with(&links.keys().copied().collect::<Vec<_>>(), &BTreeMap::new())
        {
            return self.store.close_for_writing(reason);
        }
        if !self.adoption.may_try(Path::new("")) {
            return;
        }
        let survey = |(id, link): (DiskId, Arc<Link>)| {
            Some((id, (link.clone(), Survey::start(self.disks.pool, &link).wait().ok()?)))
        };
        let surveys: BTreeMap<_, _> = links.into_iter().filter_map(survey).collect();
        let is_current = self.meta.with_journal(|journal| {
            let best = Survey::best_history(surveys.values().map(|(_, survey)| survey), None);
            best.is_none_or(|best| journal.history.contains(best.head))
        });
        if !is_current || self.begin_writing(&surveys).is_err() {
            self.wants_writing.store(false, SeqCst);
            self.store.close_for_writing("the disks that came later hold newer changes; mount again".into());
        } else if self.store.has_epoch() {
            log::debug!("enough disks are here: the pool is writable");
        }
    }
}

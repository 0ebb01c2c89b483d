//! Looking at the paths that have no working disk, and deciding what to do about what is there.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::admit::admit;
use super::findings::{Finding, Findings};
use super::inspect::Inspections;
use super::retries::{Attempt, Retries};
use super::reverts::Lookout;
use crate::disk::label::{Label, folder_name};
use crate::disk::{Backend, Condition, DiskId, is_own_shortage};
use crate::meta;
use crate::meta::records::{DiskRecord, PoolRecord};
use crate::pool::error::{Error, Result, no_permission};
use crate::pool::layers::Layers;
use crate::pool::paths::{configured_paths, disk_paths};
use crate::pool::probe::{Identity, Prober};
use crate::pool::settings::Settings;
use crate::pool::tie::describe;
use crate::pool::warnings::Warnings;
use crate::pool::writing::Writing;
use crate::text::escape_path;

/// How long a round waits for a path, unless its caller is more patient.
const PROBE_WAIT: Duration = Duration::from_millis(500);
const FORKED: &str = "its history has forked from this mount's, or is newer; mount again if it is newer, or else empty it and run `stratusfs replace`";

pub struct Adoption {
    layers: Layers,
    settings: Arc<Settings>,
    prober: Arc<Prober>,
    writing: Arc<Writing>,
    /// Held for a whole round, and by whoever changes which disks the pool has.
    one_at_a_time: Mutex<()>,
    findings: Findings,
    retries: Retries,
    lookout: Lookout,
    inspections: Inspections,
    absent_since: Mutex<BTreeMap<DiskId, Instant>>,
}

/// While this lives no disk is taken back, except through it.
pub struct Paused<'a> {
    adoption: &'a Adoption,
    _alone: MutexGuard<'a, ()>,
}

impl Paused<'_> {
    /// Puts the labelled disk at `path` to work.
    pub fn admit(&self, id: DiskId, path: &Path) -> Result<()> {
        admit(&self.adoption.layers, &self.adoption.inspections, id, path)
    }
}

impl Adoption {
    pub fn new(
        layers: Layers,
        settings: Arc<Settings>,
        prober: Arc<Prober>,
        writing: Arc<Writing>,
        warnings: Arc<Warnings>,
    ) -> Self {
        Self {
            one_at_a_time: Mutex::default(),
            findings: Findings::default(),
            retries: Retries::default(),
            lookout: Lookout::new(layers.clone()),
            inspections: Inspections::new(layers.clone(), prober.clone(), warnings),
            absent_since: Mutex::default(),
            layers,
            settings,
            prober,
            writing,
        }
    }

    pub fn inspections(&self) -> &Inspections {
        &self.inspections
    }

    /// Waits for the round that is under way, and holds off the next.
    pub fn pause(&self) -> Paused<'_> {
        Paused { adoption: self, _alone: self.one_at_a_time.lock() }
    }

    pub fn finding_at(&self, path: &Path) -> Option<Finding> {
        self.findings.at(path)
    }

    /// Tells of a path that outlasted the timeout while the pool was being loaded.
    pub fn note_silent(&self, path: &Path) {
        self.findings.note_silent(path);
    }

    /// Fails if this user may not look at some disk, which a report would then wrongly call lost.
    pub fn check_permission(&self) -> Result<()> {
        let link = self.layers.links().into_values().find(|link| link.was_forbidden.load(Relaxed));
        let forbidden = link.map(|link| link.path.clone()).or_else(|| self.findings.first_forbidden());
        forbidden.map_or(Ok(()), |path| Err(no_permission(&path)))
    }

    /// The recorded disks that are not online, each with how long rounds have found it so. A disk that is
    /// offline for maintenance is left out, since it is always waited for.
    pub fn absences(&self) -> BTreeMap<DiskId, Duration> {
        let shape = self.layers.store.segments.shape();
        let is_absent =
            |disk: &&DiskRecord| !disk.offline && self.layers.disks.online_link(disk.id).is_none();
        let absent_for = |id| self.absent_since.lock().get(&id).map_or(Duration::ZERO, Instant::elapsed);
        shape.record.disks.iter().filter(is_absent).map(|disk| (disk.id, absent_for(disk.id))).collect()
    }

    /// Notices which disks have gone after a change of mounts, and lets those that failed be tried at once.
    pub fn recheck(&self) {
        self.prober.start_afresh();
        self.retries.forget_all();
        self.layers.disks.measure(PROBE_WAIT);
    }

    pub fn look_for_reverts(&self) {
        if self.lookout.look() {
            self.inspections.wanted().signal();
        }
    }

    /// Whether another round may achieve something although no event announces it. No event tells that a
    /// hung drive answers again, or that a disk has appeared in a folder that is already mounted.
    pub fn awaits_disks(&self) -> bool {
        let record = &self.layers.store.segments.shape().record;
        self.settled_disks(record).len() < record.disks.len()
            || self.lookout.awaits_answers()
            || self.writing.awaits_disks()
    }

    /// Looks at every known path that has no working disk. It looks at no path if all the disks are working.
    pub fn do_round(&self) {
        self.do_round_within(PROBE_WAIT);
    }

    /// Paths that take longer than `patience` to answer are left for the next round.
    pub fn do_round_within(&self, patience: Duration) {
        let _alone = self.one_at_a_time.lock();
        self.look_for_reverts();
        let shape = self.layers.store.segments.shape();
        let paths = self.paths_to_look_at(&shape.record);
        self.findings.keep_only(&paths);
        let paths = Vec::from_iter(paths);
        for (path, found) in paths.iter().zip(self.prober.glance(&paths, patience, self.layers.disks.timeout))
        {
            match found {
                Some(found) => self.consider(path, found),
                None => self.findings.note_slow(path),
            }
        }
        self.note_absences(&shape.record);
        self.writing.start_if_now_possible(|| self.retries.may_try(Attempt::BeginWriting));
        self.layers.store.reading.cache.tend();
    }

    /// The disks that need no looking for: those that are offline on purpose, and those that are online
    /// and, if the journal is being written, are given it.
    fn settled_disks(&self, record: &PoolRecord) -> Vec<DiskId> {
        let Layers { store, disks, .. } = &self.layers;
        let members = store.writability.members();
        let is_working =
            |id| disks.online_link(id).is_some() && (members.contains(&id) || !store.writability.has_epoch());
        record.disks.iter().filter(|disk| disk.offline || is_working(disk.id)).map(|disk| disk.id).collect()
    }

    /// While any disk is missing, it may turn up at any configured or recorded path that no other has taken.
    fn paths_to_look_at(&self, record: &PoolRecord) -> BTreeSet<PathBuf> {
        let (places, settled) = (disk_paths(&self.layers, record), self.settled_disks(record));
        if settled.len() == record.disks.len() {
            return BTreeSet::new();
        }
        let mut paths = BTreeSet::from_iter(configured_paths(&self.settings.current()));
        paths.extend(record.disks.iter().map(|disk| disk.path().to_owned()));
        paths.retain(|path| settled.iter().all(|id| places[id] != *path));
        paths
    }

    fn note_absences(&self, record: &PoolRecord) {
        let mut absent_since = self.absent_since.lock();
        for disk in &record.disks {
            match self.layers.disks.online_link(disk.id) {
                Some(_) => drop(absent_since.remove(&disk.id)),
                None => drop(absent_since.entry(disk.id).or_insert_with(Instant::now)),
            }
        }
    }

    /// Takes back the disk that was found at `path`, or else notes what is there.
    fn consider(&self, path: &Path, found: std::io::Result<Vec<Identity>>) {
        let (pool, shape) = (self.layers.disks.pool, self.layers.store.segments.shape());
        let found = match found {
            Ok(found) => found,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Vec::new()
            }
            Err(error) => return self.findings.report_failure(path, &error),
        };
        for (id, link) in self.layers.links().into_iter().filter(|(_, link)| link.path == path) {
            if !found.contains(&(pool, id)) {
                link.cut();
            }
        }
        let ours =
            found.iter().filter(|(owner, _)| *owner == pool).find_map(|(_, id)| shape.record.disk(*id));
        let Some(disk) = ours else {
            self.retries.forget(&Attempt::take_back(path));
            return self.findings.report(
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
        let link = self.layers.links().remove(&disk.id);
        if let Some(original) = link.as_ref().filter(|link| link.path != path) {
            let reason = format!("it holds a clone of the disk at {}", escape_path(&original.path));
            return self.findings.report(path, Finding::Foreign(reason));
        }
        // While a call still hangs on the disk, another try would only hang beside it. A change of mounts
        // clears the retries, and so allows one.
        let still_hangs = link.is_some_and(|link| link.condition() == Condition::Faulted && link.is_busy())
            && self.retries.has_tried(&Attempt::take_back(path));
        // A forked disk stays refused until it is gone, or it would be taken back halfway through being
        // emptied.
        let has_forked = self.findings.at(path) == Some(Finding::Foreign(FORKED.into()));
        if disk.offline || has_forked || still_hangs || !self.retries.may_try(Attempt::take_back(path)) {
            return;
        }
        match admit(&self.layers, &self.inspections, disk.id, path) {
            Ok(()) => self.findings.clear(path),
            Err(Error::Store(crate::store::Error::Meta(meta::Error::Forked))) => {
                self.findings.report(path, Finding::Foreign(FORKED.into()));
            }
            Err(Error::Store(crate::store::Error::Meta(meta::Error::Disk(error))))
                if is_own_shortage(&error) =>
            {
                self.findings.report_failure(path, &error);
            }
            Err(error) => self.findings.report(path, Finding::Faulted(error.to_string())),
        }
    }

    /// Describes a disk of another pool. Its label is read only once, since the path is looked at several
    /// times a second.
    fn name_stranger(&self, path: &Path, (pool, disk): Identity) -> Finding {
        let known = self.findings.at(path);
        known
            .filter(|known| matches!(known, Finding::Foreign(text) if text.contains(&pool.to_string())))
            .unwrap_or_else(|| {
                let read =
                    move |root: &dyn Backend| Label::read(root, &folder_name(pool, disk), (pool, disk));
                let label =
                    self.prober.run(path, self.layers.disks.timeout, read).ok().and_then(|label| label.ok());
                let name = label.map(|label| label.pool_name);
                Finding::Foreign(format!(
                    "it holds a disk of another pool, {}",
                    describe(pool, name.as_deref())
                ))
            })
    }
}

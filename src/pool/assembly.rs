//! An open pool, which joins its parts and hands each call to the part that it concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use super::adopt::Adoption;
use super::draft::Draft;
use super::host::Host;
use super::layers::Layers;
use super::load::{Claim, Loaded, Loader, Loss, Reservations};
use super::lock::Locks;
use super::logbook::{Kind, Logbook};
use super::membership::{Membership, Replacement};
use super::mend::findings;
use super::probe::{Examined, Prober};
use super::report::{Cleared, Explanation, HistoryEvent, Status};
use super::settings::Settings;
use super::status::{self, Reporter};
use super::surveys::{Surveys, facts_of_all};
use super::verdict::OpenOptions;
use super::warnings::Warnings;
use super::writing::Writing;
use super::{Error, Result, explain, paths, tie, tier, verdict};
use crate::config::Config;
use crate::disk::{DiskId, Disks, NetworkedMachine};
use crate::event::Event;
use crate::fs::Filesystem;
use crate::meta::home::{Home, Homeless, StateDirectory};
use crate::meta::records::{DiskRecord, PoolRecord, ScrubRecord};
use crate::meta::{self, Meta};
use crate::store::{self, Shape, Store};
use crate::text::escape_path;

/// Up to this many segments, the disks' inventories are checked before the pool is open. With more, the
/// check would hold up a mount, so it is left to [`Pool::inspect_disks`].
const SEGMENTS_CHECKED_AT_ONCE: usize = 4096;
const UNREPORTED_REPAIR: &str = "a repair was cut short after it had mended some files; unmount the pool, and run `stratusfs repair` to see what they have lost";

pub struct Pool {
    pub fs: Arc<Filesystem>,
    pub store: Arc<Store>,
    pub meta: Arc<Meta>,
    pub disks: Arc<Disks>,
    /// The four fields above, in the form that the parts take.
    layers: Layers,
    pub logbook: Logbook,
    host: Host,
    settings: Arc<Settings>,
    warnings: Arc<Warnings>,
    writing: Arc<Writing>,
    adoption: Arc<Adoption>,
    membership: Membership,
    /// What keeps other processes on this machine from opening the pool.
    locks: Mutex<Locks>,
    /// What loading found to be missing, with the disks as they were then. A repair takes it.
    loss: Mutex<Option<(Loss, Surveys)>>,
    has_gaps: bool,
}

/// Opening and closing.
impl Pool {
    /// Opens the pool on this machine's disks, and locks it against other processes.
    pub fn open(config: &Config, options: OpenOptions) -> Result<Arc<Self>> {
        let mut locks = Locks::default();
        let state = locks.lock_state(config)?;
        let home: Arc<dyn Home> = if state.is_ok() {
            Arc::new(StateDirectory(config.state_dir.clone()))
        } else {
            Arc::new(Homeless)
        };
        let host = Host { machine: NetworkedMachine::of(config), home };
        let mut claim = |pool, folder: PathBuf| {
            if options.force { Ok(()) } else { locks.lock_disk(config, pool, &folder) }
        };
        let pool = Self::open_with(&host, config, options, state.err(), &mut claim)?;
        *pool.locks.lock() = locks;
        if pool.store.writability.has_epoch() {
            tie::claim_state(config);
        }
        Ok(pool)
    }

    /// Opens the pool on any host, such as a simulated one, and takes no locks.
    pub fn open_on(host: &Host, config: &Config, options: OpenOptions) -> Result<Arc<Self>> {
        Self::open_with(host, config, options, None, &mut |_, _| Ok(()))
    }

    /// `objection` is a reason to stay read-only that is known before the disks are read.
    fn open_with<'a>(
        host: &'a Host,
        config: &'a Config,
        options: OpenOptions,
        objection: Option<String>,
        claim: Claim<'a>,
    ) -> Result<Arc<Self>> {
        let mut loader = Loader::new(host, config, options, claim);
        let mut attempt = || {
            let mut loaded = loader.load(paths::configured_paths(config))?;
            loaded.reservations.objection = objection.clone().or(loaded.reservations.objection);
            let pool = Self::assemble(host, config, options, loaded)?;
            loader.silent_paths().iter().for_each(|path| pool.adoption.note_silent(path));
            Ok(pool)
        };
        match attempt() {
            // An earlier writer got a last commit in during the first attempt, which has shut that writer out.
            Err(Error::Store(store::Error::Meta(meta::Error::Superseded))) => attempt(),
            // The only disk with the latest records may have failed since it was surveyed.
            Err(Error::Store(store::Error::Meta(meta::Error::JournalGap(_)))) => attempt(),
            opened => opened,
        }
    }

    /// Builds the parts around a loaded store, and starts them.
    pub(super) fn assemble(
        host: &Host,
        config: &Config,
        options: OpenOptions,
        loaded: Loaded,
    ) -> Result<Arc<Self>> {
        let Loaded { store, meta, disks, surveys, reservations } = loaded;
        let Reservations { objection, warnings, has_gaps, loss } = reservations;
        let store = Arc::new(store);
        let layers = Layers {
            fs: Arc::new(Filesystem::load(disks.pool, meta.clone(), store.clone())?),
            store,
            meta,
            disks,
        };
        let (settings, warnings) = (Arc::new(Settings::new(config)), Arc::new(Warnings::new(warnings)));
        let prober = Arc::new(Prober::new(host.machine.clone()));
        let writing = Arc::new(Writing::new(layers.clone(), host.clone(), options, objection));
        let adoption = Arc::new(Adoption::new(
            layers.clone(),
            settings.clone(),
            prober.clone(),
            writing.clone(),
            warnings.clone(),
        ));
        let membership = Membership::new(
            layers.clone(),
            settings.clone(),
            prober,
            warnings.clone(),
            writing.clone(),
            adoption.clone(),
        );
        let Layers { fs, store, meta, disks } = layers.clone();
        let pool = Self {
            fs,
            store,
            meta,
            disks,
            logbook: Logbook::load(layers.clone(), settings.clone())?,
            layers,
            host: host.clone(),
            settings,
            warnings,
            writing,
            adoption,
            membership,
            locks: Mutex::default(),
            loss: loss.map(|loss| (loss, surveys.clone())).into(),
            has_gaps,
        };
        pool.start(&surveys)?;
        Ok(Arc::new(pool))
    }

    /// Puts the surveyed disks online, begins writing if that is allowed, and looks for the other disks.
    fn start(&self, surveys: &Surveys) -> Result<()> {
        paths::follow_moved_disks(&self.layers, &self.settings.current())?;
        for (id, (link, survey)) in surveys {
            self.layers.count_lost_journal(*id, link, survey);
            link.set_online();
            if self.layers.note_what_is_lacking(*id, survey) {
                // The disk may have gone back in time and lost shards too, which only its inventory tells.
                link.is_in_doubt.store(true, SeqCst);
            }
        }
        self.store.space.measure();
        let lacks_tier = self
            .meta
            .with_journal(|journal| verdict::lacks_decider(&journal.history, &facts_of_all(surveys)));
        self.writing.start(surveys).inspect_err(|_| self.release())?;
        tier::follow_settings(&self.layers, &self.settings.current())?;
        surveys.keys().for_each(|id| self.adoption.inspections().add(*id));
        self.adopt_disks();
        if self.store.segments.all().len() <= SEGMENTS_CHECKED_AT_ONCE {
            self.inspect_disks();
        }
        if lacks_tier {
            tier::tell_of_loss(&self.layers, &self.warnings, &self.logbook);
        }
        self.note_unapplied_edits();
        // With gaps, loading has warned of the files themselves.
        if !self.has_gaps && findings::has_unreported(&self.meta).unwrap_or(false) {
            self.warnings.replace(UNREPORTED_REPAIR, Some(UNREPORTED_REPAIR.into()));
        }
        Ok(())
    }

    /// Makes everything durable, and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        self.close_after(|| ())
    }

    /// Closes a pool that other threads may still work on. `wait_for_workers` is called once writes are
    /// refused and the users' changes are durable.
    pub fn close_after(&self, wait_for_workers: impl FnOnce()) -> Result<()> {
        self.sum_up_errors();
        self.logbook.save();
        self.writing.close(wait_for_workers, || self.release())
    }

    fn release(&self) {
        self.meta.close();
        self.take_loss();
        self.store.reading.cache.finish();
        self.disks.release_all();
        *self.locks.lock() = Locks::default();
    }

    pub(super) fn take_loss(&self) -> Option<(Loss, Surveys)> {
        self.loss.lock().take()
    }

    pub(super) fn host(&self) -> &Host {
        &self.host
    }

    pub(crate) fn config(&self) -> Arc<Config> {
        self.settings.current()
    }
}

/// Writing.
impl Pool {
    /// Takes no more writes until [`Pool::allow_writing`], and makes the earlier ones durable.
    pub fn forbid_writing(&self) -> Result<()> {
        self.observe_disks();
        self.logbook.save();
        self.writing.forbid()
    }

    /// Takes writes again, or as soon as enough disks are here.
    pub fn allow_writing(&self) -> Result<()> {
        if self.writing.allow()? {
            self.adopt_disks();
        }
        Ok(())
    }

    /// Why the pool takes no writes, or would take none if it were mounted, though its owner wants it to.
    pub fn obstacle_to_writing(&self) -> Option<String> {
        self.writing.obstacle()
    }

    /// Cuts the journal down to the live keys.
    pub fn checkpoint(&self) -> Result<()> {
        self.layers.checkpoint()
    }
}

/// Disks that go and return.
impl Pool {
    /// Takes back the disks that have returned, and begins writing if they make that possible.
    pub fn adopt_disks(&self) {
        self.adoption.do_round();
    }

    /// Whether another [`Pool::adopt_disks`] may achieve something although no event announces it.
    pub fn awaits_disks(&self) -> bool {
        self.adoption.awaits_disks()
    }

    /// Notices which disks have gone after a change of mounts, and lets those that failed be tried at once.
    pub fn recheck_disks(&self) {
        self.adoption.recheck();
    }

    /// Puts in doubt the disks that have lost recent files. [`Pool::adopt_disks`] does this too.
    pub fn look_for_reverts(&self) {
        self.adoption.look_for_reverts();
    }

    /// Works for a moment on inspecting the disks that have joined, and leaves the rest for the next call.
    pub fn inspect_disks(&self) {
        self.adoption.inspections().work_for_a_turn();
    }

    /// Finishes the inspections, for a command that reports on the pool or acts on what they find.
    pub fn inspect_disks_to_the_end(&self) {
        while self.adoption.inspections().work_for_a_turn() {}
    }

    /// Inspects every disk that is here or has returned, whether or not it is due.
    pub(crate) fn inspect_all_disks(&self) {
        self.adopt_disks();
        self.layers.links().keys().for_each(|id| self.adoption.inspections().add(*id));
        self.inspect_disks_to_the_end();
    }

    pub(crate) fn restore_labels_of_buckets(&self) {
        self.adoption.inspections().restore_labels_of_buckets();
    }

    pub fn has_inspections_left(&self) -> bool {
        self.adoption.inspections().has_work()
    }

    /// Signalled when a disk becomes due for an inspection.
    pub fn inspection_wanted(&self) -> &Event {
        self.adoption.inspections().wanted()
    }

    /// The absent disks that pass `test`. One that is offline for maintenance never counts as absent.
    pub(crate) fn absent_disks_where(&self, test: impl Fn(DiskId) -> bool) -> BTreeSet<DiskId> {
        self.adoption.absences().into_keys().filter(|disk| test(*disk)).collect()
    }

    /// The disks that have been absent for `heal_after`, and whose shards are now to be rebuilt elsewhere.
    pub(crate) fn overdue_disks(&self) -> BTreeSet<DiskId> {
        let grace = self.settings.current().heal_after;
        self.adoption
            .absences()
            .into_iter()
            .filter(|(_, time)| *time >= grace)
            .map(|(disk, _)| disk)
            .collect()
    }

    /// How long it is until the next absent disk becomes overdue.
    pub fn time_until_overdue(&self) -> Option<Duration> {
        let grace = self.settings.current().heal_after;
        self.adoption.absences().into_values().filter(|time| *time < grace).map(|time| grace - time).min()
    }
}

/// Changing the pool's record. [`Membership`] describes each of these.
impl Pool {
    pub fn offline(&self, path: &Path) -> Result<()> {
        self.membership.offline(path).inspect(|()| self.observe_disks())
    }

    pub fn online(&self, path: &Path) -> Result<()> {
        self.membership.online(path).inspect(|()| self.observe_disks())
    }

    pub(crate) fn begin_replacement(&self, path: &Path, new: Option<&Path>) -> Result<Replacement> {
        // The old disk's last state belongs in the history before its end does.
        self.observe_disks();
        let begun = self.membership.begin_replacement(path, new)?;
        let (old, new) = (&begun.old_path, escape_path(new.unwrap_or(&begun.old_path)));
        let message = format!("disk {} is being replaced by the blank one at {new}", escape_path(old));
        self.note_change(Kind::Replace, Some((begun.old, old)), message);
        Ok(begun)
    }

    pub(crate) fn examine_new_disks<'a>(
        &self,
        new: &[DiskRecord],
        record: impl Iterator<Item = &'a DiskRecord>,
    ) -> Result<Examined> {
        self.membership.examine_new_disks(new, record)
    }

    pub(crate) fn draft(&self, config: &Config) -> Result<Draft> {
        self.membership.draft(config)
    }

    pub(crate) fn record_change(
        &self,
        config: &Config,
        check: impl FnOnce(&mut Draft) -> Result<()>,
    ) -> Result<()> {
        let mut steps = String::new();
        self.membership
            .record_change(config, |draft| check(draft).inspect(|()| steps = draft.steps.join(" ")))?;
        if !steps.is_empty() {
            self.note_change(Kind::Reshape, None, format!("a reshape began: {steps}"));
        }
        Ok(())
    }

    pub(crate) fn conclude_change(&self, shape: &Arc<Shape>, is_done: impl FnOnce() -> bool) -> Result<()> {
        let mut has_ended = false;
        self.membership.conclude_change(shape, || {
            has_ended = is_done();
            has_ended
        })?;
        if has_ended {
            let message =
                format!("the data has been moved, and all of it follows the code {}", shape.code_name());
            self.note_change(Kind::Reshape, None, message);
        }
        Ok(())
    }

    /// Puts a change of the pool's record into the history, with the disks that have joined or left by it.
    fn note_change(&self, kind: Kind, disk: Option<(DiskId, &Path)>, message: String) {
        self.logbook.note(kind, disk, message);
        self.observe_disks();
        self.logbook.commit_news();
    }

    pub(crate) fn reread(&self, config: &Config) {
        self.membership.reread(config);
    }

    pub(crate) fn note_unapplied_edits(&self) {
        self.membership.note_unapplied_edits();
    }
}

/// The history and the lasting error counts.
impl Pool {
    /// Has the logbook take in the disks as they are now. [`Pool::status`] does this too.
    pub fn observe_disks(&self) {
        self.reporter().disks();
    }

    /// Puts all errors so far into the history, at the end of a command or of a mount.
    pub(crate) fn sum_up_errors(&self) {
        self.observe_disks();
        self.logbook.sum_up_errors();
    }

    pub fn note_forced_mount(&self) {
        let all = self.store.segments.shape().record.disks.len();
        let message =
            format!("the pool was mounted with --force, on {} of its {all} disks", self.layers.links().len());
        self.logbook.note(Kind::Forced, None, message);
    }

    /// The oldest event comes first. A mere look at an unmounted pool adds none, since it could record none.
    pub fn history(&self) -> Vec<HistoryEvent> {
        if self.store.writability.has_epoch() {
            self.observe_disks();
        }
        self.logbook.history()
    }

    pub fn clear_errors(&self, disk: Option<&Path>) -> Result<Vec<Cleared>> {
        self.observe_disks();
        self.logbook.clear(disk.map(|path| self.find_disk(path)).transpose()?)
    }
}

/// Reporting.
impl Pool {
    /// The pool's state, from memory. The list of jobs is left empty, for whoever runs them to fill in.
    pub fn status(&self) -> Status {
        self.reporter().status()
    }

    fn reporter(&self) -> Reporter<'_> {
        let Self { layers, writing, adoption, warnings, logbook, .. } = self;
        Reporter { layers, writing, adoption, warnings, logbook, has_lost_changes: self.has_gaps }
    }

    /// Whether records that no disk here has were skipped, so that files may be missing or out of date.
    pub fn has_lost_changes(&self) -> bool {
        self.has_gaps
    }

    /// Fails if this user may not look at some disk, which a report would then wrongly call lost.
    pub fn check_permission(&self) -> Result<()> {
        self.adoption.check_permission()
    }

    /// Where a file's bytes are, and how they would be read now.
    pub fn explain(&self, path_in_pool: &Path) -> Result<Explanation> {
        explain::explain(&self.layers, path_in_pool)
    }

    pub(crate) fn find_disk(&self, name: &Path) -> Result<DiskId> {
        paths::find_disk(&self.layers, name)
    }

    pub(crate) fn disk_paths(&self, record: &PoolRecord) -> BTreeMap<DiskId, PathBuf> {
        paths::disk_paths(&self.layers, record)
    }

    pub(crate) fn scrub_record(&self) -> Result<ScrubRecord> {
        status::scrub_record(&self.layers)
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        status::stored_bytes(&self.layers)
    }
}

//! An open pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::adopt::Adoption;
use super::load::{Loaded, Reservations, Surveys};
use super::lock::Locks;
use super::open::{Host, OpenOptions};
use super::probe::Prober;
use super::repair::Loss;
use super::reverts::Lookout;
use super::status::{BEING_UNMOUNTED, OPENED_READ_ONLY};
use super::{Error, Result};
use crate::config::Config;
use crate::disk::{Condition, DiskId, Disks, Link};
use crate::fs::Filesystem;
use crate::meta::Meta;
use crate::meta::journal::Quorum;
use crate::meta::journal::survey::Survey;
use crate::store::Store;
use crate::text::escape_path;

/// Up to this many segments, the disks' inventories are checked before the pool is open. Beyond,
/// that would hold up a mount, so it is left to [`Pool::inspect_disks`].
const SEGMENTS_CHECKED_AT_ONCE: usize = 4096;

pub struct Pool {
    pub fs: Arc<Filesystem>,
    pub store: Arc<Store>,
    pub meta: Arc<Meta>,
    pub disks: Arc<Disks>,
    pub(super) config: Mutex<Config>,
    pub(super) host: Host,
    pub(super) prober: Prober,
    pub(super) adoption: Adoption,
    pub(super) locks: Mutex<Locks>,
    pub(super) warnings: Mutex<Vec<String>>,
    /// Held to change the pool's record, so that each change starts from the last.
    pub(super) reconfiguring: Mutex<()>,
    /// It would be writable with enough disks.
    pub(super) wants_writing: AtomicBool,
    pub(super) lookout: Mutex<Lookout>,
    /// Nothing but a wish for a read-only mount would keep it from being written.
    may_write: bool,
    /// For a repair to take, with the disks as they were when it was found.
    pub(super) loss: Mutex<Option<(Loss, Surveys)>>,
    has_gaps: bool,
    force: bool,
}

impl Pool {
    pub(super) fn assemble(
        host: &Host,
        config: &Config,
        options: OpenOptions,
        loaded: Loaded,
    ) -> Result<Arc<Self>> {
        let Loaded { store, surveys, reservations: Reservations { objection, warnings, has_gaps, loss } } =
            loaded;
        let may_write = objection.is_none();
        let objection = objection.or_else(|| options.read_only.then(|| OPENED_READ_ONLY.to_owned()));
        let store = Arc::new(store);
        let pool = Arc::new(Self {
            fs: Arc::new(Filesystem::open(store.clone())?),
            meta: store.meta.clone(),
            disks: store.disks.clone(),
            store,
            config: config.clone().into(),
            host: host.clone(),
            prober: Prober::new(host.machine.clone()),
            adoption: Adoption::default(),
            locks: Mutex::default(),
            warnings: warnings.into(),
            reconfiguring: Mutex::default(),
            wants_writing: objection.is_none().into(),
            lookout: Mutex::default(),
            may_write,
            loss: loss.map(|loss| (loss, surveys.clone())).into(),
            has_gaps,
            force: options.force,
        });
        pool.follow_moved_disks()?;
        for (id, (link, survey)) in &surveys {
            pool.count_lost_journal(*id, link, survey);
            link.set_online();
            if pool.meta.with_journal(|journal| survey.is_behind(&journal.history)) {
                pool.store.note_behind(*id);
            }
        }
        pool.store.measure();
        match objection {
            Some(reason) => pool.store.close_for_writing(reason),
            None => pool.begin_writing(&surveys).inspect_err(|_| pool.release())?,
        }
        surveys.keys().for_each(|id| pool.adoption.inspect_later(*id));
        pool.adopt_disks();
        if pool.store.segments().len() <= SEGMENTS_CHECKED_AT_ONCE {
            pool.inspect_disks();
        }
        pool.note_unapplied_edits();
        Ok(pool)
    }

    /// Goes writable if these disks are sure to have the latest history, and else says why not.
    pub(super) fn begin_writing(&self, surveys: &BTreeMap<DiskId, (Arc<Link>, Survey)>) -> Result<()> {
        let present: Vec<_> = surveys.keys().copied().collect();
        if self.force && !self.store.shape().is_majority(&present) {
            self.store.force_quorum(present.len());
        }
        if let Err(reason) = self.may_write_with(&present, surveys) {
            self.store.close_for_writing(reason);
            return Ok(());
        }
        let (meta, shape) = (&self.meta, self.store.shape());
        let claimed: Vec<_> = surveys.values().map(|(link, survey)| (link.clone(), survey)).collect();
        meta.with_journal(|journal| journal.take_over(&claimed))?;
        for (id, (link, survey)) in surveys {
            if let Err(error) = meta.with_journal(|journal| journal.admit(*id, link, survey, &*shape)) {
                log::warn!("the journal on {} cannot be written: {error}", escape_path(&link.path));
            }
        }
        // What the others could not be given may have left with a disk that made up the count.
        let has_gaps = meta.with_journal(|journal| journal.has_gaps);
        if has_gaps && let Err(reason) = self.may_write_with(&meta.summary().members, &BTreeMap::new()) {
            self.store.close_for_writing(reason);
            return Ok(());
        }
        match self.store.open_for_writing() {
            Ok(()) => {
                // Until then the index may be the only whole copy, and a crash would discard it.
                if has_gaps {
                    let _ = self.checkpoint();
                }
                let _ = self.fs.reap_orphans();
            }
            Err(error) => self.store.close_for_writing(error.to_string()),
        }
        Ok(())
    }

    /// A disk that cannot show the end of its journal cannot vouch that the absent ones have nothing
    /// newer. The state directory vouches for a whole lost journal, but not for the last few commits.
    pub(super) fn may_write_with(
        &self,
        present: &[DiskId],
        surveys: &BTreeMap<DiskId, (Arc<Link>, Survey)>,
    ) -> std::result::Result<(), String> {
        let shape = self.store.shape();
        let (mut count, all) = (shape.count_members(present), shape.record.disks.len());
        let witness = self.host.home.witness().filter(|witness| witness.pool == self.disks.pool);
        if count < all {
            let is_doubtful =
                |survey: &Survey| survey.may_have_more || survey.head.is_none() && witness.is_none();
            count = count.saturating_sub(surveys.values().filter(|(_, survey)| is_doubtful(survey)).count());
        }
        let is_witnessed =
            witness.is_some_and(|witness| witness.members.iter().any(|member| present.contains(member)));
        if 2 * count > all || 2 * count == all && is_witnessed || self.force {
            return shape.check(present);
        }
        Err(format!(
            "only {count} of {all} disks are here with their journal, so the others may hold newer changes; bring disks back, or use `stratusfs mount --force` if they are gone for good"
        ))
    }

    /// Records that no disk here has were skipped, so files may be missing or out of date.
    pub fn has_lost_changes(&self) -> bool {
        self.has_gaps
    }

    /// Takes no more writes until [`Pool::allow_writing`], and makes the earlier ones durable.
    pub fn forbid_writing(&self) -> Result<()> {
        if self.wants_writing.swap(false, SeqCst) {
            self.store.close_for_writing(OPENED_READ_ONLY.into());
        }
        Ok(self.store.sync()?)
    }

    /// Takes writes again, or as soon as enough disks are here.
    pub fn allow_writing(&self) -> Result<()> {
        if !self.may_write || self.obstacle_to_writing().is_some() {
            return Ok(());
        }
        if self.store.has_epoch() {
            self.store.sync()?;
            self.store.open_for_writing()?;
            let _ = self.fs.reap_orphans();
        }
        self.wants_writing.store(true, SeqCst);
        self.adopt_disks();
        Ok(())
    }

    /// Those that are not gone.
    pub(super) fn links(&self) -> BTreeMap<DiskId, Arc<Link>> {
        let links = self.disks.all().into_iter().filter_map(|disk| Some((disk.id, disk.link()?)));
        links.filter(|(_, link)| link.condition() != Condition::Gone).collect()
    }

    /// Cuts the journal down to the live keys.
    pub fn checkpoint(&self) -> Result<()> {
        self.meta.request_checkpoint();
        Ok(self.store.finish_checkpoint()?)
    }

    /// Makes everything durable, and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        self.close_after(|| ())
    }

    /// Closes a pool that other threads may still work on. `wait_for_workers` is called once writes are
    /// refused and the users' changes are durable.
    pub fn close_after(&self, wait_for_workers: impl FnOnce()) -> Result<()> {
        self.wants_writing.store(false, SeqCst);
        let _ = self.fs.reap_orphans();
        self.store.close_for_writing(BEING_UNMOUNTED.into());
        let synced = self.store.sync();
        wait_for_workers();
        // Again, for what the workers finished meanwhile.
        let synced = synced.and_then(|()| self.store.sync());
        if self.store.has_epoch() {
            self.store.settle();
        }
        self.release();
        // A request that was already past the gate.
        let synced =
            synced.and_then(|()| if self.meta.has_changes() { self.store.check_writable() } else { Ok(()) });
        synced.map_err(|error| {
            Error::Refused(format!("the last changes could not be made durable and are lost: {error}"))
        })
    }

    fn release(&self) {
        self.meta.close();
        self.loss.lock().take();
        self.disks.release_all();
        *self.locks.lock() = Locks::default();
    }
}

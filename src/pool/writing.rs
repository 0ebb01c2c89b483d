//! Whether an open pool takes writes: beginning its first epoch, following remounts, and closing.
//!
//! [`verdict`] decides whether the disks that are here may be written. This file acts on that decision.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::host::Host;
use super::layers::Layers;
use super::surveys::{Surveys, facts_of_all};
use super::verdict::{self, Doubt, Late, LateFacts, OpenOptions, WritingFacts};
use super::{Error, Result};
use crate::disk::{DiskId, Lane};
use crate::meta::journal::survey::Survey;
use crate::meta::journal::{Quorum, claimed_epoch};
use crate::store;
use crate::text::escape_path;

/// These two reasons to be read-only are the owner's wish. Any other makes the pool degraded.
const OPENED_READ_ONLY: &str = "it was opened read-only";
const BEING_UNMOUNTED: &str = "it is being unmounted";
const NEWER_ELSEWHERE: &str = "the disks that came later hold newer changes; mount again";

const NO_DECIDER_MARKED: &str = "no fast disk can be written, so another machine could go on committing to them; put that right, or use `stratusfs mount --force`";

pub struct Writing {
    layers: Layers,
    host: Host,
    force: bool,
    /// Why loading found that the pool must not be written. No remount or returning disk lifts this.
    objection: Option<String>,
    /// The pool is to take writes whenever enough disks are here.
    is_wanted: AtomicBool,
}

impl Writing {
    pub fn new(layers: Layers, host: Host, options: OpenOptions, objection: Option<String>) -> Self {
        let is_wanted = (objection.is_none() && !options.read_only).into();
        Self { layers, host, force: options.force, objection, is_wanted }
    }

    pub fn is_wanted(&self) -> bool {
        self.is_wanted.load(SeqCst)
    }

    /// Makes a pool that has just been loaded writable, or records why it is not.
    pub fn start(&self, surveys: &Surveys) -> Result<()> {
        if self.is_wanted() {
            return self.begin_epoch(surveys);
        }
        self.layers.store.writability.close(self.objection.as_deref().unwrap_or(OPENED_READ_ONLY).into());
        Ok(())
    }

    /// Whether the pool is to be written, but has not yet had the disks to begin an epoch.
    pub fn awaits_disks(&self) -> bool {
        !self.layers.store.writability.has_epoch() && self.is_wanted() && self.layers.meta.failure().is_none()
    }

    /// Makes a pool that awaits disks writable if enough of them are online by now. Surveying them is costly,
    /// so once their number suffices, `may_survey` is asked whether it is time for another try.
    pub fn start_if_now_possible(&self, may_survey: impl FnOnce() -> bool) {
        if !self.awaits_disks() {
            return;
        }
        let Layers { store, disks, .. } = &self.layers;
        let mut links = self.layers.links();
        links.retain(|_, link| link.is_online());
        if let Err(reason) = self.judge_by_count(&Vec::from_iter(links.keys().copied())) {
            return store.writability.close(reason);
        }
        if !may_survey() {
            return;
        }
        let survey =
            |(id, link)| Survey::start(disks.pool, &link).wait().ok().map(|survey| (id, (link, survey)));
        let surveys: Surveys = links.into_iter().filter_map(survey).collect();
        let late = self.judge_late_disks(&surveys);
        if late == Late::EndUnreadable {
            store.writability.close(format!("{}; mount again", Doubt::EndUnreadable.cause()));
        } else if late == Late::Newer || self.begin_epoch(&surveys).is_err() {
            self.is_wanted.store(false, SeqCst);
            store.writability.close(NEWER_ELSEWHERE.into());
        } else if store.writability.has_epoch() {
            log::debug!("enough disks are here: the pool is writable");
        }
    }

    fn judge_late_disks(&self, surveys: &Surveys) -> Late {
        let newest = Survey::best_history(surveys.values().map(|(_, survey)| survey), None);
        let witness = self.host.witness_of(self.layers.disks.pool);
        self.layers.meta.with_journal(|journal| {
            verdict::after_late_disks(&LateFacts {
                opened_with: &journal.history,
                newest: newest.as_ref(),
                disks: &facts_of_all(surveys),
                witness: witness.as_ref(),
                force: self.force,
            })
        })
    }

    /// Takes the disks over and opens the store for writing, or else records why not. Fails only if another
    /// writer has committed since `surveys` were taken.
    fn begin_epoch(&self, surveys: &Surveys) -> Result<()> {
        let Layers { fs, store, meta, .. } = &self.layers;
        let present = Vec::from_iter(surveys.keys().copied());
        let judged = self.with_facts(&present, surveys, |facts| {
            facts.forced_quorum().inspect(|disks| store.segments.catalog.force_quorum(*disks));
            self.judge(facts)
        });
        if let Err(reason) = judged {
            store.writability.close(reason);
            return Ok(());
        }
        let shape = store.segments.shape();
        let claimed: Vec<_> =
            surveys.iter().map(|(id, (link, survey))| (*id, link.clone(), survey)).collect();
        meta.with_journal(|journal| journal.take_over(&claimed))?;
        if !self.force && !meta.with_journal(|journal| journal.has_marked_a_decider()) {
            store.writability.close(NO_DECIDER_MARKED.into());
            return Ok(());
        }
        for (id, (link, survey)) in surveys {
            if let Err(error) = meta.with_journal(|journal| journal.admit(*id, link, survey, &*shape)) {
                log::warn!("the journal on {} cannot be written: {error}", escape_path(&link.path));
            }
        }
        // Records that could not be copied may be on a disk that was counted above and has failed since.
        // So after a gap, the disks that were really admitted must suffice by themselves.
        let has_gaps = meta.with_journal(|journal| journal.has_gaps);
        if has_gaps && let Err(reason) = self.judge_by_count(&meta.summary().members) {
            store.writability.close(reason);
            return Ok(());
        }
        match store.writing.open() {
            Ok(()) => {
                // Until a checkpoint the index may be the only whole copy, and a crash would discard it.
                if has_gaps {
                    let _ = self.layers.checkpoint();
                }
                let _ = fs.finish_leftovers();
            }
            Err(error) => store.writability.close(error.to_string()),
        }
        Ok(())
    }

    fn with_facts<T>(
        &self,
        present: &[DiskId],
        surveys: &Surveys,
        decide: impl FnOnce(&WritingFacts) -> T,
    ) -> T {
        let settled_epoch = self.layers.meta.with_journal(|journal| journal.history.settled.epoch);
        // A disk that was too full for another machine's epoch knows of that epoch only by its marker. One
        // that cannot be asked may have such a marker.
        let claims: Vec<_> = surveys.values().map(|(link, _)| link.run(Lane::Read, claimed_epoch)).collect();
        let claims = claims.into_iter().map(|claim| claim.wait().unwrap_or(u64::MAX));
        let settled_epoch = claims.fold(settled_epoch, u64::max);
        decide(&WritingFacts {
            recorded: &Vec::from_iter(
                self.layers.store.segments.shape().record.disks.iter().map(|disk| disk.id),
            ),
            present,
            surveyed: &facts_of_all(surveys),
            witness: self.host.witness_of(self.layers.disks.pool).as_ref(),
            settled_epoch,
            force: self.force,
        })
    }

    /// The disks must be sure to have the latest history, and be enough for a commit and for the code.
    fn judge(&self, facts: &WritingFacts) -> std::result::Result<(), String> {
        verdict::may_write(facts).map_err(|too_few| too_few.to_string())?;
        self.layers.store.segments.shape().check(facts.present)
    }

    /// Judges disks without surveying them, as if each showed the end of its journal.
    fn judge_by_count(&self, present: &[DiskId]) -> std::result::Result<(), String> {
        self.with_facts(present, &Surveys::new(), |facts| self.judge(facts))
    }

    pub fn read_only_reason(&self) -> Option<String> {
        self.layers.store.writability.check().err().map(|error| match error {
            store::Error::ReadOnly(reason) => reason,
            other => other.to_string(),
        })
    }

    /// The reason why the pool is read-only, unless that is only its owner's wish.
    pub fn obstacle(&self) -> Option<String> {
        self.read_only_reason()
            .filter(|reason| ![OPENED_READ_ONLY, BEING_UNMOUNTED].contains(&reason.as_str()))
    }

    /// Refuses further writes, and makes the earlier ones durable.
    pub fn forbid(&self) -> Result<()> {
        if self.is_wanted.swap(false, SeqCst) {
            self.layers.store.writability.close(OPENED_READ_ONLY.into());
        }
        Ok(self.layers.store.writing.sync()?)
    }

    /// Lifts the owner's wish to be read-only. Returns false, and changes nothing, if more than that wish
    /// keeps the pool from being written. A pool that has never had an epoch then awaits disks.
    pub fn allow(&self) -> Result<bool> {
        if self.objection.is_some() || self.obstacle().is_some() {
            return Ok(false);
        }
        let Layers { fs, store, .. } = &self.layers;
        if store.writability.has_epoch() {
            match store.writing.sync() {
                // Only a deletion can make room for what waits, so the pool must take one.
                Err(store::Error::NoSpace) => store.writing.resume(),
                synced => synced.and_then(|()| store.writing.open())?,
            }
            let _ = fs.finish_leftovers();
        }
        self.is_wanted.store(true, SeqCst);
        // The thread that takes disks back sleeps while no writes are wanted, and must now try again.
        self.layers.disks.note_change();
        Ok(true)
    }

    /// Refuses further writes for good, and makes everything durable. `wait_for_workers` is called once the
    /// users' changes are durable, and `release` when nothing more will be written.
    pub fn close(&self, wait_for_workers: impl FnOnce(), release: impl FnOnce()) -> Result<()> {
        let Layers { fs, store, meta, .. } = &self.layers;
        let was_writable = self.is_wanted.swap(false, SeqCst) && store.writability.check().is_ok();
        let _ = fs.finish_leftovers();
        store.writability.close(BEING_UNMOUNTED.into());
        // Even a commit that fails closes the sealed segments, and only closed ones can be retired below.
        store.writing.seal_all();
        let synced = store.writing.sync();
        wait_for_workers();
        if was_writable && synced.is_ok() {
            // Bytes that cannot be packed are safe in the journal.
            let _ = store.moving.pack();
        }
        // A second sync covers what the workers finished meanwhile.
        let synced = match synced {
            Ok(()) => store.writing.sync(),
            // gc has stopped, perhaps before it saw the deletion that makes room for what waits.
            Err(store::Error::NoSpace) => {
                store.repair.maintain().retire_all_dead().and_then(|()| store.writing.sync())
            }
            failed => failed,
        };
        if store.writability.has_epoch() {
            if let Err(error) = store.writing.deliver() {
                log::warn!("only the fast disks have the last commits: {error}");
            }
            store.space.settle();
        }
        release();
        // A request that had passed the check for writability may have changed the metadata since the sync.
        let synced =
            synced.and_then(|()| if meta.has_changes() { store.writability.check() } else { Ok(()) });
        synced.map_err(|error| {
            Error::Refused(format!("the last changes could not be made durable and are lost: {error}"))
        })
    }
}

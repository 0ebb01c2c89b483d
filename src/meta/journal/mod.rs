//! The metadata's log, mirrored on every online disk.
//!
//! This folder owns the bytes of the journal's files (`record`), reading them off the disks (`survey`),
//! and writing them, which [`Journal`] does through the other files here.
//!
//! What always holds:
//! - The disks that the journal is being written to are its *members*. Whenever they change, an *epoch*
//!   begins, in a new file.
//! - A record counts as written only once every member has synced it. A record that failed on any
//!   member is never built on: it is written again in the next epoch. [`history`] says what follows.
//! - With a fast tier, the epoch's *deciders* stand for all members in that rule, and the others lag (see `lag`).
//! - A disk becomes a member only once it has been given the history, and the features for its label.
//! - In an encrypted pool, no record is used or copied before its seal has been verified (see [`sealed`]).
//! - There is one writer at a time, even across machines (see `fence`).

mod admission;
mod epochs;
mod fence;
mod filler;
pub mod history;
mod lag;
mod members;
mod mirror;
mod quorum;
pub mod record;
mod rewrite;
mod scrub;
pub mod sealed;
pub mod sealing;
pub mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

pub(super) use self::admission::copy_ahead;
use self::epochs::Epochs;
pub use self::fence::claimed_epoch;
use self::fence::{Fence, Markers};
pub(super) use self::filler::MAX_FILLER_BYTES;
pub use self::filler::ends_at as filler_ends_at;
use self::history::{BEFORE_REPAIR, History};
use self::lag::Followers;
pub use self::lag::{Delivery, Lag};
use self::members::Members;
pub use self::quorum::Quorum;
use self::record::{Header, JournalFile, Opening};
use self::rewrite::{LiveKeys, Rewriter};
use self::scrub::Comparison;
pub use self::scrub::are_copies_sound;
use self::sealing::Sealing;
use self::survey::Survey;
pub use self::survey::sources;
pub use super::commit_id::CommitId;
use super::error::{Error, Result};
use super::home::{Home, Witness};
use crate::disk::features::FAST_TIER;
use crate::disk::label::Label;
use crate::disk::reserve::RESERVE_BYTES;
use crate::disk::{DiskId, Disks, Features, Lane, Link};

/// How long to wait for the disks to say how much room the deletion of journal files has made.
const MEASUREMENT_WAIT: Duration = Duration::from_millis(100);

/// Why a writer that is taking the pool over cannot commit without a majority.
pub const TOO_FEW_TO_TAKE_OVER: &str = "only half of the disks can be written, and another machine may go on with the others; bring disks back, or use `stratusfs mount --force` if they are gone for good";

/// Why a writer whose deciders have all gone cannot commit.
pub const NO_DECIDER_LEFT: &str = "every fast disk has gone, and only they are sure to have the latest changes; bring one back, or give those changes up with `stratusfs umount` and `stratusfs mount --force`";

pub struct Journal {
    pub history: History,
    /// Some file is on no disk, so only a checkpoint can make the journal whole again.
    pub has_gaps: bool,
    disks: Arc<Disks>,
    home: Arc<dyn Home>,
    members: Members,
    followers: Followers,
    /// The next batch, or the end of a checkpoint, must reach the slow disks before it counts.
    requires_all: bool,
    epochs: Epochs,
    fence: Fence,
    rewriter: Rewriter,
    /// The members that the present epoch began with. It is empty until this writer begins an epoch.
    epoch_members: Vec<DiskId>,
    /// The state directory has not recorded the present epoch yet.
    witness_due: bool,
    /// The last epoch that the state directory had recorded when the pool was opened.
    witnessed_epoch: u64,
    /// The head that the pool was opened with, if the state directory saw it acknowledged. No record says that.
    acknowledged_head: Option<CommitId>,
    /// Another machine may have had the last epoch, and would go on with any half of the disks that knows
    /// of no later one. So this writer needs a majority, and is not witnessed, until an epoch of its own
    /// shows as settled on that majority.
    is_taking_over: bool,
    /// The disks that have taken this writer's marker.
    marked: BTreeSet<DiskId>,
    /// The last record that each disk has taken from this mount.
    last_taken: BTreeMap<DiskId, CommitId>,
    /// The size of the live keys that the last opening gave.
    live_bytes_recorded: u64,
    /// The name for a damaged label that is replaced on admission, which only a pool with features does.
    pool_name: String,
}

impl Journal {
    pub fn new(disks: Arc<Disks>, home: Arc<dyn Home>, history: History) -> Self {
        let witnessed = home.witness().filter(|witness| witness.pool == disks.pool);
        let acknowledged = witnessed.map(|witness| witness.acknowledged);
        let witnessed_epoch = acknowledged.map_or(0, |commit| commit.epoch);
        let is_head_acknowledged =
            [acknowledged, home.noted_commit(disks.pool)].contains(&Some(history.head));
        let highest_epoch = history.head.epoch.max(witnessed_epoch);
        Self {
            witnessed_epoch,
            acknowledged_head: is_head_acknowledged.then_some(history.head),
            is_taking_over: witnessed_epoch < history.settled.epoch,
            marked: BTreeSet::new(),
            fence: Fence::new(&history),
            live_bytes_recorded: history.live_bytes,
            history,
            has_gaps: false,
            rewriter: Rewriter::new(disks.clone()),
            disks,
            home,
            members: Members::new(),
            followers: Followers::default(),
            requires_all: false,
            epochs: Epochs::after(highest_epoch),
            epoch_members: Vec::new(),
            witness_due: false,
            last_taken: BTreeMap::new(),
            pool_name: String::new(),
        }
    }

    pub fn member_ids(&self) -> Vec<DiskId> {
        self.members.ids()
    }

    /// Whether the surveyed disk lacks some of what was acknowledged.
    pub fn is_ahead_of(&self, survey: &Survey) -> bool {
        survey.is_behind(&self.history, self.history.settled.max(self.acknowledged_head.unwrap_or_default()))
    }

    /// Forgets the damage that was seen in files which the history no longer lists, and tells whether some
    /// member has any other.
    pub(super) fn review_flaws(&self) -> bool {
        let is_unlisted =
            |name: &str| CommitId::from_file_name(name).and_then(|first| self.history.file(first)).is_none();
        self.disks.sound_links().iter().for_each(|link| link.forget_flaws(is_unlisted));
        self.members.sound_links().iter().any(|link| link.has_flawed_files())
    }

    pub fn is_epoch_due(&self) -> bool {
        self.members.is_epoch_due()
    }

    /// Whether even a commit with no changes has something to write.
    pub(super) fn has_work(&self, quorum: &dyn Quorum) -> bool {
        self.is_epoch_due()
            || self.wanted_deciders(quorum) != self.disks.deciders()
            || self.requires_all && self.lag().is_some()
    }

    /// How far the slow disks are behind, if they are.
    pub fn lag(&self) -> Option<Lag> {
        self.followers.lag()
    }

    /// Makes the next commit wait for the slow disks too.
    pub fn require_all(&mut self) {
        self.requires_all = true;
    }

    /// Notes that the last record changed some file, which the slow disks may now lack.
    pub(super) fn note_change_to_files(&mut self, growth_bytes: i64) {
        self.followers.note_change(self.history.head, growth_bytes);
    }

    /// The members that rest on drives, which unlike buckets can be filled by another program.
    fn resting_drives(&self) -> impl Iterator<Item = Arc<Link>> {
        let is_resting_drive =
            |(id, link): &(DiskId, Arc<Link>)| self.disks.is_resting(*id) && !link.profile.is_bucket;
        self.members.all().into_iter().filter(is_resting_drive).map(|(_, link)| link)
    }

    /// How much the live keys may grow before the slow disks must be given the journal. The rest of their
    /// reserves is for its padding and parity.
    pub(super) fn most_growth_bytes(&self) -> u64 {
        let reserves = self.resting_drives().map(|link| RESERVE_BYTES + link.gauge.reserve_bytes());
        reserves.min().unwrap_or(u64::MAX) / 3 * 2
    }

    fn prepare_drives_to_rest(&self) {
        let prepare = |link: Arc<Link>| {
            let own = link.clone();
            link.run(Lane::Sync, move |backend| {
                own.gauge.prepare_to_rest(backend);
                Ok(())
            })
        };
        for preparing in self.resting_drives().map(prepare).collect::<Vec<_>>() {
            let _ = preparing.wait();
        }
        if self.disks.has_deciders() {
            self.disks.measure(MEASUREMENT_WAIT);
        }
    }

    /// What the slow disks lack now, to be given to them while commits go on. Only one may be under way.
    pub fn begin_delivery(&mut self) -> Option<Delivery> {
        self.followers.begin_delivery(&self.disks, &self.history, self.members.all(), self.fence)
    }

    /// Takes note of a delivery that reached all of its disks. Tells whether it still counts.
    pub fn end_delivery(&mut self, delivery: &Delivery) -> bool {
        self.last_taken.extend(
            delivery.disks().map(|id| (id, delivery.head())).filter(|_| self.followers.lag().is_some()),
        );
        // With a member lost, too few may be left for the slow disks to count as having anything.
        let counts = !self.is_epoch_due() && self.followers.end_delivery(delivery, self.history.head);
        if let Some(file) = delivery.last_file().filter(|_| counts) {
            self.members.note_delivered(delivery.disks(), file);
        }
        counts
    }

    /// Gives the slow disks what they lack, and dismisses those that fail. Tells whether none did.
    fn catch_up_slow_disks(&mut self) -> bool {
        if self.lag().is_some() {
            self.followers.interrupt();
        }
        let Some(delivery) = self.begin_delivery() else { return true };
        let failed = delivery.run();
        for id in delivery.disks() {
            if !failed.contains(&id) {
                self.followers.release(id, self.history.head);
                self.last_taken.insert(id, self.history.head);
                continue;
            }
            // A newer writer has put its marker in place of this one's, or else the disk is at fault.
            if self.members.has_lost_marker(id, self.fence) {
                self.members.note_superseded();
            }
            self.members.dismiss(id);
        }
        failed.is_empty()
    }

    /// An opening may name deciders only once it names the feature too.
    fn wanted_deciders(&self, quorum: &dyn Quorum) -> Vec<DiskId> {
        if self.history.features.contains(FAST_TIER) {
            quorum.deciders(&self.member_ids())
        } else {
            Vec::new()
        }
    }

    /// Whether the last writer, if it still runs, will notice this one's marker before it acknowledges a commit.
    pub fn has_marked_a_decider(&self) -> bool {
        let deciders = &self.history.deciders;
        deciders.is_empty() || deciders.iter().any(|id| self.marked.contains(id))
    }

    /// A decider that is no member any more, as when it is full, still has the journal for the others to copy.
    fn check_deciders(&self) -> std::result::Result<(), String> {
        if self.disks.committing_links().is_empty() && self.disks.has_deciders() {
            Err(NO_DECIDER_LEFT.into())
        } else {
            Ok(())
        }
    }

    pub(super) fn is_taking_over(&self) -> bool {
        self.is_taking_over
    }

    pub fn dismiss(&mut self, id: DiskId) {
        self.members.dismiss(id);
    }

    /// Shuts out any earlier writer. Fails if that writer has written since the `surveys` were taken.
    pub fn take_over(&mut self, surveys: &[(DiskId, Arc<Link>, &Survey)]) -> Result<()> {
        let seen = admission::read_markers(surveys);
        // Until another machine's epoch shows as settled, its marker is the only sign of that machine.
        self.is_taking_over |= seen.values().any(|markers| markers.epoch() > self.witnessed_epoch);
        surveys.iter().for_each(|(_, _, survey)| self.epochs.avoid_those_of(survey));
        if self.is_taking_over {
            self.fence.raise_to(self.epochs.upcoming());
        }
        // What an earlier try achieved may rest on another marker.
        self.members.dismiss_all();
        self.marked =
            BTreeSet::from_iter(admission::claim(self.fence, surveys, seen).ok_or(Error::Superseded)?);
        Ok(())
    }

    /// Whether a marker that names this epoch is from a machine that took the pool over after this writer.
    /// On a drive that was too full for that machine's records, it is the only sign of a fork.
    ///
    /// A takeover marks a majority. So if a majority still has this writer's marker, the other is only what a
    /// takeover that was cut short has left. The disks are asked, since an idle writer does not know.
    pub fn is_later_claim(&self, disk: DiskId, claimed_epoch: u64, quorum: &dyn Quorum) -> bool {
        claimed_epoch > self.history.head.epoch.max(self.fence.claimed_epoch())
            && !quorum.is_majority(&self.members.others_marked(disk, self.fence))
    }

    /// Puts a disk in doubt if it lacks a record that it once took, since it has then gone back in time.
    /// This must come before the disk catches up, which hides that.
    pub(super) fn doubt_if_reverted(&self, id: DiskId, link: &Link, survey: &Survey) {
        let head = survey.head.as_ref().map(|head| &head.header.id);
        link.is_in_doubt.fetch_or(head < self.last_taken.get(&id), SeqCst);
    }

    /// Brings a disk's label and copy up to date, and makes the disk a member from the next epoch on.
    pub fn admit(
        &mut self,
        id: DiskId,
        link: &Arc<Link>,
        survey: &Survey,
        quorum: &dyn Quorum,
    ) -> Result<()> {
        if self.members.is_superseded() {
            return Err(Error::Superseded);
        }
        let seen = link.run(Lane::Read, Markers::read).wait().map_err(Error::Disk)?;
        // Two mounts that found the same history may name the same epoch, so numbers cannot tell which is the
        // later. This one's history and surveys are from before the other came, and must not be built on.
        if self.epoch_members.is_empty() && self.marked.contains(&id) && self.fence.is_displaced_in(&seen) {
            self.members.note_superseded();
            return Err(Error::Superseded);
        }
        if survey.has_forked_from(&self.history) || self.is_later_claim(id, seen.epoch(), quorum) {
            return Err(Error::Forked);
        }
        self.followers.interrupt();
        let is_complete =
            admission::bring_up_to_date(&self.disks, &self.history, self.label(id), link, survey)
                .map_err(Error::Disk)?;
        if !is_complete {
            // With enough disks here, a file that none of them has is lost rather than away.
            quorum.check(&self.disks.sound_ids()).and(self.check_deciders()).map_err(Error::NoQuorum)?;
            self.has_gaps = true;
        }
        admission::finish(&self.history, link, (self.fence, seen), is_complete).map_err(Error::Disk)?;
        self.marked.insert(id);
        self.epochs.avoid_those_of(survey);
        self.followers.release(id, self.history.head);
        self.members.add(id, link.clone());
        Ok(())
    }

    /// Takes back online disks that dropped out for damage to a file or for lack of room.
    fn readmit(&mut self, quorum: &dyn Quorum) {
        for (id, link) in self.disks.online_links() {
            if !self.member_ids().contains(&id)
                && let Ok(survey) = Survey::start(self.disks.pool, &link).wait()
            {
                // Whatever took part of the disk's journal may have taken some of its shards too.
                let is_behind = self.is_ahead_of(&survey);
                if self.admit(id, &link, &survey, quorum).is_ok() && is_behind {
                    link.is_in_doubt.store(true, SeqCst);
                }
            }
        }
    }

    /// Notes features that a durable commit has taken on, for the openings and the admissions to come.
    /// Tells whether any of them is new.
    pub(super) fn note_features(&mut self, features: &Features, pool_name: &str) -> bool {
        pool_name.clone_into(&mut self.pool_name);
        self.history.features.add(features)
    }

    /// No epoch that begins from now on has a lower number.
    pub(super) fn upcoming_epoch(&self) -> u64 {
        self.epochs.upcoming()
    }

    /// Seals every record from now on in this way, beginning with a new epoch. Two openings come before the
    /// first batch, so that no single bad page has the only copy of a master key. If they cannot be written
    /// now, the next commit begins the epoch.
    pub(super) fn change_sealing(&mut self, sealing: Option<Arc<Sealing>>, quorum: &dyn Quorum) {
        self.history.sealing = sealing;
        self.members.end_epoch();
        let _ = self.roll(quorum);
    }

    /// Repeats new features in an opening and in the labels. A disk on which the opening fails is no
    /// member any more, and gets both when it is admitted again.
    pub(super) fn announce_features(&mut self, quorum: &dyn Quorum) {
        let _ = self.roll(quorum);
        let relabel = |(id, link)| Some(admission::relabel(&link, self.label(id)?));
        for relabelling in self.disks.online_links().into_iter().filter_map(relabel).collect::<Vec<_>>() {
            let _ = relabelling.wait();
        }
    }

    /// The label that a disk must have before it is given any of the journal. None if there are no features.
    pub(super) fn label(&self, id: DiskId) -> Option<Label> {
        let features = self.history.features.clone();
        (!features.is_empty()).then(|| Label { features, ..Label::new(self.disks.pool, id, &self.pool_name) })
    }

    /// Repeats `write`, each time in a new epoch without the disks that failed, until it succeeds.
    fn persist(
        &mut self,
        quorum: &dyn Quorum,
        mut write: impl FnMut(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let mut may_readmit = true;
        self.is_taking_over &= !quorum.is_forced();
        loop {
            let (have_members_changed, deciders) =
                (self.members.dismiss_failed(), self.wanted_deciders(quorum));
            let is_epoch_due = have_members_changed || deciders != self.disks.deciders();
            if self.members.is_superseded() {
                return Err(Error::Superseded);
            }
            if let Err(reason) = self.check_members(quorum) {
                if !std::mem::take(&mut may_readmit) {
                    return Err(Error::NoQuorum(reason));
                }
                self.readmit(quorum);
            } else if is_epoch_due {
                let first = self.epochs.begin(self.history.next_id().sequence);
                let members = self.members.begin_epoch();
                if self.open_file(first, Opening { deciders, ..self.history.opening_for(first) }) {
                    self.disks.set_deciders(&self.history.deciders);
                    self.prepare_drives_to_rest();
                    (self.epoch_members, self.witness_due) = (members, true);
                }
            } else {
                self.witness_epoch(quorum)?;
                if write(self)? {
                    self.is_taking_over &= self.fence.settled_epoch < self.history.head.epoch;
                    return self.witness_epoch(quorum);
                }
            }
        }
    }

    fn check_members(&self, quorum: &dyn Quorum) -> std::result::Result<(), String> {
        self.check_deciders()?;
        quorum.check(&self.member_ids())?;
        // A drive that is here but too full for the journal counts too, since deleting must always commit.
        // Only this writer's marker keeps the other machine from going on there, and a drive can refuse
        // even that and stay sound.
        let has_majority = || {
            quorum.is_majority(&self.disks.sound_ids())
                && quorum.is_majority(&Vec::from_iter(self.marked.iter().copied()))
        };
        if self.is_taking_over && !has_majority() {
            return Err(TOO_FEW_TO_TAKE_OVER.into());
        }
        Ok(())
    }

    /// Records a new epoch in the state directory. A failure matters only if the members are no
    /// majority: a majority overlaps every later quorum, so its epoch cannot be overlooked.
    fn witness_epoch(&mut self, quorum: &dyn Quorum) -> Result<()> {
        if self.witness_due && !self.is_taking_over {
            match self.save_witness() {
                Err(error) if !quorum.is_majority(&self.member_ids()) => return Err(error),
                _ => self.witness_due = false,
            }
        }
        Ok(())
    }

    pub fn save_witness(&self) -> Result<()> {
        if self.epoch_members.is_empty() || self.is_taking_over {
            return Ok(());
        }
        let members = self.epoch_members.clone();
        let witness = Witness { pool: self.disks.pool, acknowledged: self.history.settled, members };
        self.home.save_witness(&witness).map_err(Error::Index)
    }

    /// Returns once the batch is durable on every member.
    pub fn append(&mut self, batch: &[u8], file_limit_bytes: u64, quorum: &dyn Quorum) -> Result<()> {
        self.append_with_filler(batch, file_limit_bytes, 0, quorum)
    }

    /// Like [`Journal::append`], and has up to `filler_bytes` of room made ready for the batches to come.
    pub(super) fn append_with_filler(
        &mut self,
        batch: &[u8],
        file_limit_bytes: u64,
        filler_bytes: u64,
        quorum: &dyn Quorum,
    ) -> Result<()> {
        self.persist(quorum, |journal| {
            if journal.history.files.last().is_none_or(|file| file.len >= file_limit_bytes)
                && !journal.open_next_file()
            {
                return Ok(false);
            }
            let file_bytes = journal.history.files.last().map_or(0, |file| file.len) + batch.len() as u64;
            journal.write_batch(batch, filler_bytes.min(file_limit_bytes.saturating_sub(file_bytes)))
        })?;
        self.requires_all = false;
        Ok(())
    }

    /// If a repair begins here, says so in an empty batch as well as in the opening before that. A lost
    /// opening is worked out without its mark, whereas a lost batch leaves a gap.
    pub(super) fn repeat_mark_of_repair(&mut self, quorum: &dyn Quorum) -> Result<()> {
        if self.history.head_checksum != BEFORE_REPAIR {
            return Ok(());
        }
        self.persist(quorum, |journal| {
            journal.history.head_checksum = BEFORE_REPAIR;
            journal.write_batch(&[], 0)
        })
    }

    /// Appends a batch to the last file on every member, and tells whether all have it.
    fn write_batch(&mut self, batch: &[u8], filler_bytes: u64) -> Result<bool> {
        let file = *self.history.files.last().ok_or(Error::Malformed)?;
        let len = self.write(file, self.history.next_id(), batch, filler_bytes);
        if let (Some(len), Some(file)) = (len, self.history.files.last_mut()) {
            file.len = len;
        }
        Ok(len.is_some())
    }

    /// Begins a new file, and returns its name.
    pub fn roll(&mut self, quorum: &dyn Quorum) -> Result<CommitId> {
        self.persist(quorum, |journal| Ok(journal.open_next_file()))?;
        Ok(self.history.head)
    }

    /// Deletes the files before `first`. Every live key must have been logged since `first`.
    pub fn drop_before(&mut self, first: CommitId, live_bytes: u64, quorum: &dyn Quorum) -> Result<()> {
        self.persist(quorum, |journal| {
            let next = journal.history.next_id();
            let mut opening = Opening { live_bytes, ..journal.history.opening_for(next) };
            opening.files.retain(|file| file.first >= first);
            Ok(journal.open_file(next, opening))
        })?;
        self.requires_all = false;
        self.followers.note_checkpoint(self.history.head);
        let prune = |link: &Arc<Link>| {
            let kept = self.history.files.clone();
            let own = link.clone();
            link.run(Lane::Sync, move |backend| {
                mirror::prune(backend, &kept).map(|()| own.gauge.replenish(backend))
            })
        };
        // A disk that lags still needs its old files.
        let mut current = self.members.all();
        current.retain(|(id, link)| link.is_sound() && !(self.lag().is_some() && self.disks.is_resting(*id)));
        for pruning in current.iter().map(|(_, link)| prune(link)).collect::<Vec<_>>() {
            let _ = pruning.wait();
        }
        if self.lag().is_some() {
            self.disks.measure_lightly(MEASUREMENT_WAIT);
        } else {
            self.disks.measure(MEASUREMENT_WAIT);
        }
        Ok(())
    }

    /// By how much the live keys have shrunk since an opening last gave their size.
    pub fn live_bytes_dropped(&self) -> u64 {
        self.live_bytes_recorded.saturating_sub(self.history.live_bytes)
    }

    fn open_next_file(&mut self) -> bool {
        let next = self.history.next_id();
        self.open_file(next, self.history.opening_for(next))
    }

    /// Begins the file `first` on every member, and tells whether all have it.
    fn open_file(&mut self, first: CommitId, opening: Opening) -> bool {
        let Some(len) = self.write(JournalFile { first, len: 0 }, first, &opening.encode(), 0) else {
            return false;
        };
        let Opening { epochs, files, live_bytes, deciders, .. } = opening;
        self.history.deciders = deciders;
        (self.history.epochs, self.history.files, self.history.live_bytes) = (epochs, files, live_bytes);
        self.history.files.push(JournalFile { first, len });
        self.live_bytes_recorded = live_bytes;
        true
    }

    /// Whether the record `id` must reach the slow disks too.
    fn is_for_all(&self, id: CommitId) -> bool {
        let is_first_or_second =
            |first: &CommitId| first.epoch != id.epoch || id.sequence <= first.sequence.saturating_add(1);
        !self.disks.has_deciders()
            || self.requires_all
            || self.history.epochs.last().is_none_or(is_first_or_second)
    }

    /// Appends one record on every member, or on the deciders, and returns the file's new length if all have it.
    fn write(&mut self, file: JournalFile, id: CommitId, payload: &[u8], filler_bytes: u64) -> Option<u64> {
        let is_for_all = self.is_for_all(id);
        if is_for_all && !self.catch_up_slow_disks() {
            return None;
        }
        let (chosen, slow): (Vec<_>, Vec<_>) =
            self.members.all_ids().partition(|member| is_for_all || !self.disks.is_resting(*member));
        // A delivery appends to a slow disk's file, which must therefore not end in filler.
        let filler_bytes = if is_for_all && self.disks.has_deciders() { 0 } else { filler_bytes };
        let header = Header { id, previous: self.history.head_checksum, settled: self.history.settled };
        let (bytes, checksum) =
            self.history.records(self.disks.pool, file.first).encode(file.len, &header, payload);
        let len = file.len + bytes.len() as u64;
        self.members.write(&chosen, file, bytes, filler_bytes, self.fence).then(|| {
            if is_for_all {
                self.followers.note_all_current();
            } else {
                self.followers.leave_behind(&self.history, slow.into_iter());
            }
            self.last_taken.extend(chosen.iter().map(|member| (*member, id)));
            (self.history.head, self.history.settled, self.history.head_checksum) = (id, id, checksum);
            self.history.unsettled_record = None;
            self.fence.settled_epoch = header.settled.epoch;
            self.rewriter.note_record_written();
            len
        })
    }

    /// Whether a commit failed only because drives are full.
    pub(super) fn lacks_room(&self, quorum: &dyn Quorum) -> bool {
        self.rewriter.is_needed(quorum)
    }

    /// Puts `keys`, which are the metadata after `changes`, on one disk as the whole journal.
    /// [`Journal::settle_rewrite`] must follow.
    pub(super) fn rewrite(&mut self, changes: &[u8], keys: &LiveKeys, quorum: &dyn Quorum) -> Result<()> {
        self.followers.interrupt();
        let rewritten =
            self.rewriter.rewrite(&self.history, &mut self.epochs, self.fence, (changes, keys), quorum);
        // Even a rewrite that fails may have deleted a member's files.
        self.rewriter.gave_up_its_copy().inspect(|id| self.members.dismiss(*id));
        self.history = rewritten?;
        self.has_gaps = false;
        self.members.dismiss_all();
        Ok(())
    }

    /// Admits the disks anew, which copies the new journal to them, and begins an epoch on that journal.
    pub(super) fn settle_rewrite(&mut self, quorum: &dyn Quorum) -> Result<()> {
        self.persist(quorum, |_| Ok(true)).map_err(|error| match error {
            Error::NoQuorum(_) if self.lacks_room(quorum) => Error::NoRoom,
            other => other,
        })?;
        self.disks.measure(MEASUREMENT_WAIT);
        Ok(())
    }

    /// The members whose disks have not failed.
    pub fn member_links(&self) -> Vec<Arc<Link>> {
        self.members.sound_links()
    }

    /// How many of these disks lack a sound copy of the file `first`. Changes nothing.
    pub fn count_damaged(&self, first: CommitId, links: &[Arc<Link>]) -> Result<u64> {
        let Some(file) = self.history.file(first) else { return Ok(0) };
        Ok(Comparison::of(&self.disks, &self.history, file, links)?.damaged_copies())
    }

    /// Compares every member's copy of the file `first`, and rewrites those that differ.
    /// Returns how many copies differed, and how many of those are sound now.
    pub fn scrub(&mut self, first: CommitId) -> Result<(u64, u64)> {
        let Some(file) = self.history.file(first) else { return Ok((0, 0)) };
        // A copy that merely lags is not damaged.
        self.followers.interrupt();
        let delivered = self.begin_delivery().filter(|delivery| delivery.run().is_empty());
        delivered.inspect(|delivery| _ = self.end_delivery(delivery));
        let comparison = Comparison::of(&self.disks, &self.history, file, &self.members.sound_links())?;
        let (repaired, needs_checkpoint) = comparison.repair();
        self.has_gaps |= needs_checkpoint;
        Ok((comparison.damaged_copies(), repaired))
    }
}

//! Which disks and which history to believe, and whether the pool may be written.
//!
//! These are the decisions that guard against a split brain and a silent rollback. Plain facts go in and a
//! verdict with its reason comes out: there is no I/O, lock or clock here. Opening a pool asks in this order,
//! once [`History::choose`] has picked the newest history that the disks show:
//!
//! 1. [`disks_to_use`]: which of the disks that were found belong to that history?
//! 2. [`doubt_about`] and [`may_go_on`]: may that history lack acknowledged commits, and are those given up?
//! 3. [`after_lossy_replay`]: if the pool cannot go on from the history, what is it shown as?
//! 4. [`may_write`]: could the absent disks have gone on without the ones that are here?
//!
//! Taking a disk back asks [`DiskFacts::has_forked_from`], and, for a pool that has waited for disks,
//! [`may_write`] and [`after_late_disks`].

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;

use crate::disk::DiskId;
use crate::meta::home::Witness;
use crate::meta::journal::CommitId;
use crate::meta::journal::history::History;

/// What the owner has asked for. With both options set, the pool is read for rescue, whatever it lacks.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    /// Write although the disks here may not have the latest history.
    pub force: bool,
}

/// What one disk shows of the journal.
#[derive(Clone, Copy, Debug)]
pub struct DiskFacts {
    pub id: DiskId,
    /// The disk's newest sound record. None if nothing is left of its journal.
    pub head: Option<CommitId>,
    /// The last commit that the newest record knows to be on every disk of its epoch.
    pub settled: Option<CommitId>,
    /// The highest epoch that a journal file is named for, whether or not that file can be read.
    pub highest_epoch: u64,
    /// Damage lies beyond the head, and may hide a later commit.
    pub may_have_more: bool,
}

impl DiskFacts {
    /// A disk has forked if it knows of an acknowledged commit that the history lacks. Any other records
    /// that it has beyond the history were never acknowledged, and may be dropped.
    pub fn has_forked_from(&self, history: &History) -> bool {
        self.settled.is_some_and(|settled| !history.contains(settled))
    }
}

/// The position in `found` of each disk to use. Forks are left out. Of a disk and its clone, the one that is
/// further on is used, and the first if they are equally far.
pub fn disks_to_use(history: &History, found: &[DiskFacts]) -> BTreeMap<DiskId, usize> {
    let mut chosen = BTreeMap::new();
    for (position, disk) in found.iter().enumerate().filter(|(_, disk)| !disk.has_forked_from(history)) {
        if chosen.get(&disk.id).is_none_or(|other: &usize| found[*other].head < disk.head) {
            chosen.insert(disk.id, position);
        }
    }
    chosen
}

/// The disks that this machine knows to have been given every record of the history's last epoch. Records
/// that such a disk lacks were damaged, whereas another disk may merely have been catching up.
pub fn known_to_be_current<'a>(history: &'a History, witness: Option<&'a Witness>) -> &'a [DiskId] {
    let current = witness.filter(|witness| witness.acknowledged.epoch >= history.head.epoch);
    current
        .map_or(&[], |witness| if history.deciders.is_empty() { &witness.members } else { &history.deciders })
}

/// Why a history lacks, or may lack, commits that were acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    NoDecider,
    RolledBack,
    EndUnreadable,
    CutShort,
    Gap,
}

impl Doubt {
    pub fn cause(self) -> &'static str {
        match self {
            Self::NoDecider => {
                "no fast disk is here with its journal, so the changes that had not reached the slow disks are missing"
            }
            Self::RolledBack => "these disks lack changes that this machine has seen committed",
            Self::EndUnreadable => {
                "the end of the journal cannot be read, so the last changes may be missing"
            }
            Self::CutShort => {
                "these disks had not finished catching up, so they show the pool as it was when they fell behind"
            }
            Self::Gap => "part of the journal is on no disk, so some files may be missing or out of date",
        }
    }

    /// Why the pool is read-only, with the remedy. Force cannot get past a gap, since the tables need mending.
    pub fn objection(self) -> String {
        let remedy = match self {
            Self::Gap => "`stratusfs repair`",
            Self::NoDecider => "`stratusfs mount --force`",
            _ => "`stratusfs repair` or `stratusfs mount --force`",
        };
        format!(
            "{}; bring back any newer disks and mount again, or give those changes up with {remedy}",
            self.cause()
        )
    }
}

pub struct HistoryFacts<'a> {
    pub history: &'a History,
    /// The disks that [`disks_to_use`] has chosen.
    pub disks: &'a [DiskFacts],
    /// The state directory's memory of this pool's last epoch.
    pub witness: Option<&'a Witness>,
    /// Other commits that the state directory has seen acknowledged: its last note, and its index's position.
    pub also_acknowledged: &'a [CommitId],
    /// The record after the head, if that is a file's opening which no disk can read. An opening holds no
    /// change, so a history that lacks only that record has lost nothing.
    pub lost_opening: Option<CommitId>,
}

/// None if the history is sure to have every commit that these disks and this machine know of.
pub fn doubt_about(facts: &HistoryFacts) -> Option<Doubt> {
    if lacks_decider(facts.history, facts.disks) {
        return Some(Doubt::NoDecider);
    }
    let witnessed = facts.witness.map(|witness| witness.acknowledged);
    let mut acknowledged = witnessed.iter().chain(facts.also_acknowledged);
    if acknowledged.any(|id| !facts.history.contains(*id) && Some(*id) != facts.lost_opening) {
        return Some(Doubt::RolledBack);
    }
    may_hide_commits(facts.history, facts.disks, facts.witness).then_some(Doubt::EndUnreadable)
}

/// Whether the last epoch's commits were left to its deciders, and none of those shows where they end. The
/// other disks cannot tell, since they lag by design.
pub fn lacks_decider(history: &History, disks: &[DiskFacts]) -> bool {
    // An epoch acknowledges nothing before its second record is on every disk.
    let has_only_begun = history.settled.epoch < history.head.epoch;
    let settled = disks.iter().filter_map(|disk| disk.settled).max();
    let shows_the_end = |disk: &DiskFacts| has_only_begun || !disk.may_have_more && disk.head >= settled;
    !history.deciders.is_empty()
        && !disks.iter().any(|disk| history.deciders.contains(&disk.id) && shows_the_end(disk))
}

/// Whether damage may hide acknowledged commits after the head.
fn may_hide_commits(history: &History, disks: &[DiskFacts], witness: Option<&Witness>) -> bool {
    let epoch = history.head.epoch;
    let (damaged, clear): (Vec<&DiskFacts>, Vec<_>) = disks.iter().partition(|disk| disk.may_have_more);
    // An acknowledged commit is on every disk of its epoch, so one such disk that shows its end rules it out.
    let shows_the_end = clear.iter().any(|disk| disk.head.is_some_and(|head| head.epoch == epoch));
    let may_hide_in_this_epoch = !damaged.is_empty() && !shows_the_end;
    // A later epoch would be known to the witness, or to a disk among a clear majority.
    let may_hide_a_later_epoch = witness.is_none()
        && clear.len() <= damaged.len()
        && damaged.iter().any(|disk| disk.highest_epoch > epoch);
    may_hide_in_this_epoch || may_hide_a_later_epoch
}

/// Whether the pool goes on from the history, which replaces what the state directory's index holds. In
/// doubt it does so only when forced to write, so that a mere look destroys no evidence.
pub fn may_go_on(doubt: Option<Doubt>, options: OpenOptions) -> bool {
    doubt.is_none() || options.force && !options.read_only
}

/// How a replay went that was allowed to skip the records that no disk has.
#[derive(Clone, Copy, Debug)]
pub struct ReplayFacts {
    pub doubt: Option<Doubt>,
    /// An earlier replay, which was not allowed to skip, stopped at a gap.
    pub was_stopped_by_gap: bool,
    pub has_skipped: bool,
    /// A disk has failed since it was surveyed.
    pub has_disk_failed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Showing {
    /// The gap may be the failure of a disk, and no loss, so the disks must be surveyed again.
    LookAgain,
    /// The pool is shown as it was replayed. With a doubt it is read-only until it is repaired.
    AsReplayed(Option<Doubt>),
}

pub fn after_lossy_replay(facts: ReplayFacts, options: OpenOptions) -> Showing {
    let is_rescue = options.force && options.read_only;
    // A disk that failed just now may have had the missing records, and without it the others may be whole.
    if facts.was_stopped_by_gap && (!facts.has_skipped || facts.has_disk_failed && !is_rescue) {
        return Showing::LookAgain;
    }
    Showing::AsReplayed(if facts.has_skipped { Some(Doubt::Gap) } else { facts.doubt })
}

pub struct WritingFacts<'a> {
    /// All the disks in the pool's record.
    pub recorded: &'a [DiskId],
    pub present: &'a [DiskId],
    /// What the present disks show. A disk that has not been surveyed is taken to show its journal's end.
    pub surveyed: &'a [DiskFacts],
    /// The state directory's memory of this pool's last epoch.
    pub witness: Option<&'a Witness>,
    /// The epoch of the last commit that the history knows to have been acknowledged, or the epoch that a
    /// writer's marker on a present disk names, if that is later.
    pub settled_epoch: u64,
    pub force: bool,
}

/// Why the pool may be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leave {
    /// Every epoch had at least half of the disks, so any majority includes one of the last epoch's.
    Majority,
    /// Half of the disks are here, with one that the state directory knows to be of the last epoch.
    WitnessedHalf,
    /// The owner has given up whatever the absent disks hold.
    Forced,
}

/// Too few disks can vouch that the absent ones hold nothing newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooFew {
    pub vouching: usize,
    pub all: usize,
}

impl fmt::Display for TooFew {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { vouching, all } = self;
        write!(
            formatter,
            "only {vouching} of {all} disks are here with their journal, so the others may hold newer changes; \
             bring disks back, or use `stratusfs mount --force` if they are gone for good"
        )
    }
}

impl WritingFacts<'_> {
    fn recorded_and_present(&self) -> usize {
        self.recorded.iter().filter(|disk| self.present.contains(disk)).count()
    }

    /// How many disks suffice for a commit from now on, if a forced pool has no majority to commit with.
    pub fn forced_quorum(&self) -> Option<usize> {
        (self.force && 2 * self.recorded_and_present() <= self.recorded.len()).then_some(self.present.len())
    }
}

/// Whether an epoch may begin on the present disks. Whether they can hold the code is the store's question.
pub fn may_write(facts: &WritingFacts) -> Result<Leave, TooFew> {
    let (mut vouching, all) = (facts.recorded_and_present(), facts.recorded.len());
    if vouching < all {
        // A disk that cannot show the end of its journal cannot vouch for the absent ones. The state
        // directory stands in for a journal that is wholly lost, but does not know the last few commits.
        let is_doubtful =
            |disk: &&DiskFacts| disk.may_have_more || disk.head.is_none() && facts.witness.is_none();
        vouching = vouching.saturating_sub(facts.surveyed.iter().filter(is_doubtful).count());
    }
    // Once another machine has had an epoch, that machine's witness decides which half may go on.
    let witness = facts.witness.filter(|witness| witness.acknowledged.epoch >= facts.settled_epoch);
    let is_witnessed =
        witness.is_some_and(|witness| witness.members.iter().any(|disk| facts.present.contains(disk)));
    if 2 * vouching > all {
        Ok(Leave::Majority)
    } else if 2 * vouching == all && is_witnessed {
        Ok(Leave::WitnessedHalf)
    } else if facts.force {
        Ok(Leave::Forced)
    } else {
        Err(TooFew { vouching, all })
    }
}

/// What a pool that was opened with too few disks finds once more have come.
pub struct LateFacts<'a> {
    pub opened_with: &'a History,
    /// The history that all the disks together show, if any has a journal.
    pub newest: Option<&'a History>,
    pub disks: &'a [DiskFacts],
    pub witness: Option<&'a Witness>,
    pub force: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Late {
    /// The history that the pool was opened with is still the one to go on from.
    GoOn,
    /// Damage may hide later commits. A further disk may yet rule that out.
    EndUnreadable,
    /// A disk has commits that the open pool lacks, and only opening it again takes those up.
    Newer,
}

pub fn after_late_disks(facts: &LateFacts) -> Late {
    let is_end_unknown = || {
        may_hide_commits(facts.opened_with, facts.disks, facts.witness)
            || facts.newest.is_some_and(|newest| lacks_decider(newest, facts.disks))
    };
    if !facts.force && is_end_unknown() {
        Late::EndUnreadable
    } else if facts.newest.is_some_and(|newest| !facts.opened_with.contains(newest.head)) {
        Late::Newer
    } else {
        Late::GoOn
    }
}

//! Tables of cases for each decision.
//!
//! Every case is set against one history: epoch 1 holds commits 1 to 9, and epoch 2 commits 10 to 20. A row
//! of disks is written with one letter for each, as [`disks`] explains.

use super::Doubt::{CutShort, EndUnreadable, Gap, RolledBack};
use super::Leave::{Forced, Majority, WitnessedHalf};
use super::Showing::{AsReplayed, LookAgain};
use super::*;
use crate::disk::PoolId;

const PLAIN: OpenOptions = OpenOptions { read_only: false, force: false };
const READ_ONLY: OpenOptions = OpenOptions { read_only: true, force: false };
const FORCE: OpenOptions = OpenOptions { read_only: false, force: true };
const RESCUE: OpenOptions = OpenOptions { read_only: true, force: true };

const fn commit(epoch: u64, sequence: u64) -> CommitId {
    CommitId { epoch, sequence, nonce: 0 }
}

const HEAD: CommitId = commit(2, 20);
/// A commit of a second epoch 2, which other disks began by themselves.
const IN_A_FORK: CommitId = CommitId { nonce: 7, ..commit(2, 15) };

fn history() -> History {
    History { epochs: vec![commit(1, 1), commit(2, 10)], head: HEAD, ..History::default() }
}

/// Disks are numbered by their place in the row, and `-` is one that is absent.
fn disks(row: &str) -> Vec<DiskFacts> {
    let disk = |(letter, number)| {
        let (head, settled, highest_epoch) = match letter {
            // Current; in capitals, here and below, with damage beyond the head.
            'c' | 'C' => (Some(HEAD), Some(commit(2, 19)), 2),
            // Old: it left during epoch 1.
            'o' | 'O' => (Some(commit(1, 5)), Some(commit(1, 4)), 1),
            // Current, with an unreadable file of a later epoch.
            'L' => (Some(HEAD), Some(commit(2, 19)), 3),
            // Its last record is not in the history, and was never acknowledged.
            'u' => (Some(commit(1, 10)), Some(commit(1, 9)), 1),
            // Forked.
            'f' => (Some(CommitId { sequence: 16, ..IN_A_FORK }), Some(IN_A_FORK), 2),
            // Newer: it knows of acknowledged commits beyond the head.
            'n' => (Some(commit(2, 22)), Some(commit(2, 21)), 2),
            // Empty: nothing is left of its journal.
            'e' | 'E' => (None, None, 0),
            '-' => return None,
            other => panic!("no disk is written as {other}"),
        };
        Some(DiskFacts {
            id: DiskId(number),
            head,
            settled,
            highest_epoch,
            may_have_more: letter.is_uppercase(),
        })
    };
    row.chars().zip(0..).filter_map(disk).collect()
}

fn witness(acknowledged: CommitId, members: &[u32]) -> Witness {
    Witness { pool: PoolId([1; 16]), acknowledged, members: members.iter().copied().map(DiskId).collect() }
}

#[test]
fn forks_are_left_out_and_disks_that_are_only_behind_are_used() {
    for (row, used) in [
        ("ccc", &[0, 1, 2][..]),
        ("coe", &[0, 1, 2]),
        ("cCE", &[0, 1, 2]),
        ("cu", &[0, 1]),
        ("cfc", &[0, 2]),
        ("ffc", &[2]),
        ("nc", &[1]),
    ] {
        assert_eq!(Vec::from_iter(disks_to_use(&history(), &disks(row)).into_values()), used, "{row}");
    }
}

#[test]
fn of_a_disk_and_its_clones_the_furthest_that_has_not_forked_is_used() {
    for (row, used) in [("oc", 1), ("co", 0), ("cc", 0), ("eo", 1), ("ee", 0), ("fo", 1), ("onc", 2)] {
        let clones = Vec::from_iter(disks(row).into_iter().map(|disk| DiskFacts { id: DiskId(9), ..disk }));
        assert_eq!(disks_to_use(&history(), &clones), BTreeMap::from([(DiskId(9), used)]), "{row}");
    }
}

#[test]
fn a_witness_vouches_for_its_disks_only_if_it_saw_the_last_epoch() {
    for (acknowledged, count) in
        [(None, 0), (Some(commit(1, 1)), 0), (Some(commit(2, 10)), 2), (Some(commit(3, 21)), 2)]
    {
        let witness = acknowledged.map(|id| witness(id, &[0, 1]));
        assert_eq!(known_to_be_current(&history(), witness.as_ref()).len(), count, "{acknowledged:?}");
    }
}

#[test]
fn a_history_that_lacks_what_this_machine_has_seen_is_a_rollback() {
    let next = commit(2, 21);
    // The story; the witness's commit; other acknowledged commits; the lost opening; the verdict.
    for (story, witnessed, also_acknowledged, lost_opening, doubt) in [
        ("no state directory", None, &[][..], None, None),
        ("all is as it was left", Some(commit(2, 10)), &[HEAD], None, None),
        ("another machine has gone on", Some(commit(1, 1)), &[commit(1, 9)], None, None),
        ("a whole epoch is missing", Some(commit(3, 21)), &[], None, Some(RolledBack)),
        ("the last commit is missing", Some(commit(2, 10)), &[HEAD, next], None, Some(RolledBack)),
        ("only the index remembers", None, &[next], None, Some(RolledBack)),
        ("this machine was on a fork", Some(IN_A_FORK), &[], None, Some(RolledBack)),
        ("the end of an old epoch was cut", Some(commit(1, 1)), &[commit(1, 10)], None, Some(RolledBack)),
        ("only an opening is missing", Some(commit(2, 10)), &[next], Some(next), None),
        ("more than an opening is missing", None, &[commit(2, 22)], Some(next), Some(RolledBack)),
    ] {
        let witness = witnessed.map(|id| witness(id, &[0, 1, 2]));
        let (history, disks, witness) = (&history(), &disks("ccc"), witness.as_ref());
        let facts = HistoryFacts { history, disks, witness, also_acknowledged, lost_opening };
        assert_eq!(doubt_about(&facts), doubt, "{story}");
    }
}

#[test]
fn damage_beyond_the_head_is_a_doubt_unless_something_rules_out_later_commits() {
    // The disks; the witness's commit; the verdict.
    for (row, witnessed, doubt) in [
        ("ccc", None, None),
        ("CCc", None, None),
        ("Ec", None, None),
        ("Oc", None, None),
        ("C", None, Some(EndUnreadable)),
        ("CCC", Some(HEAD), Some(EndUnreadable)),
        ("Coo", Some(HEAD), Some(EndUnreadable)),
        ("Cee", Some(HEAD), Some(EndUnreadable)),
        ("Lcc", None, None),
        ("Lco", None, None),
        ("Lc", None, Some(EndUnreadable)),
        ("LCc", None, Some(EndUnreadable)),
        ("LLc", Some(HEAD), None),
        ("CCC", Some(commit(3, 21)), Some(RolledBack)),
    ] {
        let witness = witnessed.map(|id| witness(id, &[0, 1, 2]));
        let (history, disks, witness) = (&history(), &disks(row), witness.as_ref());
        let facts = HistoryFacts { history, disks, witness, also_acknowledged: &[], lost_opening: None };
        assert_eq!(doubt_about(&facts), doubt, "{row}, {witnessed:?}");
    }
}

#[test]
fn only_a_forced_writable_mount_goes_on_from_a_history_in_doubt() {
    for (options, goes_on) in [(PLAIN, false), (READ_ONLY, false), (FORCE, true), (RESCUE, false)] {
        assert!(may_go_on(None, options));
        for doubt in [RolledBack, EndUnreadable, CutShort] {
            assert_eq!(may_go_on(Some(doubt), options), goes_on, "{doubt:?}, {options:?}");
        }
    }
}

#[test]
fn a_gap_is_believed_only_if_no_failing_disk_explains_it() {
    // The earlier doubt; stopped by a gap; skipped records; a disk failed; the options; the verdict.
    for (doubt, was_stopped_by_gap, has_skipped, has_disk_failed, options, showing) in [
        (None, true, true, false, PLAIN, AsReplayed(Some(Gap))),
        (None, true, true, false, FORCE, AsReplayed(Some(Gap))),
        (None, true, false, false, PLAIN, LookAgain),
        (None, true, false, false, RESCUE, LookAgain),
        (None, true, true, true, PLAIN, LookAgain),
        (None, true, true, true, READ_ONLY, LookAgain),
        (None, true, true, true, FORCE, LookAgain),
        (None, true, true, true, RESCUE, AsReplayed(Some(Gap))),
        (None, false, false, false, PLAIN, AsReplayed(None)),
        (Some(RolledBack), false, false, false, PLAIN, AsReplayed(Some(RolledBack))),
        (Some(CutShort), false, false, true, PLAIN, AsReplayed(Some(CutShort))),
        (Some(RolledBack), false, true, true, PLAIN, AsReplayed(Some(Gap))),
    ] {
        let facts = ReplayFacts { doubt, was_stopped_by_gap, has_skipped, has_disk_failed };
        assert_eq!(after_lossy_replay(facts, options), showing, "{facts:?}, {options:?}");
    }
    assert!(RolledBack.objection().contains("--force") && !Gap.objection().contains("--force"));
}

/// The verdict and the forced quorum, for a pool that records every disk of the row.
fn judge(row: &str, witnessed: Option<&[u32]>, force: bool) -> (Result<Leave, TooFew>, Option<usize>) {
    let (surveyed, witness) = (&disks(row), witnessed.map(|members| witness(HEAD, members)));
    let recorded = &Vec::from_iter((0..row.len() as u32).map(DiskId));
    let present = &Vec::from_iter(surveyed.iter().map(|disk| disk.id));
    let facts = WritingFacts {
        recorded,
        present,
        surveyed,
        witness: witness.as_ref(),
        settled_epoch: HEAD.epoch,
        force,
    };
    (may_write(&facts), facts.forced_quorum())
}

#[test]
fn writing_needs_a_majority_or_a_witnessed_half() {
    // The disks; the witness's disks; the leave to write, or how many disks vouch.
    for (row, witnessed, verdict) in [
        ("c", None, Ok(Majority)),
        ("cccc", None, Ok(Majority)),
        ("cc-", None, Ok(Majority)),
        ("coo-", None, Ok(Majority)),
        ("c--", Some(&[0, 1, 2][..]), Err(1)),
        ("c---", Some(&[0]), Err(1)),
        ("----", Some(&[0]), Err(0)),
        // Exactly half.
        ("c-", None, Err(1)),
        ("c-", Some(&[0, 1]), Ok(WitnessedHalf)),
        ("cc--", None, Err(2)),
        ("cc--", Some(&[0, 1, 2, 3]), Ok(WitnessedHalf)),
        ("oc--", Some(&[1, 2, 3]), Ok(WitnessedHalf)),
        ("oo--", Some(&[2, 3]), Err(2)),
        // A disk that cannot show its end counts only when no disk is absent.
        ("CCc", None, Ok(Majority)),
        ("Cc-", Some(&[0, 1, 2]), Err(1)),
        ("Ccc-", None, Err(2)),
        ("Ccc-", Some(&[0, 1, 2, 3]), Ok(WitnessedHalf)),
        ("Cccc-", None, Ok(Majority)),
        // A disk that has lost its journal counts when no disk is absent, or with a witness.
        ("eec", None, Ok(Majority)),
        ("ec-", None, Err(1)),
        ("ec-", Some(&[0, 1, 2]), Ok(Majority)),
        ("Ec-", Some(&[0, 1, 2]), Err(1)),
    ] {
        let verdict = verdict.map_err(|vouching| TooFew { vouching, all: row.len() });
        assert_eq!(judge(row, witnessed, false), (verdict, None), "{row}, {witnessed:?}");
    }
}

#[test]
fn force_overrides_the_count_and_lowers_the_quorum_only_without_a_majority() {
    // The disks; the witness's disks; the leave to write; the quorum.
    for (row, witnessed, leave, quorum) in [
        ("ccc-", None, Majority, None),
        ("CCc-", None, Forced, None),
        ("cc--", None, Forced, Some(2)),
        ("cc--", Some(&[0, 1][..]), WitnessedHalf, Some(2)),
        ("c----", None, Forced, Some(1)),
    ] {
        assert_eq!(judge(row, witnessed, true), (Ok(leave), quorum), "{row}, {witnessed:?}");
    }
}

#[test]
fn a_witness_from_before_another_machines_epoch_does_not_make_half_enough() {
    // How many of four disks are here; the witness's epoch; force; the verdict.
    for (count, epoch, force, verdict) in [
        (2, 2, false, Ok(WitnessedHalf)),
        (2, 3, false, Ok(WitnessedHalf)),
        (2, 1, false, Err(TooFew { vouching: 2, all: 4 })),
        (2, 1, true, Ok(Forced)),
        (3, 1, false, Ok(Majority)),
    ] {
        let (recorded, witness) =
            (&[0, 1, 2, 3].map(DiskId), Some(&witness(commit(epoch, 1), &[0, 1, 2, 3])));
        let present = &recorded[..count];
        let facts = WritingFacts { recorded, present, surveyed: &[], witness, settled_epoch: 2, force };
        assert_eq!(may_write(&facts), verdict, "{count} disks, epoch {epoch}");
    }
}

#[test]
fn a_disk_that_the_record_does_not_name_makes_no_majority() {
    let (recorded, present) = (&[0, 1, 2].map(DiskId), &[0, 8, 9].map(DiskId));
    let facts = WritingFacts {
        recorded,
        present,
        surveyed: &[],
        witness: None,
        settled_epoch: HEAD.epoch,
        force: false,
    };
    assert_eq!(may_write(&facts), Err(TooFew { vouching: 1, all: 3 }));
}

/// However a pool is cut in two, the sides are never both writable without force, provided that the state
/// directory has seen one of them begin its epoch.
#[test]
fn once_one_side_of_a_split_has_written_the_other_may_not() {
    for all in 1..=8 {
        for side in 0..1u32 << all {
            let (one, everyone) =
                (Vec::from_iter((0..all).filter(|disk| side >> disk & 1 == 1)), Vec::from_iter(0..all));
            let row = |is_one| {
                String::from_iter((0..all).map(|disk| if one.contains(&disk) == is_one { 'c' } else { '-' }))
            };
            if judge(&row(true), Some(&everyone), false).0.is_ok() {
                for witnessed in [None, Some(&one[..])] {
                    assert!(judge(&row(false), witnessed, false).0.is_err(), "{}", row(true));
                }
            }
        }
    }
}

#[test]
fn disks_that_come_later_must_neither_hold_nor_hide_anything_beyond_the_opened_history() {
    // The disks; the head that they show together; force; the verdict.
    for (row, newest, force, late) in [
        ("ee", None, false, Late::GoOn),
        ("cc", Some(HEAD), false, Late::GoOn),
        ("oo", Some(commit(1, 5)), false, Late::GoOn),
        ("cc", Some(commit(2, 21)), false, Late::Newer),
        ("cc", Some(commit(3, 21)), true, Late::Newer),
        ("cc", Some(IN_A_FORK), false, Late::Newer),
        ("cC", Some(HEAD), false, Late::GoOn),
        ("cL", Some(HEAD), false, Late::EndUnreadable),
        ("oC", Some(HEAD), false, Late::EndUnreadable),
        ("cLc", Some(HEAD), false, Late::GoOn),
        ("cL", Some(HEAD), true, Late::GoOn),
    ] {
        let shown = newest.map(|head| History { head, ..History::default() });
        let (opened_with, disks) = (&history(), &disks(row));
        let facts = LateFacts { opened_with, newest: shown.as_ref(), disks, witness: None, force };
        assert_eq!(after_late_disks(&facts), late, "{row}, {newest:?}");
    }
}

//! Bringing an index up to the chosen history.
//!
//! The state directory's index is used if the pool may go on from that history. Otherwise the journal is
//! replayed into a scratch index, and the state directory keeps its evidence of what is missing.

use std::io;
use std::sync::Arc;

use super::loaded::{Loss, Reservations};
use crate::disk::{Disks, Link, is_out_of_room, is_own_shortage};
use crate::meta;
use crate::meta::home::{Home, Witness};
use crate::meta::index::Index;
use crate::meta::journal::history::History;
use crate::meta::journal::survey::Seals;
use crate::meta::journal::survey::choice::Evidence;
use crate::meta::journal::survey::is_whole;
use crate::meta::replay::{Gaps, Position, replay};
use crate::pool::Result;
use crate::pool::surveys::{Surveys, facts_of};
use crate::pool::verdict::{self, Doubt, HistoryFacts, OpenOptions, ReplayFacts, Showing};

/// A history, and an index that is at its head.
pub struct Prepared {
    pub history: History,
    pub index: Arc<dyn Index>,
    pub reservations: Reservations,
    /// Some page of the journal is on no disk.
    pub has_holes: bool,
}

/// Returns the state directory's index if that can be used, and else a scratch index with the reason.
/// Damage may change the history that is returned, and `surveys` are then revised to match it.
pub fn prepare(
    home: &dyn Home,
    disks: &Disks,
    surveys: &mut Surveys,
    (mut history, seals): (History, Seals),
    witness: Option<&Witness>,
    options: OpenOptions,
) -> Result<Prepared> {
    let mut evidence = Evidence { pool: disks.pool, disks: surveys.values().cloned().collect(), seals };
    let opened = match home.open_index(history.index_key().as_ref()) {
        Err(error) if lacks_means(&error) => return Err(meta::Error::Index(error).into()),
        opened => opened.inspect_err(|error| log::info!("rebuilding the index: {error}")),
    };
    let stored = opened.ok().and_then(|index| Some((Position::of(&*index, disks.pool)?, index)));
    let current = verdict::known_to_be_current(&history, witness);
    let current: Vec<_> = current.iter().filter_map(|id| disks.get(*id)?.link()).collect();
    if let Some((at, _)) = &stored {
        let is_current = |link: &Link| current.iter().any(|other| other.path == link.path);
        evidence.include_damaged_end(&mut history, at.applied, is_current);
    }
    let noted = home.noted_commit(disks.pool).into_iter().chain(stored.iter().map(|(at, _)| at.acknowledged));
    let shown = surveys.keys().zip(&evidence.disks).map(|(id, (_, survey))| facts_of(*id, survey));
    let mut doubt = verdict::doubt_about(&HistoryFacts {
        history: &history,
        disks: &Vec::from_iter(shown),
        witness,
        also_acknowledged: &Vec::from_iter(noted),
        lost_opening: evidence.lost_opening_after(&history),
    });
    let mut filled =
        verdict::may_go_on(doubt, options).then(|| fill_home_index(home, disks, &history, stored));

    // The gap may lie in files that a finished checkpoint has made needless.
    let mut ended = history.clone();
    if matches!(filled, Some(Err(meta::Error::JournalGap(_))))
        && evidence.end_finished_checkpoint(&mut ended).map_err(meta::Error::Disk)?
    {
        // If the checkpoint itself has a gap, the files before it have most of what that gap held.
        match fill_home_index(home, disks, &ended, None) {
            Err(meta::Error::JournalGap(_)) => {}
            refilled => (history, filled) = (ended, Some(refilled)),
        }
    }
    // Or the disks were cut short in catching up, and still have a whole history from before.
    if matches!(filled, None | Some(Err(meta::Error::JournalGap(_))))
        && current.is_empty()
        && let Some((earlier, then)) = evidence.before_catching_up(&history).map_err(meta::Error::Disk)?
    {
        (history, evidence, doubt) = (earlier, then, Some(Doubt::CutShort));
        filled = verdict::may_go_on(doubt, options).then(|| fill_home_index(home, disks, &history, None));
    }
    surveys.values_mut().zip(evidence.disks).for_each(|(surveyed, revised)| *surveyed = revised);

    let failure = match filled {
        Some(Ok((index, has_holes))) => {
            return Ok(Prepared { history, index, reservations: Reservations::default(), has_holes });
        }
        Some(Err(error @ (meta::Error::Index(_) | meta::Error::JournalGap(_)))) => Some(error),
        Some(Err(error)) => return Err(error.into()),
        None => None,
    };
    fill_scratch_index(
        home.scratch_index(history.index_key().as_ref()),
        disks,
        surveys,
        history,
        (doubt, failure),
        options,
    )
}

/// Brings the state directory's index to the head of the history, and tells whether some page of the
/// journal is on no disk.
fn fill_home_index(
    home: &dyn Home,
    disks: &Disks,
    history: &History,
    stored: Option<(Position, Arc<dyn Index>)>,
) -> meta::Result<(Arc<dyn Index>, bool)> {
    let fill = |index: Arc<dyn Index>, from| {
        let replayed = replay(disks, history, &*index, from, Gaps::Refuse)?;
        index.save().map_err(meta::Error::Index)?;
        Ok((index, replayed.has_holes))
    };
    match stored.filter(|(at, _)| at.can_reach(history)).map(|(at, index)| fill(index, Some(at))) {
        // These failures are not the index's fault, and it may be the only whole copy, so it is not rebuilt.
        Some(
            filled @ (Ok(_)
            | Err(
                meta::Error::JournalGap(_) | meta::Error::Disk(_) | meta::Error::UnknownFeatures(_),
            )),
        ) => filled,
        // A new index may fit where the old one cannot grow, but it needs every record.
        Some(Err(meta::Error::Index(error)))
            if lacks_means(&error) || is_out_of_room(&error) && !is_whole(disks, history) =>
        {
            Err(meta::Error::Index(error))
        }
        _ => fill(home.reset_index(history.index_key().as_ref()).map_err(meta::Error::Index)?, None),
    }
}

/// Whether this process is short of descriptors or memory. An index that it may not open is of no use to
/// it at any time, and so is rebuilt.
fn lacks_means(error: &io::Error) -> bool {
    is_own_shortage(error) && error.kind() != io::ErrorKind::PermissionDenied
}

/// Replays all that can be read, for a pool that will be read-only. `failure` is what stopped the filling of
/// the state directory's index, if that was tried: a gap, or a fault of the index itself.
fn fill_scratch_index(
    index: Arc<dyn Index>,
    disks: &Disks,
    surveys: &Surveys,
    history: History,
    (doubt, failure): (Option<Doubt>, Option<meta::Error>),
    options: OpenOptions,
) -> Result<Prepared> {
    let replayed = replay(disks, &history, &*index, None, Gaps::Skip)?;
    let (has_gaps, has_holes) = (replayed.lost_commits > 0, replayed.has_holes);
    let facts = ReplayFacts {
        doubt,
        was_stopped_by_gap: matches!(failure, Some(meta::Error::JournalGap(_))),
        has_skipped: has_gaps,
        has_disk_failed: replayed.has_disk_failed || surveys.values().any(|(link, _)| !link.is_sound()),
    };
    let warnings = doubt.into_iter().chain(has_gaps.then_some(Doubt::Gap));
    let warnings = warnings.map(|doubt| doubt.cause().to_owned()).collect();
    let (doubt, objection) = match (verdict::after_lossy_replay(facts, options), failure) {
        (Showing::LookAgain, Some(gap)) => return Err(gap.into()),
        (Showing::LookAgain, None) => unreachable!("only a gap calls for another look"),
        (Showing::AsReplayed(doubt), Some(fault @ meta::Error::Index(_))) => {
            (doubt, Some(format!("{fault}; free or repair it, then mount again")))
        }
        (Showing::AsReplayed(doubt), _) => (doubt, doubt.map(Doubt::objection)),
    };
    let loss = doubt.map(|doubt| Loss { doubt, index: index.clone(), replayed, mended: None });
    Ok(Prepared {
        history,
        index,
        reservations: Reservations { objection, warnings, has_gaps, loss },
        has_holes,
    })
}

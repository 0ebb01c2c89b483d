//! The job that moves the files, a batch in each step.

use std::cmp::Reverse;

use super::batch::Batch;
use super::directories::{make_some, remove_empty};
use super::folder::{Folder, join};
use super::forecast::Drives;
use super::protection::{check_pool, commit};
use super::report::AbsorbReport;
use super::spill::Sorted;
use super::survey::{Directory, Scope, Survey};
use super::trouble::NO_ROOM;
use super::turns::{File, Turns};
use crate::jobs::job::{Job, Step};
use crate::jobs::meter::Meter;
use crate::pool::{Error, Pool, Result};
use crate::store;

const BATCH_NAMES: usize = 4096;
const BATCH_BYTES: u64 = 512 << 20;
/// A batch takes no more than this part of the pool's room, so that no drive runs short while another's
/// originals are waiting to go.
const BATCH_ROOM_PARTS: u64 = 3;
/// After a batch that took more than this part of the room, the next needs the room that was freed at once.
const TIGHT_ROOM_PARTS: u64 = 32;
/// Each refusal for lack of room has had the pool look for some, so only this many are tried in a row.
const MAX_REFUSALS: u32 = 16;

pub struct Move<'a> {
    scope: Scope<'a>,
    /// None before the first step has surveyed the folders.
    work: Option<Work>,
    report: AbsorbReport,
}

struct Work {
    drives: Drives,
    to_make: Sorted<Directory>,
    to_remove: Sorted<Reverse<Directory>>,
    turns: Turns,
    /// The file that did not fit beside the last batch.
    postponed: Option<File>,
    /// The names that the survey found, whether they are to move or to stay.
    names: u64,
    moved_before_round: u64,
    refusals: u32,
}

impl<'a> Move<'a> {
    pub fn new(scope: Scope<'a>) -> Self {
        Self { scope, work: None, report: AbsorbReport::default() }
    }
}

impl Job for Move<'_> {
    type Report = AbsorbReport;

    fn name(&self) -> &'static str {
        "absorb"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<AbsorbReport>> {
        let Some(work) = &mut self.work else {
            check_pool(pool)?;
            self.work = Some(Work::begin(self.scope, &mut self.report, meter)?);
            return Ok(Step::Continue);
        };
        match work.step(self.scope, &mut self.report, meter) {
            Ok(true) => return Ok(Step::Continue),
            Ok(false) => {}
            Err(error @ Error::Store(store::Error::Cancelled)) => return Err(error),
            Err(error) => {
                self.report.left.left_count = work.names.saturating_sub(self.report.files_moved);
                self.report.stopped = Some(error.to_string());
            }
        }
        Ok(Step::Done(std::mem::take(&mut self.report)))
    }
}

impl Work {
    fn begin(scope: Scope, report: &mut AbsorbReport, meter: &Meter) -> Result<Self> {
        let survey = Survey::take(scope, meter)?;
        meter.add_work(survey.work_bytes);
        report.left = survey.left;
        Ok(Self {
            drives: Drives::of(scope.pool),
            to_make: survey.to_make.sorted()?,
            to_remove: survey.to_remove.sorted()?,
            turns: Turns::new(survey.files)?,
            postponed: None,
            names: survey.file_count + report.left.left_count,
            moved_before_round: 0,
            refusals: 0,
        })
    }

    /// Tells whether there is more to do.
    fn step(&mut self, scope: Scope, report: &mut AbsorbReport, meter: &Meter) -> Result<bool> {
        if make_some(scope, &mut self.to_make, &mut report.left)? || self.move_batch(scope, report, meter)? {
            return Ok(true);
        }
        let moved_before = std::mem::replace(&mut self.moved_before_round, report.files_moved);
        if self.turns.begin_round(report.files_moved > moved_before)? {
            scope.folders.iter().for_each(Folder::release_room);
            return Ok(true);
        }
        list_all(scope, &mut self.turns, NO_ROOM, report)?;
        commit(scope.pool)?;
        remove_empty(scope, &mut self.to_remove, &mut report.left, meter)?;
        count_what_is_left(scope, report, meter).map(|()| false)
    }

    /// Tells whether the round goes on.
    fn move_batch(&mut self, scope: Scope, report: &mut AbsorbReport, meter: &Meter) -> Result<bool> {
        let pool = scope.pool;
        check_pool(pool)?;
        pool.store.space.settle();
        let (available, mut room) = (pool.fs.usage()?.available_bytes, pool.store.space.room());
        let (mut batch, mut names) = (Batch::new(pool, scope.folders, meter), 0);
        let (mut read_bytes, mut taken_bytes) = (0, 0);
        let round_goes_on = loop {
            if names >= BATCH_NAMES || read_bytes > BATCH_BYTES || taken_bytes > available / BATCH_ROOM_PARTS
            {
                break true;
            }
            let next = match self.postponed.take() {
                None => self.turns.next(&self.drives.free_bytes(&room), available)?,
                postponed => postponed,
            };
            let Some(file) = next else { break false };
            meter.advance(0)?;
            if file.needed_bytes() > available {
                self.turns.put_off(file)?;
            } else if file.needed_bytes() > available - taken_bytes {
                self.postponed = Some(file);
                break true;
            } else if batch.add(&file)? {
                (names, self.refusals) = (names + file.names.len(), 0);
                (read_bytes, taken_bytes) =
                    (read_bytes + file.data_bytes(), taken_bytes + file.needed_bytes());
                self.drives.give_back(&mut room, file.drive, file.freed_bytes());
            } else {
                self.refusals += 1;
                if names > 0 {
                    self.postponed = Some(file)
                } else {
                    self.turns.put_off(file)?
                }
                break true;
            }
        };
        batch.finish(report)?;
        if taken_bytes > available / TIGHT_ROOM_PARTS {
            scope.folders.iter().for_each(Folder::release_room);
        }
        if self.refusals >= MAX_REFUSALS { Err(store::Error::NoSpace.into()) } else { Ok(round_goes_on) }
    }
}

/// Gives the reason for all the files of this round.
fn list_all(scope: Scope, turns: &mut Turns, reason: &str, report: &mut AbsorbReport) -> Result<()> {
    turns.drain(|name| {
        report.left.list(scope.folders[name.folder].show(&join(&name.directory, &name.name)), reason)
    })
}

/// Looks at the folders once more, so that the owner is never told that they are empty while they are not.
fn count_what_is_left(scope: Scope, report: &mut AbsorbReport, meter: &Meter) -> Result<()> {
    let survey = Survey::take(scope, meter)?;
    survey.left.left.into_iter().for_each(|(path, reason)| report.left.list(path, &reason));
    list_all(scope, &mut Turns::new(survey.files)?, "it appeared meanwhile; run this again", report)?;
    report.left.left_count = (survey.file_count + survey.left.left_count).max(report.left.left.len() as u64);
    Ok(())
}

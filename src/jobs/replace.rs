//! The commands `heal` and `replace`: rebuilding shards, and then releasing the disks that are draining.

use std::path::Path;

use super::heal::{Heal, NAME};
use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::report::HealReport;
use super::reshape::{self, Convert};
use super::runner::Runner;
use crate::pool::{Error, Pool, Replacement, Result};
use crate::store;
use crate::text::escape_path;

/// Unlike healing in the background, this does not wait out a missing disk's grace period. It also ends
/// a `replace` that was interrupted.
pub fn heal(runner: &Runner, progress: &Progress) -> Result<HealReport> {
    runner.run(Restore { stage: Stage::Inspect, replacement: None }, Some(progress))
}

/// Puts the blank disk at `new`, or else at `old` itself, in the place of the disk at `old`. The old disk
/// stays in the pool's record, and is read if it is there, until no shard needs it.
pub fn replace(runner: &Runner, old: &Path, new: Option<&Path>, progress: &Progress) -> Result<HealReport> {
    runner.run(Restore { stage: Stage::Enrol { old, new }, replacement: None }, Some(progress))
}

struct Restore<'a> {
    stage: Stage<'a>,
    /// The replacement that this job began, if it began one.
    replacement: Option<Replacement>,
}

/// `heal` begins with `Inspect`, and `replace` with `Enrol`.
enum Stage<'a> {
    Inspect,
    Enrol { old: &'a Path, new: Option<&'a Path> },
    Heal(Heal),
    Drain(Convert, HealReport),
}

impl Job for Restore<'_> {
    type Report = HealReport;

    fn name(&self) -> &'static str {
        NAME
    }

    fn includes(&self) -> &'static [&'static str] {
        &[reshape::NAME]
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<HealReport>> {
        self.stage = match &mut self.stage {
            Stage::Inspect => {
                pool.disks.measure(pool.disks.timeout);
                pool.inspect_all_disks();
                Stage::Heal(Heal::new(pool.absent_disks_where(|_| true)))
            }
            Stage::Enrol { old, new } => {
                self.replacement = Some(pool.begin_replacement(old, *new)?);
                Stage::Heal(Heal::new(pool.overdue_disks()))
            }
            Stage::Heal(heal) => {
                let (report, bytes_left) = match heal.step(pool, meter)? {
                    Step::Continue => return Ok(Step::Continue),
                    Step::Done(report) => (report, 0),
                    Step::Waits { bytes, outcome } => (outcome?, bytes),
                };
                if !self.should_drain(pool, &report) {
                    return Ok(Step::ending(self.complete(pool, report), bytes_left));
                }
                Stage::Drain(Convert::default(), report)
            }
            Stage::Drain(convert, report) => {
                let (drained, bytes_left) = match convert.step(pool, meter) {
                    Ok(Step::Continue) => return Ok(Step::Continue),
                    Ok(Step::Done(())) => (Ok(()), 0),
                    Ok(Step::Waits { bytes, outcome }) => (outcome, bytes),
                    Err(error) => (convert.wind_up(pool).and(Err(error)), 0),
                };
                let report = std::mem::take(report);
                let outcome = drained.or_else(|error| self.excuse(pool, error));
                let outcome = outcome.map(|()| self.complete(pool, report));
                return match bytes_left {
                    0 => outcome.map(Step::Done),
                    bytes => Ok(Step::Waits { bytes, outcome }),
                };
            }
        };
        Ok(Step::Continue)
    }

    fn wind_up(&mut self, pool: &Pool) -> Result<()> {
        match &mut self.stage {
            Stage::Heal(heal) => heal.wind_up(pool),
            Stage::Drain(convert, _) => convert.wind_up(pool),
            Stage::Inspect | Stage::Enrol { .. } => Ok(()),
        }
    }
}

impl Restore<'_> {
    /// A draining disk may hold the only copy of what cannot be read, so it stays while anything cannot.
    fn should_drain(&self, pool: &Pool, healed: &HealReport) -> bool {
        let is_draining = || pool.store.segments.shape().record.disks.iter().any(|disk| disk.draining);
        healed.unreadable_segments == 0
            && (self.replacement.is_some() || healed.shards_waiting == 0 && is_draining())
    }

    /// Lets an error of draining pass, if the command has nonetheless done what it was asked to do.
    fn excuse(&mut self, pool: &Pool, error: Error) -> Result<()> {
        match (&mut self.replacement, error) {
            (None, Error::Refused(_)) => Ok(()),
            (_, stopped @ Error::Store(store::Error::Cancelled)) => Err(stopped),
            // Some other change has to wait, and the old disk is released only at the end of that change.
            (Some(Replacement { old, old_path, warnings }), error)
                if pool.store.segments.stored_on(*old) == 0 =>
            {
                pool.store.writing.commit()?;
                warnings.push(format!(
                    "{} holds nothing any more, but is listed as draining until another change ends: {error}",
                    escape_path(old_path)
                ));
                Ok(())
            }
            (_, error) => Err(error),
        }
    }

    fn complete(&mut self, pool: &Pool, mut report: HealReport) -> HealReport {
        if let Some(replacement) = self.replacement.take() {
            pool.note_unapplied_edits();
            report.warnings.extend(replacement.warnings);
            // Heal may have narrowed the data while the old disk was gone.
            let (shape, room) = (pool.store.segments.shape(), pool.store.space.room());
            report.warnings.extend(reshape::advice_to_widen(pool, &shape, &room));
        }
        report
    }
}

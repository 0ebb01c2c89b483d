//! Making a pool match its edited configuration.
//!
//! One commit changes the pool's record. From then on the record is the goal: new data follows it,
//! and old segments are brought into line one by one. So there is no other state to resume from.

mod convert;
mod estimate;
mod fit;
mod plan;
mod recrypt;

pub use self::convert::{AT_REST, Convert, NAME};
pub use self::fit::advice_to_widen;
use self::plan::assess_draft;
pub use self::plan::plan_reshape;
pub use self::recrypt::{DECRYPTING, ENCRYPTING, Recrypt, begin_encrypting, what_is_still_plain};
use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::recompress::Recompress;
use super::runner::Runner;
use crate::pool::{Goal, Pool, Result};

/// Records the change, then moves data until it is done.
pub fn reshape<'a>(runner: &Runner, goal: impl Into<Goal<'a>>, progress: &Progress) -> Result<()> {
    runner.run(Reshape { unrecorded: Some(goal.into()), convert: Convert::default() }, Some(progress))?;
    Recrypt::if_due(runner.pool()).map_or(Ok(()), |job| runner.run(job, Some(progress)))?;
    if !runner.pool().store.segments.shape().record.compression.is_rewriting {
        return Ok(());
    }
    runner.run(Recompress::default(), Some(progress))
}

struct Reshape<'a> {
    /// The edited configuration, until the first step has made it the pool's record.
    unrecorded: Option<Goal<'a>>,
    convert: Convert,
}

impl Job for Reshape<'_> {
    type Report = ();

    fn name(&self) -> &'static str {
        NAME
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<()>> {
        let Some(goal) = self.unrecorded.take() else { return self.convert.step(pool, meter) };
        pool.record_change(goal.config, |draft| assess_draft(pool, goal, draft).map(drop))?;
        recrypt::begin(pool, goal.config)?;
        Ok(Step::Continue)
    }

    fn wind_up(&mut self, pool: &Pool) -> Result<()> {
        self.convert.wind_up(pool)
    }
}

//! The long work that keeps a pool whole.
//!
//! Long jobs go a segment at a time and keep their state in the pool's own records, so each can be
//! stopped anywhere and run again.

mod arrange;
mod background;
mod drill;
mod extract;
mod gc;
mod heal;
pub mod progress;
mod replace;
pub mod report;
mod reshape;
mod scrub;

use std::path::Path;
use std::sync::Arc;

pub use self::background::Runner;
pub use self::extract::extract;
use self::progress::Progress;
use self::report::*;
use crate::config::Config;
use crate::pool::{Error, Result};
pub use crate::pool::{OpenOptions, Pool};

pub fn start_background(runner: &Arc<Runner>) {
    runner.start()
}
pub fn heal(runner: &Runner, progress: &Progress) -> Result<HealReport> {
    runner.heal(progress)
}
pub fn scrub(runner: &Runner, share: f64, progress: &Progress) -> Result<ScrubReport> {
    runner.scrub(share, progress)
}
pub fn gc(runner: &Runner, progress: &Progress) -> Result<GcReport> {
    runner.gc(progress)
}
pub fn collect_in_background(runner: &Runner) -> Result<()> {
    runner.collect_in_background().map(drop)
}
pub fn damaged(runner: &Runner, progress: &Progress) -> Result<Vec<DamagedRange>> {
    runner.damaged(progress)
}
pub fn drill(runner: &Runner, lose: &[String], progress: &Progress) -> Result<Vec<DrillReport>> {
    runner.drill(lose, progress)
}
pub fn replace(runner: &Runner, path: &Path, new: Option<&Path>, progress: &Progress) -> Result<HealReport> {
    runner.replace(path, new, progress)
}
pub fn reshape(runner: &Runner, config: &Config, progress: &Progress) -> Result<()> {
    runner.reshape(config, progress)
}
pub fn plan_reshape(pool: &Arc<Pool>, config: &Config) -> Result<ReshapePlan> {
    Runner::new(pool).plan_reshape(config)
}

impl Pool {
    pub fn reshape(self: &Arc<Self>, config: &Config, progress: &Progress) -> Result<()> {
        reshape(&Runner::new(self), config, progress)
    }
}

//! Moving folders into the pool, also from the pool's own drives.
//!
//! [`survey`] lists the files, [`turns`] orders them, and [`forecast`] plays that order through. [`moving`] then
//! takes them a [`batch`] at a time, each through the steps of [`transfer`]. What always holds:
//!
//! - An original is deleted only once its copy and the copy's name are durable, all its shards have been read
//!   back from the drives, and no disk is away ([`protection`]).
//! - A copy has no name until it is whole and compared, and it never replaces anything.
//! - Below a folder, no symbolic link is followed and no mount is entered ([`folder`]), and what belongs to a
//!   pool is not touched ([`spared`]).
//! - Nothing is remembered between two runs. What the folders and the pool hold says what is left to do.

mod batch;
mod digest;
mod directories;
mod facts;
mod folder;
mod forecast;
mod moving;
mod place;
mod protection;
pub mod report;
mod source;
mod spared;
mod spill;
mod survey;
mod transfer;
mod tree;
mod trouble;
mod turns;

use std::fs::File;

pub use self::folder::NamedFolder;
use self::folder::{Folder, take_turn};
use self::report::{AbsorbPlan, AbsorbReport};
use self::spared::Spared;
use self::survey::{Scope, Survey};
use super::job::{Job, Step};
use super::meter::Meter;
use super::progress::Progress;
use super::runner::Runner;
use crate::config::Config;
use crate::pool::{Pool, Result};
use crate::store;

/// Says what a move would do, and changes nothing. `config` is what the pool was opened with.
pub fn plan(
    runner: &Runner,
    config: &Config,
    folders: &[NamedFolder],
    progress: &Progress,
) -> Result<AbsorbPlan> {
    with_scope(runner.pool(), config, folders, progress, |scope| runner.run(Planning(scope), Some(progress)))
}

/// Moves whatever can be moved, whether or not all of it fits.
pub fn run(
    runner: &Runner,
    config: &Config,
    folders: &[NamedFolder],
    progress: &Progress,
) -> Result<AbsorbReport> {
    let work = |scope: Scope| runner.run(moving::Move::new(scope), Some(progress));
    with_scope(runner.pool(), config, folders, progress, work)
}

fn with_scope<T>(
    pool: &Pool,
    config: &Config,
    folders: &[NamedFolder],
    progress: &Progress,
    work: impl FnOnce(Scope) -> Result<T>,
) -> Result<T> {
    let go_on = || if progress.is_cancelled() { Err(store::Error::Cancelled.into()) } else { Ok(()) };
    // One run must not count on a name that another has just made, and may yet take back.
    let state = File::open(&config.state_dir).ok();
    state.as_ref().map(|state| take_turn(state, &config.state_dir, go_on)).transpose()?;
    let spared = Spared::find(pool, config);
    let folders = Folder::open_all(folders, &spared, go_on)?;
    work(Scope { pool, folders: &folders, spared: &spared, scratch: &config.state_dir })
}

struct Planning<'a>(Scope<'a>);

impl Job for Planning<'_> {
    type Report = AbsorbPlan;

    fn name(&self) -> &'static str {
        "absorb"
    }

    fn step(&mut self, pool: &Pool, meter: &Meter) -> Result<Step<AbsorbPlan>> {
        let plan = forecast::forecast(pool, Survey::take(self.0, meter)?, meter)?;
        let obstacle = protection::check_disks(pool).err().map(|error| error.to_string());
        Ok(Step::Done(AbsorbPlan { obstacle: obstacle.or_else(|| pool.obstacle_to_writing()), ..plan }))
    }
}

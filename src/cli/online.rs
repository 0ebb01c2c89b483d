//! `stratusfs online`.

use std::path::PathBuf;

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::text::escape_path;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk's path, or the last part of it
    disk: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let disk = pool::disk(&config, &args.disk);
    pool::run::<()>(&config, "Taking back", Job::Online { disk: disk.clone().into() })?;
    output::line(format!("{} is online. It catches up while the pool is mounted.", escape_path(&disk)));
    Ok(exit::SUCCESS)
}

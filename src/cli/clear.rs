//! `stratusfs clear`.

use std::path::PathBuf;

use super::exit::{self, Outcome};
use super::output::{self, count};
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::pool::report::Cleared;
use crate::text::escape;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk's path, or the last part of it; by default, every disk
    disk: Option<PathBuf>,
    /// Print what was cleared as a JSON array
    #[arg(long)]
    json: bool,
    /// Accepted for scripts; this command never asks, since the history keeps the counts
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let disk = args.disk.map(|disk| pool::disk(&config, &disk).into());
    let cleared: Vec<Cleared> = pool::run(&config, "Clearing", Job::Clear { disk })?;
    if args.json {
        output::json(&cleared)?;
    } else if cleared.is_empty() {
        output::line("There were no errors to clear.");
    } else {
        for Cleared { disk, errors } in cleared {
            output::line(format!("Cleared {} of {}.", count(errors, "error"), escape(disk.as_bytes())));
        }
    }
    Ok(exit::SUCCESS)
}

//! `stratusfs heal`.

use super::exit::Outcome;
use super::pool::{self, PoolArg};
use super::reports;
use crate::daemon::request::Job;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Accepted for scripts; this command never asks
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    reports::heal(&pool::run(&args.pool.load()?, "Healing", Job::Heal)?, &args.pool, args.json)
}

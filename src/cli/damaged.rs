//! `stratusfs damaged`.

use super::exit::Outcome;
use super::pool::{self, PoolArg};
use super::{output, reports};
use crate::daemon::request::Job;
use crate::jobs::report::DamagedRange;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print the ranges as a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let ranges: Vec<DamagedRange> = pool::run(&args.pool.load()?, "Looking", Job::Damaged)?;
    if args.json {
        output::json(&ranges)?;
    } else if ranges.is_empty() {
        output::note("No file is known to be damaged.");
    } else {
        ranges.iter().map(reports::range).for_each(output::line);
    }
    Ok(reports::exit_code(!ranges.is_empty()))
}

//! `stratusfs flush`.

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::jobs::report::FlushReport;
use crate::text::size;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let report: FlushReport = pool::run(&args.pool.load()?, "Flushing", Job::Flush)?;
    if args.json {
        output::json(&report)?;
    } else {
        output::line(format!(
            "Moved {} on from the fast disks. The slow disks hold everything.",
            size(report.bytes_moved)
        ));
    }
    Ok(exit::SUCCESS)
}

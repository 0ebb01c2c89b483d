//! `stratusfs gc`.

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::jobs::report::GcReport;
use crate::text::size;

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
    let report: GcReport = pool::run(&args.pool.load()?, "Reclaiming", Job::Gc)?;
    if args.json {
        output::json(&report)?;
    } else {
        output::line(format!(
            "Freed {}: deleted {}, and moved {}.",
            size(report.bytes_freed),
            output::count(report.segments_deleted, "segment"),
            size(report.bytes_moved)
        ));
        if report.segments_waiting > 0 {
            output::line(format!(
                "Left {} alone: with disks away, a copy would be less protected. Run this again when they are back.",
                output::count(report.segments_waiting, "segment")
            ));
        }
    }
    Ok(exit::SUCCESS)
}

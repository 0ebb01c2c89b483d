//! `stratusfs scrub`.

use super::exit::Outcome;
use super::output::{self, count};
use super::pool::{self, PoolArg};
use super::reports;
use crate::daemon::request::Job;
use crate::jobs::report::ScrubReport;
use crate::text::size;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Do this much of the pool, such as 25% or 0.25, going on from where the last run stopped
    #[arg(long, default_value = "100%", value_parser = parse_share)]
    share: f64,
    /// Read the buckets too, even if `scrub_buckets_every` has not passed
    #[arg(long)]
    buckets: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Accepted for scripts; this command never asks
    #[arg(short, long)]
    yes: bool,
}

fn parse_share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share
        .filter(|share| *share > 0.0 && *share <= 1.0)
        .ok_or("give more than 0 and at most 100%, such as 25% or 0.25")
}

pub fn run(args: Args) -> Outcome {
    let report: ScrubReport =
        pool::run(&args.pool.load()?, "Scrubbing", Job::Scrub { share: args.share, buckets: args.buckets })?;
    if args.json {
        output::json(&report)?;
    } else {
        print(&report, &args.pool);
    }
    Ok(reports::exit_code(report.unreadable_segments > 0))
}

fn print(report: &ScrubReport, pool: &PoolArg) {
    let extent = match (report.complete, report.read_only) {
        (true, _) => ", to the end of the pool",
        (false, false) => ", and the next run goes on from here",
        (false, true) => "",
    };
    output::line(format!("Verified {}{extent}.", size(report.bytes_verified)));
    if report.bytes_resumed > 0 {
        let earlier = size(report.bytes_resumed);
        output::line(format!(
            "An interrupted run had done the first {earlier}; the next one does all again."
        ));
    }
    if report.buckets_skipped {
        output::line("The buckets were listed but not read, as they are not due; --buckets reads them.");
    }
    if report.read_only {
        output::line("The pool is read-only, so this run repairs nothing and is not recorded.");
    }
    let findings = [
        (report.damaged_shards, report.repaired_shards, "damaged shard"),
        (report.damaged_journal_files, report.repaired_journal_files, "damaged journal file"),
    ];
    for (found, repaired, what) in findings.into_iter().filter(|(found, ..)| *found > 0) {
        output::line(format!("Found {}, and repaired {repaired}.", count(found, what)));
    }
    if report.damaged_shards + report.damaged_journal_files + report.unreadable_segments == 0 {
        output::line("No damage found.");
    }
    reports::unreadable(report.unreadable_segments, pool);
}

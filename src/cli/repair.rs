//! `stratusfs repair`.

use std::time::{Duration, UNIX_EPOCH};

use super::exit::{self, Outcome};
use super::output::{self, count};
use super::pool::PoolArg;
use super::{confirm, reports};
use crate::daemon::client;
use crate::pool::Pool;
use crate::pool::repair::Repair;
use crate::pool::repair::report::{Problem, RepairReport};

/// RFC 3339 has no form for later times, and a damaged record may hold one.
const END_OF_YEAR_9999: u64 = 253_402_300_800;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Say what is lost, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Go ahead although absent disks may have what is missing
    #[arg(long)]
    force: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    if let Some(holder) = client::find(&config)? {
        let (pid, umount) = (holder.greeting.pid, args.pool.command("umount"));
        return Err(format!("the pool is in use (pid {pid}); if it is mounted, first run: {umount}").into());
    }
    let open = |options| Pool::open(&config, options);
    let repair = Repair::plan(&open)?;
    let mut report = repair.report.clone();
    // With --json too, whoever is asked must see what is lost.
    let say: fn(String) = if args.json { output::note } else { output::line };
    findings(&report).into_iter().for_each(say);
    if !args.dry_run && report.cause.is_some() {
        repair.check(args.force)?;
        confirm::ask("Give up what is lost, and make the pool writable?", args.yes || !report.loses_changes)?;
        report = repair.carry_out(args.force)?;
        say(format!("Repaired. Next: {}", args.pool.command("mount")));
    }
    if args.json {
        output::json(&report)?;
    }
    // The pool keeps the list of files until the report is out, so that a run which is killed loses nothing.
    if report.repaired
        && !report.files.is_empty()
        && !output::is_closed()
        && let Err(error) = Repair::forget_findings(&open, args.force)
    {
        output::warning(format!(
            "`status` will go on warning of these files until `repair` is run again: {error}"
        ));
    }
    Ok(if args.dry_run { reports::exit_code(report.loses_changes) } else { exit::SUCCESS })
}

fn findings(report: &RepairReport) -> Vec<String> {
    let Some(cause) = &report.cause else {
        return vec!["The journal is whole, so there is nothing to repair.".into()];
    };
    let mut lines = vec![format!("Found: {cause}.")];
    if report.lost_commits > 0 {
        lines.push(format!("Lost: {}.", count(report.lost_commits, "commit")));
    }
    let seconds = report.intact_until.and_then(|seconds| u64::try_from(seconds).ok());
    if let Some(seconds) = seconds.filter(|seconds| *seconds < END_OF_YEAR_9999) {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds));
        lines.push(format!("The last change before the loss was made at {time}."));
    }
    if report.loses_changes {
        lines.push("What only the lost changes made is gone, and what only they changed is as it was before. Such files cannot be named.".into());
    }
    lines.extend(report.files.iter().map(|file| format!("{}\t{}", file.path, file.problem.describe())));
    if report.files.iter().any(|file| file.problem == Problem::BytesLost) {
        lines.push("The pool stays damaged until the files with lost bytes are restored or deleted.".into());
    }
    if report.pool_record_rebuilt {
        lines.push(
            "The pool's list of disks is made anew from the configuration and the disks that are here."
                .into(),
        );
    }
    if report.shards_set_aside > 0 {
        let shards = count(report.shards_set_aside, "shard file");
        lines.push(format!("Set aside as shards/*.lost, since no record names them: {shards}."));
    }
    lines
}

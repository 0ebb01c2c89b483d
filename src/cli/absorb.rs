//! `stratusfs absorb`.

use std::path::PathBuf;

use super::confirm;
use super::exit::{self, Outcome};
use super::output::{self, count};
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::jobs::absorb::NamedFolder;
use crate::jobs::absorb::report::{AbsorbPlan, AbsorbReport, Leftovers};
use crate::text::size;

/// Before the question, no more than this many of the names that will stay are shown.
const SHOWN_BEFORE_ASKING: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The folders whose contents go into the pool's root; where several have a name, the first counts
    #[arg(required = true, value_name = "FOLDER", value_hint = clap::ValueHint::DirPath)]
    folders: Vec<PathBuf>,
    /// Say what would move and whether it fits, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Move as much as fits, although not everything will
    #[arg(long)]
    partial: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let folders = args.folders.iter().map(|path| NamedFolder::find(path)).collect::<Result<Vec<_>, _>>()?;
    let plan: AbsorbPlan = pool::run(&config, "Looking", Job::PlanAbsorb(folders.clone()))?;
    // With --json too, whoever is asked must see what will happen.
    let say: fn(String) = if args.json { output::note } else { output::line };
    describe(&plan, if args.dry_run { usize::MAX } else { SHOWN_BEFORE_ASKING }).into_iter().for_each(say);
    plan.warnings.iter().for_each(output::warning);
    let lacks_room = "not everything will fit; add a disk, or add --partial to move what does";
    let refusal = plan.obstacle.as_deref().or((!plan.fits && !args.partial).then_some(lacks_room));
    if args.dry_run || refusal.is_some() {
        if args.json {
            output::json(&plan)?;
        }
        return match refusal {
            Some(refusal) => Err(format!("nothing was changed: {refusal}").into()),
            None => Ok(if plan.fits && plan.left.left_count == 0 { exit::SUCCESS } else { exit::FAILURE }),
        };
    }
    confirm::ask("Move these files into the pool, and delete them where they are?", args.yes)?;
    let report: AbsorbReport = pool::run(&config, "Absorbing", Job::Absorb(folders))?;
    if args.json {
        output::json(&report)?;
    } else {
        output::line(format!("Moved {} ({}).", count(report.files_moved, "file"), size(report.bytes_moved)));
        list("Left where they are", &report.left, usize::MAX).into_iter().for_each(output::line);
    }
    match (report.stopped, report.left.left_count) {
        (Some(cause), _) => {
            Err(format!("stopped early: {cause}; nothing is lost, and a new run goes on").into())
        }
        (None, 0) => Ok(exit::SUCCESS),
        (None, left) => Err(format!("{} could not be moved", count(left, "name")).into()),
    }
}

fn describe(plan: &AbsorbPlan, most_shown: usize) -> Vec<String> {
    let (files, bytes, largest) =
        (count(plan.files, "file"), size(plan.bytes), size(plan.largest_file_bytes));
    let mut lines = vec![format!("To move: {files} ({bytes}); the largest has {largest}.")];
    lines.extend(list("To stay where they are", &plan.left, most_shown));
    // Without all its disks, the pool does not know its room.
    if plan.obstacle.is_none() {
        lines.push(match plan.fits {
            true => "Everything will fit.".into(),
            false => format!("About {} will not fit.", size(plan.bytes_without_room)),
        });
    }
    lines
}

fn list(title: &str, Leftovers { left_count, left }: &Leftovers, most_shown: usize) -> Vec<String> {
    let title = (*left_count > 0).then(|| format!("{title}: {}.", count(*left_count, "name")));
    let shown = left.iter().take(most_shown).map(|(path, reason)| format!("{path}\t{reason}"));
    let more = left_count.saturating_sub(shown.len() as u64);
    title.into_iter().chain(shown).chain((more > 0).then(|| format!("… and {more} more."))).collect()
}

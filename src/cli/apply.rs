//! `stratusfs apply`.

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg};
use super::{confirm, output};
use crate::daemon::request::{Edit, Job};
use crate::jobs::report::{Protection, ReshapePlan};
use crate::text::size;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Show the steps, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print the steps as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let edit = Edit::of(&config.file)?;
    let plan: ReshapePlan = pool::run(&config, "Planning", Job::PlanReshape(edit.clone()))?;
    if args.json {
        output::json(&plan)?;
    } else {
        print(&plan);
    }
    if args.dry_run || plan.steps.is_empty() {
        return Ok(exit::SUCCESS);
    }
    confirm::ask("Apply these steps?", args.yes)?;
    pool::run::<()>(&config, "Reshaping", Job::Reshape(edit))?;
    if !args.json {
        output::line("Done: the pool matches its configuration.");
    }
    Ok(exit::SUCCESS)
}

pub fn print(plan: &ReshapePlan) {
    if plan.steps.is_empty() {
        output::line("The pool already matches its configuration.");
    } else {
        for (index, step) in plan.steps.iter().enumerate() {
            output::line(format!("{}. {step}", index + 1));
        }
        output::line(format!(
            "\nReads {} and writes {}.",
            size(plan.bytes_to_read),
            size(plan.bytes_to_write)
        ));
        output::line(format!("Before: {}", describe(&plan.before)));
        output::line(format!("After:  {}", describe(&plan.after)));
    }
    plan.warnings.iter().for_each(output::warning);
}

fn describe(protection: &Protection) -> String {
    format!(
        "{}, overhead {:.2}; survives losing any {}, {} a whole cloud",
        protection.code,
        protection.overhead,
        output::count(protection.losses_survived as u64, "disk"),
        if protection.survives_cloud_loss { "or" } else { "but not" }
    )
}

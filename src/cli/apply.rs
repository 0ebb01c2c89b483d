//! `stratusfs apply`.

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg};
use super::{confirm, output, passphrase, reports};
use crate::daemon::keys::Keys;
use crate::daemon::request::{Edit, Job};
use crate::jobs::report::{Protection, ReshapePlan};
use crate::pool::{Rewriting, Widening};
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
    #[command(flatten)]
    widening: WideningArgs,
    /// Rewrite the stored data to match `compression`, even if that key has not changed
    #[arg(long, conflicts_with = "no_rewrite")]
    rewrite: bool,
    /// Let a change of `compression` apply to new data only, or stop a rewrite
    #[arg(long)]
    no_rewrite: bool,
}

#[derive(clap::Args)]
pub struct WideningArgs {
    /// With data = "auto": widen the old data, even if no disk is being added
    #[arg(long, conflicts_with = "no_widen")]
    widen: bool,
    /// With data = "auto": leave the old data as it is, and use added disks for new data only
    #[arg(long)]
    no_widen: bool,
}

impl WideningArgs {
    pub fn choice(&self) -> Widening {
        match (self.widen, self.no_widen) {
            (true, _) => Widening::Yes,
            (_, true) => Widening::No,
            _ => Widening::IfDisksAreAdded,
        }
    }
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let rewriting = match (args.rewrite, args.no_rewrite) {
        (true, _) => Rewriting::Yes,
        (_, true) => Rewriting::No,
        _ => Rewriting::IfCompressionChanges,
    };
    let edit = Edit::of(&config.file)?.with_widening(args.widening.choice()).with_rewriting(rewriting);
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
    let first_key = plan.needs_key.then(|| passphrase::first_key(&config)).transpose()?;
    pool::run::<()>(
        &config,
        "Reshaping",
        Job::Reshape(edit.with_keys(Keys::new(Vec::from_iter(first_key)))),
    )?;
    if !args.json {
        output::line("Done: the pool matches its configuration.");
    }
    Ok(exit::SUCCESS)
}

pub fn print(plan: &ReshapePlan) {
    if plan.steps.is_empty() {
        output::line("The pool already matches its configuration.");
        output::line(format!("It holds {}.", reports::usable(&plan.after.usable)));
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
        let [before, after] = [&plan.before, &plan.after].map(|side| reports::usable(&side.usable));
        output::line(format!("It holds {before} before, and {after} after."));
    }
    if let Some(unused) = reports::unused(&plan.after.usable) {
        output::line(format!("Left unused: {unused}."));
    }
    if plan.widens {
        output::line("Widening can be left out with --no-widen, but the pool may then hold less.");
    }
    if plan.rewrites {
        output::line("`apply --no-rewrite` leaves the stored data as it is, and it is read all the same.");
    }
    plan.warnings.iter().for_each(output::warning);
}

fn describe(protection: &Protection) -> String {
    let tier = match protection.fast_disks {
        0 => String::new(),
        disks => format!("; new bytes wait on a mirror of {disks} fast disks"),
    };
    format!(
        "{}{}{}, overhead {:.2}; survives losing any {}, {} a whole cloud{tier}",
        protection.code,
        if protection.compressed { ", compressed" } else { "" },
        if protection.encrypted { ", encrypted" } else { "" },
        protection.overhead,
        output::count(protection.losses_survived as u64, "disk"),
        if protection.survives_cloud_loss { "or" } else { "but not" }
    )
}

//! `stratusfs destroy`.

use std::error::Error;

use super::confirm;
use super::exit::{self, Outcome};
use super::output::{self, count};
use super::pool::PoolArg;
use crate::daemon::request::Greeting;
use crate::daemon::{client, neighbours};
use crate::pool::destroy::{DestroyReport, Destruction};
use crate::text::{escape, escape_path};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Say what would be deleted, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    refuse_if_held(client::find(&config)?.map(|holder| holder.greeting))?;
    let destruction = Destruction::plan(&config)?;
    let mut report = destruction.report.clone();
    // A forced mount takes no locks on the disks, so it has to be looked for.
    let (id, disks) = (report.id.clone().unwrap_or_default(), destruction.disks());
    refuse_if_held(neighbours::find_user_of(&id, &disks)?)?;

    // With --json too, whoever is asked must see what would go.
    let say: fn(String) = if args.json { output::note } else { output::line };
    let has_work = !report.folders.is_empty() || report.state_dir.is_some();
    findings(&report, has_work).into_iter().for_each(say);
    report.warnings.iter().for_each(output::warning);
    if has_work && !args.dry_run {
        confirm::ask("Delete all of the pool's files for good?", args.yes)?;
        refuse_if_held(neighbours::find_user_of(&id, &disks)?)?;
        let known = report.warnings.len();
        report = destruction.carry_out()?;
        report.warnings.iter().skip(known).for_each(output::warning);
        let erased = count(report.folders.len() as u64, "disk");
        say(format!(
            "Deleted the pool from {erased}. Its configuration, {}, stays.",
            escape_path(&config.file)
        ));
    }
    if args.json {
        output::json(&report)?;
    }
    Ok(exit::SUCCESS)
}

fn refuse_if_held(holder: Option<Greeting>) -> Result<(), Box<dyn Error>> {
    let Some(Greeting { pid, file, .. }) = holder else { return Ok(()) };
    let umount = PoolArg { name: file.to_string_lossy().into_owned() }.command("umount");
    Err(format!("the pool is mounted or in use (pid {pid}), so nothing was deleted; first run: {umount}")
        .into())
}

fn findings(report: &DestroyReport, has_work: bool) -> Vec<String> {
    let name = escape(report.pool.as_bytes());
    if !has_work {
        return vec![format!("Nothing of the pool {name} is here, so there is nothing to delete.")];
    }
    let mut lines = vec![format!("This deletes the pool {name}, with every file in it:")];
    lines.extend(report.folders.iter().map(|folder| format!("  {folder}")));
    lines.extend(report.state_dir.iter().map(|folder| format!("  the pool's files in {folder}")));
    if !report.absent_disks.is_empty() {
        lines.push("These disks are absent. To erase them too, mount them and run this again:".into());
        lines.extend(report.absent_disks.iter().map(|disk| format!("  {disk}")));
    }
    lines
}

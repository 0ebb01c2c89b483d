//! `stratusfs drill`.

use std::collections::BTreeSet;

use super::exit::Outcome;
use super::output::{self, Style, count, paint};
use super::pool::{self, PoolArg};
use super::reports;
use crate::config::{Config, FAST_TIER_NAME};
use crate::daemon::request::Job;
use crate::jobs::report::DrillReport;
use crate::text::{escape, size};

const SHOWN_FILES: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Disks or clouds to do without, all at once; by default each disk and each cloud in turn
    #[arg(long, value_name = "NAME", num_args = 1..)]
    lose: Vec<String>,
    /// Print the reports as a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let lose = args.lose.into_iter().map(|name| resolve(&config, name)).collect();
    let drills: Vec<DrillReport> = pool::run(&config, "Reading", Job::Drill { lose })?;
    if args.json {
        output::json(&drills)?;
    } else {
        drills.iter().for_each(print);
        output::line(format!("\n{}", verdict(&drills, &args.pool)));
    }
    Ok(reports::exit_code(drills.iter().any(loses_data)))
}

fn resolve(config: &Config, name: String) -> String {
    if config.clouds.iter().any(|cloud| cloud.name == name) || config.fast.is_some() && name == FAST_TIER_NAME
    {
        return name;
    }
    pool::configured_disk(config, name.as_ref()).map_or(name, |disk| disk.to_string_lossy().into_owned())
}

fn loses_data(drill: &DrillReport) -> bool {
    drill.unreadable_bytes > 0 || !drill.damaged.is_empty() || drill.loses_recent_changes
}

fn verdict(drills: &[DrillReport], pool: &PoolArg) -> String {
    let lost = |drill: &DrillReport| escape(drill.lost.join(" and ").as_bytes());
    let failed: Vec<_> = drills.iter().filter(|drill| loses_data(drill)).map(lost).collect();
    let passed = paint(Style::Green, "passed");
    match drills {
        _ if !failed.is_empty() => format!(
            "The drill {}: some data would be unreadable without {}. For what the pool survives now, run: {}",
            paint(Style::Red, "failed"),
            failed.join(", or without "),
            pool.command("status")
        ),
        [only] => format!("The drill {passed}: the pool survives the loss of {}.", lost(only)),
        all => format!("The drill {passed}: the pool survives each of these {} losses.", all.len()),
    }
}

fn print(drill: &DrillReport) {
    let files: BTreeSet<&str> = drill.damaged.iter().map(|range| range.path.as_str()).collect();
    let verdict = if drill.loses_recent_changes && drill.unreadable_bytes == 0 {
        paint(Style::Red, "the latest changes would be lost")
    } else if loses_data(drill) {
        let (bytes, files) = (size(drill.unreadable_bytes), count(files.len() as u64, "file"));
        paint(Style::Red, format!("{bytes} in {files} would be unreadable"))
    } else {
        paint(Style::Green, "everything reads")
    };
    output::line(format!("Without {}: {verdict}", escape(drill.lost.join(", ").as_bytes())));
    output::line(format!("  {}, at {}/s", reports::levels(&drill.reads), size(drill.bytes_per_second)));
    if drill.loses_recent_changes {
        output::line(
            "  The pool would be as the slow disks last saw it. `stratusfs flush` brings them up to date.",
        );
    }
    files.iter().take(SHOWN_FILES).for_each(|file| output::line(format!("  {file}")));
    if files.len() > SHOWN_FILES {
        output::line(format!("  and {} more; --json lists every range", files.len() - SHOWN_FILES));
    }
}

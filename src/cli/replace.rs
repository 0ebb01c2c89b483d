//! `stratusfs replace`.

use std::path::PathBuf;

use super::exit::Outcome;
use super::pool::{self, PoolArg};
use super::{confirm, output, reports};
use crate::daemon::request::Job;
use crate::text::escape_path;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk to give up: its path, or the last part of it
    disk: PathBuf,
    /// The blank disk that takes its place; by default, the one now at the same path
    new: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let disk = pool::disk(&config, &args.disk);
    let new = args.new.as_deref().map(pool::absolute);
    let (old_path, new_path) = (escape_path(&disk), escape_path(new.as_ref().unwrap_or(&disk)));
    output::note(format!(
        "This labels the blank disk at {new_path}, and rebuilds on it all that {old_path} held.\n\
         The old disk then no longer belongs to the pool."
    ));
    confirm::ask("Replace it?", args.yes)?;
    let is_unlisted =
        new.as_ref().is_some_and(|new| !config.clouds.iter().any(|cloud| cloud.disks.contains(new)));
    let report =
        pool::run(&config, "Rebuilding", Job::Replace { disk: disk.into(), new: new.map(Into::into) })?;
    let code = reports::heal(&report, &args.pool, args.json)?;
    report.warnings.iter().for_each(output::warning);
    if is_unlisted {
        output::note(format!(
            "Now write {new_path} in place of {old_path} in {}.",
            escape_path(&config.file)
        ));
    }
    Ok(code)
}

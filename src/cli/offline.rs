//! `stratusfs offline`.

use std::path::PathBuf;

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg, shell_word};
use crate::daemon::request::Job;
use crate::text::escape_path;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disk's path, or the last part of it
    disk: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let disk = pool::disk(&config, &args.disk);
    pool::run::<()>(&config, "Letting go", Job::Offline { disk: disk.clone().into() })?;
    output::line(format!("{} is offline, and its drive can be unmounted.", escape_path(&disk)));
    output::line(format!(
        "Afterwards: {} {}",
        args.pool.command("online"),
        shell_word(&disk.to_string_lossy())
    ));
    Ok(exit::SUCCESS)
}

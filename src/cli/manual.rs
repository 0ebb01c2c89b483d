//! `stratusfs manual`, with which the package's man pages are made.

use std::path::PathBuf;

use clap::CommandFactory;

use super::{Cli, Outcome, exit};

#[derive(clap::Args)]
pub struct Args {
    /// An existing folder for the pages
    folder: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    clap_mangen::generate_to(Cli::command(), args.folder)?;
    Ok(exit::SUCCESS)
}

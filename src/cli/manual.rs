//! `stratusfs manual`, with which the package's man pages are made.

use std::path::PathBuf;

use super::exit::{self, Outcome};

#[derive(clap::Args)]
pub struct Args {
    /// An existing folder for the pages
    folder: PathBuf,
}

/// `program` describes every command and flag.
pub fn run(args: Args, program: clap::Command) -> Outcome {
    clap_mangen::generate_to(program, args.folder)?;
    Ok(exit::SUCCESS)
}

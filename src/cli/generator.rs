//! `stratusfs generator`, which systemd runs at boot and at each `daemon-reload`.

use std::path::PathBuf;

use super::exit::{self, Outcome};
use crate::daemon::units;

#[derive(clap::Args)]
pub struct Args {
    /// The folder for generated units
    folder: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    units::generate(&args.folder)?;
    Ok(exit::SUCCESS)
}

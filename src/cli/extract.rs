//! `stratusfs extract`.

use std::path::PathBuf;
use std::sync::Arc;

use super::exit::Outcome;
use super::progress::Bar;
use super::{output, reports};
use crate::daemon::access;
use crate::jobs::{self, progress::Progress};
use crate::text::{escape_path, size};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to copy the files into
    dest: PathBuf,
    /// As many of the pool's disks as there are, in any order
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
    /// Copy the files as this snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let (bar, progress) = (Bar::new("Extracting"), Arc::new(Progress::default()));
    access::cancel_on_interrupt(&progress)?;
    let watch = |done_bytes, total_bytes| bar.show(done_bytes, total_bytes);
    let report = access::watched(&progress, &watch, || {
        jobs::extract(&args.dest, &args.disks, args.snapshot.as_deref(), &progress)
    })?;
    drop(bar);
    if args.json {
        output::json(&report)?;
    } else {
        report.warnings.iter().for_each(output::warning);
        let files = output::count(report.files, "file");
        output::line(format!("Copied {files} ({}) to {}.", size(report.bytes), escape_path(&args.dest)));
        if !report.damaged.is_empty() {
            output::line("These ranges could not be read, and are holes in the copy (path, offset, length):");
            report.damaged.iter().map(reports::range).for_each(output::line);
        }
    }
    let is_damaged = report.incomplete || !report.damaged.is_empty();
    if report.unwritten > 0 && !is_damaged {
        let names = output::count(report.unwritten, "name");
        return Err(format!("{names} could not be written; extract as root, onto a Linux filesystem").into());
    }
    Ok(reports::exit_code(is_damaged))
}

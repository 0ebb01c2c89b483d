//! `stratusfs extract`.

use std::path::PathBuf;
use std::sync::Arc;

use super::buckets::BucketArgs;
use super::exit::Outcome;
use super::passphrase;
use super::pool::PoolArg;
use super::progress::Bar;
use super::{output, reports};
use crate::config::Config;
use crate::daemon::access;
use crate::jobs::{self, Source, progress::Progress};
use crate::meta::journal::survey::KeySource;
use crate::pool::keys::{self, Holder};
use crate::text::{escape_path, size};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to copy the files into
    dest: PathBuf,
    /// As many of the pool's disks as there are, in any order
    #[arg(required_unless_present = "pool", value_name = "DISK")]
    disks: Vec<PathBuf>,
    /// Take the key from this pool's configuration, and the disks too unless they are named
    #[arg(long, value_name = "POOL", value_hint = clap::ValueHint::FilePath)]
    pool: Option<String>,
    /// Copy the files as this snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    buckets: BucketArgs,
}

pub fn run(mut args: Args) -> Outcome {
    let config = args.pool.take().map(|name| PoolArg { name }.load()).transpose()?;
    if let Some(config) = &config {
        if config.encryption.is_some() && keys::given().is_none() {
            keys::give(Holder::of(Some(config)).key()?, keys::file_for(config));
        }
        if args.disks.is_empty() {
            args.disks = config.disks().chain(&config.draining).cloned().collect();
        }
    }
    let Source { machine, disks } = Source::with_buckets(&args.disks, &args.buckets.into());
    config.iter().flat_map(Config::buckets).for_each(|(address, bucket)| machine.learn(address, bucket));
    let (bar, progress) = (Bar::new("Extracting"), Arc::new(Progress::default()));
    access::cancel_on_interrupt(&progress)?;
    let watch = |done_bytes, total_bytes| bar.show(done_bytes, total_bytes);
    let report = passphrase::asking_if_locked(|| {
        access::watched(&progress, &watch, || {
            jobs::extract(
                &args.dest,
                Source { machine: machine.clone(), disks },
                args.snapshot.as_deref(),
                &progress,
            )
        })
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

//! `stratusfs import`.

use std::fs;
use std::path::{Path, PathBuf};

use super::buckets::BucketArgs;
use super::exit::{self, Outcome};
use super::output::{self, count};
use super::passphrase;
use super::pool::{absolute, shell_word};
use crate::config::Locations;
use crate::pool::import::import;
use crate::pool::keys;
use crate::text::escape;

#[derive(clap::Args)]
pub struct Args {
    /// As many of the pool's disks as there are, in any order
    #[arg(required = true, value_name = "DISK", value_hint = clap::ValueHint::DirPath)]
    disks: Vec<PathBuf>,
    /// The pool's name or id, if the disks hold several pools
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Where the files will appear [default: /srv/NAME for root, else ~/NAME]
    #[arg(short, long, value_name = "DIR")]
    mountpoint: Option<PathBuf>,
    /// Where to keep the index, best on an SSD
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The file to write, or - to print it [default: NAME.toml in the configuration folder]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    buckets: BucketArgs,
}

pub fn run(args: Args) -> Outcome {
    let prints = args.output.as_deref() == Some(Path::new("-"));
    if prints && args.json {
        output::error("--json and `--output -` both need standard output; give --output a file");
        return Ok(exit::USAGE);
    }
    let disks: Vec<_> = args.disks.iter().map(|disk| absolute(disk)).collect();
    let buckets = args.buckets.into();
    let file = args.output.filter(|_| !prints);
    let locations = Locations { file, mountpoint: args.mountpoint, state_dir: args.state_dir };
    let (mut draft, report) =
        passphrase::asking_if_locked(|| import((&disks, &buckets), args.pool.as_deref(), locations.clone()))?;
    // With a key, a pool that is not encrypted would have been refused.
    if keys::given().is_some() {
        draft.encrypt(keys::given_file().as_deref())?;
    }
    report.warnings.iter().for_each(output::warning);
    if prints {
        output::text(&draft.text);
        return Ok(exit::SUCCESS);
    }
    let file = &draft.config.file;
    let is_new = file.symlink_metadata().is_err();
    if is_new {
        draft.save(false)?;
    } else if !(file.is_file() && fs::read(file).is_ok_and(|bytes| bytes == draft.text.as_bytes())) {
        let remedy = "move it away, or name another file with --output";
        return Err(format!("{} exists already, and is left as it is; {remedy}", report.file).into());
    }
    if args.json {
        output::json(&report)?;
        return Ok(exit::SUCCESS);
    }
    let (found, absent) = (report.disks.len(), report.absent_disks.len());
    output::line(format!(
        "Found the pool {}, with the code {}, on {found} of its {}.",
        escape(report.pool.as_bytes()),
        report.code,
        count((found + absent) as u64, "disk")
    ));
    output::line(format!("{} {}.", if is_new { "Wrote" } else { "It is already in" }, report.file));
    output::line(format!("Next: stratusfs mount {}", shell_word(&draft.pool_argument())));
    Ok(exit::SUCCESS)
}

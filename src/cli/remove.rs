//! `stratusfs remove`.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use super::revise::{self, Options};
use crate::config::{Config, Revision};
use crate::daemon::access;
use crate::disk::label::parse_folder_name;
use crate::pool::report::Status;
use crate::text::{escape, escape_path};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disks to empty and release: each one's path, or the last part of it
    #[arg(required = true, value_name = "DISK", value_hint = clap::ValueHint::DirPath)]
    disks: Vec<PathBuf>,
    /// Look for the disks only in this cloud
    #[arg(long, value_name = "NAME")]
    cloud: Option<String>,
    #[command(flatten)]
    options: Options,
}

pub fn run(mut args: Args) -> Outcome {
    let config = args.pool.load()?;
    // After an interruption the disk is no longer in the file, but it is still in the pool.
    let status = access::status(&config)?;
    let known = revise::known_disks(&config, &status, args.cloud.as_deref());
    let mut leaving = Vec::new();
    for written in &args.disks {
        match pool::disk_among(&known, &config, written) {
            Some(disk) => leaving.push(disk),
            None if may_have_left(&config, &status, written) => {
                output::note(format!(
                    "{} is not in the pool, so it needs no removing.",
                    escape_path(written)
                ));
            }
            None => return Err(unknown(written, &args)),
        }
    }
    // With nothing to remove, other edits that wait in the file are not this command's to apply.
    args.options.dry_run |= leaving.is_empty();
    let mut revision = Revision::of(&config)?;
    revision.remove(&leaving)?;
    let plan = revise::plan(&config, &revision, &args.options)?;
    if revise::carry_out(&config, &revision, &plan, &args.options)? {
        let disks: Vec<_> = leaving.iter().map(|disk| escape_path(disk)).collect();
        args.options.say(format!("Done: the pool no longer needs {}.", disks.join(", ")));
    }
    Ok(exit::SUCCESS)
}

/// Whether `written` looks like a disk that has been removed: a folder, with nothing of the pool in it. A
/// slip of the finger must not pass for one, or its owner would go on to pull a drive that is in use.
fn may_have_left(config: &Config, status: &Status, written: &Path) -> bool {
    let known = revise::known_disks(config, status, None);
    if known.iter().any(|disk| disk.ends_with(written)) || pool::disk_among(&known, config, written).is_some()
    {
        return false;
    }
    let beside = known.iter().chain([&config.file]).filter_map(|known| Some(known.parent()?.join(written)));
    let folders: Vec<_> =
        beside.chain([written.to_owned()]).filter_map(|path| fs::read_dir(path).ok()).collect();
    let is_ours = |entry: fs::DirEntry| {
        parse_folder_name(&entry.file_name().to_string_lossy())
            .is_some_and(|(pool, _)| pool.to_string() == status.id)
    };
    !folders.is_empty() && !folders.into_iter().flatten().flatten().any(is_ours)
}

fn unknown(written: &Path, args: &Args) -> Box<dyn Error> {
    let place = args
        .cloud
        .as_ref()
        .map_or("this pool".into(), |name| format!("the cloud {}", escape(name.as_bytes())));
    let (disk, status) = (escape_path(written), args.pool.command("status"));
    format!("{disk} names no single disk of {place}, so nothing was changed; `{status}` lists the disks")
        .into()
}

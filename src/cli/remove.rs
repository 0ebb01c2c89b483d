//! `stratusfs remove`.

use std::collections::BTreeSet;
use std::error::Error;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use super::revise::{self, Options};
use crate::config::{Config, Revision};
use crate::daemon::access;
use crate::disk::label::parse_folder_name;
use crate::meta::records::FAST_CLOUD;
use crate::pool::report::{DiskState, Status};
use crate::text::{escape, escape_path};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The disks to empty and release: each one's path, or the last part of it
    #[arg(required_unless_present = "fast", value_name = "DISK", value_hint = clap::ValueHint::DirPath)]
    disks: Vec<PathBuf>,
    /// Look for the disks only in this cloud
    #[arg(long, value_name = "NAME")]
    cloud: Option<String>,
    /// Look for the disks only in the fast tier; with no DISK, remove the whole tier
    #[arg(long, conflicts_with = "cloud")]
    fast: bool,
    #[command(flatten)]
    options: Options,
}

pub fn run(mut args: Args) -> Outcome {
    let config = args.pool.load()?;
    // After an interruption the disk is no longer in the file, but it is still in the pool.
    let status = access::status(&config)?;
    let known = revise::known_disks(
        &config,
        &status,
        if args.fast { Some(FAST_CLOUD) } else { args.cloud.as_deref() },
    );
    if args.disks.is_empty() {
        args.disks.clone_from(&known);
    }
    let mut leaving = Vec::new();
    for written in &args.disks {
        if let Some(disk) = pool::disk_among(&known, &config, written) {
            leaving.push(disk);
            continue;
        }
        let leftovers = leftovers(&config, &status, written).ok_or_else(|| unknown(written, &args))?;
        output::note(format!("{} is not in the pool, so it needs no removing.", escape_path(written)));
        for folder in leftovers {
            output::note(format!("The pool does not use {}, which was left there.", escape_path(&folder)));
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

/// If `written` is a folder that is surely no disk of the pool, returns the labelled folders that an
/// interrupted removal has left in it. A slip of the finger, or another way to a disk, must not pass for a
/// disk that has been removed, or its owner would go on to pull a drive that is in use.
fn leftovers(config: &Config, status: &Status, written: &Path) -> Option<BTreeSet<PathBuf>> {
    let known = revise::known_disks(config, status, None);
    if known.iter().any(|disk| disk.ends_with(written)) || pool::disk_among(&known, config, written).is_some()
    {
        return None;
    }
    let beside = known.iter().chain([&config.file]).filter_map(|known| Some(known.parent()?.join(written)));
    let folders = beside.chain([pool::absolute(written)]).filter_map(|path| fs::read_dir(path).ok());
    let folders = Some(Vec::from_iter(folders)).filter(|folders| !folders.is_empty())?;
    let ours = folders.into_iter().flatten().flatten().filter(|entry| {
        let identity = parse_folder_name(&entry.file_name().to_string_lossy());
        identity.is_some_and(|(pool, _)| pool.to_string() == status.id)
    });
    let is_unused = |name: &OsStr| {
        status
            .disks
            .iter()
            .all(|disk| disk.state == DiskState::Online && !Path::new(&disk.path).join(name).exists())
    };
    ours.map(|entry| is_unused(&entry.file_name()).then(|| entry.path())).collect()
}

fn unknown(written: &Path, args: &Args) -> Box<dyn Error> {
    let everywhere = if args.fast { "the fast tier" } else { "this pool" };
    let place = args
        .cloud
        .as_ref()
        .map_or(everywhere.into(), |name| format!("the cloud {}", escape(name.as_bytes())));
    let (disk, status) = (escape_path(written), args.pool.command("status"));
    format!("{disk} names no single disk of {place}, so nothing was changed; `{status}` lists the disks")
        .into()
}

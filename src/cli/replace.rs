//! `stratusfs replace`.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use super::exit::Outcome;
use super::pool::{self, PoolArg};
use super::progress::Bar;
use super::{confirm, output, reports, revise};
use crate::config::{Config, ConfigError, Revision};
use crate::daemon::access;
use crate::daemon::request::Job;
use crate::jobs::report::HealReport;
use crate::pool::report::{DiskState, Status};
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
    // If there is no status to be had, the job itself fails and says why.
    let status = access::status(&config).ok();
    let in_pool = |status| pool::disk_among(&revise::known_disks(&config, status, None), &config, &args.disk);
    let old = pool::configured_disk(&config, &args.disk).or_else(|| in_pool(status.as_ref()?));
    let old = old.unwrap_or_else(|| pool::absolute(&args.disk));
    let new = args.new.as_deref().map(pool::absolute);
    let swap = Swap { config: &config, old: &old, new: new.as_ref().unwrap_or(&old) };
    let (old_path, new_path) = (escape_path(swap.old), escape_path(swap.new));

    let job = if status.is_some_and(|status| swap.has_begun(&status)) {
        output::note(format!("The disk at {new_path} has already taken the place of {old_path}."));
        confirm::ask("Finish rebuilding it?", args.yes)?;
        Job::Heal
    } else {
        output::note(format!(
            "This labels the blank disk at {new_path}, and rebuilds on it all that {old_path} held.\n\
             The old disk then no longer belongs to the pool."
        ));
        confirm::ask("Replace it?", args.yes)?;
        Job::Replace { disk: old.clone().into(), new: new.clone().map(Into::into) }
    };

    // A rebuild takes hours, and has work to count only once the pool has recorded the new disk. So that is
    // when the file is written.
    let (bar, written) = (Bar::new("Rebuilding"), OnceCell::new());
    let rebuilt = access::run::<HealReport>(&config, job, &|done_bytes, total_bytes| {
        if total_bytes > 0 {
            written.get_or_init(|| swap.write_file());
        }
        bar.show(done_bytes, total_bytes);
    });
    drop(bar);
    let is_recorded =
        || old != *swap.new && access::status(&config).is_ok_and(|status| swap.has_begun(&status));
    if rebuilt.is_ok() || written.get().is_none() && is_recorded() {
        written.get_or_init(|| swap.write_file());
    }
    let file = escape_path(&config.file);
    let warning = match written.into_inner() {
        Some(Ok(true)) => {
            revise::tell_daemon(&config);
            output::note(format!("{file} now has {new_path} in place of {old_path}."));
            revise::remind_of_systemd(&config);
            None
        }
        Some(Err(error)) => Some(format!(
            "the pool uses {new_path}, but the file could not be changed: {}. \
             Now write {new_path} in place of {old_path} in {file}",
            error.cause
        )),
        Some(Ok(false)) | None => None,
    };
    let mut report = rebuilt.inspect_err(|_| warning.iter().for_each(output::warning))?;
    report.warnings.extend(warning);
    let code = reports::heal(&report, &args.pool, args.json)?;
    report.warnings.iter().for_each(output::warning);
    Ok(code)
}

struct Swap<'a> {
    config: &'a Config,
    old: &'a Path,
    new: &'a Path,
}

impl Swap<'_> {
    /// Whether the pool has recorded this replacement, and either the rebuild or the file is still to be done.
    fn has_begun(&self, status: &Status) -> bool {
        let find = |path: &Path, draining: bool| {
            status.disks.iter().find(|disk| Path::new(&disk.path) == path && disk.draining == draining)
        };
        let Some(successor) = find(self.new, false) else { return false };
        if self.old == self.new {
            // A successor that has failed in its turn is to be replaced anew.
            return find(self.old, true).is_some() && successor.state == DiskState::Online;
        }
        let is_listed = |path: &Path| self.config.disks().any(|disk| disk == path);
        find(self.old, false).is_none()
            && (find(self.old, true).is_some() || is_listed(self.old) && !is_listed(self.new))
    }

    /// Tells whether the file needed changing.
    fn write_file(&self) -> Result<bool, ConfigError> {
        if self.old == self.new {
            return Ok(false);
        }
        let mut revision = Revision::of(self.config)?;
        revision.replace(self.old, self.new)?;
        revision.save().map(|()| revision.is_changed())
    }
}

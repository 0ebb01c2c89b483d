//! What the commands that edit a pool's file have in common.
//!
//! `add` and `remove` plan with a text that is not saved, so a refusal finds the file as it was. They then
//! save it before they change the pool. Cut short in between, they leave an edit that is yet to be applied,
//! which the same command or `apply` finishes.

use std::collections::BTreeSet;
use std::error::Error;
use std::path::{Path, PathBuf};

use super::apply::{self, WideningArgs};
use super::{confirm, output, pool};
use crate::config::{Config, Revision};
use crate::daemon::request::{Edit, Job, Request};
use crate::daemon::{self, access, client};
use crate::jobs::report::ReshapePlan;
use crate::meta::records::FAST_CLOUD;
use crate::pool::report::{Status, Tier};

#[derive(clap::Args)]
pub struct Options {
    /// Show the steps, and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Print the steps as JSON
    #[arg(long)]
    json: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    widening: WideningArgs,
}

impl Options {
    fn edit(&self, config: &Config) -> daemon::Result<Edit> {
        Ok(Edit::of(&config.file)?.with_widening(self.widening.choice()))
    }

    /// Prints a line of the report, or beside it if the report is JSON.
    pub fn say(&self, line: String) {
        if self.json { output::note(line) } else { output::line(line) }
    }
}

/// Prints what applying the revision would do, or fails if the pool would refuse it.
pub fn plan(config: &Config, revision: &Revision, options: &Options) -> Result<ReshapePlan, Box<dyn Error>> {
    let job = Job::PlanProposal { edit: options.edit(config)?, text: revision.text().to_owned() };
    let plan: ReshapePlan = pool::run(config, "Planning", job)?;
    if options.json {
        output::json(&plan)?;
    } else {
        apply::print(&plan);
    }
    Ok(plan)
}

/// Asks, saves the revision and applies it. Returns false for a dry run.
pub fn carry_out(
    config: &Config,
    revision: &Revision,
    plan: &ReshapePlan,
    options: &Options,
) -> Result<bool, Box<dyn Error>> {
    if options.dry_run {
        return Ok(false);
    }
    if plan.steps.is_empty() {
        revision.save()?;
        tell_daemon(config);
        return Ok(true);
    }
    confirm::ask("Apply these steps?", options.yes)?;
    revision.save()?;
    let Err(error) = pool::run::<()>(config, "Reshaping", Job::Reshape(options.edit(config)?)) else {
        return Ok(true);
    };
    let wanted = BTreeSet::from_iter(revision.config().disks().map(PathBuf::as_path));
    let was_refused = access::status(config).is_ok_and(|status| {
        let staying = status.disks.iter().filter(|disk| !disk.draining);
        wanted != staying.map(|disk| Path::new(&disk.path)).collect()
    });
    if !was_refused {
        output::note("The file has the change. Run the same command again to finish it.");
    } else if let Err(failure) = revision.revert() {
        output::warning(format!("the edit could not be taken back: {failure}"));
    }
    Err(error.into())
}

/// The paths of the disks in the file or in the pool, in one cloud or all.
pub fn known_disks(config: &Config, status: &Status, cloud: Option<&str>) -> Vec<PathBuf> {
    let listed = config.disks_by_cloud().map(|(cloud, disk)| (cloud, disk.clone()));
    let all = listed.chain(status.disks.iter().map(|disk| {
        (if disk.tier == Tier::Fast { FAST_CLOUD } else { &disk.cloud[..] }, PathBuf::from(&disk.path))
    }));
    let wanted = all.filter(|(name, _)| cloud.is_none_or(|cloud| cloud == *name));
    Vec::from_iter(BTreeSet::from_iter(wanted.map(|(_, disk)| disk)))
}

/// Has a mounted pool read its file again. If that fails, `status` merely goes on warning that the two
/// differ until the next mount.
pub fn tell_daemon(config: &Config) {
    if let (Ok(Some(daemon)), Ok(edit)) = (client::find(config), Edit::of(&config.file)) {
        let _ = daemon.ask::<()>(&Request::Job(Job::Reread(edit)), &|_, _| ());
    }
}

/// The generator orders a pool's shutdown against the drives that its file named when systemd last loaded.
pub fn remind_of_systemd(config: &Config) {
    if config.file.starts_with("/etc/stratusfs") && Path::new("/run/systemd/system").exists() {
        output::note("So that systemd knows of the new drive at shutdown, run: systemctl daemon-reload");
    }
}

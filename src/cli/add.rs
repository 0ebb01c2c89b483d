//! `stratusfs add`.

use std::error::Error;
use std::path::PathBuf;

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg, shell_word};
use super::revise::{self, Options};
use crate::config::{Config, Revision};
use crate::daemon::access;
use crate::jobs::report::ReshapePlan;
use crate::pool::report::DiskState;
use crate::text::{escape, escape_path, size};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The new disks: one folder for each drive
    #[arg(required = true, value_name = "DISK", value_hint = clap::ValueHint::DirPath)]
    disks: Vec<PathBuf>,
    /// The cloud that they join, if the pool has several
    #[arg(long, value_name = "NAME")]
    cloud: Option<String>,
    /// They are SSD folders for the fast tier, which needs two or more
    #[arg(long, conflicts_with = "cloud")]
    fast: bool,
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let disks: Vec<_> = args.disks.iter().map(|disk| pool::absolute(disk)).collect();
    check_none_is_away(&config, &disks, &args.pool)?;
    let mut revision = Revision::of(&config)?;
    if args.fast {
        revision.add_fast(&disks)?;
    } else {
        disks.iter().try_for_each(|disk| revision.add(disk, args.cloud.as_deref()))?;
    }
    let plan = revise::plan(&config, &revision, &args.options)?;
    if let Some(limits) = limits_of_fixed_code(revision.config(), &plan).filter(|_| !args.fast) {
        args.options.say(limits);
    }
    if revise::carry_out(&config, &revision, &plan, &args.options)? {
        let disks: Vec<_> = disks.iter().map(|disk| escape_path(disk)).collect();
        args.options.say(format!("Done: the pool has {}.", disks.join(", ")));
        if revision.is_changed() {
            revise::remind_of_systemd(&config);
        }
    }
    Ok(exit::SUCCESS)
}

/// A blank drive at the path of a dead one changes nothing in the file, and must not pass for added.
fn check_none_is_away(config: &Config, disks: &[PathBuf], pool: &PoolArg) -> Result<(), Box<dyn Error>> {
    if !config.disks().any(|listed| disks.contains(listed)) {
        return Ok(());
    }
    let known = access::status(config)?.disks;
    let away = known.iter().filter(|disk| disk.state != DiskState::Online && !disk.draining);
    let Some(disk) = away.map(|disk| &disk.path).find(|path| disks.contains(&PathBuf::from(path))) else {
        return Ok(());
    };
    Err(format!(
        "nothing was changed: the pool already has a disk at {}, which is not online; bring it back, \
         or put a blank drive there and run: {} {}",
        escape(disk.as_bytes()),
        pool.command("replace"),
        shell_word(disk)
    )
    .into())
}

/// People expect a new drive to widen the stripes, as it would in a RAID.
fn limits_of_fixed_code(config: &Config, plan: &ReshapePlan) -> Option<String> {
    (!config.auto_width && !plan.steps.is_empty() && plan.before.code == plan.after.code).then(|| {
        let room = match plan.before.usable.usable_bytes.zip(plan.after.usable.usable_bytes) {
            Some((before, after)) if after > before => format!("{} more room", size(after - before)),
            Some(_) => "no more room, since other disks fill first".into(),
            None => "room, as far as the other disks can match it".into(),
        };
        let choices = if config.clouds.len() == 1 { " (to a wider one, or to data = \"auto\")" } else { "" };
        format!(
            "This brings a place to rebuild a lost disk, and {room}.\n\
             It does not widen the code, which is fixed: each byte still takes {:.2}, and it survives no more losses.\n\
             For that, change the code in the file{choices}, and run `stratusfs apply`.",
            plan.after.overhead
        )
    })
}

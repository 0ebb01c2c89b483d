//! `stratusfs mount`.

use std::path::PathBuf;

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use crate::daemon::launch::{self, LogTo};
use crate::daemon::options::{Options, Restriction};
use crate::daemon::{flags, mounts};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Stay in the foreground, and log to standard error or the journal
    #[arg(short, long)]
    foreground: bool,
    /// Take no writes
    #[arg(short, long)]
    read_only: bool,
    /// Mount writable though too few disks are here to rule out a newer state on the others
    #[arg(long)]
    force: bool,
    /// Wait up to `wait_for_disks` for drives that are not there yet
    #[arg(long)]
    wait: bool,
    /// Mount here instead of at the configured mountpoint
    #[arg(long, value_name = "DIR")]
    mountpoint: Option<PathBuf>,
    /// Mount only this snapshot, read-only and with its files' own inode numbers; the pool may be mounted or not
    #[arg(long, value_name = "NAME", requires = "mountpoint", conflicts_with = "force")]
    snapshot: Option<String>,
    /// This process is the daemon that another `mount` started
    #[arg(long, hide = true)]
    detached: Option<LogTo>,
    /// For mount.stratusfs: the source as mount(8) spells it
    #[arg(long, hide = true)]
    source: Option<String>,
    /// For mount.stratusfs: a flag that the mount has from the start
    #[arg(long, hide = true, value_delimiter = ',')]
    restrict: Vec<Restriction>,
    /// For mount.stratusfs: POOL is a folder that has just been remounted; wait for its pool to follow
    #[arg(long, hide = true)]
    remounted: bool,
}

pub fn run(args: Args) -> Outcome {
    if args.remounted {
        flags::await_remount(&mounts::real_path(args.pool.name.as_ref()), args.read_only)?;
        return Ok(exit::SUCCESS);
    }
    let mut config = args.pool.load()?;
    if let Some(mountpoint) = &args.mountpoint {
        config.mountpoint = pool::absolute(mountpoint);
    }
    let options = Options {
        read_only: args.read_only || args.snapshot.is_some(),
        force: args.force,
        wait: args.wait,
        source: args.source,
        restrictions: args.restrict,
        snapshot: args.snapshot,
    };
    if options.snapshot.is_some()
        && args.detached.is_none()
        && let Some(warnings) = launch::beside_the_pool(&config, &options)?
    {
        warnings.into_iter().for_each(output::warning);
        return Ok(exit::SUCCESS);
    }
    if args.foreground || args.detached.is_some() {
        return Ok(launch::in_this_process(&config, options, args.detached)
            .map_or(exit::FAILURE, |()| exit::SUCCESS));
    }
    launch::in_background(&config, options)?.into_iter().for_each(output::warning);
    Ok(exit::SUCCESS)
}

//! `stratusfs umount`.

use super::exit::{self, Outcome};
use super::output;
use super::pool::{PoolArg, Target};
use crate::daemon::request::Phase;
use crate::daemon::{client, mounts};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Unmount even while programs use it; what they have written is kept, and their next calls fail
    #[arg(long)]
    force: bool,
    /// POOL is a folder that umount(8) has just unmounted: if that ends its daemon, wait for it
    #[arg(long, hide = true)]
    settle: bool,
}

pub fn run(args: Args) -> Outcome {
    if args.settle {
        client::settle(&mounts::real_path(args.pool.name.as_ref()))?;
        return Ok(exit::SUCCESS);
    }
    let (daemon, mountpoint) = match args.pool.as_mountpoint()? {
        Some(mountpoint) => (client::find_by_path(&mountpoint)?, mountpoint),
        None => match args.pool.target()? {
            Target::Configured(config) => (client::find(&config)?, mounts::real_path(&config.mountpoint)),
            Target::Daemon(daemon) => (Some(daemon), Default::default()),
        },
    };
    match daemon.filter(|holder| holder.greeting.phase != Phase::Command) {
        Some(daemon) => daemon.unmount(args.force)?,
        None if mounts::unmount_snapshot(&mountpoint, args.force)? => {}
        None if mounts::clear_dead(&mountpoint)? => {
            output::warning(
                "the daemon had died, and its mount is now cleared; the pool is as of its last commit",
            );
        }
        None => output::note("The pool is not mounted."),
    }
    Ok(exit::SUCCESS)
}

//! `stratusfs init`.

use super::exit::{self, Outcome};
use super::output;
use super::pool::PoolArg;
use crate::{pool, text};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    pool::init(&config)?.into_iter().for_each(output::warning);
    let disks = config.disks().count() as u64;
    let name = text::escape(config.name.as_bytes());
    output::line(format!("Labelled {} for the pool {name}.", output::count(disks, "disk")));
    output::line(format!("Next: {}", args.pool.command("mount")));
    Ok(exit::SUCCESS)
}

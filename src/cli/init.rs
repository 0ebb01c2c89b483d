//! `stratusfs init`.

use super::exit::{self, Outcome};
use super::pool::PoolArg;
use super::{output, passphrase};
use crate::pool::keys;
use crate::{pool, text};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    if config.encryption.is_some() {
        passphrase::first_key(&config)?;
    } else if keys::given().is_some() {
        return Err(
            "nothing was changed: --key-file is given, but the file has no [encryption]; add that".into()
        );
    }
    pool::init(&config)?.into_iter().for_each(output::warning);
    let disks = config.disks().count() as u64;
    let name = text::escape(config.name.as_bytes());
    output::line(format!("Labelled {} for the pool {name}.", output::count(disks, "disk")));
    if config.encryption.is_some() {
        output::line("The pool is encrypted.");
        keys::warnings_for(&config).into_iter().chain([keys::LOST_KEY.into()]).for_each(output::warning);
    }
    output::line(format!("Next: {}", args.pool.command("mount")));
    Ok(exit::SUCCESS)
}

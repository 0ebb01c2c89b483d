//! `stratusfs receive`.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal};
use std::os::fd::AsFd;

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg};
use super::{confirm, output};
use crate::config::Config;
use crate::daemon::pipe;
use crate::daemon::request::Job;
use crate::jobs::transfer::Received;
use crate::text::escape;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Only print the token for `send --resume`, or nothing if no transfer has stopped halfway
    #[arg(long, conflicts_with = "abort")]
    token: bool,
    /// Only free what has arrived of a transfer that stopped halfway
    #[arg(long)]
    abort: bool,
    /// With --abort: do not ask
    #[arg(short, long)]
    yes: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    if args.token {
        pool::run::<Option<String>>(&config, "Looking", Job::ResumeToken)?
            .inspect(|token| output::line(token));
    } else if args.abort {
        confirm::ask("Delete what has arrived of the unfinished transfer?", args.yes)?;
        let had_any: bool = pool::run(&config, "Freeing", Job::AbortReceive)?;
        output::line(if had_any { "Freed what had arrived." } else { "No transfer is unfinished." });
    } else {
        return receive(&config);
    }
    Ok(exit::SUCCESS)
}

fn receive(config: &Config) -> Outcome {
    if io::stdin().is_terminal() {
        return Err(
            "a stream does not come from a terminal; pipe `stratusfs send` or a file into this".into()
        );
    }
    let ((job_end, to_job), mut input) =
        (pipe::pipe()?, File::from(io::stdin().as_fd().try_clone_to_owned()?));
    pipe::widen(&input);
    // Nobody waits for this thread, since a job that refuses the stream reads no more of it.
    std::thread::Builder::new().spawn(move || {
        let mut to_job = File::from(to_job);
        match io::copy(&mut input, &mut to_job) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                output::error(format!("standard input cannot be read: {error}"));
            }
            _ => {}
        }
    })?;
    let Received { name } = pool::run_counting(config, "Receiving", Job::Receive { pipe: job_end.into() })?;
    output::line(format!("Received the snapshot {}.", escape(name.as_bytes())));
    Ok(exit::SUCCESS)
}

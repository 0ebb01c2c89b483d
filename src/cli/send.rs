//! `stratusfs send`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use super::exit::{self, Outcome};
use super::output;
use super::pool::{self, PoolArg};
use crate::daemon::pipe;
use crate::daemon::request::Job;
use crate::jobs::transfer::{SendRequest, Sent};
use crate::text::{escape, size};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// The snapshot to send
    name: String,
    /// Send only what has changed since this snapshot, which the receiver has
    #[arg(long, value_name = "BASE")]
    since: Option<String>,
    /// Go on where a transfer stopped, by the token that `stratusfs receive` gave
    #[arg(long, value_name = "TOKEN")]
    resume: Option<String>,
}

pub fn run(Args { pool, name, since, resume }: Args) -> Outcome {
    if io::stdout().is_terminal() {
        return Err(
            "a stream is not for a terminal; pipe it to `stratusfs receive`, or redirect it to a file".into(),
        );
    }
    let (config, shown) = (pool.load()?, escape(name.as_bytes()));
    let ((from_job, job_end), mut out) =
        (pipe::pipe()?, File::from(io::stdout().as_fd().try_clone_to_owned()?));
    pipe::widen(&out);
    let relay = std::thread::Builder::new().spawn(move || io::copy(&mut File::from(from_job), &mut out))?;
    let job = Job::Send { request: SendRequest { name, base: since, token: resume }, pipe: job_end.into() };
    let sent = pool::run_counting::<Sent>(&config, "Sending", job);
    // After a failure, a reader that has stalled must not keep the command from ending.
    if (sent.is_ok() || relay.is_finished())
        && let Ok(Err(error)) = relay.join()
    {
        return Err(
            format!("the stream was not written to its end: {error}; see to whatever reads it").into()
        );
    }
    let Sent { stream_bytes, warnings } = sent?;
    warnings.iter().for_each(output::warning);
    if io::stderr().is_terminal() {
        output::note(format!("Sent {shown} in {}.", size(stream_bytes)));
    }
    Ok(exit::SUCCESS)
}

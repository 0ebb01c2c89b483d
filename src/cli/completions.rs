//! `stratusfs completions`.

use super::exit::{self, Outcome};
use super::output;

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write them for
    shell: clap_complete::Shell,
}

/// `program` describes every command and flag.
pub fn run(args: Args, mut program: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut program, "stratusfs", &mut script);
    output::text(String::from_utf8_lossy(&script));
    Ok(exit::SUCCESS)
}

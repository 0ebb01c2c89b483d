//! `stratusfs completions`.

use clap::CommandFactory;

use super::{Cli, Outcome, exit, output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell to write them for
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "stratusfs", &mut script);
    output::text(String::from_utf8_lossy(&script));
    Ok(exit::SUCCESS)
}

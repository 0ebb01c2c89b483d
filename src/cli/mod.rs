//! The commands. They print, and decide nothing.

pub mod output;

mod codes;
mod completions;
mod new;
mod plan;
mod table;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// What a command ends with: its exit code, or an error that exits with [`exit::FAILURE`].
pub type Outcome = Result<u8, Box<dyn std::error::Error>>;

/// Exit codes. Scripts rely on them.
pub mod exit {
    pub const SUCCESS: u8 = 0;
    pub const FAILURE: u8 = 1;
    pub const USAGE: u8 = 2;
    pub const DEGRADED: u8 = 3;
    pub const DAMAGED: u8 = 4;
}

/// An erasure-coded filesystem for storage boxes
#[derive(Parser)]
#[command(name = "stratusfs", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the preset codes, or rank those that fit your disks
    Codes(codes::Args),
    /// Draw and rate a configuration, without touching its disks
    Plan(plan::Args),
    /// Write a configuration for some disks, with a code that suits them
    New(new::Args),
    /// Print completions for a shell
    Completions(completions::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Codes(args) => codes::run(args),
            Self::Plan(args) => plan::run(args),
            Self::New(args) => new::run(args),
            Self::Completions(args) => completions::run(args),
        }
    }
}

pub fn main() -> ExitCode {
    let outcome = Cli::parse().command.run().and_then(|code| Ok(output::finish().map(|()| code)?));
    ExitCode::from(outcome.unwrap_or_else(|error| {
        output::error(error);
        exit::FAILURE
    }))
}

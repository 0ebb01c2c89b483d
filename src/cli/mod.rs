//! The commands, one to a file. They parse arguments, ask, and print, and decide nothing about a pool.
//!
//! Reports go to standard output and all else to standard error, always through [`output`]. Every command
//! ends with one of the codes in `exit.rs`.

pub mod output;

mod absorb;
mod add;
mod apply;
mod buckets;
mod clear;
mod codes;
mod completions;
mod confirm;
mod damaged;
mod demo;
mod destroy;
mod drill;
mod exit;
mod explain;
mod extract;
mod flush;
mod gc;
mod generator;
mod heal;
mod help;
mod history;
mod import;
mod init;
mod key;
mod list;
mod manual;
mod mount;
mod new;
mod offline;
mod online;
mod passphrase;
mod plan;
mod pool;
mod progress;
mod receive;
mod remove;
mod repair;
mod replace;
mod reports;
mod revise;
mod scrub;
mod send;
mod snapshot;
mod status;
mod table;
mod umount;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::exit::Outcome;
use crate::daemon::{launch, logging};
use crate::pool::keys;

const AFTER_HELP: &str = "\
POOL is a configuration file, or the name of one in /etc/stratusfs or ~/.config/stratusfs.
Exit codes: 0 success, 1 failure, 2 usage, 3 degraded, 4 some data is or would be unreadable.";

/// An erasure-coded filesystem for storage boxes
#[derive(Parser)]
#[command(name = "stratusfs", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The key of an encrypted pool, in place of the configured one; - is the standard input
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    key_file: Option<PathBuf>,
}

// `--help` shows a command only if `help.rs` has it in a group.
#[derive(Subcommand)]
enum Command {
    /// Try it out on a throwaway pool that loses disks
    Demo(demo::Args),
    /// List the preset codes, or rank those that fit your disks
    Codes(codes::Args),
    /// Draw and rate a configuration, without touching its disks
    Plan(plan::Args),
    /// Write a configuration for some disks, with a code that suits them
    New(new::Args),
    /// Label the disks of a new pool
    Init(init::Args),
    /// Move folders into a pool, also from its own drives
    Absorb(absorb::Args),
    /// Mount a pool, and return once it is mounted
    Mount(mount::Args),
    /// Unmount a pool, and return once everything is durable
    #[command(visible_alias = "unmount")]
    Umount(umount::Args),
    /// Show health, margin, disks, space and jobs
    Status(status::Args),
    /// List the pools that are configured here, with their health and space
    List(list::Args),
    /// Show what has happened to a pool and its disks
    History(history::Args),
    /// Reset the lasting error counts of one disk, or of all
    Clear(clear::Args),
    /// Show where a file's bytes are, and how they would be read now
    Explain(explain::Args),
    /// Take, list, compare, restore, hold and delete snapshots
    Snapshot(snapshot::Args),
    /// Write a snapshot, or its changes since another, as a stream
    Send(send::Args),
    /// Make a snapshot from a stream, and give the pool its files
    Receive(receive::Args),
    /// Rebuild what is known to be missing
    Heal(heal::Args),
    /// Verify everything, and repair what is damaged
    Scrub(scrub::Args),
    /// Make a pool whose journal has lost changes writable again, after saying what is lost
    Repair(repair::Args),
    /// Reclaim the space of deleted and overwritten data
    Gc(gc::Args),
    /// Move all that waits on the fast disks on to the slow ones
    Flush(flush::Args),
    /// List the files and byte ranges that cannot be read
    Damaged(damaged::Args),
    /// Read the pool as if some disks or clouds were gone
    Drill(drill::Args),
    /// Let go of a disk for maintenance
    Offline(offline::Args),
    /// Take back a disk that is offline
    Online(online::Args),
    /// Add disks to a pool and to its configuration
    Add(add::Args),
    /// Empty disks, and take them out of a pool and its configuration
    Remove(remove::Args),
    /// Rebuild a disk onto a blank one
    Replace(replace::Args),
    /// Make a pool match its edited configuration
    Apply(apply::Args),
    /// Make a key, or list and change those of an encrypted pool
    Key(key::Args),
    /// Copy the files out of a pool's disks, with no mount or configuration
    Extract(extract::Args),
    /// Write a lost configuration from what a pool's disks record
    Import(import::Args),
    /// Delete a pool's folders and state, with every file in it
    Destroy(destroy::Args),
    /// Write the man pages
    #[command(hide = true)]
    Manual(manual::Args),
    /// Order the systemd units of all pools against their drives
    #[command(hide = true)]
    Generator(generator::Args),
    /// Print completions for a shell
    Completions(completions::Args),
}

impl Command {
    /// Reads the key that was named, and settles how one is asked for if that should be needed.
    fn prepare_key(&self, key_file: Option<PathBuf>) -> Result<(), String> {
        match self {
            // These do without a key, and scripts and timers run them.
            Self::Status(_) | Self::List(_) | Self::Destroy(_) => {}
            Self::Mount(_) => keys::ask_with(passphrase::ask_on_terminal_or_through_systemd),
            _ => keys::ask_with(passphrase::ask_on_terminal),
        }
        key_file.map_or(Ok(()), |file| passphrase::use_file(&file))
    }

    fn run(self) -> Outcome {
        match self {
            Self::Codes(args) => codes::run(args),
            Self::Plan(args) => plan::run(args),
            Self::New(args) => new::run(args),
            Self::Demo(args) => demo::run(args),
            Self::Init(args) => init::run(args),
            Self::Absorb(args) => absorb::run(args),
            Self::Mount(args) => mount::run(args),
            Self::Umount(args) => umount::run(args),
            Self::Status(args) => status::run(args),
            Self::List(args) => list::run(args),
            Self::History(args) => history::run(args),
            Self::Clear(args) => clear::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Snapshot(args) => snapshot::run(args),
            Self::Send(args) => send::run(args),
            Self::Receive(args) => receive::run(args),
            Self::Heal(args) => heal::run(args),
            Self::Scrub(args) => scrub::run(args),
            Self::Repair(args) => repair::run(args),
            Self::Gc(args) => gc::run(args),
            Self::Flush(args) => flush::run(args),
            Self::Damaged(args) => damaged::run(args),
            Self::Drill(args) => drill::run(args),
            Self::Offline(args) => offline::run(args),
            Self::Online(args) => online::run(args),
            Self::Add(args) => add::run(args),
            Self::Remove(args) => remove::run(args),
            Self::Replace(args) => replace::run(args),
            Self::Apply(args) => apply::run(args),
            Self::Key(args) => key::run(args),
            Self::Extract(args) => extract::run(args),
            Self::Import(args) => import::run(args),
            Self::Destroy(args) => destroy::run(args),
            Self::Manual(args) => manual::run(args, Cli::command()),
            Self::Generator(args) => generator::run(args),
            Self::Completions(args) => completions::run(args, Cli::command()),
        }
    }
}

pub fn main() -> ExitCode {
    let mut program = help::grouped(Cli::command());
    let parsed = Cli::from_arg_matches(&program.get_matches_mut());
    let Cli { command, key_file } = parsed.unwrap_or_else(|error| error.format(&mut program).exit());
    logging::start();
    progress::show_rebuilds_of_the_index();
    launch::raise_open_file_limit();
    let keyed = command.prepare_key(key_file).map_err(Into::into);
    let outcome = keyed.and_then(|()| command.run()).and_then(|code| Ok(output::finish().map(|()| code)?));
    log::logger().flush();
    ExitCode::from(outcome.unwrap_or_else(|error| {
        output::error(error);
        exit::FAILURE
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn help_shows_each_command_in_one_group() {
        let mut program = help::grouped(Cli::command());
        let help = program.render_help().to_string();
        for command in program.get_subcommands() {
            let lines = help.lines().filter(|line| line.starts_with(&format!("  {} ", command.get_name())));
            assert_eq!(
                lines.count(),
                usize::from(!command.is_hide_set()),
                "{} in\n{help}",
                command.get_name()
            );
        }
    }
}

//! `stratusfs snapshot`.

use super::exit::{self, Outcome};
use super::pool::{self, PoolArg};
use super::{confirm, output, table};
use crate::daemon::request::Job;
use crate::daemon::snapshot::SnapshotJob;
use crate::jobs::diff::Difference;
use crate::jobs::rollback::Restored;
use crate::jobs::snapshot::{Created, Listed};
use crate::text::{escape, size};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Take a snapshot of the whole pool
    Create {
        #[command(flatten)]
        pool: PoolArg,
        /// By default the time in UTC, as in 2026-12-24T190000Z
        name: Option<String>,
        /// Print the new snapshot as JSON
        #[arg(long)]
        json: bool,
    },
    /// List the snapshots, with what deleting each would free
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print the snapshots as a JSON array
        #[arg(long)]
        json: bool,
    },
    /// List what has changed since a snapshot, or between two
    Diff {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshot to start from
        from: String,
        /// The snapshot to compare with; by default the files as they are now
        to: Option<String>,
        /// Print the changes as a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Put the whole pool back as it was in a snapshot, in a way that can be undone
    Restore {
        #[command(flatten)]
        named: Named,
        /// Print the snapshot that undoes it as JSON
        #[arg(long)]
        json: bool,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// Delete snapshots, and free what only they hold
    Delete {
        #[command(flatten)]
        pool: PoolArg,
        /// The snapshots to delete: all of them, or none if one is held or unknown
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// Keep a snapshot from being deleted, by hand or by the schedule
    Hold(Named),
    /// Let a snapshot be deleted again
    Release(Named),
}

#[derive(clap::Args)]
struct Named {
    #[command(flatten)]
    pool: PoolArg,
    /// The snapshot's name
    name: String,
}

pub fn run(args: Args) -> Outcome {
    match args.action {
        Action::Create { pool, name, json } => create(&pool, name, json),
        Action::List { pool, json } => list(&pool, json),
        Action::Diff { pool, from, to, json } => diff(&pool, from, to, json),
        Action::Restore { named, json, yes } => restore(named, json, yes),
        Action::Delete { pool, names, yes } => delete(&pool, names, yes),
        Action::Hold(named) => set_hold(named, true),
        Action::Release(named) => set_hold(named, false),
    }
}

fn create(pool: &PoolArg, name: Option<String>, json: bool) -> Outcome {
    let created: Created = pool::run(&pool.load()?, "Taking", Job::Snapshot(SnapshotJob::Create { name }))?;
    created.warnings.iter().for_each(output::warning);
    if json {
        output::json(&created)?;
    } else {
        let place = created.path.map(|path| format!(", which is at {} in the pool", escape(path.as_bytes())));
        output::line(format!(
            "Took the snapshot {}{}.",
            escape(created.name.as_bytes()),
            place.unwrap_or_default()
        ));
    }
    Ok(exit::SUCCESS)
}

fn list(pool: &PoolArg, json: bool) -> Outcome {
    let snapshots: Vec<Listed> = pool::run(&pool.load()?, "Counting", Job::Snapshot(SnapshotJob::List))?;
    if json {
        output::json(&snapshots)?;
    } else if snapshots.is_empty() {
        output::line(format!("There are no snapshots. Take one with `{}`.", pool.command("snapshot create")));
    } else {
        let row = |Listed { name, created, held, exclusive_bytes }| {
            let created = jiff::Timestamp::from_second(created).unwrap_or_default().to_string();
            vec![escape(name.as_bytes()), created, table::yes_or_no(held), size(exclusive_bytes)]
        };
        let heading = ["Name", "Created (UTC)", "Held", "Deleting frees"].map(String::from).into();
        table::print("", &Vec::from_iter([heading].into_iter().chain(snapshots.into_iter().map(row))));
    }
    Ok(exit::SUCCESS)
}

fn diff(pool: &PoolArg, from: String, to: Option<String>, json: bool) -> Outcome {
    let found: Vec<Difference> =
        pool::run(&pool.load()?, "Comparing", Job::Snapshot(SnapshotJob::Diff { from, to }))?;
    if json {
        output::json(&found)?;
    } else {
        let line = |Difference { path, change, from }| {
            let from = from.map(|from| from + "\t").unwrap_or_default();
            format!("{}\t{from}{path}\n", format!("{change:?}").to_lowercase())
        };
        output::text(String::from_iter(found.into_iter().map(line)));
    }
    Ok(exit::SUCCESS)
}

fn restore(Named { pool, name }: Named, json: bool, yes: bool) -> Outcome {
    let (config, shown) = (pool.load()?, escape(name.as_bytes()));
    confirm::ask(
        &format!("Put every file back as it was in {shown}? A snapshot will keep them as they are now."),
        yes,
    )?;
    let restored: Restored = pool::run(&config, "Restoring", Job::Snapshot(SnapshotJob::Restore { name }))?;
    match &restored.undo {
        _ if json => output::json(&restored)?,
        None => output::line(format!("The pool is as it was in {shown} already.")),
        Some(undo) => {
            let command = format!("{} {}", pool.command("snapshot restore"), pool::shell_word(undo));
            output::line(format!("The pool is as it was in {shown}. To undo that, run `{command}`."));
        }
    }
    Ok(exit::SUCCESS)
}

fn delete(pool: &PoolArg, mut names: Vec<String>, yes: bool) -> Outcome {
    let config = pool.load()?;
    names.sort_unstable();
    names.dedup();
    let which = match &names[..] {
        [name] => format!("the snapshot {}", escape(name.as_bytes())),
        names => format!("{} snapshots", names.len()),
    };
    confirm::ask(&format!("Delete {which} for good?"), yes)?;
    pool::run::<()>(&config, "Deleting", Job::Snapshot(SnapshotJob::Delete { names }))?;
    output::line(format!("Deleted {which}."));
    Ok(exit::SUCCESS)
}

fn set_hold(Named { pool, name }: Named, is_on: bool) -> Outcome {
    let shown = escape(name.as_bytes());
    pool::run::<()>(&pool.load()?, "Saving", Job::Snapshot(SnapshotJob::Hold { name, is_on }))?;
    output::line(format!("The snapshot {shown} is {}.", if is_on { "held" } else { "not held" }));
    Ok(exit::SUCCESS)
}

//! `stratusfs list`: the pools that are configured on this machine, one to a line.

use std::path::{Path, PathBuf};
use std::thread;

use serde::Serialize;

use super::exit::{self, Outcome};
use super::output::{self, count};
use super::pool::PoolArg;
use super::table;
use crate::config;
use crate::daemon::change::name;
use crate::pool::report::{DiskState, Health, Space, Status};
use crate::text::{escape, escape_path, size};

#[derive(clap::Args)]
pub struct Args {
    /// Print the pools as a JSON array
    #[arg(long)]
    json: bool,
}

/// Field names are the `--json` output. A pool that could not be looked at has an `error`, and no figures.
#[derive(Default, Serialize)]
pub struct Listed {
    /// What commands take as POOL.
    name: String,
    /// The name in the configuration, as in `status`.
    pool: Option<String>,
    file: String,
    mounted: bool,
    pub health: Option<Health>,
    margin: Option<usize>,
    disks: Option<usize>,
    disks_online: Option<usize>,
    space: Option<Space>,
    warnings: Vec<String>,
    error: Option<String>,
}

pub fn run(args: Args) -> Outcome {
    print(&look_at(&config::configured()?), args.json)?;
    Ok(exit::SUCCESS)
}

/// Looks at all pools at once, so that hung drives are waited for only once.
pub fn look_at(files: &[PathBuf]) -> Vec<Listed> {
    let look = |file: &Path| {
        let status = PoolArg { name: file.to_string_lossy().into_owned() }.status();
        Listed::new(file, status.map_err(|error| error.to_string()))
    };
    thread::scope(|scope| {
        let looks: Vec<_> = files.iter().map(|file| scope.spawn(|| look(file))).collect();
        looks
            .into_iter()
            .map(|look| look.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

pub fn print(pools: &[Listed], json: bool) -> serde_json::Result<()> {
    if json {
        return output::json(&pools);
    }
    if pools.is_empty() {
        output::line(none_configured());
        return Ok(());
    }
    let heading =
        ["Pool", "Health", "Margin", "Online", "Files", "Available", "State"].map(String::from).into();
    table::print("", &Vec::from_iter([heading].into_iter().chain(pools.iter().map(Listed::row))));
    pools.iter().filter_map(|pool| pool.error.as_ref()).for_each(output::warning);
    Ok(())
}

/// What commands call the pool whose configuration is `file`, in one of the usual folders.
pub fn name_of(file: &Path) -> String {
    file.file_stem().unwrap_or_default().to_string_lossy().into_owned()
}

pub fn none_configured() -> String {
    let folders: Vec<_> = config::folders().iter().map(|folder| escape_path(folder)).collect();
    format!("no pool is configured in {}; write one with `stratusfs new`", folders.join(" or "))
}

impl Listed {
    fn new(file: &Path, status: Result<Status, String>) -> Self {
        let known =
            Self { name: name_of(file), file: file.to_string_lossy().into_owned(), ..Self::default() };
        match status {
            Err(error) => Self { error: Some(error), ..known },
            Ok(status) => Self {
                pool: Some(status.pool),
                mounted: status.mounted,
                health: Some(status.health),
                margin: Some(status.margin),
                disks: Some(status.disks.len()),
                disks_online: Some(
                    status.disks.iter().filter(|disk| disk.state == DiskState::Online).count(),
                ),
                // With no disk found, the code is unknown, and so is the space.
                space: (!status.code.is_empty()).then_some(status.space),
                warnings: status.warnings,
                ..known
            },
        }
    }

    fn row(&self) -> Vec<String> {
        let mut state = if self.mounted { "mounted" } else { "not mounted" }.to_owned();
        if !self.warnings.is_empty() {
            state += &format!(", {}", count(self.warnings.len() as u64, "warning"));
        }
        let cells = [
            Some(escape(self.name.as_bytes())),
            Some(self.health.map_or_else(|| "unknown".into(), name)),
            self.margin.map(|margin| margin.to_string()),
            self.disks_online.zip(self.disks).map(|(online, all)| format!("{online} of {all}")),
            self.space.map(|space| size(space.live)),
            self.space.map(|space| size(space.available)),
            self.error.is_none().then_some(state),
        ];
        cells.map(|cell| cell.unwrap_or_else(|| "-".into())).into()
    }
}

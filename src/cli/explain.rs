//! `stratusfs explain`.

use std::path::{Path, PathBuf};

use super::exit::{self, Outcome};
use super::output::{self, Style, count, paint};
use super::pool::{self, PoolArg};
use crate::daemon::request::Job;
use crate::daemon::{client, mounts};
use crate::pool::report::{ExplainedSegment, Explanation, Tier};
use crate::text::{escape, size};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// A path below the mountpoint, or one that starts at the pool's root
    file: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let config = args.pool.load()?;
    let running = client::find(&config)?.map(|daemon| PathBuf::from(daemon.greeting.mountpoint));
    let path = path_in_pool(&args.file, running.as_ref().unwrap_or(&config.mountpoint));
    let explanation: Explanation = pool::run(&config, "Looking", Job::Explain { path: path.into() })?;
    if args.json {
        output::json(&explanation)?;
    } else {
        let segments = count(explanation.segments.len() as u64, "segment");
        output::line(format!("{}: {}, in {segments}", explanation.path, size(explanation.size)));
        explanation.segments.iter().for_each(print);
    }
    Ok(exit::SUCCESS)
}

fn path_in_pool(file: &Path, mountpoint: &Path) -> PathBuf {
    let (real, written) = (mounts::real_path(file), pool::absolute(file));
    let below =
        real.strip_prefix(mounts::real_path(mountpoint)).or_else(|_| written.strip_prefix(mountpoint));
    pool::absolute(&Path::new("/").join(below.unwrap_or(file)))
}

fn print(part: &ExplainedSegment) {
    output::line(format!(
        "\nsegment {} ({}): {} in {}, from offset {}",
        part.segment,
        part.code,
        size(part.bytes),
        count(part.extents, "extent"),
        part.offset
    ));
    if part.tier == Tier::Fast {
        output::line("  waits on the fast disks, which alone protect it until it moves on");
    }
    let style = match part.level.as_str() {
        "direct" => Style::Green,
        "unreadable" => Style::Red,
        _ => Style::Yellow,
    };
    let sources = count(part.reads_from.len() as u64, "disk");
    output::line(format!("  read now: {}, from {sources} (*)", paint(style, &part.level)));
    for (node, disk) in part.disks.iter().enumerate() {
        let Some(disk) = disk else { continue };
        let mark = if part.reads_from.contains(disk) { '*' } else { ' ' };
        output::line(format!("  {mark} node {node:<3} {}", escape(disk.as_bytes())));
    }
}

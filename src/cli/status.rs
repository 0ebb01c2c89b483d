//! `stratusfs status`: the pool cloud by cloud, then a verdict and the next command to run.

use std::thread;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use indicatif::HumanDuration;

use super::exit::{self, Outcome};
use super::output::{self, Style, count, paint};
use super::pool::{PoolArg, shell_word};
use super::{list, reports};
use crate::config;
use crate::daemon::change::name;
use crate::disk::Traffic;
use crate::disk::bucket::Bucket;
use crate::pool::report::{DiskState, DiskStatus, Health, Status};
use crate::text::{escape, size};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A scrub counts as overdue after this long. The packaged timer gets through the pool in four weeks.
const SCRUB_OVERDUE: Duration = Duration::from_secs(45 * 24 * 3600);

#[derive(clap::Args)]
pub struct Args {
    /// The pool's name, its configuration file, or where it is mounted; by default the only pool that is
    /// configured, or else the list of them
    #[arg(value_hint = clap::ValueHint::FilePath)]
    pool: Option<String>,
    /// Print the report as JSON; with --watch, one object a line
    #[arg(long)]
    json: bool,
    /// Report every second, until interrupted
    #[arg(short, long)]
    watch: bool,
}

pub fn run(args: Args) -> Outcome {
    let redraws = args.watch && !args.json && output::is_terminal();
    let mut is_first = true;
    loop {
        let begin_page = || {
            if redraws {
                output::text("\x1b[H\x1b[2J");
            } else if !is_first && !args.json {
                output::line("");
            }
        };
        let code = match report(&args, begin_page) {
            Ok(code) => code,
            Err(error) if is_first => return Err(error),
            // An error does not end a watch: the daemon may be restarting, which is just what someone would watch.
            Err(error) => {
                begin_page();
                output::error(error);
                exit::FAILURE
            }
        };
        if !args.watch || output::is_closed() {
            return Ok(code);
        }
        is_first = false;
        // This is the rate of the reports, whose counters change with no event.
        thread::sleep(WATCH_INTERVAL);
    }
}

/// `begin_page` is called once there is something to print, so that a watch does not flicker.
fn report(args: &Args, begin_page: impl FnOnce()) -> Outcome {
    let name = match &args.pool {
        Some(name) => name.clone(),
        None => match &config::configured()?[..] {
            [] => return Err(list::none_configured().into()),
            [only] => list::name_of(only),
            files => {
                let pools = list::look_at(files);
                begin_page();
                list::print(&pools, args.json)?;
                let codes = pools.iter().map(|pool| pool.health.map_or(exit::FAILURE, exit_code));
                return Ok(codes.max().unwrap_or(exit::SUCCESS));
            }
        },
    };
    let pool = PoolArg { name };
    let status = pool.status()?;
    begin_page();
    if args.json {
        output::json(&status)?;
    } else {
        output::line(draw(&status, &pool).join("\n"));
    }
    Ok(exit_code(status.health))
}

fn exit_code(health: Health) -> u8 {
    match health {
        Health::Healthy => exit::SUCCESS,
        Health::Degraded => exit::DEGRADED,
        Health::Damaged => exit::DAMAGED,
    }
}

fn draw(status: &Status, pool: &PoolArg) -> Vec<String> {
    let mount = match (status.pid, status.writable) {
        (Some(pid), true) => format!("mounted (pid {pid})"),
        (Some(pid), false) => format!("mounted read-only (pid {pid})"),
        (None, _) => "not mounted".into(),
    };
    let mut lines =
        vec![format!("{}: {mount}", paint(Style::Bold, escape(status.pool.as_bytes()))), String::new()];
    draw_clouds(&status.disks, &mut lines);
    // With no disk found, none of the figures are known.
    if !status.code.is_empty() {
        lines.push(String::new());
        draw_figures(status, &mut lines);
    }
    let reason = status.read_only_reason.iter().map(|why| format!("read-only: {why}"));
    let warnings = reason.chain(status.warnings.iter().cloned());
    lines.extend(warnings.map(|warning| format!("{} {warning}", paint(Style::Yellow, "warning:"))));
    lines.extend([String::new(), verdict(status), format!("Next: {}", next_step(status, pool))]);
    lines
}

fn draw_clouds(disks: &[DiskStatus], lines: &mut Vec<String>) {
    let path = |disk: &DiskStatus| escape(disk.path.as_bytes());
    let width = disks.iter().map(|disk| path(disk).chars().count()).max().unwrap_or(0).min(60);
    for (index, first) in disks.iter().enumerate() {
        let is_alike = |disk: &DiskStatus| (disk.tier, &disk.cloud) == (first.tier, &first.cloud);
        if disks[..index].iter().any(is_alike) {
            continue;
        }
        let cloud: Vec<&DiskStatus> = disks.iter().filter(|disk| is_alike(disk)).collect();
        let online = cloud.iter().filter(|disk| disk.state == DiskState::Online).count();
        let title = paint(Style::Bold, escape(first.cloud.as_bytes()));
        lines.push(format!("{title}  {online} of {} online", cloud.len()));
        for (position, disk) in cloud.iter().enumerate() {
            let branch = if position + 1 == cloud.len() { "└─" } else { "├─" };
            lines.push(format!("{branch} {:width$}  {}", path(disk), describe(disk)).trim_end().to_owned());
        }
    }
}

fn describe(disk: &DiskStatus) -> String {
    let style = match disk.state {
        DiskState::Online => Style::Green,
        DiskState::Offline => Style::Yellow,
        DiskState::Missing | DiskState::Faulted | DiskState::Foreign => Style::Red,
    };
    let mut parts = vec![paint(style, format!("{:7}", name(disk.state)))];
    // The room on the disks of a locked pool is not known.
    if disk.state == DiskState::Online && (disk.stored, disk.free) != (0, 0) {
        let free = if disk.free > Bucket::UNLIMITED_BYTES / 2 {
            "no limit".into()
        } else {
            format!("{:>10} free", size(disk.free))
        };
        parts.push(format!("{:>10} stored {free}", size(disk.stored)));
    }
    // The name of a device that has gone may be another drive's by now.
    let was = if matches!(disk.state, DiskState::Online | DiskState::Faulted) { "" } else { "was " };
    parts.extend(disk.device.as_ref().map(|device| format!("{was}{device}")));
    parts.extend(disk.serial.as_ref().map(|serial| format!("serial {serial}")));
    let style = if disk.failing.is_some() { Style::Red } else { Style::Yellow };
    parts
        .extend((disk.errors_since_clear > 0).then(|| paint(style, count(disk.errors_since_clear, "error"))));
    let kinds = [(disk.checksum_errors, "checksum error"), (disk.io_errors, "I/O error")];
    let recent: Vec<_> =
        kinds.iter().filter(|(errors, _)| *errors > 0).map(|(errors, kind)| count(*errors, kind)).collect();
    parts.extend((!recent.is_empty()).then(|| format!("({} in this mount)", recent.join(", "))));
    parts.extend(disk.draining.then(|| "draining".into()));
    parts.extend(disk.detail.clone());
    parts.join("  ")
}

fn draw_figures(status: &Status, lines: &mut Vec<String>) {
    let space = status.space;
    lines.extend((!status.id.is_empty()).then(|| format!("id     {}", status.id)));
    lines.push(format!("code   {}{}", status.code, if status.encrypted { ", encrypted" } else { "" }));
    lines.push(format!(
        "space  {} of files, {} on the disks, {} available",
        size(space.live),
        size(space.stored),
        size(space.available)
    ));
    lines.extend(
        (space.saved > 0).then(|| format!("saved  {} of the files, by compression", size(space.saved))),
    );
    if let Some(fast) = status.fast {
        lines.push(format!(
            "fast   {} to move on, {} cached",
            size(fast.pending_bytes),
            size(fast.cached_bytes)
        ));
    }
    if space.snapshots > 0 {
        lines.push(format!("       of those files, {} only in snapshots", size(space.snapshots)));
    }
    if status.mounted {
        lines.push(format!("reads  {}", reports::levels(&status.reads)));
    }
    let traffic = Vec::from_iter(status.disks.iter().filter_map(|disk| disk.bucket));
    if status.mounted && !traffic.is_empty() {
        let all = traffic.into_iter().fold(Traffic::default(), Traffic::plus);
        let requests = all.requests().map(|(kind, requests)| format!("{requests} {kind}")).join(", ");
        lines.push(format!(
            "s3     {} sent, {} received; {requests}",
            size(all.bytes_sent),
            size(all.bytes_received)
        ));
    }
    let scrub = since_scrub(status).map(|age| format!("completed {} ago", HumanDuration(age)));
    lines.push(format!("scrub  {}", scrub.as_deref().unwrap_or("never completed")));
    if status.unhealed_bytes > 0 {
        lines.push(format!("heal   {} to rebuild", size(status.unhealed_bytes)));
    }
    for job in &status.jobs {
        let waiting = job.waiting.as_ref().map(|why| format!(", waiting: {why}")).unwrap_or_default();
        let (done, total) = (size(job.done_bytes), size(job.total_bytes));
        let rate = job.bytes_per_second.map(|rate| format!(", {}/s", size(rate))).unwrap_or_default();
        let left =
            job.seconds_left.map(|left| format!(", {} left", HumanDuration(Duration::from_secs(left))));
        lines.push(format!(
            "job    {}: {done} of {total}{rate}{}{waiting}",
            job.name,
            left.unwrap_or_default()
        ));
    }
}

fn since_scrub(status: &Status) -> Option<Duration> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    status.last_scrub.map(|ended| now.saturating_sub(Duration::from_secs(ended)))
}

fn verdict(status: &Status) -> String {
    let margin = match status.margin {
        0 => "one more lost disk can lose data".into(),
        1 => "any one more disk may be lost".into(),
        margin => format!("any {margin} more disks may be lost"),
    };
    match status.health {
        _ if status.locked => {
            format!("The pool is {}: its health is not known.", paint(Style::Yellow, "locked"))
        }
        Health::Healthy => format!("The pool is {}: {margin}.", paint(Style::Green, "healthy")),
        Health::Degraded if status.read_only_reason.is_some() => {
            format!("The pool is {}: it takes no writes, and {margin}.", paint(Style::Yellow, "degraded"))
        }
        Health::Degraded => {
            format!("The pool is {}: all data reads, and {margin}.", paint(Style::Yellow, "degraded"))
        }
        Health::Damaged => format!("The pool is {}: some data cannot be read.", paint(Style::Red, "damaged")),
    }
}

fn next_step(status: &Status, pool: &PoolArg) -> String {
    let on = |verb, disk: &DiskStatus| format!("{} {}", pool.command(verb), shell_word(&disk.path));
    let offline = status.disks.iter().find(|disk| disk.state == DiskState::Offline);
    let lost = status.disks.iter().find(|disk| disk.state != DiskState::Online && !disk.draining);
    match (status.health, offline, lost) {
        _ if status.locked => format!("do as the warning says, or with the key: {}", pool.command("mount")),
        _ if status.code.is_empty() => format!("mount the drives, then: {}", pool.command("mount")),
        (_, Some(disk), _) => on("online", disk),
        _ if status.read_only_reason.as_ref().is_some_and(|why| why.contains("stratusfs repair")) => {
            format!("bring back any missing disk, or else unmount and run: {}", pool.command("repair"))
        }
        (Health::Damaged, _, Some(_)) => {
            format!("bring the disks back; meanwhile, list what is affected: {}", pool.command("damaged"))
        }
        (Health::Damaged, _, None) => pool.command("damaged"),
        (_, _, Some(disk)) if disk.bucket.is_some() && disk.state == DiskState::Faulted => {
            "put right what the bucket's line says; the pool then takes it back and catches up by itself"
                .into()
        }
        (_, _, Some(disk)) => {
            format!("bring the disk back, or put a blank one there and run: {}", on("replace", disk))
        }
        (Health::Degraded, ..) if status.read_only_reason.is_some() => {
            "put right what makes it read-only".into()
        }
        _ if let Some(disk) = status.disks.iter().find(|disk| disk.failing.is_some()) => {
            format!("mount a blank drive at NEW, and run: {} NEW", on("replace", disk))
        }
        _ if status.mounted && !status.jobs.is_empty() => pool.command("status") + " --watch",
        _ if status.mounted && !status.writable => {
            format!("to write, {} && {}", pool.command("umount"), pool.command("mount"))
        }
        (Health::Degraded, ..) => pool.command("heal"),
        _ if !status.mounted => pool.command("mount"),
        _ if since_scrub(status).is_none_or(|age| age > SCRUB_OVERDUE) => pool.command("scrub"),
        _ => format!("nothing is needed; to rehearse a loss: {}", pool.command("drill")),
    }
}

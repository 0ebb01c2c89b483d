//! Watches a mounted pool's status, and tells the log, systemd and the `on_change` command.

use std::sync::Arc;
use std::time::Duration;

use super::change::{Change, changes, disks_by_path, name, sentence};
use super::control::Host;
use super::hook::Hook;
use super::systemd;
use crate::pool::report::{DiskState, Health, Status};
use crate::text;

/// The status is sampled, because no event tells of the drives' free room or of a job's progress. Sampling
/// also keeps the states that a returning disk passes through from reaching the `on_change` command.
const INTERVAL: Duration = Duration::from_millis(500);

/// The pool in one line.
pub fn summary(status: &Status) -> String {
    let online = status.disks.iter().filter(|disk| disk.state == DiskState::Online).count();
    let mut line = format!(
        "{}, {online} of {} disks online, margin {}, {} available",
        name(status.health),
        status.disks.len(),
        status.margin,
        text::size(status.space.available)
    );
    if !status.writable {
        line += ", read-only";
    }
    for job in &status.jobs {
        let percent = u128::from(job.done_bytes) * 100 / u128::from(job.total_bytes.max(1));
        line += &format!(", {} {percent}%", job.name);
    }
    line
}

pub(super) async fn watch(host: Arc<Host>, read_only: bool) {
    let hook = host.config.on_change.clone().map(|command| Hook::start(command, &host.config));
    // The first comparison is with a sound pool, so that trouble which is already there at the mount is
    // reported like any other.
    let Ok(first) = host.status_aside().await else { return };
    let mut before = Status { health: Health::Healthy, writable: !read_only, disks: Vec::new(), ..first };
    let mut shown = String::new();
    while let Ok(now) = host.status_aside().await
        && now.mounted
    {
        log_errors(&before, &now);
        for change in changes(&before, &now) {
            report(&change, &now);
            if let Some(hook) = &hook {
                hook.queue(&change, &now);
            }
        }
        let line = summary(&now);
        if line != shown {
            systemd::set_status(&line);
        }
        (before, shown) = (now, line);
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Logs each count of errors that is there at the mount, or has grown.
fn log_errors(before: &Status, now: &Status) {
    for disk in disks_by_path(now) {
        let earlier = disks_by_path(before).find(|old| old.path == disk.path);
        if disk.errors_since_clear > earlier.map_or(0, |old| old.errors_since_clear) {
            let errors = text::count(disk.errors_since_clear, "error");
            log::warn!(
                "disk {} has had {errors}; `stratusfs history` tells when",
                text::escape(disk.path.as_bytes())
            );
        }
    }
}

fn report(change: &Change, now: &Status) {
    let level = match change {
        Change::Disk { disk, .. } if matches!(disk.state, DiskState::Online | DiskState::Offline) => {
            log::Level::Info
        }
        Change::Health { .. } if now.health == Health::Healthy => log::Level::Info,
        Change::Writable if now.writable => log::Level::Info,
        Change::Health { .. } if now.health == Health::Damaged => log::Level::Error,
        Change::Writable => log::Level::Error,
        Change::Disk { .. } | Change::Failing(_) | Change::Health { .. } => log::Level::Warn,
    };
    // The log limits the rate of each call site. With two sites, disks that come and go cannot use up the
    // allowance for news of the pool itself.
    match change {
        Change::Disk { .. } => log::log!(level, "{}", sentence(change, now)),
        _ => log::log!(level, "{}", sentence(change, now)),
    }
}

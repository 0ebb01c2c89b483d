//! Watches a mounted pool's status, and tells the log, systemd and the `on_change` command.

use std::sync::Arc;
use std::time::Duration;

use super::control::Host;
use super::hook::{Change, Hook};
use super::systemd;
use crate::pool::report::{DiskState, DiskStatus, Health, Status};
use crate::text::{self, escape};

const INTERVAL: Duration = Duration::from_millis(500);

/// A state as JSON spells it.
pub fn name(state: impl serde::Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|name| name.as_str().map(str::to_owned)).unwrap_or_default()
}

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
    // Starting from a sound pool, trouble that is there at the mount is reported like any other.
    let mut before =
        Status { health: Health::Healthy, writable: !read_only, disks: Vec::new(), ..host.status() };
    let mut shown = String::new();
    loop {
        let now = host.status();
        if !now.mounted {
            return;
        }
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

/// One disk for each path. While a disk is being replaced, its successor may have the same one.
pub(super) fn disks_by_path(status: &Status) -> impl Iterator<Item = &DiskStatus> {
    let has_path = |disk: &&DiskStatus| {
        let rivals = status.disks.iter().filter(|other| other.path == disk.path);
        !disk.draining
            || rivals.min_by_key(|other| other.draining).is_some_and(|holder| std::ptr::eq(holder, *disk))
    };
    status.disks.iter().filter(has_path)
}

fn changes<'a>(before: &Status, now: &'a Status) -> Vec<Change<'a>> {
    let mut changes = Vec::new();
    for disk in disks_by_path(now) {
        let old = disks_by_path(before)
            .find(|old| old.path == disk.path)
            .map_or(DiskState::Online, |old| old.state);
        if old != disk.state {
            changes.push(Change::Disk { disk, old });
        }
    }
    if before.health != now.health {
        changes.push(Change::Health { old: before.health });
    }
    if before.writable != now.writable {
        changes.push(Change::Writable);
    }
    changes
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
        Change::Disk { .. } | Change::Health { .. } => log::Level::Warn,
    };
    // Two calls, so that flapping disks cannot use up the allowance for the pool's own news.
    match change {
        Change::Disk { .. } => log::log!(level, "{}", sentence(change, now)),
        _ => log::log!(level, "{}", sentence(change, now)),
    }
}

pub(super) fn sentence(change: &Change, now: &Status) -> String {
    let pool = escape(now.pool.as_bytes());
    let because =
        |reason: &Option<String>| reason.as_ref().map(|text| format!(": {text}")).unwrap_or_default();
    match change {
        Change::Disk { disk, .. } => {
            format!("disk {} is {}{}", escape(disk.path.as_bytes()), name(disk.state), because(&disk.detail))
        }
        Change::Health { .. } => format!("{pool} is {}, with margin {}", name(now.health), now.margin),
        Change::Writable if now.writable => format!("{pool} is writable again"),
        Change::Writable => format!("{pool} is read-only{}", because(&now.read_only_reason)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::access::without_disks;

    #[test]
    fn a_disk_that_is_replaced_in_place_is_one_change() {
        let text = "name = 't'\nmountpoint = '/m'\nstate_dir = '/s'\n[code]\npreset = 'mirror-2'\n\
                    [[cloud]]\nname = 'a'\ndisks = ['/a1', '/a2']";
        let lost = without_disks(&crate::config::parse(text, "/t.toml".as_ref()).unwrap(), String::new());
        let mut replacing = lost.clone();
        replacing.disks.push(DiskStatus { draining: true, ..lost.disks[0].clone() });
        replacing.disks[0].state = DiskState::Online;
        assert_eq!(disks_by_path(&replacing).count(), 2);
        assert_eq!((changes(&lost, &replacing).len(), changes(&replacing, &replacing).len()), (1, 0));
    }
}

//! What has changed between two statuses of a pool, and the words for it.

use crate::pool::report::{DiskState, DiskStatus, Health, Status};
use crate::text::escape;

pub(super) enum Change<'a> {
    Disk {
        disk: &'a DiskStatus,
        old: DiskState,
    },
    /// The disk has begun to count as one that keeps erring.
    Failing(&'a DiskStatus),
    Health {
        old: Health,
    },
    Writable,
}

/// A state as JSON spells it.
pub fn name(state: impl serde::Serialize) -> String {
    serde_json::to_value(state).ok().and_then(|name| name.as_str().map(str::to_owned)).unwrap_or_default()
}

/// Yields one disk for each path. A disk that is being replaced gives way to a successor at the same path.
pub(super) fn disks_by_path(status: &Status) -> impl Iterator<Item = &DiskStatus> {
    let has_path = |disk: &&DiskStatus| {
        let rivals = status.disks.iter().filter(|other| other.path == disk.path);
        !disk.draining
            || rivals.min_by_key(|other| other.draining).is_some_and(|holder| std::ptr::eq(holder, *disk))
    };
    status.disks.iter().filter(has_path)
}

pub(super) fn changes<'a>(before: &Status, now: &'a Status) -> Vec<Change<'a>> {
    let mut changes = Vec::new();
    for disk in disks_by_path(now) {
        let earlier = disks_by_path(before).find(|old| old.path == disk.path);
        let old = earlier.map_or(DiskState::Online, |old| old.state);
        if old != disk.state {
            changes.push(Change::Disk { disk, old });
        }
        if disk.failing.is_some() && earlier.is_none_or(|old| old.failing.is_none()) {
            changes.push(Change::Failing(disk));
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

pub(super) fn sentence(change: &Change, now: &Status) -> String {
    let pool = escape(now.pool.as_bytes());
    let because =
        |reason: &Option<String>| reason.as_ref().map(|text| format!(": {text}")).unwrap_or_default();
    match change {
        Change::Disk { disk, .. } => {
            format!("disk {} is {}{}", escape(disk.path.as_bytes()), name(disk.state), because(&disk.detail))
        }
        Change::Failing(disk) => disk.failing.clone().unwrap_or_default(),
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

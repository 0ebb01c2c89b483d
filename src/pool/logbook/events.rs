//! The history: a bounded list of events, and its records.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::disk::DiskId;
use crate::meta::key::{self, Key, Table};
use crate::meta::records::Time;
use crate::meta::{self, Transaction, View};
use crate::pool::report::{DiskState, HistoryEvent};
use crate::text::printable;

const MAX_EVENTS: usize = 1000;
const MAX_MESSAGE_BYTES: usize = 500;
/// About what an event's key, time and lengths take in the journal.
const OVERHEAD_BYTES: usize = 48;

/// The order of the kinds is the format, and their names are the `--json` output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Online,
    Missing,
    Faulted,
    Offline,
    Foreign,
    Errors,
    Failing,
    Cleared,
    Scrub,
    Rebuild,
    Replace,
    Added,
    Removed,
    Reshape,
    Forced,
    Repair,
    Encryption,
}

const NAMES: [&str; Kind::Encryption as usize + 1] = [
    "online",
    "missing",
    "faulted",
    "offline",
    "foreign",
    "errors",
    "failing",
    "cleared",
    "scrub",
    "rebuild",
    "replace",
    "added",
    "removed",
    "reshape",
    "forced",
    "repair",
    "encryption",
];

impl From<DiskState> for Kind {
    fn from(state: DiskState) -> Self {
        match state {
            DiskState::Online => Self::Online,
            DiskState::Missing => Self::Missing,
            DiskState::Faulted => Self::Faulted,
            DiskState::Offline => Self::Offline,
            DiskState::Foreign => Self::Foreign,
        }
    }
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        NAMES[self as usize]
    }
}

/// The kind is a plain number, so that the events of a later release are kept and shown.
#[derive(Serialize, Deserialize)]
struct Record {
    time: Time,
    kind: u32,
    disk: Option<DiskId>,
    /// The disk's path at that time, which outlives the disk's place in the pool.
    path: String,
    message: String,
}

#[derive(Default)]
pub struct Events {
    /// The oldest first. Those that the metadata does not have yet have no key, and come last.
    all: Vec<(Option<Key>, Record)>,
    /// The epoch and number in the greatest key so far.
    last: [u64; 2],
    /// Keys that the metadata still has, of events that were dropped.
    dropped: Vec<Key>,
}

impl Events {
    /// A malformed record costs only itself.
    pub fn load(view: &View) -> meta::Result<Self> {
        let mut events = Self::default();
        for entry in view.scan_bytes(Table::Event.under(&[]), false) {
            let (key, value) = entry?;
            match key::parse(&key).zip(meta::decode(&value).ok()) {
                Some(((numbers, _), record)) => {
                    events.last = numbers;
                    events.push(Some(key), record);
                }
                None => events.dropped.push(key),
            }
        }
        Ok(events)
    }

    /// `disk` is an identity and a path. `message` has been escaped.
    pub fn add(&mut self, kind: Kind, disk: Option<(DiskId, &str)>, mut message: String) {
        if message.len() > MAX_MESSAGE_BYTES {
            message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
            message.push('…');
        }
        let (disk, path) = disk.unzip();
        let path = path.unwrap_or_default().to_owned();
        self.push(None, Record { time: Time::now(), kind: kind as u32, disk, path, message });
    }

    /// A full history loses the oldest event of whichever kind and disk has the most, so that a disk which
    /// comes and goes all night does not erase the years before.
    fn push(&mut self, key: Option<Key>, record: Record) {
        self.all.push((key, record));
        if self.all.len() > MAX_EVENTS {
            let mut groups = BTreeMap::new();
            for (position, (_, record)) in self.all.iter().enumerate() {
                groups.entry((record.kind, record.disk)).or_insert((0, position)).0 += 1;
            }
            let largest = groups.into_values().max_by_key(|(count, oldest)| (*count, usize::MAX - oldest));
            self.dropped.extend(largest.and_then(|(_, oldest)| self.all.remove(oldest).0));
        }
    }

    /// The state that the history last gives for a disk.
    pub fn last_state(&self, disk: DiskId) -> Option<DiskState> {
        use DiskState::{Faulted, Foreign, Missing, Offline, Online};
        self.all.iter().rev().filter(|(_, record)| record.disk == Some(disk)).find_map(|(_, record)| {
            let is_recorded = |state: &DiskState| Kind::from(*state) as u32 == record.kind;
            [Online, Missing, Faulted, Offline, Foreign].into_iter().find(is_recorded)
        })
    }

    /// About what [`Events::save`] would add to the journal.
    pub fn unsaved_bytes(&self) -> usize {
        let unsaved = self.all.iter().rev().take_while(|(key, _)| key.is_none());
        let sizes = unsaved.map(|(_, record)| OVERHEAD_BYTES + record.path.len() + record.message.len());
        sizes.sum::<usize>() + self.dropped.len() * OVERHEAD_BYTES
    }

    pub fn save(&mut self, changes: &mut Transaction, epoch: u64) {
        self.dropped.drain(..).for_each(|key| changes.delete(key));
        for (key, record) in self.all.iter_mut().filter(|(key, _)| key.is_none()) {
            self.last = [epoch, 0].max([self.last[0], self.last[1].saturating_add(1)]);
            changes.put(key.insert(Table::Event.key(&self.last)).clone(), record);
        }
    }

    pub fn report(&self) -> Vec<HistoryEvent> {
        let report = |(_, record): &(_, Record)| HistoryEvent {
            time: record.time.seconds.try_into().unwrap_or(0),
            event: (*NAMES.get(record.kind as usize).unwrap_or(&"unknown")).into(),
            disk: record.disk.map(|_| record.path.clone()),
            message: printable(&record.message),
        };
        self.all.iter().map(report).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_that_comes_and_goes_pushes_out_only_its_own_events() {
        let mut events = Events::default();
        events.add(Kind::Scrub, None, "long ago".into());
        events.add(Kind::Missing, Some((DiskId(1), "/other")), "once".into());
        for round in 0..MAX_EVENTS {
            for kind in [Kind::Online, Kind::Missing] {
                events.add(kind, Some((DiskId(2), "/loose")), round.to_string());
            }
        }
        let messages: Vec<_> = events.report().into_iter().map(|event| event.message).collect();
        assert_eq!(messages.len(), MAX_EVENTS);
        assert_eq!(messages[..3], ["long ago", "once", "501"]);
        assert_eq!(events.last_state(DiskId(2)), Some(DiskState::Missing));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        let mut events = Events::default();
        events.add(Kind::Reshape, None, "€".repeat(1000));
        assert_eq!(events.report()[0].message, "€".repeat(MAX_MESSAGE_BYTES / 3) + "…");
    }
}

//! Turning what is seen of the disks into events and counts, and handing those to the journal.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::events::{Events, Kind};
use super::tally::{Record, Tally};
use crate::disk::DiskId;
use crate::event::Event;
use crate::meta::key::{self, Table};
use crate::meta::{self, Transaction};
use crate::pool::Result;
use crate::pool::layers::Layers;
use crate::pool::probe::Nameplate;
use crate::pool::report::{Cleared, DiskState, DiskStatus, HistoryEvent};
use crate::pool::settings::Settings;
use crate::text::{count, escape, printable, shell_word};

/// About what a disk's record takes in the journal, at most.
const DISK_RECORD_BYTES: usize = 512;

/// One disk of the pool's record, as it is now.
pub struct Sighting {
    pub id: DiskId,
    /// [`Logbook::observe`] fills in the fields that last.
    pub status: DiskStatus,
    /// None until the disk's drive has been looked up, which needs the disk to be here.
    pub nameplate: Option<Nameplate>,
    /// The disk is being taken back, and is about to be online or faulted.
    pub is_joining: bool,
}

pub struct Logbook {
    layers: Layers,
    settings: Arc<Settings>,
    state: Mutex<State>,
    /// Signalled when there is something new to save.
    pub changed: Event,
}

#[derive(Default)]
struct State {
    events: Events,
    disks: BTreeMap<DiskId, Known>,
    /// Disks that have left the pool, and whose records the metadata may still have.
    departed: Vec<DiskId>,
    /// Something has happened that is worth a commit of its own. A count that has merely grown is not.
    has_news: bool,
}

struct Known {
    tally: Tally,
    /// What the metadata has.
    saved: Record,
    state: DiskState,
    path: String,
}

impl Logbook {
    pub fn load(layers: Layers, settings: Arc<Settings>) -> Result<Self> {
        let shape = layers.store.segments.shape();
        let state = layers.meta.read(|view| {
            let mut state = State { events: Events::load(view)?, ..State::default() };
            let mut records = BTreeMap::<_, Record>::new();
            for entry in view.scan_bytes(Table::Tally.under(&[]), false) {
                let (key, value) = entry?;
                let id = key::parse(&key).and_then(|([id], _)| Some(DiskId(id.try_into().ok()?)));
                records.extend(id.zip(meta::decode(&value).ok()));
            }
            for disk in &shape.record.disks {
                let (record, path) = (records.remove(&disk.id), disk.path().to_string_lossy());
                let last_state = state.events.last_state(disk.id).unwrap_or(DiskState::Online);
                state.disks.insert(disk.id, Known::new(record.unwrap_or_default(), last_state, &path));
            }
            state.departed.extend(records.into_keys());
            meta::Result::Ok(state)
        })?;
        Ok(Self { layers, settings, state: state.into(), changed: Event::default() })
    }

    /// Adds an event to the history. `message` has been escaped.
    pub fn note(&self, kind: Kind, disk: Option<(DiskId, &Path)>, message: String) {
        let mut state = self.state.lock();
        let path = disk.map(|(id, path)| (id, path.to_string_lossy()));
        state.events.add(kind, path.as_ref().map(|(id, path)| (*id, &**path)), message);
        state.has_news = true;
        self.changed.signal();
    }

    /// Notes whatever has become of the disks, and returns their status with what is remembered of them.
    /// `look` runs under the logbook's lock, so that an older sight is never taken in after a newer one.
    pub fn observe(&self, look: impl FnOnce() -> Vec<Sighting>) -> Vec<DiskStatus> {
        let mut state = self.state.lock();
        let (sightings, file) = (look(), self.settings.current().file.clone());
        let before = (state.unsaved_bytes(), state.has_news);
        let State { events, disks, departed, has_news } = &mut *state;
        for (id, known) in disks.extract_if(.., |id, _| sightings.iter().all(|seen| seen.id != *id)) {
            known.note(events, id, Kind::Removed, "has left the pool");
            departed.push(id);
        }
        let mut take_in = |seen: Sighting| {
            let is_new = !disks.contains_key(&seen.id);
            let known =
                disks.entry(seen.id).or_insert_with(|| Known::new(Record::default(), seen.status.state, ""));
            *has_news |= known.take_in(events, &seen, is_new);
            known.complete(seen.status, &file)
        };
        let statuses = sightings.into_iter().map(&mut take_in).collect();
        state.has_news |= state.events.unsaved_bytes() > 0;
        if before != (state.unsaved_bytes(), state.has_news) {
            self.changed.signal();
        }
        statuses
    }

    /// Tells the history of all errors so far. Any later ones are a new occasion.
    pub fn sum_up_errors(&self) {
        let State { events, disks, has_news, .. } = &mut *self.state.lock();
        for (id, known) in disks {
            *has_news |= known.tell_errors(events, *id);
            known.tally.end_occasion();
        }
    }

    pub fn history(&self) -> Vec<HistoryEvent> {
        self.state.lock().events.report()
    }

    /// Sets the lasting counts of one disk, or of all, to zero. It returns once that is durable, and like a
    /// deletion it works on a full pool.
    pub fn clear(&self, only: Option<DiskId>) -> Result<Vec<Cleared>> {
        let Layers { store, meta, .. } = &self.layers;
        store.writability.check()?;
        let mut state = self.state.lock();
        let (State { events, disks, .. }, mut cleared) = (&mut *state, Vec::new());
        for (id, known) in disks.iter_mut().filter(|(id, _)| only.is_none_or(|only| only == **id)) {
            let errors = known.tally.errors();
            if errors > 0 {
                known.tell_errors(events, *id);
                known.note(
                    events,
                    *id,
                    Kind::Cleared,
                    &format!("had its {} cleared", count(errors, "error")),
                );
                known.tally.clear();
                cleared.push(Cleared { disk: known.path.clone(), errors });
                meta.write(|changes| {
                    known.save(changes, *id);
                    meta::Result::Ok(())
                })?;
            }
        }
        drop(state);
        self.save();
        store.writing.commit()?;
        Ok(cleared)
    }

    /// Hands what is new to the next commit, whenever that comes. Tells whether nothing is left waiting
    /// for room, or for the pool to be writable.
    pub fn save(&self) -> bool {
        let Layers { store, meta, .. } = &self.layers;
        let bytes = self.state.lock().unsaved_bytes() as u64;
        if bytes == 0 {
            return true;
        }
        if store.writability.check().is_err() || !store.admission.has_room_to_spare(bytes) {
            return false;
        }
        let (mut state, epoch) = (self.state.lock(), meta.epoch());
        let State { events, disks, departed, .. } = &mut *state;
        // This reads nothing from the index, so it cannot fail halfway and be run again.
        let saved = meta.write(|changes| {
            events.save(changes, epoch);
            departed.drain(..).for_each(|id| changes.delete(Table::Tally.key(&[id.0.into()])));
            disks.iter_mut().for_each(|(id, known)| known.save(changes, *id));
            meta::Result::Ok(())
        });
        saved.is_ok()
    }

    /// Whether [`Logbook::commit_news`] has something to do.
    pub fn has_news(&self) -> bool {
        self.state.lock().has_news
    }

    /// Makes the news durable if the pool can, and otherwise keeps it for a later try.
    pub fn commit_news(&self) {
        let had_news = std::mem::take(&mut self.state.lock().has_news);
        if had_news && !(self.save() && self.layers.store.writing.commit().is_ok()) {
            self.state.lock().has_news = true;
            self.changed.signal();
        }
    }
}

impl State {
    fn unsaved_bytes(&self) -> usize {
        let changed = self.disks.values().filter(|known| known.tally.record != known.saved).count();
        self.events.unsaved_bytes() + (changed + self.departed.len()) * DISK_RECORD_BYTES
    }
}

impl Known {
    fn new(record: Record, state: DiskState, path: &str) -> Self {
        Self { tally: Tally::new(record.clone()), saved: record, state, path: path.into() }
    }

    fn save(&mut self, changes: &mut Transaction, id: DiskId) {
        if self.saved != self.tally.record {
            self.saved = self.tally.record.clone();
            changes.put(Table::Tally.key(&[id.0.into()]), &self.saved);
        }
    }

    /// The disk's path, and what its drive is known by.
    fn name(&self) -> String {
        let (path, Nameplate { device, serial }) =
            (escape(self.path.as_bytes()), &self.tally.record.nameplate);
        match (device.is_empty(), serial.is_empty()) {
            (true, _) => format!("disk {path}"),
            (false, true) => format!("disk {path} ({})", printable(device)),
            (false, false) => format!("disk {path} ({}, serial {})", printable(device), printable(serial)),
        }
    }

    fn note(&self, events: &mut Events, id: DiskId, kind: Kind, what: &str) {
        events.add(kind, Some((id, &self.path)), format!("{} {what}", self.name()));
    }

    fn tell_errors(&mut self, events: &mut Events, id: DiskId) -> bool {
        let errors = self.tally.tell();
        errors.inspect(|errors| self.note(events, id, Kind::Errors, &format!("had {errors}"))).is_some()
    }

    /// Tells whether the disk is on another drive than the record says.
    fn take_in(&mut self, events: &mut Events, seen: &Sighting, is_new: bool) -> bool {
        let Sighting { id, status, nameplate, is_joining } = seen;
        self.path.clone_from(&status.path);
        let other_drive = nameplate.as_ref().filter(|found| **found != self.tally.record.nameplate);
        other_drive.inspect(|found| self.tally.record.nameplate.clone_from(found));
        if is_new {
            self.note(events, *id, Kind::Added, "has joined the pool");
        }

        let was_failing = self.tally.is_failing();
        let is_news = self.tally.count([status.checksum_errors, status.io_errors], Instant::now());
        let begins_to_fail = !was_failing && self.tally.is_failing();
        if is_news || begins_to_fail {
            self.tell_errors(events, *id);
        }
        if begins_to_fail {
            self.note(events, *id, Kind::Failing, "keeps erring, and should be replaced");
        }

        // A disk that was offline counts as missing until it has been looked for. One that was given up
        // shows whatever is at its path now, which may be its successor.
        let is_unsought =
            self.state == DiskState::Offline && status.state == DiskState::Missing && status.detail.is_none();
        let is_given_up = status.draining && self.state != DiskState::Online;
        if self.state != status.state && !is_joining && !is_unsought && !is_given_up {
            self.state = status.state;
            let (kind, detail) =
                (Kind::from(self.state), status.detail.as_ref().filter(|_| self.state != DiskState::Online));
            let because = detail.map(|detail| format!(": {detail}")).unwrap_or_default();
            self.note(events, *id, kind, &format!("is {}{because}", kind.name()));
        }
        other_drive.is_some()
    }

    /// `file` is the pool's configuration, by which a command can name the pool from anywhere.
    fn complete(&self, status: DiskStatus, file: &Path) -> DiskStatus {
        let Nameplate { device, serial } = &self.tally.record.nameplate;
        let known = |text: &String| (!text.is_empty()).then(|| printable(text));
        let advice = || {
            let on = |verb| {
                format!("stratusfs {verb} {} {}", shell_word(&file.to_string_lossy()), shell_word(&self.path))
            };
            format!(
                "{} keeps erring, with {} so far; mount a blank drive at NEW and run `{} NEW`, \
                 or if the cause was elsewhere and is mended, `{}`",
                self.name(),
                count(self.tally.errors(), "error"),
                on("replace"),
                on("clear")
            )
        };
        DiskStatus {
            device: known(device),
            serial: known(serial),
            errors_since_clear: self.tally.errors(),
            // A disk that is draining is on its way out already.
            failing: (self.tally.is_failing() && !status.draining).then(advice),
            ..status
        }
    }
}

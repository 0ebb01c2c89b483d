//! Looking over disks that have joined: their labels, their room, and their shards.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::disk::label::{Label, LabelError};
use crate::disk::{DiskId, Lane, Link, is_own_shortage};
use crate::event::Event;
use crate::meta::journal::CommitId;
use crate::pool::layers::Layers;
use crate::pool::probe::{self, Nameplate, Place, Prober, open_to_others_warning};
use crate::pool::warnings::Warnings;
use crate::store::{self, Inventory};
use crate::text::escape_path;

/// Inspections run in turns of this length. Over a slow link an inventory can take hours, and neither a
/// mount nor healing may wait for that.
const TURN: Duration = Duration::from_secs(2);
/// One disk is waited for this long, before the others are given more to do.
const STEP: Duration = Duration::from_millis(5);

pub struct Inspections {
    layers: Layers,
    prober: Arc<Prober>,
    warnings: Arc<Warnings>,
    due: Mutex<BTreeSet<DiskId>>,
    /// The disks that were inspected while the pool could not commit. They are inspected again once it can,
    /// so that what was found is put right. If a commit failed although the pool was writable, the next try
    /// waits until the situation differs from the one given here.
    unrepaired: Mutex<BTreeMap<DiskId, Option<Situation>>>,
    under_way: Mutex<BTreeMap<DiskId, Inspection>>,
    /// The room that each disk was measured to draw on, at a path. The result is kept for when the disk
    /// returns, since measuring is less sure once the pool is busy.
    measured_rooms: Mutex<BTreeMap<(DiskId, PathBuf), u64>>,
    /// The drive that each disk was last found on, since the pool was opened.
    nameplates: Mutex<BTreeMap<DiskId, Nameplate>>,
    wanted: Event,
}

/// The count of changes to the disks, and the journal's head.
type Situation = (u64, CommitId);

struct Inspection {
    link: Arc<Link>,
    inventory: Inventory,
    /// The disk was already in doubt when this inventory began, so finishing it lifts the doubt. An
    /// inventory vouches only for what happened before it began.
    answers_doubt: bool,
}

impl Inspections {
    pub fn new(layers: Layers, prober: Arc<Prober>, warnings: Arc<Warnings>) -> Self {
        let (due, unrepaired, under_way, measured_rooms, nameplates, wanted) = Default::default();
        Self { layers, prober, warnings, due, unrepaired, under_way, measured_rooms, nameplates, wanted }
    }

    pub fn add(&self, disk: DiskId) {
        self.due.lock().insert(disk);
        self.wanted.signal();
    }

    /// Signalled when a disk becomes due for an inspection.
    pub fn wanted(&self) -> &Event {
        &self.wanted
    }

    pub fn nameplate(&self, disk: DiskId) -> Option<Nameplate> {
        self.nameplates.lock().get(&disk).cloned()
    }

    /// Whether a turn would find work. This does not wait for a turn that is running.
    pub fn has_work(&self) -> bool {
        let mut due = self.due.lock().clone();
        due.extend(self.repairable());
        let is_due = |(id, link): (&DiskId, &Arc<Link>)| {
            link.is_online() && (due.contains(id) || link.is_in_doubt.load(SeqCst))
        };
        self.layers.links().iter().any(is_due)
            || self.under_way.try_lock().is_none_or(|running| !running.is_empty())
    }

    /// Begins the inspections that are due, and works on all of them for one turn. Tells whether any is
    /// unfinished.
    pub fn work_for_a_turn(&self) -> bool {
        let mut under_way = self.under_way.lock();
        self.begin_inspections(&mut under_way);
        let (turn_ends, mut finished) = (Instant::now() + TURN, Vec::new());
        while !under_way.is_empty() && Instant::now() < turn_ends {
            under_way.retain(|id, Inspection { link, inventory, answers_doubt }| {
                match inventory.advance(Instant::now() + STEP) {
                    Ok(false) => return true,
                    Ok(true) => {
                        link.is_in_doubt.fetch_and(!*answers_doubt, SeqCst);
                        link.was_forbidden.store(false, SeqCst);
                        finished.push((*id, link.clone()));
                    }
                    Err(store::Error::Disk(error))
                        if is_own_shortage(&error) && error.kind() != ErrorKind::PermissionDenied =>
                    {
                        self.add(*id)
                    }
                    Err(_) => {}
                }
                false
            });
        }
        let is_unfinished = !under_way.is_empty();
        drop(under_way);
        for (id, link) in finished {
            if self.layers.store.writability.check().is_err() {
                self.unrepaired.lock().insert(id, None);
            } else if !matches!(
                self.layers.store.repair.sweep(id, &link),
                Ok(()) | Err(store::Error::Disk(_))
            ) {
                // The commit before the deletions has failed, through no fault of this disk's.
                let situation = self.situation();
                self.unrepaired.lock().insert(id, Some(situation));
            }
        }
        is_unfinished
    }

    fn situation(&self) -> Situation {
        (self.layers.disks.changes(), self.layers.meta.summary().head)
    }

    /// The unrepaired disks that are worth inspecting again now.
    fn repairable(&self) -> Vec<DiskId> {
        let (is_writable, now) = (self.layers.store.writability.check().is_ok(), Some(self.situation()));
        let unrepaired = self.unrepaired.lock();
        unrepaired
            .iter()
            .filter(|(_, failed_in)| is_writable && **failed_in != now)
            .map(|(id, _)| *id)
            .collect()
    }

    fn begin_inspections(&self, under_way: &mut BTreeMap<DiskId, Inspection>) {
        let mut due = std::mem::take(&mut *self.due.lock());
        due.extend(self.repairable());
        self.unrepaired.lock().retain(|id, _| !due.contains(id));
        let is_answered = |id: &DiskId| under_way.get(id).is_some_and(|running| running.answers_doubt);
        let mut links = self.layers.links();
        links.retain(|id, link| {
            link.is_online() && (due.contains(id) || link.is_in_doubt.load(SeqCst) && !is_answered(id))
        });
        // Reading a bucket is paid for, so its label is looked at only when it has just joined.
        let mut labelled = links.clone();
        labelled.retain(|_, link| !link.profile.is_bucket || link.room().is_none());
        if links.values().any(|link| link.room().is_none()) {
            self.learn_drives();
        }
        self.restore_labels(&labelled);
        for (id, link) in links {
            let answers_doubt = link.is_in_doubt.load(SeqCst);
            let inventory = self.layers.store.repair.begin_inventory(id, &link);
            under_way.insert(id, Inspection { link, inventory, answers_doubt });
        }
    }

    /// Gives a disk that returns the room that was measured at its path before.
    pub(super) fn recall_room(&self, id: DiskId, link: &Link) {
        let rooms = self.measured_rooms.lock();
        rooms.get(&(id, link.path.clone())).inspect(|room| link.set_room(**room));
    }

    /// Works out which drives the disks are on and which share their room, and warns of those that cannot keep shards private.
    fn learn_drives(&self) {
        let (limit, mut links) = (self.layers.disks.timeout, Vec::from_iter(self.layers.links()));
        links.retain(|(_, link)| link.is_online());
        let mut places: Vec<_> =
            links.iter().map(|(id, link)| Place::of(self.layers.disks.pool, *id, link)).collect();
        let unknown: Vec<_> = (0..places.len()).filter(|index| places[*index].room.is_none()).collect();
        let folders: Vec<_> = unknown.iter().map(|index| places[*index].folder.clone()).collect();
        for (index, found) in unknown.into_iter().zip(probe::describe(&self.prober, &folders, limit)) {
            let (link, Ok(found)) = (&links[index].1, found) else { continue };
            places[index].room = found.drive.room.inspect(|room| link.set_room(*room));
            if let Ok(nameplate) =
                self.prober.run(&link.path, limit, move |_| Ok(Nameplate::of(&found.drive.hardware)))
            {
                self.nameplates.lock().insert(links[index].0, nameplate);
            }
            let warning = open_to_others_warning(&link.path);
            self.warnings.replace(&warning, found.is_open_to_others.then(|| warning.clone()));
        }
        probe::tell_rooms_apart(
            &self.prober,
            &mut places,
            limit,
            self.layers.store.writability.check().is_ok(),
        );
        for ((id, link), place) in links.into_iter().zip(places) {
            if let (None, Some(room)) = (link.room(), place.room) {
                link.set_room(room);
                self.measured_rooms.lock().insert((id, link.path.clone()), room);
            }
        }
    }

    /// Does for the buckets' labels what an inspection does for the others.
    pub fn restore_labels_of_buckets(&self) {
        let mut links = self.layers.links();
        links.retain(|_, link| link.is_online() && link.profile.is_bucket);
        self.restore_labels(&links);
    }

    /// Rewrites labels that are damaged, or have the pool's old name. The folder's name says which disk
    /// this is, so restoring its label gives the disk no new identity.
    fn restore_labels(&self, links: &BTreeMap<DiskId, Arc<Link>>) {
        let (pool, shape) = (self.layers.disks.pool, self.layers.store.segments.shape());
        let read = |(&id, link): (&DiskId, &Arc<Link>)| {
            link.run(Lane::Read, move |backend| {
                Label::read(backend, "", (pool, id)).and_then(|found| backend.check_present().map(|()| found))
            })
        };
        for ((id, link), found) in links.iter().zip(links.iter().map(read).collect::<Vec<_>>()) {
            match found.wait() {
                Ok(Ok(found)) if found.pool_name != shape.record.name => {}
                Ok(Err(LabelError::Damaged)) => {
                    log::warn!("the label of {} is damaged", escape_path(&link.path));
                    link.counters.checksum_errors.fetch_add(1, Relaxed);
                }
                _ => continue,
            }
            if self.layers.store.writability.check().is_ok() {
                let label = Label {
                    features: self.layers.meta.features(),
                    ..Label::new(pool, *id, &shape.record.name)
                };
                let _ = link.run(Lane::Sync, move |backend| label.restore(backend)).wait();
            }
        }
    }
}

//! Snapshots among the random steps. The model keeps a plain copy of itself for each, which every comparison covers.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use stratusfs::fs::Errno;
use stratusfs::jobs::Runner;
use stratusfs::jobs::snapshot::{begin_deletion, finish_deletions};
use stratusfs::meta::eras;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::{Ino, ROOT, SnapshotRecord, Time, Totals};
use stratusfs::meta::snapshots::{Bookmark, changed_inodes};
use stratusfs::pool::Error;

use crate::model::{Model, Node};
use crate::operation::{Operation, Place, chance};
use crate::simulation::Simulation;

/// Each one makes every comparison longer.
const MOST_SNAPSHOTS: usize = 4;

pub fn record(name: &str) -> SnapshotRecord {
    let identity = blake3::hash(name.as_bytes()).as_bytes().as_chunks().0[0];
    let (name, time, holds) = (name.to_owned(), Time::now(), Vec::new());
    SnapshotRecord {
        name,
        identity,
        time,
        last_ino: 0,
        holds,
        deleting: false,
        scheduled: false,
        repaired: false,
    }
}

/// The named files, under the numbers that they have in the snapshot with this root.
pub fn copy_of(model: &Model, root: Ino) -> Model {
    let renumbered = |(ino, node): (&Ino, &Rc<Node>)| {
        let entries = node.entries.iter().map(|(name, ino)| (*name, eras::beside(root, *ino))).collect();
        (eras::beside(root, *ino), Rc::new(Node { entries, opens: 0, ..(**node).clone() }))
    };
    let nodes = model.nodes.iter().filter(|(ino, _)| model.is_named(**ino)).map(renumbered).collect();
    Model { root, nodes, snapshots: Vec::new() }
}

impl Simulation {
    pub fn use_snapshots(&mut self) {
        let roll = if self.model.snapshots.is_empty() { 0 } else { self.rng.u8(..12) };
        match roll {
            0..4 if self.model.snapshots.len() < MOST_SNAPSHOTS => self.make_snapshot(),
            0..6 => self.delete_snapshot(),
            6..9 => self.copy_out(),
            9 => self.restore_snapshot(),
            10 => self.send_snapshot(),
            _ => self.try_to_change_a_snapshot(),
        }
    }

    /// None if the pool lacked the means.
    fn is_done<T>(&mut self, outcome: Result<T, Errno>, may_be_full: bool) -> Option<T> {
        self.check_invariants();
        match outcome {
            Err(Errno::NOSPC) if may_be_full => None,
            Err(Errno::ROFS) if !self.must_be_writable() => None,
            Err(Errno::IO) if self.is_storm => None,
            outcome => Some(outcome.expect("the snapshots can be changed")),
        }
    }

    /// No commit follows, so the snapshot may hold bytes that only memory has.
    pub fn make_snapshot(&mut self) {
        let name = format!("s{}", self.rng.u32(..));
        let made = self.pool().fs.snapshots.make(&record(&name)).map_err(|error| error.errno());
        if let Some(snapshot) = self.is_done(made, self.may_be_full()) {
            let copy = copy_of(&self.model, snapshot.root());
            self.model.snapshots.push((name, Rc::new(copy)));
            self.note("a snapshot is made");
        }
    }

    /// It is freed at once, or by one step, or not until later.
    fn delete_snapshot(&mut self) {
        let (pool, position) = (self.pool(), self.rng.usize(..self.model.snapshots.len()));
        let (name, copy) = self.model.snapshots[position].clone();
        let is_counted = self.hurt.is_empty() && !self.may_be_full() && chance(&mut self.rng, 50);
        let before = is_counted.then(|| {
            self.finish_deleting_snapshots();
            (self.exact_totals(), pool.fs.snapshots.exclusive_bytes().unwrap())
        });
        let begun = begin_deletion(&pool, &[name]).map_err(|error| match error {
            Error::Fs(error) => error.errno(),
            other => panic!("a snapshot cannot be deleted: {other}"),
        });
        if self.is_done(begun, false).is_none() {
            return;
        }
        self.model.snapshots.remove(position);
        self.note("a snapshot is deleted");
        assert_eq!(pool.fs.node(copy.root).unwrap_err().errno(), Errno::STALE);
        match (before, self.rng.u8(..3)) {
            (Some((totals, exclusive)), _) => {
                self.finish_deleting_snapshots();
                let (after, era) = (self.exact_totals(), eras::locate(copy.root).0.unwrap());
                let promised = exclusive.get(&era).copied().unwrap_or(0);
                let freed = (totals.live_bytes - after.live_bytes, totals.held_bytes - after.held_bytes);
                assert_eq!(freed, (promised, promised), "a deletion frees what the list has said");
                self.events.extend((promised > 0).then(|| "a snapshot frees what it alone held".into()));
            }
            (None, 0) => _ = finish_deletions(&Runner::new(&pool), None),
            (None, 1) => _ = pool.fs.snapshots.free_some(&Bookmark::default()),
            _ => {}
        }
    }

    /// What the background does after a mount.
    pub fn finish_deleting_snapshots(&mut self) {
        let pool = self.pool();
        if pool.fs.snapshots.is_deletion_unfinished().unwrap() {
            finish_deletions(&Runner::new(&pool), None).expect("a deletion goes on");
            self.note("the deletion of a snapshot goes on");
        }
    }

    /// With the estimates for shared bytes made exact.
    fn exact_totals(&self) -> Totals {
        let meta = &self.pool().meta;
        let usages: Vec<([u64; 1], ())> =
            meta.read(|view| view.scan(Table::Usage.under(&[]), false).collect::<Result<_, _>>()).unwrap();
        for ([segment], ()) in usages {
            let (kept, counted) =
                (meta.read(|view| view.usage(segment)).unwrap(), meta.recount(segment).unwrap());
            assert!(kept.may_be_shared() || kept == counted, "{kept:?} passes for exact, and is {counted:?}");
        }
        meta.read(|view| view.totals()).unwrap()
    }

    fn file_in(&mut self, model: &Model) -> Option<(Ino, Rc<Node>)> {
        let files = model.nodes.iter().filter(|(_, node)| node.kind() == libc::S_IFREG);
        self.rng.choice(files.map(|(ino, node)| (*ino, node.clone())).collect::<Vec<_>>())
    }

    fn copy_out(&mut self) {
        let (copy, live) = (self.rng.choice(&self.model.snapshots).unwrap().1.clone(), self.model.clone());
        let (Some((source, node)), Some((other, _))) = (self.file_in(&copy), self.file_in(&live)) else {
            return;
        };
        let Some(run) = self.rng.choice(node.contents.runs()) else { return };
        // Bytes that go back to where they were have the same place in the history and in the live file.
        let own = Some(eras::locate(source).1).filter(|ino| live.nodes.contains_key(ino) && self.rng.bool());
        let (from, len) = (self.rng.u64(run.clone()), self.rng.u64(1..100_000));
        let target = own.map_or((other, self.rng.u64(..50_000)), |ino| (ino, from));
        // The model finds the source among its own files, for this one operation.
        self.model.nodes.insert(source, node);
        if self.attempt(&Operation::Copy { source: (source, from), target, len }, self.may_be_full()) {
            self.note("bytes are copied out of a snapshot");
        }
        self.model.nodes.remove(&source);
    }

    fn try_to_change_a_snapshot(&mut self) {
        let copy = self.rng.choice(&self.model.snapshots).unwrap().1.clone();
        let changes = std::iter::repeat_with(|| Operation::random(&mut self.rng, &self.model));
        let in_snapshot = |ino: Ino| eras::beside(copy.root, ino);
        let place = |Place(directory, name)| Place(in_snapshot(directory), name);
        let aimed = changes.take(20).filter_map(|operation| match operation {
            Operation::Create { place: at, new, keep_open } => {
                Some(Operation::Create { place: place(at), new, keep_open })
            }
            Operation::CreateUnnamed(directory, new) => {
                Some(Operation::CreateUnnamed(in_snapshot(directory), new))
            }
            Operation::Link(ino, at) => Some(Operation::Link(in_snapshot(ino), at)),
            Operation::Remove { place: at, is_directory } => {
                Some(Operation::Remove { place: place(at), is_directory })
            }
            Operation::Rename(from, to, mode) => Some(Operation::Rename(place(from), to, mode)),
            Operation::Write(ino, at, bytes, how) => Some(Operation::Write(in_snapshot(ino), at, bytes, how)),
            Operation::Allocate(ino, at, len, how) => {
                Some(Operation::Allocate(in_snapshot(ino), at, len, how))
            }
            Operation::Change(ino, change) => Some(Operation::Change(in_snapshot(ino), change)),
            Operation::SetXattr(ino, name, value, mode) => {
                Some(Operation::SetXattr(in_snapshot(ino), name, value, mode))
            }
            Operation::RemoveXattr(ino, name) => Some(Operation::RemoveXattr(in_snapshot(ino), name)),
            _ => None,
        });
        for operation in aimed.collect::<Vec<_>>() {
            assert!(operation.perform(&self.pool().fs).is_err(), "{operation:?} has changed a snapshot");
        }
    }

    /// Each snapshot knows every inode that differs in the next one, or now.
    pub fn audit_snapshots(&self) {
        let (pool, plain) = (self.pool(), |model: &Model| -> BTreeMap<_, _> {
            model.nodes.iter().map(|(ino, node)| (eras::locate(*ino).1, node.attributes.clone())).collect()
        });
        let (all, named) = (pool.fs.snapshots.all().unwrap(), copy_of(&self.model, ROOT));
        for (position, from) in all.iter().enumerate() {
            let later = self.model.snapshots.get(position + 1).map_or(&named, |(_, copy)| copy);
            let (before, after) = (plain(&self.model.snapshots[position].1), plain(later));
            let mut found = BTreeSet::new();
            let page =
                |after| pool.meta.read(|view| changed_inodes(view, from, all.get(position + 1), after, 2));
            while let page @ [_, ..] = &page(found.last().copied().unwrap_or(0)).unwrap()[..] {
                found.extend(page.iter().copied());
            }
            let missed = |ino: &&Ino| before.get(*ino) != after.get(*ino) && !found.contains(*ino);
            assert_eq!(before.keys().chain(after.keys()).find(missed), None, "a change is not marked");
        }
    }

    /// In a pool that may be full, and through crashes. Afterwards nothing is left of any snapshot.
    pub fn delete_all_snapshots(&mut self) {
        if !self.model.snapshots.is_empty() {
            self.note("snapshots are deleted in a full pool");
        }
        while !self.model.snapshots.is_empty() {
            if chance(&mut self.rng, 30) {
                self.machine.lock().halt_after = Some(self.rng.u32(..30));
            }
            self.step("deleting a snapshot", |this| {
                this.delete_snapshot();
                this.sync();
            });
            self.mount_again();
        }
        self.finish_deleting_snapshots();
        let meta = &self.pool().meta;
        for table in [Table::Snapshot, Table::History, Table::Changed] {
            let left = meta.read(|view| view.scan_bytes(table.under(&[]), false).next().transpose()).unwrap();
            assert_eq!(left, None, "a record of {table:?} outlives all snapshots");
        }
        if self.model.nodes.len() == 1 {
            let totals = meta.read(|view| view.totals()).unwrap();
            assert_eq!(
                (totals.live_bytes, totals.held_bytes),
                (0, 0),
                "bytes outlive all files and snapshots"
            );
        }
    }
}

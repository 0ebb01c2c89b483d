//! Two pools of different codes: one is changed and restored at random, and sends its snapshots to the other.
//! The power fails anywhere, and streams are cut and damaged.
//!
//! `STRATUSFS_SIM_SEEDS=0..5000 cargo test --test sim transfers::backups` runs other seeds.

mod mishaps;
mod steps;
mod stories;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use stratusfs::config::Config;
use stratusfs::disk::PoolId;
use stratusfs::fs::XattrMode;
use stratusfs::jobs::diff::{Kind, diff};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::snapshot::{self, NewSnapshot};
use stratusfs::jobs::{self, Runner, rollback, transfer};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{Host, OpenOptions, Pool, init_on};

use crate::clock;
use crate::compare::{compare_contents, compare_tree};
use crate::contents::Bytes;
use crate::machine::{Halt, SimulatedMachine};
use crate::model::{Model, Node};
use crate::operation::{Answer, Operation, chance, pick, up_to_bits};
use crate::portrait::{Portrait, portrait};
use crate::stories::{configure, open, write};
use crate::stream_parser::{receive, stream_of};

/// A pool on a machine of its own.
struct Site {
    machine: SimulatedMachine,
    config: Config,
    pool: Arc<Pool>,
}

impl Site {
    fn new(id: u8, (preset, disks): (&str, usize), drive_bytes: u64) -> Self {
        let machine = SimulatedMachine::default();
        let paths: Vec<_> = (0..disks).map(|_| machine.lock().add_drive(drive_bytes)).collect();
        let config = configure(Path::new("/nowhere"), &format!("preset = '{preset}'"), &[("a", &paths, "")]);
        init_on(Arc::new(machine.clone()), &config, PoolId([id; 16])).unwrap();
        Self { pool: open(&machine, &config), machine, config }
    }

    /// Returns None if the machine stopped, after so many writes.
    fn halting<T>(&self, writes: Option<u32>, work: impl FnOnce() -> T) -> Option<T> {
        self.machine.lock().halt_after = writes;
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.machine.lock().halt_after = None;
        outcome
            .map_err(|failure| {
                if !failure.is::<Halt>() {
                    resume_unwind(failure)
                }
            })
            .ok()
    }

    /// Cuts the power, and now and then again during the mount. Tells whether the disks had a transition halfway.
    fn reboot(&mut self, rng: &mut Rng) -> bool {
        let mut was_halfway = false;
        loop {
            self.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(rng));
            let host =
                Host { machine: Arc::new(self.machine.clone()), home: Arc::new(MemoryHome::default()) };
            let looked =
                Pool::open_on(&host, &self.config, OpenOptions { read_only: true, force: false }).unwrap();
            was_halfway |= looked.fs.transitions.is_unfinished();
            looked.close().unwrap();
            let writes = chance(rng, 30).then(|| rng.u32(..40));
            if let Some(pool) = self.halting(writes, || open(&self.machine, &self.config)) {
                assert!(!pool.fs.transitions.is_unfinished());
                self.pool = pool;
                return was_halfway;
            }
        }
    }

    fn take(&self, name: &str) {
        snapshot::create(&self.pool, NewSnapshot::now(Some(name)).unwrap()).unwrap();
    }

    fn restore(&self, name: &str) -> Option<String> {
        rollback::restore(&self.pool, name, &Progress::default()).unwrap().undo
    }

    fn delete(&self, names: &[String]) {
        snapshot::delete(&Runner::new(&self.pool), names, None).unwrap();
    }

    fn names(&self) -> Vec<String> {
        self.pool.fs.snapshots.all().unwrap().into_iter().map(|snapshot| snapshot.record.name).collect()
    }

    fn live(&self) -> Portrait {
        portrait(&self.pool.fs, ROOT)
    }

    fn past(&self, name: &str) -> Portrait {
        portrait(&self.pool.fs, snapshot::find(&self.pool, name).unwrap().root())
    }

    /// The file bytes, with shared ones counted once.
    fn stored_bytes(&self) -> u64 {
        let segments = self.pool.store.segments.all();
        self.pool.store.moving.pack().unwrap();
        let segments = segments.into_iter().chain(self.pool.store.segments.all());
        segments.for_each(|segment| _ = self.pool.meta.recount(segment.id).unwrap());
        self.pool.fs.usage().unwrap().live_bytes
    }
}

/// A file that is open stays open through a restore, with its restored contents or, if it had no name then, with
/// its own.
fn with_open_files(mut restored: Model, before: &Model) -> Model {
    for (ino, node) in before.nodes.iter().filter(|(_, node)| node.opens > 0) {
        let unnamed = || Node { entries: Default::default(), ..(**node).clone() }.into();
        Rc::make_mut(restored.nodes.entry(*ino).or_insert_with(unnamed)).opens = node.opens;
    }
    restored
}

struct Run {
    rng: Rng,
    origin: Site,
    backup: Site,
    model: Model,
    /// The origin's snapshots, the oldest first.
    snapshots: Vec<(String, Model, Portrait)>,
    /// Those that the backup has received, in that order.
    received: Vec<(String, Portrait)>,
    taken: u32,
    events: BTreeSet<&'static str>,
}

impl Run {
    fn new(seed: u64) -> Self {
        clock::restart();
        let mut rng = Rng::with_seed(seed);
        fastrand::seed(rng.u64(..));
        let codes = [("mirror-2", 2), ("rs-2-1", 3), ("rs-4-2", 6)];
        // Drives this small commit every few hundred KiB, and so in the middle of a transition.
        let [origin, backup] = [1, 2].map(|id| Site::new(id, pick(&mut rng, &codes), 40 << 20));
        let model = Model::new(&origin.pool.fs.node(ROOT).unwrap().inode);
        let (snapshots, received, events) = Default::default();
        Self { rng, origin, backup, model, snapshots, received, taken: 0, events }
    }

    /// Makes the next transition so large that it takes several commits.
    fn bloat(&mut self) {
        for ino in Vec::from_iter(self.model.nodes.keys().copied().take(12)) {
            let value = Bytes::random(&mut self.rng, 60_000);
            self.perform(Operation::SetXattr(ino, "user.a", value, XattrMode::Either));
        }
    }

    fn operate(&mut self) {
        let operation = Operation::random(&mut self.rng, &self.model);
        self.perform(operation);
    }

    fn perform(&mut self, operation: Operation) {
        let fs = &self.origin.pool.fs;
        let outcome = operation.perform(fs);
        let ino = if let Ok(Answer::Number(ino)) = outcome { ino } else { 0 };
        let identity = (ino, fs.node(ino).map_or(0, |node| node.inode.generation));
        assert!(outcome.ok() == self.model.apply(&operation, identity).ok(), "{operation:?}");
        clock::advance(Duration::from_nanos(1));
    }

    fn remember(&mut self, name: String, mut model: Model) {
        model.close_all();
        let portrait = self.origin.past(&name);
        self.snapshots.push((name, model, portrait));
    }

    fn take(&mut self) {
        self.taken += 1;
        self.origin.take(&self.taken.to_string());
        self.remember(self.taken.to_string(), self.model.clone());
    }

    fn writes_until_halt(&mut self) -> Option<u32> {
        chance(&mut self.rng, 60).then(|| up_to_bits(&mut self.rng, 6))
    }

    fn restore(&mut self) {
        let Some((name, wanted, portrait)) = self.rng.choice(&self.snapshots).cloned() else { return };
        self.origin.pool.fs.sync().unwrap();
        let (before, writes) = (self.origin.live(), self.writes_until_halt());
        self.check_diff(&name, &portrait, &before);
        let undo = self.origin.halting(writes, || self.origin.restore(&name));
        if undo.is_none() {
            self.model.close_all();
            if self.origin.reboot(&mut self.rng) {
                self.events.insert("a restore is left halfway");
            }
        }
        let names = self.origin.names();
        if let Some(new) = names.get(self.snapshots.len()) {
            self.remember(new.clone(), self.model.clone());
        }
        if undo.is_none() && self.origin.live() == before && before != portrait {
            self.events.insert("a restore is undone by a crash");
            return;
        }
        if before != portrait {
            let newest = &self.snapshots[names.len() - 1];
            assert_eq!(newest.2, before, "no snapshot can undo the restore");
            assert!(undo.is_none_or(|undo| undo.as_ref() == Some(&newest.0)));
        }
        if self.model.nodes.values().any(|node| node.opens > 0) {
            self.events.insert("a restore meets an open file");
        }
        self.model = with_open_files(wanted, &self.model);
        self.check_origin();
    }

    /// A name that is added, renamed or modified is in the new tree, and whatever else that has is in the old.
    fn check_diff(&self, name: &str, old: &Portrait, new: &Portrait) {
        let found = diff(&self.origin.pool, name, None, &Progress::default()).unwrap();
        let shown = |path: &str| format!("/{}", path.replace("\\x0a", "\\n")).replace("/.", "");
        let paths_of = |kinds: &[Kind]| -> BTreeSet<_> {
            found.iter().filter(|each| kinds.contains(&each.change)).map(|each| shown(&each.path)).collect()
        };
        let sources: BTreeSet<_> = found.iter().filter_map(|each| each.from.as_deref().map(shown)).collect();
        let (came, went) =
            (paths_of(&[Kind::Added, Kind::Renamed, Kind::Modified]), &paths_of(&[Kind::Removed]) | &sources);
        assert!(came.iter().all(|path| new.contains_key(path)), "{found:?}");
        assert!(went.iter().all(|path| old.contains_key(path)), "{found:?}");
        let is_listed = |path: &str, listed: &BTreeSet<String>| {
            listed
                .iter()
                .any(|above| path == above || !above.is_empty() && path.starts_with(&format!("{above}/")))
        };
        let contents = |description: &String| description.rsplit(' ').next().map(str::to_owned);
        for (path, description) in new {
            let is_same = old.get(path).map(contents) == Some(contents(description));
            assert!(is_same || is_listed(path, &came), "{path} is not among {found:?}");
        }
        assert!(
            old.keys().all(|path| new.contains_key(path) || is_listed(path, &(&went | &came))),
            "{found:?}"
        );
        assert!(old != new || found.is_empty(), "{found:?}");
    }

    fn check_origin(&self) {
        let fs = &self.origin.pool.fs;
        compare_tree(fs, &self.model).and_then(|()| compare_contents(fs, &self.model, false)).unwrap();
        assert_eq!(fs.usage().unwrap().inodes, self.model.nodes.len() as u64);
    }

    fn send(&mut self) {
        let base = self.received.last().map(|(name, _)| name.clone());
        let after = base
            .as_ref()
            .map_or(0, |base| self.snapshots.iter().position(|each| each.0 == *base).unwrap() + 1);
        let Some((name, _, portrait)) = self.rng.choice(&self.snapshots[after..]).cloned() else { return };
        if let Some(base) = base.as_ref().filter(|_| chance(&mut self.rng, 15)) {
            // This file takes a number that the origin may give to a directory.
            write(&self.backup.pool, "local", b"change");
            let refusal = receive(&self.backup.pool, &stream_of(&self.origin.pool, &name, Some(base), None));
            assert!(refusal.unwrap_err().to_string().contains("has changed since"));
            self.backup.restore(base);
            self.backup.reboot(&mut self.rng);
            self.events.insert("a changed backup is put back");
        }
        let before = self.backup.live();
        while !self.backup.names().contains(&name) {
            assert_eq!(self.backup.live(), before, "a stream that failed has changed the pool");
            let token =
                transfer::resume_token(&self.backup.pool).unwrap().filter(|_| chance(&mut self.rng, 80));
            self.events.extend(token.as_ref().map(|_| "a transfer goes on"));
            let mut stream = stream_of(&self.origin.pool, &name, base.as_deref(), token);
            let is_spoiled = chance(&mut self.rng, 50);
            if is_spoiled {
                stream = self.spoiled(&stream);
            }
            let writes = self.writes_until_halt();
            match self.backup.halting(writes, || receive(&self.backup.pool, &stream)) {
                Some(outcome) => assert_eq!(outcome.is_err(), is_spoiled, "{outcome:?}"),
                None if self.backup.reboot(&mut self.rng) => {
                    _ = self.events.insert("a receive is left halfway")
                }
                None => {}
            }
            if chance(&mut self.rng, 20) {
                jobs::gc(
                    &Runner::new(&pick(&mut self.rng, &[&self.origin, &self.backup]).pool),
                    &Progress::default(),
                )
                .unwrap();
            }
        }
        assert_eq!(
            (self.backup.live(), transfer::resume_token(&self.backup.pool).unwrap()),
            (portrait.clone(), None)
        );
        self.received.push((name, portrait));
    }

    /// The stream with each record in a frame of its own, so that it can end after any, and then cut or damaged.
    fn spoiled(&mut self, mut stream: &[u8]) -> Vec<u8> {
        let mut reader = transfer::stream::Reader::start(&mut stream).unwrap();
        let next = || {
            reader.next_record().ok().map(|(record, data)| [&stratusfs::meta::encode(&record), data].concat())
        };
        let mut stream = crate::stream_parser::sealed(&Vec::from_iter(std::iter::from_fn(next)));
        let at = self.rng.usize(..stream.len());
        if self.rng.bool() {
            stream.truncate(at);
        } else {
            stream[at] ^= 1 << self.rng.u8(..8);
        }
        stream
    }

    fn delete(&mut self) {
        let Some(index) = self.rng.choice(0..self.snapshots.len()) else { return };
        if self.received.last().is_none_or(|(base, _)| *base != self.snapshots[index].0) {
            self.origin.delete(&[self.snapshots.remove(index).0]);
        }
    }

    fn play(&mut self) {
        for _ in 0..self.rng.u32(10..24) {
            (0..self.rng.u32(..40)).for_each(|_| self.operate());
            if chance(&mut self.rng, 6) {
                self.bloat();
            }
            clock::advance(Duration::from_secs(1));
            match self.rng.u8(..10) {
                0..3 => self.take(),
                3..6 => self.restore(),
                6..9 => {
                    self.take();
                    self.send();
                }
                _ => self.delete(),
            }
        }
        self.check_origin();
        self.snapshots.iter().for_each(|(name, _, portrait)| assert_eq!(self.origin.past(name), *portrait));
        self.received.iter().for_each(|(name, portrait)| assert_eq!(self.backup.past(name), *portrait));
        self.pass_on();
    }

    /// The backup sends all of its own snapshots to a third pool, which then stores no more than it does.
    fn pass_on(&mut self) {
        let (third, names) = (Site::new(3, ("mirror-2", 2), 64 << 20), self.backup.names());
        for (index, name) in names.iter().enumerate() {
            let base = index.checked_sub(1).map(|before| names[before].as_str());
            receive(&third.pool, &stream_of(&self.backup.pool, name, base, None)).unwrap();
            assert_eq!(third.live(), self.backup.past(name));
        }
        let Some(last) = names.last() else { return };
        self.backup.restore(last);
        for site in [&third, &self.backup] {
            site.delete(&site.names());
        }
        assert_eq!(third.stored_bytes(), self.backup.stored_bytes(), "shared bytes have become copies");
    }
}

#[test]
fn backups_and_restores_are_whole_through_crashes() {
    let (seeds, mut events) = (crate::seeds::chosen_seeds_or(0..30), BTreeSet::new());
    for seed in seeds.clone() {
        let mut run = Run::new(seed);
        catch_unwind(AssertUnwindSafe(|| run.play())).unwrap_or_else(|_| panic!("seed {seed} failed"));
        events.extend(run.events);
    }
    assert!(seeds.count() < 30 || events.len() == 6, "the seeds reached only {events:?}");
}

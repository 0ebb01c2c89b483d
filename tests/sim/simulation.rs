//! One seed: a pool, its model, and random steps that the power may fail in.
//!
//! A drive that has had any fault is *hurt* until the pool has recovered. No more are hurt than the
//! design promises to survive, so every loss is a bug. In a *storm* any number of drives fail, but
//! none loses what it has synced: then the pool may refuse, but must never be wrong.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use stratusfs::config::Config;
use stratusfs::disk::{DiskId, PoolId, label};
use stratusfs::fs::Errno;
use stratusfs::meta::home::Home;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::report::DiskState;
use stratusfs::pool::{Error, Host, OpenOptions, Pool, init_on};

use crate::blueprint::Blueprint;
use crate::clock;
use crate::compare::{compare_contents, compare_metadata};
use crate::drive::Drive;
use crate::home::SimulatedHome;
use crate::keys;
use crate::machine::{Bay, Halt, Lie, SimulatedMachine};
use crate::model::Model;
use crate::operation::{Answer, Operation, chance, pick, up_to_bits};

pub struct Simulation {
    pub rng: Rng,
    /// Decides on the fast tier, so that a seed without one is as it would be if there were no such thing.
    pub tier_rng: Rng,
    pub machine: SimulatedMachine,
    pub home: Arc<SimulatedHome>,
    pub pool_id: PoolId,
    pub mounted: Option<Arc<Pool>>,
    /// The user's file. The pool's own record may lag behind it.
    pub blueprint: Blueprint,
    pub config: Config,
    /// What the file said before an edit that may not have been carried out yet.
    pub edited: Option<Blueprint>,
    pub drive_bytes: u64,

    pub model: Model,
    /// The model at each moment that the journal was written to.
    pub history: Vec<Model>,
    /// A crash may go back this far in `history`, and no further.
    synced: usize,
    /// Losing every fast disk may go back this far, and no further.
    pub flushed: usize,
    appends_seen: u64,
    has_been_writable: bool,
    /// It is mounted read-only from disks that lack synced changes.
    is_stale: bool,
    answered_at_mount: Vec<usize>,

    pub hurt: BTreeSet<usize>,
    pub tolerance: usize,
    pub is_storm: bool,
    pub needs_scrub: bool,
    pub was_filled: bool,
    /// The drives have been made so small that the pool is nearly full.
    pub is_squeezed: bool,
    /// Another program has taken all the room, or the inodes, that were left.
    pub is_crowded: bool,
    /// Drives that are new or were wiped, and may have no journal yet.
    pub blanked: BTreeSet<usize>,
    pub has_been_reshaped: bool,
    pub has_swapped: bool,
    /// The user of this seed turns encryption on and off.
    pub recrypts: bool,
    /// A third of the seeds take snapshots, from their first step or a later one.
    pub first_snapshot_step: Option<u32>,
    pub backup: Option<(usize, Drive)>,
    /// The kinds of thing that happened, to show that the seeds reach them all.
    pub events: BTreeSet<String>,
}

impl Simulation {
    pub fn new(seed: u64, lie: Option<Lie>) -> Self {
        clock::restart();
        let (mut rng, machine) = (Rng::with_seed(seed), SimulatedMachine::default());
        fastrand::seed(rng.u64(..));
        // Some pools have buckets from the start, and others only gain them.
        let first_bucket = Rng::with_seed(seed.rotate_left(41) ^ 0xb0c).usize(..9);
        machine.lock().first_bucket = [0, 1, 1, 4].get(first_bucket).copied();
        let drive_bytes = pick(&mut rng, &[3 << 20, 3 << 20, 8 << 20, 40 << 20]);
        let mut blueprint = Blueprint::random(&mut rng, || add_drive(&machine, drive_bytes));
        let encryption = Rng::with_seed(seed.rotate_left(29) ^ 0xe4c).u8(..12);
        blueprint.is_encrypted = encryption < 3;
        let mut tier_rng = Rng::with_seed(!seed);
        if chance(&mut tier_rng, 33) {
            blueprint.add_tier(&mut tier_rng, || add_drive(&machine, drive_bytes));
        }
        log::info!("{blueprint:?}, drives from {drive_bytes} bytes");
        let (config, pool_id) = (blueprint.config(), PoolId(rng.u128(..).to_le_bytes()));
        init_on(Arc::new(machine.clone()), &config, pool_id).unwrap();
        machine.lock().lie = lie;
        let tells_late = chance(&mut rng, 30);
        machine.lock().bays.iter_mut().for_each(|bay| bay.drive.tells_late = tells_late);
        let home = Arc::new(SimulatedHome::for_seed(seed, lie == Some(Lie::IndexFile)));
        let host = Host { machine: Arc::new(machine.clone()), home: home.clone() };
        let pool = Pool::open_on(&host, &config, OpenOptions::default()).unwrap();
        let model = Model::new(&pool.fs.node(ROOT).unwrap().inode);
        Self {
            rng,
            tier_rng,
            machine,
            home,
            pool_id,
            mounted: Some(pool),
            tolerance: blueprint.tolerance(),
            blueprint,
            config,
            edited: None,
            drive_bytes,
            history: vec![model.clone()],
            model,
            synced: 0,
            flushed: 0,
            appends_seen: 0,
            has_been_writable: true,
            is_stale: false,
            answered_at_mount: Vec::new(),
            hurt: BTreeSet::new(),
            is_storm: false,
            needs_scrub: false,
            was_filled: false,
            is_squeezed: false,
            is_crowded: false,
            blanked: BTreeSet::new(),
            has_been_reshaped: false,
            has_swapped: false,
            recrypts: (2..4).contains(&encryption),
            first_snapshot_step: Some(Rng::with_seed(!seed.rotate_left(17)).u32(..150))
                .filter(|step| *step < 50),
            backup: None,
            events: BTreeSet::new(),
        }
    }

    pub fn run(&mut self) {
        // Some seeds are calm, so that long runs of operations meet gc and remounts too.
        let (fault_percent, halt_percent) =
            (pick(&mut self.rng, &[0, 6, 12, 12]), pick(&mut self.rng, &[0, 3, 8]));
        // Snapshots make each comparison longer, so their seeds are shorter.
        for number in 0..self.rng.u32(60..if self.first_snapshot_step.is_some() { 150 } else { 200 }) {
            let takes_snapshots = self.first_snapshot_step.is_some_and(|first| number >= first);
            clock::advance(Duration::from_micros(1 + u64::from(up_to_bits(&mut self.rng, 22))));
            let (name, step, percent): (_, fn(&mut Self), _) = match self.rng.u8(..100) {
                _ if chance(&mut self.rng, fault_percent * (1 + 2 * u8::from(self.is_storm))) => {
                    ("fault", Self::disturb, 1)
                }
                _ if self.mounted.is_none() => ("mount", Self::mount, 5),
                0..12 if takes_snapshots => ("snapshot", Self::use_snapshots, 2),
                0 if self.config.fast.is_some() => ("loss of the tier", Self::lose_the_tier, 0),
                1 if self.config.fast.is_some() => ("losses", Self::lose_some_of_each_tier, 0),
                2..4 if self.config.fast.is_some() => ("flush", Self::flush, 10),
                0..67 => ("operation", Self::operate, 0),
                67 => ("streak", Self::streak, 0),
                68 => ("squeeze", Self::squeeze, 0),
                69 => ("cashing", Self::cash_margin, 0),
                70..72 if fault_percent > 0 => ("job", Self::run_job_with_drives_away, 5),
                70..72 => ("job", Self::run_job, 5),
                72..85 => ("sync", |this| _ = this.sync(), 2),
                85..90 => ("tick", Self::tick, 2),
                90..92 => ("unmount", Self::unmount, 2),
                92..96 => ("job", Self::run_job, 5),
                96..98 => ("reshape", Self::reshape, 8),
                98 => ("recovery", Self::recover_and_audit, 4),
                _ => ("storm", Self::begin_storm, 0),
            };
            if chance(&mut self.rng, halt_percent * percent) {
                let bits = pick(&mut self.rng, &[3, 5, 5, if percent > 2 { 9 } else { 6 }]);
                self.machine.lock().halt_after = Some(self.rng.u32(..1 << bits));
            }
            self.step(name, step);
        }
        self.machine.lock().halt_after = None;
        self.recover_and_audit();
        self.note_buckets();
        self.cash_margin();
        self.repair_the_last_copy();
        self.unmount();
        self.model.close_all();
        let (hardware, model) = (self.machine.lock().clone(), self.model.clone());
        self.mount();
        self.fill_and_empty();
        if chance(&mut self.rng, 40) {
            // From before the emptying, so that the halves have files in common.
            (*self.machine.lock(), self.model, self.home) = (hardware, model, Arc::default());
            (self.history, self.synced, self.is_squeezed) = (vec![self.model.clone()], 0, false);
            self.flushed = 0;
            self.mount();
            self.force_halves();
        }
    }

    /// The machine may stop in it.
    pub fn step(&mut self, name: &str, step: fn(&mut Self)) {
        match catch_unwind(AssertUnwindSafe(|| step(self))) {
            Ok(()) => self.check_invariants(),
            Err(halt) if halt.is::<Halt>() => {
                self.note(&format!("halt in {name}"));
                self.crash();
                self.read_one_disk_alone();
                self.lose_the_tier();
            }
            Err(failure) => resume_unwind(failure),
        }
    }

    pub fn note(&mut self, event: &str) {
        log::info!("{event}");
        self.events.insert(event.to_owned());
    }

    pub fn pool(&self) -> Arc<Pool> {
        self.mounted.clone().expect("this step needs a mounted pool")
    }

    pub fn bay_of(&self, disk: DiskId) -> Option<usize> {
        let folder = label::folder_name(self.pool_id, disk);
        self.machine.lock().bays.iter().position(|bay| bay.drive.require_folder(&folder).is_ok())
    }

    pub fn must_be_writable(&self) -> bool {
        let (pool, is_sound) = (self.pool(), |bay: &usize| !self.hurt.contains(bay));
        let disks = &pool.store.segments.shape().record.disks;
        let sound = disks.iter().filter_map(|disk| self.bay_of(disk.id)).filter(is_sound).count();
        let half_is_enough = pool.store.writability.has_epoch() || self.home.witness().is_some();
        !self.is_storm && 2 * sound + usize::from(half_is_enough) > disks.len()
    }

    /// Commits come before an operation's own change, so the model is still what they held.
    fn remember_commits(&mut self) {
        let appends = self.machine.lock().journal_appends;
        if std::mem::replace(&mut self.appends_seen, appends) != appends && !self.is_stale {
            self.history.push(self.model.clone());
        }
    }

    fn remember_sync(&mut self) {
        assert!(!self.is_stale, "the pool went writable without changes that were synced");
        self.synced = self.history.len();
        self.history.push(self.model.clone());
    }

    pub fn check_invariants(&mut self) {
        self.remember_commits();
        let Some(pool) = self.mounted.clone() else { return };
        if pool.store.writability.has_epoch() && !std::mem::replace(&mut self.has_been_writable, true) {
            self.remember_sync();
        }
        for layout in pool.store.segments.all().iter().map(|segment| segment.layout()) {
            let disks: BTreeSet<_> = layout.shards().map(|(_, shard)| shard.disk).collect();
            assert_eq!(disks.len(), layout.shards().count(), "two nodes share a disk: {:?}", layout.record);
        }
    }

    /// A read-only mount of stale disks does refuse newer ones.
    pub fn check_no_fork_is_claimed(&self) {
        let pool = self.pool();
        if !self.is_storm || pool.store.writability.has_epoch() {
            let disks = pool.status().disks;
            let forked =
                disks.iter().find(|disk| disk.detail.as_ref().is_some_and(|why| why.contains("forked")));
            assert!(forked.is_none(), "a disk is wrongly called forked: {forked:?}");
        }
    }

    /// Whatever has become of single files on it, a drive that answers is in use after a mount.
    fn check_damaged_disks_are_in_use(&self) {
        if !self.needs_scrub || self.is_storm || self.is_edit_pending() {
            return;
        }
        let pool = self.pool();
        for disk in pool.store.segments.shape().record.disks.iter().filter(|disk| !disk.offline) {
            let Some(bay) = self.bay_of(disk.id) else { continue };
            let answers = self.answered_at_mount.contains(&bay);
            let is_in_use = pool.disks.online_link(disk.id).is_some();
            assert!(
                is_in_use || !answers,
                "damaged files cost all of drive {bay}: {:?}",
                pool.status().disks
            );
        }
    }

    pub fn operate(&mut self) {
        let operation = Operation::random(&mut self.rng, &self.model);
        self.attempt(&operation, self.may_be_full());
    }

    pub fn may_be_full(&self) -> bool {
        self.was_filled
            || self.is_squeezed
            || self.is_storm
            || self.model.allocated() + self.model.allocated_in_snapshots() > self.drive_bytes / 6
    }

    /// Tells whether the pool had the means for it.
    pub fn attempt(&mut self, operation: &Operation, may_be_full: bool) -> bool {
        let pool = self.pool();
        let outcome = operation.perform(&pool.fs);
        log::info!("{operation:?}: {:?}", outcome.as_ref().map(drop));
        self.remember_commits();
        match outcome.as_ref().map_err(|error| error.errno()) {
            Err(Errno::NOSPC) if may_be_full => return false,
            Err(Errno::ROFS) if !self.must_be_writable() => return false,
            Err(Errno::IO) if self.is_storm => return false,
            _ => {}
        }
        let ino = if let Ok(Answer::Number(ino)) = outcome { ino } else { 0 };
        let identity = (ino, pool.fs.node(ino).map_or(0, |node| node.inode.generation));
        match (outcome, self.model.apply(operation, identity)) {
            (Ok(found), Ok(expected)) => assert!(found == expected, "{operation:?} gave a wrong answer"),
            (Err(error), Err(allowed)) if allowed.contains(&error.errno()) => {
                self.events.insert(format!("errno {}", error.errno().raw_os_error()));
            }
            (found, expected) => {
                panic!("{operation:?} gave {:?}, not {:?}", found.map(drop), expected.map(drop))
            }
        }
        // Each change gets a time of its own, so that commits can be told apart when their bytes cannot be read.
        clock::advance(Duration::from_nanos(1));
        true
    }

    /// Tells whether it succeeded.
    pub fn sync(&mut self) -> bool {
        let pool = self.pool();
        let outcome = pool.fs.sync();
        log::info!("sync: {outcome:?}");
        match &outcome {
            Ok(()) if pool.store.writability.has_epoch() => self.remember_sync(),
            Ok(()) => {}
            Err(error) => assert!(!self.must_be_writable(), "a sync failed: {error}"),
        }
        outcome.is_ok()
    }

    /// What the background threads do.
    pub fn tick(&mut self) {
        log::info!("tick");
        let pool = self.pool();
        pool.recheck_disks();
        pool.adopt_disks();
        self.check_no_fork_is_claimed();
        if chance(&mut self.rng, 70) {
            pool.inspect_disks();
            let _ = pool.store.writing.commit();
            self.flush_if_due();
        }
    }

    pub fn unmount(&mut self) {
        let (pool, must_succeed) = (self.pool(), self.must_be_writable());
        self.compare();
        self.note("unmount");
        match pool.close() {
            Ok(()) if pool.store.writability.has_epoch() => self.remember_sync(),
            Ok(()) => {}
            Err(error) => assert!(!must_succeed, "an unmount failed: {error}"),
        }
        self.remember_commits();
        self.mounted = None;
    }

    pub fn crash(&mut self) {
        self.remember_commits();
        self.mounted = None;
        self.home.crash(&mut self.rng);
        if chance(&mut self.rng, 25) {
            return self.note("only the process dies");
        }
        self.note("power cut");
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut self.rng));
    }

    /// The file does not say whether the pool is encrypted until an edit of that has been carried out.
    pub fn for_opening(&self, config: &Config) -> Config {
        if self.recrypts { keys::either_way(config) } else { config.clone() }
    }

    pub fn open(&self, options: OpenOptions) -> stratusfs::pool::Result<Arc<Pool>> {
        let host = Host { machine: Arc::new(self.machine.clone()), home: self.home.clone() };
        // An edited file may list no sound disk of the pool, and then the user needs the old one.
        let is_sound = |path: &PathBuf| !self.hurt.contains(&self.machine.lock().paths[path]);
        let leads_to_pool = |old: &Blueprint| {
            old.paths().iter().any(|path| is_sound(path) && self.blueprint.paths().contains(path))
        };
        let open = |config: &Config| match Pool::open_on(&host, &self.for_opening(config), options)? {
            pool if pool.has_lost_changes() => {
                assert!(!pool.status().writable, "a pool that has lost changes is written to");
                pool.close().and(Err(Error::Refused("the disks here lack part of the journal".into())))
            }
            pool => Ok(pool),
        };
        let has_own_disk =
            |pool: &Pool| pool.status().disks.iter().any(|disk| disk.state == DiskState::Online);
        let head = |config: &Config| {
            let host = Host { home: Arc::new(SimulatedHome::default()), ..host.clone() };
            let pool = Pool::open_on(
                &host,
                &self.for_opening(config),
                OpenOptions { read_only: true, force: false },
            )
            .ok()?;
            (has_own_disk(&pool) && !pool.has_lost_changes()).then(|| pool.meta.summary().head)
        };
        match self.edited.as_ref().filter(|old| !leads_to_pool(old)).map(Blueprint::config) {
            Some(old) if head(&old) > head(&self.config) => open(&old),
            Some(old) => match open(&self.config) {
                // The one listed disk of the pool may have gone since the heads were compared.
                Ok(pool) if !has_own_disk(&pool) => pool.close().and_then(|()| open(&old)),
                opened => opened.or_else(|_| open(&old)),
            },
            None => open(&self.config),
        }
    }

    pub fn mount(&mut self) {
        if chance(&mut self.rng, 20) {
            self.note("the state directory is lost");
            self.home = Arc::new(self.home.blank());
        }
        // In a storm the drives may lack the journal that a rebuild needs.
        if !self.is_storm && self.home.corrupt_by_chance() {
            self.note("the index is corrupted");
        }
        if chance(&mut self.rng, 5) {
            let writes = self.writes();
            self.mount_with(OpenOptions { read_only: true, force: false });
            self.mounted.take().inspect(|pool| pool.close().unwrap());
            assert_eq!(self.writes(), writes, "a read-only mount wrote to a drive");
        }
        self.mount_with(OpenOptions::default());
        if let Some(pool) = self.mounted.as_ref().filter(|_| self.must_be_writable()) {
            pool.store.writability.check().expect("enough disks are here");
        }
    }

    pub fn writes(&self) -> Vec<u64> {
        self.machine.lock().bays.iter().map(|bay| bay.writes).collect()
    }

    pub fn mount_with(&mut self, options: OpenOptions) {
        // What a mount writes holds no change of the model's.
        (self.is_stale, self.has_been_writable) = (true, false);
        let answers =
            |(number, bay): (usize, &Bay)| (bay.is_mounted && bay.failing.is_none()).then_some(number);
        self.answered_at_mount = self.machine.lock().bays.iter().enumerate().filter_map(answers).collect();
        let opened = self.open(options);
        log::info!("mount {options:?}: {:?}", opened.as_ref().map(|pool| pool.store.writability.check()));
        self.remember_commits();
        let pool = match opened {
            Err(_) if self.is_storm => return,
            opened => opened.expect("the pool mounts"),
        };
        let oldest = if self.is_storm && !pool.store.writability.has_epoch() { 0 } else { self.synced };
        let mut differences = Vec::new();
        let found = (oldest..self.history.len()).rev().find(|commit| {
            self.history[*commit].close_all();
            compare_metadata(&pool.fs, &self.history[*commit])
                .and_then(|()| compare_contents(&pool.fs, &self.history[*commit], self.is_storm))
                .map_err(|why| differences.push(why))
                .is_ok()
        });
        let found = found
            .unwrap_or_else(|| panic!("the pool is as of no commit since the last sync: {differences:#?}"));
        (self.model, self.is_stale) = (self.history[found].clone(), found < self.synced);
        if self.is_stale {
            self.note("a read-only mount of stale disks");
        }
        self.mounted = Some(pool);
        self.check_damaged_disks_are_in_use();
        self.check_no_fork_is_claimed();
        self.check_invariants();
    }

    pub fn compare(&self) {
        let fs = &self.pool().fs;
        compare_metadata(fs, &self.model)
            .and_then(|()| compare_contents(fs, &self.model, self.is_storm))
            .unwrap();
    }
}

/// Every third is larger.
pub fn add_drive(machine: &SimulatedMachine, bytes: u64) -> PathBuf {
    let mut hardware = machine.lock();
    let is_larger = hardware.bays.len() % 3 == 2;
    hardware.add_drive(if is_larger { 2 * bytes } else { bytes })
}

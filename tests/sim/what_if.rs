//! Checks that would ruin the pool, made on a copy of the machine.

use std::sync::Arc;

use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::report::{DiskState, Health};
use stratusfs::pool::{self, Host, OpenOptions, Pool};

use crate::cache::delete_cache;
use crate::compare::{compare_contents, compare_metadata};
use crate::machine::SimulatedMachine;
use crate::operation::{Operation, pick};
use crate::simulation::Simulation;

const READ_ONLY: OpenOptions = OpenOptions { read_only: true, force: false };

impl Simulation {
    /// The machine after a power cut, with only these drives.
    pub fn copy_with(&mut self, bays: &[usize]) -> SimulatedMachine {
        let (machine, mut hardware) = (SimulatedMachine::default(), self.machine.lock().clone());
        hardware.halt_after = None;
        for (number, bay) in hardware.bays.iter_mut().enumerate() {
            bay.drive.lose_power(&mut self.rng);
            delete_cache(&mut bay.drive);
            (bay.is_mounted, bay.failing) = (bays.contains(&number), None);
        }
        *machine.lock() = hardware;
        machine
    }

    pub fn open_copy(&self, machine: &SimulatedMachine, options: OpenOptions) -> pool::Result<Arc<Pool>> {
        let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
        Pool::open_on(&host, &self.for_opening(&self.config), options)
    }

    /// Loses as many disks as `status` says that the pool can, the soundest first, and reads everything.
    pub fn cash_margin(&mut self) {
        // Nobody can know of damage that no read has met, nor of a revert before the next commit.
        if self.needs_scrub
            || self.is_edit_pending()
            || !self.attempt(&Operation::Change(ROOT, Default::default()), true)
        {
            return;
        }
        let pool = self.pool();
        let is_synced = self.sync();
        // Nor can anybody know what has become of a slow disk that is left asleep.
        if !self.hurt.is_empty() {
            let _ = pool.store.writing.deliver();
        }
        for _ in 0..2 {
            pool.recheck_disks();
            pool.adopt_disks();
            pool.inspect_disks();
        }
        let status = pool.status();
        if !is_synced || !status.writable || status.health == Health::Damaged {
            return;
        }
        let online = status.disks.iter().filter(|disk| disk.state == DiskState::Online);
        let mut bays: Vec<_> =
            online.map(|disk| self.machine.lock().paths[std::path::Path::new(&disk.path)]).collect();
        self.rng.shuffle(&mut bays);
        bays.sort_by_key(|bay| self.hurt.contains(bay));
        self.note(if self.hurt.is_empty() { "a margin is cashed" } else { "a lessened margin is cashed" });
        let (machine, margin) = (self.copy_with(&bays[status.margin..]), status.margin);
        let left = self.open_copy(&machine, READ_ONLY).map_err(|error| error.to_string());
        left.and_then(|left| {
            compare_metadata(&left.fs, &self.model)
                .and_then(|()| compare_contents(&left.fs, &self.model, false))
        })
        .unwrap_or_else(|why| panic!("the pool lacks the margin of {margin} that it claims: {why}"));
    }

    /// With no disk to spare, one sector of the journal goes bad on all that are left.
    pub fn repair_the_last_copy(&mut self) {
        self.pool().store.writing.deliver().unwrap();
        let mut bays: Vec<_> =
            self.blueprint.paths().iter().map(|path| self.machine.lock().paths[path]).collect();
        self.rng.shuffle(&mut bays);
        let kept = &bays[self.pool().status().margin..];
        let files = self.pool().meta.with_journal(|journal| journal.history.files.clone());
        let file = pick(&mut self.rng, &files);
        let (machine, at) = (self.copy_with(kept), self.rng.usize(..file.len as usize));
        log::info!("on drives {kept:?}, {} is bad at {at}", file.first.file_name());
        for &bay in &bays {
            let drive = &mut machine.lock().bays[bay].drive;
            let path = drive.file_paths().into_iter().find(|path| path.ends_with(&file.first.file_name()));
            drive.spoil_sector(&path.unwrap(), at);
        }
        let repair = || Repair::plan(&|options| self.open_copy(&machine, options))?.carry_out(true);
        let report = repair().or_else(|error| {
            // The lost commit may have changed the disks or the code, and the older ones may need more disks.
            let lacks_disks = error.to_string().contains("new data could not be decoded");
            assert!(lacks_disks && self.has_been_reshaped, "one bad sector costs the pool: {error}");
            bays.iter().for_each(|bay| machine.lock().bays[*bay].is_mounted = true);
            repair()
        });
        let report = report.unwrap_or_else(|error| panic!("one bad sector costs the pool: {error}"));
        assert!(report.lost_commits <= 1, "one bad sector costs {} commits", report.lost_commits);
        let pool = self.open_copy(&machine, OpenOptions { read_only: false, force: true }).unwrap();
        pool.store.writability.check().expect("a repaired pool is writable");
        if report.loses_changes {
            self.note("a repair gives up a commit");
        } else {
            let mut model = self.model.clone();
            model.close_all();
            compare_metadata(&pool.fs, &model).expect("a repair that says so loses nothing");
        }
    }

    /// Wherever its catching up was cut short, a disk by itself shows the pool as of some commit.
    pub fn read_one_disk_alone(&mut self) {
        if self.needs_scrub || self.was_filled || self.is_squeezed || self.is_edit_pending() {
            return;
        }
        let listed: Vec<_> =
            self.blueprint.paths().iter().map(|path| self.machine.lock().paths[path]).collect();
        let Some(&bay) = self.rng.choice(&self.hurt).filter(|bay| listed.contains(bay)) else { return };
        if self.blanked.contains(&bay) {
            return;
        }
        self.note("a disk is read by itself");
        let machine = self.copy_with(&[bay]);
        log::info!("{:#?}", machine.lock().bays[bay].drive.file_paths());
        let alone = self
            .open_copy(&machine, READ_ONLY)
            .unwrap_or_else(|error| panic!("drive {bay} is of no use by itself: {error}"));
        let is_some_commit = self.history.iter().rev().any(|model| {
            let mut model = model.clone();
            model.close_all();
            compare_metadata(&alone.fs, &model).is_ok()
        });
        assert!(
            is_some_commit && !alone.has_lost_changes(),
            "drive {bay} by itself is as of no commit: {:?}",
            alone.status().warnings
        );
    }
}

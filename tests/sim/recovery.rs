//! Putting the drives right, and checking on them that the pool has put itself right.

use std::collections::BTreeSet;
use std::path::Path;

use stratusfs::disk::label::{self, Label};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::frames;
use stratusfs::meta::home::Home;
use stratusfs::meta::key::Table;
use stratusfs::pool::report::{DiskState, Health};
use stratusfs::pool::{Error, OpenOptions};
use stratusfs::store::shard::ShardName;

use crate::buckets::{file_of, whole_file};
use crate::simulation::Simulation;

impl Simulation {
    pub fn begin_storm(&mut self) {
        self.recover_and_audit();
        self.note("storm");
        self.is_storm = true;
    }

    pub fn recover_and_audit(&mut self) {
        log::info!("recovery");
        self.hurt.clone().into_iter().for_each(|bay| self.mend(bay));
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 0);
        self.take_disks_back();
        let (pool, progress) = (self.pool(), Progress::default());
        let runner = Runner::new(&pool);
        let mut blank = pool.status().disks;
        blank.retain(|disk| disk.state != DiskState::Online && !disk.draining);
        blank.retain(|disk| self.blueprint.paths().iter().any(|listed| listed == Path::new(&disk.path)));
        for (number, disk) in blank.iter().enumerate() {
            self.note("a blank drive is replaced in place");
            self.backup = None;
            match jobs::replace(&runner, Path::new(&disk.path), None, &progress) {
                // A reshape that was under way has to wait for the last of them.
                Err(Error::Refused(why)) if number + 1 < blank.len() && why.contains("is recorded") => {}
                replaced => _ = replaced.expect("a drive that is still out of use is blank"),
            }
        }
        // A scrub that resumes an interrupted one skips what that had verified, which may be damaged since.
        let scrub_everything = || {
            if jobs::scrub(&runner, 1.0, &progress).unwrap().bytes_resumed > 0 {
                jobs::scrub(&runner, 1.0, &progress).unwrap();
            }
        };
        if self.needs_scrub && self.rng.bool() {
            scrub_everything();
            self.needs_scrub = false;
        }
        jobs::reshape(&runner, &self.config, &progress).expect("the edit is carried out");
        jobs::heal(&runner, &progress).unwrap();
        if self.needs_scrub {
            scrub_everything();
        }
        self.finish_deleting_snapshots();
        jobs::flush_if_due(&runner).unwrap();
        jobs::gc(&runner, &progress).unwrap();
        self.sync();
        self.hurt.clear();
        self.blanked.clear();
        self.is_squeezed = false;
        (self.is_storm, self.needs_scrub, self.was_filled, self.edited) = (false, false, false, None);
        self.tolerance = self.blueprint.tolerance();
        self.audit(&runner);
    }

    fn take_disks_back(&mut self) {
        for is_last_try in [false, true] {
            if self.mounted.is_none() {
                self.mount();
            }
            let pool = self.mounted.clone().expect("the pool mounts once all drives are back");
            // A disk may have to wait for the ones that it copies its journal from.
            (0..2).for_each(|_| self.tick());
            // The first write to a file with a corrupt inode faults its drive, which is then tried again.
            let _ = pool.store.writing.commit();
            self.tick();
            for disk in pool.status().disks.iter().filter(|disk| disk.state == DiskState::Offline) {
                let _ = pool.online(Path::new(&disk.path));
            }
            self.check_invariants();
            let Err(error) = pool.store.writability.check() else { return };
            // Another mount is needed only if this one was of stale disks, or has lost half for good.
            let is_half_lost = !self.is_storm && !self.must_be_writable() && self.home.witness().is_none();
            let is_excused =
                !is_last_try && !pool.store.writability.has_epoch() && (self.is_storm || is_half_lost);
            // A disk that is being replaced still counts, so its successor's death can leave a minority.
            let disks = &pool.store.segments.shape().record.disks;
            let is_minority = 2 * disks.iter().filter_map(|disk| self.bay_of(disk.id)).count() < disks.len();
            let is_excused = is_excused || is_minority && !is_last_try;
            assert!(is_excused, "all drives are back, yet {error}: {:#?}", pool.status().disks);
            self.unmount();
            self.mount_with(OpenOptions { read_only: false, force: is_half_lost || is_minority });
        }
    }

    fn audit(&mut self, runner: &Runner) {
        let (pool, progress) = (self.pool(), Progress::default());
        let status = jobs::status(runner);
        assert_eq!(status.health, Health::Healthy, "{status:#?}");
        assert!(status.margin >= self.tolerance && status.jobs.is_empty(), "{status:#?}");
        assert_eq!(status.disks.len(), self.blueprint.paths().len());
        self.compare();
        let usage = pool.fs.usage().unwrap();
        assert_eq!(usage.inodes, self.model.nodes.len() as u64, "orphans are left");
        let held_bytes = if self.model.snapshots.is_empty() { 0 } else { usage.held_bytes };
        assert!(usage.live_bytes - held_bytes <= self.model.allocated(), "dead bytes are counted as live");
        self.audit_snapshots();
        self.audit_drives();
        self.audit_frames();

        let mut paths: Vec<_> = status.disks.into_iter().map(|disk| disk.path).collect();
        self.rng.shuffle(&mut paths);
        let drill = jobs::drill(runner, &paths[..status.margin], &progress).unwrap();
        assert_eq!(drill[0].unreadable_bytes, 0, "the pool lacks the margin that it claims");
        if self.rng.u8(..3) == 0 {
            let scrub = jobs::scrub(runner, 1.0, &progress).unwrap();
            assert_eq!((scrub.damaged_shards, scrub.damaged_journal_files), (0, 0), "damage is left");
        }
    }

    /// The tables have exactly the frames of the compressed runs, and the savings are no more than those give.
    fn audit_frames(&mut self) {
        let pool = self.pool();
        let in_tables = pool.meta.read(|view| {
            let tables = view.scan_bytes(Table::Frames.under(&[]), false).map(Result::unwrap);
            let frames = tables.flat_map(|(key, value)| frames::parse(&key, &value).unwrap());
            stratusfs::meta::Result::Ok(frames.map(|frame| frame.logical_bytes()).sum::<u64>())
        });
        let (mut in_runs, mut saved_bytes) = (0, 0);
        for layout in pool.store.segments.all().iter().map(|segment| segment.layout()) {
            in_runs += layout
                .runs_in(0..u64::MAX)
                .filter(|run| !run.is_raw())
                .map(|run| run.logical_bytes())
                .sum::<u64>();
            saved_bytes += layout.logical_bytes() - layout.data_bytes();
        }
        assert_eq!(in_tables.unwrap(), in_runs, "tables of frames are lost or left over");
        assert!(pool.fs.usage().unwrap().saved_bytes <= saved_bytes, "more is said to be saved than is");
        if saved_bytes > 0 {
            self.note("compressed bytes are audited");
        }
    }

    /// Each drive has its label, the same journal, and exactly the shards that files point into.
    fn audit_drives(&self) {
        let store = &self.pool().store;
        store.writing.deliver().unwrap();
        let layouts: Vec<_> = store.segments.all().iter().map(|segment| segment.layout()).collect();
        for layout in &layouts {
            let is_live = self.pool().meta.read(|view| view.is_referenced(layout.id)).unwrap();
            assert!(is_live, "the dead segment {:x} is left", layout.id);
        }
        let files = self.pool().meta.with_journal(|journal| journal.history.files.clone());
        let mut journals = BTreeSet::new();
        for disk in &store.segments.shape().record.disks {
            let (bay, folder) = (self.bay_of(disk.id).unwrap(), label::folder_name(self.pool_id, disk.id));
            let drive = &self.machine.lock().bays[bay].drive;
            let bytes = |file: &str| whole_file(drive, &format!("{folder}/{file}"));
            assert_eq!(Label::decode(&bytes("label")).unwrap().disk, disk.id);
            let journal =
                files.iter().map(|file| bytes(&file.first.file_path())[..file.len as usize].to_vec());
            journals.insert(journal.collect::<Vec<_>>().concat());

            let own = layouts.iter().flat_map(|layout| {
                let shards = layout.shards().filter(|(_, shard)| shard.disk == disk.id);
                shards.map(|(_, shard)| ShardName::new(layout.id, shard))
            });
            let listed = drive.list(&format!("{folder}/shards")).unwrap_or_default();
            let found: BTreeSet<_> =
                listed.iter().map(|name| ShardName::parse(file_of(name)).unwrap()).collect();
            assert_eq!(found, own.collect(), "the shards on drive {bay} are not those that the pool names");
        }
        assert_eq!(journals.len(), 1, "the copies of the journal differ");
    }
}

//! Deleting always works: whatever filled the pool, and wherever a job was cut short.

use std::path::Path;
use std::time::Duration;

use stratusfs::disk::reserve::RESERVE_BYTES;
use stratusfs::fs::{NewNode, Privileges, XattrMode};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::key;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::report::Health;
use stratusfs::store::Claim;

use crate::clock;
use crate::contents::Bytes;
use crate::drive::PAGE;
use crate::operation::{Operation, Place, chance, pick, up_to_bits};
use crate::simulation::Simulation;

type Hardship = (&'static str, fn(&mut Simulation));

impl Simulation {
    /// Makes the drives smaller, until the pool is as good as full. That costs less than filling it.
    pub fn squeeze(&mut self) {
        let Some(pool) = self.mounted.clone().filter(|_| self.hurt.is_empty() && !self.is_edit_pending())
        else {
            return;
        };
        self.is_squeezed = true;
        self.sync();
        pool.store.space.settle();
        let (room, left) = (pool.store.space.room(), u64::from(up_to_bits(&mut self.rng, 19)));
        for (id, disk) in &room.disks {
            let bay = self.bay_of(*id).unwrap();
            // Drives that fill one after another make segments of every width.
            let left = if self.config.auto_width { u64::from(up_to_bits(&mut self.rng, 19)) } else { left };
            self.machine.lock().bays[bay].drive.ballast_bytes +=
                disk.free_bytes.saturating_sub(room.floor(Claim::FileBytes) + left);
        }
        pool.store.space.settle();
        // The cache's room counted as free, and it gives that up in the background.
        pool.store.reading.cache.tend();
        self.note("the pool is nearly full");
    }

    /// The last act of a seed, on a pool that is whole. Only the power fails from here on.
    pub fn fill_and_empty(&mut self) {
        let hardships: [Hardship; 7] = [
            ("fill with bytes", Self::fill_with_bytes),
            ("fill with attributes", Self::fill_with_attributes),
            ("fill with attributes", Self::fill_with_attributes),
            ("fill with copies", Self::fill_with_copies),
            ("fill from outside", Self::fill_from_outside),
            ("fill from outside", Self::fill_from_outside),
            ("run out of inodes", Self::run_out_of_inodes),
        ];
        self.squeeze();
        let refusals = self.refusals();
        for _ in 0..self.rng.u8(1..3) {
            let (name, hardship) = pick(&mut self.rng, &hardships);
            self.note(name);
            hardship(self);
            if self.first_snapshot_step.is_some() {
                self.make_snapshot();
            }
            self.sync();
        }
        for _ in 0..pick(&mut self.rng, &[0, 0, 0, 1, 1, 2, 2, 12]) {
            self.machine.lock().halt_after = Some(self.rng.u32(..40) * self.blueprint.paths().len() as u32);
            self.step("checkpoint", |this| this.pool().checkpoint().expect("a full pool checkpoints"));
            self.mount_again();
        }
        // Removing a file that a snapshot holds makes the keys a little larger. The pool keeps room for that,
        // but another program can take even the reserve.
        if self.first_snapshot_step.is_some() && (chance(&mut self.rng, 30) || self.is_crowded) {
            self.delete_all_snapshots();
        }
        while self.model.nodes.len() > 1 {
            if chance(&mut self.rng, 6) {
                self.machine.lock().halt_after = Some(self.rng.u32(..200));
            }
            self.step("deletion", Self::delete_some);
            self.mount_again();
        }
        for name in self.model.nodes[&ROOT].xattrs.clone().into_keys() {
            self.attempt(&Operation::RemoveXattr(ROOT, name), false);
        }
        self.delete_all_snapshots();
        self.await_room();
        // The last resorts would hide a wrong count, so none may have been needed.
        assert!(self.is_crowded || self.refusals() == refusals, "the pool itself overfilled a drive");
    }

    fn refusals(&self) -> u64 {
        self.machine.lock().bays.iter().map(|bay| bay.drive.refusals).sum()
    }

    pub fn mount_again(&mut self) {
        self.machine.lock().halt_after = None;
        if self.mounted.is_none() {
            self.mount();
        }
    }

    /// An open file with no name would not outlive a crash, so this one has both.
    fn new_file(&mut self) -> Option<Ino> {
        let name = format!("filling-{}", self.rng.u64(..)).leak().as_bytes();
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        self.attempt(&Operation::Create { place: Place(ROOT, name), new, keep_open: false }, true)
            .then(|| self.model.nodes[&ROOT].entries[name])
    }

    fn write_at(&mut self, ino: Ino, offset: u64, len: usize) -> bool {
        let bytes = Bytes::random(&mut self.rng, len);
        self.attempt(&Operation::Write(ino, offset, bytes, Privileges::Keep), true)
    }

    fn fill_with_bytes(&mut self) {
        let Some(ino) = self.new_file() else { return };
        loop {
            let (end, len) = (self.model.nodes[&ino].attributes.size, self.rng.usize(1..200_000));
            if !self.write_at(ino, end, len) {
                return;
            }
        }
    }

    fn fill_with_attributes(&mut self) {
        while let Some(ino) = self.new_file() {
            let value = Bytes::random(&mut self.rng, 30_000);
            if !self.attempt(&Operation::SetXattr(ino, "user.a", value, XattrMode::Either), true) {
                return;
            }
        }
    }

    /// Copies share their bytes, so they take room in the journal alone.
    fn fill_with_copies(&mut self) {
        let Some(source) = self.new_file() else { return };
        (0..150).for_each(|piece| _ = self.write_at(source, piece << 40, 8));
        for _ in 0..10 {
            let Some(target) = self.new_file() else { return };
            self.attempt(&Operation::Copy { source: (source, 0), target: (target, 0), len: 1 << 50 }, true);
        }
    }

    /// Another program takes every byte, just after the pool has accepted some.
    fn fill_from_outside(&mut self) {
        self.is_crowded = true;
        if let Some(ino) = self.new_file() {
            let len = self.rng.usize(1..200_000);
            self.write_at(ino, 0, len);
        }
        for _ in 0..self.rng.u8(1..4) {
            for bay in &mut self.machine.lock().bays {
                bay.drive.ballast_bytes += bay.drive.free_bytes();
            }
            clock::advance(Duration::from_secs(1));
            self.sync();
            // Enough commits to use up the reserve.
            for _ in 0..pick(&mut self.rng, &[0, 3, 3, 3, 3, 60]) {
                self.attempt(&Operation::Change(ROOT, Default::default()), false);
                self.sync();
            }
        }
    }

    fn run_out_of_inodes(&mut self) {
        let left = self.rng.usize(4..12);
        for bay in &mut self.machine.lock().bays {
            let drive = &mut bay.drive;
            drive.total_inodes = drive.total_inodes.or(Some(drive.inodes_used() + left));
        }
        let refusals = self.refusals();
        // Each mount begins a segment and a journal file.
        for _ in 0..up_to_bits(&mut self.rng, 3) {
            clock::advance(Duration::from_secs(1));
            self.new_file().map(|ino| self.write_at(ino, 0, 5000));
            self.unmount();
            self.mount();
        }
        assert!(
            self.is_crowded || left < 8 || self.refusals() == refusals,
            "the pool itself used up the inodes"
        );
        // From here on, each crash leaves a file that nothing could have counted.
        self.is_crowded = true;
    }

    /// Removes a few names, or closes a file that has none, and syncs. None of that may fail.
    fn delete_some(&mut self) {
        for _ in 0..self.rng.u8(1..12) {
            let nodes = &self.model.nodes;
            let names = nodes.iter().flat_map(|(directory, node)| {
                node.entries.iter().map(|(name, ino)| (Place(*directory, name), &nodes[ino]))
            });
            let removal = names
                .filter(|(_, node)| node.entries.is_empty())
                .map(|(place, node)| Operation::Remove { place, is_directory: node.kind() == libc::S_IFDIR });
            let closing =
                nodes.iter().filter(|(_, node)| node.opens > 0).map(|(ino, _)| Operation::Close(*ino));
            let Some(operation) = self.rng.choice(removal.chain(closing).collect::<Vec<_>>()) else { break };
            self.attempt(&operation, false);
        }
        self.sync();
    }

    /// With no command, the drives end up holding next to nothing.
    fn await_room(&mut self) {
        let pool = self.pool();
        for _ in 0..3 {
            clock::advance(Duration::from_secs(10));
            pool.recheck_disks();
            pool.adopt_disks();
            pool.inspect_disks();
            jobs::collect_in_background(&Runner::new(&pool)).expect("gc runs in an emptied pool");
            pool.store
                .writing
                .commit()
                .and_then(|()| pool.store.writing.finish_checkpoint())
                .expect("an emptied pool commits");
            clock::advance(self.config.fast.as_ref().map_or(Duration::ZERO, |fast| fast.flush_after));
            jobs::flush_if_due(&Runner::new(&pool)).expect("an emptied pool flushes");
        }
        let status = pool.status();
        assert!(
            (status.health == Health::Healthy || self.is_crowded) && status.writable,
            "an emptied pool is not well: {status:#?}"
        );
        let hardware = self.machine.lock();
        let sizes = self
            .blueprint
            .paths()
            .into_iter()
            .map(|path| hardware.bays[hardware.paths[&path]].drive.total_bytes);
        let slack_bytes = (sizes.min().unwrap() / 96).max(64 << 10);
        // The matrices of all the codes that the pool has had stay.
        let live_bytes = pool.meta.read(|view| {
            let keys = view.scan_bytes(vec![0]..key::END.to_vec(), false);
            keys.map(|entry| entry.map(|(key, value)| (key.len() + value.len()) as u64))
                .sum::<Result<u64, _>>()
        });
        let allowed_bytes = 2 * live_bytes.unwrap() + slack_bytes + 4 * PAGE as u64;
        for path in self.blueprint.paths() {
            let drive = &hardware.bays[hardware.paths[&path]].drive;
            // One that another program keeps too full for the journal is left as it was.
            if status.disks.iter().any(|disk| path == Path::new(&disk.path) && disk.detail.is_some()) {
                continue;
            }
            let mut files = drive.file_paths();
            // The cache gives way by itself, so its room counts as free.
            files.retain(|file| !file.contains("/cache/"));
            let cached_bytes = drive
                .file_paths()
                .iter()
                .filter(|file| file.contains("/cache/"))
                .map(|file| drive.size(file).unwrap_or(0).next_multiple_of(PAGE as u64))
                .sum::<u64>();
            files.retain(|file| !file.contains("/reserve"));
            let used: u64 = files.iter().map(|file| drive.size(file).unwrap_or(0)).sum();
            assert!(used <= allowed_bytes, "the room has not come back: {used} bytes in {files:?}");
            assert!(
                drive.used_bytes() <= used + cached_bytes + RESERVE_BYTES + drive.total_bytes / 16,
                "the reserve has outgrown its size"
            );
        }
        drop(hardware);
        assert!(self.is_crowded || self.new_file().is_some(), "an emptied pool takes no file");
    }
}

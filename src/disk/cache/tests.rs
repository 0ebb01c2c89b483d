use std::cell::Cell;
use std::fs;
use std::sync::Arc;

use super::*;
use crate::disk::{LocalMachine, Machine};

const ENTRY_BYTES: usize = 16 << 10;
const ROOM: Limits = Limits { bytes: 1 << 20, entries: 1 << 20, is_encrypted: false };

struct Disk {
    folder: tempfile::TempDir,
    backend: Arc<dyn Backend>,
    cache: Cache,
}

impl Disk {
    fn new(limits: Limits) -> Self {
        // Memory, since a sync there is free, and its room does not depend on how full this machine's drive is.
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let mut disk = Self { backend: LocalMachine.open(folder.path()), folder, cache: Cache::default() };
        disk.remount(limits);
        disk
    }

    fn remount(&mut self, limits: Limits) {
        self.cache = Cache::default();
        assert!(self.cache.set_limits(limits));
        self.cache.load(&*self.backend, || true);
    }

    fn add(&self, names: Range<u64>, rank: Rank) {
        for name in names {
            let entry = Entry { name: name << 32, parts: 2..3, rank, is_encrypted: false };
            self.cache.add(&*self.backend, entry, &[name as u8; ENTRY_BYTES]);
        }
    }

    /// How many of the names can be read back.
    fn held(&self, names: Range<u64>) -> usize {
        let is_held = |name: &u64| {
            let Some(found) = self.cache.find(name << 32, 2) else { return false };
            let mut bytes = [0; ENTRY_BYTES];
            self.backend.read(&found.path(), found.offset(), &mut bytes).unwrap();
            assert_eq!(bytes, [*name as u8; ENTRY_BYTES]);
            true
        };
        names.filter(is_held).count()
    }

    fn bytes_on_disk(&self) -> u64 {
        let files = fs::read_dir(self.folder.path().join(CACHE_FOLDER)).unwrap();
        files.map(|file| file.unwrap().metadata().unwrap().len()).sum()
    }
}

#[test]
fn entries_on_trial_push_out_each_other_and_not_the_favoured() {
    let disk = Disk::new(ROOM);
    disk.add(0..40, Rank::Favoured);
    disk.add(100..400, Rank::OnTrial);
    assert_eq!((disk.held(0..40), disk.held(100..350), disk.held(390..400)), (40, 0, 10));
    disk.add(400..600, Rank::Favoured);
    assert_eq!((disk.held(0..40), disk.held(560..600)), (0, 40));
    assert_eq!(disk.bytes_on_disk(), disk.cache.bytes());
    assert!(disk.cache.bytes() <= ROOM.bytes + 4096);
}

#[test]
fn a_remount_keeps_the_finished_files_and_deletes_the_rest() {
    let mut disk = Disk::new(ROOM);
    disk.add(0..5, Rank::Favoured);
    disk.cache.finish(&*disk.backend);
    disk.add(5..6, Rank::OnTrial);
    fs::write(disk.folder.path().join("cache/ffffffff"), "stray").unwrap();
    disk.remount(ROOM);
    disk.add(6..9, Rank::OnTrial);
    assert_eq!((disk.held(0..5), disk.held(5..6), disk.held(6..9)), (5, 0, 3));
    assert_eq!(disk.bytes_on_disk(), disk.cache.bytes());
}

#[test]
fn the_cache_gives_way_to_shards_and_to_a_full_drive() {
    let disk = Disk::new(ROOM);
    disk.add(0..60, Rank::Favoured);
    disk.cache.note_shard_bytes(ROOM.bytes / 2);
    let within_half = || {
        assert!((1..=ROOM.bytes / 2).contains(&disk.bytes_on_disk()));
        Ok(())
    };
    disk.cache.give_way(&*disk.backend, within_half).unwrap();

    let tries = Cell::new(0);
    let refused = disk.cache.give_way(&*disk.backend, || {
        tries.set(tries.get() + 1);
        Err(io::ErrorKind::StorageFull.into())
    });
    assert!(refused.is_err() && tries.get() > 10);
    assert_eq!((disk.bytes_on_disk(), disk.held(0..60)), (0, 0));
}

#[test]
fn the_limit_on_entries_holds_whatever_the_room() {
    let disk = Disk::new(Limits { entries: 10, ..ROOM });
    disk.add(0..50, Rank::Favoured);
    assert!((8..=11).contains(&disk.held(0..50)));
}

#[test]
fn plain_bytes_go_when_the_pool_is_encrypted_whether_or_not_the_disk_was_there() {
    let encrypted = Limits { is_encrypted: true, ..ROOM };
    for was_there in [true, false] {
        let mut disk = Disk::new(ROOM);
        disk.add(0..5, Rank::Favoured);
        disk.cache.finish(&*disk.backend);
        if was_there {
            disk.cache.set_limits(encrypted);
        } else {
            disk.remount(encrypted);
        }
        disk.add(5..6, Rank::Favoured);
        assert_eq!((disk.held(0..6), disk.bytes_on_disk()), (0, 0));
    }
}

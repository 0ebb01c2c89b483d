//! Pools with `data = "auto"`, on drives of unequal sizes.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use stratusfs::config::Config;
use stratusfs::disk::{DiskId, Features, PoolId, features};
use stratusfs::fs::{Errno, NewNode, Privileges, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::{DiskRecord, Ino, PoolRecord, ROOT};
use stratusfs::pool::report::Health;
use stratusfs::pool::{self, Goal, Pool, Widening};
use stratusfs::store::{Claim, DiskSize, Purpose, Shape, forecast, spread};

use super::{configure, open};
use crate::machine::SimulatedMachine;

const MIB: u64 = 1 << 20;
const PIECE_BYTES: u64 = 100_000;

fn with_code(data: &str, parity: usize, paths: &[PathBuf]) -> Config {
    let code = format!("family = 'reed-solomon'\ndata = {data}\nparity = {parity}");
    configure(Path::new("/nowhere"), &code, &[("a", paths, "")])
}

fn piece(ino: Ino, number: u64) -> Vec<u8> {
    (ino << 32 | number).to_le_bytes().repeat(PIECE_BYTES as usize / 8)
}

struct Story {
    machine: SimulatedMachine,
    paths: Vec<PathBuf>,
    parity: usize,
    pool: Arc<Pool>,
    /// Each file, with its number of pieces.
    files: Vec<(Ino, u64)>,
}

impl Story {
    fn new(mebibytes: &[u64], parity: usize) -> Self {
        let machine = SimulatedMachine::default();
        let paths: Vec<_> = mebibytes.iter().map(|size| machine.lock().add_drive(size * MIB)).collect();
        let config = with_code("'auto'", parity, &paths);
        pool::init_on(Arc::new(machine.clone()), &config, PoolId([7; 16])).unwrap();
        let pool = open(&machine, &config);
        pool.store.space.settle();
        Self { machine, paths, parity, pool, files: Vec::new() }
    }

    fn config(&self) -> Config {
        with_code("'auto'", self.parity, &self.paths)
    }

    fn available(&self) -> u64 {
        self.pool.store.space.settle();
        self.pool.fs.usage().unwrap().available_bytes
    }

    fn create(&self, name: &str) -> Ino {
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        self.pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap().ino
    }

    /// Writes a new file of about so many bytes, or until the pool is full. Returns its size.
    fn write(&mut self, bytes: u64) -> u64 {
        let ino = self.create(&self.files.len().to_string());
        let is_written = |number: &u64| {
            let written =
                self.pool.fs.write(ino, number * PIECE_BYTES, &piece(ino, *number), Privileges::Keep);
            written.inspect_err(|error| assert_eq!(error.errno(), Errno::NOSPC)).is_ok()
        };
        let pieces = (0..bytes / PIECE_BYTES).take_while(is_written).count() as u64;
        self.pool.fs.sync().unwrap();
        self.files.push((ino, pieces));
        pieces * PIECE_BYTES
    }

    /// No drive but the largest has room left. Headers and padding take a tenth of shards as small as these.
    fn assert_is_full(&self, held: u64, promised: u64) {
        assert!(held > promised / 100 * 85 && held <= promised, "{held} bytes, not {promised}");
        let room = self.pool.store.space.room();
        let full_at = room.floor(Claim::FileBytes) + 2 * room.shard_bytes;
        let with_room = room.disks.values().filter(|disk| disk.free_bytes > full_at);
        assert!(with_room.count() <= self.parity, "{:?}", room.disks);
    }

    /// The numbers of nodes that the segments have.
    fn widths(&self) -> BTreeSet<usize> {
        self.pool.store.segments.all().iter().map(|segment| segment.layout().code.nodes()).collect()
    }

    fn set_mounted(&self, bay: usize, is_mounted: bool) {
        self.machine.lock().bays[bay].is_mounted = is_mounted;
    }

    fn remount(&mut self) {
        self.pool.close().unwrap();
        self.pool = open(&self.machine, &self.config());
    }

    fn apply(&self, config: &Config, widening: Widening) -> pool::Result<()> {
        jobs::reshape(&Runner::new(&self.pool), Goal { widening, ..config.into() }, &Progress::default())
    }

    /// The pool claims its full margin, and everything reads without that many of its largest drives.
    fn cash_margin(&mut self) {
        assert_eq!(self.pool.status().margin, self.parity, "{:#?}", self.pool.status());
        self.pool.close().unwrap();
        let mut bays: Vec<_> = self.paths.iter().map(|path| self.machine.lock().paths[path]).collect();
        bays.retain(|bay| self.machine.lock().bays[*bay].is_mounted);
        bays.sort_by_key(|bay| u64::MAX - self.machine.lock().bays[*bay].drive.total_bytes);
        let copy = crate::gaps::machine_with(&self.machine.lock());
        bays[..self.parity].iter().for_each(|bay| copy.lock().bays[*bay].is_mounted = false);
        let left = open(&copy, &self.config());
        for (ino, number) in self.files.iter().flat_map(|(ino, pieces)| (0..*pieces).map(move |n| (*ino, n)))
        {
            let found = left.fs.read(ino, number * PIECE_BYTES, PIECE_BYTES as usize).unwrap();
            assert!(found[..] == piece(ino, number));
        }
        assert!(self.machine.lock().bays.iter().all(|bay| bay.drive.refusals == 0), "a drive was overfilled");
        self.pool = open(&self.machine, &self.config());
    }
}

/// This places segments as the pool does, but only counts their bytes, so that the drives can be large.
#[test]
fn any_drives_hold_nine_tenths_of_all_but_the_largest() {
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (parity, spread) = (rng.usize(1..=3), rng.u64(1..20));
        let count = if seed == 0 { 80 } else { rng.usize(parity + 1..12) };
        let least_bytes = 100_000_000 << rng.u8(..4);
        let mut sizes: Vec<_> = (0..count).map(|_| rng.u64(least_bytes..=least_bytes * spread)).collect();
        let disk = |(id, total_bytes): (u32, &u64)| {
            let reserve_bytes = (total_bytes / 64).min(16 * MIB) + MIB / 2;
            DiskSize { id: DiskId(id), total_bytes: *total_bytes, own_bytes: total_bytes - reserve_bytes }
        };
        let disks: Vec<_> = (0..).zip(&sizes).map(disk).collect();
        let small = Story::new(&vec![4; parity + 1], parity).pool.store.segments.shape();
        let records = disks.iter().map(|disk| DiskRecord::new(disk.id, Path::new("/"), "a")).collect();
        let record = PoolRecord { disks: records, ..small.record.clone() };
        let (shape, mut room) =
            (Shape::new(record, small.code.clone(), None).unwrap(), forecast::room_when_empty(&disks));

        let (promised, floor, mut held) =
            (room.available(&shape, Claim::FileBytes), room.floor(Claim::FileBytes), 0);
        assert_eq!(forecast::when_full(&room, &shape).unwrap().usable_bytes, promised);
        while room.available(&shape, Claim::FileBytes) > 0 {
            let placed = spread::place(&room, &shape, Purpose::NewBytes);
            let shard_bytes =
                placed.iter().map(|id| room.disks[id].free_bytes - floor).fold(room.shard_bytes, u64::min);
            for id in &placed {
                let disk = room.disks.get_mut(id).unwrap();
                (disk.free_bytes, disk.stored_bytes) =
                    (disk.free_bytes - shard_bytes, disk.stored_bytes + shard_bytes);
            }
            held += room.capacity(&shape, shard_bytes) * (placed.len() - parity) as u64;
        }
        sizes.sort_unstable();
        let ideal: u64 = sizes[..count - parity].iter().sum();
        assert!(held >= ideal / 10 * 9, "{held} of {ideal} bytes on {sizes:?} with parity {parity}");
        assert!(held.abs_diff(promised) < promised / 100, "{held} bytes, not {promised}, on {sizes:?}");
    }
}

#[test]
fn a_full_pool_has_kept_its_promise_and_can_be_overwritten_and_emptied() {
    let mut story = Story::new(&[8, 12, 16, 24, 24, 32], 2);
    let promised = story.available();
    let held = story.write(u64::MAX);
    story.assert_is_full(held, promised);
    assert!(story.widths().is_superset(&[4, 5, 6].into()), "{:?}", story.widths());
    assert_eq!(story.pool.status().health, Health::Healthy);

    // Each overwrite leaves dead bytes in a segment of any width, and only gc can win them back.
    let (ino, pieces) = story.files[0];
    let kept = pieces / 10 * 8;
    let shorter = stratusfs::fs::AttributeChange { size: Some(kept * PIECE_BYTES), ..Default::default() };
    story.pool.fs.change_attributes(ino, shorter).unwrap();
    story.files[0].1 = kept;
    let mut rng = Rng::with_seed(1);
    for number in (0..pieces).map(|_| rng.u64(..kept)) {
        story.pool.fs.write(ino, number * PIECE_BYTES, &piece(ino, number), Privileges::Keep).unwrap();
    }
    story.pool.fs.sync().unwrap();
    story.cash_margin();

    story.pool.fs.remove(ROOT, b"0", false).unwrap();
    story.pool.fs.sync().unwrap();
    story.files.clear();
    assert!(story.write(u64::MAX) > held / 100 * 95);
}

#[test]
fn the_journal_goes_on_growing_after_most_drives_have_filled() {
    let mut story = Story::new(&[12, 12, 12, 12, 64, 64], 1);
    story.write(56 * MIB);
    assert!(story.widths().contains(&2), "{:?}", story.widths());
    // With the room that a checkpoint needs, this is several times what the small drives have left.
    for number in 0..40 {
        let ino = story.create(&format!("attributes-{number}"));
        story.pool.fs.set_xattr(ino, b"user.a", &[number; 30_000], XattrMode::Either, |_| true).unwrap();
        story.pool.fs.sync().unwrap();
    }
    assert_eq!(story.pool.status().health, Health::Healthy);
    story.cash_margin();
}

#[test]
fn gc_moves_shards_off_a_drive_that_another_program_has_nearly_filled() {
    let mut story = Story::new(&[16, 32, 32], 1);
    story.write(8 * MIB);
    let floor = story.pool.store.space.room().floor(Claim::FileBytes);
    let free_bytes = |story: &Story| story.machine.lock().bays[0].drive.free_bytes();
    let taken_bytes = free_bytes(&story) - floor / 2;
    story.machine.lock().bays[0].drive.ballast_bytes += taken_bytes;
    story.pool.store.space.settle();
    jobs::collect_in_background(&Runner::new(&story.pool)).unwrap();
    assert!(free_bytes(&story) >= floor, "{} bytes are free, not {floor}", free_bytes(&story));
    assert_eq!(story.widths(), [2, 3].into());
    story.cash_margin();
}

#[test]
fn during_a_reshape_shards_leave_a_nearly_full_drive_only_if_their_copies_read_back() {
    let mut story = Story::new(&[16, 32, 32], 1);
    story.write(MIB);
    let (store, machine) = (&story.pool.store, &story.machine);
    store.writing.change_shape(|record| record.reshaping = true).unwrap();
    let floor = store.space.room().floor(Claim::FileBytes);
    let taken_bytes = machine.lock().bays[0].drive.free_bytes() - floor / 2;
    machine.lock().bays[0].drive.ballast_bytes += taken_bytes;
    store.space.settle();

    let old: BTreeSet<_> = machine.lock().bays.iter().flat_map(|bay| bay.drive.file_paths()).collect();
    let garble_new_shards = |_| {
        store.writing.commit()?;
        for bay in &mut machine.lock().bays {
            let paths = bay.drive.file_paths().into_iter();
            for path in paths.filter(|path| path.contains("/shards/") && !old.contains(path)) {
                bay.drive.tamper(&path, |bytes| bytes.fill(7));
            }
        }
        Ok(())
    };
    store.moving.relieve(&garble_new_shards).unwrap();
    assert!(story.widths().contains(&2), "nothing was copied");
    let (ino, pieces) = story.files[0];
    for number in 0..pieces {
        let found = story.pool.fs.read(ino, number * PIECE_BYTES, PIECE_BYTES as usize).unwrap();
        assert!(found[..] == piece(ino, number));
    }
}

#[test]
fn what_is_written_with_drives_away_has_its_full_parity() {
    // With one away the segments are narrower. With two there are too few for that, and heal makes up for it.
    for away in [&[0][..], &[0, 3]] {
        let mut story = Story::new(&[8, 8, 16, 16], 2);
        away.iter().for_each(|bay| story.set_mounted(*bay, false));
        story.pool.recheck_disks();
        story.pool.adopt_disks();
        assert!(story.write(MIB) > 0);
        assert_eq!((story.widths(), story.pool.status().margin), ([3].into(), 3 - away.len()));
        away.iter().for_each(|bay| story.set_mounted(*bay, true));
        story.remount();
        jobs::heal(&Runner::new(&story.pool), &Progress::default()).unwrap();
        story.cash_margin();
    }
}

#[test]
fn heal_narrows_what_no_spare_can_take_and_apply_widens_it_again() {
    let mut story = Story::new(&[16, 16, 16, 24, 24], 2);
    story.write(4 * MIB);
    story.set_mounted(0, false);
    story.remount();
    assert_eq!((story.widths(), story.pool.status().margin), ([5].into(), 1));
    let report = jobs::heal(&Runner::new(&story.pool), &Progress::default()).unwrap();
    assert_eq!((story.widths(), report.shards_waiting), ([4].into(), 0));
    story.cash_margin();

    story.set_mounted(0, true);
    story.remount();
    story.apply(&story.config(), Widening::Yes).unwrap();
    assert_eq!(story.widths(), [5].into());
    story.cash_margin();
}

#[test]
fn a_drive_is_replaced_by_a_smaller_one_and_then_removed() {
    let mut story = Story::new(&[16, 16, 16, 16, 16], 1);
    story.write(16 * MIB);
    let (old, new) = (story.paths[0].clone(), story.machine.lock().add_drive(4 * MIB));
    story.set_mounted(0, false);
    story.remount();
    let report = jobs::replace(&Runner::new(&story.pool), &old, Some(&new), &Progress::default()).unwrap();
    story.paths[0] = new;
    assert_eq!((story.widths(), report.shards_waiting), ([4, 5].into(), 0));
    assert_eq!(story.pool.status().health, Health::Healthy);
    story.cash_margin();

    story.paths.drain(..2);
    story.apply(&story.config(), Widening::IfDisksAreAdded).unwrap();
    assert_eq!((story.widths(), story.pool.status().disks.len()), ([3].into(), 3));
    story.cash_margin();
    let refusal = story.apply(&with_code("'auto'", 1, &story.paths[..2]), Widening::No).unwrap_err();
    assert!(refusal.to_string().contains("would not fit"), "{refusal}");
}

#[test]
fn a_drive_that_is_added_to_a_full_pool_gives_its_room_once_the_old_data_is_widened() {
    let mut story = Story::new(&[12, 12, 12], 1);
    let held = story.write(u64::MAX);
    story.paths.push(story.machine.lock().add_drive(12 * MIB));
    let plan = jobs::plan_reshape(&story.pool, &story.config()).unwrap();
    let promised = plan.after.usable.usable_bytes.unwrap();
    assert!(plan.widens && promised > held / 10 * 14, "{plan:?}");

    story.apply(&story.config(), Widening::No).unwrap();
    assert!(story.widths() == [3].into() && story.available() < MIB, "{:?}", story.widths());
    let warnings = || jobs::plan_reshape(&story.pool, &story.config()).unwrap().warnings;
    assert!(warnings()[0].contains("apply --widen"));
    story.apply(&story.config(), Widening::Yes).unwrap();
    assert_eq!((story.widths(), warnings()), ([4].into(), Vec::new()));
    let more = story.write(u64::MAX);
    story.assert_is_full(held + more, promised);
    story.cash_margin();
}

#[test]
fn changing_between_a_fixed_and_an_automatic_width_keeps_the_segments_that_fit() {
    let mut story = Story::new(&[8, 16, 16, 16], 1);
    story.write(22 * MIB);
    let segments = |story: &Story, nodes: usize| -> Vec<_> {
        let all = story.pool.store.segments.all().into_iter();
        all.filter(|segment| segment.layout().code.nodes() == nodes).map(|segment| segment.id).collect()
    };
    let narrow = segments(&story, 3);
    assert!(!narrow.is_empty() && !segments(&story, 4).is_empty());
    let fixed = with_code("2", 1, &story.paths);
    story.apply(&fixed, Widening::No).unwrap();
    assert!(story.widths() == [3].into() && segments(&story, 3).starts_with(&narrow));
    assert!(story.apply(&fixed, Widening::Yes).unwrap_err().to_string().contains("only a pool with"));

    let before = segments(&story, 3);
    story.apply(&story.config(), Widening::IfDisksAreAdded).unwrap();
    assert_eq!((segments(&story, 3), story.pool.status().code), (before, "reed-solomon auto+1".into()));
    story.cash_margin();
}

#[test]
fn the_feature_is_taken_on_with_the_first_automatic_width_and_no_sooner() {
    let wanted = Features::from_iter([features::AUTO_WIDTH]);
    assert_eq!(Story::new(&[4, 4], 1).pool.meta.features(), wanted);

    let (machine, paths) = super::drives(3);
    let fixed = with_code("2", 1, &paths);
    pool::init_on(Arc::new(machine.clone()), &fixed, PoolId([8; 16])).unwrap();
    let pool = open(&machine, &fixed);
    jobs::plan_reshape(&pool, &with_code("'auto'", 1, &paths)).unwrap();
    pool.store.writing.commit().unwrap();
    assert!(pool.meta.features().is_empty());
    jobs::reshape(&Runner::new(&pool), &with_code("'auto'", 1, &paths), &Progress::default()).unwrap();
    assert_eq!(pool.meta.features(), wanted);
}

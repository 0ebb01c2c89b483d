//! Compression: the room that it takes and promises, what damage costs, and turning it on and off.

use std::path::Path;
use std::sync::Arc;

use stratusfs::config::{Config, Encryption};
use stratusfs::disk::PoolId;
use stratusfs::fs::{Allocation, Errno, NewNode, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::frames::{self, FRAME_BYTES};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::{Extent, Ino, ROOT, SPOOL};
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{self, Goal, Host, Pool, Rewriting};
use stratusfs::store::Claim;

use super::{configure, drives, open, pool_of, write};
use crate::machine::SimulatedMachine;
use crate::snapshots::record;

const MIB: usize = 1 << 20;

struct Story {
    machine: SimulatedMachine,
    config: Config,
    pool: Arc<Pool>,
    _key: Option<tempfile::NamedTempFile>,
}

impl Story {
    fn new(is_on: bool, drive_mib: u64) -> Self {
        let (machine, config) = pool_of("rs-2-1", 3, drive_mib << 20);
        let mut story = Self { pool: open(&machine, &config), machine, config, _key: None };
        story.turn(is_on, Rewriting::No).unwrap();
        story
    }

    /// A pool that is compressed from the start.
    fn with(fast_disks: usize, is_encrypted: bool) -> Self {
        let (machine, paths) = drives(3 + fast_disks);
        let tier = if fast_disks > 0 { format!("[fast]\ndisks = {:?}", &paths[3..]) } else { String::new() };
        let plain = configure(
            Path::new("/nowhere"),
            &format!("preset = 'rs-2-1'\n{tier}"),
            &[("a", &paths[..3], "")],
        );
        let key = is_encrypted.then(|| tempfile::NamedTempFile::new().unwrap());
        key.iter().for_each(|file| std::fs::write(file, "a".repeat(64)).unwrap());
        let encryption = key.as_ref().map(|file| Encryption { key_file: Some(file.path().to_owned()) });
        let config = Config { compression: true, encryption, ..plain };
        pool::init_on(Arc::new(machine.clone()), &config, PoolId([3; 16])).unwrap();
        Self { pool: open(&machine, &config), machine, config, _key: key }
    }

    fn turn(&mut self, is_on: bool, rewriting: Rewriting) -> pool::Result<()> {
        self.config.compression = is_on;
        jobs::reshape(
            &Runner::new(&self.pool),
            Goal { rewriting, ..(&self.config).into() },
            &Progress::default(),
        )
    }

    fn remount(&mut self) {
        self.pool.close().unwrap();
        self.pool = open(&self.machine, &self.config);
    }

    fn create(&self, name: &str) -> Ino {
        let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
        self.pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap().ino
    }

    /// Appends until the pool is full or the bytes end, and tells how many were taken.
    fn append(&self, ino: Ino, bytes: &[u8], piece_bytes: usize) -> usize {
        let (start, mut done) = (self.pool.fs.node(ino).unwrap().inode.size, 0);
        for piece in bytes.chunks(piece_bytes) {
            match self.pool.fs.write(ino, start + done as u64, piece, Privileges::Keep) {
                Ok(()) => done += piece.len(),
                Err(error) if error.errno() == Errno::NOSPC => break,
                Err(error) => panic!("{error}"),
            }
        }
        done
    }

    fn punch(&self, ino: Ino, offset: usize, len: usize) {
        let hole = Allocation { clear: true, keep_size: true };
        self.pool.fs.allocate(ino, offset as u64, len as u64, hole).unwrap();
    }

    fn has(&self, ino: Ino, bytes: &[u8]) -> bool {
        self.pool.fs.read(ino, 0, bytes.len() + 1).is_ok_and(|found| found[..] == *bytes)
    }

    fn stored(&self) -> usize {
        self.pool.fs.sync().unwrap();
        self.pool.status().space.stored as usize
    }

    fn gc(&self) {
        jobs::gc(&Runner::new(&self.pool), &Progress::default()).unwrap();
    }

    fn tables(&self) -> usize {
        let count = self.pool.meta.read(|view| {
            stratusfs::meta::Result::Ok(view.scan_bytes(Table::Frames.under(&[]), false).count())
        });
        count.unwrap()
    }

    fn refusals(&self) -> u64 {
        self.machine.lock().bays.iter().map(|bay| bay.drive.refusals).sum()
    }

    /// Makes a sector unreadable in each file that has `name` in its path.
    fn spoil(&self, name: &str, at: usize) {
        for bay in &mut self.machine.lock().bays {
            for path in bay.drive.file_paths().into_iter().filter(|path| path.contains(name)) {
                bay.drive.spoil_sector(&path, at);
            }
        }
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The project's own source files.
fn sources(folder: &Path) -> Vec<Vec<u8>> {
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let read = |path: &Path| if path.is_dir() { sources(path) } else { vec![std::fs::read(path).unwrap()] };
    paths.iter().flat_map(|path| read(path)).collect()
}

fn source_files() -> Vec<Vec<u8>> {
    sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"))
}

fn text(len: usize) -> Vec<u8> {
    let all = source_files().concat();
    all.repeat(len.div_ceil(all.len()))[..len].to_vec()
}

#[test]
fn source_text_takes_under_two_fifths_however_it_is_written() {
    let files = source_files();
    let room = |is_on, piece_bytes| {
        let mut story = Story::new(is_on, 256);
        let inodes: Vec<_> = (0..files.len()).map(|number| story.create(&number.to_string())).collect();
        inodes.iter().zip(&files).for_each(|(ino, bytes)| _ = story.append(*ino, bytes, piece_bytes));
        let has_all = |story: &Story| inodes.iter().zip(&files).all(|(ino, bytes)| story.has(*ino, bytes));
        assert!(has_all(&story), "bytes that wait for a commit are misread");
        story.remount();
        assert!(has_all(&story));
        let space = story.pool.status().space;
        assert_eq!(space.saved * 10 > space.live * 6, is_on, "{space:?}");
        story.stored()
    };
    let raw = room(false, MIB);
    for piece_bytes in [MIB, 500] {
        assert!(room(true, piece_bytes) * 10 < raw * 4);
    }
}

#[test]
fn noise_takes_no_more_room_and_has_no_tables() {
    let bytes = noise(1, 10 * MIB);
    let room = |is_on| {
        let story = Story::new(is_on, 256);
        story.append(story.create("film"), &bytes, MIB);
        for (number, photo) in bytes[..MIB].chunks(10_100).enumerate() {
            story.append(story.create(&number.to_string()), photo, 10_000);
        }
        (story.stored(), story.tables(), story.pool.status().space.saved)
    };
    let (raw, ..) = room(false);
    assert!(matches!(room(true), (stored, 0, 0) if stored * 100 <= raw * 101));
}

#[test]
fn a_random_read_fetches_one_frame_and_its_neighbour_nothing() {
    let (mut story, bytes) = (Story::new(true, 256), text(6 * MIB));
    story.append(story.create("small"), &bytes[..777], MIB);
    let ino = story.create("large");
    story.append(ino, &bytes, MIB);
    story.remount();
    let bytes_read = || story.pool.status().disks.iter().map(|disk| disk.bytes_read).sum::<u64>();
    for frame in (0..bytes.len()).step_by(7 * FRAME_BYTES) {
        let cost = |at: usize| {
            let before = bytes_read();
            assert!(story.pool.fs.read(ino, at as u64, 4096).unwrap()[..] == bytes[at..at + 4096]);
            bytes_read() - before
        };
        assert!((1..=2 * (16384 + 32)).contains(&cost(frame + FRAME_BYTES - 4096)) && cost(frame) == 0);
    }
}

#[test]
fn a_lost_block_costs_only_the_frames_in_it_and_the_rest_is_moved_to_safety() {
    let (mut story, bytes) = (Story::new(true, 256), [text(MIB), noise(2, 100_000), text(MIB)].concat());
    let ino = write(&story.pool, "file", &bytes);
    story.remount();
    story.spoil("/shards/", 50_000);
    for _ in 0..2 {
        jobs::scrub(&Runner::new(&story.pool), 1.0, &Progress::default()).unwrap();
        let damaged = jobs::damaged(&Runner::new(&story.pool), &Progress::default()).unwrap();
        let lost_bytes = damaged.iter().map(|range| range.length as usize).sum::<usize>();
        // Each of the two data disks has lost one block, which holds parts of up to four frames.
        assert!((2 * FRAME_BYTES..=8 * FRAME_BYTES).contains(&lost_bytes), "{damaged:?}");
        for (at, expected) in (0..).step_by(4096).zip(bytes.chunks(4096)) {
            let is_named =
                damaged.iter().any(|range| range.offset < at + 4096 && at < range.offset + range.length);
            let found = story.pool.fs.read(ino, at, 4096).map(|found| found[..] == *expected);
            assert_eq!(found.ok(), (!is_named).then_some(true), "at {at}");
        }
        story.remount();
    }
}

#[test]
fn dead_bytes_count_for_the_room_that_they_take() {
    for is_noise_deleted in [true, false] {
        let story = Story::new(true, 256);
        let (noisy, blank) = (story.create("noise"), story.create("zeros"));
        story.append(noisy, &noise(3, 2 * MIB), 8192);
        story.append(blank, &vec![0; 24 * MIB], 8192);
        let (stored, available) = (story.stored(), story.pool.status().space.available as usize);
        let dead = if is_noise_deleted { noisy } else { blank };
        story.punch(dead, 0, 24 * MIB);
        story.pool.fs.sync().unwrap();
        assert!((story.pool.status().space.available as usize) < available + 2 * MIB + MIB / 8);
        let moved = jobs::gc(&Runner::new(&story.pool), &Progress::default()).unwrap().bytes_moved;
        if is_noise_deleted {
            assert!(story.stored() < stored / 20 && story.has(blank, &vec![0; 24 * MIB]));
        } else {
            assert_eq!((moved, story.pool.status().space.saved), (0, 0));
        }
    }
}

#[test]
fn the_room_that_is_promised_takes_noise() {
    // On drives this small, the shards' headers and padding take a few percent of any promise.
    let percent_taken = |story: Story| {
        let promised = story.pool.status().space.available as usize;
        assert!(promised > 16 * MIB);
        story.append(story.create("noise"), &noise(4, 40 * MIB), 64 << 10) * 100 / promised
    };
    let story = Story::new(true, 16);
    let (ino, mixed) = (story.create("mixed"), [text(96 << 10), vec![0; 160 << 10]].concat().repeat(100));
    assert_eq!(story.append(ino, &mixed, MIB), mixed.len());
    story.pool.fs.sync().unwrap();
    (0..100).for_each(|number| story.punch(ino, (number * 256 + 64) << 10, 192 << 10));
    assert!(percent_taken(story) >= percent_taken(Story::new(false, 16)));
}

#[test]
fn a_full_pool_is_not_jammed_by_turning_compression_off() {
    let (mut story, bytes) = (Story::new(true, 8), text(64 * MIB));
    let ino = story.create("text");
    let mut expected = bytes[..story.append(ino, &bytes, 100_000)].to_vec();
    assert!((20 * MIB..64 * MIB).contains(&expected.len()));
    assert!(story.turn(false, Rewriting::Yes).unwrap_err().to_string().contains("would take"));
    story.turn(false, Rewriting::IfCompressionChanges).unwrap();

    for hole in (0..expected.len() - 200_000).step_by(400_000) {
        story.punch(ino, hole, 200_000);
        expected[hole..hole + 200_000].fill(0);
    }
    assert!(story.append(story.create("noise"), &noise(5, 3 * MIB), 100_000) == 3 * MIB);
    assert!(story.has(ino, &expected) && story.refusals() == 0);

    story.punch(ino, 4 * MIB, expected.len());
    expected[4 * MIB..].fill(0);
    story.turn(false, Rewriting::Yes).unwrap();
    assert!(story.has(ino, &expected) && story.refusals() == 0);
    assert_eq!((story.tables(), story.pool.status().space.saved), (0, 0));
}

#[test]
fn copies_that_outgrow_their_originals_do_not_overfill_a_drive() {
    // Each frame has the same noise eight times. In the order of the copy's pages, none has it twice.
    let (story, frame) = (Story::new(true, 8), |seed| noise(seed, 4096).repeat(8));
    let (ino, bytes) = (story.create("file"), (0..700).flat_map(frame).collect::<Vec<_>>());
    assert_eq!(story.append(ino, &bytes, 4 * FRAME_BYTES), bytes.len());
    let copy = story.create("copy");
    let mut expected = Vec::new();
    for page in (0..8).flat_map(|page| (0..700).step_by(2).map(move |frame| frame * 8 + page)) {
        story.pool.fs.copy_range((ino, page as u64 * 4096), (copy, expected.len() as u64), 4096).unwrap();
        expected.extend_from_slice(&bytes[page * 4096..][..4096]);
    }
    let filler = story.create("filler");
    story.append(filler, &noise(6, 16 * MIB), 50_000);
    story.punch(ino, 0, bytes.len());
    story.gc();
    story.append(filler, &noise(7, 16 * MIB), 50_000);
    assert!(story.has(copy, &expected) && story.refusals() == 0);
    let room = story.pool.store.space.room();
    assert!(
        room.disks.values().all(|disk| disk.free_bytes > room.floor(Claim::Rearrangement)),
        "gc has spent its room"
    );
    story.punch(filler, 0, 32 * MIB);
    story.punch(copy, 0, expected.len());
    story.gc();
    assert_eq!((story.stored(), story.tables()), (0, 0));
}

#[test]
fn a_rewrite_waits_for_an_absent_disk_resumes_after_a_crash_and_leaves_films_alone() {
    let (mut story, bytes, film) = (Story::new(false, 64), text(4 * MIB), noise(8, 2 * MIB));
    let film_ino = write(&story.pool, "film", &film);
    story.remount();
    let ino = write(&story.pool, "text", &bytes);
    let place_of =
        |story: &Story| story.pool.meta.read(|view| view.extents_in(film_ino, 0..u64::MAX)).unwrap();
    let (raw, place) = (story.stored(), place_of(&story));

    story.machine.lock().bays[0].is_mounted = false;
    story.remount();
    assert!(story.turn(true, Rewriting::default()).unwrap_err().to_string().contains("is recorded"));
    assert_eq!((story.stored(), &jobs::status(&Runner::new(&story.pool)).jobs[0].name[..]), (raw, "rewrite"));

    story.machine.lock().bays[0].is_mounted = true;
    story.remount();
    story.machine.lock().halt_after = Some(70);
    let halted =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| story.turn(true, Rewriting::default())));
    assert!(halted.is_err());
    story
        .machine
        .lock()
        .bays
        .iter_mut()
        .for_each(|bay| bay.drive.lose_power(&mut fastrand::Rng::with_seed(1)));
    story.pool = open(&story.machine, &story.config);
    assert!(jobs::plan_reshape(&story.pool, &story.config).unwrap().steps[0].starts_with("Finish rewriting"));
    story.turn(true, Rewriting::default()).unwrap();
    story.gc();
    assert!(story.has(ino, &bytes) && place_of(&story) == place && story.stored() < raw * 6 / 10);
    assert!(jobs::plan_reshape(&story.pool, &story.config).unwrap().steps.is_empty());
}

#[test]
fn repair_finds_the_frames_of_a_lost_commit_in_the_shards() {
    // With a later commit of the same segment only the table is lost, and otherwise the run is too.
    for (goes_on, is_encrypted) in [(true, false), (false, false), (true, true), (false, true)] {
        let mut story = Story::with(0, is_encrypted);
        // The raw part holds a zstd frame of the file's own, which must not be taken for one of the pool's.
        let own = zstd::bulk::compress(&text(20_000), 1).unwrap();
        let lost = [text(300_000), noise(9, 100_000), own, noise(10, 100_000), text(700_000)].concat();
        let (ino, mut bytes) = (write(&story.pool, "log", b"first"), b"first".to_vec());
        let journal = story.pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
        story.append(ino, &lost, 10_000);
        story.pool.fs.sync().unwrap();
        bytes.extend(lost);
        if goes_on {
            bytes.extend(text(5000));
            story.append(ino, &text(5000), MIB);
        } else {
            story.pool.fs.copy_range((ino, 0), (story.create("copy"), 0), bytes.len() as u64).unwrap();
        }
        story.pool.close().unwrap();
        story.machine.lock().bays[0].is_mounted = false;
        story.spoil(&journal.first.file_path(), journal.len as usize);

        let host = Host { machine: Arc::new(story.machine.clone()), home: Arc::new(MemoryHome::default()) };
        let open_it = |options| Pool::open_on(&host, &story.config, options);
        let repair = Repair::plan(&open_it);
        assert_eq!(repair.unwrap().carry_out(true).unwrap().lost_commits, 1);
        story.pool = open(&story.machine, &story.config);
        let kept = story.pool.fs.resolve(if goes_on { b"log" } else { b"copy" }).unwrap().ino;
        assert!(story.has(kept, &bytes) && story.pool.status().writable, "{goes_on} {is_encrypted}");
    }
}

#[test]
fn bytes_that_only_a_snapshot_holds_move_on_from_the_tier_and_are_rewritten() {
    let (mut story, bytes) = (Story::with(2, true), text(3 * MIB));
    let ino = write(&story.pool, "file", &bytes);
    let snapshot = story.pool.fs.snapshots.make(&record("s")).unwrap().root();
    story.punch(ino, 0, bytes.len());
    let held = story.pool.fs.lookup(snapshot, b"file").unwrap().ino;
    assert!(story.stored() < bytes.len() && story.pool.store.segments.pending_bytes() == bytes.len() as u64);

    let moving = &story.pool.store.moving;
    let mut departure = moving.begin_departure().unwrap();
    while moving.advance(&mut departure, &|_| Ok(())).unwrap() {}
    assert!(story.stored() < bytes.len() * 6 / 10 && story.pool.store.segments.pending_bytes() == 0);
    story.remount();
    assert!(story.has(held, &bytes) && story.pool.status().space.saved as usize > bytes.len() / 2);

    story.turn(false, Rewriting::default()).unwrap();
    story.remount();
    assert!(story.has(held, &bytes) && story.tables() == 0);
}

#[test]
fn only_on_an_encrypted_pool_each_file_begins_a_frame() {
    for is_encrypted in [false, true] {
        let (story, bytes) = (Story::with(0, is_encrypted), text(20_000));
        let all_begin_frames = |extents: &[Extent]| {
            story.pool.fs.sync().unwrap();
            extents.iter().all(|extent| {
                let first_byte = extent.offset..extent.offset + 1;
                let frame =
                    story.pool.meta.read(|view| frames::needed_for(view, extent.segment, &first_byte));
                let frame = frame.unwrap().remove(0);
                !frame.is_raw() && frame.logical.start == extent.offset
            })
        };
        let files = [3000, 20_000, 3000, 20_000, 3000].map(|len| {
            let ino = story.create(&fastrand::u64(..).to_string());
            story.append(ino, &bytes[..len], MIB);
            ino
        });
        let extents = || {
            story.pool.fs.sync().unwrap();
            files.map(|ino| story.pool.meta.read(|view| view.extents_in(ino, 0..1)).unwrap()[0].extent)
        };
        let written = extents();
        assert_eq!(all_begin_frames(&written), is_encrypted);
        let waste = write(&story.pool, "waste", &noise(12, 100_000));
        story.punch(waste, 0, 100_000);
        story.gc();
        assert!(extents() != written && all_begin_frames(&extents()) == is_encrypted);
        if is_encrypted {
            let spool = |at| story.pool.store.writing.write((SPOOL, at), &bytes, || true).unwrap()[0].extent;
            assert!(all_begin_frames(&[0, 20_000].map(spool)));
        }
    }
}

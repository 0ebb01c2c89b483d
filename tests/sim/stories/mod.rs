//! Sequences that are too particular for random seeds to find.

mod compression;
mod encryption;
mod pacing;
mod races;
mod snapshots;
mod takeovers;
mod tier;
mod tier_faults;
mod two_faults;
mod widths;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use stratusfs::config::{self, Config};
use stratusfs::disk::PoolId;
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::{self, Host, OpenOptions, Pool};

use crate::machine::SimulatedMachine;

pub fn configure(folder: &Path, code: &str, clouds: &[(&str, &[PathBuf], &str)]) -> Config {
    let cloud = |(name, disks, keys): &(&str, &[PathBuf], &str)| {
        format!("[[cloud]]\nname = '{name}'\ndisks = {disks:?}\n{keys}\n")
    };
    let clouds: String = clouds.iter().map(cloud).collect();
    let text = format!("name = 'p'\nmountpoint = 'mnt'\nstate_dir = 'state'\n[code]\n{code}\n{clouds}");
    config::parse(&text, &folder.join("p.toml")).unwrap()
}

pub fn drives(count: usize) -> (SimulatedMachine, Vec<PathBuf>) {
    let machine = SimulatedMachine::default();
    let paths = (0..count).map(|_| machine.lock().add_drive(256 << 20)).collect();
    (machine, paths)
}

/// A new pool of one cloud.
pub fn pool_of(preset: &str, disks: usize, bytes: u64) -> (SimulatedMachine, Config) {
    let machine = SimulatedMachine::default();
    let paths: Vec<_> = (0..disks).map(|_| machine.lock().add_drive(bytes)).collect();
    let config = configure(Path::new("/nowhere"), &format!("preset = '{preset}'"), &[("a", &paths, "")]);
    pool::init_on(Arc::new(machine.clone()), &config, PoolId([9; 16])).unwrap();
    (machine, config)
}

pub fn open_at_home(
    machine: &SimulatedMachine,
    config: &Config,
    home: Arc<MemoryHome>,
) -> pool::Result<Arc<Pool>> {
    Pool::open_on(&Host { machine: Arc::new(machine.clone()), home }, config, OpenOptions::default())
}

/// With a new state directory each time.
pub fn open(machine: &SimulatedMachine, config: &Config) -> Arc<Pool> {
    open_at_home(machine, config, Arc::default()).unwrap()
}

pub fn write(pool: &Pool, name: &str, bytes: &[u8]) -> Ino {
    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let ino = pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap().ino;
    pool.fs.write(ino, 0, bytes, Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    ino
}

#[test]
fn a_bad_sector_over_the_last_commit_is_no_leave_to_roll_it_back() {
    let (machine, paths) = drives(3);
    let config = configure(Path::new("/nowhere"), "preset = 'mirror-3'", &[("a", &paths, "")]);
    pool::init_on(Arc::new(machine.clone()), &config, PoolId([1; 16])).unwrap();
    machine.lock().bays[2].is_mounted = false;
    let pool = open(&machine, &config);
    write(&pool, "last", b"acknowledged");
    pool.close().unwrap();

    let mut hardware = machine.lock();
    (hardware.bays[1].is_mounted, hardware.bays[2].is_mounted) = (false, true);
    let drive = &mut hardware.bays[0].drive;
    let newest = drive.newest_journal_file();
    drive.spoil_sector(&newest, drive.bytes(&newest).unwrap().len() - 1);
    drop(hardware);
    let pool = open(&machine, &config);
    assert!(!pool.status().writable);
    pool.close().unwrap();

    machine.lock().bays[1].is_mounted = true;
    let pool = open(&machine, &config);
    assert!(pool.status().writable);
    assert_eq!(&pool.fs.read(pool.fs.resolve(b"last").unwrap().ino, 0, 99).unwrap()[..], b"acknowledged");
}

#[test]
fn a_split_under_a_sequential_reader_changes_none_of_its_bytes() {
    let ((machine, paths), folder) = (drives(10), Path::new("/nowhere"));
    let whole = configure(folder, "family = 'cauchy'", &[("a", &paths, "data = 6\nparity = 4\nshared = 0")]);
    let half = "data = 3\nparity = 2\nshared = 0";
    let split = configure(folder, "family = 'cauchy'", &[("a", &paths[..5], half), ("b", &paths[5..], half)]);
    pool::init_on(Arc::new(machine.clone()), &whole, PoolId([2; 16])).unwrap();
    let pool = open(&machine, &whole);
    let mut bytes = vec![0; 8 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let ino = write(&pool, "film", &bytes);
    for (number, expected) in bytes.chunks(1 << 20).enumerate() {
        if number == 3 {
            assert!(jobs::plan_reshape(&pool, &split).unwrap().steps[0].starts_with("Split"));
            jobs::reshape(&Runner::new(&pool), &split, &Progress::default()).unwrap();
        }
        assert!(pool.fs.read(ino, (number as u64) << 20, 1 << 20).unwrap()[..] == *expected);
    }
}

#[test]
fn extract_reads_an_offline_disk_and_fills_a_fresh_drives_own_lost_and_found() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["d0", "d1"].map(|name| folder.path().join(name));
    paths.iter().for_each(|path| std::fs::create_dir(path).unwrap());
    let config = configure(folder.path(), "preset = 'mirror-2'", &[("a", &paths, "")]);
    pool::init(&config).unwrap();
    let pool = Pool::open(&config, OpenOptions::default()).unwrap();
    let new = NewNode { mode: libc::S_IFDIR | 0o700, ..NewNode::default() };
    let found = pool.fs.create(ROOT, Some(b"lost+found"), new).unwrap().ino;
    pool.fs.link(write(&pool, "file", b"kept"), found, b"file").unwrap();
    pool.offline(&paths[0]).unwrap();
    pool.close().unwrap();
    let shards = std::fs::read_dir(&paths[1]).unwrap().next().unwrap().unwrap().path().join("shards");
    std::fs::remove_dir_all(shards).unwrap();

    let dest = folder.path().join("dest");
    std::fs::create_dir_all(dest.join("lost+found")).unwrap();
    let report = jobs::extract(&dest, &paths, None, &Progress::default()).unwrap();
    assert!(report.damaged.is_empty() && !report.incomplete, "{report:?}");
    assert_eq!(std::fs::read(dest.join("lost+found/file")).unwrap(), b"kept");

    // Now the name is taken, so the copy lacks it.
    let dest = folder.path().join("second");
    std::fs::create_dir_all(dest.join("lost+found/file")).unwrap();
    assert_eq!(jobs::extract(&dest, &paths, None, &Progress::default()).unwrap().unwritten, 1);
}

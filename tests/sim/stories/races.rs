//! Reads, writes, commits and jobs that happen at the same time.

use std::io;
use std::path::Path;
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, OnceLock};

use fastrand::Rng;
use stratusfs::disk::{Backend, Capacity, Machine, SHARD_FOLDER};
use stratusfs::fs::{Allocation, AttributeChange, Privileges};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::Ino;
use stratusfs::pool::{Host, OpenOptions, Pool};

use super::{open, pool_of, write};
use crate::clock;
use crate::machine::SimulatedMachine;

/// What happens in the pool while a drive works on the read of a shard.
type Meanwhile = Arc<OnceLock<Box<dyn Fn() + Send + Sync>>>;

/// A machine, or one of its folders, whose reads of shards take long enough for that.
struct Slow<T>(T, Meanwhile);

impl Machine for Slow<SimulatedMachine> {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        Arc::new(Slow(self.0.open(path), self.1.clone()))
    }
}

macro_rules! pass_on {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $kind),*) -> $result { self.0.$name($($argument),*) })*
    };
}

impl Backend for Slow<Arc<dyn Backend>> {
    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        if let Some(meanwhile) = self.1.get().filter(|_| file.starts_with(SHARD_FOLDER)) {
            meanwhile();
        }
        self.0.read(file, offset, into)
    }

    pass_on! {
        create(file: &str) -> io::Result<()>;
        append(file: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
        sync(file: &str) -> io::Result<()>;
        sync_folder(folder: &str) -> io::Result<()>;
        rename(from: &str, to: &str) -> io::Result<()>;
        remove(file: &str) -> io::Result<()>;
        list(folder: &str) -> io::Result<Vec<String>>;
        size(file: &str) -> io::Result<u64>;
        make_folder(folder: &str) -> io::Result<()>;
        remove_folder(folder: &str) -> io::Result<()>;
        capacity() -> io::Result<Capacity>;
        check_present() -> io::Result<()>;
        is_instant() -> bool;
    }
}

/// Reads a file of two pages, while the second is written anew and moved on during each read of the first.
fn read_beside_a_busy_page(lead_in_commits: usize, move_on: fn(&Pool)) {
    const PAGE: usize = 16 << 10;
    clock::restart();
    let ((machine, config), meanwhile) = (pool_of("rs-4-2", 6, 256 << 20), Meanwhile::default());
    let host =
        Host { machine: Arc::new(Slow(machine, meanwhile.clone())), home: Arc::<MemoryHome>::default() };
    let pool = Pool::open_on(&host, &config, OpenOptions::default()).unwrap();
    let ino = write(&pool, "table", &[1; PAGE]);
    let write_page =
        move |pool: &Pool| pool.fs.write(ino, PAGE as u64, &[2; PAGE], Privileges::Keep).unwrap();
    for _ in 0..lead_in_commits {
        write_page(&pool);
        pool.fs.sync().unwrap();
    }
    write_page(&pool);
    let is_carried = !pool.meta.read(|view| view.carried_segments()).unwrap().is_empty();
    assert_eq!(is_carried, lead_in_commits > 0);
    let weak = Arc::downgrade(&pool);
    meanwhile.get_or_init(|| {
        Box::new(move || {
            let Some(pool) = weak.upgrade() else { return };
            move_on(&pool);
            write_page(&pool);
        })
    });
    assert!(pool.fs.read(ino, 0, 2 * PAGE).unwrap()[..] == [[1; PAGE], [2; PAGE]].concat());
}

#[test]
fn a_slow_read_outlasts_any_number_of_stages() {
    read_beside_a_busy_page(0, |pool| {
        // The pause keeps the commits from being a streak.
        clock::advance(std::time::Duration::from_secs(11));
        pool.fs.sync().unwrap();
    });
}

#[test]
fn a_slow_read_outlasts_any_number_of_carried_segments() {
    read_beside_a_busy_page(10, |pool| assert!(pool.store.moving.pack().unwrap() > 0));
}

/// Two files that one thread changes, with what each must hold.
struct Pair([(Ino, Vec<u8>); 2]);

impl Pair {
    fn change(&mut self, pool: &Pool, rng: &mut Rng, most_bytes: usize) {
        self.0.rotate_left(rng.usize(..2));
        let [(ino, bytes), (other, others_bytes)] = &mut self.0;
        let (at, len) = (rng.usize(..=bytes.len().min(400_000)), rng.usize(1..most_bytes));
        let mut put = |new: &[u8]| drop(bytes.splice(at..bytes.len().min(at + new.len()), new.to_vec()));
        match rng.u8(..10) {
            0 => {
                let shorter = AttributeChange { size: Some(at as u64), ..AttributeChange::default() };
                pool.fs.change_attributes(*ino, shorter).unwrap();
                bytes.truncate(at);
            }
            1 => {
                let hole = Allocation { clear: true, keep_size: false };
                pool.fs.allocate(*ino, at as u64, len as u64, hole).unwrap();
                put(&vec![0; len]);
            }
            2 | 3 => {
                let from = rng.usize(..=others_bytes.len());
                let copied = pool.fs.copy_range((*other, from as u64), (*ino, at as u64), len as u64);
                put(&others_bytes[from..][..copied.unwrap() as usize]);
            }
            _ => {
                let mut new = vec![0; len];
                rng.fill(&mut new);
                pool.fs.write(*ino, at as u64, &new, Privileges::Keep).unwrap();
                put(&new);
            }
        }
    }

    fn check(&self, pool: &Pool) {
        for (ino, bytes) in &self.0 {
            assert!(pool.fs.read(*ino, 0, 1 << 20).unwrap()[..] == bytes[..], "inode {ino} differs");
        }
    }
}

#[test]
fn threads_that_change_files_beside_commits_and_jobs_keep_every_byte() {
    let (machine, config) = pool_of("rs-4-2", 6, 256 << 20);
    let pool = open(&machine, &config);
    let pair =
        |number| Pair(["a", "b"].map(|name| (write(&pool, &format!("{name}{number}"), b""), Vec::new())));
    let mut pairs = [0, 1, 2].map(pair);
    // The large writes are staged, and the small ones come to be carried.
    for most_bytes in [100_000, 3000] {
        let (job_wanted, jobs_wanted) = sync_channel(1);
        std::thread::scope(|scope| {
            for (number, pair) in pairs.iter_mut().enumerate() {
                let (pool, job_wanted) = (&pool, job_wanted.clone());
                scope.spawn(move || {
                    let mut rng = Rng::with_seed((most_bytes + number) as u64);
                    for _ in 0..150 {
                        pair.change(pool, &mut rng, most_bytes);
                        match rng.u8(..10) {
                            0..3 => pool.fs.sync().unwrap(),
                            3..6 => pair.check(pool),
                            6 => drop(job_wanted.try_send(())),
                            _ => {}
                        }
                    }
                });
            }
            drop(job_wanted);
            for () in jobs_wanted {
                jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
            }
        });
    }
    pool.fs.sync().unwrap();
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut Rng::with_seed(1)));
    let pool = open(&machine, &config);
    pairs.iter().for_each(|pair| pair.check(&pool));
}

//! Damage to the journal costs what was damaged, and a disk that goes back in time is healed.

mod ailing;
mod catching_up;
mod copies;
mod defeated_reads;
mod guesses;
mod kept_index;
mod past;
mod repair;
mod reverts;
mod seen;
mod uncertain;
mod unreadable;

use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::meta::home::MemoryHome;
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::machine::SimulatedMachine;
use crate::stories::pool_of;

fn new_pool(preset: &str, disks: usize) -> (SimulatedMachine, Config) {
    pool_of(preset, disks, 256 << 20)
}

fn host(machine: &SimulatedMachine) -> Host {
    Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) }
}

fn look_at(machine: &SimulatedMachine, config: &Config) -> Arc<Pool> {
    Pool::open_on(&host(machine), config, OpenOptions { read_only: true, force: false }).unwrap()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn read(pool: &Pool, path: &str) -> stratusfs::fs::Result<Vec<u8>> {
    let node = pool.fs.resolve(path.as_bytes())?;
    Ok(pool.fs.read(node.ino, 0, node.inode.size as _)?.to_vec())
}

/// The oldest first.
fn journal_files(machine: &SimulatedMachine, bay: usize) -> Vec<String> {
    let mut files = machine.lock().bays[bay].drive.file_paths();
    files.retain(|path| path.contains("journal/0") && !path.ends_with(".new"));
    files
}

fn keep_only(machine: &SimulatedMachine, bays: &[usize]) {
    for (number, bay) in machine.lock().bays.iter_mut().enumerate() {
        bay.is_mounted = bays.contains(&number);
    }
}

//! Seeing which disks a pool uses, and what it leaves on them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{TestPool, files_below, seeded_bytes};

/// One checksummed block.
pub const CELL: usize = 16 << 10;
/// With its checksums.
pub const STORED_CELL: u64 = CELL as u64 + 32;

/// Mounts read-only, so that nothing heals, with these disks gone. The pool is unmounted before and after.
#[track_caller]
pub fn without<T>(pool: &TestPool, lost: &[usize], look: impl FnOnce() -> T) -> T {
    lost.iter().for_each(|&disk| pool.take_away(disk));
    pool.run("mount", &["--read-only"]).ok();
    let seen = look();
    pool.umount();
    lost.iter().for_each(|&disk| pool.bring_back(disk));
    seen
}

/// Every way to choose `count` numbers below `limit`.
pub fn subsets(limit: usize, count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last| subsets(last, count - 1).into_iter().map(move |rest| [rest, vec![last]].concat());
    (0..limit).flat_map(ending_in).collect()
}

/// The shard files of some disks, with their hashes.
pub fn shard_hashes(disks: &[PathBuf]) -> BTreeMap<PathBuf, blake3::Hash> {
    let hashed = |file: PathBuf| Some((file.clone(), blake3::hash(&fs::read(file).ok()?)));
    disks.iter().flat_map(|disk| shard_files(disk)).filter_map(hashed).collect()
}

pub fn shard_files(disk: &Path) -> Vec<PathBuf> {
    let mut files = files_below(disk);
    files.retain(|file| file.parent().unwrap().ends_with(stratusfs::disk::SHARD_FOLDER));
    files
}

/// The disks with a count above zero.
pub fn touched(counts: &[u64]) -> Vec<usize> {
    (0..counts.len()).filter(|&disk| counts[disk] > 0).collect()
}

/// The levels that have served any bytes since the mount, from the cheapest.
pub fn levels_used(pool: &TestPool) -> Vec<&'static str> {
    let reads = &pool.status()["reads"];
    ["direct", "local", "group", "global"].into_iter().filter(|level| reads[level] != 0).collect()
}

/// A pool's only file, of just the size to be one stripe with one [`CELL`] in each data sub-chunk.
pub struct Stripe {
    pub path: PathBuf,
    pub cells: usize,
    /// The disk of each node.
    pub disks: Vec<usize>,
    bytes: Vec<u8>,
}

impl Stripe {
    /// Takes a new pool, and leaves it unmounted.
    #[track_caller]
    pub fn write(pool: &TestPool) -> Self {
        let cells = pool.run("plan", &["--json"]).ok().json()["data_chunks"].as_u64().unwrap() as usize;
        let (path, bytes) = (pool.path("stripe"), seeded_bytes(1, cells * CELL));
        pool.mount();
        fs::write(&path, &bytes).unwrap();
        let explained = pool.run("explain", &["stripe", "--json"]).ok().json();
        pool.umount();
        let index = |disk: &serde_json::Value| {
            (0..pool.disks.len()).find(|&index| *disk == pool.disk(index)).unwrap()
        };
        let disks = explained["segments"][0]["disks"].as_array().unwrap().iter().map(index).collect();
        Self { path, cells, disks, bytes }
    }

    /// Reads past the kernel's cache and read-ahead. Wrong bytes are a panic.
    pub fn read(&self, cells: Range<usize>) -> std::io::Result<()> {
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(&self.path)?;
        let mut found = vec![0; cells.len() * CELL];
        file.read_exact_at(&mut found, (cells.start * CELL) as u64)?;
        assert!(found == self.bytes[cells.start * CELL..cells.end * CELL], "wrong bytes in cells {cells:?}");
        Ok(())
    }

    /// The cells that each node's disk has delivered since the mount.
    pub fn cells_read(&self, pool: &TestPool) -> Vec<u64> {
        let bytes = pool.disk_counters("bytes_read");
        self.disks.iter().map(|&disk| bytes[disk].div_ceil(STORED_CELL)).collect()
    }

    /// As [`without`], by nodes.
    #[track_caller]
    pub fn without<T>(&self, pool: &TestPool, nodes: &[usize], look: impl FnOnce() -> T) -> T {
        without(pool, &nodes.iter().map(|&node| self.disks[node]).collect::<Vec<_>>(), look)
    }
}

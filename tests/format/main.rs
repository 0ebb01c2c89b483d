//! A pool written by any release opens whole, and `docs/format.md` describes it. An older release either
//! handles a newer pool rightly, or refuses it before writing a byte.
//!
//! Never replace an archive here. For a new format version, add one:
//! `STRATUSFS_KEEP_SAMPLE=$PWD/tests/format/version-N.tar.gz cargo test --test format`.

mod archive;
mod buckets;
mod carried;
#[path = "../common/mod.rs"]
pub mod common;
mod compressed;
mod crashing;
mod encrypted;
mod first_release;
mod gate;
mod interrupted;
mod reader;
mod sample;
#[path = "../buckets/servers.rs"]
pub mod servers;
mod snapshots;
mod turns;
mod unsealing;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;

use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool::report::Health;
use stratusfs::pool::{OpenOptions, Pool};

use self::reader::Reader;
use self::turns::take_turn;

fn unpack_version_1() -> tempfile::TempDir {
    archive::unpack("version-1.tar.gz")
}

fn read_through(pool: &Pool) -> BTreeMap<PathBuf, Vec<u8>> {
    let read = |path: PathBuf| {
        let node = pool.fs.resolve(path.as_os_str().as_encoded_bytes()).unwrap();
        let bytes = pool
            .fs
            .read_link(node.ino)
            .unwrap_or_else(|_| pool.fs.read(node.ino, 0, 1 << 20).unwrap().to_vec());
        (path, bytes)
    };
    sample::expected().into_keys().map(read).collect()
}

fn assert_documented(root: &Path) {
    let disks = sample::disks(root);
    for present in [&disks[..], &disks[1..]] {
        assert!(Reader::open(present).files(1, Path::new("")) == sample::expected());
    }
}

#[test]
fn a_version_1_pool_opens_whole_and_can_be_written() {
    let _turn = take_turn();
    let root = unpack_version_1();
    let config = sample::config(root.path());
    let pool = Pool::open(&config, OpenOptions::default()).unwrap();
    let status = pool.status();
    assert_eq!((status.health, status.writable), (Health::Healthy, true));
    let families = pool
        .store
        .segments
        .all()
        .into_iter()
        .map(|segment| format!("{:?}", std::mem::discriminant(&segment.layout().code.record.spec)));
    assert_eq!(families.collect::<BTreeSet<_>>().len(), 9);
    assert!(read_through(&pool) == sample::expected());
    let linked = pool.fs.resolve(b"hard-link").unwrap();
    assert_eq!((linked.inode.links, linked.inode.mode), (2, libc::S_IFREG | 0o644));
    assert_eq!(pool.fs.get_xattr(linked.ino, sample::XATTR.0).unwrap(), sample::XATTR.1);
    assert_eq!(pool.fs.resolve(b"fifo").unwrap().inode.kind(), libc::S_IFIFO);

    let scrubbed = jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
    assert!(scrubbed.bytes_verified > 0 && scrubbed.damaged_shards + scrubbed.damaged_journal_files == 0);
    jobs::reshape(&Runner::new(&pool), &config, &Progress::default()).unwrap();
    assert!(read_through(&pool) == sample::expected());
    pool.close().unwrap();
}

#[test]
fn a_version_1_pool_decodes_without_a_disk() {
    let _turn = take_turn();
    let root = unpack_version_1();
    std::fs::remove_dir_all(&sample::disks(root.path())[0]).unwrap();
    let pool =
        Pool::open(&sample::config(root.path()), OpenOptions { read_only: true, force: false }).unwrap();
    assert!(read_through(&pool) == sample::expected());
    assert!(pool.status().reads.global > 0);
    pool.close().unwrap();
}

#[test]
fn the_manual_is_enough_to_read_a_version_1_pool() {
    let _turn = take_turn();
    assert_documented(unpack_version_1().path());
}

#[test]
fn the_manual_is_enough_to_read_a_pool_written_today() {
    let _turn = take_turn();
    let root = tempfile::tempdir().unwrap();
    sample::write(root.path());
    assert_documented(root.path());
    if let Some(archive) = std::env::var_os("STRATUSFS_KEEP_SAMPLE") {
        let mut tar = Command::new("tar");
        tar.args(["--exclude=reserve", "--exclude=./state", "--numeric-owner", "-czf"]).arg(archive).arg(".");
        assert!(tar.current_dir(&root).status().unwrap().success());
    }
}

//! Pools that the first release left unfinished open whole. `make-interrupted` made them.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use stratusfs::config;
use stratusfs::meta;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::SegmentRecord;
use stratusfs::pool::{OpenOptions, Pool};

use crate::archive;
use crate::common::{Ran, stratusfs};
use crate::turns::take_turn;

const CRASHED: &str = "version-1-crashed.tar.gz";
const RESHAPING: &str = "version-1-reshaping.tar.gz";

fn file_of(root: &Path) -> String {
    root.join("pool.toml").to_str().unwrap().to_owned()
}

fn open(root: &Path, read_only: bool) -> Arc<Pool> {
    Pool::open(&config::load(&file_of(root)).unwrap(), OpenOptions { read_only, force: false }).unwrap()
}

fn run(root: &Path, verb: &str, arguments: &[&str]) -> Ran {
    stratusfs(&[&[verb, &file_of(root)], arguments].concat())
}

/// The pool holds exactly these files, with these lengths and the bytes that the script gave them.
#[track_caller]
fn assert_holds(root: &Path, files: &[(&str, usize)]) {
    let pool = open(root, true);
    for &(name, len) in files {
        let written: Vec<_> = format!("{name} holds these bytes.\n").bytes().cycle().take(len).collect();
        let ino = pool.fs.resolve(name.as_bytes()).unwrap().ino;
        assert!(pool.fs.read(ino, 0, 2 << 20).unwrap()[..] == written, "wrong bytes in {name}");
    }
    assert_eq!(pool.fs.resolve(b"").unwrap().inode.size, files.len() as u64);
    pool.close().unwrap();
}

#[track_caller]
fn assert_sound(root: &Path) {
    let scrubbed = run(root, "scrub", &["--json"]).ok().json();
    assert!(scrubbed["bytes_verified"].as_u64() > Some(0), "{scrubbed}");
    assert_eq!([&scrubbed["damaged_shards"], &scrubbed["damaged_journal_files"]], [0, 0]);
    assert_eq!(run(root, "status", &["--json"]).ok().json()["health"], "healthy");
}

/// The last of these was committed by a record that only the first disk has whole.
const BEFORE_THE_CRASH: [(&str, usize); 3] = [("first", 300_000), ("second", 9001), ("torn", 5000)];

#[test]
fn a_pool_that_crashed_opens_whole_and_its_torn_ends_are_no_damage() {
    let _turn = take_turn();
    let root = archive::unpack(CRASHED);
    assert_holds(root.path(), &BEFORE_THE_CRASH);
    assert_sound(root.path());
    std::fs::remove_dir_all(root.path().join("d0")).unwrap();
    assert_holds(root.path(), &BEFORE_THE_CRASH);
}

#[test]
fn a_pool_that_crashed_opens_as_of_a_commit_without_any_one_disk() {
    let _turn = take_turn();
    for (lost, files) in [("d0", 2), ("d1", 3), ("d2", 3)] {
        let root = archive::unpack(CRASHED);
        std::fs::remove_dir_all(root.path().join(lost)).unwrap();
        assert_holds(root.path(), &BEFORE_THE_CRASH[..files]);
    }
}

/// The numbers of nodes of the codes that live bytes are stored with.
fn widths_in_use(root: &Path) -> BTreeSet<usize> {
    let pool = open(root, true);
    let widths = pool.meta.read(|view| {
        let mut widths = BTreeSet::new();
        for found in view.all_extents_from((0, 0)) {
            let key = Table::Segment.key(&[found?.mapping.extent.segment]);
            widths.insert(view.get::<SegmentRecord>(&key)?.unwrap().shards.len());
        }
        meta::Result::Ok(widths)
    });
    pool.close().unwrap();
    widths.unwrap()
}

#[test]
fn a_pool_in_the_middle_of_a_reshape_opens_whole_and_the_reshape_finishes() {
    let _turn = take_turn();
    let root = archive::unpack(RESHAPING);
    let files = ["file-0", "file-1", "file-2", "file-3", "file-4", "file-5"].map(|name| (name, 1_500_000));
    assert_eq!(widths_in_use(root.path()), [3, 5].into());
    assert_holds(root.path(), &files);

    run(root.path(), "apply", &["--yes"]).ok();
    assert_eq!(widths_in_use(root.path()), [5].into());
    assert_sound(root.path());
    ["d0", "d1"].iter().for_each(|disk| std::fs::remove_dir_all(root.path().join(disk)).unwrap());
    assert_holds(root.path(), &files);
}

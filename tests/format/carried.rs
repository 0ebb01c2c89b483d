//! A pool whose journal carries file bytes: the manual describes it, and the first release keeps away.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use stratusfs::fs::{NewNode, Privileges};
use stratusfs::meta::records::ROOT;

use crate::common::{Spec, TestPool, run, seeded_bytes};
use crate::first_release;
use crate::reader::Reader;
use crate::turns::take_turn;

#[test]
fn the_manual_is_enough_to_read_carried_bytes_and_the_first_release_refuses_them() {
    let _turn = take_turn();
    let (test, bytes) = (TestPool::new(&Spec::reed_solomon(2, 1)).init(), seeded_bytes(1, 20_000));
    let (pool, _) = test.open();
    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let ino = pool.fs.create(ROOT, Some(b"log"), new).unwrap().ino;
    for (offset, line) in (0..).step_by(1000).zip(bytes.chunks(1000)) {
        pool.fs.write(ino, offset, line, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    assert!(!pool.meta.read(|view| view.carried_segments()).unwrap().is_empty());
    let expected = BTreeMap::from([(PathBuf::from("log"), bytes)]);
    assert!(Reader::open(&test.disks).files(1, Path::new("")) == expected);
    pool.close().unwrap();
    assert!(Reader::open(&test.disks).files(1, Path::new("")) == expected);

    if let Some(first) = first_release::program() {
        run(Command::new(first).arg("scrub").arg(&test.file)).exits(1).says("carried-bytes");
    }
}

//! A pool with snapshots: the manual describes it, and the first release keeps away.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use stratusfs::fs::{NewNode, Privileges, RenameMode};
use stratusfs::jobs::snapshot::{NewSnapshot, create};
use stratusfs::meta::records::ROOT;

use crate::common::{Spec, TestPool, fingerprint, run};
use crate::first_release;
use crate::reader::Reader;
use crate::turns::take_turn;

#[test]
fn the_manual_is_enough_to_read_snapshots_and_the_first_release_refuses_them() {
    let _turn = take_turn();
    let test = TestPool::new(&Spec::reed_solomon(2, 1)).init();
    let (pool, _) = test.open();
    let (fs, take) = (&pool.fs, |name| create(&pool, NewSnapshot::now(Some(name)).unwrap()).unwrap());
    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let ino = fs.create(ROOT, Some(b"old"), new).unwrap().ino;
    fs.write(ino, 0, b"aaaaaa", Privileges::Keep).unwrap();
    take("one");
    fs.write(ino, 2, b"bb", Privileges::Keep).unwrap();
    let link = NewNode { mode: libc::S_IFLNK | 0o777, target: b"there", ..new };
    fs.release(fs.create(ROOT, Some(b"link"), link).unwrap().ino, 1);
    take("two");
    fs.write(ino, 3, b"cccc", Privileges::Keep).unwrap();
    fs.rename((ROOT, b"old"), (ROOT, b"link"), RenameMode::Replace).unwrap();
    pool.close().unwrap();

    let files = |files: &[(&str, &str)]| -> BTreeMap<PathBuf, Vec<u8>> {
        files.iter().map(|(path, bytes)| (path.into(), bytes.as_bytes().into())).collect()
    };
    let read = |reader: Reader| reader.files(1, Path::new(""));
    assert_eq!(read(Reader::open(&test.disks).seen_by("one")), files(&[("old", "aaaaaa")]));
    assert_eq!(
        read(Reader::open(&test.disks).seen_by("two")),
        files(&[("old", "aabbaa"), ("link", "there")])
    );
    assert_eq!(read(Reader::open(&test.disks)), files(&[("link", "aabcccc")]));

    if let Some(first) = first_release::program() {
        let before = fingerprint(&test.root().join("disks"));
        run(Command::new(first).arg("gc").arg(&test.file)).exits(1).says("snapshots");
        assert!(fingerprint(&test.root().join("disks")) == before);
    }
}

//! A compressed pool: the manual describes it, and the first release keeps away.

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
fn the_manual_is_enough_to_read_a_compressed_pool_and_the_first_release_refuses_it() {
    let _turn = take_turn();
    let mut test = TestPool::new(&Spec::reed_solomon(2, 1).set("compression", "'zstd'")).init();
    let (pool, _) = test.open();
    let (text, noise) = (include_bytes!("../../docs/format.md").to_vec(), seeded_bytes(1, 70_000));
    // Each is a run: one that is raw, one with both kinds of frame, one with two tables, and a raw one again.
    let files = [noise.clone(), [&text[..], &noise, &text].concat(), vec![7; 5 << 20], noise[..999].to_vec()];
    let expected = BTreeMap::from_iter(["a", "b", "c", "d"].map(PathBuf::from).into_iter().zip(files));
    for (name, bytes) in &expected {
        let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
        let ino = pool.fs.create(ROOT, Some(name.as_os_str().as_encoded_bytes()), new).unwrap().ino;
        pool.fs.write(ino, 0, bytes, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    assert!(pool.status().space.saved > 5 << 20);
    pool.close().unwrap();
    assert!(Reader::open(&test.disks[1..]).files(1, Path::new("")) == expected);

    if let Some(first) = first_release::program() {
        test.rewrite(&Spec::reed_solomon(2, 1).toml());
        run(Command::new(first).arg("scrub").arg(&test.file)).exits(1).says("compression");
    }
}

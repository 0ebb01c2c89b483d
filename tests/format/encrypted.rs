//! `docs/format.md` describes an encrypted pool, and the first release refuses one.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{Spec, TestPool, fingerprint, have, run, seeded_bytes, stratusfs};
use crate::first_release;
use crate::reader::Reader;
use crate::turns::take_turn;

#[test]
fn the_reader_opens_an_encrypted_pool_and_the_first_release_refuses_it() {
    let _turn = take_turn();
    if !have(&["fuse"]) {
        return;
    }
    let spec = Spec::reed_solomon(2, 1).set("compression", "'zstd'");
    let pool = TestPool::from_toml(&(spec.toml() + "[encryption]\nkey_file = 'key'\n"));
    fs::write(pool.root().join("key"), "5a".repeat(32)).unwrap();
    let pool = pool.init().mounted();
    let files = [("noise", seeded_bytes(1, 40_001)), ("text", b"again ".repeat(9000)), ("later", vec![1; 7])];
    for (name, bytes) in &files {
        stratusfs(&["key", "rotate", pool.file.to_str().unwrap()]).ok();
        fs::write(pool.path(name), bytes).unwrap();
    }
    pool.umount();
    let expected = BTreeMap::from(files.map(|(name, bytes)| (PathBuf::from(name), bytes)));
    for present in [&pool.disks[..], &pool.disks[1..]] {
        assert!(Reader::open_with_key(present, Some(&[0x5a; 32])).files(1, Path::new("")) == expected);
    }

    let Some(program) = first_release::program() else { return };
    fs::write(&pool.file, Spec::reed_solomon(2, 1).toml()).unwrap();
    let before = fingerprint(&pool.root().join("disks"));
    run(Command::new(program).arg("scrub").arg(&pool.file)).exits(1).says("encryption");
    assert!(fingerprint(&pool.root().join("disks")) == before);
}

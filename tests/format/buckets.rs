//! A pool with buckets: the manual describes their objects, and the first release keeps away.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use stratusfs::config;
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{OpenOptions, Pool};

use crate::common::{files_below, run, seeded_bytes};
use crate::first_release;
use crate::reader::Reader;
use crate::servers::{BUCKET, Server, addresses, offsite_pool};
use crate::turns::take_turn;

#[test]
fn the_manual_is_enough_to_read_the_buckets_alone_and_the_first_release_refuses_the_pool() {
    let _turn = take_turn();
    let Some(server) = Server::rclone() else { return };
    let (test, bytes) = (offsite_pool("", &server.endpoint(), "").init(), seeded_bytes(1, 400_000));
    let pool =
        Pool::open(&config::load(test.file.to_str().unwrap()).unwrap(), OpenOptions::default()).unwrap();
    let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let ino = pool.fs.create(ROOT, Some(b"log"), new).unwrap().ino;
    for (offset, piece) in (0..).step_by(100_000).zip(bytes.chunks(100_000)) {
        pool.fs.write(ino, offset, piece, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    let is_part = |file: &PathBuf| file.extension().is_some() && file.parent().unwrap().ends_with("shards");
    assert!(files_below(&server.objects()).iter().any(is_part));
    let copies =
        addresses().map(|address| server.objects().join(&address[format!("s3://{BUCKET}/").len()..]));
    assert!(Reader::open(&copies).files(1, Path::new("")) == BTreeMap::from([(PathBuf::from("log"), bytes)]));
    pool.close().unwrap();

    if let Some(first) = first_release::program() {
        let folders_only = "name = 'tank'\nmountpoint = 'mnt'\nstate_dir = 'state'\n[code]\npreset = 'mirror-3'\n\
            [[cloud]]\nname = 'home'\ndisks = ['disks/a', 'disks/b', 'disks/c']";
        fs::write(&test.file, folders_only).unwrap();
        run(Command::new(first).arg("scrub").arg(&test.file)).exits(1).says("buckets");
    }
}

//! After lost records, `repair` names every file that may be wrong, and keeps all that can be kept.

use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{AttributeChange, NewNode, Privileges};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::repair::{Repair, report::RepairReport};
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;
use crate::stories::{open, pool_of, write};

const FAR: u64 = 1 << 20;

fn put(pool: &Pool, ino: Ino, at: u64, bytes: &[u8]) {
    pool.fs.write(ino, at, bytes, Privileges::Keep).unwrap();
}

fn many_files(pool: &Pool) {
    for number in 0..1200 {
        let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
        put(pool, pool.fs.create(ROOT, Some(format!("f{number}").as_bytes()), new).unwrap().ino, 0, b"x");
    }
    pool.fs.sync().unwrap();
}

/// The last page of the journal, by its file's name.
fn last_page(machine: &SimulatedMachine) -> (String, usize) {
    let drive = &machine.lock().bays[0].drive;
    let file = drive.newest_journal_file();
    (file.rsplit('/').next().unwrap().into(), drive.bytes(&file).unwrap().len() - 4000)
}

fn spoil(machine: &SimulatedMachine, (name, at): &(String, usize)) {
    for bay in &mut machine.lock().bays {
        let file = bay.drive.file_paths().into_iter().find(|file| file.ends_with(name)).unwrap();
        bay.drive.tamper(&file, |bytes| bytes[*at] ^= 1);
    }
}

fn plan(machine: &SimulatedMachine, config: &Config, carries_out: bool) -> RepairReport {
    let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
    let opener = |options| Pool::open_on(&host, config, options);
    let repair = Repair::plan(&opener).unwrap();
    if carries_out { repair.carry_out(false).unwrap() } else { repair.report.clone() }
}

/// The file went old/old, NEW/old, NEW/NEW.
fn is_mixed_unsaid(machine: &SimulatedMachine, config: &Config, ino: Ino) -> bool {
    let is_named = plan(machine, config, true).files.iter().any(|file| file.path == "/db");
    let pool = open(machine, config);
    let is = |at, bytes: &[u8]| pool.fs.read(ino, at, 3).is_ok_and(|read| read.to_vec() == bytes);
    !is_named && is(0, b"old") && is(FAR, b"NEW")
}

#[test]
fn a_file_whose_mtime_is_put_back_is_named() {
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    let pool = open(&machine, &config);
    let ino = write(&pool, "db", b"old");
    put(&pool, ino, FAR, b"old");
    pool.fs.sync().unwrap();
    let mtime = Some(pool.fs.resolve(b"db").unwrap().inode.mtime);
    put(&pool, ino, 0, b"NEW");
    pool.fs.sync().unwrap();
    let page = last_page(&machine);
    put(&pool, ino, FAR, b"NEW");
    pool.fs.sync().unwrap();
    pool.fs.change_attributes(ino, AttributeChange { mtime, ..Default::default() }).unwrap();
    pool.close().unwrap();
    spoil(&machine, &page);
    assert!(!is_mixed_unsaid(&machine, &config, ino));
}

#[test]
fn a_file_written_across_a_loss_in_a_checkpoint_is_named() {
    let mixed = (1..4).filter(|steps| {
        let (machine, config) = pool_of("mirror-2", 2, 32 << 20);
        let pool = open(&machine, &config);
        let ino = write(&pool, "db", b"old");
        put(&pool, ino, FAR, b"old");
        many_files(&pool);
        pool.checkpoint().unwrap();
        pool.meta.request_checkpoint();
        (0..*steps).for_each(|_| pool.store.writing.commit().unwrap());
        put(&pool, ino, 0, b"NEW");
        pool.fs.sync().unwrap();
        let page = last_page(&machine);
        put(&pool, ino, FAR, b"NEW");
        pool.fs.sync().unwrap();
        pool.store.writing.finish_checkpoint().unwrap();
        pool.close().unwrap();
        spoil(&machine, &page);
        is_mixed_unsaid(&machine, &config, ino)
    });
    assert_eq!(mixed.collect::<Vec<_>>(), [0; 0]);
}

#[test]
fn the_files_before_a_damaged_checkpoint_are_used_while_they_are_there() {
    let (machine, config) = pool_of("mirror-2", 2, 32 << 20);
    let pool = open(&machine, &config);
    many_files(&pool);
    pool.checkpoint().and_then(|()| pool.close()).unwrap();
    let (before, mut losses) = (machine.lock().clone(), Vec::new());
    for writes in (0..200).step_by(2) {
        let machine = machine_with(&before);
        let pool = open(&machine, &config);
        let oldest = pool.meta.with_journal(|journal| journal.history.files[0].first);
        pool.meta.request_checkpoint();
        pool.store.writing.commit().unwrap();
        let page = last_page(&machine);
        if ends_within(&machine, writes, || pool.store.writing.finish_checkpoint().unwrap()) {
            break;
        }
        let machine = machine_with(&machine.lock());
        // Once an opening has dropped them, the older files are no part of the pool.
        let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
        let crashed = Pool::open_on(&host, &config, OpenOptions { read_only: true, force: false }).unwrap();
        if crashed.meta.with_journal(|journal| journal.history.files[0].first) != oldest {
            break;
        }
        spoil(&machine, &page);
        losses.push(plan(&machine, &config, false).files.len());
    }
    assert!(losses.len() > 12 && losses.iter().all(|files| *files == 0), "{losses:?}");
}

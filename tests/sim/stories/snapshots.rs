//! Snapshots where random seeds would not take them: large, on drives that others fill, and through a repair.

use std::sync::Arc;

use stratusfs::fs::{AttributeChange, Errno, NewNode, Privileges};
use stratusfs::jobs::snapshot::{begin_deletion, delete, finish_deletions};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::meta::snapshots::Bookmark;
use stratusfs::meta::{Result, eras};
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{Host, Pool};

use super::{open, pool_of, write};
use crate::drive::PAGE;
use crate::gaps::machine_with;
use crate::snapshots::record;

fn take(pool: &Pool, name: &str) -> Ino {
    pool.fs.snapshots.make(&record(name)).unwrap().root()
}

fn count(pool: &Pool, table: Table) -> usize {
    pool.meta.read(|view| Result::Ok(view.scan_bytes(table.under(&[]), false).count())).unwrap()
}

fn read(pool: &Pool, path: &str) -> stratusfs::fs::Result<Vec<u8>> {
    Ok(pool.fs.read(pool.fs.resolve(path.as_bytes())?.ino, 0, 1 << 20)?.to_vec())
}

fn add_files(pool: &Pool, files: usize) {
    for name in (0..files).map(|number| number.to_string()) {
        let new = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
        let ino = pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap().ino;
        pool.fs.write(ino, 0, name.as_bytes(), Privileges::Keep).unwrap();
        pool.fs.release(ino, 1);
    }
}

#[test]
fn making_one_logs_a_few_bytes_and_overwriting_bit_by_bit_leaves_one_extent_of_history() {
    let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
    let pool = open(&machine, &config);
    add_files(&pool, 300);
    let ino = write(&pool, "file", &[1; 100_000]);
    let logged = pool.meta.logged_bytes();
    take(&pool, "s");
    assert!(pool.meta.logged_bytes() - logged < 100);
    for step in 0..40 {
        pool.fs.write(ino, step * 1000, &[2; 1000], Privileges::Keep).unwrap();
        pool.fs
            .change_attributes(
                ino,
                AttributeChange { size: Some(99_000 - step * 1000), ..Default::default() },
            )
            .unwrap();
    }
    // The inode, the file's beginning and its end.
    assert_eq!((count(&pool, Table::History), count(&pool, Table::Changed)), (3, 1));
    assert_eq!(read(&pool, ".snapshots/s/file").unwrap(), [1; 100_000]);
}

#[test]
fn bytes_that_are_overwritten_while_a_job_copies_them_move_with_the_rest() {
    let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", &[1; 100_000]);
    take(&pool, "s");
    let (store, old) = (&pool.store, pool.store.segments.all());
    store.writing.close_segment(&old[0]).unwrap();
    let overwrite = |_| {
        pool.fs.write(ino, 30_000, &[2; 20_000], Privileges::Keep).unwrap();
        Ok(())
    };
    store.moving.relocate(&store.repair.maintain(), &old, false, &overwrite).unwrap();
    assert!(!pool.meta.read(|view| view.is_referenced(old[0].id)).unwrap());
    assert_eq!(read(&pool, ".snapshots/s/file").unwrap(), [1; 100_000]);
    assert_eq!(pool.fs.usage().map(|usage| (usage.live_bytes, usage.held_bytes)).unwrap(), (120_000, 20_000));
}

#[test]
fn a_file_that_is_copied_out_while_a_job_moves_its_bytes_goes_on_sharing_them() {
    let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
    let pool = open(&machine, &config);
    let (ino, back) = (write(&pool, "file", &[1; 100_000]), write(&pool, "back", b""));
    let source = eras::beside(take(&pool, "s"), ino);
    pool.fs.change_attributes(ino, AttributeChange { size: Some(0), ..Default::default() }).unwrap();
    let (store, old) = (&pool.store, pool.store.segments.all());
    store.writing.close_segment(&old[0]).unwrap();
    let copy_out = |_| {
        pool.fs.copy_range((source, 0), (back, 0), 100_000).unwrap();
        Ok(())
    };
    store.moving.relocate(&store.repair.maintain(), &old, false, &copy_out).unwrap();
    assert!(!pool.meta.read(|view| view.is_referenced(old[0].id)).unwrap());
    assert_eq!(
        (read(&pool, "back").unwrap(), pool.fs.usage().unwrap().live_bytes),
        (vec![1; 100_000], 100_000)
    );
}

#[test]
fn a_long_deletion_goes_on_from_any_step_and_spares_the_snapshot_before() {
    let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
    let pool = open(&machine, &config);
    add_files(&pool, 300);
    take(&pool, "older");
    write(&pool, "between", b"freed");
    take(&pool, "newer");
    let names: Vec<_> = pool.fs.entries(ROOT).map(|entry| entry.unwrap().0).collect();
    pool.fs.release(pool.fs.resolve(b"between").unwrap().ino, 1);
    names.iter().for_each(|name| pool.fs.remove(ROOT, name, false).unwrap());
    begin_deletion(&pool, &["newer".into()]).unwrap();
    let (mut at, mut steps) = (Some(Bookmark::default()), 0);
    while let Some(bookmark) = at {
        pool.fs.sync().unwrap();
        let crashed = open(&machine_with(&machine.lock()), &config);
        finish_deletions(&Runner::new(&crashed), None).unwrap();
        assert!((0..300).all(|name| read(&crashed, &format!(".snapshots/older/{name}")).unwrap()
            == name.to_string().as_bytes()));
        assert_eq!((count(&crashed, Table::Snapshot), count(&crashed, Table::Reference)), (1, 300));
        (at, steps) = (pool.fs.snapshots.free_some(&bookmark).unwrap(), steps + 1);
    }
    assert!(steps > 4);
}

#[test]
fn deleting_a_snapshot_makes_room_for_accepted_bytes_that_fit_nowhere() {
    let (machine, config) = pool_of("mirror-2", 2, 8 << 30);
    let pool = open(&machine, &config);
    let big = write(&pool, "big", &vec![1; 9 << 20]);
    pool.fs.release(big, 1);
    take(&pool, "s");
    pool.fs.remove(ROOT, b"big", false).unwrap();
    pool.close().unwrap();
    let pool = open(&machine, &config);
    let log = write(&pool, "log", b"x");
    pool.fs.write(log, 0, &vec![2; 2 << 20], Privileges::Keep).unwrap();
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes += bay.drive.free_bytes());
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);

    delete(&Runner::new(&pool), &["s".into()], None).unwrap();
    let crashed = open(&machine_with(&machine.lock()), &config);
    assert!(crashed.fs.snapshots.all().unwrap().is_empty());
    assert_eq!(read(&crashed, "log").unwrap(), vec![2; 1 << 20]);
}

#[test]
fn on_drives_that_others_fill_the_reserve_takes_the_removal_of_held_files_or_else_deleting_the_snapshot_does()
{
    for has_reserve in [true, false] {
        let (machine, config) = pool_of("mirror-3", 3, 8 << 30);
        let pool = open(&machine, &config);
        add_files(&pool, 1000);
        take(&pool, "s");
        pool.fs.sync().unwrap();
        pool.checkpoint().unwrap();
        for bay in &mut machine.lock().bays {
            let reserve = bay.drive.file_paths().into_iter().find(|file| file.ends_with("reserve"));
            reserve.filter(|_| !has_reserve).inspect(|file| bay.drive.remove(file));
            bay.drive.ballast_bytes += bay.drive.free_bytes();
        }
        (0..1000).for_each(|name| pool.fs.remove(ROOT, name.to_string().as_bytes(), false).unwrap());
        if has_reserve {
            pool.fs.sync().unwrap();
        } else {
            assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
            assert!(pool.status().warnings.iter().any(|warning| warning.contains("snapshots hold")));
            delete(&Runner::new(&pool), &["s".into()], None).unwrap();
        }
        assert_eq!(open(&machine_with(&machine.lock()), &config).fs.entries(ROOT).count(), 0);
    }
}

/// Whichever commit is lost, a snapshot's file is as it was, or the report names it.
#[test]
fn a_repair_keeps_the_snapshots_and_names_what_they_have_lost() {
    let (machine, config) = pool_of("mirror-2", 2, 256 << 20);
    let (pool, mut ends) = (open(&machine, &config), Vec::new());
    let mut commit = |pool: &Pool| {
        pool.fs.sync().unwrap();
        ends.push(pool.meta.with_journal(|journal| *journal.history.files.last().unwrap()));
    };
    // The writes are too large for the journal to carry.
    let files = ["a", "b", "c"].map(|name| write(&pool, name, &[1; 70_000]));
    let version = |number: u8| [vec![number; 66_000], vec![1; 4000]].concat();
    for number in 1..4 {
        take(&pool, &format!("s{number}"));
        commit(&pool);
        for ino in &files[..2] {
            pool.fs.write(*ino, 0, &[number + 1; 66_000], Privileges::Keep).unwrap();
            commit(&pool);
        }
    }
    write(&pool, "last", b"");
    pool.close().unwrap();

    let (mut whole, mut named) = (0, 0);
    for file in ends {
        let machine = machine_with(&machine.lock());
        for bay in &mut machine.lock().bays {
            let path =
                bay.drive.file_paths().into_iter().find(|path| path.ends_with(&file.first.file_name()));
            bay.drive.tamper(&path.unwrap(), |bytes| bytes[file.len as usize - PAGE..][..PAGE].fill(0));
        }
        let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
        let report = Repair::plan(&|options| Pool::open_on(&host, &config, options))
            .unwrap()
            .carry_out(false)
            .unwrap();
        let pool = open(&machine, &config);
        jobs::gc(&Runner::new(&pool), &Default::default()).unwrap();
        let snapshots = pool.fs.snapshots.all().unwrap();
        assert_eq!(snapshots.len(), 3);
        for (number, snapshot) in (1..).zip(&snapshots) {
            for (name, ino) in ["a", "b", "c"].into_iter().zip(files) {
                let expected = version(if name == "c" { 1 } else { number });
                let found = pool.fs.read(eras::beside(snapshot.root(), ino), 0, 1 << 20);
                let is_named = report.files.iter().any(|file| file.path.ends_with(&format!("/{name}")));
                let is_whole = found.is_ok_and(|found| found[..] == expected);
                assert!(is_whole || is_named && name != "c", "{name} in {snapshot:?}: {:?}", report.files);
                (whole, named) = (whole + u32::from(is_whole), named + u32::from(!is_whole));
            }
        }
        let names: Vec<_> = snapshots.into_iter().map(|snapshot| snapshot.record.name).collect();
        delete(&Runner::new(&pool), &names, None).unwrap();
        assert_eq!(
            (count(&pool, Table::History), count(&pool, Table::Reference)),
            (0, count(&pool, Table::Extent))
        );
    }
    assert!(named > 0 && whole > 5 * named, "{whole} are whole, and {named} not");
}

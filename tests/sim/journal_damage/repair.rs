//! With no redundancy left, a bad page of the journal costs the changes that were in it.

use std::collections::BTreeSet;
use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{NewNode, Privileges, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta;
use stratusfs::meta::home::{Home, MemoryHome};
use stratusfs::meta::journal::history::BEFORE_REPAIR;
use stratusfs::meta::journal::record;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::repair::report::{Problem, RepairReport};
use stratusfs::pool::{self, Host, Pool};

use super::past::{Past, contents, walk};
use super::{journal_files, keep_only, look_at, new_pool, noise, read};
use crate::drive::PAGE;
use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;
use crate::stories::{open, open_at_home, pool_of, write};

fn repair(
    machine: &SimulatedMachine,
    config: &Config,
    home: &Arc<MemoryHome>,
    force: bool,
) -> pool::Result<RepairReport> {
    let host = Host { machine: Arc::new(machine.clone()), home: home.clone() };
    Repair::plan(&|options| Pool::open_on(&host, config, options))?.carry_out(force)
}

fn pages(machine: &SimulatedMachine) -> Vec<(String, usize)> {
    let pages_of = |file: String| {
        let len = machine.lock().bays[0].drive.bytes(&file).unwrap().len();
        (0..len).step_by(PAGE).map(move |offset| (file.clone(), offset))
    };
    journal_files(machine, 0).into_iter().flat_map(pages_of).collect()
}

/// A copy of the pool with only its first disk, on which one sector is unreadable, or else garbled.
fn with_a_bad_sector(past: &Past, (file, offset): &(String, usize), is_unreadable: bool) -> SimulatedMachine {
    println!("{file} at {offset}");
    let machine = machine_with(&past.machine.lock());
    keep_only(&machine, &[0]);
    match is_unreadable {
        true => machine.lock().bays[0].drive.spoil_sector(file, *offset),
        false => machine.lock().bays[0].drive.tamper(file, |bytes| bytes[*offset..][..512].fill(7)),
    }
    machine
}

/// The state directory as a crash leaves it, or with its index as a clean unmount does.
fn home_of(past: &Past, has_index: bool) -> Arc<MemoryHome> {
    let home = Arc::new(MemoryHome::default());
    home.save_witness(&past.home.witness().unwrap()).unwrap();
    let (from, to) = (past.home.open_index(None).unwrap(), home.open_index(None).unwrap());
    for entry in from.range(vec![]..vec![0xff, 0xff], false).filter(|_| has_index) {
        let (key, value) = entry.unwrap();
        to.apply(&mut std::iter::once((&key[..], Some(&value[..])))).unwrap();
    }
    home
}

#[test]
fn after_a_clean_unmount_no_page_costs_anything() {
    for has_checkpoint in [false, true] {
        let past = Past::new("mirror-2", 2, has_checkpoint);
        for (page, is_unreadable) in
            pages(&past.machine).iter().flat_map(|page| [(page, true), (page, false)])
        {
            let (machine, home) = (with_a_bad_sector(&past, page, is_unreadable), home_of(&past, true));
            let pool = open_at_home(&machine, &past.config, home.clone()).unwrap();
            assert!(pool.status().writable && contents(&pool) == past.files, "{:#?}", pool.status());
            pool.close().unwrap();
            assert!(!repair(&machine, &past.config, &home, false).unwrap().loses_changes);
            let without_the_index = open(&machine, &past.config);
            assert!(!without_the_index.has_lost_changes() && contents(&without_the_index) == past.files);
        }
    }
}

#[test]
fn after_a_crash_each_page_costs_only_its_changes_and_the_pool_is_repaired() {
    let mut seen = BTreeSet::new();
    for has_checkpoint in [false, true] {
        let past = Past::new("mirror-2", 2, has_checkpoint);
        for (page, is_unreadable) in
            pages(&past.machine).iter().flat_map(|page| [(page, true), (page, false)])
        {
            let (machine, home) = (with_a_bad_sector(&past, page, is_unreadable), home_of(&past, false));
            let pool = open_at_home(&machine, &past.config, home.clone()).unwrap();
            let (status, shown) = (pool.status(), contents(&pool));
            pool.close().unwrap();
            match &status.read_only_reason {
                None => assert!(shown == past.files),
                Some(reason) => assert!(reason.contains("stratusfs repair") && page.1 > 0, "{reason}"),
            }

            let report = repair(&machine, &past.config, &home, true).unwrap();
            assert!(report.lost_commits <= 1 && report.loses_changes != status.writable, "{report:#?}");
            seen.extend(report.files.iter().map(|file| file.problem));
            assert!(!open(&machine, &past.config).has_lost_changes());
            let pool = open_at_home(&machine, &past.config, home).unwrap();
            assert!(pool.status().writable, "{:#?}", pool.status());
            past.assert_no_silent_change(&pool, &report);
            let kept = contents(&pool);
            assert!(shown.iter().all(|(path, bytes)| kept.get(path) == Some(bytes)));
            assert!(kept.len() >= 4, "{report:#?}");
            past.assert_is_in_order(&pool);
        }
    }
    let expected = [Problem::BytesLost, Problem::BytesUncertain, Problem::NameLost, Problem::Salvaged];
    assert!(expected.iter().all(|problem| seen.contains(problem)), "{seen:?}");
}

/// With no record of its progress, so that only its last opening says that it has ended.
fn checkpoint_as_the_first_release(pool: &Pool) {
    let (meta, shape, mut batch) = (&pool.meta, pool.store.segments.shape(), Vec::new());
    let all = meta.read(|view| view.scan_bytes(vec![0]..vec![0xff], false).collect::<Result<Vec<_>, _>>());
    all.unwrap().iter().for_each(|(key, value)| record::push_change(&mut batch, (key, Some(value))));
    meta.with_journal(|journal| {
        let first = journal.roll(&*shape).unwrap();
        journal.append(&batch, u64::MAX, &*shape).unwrap();
        journal.drop_before(first, batch.len() as u64, &*shape).unwrap();
    });
}

#[test]
fn a_file_that_was_written_before_and_after_a_lost_overwrite_is_named() {
    let (machine, config) = new_pool("mirror-2", 2);
    let pool = open(&machine, &config);
    let ino = write(&pool, "database", b"old");
    // Each extent is replaced whole or left alone, so the tables agree without the overwrite.
    for (offset, bytes) in [(0, b"new"), (8, b"end")] {
        pool.fs.write(ino, offset, bytes, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
    }
    spoil_last_page_but_one(&machine);
    let report = repair(&machine, &config, &Arc::default(), false).unwrap();
    assert_eq!(read(&open(&machine, &config), "database").unwrap(), b"old\0\0\0\0\0end");
    assert!(
        report.files.iter().any(|file| file.path == "/database" && file.problem == Problem::BytesUncertain)
    );
}

#[test]
fn the_opening_that_ends_a_checkpoint_costs_nothing() {
    let mut past = Past::new("mirror-2", 2, false);
    for has_later_commit in [false, true] {
        let pool = open_at_home(&past.machine, &past.config, past.home.clone()).unwrap();
        checkpoint_as_the_first_release(&pool);
        if has_later_commit {
            write(&pool, "later", b"too");
        }
        past.files = contents(&pool);
        pool.close().unwrap();
        let newest = journal_files(&past.machine, 0).pop().unwrap();
        for is_unreadable in [false, true] {
            let machine = with_a_bad_sector(&past, &(newest.clone(), 0), is_unreadable);
            let pool = open_at_home(&machine, &past.config, home_of(&past, false)).unwrap();
            assert!(pool.status().writable && contents(&pool) == past.files, "{:#?}", pool.status());
        }
    }
}

#[test]
fn a_page_from_before_a_checkpoint_that_logged_every_key_costs_nothing() {
    let past = Past::new("mirror-2", 2, false);
    let (page, mut spared_before_the_end) = (pages(&past.machine)[6].clone(), 0);
    for writes in 0.. {
        let machine = machine_with(&past.machine.lock());
        let home = home_of(&past, false);
        let pool = open_at_home(&machine, &past.config, home.clone()).unwrap();
        let files_before = journal_files(&machine, 0);
        if ends_within(&machine, writes, || pool.checkpoint().unwrap()) {
            break;
        }
        // The second new file is the one whose opening drops the old ones.
        let has_ended =
            journal_files(&machine, 0).iter().filter(|file| !files_before.contains(file)).count() > 1;
        keep_only(&machine, &[0]);
        machine.lock().bays[0].drive.spoil_sector(&page.0, page.1);
        home.reset_index(None).unwrap();
        let pool = open_at_home(&machine, &past.config, home).unwrap();
        assert!(pool.has_lost_changes() || pool.status().writable && contents(&pool) == past.files);
        spared_before_the_end += u32::from(!has_ended && !pool.has_lost_changes());
    }
    assert!(spared_before_the_end > 0);
}

#[test]
fn no_page_of_a_long_checkpoint_record_costs_anything() {
    let mut past = Past::new("mirror-2", 2, false);
    let pool = open_at_home(&past.machine, &past.config, past.home.clone()).unwrap();
    for number in 0..250 {
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        pool.fs.create(ROOT, Some(format!("{number:0>250}").as_bytes()), new).unwrap();
    }
    pool.fs.sync().unwrap();
    pool.checkpoint().unwrap();
    past.files = contents(&pool);
    pool.close().unwrap();
    let pages = pages(&past.machine);
    assert!(pages.len() > 18);
    for (number, page) in pages.iter().enumerate() {
        let machine = with_a_bad_sector(&past, page, number % 2 == 0);
        let pool = open_at_home(&machine, &past.config, home_of(&past, false)).unwrap();
        assert!(pool.status().writable && contents(&pool) == past.files, "{:#?}", pool.status());
        assert_eq!(
            jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap().damaged_journal_files,
            0
        );
    }
}

#[test]
fn it_is_refused_while_an_absent_disk_may_have_the_gap_and_needless_once_that_is_back() {
    let past = Past::new("mirror-2", 2, false);
    let (machine, home) = (with_a_bad_sector(&past, &pages(&past.machine)[6], true), home_of(&past, false));
    let writes = machine.lock().bays[0].writes;
    let refusal = repair(&machine, &past.config, &home, false).unwrap_err().to_string();
    assert!(refusal.contains("/simulated/d1") && refusal.contains("--force"), "{refusal}");
    assert_eq!(machine.lock().bays[0].writes, writes);
    keep_only(&machine, &[0, 1]);
    assert!(repair(&machine, &past.config, &home, false).unwrap().cause.is_none());
    assert!(contents(&open(&machine, &past.config)) == past.files);
}

#[test]
fn it_can_be_cut_short_anywhere_and_run_again() {
    let past = Past::new("mirror-2", 2, false);
    for page in [2, 6, 7].map(|number| pages(&past.machine)[number].clone()) {
        let whole = with_a_bad_sector(&past, &page, false);
        let report = repair(&whole, &past.config, &home_of(&past, false), true).unwrap();
        let expected: Vec<_> = contents(&open(&whole, &past.config)).into_values().collect();
        for writes in 0.. {
            let (machine, home) = (with_a_bad_sector(&past, &page, false), home_of(&past, false));
            let has_ended =
                ends_within(&machine, writes, || drop(repair(&machine, &past.config, &home, true).unwrap()));
            machine.lock().bays[0].drive.lose_power(&mut fastrand::Rng::with_seed(writes.into()));
            repair(&machine, &past.config, &home, true).unwrap();
            let pool = open_at_home(&machine, &past.config, home).unwrap();
            assert!(contents(&pool).into_values().eq(expected.iter().cloned()), "after {writes} writes");
            past.assert_no_silent_change(&pool, &report);
            past.assert_is_in_order(&pool);
            if has_ended {
                break;
            }
        }
    }
}

/// What it has logged was worked out without the lost record, and so is no sequel to that record.
#[test]
fn one_that_was_cut_short_leaves_a_gap_although_an_opening_is_lost_and_the_record_returns() {
    let (before, config) = pool_of("mirror-2", 2, 16 << 20);
    let pool = open(&before, &config);
    let ino = write(&pool, "file", b"");
    for number in 0..3 {
        let name = format!("user.{number}");
        pool.fs.set_xattr(ino, name.as_bytes(), &noise(number, 11_000), XattrMode::Either, |_| true).unwrap();
    }
    pool.fs.sync().unwrap();
    write(&pool, "lost", b"bytes");
    let sound = before.lock().bays[1].clone();
    write(&pool, "last", b"");
    spoil_last_page_but_one(&before);
    before.lock().bays[1] = sound;
    keep_only(&before, &[0]);
    let (old_files, mut gaps) = (journal_files(&before, 0), 0);
    for writes in 0.. {
        let machine = machine_with(&before.lock());
        let has_ended =
            ends_within(&machine, writes, || drop(repair(&machine, &config, &Arc::default(), true).unwrap()));
        let Some(first) = journal_files(&machine, 0).into_iter().find(|file| !old_files.contains(file))
        else {
            continue;
        };
        machine.lock().bays[0].drive.spoil_sector(&first, 0);
        keep_only(&machine, &[0, 1]);
        let pool = look_at(&machine, &config);
        let is_mended = pool.meta.read(|view| Ok::<_, meta::Error>(view.totals()?.last_ino > 1000)).unwrap();
        let has_old_names = pool.fs.resolve(b"lost").is_ok();
        assert!(pool.has_lost_changes() || !is_mended || !has_old_names, "after {writes} writes");
        gaps += u32::from(pool.has_lost_changes());
        if has_ended {
            return assert!(gaps > 0 && !pool.has_lost_changes());
        }
    }
}

/// A killed repair may have logged some or all of the mended records. Those then agree with each other, so
/// the next run finds no fault in their files, and can name them only from the findings that were logged.
#[test]
fn when_it_is_killed_and_run_again_it_names_the_files_that_it_had_mended() {
    let past = Past::new("mirror-2", 2, false);
    let (mut problems, mut runs_after_the_checkpoint) = (BTreeSet::new(), 0);
    for page in [2, 6, 7].map(|number| pages(&past.machine)[number].clone()) {
        let whole = with_a_bad_sector(&past, &page, false);
        let expected = repair(&whole, &past.config, &home_of(&past, false), true).unwrap().files;
        problems.extend(expected.iter().map(|file| file.problem));
        for writes in 0.. {
            let (machine, home) = (with_a_bad_sector(&past, &page, false), home_of(&past, false));
            if ends_within(&machine, writes, || drop(repair(&machine, &past.config, &home, true).unwrap())) {
                break;
            }
            let report = repair(&machine, &past.config, &home, true).unwrap();
            assert_eq!(report.files, expected, "after {writes} writes");
            runs_after_the_checkpoint += u32::from(!report.loses_changes);
        }
    }
    assert!(problems.contains(&Problem::BytesLost) && problems.contains(&Problem::NameLost), "{problems:?}");
    assert!(runs_after_the_checkpoint > 0);
}

#[test]
fn status_warns_of_mended_files_until_they_have_been_reported() {
    let past = Past::new("mirror-2", 2, false);
    let (machine, home) = (with_a_bad_sector(&past, &pages(&past.machine)[6], true), home_of(&past, false));
    let is_warned_of = || {
        let pool = open_at_home(&machine, &past.config, home.clone()).unwrap();
        let warnings = pool.status().warnings;
        pool.close().unwrap();
        warnings.iter().any(|warning| warning.contains("a repair was cut short"))
    };
    let files = repair(&machine, &past.config, &home, true).unwrap().files;
    assert!(!files.is_empty() && is_warned_of());
    assert_eq!(repair(&machine, &past.config, &home, true).unwrap().files, files);

    let host = Host { machine: Arc::new(machine.clone()), home: home.clone() };
    Repair::forget_findings(&|options| Pool::open_on(&host, &past.config, options), true).unwrap();
    let report = repair(&machine, &past.config, &home, true).unwrap();
    assert!(report.cause.is_none() && report.files.is_empty() && !is_warned_of());
}

#[test]
fn it_works_on_a_drive_with_no_room_left() {
    let past = Past::new("mirror-2", 2, false);
    let (machine, home) = (with_a_bad_sector(&past, &pages(&past.machine)[6], true), home_of(&past, false));
    let free_bytes = machine.lock().bays[0].drive.free_bytes();
    machine.lock().bays[0].drive.ballast_bytes += free_bytes;
    let report = repair(&machine, &past.config, &home, true).unwrap();
    let pool = open_at_home(&machine, &past.config, home).unwrap();
    assert!(report.repaired && pool.status().writable);
    past.assert_no_silent_change(&pool, &report);
}

/// The keys of the files' own tables, as a mount with this state directory shows them. None if it is read-only.
fn keys_shown(machine: &SimulatedMachine, config: &Config, home: Arc<MemoryHome>) -> Option<Vec<Vec<u8>>> {
    let pool = open_at_home(&machine_with(&machine.lock()), config, home).unwrap();
    let keys_in = |table: Table| {
        let all =
            pool.meta.read(|view| view.scan_bytes(table.under(&[]), false).collect::<Result<Vec<_>, _>>());
        all.unwrap().into_iter().map(|(key, _)| key)
    };
    let keys = [Table::Inode, Table::Entry, Table::Extent].into_iter().flat_map(keys_in);
    pool.status().writable.then(|| keys.collect())
}

#[test]
fn the_old_index_is_not_believed_wherever_a_repair_on_full_drives_is_cut_short() {
    let past = Past::new("mirror-2", 2, false);
    let ((file, offset), mut writable_before_the_end) = (pages(&past.machine)[6].clone(), 0);
    for writes in 0.. {
        let (machine, home) = (machine_with(&past.machine.lock()), home_of(&past, true));
        for bay in &mut machine.lock().bays {
            let (paths, name) = (bay.drive.file_paths(), file.rsplit('/').next().unwrap());
            let own_copy = paths.iter().find(|path| path.ends_with(name)).unwrap();
            bay.drive.tamper(own_copy, |bytes| bytes[offset..][..512].fill(7));
            paths.iter().filter(|path| path.contains("reserve")).for_each(|path| bay.drive.remove(path));
            bay.drive.ballast_bytes += bay.drive.free_bytes();
        }
        // The index is whole, so only a commit that the disks lack keeps it from filling the gap.
        let mut witness = home.witness().unwrap();
        witness.acknowledged.sequence += 1;
        home.save_witness(&witness).unwrap();
        if ends_within(&machine, writes, || drop(repair(&machine, &past.config, &home, true).unwrap())) {
            break;
        }
        machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 0);
        if let shown @ Some(_) = keys_shown(&machine, &past.config, home) {
            assert_eq!(shown, keys_shown(&machine, &past.config, Arc::default()), "after {writes} writes");
            writable_before_the_end += 1;
        }
    }
    assert!(writable_before_the_end > 0);
}

/// That is how a repair on full drives ends if the keys take several files: the first of them follows the
/// old head directly, and none logs a deletion.
#[test]
fn an_index_is_not_brought_up_to_date_from_a_journal_that_begins_with_a_repair() {
    let ((machine, config), home) = (new_pool("mirror-2", 2), Arc::new(MemoryHome::default()));
    let pool = open_at_home(&machine, &config, home.clone()).unwrap();
    write(&pool, "kept", b"bytes");
    let (meta, shape, mut batch) = (&pool.meta, pool.store.segments.shape(), Vec::new());
    let all = meta.read(|view| view.scan_bytes(vec![0]..vec![0xff], false).collect::<Result<Vec<_>, _>>());
    all.unwrap().iter().for_each(|(key, value)| record::push_change(&mut batch, (key, Some(value))));
    write(&pool, "given up", b"bytes");
    meta.with_journal(|journal| {
        journal.history.head_checksum = BEFORE_REPAIR;
        let first = journal.roll(&*shape).unwrap();
        journal.append(&batch, u64::MAX, &*shape).unwrap();
        journal.drop_before(first, batch.len() as u64, &*shape).unwrap();
    });
    let in_the_journal = keys_shown(&machine, &config, Arc::default()).unwrap();
    assert_eq!(keys_shown(&machine, &config, home), Some(in_the_journal));
}

/// As if these tables had filled a record of a checkpoint, which is then lost on every disk.
fn lose_tables(machine: &SimulatedMachine, config: &Config, tables: &[Table]) {
    let pool = open(machine, config);
    for table in tables {
        let keys = |view: &stratusfs::meta::View| {
            view.scan_bytes(table.under(&[]), false).collect::<Result<Vec<_>, _>>()
        };
        let mut batch = Vec::new();
        pool.meta
            .read(keys)
            .unwrap()
            .iter()
            .for_each(|(key, _)| record::push_change(&mut batch, (key, None)));
        pool.meta
            .with_journal(|journal| journal.append(&batch, u64::MAX, &*pool.store.segments.shape()))
            .unwrap();
    }
    let mut batch = Vec::new();
    record::push_change(&mut batch, (&Table::Scrub.key(&[]), None));
    for _ in 0..2 {
        pool.meta
            .with_journal(|journal| journal.append(&batch, u64::MAX, &*pool.store.segments.shape()))
            .unwrap();
    }
    spoil_last_page_but_one(machine);
}

fn spoil_last_page_but_one(machine: &SimulatedMachine) {
    for bay in &mut machine.lock().bays {
        let newest = bay.drive.newest_journal_file();
        bay.drive.tamper(&newest, |bytes| {
            bytes.iter_mut().rev().nth(PAGE).into_iter().for_each(|byte| *byte ^= 1)
        });
    }
}

#[test]
fn what_the_other_tables_and_the_shards_still_say_is_not_lost() {
    use Table::{Code, Entry, Extent, Inode, Matrix, Reference, Segment, Totals, Usage};
    for (preset, disks) in [("mirror-2", 2), ("rs-3-2", 5), ("flex-msr-4", 4)] {
        let past = Past::new(preset, disks, false);
        let pool = open(&past.machine, &past.config);
        for (number, len) in [5 << 20, 3 << 18, 16 << 10, 48 << 10, (3 << 18) - 5, 1].into_iter().enumerate()
        {
            write(&pool, &format!("size{number}"), &noise(len as u64, len));
        }
        let files = contents(&pool);
        pool.close().unwrap();
        let rest = [Table::Pool, Reference, Segment, Totals, Usage];
        for tables in
            [&[Code, Extent][..], &[Code, Matrix], &rest, &[Inode], &[Entry], &[Entry, Extent, Inode]]
        {
            println!("{preset} without {tables:?}");
            let machine = machine_with(&past.machine.lock());
            lose_tables(&machine, &past.config, tables);
            let report = repair(&machine, &past.config, &Arc::default(), false).unwrap();
            let pool = open(&machine, &past.config);
            let scrub = jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
            assert_eq!((scrub.damaged_shards, scrub.unreadable_segments, report.shards_set_aside), (0, 0, 0));
            let found = contents(&pool);
            if tables[0] == Entry {
                assert!(found.keys().all(|path| path.starts_with("/lost+found/#")));
                assert!(found.values().collect::<BTreeSet<_>>() == files.values().collect());
            } else {
                assert!(found == files, "{report:#?}");
            }
            past.assert_is_in_order(&pool);
        }
    }
}

#[test]
fn shards_that_cannot_be_made_sense_of_are_set_aside_and_not_deleted() {
    let (machine, config) = new_pool("mirror-2", 2);
    let pool = open(&machine, &config);
    write(&pool, "file", &noise(1, 9000));
    pool.close().unwrap();
    lose_tables(&machine, &config, &[Table::Segment]);
    let shards = |bay: usize| {
        machine.lock().bays[bay].drive.file_paths().into_iter().filter(|path| path.contains("/shards/"))
    };
    for bay in 0..2 {
        shards(bay)
            .for_each(|shard| machine.lock().bays[bay].drive.tamper(&shard, |bytes| bytes[..PAGE].fill(0)));
    }
    let report = repair(&machine, &config, &Arc::default(), false).unwrap();
    assert_eq!((report.shards_set_aside, report.files[0].problem), (2, Problem::BytesLost));

    let pool = open(&machine, &config);
    jobs::heal(&Runner::new(&pool), &Progress::default()).unwrap();
    jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
    assert!(read(&pool, "file").is_err() && walk(&pool, ROOT, "").len() == 1);
    let damaged = jobs::damaged(&Runner::new(&pool), &Progress::default()).unwrap();
    assert_eq!((&damaged[0].path[..], damaged[0].length), ("/file", 9000));
    assert!((0..2).all(|bay| shards(bay).any(|shard| shard.ends_with(".lost"))));
}

#[test]
fn a_torn_opening_does_not_pass_for_the_end_of_an_unfinished_checkpoint() {
    let (before, config) = pool_of("mirror-2", 2, 16 << 20);
    let pool = open(&before, &config);
    write(&pool, "lost", b"");
    let lost_file = journal_files(&before, 0).pop().unwrap();
    pool.close().unwrap();
    // Extended attributes are the last keys that a checkpoint logs, and these fill several files.
    let pool = open(&before, &config);
    let ino = write(&pool, "kept", b"");
    let attributes: Vec<_> = (0..5).map(|number| (format!("user.{number}"), noise(number, 20_000))).collect();
    for (name, value) in &attributes {
        pool.fs.set_xattr(ino, name.as_bytes(), value, XattrMode::Either, |_| true).unwrap();
    }
    pool.close().unwrap();
    keep_only(&before, &[0]);
    before.lock().bays[0].drive.remove(&lost_file);
    assert!(open(&before, &config).has_lost_changes());

    for writes in 0.. {
        let machine = machine_with(&before.lock());
        let has_ended =
            ends_within(&machine, writes, || drop(repair(&machine, &config, &Arc::default(), true).unwrap()));
        let pool = open(&machine, &config);
        for (name, value) in &attributes {
            let found = pool.fs.get_xattr(ino, name.as_bytes());
            assert!(found.is_ok_and(|found| found == *value), "{name} after {writes} writes");
        }
        if has_ended {
            return assert!(!pool.has_lost_changes());
        }
    }
}

//! Whatever is worked out in place of a lost record, a history that lacks changes never passes for whole.

use stratusfs::config::Config;
use stratusfs::disk::PoolId;
use stratusfs::fs::{Privileges, RenameMode, XattrMode};
use stratusfs::meta::journal::CommitId;
use stratusfs::meta::journal::record::{self, Opening, Record};
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{OpenOptions, Pool};

use super::{host, journal_files, keep_only, look_at, new_pool, noise, read};
use crate::clock;
use crate::drive::PAGE;
use crate::gaps::{ends_within, machine_with, mirror};
use crate::machine::SimulatedMachine;
use crate::stories::{open, pool_of, write};

fn assert_shows_a_gap(machine: &SimulatedMachine, config: &Config) {
    assert!(open(machine, config).has_lost_changes());
    let host = host(machine);
    assert!(Repair::plan(&|options| Pool::open_on(&host, config, options)).unwrap().report.loses_changes);
}

fn spoil_opening(machine: &SimulatedMachine, bay: usize, file: &str) {
    machine.lock().bays[bay].drive.tamper(file, |bytes| bytes[..512].fill(7));
}

/// Extended attributes are the last keys that a checkpoint logs.
fn add_attributes(pool: &Pool, count: u64, len: usize) -> Ino {
    let ino = write(pool, "file", b"");
    for number in 0..count {
        let name = format!("user.{number}");
        pool.fs.set_xattr(ino, name.as_bytes(), &noise(number, len), XattrMode::Either, |_| true).unwrap();
    }
    pool.fs.sync().unwrap();
    ino
}

/// In the shortest steps and files, and with no record of its progress.
fn checkpoint_in_steps_as_the_first_release(pool: &Pool) {
    let (meta, shape, mut steps) = (&pool.meta, pool.store.segments.shape(), vec![Vec::new()]);
    let all = meta.read(|view| view.scan_bytes(vec![0]..vec![0xff], false).collect::<Result<Vec<_>, _>>());
    for (key, value) in all.unwrap() {
        steps.extend((steps.last().unwrap().len() >= 10 << 10).then(Vec::new));
        record::push_change(steps.last_mut().unwrap(), (&key, Some(&value)));
    }
    meta.with_journal(|journal| {
        let first = journal.roll(&*shape).unwrap();
        steps.iter().for_each(|step| journal.append(step, 32 << 10, &*shape).unwrap());
        journal.drop_before(first, steps.concat().len() as u64, &*shape).unwrap();
    });
}

/// A blank disk is given whole files, the oldest first, so it may be left with any first few of them.
fn lose_openings_in_a_part_of(checkpoint: fn(&Pool)) {
    let (before, config) = pool_of("mirror-2", 2, 16 << 20);
    let pool = open(&before, &config);
    let ino = add_attributes(&pool, 7, 20_000);
    checkpoint(&pool);
    write(&pool, "later", b"");
    pool.close().unwrap();
    keep_only(&before, &[0]);
    let files = journal_files(&before, 0);
    let mut gaps = 0;
    for (given, lost_from) in (1..=files.len()).flat_map(|given| [(given, 0), (given, given - 1)]) {
        println!("{given} of {} files, with no openings from {lost_from} on", files.len());
        let machine = machine_with(&before.lock());
        files[given..].iter().for_each(|file| machine.lock().bays[0].drive.remove(file));
        files[lost_from..given].iter().for_each(|file| spoil_opening(&machine, 0, file));
        let pool = look_at(&machine, &config);
        if (0..7).any(|number| pool.fs.get_xattr(ino, format!("user.{number}").as_bytes()).is_err()) {
            assert_shows_a_gap(&machine, &config);
            gaps += 1;
        }
        assert!(given < files.len() || !pool.has_lost_changes() && pool.fs.resolve(b"later").is_ok());
    }
    assert!(gaps >= 4);
}

#[test]
fn a_part_of_a_checkpoint_is_a_gap_whichever_openings_are_lost() {
    lose_openings_in_a_part_of(|pool| pool.checkpoint().unwrap());
}

#[test]
fn so_is_a_part_of_a_checkpoint_of_the_first_release() {
    lose_openings_in_a_part_of(checkpoint_in_steps_as_the_first_release);
}

fn fill(machine: &SimulatedMachine, bay: usize) {
    let drive = &mut machine.lock().bays[bay].drive;
    drive.file_paths().iter().filter(|file| file.contains("reserve")).for_each(|file| drive.remove(file));
    drive.ballast_bytes += drive.free_bytes();
}

fn empty(machine: &SimulatedMachine) {
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 0);
}

/// The disk's newest file, if that is a whole journal by itself and not the pool's first.
fn rewritten_file(machine: &SimulatedMachine, pool: PoolId, bay: usize) -> Option<String> {
    let file = journal_files(machine, bay).pop()?;
    let first = CommitId::from_file_name(file.rsplit('/').next()?)?;
    let hardware = machine.lock();
    let opening = Record::parse(pool, first, hardware.bays[bay].drive.bytes(&file).ok()?, 0)?;
    (first.sequence > 1 && Opening::decode(opening.payload)?.files.is_empty()).then_some(file)
}

#[test]
fn a_rewrite_that_lost_its_opening_brings_no_deleted_key_back() {
    // An epoch that fails leaves an opening with the very number that the rewrite leaves out.
    for is_epoch_due in [true, false] {
        let mut rewrites = 0;
        for writes in 0.. {
            let (machine, config) = pool_of("rs-2-1", 3, 8 << 30);
            let pool = open(&machine, &config);
            write(&pool, "old", b"renamed");
            (1..3).for_each(|bay| fill(&machine, bay));
            if is_epoch_due {
                pool.meta.with_journal(|journal| journal.dismiss(journal.member_ids()[2]));
            }
            pool.fs.rename((ROOT, b"old"), (ROOT, b"new"), RenameMode::Replace).unwrap();
            if ends_within(&machine, writes, || pool.fs.sync().unwrap()) {
                break;
            }
            let machine = machine_with(&machine.lock());
            empty(&machine);
            let files = (0..3).filter_map(|bay| Some((bay, rewritten_file(&machine, pool.disks.pool, bay)?)));
            if files.map(|(bay, file)| spoil_opening(&machine, bay, &file)).count() > 0 {
                rewrites += 1;
                let pool = open(&machine, &config);
                let names = [b"old", b"new"].map(|name| pool.fs.resolve(name).is_ok());
                assert_eq!((names, pool.has_lost_changes()), ([false, true], false), "after {writes} writes");
                assert!(pool.status().writable && read(&pool, "new").unwrap() == b"renamed");
            }
        }
        assert!(rewrites > 0);
    }
}

#[test]
fn a_rewrite_that_lost_its_last_record_is_a_gap() {
    let (before, config) = pool_of("mirror-2", 2, 8 << 30);
    let pool = open(&before, &config);
    add_attributes(&pool, 36, 60_000);
    (0..2).for_each(|bay| fill(&before, bay));
    pool.fs.rename((ROOT, b"file"), (ROOT, b"new"), RenameMode::Replace).unwrap();
    pool.fs.sync().unwrap();
    empty(&before);
    keep_only(&before, &[0]);
    for later in &journal_files(&before, 0)[1..] {
        before.lock().bays[0].drive.remove(later);
    }
    let file = rewritten_file(&before, pool.disks.pool, 0).unwrap();
    before.lock().bays[0]
        .drive
        .tamper(&file, |bytes| bytes.iter_mut().rev().take(2 * PAGE).for_each(|byte| *byte = 7));
    assert_shows_a_gap(&before, &config);
    spoil_opening(&before, 0, &file);
    assert!(open(&before, &config).has_lost_changes());
}

#[test]
fn a_torn_opening_does_not_stand_in_for_the_batch_of_its_number() {
    let (machine, config, pool) = mirror(2);
    pool.fs.rename((ROOT, b"file"), (ROOT, b"new"), RenameMode::Replace).unwrap();
    pool.fs.sync().unwrap();
    // The batch failed on some disk, and the power failed as the epoch began that was to repeat it.
    let head = pool.meta.with_journal(|journal| journal.history.head);
    let machine = machine_with(&machine.lock());
    let newest = journal_files(&machine, 0).pop().unwrap();
    let name = CommitId { epoch: head.epoch + 1, ..head }.file_name();
    machine.lock().bays[0].drive.create(&format!("{}/{name}", newest.rsplit_once('/').unwrap().0)).unwrap();

    open(&machine, &config).close().unwrap();
    (0..2).for_each(|bay| spoil_opening(&machine, bay, &journal_files(&machine, bay).pop().unwrap()));
    let pool = open(&machine, &config);
    assert!(pool.status().writable && pool.fs.resolve(b"new").is_ok());
}

#[test]
fn nor_does_it_when_no_checksum_tells_which_of_the_two_came_before() {
    let (machine, config, pool) = mirror(2);
    pool.fs.rename((ROOT, b"file"), (ROOT, b"new"), RenameMode::Replace).unwrap();
    pool.fs.sync().unwrap();
    let head = pool.meta.with_journal(|journal| journal.history.head);
    let machine = machine_with(&machine.lock());
    let older = [0, 1].map(|bay| journal_files(&machine, bay).pop().unwrap());
    let name = CommitId { epoch: head.epoch + 1, ..head }.file_name();
    machine.lock().bays[0].drive.create(&format!("{}/{name}", older[0].rsplit_once('/').unwrap().0)).unwrap();

    open(&machine, &config).close().unwrap();
    for (bay, older) in older.iter().enumerate() {
        spoil_opening(&machine, bay, older);
        spoil_opening(&machine, bay, &journal_files(&machine, bay).pop().unwrap());
    }
    let pool = look_at(&machine, &config);
    assert!(pool.has_lost_changes() || pool.fs.resolve(b"new").is_ok());
}

#[test]
fn a_forks_file_does_not_stand_in_for_the_one_before_a_lost_opening() {
    let (machine, config, pool) = mirror(2);
    pool.close().unwrap();
    let forced = |bay| {
        keep_only(&machine, &[bay]);
        Pool::open_on(&host(&machine), &config, OpenOptions { read_only: false, force: true }).unwrap()
    };
    let begin_epoch = |pool: &Pool| {
        pool.meta.with_journal(|journal| journal.dismiss(journal.member_ids()[0]));
        pool.store.writing.commit().unwrap();
    };
    // The fork's last file is named between the two files of the history that wins.
    let pool = forced(1);
    begin_epoch(&pool);
    (0..9).for_each(|number| _ = write(&pool, &format!("forked{number}"), b""));
    pool.close().unwrap();

    let pool = forced(0);
    pool.checkpoint().unwrap();
    write(&pool, "own", b"");
    // A deletion changes the next opening in a way that cannot be worked out.
    pool.fs.remove(ROOT, b"file", false).unwrap();
    pool.fs.sync().unwrap();
    begin_epoch(&pool);
    let lost = journal_files(&machine, 0).pop().unwrap();
    begin_epoch(&pool);
    pool.close().unwrap();
    journal_files(&machine, 0)
        .iter()
        .filter(|file| **file >= lost)
        .for_each(|file| spoil_opening(&machine, 0, file));

    keep_only(&machine, &[0, 1]);
    let pool = look_at(&machine, &config);
    let names = ["own", "file", "forked0"].map(|name| pool.fs.resolve(name.as_bytes()).is_ok());
    assert_eq!((names, pool.has_lost_changes()), ([true, false, false], false));
}

#[test]
fn filler_does_not_pass_for_the_record_that_an_older_file_lacks() {
    clock::restart();
    let (machine, config) = new_pool("mirror-3", 3);
    let pool = open(&machine, &config);
    let ino = write(&pool, "log", b"0");
    let append = |at| pool.fs.write(ino, at, b"x", Privileges::Keep).and_then(|_| pool.fs.sync()).unwrap();
    (1..12).for_each(append);
    let stale = machine.lock().bays[2].clone();
    let file = journal_files(&machine, 2).pop().unwrap();
    let missed_at = pool.meta.with_journal(|journal| journal.history.files.last().unwrap().len as usize);
    append(12);
    assert!(stale.drive.bytes(&file).unwrap().len() > missed_at + PAGE);
    let before = machine_with(&machine.lock());
    before.lock().bays[2] = stale;

    let mut flawed_copies = 0;
    for writes in 0.. {
        let machine = machine_with(&before.lock());
        keep_only(&machine, &[0, 1]);
        let pool = open(&machine, &config);
        let sound = machine_with(&machine.lock());
        for bay in 0..2 {
            let name = file.rsplit('/').next().unwrap();
            let own = journal_files(&machine, bay).into_iter().find(|own| own.ends_with(name)).unwrap();
            machine.lock().bays[bay].drive.tamper(&own, |bytes| bytes[missed_at..][..PAGE].fill(7));
        }
        keep_only(&machine, &[0, 1, 2]);
        ends_within(&machine, writes, || {
            pool.recheck_disks();
            pool.adopt_disks();
        });
        // The fault passes before an epoch begins with the disk, which has been given the later files by then.
        if journal_files(&machine, 2).len() > journal_files(&sound, 0).len() || writes > 60 {
            break;
        }
        sound.lock().bays[2] = machine.lock().bays[2].clone();
        keep_only(&sound, &[2]);
        if journal_files(&sound, 2).last() != Some(&file) {
            flawed_copies += 1;
            let alone = look_at(&sound, &config);
            let is_cut_short = alone.status().warnings.iter().any(|warning| warning.contains("catching up"));
            assert!(alone.has_lost_changes() || is_cut_short, "after {writes} writes");
        }
        keep_only(&sound, &[0, 1, 2]);
        assert_eq!(look_at(&sound, &config).status().margin, 1, "after {writes} writes");
        open(&sound, &config).close().unwrap();
        keep_only(&sound, &[2]);
        assert_eq!(read(&look_at(&sound, &config), "log").unwrap(), b"0xxxxxxxxxxxx");
        assert!(!look_at(&sound, &config).has_lost_changes());
    }
    assert!(flawed_copies > 0);
}

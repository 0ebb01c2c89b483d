//! A disk that was catching up is usable by itself, wherever that was cut short.

use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{Privileges, XattrMode};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{Host, OpenOptions, Pool};

use super::{journal_files, keep_only, look_at, noise, read};
use crate::clock;
use crate::drive::PAGE;
use crate::gaps::{ends_within, machine_with, mirror, open_with_the_file};
use crate::machine::SimulatedMachine;
use crate::stories::{open, write};

fn add_metadata(pool: &Pool, name: &str, attributes: u64) {
    for number in 0..attributes {
        let ino = write(pool, &format!("{name}{number}"), b"");
        pool.fs.set_xattr(ino, b"user.a", &noise(number, 60_000), XattrMode::Either, |_| true).unwrap();
        pool.fs.release(ino, 1);
    }
    pool.fs.sync().unwrap();
}

/// The last disk has missed a checkpoint of several files.
fn with_a_stale_disk(while_away: impl Fn(&Pool)) -> (SimulatedMachine, Config) {
    let (machine, config, pool) = mirror(3);
    add_metadata(&pool, "early", 24);
    keep_only(&machine, &[0, 1]);
    write(&pool, "missed", b"while away");
    while_away(&pool);
    pool.fs.sync().unwrap();
    pool.checkpoint().unwrap();
    pool.close().unwrap();
    assert!(journal_files(&machine, 0).len() >= 3);
    keep_only(&machine, &[0, 1, 2]);
    (machine, config)
}

#[test]
fn it_is_as_of_some_commit_and_no_rollback_is_silent() {
    let (before, config) = with_a_stale_disk(|_| ());
    let mut fallbacks = 0;
    for writes in 0.. {
        let machine = machine_with(&before.lock());
        let has_ended = ends_within(&machine, writes, || drop(open(&machine, &config)));
        let cut = machine.lock().clone();
        keep_only(&machine, &[2]);
        let pool = open_with_the_file(&machine, &config);
        assert!(!pool.has_lost_changes() && !pool.status().writable && pool.fs.resolve(b"early23").is_ok());
        if pool.status().warnings.iter().any(|warning| warning.contains("catching up")) {
            fallbacks += 1;
            let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
            if fallbacks % 2 == 0 {
                let open = |options| Pool::open_on(&host, &config, options);
                assert!(Repair::plan(&open).unwrap().carry_out(true).unwrap().loses_changes);
            }
            // One disk of three needs force to be written in any case.
            let forced =
                Pool::open_on(&host, &config, OpenOptions { read_only: false, force: true }).unwrap();
            write(&forced, "forced", b"on");
            forced.close().unwrap();
            assert_eq!(read(&open_with_the_file(&machine, &config), "forced").unwrap(), b"on");
        }

        let machine = machine_with(&cut);
        keep_only(&machine, &[1, 2]);
        let pool = open(&machine, &config);
        assert!(pool.status().writable && read(&pool, "missed").unwrap() == b"while away");
        if has_ended {
            return assert!(fallbacks > 1);
        }
    }
}

#[test]
fn a_power_cut_in_it_leaves_no_gap_and_is_no_damage() {
    // Records overwrite filler or are appended, few or many are missed, and the drive has room or has none.
    for (is_streak, missed, is_full) in
        [(true, 3, false), (false, 3, false), (true, 12, false), (true, 12, true)]
    {
        clock::restart();
        let (before, config, pool) = mirror(3);
        let ino = write(&pool, "log", b"");
        let append =
            |at| pool.fs.write(ino, at, b"x", Privileges::Keep).and_then(|_| pool.fs.sync()).unwrap();
        (0..if is_streak { 12 } else { 0 }).for_each(append);
        let mut stale = before.lock().bays[0].clone();
        for at in 12..12 + missed {
            if is_streak { append(at) } else { _ = write(&pool, &format!("empty{at}"), b"") }
        }
        if is_full {
            let (files, drive) = (stale.drive.file_paths(), &mut stale.drive);
            files.iter().filter(|file| file.contains("reserve")).for_each(|file| drive.remove(file));
            drive.ballast_bytes += drive.free_bytes() - 4 * PAGE as u64;
            drive.flush();
        }
        let before = machine_with(&before.lock());
        before.lock().bays[0] = stale;
        keep_only(&before, &[1, 2]);
        drop(open(&before, &config));
        keep_only(&before, &[0, 1, 2]);

        let file = journal_files(&before, 0).pop().unwrap();
        let held = |machine: &SimulatedMachine| machine.lock().bays[0].drive.bytes(&file).unwrap().to_vec();
        let (mut last_held, mut cuts) = (held(&before), 0);
        for writes in 0.. {
            let cut = machine_with(&before.lock());
            if ends_within(&cut, writes, || drop(open(&cut, &config))) {
                break;
            }
            let has_changed = std::mem::replace(&mut last_held, held(&cut)) != last_held;
            for seed in (0..8).filter(|_| has_changed) {
                let story =
                    format!("{is_streak}, {missed}, {is_full}: after {writes} writes, with seed {seed}");
                let machine = machine_with(&cut.lock());
                machine.lock().bays[0].drive.lose_power(&mut fastrand::Rng::with_seed(seed));
                keep_only(&machine, &[0]);
                assert!(!look_at(&machine, &config).has_lost_changes(), "{story}");
                keep_only(&machine, &[0, 1, 2]);
                let disks = open(&machine, &config).status().disks;
                assert!(disks.iter().all(|disk| disk.checksum_errors == 0), "{story}");
                cuts += 1;
            }
        }
        assert!(cuts > 0);
    }
}

#[test]
fn a_full_disk_gives_up_its_outdated_files_only_if_that_lets_it_catch_up() {
    for fits in [true, false] {
        let (machine, config) = with_a_stale_disk(|pool| match fits {
            true => (0..4)
                .for_each(|number| pool.fs.remove(ROOT, format!("early{number}").as_bytes(), false).unwrap()),
            false => add_metadata(pool, "late", 4),
        });
        let mut hardware = machine.lock();
        let drive = &mut hardware.bays[2].drive;
        drive.file_paths().iter().filter(|file| file.contains("reserve")).for_each(|file| drive.remove(file));
        drive.ballast_bytes += drive.free_bytes();
        drop(hardware);
        let pool = open(&machine, &config);
        assert_eq!(pool.store.writability.members().len() == 3, fits);
        pool.close().unwrap();
        keep_only(&machine, &[2]);
        let pool = open_with_the_file(&machine, &config);
        assert!(!pool.has_lost_changes() && pool.fs.resolve(b"missed").is_ok() == fits);
    }
}

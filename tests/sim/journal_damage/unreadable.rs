//! One journal file that cannot be read leaves the rest of its disk in use.

use stratusfs::config::Config;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::pool::Pool;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::report::Health;

use super::ailing::{Ailing, Reach};
use super::{journal_files, keep_only, new_pool, noise, read};
use crate::gaps::machine_with;
use crate::machine::SimulatedMachine;
use crate::stories::{open, write};

/// Three journal files, of which the middle one has over 16 pages.
fn filled(preset: &str, disks: usize) -> (SimulatedMachine, Config) {
    let (machine, config) = new_pool(preset, disks);
    for files in [0..20, 20..22] {
        let pool = open(&machine, &config);
        files.for_each(|number| _ = write(&pool, &format!("f{number}"), &noise(number, 3000)));
        pool.close().unwrap();
    }
    (machine, config)
}

#[test]
fn the_disk_stays_in_use_and_is_whole_again_by_itself() {
    let (before, config) = filled("rs-2-1", 3);
    let mut files = before.lock().bays[0].drive.file_paths();
    files.retain(|file| file.contains("/journal/") || file.contains("/writer-"));
    let ailments =
        [(libc::EIO, Reach::Reads), (libc::EBADMSG, Reach::Opening), (libc::EUCLEAN, Reach::Everything)];
    for (file, (errno, reach)) in
        files.iter().flat_map(|file| ailments.map(|ailment| (file.clone(), ailment)))
    {
        println!("{file}: {reach:?}");
        let machine = machine_with(&before.lock());
        let ailing = Ailing::new(&machine, file, errno, reach);
        let holds_everything = |bays: &[usize]| {
            keep_only(&machine, bays);
            let pool = ailing.open_pool(&config).unwrap();
            assert!(!pool.has_lost_changes());
            (0..22).for_each(|number| {
                assert!(read(&pool, &format!("f{number}")).unwrap() == noise(number, 3000))
            });
            pool
        };
        holds_everything(&[0, 1]).close().unwrap();

        let pool = holds_everything(&[0, 1, 2]);
        jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
        write(&pool, "later", b"too");
        assert_eq!(pool.status().health, Health::Healthy, "{:#?}", pool.status());
        pool.close().unwrap();
        keep_only(&machine, &[0]);
        let pool = ailing.open_pool(&config).unwrap();
        assert!(!pool.has_lost_changes() && pool.fs.resolve(b"later").is_ok());
    }
}

#[test]
fn an_unreadable_newest_file_is_no_leave_to_roll_back_to_a_stale_disk() {
    let (machine, config) = filled("mirror-2", 2);
    let pool = open(&machine, &config);
    keep_only(&machine, &[0]);
    write(&pool, "alone", b"acknowledged");
    pool.close().unwrap();
    keep_only(&machine, &[0, 1]);
    let file = journal_files(&machine, 0).pop().unwrap();
    let ailing = Ailing::new(&machine, file, libc::EUCLEAN, Reach::Everything);
    let status = ailing.open_pool(&config).unwrap().status();
    assert!(status.read_only_reason.unwrap().contains("stratusfs repair"));

    let open = |options| Pool::open_on(&ailing.host(), &config, options);
    let report = Repair::plan(&open).unwrap().carry_out(false).unwrap();
    let pool = ailing.open_pool(&config).unwrap();
    assert!(pool.status().writable && read(&pool, "f21").unwrap() == noise(21, 3000));
    assert!(read(&pool, &report.files[0].path).unwrap().starts_with(b"acknowledged"), "{report:#?}");
}

#[test]
fn our_own_lack_of_descriptors_makes_no_record_count_as_lost() {
    let (machine, config) = filled("mirror-2", 2);
    keep_only(&machine, &[0]);
    for file in journal_files(&machine, 0) {
        let ailing = Ailing::new(&machine, file, libc::EMFILE, Reach::Reads);
        let error = ailing.open_pool(&config).err().expect("nothing can be said of the pool").to_string();
        assert!(error.contains("Too many open files"), "{error}");
    }
}

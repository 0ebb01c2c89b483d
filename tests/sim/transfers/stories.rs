//! Restores, transfers and schedules that are too particular for random seeds.

use stratusfs::config::Keep;
use stratusfs::fs::{Errno, NewNode, Position, Privileges, RenameMode};
use stratusfs::jobs::schedule::follow_schedule;
use stratusfs::jobs::transfer::stream::{Attributes, Header, Label, Record};
use stratusfs::meta::encode;
use stratusfs::meta::records::{Ino, Time};

use stratusfs::pool::repair::Repair;

use super::*;
use crate::drive::PAGE;
use crate::stream_parser::sealed;

const MIRROR: (&str, usize) = ("mirror-2", 2);

fn create(site: &Site, directory: Ino, name: &str, mode: u32) -> Ino {
    let ino = site
        .pool
        .fs
        .create(directory, Some(name.as_bytes()), NewNode { mode, ..NewNode::default() })
        .unwrap()
        .ino;
    site.pool.fs.release(ino, 1);
    ino
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

#[track_caller]
fn assert_refused(site: &Site, stream: &[u8], words: &str) {
    let before = (site.live(), site.names());
    let error = receive(&site.pool, stream).unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
    assert_eq!((site.live(), site.names()), before);
}

/// A pool whose two snapshots differ in more than a page, a transaction or a commit takes.
fn crowded_site() -> Site {
    let site = Site::new(1, MIRROR, 32 << 20);
    let (fs, file) = (&site.pool.fs, create(&site, ROOT, "image", libc::S_IFREG));
    let scatter = |byte: u8| {
        (0..1100).for_each(|at| fs.write(file, at * u64::from(byte), &[byte], Privileges::Keep).unwrap())
    };
    let label = |byte: u8| {
        for name in (0..12).map(|number| format!("user.{number}")) {
            fs.set_xattr(file, name.as_bytes(), &[byte; 60_000], XattrMode::Either, |_| true).unwrap();
        }
    };
    (0..1100).for_each(|number| _ = create(&site, ROOT, &format!("old {number}"), libc::S_IFIFO));
    scatter(2);
    label(2);
    site.take("1");
    (0..600).for_each(|number| fs.remove(ROOT, format!("old {number}").as_bytes(), false).unwrap());
    (0..600).for_each(|number| _ = create(&site, ROOT, &format!("new {number}"), libc::S_IFDIR));
    scatter(5);
    label(5);
    site.take("2");
    site
}

#[test]
fn large_transitions_end_whole_wherever_the_power_fails() {
    let (mut rng, mut origin, mut backup) =
        (Rng::with_seed(1), crowded_site(), Site::new(2, MIRROR, 32 << 20));
    let trees = ["1", "2"].map(|name| origin.past(name));
    let mut halfway = [0, 0];
    for writes in [9, 14] {
        let wanted = usize::from(origin.live() == trees[0]);
        if origin.halting(Some(writes), || origin.restore(["1", "2"][wanted])).is_none()
            && origin.reboot(&mut rng)
        {
            assert_eq!(origin.live(), trees[wanted]);
            halfway[0] += 1;
        }
        assert!(trees.contains(&origin.live()));
    }
    for (name, base, tree) in [("1", None, &trees[0]), ("2", Some("1"), &trees[1])] {
        let (before, stream) = (backup.live(), stream_of(&origin.pool, name, base, None));
        for writes in (1..).map(|round| 7 * round) {
            if backup.live() != before {
                break;
            }
            backup.halting(Some(writes), || receive(&backup.pool, &stream).unwrap());
            halfway[1] += usize::from(backup.reboot(&mut rng));
        }
        assert_eq!((&backup.live(), &backup.past(name)), (tree, tree));
    }
    assert!(halfway[0] > 0 && halfway[1] > 0, "{halfway:?}");
}

#[test]
fn a_restore_that_loses_its_disks_keeps_programs_out_and_goes_on_when_they_return() {
    let site = crowded_site();
    let pool = &site.pool;
    site.machine
        .lock()
        .bays
        .iter_mut()
        .for_each(|bay| bay.failing = Some((9, crate::machine::Failing::Writes)));
    let error = rollback::restore(pool, "1", &Progress::default()).unwrap_err().to_string();
    assert!(error.contains("only partly changed"), "{error}");
    site.machine.lock().bays.iter_mut().for_each(|bay| bay.failing = None);
    pool.recheck_disks();
    pool.adopt_disks();
    pool.fs.check_writable().unwrap();
    assert!(jobs::status(&Runner::new(pool)).warnings.iter().any(|warning| warning.contains("a mix of two")));
    assert_eq!(pool.fs.remove(ROOT, b"image", false).unwrap_err().errno(), Errno::ROFS);
    assert!(snapshot::create(pool, NewSnapshot::now(Some("mixed")).unwrap()).is_err());
    assert!(
        snapshot::begin_deletion(pool, &["1".into()]).unwrap_err().to_string().contains("being restored")
    );
    site.delete(&["2".into()]);
    pool.fs.transitions.finish().unwrap();
    assert_eq!(site.live(), site.past("1"));
    write(pool, "later", b"welcome");
}

#[test]
fn shared_bytes_are_sent_once_and_a_restore_copies_none() {
    let (origin, backup) = (Site::new(1, ("rs-2-1", 3), 64 << 20), Site::new(2, MIRROR, 64 << 20));
    let (fs, bytes) = (&origin.pool.fs, noise(1_500_000));
    let early = create(&origin, ROOT, "early", libc::S_IFREG);
    let film = write(&origin.pool, "film", &bytes);
    fs.copy_range((film, 1000), (early, 0), 700_000).unwrap();
    fs.copy_range((film, 0), (film, 2_000_000), 1_500_000).unwrap();
    origin.take("1");
    fs.copy_range((film, 0), (create(&origin, ROOT, "copy", libc::S_IFREG), 7), 3_500_000).unwrap();
    fs.remove(ROOT, b"film", false).unwrap();
    origin.take("2");
    for (name, base, most_bytes) in [("1", None, 1_501_000), ("2", Some("1"), 1000)] {
        let stream = stream_of(&origin.pool, name, base, None);
        assert!(stream.len() < most_bytes, "{} bytes for {name}", stream.len());
        receive(&backup.pool, &stream).unwrap();
        assert_eq!(backup.live(), origin.past(name));
    }
    assert_eq!(backup.restore("1").as_deref(), Some("2"));
    assert_eq!((backup.restore("1"), backup.stored_bytes()), (None, 1_500_000));
}

#[test]
fn a_full_receiver_says_so_and_goes_on_with_more_room_or_frees_everything() {
    let origin = Site::new(1, MIRROR, 64 << 20);
    write(&origin.pool, "film", &noise(9 << 20));
    origin.take("1");
    let stream = stream_of(&origin.pool, "1", None, None);
    for gets_room in [false, true] {
        let backup = Site::new(2, MIRROR, 24 << 20);
        backup.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 16 << 20);
        backup.pool.store.space.settle();
        assert_refused(&backup, &stream, "the pool is full");
        assert!(
            jobs::status(&Runner::new(&backup.pool)).warnings.iter().any(|text| text.contains("--abort"))
        );
        if gets_room {
            backup.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 0);
            let rest = stream_of(&origin.pool, "1", None, transfer::resume_token(&backup.pool).unwrap());
            assert!(rest.len() < 7 << 20);
            receive(&backup.pool, &rest).unwrap();
            assert_eq!(backup.live(), origin.live());
            assert_refused(&Site::new(3, MIRROR, 24 << 20), &rest, "has not come to");
        } else {
            assert!(transfer::give_up(&backup.pool).unwrap());
            assert_eq!(backup.pool.fs.usage().unwrap().live_bytes, 0);
            write(&backup.pool, "own", &noise(3 << 20));
        }
    }
}

#[test]
fn streams_that_do_not_fit_the_pool_are_refused() {
    let [origin, other, backup] = [1, 2, 3].map(|id| Site::new(id, MIRROR, 16 << 20));
    for (site, name) in [(&origin, "1"), (&origin, "2"), (&origin, "3"), (&other, "1"), (&other, "2")] {
        write(&site.pool, name, name.as_bytes());
        site.take(name);
    }
    let stream = |site: &Site, name, base| stream_of(&site.pool, name, base, None);
    assert_refused(&backup, &stream(&origin, "2", Some("1")), "leave out --since");
    assert_refused(&backup, &[stream(&origin, "1", None), vec![0]].concat(), "more bytes follow");
    assert_refused(&backup, b"", "no stream");
    assert_refused(&backup, b"Welcome to Debian\n", "not a stream");
    receive(&backup.pool, &stream(&origin, "1", None)).unwrap();
    assert_refused(&backup, &stream(&origin, "1", None), "already");
    assert_refused(&backup, &stream(&origin, "2", None), "needs a pool with no files");
    assert_refused(&backup, &stream(&origin, "3", Some("2")), "--since 1");
    assert_refused(&backup, &stream(&other, "2", Some("1")), "of that name is another");
    let unnamed =
        backup.pool.fs.create(ROOT, None, NewNode { mode: libc::S_IFREG, ..NewNode::default() }).unwrap();
    assert_refused(&backup, &stream(&origin, "2", Some("1")), "deleted file");
    backup.pool.fs.release(unnamed.ino, 1);
    backup.take("2");
    assert_refused(&backup, &stream(&origin, "2", Some("1")), "another snapshot called 2");
    receive(&backup.pool, &stream(&origin, "3", Some("1"))).unwrap();
    assert_eq!(backup.live(), origin.live());
}

#[test]
fn a_name_may_stay_while_its_number_turns_into_a_directory_and_back() {
    let [origin, backup, third] = [1, 2, 3].map(|id| Site::new(id, MIRROR, 16 << 20));
    origin.take("1");
    receive(&backup.pool, &stream_of(&origin.pool, "1", None, None)).unwrap();
    create(&backup, ROOT, "x", libc::S_IFREG);
    let undo = backup.restore("1").unwrap();
    create(&origin, create(&origin, ROOT, "x", libc::S_IFDIR), "y", libc::S_IFREG);
    origin.take("2");
    receive(&backup.pool, &stream_of(&origin.pool, "2", Some("1"), None)).unwrap();
    backup.restore(&undo);
    backup.take("3");
    for (name, base) in [(&*undo, None), ("2", Some(&*undo)), ("3", Some("2"))] {
        receive(&third.pool, &stream_of(&backup.pool, name, base, None)).unwrap();
        assert_eq!(third.live(), backup.past(name));
    }
}

#[test]
fn forged_trees_and_names_are_refused() {
    let site = Site::new(1, MIRROR, 16 << 20);
    let entry =
        |directory, name: &[u8], ino| Record::Entry { directory, name: name.to_vec(), ino: Some(ino) };
    let inode = |ino, mode, links, size, parent| {
        let attributes = Attributes { mode, links, size, parent, ..Attributes::default() };
        Record::Inode { ino, attributes, target: Vec::new(), is_new: true }
    };
    let folder = |ino, links, size, parent| inode(ino, libc::S_IFDIR, links, size, parent);
    let with_file = |name: &[u8], more: &[Record]| {
        [&[entry(1, name, 2), folder(1, 2, 1, 1), inode(2, libc::S_IFREG, 1, 9, 0)], more].concat()
    };
    let at = |ino, offset| Position { ino, offset };
    let share = |source, is_in_base| Record::Share { at: at(2, 4), len: 4, source, is_in_base };
    let forgeries = [
        (with_file(b"..", &[]), "a name is not"),
        (with_file(b"../x", &[]), "a name is not"),
        (with_file(&[b'n'; 256], &[]), "a name is not"),
        (with_file(b"x", &[Record::Hole { at: at(2, 5), len: u64::MAX }]), "outside their file"),
        (with_file(b"x", &[share(at(0, 0), false)]), "not there"),
        (with_file(b"x", &[share(at(2, 0), true)]), "not there"),
        (with_file(b"x", &[share(at(2, 4), false)]), "not there"),
        (with_file(b"x", &[inode(3, libc::S_IFREG, 1, 0, 0)]), "fewer names"),
        (with_file(b"x", &[inode(1 << 42, libc::S_IFREG, 1, 0, 0)]), "out of range"),
        (vec![], "no root"),
        (vec![entry(1, b"x", 1), folder(1, 3, 1, 1)], "no possible inode"),
        (vec![entry(1, b"x", 2), folder(1, 2, 1, 1)], "fewer names"),
        (vec![entry(1, b"x", 2), entry(1, b"y", 2), folder(1, 4, 2, 1), folder(2, 2, 0, 1)], "fewer names"),
        (vec![entry(1, b"x", 2), folder(1, 2, 1, 1), folder(2, 2, 0, 1)], "subdirectories"),
        (vec![entry(1, b"x", 2), folder(1, 3, 1, 1), folder(2, 2, 0, 2)], "not in its parent"),
        (
            vec![
                folder(1, 2, 0, 1),
                entry(2, b"x", 3),
                folder(2, 3, 1, 3),
                entry(3, b"x", 2),
                folder(3, 3, 1, 2),
            ],
            "lead up",
        ),
    ];
    let stream = |name: &str, records: Vec<Record>| {
        let snapshot = Label { name: name.into(), identity: [1; 16] };
        let header =
            Header { snapshot, time: Time::default(), scheduled: false, base: None, start: at(0, 0) };
        sealed(&Vec::from_iter(
            [vec![Record::Begin(header)], records, vec![Record::End]].concat().iter().map(encode),
        ))
    };
    for (records, words) in forgeries {
        assert_refused(&site, &stream("s", records), words);
        assert_eq!(transfer::resume_token(&site.pool).unwrap(), None);
    }
    assert_refused(&site, &stream("../s", with_file(b"x", &[])), "cannot be a snapshot's name");
    receive(&site.pool, &stream("s", with_file(b"x", &[]))).unwrap();
}

#[test]
fn a_diff_names_renames_and_every_name_of_a_modified_file() {
    let site = Site::new(1, MIRROR, 16 << 20);
    let (fs, folder) = (&site.pool.fs, create(&site, ROOT, "dir", libc::S_IFDIR));
    let [linked, moved, _, _, _] =
        ["linked", "moved", "gone", "saved", "same"].map(|name| create(&site, folder, name, libc::S_IFREG));
    fs.link(linked, ROOT, b"twin").unwrap();
    site.take("1");
    [linked, moved].into_iter().for_each(|ino| fs.write(ino, 0, b"x", Privileges::Keep).unwrap());
    create(&site, folder, "saved.new", libc::S_IFREG);
    create(&site, create(&site, ROOT, "new", libc::S_IFDIR), "line\nbreak", libc::S_IFREG);
    fs.remove(folder, b"gone", false).unwrap();
    for (from, to) in [
        ((folder, "saved.new"), (folder, "saved")),
        ((folder, "moved"), (ROOT, "here")),
        ((ROOT, "dir"), (ROOT, "folder")),
    ] {
        fs.rename((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()), RenameMode::Replace).unwrap();
    }
    site.take("2");
    let lines = |from, to| -> Vec<String> {
        let found = diff(&site.pool, from, to, &Progress::default()).unwrap().into_iter();
        found
            .map(|each| {
                format!("{:?} {} {}", each.change, each.path, each.from.unwrap_or_default()).trim().into()
            })
            .collect()
    };
    let expected = [
        "Removed dir/gone",
        "Removed dir/saved",
        "Renamed folder dir",
        "Modified folder/linked",
        "Added folder/saved",
        "Renamed here dir/moved",
        "Modified here",
        "Added new",
        "Added new/line\\x0abreak",
        "Modified twin",
    ];
    assert_eq!(
        (lines("1", Some("2")), lines("1", None)),
        (expected.map(String::from).into(), expected.map(String::from).into())
    );
    assert!(lines("2", Some("1")).contains(&"Renamed dir folder".into()) && lines("2", None).is_empty());
    create(&site, folder, "saved.new", libc::S_IFREG);
    fs.rename((folder, b"saved.new"), (folder, b"saved"), RenameMode::Replace).unwrap();
    assert_eq!(lines("2", None), ["Modified folder/saved"]);
}

#[test]
fn a_file_from_before_the_first_snapshot_gets_its_hint_when_it_changes() {
    let site = Site::new(1, MIRROR, 16 << 20);
    let (fs, folder) = (&site.pool.fs, create(&site, ROOT, "dir", libc::S_IFDIR));
    let file = create(&site, folder, "file", libc::S_IFREG);
    fs.hold_by_name(&fs.lookup(folder, b"file").unwrap(), folder, b"file");
    let hint_after_a_write =
        || fs.write(file, 0, b"x", Privileges::Keep).and_then(|()| fs.node(file)).unwrap().inode.parent;
    assert_eq!(hint_after_a_write(), 0, "a pool without snapshots keeps the first release's bytes");
    site.take("1");
    let position = stratusfs::fs::position(&site.pool.disks.pool.key("names", &[]), b"file");
    assert_eq!(hint_after_a_write(), folder << 20 | position >> 43);
}

#[test]
fn a_repair_gives_up_a_stream_that_has_partly_arrived() {
    let (origin, mut backup) = (Site::new(1, MIRROR, 64 << 20), Site::new(2, MIRROR, 64 << 20));
    write(&origin.pool, "film", &noise(3 << 20));
    origin.take("1");
    assert_refused(&backup, &stream_of(&origin.pool, "1", None, None)[..2_500_000], "cut short");
    write(&backup.pool, "lost", b"");
    let file = backup.pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
    write(&backup.pool, "last", b"");
    backup.pool.close().unwrap();
    for bay in &mut backup.machine.lock().bays {
        let path = bay.drive.file_paths().into_iter().find(|path| path.ends_with(&file.first.file_name()));
        bay.drive.tamper(&path.unwrap(), |bytes| bytes[file.len as usize - PAGE..][..PAGE].fill(0));
    }
    let host = Host { machine: Arc::new(backup.machine.clone()), home: Arc::new(MemoryHome::default()) };
    Repair::plan(&|options| Pool::open_on(&host, &backup.config, options)).unwrap().carry_out(false).unwrap();
    backup.pool = open(&backup.machine, &backup.config);
    assert_eq!(transfer::resume_token(&backup.pool).unwrap(), None);
    assert!(backup.live().contains_key("/last") && backup.pool.fs.node(0).is_err());
}

#[test]
fn the_schedule_spares_what_it_must_and_rests_while_nothing_changes() {
    let mut site = Site::new(1, MIRROR, 16 << 20);
    site.pool.close().unwrap();
    site.config.snapshots.keep = Keep { hourly: 2, ..Keep::default() };
    site.pool = open(&site.machine, &site.config);
    let at = |hour: i64| Time { seconds: hour * 3600, nanos: 0 };
    let name = |hour| snapshot::name_for(at(hour));
    let change_in = |hour: i64| {
        write(&site.pool, &hour.to_string(), b"x");
        assert!(!follow_schedule(&site.pool, at(hour)).unwrap());
    };
    assert!(!follow_schedule(&site.pool, at(0)).unwrap() && site.names().is_empty());
    (1..=2).for_each(change_in);
    snapshot::set_hold(&site.pool, &name(1), snapshot::OWNER_HOLD, true).unwrap();
    change_in(3);
    stream_of(&site.pool, &name(3), Some(&name(2)), None);
    // One that is made by hand is spared, whatever it is called.
    site.take(&name(-5));
    (4..=8).for_each(change_in);
    assert_eq!(site.names(), [1, 2, 3, -5, 7, 8].map(name));
    stream_of(&site.pool, &name(8), Some(&name(3)), None);
    (9..=10).for_each(change_in);
    assert_eq!(site.names(), [1, 3, -5, 8, 9, 10].map(name));

    snapshot::finish_deletions(&Runner::new(&site.pool), None).unwrap();
    let writes = || site.machine.lock().bays.iter().map(|bay| bay.writes).sum::<u64>();
    let before = writes();
    assert!((11..100).all(|hour| !follow_schedule(&site.pool, at(hour)).unwrap()));
    assert_eq!((writes(), site.names().len()), (before, 6));
    write(&site.pool, "late", b"x");
    assert!(follow_schedule(&site.pool, at(10)).unwrap(), "the change waits for the next hour");
}

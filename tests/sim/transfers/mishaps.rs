//! Snapshots, restores and transfers where they meet full drives, lost commits and the schedule.

use parking_lot::Mutex;
use stratusfs::config::Keep;
use stratusfs::fs::{AttributeChange, Errno, NewNode, Privileges};
use stratusfs::jobs::schedule::follow_schedule;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::{Ino, Time, Transition};
use stratusfs::meta::snapshots::Bookmark;
use stratusfs::meta::{self, eras};
use stratusfs::pool::repair::Repair;
use stratusfs::store::unpaced;

use super::*;
use crate::drive::PAGE;
use crate::gaps::machine_with;
use crate::machine::Failing;
use crate::snapshots::record;

const MIRROR: (&str, usize) = ("mirror-2", 2);
/// Enough for a segment of its own.
const LARGE_BYTES: usize = 9 << 20;

impl Site {
    fn remount(&mut self) {
        self.pool.close().unwrap();
        self.pool = open(&self.machine, &self.config);
    }

    fn add_fifo(&self, name: &str) -> Ino {
        let new = NewNode { mode: libc::S_IFIFO, ..NewNode::default() };
        let ino = self.pool.fs.create(ROOT, Some(name.as_bytes()), new).unwrap().ino;
        self.pool.fs.release(ino, 1);
        ino
    }

    fn chmod(&self, ino: Ino, mode: u32) {
        let change = AttributeChange { mode: Some(mode), ..AttributeChange::default() };
        self.pool.fs.change_attributes(ino, change).unwrap();
    }

    /// Accepts bytes, and then has another program take all the room that they need.
    fn fill_under(&self, log: Ino) {
        self.pool.fs.write(log, 0, &vec![2; 2 << 20], Privileges::Keep).unwrap();
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes += bay.drive.free_bytes());
    }

    /// What a mount would find after a crash now, once the drives have room again.
    fn after_crash(&self) -> Self {
        let machine = machine_with(&self.machine.lock());
        machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes = 0);
        Self { pool: open(&machine, &self.config), machine, config: self.config.clone() }
    }

    /// The disks fail after so many calls of `work`, and then return. Tells whether a transition is left halfway.
    fn hold_up(&self, calls: u32, work: impl FnOnce()) -> bool {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.failing = Some((calls, Failing::Writes)));
        work();
        let is_halfway = self.pool.fs.transitions.is_unfinished();
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.failing = None);
        self.pool.recheck_disks();
        self.pool.adopt_disks();
        is_halfway
    }

    fn hold_up_restore(&self, name: &str) {
        let restore = || _ = rollback::restore(&self.pool, name, &Progress::default());
        assert!((1..30).any(|round| self.hold_up(3 * round, restore)));
    }

    /// Has another program take all room under a transition that is halfway, which deleting `before` must cure.
    fn finish_on_full_drives(&self, before: &str) {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes += bay.drive.free_bytes());
        self.pool.store.space.settle();
        assert_eq!(self.pool.fs.transitions.finish().unwrap_err().errno(), Errno::NOSPC);
        self.delete(&[before.into()]);
        self.pool.fs.transitions.finish().unwrap();
    }

    /// Every disk loses the last commit of `lost`, and keeps those of `later`. Returns the paths that the repair names.
    fn repair_after(&mut self, lost: impl FnOnce(&Self), later: impl FnOnce(&Self)) -> Vec<String> {
        self.pool.fs.sync().unwrap();
        lost(self);
        self.pool.fs.sync().unwrap();
        let file = self.pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
        later(self);
        self.pool.fs.sync().unwrap();
        self.pool.close().unwrap();
        for bay in &mut self.machine.lock().bays {
            let path =
                bay.drive.file_paths().into_iter().find(|path| path.ends_with(&file.first.file_name()));
            bay.drive.tamper(&path.unwrap(), |bytes| bytes[file.len as usize - PAGE..][..PAGE].fill(0));
        }
        let host = Host { machine: Arc::new(self.machine.clone()), home: Arc::new(MemoryHome::default()) };
        let report = Repair::plan(&|options| Pool::open_on(&host, &self.config, options))
            .unwrap()
            .carry_out(false)
            .unwrap();
        self.pool = open(&self.machine, &self.config);
        report.files.into_iter().map(|file| file.path).collect()
    }
}

#[test]
fn a_removal_goes_ahead_on_full_drives_although_its_history_was_cut_elsewhere() {
    let mut site = Site::new(1, MIRROR, 8 << 30);
    let (file, log) = (write(&site.pool, "file", &[1; 100_000]), write(&site.pool, "log", b"x"));
    site.take("s");
    let past = site.past("s");
    site.pool.fs.write(file, 0, &[3; 10_000], Privileges::Keep).unwrap();
    site.remount();
    site.pool.fs.write(file, 100_000, &vec![4; LARGE_BYTES], Privileges::Keep).unwrap();
    site.remount();
    let (fs, store) = (&site.pool.fs, &site.pool.store);
    fs.write(file, 10_000, &[3; 5000], Privileges::Keep).unwrap();
    site.fill_under(log);
    fs.remove(ROOT, b"file", false).unwrap();
    assert_eq!(fs.sync().unwrap_err().errno(), Errno::NOSPC);
    assert_eq!(site.after_crash().past("s"), past);
    store.repair.maintain().retire_all_dead().unwrap();
    fs.sync().unwrap();

    let records = |site: &Site| {
        let tables = [Table::Extent, Table::Reference, Table::Usage, Table::History, Table::Changed];
        let read =
            |table: Table| site.pool.meta.read(|view| view.scan_bytes(table.under(&[]), false).collect());
        tables.map(|table| -> Vec<_> { meta::Result::unwrap(read(table)) })
    };
    let crashed = site.after_crash();
    assert_eq!((crashed.past("s"), crashed.live(), records(&crashed)), (past, site.live(), records(&site)));
}

fn change_records(pool: &Pool, change: impl Fn(&mut meta::Transaction)) {
    let changed = pool.meta.write(|changes| {
        change(changes);
        meta::Result::Ok(())
    });
    changed.unwrap();
}

/// With `is_end_lost`, the commit that ended the restore has failed.
fn delete_all_after_a_restore(is_end_lost: bool) {
    let mut site = Site::new(1, MIRROR, 8 << 30);
    let (file, log) = (write(&site.pool, "file", b"old"), write(&site.pool, "log", b"x"));
    site.take("s");
    site.remount();
    site.pool.fs.write(file, 0, &vec![4; LARGE_BYTES], Privileges::Keep).unwrap();
    site.remount();
    let (pool, target) = (&site.pool, snapshot::find(&site.pool, "s").unwrap());
    pool.fs.transitions.restore(&target, &record("undo"), &unpaced).unwrap();
    if is_end_lost {
        let (key, restored) = (Table::Transition.key(&[]), Some((target.era, file + 1)));
        let halfway = Transition { before: None, restored };
        change_records(pool, |changes| changes.put(key.clone(), &halfway));
        pool.fs.sync().unwrap();
        change_records(pool, |changes| changes.delete(key.clone()));
    }
    site.fill_under(log);
    snapshot::begin_deletion(pool, &site.names()).unwrap();
    while pool.fs.snapshots.free_some(&Bookmark::default()).unwrap().is_some() {}
    pool.fs.remove(ROOT, b"file", false).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);

    let crashed = site.after_crash();
    assert!(!crashed.pool.fs.transitions.is_unfinished());
    assert!(crashed.live().contains_key("/log"));
    write(&crashed.pool, "later", b"welcome");
    pool.store.repair.maintain().retire_all_dead().unwrap();
    pool.fs.sync().unwrap();
}

#[test]
fn deletions_on_full_drives_follow_the_end_of_a_restore() {
    delete_all_after_a_restore(false);
}

#[test]
fn deletions_that_go_ahead_spare_what_a_restore_needs_after_a_crash() {
    delete_all_after_a_restore(true);
}

#[test]
fn the_kernel_forgets_removed_names_although_the_snapshot_from_before_was_deleted_halfway() {
    let site = Site::new(1, MIRROR, 32 << 20);
    let (pool, expired) = (&site.pool, Arc::new(Mutex::new(Vec::new())));
    let file = write(pool, "file", b"");
    let label = |byte: u8| {
        for name in (0..12).map(|number| format!("user.{number}")) {
            pool.fs.set_xattr(file, name.as_bytes(), &[byte; 60_000], XattrMode::Either, |_| true).unwrap();
        }
    };
    label(1);
    site.take("1");
    label(2);
    write(pool, "open", b"x");
    site.take("2");
    let heard = expired.clone();
    pool.fs
        .transitions
        .expire_by(move |_, names| heard.lock().extend(names.into_iter().map(|each| each.name)));
    site.hold_up_restore("1");
    site.delete(&["2".into()]);
    pool.fs.transitions.finish().unwrap();
    assert!(expired.lock().contains(&b"open".to_vec()));
}

#[test]
fn the_schedule_never_deletes_the_snapshot_that_undoes_a_restore() {
    let mut site = Site::new(1, MIRROR, 16 << 20);
    site.config.snapshots.keep = Keep { daily: 1, ..Keep::default() };
    site.remount();
    let day = |day: i64| Time { seconds: day * 86_400, nanos: 0 };
    site.take("empty");
    write(&site.pool, "thesis", b"years of work");
    follow_schedule(&site.pool, day(1)).unwrap();
    let (before, undo) = (site.live(), site.restore("empty").unwrap());
    follow_schedule(&site.pool, day(2)).unwrap();
    site.restore(&undo);
    assert_eq!(site.live(), before);
}

#[test]
fn two_repaired_pools_have_no_base_in_common() {
    let [mut origin, mut backup] = [1, 2].map(|id| Site::new(id, MIRROR, 16 << 20));
    origin.take("1");
    receive(&backup.pool, &stream_of(&origin.pool, "1", None, None)).unwrap();
    for site in [&mut origin, &mut backup] {
        site.repair_after(|site| site.take("lost"), |site| site.take("2"));
    }
    let identity = |site: &Site| snapshot::find(&site.pool, "1").unwrap().record.identity;
    assert_ne!(identity(&origin), identity(&backup));
}

/// The repaired pool's snapshot has a name whose inode is lost.
fn with_a_name_for_nothing() -> Site {
    let mut site = Site::new(1, MIRROR, 16 << 20);
    let [fifo, _] = ["fifo", "other"].map(|name| site.add_fifo(name));
    site.take("s");
    let remove = |site: &Site| site.pool.fs.remove(ROOT, b"fifo", false).unwrap();
    let lose = |site: &Site| site.chmod(fifo, 0o600);
    let named = site.repair_after(lose, remove);
    assert_eq!(named, ["@s/fifo"]);
    site
}

#[test]
fn a_snapshots_folder_can_be_listed_without_the_file_that_it_has_lost() {
    let site = with_a_name_for_nothing();
    let entries = site.pool.fs.entries(snapshot::find(&site.pool, "s").unwrap().root());
    assert_eq!(Vec::from_iter(entries.map(|entry| entry.unwrap().0)), [b"other"]);
}

#[test]
fn a_snapshot_that_is_no_longer_a_tree_is_not_restored() {
    let site = with_a_name_for_nothing();
    let before = site.live();
    let refusal = rollback::restore(&site.pool, "s", &Progress::default()).unwrap_err().to_string();
    assert!(refusal.contains("cp -a"), "{refusal}");
    assert_eq!(site.live(), before);
}

#[test]
fn lost_and_found_leaves_the_snapshots_fit_to_restore_and_to_send() {
    let (mut site, backup) = (Site::new(1, MIRROR, 16 << 20), Site::new(2, MIRROR, 16 << 20));
    let file = write(&site.pool, "file", b"kept");
    let new = NewNode { mode: libc::S_IFDIR | 0o755, ..NewNode::default() };
    let folder = site.pool.fs.create(ROOT, Some(b"folder"), new).unwrap().ino;
    site.take("s");
    let past = site.past("s");
    let new = NewNode { mode: libc::S_IFIFO, ..NewNode::default() };
    let create = |site: &Site| _ = site.pool.fs.create(folder, Some(b"nameless"), new).unwrap();
    site.repair_after(create, |site| site.chmod(file + 2, 0o600));
    assert!(site.live().contains_key("/lost+found"));
    assert_eq!(site.past("s"), past);
    receive(&backup.pool, &stream_of(&site.pool, "s", None, None)).unwrap();
    site.restore("s");
    assert_eq!((&site.live(), &backup.live()), (&past, &past));
}

#[test]
fn a_repair_tells_of_a_restore_that_it_gives_up_and_knows_which_files_had_changed() {
    let mut site = Site::new(1, MIRROR, 16 << 20);
    let fifo = site.add_fifo("fifo");
    site.take("full");
    site.pool.fs.remove(ROOT, b"fifo", false).unwrap();
    site.take("empty");
    let named = site.repair_after(|site| _ = site.restore("full"), |site| site.chmod(fifo, 0o600));
    site.restore("empty");
    assert_eq!((site.live().len(), site.pool.fs.usage().unwrap().inodes), (1, 1));
    assert!(named.contains(&"/".into()), "{named:?}");
}

#[test]
fn a_snapshot_whose_deletion_was_lost_does_not_pass_later_bytes_for_its_own() {
    let mut site = Site::new(1, MIRROR, 16 << 20);
    let file = write(&site.pool, "file", &[1; 70_000]);
    site.take("s");
    let overwrite = |site: &Site| site.pool.fs.write(file, 0, &[2; 70_000], Privileges::Keep).unwrap();
    let named = site.repair_after(|site| site.delete(&["s".into()]), overwrite);
    let root = snapshot::find(&site.pool, "s").unwrap().root();
    assert!(site.pool.fs.read(eras::beside(root, file), 0, 1).is_err());
    assert!(named.contains(&"@s/file".into()), "{named:?}");
}

#[test]
fn a_restore_or_a_receive_that_runs_out_of_room_gets_that_of_the_files_which_it_removes() {
    let [site, backup] = [1, 2].map(|id| Site::new(id, MIRROR, 32 << 20));
    let (pool, file) = (&site.pool, write(&site.pool, "file", b""));
    let names = || (0..12).map(|number| format!("user.{number}").into_bytes());
    names()
        .for_each(|name| pool.fs.set_xattr(file, &name, &[1; 60_000], XattrMode::Either, |_| true).unwrap());
    site.take("1");
    names().for_each(|name| pool.fs.remove_xattr(file, &name).unwrap());
    pool.fs.release(write(pool, "large", &vec![4; LARGE_BYTES]), 1);
    site.take("2");
    receive(&backup.pool, &stream_of(pool, "2", None, None)).unwrap();
    let roomy = site.after_crash();
    roomy.restore("1");
    roomy.take("3");

    site.hold_up_restore("1");
    site.finish_on_full_drives("2");
    assert_eq!(site.after_crash().live(), site.past("1"));

    let stream = stream_of(&roomy.pool, "3", Some("2"), None);
    receive(&backup.pool, &[&stream[..], &[0]].concat()).unwrap_err();
    assert!((1..30).any(|round| backup.hold_up(3 * round, || _ = receive(&backup.pool, &stream))));
    backup.finish_on_full_drives("2");
    assert_eq!(backup.after_crash().live(), roomy.past("3"));
}

#[test]
fn a_holder_never_gets_at_another_file_that_has_taken_its_number() {
    let [origin, backup] = [1, 2].map(|id| Site::new(id, MIRROR, 16 << 20));
    origin.take("1");
    receive(&backup.pool, &stream_of(&origin.pool, "1", None, None)).unwrap();
    let (fs, ino) = (&backup.pool.fs, write(&backup.pool, "own", b"own"));
    fs.release(ino, 1);
    let undo = backup.restore("1").unwrap();
    assert_eq!(write(&origin.pool, "sent", b"sent"), ino);
    origin.take("2");
    receive(&backup.pool, &stream_of(&origin.pool, "2", Some("1"), None)).unwrap();
    fs.hold(ino);
    backup.restore(&undo);
    assert_eq!(fs.read(ino, 0, 9).map(|bytes| bytes.to_vec()).unwrap_err().errno(), Errno::STALE);
    assert_eq!(fs.write(ino, 0, b"x", Privileges::Keep).unwrap_err().errno(), Errno::STALE);
    fs.hold_by_name(&fs.lookup(ROOT, b"own").unwrap(), ROOT, b"own");
    assert_eq!(&fs.read(ino, 0, 9).unwrap()[..], b"own");
}

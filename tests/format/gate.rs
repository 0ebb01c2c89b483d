//! A pool with a feature is refused, untouched, by the real first release and by this one.
//!
//! This process plays a later release: it declares a made-up feature known, and has pools take it on.
//! The programs that it then runs do not know that feature.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::SystemTime;

use stratusfs::config;
use stratusfs::disk::Features;
use stratusfs::disk::label::Label;
use stratusfs::fs::{NewNode, Privileges, RenameMode};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::StateDirectory;
use stratusfs::meta::journal::CommitId;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::common::{PROGRAM, Ran, Spec, TestPool, fingerprint, have, run, seeded_bytes, shell};
use crate::crashing::CrashingMachine;
use crate::first_release;
use crate::turns::take_turn;

const FEATURE: &str = "time-travel";
const NAMED: &str = "needs the features time-travel";
/// All that the first release can say when only the journal keeps it out.
const NOT_UNDERSTOOD: &str = "if a newer stratusfs wrote it, upgrade";
const DISKS: usize = 3;

fn feature() -> Features {
    let features = Features::from_iter([FEATURE]);
    features.declare_known();
    features
}

fn spec() -> Spec {
    Spec::reed_solomon(2, 1)
}

fn contents() -> Vec<u8> {
    seeded_bytes(1, 20_000)
}

fn create(pool: &Pool, name: &str) -> u64 {
    let node = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    pool.fs.create(ROOT, Some(name.as_bytes()), node).unwrap().ino
}

fn write(pool: &Pool, name: &str) {
    pool.fs.write(create(pool, name), 0, &contents(), Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
}

fn with_open<T>(test: &TestPool, work: impl FnOnce(&Pool) -> T) -> T {
    let (pool, _) = test.open();
    let result = work(&pool);
    pool.close().unwrap();
    result
}

fn plain_pool() -> TestPool {
    let test = TestPool::new(&spec()).init();
    with_open(&test, |pool| write(pool, "old"));
    test
}

fn take_on(pool: &Pool) {
    pool.meta.take_on(&feature());
    write(pool, "new");
}

/// The later release still has the feature, and can read the file from before it.
#[track_caller]
fn assert_opens_with_feature(test: &TestPool) {
    with_open(test, |pool| {
        assert_eq!(pool.meta.features(), feature());
        assert!(pool.fs.read(pool.fs.resolve(b"old").unwrap().ino, 0, 1 << 20).unwrap()[..] == contents());
    });
}

fn label_file(test: &TestPool, disk: usize) -> PathBuf {
    test.labelled_folder(disk).join("label")
}

fn label(test: &TestPool, disk: usize) -> Label {
    Label::decode(&fs::read(label_file(test, disk)).unwrap()).unwrap()
}

fn damage_labels(test: &TestPool) {
    let present = (0..DISKS).filter(|disk| test.disks[*disk].exists());
    present.for_each(|disk| fs::write(label_file(test, disk), "damaged").unwrap());
}

/// Makes `to` a copy of `from`, or removes it if there is no `from`.
fn copy_folder(from: &Path, to: &Path) {
    shell(r#"rm -rf "$2"; [[ ! -e $1 ]] || cp -a "$1" "$2""#, &[&from, &to]).ok();
}

/// The name of everything on the disks, and the time and hash of every file.
fn state_of_disks(test: &TestPool) -> (String, BTreeMap<PathBuf, (SystemTime, blake3::Hash)>) {
    let disks = test.root().join("disks");
    (shell(r#"find "$1" -printf '%p %T@\n' | sort"#, &[&disks]).ok().stdout, fingerprint(&disks))
}

fn run_on(program: &Path, test: &TestPool, line: &[&str]) -> Ran {
    let mut command = Command::new(program);
    match line {
        ["extract"] => command.arg("extract").arg(test.root().join("extracted")).args(&test.disks[..2]),
        _ => command.arg(line[0]).arg(&test.file).args(&line[1..]),
    };
    run(command.current_dir(test.root()))
}

#[track_caller]
fn run_leaving_untouched(program: &Path, test: &TestPool, line: &[&str]) -> Ran {
    let before = state_of_disks(test);
    let ran = run_on(program, test, line);
    assert!(state_of_disks(test) == before, "the disks were changed by {ran}");
    ran
}

/// With no label and no index to go by, both releases refuse to scrub the pool.
#[track_caller]
fn assert_the_journal_keeps_out(first: &Path, test: &TestPool) {
    damage_labels(test);
    for (program, message) in [(first, NOT_UNDERSTOOD), (Path::new(PROGRAM), NAMED)] {
        let _ = fs::remove_dir_all(&test.state_dir);
        run_leaving_untouched(program, test, &["scrub"]).exits(1).says(message);
    }
}

/// The commands of the first release that open a pool. `apply` has a disk to add, and `replace` a blank one.
const COMMANDS: [&[&str]; 15] = [
    &["mount"],
    &["mount", "--force"],
    &["mount", "--read-only", "--force"],
    &["scrub"],
    &["heal"],
    &["gc"],
    &["offline", "disks/a1"],
    &["online", "disks/a1"],
    &["replace", "--yes", "disks/a1", "disks/blank"],
    &["apply", "--yes"],
    &["status"],
    &["damaged"],
    &["drill"],
    &["explain", "/old"],
    &["extract"],
];

/// Runs each command with sound and with damaged labels, with all disks and with one away, and with a
/// state directory that is current, from before the feature, or absent.
fn assert_always_refused(program: &Path, commands: &[&[&str]], message_without_labels: &str) {
    let mut test = plain_pool();
    let states = ["current-state", "old-state", "no-state"].map(|name| test.root().join(name));
    copy_folder(&test.state_dir, &states[1]);
    with_open(&test, take_on);
    copy_folder(&test.state_dir, &states[0]);
    fs::create_dir(test.root().join("disks/blank")).unwrap();
    let larger = Spec::reed_solomon(2, 2).toml();

    for message in [NAMED, message_without_labels] {
        for is_one_away in [false, true] {
            is_one_away.then(|| test.take_away(2));
            for (state, line) in
                states.iter().flat_map(|state| commands.iter().map(move |line| (state, line)))
            {
                copy_folder(state, &test.state_dir);
                test.rewrite(&if line[0] == "apply" { larger.clone() } else { spec().toml() });
                run_leaving_untouched(program, &test, line).exits(1).says(message);
            }
            is_one_away.then(|| test.bring_back(2));
        }
        run_leaving_untouched(program, &test, &["init"]).exits(1).says("already holds a disk");
        damage_labels(&test);
    }
    assert_opens_with_feature(&test);
}

#[test]
fn the_first_release_refuses_a_feature_before_it_writes() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    assert_always_refused(first, &COMMANDS, NOT_UNDERSTOOD);
}

#[test]
fn this_release_refuses_an_unknown_feature_before_it_writes_and_names_it() {
    let _turn = take_turn();
    let repairs: [&[&str]; 2] = [&["repair", "--yes"], &["repair", "--yes", "--force"]];
    assert_always_refused(Path::new(PROGRAM), &[&COMMANDS[..], &repairs].concat(), NAMED);
}

#[test]
fn the_first_release_reads_and_writes_a_pool_without_features_that_this_one_wrote() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    // So many names make a checkpoint whose batch has parity, which the first release does not know of.
    let names: Vec<_> = (0..600).map(|number| format!("{number:0>100}")).collect();
    with_open(&test, |pool| {
        names.iter().for_each(|name| _ = create(pool, name));
        write(pool, "new");
        pool.checkpoint().unwrap();
    });
    for has_state in [true, false] {
        (!has_state).then(|| fs::remove_dir_all(&test.state_dir).unwrap());
        let before = state_of_disks(&test);
        let scrubbed = run_on(first, &test, &["scrub", "--json"]).ok().json();
        assert_eq!([&scrubbed["damaged_shards"], &scrubbed["damaged_journal_files"]], [0, 0]);
        assert!(state_of_disks(&test) != before, "a write must show, or the other tests prove nothing");
    }
    run_on(first, &test, &["extract"]).ok();
    let extracted = test.root().join("extracted");
    assert_eq!(fs::read_dir(&extracted).unwrap().count(), names.len() + 2);
    assert!(["old", "new"].iter().all(|name| fs::read(extracted.join(name)).unwrap() == contents()));
    run_on(first, &test, &["gc"]).ok();
    test.run("scrub", &[]).ok();
}

#[test]
fn a_damaged_or_renamed_label_keeps_the_features() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let mut test = plain_pool();
    with_open(&test, take_on);
    let labels = |test: &TestPool| (0..DISKS).map(|disk| label(test, disk)).collect::<Vec<_>>();
    let sound = labels(&test);
    assert!(sound.iter().all(|label| label.features == feature()));

    damage_labels(&test);
    assert_opens_with_feature(&test);
    assert_eq!(labels(&test), sound);

    test.rewrite(&spec().set("name", "'renamed'").toml());
    let (pool, config) = test.open();
    jobs::reshape(&Runner::new(&pool), &config, &Default::default()).unwrap();
    pool.close().unwrap();
    assert_opens_with_feature(&test);
    assert!(labels(&test).iter().all(|label| label.features == feature() && label.pool_name == "renamed"));
    // The renaming wrote the pool's record anew, which must not have put it back in its old place.
    assert_the_journal_keeps_out(first, &test);
}

fn open_on(machine: &CrashingMachine, test: &TestPool) -> Arc<Pool> {
    let host =
        Host { machine: Arc::new(machine.clone()), home: Arc::new(StateDirectory(test.state_dir.clone())) };
    Pool::open_on(&host, &config::load(test.file.to_str().unwrap()).unwrap(), OpenOptions::default()).unwrap()
}

/// Runs `work` on the same pool again and again, with a crash one call later each time, until it has none.
fn at_every_crash(test: &TestPool, work: impl Fn(&Pool, &dyn Fn()), mut check: impl FnMut()) {
    let (disks, saved) = (test.root().join("disks"), test.root().join("saved"));
    copy_folder(&disks, &saved);
    for calls in 0.. {
        copy_folder(&saved, &disks);
        let _ = fs::remove_dir_all(&test.state_dir);
        fs::create_dir(&test.state_dir).unwrap();
        let machine = CrashingMachine::working();
        let pool = open_on(&machine, test);
        work(&pool, &|| machine.crash_after(calls));
        let has_crashed = machine.has_crashed();
        machine.crash_after(0);
        let _ = pool.close();
        drop(pool);
        check();
        if !has_crashed {
            return;
        }
    }
}

#[test]
fn a_feature_and_its_first_use_are_one_commit_wherever_a_crash_comes() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    let work = |pool: &Pool, arm: &dyn Fn()| {
        pool.meta.take_on(&feature());
        create(pool, "first use");
        arm();
        let _ = pool.fs.sync();
    };
    // For each crash, whether the pool has the feature, and how many labels say so.
    let mut outcomes = Vec::new();
    at_every_crash(&test, work, || {
        let labelled = (0..DISKS).filter(|disk| label(&test, *disk).features == feature()).count();
        let config = config::load(test.file.to_str().unwrap()).unwrap();
        let pool = Pool::open(&config, OpenOptions { read_only: true, force: false }).unwrap();
        let is_taken_on = pool.meta.features() == feature();
        assert_eq!(pool.fs.resolve(b"first use").is_ok(), is_taken_on);
        pool.close().unwrap();
        drop(pool);
        if is_taken_on {
            assert_the_journal_keeps_out(first, &test);
            assert_opens_with_feature(&test);
            assert!((0..DISKS).all(|disk| label(&test, disk).features == feature()));
        } else {
            assert_eq!(labelled, 0);
            run_on(first, &test, &["scrub"]).ok();
        }
        outcomes.push((is_taken_on, labelled));
    });
    outcomes.dedup();
    assert_eq!(outcomes, [(false, 0), (true, 0), (true, 1), (true, 2), (true, 3)]);
}

#[test]
fn a_disk_that_was_away_is_relabelled_before_it_is_given_any_of_the_journal() {
    let _turn = take_turn();
    let test = plain_pool();
    test.take_away(2);
    with_open(&test, take_on);
    let away = test.disks[2].with_added_extension("away");
    let journal = |disk: &Path| {
        let mut files = fingerprint(disk);
        files.retain(|file, _| file.parent().is_some_and(|folder| folder.ends_with("journal")));
        files
    };
    let old_journal = journal(&away);
    let work = |pool: &Pool, arm: &dyn Fn()| {
        test.bring_back(2);
        arm();
        pool.recheck_disks();
        pool.adopt_disks();
    };
    // For each crash, whether the disk's label has the feature, and whether its journal was added to.
    let mut outcomes = Vec::new();
    at_every_crash(&test, work, || {
        outcomes.push((label(&test, 2).features == feature(), journal(&test.disks[2]) != old_journal));
    });
    outcomes.dedup();
    assert_eq!(outcomes, [(false, false), (true, false), (true, true)]);
}

#[test]
fn a_disk_that_missed_the_feature_does_not_let_the_first_release_in() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    let old_state = test.root().join("old-state");
    copy_folder(&test.state_dir, &old_state);
    test.take_away(0);
    with_open(&test, take_on);
    test.bring_back(0);
    (1..DISKS).for_each(|disk| fs::write(label_file(&test, disk), "damaged").unwrap());
    for away in [2, 1] {
        copy_folder(&old_state, &test.state_dir);
        run_leaving_untouched(first, &test, &["scrub"]).exits(1).says(NOT_UNDERSTOOD);
        test.take_away(away);
    }
    // By itself the disk is the pool as it was, but a minority, which no release writes to.
    copy_folder(&old_state, &test.state_dir);
    run_leaving_untouched(first, &test, &["gc"]).exits(1).says("only 1 of 3 disks");
}

#[test]
fn a_checkpoint_keeps_the_gate_wherever_a_crash_comes() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    let old_state = test.root().join("old-state");
    copy_folder(&test.state_dir, &old_state);
    with_open(&test, take_on);
    let oldest = test.journal_files(0).remove(0);
    let work = |pool: &Pool, arm: &dyn Fn()| {
        arm();
        let _ = pool.checkpoint();
    };
    at_every_crash(&test, work, || assert_the_journal_keeps_out(first, &test));
    assert!(!oldest.exists());
    // This index has the pool's record where the first release looks, and the journal no longer deletes it.
    copy_folder(&old_state, &test.state_dir);
    run_leaving_untouched(first, &test, &["scrub"]).exits(1).says(NOT_UNDERSTOOD);
    assert_opens_with_feature(&test);
}

#[test]
fn a_journal_that_is_rewritten_on_full_drives_keeps_the_gate() {
    let _turn = take_turn();
    let Some(first) = first_release::program().filter(|_| have(&["root"])) else { return };
    for is_taken_on_by_the_rewrite in [false, true] {
        let test = TestPool::new(&spec());
        let on_each_disk = |script: &str| test.disks.iter().for_each(|disk| _ = shell(script, &[disk]).ok());
        on_each_disk(r#"mount -t tmpfs -o size=32m tmpfs "$1""#);
        test.run("init", &[]).ok();
        with_open(&test, |pool| {
            write(pool, "old");
            // These leave a journal that is longer than its rewriting will be.
            for number in 0..10 {
                create(pool, &number.to_string());
                pool.fs.sync().unwrap();
            }
            (!is_taken_on_by_the_rewrite).then(|| take_on(pool));
            pool.meta.take_on(&feature());
            pool.fs.rename((ROOT, b"0"), (ROOT, b"renamed"), RenameMode::Replace).unwrap();
            on_each_disk(r#"rm "$1"/*/journal/reserve*; ! cat /dev/zero >"$1/ballast""#);
            pool.fs.sync().unwrap();
            let history = pool.meta.with_journal(|journal| journal.history.clone());
            let oldest = history.files[0].first;
            let skipped = CommitId { sequence: oldest.sequence - 1, ..oldest };
            assert!(history.epochs.contains(&skipped), "the journal was not rewritten");
            on_each_disk(r#"rm "$1/ballast""#);
        });
        assert_the_journal_keeps_out(first, &test);
        assert_opens_with_feature(&test);
    }
}

#[test]
fn the_gate_outlives_the_loss_of_its_record_and_a_repair() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    let file = with_open(&test, |pool| {
        let file = pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
        take_on(pool);
        write(pool, "later");
        file
    });
    for disk in 0..DISKS {
        let path = test.labelled_folder(disk).join(file.first.file_path());
        let mut bytes = fs::read(&path).unwrap();
        bytes[file.len as usize..].fill(0);
        fs::write(path, bytes).unwrap();
    }
    damage_labels(&test);
    fs::remove_dir_all(&test.state_dir).unwrap();
    for line in [&["scrub"][..], &["gc"], &["mount"]] {
        run_leaving_untouched(first, &test, line).exits(1).says("no disk here has all of the journal");
    }
    for line in [&["repair", "--yes", "--force"][..], &["mount", "--force"], &["extract"]] {
        run_leaving_untouched(Path::new(PROGRAM), &test, line).exits(1).says(NAMED);
    }

    let config = config::load(test.file.to_str().unwrap()).unwrap();
    let report = Repair::plan(&|options| Pool::open(&config, options)).unwrap().carry_out(false).unwrap();
    assert!(report.repaired && report.lost_commits == 1);
    assert_the_journal_keeps_out(first, &test);
    assert_opens_with_feature(&test);
}

#[test]
fn large_cells_keep_the_first_release_out_only_once_they_are_used() {
    let _turn = take_turn();
    let Some(first) = first_release::program() else { return };
    let test = plain_pool();
    run_on(first, &test, &["scrub"]).ok();
    let photos = ["one", "two"].map(|name| (PathBuf::from(name), seeded_bytes(name.len() as u64, 900_001)));
    with_open(&test, |pool| {
        for (name, bytes) in &photos {
            pool.fs.write(create(pool, name.to_str().unwrap()), 0, bytes, Privileges::Keep).unwrap();
        }
    });
    run_leaving_untouched(first, &test, &["scrub"]).exits(1).says("large-cells");
    let files = crate::reader::Reader::open(&test.disks[1..]).files(ROOT, Path::new(""));
    assert!(photos.iter().all(|(name, bytes)| files[name] == *bytes));
}

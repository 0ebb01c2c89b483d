//! Something else fills roomy drives while many accepted bytes are still in memory. No whole commit can
//! succeed then, so a deletion must become durable ahead of the rest, to make room for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use stratusfs::config::Config;
use stratusfs::fs::{Errno, NewNode, Privileges, RenameMode};
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::Pool;

use super::{DRIVE_BYTES, add_a_megabyte_of_attributes, fill};
use crate::clock;
use crate::gaps::{ends_within, machine_with};
use crate::machine::SimulatedMachine;
use crate::stories::{open, pool_of, write};

const OLD_BYTES: usize = 6 << 20;
const NEW_BYTES: usize = 3 << 20;
/// A write this long goes to the drives at once, and is not held back until a commit.
const UNSTAGED_BYTES: usize = 9 << 20;

/// A pool whose file `old` is durable, and whose file `new` has been accepted but fits nowhere.
fn jammed() -> (SimulatedMachine, Config, Arc<Pool>, Ino) {
    // Time stands still, so the pool goes by its last measurement.
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    write(&pool, "old", &vec![1; OLD_BYTES]);
    pool.close().unwrap();
    let pool = open(&machine, &config);
    write(&pool, "kept", b"acknowledged");
    let file = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let new = pool.fs.create(ROOT, Some(b"new"), file).unwrap().ino;
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 0, &vec![2; NEW_BYTES], Privileges::Keep).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    (machine, config, pool, new)
}

/// What the background does by itself after a deletion.
fn commit_and_collect(pool: &Arc<Pool>) {
    let _ = pool.fs.sync();
    let _ = jobs::collect_in_background(&Runner::new(pool));
}

/// The file's size and first byte, once all of it has been read.
fn contents(pool: &Pool, name: &str) -> Option<(usize, u8)> {
    let node = pool.fs.resolve(name.as_bytes()).ok()?;
    let bytes = pool.fs.read(node.ino, 0, usize::MAX).unwrap();
    assert!(bytes.iter().all(|byte| *byte == bytes[0]) || bytes[..] == *b"acknowledged");
    Some((bytes.len(), bytes[0]))
}

#[test]
fn deleting_an_older_file_makes_room_for_what_was_accepted() {
    let (machine, config, pool, _) = jammed();
    pool.fs.remove(ROOT, b"old", false).unwrap();
    commit_and_collect(&pool);
    pool.close().unwrap();
    let pool = open(&machine, &config);
    assert_eq!([contents(&pool, "old"), contents(&pool, "new")], [None, Some((NEW_BYTES, 2))]);
    assert_eq!(pool.fs.usage().unwrap().inodes, 3);
}

#[test]
fn an_unmount_straight_after_the_deletion_keeps_what_was_accepted() {
    let (machine, config, pool, _) = jammed();
    pool.fs.remove(ROOT, b"old", false).unwrap();
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((NEW_BYTES, 2)));
}

#[test]
fn a_crash_while_a_deletion_goes_ahead_leaves_whole_files() {
    let mut outcomes = Vec::new();
    for writes in 0.. {
        let (machine, config, pool, _) = jammed();
        pool.fs.remove(ROOT, b"old", false).unwrap();
        let has_ended = ends_within(&machine, writes, || commit_and_collect(&pool));
        let pool = open(&machine_with(&machine.lock()), &config);
        let [kept, old, new] = ["kept", "old", "new"].map(|name| contents(&pool, name));
        assert!(kept.is_some() && pool.status().writable, "after {writes} writes");
        assert!(old.is_none_or(|old| old == (OLD_BYTES, 1)) && new.is_none_or(|new| new == (NEW_BYTES, 2)));
        let (files, usage) = ([kept, old, new].into_iter().flatten(), pool.fs.usage().unwrap());
        assert_eq!(pool.fs.node(ROOT).unwrap().inode.size, files.clone().count() as u64);
        assert_eq!(usage.inodes, 1 + files.clone().count() as u64);
        assert_eq!(usage.live_bytes, files.map(|(len, _)| len as u64).sum::<u64>());
        outcomes.push((old.is_some(), new.is_some()));
        if has_ended {
            break;
        }
    }
    outcomes.dedup();
    assert_eq!(outcomes, [(true, false), (false, false), (false, true)]);
}

#[test]
fn a_file_that_is_replaced_stays_until_its_successor_is_durable() {
    let (machine, config, pool, _) = jammed();
    pool.fs.rename((ROOT, b"new"), (ROOT, b"old"), RenameMode::Replace).unwrap();
    commit_and_collect(&pool);
    assert!(pool.close().is_err());
    assert_eq!(contents(&open(&machine, &config), "old"), Some((OLD_BYTES, 1)));
}

#[test]
fn a_file_that_was_copied_by_reference_stays_until_the_copy_is_durable() {
    let (machine, config, pool, new) = jammed();
    let old = pool.fs.resolve(b"old").unwrap().ino;
    // Room for metadata is what the copy needs, and it is granted for a moment.
    machine.lock().bays.iter_mut().for_each(|bay| bay.drive.ballast_bytes -= 1 << 30);
    pool.store.space.settle();
    pool.fs.copy_range((old, 0), (new, NEW_BYTES as u64), OLD_BYTES as u64).unwrap();
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.remove(ROOT, b"old", false).unwrap();
    commit_and_collect(&pool);
    assert!(pool.close().is_err());
    assert_eq!(contents(&open(&machine, &config), "old"), Some((OLD_BYTES, 1)));
}

#[test]
fn a_file_that_is_replaced_stays_though_its_successor_is_renamed_again() {
    let (machine, config, pool, _) = jammed();
    pool.fs.rename((ROOT, b"new"), (ROOT, b"old"), RenameMode::Replace).unwrap();
    pool.fs.rename((ROOT, b"old"), (ROOT, b"newer"), RenameMode::Replace).unwrap();
    let _ = pool.fs.sync();
    let crashed = open(&machine_with(&machine.lock()), &config);
    assert_eq!(contents(&crashed, "old"), Some((OLD_BYTES, 1)));
}

#[test]
fn deleting_a_file_that_no_commit_has_named_makes_room_too() {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let file = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let [recent, new] =
        [&b"recent"[..], b"new"].map(|name| pool.fs.create(ROOT, Some(name), file).unwrap().ino);
    pool.fs.write(recent, 0, &vec![1; UNSTAGED_BYTES], Privileges::Keep).unwrap();
    pool.fs.release(recent, 1);
    pool.store.writing.seal_all();
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 0, &vec![2; NEW_BYTES], Privileges::Keep).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);

    // The segments that failed to store anything are dead too, but are not worth a record.
    let head = pool.meta.summary().head;
    commit_and_collect(&pool);
    assert_eq!(pool.meta.summary().head, head);

    pool.fs.remove(ROOT, b"recent", false).unwrap();
    (0..3).for_each(|_| commit_and_collect(&pool));
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((NEW_BYTES, 2)));
}

#[test]
fn deleting_makes_room_however_many_commits_have_failed() {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    pool.fs.release(write(&pool, "old", &vec![1; 2 << 20]), 1);
    pool.store.writing.seal_all();
    let new = write(&pool, "new", b"");
    // The pieces are written last first, so that each is an extent, which every failed commit moves anew.
    for piece in (0..500).rev() {
        pool.fs.write(new, piece, &[2], Privileges::Keep).unwrap();
    }
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 500, &vec![2; 999_500], Privileges::Keep).unwrap();
    for _ in 0..40 {
        assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    }
    pool.fs.remove(ROOT, b"old", false).unwrap();
    (0..3).for_each(|_| commit_and_collect(&pool));
    let logged_bytes = pool.meta.with_journal(|journal| journal.history.bytes());
    assert!(logged_bytes < 256 << 10, "the failed commits have left {logged_bytes} bytes to log");
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((1_000_000, 2)));
}

#[test]
fn the_background_frees_a_deleted_file_that_no_commit_has_named() {
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let runner = Runner::new(&pool);
    let file = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
    let [recent, new] =
        [&b"recent"[..], b"new"].map(|name| pool.fs.create(ROOT, Some(name), file).unwrap().ino);
    // The threads cannot share simulated time, so it stands still only for this one, and only while it writes.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            clock::restart();
            pool.fs.write(recent, 0, &vec![1; UNSTAGED_BYTES], Privileges::Keep).unwrap();
            pool.fs.release(recent, 1);
            pool.store.writing.seal_all();
            (0..2).for_each(|bay| fill(&machine, bay));
            pool.fs.write(new, 0, &vec![2; NEW_BYTES], Privileges::Keep).unwrap();
        });
    });
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    jobs::start_background(&runner);
    // gc takes a few looks when it starts, and then sleeps.
    std::thread::sleep(Duration::from_secs(7));
    pool.fs.remove(ROOT, b"recent", false).unwrap();
    let deadline = Instant::now() + Duration::from_secs(40);
    while pool.store.writing.has_no_room_to_commit() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(100));
    }
    runner.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((NEW_BYTES, 2)));
}

#[test]
fn a_file_that_is_replaced_stays_though_it_had_another_name() {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    pool.fs.link(write(&pool, "old", &vec![1; OLD_BYTES]), ROOT, b"link").unwrap();
    pool.close().unwrap();
    let pool = open(&machine, &config);
    let new = write(&pool, "new", b"");
    pool.fs.write(new, 0, &[2], Privileges::Keep).unwrap();
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 0, &vec![2; NEW_BYTES], Privileges::Keep).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    pool.fs.rename((ROOT, b"new"), (ROOT, b"old"), RenameMode::Replace).unwrap();
    pool.fs.rename((ROOT, b"old"), (ROOT, b"newer"), RenameMode::Replace).unwrap();
    pool.fs.remove(ROOT, b"link", false).unwrap();
    let _ = pool.fs.sync();
    let crashed = open(&machine_with(&machine.lock()), &config);
    assert_eq!(contents(&crashed, "old"), Some((OLD_BYTES, 1)));
}

/// A pool whose file `old` is durable, and which has accepted more metadata than the journal has room for.
fn jammed_by_metadata() -> (SimulatedMachine, Config, Arc<Pool>) {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    write(&pool, "old", &vec![1; OLD_BYTES]);
    pool.close().unwrap();
    let pool = open(&machine, &config);
    add_a_megabyte_of_attributes(&pool, write(&pool, "kept", b"acknowledged"));
    (0..2).for_each(|bay| fill(&machine, bay));
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    (machine, config, pool)
}

#[test]
fn deleting_makes_room_for_accepted_metadata_too_wherever_a_crash_comes() {
    for writes in 0.. {
        let (machine, config, pool) = jammed_by_metadata();
        pool.fs.remove(ROOT, b"old", false).unwrap();
        let has_ended = ends_within(&machine, writes, || commit_and_collect(&pool));
        let crashed = open(&machine_with(&machine.lock()), &config);
        let [kept, old] = ["kept", "old"].map(|name| contents(&crashed, name));
        assert!(kept.is_some() && old.is_none_or(|old| old == (OLD_BYTES, 1)), "after {writes} writes");
        if has_ended {
            pool.close().unwrap();
            return assert_eq!(old, None);
        }
    }
}

#[test]
fn deleting_works_after_a_remount_that_found_no_room_for_what_was_accepted() {
    let (machine, config, pool, _) = jammed();
    assert!(pool.forbid_writing().is_err());
    pool.allow_writing().unwrap();
    let crashed = open(&machine_with(&machine.lock()), &config);
    assert_eq!(contents(&crashed, "new"), None);
    pool.fs.remove(ROOT, b"old", false).unwrap();
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((NEW_BYTES, 2)));
}

#[test]
fn an_unmount_uses_the_room_of_a_deleted_file_whose_segment_is_still_open() {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    let old = write(&pool, "old", b"");
    pool.fs.write(old, 1 << 20, &vec![1; OLD_BYTES], Privileges::Keep).unwrap();
    pool.fs.release(old, 1);
    let new = write(&pool, "new", b"");
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 0, &vec![2; 1_000_000], Privileges::Keep).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    pool.fs.remove(ROOT, b"old", false).unwrap();
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((1_000_000, 2)));
}

#[test]
fn a_file_that_is_exchanged_stays_until_its_successor_is_durable() {
    let (machine, config, pool, _) = jammed();
    pool.fs.rename((ROOT, b"new"), (ROOT, b"old"), RenameMode::Exchange).unwrap();
    pool.fs.remove(ROOT, b"new", false).unwrap();
    pool.fs.rename((ROOT, b"old"), (ROOT, b"newer"), RenameMode::Replace).unwrap();
    let _ = pool.fs.sync();
    let crashed = open(&machine_with(&machine.lock()), &config);
    assert_eq!(contents(&crashed, "old"), Some((OLD_BYTES, 1)));
}

#[test]
fn deleting_both_files_of_an_exchange_makes_room() {
    let (machine, config, pool, _) = jammed();
    pool.fs.release(pool.fs.resolve(b"kept").unwrap().ino, 1);
    pool.fs.rename((ROOT, b"kept"), (ROOT, b"old"), RenameMode::Exchange).unwrap();
    [&b"kept"[..], b"old"].into_iter().for_each(|name| pool.fs.remove(ROOT, name, false).unwrap());
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "new"), Some((NEW_BYTES, 2)));
}

/// Runs commands such as `mv new old` in a jam, and tells whether the room of `old` was then given to `new`.
/// If it was not, a crash must keep `old`.
fn makes_room(commands: &str) -> bool {
    clock::restart();
    let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
    let pool = open(&machine, &config);
    write(&pool, "old", &vec![1; 2 << 20]);
    ["aaa", "bbb"].into_iter().for_each(|name| _ = write(&pool, name, b""));
    pool.close().unwrap();
    let pool = open(&machine, &config);
    let new = write(&pool, "new", b"");
    pool.fs.write(new, 0, &[2], Privileges::Keep).unwrap();
    pool.fs.release(new, 1);
    (0..2).for_each(|bay| fill(&machine, bay));
    pool.fs.write(new, 0, &vec![2; 1_000_000], Privileges::Keep).unwrap();
    assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);
    for command in commands.split("; ") {
        let done = match Vec::from_iter(command.split(' ').map(str::as_bytes))[..] {
            [b"mv", from, to] => pool.fs.rename((ROOT, from), (ROOT, to), RenameMode::Replace),
            [b"exchange", from, to] => pool.fs.rename((ROOT, from), (ROOT, to), RenameMode::Exchange),
            [b"rm", name] => pool.fs.remove(ROOT, name, false),
            [b"sync"] => pool.fs.sync().or(Ok(())),
            _ => panic!("unknown: {command}"),
        };
        done.unwrap();
    }
    let _ = pool.fs.sync();
    let is_old_kept = contents(&open(&machine_with(&machine.lock()), &config), "old") == Some((2 << 20, 1));
    assert_eq!(pool.close().is_err(), is_old_kept, "{commands}");
    !is_old_kept
}

#[test]
fn a_file_stays_while_renames_tie_it_to_one_that_is_still_wanted() {
    let sequences = [
        "mv old bak; mv new old; rm bak; mv old end",
        "rm old; mv new old; sync; mv old end",
        "mv old bak; mv new bak; mv bak end",
        "mv aaa old; mv old bbb; sync; mv new bbb",
    ];
    assert_eq!(Vec::from_iter(sequences.into_iter().filter(|commands| makes_room(commands))), [""; 0]);
}

#[test]
fn a_file_makes_room_once_all_that_renames_tie_it_to_is_deleted() {
    let sequences = [
        "mv old bin; rm bin; mv new aaa",
        "mv aaa old; mv bbb old; rm old",
        "exchange aaa old; sync; exchange bbb old; rm aaa; rm bbb; rm old",
    ];
    assert_eq!(Vec::from_iter(sequences.into_iter().filter(|commands| !makes_room(commands))), [""; 0]);
}

#[test]
fn the_files_of_a_directory_stay_while_another_that_takes_its_place_is_not_durable() {
    for is_replaced in [false, true] {
        clock::restart();
        let (machine, config) = pool_of("mirror-2", 2, DRIVE_BYTES);
        let pool = open(&machine, &config);
        let mkdir = |parent, name: &[u8]| {
            let directory = NewNode { mode: libc::S_IFDIR | 0o755, ..NewNode::default() };
            pool.fs.create(parent, Some(name), directory).unwrap().ino
        };
        let (inner, next) = (mkdir(mkdir(ROOT, b"site"), b"inner"), mkdir(ROOT, b"next"));
        write(&pool, "old", &vec![1; 2 << 20]);
        pool.fs.rename((ROOT, b"old"), (inner, b"old"), RenameMode::Replace).unwrap();
        pool.close().unwrap();
        let pool = open(&machine, &config);
        let file = NewNode { mode: libc::S_IFREG | 0o644, ..NewNode::default() };
        let new = pool.fs.create(next, Some(b"new"), file).unwrap().ino;
        pool.fs.write(new, 0, &[2], Privileges::Keep).unwrap();
        (0..2).for_each(|bay| fill(&machine, bay));
        pool.fs.write(new, 0, &vec![2; 1_000_000], Privileges::Keep).unwrap();
        assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC);

        pool.fs.rename((ROOT, b"site"), (ROOT, b"bak"), RenameMode::Replace).unwrap();
        if is_replaced {
            pool.fs.rename((ROOT, b"next"), (ROOT, b"site"), RenameMode::Replace).unwrap();
        }
        pool.fs.remove(inner, b"old", false).unwrap();
        let _ = pool.fs.sync();
        let crashed = open(&machine_with(&machine.lock()), &config);
        assert_eq!(contents(&crashed, "site/inner/old"), is_replaced.then_some((2 << 20, 1)));
        assert_eq!(pool.close().is_err(), is_replaced);
    }
}

#[test]
fn commits_that_find_no_room_do_not_leave_more_and_more_files() {
    let (machine, config, pool) = jammed_by_metadata();
    let files_after_failures = || {
        (0..2).for_each(|bay| fill(&machine, bay));
        (0..10).for_each(|_| assert_eq!(pool.fs.sync().unwrap_err().errno(), Errno::NOSPC));
        machine.lock().bays[0].drive.inodes_used()
    };
    assert_eq!(files_after_failures(), files_after_failures());
    pool.fs.remove(ROOT, b"old", false).unwrap();
    pool.close().unwrap();
    assert_eq!(contents(&open(&machine, &config), "old"), None);
}

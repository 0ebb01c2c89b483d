//! Running many seeds, and showing that they can fail.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::machine::Lie;
use crate::simulation::Simulation;

const VARIABLE: &str = "STRATUSFS_SIM_SEEDS";
const DEFAULT_SEEDS: Range<u64> = 0..500;

const EVENTS: &[&str] = &[
    "a snapshot is made",
    "a snapshot is restored",
    "a snapshot is sent",
    "a snapshot is deleted",
    "a snapshot frees what it alone held",
    "the deletion of a snapshot goes on",
    "bytes are copied out of a snapshot",
    "snapshots are deleted in a full pool",
    "halt in deleting a snapshot",
    "halt in checkpoint",
    "halt in deletion",
    "a drive has missed a checkpoint",
    "a repair gives up a commit",
    "Encrypt",
    "Decrypt",
    "a new master key",
    "the cache is hit",
    "the cache is damaged",
    "halt in tick",
    "halt in streak",
    "a record overwrites filler",
    "carried bytes meet a crash",
    "carried bytes meet a fault",
    "carried bytes meet a job",
    "carried bytes meet drives away",
    "carried bytes meet a squeeze",
    "carried bytes meet a cashed margin",
    "carried bytes meet packing",
    "a job with drives away",
    "a drive goes back in time under the mount",
    "a disk is read by itself",
    "a lessened margin is cashed",
    "the pool is nearly full",
    "fill with bytes",
    "fill with attributes",
    "fill with copies",
    "fill from outside",
    "run out of inodes",
    "gc in the background",
    "halt in sync",
    "halt in mount",
    "halt in job",
    "halt in reshape",
    "halt in recovery",
    "halt in unmount",
    "power cut",
    "only the process dies",
    "the state directory is lost",
    "the index is corrupted",
    "storm",
    "a fork",
    "a read-only mount of stale disks",
    "a drive is unmounted",
    "a drive is unplugged",
    "a drive is filled",
    "a drive is wiped",
    "a drive comes back old",
    "a drive will fail: Once",
    "a drive will fail: NextSync",
    "a drive will fail: Writes",
    "a drive will fail: Everything",
    "a drive will fail: Unplugged",
    "files are damaged",
    "drives swap paths",
    "the pool is full",
    "heal",
    "gc",
    "a file is put in sequence",
    "checkpoint",
    "scrub",
    "offline",
    "replace",
    "a blank drive is replaced in place",
    "AddDisk",
    "RemoveDisk",
    "ChangeCode",
    "AddCloud of cauchy",
    "SplitCloud of cauchy",
    "RemoveCloud of cauchy",
    "ChangeCode of cauchy",
    "AddDisk of an automatic width",
    "RemoveDisk of an automatic width",
    "ChangeCode of an automatic width",
    "a reshape is resumed",
    "a pool has buckets",
    "the parts of a shard are joined",
    "TurnCompression on",
    "TurnCompression off",
    "compressed bytes are audited",
    "halt in flush",
    "bytes move on",
    "bytes move on by themselves",
    "bytes leave a lone fast disk",
    "every fast disk is lost",
    "disks of both tiers are lost",
    "a tier is added",
    "a tier is removed",
];
const ERRORS: [i32; 13] = {
    use libc::*;
    [
        EPERM,
        ENOENT,
        ENXIO,
        EEXIST,
        ENOTDIR,
        EISDIR,
        EINVAL,
        EFBIG,
        ERANGE,
        ENAMETOOLONG,
        ENOTEMPTY,
        ENODATA,
        EOPNOTSUPP,
    ]
};

struct Narrator;

impl log::Log for Narrator {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        println!("{}", record.args());
    }

    fn flush(&self) {}
}

/// `N` is one seed, whose steps are printed, and `A..B` a range.
pub fn chosen_seeds_or(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var(VARIABLE) else { return default };
    let number = |text: &str| text.parse::<u64>().unwrap_or_else(|_| panic!("set {VARIABLE} to N or A..B"));
    if let Some((first, end)) = text.split_once("..") {
        return number(first)..number(end);
    }
    log::set_logger(&Narrator).unwrap();
    log::set_max_level(log::LevelFilter::Info);
    number(&text)..number(&text) + 1
}

/// What happened and what was written, or else what went wrong.
fn run(seed: u64, lie: Option<Lie>) -> Result<(BTreeSet<String>, u64), String> {
    let outcome = catch_unwind(|| {
        let mut simulation = Simulation::new(seed, lie);
        simulation.run();
        let fingerprint = simulation.machine.lock().fingerprint;
        (simulation.events, fingerprint)
    });
    outcome.map_err(|failure| {
        let text = failure.downcast_ref::<&str>().map(|text| text.to_string());
        text.or_else(|| failure.downcast_ref::<String>().cloned()).unwrap_or_default()
    })
}

#[test]
fn the_pool_keeps_its_promises() {
    let seeds = chosen_seeds_or(DEFAULT_SEEDS);
    let (next, events, failures) =
        (AtomicU64::new(seeds.start), Mutex::new(BTreeSet::new()), Mutex::new(Vec::new()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Relaxed)).filter(|seed| seeds.contains(seed)) {
            match run(seed, None) {
                Ok((seen, _)) => events.lock().extend(seen),
                Err(why) => {
                    // At once, since a long run may be stopped. The test runner would hold `eprintln!` back.
                    let _ = writeln!(std::io::stderr(), "seed {seed}: {:.200}", why.replace('\n', " "));
                    failures.lock().push(seed);
                }
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| _ = scope.spawn(work))
    });
    let (events, failures) = (events.into_inner(), failures.into_inner());
    assert!(failures.is_empty(), "to follow one, set {VARIABLE} to its seed: {failures:?}");

    if seeds.count() >= DEFAULT_SEEDS.count() {
        let wanted =
            EVENTS.iter().map(|event| event.to_string()).chain(ERRORS.map(|errno| format!("errno {errno}")));
        let missed: Vec<_> = wanted.filter(|event| !events.contains(event)).collect();
        assert!(missed.is_empty(), "no seed reached {missed:?}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    // The last is encrypted from its start.
    for seed in (0..5).chain([11]) {
        assert_eq!(run(seed, None), run(seed, None));
    }
}

#[test]
fn drives_that_ignore_one_kind_of_sync_are_caught() {
    let is_loss = |why: String| {
        why.contains("are lost") || why.contains("as of no commit") || why.contains("the pool mounts")
    };
    for lie in [Lie::ShardFile, Lie::ShardFolder, Lie::JournalFile, Lie::JournalFolder] {
        let caught = (0..200).find(|seed| run(*seed, Some(lie)).is_err_and(is_loss));
        assert!(run(caught.unwrap_or_else(|| panic!("{lie:?} went unnoticed")), None).is_ok());
    }
}

#[test]
fn an_index_whose_syncs_are_ignored_is_caught() {
    let is_caught =
        |seed: &u64| run(*seed, Some(Lie::IndexFile)).is_err_and(|why| why.contains("damaged the index"));
    assert!(run((0..400).step_by(4).find(is_caught).expect("it went unnoticed"), None).is_ok());
}

//! What somebody who has the drives of an encrypted pool can learn, and can change unnoticed.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use rustix::process::{DumpableBehavior, dumpable_behavior};
use stratusfs::config::Config;
use stratusfs::crypt::{seal_envelope, system_random};
use stratusfs::disk::PoolId;
use stratusfs::fs::{Errno, NewNode, Privileges};
use stratusfs::jobs::keys::{KeyChange, change_keys};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta;
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::journal::CommitId;
use stratusfs::meta::journal::record::{self, Opening, Record};
use stratusfs::meta::journal::sealed::Records;
use stratusfs::meta::journal::sealing::{Sealing, Stage};
use stratusfs::meta::records::ROOT;
use stratusfs::pool::repair::Repair;
use stratusfs::pool::{self, Error, Host, Pool};

use super::{configure, drives, open, open_at_home, pool_of, write};
use crate::drive::Drive;
use crate::gaps::{ends_within, machine_with};
use crate::keys::{either_way, key, with_key};
use crate::machine::SimulatedMachine;

const POOL: PoolId = PoolId([9; 16]);
const PAGE: usize = 4096;
const SECRET: &[u8] = b"SECRET";

type Change<'a, T> = &'a dyn Fn(&mut Vec<T>);

fn encrypted(preset: &str, disks: usize) -> (SimulatedMachine, Config) {
    let machine = SimulatedMachine::default();
    let paths: Vec<_> = (0..disks).map(|_| machine.lock().add_drive(16 << 20)).collect();
    let config = configure(Path::new("/nowhere"), &format!("preset = '{preset}'"), &[("a", &paths, "")]);
    let config = with_key(&config, 0);
    pool::init_on(Arc::new(machine.clone()), &config, POOL).unwrap();
    (machine, config)
}

/// Of every drive, the files with this in their paths.
fn stored(machine: &SimulatedMachine, kind: &str) -> Vec<Vec<u8>> {
    let hardware = machine.lock();
    let drives = hardware.bays.iter().map(|bay| &bay.drive);
    let files = drives.flat_map(|drive| drive.file_paths().into_iter().map(move |path| (drive, path)));
    let wanted = files.filter(|(_, path)| path.contains(kind) && !path.contains("reserve"));
    wanted.map(|(drive, path)| drive.bytes(&path).unwrap().to_vec()).collect()
}

fn shows_secret(machine: &SimulatedMachine) -> bool {
    shows_secret_in(machine, "")
}

fn shows_secret_in(machine: &SimulatedMachine, kind: &str) -> bool {
    stored(machine, kind).iter().any(|file| file.windows(SECRET.len()).any(|bytes| bytes == SECRET))
}

fn read(pool: &Pool, name: &str) -> Result<Vec<u8>, Errno> {
    let ino = pool.fs.resolve(name.as_bytes()).map_err(|error| error.errno())?.ino;
    pool.fs.read(ino, 0, 1 << 20).map(|bytes| bytes.to_vec()).map_err(|error| error.errno())
}

fn apply(pool: &Arc<Pool>, config: &Config) -> pool::Result<()> {
    jobs::reshape(&Runner::new(pool), config, &Progress::default())
}

fn writes(machine: &SimulatedMachine) -> Vec<u64> {
    machine.lock().bays.iter().map(|bay| bay.writes).collect()
}

#[test]
fn no_crash_leaves_plain_text_of_shards_or_of_carried_bytes() {
    let (machine, config) = encrypted("rs-2-1", 3);
    let before = machine.lock().clone();
    for writes in (0..).step_by(7) {
        let machine = machine_with(&before);
        let has_ended = ends_within(&machine, writes, || {
            let pool = open(&machine, &config);
            let ino = write(&pool, "SECRET", &SECRET.repeat(1000));
            for line in 1000..1012 {
                pool.fs.write(ino, 6 * line, SECRET, Privileges::Keep).unwrap();
                pool.fs.sync().unwrap();
            }
            assert!(pool.meta.features().contains("carried-bytes"));
            pool.close().unwrap();
        });
        assert!(!shows_secret(&machine), "after {writes} writes");
        if has_ended {
            return assert_eq!(read(&open(&machine, &config), "SECRET"), Ok(SECRET.repeat(1012)));
        }
    }
}

/// Zeros encrypt to the keystream itself, and a mirror stores that as it is.
#[test]
fn clones_and_short_stripes_share_no_keystream() {
    let (machine, config) = encrypted("mirror-2", 2);
    let (before, mut seen) = (machine.lock().clone(), BTreeSet::new());
    for _ in 0..2 {
        let clone = machine_with(&before);
        let pool = open(&clone, &config);
        // The fill of each run has the offsets that the next run begins with.
        (0..4).for_each(|number| _ = write(&pool, &format!("zeros{number}"), &[0; 1001]));
        let shard = stored(&clone, "/shards/").remove(0);
        let runs: Vec<_> = shard[PAGE..].chunks(PAGE).collect();
        assert_eq!(runs.len(), 4);
        assert!(runs.iter().all(|run| run[1001..1008] == [0; 7]), "the fill shows keystream");
        let keystream = runs.iter().flat_map(|run| run[..1001].windows(8));
        assert!(keystream.into_iter().all(|bytes| seen.insert(bytes.to_vec())));
    }
}

#[test]
fn clones_that_log_the_same_change_share_no_keystream() {
    let (machine, config) = encrypted("mirror-2", 2);
    let before = machine.lock().clone();
    let [first, second] = [(); 2].map(|()| {
        let clone = machine_with(&before);
        let pool = open(&clone, &config);
        pool.fs
            .create(ROOT, Some(&[b'n'; 200]), NewNode { mode: libc::S_IFREG, ..NewNode::default() })
            .unwrap();
        pool.fs.sync().unwrap();
        let drive = &clone.lock().bays[0].drive;
        let file = drive.bytes(&drive.newest_journal_file()).unwrap();
        file[file.len() - PAGE..][140..400].to_vec()
    });
    assert!(first.iter().zip(&second).filter(|(one, other)| one == other).count() < 16);
}

#[test]
fn swapped_replayed_and_cut_blocks_are_never_served() {
    const BLOCK: usize = 16384 + 32;
    let (machine, config) = encrypted("mirror-2", 2);
    let (blank, bytes) = (machine.lock().clone(), SECRET.repeat(8192));
    let filled = |bytes: &[u8]| {
        let clone = machine_with(&blank);
        let pool = open(&clone, &config);
        write(&pool, "file", bytes);
        pool.close().unwrap();
        clone
    };
    let (genuine, of_a_clone) =
        (filled(&bytes), stored(&filled(&vec![7; bytes.len()]), "/shards/").remove(0));
    let changes: [Change<u8>; 4] = [
        &|shard| shard[PAGE..PAGE + 2 * BLOCK].rotate_left(BLOCK),
        &|shard| shard.clone_from(&of_a_clone),
        &|shard| shard.truncate(PAGE + BLOCK),
        &|shard| shard[PAGE] ^= 1,
    ];
    for (change, drives) in changes.into_iter().flat_map(|change| [(change, 1), (change, 2)]) {
        let machine = machine_with(&genuine.lock());
        for bay in &mut machine.lock().bays[..drives] {
            let shard = bay.drive.file_paths().into_iter().find(|path| path.contains("/shards/")).unwrap();
            bay.drive.tamper(&shard, change);
        }
        let expected = if drives == 1 { Ok(bytes.clone()) } else { Err(Errno::IO) };
        assert!(read(&open(&machine, &config), "file") == expected);
    }
}

/// Gives one record of the newest journal file another payload, with right checksums for it and all that
/// follow, as anybody can. `change` gets every payload.
fn forge(
    genuine: &SimulatedMachine,
    pool: &Pool,
    drives: usize,
    change: &dyn Fn(&mut Vec<Vec<u8>>),
) -> SimulatedMachine {
    let (machine, file) = (
        machine_with(&genuine.lock()),
        pool.meta.with_journal(|journal| journal.history.files.last().unwrap().first),
    );
    for bay in &mut machine.lock().bays[..drives] {
        let path = bay.drive.newest_journal_file();
        bay.drive.tamper(&path, |bytes| {
            let records: Vec<Record> = record::scan(POOL, file, bytes).collect();
            let mut payloads = records.iter().map(|record| record.payload.to_vec()).collect();
            change(&mut payloads);
            let (mut forged, mut previous) = (Vec::new(), records[0].header.previous);
            for (record, payload) in records.iter().zip(payloads) {
                let header = record::Header { previous, ..record.header };
                let (encoded, checksum) = record::encode(POOL, file, forged.len() as u64, &header, &payload);
                forged.extend(encoded);
                previous = checksum;
            }
            *bytes = forged;
        });
    }
    machine
}

#[test]
fn swapped_replayed_cut_and_stripped_records_are_refused() {
    let (machine, config) = encrypted("mirror-3", 3);
    let pool = open(&machine, &config);
    ["a", "b", "c"].into_iter().for_each(|name| _ = write(&pool, name, SECRET));
    let strip = |payloads: &mut Vec<Vec<u8>>| {
        let opening = Opening::decode(&payloads[0]).unwrap();
        payloads.fill(Vec::new());
        payloads[0] = Opening { slots: Vec::new(), seal: Vec::new(), ..opening }.encode();
    };
    let changes: [Change<Vec<u8>>; 6] = [
        &|payloads| payloads.last_chunk_mut::<2>().unwrap().reverse(),
        &|payloads| *payloads.last_mut().unwrap() = payloads[payloads.len() - 2].clone(),
        &|payloads| payloads.last_mut().unwrap().truncate(60),
        &|payloads| payloads.last_mut().unwrap().clear(),
        &|payloads| {
            payloads[0] = Opening { live_bytes: 1, ..Opening::decode(&payloads[0]).unwrap() }.encode()
        },
        &strip,
    ];
    assert_eq!(read(&open(&forge(&machine, &pool, 3, &|_| ()), &config), "c"), Ok(SECRET.into()));
    for (number, change) in changes.into_iter().enumerate() {
        let forged = forge(&machine, &pool, 3, change);
        let before = writes(&forged);
        assert!(matches!(open_at_home(&forged, &config, Arc::default()), Err(Error::Locked(_))), "{number}");
        assert_eq!(writes(&forged), before);
        // The other disks have the genuine records.
        let reopened = open(&forge(&machine, &pool, 1, change), &config);
        assert!(["a", "b", "c"].iter().all(|name| read(&reopened, name) == Ok(SECRET.into())), "{number}");
    }
}

#[test]
fn a_wrong_key_a_missing_one_and_one_for_a_plain_pool_change_nothing() {
    let ((sealed, config), (plain, plain_config)) = (encrypted("rs-2-1", 3), pool_of("rs-2-1", 3, 16 << 20));
    write(&open(&sealed, &config), "file", SECRET);
    for (machine, config, message) in [
        (&sealed, with_key(&config, 1), "wrong key"),
        (&sealed, plain_config.clone(), "the pool is encrypted"),
        (&plain, with_key(&plain_config, 0), "the pool is not encrypted"),
    ] {
        let before = writes(machine);
        let Err(Error::Locked(lockout)) = open_at_home(machine, &config, Arc::default()) else {
            panic!("{message}")
        };
        assert!(lockout.reason.contains(message), "{lockout}");
        assert_eq!(writes(machine), before);
    }
}

#[test]
fn encrypting_and_decrypting_resume_after_a_power_cut_at_any_write() {
    let (machine, plain) = pool_of("rs-2-1", 3, 16 << 20);
    let (sealed, lenient, bytes) = (with_key(&plain, 0), either_way(&plain), SECRET.repeat(500));
    write(&open(&machine, &plain), "SECRET", &bytes);
    for goal in [&sealed, &plain] {
        let (before, is_wanted) = (machine.lock().clone(), goal.encryption.is_some());
        for writes in (0..).step_by(3) {
            *machine.lock() = before.clone();
            let pool = open(&machine, &lenient);
            let has_ended = ends_within(&machine, writes, || apply(&pool, goal).unwrap());
            let mut rng = fastrand::Rng::with_seed(writes.into());
            machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut rng));
            let pool = open(&machine, &lenient);
            assert!(
                !is_wanted || !pool.status().encrypted || !shows_secret(&machine),
                "status flatters after {writes}"
            );
            assert!(read(&pool, "SECRET") == Ok(bytes.clone()));
            apply(&pool, goal).unwrap();
            pool.close().unwrap();
            let pool = open(&machine, goal);
            assert_eq!(
                (pool.status().encrypted, shows_secret(&machine)),
                (is_wanted, !is_wanted),
                "{writes}"
            );
            assert!(read(&pool, "SECRET") == Ok(bytes.clone()));
            if has_ended {
                break;
            }
        }
    }
}

#[test]
fn a_pool_is_not_called_encrypted_while_an_absent_disk_has_plain_text() {
    let (machine, plain) = pool_of("rs-2-2", 4, 16 << 20);
    write(&open(&machine, &plain), "SECRET", &SECRET.repeat(500));
    machine.lock().bays[3].is_mounted = false;
    let (pool, sealed) = (open(&machine, &plain), with_key(&plain, 0));
    assert!(matches!(apply(&pool, &sealed), Err(Error::Refused(_))));
    let status = jobs::status(&Runner::new(&pool));
    assert!(
        !status.encrypted && status.warnings.iter().any(|warning| warning.contains("still being encrypted"))
    );
    pool.close().unwrap();

    machine.lock().bays[3].is_mounted = true;
    let pool = open(&machine, &sealed);
    pool.adopt_disks();
    apply(&pool, &sealed).unwrap();
    assert!(pool.status().encrypted && !shows_secret(&machine));
}

#[test]
fn a_nearly_full_pool_is_encrypted_in_place() {
    let (machine, plain) = pool_of("rs-2-1", 3, 3 << 20);
    let (pool, bytes) = (open(&machine, &plain), SECRET.repeat(10_000));
    let mut names = Vec::new();
    loop {
        let (name, new) =
            (format!("SECRET{}", names.len()), NewNode { mode: libc::S_IFREG, ..NewNode::default() });
        let file = pool.fs.create(ROOT, Some(name.as_bytes()), new);
        if file.and_then(|file| pool.fs.write(file.ino, 0, &bytes, Privileges::Keep)).is_err() {
            break;
        }
        pool.fs.sync().unwrap();
        names.push(name);
    }
    assert!(names.len() > 30);
    apply(&pool, &with_key(&plain, 0)).unwrap();
    assert!(pool.status().encrypted && !shows_secret(&machine));
    assert!(names.iter().all(|name| read(&pool, name) == Ok(bytes.clone())));
}

#[test]
fn a_change_of_keys_that_is_cut_short_leaves_a_key_that_opens_the_pool() {
    let (machine, config) = encrypted("mirror-2", 2);
    let pool = open(&machine, &config);
    write(&pool, "file", SECRET);
    change_keys(&pool, KeyChange::Add, &[key(0), key(1)]).unwrap();
    let before = machine.lock().clone();
    let (shards, second) = (stored(&machine, "/shards/"), with_key(&config, 1));
    for writes in (0..).step_by(2) {
        let machine = machine_with(&before);
        let pool = open(&machine, &second);
        let has_ended =
            ends_within(&machine, writes, || drop(change_keys(&pool, KeyChange::Rotate, &[key(1)]).unwrap()));
        let mut rng = fastrand::Rng::with_seed(writes.into());
        machine.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut rng));
        assert_eq!(read(&open(&machine, &second), "file"), Ok(SECRET.into()));
        assert!(stored(&machine, "/shards/") == shards, "data was rewritten");
        if has_ended {
            return assert!(matches!(open_at_home(&machine, &config, Arc::default()), Err(Error::Locked(_))));
        }
    }
}

#[test]
fn repair_finds_a_segments_secret_in_its_shards_headers() {
    let (machine, config) = encrypted("mirror-2", 2);
    let pool = open(&machine, &config);
    let ino = write(&pool, "file", b"");
    let file = pool.meta.with_journal(|journal| *journal.history.files.last().unwrap());
    // One commit has the segment's record, and the next gives the same bytes to another file.
    pool.fs.write(ino, 0, &SECRET.repeat(1000), Privileges::Keep).unwrap();
    pool.fs.sync().unwrap();
    let copy = pool
        .fs
        .create(ROOT, Some(b"copy"), NewNode { mode: libc::S_IFREG, ..NewNode::default() })
        .unwrap()
        .ino;
    pool.fs.copy_range((ino, 0), (copy, 0), 6000).unwrap();
    pool.fs.sync().unwrap();
    write(&pool, "later", b"");
    for bay in &mut machine.lock().bays {
        let newest = bay.drive.newest_journal_file();
        bay.drive.tamper(&newest, |bytes| bytes[file.len as usize..][..PAGE].fill(0));
    }
    let host = || Host { machine: Arc::new(machine.clone()), home: Arc::<MemoryHome>::default() };
    let report = Repair::plan(&|options| Pool::open_on(&host(), &config, options)).unwrap().carry_out(false);
    assert_eq!(report.unwrap().lost_commits, 1);
    assert!(read(&open(&machine, &config), "copy") == Ok(SECRET.repeat(1000)));
    assert!(!shows_secret(&machine));
}

/// Puts a journal file on a drive, beside those that it has.
fn plant(drive: &mut Drive, first: CommitId, bytes: &[u8]) {
    let newest = drive.newest_journal_file();
    let path = format!("{}/{}", newest.rsplit_once('/').unwrap().0, first.file_name());
    drive.create(&path).unwrap();
    drive.append(&path, 0, bytes).unwrap();
    drive.flush();
}

/// A lost opening is no gap, and needs no key to fake: any file of the right name stands for one.
#[test]
fn a_batch_that_is_cut_out_cannot_pass_for_a_lost_opening() {
    let (machine, config) = encrypted("mirror-2", 2);
    let pool = open(&machine, &config);
    let history = || pool.meta.with_journal(|journal| journal.history.clone());
    write(&pool, "removed", b"");
    let kept_bytes = history().files.last().unwrap().len as usize;
    pool.fs.remove(ROOT, b"removed", false).unwrap();
    pool.fs.sync().unwrap();
    let (removal, older) = (history().head, machine.lock().bays[0].drive.newest_journal_file());
    pool.meta.with_journal(|journal| journal.roll(&*pool.store.segments.shape())).unwrap();
    write(&pool, "later", b"");

    for is_cut in [false, true] {
        let machine = machine_with(&machine.lock());
        for bay in &mut machine.lock().bays {
            let newest = bay.drive.newest_journal_file();
            bay.drive.tamper(&newest, |bytes| bytes[..PAGE].fill(0));
            if is_cut {
                let name = older.rsplit_once('/').unwrap().1;
                let older = bay.drive.file_paths().into_iter().find(|path| path.ends_with(name)).unwrap();
                bay.drive.tamper(&older, |bytes| bytes.truncate(kept_bytes));
                plant(&mut bay.drive, removal, &[1; PAGE]);
            }
        }
        let pool = open(&machine, &config);
        assert_eq!(read(&pool, "later"), Ok(Vec::new()));
        assert_eq!(pool.status().writable, !is_cut, "removed: {:?}", read(&pool, "removed"));
    }
}

/// Whoever had a key before a rotation has the old master key, and the old slot of a key that was kept.
#[test]
fn a_master_key_that_was_replaced_cannot_carry_the_history_on() {
    let (machine, config) = encrypted("mirror-3", 3);
    let pool = open(&machine, &config);
    write(&pool, "file", b"");
    let old = pool.meta.with_journal(|journal| journal.history.clone());
    let mut old_keys = Vec::new();
    for file in &old.files {
        let (records, bytes) =
            (old.records(POOL, file.first), stored(&machine, &file.first.file_name()).remove(0));
        for record in records.scan(&bytes).filter(|record| record.offset > 0) {
            old_keys.extend_from_slice(&records.batch(&record).unwrap());
        }
    }
    change_keys(&pool, KeyChange::Rotate, &[key(0)]).unwrap();
    write(&pool, "later", SECRET);
    let now = pool.meta.with_journal(|journal| journal.history.clone());

    let (old, own) = (old.sealing.unwrap(), Sealing::begin(POOL, 0, &key(1), None, system_random));
    let master_of = |sealing: &Sealing, number| sealing.slots()[0].open(&key(number), &POOL.0).unwrap();
    let (slots, old_seal) = old.opening_fields();
    // The old master key may also be used just to bring in another.
    let list = [&[0; 8][..], master_of(&own, 1).bytes()].concat();
    let list = seal_envelope(&master_of(&old, 0), ("masters", &POOL.0), &[1; 32], &list);
    let own_seal = meta::encode(&(Stage::Encrypted, 0u64, 0u64, list, [0u8; 32]));
    let journal_file = |first: CommitId, sealing: &Sealing, seal: Vec<u8>| {
        let (mut epochs, features) = (now.epochs.clone(), now.features.clone());
        epochs.extend((first.epoch > now.head.epoch).then_some(first));
        let opening = Opening { epochs, features, slots: slots.clone(), seal, ..Opening::default() };
        let records = Records { pool: POOL, file: first, sealing: Some(sealing) };
        let header = record::Header { id: first, previous: now.head_checksum, settled: now.head };
        let (mut bytes, previous) = records.encode(0, &header, &opening.encode());
        let id = CommitId { sequence: first.sequence + 1, ..first };
        let header = record::Header { id, previous, settled: first };
        bytes.extend(records.encode(bytes.len() as u64, &header, &old_keys).0);
        bytes
    };
    for bay in 0..3 {
        let (forged, file) = (machine_with(&machine.lock()), now.files.last().unwrap().first);
        let newest = forged.lock().bays[bay].drive.newest_journal_file();
        forged.lock().bays[bay]
            .drive
            .tamper(&newest, |bytes| *bytes = journal_file(file, &old, old_seal.clone()));
        assert_eq!(read(&open(&forged, &config), "later"), Ok(SECRET.into()), "{bay}");
    }
    let next = CommitId { epoch: now.head.epoch + 1, sequence: now.head.sequence + 1, nonce: 7 };
    for bytes in [journal_file(next, &old, old_seal), journal_file(next, &own, own_seal)] {
        let forged = machine_with(&machine.lock());
        plant(&mut forged.lock().bays[0].drive, next, &bytes);
        let before = writes(&forged);
        match open_at_home(&forged, &config, Arc::default()) {
            Err(Error::Locked(lockout)) => assert!(lockout.reason.contains("altered"), "{lockout}"),
            other => panic!("{:?}", other.map(|pool| (pool.status().writable, read(&pool, "later")))),
        }
        assert_eq!(writes(&forged), before);
        forged.lock().bays[0].is_mounted = false;
        assert_eq!(read(&open(&forged, &config), "later"), Ok(SECRET.into()));
    }
}

#[test]
fn a_disk_that_misses_changes_of_keys_comes_back_and_forgets_the_old_ones() {
    let (machine, config) = encrypted("mirror-3", 3);
    write(&open(&machine, &config), "file", SECRET);
    machine.lock().bays[2].is_mounted = false;
    let pool = open(&machine, &config);
    change_keys(&pool, KeyChange::Add, &[key(0), key(1)]).unwrap();
    let (before, second) = (machine.lock().clone(), with_key(&config, 1));
    for keys in [&[key(1)][..], &[key(1), key(0)]] {
        let machine = machine_with(&before);
        let pool = open(&machine, &second);
        let warnings = change_keys(&pool, KeyChange::Rotate, keys).unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].contains("is away"), "{warnings:?}");
        pool.close().unwrap();
        machine.lock().bays[2].is_mounted = true;
        // The disk that was away has only the first key.
        let with_first = open_at_home(&machine_with(&machine.lock()), &config, Arc::default());
        assert_eq!(with_first.is_ok_and(|pool| pool.status().writable), keys.len() == 2);
        open(&machine, &second).close().unwrap();
        machine.lock().bays[..2].iter_mut().for_each(|bay| bay.is_mounted = false);
        assert_eq!(read(&open(&machine, &second), "file"), Ok(SECRET.into()));
        assert_eq!(open_at_home(&machine, &config, Arc::default()).is_ok(), keys.len() == 2);
    }
}

#[test]
fn repair_believes_a_plain_header_only_of_a_segment_from_before_encrypting_began() {
    let sealing = Sealing::begin(POOL, 5, &key(0), None, system_random);
    let is_believed =
        |epoch: u64| sealing.recover_segment_secret([epoch << 32 | 1, 2, 4096, 1], &[]).is_some();
    assert_eq!([4, 5, 6].map(is_believed), [true, false, false]);
}

#[test]
fn encrypting_a_pool_leaves_no_plain_text_on_its_tier_or_in_its_cache() {
    let (machine, paths) = drives(5);
    let code = format!("preset = 'rs-2-1'\n[fast]\ndisks = {:?}", &paths[3..]);
    let plain = configure(Path::new("/nowhere"), &code, &[("a", &paths[..3], "")]);
    pool::init_on(Arc::new(machine.clone()), &plain, POOL).unwrap();
    let (pool, bytes) = (open(&machine, &plain), SECRET.repeat(5000));
    write(&pool, "moved", &bytes);
    jobs::flush(&Runner::new(&pool), &Progress::default()).unwrap();
    assert!(read(&pool, "moved") == Ok(bytes.clone()));
    write(&pool, "SECRET", &bytes);
    assert!(shows_secret_in(&machine, "/cache/"));
    // A large cache takes long to load, and until then has files that it does not know of.
    for bay in &mut machine.lock().bays[3..] {
        if let Some(known) = bay.drive.file_paths().into_iter().find(|path| path.contains("/cache/")) {
            let unknown = format!("{}/00000fff", known.rsplit_once('/').unwrap().0);
            bay.drive.create(&unknown).unwrap();
            bay.drive.append(&unknown, 0, SECRET).unwrap();
            bay.drive.flush();
        }
    }
    apply(&pool, &with_key(&plain, 0)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let after_a_power_cut = machine_with(&machine.lock());
    after_a_power_cut.lock().bays.iter_mut().for_each(|bay| bay.drive.lose_power(&mut rng));
    assert!(
        pool.status().encrypted && !shows_secret(&machine) && !shows_secret_in(&after_a_power_cut, "/cache/")
    );
    assert!(["moved", "SECRET"].iter().all(|name| read(&pool, name) == Ok(bytes.clone())));
}

#[test]
fn a_process_that_has_read_a_key_leaves_no_core_dump() {
    key(0);
    assert_eq!(dumpable_behavior().unwrap(), DumpableBehavior::NotDumpable);
}

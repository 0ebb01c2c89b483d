//! The body of the fuzz target for streams. It takes any bytes, as they are and as edits to a real stream that
//! then gets valid checksums. The pool must come out as a whole tree, and unchanged if it refuses the stream.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use stratusfs::config::{self, Config};
use stratusfs::disk::PoolId;
use stratusfs::fs::{Allocation, NewNode, Privileges, RenameMode, XattrMode};
use stratusfs::jobs::Runner;
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::snapshot::{self, NewSnapshot};
use stratusfs::jobs::transfer::stream::Reader;
use stratusfs::jobs::transfer::{self, SendRequest};
use stratusfs::meta;
use stratusfs::meta::records::ROOT;
use stratusfs::pool::{Pool, init_on};

use crate::machine::{Hardware, SimulatedMachine};
use crate::parsers::{open, splice, take_byte};
use crate::portrait::{Portrait, portrait};

/// A stream around these records, made as `docs/format.md` says.
pub fn sealed(records: &[Vec<u8>]) -> Vec<u8> {
    let (mut stream, mut sum) = (b"STRATSN1".to_vec(), blake3::hash(b"STRATSN1"));
    for payload in records {
        sum = blake3::keyed_hash(sum.as_bytes(), payload);
        stream.extend([&(payload.len() as u32).to_le_bytes(), &payload[..], sum.as_bytes()].concat());
    }
    stream
}

pub fn stream_of(pool: &Arc<Pool>, name: &str, base: Option<&str>, token: Option<String>) -> Vec<u8> {
    let (request, mut stream) =
        (SendRequest { name: name.into(), base: base.map(Into::into), token }, Vec::new());
    transfer::send(&Runner::new(pool), &request, &mut stream, &Progress::default()).unwrap();
    stream
}

pub fn receive(pool: &Arc<Pool>, mut stream: &[u8]) -> stratusfs::pool::Result<()> {
    transfer::receive(&Runner::new(pool), &mut stream, &Progress::default()).map(drop)
}

/// A receiver that has a base, and the records of a stream that has every kind of them.
struct Specimen {
    hardware: Hardware,
    config: Config,
    base: Portrait,
    records: Vec<Vec<u8>>,
}

fn new_pool(id: u8) -> (SimulatedMachine, Config, Arc<Pool>) {
    let machine = SimulatedMachine::default();
    let disks: Vec<_> = (0..2).map(|_| machine.lock().add_drive(4 << 20)).collect();
    let text = format!(
        "name = 'p'\nmountpoint = '/m'\nstate_dir = '/s'\ncode.preset = 'mirror-2'\n[[cloud]]\nname = 'c'\ndisks = {disks:?}"
    );
    let config = config::parse(&text, Path::new("/p.toml")).unwrap();
    init_on(Arc::new(machine.clone()), &config, PoolId([id; 16])).unwrap();
    let pool = open(&machine, &config, false).unwrap();
    (machine, config, pool)
}

static SPECIMEN: LazyLock<Specimen> = LazyLock::new(|| {
    fastrand::seed(1);
    let ((.., sender), (machine, config, receiver)) = (new_pool(1), new_pool(2));
    let fs = &sender.fs;
    let create = |directory, name: &[u8], mode, target| {
        fs.create(directory, Some(name), NewNode { mode, target, ..NewNode::default() }).unwrap().ino
    };
    let take = |name: &str, identity| {
        snapshot::create(&sender, NewSnapshot { identity, ..NewSnapshot::now(Some(name)).unwrap() }).unwrap()
    };
    let outer = create(ROOT, b"a", libc::S_IFDIR, b"");
    let inner = create(outer, b"b", libc::S_IFDIR, b"");
    let [old, _] = [b"c", b"d"].map(|name| create(inner, name, libc::S_IFREG, b""));
    fs.write(old, 0, &[7; 60], Privileges::Keep).unwrap();
    take("1", [1; 16]);
    fs.rename((outer, b"b"), (ROOT, b"b"), RenameMode::Replace).unwrap();
    fs.rename((ROOT, b"a"), (inner, b"a"), RenameMode::Replace).unwrap();
    fs.remove(inner, b"d", false).unwrap();
    create(create(outer, b"e", libc::S_IFDIR, b""), b"f", libc::S_IFLNK, b"../c");
    let new = create(ROOT, b"g", libc::S_IFREG, b"");
    fs.link(new, outer, b"h").unwrap();
    fs.write(new, 0, &[8; 9], Privileges::Keep).unwrap();
    fs.copy_range((new, 0), (new, 20), 9).and_then(|_| fs.copy_range((old, 5), (new, 40), 9)).unwrap();
    fs.allocate(old, 30, 9, Allocation { clear: true, keep_size: true }).unwrap();
    fs.set_xattr(new, b"user.a", b"b", XattrMode::Either, |_| true).unwrap();
    take("2", [2; 16]);

    receive(&receiver, &stream_of(&sender, "1", None, None)).unwrap();
    let base = portrait(&receiver.fs, ROOT);
    receiver.close().unwrap();
    let stream = stream_of(&sender, "2", Some("1"), None);
    let mut rest = &stream[..];
    let mut reader = Reader::start(&mut rest).unwrap();
    let next = || reader.next_record().ok().map(|(record, data)| [&meta::encode(&record), data].concat());
    let (records, hardware) = (std::iter::from_fn(next).collect(), machine.lock().clone());
    Specimen { hardware, config, base, records }
});

fn forge(mut input: &[u8]) -> Vec<u8> {
    let mut records = SPECIMEN.records.clone();
    while !input.is_empty() && !records.is_empty() {
        let (at, choice) = (take_byte(&mut input) % records.len(), take_byte(&mut input));
        match choice % 8 {
            0 => _ = records.remove(at),
            1 => records.insert(choice / 8 % records.len(), records[at].clone()),
            2 => records[at] = splice(&records[at], &mut input),
            // Most numbers take one byte, so this leaves a record that can be read.
            _ => {
                let place = take_byte(&mut input) % records[at].len().max(1);
                records[at].get_mut(place).into_iter().for_each(|byte| *byte = choice as u8 / 8);
            }
        }
    }
    sealed(&records)
}

/// Returns the error, if the pool refused the forged stream.
pub fn stream(input: &[u8]) -> Option<String> {
    let Specimen { hardware, config, base, .. } = &*SPECIMEN;
    fastrand::seed(2);
    let machine = SimulatedMachine::default();
    *machine.lock() = hardware.clone();
    let pool = open(&machine, config, false).unwrap();
    for raw in [input, &[b"STRATSN1", input].concat(), &sealed(&[input.to_vec()])] {
        assert!(receive(&pool, raw).is_err());
    }
    let refusal = receive(&pool, &forge(input)).err().map(|error| error.to_string());
    let (live, snapshots) = (portrait(&pool.fs, ROOT), pool.fs.snapshots.all().unwrap());
    assert_eq!(snapshots.len(), if refusal.is_some() { 1 } else { 2 }, "after {refusal:?}");
    assert_eq!(portrait(&pool.fs, snapshots[0].root()), *base);
    assert_eq!(portrait(&pool.fs, snapshots[snapshots.len() - 1].root()), live);
    assert!(!pool.fs.transitions.is_unfinished());
    assert!(refusal.iter().all(|text| !text.contains(|c: char| c.is_control() && c != '\n')));
    pool.close().unwrap();
    refusal
}

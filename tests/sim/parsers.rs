//! The bodies of the fuzz targets. Each takes any bytes, as they are and with a valid checksum put
//! on them, and must neither panic nor take much memory.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use stratusfs::config::{self, Config};
use stratusfs::disk::PoolId;
use stratusfs::disk::label::{self, Label};
use stratusfs::fs::{Filesystem, NewNode, Privileges, Seek, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::journal::history::History;
use stratusfs::meta::journal::record::{self, CommitId, Header, Opening};
use stratusfs::meta::records::ROOT;
use stratusfs::meta::{self, frames, key};
use stratusfs::pool::{Host, OpenOptions, Pool, init_on};
use stratusfs::store::shard::{ShardHeader, ShardName};

use crate::machine::{Hardware, SimulatedMachine};

const POOL: PoolId = PoolId([7; 16]);

fn sealed(magic: &[u8], body: &[u8]) -> Vec<u8> {
    [magic, blake3::hash(body).as_bytes(), body].concat()
}

pub fn label(input: &[u8]) {
    if let Some((pool, disk)) = str::from_utf8(input).ok().and_then(label::parse_folder_name) {
        assert_eq!(label::folder_name(pool, disk).as_bytes(), input);
    }
    for bytes in [input, &sealed(b"STRATLBL", input)] {
        match Label::decode(bytes) {
            Ok(label) => assert_eq!(Label::decode(&label.encode()), Ok(label)),
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    }
}

pub fn shard_header(input: &[u8]) {
    if let Some(name) = str::from_utf8(input).ok().and_then(ShardName::parse) {
        assert_eq!(name.path().as_bytes(), [b"shards/", input].concat());
    }
    for header in [input, &sealed(b"STRATSHD", input)].into_iter().filter_map(ShardHeader::decode) {
        let again = ShardHeader::decode(&header.clone().encode()).expect("a header that was written is read");
        assert!(header.code_name.starts_with(&again.code_name));
        assert_eq!(again, ShardHeader { code_name: again.code_name.clone(), ..header });
    }
}

/// A small pool that has records of every type.
struct Specimen {
    hardware: Hardware,
    config: Config,
    history: History,
    records: Vec<(Vec<u8>, Vec<u8>)>,
}

pub fn open(machine: &SimulatedMachine, config: &Config, force: bool) -> stratusfs::pool::Result<Arc<Pool>> {
    let host = Host { machine: Arc::new(machine.clone()), home: Arc::new(MemoryHome::default()) };
    Pool::open_on(&host, config, OpenOptions { read_only: false, force })
}

static SPECIMEN: LazyLock<Specimen> = LazyLock::new(|| {
    fastrand::seed(1);
    let machine = SimulatedMachine::default();
    let disks: Vec<_> = (0..3).map(|_| machine.lock().add_drive(4 << 20)).collect();
    let text = format!(
        "name = 'p'\nmountpoint = '/m'\nstate_dir = '/s'\ncompression = 'zstd'\ncode.preset = 'rs-2-1'\n[[cloud]]\nname = 'c'\ndisks = {disks:?}"
    );
    let config = config::parse(&text, Path::new("/p.toml")).unwrap();
    init_on(Arc::new(machine.clone()), &config, POOL).unwrap();
    let pool = open(&machine, &config, false).unwrap();
    let create = |directory, name: Option<&[u8]>, mode, target| {
        pool.fs.create(directory, name, NewNode { mode, target, ..NewNode::default() }).unwrap().ino
    };
    let folder = create(ROOT, Some(b"folder"), libc::S_IFDIR | 0o755, b"");
    create(ROOT, Some(b"link"), libc::S_IFLNK | 0o777, b"folder/file");
    for name in [Some(&b"file"[..]), None] {
        let file = create(folder, name, libc::S_IFREG | 0o644, b"");
        pool.fs.write(file, 100, &[7; 9000], Privileges::Keep).unwrap();
        pool.fs.set_xattr(file, b"user.a", b"b", XattrMode::Either, |_| true).unwrap();
    }
    jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap();
    pool.checkpoint().unwrap();
    let records = pool.meta.read(|view| view.scan_bytes(vec![0]..key::END.to_vec(), false).collect());
    let history = pool.meta.with_journal(|journal| journal.history.clone());
    let hardware = machine.lock().clone();
    Specimen { hardware, config, history, records: meta::Result::unwrap(records) }
});

pub fn take_byte(input: &mut &[u8]) -> usize {
    input.split_off_first().map_or(0, |byte| usize::from(*byte))
}

/// Replaces a stretch of sound bytes, so that most of their structure survives.
pub fn splice(sound: &[u8], input: &mut &[u8]) -> Vec<u8> {
    let start = take_byte(input) % (sound.len() + 1);
    let end = (start + take_byte(input) % 12).min(sound.len());
    let len = (take_byte(input) % 32).min(input.len());
    [&sound[..start], input.split_off(..len).unwrap_or_default(), &sound[end..]].concat()
}

fn forge_batch(mut input: &[u8]) -> Vec<u8> {
    let mut batch = Vec::new();
    while !input.is_empty() {
        let (key, value) = &SPECIMEN.records[take_byte(&mut input) % SPECIMEN.records.len()];
        match take_byte(&mut input) % 8 {
            0 => record::push_change(&mut batch, (key, None)),
            1 => record::push_change(&mut batch, (&splice(key, &mut input), Some(value))),
            _ => record::push_change(&mut batch, (key, Some(&splice(value, &mut input)))),
        }
    }
    batch
}

/// Tells whether a pool opened with the forged record at the end of its journal.
pub fn journal(mut input: &[u8]) -> bool {
    let Specimen { hardware, config, history, .. } = &*SPECIMEN;
    fastrand::seed(2);
    let last = *history.files.last().unwrap();
    assert_eq!(record::scan(POOL, last.first, &[b"STRATJNL", input].concat()).count(), 0);

    let choice = take_byte(&mut input);
    let id = CommitId { sequence: history.head.sequence + 1, ..history.head };
    let mut header = Header { id, previous: history.head_checksum, settled: history.head };
    if choice & 0x18 == 0x18 {
        let ids = splice(&meta::encode(&(header.id, header.settled)), &mut input);
        (header.id, header.settled) = meta::decode(&ids).unwrap_or_default();
    }
    let (file, offset, payload) = match choice % 8 {
        0 => (last.first, last.len, input.to_vec()),
        1 => (header.id, 0, input.to_vec()),
        2 => {
            let History { epochs, files, live_bytes, .. } = history.clone();
            (
                header.id,
                0,
                splice(&Opening { epochs, files, live_bytes, ..Opening::default() }.encode(), &mut input),
            )
        }
        _ => (last.first, last.len, forge_batch(input)),
    };
    let (bytes, _) = record::encode(POOL, file, offset, &header, &payload);
    let machine = SimulatedMachine::default();
    *machine.lock() = hardware.clone();
    for bay in &mut machine.lock().bays {
        let path = format!("{}/{}", bay.drive.list("").unwrap()[0], file.file_path());
        if offset == 0 {
            bay.drive.create(&path).unwrap();
        }
        bay.drive.append(&path, offset, &bytes).unwrap();
    }
    open(&machine, config, choice & 0x80 != 0).map(|pool| exercise(&pool)).is_ok()
}

/// Tells whether the forged table of frames was well formed. A pool is then made to read and move bytes by it.
pub fn frame_table(mut input: &[u8]) -> bool {
    let (key, sound) = SPECIMEN.records.iter().find(|(key, _)| key::Table::Frames.has(key)).unwrap();
    let (key, value) = match take_byte(&mut input) % 4 {
        0 => (key.clone(), input.to_vec()),
        1 => (splice(key, &mut input), splice(sound, &mut input)),
        _ => (key.clone(), splice(sound, &mut input)),
    };
    let parsed = frames::parse(&key, &value);
    for frame in parsed.iter().flatten().filter(|frame| !frame.is_raw()) {
        assert!(frame.stored_bytes() < frame.logical_bytes() && frame.logical_bytes() <= 32 << 10);
    }
    let mut batch = vec![0];
    record::push_change(&mut batch, (&key, Some(&value)));
    journal(&batch) && parsed.is_ok()
}

/// Errors are expected here; only a panic, a hang or a huge allocation is a fault.
fn exercise(pool: &Arc<Pool>) {
    let (fs, progress): (&Filesystem, _) = (&pool.fs, Progress::default());
    let _ = (pool.status(), fs.usage(), jobs::damaged(&Runner::new(pool), &Progress::default()));
    for ino in ROOT..=5 {
        let _ = (fs.entries(ino).count(), fs.read_link(ino), fs.list_xattrs(ino), fs.lookup(ino, b".."));
        let _ = (
            fs.read(ino, 0, 1 << 16),
            fs.seek(ino, 200, Seek::Hole),
            fs.copy_range((ino, 0), (ino, 10_000), 500),
        );
        let _ = fs.write(ino, 5000, &[1; 100], Privileges::Drop);
        let _ = fs.create(ino, Some(b"new"), NewNode { mode: libc::S_IFREG, ..NewNode::default() });
    }
    let _ = (
        jobs::heal(&Runner::new(pool), &progress),
        jobs::gc(&Runner::new(pool), &progress),
        fs.remove(2, b"file", false),
        pool.close(),
    );
}

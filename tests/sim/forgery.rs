//! The fuzz targets on seeded input, and `extract` on a pool whose entries have been forged.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use stratusfs::disk::label::Label;
use stratusfs::disk::{DiskId, PoolId};
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::jobs::extract;
use stratusfs::meta::key::Table;
use stratusfs::meta::records::{Entry, ROOT};
use stratusfs::pool::{OpenOptions, Pool, init};
use stratusfs::store::shard::{ShardHeader, ShardName};
use stratusfs::{config, meta};

use crate::{parsers, stream_parser};

/// Small numbers and the ends of the range are what lengths and varints go wrong on.
fn awkward_byte(rng: &mut Rng) -> u8 {
    [0, 1, rng.u8(..12), 0xff, rng.u8(..), rng.u8(..)][rng.usize(..6)]
}

#[test]
fn labels_and_shard_headers_survive_any_bytes() {
    let (mut rng, pool) = (Rng::with_seed(1), PoolId([1; 16]));
    let name = ShardName { segment: 1 << 32, node: 2, generation: 0 };
    let header = ShardHeader {
        pool,
        name,
        salt: 3,
        cell_bytes: 4096,
        code: 0,
        code_name: "rs".into(),
        envelope: Vec::new(),
    };
    let bodies = [meta::encode(&Label::new(pool, DiskId(4), "tank")), meta::encode(&header)];
    for _ in 0..5000 {
        let mut input = bodies[rng.usize(..2)].clone();
        let at = rng.usize(..input.len());
        let end = rng.usize(at..input.len().min(at + 3));
        input.splice(at..end, (0..rng.u8(..4)).map(|_| awkward_byte(&mut rng)));
        parsers::label(&input);
        parsers::shard_header(&input);
    }
}

#[test]
fn a_pool_survives_any_journal_record() {
    let mut rng = Rng::with_seed(2);
    let mut input = || (0..rng.u8(..24)).map(|_| awkward_byte(&mut rng)).collect::<Vec<_>>();
    let opened = (0..600).filter(|_| parsers::journal(&input())).count();
    assert!((60..540).contains(&opened), "{opened} of 600 pools opened, so one outcome is hardly tested");
}

#[test]
fn a_pool_survives_any_stream() {
    assert_eq!(stream_parser::stream(&[]), None);
    let mut rng = Rng::with_seed(3);
    let mut input = || (0..rng.u8(2..8)).map(|_| rng.u8(..)).collect::<Vec<_>>();
    let refusals: Vec<_> = (0..600).filter_map(|_| stream_parser::stream(&input())).collect();
    assert!((60..540).contains(&refusals.len()), "{} of 600 were refused", refusals.len());
    let flaws: BTreeSet<_> = refusals.iter().filter(|text| text.contains("not a possible one")).collect();
    assert!(flaws.len() >= 12, "the checks are hardly tested: {flaws:#?}");
}

#[test]
fn a_pool_survives_any_table_of_frames() {
    let mut rng = Rng::with_seed(3);
    let mut input = || (0..rng.u8(4..12)).map(|_| awkward_byte(&mut rng)).collect::<Vec<_>>();
    let well_formed = (0..400).filter(|_| parsers::frame_table(&input())).count();
    assert!((20..380).contains(&well_formed), "{well_formed} of 400 were, so one outcome is hardly tested");
}

/// Every path below `folder`, with all that a stray call could have changed.
fn census(folder: &Path) -> Vec<(PathBuf, [i64; 5])> {
    let found = folder.symlink_metadata().unwrap();
    let facts =
        [found.mode().into(), found.size() as i64, found.nlink() as i64, found.ctime(), found.ctime_nsec()];
    let children = found.is_dir().then(|| folder.read_dir().unwrap()).into_iter().flatten();
    let mut all: Vec<_> = children.flat_map(|child| census(&child.unwrap().path())).collect();
    all.push((folder.to_owned(), facts));
    all.sort();
    all
}

#[test]
fn extract_writes_nothing_outside_its_destination() {
    let scratch = tempfile::tempdir().unwrap();
    let (disks, world) = (["d0", "d1"].map(|name| scratch.path().join(name)), scratch.path().join("world"));
    let (dest, outside) = (world.join("deep/dest"), world.join("outside"));
    disks.iter().chain([&dest, &outside]).for_each(|folder| fs::create_dir_all(folder).unwrap());
    let precious = outside.join("precious");
    fs::write(&precious, "untouched").unwrap();
    fs::set_permissions(&precious, fs::Permissions::from_mode(0o600)).unwrap();
    let text = "name = 'p'\nmountpoint = 'm'\nstate_dir = 's'\ncode.preset = 'mirror-2'\n[[cloud]]\nname = 'c'\ndisks = ['d0', 'd1']";
    let config = config::parse(text, &scratch.path().join("p.toml")).unwrap();
    init(&config).unwrap();

    let pool = Pool::open(&config, OpenOptions::default()).unwrap();
    let create = |directory, name: &[u8], kind: u32, target: &Path| {
        let new = NewNode { mode: kind | 0o777, target: target.as_os_str().as_bytes(), ..NewNode::default() };
        pool.fs.create(directory, Some(name), new).unwrap().ino
    };
    let (none, hidden) = (Path::new(""), create(ROOT, b"hidden", libc::S_IFDIR, Path::new("")));
    let folder = create(hidden, b"folder", libc::S_IFDIR, none);
    let [file, planted] = [(hidden, &b"file"[..]), (folder, b"planted")].map(|(directory, name)| {
        let ino = create(directory, name, libc::S_IFREG, none);
        pool.fs.write(ino, 0, b"contents", Privileges::Keep).unwrap();
        ino
    });
    let fifo = create(hidden, b"fifo", libc::S_IFIFO, none);
    let to_folder = create(hidden, b"to-folder", libc::S_IFLNK, &outside);
    let to_file = create(hidden, b"to-file", libc::S_IFLNK, &precious);
    let to_nothing = create(hidden, b"to-nothing", libc::S_IFLNK, &outside.join("new"));
    for (ino, name) in [(to_file, b"again"), (planted, b"twice")] {
        pool.fs.link(ino, hidden, name).unwrap();
    }
    // The lowest positions, so that these are copied first, and in this order.
    let absolute = outside.join("absolute");
    let mut forged = vec![(&b"link"[..], to_folder), (b"link", folder), (b"over", to_file), (b"over", file)];
    forged.extend([(&b"over"[..], fifo), (b"over", to_file), (b"dangling", to_nothing), (b"dangling", file)]);
    for name in
        [&b".."[..], b".", b"", b"../escaped", b"link/through", b"a\0b", absolute.as_os_str().as_bytes()]
    {
        forged.extend([file, folder, to_file, fifo].map(|ino| (name, ino)));
    }
    let cycles = [(ROOT, ROOT), (folder, ROOT), (folder, hidden), (folder, folder)];
    let forge = |changes: &mut meta::Transaction| {
        let entries = forged.iter().map(|(name, ino)| (ROOT, *name, *ino));
        let entries = entries.chain(cycles.map(|(directory, ino)| (directory, &b"cycle"[..], ino)));
        for (position, (directory, name, ino)) in (3..).zip(entries) {
            changes.put(Table::Entry.key(&[directory, position]), &Entry { ino, name: name.to_vec() });
        }
        meta::Result::Ok(())
    };
    pool.meta.write(forge).unwrap();
    pool.close().unwrap();

    let beyond =
        || census(&world).into_iter().filter(|(path, _)| !path.starts_with(&dest)).collect::<Vec<_>>();
    let before = beyond();
    let report = extract(&dest, &disks, None, &Default::default()).unwrap();
    assert_eq!(beyond(), before);
    assert_eq!(fs::read_link(dest.join("link")).unwrap(), outside);
    assert_eq!(fs::read(dest.join("hidden/folder/planted")).unwrap(), b"contents");
    assert_eq!(report.warnings.len(), forged.len() - 3 + cycles.len(), "{:#?}", report.warnings);
}

//! A small pool that uses every part of the format: how it is written, and what it holds.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use stratusfs::code::{CauchySpec, CloudShape, CodeSpec, Layer, PyramidLevel, preset};
use stratusfs::config::{self, Config};
use stratusfs::fs::{NewNode, Privileges, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::records::{CodeRecord, ROOT};
use stratusfs::pool::{self, OpenOptions, Pool};

pub const DISKS: usize = 9;
pub const XATTR: (&[u8], &[u8]) = (b"user.colour", b"blue");
const HOLE_BYTES: usize = 10_000;

pub fn disks(root: &Path) -> Vec<PathBuf> {
    (0..DISKS).map(|disk| root.join(format!("d{disk}"))).collect()
}

pub fn config(root: &Path) -> Config {
    let text = format!(
        "name = 'sample'\nmountpoint = 'mnt'\nstate_dir = 'state'\n[code]\npreset = 'rs-2-1'\n\
         [[cloud]]\nname = 'box'\ndisks = {:?}\n",
        disks(root)
    );
    config::parse(&text, &root.join("sample.toml")).unwrap()
}

/// Each file's name, and the code that it is written with.
fn codes() -> Vec<(&'static str, CodeSpec)> {
    let cloud = CloudShape { data: 2, parity: 2, shared: 1 };
    let layers = vec![Layer { data: 4, rows: 1 }, Layer { data: 2, rows: 2 }];
    let mut codes = vec![
        ("cauchy", CodeSpec::Cauchy(CauchySpec::two_level(&[cloud; 2]).unwrap())),
        (
            "pyramid",
            CodeSpec::Pyramid { data: 4, distance: 3, levels: vec![PyramidLevel { data: 2, distance: 2 }] },
        ),
        ("flexible-lrc", CodeSpec::FlexibleLrc { nodes: 6, layers, locality: 2 }),
    ];
    codes.extend(
        ["tree-8", "avail-9", "flex-mds-4", "flex-pmds-5", "flex-msr-4", "rs-2-1"]
            .map(|name| (name, preset(name).unwrap())),
    );
    codes
}

/// Repetitive, so that the archive stays small, and long enough for cells of several blocks.
fn contents(name: &str) -> Vec<u8> {
    let len = if name == "rs-2-1" { 600_000 } else { 9_001 };
    format!("{name} holds these bytes. ").into_bytes().into_iter().cycle().take(len).collect()
}

/// Regular files' contents and symbolic links' targets.
pub fn expected() -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files: BTreeMap<_, _> =
        codes().iter().map(|(name, _)| (Path::new("codes").join(name), contents(name))).collect();
    files.insert("hard-link".into(), contents("cauchy"));
    files.insert("sparse-copy".into(), [vec![0; HOLE_BYTES], contents("cauchy")].concat());
    files.insert("symlink".into(), b"codes/cauchy".to_vec());
    files
}

pub fn write(root: &Path) {
    disks(root).iter().for_each(|disk| std::fs::create_dir(disk).unwrap());
    pool::init(&config(root)).unwrap();
    let pool = Pool::open(&config(root), OpenOptions::default()).unwrap();
    let (fs, store) = (&pool.fs, &pool.store);
    let create = |parent, name: &str, mode, target| {
        fs.create(parent, Some(name.as_bytes()), NewNode { mode, target, ..NewNode::default() }).unwrap().ino
    };
    let folder = create(ROOT, "codes", libc::S_IFDIR | 0o755, b"");
    for (name, spec) in codes() {
        // A pool as it is when several changes of code have been recorded, and no data has moved yet.
        let built = spec.build().unwrap();
        let record = CodeRecord {
            spec,
            data_rows: built.data_chunks() as u32,
            lineage: store.segments.catalog.unused_lineage(),
        };
        let code = store.segments.catalog.register_code(record).unwrap().number;
        store
            .writing
            .change_shape(|pool| {
                (pool.code, pool.node_clouds, pool.reshaping) = (code, vec![0; built.nodes()], true)
            })
            .unwrap();
        let (file, bytes) = (create(folder, name, libc::S_IFREG | 0o644, b""), contents(name));
        for (offset, part) in [(0, &bytes[..1000]), (1000, &bytes[1000..])] {
            fs.write(file, offset, part, Privileges::Keep).unwrap();
            fs.sync().unwrap();
        }
        if name == "tree-8" {
            pool.checkpoint().unwrap();
        }
    }
    let first = fs.lookup(folder, b"cauchy").unwrap().ino;
    fs.link(first, ROOT, b"hard-link").unwrap();
    fs.set_xattr(first, XATTR.0, XATTR.1, XattrMode::Create, |_| true).unwrap();
    let copy = create(ROOT, "sparse-copy", libc::S_IFREG | 0o600, b"");
    fs.copy_range((first, 0), (copy, HOLE_BYTES as u64), 1 << 20).unwrap();
    create(ROOT, "symlink", libc::S_IFLNK | 0o777, b"codes/cauchy");
    create(ROOT, "fifo", libc::S_IFIFO | 0o600, b"");

    // So that some shards are of a later generation.
    let shards = std::fs::read_dir(&disks(root)[1]).unwrap().next().unwrap().unwrap().path().join("shards");
    std::fs::read_dir(shards).unwrap().for_each(|shard| std::fs::remove_file(shard.unwrap().path()).unwrap());
    assert!(jobs::scrub(&Runner::new(&pool), 1.0, &Progress::default()).unwrap().repaired_shards > 0);
    pool.close().unwrap();
}

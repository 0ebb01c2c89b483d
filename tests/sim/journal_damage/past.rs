//! A pool with a varied past, and the checks that it must pass after a repair.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use stratusfs::config::Config;
use stratusfs::fs::{NewNode, Node, Privileges, RenameMode, XattrMode};
use stratusfs::jobs::progress::Progress;
use stratusfs::jobs::{self, Runner};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::Pool;
use stratusfs::pool::repair::report::{Problem, RepairReport};
use stratusfs::pool::report::Health;

use super::{new_pool, noise, read};
use crate::machine::SimulatedMachine;
use crate::stories::open_at_home;

pub struct Past {
    pub machine: SimulatedMachine,
    pub config: Config,
    pub home: Arc<MemoryHome>,
    /// All that each file has held at a commit, the latest last.
    pub versions: BTreeMap<Ino, Vec<Vec<u8>>>,
    /// The files at the end.
    pub files: BTreeMap<String, Vec<u8>>,
    last_ino: Ino,
}

pub fn walk(pool: &Pool, directory: Ino, path: &str) -> Vec<(String, Node)> {
    let mut found = Vec::new();
    for entry in pool.fs.entries(directory) {
        let (name, node) = entry.unwrap();
        let path = format!("{path}/{}", String::from_utf8(name).unwrap());
        if node.inode.is_directory() {
            assert_eq!(node.inode.parent, directory, "{path}");
            found.extend(walk(pool, node.ino, &path));
        }
        found.push((path, node));
    }
    found
}

pub fn contents(pool: &Pool) -> BTreeMap<String, Vec<u8>> {
    let files = walk(pool, ROOT, "").into_iter().filter(|(_, node)| node.inode.kind() == libc::S_IFREG);
    files.filter_map(|(path, _)| Some((path.clone(), read(pool, &path).ok()?))).collect()
}

impl Past {
    /// Two mounts, with a checkpoint between them if asked.
    pub fn new(preset: &str, disks: usize, has_checkpoint: bool) -> Self {
        let (machine, config) = new_pool(preset, disks);
        let (home, versions, files) = Default::default();
        let mut past = Self { machine, config, home, versions, files, last_ino: 0 };
        for mount in 0..2 {
            let pool = open_at_home(&past.machine, &past.config, past.home.clone()).unwrap();
            past.work(&pool, mount);
            if has_checkpoint && mount == 0 {
                jobs::gc(&Runner::new(&pool), &Progress::default()).unwrap();
            }
            past.files = contents(&pool);
            pool.close().unwrap();
        }
        past
    }

    fn work(&mut self, pool: &Pool, mount: u64) {
        let (fs, name) = (&pool.fs, |name: &str| format!("{name}{mount}").into_bytes());
        let make = |directory, own: &str, mode: u32| {
            let target = if mode == libc::S_IFLNK { &b"target"[..] } else { b"" };
            let new = NewNode { mode: mode | 0o755, target, ..NewNode::default() };
            let ino = fs.create(directory, Some(&name(own)), new).unwrap().ino;
            fs.release(ino, 1);
            ino
        };
        let put = |ino: Ino, offset: u64, len| {
            fs.write(ino, offset, &noise((ino << 32) + offset + len as u64, len), Privileges::Keep).unwrap();
        };
        let mut commit = || {
            fs.sync().unwrap();
            for (path, node) in walk(pool, ROOT, "") {
                self.last_ino = self.last_ino.max(node.ino);
                if node.inode.kind() == libc::S_IFREG {
                    self.versions.entry(node.ino).or_default().push(read(pool, &path).unwrap());
                }
            }
        };
        let outer = make(ROOT, "outer", libc::S_IFDIR);
        let inner = make(outer, "inner", libc::S_IFDIR);
        commit();
        let (log, image) = (make(inner, "log", libc::S_IFREG), make(outer, "image", libc::S_IFREG));
        put(log, 0, 5000);
        put(image, 0, 90_000);
        commit();
        let doomed = make(ROOT, "doomed", libc::S_IFREG);
        put(doomed, 0, 700);
        put(log, 5000, 300);
        fs.link(image, inner, &name("again")).unwrap();
        commit();
        put(image, 20_000, 9000);
        make(inner, "link", libc::S_IFLNK);
        fs.set_xattr(log, b"user.a", b"value", XattrMode::Either, |_| true).unwrap();
        commit();
        // Without the first of these two, the second makes a cycle.
        fs.rename((outer, &name("inner")), (ROOT, &name("inner")), RenameMode::Replace).unwrap();
        fs.remove(ROOT, &name("doomed"), false).unwrap();
        commit();
        fs.rename((ROOT, &name("outer")), (inner, &name("outer")), RenameMode::Replace).unwrap();
        put(image, 25_000, 40_000);
        put(log, 5300, 20_000);
        commit();
        put(make(ROOT, "sparse", libc::S_IFREG), 1 << 16, 100);
        commit();
    }

    /// Every file holds what it once held, or else the report names it.
    pub fn assert_no_silent_change(&self, pool: &Pool, report: &RepairReport) {
        let nodes = walk(pool, ROOT, "");
        let named = |problems: &[Problem]| -> BTreeSet<_> {
            let files = report.files.iter().filter(|file| problems.contains(&file.problem));
            files.map(|file| pool.fs.resolve(file.path.as_bytes()).unwrap().ino).collect()
        };
        let (lost, doubtful) =
            (named(&[Problem::BytesLost]), named(&[Problem::BytesUncertain, Problem::Salvaged]));
        for (path, Node { ino, .. }) in nodes.iter().filter(|(_, node)| node.inode.kind() == libc::S_IFREG) {
            match read(pool, path) {
                Ok(bytes) => assert!(
                    doubtful.contains(ino) || self.versions[ino].contains(&bytes),
                    "{path}: {report:#?}"
                ),
                Err(error) => assert!(lost.contains(ino), "{path}: {error}: {report:#?}"),
            }
        }
    }

    /// The counts agree, and deleting everything leaves nothing.
    pub fn assert_is_in_order(&self, pool: &Arc<Pool>) {
        let nodes = walk(pool, ROOT, "");
        for (path, Node { ino, inode }) in &nodes {
            if inode.is_directory() {
                let children: Vec<_> = pool.fs.entries(*ino).map(|entry| entry.unwrap().1.inode).collect();
                let folders = children.iter().filter(|child| child.is_directory()).count() as u32;
                assert_eq!((inode.size, inode.links), (children.len() as u64, 2 + folders), "{path}");
            } else {
                assert_eq!(
                    inode.links as usize,
                    nodes.iter().filter(|(_, other)| other.ino == *ino).count(),
                    "{path}"
                );
            }
        }
        let new =
            pool.fs.create(ROOT, None, NewNode { mode: libc::S_IFREG, ..NewNode::default() }).unwrap().ino;
        assert!(new > self.last_ino);
        pool.fs.release(new, 1);
        for (path, node) in nodes {
            let (folder, name) = path.rsplit_once('/').unwrap();
            let folder = pool.fs.resolve(folder.as_bytes()).unwrap().ino;
            pool.fs.remove(folder, name.as_bytes(), node.inode.is_directory()).unwrap();
        }
        jobs::gc(&Runner::new(pool), &Progress::default()).unwrap();
        let usage = pool.fs.usage().unwrap();
        assert_eq!((usage.inodes, usage.live_bytes, pool.store.segments.all().len()), (1, 0, 0));
        assert_ne!(pool.status().health, Health::Damaged);
    }
}

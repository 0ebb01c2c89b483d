//! A pool on folders whose shard reads take a set time, one read at a time on each disk.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use stratusfs::config;
use stratusfs::disk::{Backend, Capacity, LocalMachine, Machine, PoolId};
use stratusfs::fs::{NewNode, Privileges};
use stratusfs::meta::home::MemoryHome;
use stratusfs::meta::records::{Ino, ROOT};
use stratusfs::pool::{Host, OpenOptions, Pool, init_on};

pub struct Spindle {
    pub busy_until: Instant,
    pub read_time: Duration,
}

struct Spindles(BTreeMap<PathBuf, Arc<Mutex<Spindle>>>);

impl Machine for Spindles {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        let spindle = path.ancestors().find_map(|disk| self.0.get(disk)).expect("only disks are opened");
        Arc::new(Delayed { folder: LocalMachine.open(path), spindle: spindle.clone() })
    }
}

struct Delayed {
    folder: Arc<dyn Backend>,
    spindle: Arc<Mutex<Spindle>>,
}

impl Backend for Delayed {
    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let mut spindle = self.spindle.lock();
        let done = spindle.busy_until.max(Instant::now()) + spindle.read_time;
        spindle.busy_until = done;
        drop(spindle);
        let read = self.folder.read(file, offset, into);
        std::thread::sleep(done.saturating_duration_since(Instant::now()));
        read
    }

    fn create(&self, file: &str) -> io::Result<()> {
        self.folder.create(file)
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.folder.append(file, offset, bytes)
    }

    /// Nothing here need outlive the run.
    fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.folder.rename(from, to)
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.folder.remove(file)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.folder.list(folder)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.folder.size(file)
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.folder.make_folder(folder)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.folder.remove_folder(folder)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.folder.capacity()
    }

    fn check_present(&self) -> io::Result<()> {
        self.folder.check_present()
    }
}

/// It holds one file, in one stripe.
pub struct DelayedPool {
    pool: Arc<Pool>,
    pub spindles: Vec<Arc<Mutex<Spindle>>>,
    file: Ino,
    contents: Vec<u8>,
    _scratch: tempfile::TempDir,
}

impl DelayedPool {
    /// `code` is the keys of a configuration's `[code]`.
    pub fn new(code: &str, disks: usize, file_bytes: usize) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let names: Vec<_> = (0..disks).map(|disk| format!("d{disk}")).collect();
        let text = format!(
            "name = 'p'\nmountpoint = 'm'\nstate_dir = 's'\ncode = {{{code}}}\n[[cloud]]\nname = 'c'\ndisks = {names:?}"
        );
        let config = config::parse(&text, &scratch.path().join("p.toml")).unwrap();
        let paths = &config.clouds[0].disks;
        paths.iter().for_each(|path| std::fs::create_dir(path).unwrap());
        let idle =
            |_| Arc::new(Mutex::new(Spindle { busy_until: Instant::now(), read_time: Duration::ZERO }));
        let spindles: Vec<_> = paths.iter().map(idle).collect();
        let machine = Arc::new(Spindles(paths.iter().cloned().zip(spindles.clone()).collect()));
        init_on(machine.clone(), &config, PoolId([1; 16])).unwrap();
        let host = Host { machine, home: Arc::new(MemoryHome::default()) };
        let pool = Pool::open_on(&host, &config, OpenOptions::default()).unwrap();

        let mut contents = vec![0; file_bytes];
        fastrand::fill(&mut contents);
        let new = NewNode { mode: libc::S_IFREG, ..NewNode::default() };
        let file = pool.fs.create(ROOT, Some(b"file"), new).unwrap().ino;
        pool.fs.write(file, 0, &contents, Privileges::Keep).unwrap();
        pool.fs.sync().unwrap();
        Self { pool, spindles, file, contents, _scratch: scratch }
    }

    /// Reads the file's first bytes, and checks them.
    pub fn read(&self, len: usize) {
        assert!(*self.pool.fs.read(self.file, 0, len).unwrap() == self.contents[..len]);
    }

    pub fn wait_until_idle(&self) {
        while self.pool.disks.sound_links().iter().any(|link| link.is_busy()) {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for DelayedPool {
    fn drop(&mut self) {
        let _ = self.pool.close();
    }
}

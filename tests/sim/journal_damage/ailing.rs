//! A machine on whose first drive one file fails in a chosen way.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use stratusfs::config::Config;
use stratusfs::disk::{Backend, Capacity, Machine};
use stratusfs::meta::home::MemoryHome;
use stratusfs::pool::{self, Host, OpenOptions, Pool};

use crate::machine::SimulatedMachine;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// Every sector is bad.
    Reads,
    Opening,
    /// It cannot be deleted or replaced either.
    Everything,
}

#[derive(Clone)]
pub struct Ailing {
    machine: SimulatedMachine,
    /// Its path on the drive.
    file: String,
    errno: i32,
    reach: Reach,
    /// Another file has taken its place.
    is_cured: Arc<AtomicBool>,
}

impl Ailing {
    pub fn new(machine: &SimulatedMachine, file: String, errno: i32, reach: Reach) -> Self {
        Self { machine: machine.clone(), file, errno, reach, is_cured: Arc::default() }
    }

    /// With a new state directory.
    pub fn host(&self) -> Host {
        Host { machine: Arc::new(self.clone()), home: Arc::new(MemoryHome::default()) }
    }

    pub fn open_pool(&self, config: &Config) -> pool::Result<Arc<Pool>> {
        Pool::open_on(&self.host(), config, OpenOptions::default())
    }
}

impl Machine for Ailing {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        let (inner, (folder, file)) = (self.machine.open(path), self.file.split_once('/').unwrap());
        if !path.ends_with(folder) {
            return inner;
        }
        Arc::new(Folder { inner, file: file.to_owned(), ailing: self.clone() })
    }
}

struct Folder {
    inner: Arc<dyn Backend>,
    file: String,
    ailing: Ailing,
}

impl Folder {
    fn touch(&self, file: &str, reach: Reach) -> io::Result<&dyn Backend> {
        let Ailing { errno, is_cured, .. } = &self.ailing;
        let is_ailing = file == self.file && !is_cured.load(SeqCst) && self.inner.size(file).is_ok();
        if is_ailing && reach <= self.ailing.reach {
            return Err(io::Error::from_raw_os_error(*errno));
        }
        is_cured.fetch_or(is_ailing && reach == Reach::Everything, SeqCst);
        Ok(&*self.inner)
    }
}

impl Backend for Folder {
    fn create(&self, file: &str) -> io::Result<()> {
        self.touch(file, Reach::Opening)?.create(file)
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.touch(file, Reach::Opening)?.append(file, offset, bytes)
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.touch(file, Reach::Reads)?.read(file, offset, into)
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        self.touch(file, Reach::Opening)?.sync(file)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.inner.sync_folder(folder)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.touch(to, Reach::Everything)?.rename(from, to)
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.touch(file, Reach::Everything)?.remove(file)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.inner.list(folder)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.touch(file, Reach::Opening)?.size(file)
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.inner.make_folder(folder)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.inner.remove_folder(folder)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.inner.capacity()
    }

    fn check_present(&self) -> io::Result<()> {
        self.inner.check_present()
    }

    fn is_instant(&self) -> bool {
        true
    }
}

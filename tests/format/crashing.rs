//! Real folders whose writer can be stopped dead at any of its calls, so that another program can be
//! shown what it left.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use stratusfs::disk::{Backend, Capacity, LocalMachine, Machine};

#[derive(Clone)]
pub struct CrashingMachine {
    /// How many more calls may change a disk. It is negative once one has been refused.
    calls_left: Arc<AtomicI64>,
}

impl CrashingMachine {
    pub fn working() -> Self {
        Self { calls_left: Arc::new(i64::MAX.into()) }
    }

    pub fn crash_after(&self, calls: i64) {
        self.calls_left.store(calls, SeqCst);
    }

    pub fn has_crashed(&self) -> bool {
        self.calls_left.load(SeqCst) < 0
    }
}

impl Machine for CrashingMachine {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        Arc::new(Folder { real: LocalMachine.open(path), machine: self.clone() })
    }
}

struct Folder {
    real: Arc<dyn Backend>,
    machine: CrashingMachine,
}

impl Folder {
    fn to_change(&self) -> io::Result<&dyn Backend> {
        let is_alive = self.machine.calls_left.fetch_sub(1, SeqCst) > 0;
        if is_alive { Ok(&*self.real) } else { Err(io::Error::other("the writer has crashed")) }
    }
}

impl Backend for Folder {
    fn create(&self, file: &str) -> io::Result<()> {
        self.to_change()?.create(file)
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.to_change()?.append(file, offset, bytes)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.to_change()?.rename(from, to)
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.to_change()?.remove(file)
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.to_change()?.make_folder(folder)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.to_change()?.remove_folder(folder)
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.real.read(file, offset, into)
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        self.real.sync(file)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.real.sync_folder(folder)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.real.list(folder)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.real.size(file)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.real.capacity()
    }

    fn check_present(&self) -> io::Result<()> {
        self.real.check_present()
    }

    /// Calls then run one by one and in a repeatable order, so that every point can be the crash's.
    fn is_instant(&self) -> bool {
        true
    }
}

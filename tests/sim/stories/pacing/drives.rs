//! Simulated drives that keep a log of what is asked of their shards, and that can sleep.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use stratusfs::config::Config;
use stratusfs::disk::{Backend, Buffer, Capacity, Machine, Profile};
use stratusfs::meta::home::MemoryHome;
use stratusfs::pool::{Host, OpenOptions, Pool};

use crate::machine::SimulatedMachine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Read,
    Append,
    Sync,
}

#[derive(Default)]
pub struct State {
    /// Each request for a shard, with the shard's file.
    pub log: Vec<(Request, String)>,
    /// While this is set, the drives that a call needs are noted as `woken`.
    pub are_asleep: bool,
    pub woken: BTreeSet<PathBuf>,
    /// The first drive that was woken. Its calls wait until [`Watched::end_spin_up`].
    pub spinning_up: Option<PathBuf>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Clone)]
pub struct Watched {
    machine: SimulatedMachine,
    /// With a profile, the drives run on their own threads. With none, calls run at once and in order.
    profile: Option<&'static Profile>,
    shared: Arc<Shared>,
}

impl Watched {
    pub fn open_pool(
        machine: &SimulatedMachine,
        config: &Config,
        profile: Option<&'static Profile>,
    ) -> (Self, Arc<Pool>) {
        let watched = Self { machine: machine.clone(), profile, shared: Arc::default() };
        let host = Host { machine: Arc::new(watched.clone()), home: Arc::new(MemoryHome::default()) };
        (watched, Pool::open_on(&host, config, OpenOptions::default()).unwrap())
    }

    pub fn state(&self) -> parking_lot::MutexGuard<'_, State> {
        self.shared.state.lock()
    }

    pub fn take_log(&self) -> Vec<(Request, String)> {
        std::mem::take(&mut self.state().log)
    }

    /// Waits until a drive has been woken, and returns its path.
    pub fn await_spin_up(&self) -> PathBuf {
        let mut state = self.state();
        self.shared.changed.wait_while_for(
            &mut state,
            |state| state.spinning_up.is_none(),
            Duration::from_secs(60),
        );
        state.spinning_up.clone().expect("a drive is woken")
    }

    pub fn end_spin_up(&self) {
        self.state().spinning_up = None;
        self.shared.changed.notify_all();
    }
}

impl Machine for Watched {
    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        let drive =
            path.ancestors().find(|path| self.machine.lock().paths.contains_key(*path)).unwrap_or(path);
        Arc::new(Folder { watched: self.clone(), drive: drive.to_owned(), inner: self.machine.open(path) })
    }
}

struct Folder {
    watched: Watched,
    drive: PathBuf,
    inner: Arc<dyn Backend>,
}

impl Folder {
    /// For a call that needs the medium. A filesystem answers the others from memory.
    fn medium(&self) -> &dyn Backend {
        let (mut state, changed) = (self.watched.state(), &self.watched.shared.changed);
        if state.are_asleep && state.woken.insert(self.drive.clone()) && state.woken.len() == 1 {
            state.spinning_up = Some(self.drive.clone());
            changed.notify_all();
        }
        changed.wait_while(&mut state, |state| state.spinning_up.as_ref() == Some(&self.drive));
        &*self.inner
    }

    fn logged(&self, request: Request, file: &str) -> &dyn Backend {
        if file.starts_with("shards/") {
            self.watched.state().log.push((request, file.to_owned()));
        }
        self.medium()
    }
}

impl Backend for Folder {
    fn create(&self, file: &str) -> io::Result<()> {
        self.medium().create(file)
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.logged(Request::Append, file).append(file, offset, bytes)
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.logged(Request::Read, file).read(file, offset, into)
    }

    fn read_uncached(&self, file: &str, offset: u64, lens: &[usize]) -> Option<Vec<Buffer>> {
        let mut bytes = vec![0; lens.iter().sum()];
        self.read(file, offset, &mut bytes).ok()?;
        let mut rest = &bytes[..];
        lens.iter().map(|len| rest.split_off(..*len).map(Buffer::copy_of)).collect()
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        self.logged(Request::Sync, file).sync(file)
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.medium().sync_folder(folder)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.medium().rename(from, to)
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.medium().remove(file)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.medium().list(folder)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.medium().size(file)
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.medium().make_folder(folder)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.medium().remove_folder(folder)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        self.inner.capacity()
    }

    fn check_present(&self) -> io::Result<()> {
        self.inner.check_present()
    }

    fn profile(&self) -> &'static Profile {
        self.watched.profile.unwrap_or(&Profile::DIRECTORY)
    }

    fn is_instant(&self) -> bool {
        self.watched.profile.is_none()
    }
}

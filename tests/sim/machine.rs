//! Simulated drives at paths, behind the trait that real directories have.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use stratusfs::config::is_bucket;
use stratusfs::crypt::Random;
use stratusfs::disk::{Backend, Capacity, Machine, label};

use crate::buckets::SimulatedBucket;
use crate::drive::{Drive, PAGE};

/// Unwinds out of the call at which the machine stops, so that none of the pool's code runs after it.
pub struct Halt;

/// A kind of sync that the drives acknowledge and ignore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    ShardFile,
    ShardFolder,
    JournalFile,
    JournalFolder,
    IndexFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failing {
    Once,
    NextSync,
    Writes,
    Everything,
    Unplugged,
    /// Every change is refused with this error number, a rename too, and the drive is otherwise well.
    Refusing(i32),
}

type Meddling = fn(&mut Drive);

#[derive(Clone, Default)]
pub struct Bay {
    pub drive: Drive,
    pub is_mounted: bool,
    /// Changes when descriptors that were open on the drive would have gone stale.
    pub generation: u64,
    /// How it fails, after this many more calls.
    pub failing: Option<(u32, Failing)>,
    /// What another machine does to the drive, after this many more calls.
    pub meddling: Option<(u32, Meddling)>,
    pub writes: u64,
    /// Of any kind.
    pub calls: u64,
}

#[derive(Clone, Default)]
pub struct Hardware {
    pub bays: Vec<Bay>,
    pub paths: BTreeMap<PathBuf, usize>,
    /// The machine stops after this many more calls that change a drive.
    pub halt_after: Option<u32>,
    pub lie: Option<Lie>,
    pub journal_appends: u64,
    pub overwrites: u64,
    /// From this bay on, every other one is a bucket.
    pub first_bucket: Option<usize>,
    /// How often the parts of a shard in a bucket have become one object.
    pub joins: u64,
    /// Of all that was written where, to tell whether two runs were the same.
    pub fingerprint: u64,
}

impl Hardware {
    pub fn note_write(&mut self, file: &str, offset: u64, bytes: &[u8]) {
        self.journal_appends += u64::from(file.starts_with("journal/"));
        let sample = bytes.iter().take(64).fold(offset, |sum, byte| sum.rotate_left(7) ^ u64::from(*byte));
        self.fingerprint = (self.fingerprint ^ sample).wrapping_mul(0x100_0000_01b3);
    }

    pub fn add_drive(&mut self, total_bytes: u64) -> PathBuf {
        let number = self.bays.len();
        let is_bucket =
            self.first_bucket.is_some_and(|first| number >= first && (number - first).is_multiple_of(2));
        let path = PathBuf::from(format!("{}d{number}", if is_bucket { "s3://" } else { "/simulated/" }));
        self.paths.insert(path.clone(), self.bays.len());
        self.bays.push(Bay { drive: Drive::new(total_bytes), is_mounted: true, ..Bay::default() });
        path
    }
}

#[derive(Clone, Default)]
pub struct SimulatedMachine(Arc<Mutex<Hardware>>);

impl SimulatedMachine {
    pub fn lock(&self) -> MutexGuard<'_, Hardware> {
        self.0.lock()
    }
}

impl Machine for SimulatedMachine {
    fn random(&self) -> Random {
        fastrand::fill
    }

    fn open(&self, path: &Path) -> Arc<dyn Backend> {
        let name = path.file_name().and_then(|name| name.to_str());
        let (mountpoint, root) =
            match (name.filter(|name| label::parse_folder_name(name).is_some()), path.parent()) {
                (Some(name), Some(parent)) => (parent, name),
                _ => (path, ""),
            };
        let (mountpoint, root) = (mountpoint.to_owned(), root.to_owned());
        let folder = Folder { machine: self.clone(), mountpoint, root, device: OnceLock::new() };
        if is_bucket(path) {
            return Arc::new(SimulatedBucket::new(Folder { root: String::new(), ..folder }, path));
        }
        Arc::new(folder)
    }
}

pub struct Folder {
    pub machine: SimulatedMachine,
    pub mountpoint: PathBuf,
    root: String,
    /// The bay and its generation, when first used.
    device: OnceLock<(usize, u64)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Look,
    Write,
    Sync,
}

impl Folder {
    pub fn call<T>(
        &self,
        call: Call,
        name: &str,
        work: impl FnOnce(&mut Drive, &str) -> io::Result<T>,
    ) -> io::Result<T> {
        let (mut hardware, path) = (self.machine.lock(), self.path(name));
        if call != Call::Look {
            if hardware.halt_after.take_if(|left| *left == 0).is_some() {
                std::panic::resume_unwind(Box::new(Halt));
            }
            hardware.halt_after = hardware.halt_after.map(|left| left - 1);
        }
        let number = *hardware.paths.get(&self.mountpoint).ok_or(ErrorKind::NotFound)?;
        let bay = &mut hardware.bays[number];
        let device = (number, bay.generation);
        if !bay.is_mounted || !self.root.is_empty() && *self.device.get_or_init(|| device) != device {
            return Err(ErrorKind::NotFound.into());
        }
        bay.writes += u64::from(call != Call::Look);
        bay.calls += 1;
        if let Some((_, meddle)) = bay.meddling.take_if(|(left, _)| *left == 0) {
            meddle(&mut bay.drive);
        }
        bay.meddling.iter_mut().for_each(|(left, _)| *left -= 1);
        match &mut bay.failing {
            None => {}
            Some((left @ 1.., _)) => *left -= 1,
            Some((_, Failing::NextSync)) if call != Call::Sync => {}
            Some((_, Failing::Writes)) if call == Call::Look => {}
            Some((_, Failing::Refusing(_))) if call != Call::Write => {}
            Some((_, Failing::Refusing(errno))) => return Err(io::Error::from_raw_os_error(*errno)),
            Some((_, failing)) => {
                let failing = *failing;
                if call == Call::Sync {
                    bay.drive.drop_dirty_pages(&path);
                }
                if failing == Failing::Unplugged {
                    bay.drive.lose_power(&mut fastrand::Rng::with_seed(bay.writes));
                    (bay.is_mounted, bay.generation) = (false, bay.generation + 1);
                }
                bay.failing.take_if(|_| !matches!(failing, Failing::Writes | Failing::Everything));
                return Err(io::Error::from_raw_os_error(libc::EIO));
            }
        }
        work(&mut bay.drive, &path)
    }

    fn path(&self, name: &str) -> String {
        let separator = if self.root.is_empty() || name.is_empty() { "" } else { "/" };
        [&self.root, separator, name].concat()
    }

    fn is_ignored(&self, name: &str, shard: Lie, journal: Lie) -> bool {
        let lie = self.machine.lock().lie;
        lie == Some(shard) && name.starts_with("shards")
            || lie == Some(journal) && name.starts_with("journal")
    }
}

/// Nothing rests on the bytes of a writer's marker, of the cache, or of a file that has yet to be renamed into place.
fn is_disposable(file: &str) -> bool {
    file.ends_with(".new") || file.starts_with("writer-") || file.starts_with("cache/")
}

impl Backend for Folder {
    fn create(&self, file: &str) -> io::Result<()> {
        self.call(Call::Write, file, |drive, path| {
            assert!(
                is_disposable(file) || drive.promised_bytes(path) == 0,
                "{path} had synced bytes, and is made anew"
            );
            drive.create(path)
        })
    }

    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.machine.lock().note_write(file, offset, bytes);
        self.call(Call::Write, file, |drive, path| {
            drive.append(path, offset, bytes)?;
            let page = offset as usize / PAGE * PAGE;
            assert!(
                drive.promised_bytes(path) <= page,
                "the page at {page} of {path} is written after its sync"
            );
            Ok(())
        })
    }

    /// Drives that are like btrfs do not, and neither does every fourth, so that a pool has both kinds.
    fn overwrites_in_place(&self) -> bool {
        let hardware = self.machine.lock();
        hardware
            .paths
            .get(&self.mountpoint)
            .is_some_and(|&bay| bay % 4 != 3 && !hardware.bays[bay].drive.tells_late)
    }

    fn overwrite(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.machine.lock().note_write(file, offset, bytes);
        self.machine.lock().overwrites += 1;
        let old =
            self.call(Call::Write, file, |drive, path| drive.overwrite(path, offset as usize, bytes))?;
        let is_filler = |page: &[u8]| page.len() == PAGE && page[PAGE - 16..].starts_with(b"STRATGAP");
        assert!(old.chunks(PAGE).all(is_filler), "more than filler is overwritten at {offset} of {file}");
        Ok(())
    }

    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.call(Call::Look, file, |drive, path| drive.read(path, offset as usize, into))
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        let is_ignored = self.is_ignored(file, Lie::ShardFile, Lie::JournalFile);
        self.call(
            Call::Sync,
            file,
            |drive, path| if is_ignored { drive.bytes(path).map(drop) } else { drive.sync(path) },
        )
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        let is_ignored = self.is_ignored(folder, Lie::ShardFolder, Lie::JournalFolder);
        self.call(Call::Sync, folder, |drive, path| if is_ignored { Ok(()) } else { drive.sync_folder(path) })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(Call::Write, from, |drive, path| drive.rename(path, &self.path(to)))
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.call(Call::Write, file, |drive, path| {
            drive.remove(path);
            Ok(())
        })
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.call(Call::Look, folder, |drive, path| drive.list(path))
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.call(Call::Look, file, |drive, path| drive.size(path))
    }

    fn make_folder(&self, folder: &str) -> io::Result<()> {
        self.call(Call::Write, folder, Drive::make_folder)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.call(Call::Write, folder, Drive::remove_folder)
    }

    fn capacity(&self) -> io::Result<Capacity> {
        let device = self.machine.lock().paths.get(&self.mountpoint).map_or(0, |bay| *bay as u64);
        self.call(Call::Look, "", |drive, path| {
            drive.require_folder(path)?;
            Ok(drive.capacity(device))
        })
    }

    fn check_present(&self) -> io::Result<()> {
        self.call(Call::Look, "", |drive, path| drive.require_folder(path))
    }

    fn evict(&self, file: &str) {
        let mut hardware = self.machine.lock();
        if let Some(&bay) = hardware.paths.get(&self.mountpoint) {
            hardware.bays[bay].drive.evict(&self.path(file));
        }
    }

    fn is_instant(&self) -> bool {
        true
    }
}

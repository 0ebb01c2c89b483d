//! An object store in memory, below the real backend for buckets.
//!
//! Its objects are the files of a simulated drive, so whatever befalls drives befalls buckets too: an unmounted
//! one is an outage, and a failed sync is a PUT whose answer is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use stratusfs::config::is_bucket;
use stratusfs::disk::bucket::{Bucket, Depth, Listing, ObjectStore, Stored};
use stratusfs::disk::{Backend, Buffer, Capacity, Profile};

use crate::drive::Drive;
use crate::machine::{Call, Folder};

/// A new disk that may be a fast one, which no bucket can.
pub fn new_folder(new_disk: impl FnMut() -> PathBuf) -> PathBuf {
    std::iter::repeat_with(new_disk).find(|disk| !is_bucket(disk)).unwrap()
}

fn part(path: &str, offset: u64) -> String {
    format!("{path}.{offset:016x}")
}

/// The length of a file as the format describes it: its first object, and each part that follows with no gap.
pub fn file_bytes(drive: &Drive, path: &str) -> Option<u64> {
    let mut bytes = drive.size(path).ok()?;
    while let Ok(more @ 1..) = drive.size(&part(path, bytes)) {
        bytes += more;
    }
    Some(bytes)
}

pub fn whole_file(drive: &Drive, path: &str) -> Vec<u8> {
    let mut bytes = drive.bytes(path).unwrap().to_vec();
    while let Ok(more @ [_, ..]) = drive.bytes(&part(path, bytes.len() as u64)) {
        bytes.extend(more);
    }
    bytes
}

/// The name of the file that an object belongs to.
pub fn file_of(object: &str) -> &str {
    object.rsplit_once('.').filter(|(_, offset)| offset.len() == 16).map_or(object, |(file, _)| file)
}

/// The folders above a key, the outermost first.
fn folders_above(key: &str) -> impl DoubleEndedIterator<Item = &str> {
    key.match_indices('/').map(|(end, _)| &key[..end])
}

fn make_durable(drive: &mut Drive, key: &str) {
    [""].into_iter().chain(folders_above(key)).for_each(|folder| _ = drive.sync_folder(folder));
}

/// A provider has room for anything. It is the backend that keeps to the disk's size.
fn store(drive: &mut Drive, key: &str, bytes: &[u8]) -> io::Result<()> {
    let limits = (std::mem::replace(&mut drive.total_bytes, u64::MAX), drive.total_inodes.take());
    folders_above(key).try_for_each(|folder| drive.make_folder(folder))?;
    drive.create(key)?;
    drive.append(key, 0, bytes)?;
    drive.sync(key)?;
    make_durable(drive, key);
    (drive.total_bytes, drive.total_inodes) = limits;
    Ok(())
}

/// The real backend. Room that another program takes lowers the store's limit, but the disk stays as large
/// as it was, as a drive does.
pub struct SimulatedBucket {
    real: Bucket,
    store: Arc<Folder>,
}

impl SimulatedBucket {
    pub fn new(store: Folder, address: &Path) -> Self {
        let store = Arc::new(store);
        Self { real: Bucket::new(store.clone(), address), store }
    }
}

macro_rules! pass_on {
    ($($call:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {
        $(fn $call(&self, $($argument: $kind),*) -> $result { self.real.$call($($argument),*) })*
    };
}

impl Backend for SimulatedBucket {
    fn capacity(&self) -> io::Result<Capacity> {
        let real = self.real.capacity()?;
        Ok(Capacity { total_bytes: self.store.with_drive(|drive| drive.total_bytes).unwrap_or(0), ..real })
    }

    pass_on! {
        create(file: &str) -> io::Result<()>;
        append(file: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
        read(file: &str, offset: u64, into: &mut [u8]) -> io::Result<()>;
        read_uncached(file: &str, offset: u64, lens: &[usize]) -> Option<Vec<Buffer>>;
        sync(file: &str) -> io::Result<()>;
        sync_folder(folder: &str) -> io::Result<()>;
        close(file: &str) -> io::Result<()>;
        rename(from: &str, to: &str) -> io::Result<()>;
        remove(file: &str) -> io::Result<()>;
        remove_all(files: &[String]) -> io::Result<()>;
        list(folder: &str) -> io::Result<Vec<String>>;
        size(file: &str) -> io::Result<u64>;
        sizes_at_once(folder: &str) -> io::Result<Option<BTreeMap<String, u64>>>;
        make_folder(folder: &str) -> io::Result<()>;
        remove_folder(folder: &str) -> io::Result<()>;
        check_present() -> io::Result<()>;
        profile() -> &'static Profile;
        is_instant() -> bool;
    }
}

impl Folder {
    fn with_drive(&self, look: impl FnOnce(&Drive) -> u64) -> Option<u64> {
        let hardware = self.machine.lock();
        Some(look(&hardware.bays[*hardware.paths.get(&self.mountpoint)?].drive))
    }

    /// Whatever is wrong with the drive as a whole is an outage.
    fn request<T>(&self, call: Call, key: &str, work: impl FnOnce(&mut Drive) -> T) -> io::Result<T> {
        self.call(call, key, |drive, _| Ok(work(drive))).map_err(|_| io::Error::other("an outage"))
    }
}

impl ObjectStore for Folder {
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<Stored> {
        self.machine.lock().note_write(key.split_once('/').map_or(key, |(_, file)| file), 0, bytes);
        let replaced = self.request(Call::Write, key, |drive| {
            let replaced = drive.bytes(key).is_ok_and(|old| !old.is_empty() && old.len() < bytes.len());
            store(drive, key, bytes).unwrap();
            replaced
        })?;
        self.machine.lock().joins += u64::from(replaced && key.contains("/shards/"));
        self.request(Call::Sync, key, |_| Stored::AtOnce)
    }

    /// A store has no bad sectors. What it has lost, it returns wrong.
    fn get(&self, key: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.request(Call::Look, key, |drive| match drive.read(key, offset as usize, into) {
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
                into.fill(0xa5);
                Ok(())
            }
            read => read,
        })?
    }

    fn list(&self, prefix: &str, depth: Depth) -> io::Result<Listing> {
        self.request(Call::Look, "", |drive| {
            let (mut objects, mut folders) = (Vec::new(), BTreeSet::new());
            for key in drive.file_paths().into_iter().filter(|key| key.starts_with(prefix)) {
                match key[prefix.len()..].find('/').filter(|_| depth == Depth::Shallow) {
                    Some(end) => _ = folders.insert(key[..=prefix.len() + end].to_owned()),
                    None => objects.push((key.clone(), drive.bytes(&key).unwrap().len() as u64)),
                }
            }
            Listing { objects, folders: folders.into_iter().collect() }
        })
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        let mut keys = keys.to_vec();
        fastrand::shuffle(&mut keys);
        keys.iter().try_for_each(|key| {
            self.request(Call::Write, key, |drive| {
                drive.remove(key);
                make_durable(drive, key);
                folders_above(key).rev().for_each(|folder| _ = drive.remove_folder(folder));
                make_durable(drive, key);
            })
        })
    }

    fn size_limit(&self) -> Option<u64> {
        self.with_drive(|drive| drive.total_bytes.saturating_sub(drive.ballast_bytes))
    }

    fn is_instant(&self) -> bool {
        true
    }
}

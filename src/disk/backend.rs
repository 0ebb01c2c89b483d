//! All that is asked of a disk. The list is short, so that network mounts and simulated disks qualify.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::buffer::Buffer;
use super::error::{is_file_damage, is_out_of_room, is_own_shortage};
use super::profile::Profile;
use super::traffic::Traffic;
use crate::config::BucketConfig;
use crate::crypt::{Random, system_random};

#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// How many more files can be made, and how many in all, if the drive has such a limit.
    pub inodes: Option<(u64, u64)>,
    /// A number that is equal for folders that draw on the same free space.
    pub device: u64,
}

/// One folder and what is below it. Names are relative, and `""` is the folder itself.
pub trait Backend: Send + Sync {
    /// Makes an empty file, in place of any of that name. Never makes a folder.
    fn create(&self, file: &str) -> io::Result<()>;
    /// Fails with `InvalidData` unless the file is `offset` bytes long.
    fn append(&self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Fills `into`, or fails with `UnexpectedEof`.
    fn read(&self, file: &str, offset: u64, into: &mut [u8]) -> io::Result<()>;
    fn sync(&self, file: &str) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, file: &str) -> io::Result<()>;
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// The file's length, asked of the disk itself, past any cache of a network mount.
    fn size(&self, file: &str) -> io::Result<u64>;
    fn make_folder(&self, folder: &str) -> io::Result<()>;
    fn remove_folder(&self, folder: &str) -> io::Result<()>;
    fn capacity(&self) -> io::Result<Capacity>;
    /// Fails with `NotFound` if the folder is no longer at its path.
    fn check_present(&self) -> io::Result<()>;

    /// The threads, request sizes and patience that suit this kind of disk.
    fn profile(&self) -> &'static Profile {
        &Profile::DIRECTORY
    }

    /// Tells that nothing more will be appended to the file.
    fn close(&self, _file: &str) -> io::Result<()> {
        Ok(())
    }

    /// One file that cannot be deleted does not keep the others from being deleted.
    fn remove_all(&self, files: &[String]) -> io::Result<()> {
        Vec::from_iter(files.iter().map(|file| self.remove(file))).into_iter().collect()
    }

    /// The length of each file in a folder, if that costs far less than asking for them one by one.
    fn sizes_at_once(&self, _folder: &str) -> io::Result<Option<BTreeMap<String, u64>>> {
        Ok(None)
    }

    /// Whether [`Backend::overwrite`] takes no new room, and is quicker to sync than an append.
    fn overwrites_in_place(&self) -> bool {
        false
    }

    /// Replaces whole pages that the file has already.
    fn overwrite(&self, _file: &str, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Reads consecutive pieces of these lengths in one request and past the page cache, where that is
    /// possible. It is meant for bytes that will not be wanted again soon. Errors are left for
    /// [`Backend::read`] to meet.
    fn read_uncached(&self, _file: &str, _offset: u64, _lens: &[usize]) -> Option<Vec<Buffer>> {
        None
    }

    /// Reads without blocking: from memory, or from the disk if it delivers within `poll_for`.
    fn read_cached(&self, _file: &str, _offset: u64, _into: &mut [u8], _poll_for: Duration) -> bool {
        false
    }

    /// Sets the drive to work on bytes that were appended, without waiting for it. A later sync is then short.
    fn start_writing(&self, _file: &str, _range: Range<u64>) {}

    /// Sets the drive to work on bytes that will soon be read in small parts, without waiting for it.
    fn start_reading(&self, _file: &str, _range: Range<u64>) {}

    /// Makes the next read come from the medium.
    fn evict(&self, _file: &str) {}

    /// Closes the idle descriptors, or all descriptors. Tells whether any are still open.
    fn release(&self, _all: bool) -> bool {
        false
    }

    /// Closes only the idle descriptors that were read from, which cannot take long.
    fn release_readers(&self) -> bool {
        false
    }

    /// Whether calls never block, so that they can run on the caller's thread, in a repeatable order.
    fn is_instant(&self) -> bool {
        false
    }

    /// The whole of a file, from the medium, unless it is longer than `limit_bytes`. A file that
    /// cannot be read on a drive that works reads as empty, for the caller's checksum to refuse.
    fn read_all(&self, file: &str, limit_bytes: u64) -> io::Result<Vec<u8>> {
        match self.read_whole(file, limit_bytes).or_else(|_| self.read_whole(file, limit_bytes)) {
            Err(error) if !is_file_damage(&error) && !is_own_shortage(&error) && self.list("").is_ok() => {
                Ok(Vec::new())
            }
            read => read,
        }
    }

    /// Like [`Backend::read_all`], but with no second try, and every error is returned.
    fn read_whole(&self, file: &str, limit_bytes: u64) -> io::Result<Vec<u8>> {
        self.evict(file);
        let size = self.size(file)?;
        if size > limit_bytes {
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("{file} is too long")));
        }
        let mut bytes = vec![0; size as usize];
        self.read(file, 0, &mut bytes).map(|()| bytes)
    }

    /// Makes `bytes` durable under a name that means nothing, and returns that name.
    fn write_aside(&self, file: &str, bytes: &[u8]) -> io::Result<String> {
        let mut aside = format!("{file}.new");
        let created = self.create(&aside).or_else(|error| {
            // An unreadable leftover can be neither emptied nor deleted.
            if is_out_of_room(&error) || is_own_shortage(&error) {
                return Err(error);
            }
            aside = format!("{file}.again.new");
            self.create(&aside)
        });
        let written = created.and_then(|()| self.append(&aside, 0, bytes)).and_then(|()| self.sync(&aside));
        written.inspect_err(|_| drop(self.remove(&aside))).map(|()| aside)
    }

    /// Puts a file in place whole or not at all.
    fn replace(&self, file: &str, bytes: &[u8]) -> io::Result<()> {
        let aside = self.write_aside(file, bytes)?;
        self.rename(&aside, file).inspect_err(|_| drop(self.remove(&aside)))?;
        self.sync_folder(file.rsplit_once('/').map_or("", |(folder, _)| folder))
    }
}

/// Turns paths into backends. Opening one does no I/O.
pub trait Machine: Send + Sync {
    fn open(&self, path: &Path) -> Arc<dyn Backend>;

    /// Takes note of how to reach a bucket, also for the backends that are open on it.
    fn learn(&self, _address: &Path, _bucket: &BucketConfig) {}

    /// None for a disk that is no bucket.
    fn traffic(&self, _address: &Path) -> Option<Traffic> {
        None
    }

    /// Where secrets and salts come from. A simulation has a source of its own, so that it can repeat itself.
    fn random(&self) -> Random {
        system_random
    }
}

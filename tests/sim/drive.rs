//! A drive in memory that keeps what was written apart from what was synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use stratusfs::disk::Capacity;

pub const PAGE: usize = 4096;
const SECTOR: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Folder,
    File(u64),
}

#[derive(Clone, Default)]
struct File {
    bytes: Arc<Vec<u8>>,
    synced: usize,
    /// The part of that which the pool itself asked to have synced.
    promised: usize,
    /// Dropped by a failed sync: the cache still has these bytes, and the medium never will.
    dropped: Vec<Range<usize>>,
    /// What the medium has where synced pages were overwritten since the last sync, by offset.
    overwritten: Vec<(usize, Vec<u8>)>,
    /// The same, for overwrites that a failed sync has dropped.
    never_overwritten: Vec<(usize, Vec<u8>)>,
    /// A read that includes this byte fails.
    bad_sector: Option<usize>,
    /// Its inode is corrupt, so it cannot be opened.
    is_unreadable: bool,
}

impl File {
    fn evict(&mut self) {
        for (offset, old) in std::mem::take(&mut self.never_overwritten) {
            Arc::make_mut(&mut self.bytes)[offset..][..old.len()].copy_from_slice(&old);
        }
        for range in std::mem::take(&mut self.dropped) {
            Arc::make_mut(&mut self.bytes)
                .iter_mut()
                .take(range.end)
                .skip(range.start)
                .for_each(|byte| *byte = 0);
        }
    }

    /// Unsynced sectors reach the medium in any order, and the length apart from them.
    fn tear(&mut self, rng: &mut Rng) {
        self.evict();
        for (offset, old) in std::mem::take(&mut self.overwritten) {
            let (unit, lost_percent) = ([SECTOR, PAGE][rng.usize(..2)], [0, 10, 60, 100][rng.usize(..4)]);
            let pieces = Arc::make_mut(&mut self.bytes)[offset..][..old.len()].chunks_mut(unit);
            for (piece, old) in pieces.zip(old.chunks(unit)) {
                match (rng.u8(..100) < lost_percent, rng.u8(..4)) {
                    (true, 0) => piece.fill(rng.u8(..)),
                    (true, _) => piece.copy_from_slice(old),
                    (false, _) => {}
                }
            }
        }
        if self.synced < self.bytes.len() {
            let bytes = Arc::make_mut(&mut self.bytes);
            bytes.truncate(
                [self.synced, bytes.len(), bytes.len(), rng.usize(self.synced..=bytes.len())][rng.usize(..4)],
            );
            let (unit, lost_percent) = ([SECTOR, PAGE][rng.usize(..2)], [0, 0, 10, 60][rng.usize(..4)]);
            for piece in bytes[self.synced..].chunks_mut(unit) {
                if rng.u8(..100) < lost_percent {
                    piece.fill(if rng.bool() { 0 } else { rng.u8(..) });
                }
            }
        }
        self.synced = self.bytes.len();
    }
}

/// Changes to names in one folder that happen together or not at all.
type Relink = Vec<(String, Option<Node>)>;
type Names = BTreeMap<String, Node>;

fn relink(names: &mut Names, change: &Relink) {
    for (name, node) in change {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}

fn corrupt_inode() -> io::Error {
    io::Error::from_raw_os_error(libc::EUCLEAN)
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

#[derive(Clone, Default)]
pub struct Drive {
    pub total_bytes: u64,
    /// Taken by something other than the pool.
    pub ballast_bytes: u64,
    /// That something takes whatever the pool frees.
    pub loses_freed_room: bool,
    /// How often it has said that it is full.
    pub refusals: u64,
    pub total_inodes: Option<usize>,
    /// Like btrfs, it counts bytes as used only once they are synced.
    pub tells_late: bool,
    files: BTreeMap<u64, File>,
    last_file: u64,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<Relink>,
    used_bytes: u64,
}

impl Drive {
    pub fn new(total_bytes: u64) -> Self {
        Self { total_bytes, ..Self::default() }
    }

    fn file(&mut self, path: &str) -> io::Result<&mut File> {
        match self.names.get(path) {
            Some(Node::File(id)) if self.files[id].is_unreadable => Err(corrupt_inode()),
            Some(Node::File(id)) => Ok(self.files.get_mut(id).expect("named files are kept")),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn require_folder(&self, path: &str) -> io::Result<()> {
        let exists = path.is_empty() || self.names.get(path) == Some(&Node::Folder);
        if exists { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    fn change_names(&mut self, change: Relink) {
        relink(&mut self.names, &change);
        self.unsynced_names.push(change);
        self.count_used();
    }

    fn count_used(&mut self) {
        let size = |node: &Node| if let Node::File(id) = node { self.files[id].bytes.len() } else { 0 };
        self.used_bytes = self.names.values().map(|node| size(node).next_multiple_of(PAGE) as u64).sum();
    }

    pub fn free_bytes(&self) -> u64 {
        self.total_bytes.saturating_sub(self.used_bytes + self.ballast_bytes)
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn inodes_used(&self) -> usize {
        self.names.len()
    }

    pub fn capacity(&self, device: u64) -> Capacity {
        let unsynced = |node: &Node| match node {
            Node::File(id) => (self.files[id].bytes.len() - self.files[id].synced) as u64,
            Node::Folder => 0,
        };
        let untold_bytes = if self.tells_late { self.names.values().map(unsynced).sum() } else { 0 };
        let inodes = self.total_inodes.map(|all| (all.saturating_sub(self.inodes_used()) as u64, all as u64));
        Capacity {
            total_bytes: self.total_bytes,
            free_bytes: self.free_bytes() + untold_bytes,
            inodes,
            device,
        }
    }

    pub fn size(&self, path: &str) -> io::Result<u64> {
        match self.names.get(path) {
            Some(Node::File(id)) if self.files[id].is_unreadable => Err(corrupt_inode()),
            _ => Ok(self.bytes(path)?.len() as u64),
        }
    }

    pub fn spoil_inode(&mut self, path: &str) {
        let _ = self.file(path).map(|file| file.is_unreadable = true);
    }

    /// What is on the medium, even if it cannot be read.
    pub fn bytes(&self, path: &str) -> io::Result<&[u8]> {
        match self.names.get(path) {
            Some(Node::File(id)) => Ok(&self.files[id].bytes),
            _ => Err(ErrorKind::NotFound.into()),
        }
    }

    pub fn read(&mut self, path: &str, offset: usize, into: &mut [u8]) -> io::Result<()> {
        let (file, range) = (self.file(path)?, offset..offset + into.len());
        into.copy_from_slice(file.bytes.get(range.clone()).ok_or(ErrorKind::UnexpectedEof)?);
        match file.bad_sector {
            Some(bad) if range.contains(&bad) => Err(io::Error::from_raw_os_error(libc::EIO)),
            _ => Ok(()),
        }
    }

    pub fn spoil_sector(&mut self, path: &str, at: usize) {
        let _ = self.file(path).map(|file| file.bad_sector = Some(at));
    }

    pub fn promised_bytes(&mut self, path: &str) -> usize {
        self.file(path).map_or(0, |file| file.promised.min(file.synced))
    }

    pub fn create(&mut self, path: &str) -> io::Result<()> {
        self.require_folder(parent(path))?;
        if !self.names.contains_key(path) && self.total_inodes.is_some_and(|all| self.inodes_used() >= all) {
            self.refusals += 1;
            return Err(ErrorKind::StorageFull.into());
        }
        self.last_file += 1;
        self.files.insert(self.last_file, File::default());
        self.change_names(vec![(path.to_owned(), Some(Node::File(self.last_file)))]);
        Ok(())
    }

    pub fn append(&mut self, path: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (free_bytes, file) = (self.free_bytes(), self.file(path)?);
        let len = file.bytes.len();
        let growth = ((len + bytes.len()).next_multiple_of(PAGE) - len.next_multiple_of(PAGE)) as u64;
        if len as u64 != offset {
            return Err(ErrorKind::InvalidData.into());
        } else if growth > free_bytes {
            self.refusals += 1;
            return Err(ErrorKind::StorageFull.into());
        }
        Arc::make_mut(&mut file.bytes).extend_from_slice(bytes);
        self.used_bytes += growth;
        Ok(())
    }

    /// Returns the bytes that were there.
    pub fn overwrite(&mut self, path: &str, offset: usize, bytes: &[u8]) -> io::Result<Vec<u8>> {
        let file = self.file(path)?;
        let place = &mut Arc::make_mut(&mut file.bytes)[offset..][..bytes.len()];
        let old = place.to_vec();
        place.copy_from_slice(bytes);
        file.overwritten.push((offset, old.clone()));
        Ok(old)
    }

    pub fn sync(&mut self, path: &str) -> io::Result<()> {
        let file = self.file(path)?;
        (file.synced, file.promised) = (file.bytes.len(), file.bytes.len());
        file.overwritten.clear();
        Ok(())
    }

    /// What Linux does when writeback fails: the pages count as clean, and the next sync succeeds.
    pub fn drop_dirty_pages(&mut self, path: &str) {
        if let Ok(file) = self.file(path) {
            file.dropped.push(file.synced..file.bytes.len());
            file.never_overwritten.append(&mut file.overwritten);
        }
    }

    pub fn evict(&mut self, path: &str) {
        let _ = self.file(path).map(File::evict);
    }

    pub fn sync_folder(&mut self, folder: &str) -> io::Result<()> {
        self.require_folder(folder)?;
        for change in self.unsynced_names.extract_if(.., |change| parent(&change[0].0) == folder) {
            relink(&mut self.durable_names, &change);
        }
        Ok(())
    }

    pub fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let node = *self.names.get(from).ok_or(ErrorKind::NotFound)?;
        self.change_names(vec![(to.to_owned(), Some(node)), (from.to_owned(), None)]);
        Ok(())
    }

    pub fn remove(&mut self, path: &str) {
        if self.names.contains_key(path) {
            self.change_names(vec![(path.to_owned(), None)]);
            self.ballast_bytes += if self.loses_freed_room { self.free_bytes() } else { 0 };
        }
    }

    pub fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.require_folder(folder)?;
        let below = self
            .names
            .range(folder.to_owned()..)
            .map(|(path, _)| path)
            .take_while(|path| path.starts_with(folder));
        let children = below.filter(|path| parent(path) == folder);
        Ok(children.map(|path| path[folder.len()..].trim_start_matches('/').to_owned()).collect())
    }

    pub fn make_folder(&mut self, path: &str) -> io::Result<()> {
        self.require_folder(parent(path))?;
        if !self.names.contains_key(path) {
            self.change_names(vec![(path.to_owned(), Some(Node::Folder))]);
        }
        Ok(())
    }

    pub fn remove_folder(&mut self, path: &str) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.remove(path);
        Ok(())
    }

    /// A clean unmount.
    pub fn flush(&mut self) {
        for file in self.files.values_mut() {
            file.evict();
            file.overwritten.clear();
            file.synced = file.bytes.len();
        }
        self.unsynced_names.clear();
        self.durable_names = self.names.clone();
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        let kept_percent = [0, 50, 100][rng.usize(..3)];
        for change in self.unsynced_names.drain(..).filter(|_| rng.u8(..100) < kept_percent) {
            relink(&mut self.durable_names, &change);
        }
        self.names.clear();
        // A folder sorts before what is in it.
        for (path, node) in self.durable_names.clone() {
            if self.require_folder(parent(&path)).is_ok() {
                self.names.insert(path, node);
            }
        }
        self.durable_names = self.names.clone();
        self.files.retain(|id, _| self.names.values().any(|node| *node == Node::File(*id)));
        self.files.values_mut().for_each(|file| file.tear(rng));
        self.count_used();
    }

    pub fn newest_journal_file(&self) -> String {
        self.file_paths().into_iter().filter(|path| path.contains("journal/0")).max().unwrap()
    }

    pub fn file_paths(&self) -> Vec<String> {
        self.names.iter().filter(|(_, node)| **node != Node::Folder).map(|(path, _)| path.clone()).collect()
    }

    /// Changes a file on the medium, behind the pool's back.
    pub fn tamper(&mut self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        if let Ok(file) = self.file(path) {
            change(Arc::make_mut(&mut file.bytes));
            for pending in [&mut file.overwritten, &mut file.never_overwritten] {
                pending.retain(|(offset, old)| offset + old.len() <= file.bytes.len());
            }
            file.synced = file.synced.min(file.bytes.len());
        }
        self.count_used();
    }
}

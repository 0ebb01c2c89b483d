//! A writer that syncs after each change, and remembers what its folder must therefore hold.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::seeded_bytes;

const NAMES: u32 = 10;
const MAX_BYTES: usize = 200_000;
/// A new file is written under this name, and may be left there in any state.
const DRAFT: &str = "draft";

type Files = BTreeMap<String, Vec<u8>>;

enum Change {
    Replace(String, Vec<u8>),
    Write(String, usize, Vec<u8>),
    Truncate(String, usize),
    Rename(String, String),
    Delete(String),
}

impl Change {
    fn make(&self, folder: &Path) -> io::Result<()> {
        let open = |name| File::options().write(true).open(folder.join(name));
        match self {
            Self::Replace(name, bytes) => {
                fs::write(folder.join(DRAFT), bytes)?;
                fs::rename(folder.join(DRAFT), folder.join(name))?;
            }
            Self::Write(name, offset, bytes) => {
                let file = open(name)?;
                file.write_all_at(bytes, *offset as u64)?;
                return file.sync_data();
            }
            Self::Truncate(name, length) => open(name)?.set_len(*length as u64)?,
            Self::Rename(from, to) => fs::rename(folder.join(from), folder.join(to))?,
            Self::Delete(name) => fs::remove_file(folder.join(name))?,
        }
        File::open(folder)?.sync_all()
    }

    fn record(&self, files: &mut Files) {
        match self {
            Self::Replace(name, bytes) => drop(files.insert(name.clone(), bytes.clone())),
            Self::Write(name, offset, bytes) => {
                let file = files.get_mut(name).unwrap();
                file.splice(*offset..file.len().min(offset + bytes.len()), bytes.iter().copied());
            }
            Self::Truncate(name, length) => files.get_mut(name).unwrap().truncate(*length),
            Self::Rename(from, to) => {
                let bytes = files.remove(from).unwrap();
                files.insert(to.clone(), bytes);
            }
            Self::Delete(name) => drop(files.remove(name)),
        }
    }

    /// As much of it as `found` shows. The kernel may split a write; all else is whole or absent.
    fn limited_to(self, found: &Files) -> Self {
        let Self::Write(name, offset, mut bytes) = self else { return self };
        let there = found.get(&name).and_then(|file| file.get(offset..)).unwrap_or_default();
        bytes.truncate(bytes.iter().zip(there).take_while(|(ours, theirs)| ours == theirs).count());
        Self::Write(name, offset, bytes)
    }
}

pub struct Ledger {
    pub folder: PathBuf,
    /// How many changes have been acknowledged.
    pub synced: u64,
    random: fastrand::Rng,
    files: Files,
    in_doubt: Option<Change>,
}

impl Ledger {
    #[track_caller]
    pub fn new(folder: &Path, seed: u64) -> Self {
        fs::create_dir(folder).unwrap();
        File::open(folder).unwrap().sync_all().unwrap();
        let random = fastrand::Rng::with_seed(seed);
        Self { folder: folder.to_owned(), synced: 0, random, files: Files::new(), in_doubt: None }
    }

    fn choose(&mut self) -> Change {
        let random = &mut self.random;
        let [name, other] = [(); 2].map(|()| format!("file-{}", random.u32(..NAMES)));
        let length = random.usize(1..=MAX_BYTES) >> random.u32(..8);
        let bytes = seeded_bytes(random.u64(..), length);
        match (self.files.get(&name).map(Vec::len), random.u32(..8)) {
            (None, _) | (_, 0) => Change::Replace(name, bytes),
            (_, 1) => Change::Delete(name),
            (_, 2) => Change::Rename(name, other),
            (Some(size), 3) => Change::Truncate(name, random.usize(..=size)),
            (Some(size), 4) if size < MAX_BYTES => Change::Write(name, size, bytes),
            (Some(size), _) => Change::Write(name, random.usize(..=size.min(MAX_BYTES)), bytes),
        }
    }

    /// One overwrite, append, truncation, rename or deletion, and its sync. After a failure the
    /// change is in doubt until [`Ledger::verify`].
    pub fn step(&mut self) -> io::Result<()> {
        assert!(self.in_doubt.is_none());
        let change = self.choose();
        self.in_doubt.insert(change).make(&self.folder)?;
        self.in_doubt.take().unwrap().record(&mut self.files);
        self.synced += 1;
        Ok(())
    }

    #[track_caller]
    pub fn steps(&mut self, count: usize) {
        for _ in 0..count {
            self.step().unwrap();
        }
    }

    /// Every acknowledged change is there, and nothing that one of them removed.
    #[track_caller]
    pub fn verify(&mut self) {
        self.verify_at(&self.folder.clone());
    }

    #[track_caller]
    pub fn verify_at(&mut self, folder: &Path) {
        let mut found = Files::new();
        for entry in fs::read_dir(folder).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            let bytes = read_uncached(&folder.join(&name));
            assert!(bytes.is_ok(), "cannot read {name} in {folder:?}: {bytes:?}");
            found.insert(name, bytes.unwrap());
        }
        found.remove(DRAFT);
        if let Some(change) = self.in_doubt.take().filter(|_| found != self.files) {
            change.limited_to(&found).record(&mut self.files);
        }
        let sizes = |files: &Files| -> Vec<_> {
            files.iter().map(|(name, bytes)| (name.clone(), bytes.len())).collect()
        };
        assert_eq!(sizes(&found), sizes(&self.files), "{folder:?} after {} synced changes", self.synced);
        assert!(found == self.files, "wrong bytes in {folder:?} after {} synced changes", self.synced);
    }
}

/// From the pool, and not from the kernel's cache of it.
pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    rustix::fs::fadvise(File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?;
    fs::read(path)
}

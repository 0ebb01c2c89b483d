//! Looking at what a pool keeps on a disk, behind its back.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use stratusfs::config::{self, Config};
use stratusfs::pool::{OpenOptions, Pool};

use super::{TestPool, files_below};

impl TestPool {
    /// Opens the unmounted pool in this process, with no background work.
    #[track_caller]
    pub fn open(&self) -> (Arc<Pool>, Config) {
        let config = config::load(self.file.to_str().unwrap()).unwrap();
        (Pool::open(&config, OpenOptions::default()).unwrap(), config)
    }

    /// The folder that holds a disk's `label`, `journal` and `shards`.
    #[track_caller]
    pub fn labelled_folder(&self, index: usize) -> PathBuf {
        let mut entries = fs::read_dir(&self.disks[index]).unwrap().map(|entry| entry.unwrap());
        entries.find(|entry| entry.file_name().to_string_lossy().starts_with("stratusfs-")).unwrap().path()
    }

    #[track_caller]
    pub fn shards(&self, index: usize) -> Vec<PathBuf> {
        files_below(&self.labelled_folder(index).join("shards"))
    }

    #[track_caller]
    pub fn journal_files(&self, index: usize) -> Vec<PathBuf> {
        let mut files = files_below(&self.labelled_folder(index).join("journal"));
        files.retain(|file| !file.ends_with("reserve"));
        files
    }
}

/// Equal at two moments only if no file below `folder` was touched in between.
pub fn fingerprint(folder: &Path) -> BTreeMap<PathBuf, (SystemTime, blake3::Hash)> {
    let describe = |file: PathBuf| {
        let state = (file.metadata().unwrap().modified().unwrap(), blake3::hash(&fs::read(&file).unwrap()));
        (file.strip_prefix(folder).unwrap().to_owned(), state)
    };
    files_below(folder).into_iter().map(describe).collect()
}

//! A file that is read as a database reads it: a page at a time, here and there.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::seeded_bytes;

const PAGE: usize = 8192;

pub struct Pages {
    pub path: PathBuf,
    bytes: Vec<u8>,
}

impl Pages {
    /// Writes the file in one go, and syncs it.
    #[track_caller]
    pub fn write(path: &Path, seed: u64, length: usize) -> Self {
        let bytes = seeded_bytes(seed, length);
        fs::write(path, &bytes).unwrap();
        File::open(path).unwrap().sync_all().unwrap();
        Self { path: path.to_owned(), bytes }
    }

    /// The same seed gives the same pages, of which no two are neighbours.
    fn offsets(&self, seed: u64, count: usize) -> Vec<usize> {
        let mut offsets: Vec<_> = (PAGE..self.bytes.len() - PAGE).step_by(2 * PAGE).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut offsets);
        offsets[..count].to_vec()
    }

    /// Reads past the kernel's cache and read-ahead. Wrong bytes are a panic.
    #[track_caller]
    pub fn read(&self, seed: u64, count: usize) {
        let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(&self.path).unwrap();
        for at in self.offsets(seed, count) {
            let mut page = [0; PAGE];
            file.read_exact_at(&mut page, at as u64).unwrap();
            assert!(page == self.bytes[at..at + PAGE], "wrong bytes at {at} of {:?}", self.path);
        }
    }

    /// Gives the pages that [`Pages::read`] reads new contents, and syncs.
    #[track_caller]
    pub fn overwrite(&mut self, seed: u64, count: usize) {
        let file = File::options().write(true).open(&self.path).unwrap();
        for at in self.offsets(seed, count) {
            let page = &mut self.bytes[at..at + PAGE];
            page.iter_mut().for_each(|byte| *byte = byte.wrapping_add(1));
            file.write_all_at(page, at as u64).unwrap();
        }
        file.sync_all().unwrap();
    }
}

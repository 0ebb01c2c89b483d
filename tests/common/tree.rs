//! Files whose contents follow from a seed, so that they can be verified with no copy kept.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

pub fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Tree {
    pub root: PathBuf,
    /// Path from the root, seed and length.
    pub files: Vec<(PathBuf, u64, usize)>,
}

impl Tree {
    /// Writes `count` files in nested folders, and syncs. The first has `max_bytes`, and the sizes
    /// of the others are spread over every order of magnitude below that.
    #[track_caller]
    pub fn write(root: &Path, seed: u64, count: usize, max_bytes: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut tree = Self { root: root.to_owned(), files: Vec::new() };
        for index in 0..count {
            let folder: PathBuf =
                (0..random.usize(..3)).map(|_| format!("folder {}", random.u8(..3))).collect();
            let magnitude = max_bytes >> random.u32(..=max_bytes.max(1).ilog2());
            let length = if index == 0 { max_bytes } else { random.usize(..=magnitude) };
            let (path, seed) = (folder.join(format!("file-{index}")), random.u64(..));
            fs::create_dir_all(root.join(&folder)).unwrap();
            fs::write(root.join(&path), seeded_bytes(seed, length)).unwrap();
            tree.files.push((path, seed, length));
        }
        // In a pool, any fsync commits everything before it.
        File::open(tree.largest()).unwrap().sync_all().unwrap();
        tree
    }

    pub fn largest(&self) -> PathBuf {
        self.root.join(&self.files[0].0)
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|(.., length)| *length as u64).sum()
    }

    /// The kernel's cache can serve this. Remount, or call [`Tree::evict`], to make the pool do it.
    #[track_caller]
    pub fn verify(&self) {
        self.verify_at(&self.root);
    }

    /// Exactly these files are below `root`, with the right bytes.
    #[track_caller]
    pub fn verify_at(&self, root: &Path) {
        for (path, seed, length) in &self.files {
            let path = root.join(path);
            let found = fs::read(&path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"));
            assert_eq!(found.len(), *length, "the length of {path:?}");
            assert!(found == seeded_bytes(*seed, *length), "wrong bytes in {path:?}");
        }
        assert_eq!(super::files_below(root).len(), self.files.len(), "the number of files below {root:?}");
    }

    /// Drops these files, and nothing else, from the kernel's cache.
    #[track_caller]
    pub fn evict(&self) -> &Self {
        for (path, ..) in &self.files {
            let file = File::open(self.root.join(path)).unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        self
    }
}

//! All that a move must keep of a tree, in a form that can be compared.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A description of each name, by its path from the root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest(pub BTreeMap<PathBuf, String>);

impl Manifest {
    /// The folders as one tree, in which the first that has a name counts. What a pool or a filesystem
    /// keeps for itself is left out.
    #[track_caller]
    pub fn of(folders: &[impl AsRef<Path>]) -> Self {
        let (mut names, mut links) = (BTreeMap::new(), BTreeMap::<_, Vec<PathBuf>>::new());
        for folder in folders.iter().map(AsRef::as_ref) {
            let mut directories = vec![PathBuf::new()];
            while let Some(directory) = directories.pop() {
                for entry in fs::read_dir(folder.join(&directory)).unwrap().map(Result::unwrap) {
                    let (path, found) = (directory.join(entry.file_name()), entry.metadata().unwrap());
                    if path.to_string_lossy().starts_with("stratusfs-") || path == Path::new("lost+found") {
                        continue;
                    }
                    if found.is_dir() {
                        directories.push(path.clone());
                    }
                    names.entry(path.clone()).or_insert_with(|| {
                        links.entry((found.dev(), found.ino())).or_default().push(path);
                        describe(&entry.path(), &found)
                    });
                }
            }
        }
        for mut paths in links.into_values().filter(|paths| paths.len() > 1) {
            paths.sort();
            paths.iter().for_each(|path| *names.get_mut(path).unwrap() += &format!("{LINKED}{paths:?}"));
        }
        Self(names)
    }

    #[track_caller]
    pub fn assert_is(&self, expected: &Self) {
        for path in self.0.keys().chain(expected.0.keys()) {
            assert_eq!(self.0.get(path), expected.0.get(path), "{path:?}");
        }
    }

    /// Halfway through a move, every name must be whole in one of the places, and whatever the pool shows
    /// must be whole. Returns how many files are still in the folders.
    #[track_caller]
    pub fn assert_is_split_between(&self, pool: &Self, folders: &Self) -> usize {
        let unlinked = |of: &Self, path: &Path| Some(of.0.get(path)?.split(LINKED).next()?.to_owned());
        for path in self.0.keys().chain(pool.0.keys()) {
            let found = unlinked(pool, path).or_else(|| unlinked(folders, path));
            assert_eq!(found, unlinked(self, path), "{path:?}");
        }
        folders.0.values().filter(|description| !description.starts_with("40")).count()
    }
}

const LINKED: &str = " linked with ";

fn describe(path: &Path, found: &fs::Metadata) -> String {
    let contents = match found.file_type() {
        kind if kind.is_file() => blake3::hash(&fs::read(path).unwrap()).to_string(),
        kind if kind.is_symlink() => format!("{:?}", fs::read_link(path).unwrap()),
        _ => found.rdev().to_string(),
    };
    let mut buffer = [0; 4096];
    let len = rustix::fs::llistxattr(path, &mut buffer[..]).unwrap();
    let mut attributes = BTreeMap::new();
    for name in buffer[..len].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let mut value = [0; 4096];
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        attributes.insert(String::from_utf8_lossy(name), value[..len].to_vec());
    }
    let (owner, time) = ((found.uid(), found.gid()), (found.mtime(), found.mtime_nsec()));
    format!("{:o} {owner:?} {time:?} {contents} {attributes:?}", found.mode())
}

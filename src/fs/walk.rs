//! Going between paths and inodes, for the commands that name files.

use std::collections::{BTreeSet, HashSet};

use super::names::DOTS;
use super::{Errno, Error, Filesystem, Node, Result};
use crate::meta::records::{Ino, ROOT};

/// Listed at a time, so that no walk holds up writers for long.
const PAGE_ENTRIES: usize = 512;

impl Filesystem {
    /// Symbolic links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Node> {
        let mut names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(self.node(ROOT)?, |directory, name| self.lookup(directory.ino, name))
    }

    /// A directory's entries, without `.` and `..`. It ends after an error.
    pub fn entries(&self, directory: Ino) -> impl Iterator<Item = Result<(Vec<u8>, Node)>> {
        let mut after = Some(DOTS);
        let pages = std::iter::from_fn(move || {
            let (from, mut page) = (after.take()?, Vec::new());
            let listed = self.list(directory, from, |position, name, node| {
                page.push(Ok((name.to_vec(), node.clone())));
                after = Some(position).filter(|_| page.len() >= PAGE_ENTRIES);
                after.is_none()
            });
            page.extend(listed.err().map(Err));
            Some(page)
        });
        pages.flatten()
    }

    /// Every path of these inodes. Only the index is read.
    pub fn paths_of(&self, wanted: &BTreeSet<Ino>) -> Result<Vec<(Vec<u8>, Ino)>> {
        let (mut found, mut seen) = (Vec::new(), HashSet::from([ROOT]));
        let mut directories = if wanted.is_empty() { Vec::new() } else { vec![(Vec::new(), ROOT)] };
        while let Some((path, directory)) = directories.pop() {
            for entry in self.entries(directory) {
                let (name, Node { ino, inode }) = match entry {
                    // Deleted since it was listed.
                    Err(Error::Refused(Errno::NOENT)) => continue,
                    entry => entry?,
                };
                let path = || [&path, &b"/"[..], &name].concat();
                if wanted.contains(&ino) {
                    found.push((path(), ino));
                } else if inode.is_directory() && seen.insert(ino) {
                    directories.push((path(), ino));
                }
            }
        }
        found.sort_unstable();
        Ok(found)
    }
}

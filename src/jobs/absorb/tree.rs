//! Finding paths in the pool. Those that follow each other mostly begin alike, so the last is remembered.

use crate::fs::{Errno, Filesystem, Node, Result};
use crate::meta::records::{Ino, ROOT};

pub struct Tree<'a> {
    fs: &'a Filesystem,
    /// The directories on the way to the last one that was found.
    way: Vec<(Vec<u8>, Ino)>,
}

impl<'a> Tree<'a> {
    pub fn new(fs: &'a Filesystem) -> Self {
        Self { fs, way: Vec::new() }
    }

    fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Option<Node>> {
        match self.fs.lookup(directory, name) {
            Err(error) if matches!(error.errno(), Errno::NOENT | Errno::NAMETOOLONG) => Ok(None),
            found => found.map(Some),
        }
    }

    /// None if anything on the way is absent, or is no directory.
    pub fn directory(&mut self, path: &[u8]) -> Result<Option<Ino>> {
        let mut ino = ROOT;
        for (depth, name) in path.split(|byte| *byte == b'/').filter(|name| !name.is_empty()).enumerate() {
            if self.way.get(depth).is_none_or(|(known, _)| known != name) {
                self.way.truncate(depth);
                let found = self.lookup(ino, name)?.filter(|node| node.inode.is_directory());
                let Some(node) = found else { return Ok(None) };
                self.way.push((name.to_vec(), node.ino));
            }
            ino = self.way[depth].1;
        }
        Ok(Some(ino))
    }

    pub fn find(&mut self, directory: &[u8], name: &[u8]) -> Result<Option<Node>> {
        self.directory(directory)?.map_or(Ok(None), |directory| self.lookup(directory, name))
    }
}

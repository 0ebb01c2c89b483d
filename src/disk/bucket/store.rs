//! All that is asked of an object store. Reads and listings must show every write that has returned.

use std::io;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Keys that have a slash after the prefix are summed up as folders.
    Shallow,
    Deep,
}

#[derive(Default)]
pub struct Listing {
    /// Whole keys, with the objects' lengths.
    pub objects: Vec<(String, u64)>,
    /// The beginnings of keys, up to and with the first slash after the prefix.
    pub folders: Vec<String>,
}

/// How a PUT succeeded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stored {
    AtOnce,
    /// An earlier try may still arrive, and would undo a later PUT of the same key.
    OnRetry,
}

/// Calls retry by themselves. They fail with `NotFound` or `UnexpectedEof` only if the store says so of the
/// object, and with `StorageFull` only if it refuses for lack of room.
pub trait ObjectStore: Send + Sync {
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<Stored>;
    fn get(&self, key: &str, offset: u64, into: &mut [u8]) -> io::Result<()>;
    /// Every key that begins with `prefix`, over as many pages as that takes.
    fn list(&self, prefix: &str, depth: Depth) -> io::Result<Listing>;
    /// Deletes these objects, in any order. An absent one is no error.
    fn delete(&self, keys: &[String]) -> io::Result<()>;
    /// The most that the owner wants stored in this disk.
    fn size_limit(&self) -> Option<u64>;

    /// See [`crate::disk::Backend::is_instant`].
    fn is_instant(&self) -> bool {
        false
    }
}

//! The searchable copy of the journal. It is disposable: any doubt about it is settled by a rebuild.
//!
//! This folder owns the index's file, which holds a copy-on-write B+ tree. The latest commits wait in
//! memory above that tree, and are *saved* into it in sorted batches, away from the commits' own thread.
//!
//! What always holds:
//! - Whatever points at a node also holds that node's hash, and the hash is checked at every read. So a
//!   page that is torn, rotten, misplaced, out of date or from another index is never believed, and
//!   nothing has to be checked in advance. This is why no ready-made engine is used: redb and fjall check
//!   all of that only by reading their whole file, or not at all.
//! - A save writes only to pages that the last save does not use, and then replaces the root. After a crash
//!   the index is as some call of `apply` left it.
//! - Every stored byte passes through `file`, and no other part sees one that has not been checked. In an
//!   encrypted pool, `file` encrypts them too, keys and all.
//! - Memory does not grow with the number of keys, but for one bit for each page of the file.

mod file;
mod interface;
mod memory;
mod merge;
mod node;
mod room;
mod stored;
#[cfg(test)]
mod tests;
mod tree;

pub use self::file::Storage;
pub use self::interface::{Change, Entries, Index};
pub use self::memory::MemoryIndex;
pub use self::stored::{StoredIndex, Tuning};

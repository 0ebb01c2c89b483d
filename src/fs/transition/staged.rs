//! The records of a stream that is being received. No program sees any of them.
//!
//! The stream's changes wait in a table of their own. Their bytes wait in the *spool*, which is extents under
//! inode 0 and nothing else. So every job looks after those bytes, and no snapshot holds them.

use serde::{Deserialize, Serialize};

use crate::fs::comparison::{Change, Position};
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Ino, SnapshotRecord};
use crate::meta::{self, View, decode};

/// How many staged records are read at a time.
pub(super) const STAGED_PER_PAGE: usize = 256;

/// What has arrived of a stream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// The identity of the snapshot that the stream's changes start from.
    pub base: Option<[u8; 16]>,
    pub position: Position,
    /// Where the spool ends.
    pub spool_bytes: u64,
    /// The snapshot to make once all has arrived.
    pub snapshot: SnapshotRecord,
}

impl Receipt {
    pub fn key() -> Key {
        Table::Receipt.key(&[])
    }
}

/// The second number of a staged key, after the inode. It sorts each inode's changes as they are to be made.
#[derive(Clone, Copy)]
pub enum Part {
    /// Then the name's position.
    Entry,
    /// The inode, or that it is gone.
    Inode,
    /// Then the attribute's name.
    Xattr,
    /// Then the range's start.
    Bytes,
    Names,
}

impl Part {
    pub fn key(self, ino: Ino, rest: &[u64]) -> Key {
        Table::Staged.key(&[&[ino, self as u64], rest].concat())
    }
}

/// How the staged entries change the names of one inode. It serves only to check the tree.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Names {
    pub added: u64,
    pub removed: u64,
    /// The directory of the last name that was added.
    pub directory: Ino,
}

#[expect(clippy::large_enum_variant, reason = "most staged records are changes")]
pub enum Staged {
    Change(Change),
    Names(Names),
}

/// The staged records from this key on, each with its key and its inode.
pub fn staged_from(view: &View, from: Key) -> impl Iterator<Item = meta::Result<(Key, Ino, Staged)>> {
    view.scan_bytes(from.max(Table::Staged.key(&[]))..Table::Staged.under(&[]).end, false).map(|record| {
        let (key, value) = record?;
        let ([ino, part], _) = key::parse(&key).ok_or(meta::Error::Malformed)?;
        let staged = if part == Part::Names as u64 {
            Staged::Names(decode(&value)?)
        } else {
            Staged::Change(decode(&value)?)
        };
        Ok((key, ino, staged))
    })
}

/// The least key above this one.
pub fn after(key: &[u8]) -> Key {
    [key, &[0]].concat()
}

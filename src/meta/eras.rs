//! The numbers and keys that snapshots add to the records of files.
//!
//! Time is cut into *eras*. A snapshot ends one, and is known by that era's number. Each record of a file
//! ends with its *birth*, the era in which it was written. When a record that some snapshot sees is replaced,
//! it moves to the *history*, under `last`, the newest snapshot that sees it.
//!
//! So a snapshot sees the records that were born in its era or before, and that are live or have a `last` of
//! its era or later. All records with one `last` were live together, so their extents never overlap.

use serde::de::DeserializeOwned;

use super::error::{Error, Result};
use super::key::{self, Key, Table};
use super::records::{Entry, Era, Extent, Ino, Inode, ROOT};

/// A file in a snapshot has a number of its own: its inode in these low bits, and above them its era plus one.
const INODE_BITS: u32 = 42;
pub const MAX_INO: Ino = (1 << INODE_BITS) - 1;
/// The number of the folder that lists the snapshots. No snapshot has its era.
pub const FOLDER: Ino = !MAX_INO | ROOT;
pub const MAX_ERA: Era = (FOLDER >> INODE_BITS) - 2;

/// The tables that have births and a history, in the order of their letters.
pub const FILE_TABLES: [Table; 5] = [Table::Entry, Table::Extent, Table::Inode, Table::Symlink, Table::Xattr];

/// The number under which an inode is read as a snapshot has it.
pub fn in_snapshot(era: Era, ino: Ino) -> Ino {
    (era.min(MAX_ERA) + 1) << INODE_BITS | ino & MAX_INO
}

/// The snapshot that a file's number lies in, if any, and the file's inode.
pub fn locate(number: Ino) -> (Option<Era>, Ino) {
    ((number >> INODE_BITS).checked_sub(1), number & MAX_INO)
}

/// The number of an inode in the same snapshot as `neighbour`, or in none as that is.
pub fn beside(neighbour: Ino, ino: Ino) -> Ino {
    neighbour & !MAX_INO | ino
}

/// The table of a file's record, the file's number, and the rest of the key. None for any other key.
pub fn parse_file_key(key: &[u8]) -> Option<(Table, Ino, &[u8])> {
    let table = FILE_TABLES.into_iter().find(|table| table.has(key))?;
    key::parse(key).map(|([ino], rest)| (table, ino, rest))
}

/// Where a file's record is kept: in its own table while it is live, and in the history once it has a `last`.
pub fn file_key(table: Table, ino: Ino, last: Option<Era>, rest: &[u8]) -> Key {
    let mut key = match last {
        None => table.key(&[ino]),
        Some(last) => Table::History.key(&[table as u64, ino, last]),
    };
    key.extend_from_slice(rest);
    key
}

/// The key after all of a file's records in this table that have this `last`.
pub fn end_of_file(table: Table, ino: Ino, last: Option<Era>) -> Key {
    match last {
        None => table.under(&[ino]).end,
        Some(last) => Table::History.under(&[table as u64, ino, last]).end,
    }
}

/// The birth that a value in one of the [`FILE_TABLES`] ends with.
pub fn birth_of(table: Table, value: &[u8]) -> Result<Era> {
    fn after<T: DeserializeOwned>(value: &[u8]) -> postcard::Result<&[u8]> {
        Ok(postcard::take_from_bytes::<T>(value)?.1)
    }
    let rest = match table {
        Table::Entry => after::<Entry>(value),
        Table::Extent => after::<Extent>(value),
        Table::Inode => after::<Inode>(value),
        _ => postcard::take_from_bytes::<&[u8]>(value).map(|(_, rest)| rest),
    };
    parse_birth(rest.map_err(|_| Error::Malformed)?)
}

/// Reads the birth from what follows a value's own fields.
pub(super) fn parse_birth(rest: &[u8]) -> Result<Era> {
    if rest.is_empty() { Ok(0) } else { postcard::from_bytes(rest).map_err(|_| Error::Malformed) }
}

/// Ends a value with its birth. Era 0 is left out, so a pool without snapshots writes what it always has.
pub fn with_birth(value: Vec<u8>, birth: Era) -> Vec<u8> {
    if birth == 0 { value } else { postcard::to_extend(&birth, value).expect("a number can be encoded") }
}

/// How far back a snapshot reaches: which records it sees, of those that were not replaced before it.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub era: Era,
    pub last_ino: Ino,
}

impl Horizon {
    /// Whether the inode's number had been given out when the snapshot was made.
    pub fn knows(self, ino: Ino) -> bool {
        (ROOT..=self.last_ino).contains(&ino)
    }

    pub fn sees(self, ino: Ino, birth: Era) -> bool {
        birth <= self.era && self.knows(ino)
    }
}

/// What every change must know of the snapshots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Present {
    /// The birth of what is written now. That needs one even if no snapshot is left, since a lost commit can
    /// bring a deleted one back.
    pub era: Era,
    /// The newest snapshot that is not being deleted.
    pub newest: Option<Horizon>,
}

impl Present {
    /// Whether no snapshot tells these births apart, as far as that is cheap to know.
    pub fn are_alike(self, one: Era, other: Era) -> bool {
        one == other || self.newest.is_none_or(|newest| one.min(other) > newest.era)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::encoding::encode;

    #[test]
    fn the_numbers_of_the_last_era_and_inode_come_apart_again() {
        for (era, ino) in [(0, ROOT), (MAX_ERA, ROOT), (MAX_ERA, MAX_INO)] {
            assert_eq!(locate(in_snapshot(era, ino)), (Some(era), ino));
            assert!(in_snapshot(era, ino) < FOLDER);
        }
        assert_eq!(locate(MAX_INO), (None, MAX_INO));
    }

    #[test]
    fn a_value_without_a_birth_is_of_era_zero() {
        let value = encode(&b"\x07\x07"[..]);
        assert_eq!(with_birth(value.clone(), 0), value);
        for birth in [0, 1, 300] {
            assert_eq!(birth_of(Table::Xattr, &with_birth(value.clone(), birth)).unwrap(), birth);
        }
    }
}

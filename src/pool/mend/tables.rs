//! Reading and changing the scratch index while going through it.

use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::meta::eras;
use crate::meta::index::Index;
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Era, Ino, Inode};
use crate::meta::{Error, Result, decode, encode};

const KEYS_AT_A_TIME: usize = 256;

#[derive(Clone, Copy)]
pub struct Tables<'a>(pub &'a dyn Index);

/// A record, with the first `N` numbers of its key.
pub struct Row<const N: usize, T> {
    pub key: Key,
    pub numbers: [u64; N],
    pub value: T,
}

/// The key of a note about an inode. Such keys lie beyond those that are journalled, so notes never reach a
/// disk.
pub fn note_key(kind: u8, ino: Ino) -> Key {
    [key::END, &[kind], &ino.to_be_bytes()].concat()
}

impl Tables<'_> {
    pub fn get<T: DeserializeOwned>(self, key: &[u8]) -> Result<Option<T>> {
        self.0.get(key).map_err(Error::Index)?.as_deref().map(decode).transpose()
    }

    pub fn put<T: Serialize + ?Sized>(self, key: &[u8], value: &T) -> Result<()> {
        self.put_born(key, value, 0)
    }

    pub fn put_born<T: Serialize + ?Sized>(self, key: &[u8], value: &T, birth: Era) -> Result<()> {
        let value = eras::with_birth(encode(value), birth);
        self.0.apply(&mut std::iter::once((key, Some(&value[..])))).map_err(Error::Index)
    }

    /// The birth of a file's live record. One that is lost was born after all of that file's history in its table.
    pub fn birth(self, table: Table, key: &[u8]) -> Result<Era> {
        if let Some(value) = self.0.get(key).map_err(Error::Index)? {
            return eras::birth_of(table, &value);
        }
        let ([ino], _) = key::parse(key).ok_or(Error::Malformed)?;
        let newest = self.edge::<3, ()>(Table::History.under(&[table as u64, ino]), true)?;
        Ok(newest.map_or(0, |row| row.numbers[2].saturating_add(1)))
    }

    pub fn delete(self, key: &[u8]) -> Result<()> {
        self.0.apply(&mut std::iter::once((key, None))).map_err(Error::Index)
    }

    pub fn inode(self, ino: Ino) -> Result<Option<Inode>> {
        self.get(&Table::Inode.key(&[ino]))
    }

    /// The inode keeps its birth, so the snapshots that saw it see it mended.
    pub fn put_inode(self, ino: Ino, inode: &Inode) -> Result<()> {
        let key = Table::Inode.key(&[ino]);
        self.put_born(&key, inode, self.birth(Table::Inode, &key)?)
    }

    /// The first row of a range, or the last.
    pub fn edge<const N: usize, T: DeserializeOwned>(
        self,
        range: Range<Key>,
        last: bool,
    ) -> Result<Option<Row<N, T>>> {
        let first = (range.start < range.end).then(|| self.0.range(range, last).next()).flatten();
        first.map(|entry| row(entry.map_err(Error::Index)?)).transpose()
    }

    /// The rows of a range. They are read some at a time, so the index may be changed meanwhile, but a
    /// change to a row that is yet to come may go unseen.
    pub fn rows<const N: usize, T: DeserializeOwned>(
        self,
        range: Range<Key>,
    ) -> impl Iterator<Item = Result<Row<N, T>>> {
        let mut from = Some(range.start);
        let pages = std::iter::from_fn(move || {
            let page: Vec<_> =
                self.0.range(from.take()?..range.end.clone(), false).take(KEYS_AT_A_TIME).collect();
            if let Some(Ok((last, _))) = page.get(KEYS_AT_A_TIME - 1) {
                from = Some([last, &[0][..]].concat());
            }
            Some(page)
        });
        pages.flatten().map(|entry| row(entry.map_err(Error::Index)?))
    }

    pub fn all<const N: usize, T: DeserializeOwned>(
        self,
        table: Table,
    ) -> impl Iterator<Item = Result<Row<N, T>>> {
        self.rows(table.under(&[]))
    }
}

fn row<const N: usize, T: DeserializeOwned>((key, value): (Key, Vec<u8>)) -> Result<Row<N, T>> {
    Ok(Row { numbers: key::parse(&key).ok_or(Error::Malformed)?.0, value: decode(&value)?, key })
}

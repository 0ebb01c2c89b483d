//! The changes that turn one state of the pool's files into another. `diff`, `restore` and `send` share this walk.
//!
//! It visits only the inodes that have changed, but all the entries, attributes and extents of each. It goes a
//! page at a time, so it holds up no writer for long, and its memory does not grow with the changes.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::error::Result;
use super::tables::Tables;
use crate::meta::extents::Mapping;
use crate::meta::key::{self, Key, Table};
use crate::meta::records::{Entry, Ino, Inode};
use crate::meta::snapshots::{self, Snapshot};
use crate::meta::{self, View, decode, eras};

/// About so many records are read for one page.
const PAGE_RECORDS: usize = 1024;
/// So many bytes of an attribute's value count as one more record.
const RECORD_BYTES: usize = 256;
const LISTED_INODES: usize = 256;

/// One state of the pool's files.
#[derive(Clone, Debug)]
pub enum Tree {
    /// Not even a root.
    Empty,
    Live,
    Of(Snapshot),
}

impl Tree {
    /// The number under which an inode of this tree is read.
    pub fn number(&self, ino: Ino) -> Option<Ino> {
        match self {
            Self::Empty => None,
            Self::Live => Some(ino),
            Self::Of(snapshot) => Some(eras::in_snapshot(snapshot.era, ino)),
        }
    }

    pub fn snapshot(&self) -> Option<&Snapshot> {
        if let Self::Of(snapshot) = self { Some(snapshot) } else { None }
    }

    fn inode_or_orphan(&self, view: &View, ino: Ino) -> meta::Result<Option<Inode>> {
        self.number(ino).map_or(Ok(None), |number| view.file_record(&Table::Inode.key(&[number])))
    }

    /// None unless the inode has a name here.
    pub fn inode(&self, view: &View, ino: Ino) -> meta::Result<Option<Inode>> {
        Ok(self.inode_or_orphan(view, ino)?.filter(|inode| inode.links > 0))
    }

    /// A directory's entries from this position on, each with its position.
    pub(super) fn entries(
        &self,
        view: &View,
        directory: Ino,
        from: u64,
    ) -> impl Iterator<Item = meta::Result<(u64, Entry)>> {
        let records =
            self.number(directory).map(|number| file_records(view, Table::Entry.key(&[number, from])));
        records.into_iter().flatten().map(|record| {
            let (key, value) = record?;
            Ok((key::parse::<2>(&key).ok_or(meta::Error::Malformed)?.0[1], decode(&value)?))
        })
    }
}

fn file_records(view: &View, from: Key) -> impl Iterator<Item = meta::Result<(Key, Vec<u8>)>> {
    view.file_records(from).unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
}

/// A change to one inode. Those of each inode come in the order of these variants, and its ranges ascend.
/// While a stream is being received they are stored, so that order is part of the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// What a name in this directory stood for, and what it stands for now.
    Entry {
        name: Vec<u8>,
        was: Option<Ino>,
        now: Option<Ino>,
    },
    /// The inode has no name any more. Its attributes and bytes go with it.
    Gone,
    /// It comes for every inode that is visited and stays, even if `was` is the same. Bytes past the end go.
    Inode {
        was: Option<Inode>,
        now: Inode,
        target: Vec<u8>,
    },
    Xattr {
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    /// The range is to be as the file with this number is from this offset on, or with no source a hole.
    Bytes {
        range: Range<u64>,
        source: Option<(Ino, u64)>,
    },
}

impl Change {
    pub(super) fn changes_nothing(&self) -> bool {
        matches!(self, Self::Inode { was: Some(was), now, .. } if was == now)
    }
}

/// A place in the walk: all inodes before `ino` lie behind it, and so do that inode's bytes before `offset`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub ino: Ino,
    pub offset: u64,
}

/// What comes next of an inode.
#[derive(Clone)]
enum Part {
    Entries { position: u64 },
    Xattrs { name: Vec<u8> },
    Bytes { offset: u64 },
}

#[derive(Clone)]
struct Cursor {
    /// The inodes that come next, and the last that has been listed. None once there are no more to list.
    inodes: VecDeque<Ino>,
    listed_to: Option<Ino>,
    part: Part,
}

pub struct Comparison {
    tables: Tables,
    from: Tree,
    to: Tree,
    start: Position,
    cursor: Cursor,
}

struct Page {
    changes: Vec<(Ino, Change)>,
    records_left: usize,
}

impl Page {
    fn spend(&mut self, records: usize) {
        self.records_left = self.records_left.saturating_sub(records);
    }
}

impl Comparison {
    /// `to` is not empty, and at least one of the trees is a snapshot.
    pub(super) fn new(tables: Tables, from: Tree, to: Tree, start: Position) -> Self {
        let (listed_to, part) = (Some(start.ino.saturating_sub(1)), Part::Entries { position: 0 });
        Self { tables, from, to, start, cursor: Cursor { inodes: VecDeque::new(), listed_to, part } }
    }

    /// The next changes, in order of inode. There may be none on a page, and None comes after the last.
    pub fn next_page(&mut self) -> Result<Option<Vec<(Ino, Change)>>> {
        self.next_page_among(|_| true)
    }

    pub(super) fn next_page_among(
        &mut self,
        is_wanted: impl Fn(Ino) -> bool,
    ) -> Result<Option<Vec<(Ino, Change)>>> {
        if self.cursor.inodes.is_empty() {
            let Some(after) = self.cursor.listed_to else { return Ok(None) };
            let inodes = self.tables.read(|view| Ok(self.inodes_after(view, after)?))?;
            self.cursor.listed_to = inodes.last().copied().filter(|_| inodes.len() == LISTED_INODES);
            self.cursor.inodes.extend(inodes.into_iter().filter(|ino| is_wanted(*ino)));
        }
        let (changes, cursor) = self.tables.read(|view| {
            let (mut page, mut cursor) =
                (Page { changes: Vec::new(), records_left: PAGE_RECORDS }, self.cursor.clone());
            while let Some(&ino) = cursor.inodes.front().filter(|_| page.records_left > 0) {
                cursor.part = self.compare(view, ino, cursor.part, &mut page)?.unwrap_or_else(|| {
                    cursor.inodes.pop_front();
                    Part::Entries { position: 0 }
                });
            }
            Ok((page.changes, cursor))
        })?;
        self.cursor = cursor;
        Ok(Some(changes))
    }

    /// Whether the trees differ in anything.
    pub(super) fn finds_any(mut self) -> Result<bool> {
        while let Some(page) = self.next_page()? {
            if page.iter().any(|(_, change)| !change.changes_nothing()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn inodes_after(&self, view: &View, after: Ino) -> meta::Result<Vec<Ino>> {
        let (older, newer) = match (&self.from, &self.to) {
            (Tree::Empty, newer) => (None, newer.snapshot()),
            (Tree::Of(from), Tree::Of(to)) if to.era < from.era => (Some(to), Some(from)),
            (Tree::Live, older) => (older.snapshot(), None),
            (older, newer) => (older.snapshot(), newer.snapshot()),
        };
        match older {
            Some(older) => snapshots::changed_inodes(view, older, newer, after, LISTED_INODES),
            None => snapshots::inodes_until(view, newer, after, LISTED_INODES),
        }
    }

    /// Goes on with one inode until the page is full. Returns what is left of it.
    fn compare(&self, view: &View, ino: Ino, mut part: Part, page: &mut Page) -> meta::Result<Option<Part>> {
        // A deleted file that is still open has live records, which a change to the live tree must start from.
        let was = match self.from {
            Tree::Live => self.from.inode_or_orphan(view, ino)?,
            _ => self.from.inode(view, ino)?,
        };
        let now = self.to.inode(view, ino)?;
        let those_with = |has: fn(&Inode) -> bool| {
            [(&self.from, &was), (&self.to, &now)]
                .map(|(tree, inode)| Some(tree).filter(|_| inode.as_ref().is_some_and(has)))
        };
        page.spend(1);
        if let Part::Entries { position } = part {
            if let Some(position) =
                compare_entries(view, ino, those_with(Inode::is_directory), position, page)?
            {
                return Ok(Some(Part::Entries { position }));
            }
            let Some(now) = now.clone() else {
                page.changes.extend(was.filter(|was| was.links > 0).map(|_| (ino, Change::Gone)));
                return Ok(None);
            };
            let link = self.to.number(ino).filter(|_| now.kind() == libc::S_IFLNK);
            let target = link.map(|number| view.file_record(&Table::Symlink.key(&[number]))).transpose()?;
            let target = target.flatten().unwrap_or_default();
            page.changes.push((ino, Change::Inode { was: was.clone(), now, target }));
            part = Part::Xattrs { name: Vec::new() };
        }
        let numbers_with = |has| those_with(has).map(|tree| tree?.number(ino));
        let offset = match part {
            Part::Xattrs { name } => {
                let numbers = numbers_with(|inode| inode.xattr_name_bytes > 0);
                if let Some(name) = compare_xattrs(view, ino, numbers, &name, page)? {
                    return Ok(Some(Part::Xattrs { name }));
                }
                if ino == self.start.ino { self.start.offset } else { 0 }
            }
            Part::Bytes { offset } => offset,
            Part::Entries { .. } => 0,
        };
        let size = now.as_ref().filter(|now| now.kind() == libc::S_IFREG).map_or(0, |now| now.size);
        let numbers = numbers_with(|inode| inode.allocated > 0);
        Ok(compare_bytes(view, ino, numbers, offset..size, page)?.map(|offset| Part::Bytes { offset }))
    }
}

/// Shows `differ` each key whose values differ in two sorted tables. Returns the key at which the page was full.
fn merge<K: Ord + Clone, V: PartialEq>(
    tables: [Option<impl Iterator<Item = meta::Result<(K, V)>>>; 2],
    page: &mut Page,
    mut differ: impl FnMut(&mut Page, K, Option<V>, Option<V>),
) -> meta::Result<Option<K>> {
    let [mut old, mut new] = tables.map(|table| table.into_iter().flatten());
    let (mut was, mut now) = (old.next().transpose()?, new.next().transpose()?);
    while let Some(key) = was.iter().chain(&now).map(|(key, _)| key).min().cloned() {
        if page.records_left == 0 {
            return Ok(Some(key));
        }
        page.spend(1);
        let [before, after] = [&mut was, &mut now].map(|head| Some(head.take_if(|head| head.0 == key)?.1));
        if before.is_some() {
            was = old.next().transpose()?;
        }
        if after.is_some() {
            now = new.next().transpose()?;
        }
        if before != after {
            differ(page, key, before, after);
        }
    }
    Ok(None)
}

fn compare_entries(
    view: &View,
    ino: Ino,
    trees: [Option<&Tree>; 2],
    from: u64,
    page: &mut Page,
) -> meta::Result<Option<u64>> {
    merge(trees.map(|tree| Some(tree?.entries(view, ino, from))), page, |page, _, was, now| {
        let mut note = |name, was, now| page.changes.push((ino, Change::Entry { name, was, now }));
        match (was, now) {
            (Some(was), Some(now)) if was.name == now.name => note(now.name, Some(was.ino), Some(now.ino)),
            (was, now) => {
                was.into_iter().for_each(|was| note(was.name, Some(was.ino), None));
                now.into_iter().for_each(|now| note(now.name, None, Some(now.ino)));
            }
        }
    })
}

fn compare_xattrs(
    view: &View,
    ino: Ino,
    numbers: [Option<Ino>; 2],
    from: &[u8],
    page: &mut Page,
) -> meta::Result<Option<Vec<u8>>> {
    let xattrs = |number| {
        file_records(view, [&Table::Xattr.key(&[number]), from].concat()).map(|record| {
            let (key, value) = record?;
            Ok((key::parse::<1>(&key).ok_or(meta::Error::Malformed)?.1.to_vec(), decode::<Vec<u8>>(&value)?))
        })
    };
    merge(numbers.map(|number| number.map(xattrs)), page, |page, name, _, value| {
        page.spend(value.as_ref().map_or(0, |value| value.len() / RECORD_BYTES));
        page.changes.push((ino, Change::Xattr { name, value }));
    })
}

/// Bytes are the same where both files point at the same place. Returns the offset at which the page was full.
fn compare_bytes(
    view: &View,
    ino: Ino,
    numbers: [Option<Ino>; 2],
    mut rest: Range<u64>,
    page: &mut Page,
) -> meta::Result<Option<u64>> {
    if rest.is_empty() {
        return Ok(None);
    }
    let first = rest.start;
    let mut extents =
        numbers.map(|number| number.map(|number| view.extents_from(number, first)).into_iter().flatten());
    let mut heads = [None::<Mapping>; 2];
    loop {
        for (head, extents) in heads.iter_mut().zip(&mut extents) {
            *head = match head.and_then(|head| head.within(&rest)) {
                None => extents.next().transpose()?.and_then(|next| next.within(&rest)),
                left => left,
            };
        }
        let Some(start) = heads.iter().flatten().map(|head| head.start).min() else { return Ok(None) };
        if page.records_left == 0 {
            return Ok(Some(start));
        }
        page.spend(1);
        let edge = |head: &Mapping| if head.start == start { head.end() } else { head.start };
        let range = start..heads.iter().flatten().map(edge).min().unwrap_or(rest.end);
        rest.start = range.end;
        let [was, now] = heads.map(|head| Some(head?.within(&range)?.extent));
        if was != now {
            let source = now.and(numbers[1]).map(|number| (number, start));
            page.changes.push((ino, Change::Bytes { range, source }));
        }
    }
}

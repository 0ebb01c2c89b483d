//! Staging the changes of a stream, which come from outside and are trusted in nothing.
//!
//! Each change is checked here by itself. Whether they add up to a tree is for `check.rs`.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::MutexGuard;

use super::staged::{Names, Part, Receipt};
use crate::fs::acl::{self, Acl};
use crate::fs::comparison::{Change, Position, Tree};
use crate::fs::entry::{is_valid_name, position};
use crate::fs::error::{Result, require};
use crate::fs::inode::{MAX_FILE_BYTES, MAX_NAME_BYTES, first_extents};
use crate::fs::names::{MAX_LINKS, MAX_TARGET_BYTES};
use crate::fs::tables::Tables;
use crate::fs::xattr;
use crate::meta::extents::{Bytes, Mapping};
use crate::meta::key::{Key, Table};
use crate::meta::records::{Entry, Ino, Inode, ROOT, SPOOL};
use crate::meta::{Error, Transaction, View, eras};
use crate::store::{Claim, Store};

/// A stream may not use up the numbers that the pool needs for files of its own.
const MAX_INO: Ino = eras::MAX_INO / 2;
const PLAIN_KINDS: [u32; 4] = [libc::S_IFCHR, libc::S_IFBLK, libc::S_IFIFO, libc::S_IFSOCK];

type FileRange = (Ino, Range<u64>);

/// Where the bytes that a range shares are.
#[derive(Clone, Copy)]
pub enum Origin {
    InBase(Position),
    /// In the stream's own snapshot, before the range.
    Earlier(Position),
}

/// One stream's way into the pool. A pool has one at a time.
pub struct Intake<'a> {
    pub(super) tables: &'a Tables,
    store: &'a Arc<Store>,
    name_key: &'a [u8; 32],
    pub(super) base: Tree,
    /// As it is stored. A stream that is sent again repeats what lies before its position, and that is skipped.
    pub(super) receipt: Receipt,
    /// How far this stream has come, and the inode there once that has arrived.
    seen: Position,
    inode: Option<Inode>,
    /// The file and the range that end the spool, if this stream staged them.
    last_spooled: Option<FileRange>,
    _alone: MutexGuard<'a, ()>,
}

impl<'a> Intake<'a> {
    pub(super) fn new(
        (tables, store, name_key): (&'a Tables, &'a Arc<Store>, &'a [u8; 32]),
        base: Tree,
        receipt: Receipt,
        alone: MutexGuard<'a, ()>,
    ) -> Self {
        let seen = Position::default();
        Self { tables, store, name_key, base, receipt, seen, inode: None, last_spooled: None, _alone: alone }
    }

    pub fn receipt(&self) -> &Receipt {
        &self.receipt
    }

    /// Tells whether anything of this inode may be lacking.
    fn come_to(&mut self, ino: Ino) -> Result<bool> {
        require((ROOT..=MAX_INO).contains(&ino), "an inode's number is out of range")?;
        require(ino >= self.seen.ino, "its inodes are out of order")?;
        if ino > self.seen.ino {
            (self.seen, self.inode) = (Position { ino, offset: 0 }, None);
        }
        Ok(ino >= self.receipt.position.ino)
    }

    /// Makes a change to the staged records, which brings the receipt to the start of this inode.
    fn stage(&mut self, ino: Ino, change: impl Fn(&Self, &mut Transaction) -> Result<()>) -> Result<()> {
        let receipt = self.receipt_at(Position { ino, offset: 0 }, 0)?;
        self.tables.add(|changes| change(self, changes).map(|()| changes.put(Receipt::key(), &receipt)))?;
        self.receipt = receipt;
        Ok(())
    }

    fn receipt_at(&self, position: Position, spooled_bytes: u64) -> Result<Receipt> {
        let spool_bytes = self.receipt.spool_bytes.saturating_add(spooled_bytes);
        require(spool_bytes <= MAX_FILE_BYTES, "it has more bytes than any pool holds")?;
        Ok(Receipt { position: position.max(self.receipt.position), spool_bytes, ..self.receipt.clone() })
    }

    /// Gives a name to an inode, or with None removes it.
    pub fn entry(&mut self, directory: Ino, name: &[u8], now: Option<Ino>) -> Result<()> {
        require(
            is_valid_name(name) && name.len() <= MAX_NAME_BYTES,
            "a name is not one that a file can have",
        )?;
        require(
            now.is_none_or(|ino| (ROOT + 1..=MAX_INO).contains(&ino)),
            "a name leads to no possible inode",
        )?;
        if !self.come_to(directory)? {
            return Ok(());
        }
        let position = position(self.name_key, name);
        self.stage(directory, |this, changes| {
            let key = this.base.number(directory).map(|number| Table::Entry.key(&[number, position]));
            let old = key.map(|key| changes.file_record::<Entry>(&key)).transpose()?.flatten();
            require(
                old.as_ref().is_none_or(|old| old.name == name),
                "two names have the same hash in this pool",
            )?;
            let was = old.map(|old| old.ino);
            require(was != now, "it changes a name to what that is already")?;
            let change = Change::Entry { name: name.to_vec(), was, now };
            if put_once(changes, Part::Entry.key(directory, &[position]), &change)? {
                was.map(|ino| count_name(changes, ino, |names| names.removed += 1)).transpose()?;
                let add = |names: &mut Names| (names.added, names.directory) = (names.added + 1, directory);
                now.map(|ino| count_name(changes, ino, add)).transpose()?;
            }
            Ok(())
        })
    }

    pub fn gone(&mut self, ino: Ino) -> Result<()> {
        require(ino != ROOT, "it removes the root")?;
        if !self.come_to(ino)? {
            return Ok(());
        }
        self.stage(ino, |this, changes| {
            require(this.base.inode(changes, ino)?.is_some(), "it removes an inode that its base lacks")?;
            put_once(changes, Part::Inode.key(ino, &[]), &Change::Gone).map(drop)
        })
    }

    /// `is_new` says that it is another file than any that has its number in the base.
    pub fn inode(&mut self, ino: Ino, inode: Inode, target: &[u8], is_new: bool) -> Result<()> {
        check_inode(&inode, target)?;
        let is_lacking = self.come_to(ino)?;
        self.inode = Some(inode.clone());
        if !is_lacking {
            return Ok(());
        }
        // No epoch is this high, so no handle of a file that was made here passes for one of the new file.
        let fresh = u32::from_le_bytes(self.receipt.snapshot.identity.as_chunks().0[0]) | 1 << 31;
        self.stage(ino, |this, changes| {
            let generation = match this.base.inode(changes, ino)? {
                _ if ino == ROOT => 0,
                Some(old) if !is_new && old.kind() == inode.kind() => old.generation,
                _ => fresh.into(),
            };
            let change =
                Change::Inode { was: None, now: Inode { generation, ..inode }, target: target.to_vec() };
            put_once(changes, Part::Inode.key(ino, &[]), &change).map(drop)
        })
    }

    pub fn xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        let is_possible = xattr::check(name, value.unwrap_or_default()).is_ok()
            && !name.contains(&0)
            && value.is_none_or(|value| !is_acl || Acl::parse(value).is_some());
        require(is_possible, "an extended attribute is not one that a file can have")?;
        let is_lacking = self.come_to(ino)?;
        require(self.inode.is_some(), "an extended attribute comes before its inode")?;
        if !is_lacking {
            return Ok(());
        }
        let change = Change::Xattr { name: name.to_vec(), value: value.map(<[u8]>::to_vec) };
        self.stage(ino, |_, changes| {
            put_once(changes, [&Part::Xattr.key(ino, &[]), name].concat(), &change).map(drop)
        })
    }

    /// The part of a range that has not been staged before.
    fn lacking_of(&mut self, Position { ino, offset }: Position, len: u64) -> Result<Range<u64>> {
        self.come_to(ino)?;
        let size = self.inode.as_ref().filter(|inode| inode.kind() == libc::S_IFREG).map(|inode| inode.size);
        let end = offset.saturating_add(len);
        require(len > 0 && size.is_some_and(|size| end <= size), "some bytes lie outside their file")?;
        require(offset >= self.seen.offset, "a file's bytes are out of order")?;
        self.seen.offset = end;
        let staged_to = self.receipt.position.clamp(Position { ino, offset }, self.seen);
        Ok(staged_to.offset..end)
    }

    pub fn hole(&mut self, at: Position, len: u64) -> Result<()> {
        let range = self.lacking_of(at, len)?;
        if !range.is_empty() {
            let receipt = self.receipt_at(self.seen, 0)?;
            self.tables.add(|changes| {
                let change = Change::Bytes { range: range.clone(), source: None };
                changes.put(Part::Bytes.key(at.ino, &[range.start]), &change);
                changes.put(Receipt::key(), &receipt);
                Ok(())
            })?;
            self.receipt = receipt;
        }
        Ok(())
    }

    pub fn write(&mut self, at: Position, bytes: &[u8]) -> Result<()> {
        let range = self.lacking_of(at, bytes.len() as u64)?;
        let bytes = &bytes[(range.start - at.offset) as usize..];
        if bytes.is_empty() {
            return Ok(());
        }
        let (_pass, spool_end) = (self.tables.pause.enter_to_change()?, self.receipt.spool_bytes);
        self.store.admission.reserve(Claim::FileBytes, bytes.len() as u64)?;
        let pieces = self.store.writing.write((SPOOL, spool_end), bytes, || true)?;
        let mut staged = None;
        self.tables.record_write(|changes| {
            staged = Some(self.spool(changes, at.ino, range.clone())?);
            let mut start = spool_end;
            for piece in &pieces {
                changes.map(SPOOL, Mapping { start, extent: piece.extent }, Bytes::Fresh)?;
                start += piece.extent.len;
            }
            Ok(())
        })?;
        staged.into_iter().for_each(|staged| (self.receipt, self.last_spooled) = staged);
        Ok(())
    }

    /// The spool shares the bytes from now on. So their room is taken while a refusal still changes nothing.
    pub fn share(&mut self, at: Position, len: u64, origin: Origin) -> Result<()> {
        let mut rest = self.lacking_of(at, len)?;
        let (Origin::InBase(from) | Origin::Earlier(from)) = origin;
        let end = Position { offset: from.offset.saturating_add(len), ..from };
        let is_possible = (ROOT..=MAX_INO).contains(&from.ino) && end.offset <= MAX_FILE_BYTES;
        require(is_possible && (matches!(origin, Origin::InBase(_)) || end <= at), SHARES_NOTHING)?;
        while !rest.is_empty() {
            let from = Position { offset: from.offset + (rest.start - at.offset), ..from };
            (self.receipt, self.last_spooled) = self.tables.add(|changes| {
                let (source, len) = match origin {
                    Origin::InBase(_) => (self.in_base(changes, from)?, u64::MAX),
                    Origin::Earlier(_) => self.in_stream(changes, from)?,
                };
                let (extents, len) = first_extents(changes, source, len.min(rest.end - rest.start))?;
                require(extents.iter().map(|found| found.extent.len).sum::<u64>() == len, SHARES_NOTHING)?;
                let staged = self.spool(changes, at.ino, rest.start..rest.start + len)?;
                for mapping in extents {
                    let start = self.receipt.spool_bytes + (mapping.start - source.1);
                    changes.map(SPOOL, Mapping { start, ..mapping }, Bytes::Shared)?;
                }
                Ok(staged)
            })?;
            rest.start = self.receipt.position.offset;
        }
        Ok(())
    }

    fn in_base(&self, view: &View, Position { ino, offset }: Position) -> Result<(Ino, u64)> {
        let number = self.base.inode(view, ino)?.and(self.base.number(ino));
        Ok((number.ok_or(Error::Inconsistent(SHARES_NOTHING))?, offset))
    }

    /// Where the bytes of the stream's own snapshot are, from this place on, and for how long that holds.
    fn in_stream(&self, view: &View, at: Position) -> Result<((Ino, u64), u64)> {
        let all = Table::Staged.under(&[at.ino, Part::Bytes as u64]);
        let split = Part::Bytes.key(at.ino, &[at.offset + 1]);
        if let Some(([], Change::Bytes { range, source })) =
            view.scan(all.start..split.clone(), true).next().transpose()?
            && range.contains(&at.offset)
        {
            let (spool, offset) = source.ok_or(Error::Inconsistent(SHARES_NOTHING))?;
            return Ok(((spool, offset + (at.offset - range.start)), range.end - at.offset));
        }
        let next = view.scan(split..all.end, false).next().transpose()?;
        Ok((self.in_base(view, at)?, next.map_or(u64::MAX, |([_, _, start], ())| start - at.offset)))
    }

    /// Stages a range whose bytes are about to end the spool. Returns the new `receipt` and `last_spooled`.
    fn spool(
        &self,
        changes: &mut Transaction,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<(Receipt, Option<FileRange>)> {
        let receipt = self.receipt_at(Position { ino, offset: range.end }, range.end - range.start)?;
        let range = match &self.last_spooled {
            Some((file, last)) if (*file, last.end) == (ino, range.start) => last.start..range.end,
            _ => range,
        };
        let source = Some((SPOOL, receipt.spool_bytes - (range.end - range.start)));
        changes.put(Part::Bytes.key(ino, &[range.start]), &Change::Bytes { range: range.clone(), source });
        changes.put(Receipt::key(), &receipt);
        Ok((receipt, Some((ino, range))))
    }
}

const SHARES_NOTHING: &str = "it shares bytes that are not there";

/// Tells whether the change is new. A stream that goes on repeats some.
fn put_once(changes: &mut Transaction, key: Key, change: &Change) -> Result<bool> {
    let Some(staged) = changes.get::<Change>(&key)? else {
        changes.put(key, change);
        return Ok(true);
    };
    require(staged == *change, "it changes one thing in two ways").map(|()| false)
}

fn count_name(changes: &mut Transaction, ino: Ino, count: impl FnOnce(&mut Names)) -> Result<()> {
    let key = Part::Names.key(ino, &[]);
    let mut names = changes.get(&key)?.unwrap_or_default();
    count(&mut names);
    changes.put(key, &names);
    Ok(())
}

fn check_inode(inode: &Inode, target: &[u8]) -> Result<()> {
    let suits_kind = match inode.kind() {
        libc::S_IFLNK => {
            inode.size == target.len() as u64 && target.len() <= MAX_TARGET_BYTES && !target.contains(&0)
        }
        libc::S_IFREG => inode.size <= MAX_FILE_BYTES && target.is_empty(),
        libc::S_IFDIR => (ROOT..=MAX_INO).contains(&inode.parent) && target.is_empty(),
        kind => PLAIN_KINDS.contains(&kind) && inode.size == 0 && target.is_empty(),
    };
    let is_possible = suits_kind
        && inode.mode & !(libc::S_IFMT | 0o7777) == 0
        && (1..=MAX_LINKS).contains(&inode.links)
        && [inode.atime, inode.mtime, inode.ctime].iter().all(|time| time.nanos < 1_000_000_000);
    require(is_possible, "an inode is not one that a file can have")
}

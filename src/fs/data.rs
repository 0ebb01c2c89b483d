//! The contents of files.

use std::ops::Range;
use std::sync::Arc;

use super::aside::SetAside;
use super::attributes::{Privileges, drop_privileges};
use super::error::{Errno, Result};
use super::inode::{
    EXTENTS_PER_STEP, MAX_FILE_BYTES, first_extents, load, require_live, require_regular, save,
};
use super::lifetime::Lifetimes;
use super::readahead::{Advice, ReadAhead};
use super::tables::Tables;
use crate::disk::Buffer;
use crate::meta::Transaction;
use crate::meta::extents::{Bytes, Mapping};
use crate::meta::records::{Ino, Inode, Time};
use crate::store::{Reader, Store, are_scattered};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocation {
    /// Make the range a hole.
    pub clear: bool,
    pub keep_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn range_of(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset..offset.checked_add(len).filter(|end| *end <= MAX_FILE_BYTES).ok_or(Errno::FBIG)?)
}

/// Runs `change` on a regular file, and stamps it as modified.
fn modify<T>(
    changes: &mut Transaction,
    ino: Ino,
    change: impl FnOnce(&mut Transaction, &mut Inode) -> Result<T>,
) -> Result<T> {
    let mut inode = load(changes, ino)?;
    require_regular(&inode)?;
    let result = change(changes, &mut inode)?;
    inode.mtime = Time::now();
    inode.ctime = inode.mtime;
    save(changes, ino, &inode);
    Ok(result)
}

fn map(changes: &mut Transaction, ino: Ino, inode: &mut Inode, mapping: Mapping, bytes: Bytes) -> Result<()> {
    let replaced = changes.map(ino, mapping, bytes)?;
    inode.allocated = inode.allocated.saturating_add(mapping.extent.len).saturating_sub(replaced);
    inode.size = inode.size.max(mapping.end());
    Ok(())
}

pub(super) struct Contents {
    tables: Tables,
    store: Arc<Store>,
    set_aside: Arc<SetAside>,
    lifetimes: Arc<Lifetimes>,
    read_ahead: ReadAhead,
}

impl Contents {
    pub fn new(
        tables: Tables,
        store: Arc<Store>,
        set_aside: Arc<SetAside>,
        lifetimes: Arc<Lifetimes>,
    ) -> Self {
        Self { tables, store, set_aside, lifetimes, read_ahead: ReadAhead::default() }
    }

    pub fn read(&self, reader: &Reader, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        let inode = self.tables.node(ino)?.inode;
        require_regular(&inode)?;
        let mut bytes = Buffer::dirty(inode.size.saturating_sub(offset).min(len as u64) as usize);
        if !bytes.is_empty() {
            let _in_use = self.store.activity.begin_use();
            self.read_ahead(reader, ino, offset..offset + bytes.len() as u64, inode.size);
            self.store.reading.read_file(reader, (ino, inode.size), offset, &mut bytes)?;
        }
        self.lifetimes.require_current(ino).map(|()| bytes)
    }

    fn read_ahead(&self, reader: &Reader, ino: Ino, read: Range<u64>, size: u64) {
        let Advice { fetch, ended } = self.read_ahead.after(ino, read, size);
        if !ended.is_empty() {
            reader.end_streaks(|streak| ended.contains(&streak));
        }
        if let Some((streak, ahead)) = fetch
            && let Ok(mappings) = self.tables.read(|view| Ok(view.extents_in(ino, ahead.clone())?))
        {
            self.store.reading.read_ahead(reader, streak, mappings.iter().map(|mapping| mapping.extent));
            if are_scattered(&mappings) {
                self.store.writing.recent.note_scattered(ino, size);
            }
        }
    }

    /// Frees what was read ahead for readers that have gone.
    pub fn forget_gone_readers(&self, reader: &Reader) {
        self.read_ahead.end_gone(|has_ended| reader.end_streaks(has_ended));
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], privileges: Privileges) -> Result<()> {
        require_live(ino)?;
        let range = range_of(offset, bytes.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        let (_pass, _in_use) = (self.tables.pause.enter_to_change()?, self.store.activity.begin_use());
        self.lifetimes.require_current(ino)?;
        self.set_aside.reserve_for_write(ino, &range)?;
        let is_at_end = || self.tables.node(ino).is_ok_and(|node| node.inode.size == offset);
        let pieces = self.store.writing.write((ino, offset), bytes, is_at_end)?;
        self.tables.record_write(|changes| {
            modify(changes, ino, |changes, inode| {
                let mut start = offset;
                for piece in &pieces {
                    map(changes, ino, inode, Mapping { start, extent: piece.extent }, Bytes::Fresh)?;
                    start += piece.extent.len;
                }
                drop_privileges(changes, ino, inode, privileges)
            })
        })?;
        self.set_aside.release(ino, &range);
        Ok(())
    }

    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        require_live(ino)?;
        let range = range_of(offset, len)?;
        if !how.clear {
            require_regular(&self.tables.node(ino)?.inode)?;
            self.set_aside.add(ino, &range)?;
        }
        self.change_range(ino, &range, how)?;
        if how.clear {
            self.set_aside.release(ino, &range);
        }
        Ok(())
    }

    pub fn zero_range(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        require_live(ino)?;
        let range = range_of(offset, len)?;
        self.set_aside.add(ino, &range)?;
        self.change_range(ino, &range, Allocation { clear: true, keep_size })?;
        let _ = self.set_aside.add(ino, &range);
        Ok(())
    }

    fn change_range(&self, ino: Ino, range: &Range<u64>, how: Allocation) -> Result<()> {
        let offset = range.start;
        let mut end = range.end;
        while end > offset {
            end = self.tables.change(|changes| {
                self.lifetimes.require_current(ino)?;
                modify(changes, ino, |changes, inode| {
                    let (unmapped, reached) = if how.clear {
                        changes.unmap(ino, offset..end, EXTENTS_PER_STEP)?
                    } else {
                        (0, offset)
                    };
                    inode.allocated = inode.allocated.saturating_sub(unmapped);
                    inode.size = inode.size.max(if how.keep_size { 0 } else { range.end });
                    Ok(reached)
                })
            })?;
        }
        Ok(())
    }

    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        self.tables.read(|view| {
            let size = load(view, ino)?.size;
            if offset >= size {
                return Err(Errno::NXIO.into());
            }
            let mut extents = view.extents_from(ino, offset);
            if target == Seek::Data {
                return Ok(extents.next().ok_or(Errno::NXIO)??.start);
            }
            let mut at = offset;
            while let Some(next) = extents.next().transpose()?.filter(|next| next.start == at) {
                at = next.end();
            }
            Ok(at)
        })
    }

    pub fn copy_range(&self, source: (Ino, u64), target: (Ino, u64), len: u64) -> Result<u64> {
        require_live(target.0)?;
        range_of(source.1, len).and(range_of(target.1, len))?;
        let mut done = 0;
        while done < len {
            match self.tables.add(|changes| {
                [source.0, target.0].into_iter().try_for_each(|ino| self.lifetimes.require_current(ino))?;
                copy_step(changes, (source.0, source.1 + done), (target.0, target.1 + done), len - done)
            }) {
                Ok(0) => break,
                Ok(copied) => done += copied,
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        self.set_aside.release(target.0, &(target.1..target.1 + done));
        Ok(done)
    }
}

/// Shares the first part of a range, and returns its length.
fn copy_step(
    changes: &mut Transaction,
    (source, from): (Ino, u64),
    (target, to): (Ino, u64),
    len: u64,
) -> Result<u64> {
    let source_inode = load(changes, source)?;
    require_regular(&source_inode)?;
    let mut len = len.min(source_inode.size.saturating_sub(from));
    // The step is shortened until neither side has too many extents.
    len = first_extents(changes, (target, to), len)?.1;
    let (extents, len) = first_extents(changes, (source, from), len)?;
    if len == 0 {
        return Ok(0);
    }
    modify(changes, target, |changes, inode| {
        let (unmapped, _) = changes.unmap(target, to..to + len, usize::MAX)?;
        (inode.allocated, inode.size) = (inode.allocated.saturating_sub(unmapped), inode.size.max(to + len));
        for mapping in extents {
            map(
                changes,
                target,
                inode,
                Mapping { start: mapping.start - from + to, ..mapping },
                Bytes::Shared,
            )?;
        }
        Ok(len)
    })
}

//! The contents of files.

use std::ops::Range;

use super::attributes::{drop_privileges, require_regular};
use super::{EXTENTS_PER_STEP, Errno, Filesystem, MAX_FILE_BYTES, Result, load, save};
use crate::disk::Buffer;
use crate::meta::extents::{Bytes, Mapping};
use crate::meta::records::{Ino, Inode, Time};
use crate::meta::{self, Transaction};
use crate::store::{LARGE_FILE_BYTES, Stream};

/// A write this long is part of a stream even if it does not append.
const STREAMING_WRITE_BYTES: usize = 128 << 10;

/// What becomes of a file's setuid and setgid bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Privileges {
    #[default]
    Keep,
    /// Setgid without group execute marks no program, and stays.
    Drop,
    /// For a caller outside the file's group.
    DropAll,
}

impl Privileges {
    /// The bits that go from this mode.
    pub fn taken_from(self, mode: u32) -> u32 {
        mode & match self {
            Self::Keep => 0,
            Self::Drop if mode & libc::S_IXGRP == 0 => libc::S_ISUID,
            Self::Drop | Self::DropAll => libc::S_ISUID | libc::S_ISGID,
        }
    }
}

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

impl Filesystem {
    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Buffer> {
        let inode = self.node(ino)?.inode;
        require_regular(&inode)?;
        let mut bytes = Buffer::dirty(inode.size.saturating_sub(offset).min(len as u64) as usize);
        if !bytes.is_empty() {
            self.store.note_use();
            self.read_ahead(ino, offset..offset + bytes.len() as u64, inode.size);
            self.store.read_file(&self.reader, ino, offset, &mut bytes)?;
        }
        Ok(bytes)
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], privileges: Privileges) -> Result<()> {
        let range = range_of(offset, bytes.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        self.store.note_use();
        self.reserve_for_write(ino, &range)?;
        let is_streaming = offset >= LARGE_FILE_BYTES
            && (bytes.len() >= STREAMING_WRITE_BYTES || self.node(ino)?.inode.size == offset);
        let pieces =
            self.store.append(if is_streaming { Stream::Large(ino) } else { Stream::Shared }, bytes)?;
        self.store.meta.write(|changes| {
            modify(changes, ino, |changes, inode| {
                let mut start = offset;
                for piece in &pieces {
                    map(changes, ino, inode, Mapping { start, extent: piece.extent }, Bytes::Fresh)?;
                    start += piece.extent.len;
                }
                drop_privileges(changes, ino, inode, privileges)
            })
        })?;
        self.release_room(ino, &range);
        Ok(())
    }

    /// Sets room aside for the holes in the range, or with `clear` makes it a hole that has none.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = range_of(offset, len)?;
        if !how.clear {
            require_regular(&self.node(ino)?.inode)?;
            self.set_room_aside(ino, &range)?;
        }
        self.change_range(ino, &range, how)?;
        if how.clear {
            self.release_room(ino, &range);
        }
        Ok(())
    }

    /// Makes the range a hole, and sets room aside for it. What was data gets its room only if the
    /// pool has that much, since zeroing data must work in a full pool.
    pub fn zero_range(&self, ino: Ino, offset: u64, len: u64, keep_size: bool) -> Result<()> {
        let range = range_of(offset, len)?;
        self.set_room_aside(ino, &range)?;
        self.change_range(ino, &range, Allocation { clear: true, keep_size })?;
        let _ = self.set_room_aside(ino, &range);
        Ok(())
    }

    fn change_range(&self, ino: Ino, range: &Range<u64>, how: Allocation) -> Result<()> {
        let offset = range.start;
        let mut end = range.end;
        while end > offset {
            end = self.change(|changes| {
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
        self.store.meta.read(|view| {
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

    /// Makes the target share the source's bytes. Returns how many, fewer only at the source's end
    /// or before an error.
    pub fn copy_range(&self, source: (Ino, u64), target: (Ino, u64), len: u64) -> Result<u64> {
        range_of(source.1, len).and(range_of(target.1, len))?;
        let mut done = 0;
        while done < len {
            match self.add_metadata(|changes| {
                copy_step(changes, (source.0, source.1 + done), (target.0, target.1 + done), len - done)
            }) {
                Ok(0) => break,
                Ok(copied) => done += copied,
                Err(_) if done > 0 => break,
                Err(error) => return Err(error),
            }
        }
        self.release_room(target.0, &(target.1..target.1 + done));
        Ok(done)
    }
}

fn copy_step(
    changes: &mut Transaction,
    (source, from): (Ino, u64),
    (target, to): (Ino, u64),
    len: u64,
) -> Result<u64> {
    let source_inode = load(changes, source)?;
    require_regular(&source_inode)?;
    let mut len = len.min(source_inode.size.saturating_sub(from));
    // Shortened until neither side has too many extents.
    let first_extents = |ino: Ino, start: u64, len: u64| {
        let extents = changes
            .extents_from(ino, start)
            .map_while(|found| found.map(|found| found.within(&(start..start + len))).transpose());
        let extents = extents.take(EXTENTS_PER_STEP).collect::<meta::Result<Vec<_>>>()?;
        let reach = extents.get(EXTENTS_PER_STEP - 1).map_or(len, |last| last.end() - start);
        meta::Result::Ok((extents, reach))
    };
    len = first_extents(target, to, len)?.1;
    let (extents, len) = first_extents(source, from, len)?;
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

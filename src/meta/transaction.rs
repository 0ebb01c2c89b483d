//! Changing the metadata. Extents, references and usage change only here, and together.

use std::collections::BTreeMap;
use std::ops::{Deref, Range};

use serde::Serialize;

use super::encoding::encode;
use super::error::{Error, Result};
use super::extents::{Bytes, Mapping, Reference};
use super::key::{Key, MapKey, Table};
use super::layers::logged_bytes;
use super::overlay::memory_bytes;
use super::records::{Extent, Ino, SegmentId, Totals, Usage};
use super::ties::Tie;
use super::view::View;

/// Changes that take effect together, in one commit. Dropping it undoes them.
pub struct Transaction<'a> {
    view: &'a mut View,
    /// What `active` held before each change.
    undo: Vec<(MapKey, Option<Option<Vec<u8>>>)>,
    bytes_before: usize,
    logged_before: u64,
    ties: Vec<Tie>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: &'a mut View) -> Self {
        Self {
            bytes_before: view.active_bytes,
            logged_before: view.logged,
            view,
            undo: Vec::with_capacity(12),
            ties: Vec::new(),
        }
    }

    fn change(&mut self, key: Key, value: Option<Vec<u8>>) {
        let key = MapKey::new(&key);
        let weight = |value: &Option<Vec<u8>>| memory_bytes(key.len(), value);
        self.view.active_bytes += weight(&value);
        self.view.logged += logged_bytes(&key, value.as_deref());
        let before = self.view.active.insert(key.clone(), value);
        self.view.logged -= before.as_ref().map_or(0, |before| logged_bytes(&key, before.as_deref()));
        self.view.active_bytes -= before.as_ref().map_or(0, weight);
        self.undo.push((key, before));
    }

    pub fn put<T: Serialize + ?Sized>(&mut self, key: Key, value: &T) {
        self.change(key, Some(encode(value)));
    }

    pub fn delete(&mut self, key: Key) {
        self.change(key, None);
    }

    /// Notes that a rename has moved this file from or to a name, or in place of another file, which `key`
    /// is the key of. While either exists, the other's deletion is not committed ahead of the rename.
    pub fn tie(&mut self, ino: Ino, key: &[u8]) {
        self.ties.push((MapKey::new(&Table::Inode.key(&[ino])), MapKey::new(key)));
    }

    /// What all changes since the pool was opened would take in the journal if this transaction were
    /// kept, and this transaction's share of that.
    pub fn logged_bytes(&self) -> (u64, u64) {
        (self.view.logged, self.view.logged.saturating_sub(self.logged_before))
    }

    /// Whether this transaction makes the names, attributes and extents take more room. The other
    /// records need no count, since their number follows from these and their size is bounded.
    pub fn grows(&self) -> Result<bool> {
        let mut earliest = BTreeMap::new();
        for (key, before) in self.undo.iter().rev() {
            if [Table::Entry, Table::Extent, Table::Xattr].iter().any(|table| table.has(key)) {
                earliest.insert(key, before);
            }
        }
        let (mut old_bytes, mut new_bytes) = (0, 0);
        for (key, before) in earliest {
            let size = |value: Option<&[u8]>| value.map_or(0, |value| logged_bytes(key, Some(value)));
            let changed = before.as_ref().or(self.frozen.get(key)).or(self.unapplied.get(key));
            old_bytes += match changed {
                Some(value) => size(value.as_deref()),
                None => size(self.index()?.get(key).map_err(Error::Index)?.as_deref()),
            };
            new_bytes += size(self.active.get(key).and_then(Option::as_deref));
        }
        // The numbers in a record that is merely moved or cut may take a few bytes more.
        Ok(new_bytes > old_bytes + 8)
    }

    /// Puts file bytes into the journal, as part of a segment that has no shards.
    pub fn carry(&mut self, segment: SegmentId, offset: u64, bytes: &[u8]) {
        self.put(Table::Carried.key(&[segment, offset]), bytes);
    }

    /// Deletes a carried segment's bytes unless some file points at them, and tells whether it did.
    pub fn drop_carried_if_dead(&mut self, segment: SegmentId) -> Result<bool> {
        if self.is_referenced(segment)? {
            return Ok(false);
        }
        let writes = self.scan_bytes(Table::Carried.under(&[segment]), false);
        let keys: Vec<_> = writes.map(|write| Ok(write?.0)).collect::<Result<_>>()?;
        keys.into_iter().for_each(|key| self.delete(key));
        Ok(true)
    }

    pub fn change_totals(&mut self, change: impl FnOnce(&mut Totals)) -> Result<Totals> {
        let mut totals = self.totals()?;
        change(&mut totals);
        self.put(Table::Totals.key(&[]), &totals);
        Ok(totals)
    }

    fn change_usage(&mut self, segment: SegmentId, change: impl FnOnce(&mut Usage)) -> Result<()> {
        let before = self.usage(segment)?;
        let mut usage = before;
        change(&mut usage);
        usage.live = usage.live.min(usage.referenced);
        if usage.referenced == 0 {
            self.delete(Table::Usage.key(&[segment]));
        } else {
            self.put(Table::Usage.key(&[segment]), &usage);
        }
        self.change_totals(|totals| {
            totals.live_bytes = totals.live_bytes.saturating_add(usage.live).saturating_sub(before.live);
        })?;
        Ok(())
    }

    fn put_mapping(&mut self, ino: Ino, Mapping { start, extent }: Mapping) {
        self.put(Table::Extent.key(&[ino, start]), &extent);
        self.put(Table::Reference.key(&[extent.segment, ino, start]), &(extent.offset, extent.len));
    }

    /// Takes `range` out of a whole extent, and tells how many bytes that was.
    fn cut(&mut self, ino: Ino, whole: Mapping, range: &Range<u64>) -> Result<u64> {
        let Some(lost) = whole.within(range) else { return Ok(0) };
        match whole.within(&(0..range.start)) {
            Some(head) => self.put_mapping(ino, head),
            None => {
                self.delete(Table::Extent.key(&[ino, whole.start]));
                self.delete(Table::Reference.key(&[whole.extent.segment, ino, whole.start]));
            }
        }
        if let Some(tail) = whole.within(&(range.end..u64::MAX)) {
            self.put_mapping(ino, tail);
        }
        self.change_usage(whole.extent.segment, |usage| {
            usage.stale |= usage.live < usage.referenced;
            usage.referenced = usage.referenced.saturating_sub(lost.extent.len);
        })?;
        Ok(lost.extent.len)
    }

    /// Unmaps the end of `range`, at most `limit` extents of it. Returns the bytes that were mapped
    /// there, and where the part that is left to do ends.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<(u64, u64)> {
        let overlapping = self.extents_before(ino, range.end);
        let overlapping =
            overlapping.take_while(|found| !matches!(found, Ok(found) if found.end() <= range.start));
        let found: Vec<Mapping> = overlapping.take(limit).collect::<Result<_>>()?;
        let reached = found.last().filter(|_| found.len() == limit).map_or(0, |lowest| lowest.start);
        let mut unmapped = 0;
        for whole in found {
            unmapped += self.cut(ino, whole, &range)?;
        }
        Ok((unmapped, reached.max(range.start)))
    }

    /// Points part of a file at new bytes. Returns how much of that part was mapped before.
    pub fn map(&mut self, ino: Ino, new: Mapping, bytes: Bytes) -> Result<u64> {
        let range = new.start..new.end();
        let mut found = Vec::new();
        for whole in self.extents_before(ino, range.end) {
            found.push(whole?);
            if found.last().is_some_and(|whole| whole.start < range.start) {
                break;
            }
        }
        // The new extent is counted first, so that a range mapped onto itself never looks dead.
        self.change_usage(new.extent.segment, |usage| {
            usage.referenced = usage.referenced.saturating_add(new.extent.len);
            usage.live += if bytes == Bytes::Fresh { new.extent.len } else { 0 };
        })?;
        let mut replaced = 0;
        for whole in &found {
            replaced += self.cut(ino, *whole, &range)?;
        }
        let continued = found.last().and_then(|whole| whole.within(&(0..range.start))).filter(|before| {
            before.end() == new.start
                && (before.extent.segment, before.extent.end()) == (new.extent.segment, new.extent.offset)
        });
        let joined =
            |before: Mapping| Mapping { extent: before.extent.part(0, new.end() - before.start), ..before };
        self.put_mapping(ino, continued.map_or(new, joined));
        Ok(replaced)
    }

    /// Points at `copy` whatever part of `old` still points where it did.
    pub fn repoint(&mut self, old: Reference, copy: Extent, bytes: Bytes) -> Result<()> {
        for now in self.extents_in(old.ino, old.mapping.start..old.mapping.end())? {
            let skip = now.start - old.mapping.start;
            if now.extent == old.mapping.extent.part(skip, now.extent.len) {
                self.map(old.ino, Mapping { extent: copy.part(skip, now.extent.len), ..now }, bytes)?;
            }
        }
        if bytes == Bytes::Shared {
            self.change_usage(copy.segment, |usage| usage.stale = true)?;
        }
        Ok(())
    }

    /// Makes a segment's count of live bytes exact again.
    pub(super) fn recount(&mut self, segment: SegmentId) -> Result<Usage> {
        let mut extents: Vec<_> =
            self.references(segment)?.iter().map(|found| found.mapping.extent).collect();
        extents.sort_unstable_by_key(|extent| extent.offset);
        let (mut live, mut covered) = (0, 0);
        for extent in extents {
            live += extent.end().saturating_sub(extent.offset.max(covered));
            covered = extent.end().max(covered);
        }
        self.change_usage(segment, |usage| (usage.live, usage.stale) = (live, false))?;
        self.usage(segment)
    }

    pub(super) fn keep(mut self) {
        self.undo.clear();
        self.view.ties.add(self.ties.drain(..));
        (self.bytes_before, self.logged_before) = (self.view.active_bytes, self.view.logged);
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        for (key, before) in self.undo.drain(..).rev() {
            match before {
                Some(before) => self.view.active.insert(key, before),
                None => self.view.active.remove(&key),
            };
        }
        (self.view.active_bytes, self.view.logged) = (self.bytes_before, self.logged_before);
    }
}

impl Deref for Transaction<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}

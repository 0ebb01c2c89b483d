//! Changing the metadata. Extents, references and usage change only here, and together.
//!
//! Whatever a snapshot sees moves to the history when it is replaced, with no help from the caller. Moving bytes
//! replaces nothing: it keeps each extent's birth and `last`, and makes no history.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, Range};

use serde::Serialize;

use super::encoding::encode;
use super::eras::{self, Present};
use super::error::{Error, Result};
use super::extents::{Bytes, Mapping, Reference, Version, count_usage};
use super::key::{Key, MapKey, Table};
use super::layers::logged_bytes;
use super::overlay::memory_bytes;
use super::past;
use super::records::{Era, Extent, Ino, SegmentId, Totals, Usage};
use super::ties::Tie;
use super::view::View;

/// Why part of an extent goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// The file has other contents there now.
    Replacement,
    /// The same bytes are elsewhere now.
    Move,
}

/// Changes that take effect together, in one commit. Dropping it undoes them.
pub struct Transaction<'a> {
    view: &'a mut View,
    /// What `active` held before each change.
    undo: Vec<(MapKey, Option<Option<Vec<u8>>>)>,
    bytes_before: usize,
    logged_before: u64,
    ties: Vec<Tie>,
    /// Why a `put` or `delete` could not keep the history. Such a transaction cannot be kept.
    failure: Option<Error>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: &'a mut View) -> Self {
        Self {
            bytes_before: view.active_bytes,
            logged_before: view.logged,
            view,
            undo: Vec::with_capacity(12),
            ties: Vec::new(),
            failure: None,
        }
    }

    /// Stores exactly these bytes, with no birth or history.
    pub(super) fn change(&mut self, key: Key, value: Option<Vec<u8>>) {
        if Table::Snapshot.has(&key) {
            self.view.present = None;
        }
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
        let birth = self.before_replacing(&key);
        self.change(key, Some(eras::with_birth(encode(value), birth)));
    }

    pub fn delete(&mut self, key: Key) {
        self.before_replacing(&key);
        self.change(key, None);
    }

    /// Keeps a file's record for the snapshots that see it, and returns the birth of its replacement.
    fn before_replacing(&mut self, key: &[u8]) -> Era {
        let kept = eras::parse_file_key(key).map_or(Ok(0), |parts| self.keep_record(key, parts));
        kept.unwrap_or_else(|error| {
            self.failure.get_or_insert(error);
            0
        })
    }

    fn keep_record(&mut self, key: &[u8], (table, ino, rest): (Table, Ino, &[u8])) -> Result<Era> {
        let present = self.present_for(ino)?;
        if let Some(newest) = present.newest.filter(|newest| newest.knows(ino)) {
            match self.get_bytes(key)? {
                Some(old) if newest.sees(ino, eras::birth_of(table, &old)?) => {
                    self.change(eras::file_key(table, ino, Some(newest.era), rest), Some(old));
                    self.mark_changed(newest.era, ino);
                }
                // An inode that comes back under its old number is a change too.
                None if table == Table::Inode => self.mark_changed(newest.era, ino),
                _ => {}
            }
        }
        Ok(present.era)
    }

    /// Fails for a file in a snapshot.
    fn present_for(&mut self, ino: Ino) -> Result<Present> {
        match self.view.present {
            _ if ino > eras::MAX_INO => Err(Error::InSnapshot),
            Some(present) => Ok(present),
            None => past::present(self.view).inspect(|present| self.view.present = Some(*present)),
        }
    }

    pub(super) fn mark_changed(&mut self, era: Era, ino: Ino) {
        self.change(Table::Changed.key(&[era, ino]), Some(Vec::new()));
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
        usage.held = usage.held.min(usage.live);
        if usage.referenced == 0 {
            self.delete(Table::Usage.key(&[segment]));
        } else {
            self.put(Table::Usage.key(&[segment]), &usage);
        }
        self.change_totals(|totals| {
            totals.live_bytes = totals.live_bytes.saturating_add(usage.live).saturating_sub(before.live);
            totals.held_bytes = totals.held_bytes.saturating_add(usage.held).saturating_sub(before.held);
        })?;
        Ok(())
    }

    fn put_version(&mut self, version: Version) {
        let extent = version.mapping.extent;
        self.change(version.key(), Some(eras::with_birth(encode(&extent), version.birth)));
        self.change(version.reference().key(), Some(encode(&(extent.offset, extent.len))));
    }

    fn delete_version(&mut self, version: Version) {
        self.change(version.key(), None);
        self.change(version.reference().key(), None);
    }

    /// Takes `range` out of a whole extent, and tells how many bytes that was.
    fn cut(&mut self, whole: Version, range: &Range<u64>, cause: Cause) -> Result<u64> {
        let Some(lost) = whole.within(range) else { return Ok(0) };
        match whole.within(&(0..range.start)) {
            Some(head) => self.put_version(head),
            None => self.delete_version(whole),
        }
        if let Some(tail) = whole.within(&(range.end..u64::MAX)) {
            self.put_version(tail);
        }
        match self.present_for(whole.ino)?.newest {
            Some(newest) if cause == Cause::Replacement && newest.sees(whole.ino, whole.birth) => {
                self.keep_extent(Version { last: Some(newest.era), ..lost }, whole.mapping)?;
                self.mark_changed(newest.era, whole.ino);
            }
            _ => self.uncount(lost)?,
        }
        Ok(lost.mapping.extent.len)
    }

    /// Puts a part of the extent `whole` into the history. It joins the parts that went before it, so that
    /// overwriting or truncating a file bit by bit leaves one record.
    fn keep_extent(&mut self, part: Version, whole: Mapping) -> Result<()> {
        let (Version { ino, mapping, birth, last }, mut kept) = (part, part);
        let is_akin = |other: &Version| other.birth == birth;
        if mapping != whole && mapping.start == whole.start {
            let before = past::versions_before(self.view, ino, last, mapping.start).next().transpose()?;
            kept = before.filter(is_akin).and_then(|before| before.joined(&part)).unwrap_or(part);
        } else if mapping != whole
            && mapping.end() == whole.end()
            && let Some(after) = self.version_at(ino, last, mapping.end())?.filter(is_akin)
            && let Some(joined) = part.joined(&after)
        {
            self.delete_version(after);
            kept = joined;
        }
        self.put_version(kept);
        self.change_usage(mapping.extent.segment, |usage| {
            usage.stale = usage.may_be_shared();
            usage.held = usage.held.saturating_add(mapping.extent.len);
        })
    }

    /// Takes an extent that is gone out of its segment's usage.
    fn uncount(&mut self, Version { mapping: Mapping { extent, .. }, last, .. }: Version) -> Result<()> {
        self.change_usage(extent.segment, |usage| {
            usage.stale = usage.may_be_shared();
            usage.referenced = usage.referenced.saturating_sub(extent.len);
            usage.held = usage.held.saturating_sub(last.map_or(0, |_| extent.len));
        })
    }

    /// Gives an extent in the history to the snapshot of this era, or with none frees it.
    pub(super) fn hand_on(&mut self, version: Version, heir: Option<Era>) -> Result<()> {
        self.delete_version(version);
        if heir.is_none() {
            return self.uncount(version);
        }
        self.put_version(Version { last: heir, ..version });
        Ok(())
    }

    /// Unmaps the end of `range`, at most `limit` extents of it. Returns the bytes that were mapped
    /// there, and where the part that is left to do ends.
    pub fn unmap(&mut self, ino: Ino, range: Range<u64>, limit: usize) -> Result<(u64, u64)> {
        let overlapping = past::versions_before(self.view, ino, None, range.end);
        let overlapping =
            overlapping.take_while(|found| !matches!(found, Ok(found) if found.mapping.end() <= range.start));
        let found: Vec<Version> = overlapping.take(limit).collect::<Result<_>>()?;
        let reached = found.last().filter(|_| found.len() == limit).map_or(0, |lowest| lowest.mapping.start);
        let mut unmapped = 0;
        for whole in found {
            unmapped += self.cut(whole, &range, Cause::Replacement)?;
        }
        Ok((unmapped, reached.max(range.start)))
    }

    /// Points part of a file at new bytes. Returns how much of that part was mapped before.
    pub fn map(&mut self, ino: Ino, new: Mapping, bytes: Bytes) -> Result<u64> {
        let birth = self.present_for(ino)?.era;
        self.place(Version { ino, mapping: new, birth, last: None }, bytes, Cause::Replacement)
    }

    fn place(&mut self, new: Version, bytes: Bytes, cause: Cause) -> Result<u64> {
        let (range, extent) = (new.mapping.start..new.mapping.end(), new.mapping.extent);
        let mut found = Vec::new();
        for whole in past::versions_before(self.view, new.ino, new.last, range.end) {
            found.push(whole?);
            if found.last().is_some_and(|whole| whole.mapping.start < range.start) {
                break;
            }
        }
        // The new extent is counted first, so that a range mapped onto itself never looks dead.
        self.change_usage(extent.segment, |usage| {
            usage.referenced = usage.referenced.saturating_add(extent.len);
            match bytes {
                Bytes::Fresh => {
                    usage.live += extent.len;
                    usage.held += new.last.map_or(0, |_| extent.len);
                }
                // Bytes that only snapshots had may be a live file's again.
                Bytes::Shared => usage.stale |= usage.held > 0,
            }
        })?;
        let mut replaced = 0;
        for whole in &found {
            replaced += self.cut(*whole, &range, cause)?;
        }
        let present = self.present_for(new.ino)?;
        let before = found.last().and_then(|whole| whole.within(&(0..range.start)));
        let before = before.filter(|before| present.are_alike(before.birth, new.birth));
        self.put_version(before.and_then(|before| before.joined(&new)).unwrap_or(new));
        Ok(replaced)
    }

    /// Points a live range that has no holes at a copy of its bytes, which nothing else points at.
    pub fn move_range(&mut self, ino: Ino, copy: Mapping) -> Result<()> {
        let (present, range) = (self.present_for(ino)?, copy.start..copy.end());
        if present.newest.is_none() {
            return self.map(ino, copy, Bytes::Fresh).map(drop);
        }
        let versions = past::versions_in(self.view, ino, None, &range)?;
        for alike in versions.chunk_by(|one, next| present.are_alike(one.birth, next.birth)) {
            if let Some(mapping) =
                copy.within(&(alike[0].mapping.start..alike[alike.len() - 1].mapping.end()))
            {
                self.place(Version { mapping, ..alike[0] }, Bytes::Fresh, Cause::Move)?;
            }
        }
        Ok(())
    }

    /// Points at `copy` whatever part of `old` still points where it did.
    pub fn repoint(&mut self, old: Reference, copy: Extent, bytes: Bytes) -> Result<()> {
        if self.repoint_in_place(old, copy, bytes)? < old.mapping.extent.len {
            self.repoint_history(old.ino, old.mapping, copy, bytes)?;
        }
        if bytes == Bytes::Shared {
            self.change_usage(copy.segment, |usage| usage.stale = true)?;
        }
        Ok(())
    }

    /// Points at `copy` whatever part of a file's `old` mapping has gone into the history since it was read, or
    /// on to an earlier snapshot.
    pub fn repoint_history(&mut self, ino: Ino, old: Mapping, copy: Extent, bytes: Bytes) -> Result<()> {
        if self.present_for(ino)?.era == 0 {
            return Ok(());
        }
        let key = |start| Table::Reference.key(&[old.extent.segment, ino, start]);
        let references = self.references_among(key(old.start)..key(old.end()))?;
        for last in references.iter().filter_map(|found| found.last).collect::<BTreeSet<_>>() {
            self.repoint_in_place(Reference { ino, mapping: old, last: Some(last) }, copy, bytes)?;
        }
        Ok(())
    }

    /// Looks only among the extents with the `last` of `old`, and returns the bytes that it found.
    fn repoint_in_place(&mut self, old: Reference, copy: Extent, bytes: Bytes) -> Result<u64> {
        let (range, mut found_bytes) = (old.mapping.start..old.mapping.end(), 0);
        let versions = past::versions_in(self.view, old.ino, old.last, &range)?;
        for now in versions.iter().filter_map(|whole| whole.within(&range)) {
            let (skip, len) = (now.mapping.start - range.start, now.mapping.extent.len);
            if now.mapping.extent == old.mapping.extent.part(skip, len) {
                let mapping = Mapping { extent: copy.part(skip, len), ..now.mapping };
                found_bytes += self.place(Version { mapping, ..now }, bytes, Cause::Move)?;
            }
        }
        Ok(found_bytes)
    }

    /// Makes a segment's counts of live and of held bytes exact again.
    pub(super) fn recount(&mut self, segment: SegmentId) -> Result<Usage> {
        let Usage { live, held, .. } = count_usage(&self.references(segment)?);
        self.change_usage(segment, |usage| (usage.live, usage.held, usage.stale) = (live, held, false))?;
        self.usage(segment)
    }

    /// Fails, and so undoes the changes, if any of them could not keep its history.
    pub(super) fn keep(mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)?;
        self.undo.clear();
        self.view.ties.add(self.ties.drain(..));
        (self.bytes_before, self.logged_before) = (self.view.active_bytes, self.view.logged);
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        for (key, before) in self.undo.drain(..).rev() {
            if Table::Snapshot.has(&key) {
                self.view.present = None;
            }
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

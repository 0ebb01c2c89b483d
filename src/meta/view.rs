//! The metadata as it is now, for reading: any record by its key, and the questions about extents.
//!
//! The questions about one file also take the number of a file in a snapshot (see [`eras::in_snapshot`]).

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};

use serde::de::DeserializeOwned;

use super::carried;
use super::encoding::decode;
use super::eras;
use super::error::{Error, Result};
use super::extents::{Mapping, Reference, Version};
use super::gate;
use super::key::{Key, Table};
use super::layers::Layers;
use super::past::{self, Past};
use super::records::{Era, Extent, Ino, MAX_SEGMENT_BYTES, PoolRecord, SegmentId, Totals, Transition, Usage};

type Records<'a, T> = Box<dyn Iterator<Item = Result<T>> + 'a>;

pub struct View(pub(super) Layers);

impl Deref for View {
    type Target = Layers;

    fn deref(&self) -> &Layers {
        &self.0
    }
}

impl DerefMut for View {
    fn deref_mut(&mut self) -> &mut Layers {
        &mut self.0
    }
}

impl View {
    /// The pool's record, wherever it is kept. Fails if the pool has features that this release lacks.
    pub fn pool_record(&self) -> Result<PoolRecord> {
        let record = gate::pool_record(self)?.ok_or(Error::Malformed)?;
        Ok(PoolRecord { compression: self.get(&Table::Compression.key(&[]))?.unwrap_or_default(), ..record })
    }

    /// One record of a file: its inode, an entry, its link target or an attribute.
    pub fn file_record<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let (table, number, rest) = eras::parse_file_key(key).ok_or(Error::Malformed)?;
        match Past::of(self, number)? {
            None => self.get(key),
            Some(past) => past.get(table, rest)?.as_deref().map(decode).transpose(),
        }
    }

    /// A file's records in one table, from this key on. Those of a snapshot come under the keys that they had.
    pub fn file_records(&self, from: Key) -> Result<Records<'_, (Key, Vec<u8>)>> {
        let (table, number, rest) = eras::parse_file_key(&from).ok_or(Error::Malformed)?;
        Ok(match Past::of(self, number)? {
            None => Box::new(self.scan_bytes(from..table.under(&[number]).end, false)),
            Some(past) => Box::new(past.scan(table, rest)?),
        })
    }

    /// The stored extent that begins here.
    pub fn version_at(&self, ino: Ino, last: Option<Era>, start: u64) -> Result<Option<Version>> {
        let key = Version::key_at(ino, last, start);
        self.get_bytes(&key)?.map(|value| Version::parse(&key, &value)).transpose()
    }

    /// The mapped parts of a range, in order.
    pub fn extents_in(&self, ino: Ino, range: Range<u64>) -> Result<Vec<Mapping>> {
        let found: Vec<_> = match Past::of(self, ino)? {
            None => {
                let versions = past::versions_in(self, ino, None, &range)?;
                versions.into_iter().filter_map(|whole| whole.mapping.within(&range)).collect()
            }
            Some(past) => {
                past.extents_around(&range)?.iter().filter_map(|whole| whole.within(&range)).collect()
            }
        };
        let are_apart = found.is_sorted_by(|one, next| one.end() <= next.start);
        if are_apart { Ok(found) } else { Err(Error::Malformed) }
    }

    /// The mapped parts from `start` on, for ranges too long to collect.
    pub fn extents_from(&self, ino: Ino, start: u64) -> impl Iterator<Item = Result<Mapping>> {
        let extents = Past::of(self, ino).and_then(|past| -> Result<Records<'_, Mapping>> {
            Ok(match past {
                None => Box::new(self.live_extents_from(ino, start)),
                Some(past) => Box::new(past.extents_from(start)?),
            })
        });
        extents.unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
    }

    fn live_extents_from(&self, ino: Ino, start: u64) -> impl Iterator<Item = Result<Mapping>> {
        let later = Table::Extent.key(&[ino, start])..Table::Extent.under(&[ino]).end;
        let later = self
            .scan(later, false)
            .map(|entry| entry.and_then(|([_, start], extent)| Mapping::checked(start, extent)));
        let straddling = past::versions_before(self, ino, None, start).next();
        straddling
            .and_then(|first| first.map(|first| first.mapping.within(&(start..u64::MAX))).transpose())
            .into_iter()
            .chain(later)
    }

    /// Every live file's whole extents that begin at this inode and offset or later.
    pub fn all_extents_from(&self, (ino, start): (Ino, u64)) -> impl Iterator<Item = Result<Reference>> {
        let reference = |([ino, start], extent): ([u64; 2], Extent)| {
            Ok(Reference { ino, mapping: Mapping::checked(start, extent)?, last: None })
        };
        self.scan(Table::Extent.key(&[ino, start])..Table::Extent.under(&[]).end, false)
            .map(move |entry| entry.and_then(reference))
    }

    pub fn usage(&self, segment: SegmentId) -> Result<Usage> {
        let usage: Usage = self.get(&Table::Usage.key(&[segment]))?.unwrap_or_default();
        let live = usage.live.min(MAX_SEGMENT_BYTES);
        Ok(Usage { live, held: usage.held.min(live), ..usage })
    }

    /// Whether any file points into the segment. Deletion rests on the answer, so this asks the references
    /// themselves and not the segment's usage.
    pub fn is_referenced(&self, segment: SegmentId) -> Result<bool> {
        Ok(self.scan_bytes(Table::Reference.under(&[segment]), false).next().transpose()?.is_some())
    }

    /// The extents that point into the segment, those in the history too, in order of inode and file offset.
    pub fn references(&self, segment: SegmentId) -> Result<Vec<Reference>> {
        self.references_among(Table::Reference.under(&[segment]))
    }

    pub(super) fn references_among(&self, keys: Range<Key>) -> Result<Vec<Reference>> {
        let references = self.scan_bytes(keys, false);
        references.map(|entry| entry.and_then(|(key, value)| Reference::parse(&key, &value))).collect()
    }

    /// The [`carried::weight`] of each carried segment.
    pub fn carried_segments(&self) -> Result<BTreeMap<SegmentId, u64>> {
        let mut weights = BTreeMap::new();
        for entry in self.scan_bytes(Table::Carried.under(&[]), false) {
            let (key, value) = entry?;
            let (segment, _, bytes) = carried::parse(&key, &value)?;
            *weights.entry(segment).or_default() += carried::weight(bytes.len());
        }
        Ok(weights)
    }

    /// Fills `into` with the extent's bytes, and tells whether the journal carries all of them.
    pub fn read_carried(&self, extent: Extent, mut into: &mut [u8]) -> Result<bool> {
        let keys = Table::Carried.key(&[extent.segment])..Table::Carried.key(&[extent.segment, extent.end()]);
        let mut writes = self.scan_bytes(keys, true);
        while !into.is_empty() {
            let Some((key, value)) = writes.next().transpose()? else { return Ok(false) };
            let (_, offset, bytes) = carried::parse(&key, &value)?;
            let (from, to) = (offset.max(extent.offset), extent.offset + into.len() as u64);
            let held =
                to.checked_sub(offset).and_then(|len| bytes.get((from - offset) as usize..len as usize));
            let Some(held) = held else { return Ok(false) };
            let (before, part) = into.split_at_mut(into.len() - held.len());
            part.copy_from_slice(held);
            into = before;
        }
        Ok(true)
    }

    pub fn transition(&self) -> Result<Option<Transition>> {
        self.get(&Table::Transition.key(&[]))
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(&Table::Totals.key(&[]))?.unwrap_or_default())
    }
}

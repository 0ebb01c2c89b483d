//! File bytes that the journal carries, so that a small commit need not sync any shard.
//!
//! They form segments that have no record and no shards, only a key for each write. Extents, references
//! and usage treat such a segment like any other.

use std::collections::BTreeMap;
use std::ops::Range;

use super::error::{Error, Result};
use super::key::{self, Key, Table};
use super::records::{Extent, SegmentId};
use super::transaction::Transaction;
use super::view::View;

/// A write counts as at least this long, which bounds the number of keys along with the bytes.
const LEAST_WEIGHT: u64 = 512;

/// What a write of so many bytes counts for, towards the most that may be carried.
pub fn weight(len: usize) -> u64 {
    LEAST_WEIGHT.max(len as u64)
}

/// The segment of a carried write, its offset there, and its bytes.
fn parse<'a>(key: &[u8], value: &'a [u8]) -> Result<(SegmentId, u64, &'a [u8])> {
    let ([segment, offset], _) = key::parse(key).ok_or(Error::Malformed)?;
    Ok((segment, offset, postcard::from_bytes(value).map_err(|_| Error::Malformed)?))
}

/// The ranges of each segment that these keys carry, in order and joined where they touch.
pub fn ranges(
    entries: impl Iterator<Item = Result<(Key, Vec<u8>)>>,
) -> Result<BTreeMap<SegmentId, Vec<Range<u64>>>> {
    let mut found = BTreeMap::<_, Vec<Range<u64>>>::new();
    for entry in entries {
        let (key, value) = entry?;
        let (segment, offset, bytes) = parse(&key, &value)?;
        let (ranges, end) = (found.entry(segment).or_default(), offset.saturating_add(bytes.len() as u64));
        match ranges.last_mut().filter(|last| last.end >= offset) {
            Some(last) => last.end = last.end.max(end),
            None => ranges.push(offset..end),
        }
    }
    Ok(found)
}

impl View {
    /// The [`weight`] of each carried segment.
    pub fn carried_segments(&self) -> Result<BTreeMap<SegmentId, u64>> {
        let mut weights = BTreeMap::new();
        for entry in self.scan_bytes(Table::Carried.under(&[]), false) {
            let (key, value) = entry?;
            let (segment, _, bytes) = parse(&key, &value)?;
            *weights.entry(segment).or_default() += weight(bytes.len());
        }
        Ok(weights)
    }

    /// Fills `into` with the extent's bytes, and tells whether the journal carries all of them.
    pub fn read_carried(&self, extent: Extent, mut into: &mut [u8]) -> Result<bool> {
        let keys = Table::Carried.key(&[extent.segment])..Table::Carried.key(&[extent.segment, extent.end()]);
        let mut writes = self.scan_bytes(keys, true);
        while !into.is_empty() {
            let Some((key, value)) = writes.next().transpose()? else { return Ok(false) };
            let (_, offset, bytes) = parse(&key, &value)?;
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
}

impl Transaction<'_> {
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
}

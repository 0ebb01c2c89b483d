//! File bytes that the journal carries, so that a small commit need not sync any shard.
//!
//! They form segments that have no record and no shards, only a key for each write. Extents, references
//! and usage treat such a segment like any other.

use std::collections::BTreeMap;
use std::ops::Range;

use super::error::{Error, Result};
use super::key::{self, Key};
use super::records::SegmentId;

/// A write counts as at least this long, which bounds the number of keys along with the bytes.
const LEAST_WEIGHT: u64 = 512;

/// What a write of so many bytes counts for, towards the most that may be carried.
pub fn weight(len: usize) -> u64 {
    LEAST_WEIGHT.max(len as u64)
}

/// The segment of a carried write, its offset there, and its bytes.
pub(super) fn parse<'a>(key: &[u8], value: &'a [u8]) -> Result<(SegmentId, u64, &'a [u8])> {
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

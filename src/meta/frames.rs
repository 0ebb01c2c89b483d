//! The tables of frames, which say where the bytes of a compressed run are stored.
//!
//! Extents count *logical* offsets, and stripes count *stored* ones. A table is an ordinary record, so only
//! the index's cache holds any in memory. A run in which nothing was compressed has no table.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::encoding::{decode, encode};
use super::error::{Error, Result};
use super::key::{self, Key, Table};
use super::layers::Layers;
use super::records::{MAX_SEGMENT_BYTES, SegmentId};

/// The most that a compressed frame decodes to. Larger frames would gain little, and slow random reads.
pub const FRAME_BYTES: usize = 32 << 10;
/// A random read decodes one table, so each is kept short.
const TABLE_FRAMES: usize = 128;

/// Some bytes of a segment, and where they are stored. They are compressed if they take less room there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub logical: Range<u64>,
    pub stored: Range<u64>,
}

impl Frame {
    /// The frame with these lengths that begins at these offsets.
    pub fn at((logical, stored): (u64, u64), logical_bytes: u64, stored_bytes: u64) -> Self {
        Self {
            logical: logical..logical.saturating_add(logical_bytes),
            stored: stored..stored.saturating_add(stored_bytes),
        }
    }

    pub fn end(&self) -> (u64, u64) {
        (self.logical.end, self.stored.end)
    }

    pub fn logical_bytes(&self) -> u64 {
        self.logical.end - self.logical.start
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored.end - self.stored.start
    }

    pub fn is_raw(&self) -> bool {
        self.logical_bytes() == self.stored_bytes()
    }

    /// The logical bytes that are also in `range`.
    pub fn overlap(&self, range: &Range<u64>) -> Range<u64> {
        let start = self.logical.start.max(range.start);
        start..self.logical.end.min(range.end).max(start)
    }

    /// What a read of `range` needs of this frame: a part if it is raw, and otherwise all or nothing.
    pub fn needed_for(&self, range: &Range<u64>) -> Option<Self> {
        let Range { start, end } = Some(self.overlap(range)).filter(|part| !part.is_empty())?;
        let part =
            Self::at((start, self.stored.start + start - self.logical.start), end - start, end - start);
        Some(if self.is_raw() { part } else { self.clone() })
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Method {
    Raw,
    Zstd,
}

#[derive(Serialize, Deserialize)]
struct StoredTable {
    stored_start: u64,
    /// The logical and the stored length of each.
    frames: Vec<(u64, u64, Method)>,
}

/// The records that hold the frames of one run. There are none if all of it is raw.
pub fn records(segment: SegmentId, run: &[Frame]) -> Vec<(Key, Option<Vec<u8>>)> {
    let entry = |frame: &Frame| {
        (frame.logical_bytes(), frame.stored_bytes(), if frame.is_raw() { Method::Raw } else { Method::Zstd })
    };
    let record = |frames: &[Frame]| {
        let table =
            StoredTable { stored_start: frames[0].stored.start, frames: frames.iter().map(entry).collect() };
        (Table::Frames.key(&[segment, frames[0].logical.start]), Some(encode(&table)))
    };
    if run.iter().all(Frame::is_raw) { Vec::new() } else { run.chunks(TABLE_FRAMES).map(record).collect() }
}

/// The frames of one record. It refuses those that would be unsafe to compute with or to allocate for.
pub fn parse(key: &[u8], value: &[u8]) -> Result<Vec<Frame>> {
    let ([_, logical_start], _) = key::parse(key).ok_or(Error::Malformed)?;
    let StoredTable { stored_start, frames } = decode(value)?;
    if !(1..=TABLE_FRAMES).contains(&frames.len()) {
        return Err(Error::Malformed);
    }
    let mut start = (logical_start, stored_start);
    let checked = |(logical_bytes, stored_bytes, method)| {
        let frame = Frame::at(start, logical_bytes, stored_bytes);
        start = frame.end();
        let fits = match method {
            Method::Raw => logical_bytes == stored_bytes,
            Method::Zstd => stored_bytes < logical_bytes && logical_bytes <= FRAME_BYTES as u64,
        };
        let is_plausible = fits && stored_bytes > 0 && start.0.max(start.1) <= MAX_SEGMENT_BYTES;
        is_plausible.then_some(frame).ok_or(Error::Malformed)
    };
    frames.into_iter().map(checked).collect()
}

/// What a read of `range` needs of the frames that the tables have, in order.
pub fn needed_for(layers: &Layers, segment: SegmentId, range: &Range<u64>) -> Result<Vec<Frame>> {
    let mut found = Vec::new();
    let keys = Table::Frames.key(&[segment])..Table::Frames.key(&[segment, range.end]);
    for record in layers.scan_bytes(keys, true) {
        let (key, value) = record?;
        let frames = parse(&key, &value)?;
        found.extend(frames.iter().rev().filter_map(|frame| frame.needed_for(range)));
        if frames[0].logical.start <= range.start {
            break;
        }
    }
    found.reverse();
    Ok(found)
}

/// The changes that delete a dead segment's tables.
pub fn deletions(layers: &Layers, segment: SegmentId) -> Result<Vec<(Key, Option<Vec<u8>>)>> {
    layers.scan_bytes(Table::Frames.under(&[segment]), false).map(|record| Ok((record?.0, None))).collect()
}

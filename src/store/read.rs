//! From extents to bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::block::copy_payload;
use super::gather::{Columns, Gather, Urgency};
use super::geometry::{BLOCK_BYTES, Band, Stripe};
use super::layout::Layout;
use super::prefetch::Prefetcher;
use super::{Error, Result, Store};
use crate::code::Level;
use crate::disk::DiskId;
use crate::meta::extents::Mapping;
use crate::meta::records::{Extent, Ino};

const GATHERS_IN_FLIGHT: usize = 32;
/// A read starts over if its bytes were moved under it, which cannot well happen this often.
const MOVED_RETRIES: usize = 8;

/// One party's reads: its counts, its read-ahead, and the disks that it does without.
#[derive(Default)]
pub struct Reader {
    pub lose: Vec<DiskId>,
    pub prefetcher: Prefetcher,
    bytes_by_level: [AtomicU64; 4],
}

impl Reader {
    pub fn without(lose: Vec<DiskId>) -> Self {
        Self { lose, ..Self::default() }
    }

    pub fn bytes_at(&self, level: Level) -> u64 {
        self.bytes_by_level[level as usize].load(Relaxed)
    }

    fn count(&self, level: Level, bytes: usize) {
        self.bytes_by_level[level as usize].fetch_add(bytes as u64, Relaxed);
    }

    /// Copies the stripe's bytes from `skip` on.
    fn deliver(&self, layout: &Layout, columns: &Columns, mut skip: usize, mut into: &mut [u8]) {
        let Band { stripe, blocks } = &columns.band;
        while !into.is_empty() {
            let (row, within) = (skip / stripe.cell_bytes, skip % stripe.cell_bytes);
            let (now, rest) = into.split_at_mut((stripe.cell_bytes - within).min(into.len()));
            let (stored, level) = columns.get(layout.code.data_column(row));
            copy_payload(stored, within - blocks.start * BLOCK_BYTES, now);
            self.count(level, now.len());
            (skip, into) = (skip + now.len(), rest);
        }
    }
}

struct Started {
    gather: Gather,
    layout: Arc<Layout>,
    /// Where its bytes begin in the stripe, and where they go.
    skip: usize,
    into: Range<usize>,
}

/// The band, and how many bytes it serves, for the start of `range`: part of a cell, or whole cells.
fn first_band(stripe: Stripe, range: Range<usize>) -> (Band, Range<usize>, usize) {
    let (row, within) = (range.start / stripe.cell_bytes, range.start % stripe.cell_bytes);
    let reaches_end = range.end == stripe.len && within == 0;
    let whole_cells =
        if reaches_end { range.len().div_ceil(stripe.cell_bytes) } else { range.len() / stripe.cell_bytes };
    if stripe.cell_bytes <= BLOCK_BYTES {
        (stripe.whole(), row..range.end.div_ceil(stripe.cell_bytes), range.len())
    } else if within == 0 && whole_cells > 0 {
        (stripe.whole(), row..row + whole_cells, range.len().min(whole_cells * stripe.cell_bytes))
    } else {
        let len = range.len().min(stripe.cell_bytes - within);
        (
            Band { stripe, blocks: within / BLOCK_BYTES..(within + len).div_ceil(BLOCK_BYTES) },
            row..row + 1,
            len,
        )
    }
}

impl Store {
    /// Fills `into` with a file's bytes from `start` on, and holes with zeros.
    pub fn read_file(&self, reader: &Reader, ino: Ino, start: u64, into: &mut [u8]) -> Result<()> {
        let range = start..start + into.len() as u64;
        self.despite_moves(|| {
            let mappings = self.meta.read(|view| view.extents_in(ino, range.clone()))?;
            self.read_mappings(reader, &mappings, start, into)
        })
    }

    /// Readers take no lock against gc and heal. They notice afterwards, and look again.
    fn despite_moves<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..MOVED_RETRIES {
            let moves = self.moves.load(SeqCst);
            match attempt() {
                Err(Error::Unreadable { .. }) if self.moves.load(SeqCst) != moves => {}
                result => return result,
            }
        }
        attempt()
    }

    /// `mappings` are in order, and within the bytes that `into` has from `start` on.
    pub(super) fn read_mappings(
        &self,
        reader: &Reader,
        mappings: &[Mapping],
        start: u64,
        into: &mut [u8],
    ) -> Result<()> {
        let urgency =
            if mappings.len() == 1 && into.len() <= BLOCK_BYTES { Urgency::Prompt } else { Urgency::Demand };
        let mut started = VecDeque::new();
        let mut at = 0;
        for mapping in mappings {
            let begin = (mapping.start - start) as usize;
            into[at..begin].fill(0);
            at = begin;
            let (segment, end) = (self.segment(mapping.extent.segment), begin + mapping.extent.len as usize);
            let segment = segment.ok_or(Error::Unreadable { bad_blocks: false })?;
            while at < end {
                let offset = mapping.extent.offset.saturating_add((at - begin) as u64);
                if offset >= segment.layout().data_bytes()
                    && let Some(len) = segment
                        .writer
                        .lock()
                        .as_ref()
                        .and_then(|writer| writer.copy_out(offset, &mut into[at..end]))
                {
                    reader.count(Level::Direct, len);
                    at += len;
                    continue;
                }
                let layout = segment.layout();
                let stripe = layout.stripe_at(offset).ok_or(Error::Unreadable { bad_blocks: false })?;
                let skip = (offset - stripe.start) as usize;
                let len = (stripe.len - skip).min(end - at);
                if let Some(columns) = reader.prefetcher.take(self, &layout, &stripe, len) {
                    reader.deliver(&layout, &columns, skip, &mut into[at..at + len]);
                    at += len;
                    continue;
                }
                let (band, rows, len) = first_band(stripe, skip..skip + len);
                let wanted = rows.map(|row| layout.code.data_column(row)).collect();
                let gather = Gather::start(self, layout.clone(), band, wanted, urgency, &reader.lose);
                started.push_back(Started { gather, layout, skip, into: at..at + len });
                at += len;
                if started.len() >= GATHERS_IN_FLIGHT {
                    started.pop_front().map(|oldest| self.finish_read(reader, oldest, into)).transpose()?;
                }
            }
        }
        into[at..].fill(0);
        started.into_iter().try_for_each(|started| self.finish_read(reader, started, into))
    }

    fn finish_read(&self, reader: &Reader, started: Started, into: &mut [u8]) -> Result<()> {
        let layout = &started.layout;
        let columns = started.gather.finish(self).inspect_err(|error| {
            let segment =
                self.segment(layout.id).filter(|segment| segment.layout().record.code == layout.record.code);
            if let (Error::Unreadable { bad_blocks: true }, [], Some(segment)) =
                (error, &reader.lose[..], segment)
            {
                self.set_unreadable(&segment, true);
            }
        })?;
        reader.deliver(layout, &columns, started.skip, &mut into[started.into]);
        Ok(())
    }

    /// Reads what it can of an extent, and returns the ranges of `into` that it could not.
    pub fn salvage(&self, reader: &Reader, extent: Extent, into: &mut [u8]) -> Result<Vec<Range<usize>>> {
        let read = |part: Range<usize>, into: &mut [u8]| {
            let mapping = Mapping { start: 0, extent: extent.part(part.start as u64, part.len() as u64) };
            match self.despite_moves(|| self.read_mappings(reader, &[mapping], 0, &mut into[part.clone()])) {
                Ok(()) => Ok(None),
                Err(Error::Unreadable { bad_blocks }) => Ok(Some(bad_blocks)),
                Err(error) => Err(error),
            }
        };
        let counted = reader.bytes_by_level.each_ref().map(|count| count.load(Relaxed));
        let mut lost: Vec<Range<usize>> = Vec::new();
        if read(0..into.len(), into)?.is_none() {
            return Ok(lost);
        }
        reader.bytes_by_level.iter().zip(counted).for_each(|(count, before)| count.store(before, Relaxed));

        // Cell by cell, and where bad blocks are to blame, block by block.
        let layout = self.segment(extent.segment).map(|segment| segment.layout());
        let (mut at, mut by_block_until) = (0, 0);
        while at < into.len() {
            let offset = extent.offset.saturating_add(at as u64);
            let room =
                layout.as_ref().and_then(|layout| layout.stripe_at(offset)).map_or(usize::MAX, |stripe| {
                    let within = (offset - stripe.start) as usize % stripe.cell_bytes;
                    let in_cell = (stripe.cell_bytes - within).min((stripe.end() - offset) as usize);
                    if at < by_block_until {
                        in_cell.min(BLOCK_BYTES - within % BLOCK_BYTES)
                    } else {
                        in_cell
                    }
                });
            let part = at..at + room.min(into.len() - at);
            match read(part.clone(), into)? {
                Some(true) if at >= by_block_until => {
                    by_block_until = part.end;
                    continue;
                }
                Some(_) => match lost.last_mut().filter(|last| last.end == at) {
                    Some(last) => last.end = part.end,
                    None => lost.push(part.clone()),
                },
                None => {}
            }
            at = part.end;
        }
        Ok(lost)
    }
}

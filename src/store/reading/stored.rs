//! Reading a segment's bytes as they are stored: from memory, from what was read ahead, from the cache on
//! the fast disks, or from the shards.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::cache::Visit;
use super::gather::{Columns, Gather, Urgency};
use super::reader::Reader;
use crate::code::Level;
use crate::store::error::{Error, Result};
use crate::store::segments::block::copy_payload;
use crate::store::segments::geometry::{BAND_BYTES, BLOCK_BYTES, Band, Stripe};
use crate::store::segments::{Layout, Segment, Segments};

const GATHERS_IN_FLIGHT: usize = 32;

struct Started {
    gather: Gather,
    layout: Arc<Layout>,
    /// What is really wanted, if the gather reads more for the cache's sake.
    narrower: Option<(Band, Vec<usize>)>,
    /// Where the wanted bytes begin in the stripe.
    skip: usize,
    /// Where they go in the read's buffer.
    into: Range<usize>,
}

/// One read of any number of stretches into one buffer. The disks work on all of them at once.
pub struct StoredRead<'a> {
    segments: &'a Arc<Segments>,
    reader: &'a Reader,
    cache: Option<&'a Visit<'a>>,
    urgency: Urgency,
    buffer: &'a mut [u8],
    started: VecDeque<Started>,
}

impl<'a> StoredRead<'a> {
    pub fn new(
        segments: &'a Arc<Segments>,
        (reader, cache): (&'a Reader, Option<&'a Visit<'a>>),
        urgency: Urgency,
        buffer: &'a mut [u8],
    ) -> Self {
        Self { segments, reader, cache, urgency, buffer, started: VecDeque::new() }
    }

    /// Starts filling `into` with the segment's bytes from `offset` on.
    pub fn add(&mut self, segment: &Segment, mut offset: u64, mut into: Range<usize>) -> Result<()> {
        while !into.is_empty() {
            let len = self.add_first_part(segment, offset, into.clone())?;
            (offset, into.start) = (offset.saturating_add(len as u64), into.start + len);
            if self.started.len() >= GATHERS_IN_FLIGHT {
                self.finish_oldest()?;
            }
        }
        Ok(())
    }

    /// Serves or starts as much as one stripe has, and tells how much that is.
    fn add_first_part(&mut self, segment: &Segment, offset: u64, into: Range<usize>) -> Result<usize> {
        if offset >= segment.layout().data_bytes()
            && let Some(len) = segment.unsynced().copy_out(offset, &mut self.buffer[into.clone()])
        {
            self.reader.count(Level::Direct, len);
            return Ok(len);
        }
        // Asked for again, since a commit may have moved the bytes from memory to the disks meanwhile.
        let layout = segment.layout();
        let stripe = layout.stripe_at(offset).ok_or(Error::Unreadable { bad_blocks: false })?;
        let skip = (offset - stripe.start) as usize;
        let len = (stripe.len - skip).min(into.len());
        let (prefetched, len) = self.reader.prefetcher.take(&layout, offset, len);
        if let Some(columns) = prefetched {
            self.deliver(&layout, &columns, skip, into.start..into.start + len);
            return Ok(len);
        }
        let (band, rows, len) = first_band(stripe, skip..skip + len);
        let cache = self.cache_for(&layout);
        if let Some((cached, blocks)) = cache.and_then(|cache| cache.get(&layout, &band, rows.start)) {
            let within = skip % stripe.cell_bytes - cached.blocks.start * BLOCK_BYTES;
            let len = len.min(cached.payload_bytes() - within);
            copy_payload(&blocks, within, &mut self.buffer[into.start..into.start + len]);
            layout
                .cipher
                .iter()
                .for_each(|cipher| cipher.apply(offset, &mut self.buffer[into.start..][..len]));
            self.reader.count(Level::Direct, len);
            return Ok(len);
        }
        let wanted: Vec<_> = rows.map(|row| layout.code.data_column(row)).collect();
        let wider = cache.map_or_else(|| band.clone(), |cache| cache.widen(&band));
        let narrower = (wider != band).then(|| (band, wanted.clone()));
        let gather = self.gather(&layout, wider, wanted);
        self.started.push_back(Started {
            gather,
            layout,
            narrower,
            skip,
            into: into.start..into.start + len,
        });
        Ok(len)
    }

    fn cache_for(&self, layout: &Layout) -> Option<&'a Visit<'a>> {
        self.cache.filter(|cache| cache.applies_to(layout))
    }

    fn gather(&self, layout: &Arc<Layout>, band: Band, wanted: Vec<usize>) -> Gather {
        Gather::start(self.segments, layout.clone(), band, wanted, self.urgency, &self.reader.lose)
    }

    /// Waits until the buffer is filled.
    pub fn finish(mut self) -> Result<()> {
        while !self.started.is_empty() {
            self.finish_oldest()?;
        }
        Ok(())
    }

    fn finish_oldest(&mut self) -> Result<()> {
        let Some(Started { gather, layout, narrower, skip, into }) = self.started.pop_front() else {
            return Ok(());
        };
        // A lost block that nobody has asked for must not fail the read.
        let columns = match (gather.finish(), narrower) {
            (Err(_), Some((band, wanted))) => self.gather(&layout, band, wanted).finish(),
            (columns, _) => columns,
        };
        let columns = columns.inspect_err(|error| self.record_failure(&layout, error))?;
        self.deliver(&layout, &columns, skip, into);
        Ok(())
    }

    /// No record shows that bad blocks have beaten the code, so `status` must learn it from the read.
    fn record_failure(&self, layout: &Layout, error: &Error) {
        if matches!(error, Error::Unreadable { bad_blocks: true })
            && self.reader.lose.is_empty()
            && let Some(segment) = self.segments.get(layout.id)
            && segment.layout().record.code == layout.record.code
        {
            self.segments.set_unreadable(&segment, true);
        }
    }

    /// Copies the stripe's bytes from `skip` on into the buffer, and offers their blocks to the cache.
    fn deliver(&mut self, layout: &Layout, columns: &Columns, mut skip: usize, into: Range<usize>) {
        let cache = self.cache_for(layout);
        let (Band { stripe, blocks }, mut into) = (&columns.band, &mut self.buffer[into]);
        while !into.is_empty() {
            let (row, within) = (skip / stripe.cell_bytes, skip % stripe.cell_bytes);
            let (now, rest) = into.split_at_mut((stripe.cell_bytes - within).min(into.len()));
            let (stored, level) = columns.get(layout.code.data_column(row));
            copy_payload(stored, within - blocks.start * BLOCK_BYTES, now);
            layout.cipher.iter().for_each(|cipher| cipher.apply(stripe.start + skip as u64, now));
            cache.inspect(|cache| cache.keep(layout, &columns.band, row, stored));
            self.reader.count(level, now.len());
            (skip, into) = (skip + now.len(), rest);
        }
    }
}

/// What to read for the start of `range`, which is part of one cell or some whole cells: the band, its
/// rows, and how many bytes of the range they serve.
fn first_band(stripe: Stripe, range: Range<usize>) -> (Band, Range<usize>, usize) {
    let (row, within) = (range.start / stripe.cell_bytes, range.start % stripe.cell_bytes);
    let reaches_end = range.end == stripe.len && within == 0;
    let whole_cells =
        if reaches_end { range.len().div_ceil(stripe.cell_bytes) } else { range.len() / stripe.cell_bytes };
    if stripe.cell_bytes <= BLOCK_BYTES {
        (stripe.whole(), row..range.end.div_ceil(stripe.cell_bytes), range.len())
    } else if within == 0 && whole_cells > 0 && stripe.cell_bytes <= BAND_BYTES {
        (stripe.whole(), row..row + whole_cells, range.len().min(whole_cells * stripe.cell_bytes))
    } else {
        let len = range.len().min(stripe.cell_bytes.min((within + 1).next_multiple_of(BAND_BYTES)) - within);
        (
            Band { stripe, blocks: within / BLOCK_BYTES..(within + len).div_ceil(BLOCK_BYTES) },
            row..row + 1,
            len,
        )
    }
}

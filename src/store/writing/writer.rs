//! Appending to one open segment, and making what was appended durable.
//!
//! Full stripes go to the disks' queues at once, but their bytes stay in memory until a commit has
//! synced them. They are read from there, and written elsewhere if too many disks fail first.
//! Bytes that may compress wait in the segment first, and come back here as frames.

use std::sync::Arc;
use std::time::Instant;

use super::outlet::Outlet;
use crate::disk::{Buffer, DiskId, Lane, Link, PAGE, PoolId, Ticket, is_out_of_room, reserve};
use crate::meta::frames::{FRAME_BYTES, Frame};
use crate::meta::records::{Ino, MAX_SEGMENT_BYTES};
use crate::store::segments::geometry::{BLOCK_BYTES, HEADER_BYTES};
use crate::store::segments::{Layout, MAX_RUNS, Segment, Segments, Unsynced, Waiting, block, codec};
use crate::store::space::Backlog;

/// Bounds the references that gc loads for one segment.
const MAX_APPENDS: usize = 1 << 16;
/// A segment holds no more than this many times its room, which bounds the work of moving it.
const MAX_RATIO: u64 = 16;
/// A file that comes with this much begins a frame, so that none of its pages lies in two.
const ALIGNED_FROM_BYTES: usize = 4 * FRAME_BYTES;

/// How bytes are to be stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Raw,
    /// Compressed, as far as that is worthwhile. The bytes are this file's.
    Compressed(Ino),
    /// The same, in frames that no other file has a part in. Otherwise whoever can write one file, and see a
    /// frame's length, could test guesses at another. With no file named, the bytes share with nothing.
    Private(Option<Ino>),
}

/// Why a writer took no bytes.
pub enum Refusal {
    Sealed,
    /// The frames that wait must be stored first.
    FramesWait,
}

pub struct Writer {
    pool: PoolId,
    segment: Arc<Segment>,
    /// The layout that the segment was created with. Its shards keep their identity while it is open.
    layout: Arc<Layout>,
    /// One for each node; none where the disk is away.
    outlets: Vec<Option<Outlet>>,
    backlog: Arc<Backlog>,
    /// Stored offsets in the segment: its end, the end of what has been queued, and the start of this commit's run.
    len: u64,
    queued_len: u64,
    run_start: u64,
    /// The logical offsets at which the stored bytes end, and at which this commit's run starts.
    logical_len: u64,
    logical_run_start: u64,
    /// The bytes after those, which wait to be compressed, and the file that the last of them came from.
    waiting_bytes: u64,
    last_file: Option<Ino>,
    /// How much has been queued for each shard, and the size at which the shards are cut.
    shard_bytes: u64,
    shard_limit: u64,
    appends: usize,
    runs: usize,
    last_append: Instant,
    is_sealed: bool,
    has_failed: bool,
}

/// A run whose shards are being synced.
pub struct Flush {
    run: Frame,
    shard_bytes: u64,
    syncs: Vec<Option<(Arc<Link>, Ticket<()>)>>,
}

/// What came of a [`Flush`].
pub struct Flushed {
    /// For each node, whether its disk has the run.
    synced: Vec<bool>,
    /// Whether enough disks have the run to decode it.
    pub is_durable: bool,
}

impl Writer {
    pub fn new(
        pool: PoolId,
        segment: Arc<Segment>,
        outlets: Vec<Option<Outlet>>,
        shard_limit: u64,
        backlog: Arc<Backlog>,
    ) -> Self {
        Self {
            pool,
            layout: segment.layout(),
            segment,
            outlets,
            backlog,
            len: 0,
            queued_len: 0,
            run_start: 0,
            logical_len: 0,
            logical_run_start: 0,
            waiting_bytes: 0,
            last_file: None,
            shard_bytes: 0,
            shard_limit,
            appends: 0,
            runs: 0,
            last_append: Instant::now(),
            is_sealed: false,
            has_failed: false,
        }
    }

    /// Takes as much as fits, and returns its logical offset and length. `is_promising` is the probe's
    /// verdict, which is no for raw bytes.
    pub fn append(
        &mut self,
        bytes: &[u8],
        packing: Packing,
        is_promising: bool,
    ) -> Result<(u64, usize), Refusal> {
        if self.is_sealed {
            return Err(Refusal::Sealed);
        }
        let offset = self.logical_len + self.waiting_bytes;
        let len = match packing {
            Packing::Raw if self.waiting_bytes > 0 => {
                self.segment.fresh().end_frame();
                return Err(Refusal::FramesWait);
            }
            _ if is_promising || self.waiting_bytes > 0 => self.hold(bytes, packing, is_promising)?,
            _ => {
                let len = self.store(bytes, true);
                self.note_stored(len, len);
                len
            }
        };
        self.appends += 1;
        self.is_sealed |= self.appends >= MAX_APPENDS;
        self.last_append = Instant::now();
        Ok((offset, len))
    }

    /// Lets as many bytes wait as would fit if none of them shrank, or else one frame's worth.
    fn hold(&mut self, bytes: &[u8], packing: Packing, is_promising: bool) -> Result<usize, Refusal> {
        let geometry = self.layout.geometry;
        let stripes = geometry.capacity(self.shard_limit.saturating_sub(self.shard_bytes));
        let taken = self.len - self.queued_len + self.waiting_bytes;
        let room = stripes.next_multiple_of(geometry.stripe_bytes() as u64).saturating_sub(taken) as usize;
        let mut fresh = self.segment.fresh();
        if room < FRAME_BYTES && fresh.waiting_frames() > 0 {
            return Err(Refusal::FramesWait);
        }
        let (file, may_share) = match packing {
            Packing::Compressed(ino) => (Some(ino), bytes.len() < ALIGNED_FROM_BYTES),
            Packing::Private(file) => (file, false),
            Packing::Raw => (None, false),
        };
        let is_same_file = std::mem::replace(&mut self.last_file, file) == file && file.is_some();
        if !is_same_file && !may_share {
            fresh.end_frame();
        }
        let len = bytes.len().min((room / FRAME_BYTES).max(1) * FRAME_BYTES);
        fresh.hold(&bytes[..len]);
        // More of the like is bound to follow, and can go straight into the stripes once nothing waits.
        if !is_promising && len >= FRAME_BYTES {
            fresh.end_frame();
        }
        self.waiting_bytes += len as u64;
        self.backlog.note_waiting(len as u64);
        self.is_sealed |=
            fresh.end() >= (MAX_RATIO * geometry.capacity(self.shard_limit)).min(MAX_SEGMENT_BYTES / 2);
        Ok(len)
    }

    /// Stores the first frame that waits: as this zstd frame, or else raw. It was accepted before any seal.
    pub fn store_frame(&mut self, bytes: &Waiting, compressed: Option<&[u8]>) {
        let stored_bytes = match compressed {
            Some(frame) => {
                self.store(&codec::mark(self.layout.record.salt, self.len), false) + self.store(frame, false)
            }
            None => self.store(bytes, false),
        };
        self.note_stored(bytes.len(), stored_bytes);
        self.waiting_bytes -= bytes.len() as u64;
        self.backlog.note_done_waiting(bytes.len() as u64);
    }

    fn note_stored(&mut self, logical_bytes: usize, stored_bytes: usize) {
        self.logical_len += logical_bytes as u64;
        self.segment.fresh().note_stored(logical_bytes as u64, stored_bytes as u64);
    }

    /// Puts bytes in the stripes, and tells how many. If they `may_be_cut`, it stops where the shards are full.
    fn store(&mut self, bytes: &[u8], may_be_cut: bool) -> usize {
        let (stripe_bytes, segment) = (self.layout.geometry.stripe_bytes(), self.segment.clone());
        let (mut unsynced, mut rest) = (segment.unsynced(), bytes);
        while !(rest.is_empty() || self.is_sealed && may_be_cut) {
            if self.len == self.queued_len {
                unsynced.begin_stripe(self.len, stripe_bytes);
            }
            let taken = unsynced.fill_stripe(rest);
            self.backlog.note_stored(taken as u64);
            (self.len, rest) = (self.len + taken as u64, &rest[taken..]);
            if self.len - self.queued_len == stripe_bytes as u64 {
                self.queue_last_stripe(&unsynced, false);
            }
        }
        bytes.len() - rest.len()
    }

    /// Encodes what has not been queued yet. A run ends with padding, so that the next one begins a new page.
    fn queue_last_stripe(&mut self, unsynced: &Unsynced, ends_run: bool) {
        let layout = &self.layout;
        let outlets =
            || layout.shards().filter_map(|(node, shard)| Some((node, shard, self.outlets[node].as_ref()?)));
        if self.shard_bytes == 0 {
            for (_, shard, outlet) in outlets() {
                outlet.append(0, Buffer::copy_of(&layout.header(self.pool, shard).encode()));
            }
            self.shard_bytes = HEADER_BYTES;
        }
        let data = if self.len > self.queued_len { unsynced.last_stripe() } else { &[] };
        let stripe = layout.geometry.stripe(self.queued_len, data.len(), self.shard_bytes);
        let end = if ends_run { stripe.shard_end().next_multiple_of(PAGE) } else { stripe.shard_end() };
        let padding = (end - stripe.shard_end()) as usize;
        if data.is_empty() && padding > 0 {
            outlets()
                .for_each(|(.., outlet)| outlet.append(self.shard_bytes, Buffer::copy_of(&vec![0; padding])));
        }
        for band in stripe.bands() {
            let skip = band.blocks.start * BLOCK_BYTES;
            let row_bytes = |row: usize| data.get(row * stripe.cell_bytes + skip..).unwrap_or_default();
            let mut nodes = block::encode(
                layout,
                &band,
                (row_bytes, layout.cipher.as_ref()),
                if band.ends_stripe() { padding } else { 0 },
            );
            for (node, _, outlet) in outlets() {
                outlet.append(band.shard_offset(0), std::mem::take(&mut nodes[node]));
            }
        }
        self.backlog.note_queued(self.len - self.queued_len);
        (self.queued_len, self.shard_bytes) = (self.len, end);
        self.is_sealed |= end >= self.shard_limit;
    }

    /// Ends the present run, if anything was stored since the last, and has the disks sync it.
    pub fn begin_flush(&mut self) -> Option<Flush> {
        if self.len == self.run_start {
            return None;
        }
        self.queue_last_stripe(&self.segment.clone().unsynced(), true);
        self.runs += 1;
        self.is_sealed |= self.runs >= MAX_RUNS;
        let (synced_bytes, shard_bytes) = (self.segment.layout().shard_bytes(), self.shard_bytes);
        let sync = |outlet: &Outlet| (outlet.link.clone(), outlet.sync(synced_bytes, shard_bytes));
        let syncs = self.outlets.iter().map(|outlet| outlet.as_ref().map(sync)).collect();
        Some(Flush {
            run: Frame {
                logical: std::mem::replace(&mut self.logical_run_start, self.logical_len)..self.logical_len,
                stored: std::mem::replace(&mut self.run_start, self.len)..self.len,
            },
            shard_bytes,
            syncs,
        })
    }

    /// Frees the memory of what is durable now. A segment that some disk has failed takes no more bytes.
    pub fn end_flush(&mut self, Flushed { synced, is_durable }: &Flushed) {
        let lost_a_disk = self.outlets.iter().zip(synced).any(|(outlet, synced)| outlet.is_some() && !synced);
        self.is_sealed |= lost_a_disk || !is_durable;
        self.has_failed = !is_durable;
        self.release_before(self.segment.layout().data_bytes());
    }

    fn release_before(&self, end: u64) {
        self.backlog.note_released(self.segment.unsynced().forget_before(end));
    }

    /// Drops whatever only memory has. The caller has seen to it that no extent points there.
    pub fn close(mut self) {
        self.backlog.note_done_waiting(self.waiting_bytes);
        self.backlog.note_queued(self.len - self.queued_len);
        self.queued_len = self.len;
        self.release_before(u64::MAX);
        self.outlets.iter().flatten().for_each(Outlet::close);
        self.segment.note_closed();
    }

    /// Nothing more is appended. The next commit closes the segment.
    pub fn seal(&mut self) {
        self.is_sealed = true;
    }

    /// Whether the writer is sealed, and all its bytes are durable.
    pub fn is_finished(&self) -> bool {
        self.is_sealed && self.waiting_bytes == 0 && self.segment.unsynced().is_empty()
    }

    /// Whether bytes have been appended since the last commit began.
    pub fn awaits_commit(&self) -> bool {
        self.len > self.run_start || self.waiting_bytes > 0
    }

    /// Whether too few disks synced the last run, so that its bytes must be written elsewhere.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub fn lacks_a_disk(&self) -> bool {
        self.outlets.iter().any(|outlet| outlet.as_ref().is_none_or(|outlet| !outlet.link.is_online()))
    }

    pub fn writes_to_any(&self, disks: &[DiskId]) -> bool {
        self.layout.shards().any(|(_, shard)| disks.contains(&shard.disk))
    }

    /// How much has been queued for each shard.
    pub fn shard_bytes(&self) -> u64 {
        self.shard_bytes
    }

    pub fn last_append(&self) -> Instant {
        self.last_append
    }
}

impl Flush {
    /// Waits for the disks, and adds the run to the segment's record if those that have it can decode it.
    pub fn finish(self, segments: &Segments, segment: &Segment) -> Flushed {
        let synced: Vec<_> = self.syncs.into_iter().map(|sync| sync.is_some_and(finish_sync)).collect();
        let mut is_durable = false;
        segments.update(segment, |before, record| {
            let lost = before.nodes_where(|shard| !synced[shard.node as usize] || !before.is_complete(shard));
            is_durable = before.code.decodable(lost);
            if is_durable {
                record.add_run(self.run.logical_bytes(), self.run.stored_bytes());
                for shard in record.shards.iter_mut().flatten().filter(|shard| lost >> shard.node & 1 == 0) {
                    shard.held_bytes = self.shard_bytes;
                }
            }
        });
        // The frames of a compressed segment stay until a commit has taken their tables.
        if is_durable && !segment.layout().is_compressed() {
            segment.fresh().forget_before(self.run.logical.end);
        }
        Flushed { synced, is_durable }
    }
}

fn finish_sync((link, sync): (Arc<Link>, Ticket<()>)) -> bool {
    let synced = sync.wait();
    // Some filesystems find that they are full only now. The bytes are then written again, into the reserve's room.
    if synced.as_ref().is_err_and(is_out_of_room) {
        link.run(Lane::Write, reserve::spend_pieces);
    }
    synced.is_ok()
}

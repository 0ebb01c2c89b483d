//! Appending to one segment.
//!
//! Full stripes go to the disks' queues at once, but their file bytes stay in memory until a commit
//! has synced them. They are read from there, and written elsewhere if too many disks fail first.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::block;
use super::geometry::HEADER_BYTES;
use super::layout::{Layout, MAX_RUNS};
use super::shard::ShardName;
use crate::disk::{Buffer, Link, PAGE, PoolId, SHARD_FOLDER, Ticket, is_file_damage};

/// Bounds the references that gc loads for one segment.
const MAX_APPENDS: usize = 1 << 16;

/// A shard that grows this much in one commit is a stream, which would only flush the page cache.
const STREAMED_BYTES: u64 = 2 << 20;

struct Chunk {
    start: u64,
    len: usize,
    bytes: Buffer,
}

/// A shard file that is being written through one link.
#[derive(Clone)]
pub struct Outlet {
    pub link: Arc<Link>,
    path: Arc<str>,
}

impl Outlet {
    pub fn new(link: Arc<Link>, name: ShardName) -> Self {
        Self { link, path: name.path().into() }
    }

    pub fn append(&self, offset: u64, bytes: Buffer) {
        self.link.append_shard(self.path.clone(), offset, bytes);
    }

    /// Succeeds once the first `shard_bytes` are durable, of which `synced_bytes` were already.
    /// A new file's name needs a sync too.
    pub fn sync(&self, synced_bytes: u64, shard_bytes: u64) -> Ticket<()> {
        let (path, counters) = (self.path.clone(), self.link.counters.clone());
        self.link.run_after_writes(move |backend| {
            let size = match backend.size(&path) {
                Err(error) if is_file_damage(&error) => backend.check_present().map(|()| 0),
                size => size,
            }?;
            if size < shard_bytes {
                // A full drive only fails to add bytes. Losing them is damage.
                counters.checksum_errors.fetch_add((size < synced_bytes).into(), Relaxed);
                return Err(std::io::ErrorKind::UnexpectedEof.into());
            }
            backend.sync(&path)?;
            if shard_bytes.saturating_sub(synced_bytes) >= STREAMED_BYTES {
                backend.evict(&path);
            }
            if synced_bytes == 0 { backend.sync_folder(SHARD_FOLDER) } else { Ok(()) }
        })
    }
}

pub struct Writer {
    pool: PoolId,
    /// As the segment was created. Its shards keep their identity while it is open.
    pub layout: Arc<Layout>,
    /// By node; none where the disk is away.
    pub outlets: Vec<Option<Outlet>>,
    /// A stripe each. Only the last may be unencoded.
    chunks: VecDeque<Chunk>,
    len: u64,
    encoded_len: u64,
    run_start: u64,
    shard_offset: u64,
    shard_limit: u64,
    appends: usize,
    runs: usize,
    pub last_append: Instant,
    pub sealed: bool,
    /// Too few disks synced its last run.
    pub failed: bool,
}

impl Writer {
    pub fn new(pool: PoolId, layout: Arc<Layout>, outlets: Vec<Option<Outlet>>, shard_limit: u64) -> Self {
        Self {
            pool,
            layout,
            outlets,
            chunks: VecDeque::new(),
            len: 0,
            encoded_len: 0,
            run_start: 0,
            shard_offset: 0,
            shard_limit,
            appends: 0,
            runs: 0,
            last_append: Instant::now(),
            sealed: false,
            failed: false,
        }
    }

    /// Takes as much as fits, and returns its offset and length.
    pub fn append(&mut self, bytes: &[u8]) -> (u64, usize) {
        let (offset, stripe_bytes) = (self.len, self.layout.geometry.stripe_bytes());
        let mut rest = bytes;
        while !rest.is_empty() && !self.sealed {
            if self.len == self.encoded_len {
                self.chunks.push_back(Chunk { start: self.len, len: 0, bytes: Buffer::dirty(stripe_bytes) });
            }
            let Some(tail) = self.chunks.back_mut() else { break };
            let (taken, after) = rest.split_at(rest.len().min(stripe_bytes - tail.len));
            tail.bytes[tail.len..][..taken.len()].copy_from_slice(taken);
            tail.len += taken.len();
            (self.len, rest) = (self.len + taken.len() as u64, after);
            if tail.len == stripe_bytes {
                self.write_tail(false);
            }
        }
        self.appends += 1;
        self.sealed |= self.appends >= MAX_APPENDS;
        self.last_append = Instant::now();
        (offset, bytes.len() - rest.len())
    }

    fn write_tail(&mut self, ends_run: bool) {
        let layout = &self.layout;
        let outlets =
            || layout.shards().filter_map(|(node, shard)| Some((node, shard, self.outlets[node].as_ref()?)));
        if self.shard_offset == 0 {
            for (_, shard, outlet) in outlets() {
                outlet.append(0, Buffer::copy_of(&layout.header(self.pool, shard).encode()));
            }
            self.shard_offset = HEADER_BYTES;
        }
        let tail = self.chunks.back().filter(|_| self.len > self.encoded_len);
        let data = tail.map_or(&[][..], |tail| &tail.bytes[..tail.len]);
        let stripe = layout.geometry.stripe(self.encoded_len, data.len(), self.shard_offset);
        let end = if ends_run { stripe.shard_end().next_multiple_of(PAGE) } else { stripe.shard_end() };
        let padding = (end - stripe.shard_end()) as usize;
        let mut nodes = match data {
            [] => self.outlets.iter().map(|_| Buffer::copy_of(&vec![0; padding])).collect(),
            data => block::encode(layout, &stripe, data, padding),
        };
        for (node, _, outlet) in outlets().filter(|_| end > self.shard_offset) {
            outlet.append(self.shard_offset, std::mem::take(&mut nodes[node]));
        }
        (self.encoded_len, self.shard_offset) = (self.len, end);
        self.sealed |= end >= self.shard_limit;
    }

    /// Queues the rest of the present run, if there is one. Returns its file bytes, and the length
    /// that the shards then have.
    pub fn end_run(&mut self) -> Option<(u64, u64)> {
        if self.len == self.run_start {
            return None;
        }
        self.write_tail(true);
        self.runs += 1;
        self.sealed |= self.runs >= MAX_RUNS;
        Some((self.len - std::mem::replace(&mut self.run_start, self.len), self.shard_offset))
    }

    /// Frees the bytes before `end`, and tells how many those were.
    pub fn forget_before(&mut self, end: u64) -> u64 {
        let count = self.chunks.partition_point(|chunk| chunk.start < end);
        self.chunks.drain(..count).map(|chunk| chunk.len as u64).sum()
    }

    /// What has been queued for each shard.
    pub fn shard_bytes(&self) -> u64 {
        self.shard_offset
    }

    pub fn holds_bytes(&self) -> bool {
        !self.chunks.is_empty()
    }

    /// Bytes that the disks' queues have not seen yet.
    pub fn unencoded_bytes(&self) -> u64 {
        self.len - self.encoded_len
    }

    /// Copies what memory has at `offset`, up to the end of a stripe, and tells how much that was.
    pub fn copy_out(&self, offset: u64, into: &mut [u8]) -> Option<usize> {
        let chunk =
            self.chunks.get(self.chunks.partition_point(|chunk| chunk.start <= offset).checked_sub(1)?)?;
        let held = chunk.bytes[..chunk.len]
            .get((offset - chunk.start) as usize..)
            .filter(|held| !held.is_empty())?;
        let len = held.len().min(into.len());
        into[..len].copy_from_slice(&held[..len]);
        Some(len)
    }
}

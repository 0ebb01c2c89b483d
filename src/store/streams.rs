//! Which open segment takes a write, and where new segments go.
//!
//! Small writes share one segment. Each large writer gets its own, so that its file reads back in
//! sequence and frees whole segments when deleted.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use super::geometry::Geometry;
use super::layout::Layout;
use super::segment::Segment;
use super::shard::ShardName;
use super::writer::{Outlet, Writer};
use super::{Error, Result, Store};
use crate::meta::records::{Extent, Ino, SegmentRecord, Shard};

/// A file gets a segment of its own from this offset on.
pub const LARGE_FILE_BYTES: u64 = 1 << 20;
const LARGE_WRITERS: usize = 8;
const WRITER_GONE_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Shared,
    /// Bytes that gc or a reshape moves. They have outlived their neighbours, so are kept apart.
    Relocated,
    Large(Ino),
}

struct Tenant {
    ino: Ino,
    last_write: Instant,
    shared_bytes_then: u64,
}

#[derive(Default)]
pub(super) struct Streams {
    /// Shared, relocated, then one for each tenant.
    current: [Option<Arc<Segment>>; 2 + LARGE_WRITERS],
    tenants: [Option<Tenant>; LARGE_WRITERS],
    shared_bytes: u64,
    /// Every segment that still has a writer.
    pub open: Vec<Arc<Segment>>,
    disk_changes_seen: u64,
}

impl Streams {
    fn slot(&mut self, stream: Stream, bytes: usize) -> usize {
        let ino = match stream {
            Stream::Shared => {
                self.shared_bytes += bytes as u64;
                return 0;
            }
            Stream::Relocated => return 1,
            Stream::Large(ino) => ino,
        };
        // A tenant that was silent while another file wrote its whole beginning has finished.
        let has_left = |tenant: &Tenant| {
            self.shared_bytes - tenant.shared_bytes_then >= LARGE_FILE_BYTES
                || tenant.last_write.elapsed() > WRITER_GONE_AFTER
        };
        let own =
            self.tenants.iter().position(|tenant| tenant.as_ref().is_some_and(|tenant| tenant.ino == ino));
        let vacant = || self.tenants.iter().position(|tenant| tenant.as_ref().is_none_or(has_left));
        let slot = own.or_else(vacant).unwrap_or(ino as usize % LARGE_WRITERS);
        self.tenants[slot] =
            Some(Tenant { ino, last_write: Instant::now(), shared_bytes_then: self.shared_bytes });
        2 + slot
    }
}

/// Bytes in a segment. Until this is dropped, the segment lives although nothing points at them.
/// A commit may wait for that, so never hold one while waiting for a commit.
pub struct Appended {
    pub extent: Extent,
    segment: Arc<Segment>,
}

impl Drop for Appended {
    fn drop(&mut self) {
        self.segment.appends_in_flight.fetch_sub(1, SeqCst);
    }
}

impl Store {
    /// Never waits for a disk: call [`Store::reserve`] first. The bytes may straddle segments.
    pub fn append(&self, stream: Stream, mut bytes: &[u8]) -> Result<Vec<Appended>> {
        let mut pieces = Vec::with_capacity(1);
        let slot = self.streams.lock().slot(stream, bytes.len());
        while !bytes.is_empty() {
            let segment = self.current_segment(slot)?;
            let mut writer = segment.writer.lock();
            if let Some(open) = writer.as_mut().filter(|writer| !writer.sealed) {
                let (offset, len) = open.append(bytes);
                segment.appends_in_flight.fetch_add(1, SeqCst);
                self.pending_bytes.fetch_add(len as u64, Relaxed);
                pieces.push(Appended {
                    extent: Extent::new(segment.id, offset, len as u64),
                    segment: segment.clone(),
                });
                bytes = &bytes[len..];
            } else {
                drop(writer);
                self.streams.lock().current[slot].take_if(|current| Arc::ptr_eq(current, &segment));
            }
        }
        self.wake_committer_if_full();
        Ok(pieces)
    }

    fn current_segment(&self, slot: usize) -> Result<Arc<Segment>> {
        let mut streams = self.streams.lock();
        let changes = self.disks.changes();
        if std::mem::replace(&mut streams.disk_changes_seen, changes) != changes {
            // So that a disk that is away misses whole new shards, not the ends of long old ones.
            let lacks_a_disk =
                |outlet: &Option<Outlet>| outlet.as_ref().is_none_or(|outlet| !outlet.link.is_online());
            seal(&streams.open, |writer| writer.outlets.iter().any(lacks_a_disk));
        }
        if let Some(segment) = &streams.current[slot] {
            return Ok(segment.clone());
        }
        let segment = self.create_segment(&streams.open)?;
        streams.open.push(segment.clone());
        Ok(streams.current[slot].insert(segment).clone())
    }

    fn create_segment(&self, open: &[Arc<Segment>]) -> Result<Arc<Segment>> {
        let (shape, mut room, id) = (self.shape(), self.room(), self.next_id()?);
        // Uncommitted bytes count too, or between two commits the largest disks would get everything.
        for segment in open {
            let written = segment.writer.lock().as_ref().map_or(0, Writer::shard_bytes);
            for (_, shard) in segment.layout().shards() {
                if let Some(disk) = room.disks.get_mut(&shard.disk) {
                    disk.stored_bytes += written.saturating_sub(shard.held_bytes);
                }
            }
        }
        let disks = shape.place(|disk| room.rank(disk));
        let shard =
            |(node, &disk)| Shard { disk, node: node as u32, generation: 0, held_bytes: 0, damaged: false };
        let shards: Vec<_> = disks.iter().enumerate().map(shard).collect();
        let outlet = |shard: &Shard| {
            let link = self.disks.online_link(shard.disk)?;
            link.gauge.note_new_file();
            Some(Outlet::new(link, ShardName::new(id, shard)))
        };
        let outlets = shards.iter().map(outlet).collect();
        let record = SegmentRecord {
            salt: fastrand::u64(..),
            code: shape.code.number,
            cell_bytes: Geometry::fitting(&shape.code, room.shard_bytes).cell_bytes as u32,
            runs: Vec::new(),
            shards: shards.into_iter().map(Some).collect(),
            unreadable: false,
        };
        let layout = Layout::new(self.disks.pool, id, record, shape.code.clone());
        let writer = Writer::new(self.disks.pool, layout.clone(), outlets, room.shard_bytes);
        Ok(self.table.write().insert(layout, Some(writer)))
    }

    /// A number that no segment or shard generation has had, even one that a crash left uncommitted.
    pub(super) fn next_id(&self) -> Result<u64> {
        let (epoch, mut last) = (self.meta.epoch(), self.last_id.lock());
        if epoch > u32::MAX.into() || *last as u32 == u32::MAX {
            return Err(Error::ReadOnly("this mount has used up its segment numbers; mount again".into()));
        }
        *last = (*last).max(epoch << 32) + 1;
        Ok(*last)
    }

    /// Nothing more is appended to the chosen segments. The next commit closes them.
    pub fn seal_streams(&self, chosen: impl Fn(&Writer) -> bool) {
        seal(&self.streams.lock().open, chosen);
    }

    /// Afterwards the segment has no writer, so its record changes only under the maintenance lock.
    pub fn close_segment(&self, segment: &Segment) -> Result<()> {
        let was_open = segment.writer.lock().as_mut().map(|writer| writer.sealed = true).is_some();
        if was_open { self.commit() } else { Ok(()) }
    }
}

fn seal(segments: &[Arc<Segment>], chosen: impl Fn(&Writer) -> bool) {
    for segment in segments {
        if let Some(writer) = segment.writer.lock().as_mut() {
            writer.sealed |= chosen(writer);
        }
    }
}

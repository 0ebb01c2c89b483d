//! The open segments: which one takes a write, and on which disks a new one goes.
//!
//! Small writes share one segment. Each large writer gets its own, so that its file reads back in
//! sequence and frees whole segments when deleted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::outlet::Outlet;
use super::writer::Writer;
use crate::meta::records::{Ino, SegmentId, SegmentRecord, Shard};
use crate::store::error::Result;
use crate::store::segments::geometry::Geometry;
use crate::store::segments::shard::ShardName;
use crate::store::segments::{Layout, Pin, Segment, Segments};
use crate::store::space::Space;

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

/// The large file that has a slot to itself.
struct Tenant {
    ino: Ino,
    last_write: Instant,
    shared_bytes_then: u64,
}

pub struct OpenSegment {
    pub segment: Arc<Segment>,
    /// None once the segment has been closed.
    pub writer: Mutex<Option<Writer>>,
}

impl OpenSegment {
    /// None if the segment has been closed.
    pub fn with_writer<T>(&self, work: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        self.writer.lock().as_mut().map(work)
    }
}

/// Where some bytes were put.
pub struct Placed {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: u64,
    pub pin: Pin,
}

#[derive(Default)]
struct Slots {
    /// The segment that each slot appends to: the shared one, the relocated one, then each tenant's.
    current: [Option<Arc<OpenSegment>>; 2 + LARGE_WRITERS],
    tenants: [Option<Tenant>; LARGE_WRITERS],
    /// All bytes that the shared stream has taken.
    shared_bytes: u64,
    /// Every segment that still has a writer, sealed or not.
    open: Vec<Arc<OpenSegment>>,
    disk_changes_seen: u64,
}

impl Slots {
    fn choose(&mut self, stream: Stream, bytes: usize) -> usize {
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

    fn seal(&self, is_chosen: impl Fn(&Writer) -> bool) {
        for open in &self.open {
            open.with_writer(|writer| is_chosen(writer).then(|| writer.seal()));
        }
    }
}

pub struct Streams {
    segments: Arc<Segments>,
    space: Arc<Space>,
    slots: Mutex<Slots>,
}

impl Streams {
    pub fn new(segments: Arc<Segments>, space: Arc<Space>) -> Self {
        Self { segments, space, slots: Mutex::default() }
    }

    /// Appends the bytes as they are, and tells `placed` of each part, since they may straddle segments.
    pub fn append(&self, stream: Stream, mut bytes: &[u8], mut placed: impl FnMut(Placed)) -> Result<()> {
        let slot = self.slots.lock().choose(stream, bytes.len());
        while !bytes.is_empty() {
            let open = self.current(slot)?;
            // Pinned under the writer's lock, so that a commit which sees the bytes also sees the pin.
            match open.with_writer(|writer| Some((writer.append(bytes)?, open.segment.pin()))).flatten() {
                Some(((offset, len), pin)) => {
                    placed(Placed { segment: open.segment.id, offset, len: len as u64, pin });
                    bytes = &bytes[len..];
                }
                None => _ = self.slots.lock().current[slot].take_if(|current| Arc::ptr_eq(current, &open)),
            }
        }
        Ok(())
    }

    fn current(&self, slot: usize) -> Result<Arc<OpenSegment>> {
        let mut slots = self.slots.lock();
        let changes = self.segments.disks.changes();
        if std::mem::replace(&mut slots.disk_changes_seen, changes) != changes {
            // A disk that is away then misses whole new shards, and not the ends of long old ones.
            slots.seal(Writer::lacks_a_disk);
        }
        let cramped = self.space.take_cramped();
        if !cramped.is_empty() {
            slots.seal(|writer| writer.writes_to_any(&cramped));
        }
        if let Some(open) = &slots.current[slot] {
            return Ok(open.clone());
        }
        let created = Arc::new(self.create_segment(&slots.open)?);
        slots.open.push(created.clone());
        Ok(slots.current[slot].insert(created).clone())
    }

    fn create_segment(&self, others: &[Arc<OpenSegment>]) -> Result<OpenSegment> {
        let (shape, mut room, id) = (self.segments.shape(), self.space.room(), self.segments.next_id()?);
        // Uncommitted bytes count too, or between two commits the largest disks would get everything.
        for other in others {
            let written = other.with_writer(|writer| writer.shard_bytes()).unwrap_or(0);
            for (_, shard) in other.segment.layout().shards() {
                if let Some(disk) = room.disks.get_mut(&shard.disk) {
                    disk.stored_bytes += written.saturating_sub(shard.held_bytes);
                }
            }
        }
        let (disks, placed) = (&self.segments.disks, shape.place(|disk| room.rank(disk)));
        let shard =
            |(node, &disk)| Shard { disk, node: node as u32, generation: 0, held_bytes: 0, damaged: false };
        let shards: Vec<_> = placed.iter().enumerate().map(shard).collect();
        let outlet = |shard: &Shard| {
            let link = disks.online_link(shard.disk)?;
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
        let segment = self.segments.add_open(Layout::new(disks.pool, id, record, shape.code.clone()));
        let writer =
            Writer::new(disks.pool, segment.clone(), outlets, room.shard_bytes, self.space.backlog.clone());
        Ok(OpenSegment { segment, writer: Some(writer).into() })
    }

    pub fn all_open(&self) -> Vec<Arc<OpenSegment>> {
        self.slots.lock().open.clone()
    }

    /// Runs `work` on a segment's writer, if the segment is open.
    pub fn with_writer_of<T>(&self, segment: &Segment, work: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        let find = || self.slots.lock().open.iter().find(|open| open.segment.id == segment.id).cloned();
        segment.is_open().then(find)??.with_writer(work)
    }

    pub fn seal_all(&self) {
        self.slots.lock().seal(|_| true);
    }

    /// Closes the segments that are sealed and have all their bytes on the disks.
    pub fn close_finished(&self) {
        for open in self.all_open() {
            if let Some(writer) = open.writer.lock().take_if(|writer| writer.is_finished()) {
                writer.close();
            }
        }
        self.slots.lock().open.retain(|open| open.segment.is_open());
    }
}

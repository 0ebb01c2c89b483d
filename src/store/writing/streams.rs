//! The open segments, and which one takes a write.
//!
//! Small files share a segment. Each large writer gets its own, so that its file reads back in
//! sequence and frees whole segments when deleted.
//!
//! While a fast tier takes the commits, one segment there takes all that programs write, except long bursts.
//! When the tier has no room the bytes go to the slow disks, as they would without it, and so at their rate.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::bursts::Bursts;
use super::graves::Graves;
use super::placement;
use super::writer::{Flush, Packing, Refusal, Writer};
use crate::meta::records::{Ino, SPOOL, SegmentId};
use crate::store::error::Result;
use crate::store::segments::geometry::Cells;
use crate::store::segments::{Pin, Segment, Segments, codec};
use crate::store::space::{Purpose, Room, Space};

/// A file gets a segment of its own once so much of it has been written.
pub const LARGE_FILE_BYTES: u64 = 8 << 20;
/// The slots of the shared and the relocated streams, each with small and with large cells.
const COMMON_SLOTS: usize = 4;
const LARGE_WRITERS: usize = 8;
const TIER_SLOT: usize = COMMON_SLOTS + LARGE_WRITERS;
const WRITER_GONE_AFTER: Duration = Duration::from_secs(2);
/// Frames are compressed once so many bytes wait, which is enough for several cores to share. The frames that
/// all slots are still filling add up to less.
const COMPRESS_AT_BYTES: u64 = 512 << 10;
const FRAMES_PER_BATCH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Shared(Cells),
    /// Bytes that gc or a reshape moves. They have outlived their neighbours, so are kept apart.
    Relocated(Cells),
    Large(Ino),
}

/// The large file that has a slot to itself.
struct Tenant {
    ino: Ino,
    last_write: Instant,
    other_bytes_then: u64,
}

pub struct OpenSegment {
    pub segment: Arc<Segment>,
    /// It takes copies, at which no file points until a job has seen them durable.
    pub has_copies: bool,
    /// None once the segment has been closed.
    pub writer: Mutex<Option<Writer>>,
    /// Held while frames are compressed and stored, which keeps them in order. Appends go on meanwhile.
    compressing: Mutex<()>,
}

impl OpenSegment {
    /// None if the segment has been closed.
    pub fn with_writer<T>(&self, work: impl FnOnce(&mut Writer) -> T) -> Option<T> {
        self.writer.lock().as_mut().map(work)
    }

    /// Compresses and stores the frames that are waiting now.
    fn store_frames(&self, _compressing: MutexGuard<()>) {
        let mut left = self.segment.fresh().waiting_frames();
        while left > 0 {
            let count = left.min(FRAMES_PER_BATCH);
            let frames = self.segment.fresh().first_waiting(count);
            for (bytes, compressed) in frames.iter().zip(codec::compress_all(&frames)) {
                self.with_writer(|writer| writer.store_frame(bytes, compressed.as_deref()));
            }
            left -= count;
        }
    }

    /// Ends the present run with all that has been appended, if anything has, and has the disks sync it.
    pub fn begin_flush(&self) -> Option<Flush> {
        self.segment.fresh().end_frame();
        self.store_frames(self.compressing.lock());
        self.with_writer(Writer::begin_flush)?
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
    /// The segment that each slot appends to: the common ones, then each tenant's, then the tier's.
    current: [Option<Arc<OpenSegment>>; TIER_SLOT + 1],
    tenants: [Option<Tenant>; LARGE_WRITERS],
    /// All bytes that programs have written to files which are not tenants.
    other_bytes: u64,
    /// How many segments have been made for the common slots, for tenants, and on the tier.
    turns: [usize; 3],
    /// Every segment that still has a writer, sealed or not.
    open: Vec<Arc<OpenSegment>>,
    disk_changes_seen: u64,
}

impl Slots {
    /// The stream's slot, unless it is a large file's that has none yet.
    fn find(&self, stream: Stream) -> Option<usize> {
        match stream {
            Stream::Shared(cells) => Some(cells as usize),
            Stream::Relocated(cells) => Some(2 + cells as usize),
            Stream::Large(ino) => {
                let is_own =
                    |tenant: &Option<Tenant>| tenant.as_ref().is_some_and(|tenant| tenant.ino == ino);
                Some(COMMON_SLOTS + self.tenants.iter().position(is_own)?)
            }
        }
    }

    fn choose(&mut self, stream: Stream) -> usize {
        let own = self.find(stream);
        let Stream::Large(ino) = stream else { return own.unwrap_or(0) };
        // A tenant that was silent while another file wrote most of its beginning has finished.
        let has_left = |tenant: &Tenant| {
            self.other_bytes - tenant.other_bytes_then >= LARGE_FILE_BYTES / 4 * 3
                || tenant.last_write.elapsed() > WRITER_GONE_AFTER
        };
        let vacant = || self.tenants.iter().position(|tenant| tenant.as_ref().is_none_or(has_left));
        let slot = own.map(|own| own - COMMON_SLOTS).or_else(vacant).unwrap_or(ino as usize % LARGE_WRITERS);
        self.tenants[slot] =
            Some(Tenant { ino, last_write: Instant::now(), other_bytes_then: self.other_bytes });
        COMMON_SLOTS + slot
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
    pub bursts: Bursts,
    pub graves: Graves,
}

impl Streams {
    pub fn new(segments: Arc<Segments>, space: Arc<Space>) -> Self {
        // Counting on from the pool's segments keeps short mounts from all making the same first turns.
        let slots = Slots { turns: [segments.all().len(); 3], ..Slots::default() };
        Self {
            bursts: Bursts::default(),
            graves: Graves::new(segments.clone()),
            segments,
            space,
            slots: slots.into(),
        }
    }

    /// Counts bytes that a program has written to a file with no segment of its own.
    pub fn note_other_bytes(&self, bytes: u64) {
        self.slots.lock().other_bytes += bytes;
    }

    pub fn has_own_segment(&self, ino: Ino) -> bool {
        self.slots.lock().find(Stream::Large(ino)).is_some()
    }

    /// Whether the next commit will sync the stream's segment in any case.
    pub fn awaits_commit(&self, stream: Stream) -> bool {
        let slots = self.slots.lock();
        let open = slots.find(stream).and_then(|slot| slots.current[slot].as_ref());
        open.and_then(|open| open.with_writer(|writer| writer.awaits_commit())).unwrap_or(false)
    }

    /// How a file's bytes are stored now. Those that `were_compressed` stay so whatever the setting says, since
    /// a copy that outgrew its original could not win back room.
    pub fn packing(&self, ino: Ino, were_compressed: bool) -> Packing {
        let compresses = were_compressed || self.segments.shape().record.compression.is_on;
        match compresses {
            false => Packing::Raw,
            true if !self.segments.meta.is_encrypting() => Packing::Compressed(ino),
            // The spool of a stream is many files, and its extents do not say where each ends.
            true if ino == SPOOL => Packing::Raw,
            true => Packing::Private(Some(ino)),
        }
    }

    /// Compresses the waiting frames that nobody else is working on, if they are many or it `is_urgent`. Call it
    /// with no lock and no pin held.
    pub fn compress_waiting(&self, is_urgent: bool) {
        if is_urgent || self.space.backlog.waiting_bytes() >= COMPRESS_AT_BYTES {
            for open in self.all_open() {
                if let Some(compressing) = open.compressing.try_lock() {
                    open.store_frames(compressing);
                }
            }
        }
    }

    /// Appends the bytes, and tells `placed` of each part, since they may straddle segments.
    pub fn append(
        &self,
        (stream, packing): (Stream, Packing),
        mut bytes: &[u8],
        mut placed: impl FnMut(Placed),
    ) -> Result<()> {
        let is_promising = packing != Packing::Raw && codec::is_promising(bytes);
        let mut slot = if self.is_for_tier(stream) { TIER_SLOT } else { self.slots.lock().choose(stream) };
        while !bytes.is_empty() {
            let Some(open) = self.current(slot, stream)? else {
                slot = self.slots.lock().choose(stream);
                continue;
            };
            // Pinned under the writer's lock, so that a commit which sees the bytes also sees the pin.
            let append =
                |writer: &mut Writer| Ok((writer.append(bytes, packing, is_promising)?, open.segment.pin()));
            match open.with_writer(append).unwrap_or(Err(Refusal::Sealed)) {
                Ok(((offset, len), pin)) => {
                    placed(Placed { segment: open.segment.id, offset, len: len as u64, pin });
                    bytes = &bytes[len..];
                }
                Err(Refusal::FramesWait) => open.store_frames(open.compressing.lock()),
                Err(Refusal::Sealed) => {
                    _ = self.slots.lock().current[slot].take_if(|current| Arc::ptr_eq(current, &open))
                }
            }
        }
        Ok(())
    }

    fn is_for_tier(&self, stream: Stream) -> bool {
        self.segments.disks.has_deciders()
            && match stream {
                Stream::Shared(_) => true,
                Stream::Relocated(_) => false,
                Stream::Large(ino) => !self.bursts.is_direct(ino),
            }
    }

    /// None if the slot is the tier's, and the tier has no room.
    fn current(&self, slot: usize, stream: Stream) -> Result<Option<Arc<OpenSegment>>> {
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
            return Ok(Some(open.clone()));
        }
        let (parts, room) = ((&*self.segments, &*self.space), self.room_beside(&slots.open));
        let (cells, kind) = match stream {
            Stream::Shared(cells) | Stream::Relocated(cells) => (cells, 0),
            Stream::Large(_) => (Cells::Small, 1),
        };
        let purpose = if let Stream::Relocated(_) = stream { Purpose::Copies } else { Purpose::NewBytes };
        let kind = if slot == TIER_SLOT { 2 } else { kind };
        let (segment, writer) = if slot == TIER_SLOT {
            let Some(room) = self.space.on_tier(&room).filter(|room| room.has_room_for_a_segment()) else {
                return Ok(None);
            };
            placement::create_on_tier(parts, &room, slots.turns[kind])
                .inspect(|(segment, _)| self.graves.note_birth(segment.id))?
        } else {
            placement::create(parts, &room, (purpose, cells), slots.turns[kind])?
        };
        let has_copies = purpose == Purpose::Copies;
        let created = Arc::new(OpenSegment {
            segment,
            has_copies,
            writer: Some(writer).into(),
            compressing: Mutex::default(),
        });
        slots.turns[kind] += 1;
        slots.open.push(created.clone());
        Ok(Some(slots.current[slot].insert(created).clone()))
    }

    /// The room for a new segment.
    fn room_beside(&self, others: &[Arc<OpenSegment>]) -> Room {
        let mut room = self.space.room();
        // Uncommitted bytes count too, or between two commits the largest disks would get everything.
        for other in others {
            let written = other.with_writer(|writer| writer.shard_bytes()).unwrap_or(0);
            for (_, shard) in other.segment.layout().shards() {
                if let Some(disk) = room.disks.get_mut(&shard.disk) {
                    disk.stored_bytes += written.saturating_sub(shard.held_bytes);
                }
            }
        }
        room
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

    pub fn seal_tier(&self) {
        let open = self.slots.lock().current[TIER_SLOT].take();
        open.inspect(|open| _ = open.with_writer(Writer::seal));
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

//! The logical end of a segment that is being written, which no table describes yet.
//!
//! Bytes get their logical offsets when they are appended. Those that may compress then *wait* here, so that
//! small files and small appends share frames, and so that nobody compresses while holding a writer's lock.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::disk::Buffer;
use crate::meta::frames::{FRAME_BYTES, Frame};

/// The bytes of one frame, which are yet to be compressed.
#[derive(Clone)]
pub(in crate::store) struct Waiting {
    start: u64,
    bytes: Arc<Buffer>,
}

impl Deref for Waiting {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The stored frames come first, then the waiting ones, and then the one that is being filled.
#[derive(Default)]
pub(in crate::store) struct Fresh {
    stored: VecDeque<Frame>,
    waiting: VecDeque<Waiting>,
    filling: Vec<u8>,
    /// Where the bytes end that have been stored, logically and as stored.
    stored_end: (u64, u64),
    end: u64,
}

impl Fresh {
    /// The logical offset of the next byte to be appended.
    pub fn end(&self) -> u64 {
        self.end
    }

    /// How many frames wait and take no more bytes.
    pub fn waiting_frames(&self) -> usize {
        self.waiting.len()
    }

    pub fn first_waiting(&self, count: usize) -> Vec<Waiting> {
        self.waiting.iter().take(count).cloned().collect()
    }

    /// Appends bytes that are to wait.
    pub fn hold(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (now, rest) = bytes.split_at(bytes.len().min(FRAME_BYTES - self.filling.len()));
            (self.end, bytes) = (self.end + now.len() as u64, rest);
            if now.len() == FRAME_BYTES {
                self.push_waiting(Buffer::copy_of(now));
            } else {
                self.filling.extend_from_slice(now);
            }
            if self.filling.len() == FRAME_BYTES {
                self.end_frame();
            }
        }
    }

    /// The next bytes will begin a frame of their own.
    pub fn end_frame(&mut self) {
        if !self.filling.is_empty() {
            self.push_waiting(Buffer::copy_of(&self.filling));
            self.filling.clear();
        }
    }

    fn push_waiting(&mut self, bytes: Buffer) {
        self.waiting.push_back(Waiting { start: self.end - bytes.len() as u64, bytes: Arc::new(bytes) });
    }

    /// Notes that the first waiting frame has been stored or, if nothing waits, new raw bytes.
    pub fn note_stored(&mut self, logical_bytes: u64, stored_bytes: u64) {
        let frame = Frame::at(self.stored_end, logical_bytes, stored_bytes);
        self.waiting.pop_front();
        (self.stored_end, self.end) = (frame.end(), self.end.max(frame.logical.end));
        match self.stored.back_mut().filter(|last| last.is_raw() && frame.is_raw()) {
            Some(last) => (last.logical.end, last.stored.end) = frame.end(),
            None => self.stored.push_back(frame),
        }
    }

    /// What a read of `range` needs of the frames that have been stored.
    pub fn stored_in(&self, range: &Range<u64>) -> Vec<Frame> {
        let first = self.stored.partition_point(|frame| frame.logical.end <= range.start);
        self.stored.range(first..).map_while(|frame| frame.needed_for(range)).collect()
    }

    /// Forgets the stored frames that the records describe now.
    pub fn forget_before(&mut self, end: u64) {
        self.stored.drain(..self.stored.partition_point(|frame| frame.logical.end <= end));
        if let Some(first) = self.stored.front_mut()
            && let Some(rest) = first.needed_for(&(end..u64::MAX))
        {
            *first = rest;
        }
        // The table keeps every segment, so a closed one must not keep the queue's memory.
        self.stored.shrink_to_fit();
    }

    /// For a segment that is closed: forgets the bytes that never reached its runs.
    pub fn forget_from(&mut self, end: u64) {
        let stored = self.stored_in(&(0..end)).into();
        *self = Self { stored, stored_end: (end, self.stored_end.1), end, ..Self::default() };
    }

    /// The logical offsets that are known here.
    pub fn range(&self) -> Range<u64> {
        self.stored.front().map_or(self.stored_end.0, |first| first.logical.start)..self.end
    }

    /// Copies whatever is waiting of the bytes from `start` on, to its place in `into`.
    pub fn copy_waiting(&self, start: u64, into: &mut [u8]) {
        let end = start + into.len() as u64;
        let first = self.waiting.partition_point(|frame| frame.start + frame.len() as u64 <= start);
        let frames = self.waiting.range(first..).map(|frame| (frame.start, &frame[..]));
        let filling = (self.end - self.filling.len() as u64, &self.filling[..]);
        for (offset, bytes) in frames.chain([filling]).take_while(|(offset, _)| *offset < end) {
            let (from, to) = (offset.max(start), end.min(offset + bytes.len() as u64));
            if from < to {
                into[(from - start) as usize..(to - start) as usize]
                    .copy_from_slice(&bytes[(from - offset) as usize..(to - offset) as usize]);
            }
        }
    }
}

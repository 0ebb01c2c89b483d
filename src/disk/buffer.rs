//! Recycled byte buffers.

use std::ops::{Deref, DerefMut, Range};

use bytes::BytesMut;

use super::arena::{ARENA, allocate_aligned};
use super::layout::PAGE;

/// For smaller buffers, the allocator is as good as the arena.
const SMALLEST_RECYCLED_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Buffer {
    storage: BytesMut,
    is_in_arena: bool,
    used: Range<usize>,
}

impl Buffer {
    /// The contents are whatever an earlier user left: overwrite all of them.
    pub fn dirty(len: usize) -> Self {
        if len < SMALLEST_RECYCLED_BYTES {
            return Self { storage: BytesMut::zeroed(len), is_in_arena: false, used: 0..len };
        }
        Self::page_aligned(len)
    }

    /// Like [`Buffer::dirty`], but the bytes begin at the start of a page.
    pub fn page_aligned(len: usize) -> Self {
        let recycled = ARENA.lock().take(len.max(1));
        let is_in_arena = recycled.is_some();
        let storage = recycled.unwrap_or_else(|| allocate_aligned(len, PAGE as usize));
        Self { storage, is_in_arena, used: 0..len }
    }

    pub fn part(mut self, skip: usize, len: usize) -> Self {
        self.used = self.used.start + skip..self.used.end.min(self.used.start + skip + len);
        self
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::dirty(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.is_in_arena {
            ARENA.lock().give_back(std::mem::take(&mut self.storage));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.used.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.used.clone()]
    }
}

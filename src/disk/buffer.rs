//! Recycled byte buffers. Fresh ones of this size cost a page fault for every 4 KiB.

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, Range};

use parking_lot::Mutex;

const SMALLEST_KEPT_BYTES: usize = 8 << 10;
const SPARE_LIMIT_BYTES: usize = 64 << 20;

struct Spares {
    by_capacity: BTreeMap<usize, Vec<Vec<u8>>>,
    bytes: usize,
}

static SPARES: Mutex<Spares> = Mutex::new(Spares { by_capacity: BTreeMap::new(), bytes: 0 });

#[derive(Default)]
pub struct Buffer {
    storage: Vec<u8>,
    used: Range<usize>,
}

impl Buffer {
    /// The contents are whatever an earlier user left: overwrite all of them.
    pub fn dirty(len: usize) -> Self {
        if len < SMALLEST_KEPT_BYTES {
            return Self { storage: vec![0; len], used: 0..len };
        }
        let capacity = len.next_multiple_of(1 << (len.ilog2() - 3));
        let mut spares = SPARES.lock();
        let spare = spares.by_capacity.get_mut(&capacity).and_then(Vec::pop);
        spares.bytes -= spare.as_ref().map_or(0, Vec::len);
        drop(spares);
        Self { storage: spare.unwrap_or_else(|| vec![0; capacity]), used: 0..len }
    }

    /// The same, beginning at an address that is a multiple of `alignment`.
    pub fn aligned(len: usize, alignment: usize) -> Self {
        let buffer = Self::dirty(len + alignment);
        let address = buffer.as_ptr().addr();
        buffer.part(address.next_multiple_of(alignment) - address, len)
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
        let capacity = self.storage.len();
        if capacity < SMALLEST_KEPT_BYTES {
            return;
        }
        let mut spares = SPARES.lock();
        spares.bytes += capacity;
        spares.by_capacity.entry(capacity).or_default().push(std::mem::take(&mut self.storage));
        while spares.bytes > SPARE_LIMIT_BYTES {
            // From the size that hoards most, so that sizes no longer in use cannot crowd out the rest.
            let hoard = spares.by_capacity.iter_mut().max_by_key(|(size, kept)| *size * kept.len());
            let Some(freed) = hoard.and_then(|(_, kept)| kept.pop()) else { break };
            spares.bytes -= freed.len();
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

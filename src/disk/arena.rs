//! The memory that file bytes pass through: one region of huge pages, shared out by the page.
//!
//! Fresh allocations would fault for every 4 KiB, and the kernel would pin small pages one by one for
//! each FUSE request and each direct read.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::Mutex;
use rustix::mm::Advice;

use super::layout::PAGE;

/// The arena is about as large as full write buffers. Only the part that has been used is resident.
const ARENA_BYTES: usize = 320 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Idle memory is not given back sooner, since the kernel may have to compact memory to find huge pages again.
const RELEASE_AFTER: Duration = Duration::from_secs(60);

pub(super) static ARENA: LazyLock<Mutex<Arena>> = LazyLock::new(|| Mutex::new(Arena::new(ARENA_BYTES)));

pub(super) struct Arena {
    /// The free stretches, by address. No two are adjacent.
    free: BTreeMap<usize, BytesMut>,
    /// When pages were last taken, or None if the idle memory has been given back since.
    last_use: Option<Instant>,
}

/// `len` zeros at a multiple of `alignment`.
pub(super) fn allocate_aligned(len: usize, alignment: usize) -> BytesMut {
    let mut bytes = BytesMut::zeroed(len + alignment);
    let skip = address(&bytes).next_multiple_of(alignment) - address(&bytes);
    bytes.split_off(skip).split_to(len)
}

fn address(bytes: &BytesMut) -> usize {
    bytes.as_ptr().addr()
}

/// Advises the kernel. A failure is ignored, since it only costs speed or memory.
fn advise(pages: &mut [u8], advice: Advice) {
    // SAFETY: these are whole pages of private memory that we have to ourselves, and any contents are valid.
    let _ = unsafe { rustix::mm::madvise(pages.as_mut_ptr().cast(), pages.len(), advice) };
}

impl Arena {
    fn new(len: usize) -> Self {
        let mut whole = allocate_aligned(len, HUGE_PAGE_BYTES);
        advise(&mut whole, Advice::LinuxHugepage);
        Self { free: [(address(&whole), whole)].into(), last_use: None }
    }

    /// Takes whole pages, at the lowest address that has enough, so that few are ever touched.
    pub fn take(&mut self, len: usize) -> Option<BytesMut> {
        let len = len.next_multiple_of(PAGE as usize);
        let (_, mut rest) = self.free.extract_if(.., |_, free| free.len() >= len).next()?;
        let taken = rest.split_to(len);
        if !rest.is_empty() {
            self.free.insert(address(&rest), rest);
        }
        self.last_use = Some(Instant::now());
        Some(taken)
    }

    /// Returns pages to the arena. They must be the whole of what one [`Arena::take`] gave.
    pub fn give_back(&mut self, mut pages: BytesMut) {
        let start = address(&pages);
        if let Some(after) = self.free.remove(&(start + pages.len())) {
            pages.unsplit(after);
        }
        match self.free.range_mut(..start).next_back() {
            Some((at, before)) if at + before.len() == start => before.unsplit(pages),
            _ => drop(self.free.insert(start, pages)),
        }
    }

    fn release_if_unused_for(&mut self, time: Duration) {
        if self.last_use.take_if(|last| last.elapsed() >= time).is_none() {
            return;
        }
        for (start, free) in &mut self.free {
            // Memory is given back in huge pages, which are whole pages on every machine.
            let skip = (start.next_multiple_of(HUGE_PAGE_BYTES) - start).min(free.len());
            let len = (free.len() - skip) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
            advise(&mut free[skip..skip + len], Advice::LinuxDontNeed);
        }
    }
}

/// Gives the buffers' memory back to the system if no file has been used for a while.
pub fn release_idle_memory() {
    ARENA.lock().release_if_unused_for(RELEASE_AFTER);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_in_use_keep_their_bytes_and_the_rest_join_up_again() {
        const LEN: usize = 4 * HUGE_PAGE_BYTES;
        let (mut arena, mut rng) = (Arena::new(LEN), fastrand::Rng::with_seed(1));
        let start = *arena.free.first_key_value().unwrap().0;
        let (mut held, mut refusals): (Vec<(u8, BytesMut)>, _) = (Vec::new(), 0);
        for step in 0..600 {
            if step < 300 && rng.u8(..3) > 0 {
                let (mark, len) = (rng.u8(1..), rng.usize(1..400_000));
                let Some(mut pages) = arena.take(len) else {
                    refusals += 1;
                    continue;
                };
                assert!(pages.len() >= len && address(&pages).is_multiple_of(PAGE as usize));
                pages.fill(mark);
                held.push((mark, pages));
            } else if !held.is_empty() {
                let (mark, pages) = held.swap_remove(rng.usize(..held.len()));
                assert!(pages.iter().all(|byte| *byte == mark));
                arena.give_back(pages);
                arena.release_if_unused_for(Duration::ZERO);
            }
        }
        assert!(held.is_empty() && refusals > 0);
        arena.last_use = Some(Instant::now());
        arena.release_if_unused_for(Duration::ZERO);
        let whole = arena.take(LEN).unwrap();
        assert!(address(&whole) == start && whole.iter().all(|byte| *byte == 0));
    }
}

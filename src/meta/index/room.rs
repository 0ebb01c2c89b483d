//! Which pages of the index's file are in use. No I/O.

use super::file::{Address, ROOT_PAGES};

/// One bit for each page. The lowest free pages are given out first, so that the file's end empties.
pub struct Room {
    used: Vec<u8>,
    /// The blocks that the save under way has replaced. Readers and a crash still need them.
    replaced: Vec<Address>,
    /// Where the searches for one page and for several go on. They go back only when pages are freed,
    /// which keeps a save from crossing the map more than twice.
    search_from: [u64; 2],
}

impl Room {
    /// From what [`Room::as_saved`] returned, or from no bytes for an empty file.
    pub fn new(used: Vec<u8>) -> Self {
        let mut room = Self { used, replaced: Vec::new(), search_from: [ROOT_PAGES; 2] };
        room.trim();
        room
    }

    /// Takes so many pages in a row, and returns the first.
    pub fn take(&mut self, pages: u64) -> u64 {
        let search_from = &mut self.search_from[usize::from(pages > 1)];
        let (mut first, mut next) = (*search_from, *search_from);
        while next < first + pages {
            let byte = self.used.get((next / 8) as usize).copied().unwrap_or(0);
            let is_used = byte >> (next % 8) & 1 == 1;
            next = if byte == u8::MAX { (next / 8 + 1) * 8 } else { next + 1 };
            if is_used {
                first = next;
            }
        }
        *search_from = next;
        self.used.resize(self.used.len().max(next.div_ceil(8) as usize), 0);
        (first..next).for_each(|page| self.used[(page / 8) as usize] |= 1 << (page % 8));
        first
    }

    pub fn note_replaced(&mut self, block: Address) {
        self.replaced.push(block);
    }

    /// The map as it will be once the replaced blocks are free.
    pub fn as_saved(&self) -> Vec<u8> {
        let mut used = self.used.clone();
        self.replaced.iter().for_each(|block| clear(&mut used, *block));
        used
    }

    pub fn free_replaced(&mut self) {
        self.replaced.drain(..).for_each(|block| clear(&mut self.used, block));
        self.search_from = [ROOT_PAGES; 2];
        self.trim();
    }

    fn trim(&mut self) {
        self.used.truncate(self.used.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
    }

    /// No page from this one on is in use.
    pub fn end(&self) -> u64 {
        (self.used.len() as u64 * 8).max(ROOT_PAGES)
    }
}

fn clear(used: &mut [u8], block: Address) {
    for page in block.page..block.page.saturating_add(block.pages()) {
        if let Some(byte) = used.get_mut((page / 8) as usize) {
            *byte &= !(1 << (page % 8));
        }
    }
}

//! The files that have been written lately: which are being streamed, and which may have been scattered.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::event::Event;
use crate::meta::records::Ino;

/// A file beyond this many is not looked at until it is next written or read.
const MAX_FILES: usize = 1 << 16;
/// A file counts as left alone after this time, and a second more for each of so many bytes of it. So
/// putting a file in sequence again and again takes a small share of the drives' time, however large it is.
const LEFT_ALONE_AFTER: Duration = Duration::from_secs(15);
const BYTES_PER_SECOND_OF_WAITING: u64 = 16 << 20;

struct Written {
    /// The bytes that were written one after another, up to the last write.
    streak: Range<u64>,
    at: Instant,
    /// The file's size, as far as it is known.
    size: u64,
}

impl Written {
    fn left_alone_at(&self) -> Instant {
        let wait = Duration::from_secs((self.size / BYTES_PER_SECOND_OF_WAITING).min(u32::MAX.into()));
        self.at + LEFT_ALONE_AFTER + wait
    }
}

#[derive(Default)]
pub struct RecentFiles {
    by_inode: Mutex<BTreeMap<Ino, Written>>,
    /// The files that were last taken, which a job may still be working on.
    taken: Mutex<Vec<(Ino, u64)>>,
    /// Signalled when a file is added.
    pub added: Event,
}

impl RecentFiles {
    /// Notes a write, and tells how many bytes of the file have now been written in sequence.
    pub(super) fn note_write(&self, ino: Ino, range: Range<u64>) -> u64 {
        // Most files are written whole in one go, which cannot scatter them.
        if range.start == 0 {
            return range.end;
        }
        let streak = self.change(ino, |written| {
            let start = if written.streak.end == range.start { written.streak.start } else { range.start };
            *written =
                Written { streak: start..range.end, at: Instant::now(), size: written.size.max(range.end) };
            range.end - start
        });
        streak.unwrap_or(0)
    }

    /// Notes a file that is known to be scattered, although it has not been written lately.
    pub fn note_scattered(&self, ino: Ino, size: u64) {
        self.change(ino, |written| written.size = size);
    }

    fn change<T>(&self, ino: Ino, change: impl FnOnce(&mut Written) -> T) -> Option<T> {
        let mut files = self.by_inode.lock();
        if let Some(written) = files.get_mut(&ino) {
            return Some(change(written));
        }
        if files.len() >= MAX_FILES {
            return None;
        }
        let result =
            change(files.entry(ino).or_insert(Written { streak: 0..0, at: Instant::now(), size: 0 }));
        drop(files);
        self.added.signal();
        Some(result)
    }

    /// Forgets and returns the files that have been left alone by `now`, with the time when the next will be.
    pub fn take_left_alone(&self, now: Instant) -> (Vec<Ino>, Option<Instant>) {
        let mut files = self.by_inode.lock();
        let taken = files.extract_if(.., |_, written| written.left_alone_at() <= now);
        let taken: Vec<_> = taken.map(|(ino, written)| (ino, written.size)).collect();
        let inodes = taken.iter().map(|(ino, _)| *ino).collect();
        *self.taken.lock() = taken;
        (inodes, files.values().map(Written::left_alone_at).min())
    }

    pub fn contains(&self, ino: Ino) -> bool {
        self.by_inode.lock().contains_key(&ino)
    }

    /// The files, those last taken too, each with its size as far as that is known.
    pub fn all(&self) -> BTreeMap<Ino, u64> {
        let taken = self.taken.lock().clone();
        taken
            .into_iter()
            .chain(self.by_inode.lock().iter().map(|(ino, written)| (*ino, written.size)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_larger_file_must_be_left_alone_for_longer() {
        let files = RecentFiles::default();
        assert_eq!(files.note_write(1, 0..100), 100);
        assert_eq!([10..20, 20..30, 5..6].map(|range| files.note_write(2, range)), [10, 20, 1]);
        files.note_write(3, 1 << 30..(1 << 30) + 1);
        let after = |seconds| files.take_left_alone(Instant::now() + Duration::from_secs(seconds));
        assert!(matches!(after(0), (none, Some(_)) if none.is_empty()));
        assert_eq!(after(20).0, [2]);
        assert_eq!(after(100), (vec![3], None));
    }
}

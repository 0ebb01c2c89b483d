//! Noticing sequential readers. The kernel's own read-ahead is too short to keep every disk busy.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

use crate::meta::records::Ino;

const MAX_STREAKS: usize = 32;
/// The kernel's requests for one reader can arrive out of order by about this much.
const SLOP_BYTES: u64 = 4 << 20;
const MIN_READ_BYTES: u64 = 32 << 10;
const MIN_STREAK_BYTES: u64 = 768 << 10;
const MAX_WINDOW_BYTES: u64 = 24 << 20;
/// The window moves by a third at a time, so that each disk gets long reads.
const STEPS_PER_WINDOW: u64 = 3;

struct Streak {
    ino: Ino,
    /// The furthest byte read, the bytes read on the way there, and how far is prefetched.
    end: u64,
    bytes: u64,
    fetched_to: u64,
}

/// The streak that was read most lately comes last.
#[derive(Default)]
struct Streaks(VecDeque<Streak>);

impl Streaks {
    /// What to prefetch for this read and the next ones, if anything.
    fn advance(&mut self, ino: Ino, read: Range<u64>) -> Option<Range<u64>> {
        let continued = self
            .0
            .iter()
            .position(|streak| streak.ino == ino && streak.end.abs_diff(read.start) <= SLOP_BYTES);
        let (end, bytes, fetched_to) = (read.start, 0, 0);
        let mut streak = continued.and_then(|position| self.0.remove(position)).unwrap_or(Streak {
            ino,
            end,
            bytes,
            fetched_to,
        });
        // One large read says little, unless it is of the file's beginning.
        let is_alone = streak.bytes == 0 && read.start > 0;
        streak.bytes += read.end.saturating_sub(streak.end.max(read.start));
        streak.end = streak.end.max(read.end);

        let window = (4 * streak.bytes).min(MAX_WINDOW_BYTES);
        let (from, window_end) = (streak.fetched_to.max(read.start), streak.end + window);
        let is_due =
            !is_alone && streak.bytes >= MIN_STREAK_BYTES && window_end >= from + window / STEPS_PER_WINDOW;
        streak.fetched_to = if is_due { window_end } else { streak.fetched_to };
        if self.0.len() >= MAX_STREAKS {
            self.0.pop_front();
        }
        self.0.push_back(streak);
        is_due.then_some(from..window_end)
    }
}

#[derive(Default)]
pub(super) struct ReadAhead(Mutex<Streaks>);

impl ReadAhead {
    /// Notes a read of a file of this size, and tells which part of the file to prefetch, if any.
    pub fn after(&self, ino: Ino, read: Range<u64>, size: u64) -> Option<Range<u64>> {
        if read.end - read.start < MIN_READ_BYTES || size < MIN_STREAK_BYTES {
            return None;
        }
        self.0.lock().advance(ino, read).filter(|ahead| ahead.start < size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequential_reader_is_led_without_gaps_and_a_hot_spot_is_not() {
        let mut streaks = Streaks::default();
        let ahead: Vec<_> =
            (0..64).filter_map(|mib| streaks.advance(7, mib << 20..(mib + 1) << 20)).collect();
        assert!(ahead.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert_eq!(ahead[0].start, 0);
        assert!(streaks.advance(9, 50 << 20..51 << 20).is_none());
        assert!(ahead.last().unwrap().end > 64 << 20);
        assert!((0..64).all(|_| streaks.advance(8, 0..256 << 10).is_none()));
    }
}

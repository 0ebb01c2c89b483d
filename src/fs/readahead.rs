//! Noticing sequential readers, and deciding how far to read ahead of each. The kernel's own read-ahead is
//! too short to keep every disk busy.
//!
//! What is read ahead and never used is wasted work for the disks. So the window is a small share of what
//! the reader has read, unless the reader is quick and shows that it wants the whole file.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::meta::records::Ino;
use crate::store::{READ_AHEAD_LIMIT_BYTES, Streak as StreakId};

const MAX_STREAKS: usize = 64;
/// The kernel's requests for one reader can arrive out of order by about this much.
const SLOP_BYTES: u64 = 4 << 20;
const MIN_READ_BYTES: u64 = 32 << 10;
const MIN_STREAK_BYTES: u64 = 768 << 10;
/// A reader that began in the middle of a file is believed to go on once it has read this much.
const PROVEN_STREAK_BYTES: u64 = 32 << 20;
const MAX_WINDOW_BYTES: u64 = 64 << 20;
/// Any streak is read ahead of by its length divided by this.
const CAUTIOUS_PARTS: u64 = 16;
/// A reader that is believed gets what it would read in this time, if that is more, but at most this
/// multiple of its streak. Many programs read only the beginning of a file.
const LEAD: Duration = Duration::from_millis(500);
const BOLD_MULTIPLE: u128 = 6;
/// A reader that has been silent this long no longer has a share of the memory counted for it.
const ACTIVE_WITHIN: Duration = Duration::from_secs(10);
/// The kernel does not tell of a file being closed, so a reader that has been silent this long has gone.
const GONE_AFTER: Duration = Duration::from_secs(120);

struct Streak {
    id: StreakId,
    ino: Ino,
    /// From the first byte read to the furthest, and how many bytes have been read of that.
    span: Range<u64>,
    bytes: u64,
    /// How far has been read ahead, and the time and the span's end when that was last moved.
    fetched_to: u64,
    last_step: (Instant, u64),
    last_read: Instant,
}

impl Streak {
    fn is_continued_by(&self, ino: Ino, read: &Range<u64>) -> bool {
        let skipped = (read.start.max(self.span.end) - self.span.start).saturating_sub(self.bytes);
        self.ino == ino && self.span.end.abs_diff(read.start) <= SLOP_BYTES && skipped <= SLOP_BYTES
    }

    fn window(&self, now: Instant) -> u64 {
        let length = self.bytes.min(self.span.end - self.span.start);
        let is_dense = 2 * length > self.span.end - self.span.start;
        if length < MIN_STREAK_BYTES || !is_dense {
            return 0;
        }
        let is_believed = self.span.start == 0 || length >= PROVEN_STREAK_BYTES;
        let (taken, advance) = (now - self.last_step.0, self.span.end - self.last_step.1);
        let in_lead = u128::from(advance) * LEAD.as_nanos() / taken.as_nanos().max(1);
        let bold = if is_believed { in_lead.min(BOLD_MULTIPLE * u128::from(length)) as u64 } else { 0 };
        bold.max(length / CAUTIOUS_PARTS)
    }
}

/// What follows from one read.
#[derive(Default)]
pub(super) struct Advice {
    /// The part of the file to read ahead now, and for which reader.
    pub fetch: Option<(StreakId, Range<u64>)>,
    /// The readers that have gone elsewhere.
    pub ended: Vec<StreakId>,
}

#[derive(Default)]
struct Streaks {
    /// The streak that was read most lately comes last.
    all: VecDeque<Streak>,
    last_id: StreakId,
}

impl Streaks {
    fn advance(&mut self, ino: Ino, read: Range<u64>, size: u64, now: Instant) -> Advice {
        let continued = self.all.iter().rposition(|streak| streak.is_continued_by(ino, &read));
        let mut streak = continued.and_then(|position| self.all.remove(position)).unwrap_or_else(|| {
            self.last_id += 1;
            let (span, last_step) = (read.clone(), (now, read.start));
            Streak { id: self.last_id, ino, span, bytes: 0, fetched_to: 0, last_step, last_read: now }
        });
        streak.span = streak.span.start.min(read.start)..streak.span.end.max(read.end);
        (streak.bytes, streak.last_read) = (streak.bytes + (read.end - read.start), now);

        let has_bytes_waiting = |other: &Streak| other.fetched_to > other.span.end;
        let is_active = |other: &Streak| now - other.last_read < ACTIVE_WITHIN;
        let rivals = self.all.iter().filter(|other| has_bytes_waiting(other) && is_active(other)).count();
        let share = READ_AHEAD_LIMIT_BYTES / 5 * 4 / (rivals as u64 + 1);
        let window = streak.window(now).min(MAX_WINDOW_BYTES).min(share);
        let ahead = streak.fetched_to.max(streak.span.end)..(streak.span.end + window).min(size);
        // The window moves by half at a time, so that each disk gets long reads.
        let is_due = !ahead.is_empty()
            && (2 * (ahead.end - ahead.start) >= window.max(MIN_STREAK_BYTES) || ahead.end == size);
        let mut advice = Advice::default();
        if is_due {
            (streak.fetched_to, streak.last_step) = (ahead.end, (now, streak.span.end));
            advice.fetch = Some((streak.id, ahead));
            // The same file being read elsewhere for a while shows that its reader has jumped.
            advice.ended = self.end_where(|other| !is_active(other) && (other.ino == ino || window == share));
            advice.ended.extend(self.end_oldest_beyond(READ_AHEAD_LIMIT_BYTES - window));
        }
        if self.all.len() >= MAX_STREAKS {
            // Scattered reads make many short streaks, which must not push out those of sequential readers.
            let unwanted = self.all.iter().position(|other| !has_bytes_waiting(other)).unwrap_or(0);
            advice.ended.extend(self.all.remove(unwanted).filter(|old| old.fetched_to > 0).map(|old| old.id));
        }
        self.all.push_back(streak);
        advice
    }

    /// Ends the streaks that have been silent longest, until no more than `limit` bytes wait for the others.
    fn end_oldest_beyond(&mut self, limit: u64) -> Vec<StreakId> {
        let waiting = |streak: &Streak| streak.fetched_to.saturating_sub(streak.span.end);
        let mut excess = self.all.iter().map(waiting).sum::<u64>().saturating_sub(limit);
        self.end_where(|streak| {
            let is_ended = excess > 0 && waiting(streak) > 0;
            excess = excess.saturating_sub(waiting(streak));
            is_ended
        })
    }

    /// Returns those of the ended streaks for which anything was read ahead.
    fn end_where(&mut self, mut is_ended: impl FnMut(&Streak) -> bool) -> Vec<StreakId> {
        let mut ended = Vec::new();
        self.all.retain(|streak| {
            let is_ended = is_ended(streak);
            ended.extend((is_ended && streak.fetched_to > 0).then_some(streak.id));
            !is_ended
        });
        ended
    }
}

#[derive(Default)]
pub(super) struct ReadAhead(Mutex<Streaks>);

impl ReadAhead {
    /// Notes a read of a file of this size.
    pub fn after(&self, ino: Ino, read: Range<u64>, size: u64) -> Advice {
        if read.end - read.start < MIN_READ_BYTES || size < MIN_STREAK_BYTES {
            return Advice::default();
        }
        let mut streaks = self.0.lock();
        streaks.advance(ino, read, size, Instant::now())
    }

    /// Forgets the readers that have gone, and lends `free` a test for the streaks that no reader has.
    pub fn end_gone(&self, free: impl FnOnce(&dyn Fn(StreakId) -> bool)) {
        let mut streaks = self.0.lock();
        streaks.all.retain(|streak| streak.last_read.elapsed() < GONE_AFTER);
        free(&|id| streaks.all.iter().all(|streak| streak.id != id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const SIZE: u64 = 4096 * MIB;

    /// Readers that take turns, each with its file, its first byte and the time between two of its reads.
    fn play(readers: &[(Ino, u64)], mib: u64, pause: Duration) -> Vec<Advice> {
        let (mut streaks, began, mut advice) = (Streaks::default(), Instant::now(), Vec::new());
        for number in 0..mib * 4 {
            for (ino, start) in readers {
                let at = start + number * MIB / 4;
                advice.push(streaks.advance(*ino, at..at + MIB / 4, SIZE, began + pause * number as u32));
            }
        }
        advice
    }

    fn fetched(advice: &[Advice]) -> Vec<Range<u64>> {
        advice.iter().filter_map(|advice| Some(advice.fetch.clone()?.1)).collect()
    }

    #[test]
    fn a_quick_reader_is_led_far_and_without_gaps() {
        for start in [0, 1000 * MIB] {
            let ahead = fetched(&play(&[(7, start)], 128, Duration::from_micros(300)));
            assert!(
                ahead
                    .iter()
                    .skip_while(|part| part.start < start + 33 * MIB)
                    .is_sorted_by(|one, next| one.end == next.start)
            );
            assert!(ahead.last().unwrap().end >= start + 128 * MIB + MAX_WINDOW_BYTES / 2);
        }
    }

    #[test]
    fn a_film_that_is_played_and_a_piece_from_the_middle_waste_under_a_tenth() {
        let film = fetched(&play(&[(7, 0)], 40, Duration::from_millis(125)));
        assert!((41 * MIB..44 * MIB).contains(&film.last().unwrap().end));
        for mib in [1, 2, 4, 8, 16] {
            let piece = fetched(&play(&[(7, 100 * MIB)], mib, Duration::from_micros(300)));
            assert!(piece.iter().all(|part| part.end <= (100 + mib) * MIB + mib * MIB / 10));
        }
    }

    #[test]
    fn many_readers_share_the_memory_and_none_is_dropped() {
        let readers: Vec<_> = (0..12).map(|ino| (ino, 0)).collect();
        let advice = play(&readers, 100, Duration::from_micros(300));
        assert!(advice.iter().all(|advice| advice.ended.is_empty()));
        let furthest = fetched(&advice).iter().map(|part| part.end).max().unwrap();
        assert!(furthest > 104 * MIB && (furthest - 100 * MIB) * 12 <= READ_AHEAD_LIMIT_BYTES);
    }

    #[test]
    fn a_hot_spot_is_not_read_ahead_of_and_a_jump_ends_the_old_streak() {
        let (mut streaks, now) = (Streaks::default(), Instant::now());
        assert!((0..64).all(|_| streaks.advance(8, 0..MIB / 4, SIZE, now).fetch.is_none()));
        let (old, _) = streaks.advance(7, 0..MIB, SIZE, now).fetch.unwrap();
        let later = now + 2 * ACTIVE_WITHIN;
        let elsewhere = (500..540).map(|mib| streaks.advance(7, mib * MIB..(mib + 1) * MIB, SIZE, later));
        assert_eq!(elsewhere.flat_map(|advice| advice.ended).collect::<Vec<_>>(), [old]);
    }
}

//! Which of a program's reads cost a seek, and so are worth caching. No locks and no I/O.
//!
//! | A read | Is cached |
//! |---|---|
//! | In the middle of a file, after a jump | Favoured. |
//! | Of a small file, or a glance at a larger one's beginning | On trial, and favoured if that was read lately too. |
//! | Of a file of a few MiB, from its beginning | The same, but on trial only while that pushes nothing out. |
//! | That goes on through a larger file | Never. |
//!
//! "Lately" is counted in bytes: a backup that is too large for the cache never finds a file read lately.

use std::collections::VecDeque;
use std::ops::Range;

use crate::disk::Rank;
use crate::meta::records::Ino;

/// Up to this many bytes in sequence, the seek is most of what a drive's read costs.
pub const SEEK_BYTES: u64 = 256 << 10;
const GLANCE_BYTES: u64 = 64 << 10;
const MEDIUM_FILE_BYTES: u64 = 8 << 20;
/// The kernel's requests for one reader can arrive out of order by about this much, unless they are small.
const SLOP_BYTES: u64 = 4 << 20;
const SMALLEST_REORDERED_BYTES: u64 = 32 << 10;
/// So many long runs are remembered, and as many short ones.
const RUNS: usize = 64;
const FILES: usize = 1 << 15;
/// A file was read lately if no more than this share of the cache's room has been read since.
const LATELY_SHARE: u64 = 4;
/// A film's player jumps a few times too.
const JUMPS_OF_A_DATABASE: u32 = 16;

/// Reads that follow each other through one file.
struct Run {
    ino: Ino,
    span: Range<u64>,
    bytes: u64,
    is_repeat: bool,
}

impl Run {
    fn is_continued_by(&self, ino: Ino, read: &Range<u64>) -> bool {
        let len = read.end - read.start;
        let slop = if len < SMALLEST_REORDERED_BYTES { 0 } else { SLOP_BYTES.min(4 * self.bytes) };
        // A reader that has more bytes than its span has come back to some, and so is not in sequence.
        let skipped = (self.span.end.max(read.end) - self.span.start).checked_sub(self.bytes + len);
        let is_near = read.start > self.span.start && read.start.abs_diff(self.span.end) <= slop;
        self.ino == ino
            && (read.start == self.span.end || is_near && skipped.is_some_and(|bytes| bytes <= slop))
    }
}

#[derive(Clone, Copy, Default)]
struct File {
    ino: Ino,
    /// [`Habits::opened_bytes`] when the file was last read from its beginning.
    opened_at: Option<u64>,
    jumps: u32,
}

#[derive(Default)]
pub struct Habits {
    /// The latest comes last.
    runs: VecDeque<Run>,
    /// By inode number. A file takes the place of any other that has the same one.
    files: Vec<File>,
    /// What it would have taken to cache every file that was read from its beginning.
    opened_bytes: u64,
}

/// The cache's state, as far as it bears on what is let in.
#[derive(Clone, Copy)]
pub struct Room {
    pub bytes: u64,
    pub is_full: bool,
}

impl Habits {
    /// Notes a read of a file of this size, and gives the rank for its bytes if they are worth caching.
    pub fn judge(&mut self, (ino, size): (Ino, u64), read: Range<u64>, room: Room) -> Option<Rank> {
        let is_whole_wanted = size <= MEDIUM_FILE_BYTES.min(room.bytes / LATELY_SHARE);
        let continued = self.runs.iter().rposition(|run| run.is_continued_by(ino, &read));
        let mut run = continued.and_then(|position| self.runs.remove(position)).unwrap_or_else(|| {
            self.begin_run(ino, read.start, if is_whole_wanted { size } else { SEEK_BYTES }, room)
        });
        (run.span.end, run.bytes) = (run.span.end.max(read.end), run.bytes + (read.end - read.start));
        let rank = if run.span.start > 0 {
            (run.bytes <= SEEK_BYTES).then_some(Rank::Favoured)
        } else if run.is_repeat {
            (is_whole_wanted || run.bytes <= SEEK_BYTES).then_some(Rank::Favoured)
        } else {
            let is_wanted =
                size <= SEEK_BYTES || run.bytes <= GLANCE_BYTES || is_whole_wanted && !room.is_full;
            is_wanted.then_some(Rank::OnTrial)
        };
        self.runs.push_back(run);
        rank
    }

    fn begin_run(&mut self, ino: Ino, start: u64, wanted_bytes: u64, room: Room) -> Run {
        if self.runs.len() >= 2 * RUNS {
            // Scattered reads make many short runs, which must not make a film look new at each read.
            let is_short = |run: &Run| run.bytes <= SEEK_BYTES;
            let has_many_short = self.runs.iter().filter(|run| is_short(run)).count() >= RUNS;
            self.runs.remove(self.runs.iter().position(|run| is_short(run) == has_many_short).unwrap_or(0));
        }
        self.files.resize_with(FILES, File::default);
        let file = &mut self.files[ino as usize % FILES];
        if file.ino != ino {
            *file = File { ino, ..File::default() };
        }
        let mut is_repeat = false;
        if start == 0 {
            let before = file.opened_at.replace(self.opened_bytes + wanted_bytes);
            is_repeat = before.is_some_and(|then| self.opened_bytes - then <= room.bytes / LATELY_SHARE);
            self.opened_bytes += wanted_bytes;
        } else {
            file.jumps = file.jumps.saturating_add(1);
        }
        Run { ino, span: start..start, bytes: 0, is_repeat }
    }

    /// Whether programs jump about in the file, as in a database or a machine's image.
    pub fn is_read_at_random(&self, ino: Ino) -> bool {
        self.files
            .get(ino as usize % FILES)
            .is_some_and(|file| file.ino == ino && file.jumps >= JUMPS_OF_A_DATABASE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const REQUEST: u64 = 128 << 10;
    const FULL: Room = Room { bytes: 64 * MIB, is_full: true };

    fn read_whole(habits: &mut Habits, file: (Ino, u64), room: Room) -> Vec<Option<Rank>> {
        let starts = (0..file.1).step_by(REQUEST as usize);
        let mut ranks: Vec<_> =
            starts.map(|at| habits.judge(file, at..file.1.min(at + REQUEST), room)).collect();
        ranks.dedup();
        ranks
    }

    #[test]
    fn a_film_is_not_cached_although_its_requests_are_reordered_among_a_database_s() {
        let (mut habits, mut rng) = (Habits::default(), fastrand::Rng::with_seed(1));
        for number in 0..500 {
            let at = if number < 2 { number } else { number ^ 1 } * REQUEST;
            assert_eq!(habits.judge((7, 1000 * MIB), at..at + REQUEST, FULL), None, "{number}");
            for _ in 0..if number < 4 { 1 } else { 200 } {
                let page = rng.u64(1..100_000) * 8192;
                assert_eq!(habits.judge((8, 1000 * MIB), page..page + 8192, FULL), Some(Rank::Favoured));
            }
        }
        assert_eq!([7, 8].map(|ino| habits.is_read_at_random(ino)), [false, true]);
    }

    #[test]
    fn files_are_favoured_at_their_second_reading_unless_a_backup_lies_between() {
        let mut habits = Habits::default();
        assert_eq!(read_whole(&mut habits, (1, 3 * MIB), FULL), [None]);
        assert_eq!(
            read_whole(&mut habits, (2, 3 * MIB), Room { is_full: false, ..FULL }),
            [Some(Rank::OnTrial)]
        );
        assert_eq!(read_whole(&mut habits, (1, 3 * MIB), FULL), [Some(Rank::Favoured)]);
        for _night in 0..3 {
            for ino in 10..1000 {
                assert_eq!(read_whole(&mut habits, (ino, 200_000), FULL), [Some(Rank::OnTrial)]);
            }
        }
    }
}

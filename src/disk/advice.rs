//! Asking the kernel to read a file ahead.

use std::fs::File;
use std::num::NonZero;
use std::ops::Range;

use rustix::fs::Advice;

use super::queue::note_progress;

/// Linux may cut advice to read short at the drive's read-ahead, which is this by default.
const ADVICE_BYTES: u64 = 128 << 10;

/// Returns once the reads into the page cache have been queued.
pub fn start_reading(file: &File, range: Range<u64>) {
    for at in range.clone().step_by(ADVICE_BYTES as usize) {
        note_progress();
        let _ =
            rustix::fs::fadvise(file, at, NonZero::new(ADVICE_BYTES.min(range.end - at)), Advice::WillNeed);
    }
}

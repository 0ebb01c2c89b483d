//! The model of a file's bytes. They are slices of one block, so copies are cheap.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use fastrand::Rng;

/// The first half is noise. In the second, stretches of noise take turns with some that compress a little or much.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; 2 << 20];
    Rng::with_seed(0).fill(&mut bytes);
    for (number, stretch) in bytes[1 << 20..].chunks_mut(70_000).enumerate() {
        match number % 4 {
            0 | 1 => stretch.iter_mut().for_each(|byte| *byte = *byte & 7 | b'0'),
            2 => (0..stretch.len()).for_each(|at| stretch[at] = stretch[at / 5000 * 5000 + at % 61]),
            _ => {}
        }
    }
    bytes
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Bytes(pub &'static [u8]);

impl Bytes {
    pub fn random(rng: &mut Rng, len: usize) -> Self {
        Self(&NOISE[rng.usize(..NOISE.len() - len)..][..len])
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

/// Pieces by offset, in order. Between them are holes.
#[derive(Clone, Default)]
pub struct Contents(Vec<(u64, &'static [u8])>);

impl Contents {
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &'static [u8])> {
        self.0.iter().filter_map(move |&(offset, bytes)| {
            let (start, end) = (offset.max(range.start), (offset + bytes.len() as u64).min(range.end));
            (start < end).then(|| (start, &bytes[(start - offset) as usize..(end - offset) as usize]))
        })
    }

    /// `pieces` lie within `range`.
    pub fn replace(&mut self, range: Range<u64>, pieces: Vec<(u64, &'static [u8])>) {
        self.0 = self.within(0..range.start).chain(pieces).chain(self.within(range.end..u64::MAX)).collect();
    }

    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let mut read = vec![0; range.end.saturating_sub(range.start) as usize];
        for (offset, bytes) in self.within(range.clone()) {
            read[(offset - range.start) as usize..][..bytes.len()].copy_from_slice(bytes);
        }
        read
    }

    /// The stretches that are not holes.
    pub fn runs(&self) -> Vec<Range<u64>> {
        let mut runs: Vec<_> =
            self.0.iter().map(|(offset, bytes)| *offset..offset + bytes.len() as u64).collect();
        runs.dedup_by(|next, kept| (kept.end == next.start).then(|| kept.end = next.end).is_some());
        runs
    }

    pub fn allocated(&self) -> u64 {
        self.0.iter().map(|(_, bytes)| bytes.len() as u64).sum()
    }
}

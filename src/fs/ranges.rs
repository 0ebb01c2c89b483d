//! A set of byte offsets.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub struct Ranges {
    /// The end of each range, by its start. No two ranges touch.
    ends: BTreeMap<u64, u64>,
    bytes: u64,
}

impl Ranges {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// How many separate ranges there are.
    pub fn count(&self) -> usize {
        self.ends.len()
    }

    /// The ranges that overlap or touch `range`, from the last to the first.
    fn near(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.ends
            .range(..=range.end)
            .rev()
            .map(|(start, end)| *start..*end)
            .take_while(|own| own.end >= range.start)
    }

    pub fn bytes_in(&self, range: &Range<u64>) -> u64 {
        self.near(range).map(|own| own.end.min(range.end) - own.start.max(range.start)).sum()
    }

    fn put(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.ends.insert(range.start, range.end);
            self.bytes += range.end - range.start;
        }
    }

    /// Takes out the ranges near `range`, and returns the span that covers them and `range`.
    fn take_near(&mut self, range: &Range<u64>) -> Range<u64> {
        let mut span = range.clone();
        for own in self.near(range).collect::<Vec<_>>() {
            self.ends.remove(&own.start);
            self.bytes -= own.end - own.start;
            span = span.start.min(own.start)..span.end.max(own.end);
        }
        span
    }

    pub fn insert(&mut self, range: &Range<u64>) {
        let span = self.take_near(range);
        self.put(span);
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        if !range.is_empty() {
            let span = self.take_near(range);
            self.put(span.start..range.start);
            self.put(range.end..span.end);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_list_of_bytes() {
        let (mut rng, mut ranges, mut plain) = (fastrand::Rng::with_seed(1), Ranges::default(), [false; 64]);
        for _ in 0..5000 {
            let (start, is_added) = (rng.usize(..64), rng.bool());
            let end = (start + rng.usize(..12)).min(64);
            let range = start as u64..end as u64;
            let count = |bytes: &[bool]| bytes.iter().filter(|is_in| **is_in).count() as u64;
            assert_eq!(ranges.bytes_in(&range), count(&plain[start..end]));
            if is_added {
                ranges.insert(&range)
            } else {
                ranges.remove(&range)
            }
            plain[start..end].fill(is_added);
            assert_eq!(ranges.bytes(), count(&plain));
            assert_eq!(ranges.count(), plain.split(|is_in| !is_in).filter(|run| !run.is_empty()).count());
        }
    }
}

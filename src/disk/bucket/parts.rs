//! Which objects a file consists of. No I/O.
//!
//! The object `NAME` has a file's first bytes, and `NAME.OFFSET` those from that offset on.

use std::ops::Range;

const OFFSET_DIGITS: usize = 16;

pub fn object_name(file: &str, offset: u64) -> String {
    if offset == 0 { file.to_owned() } else { format!("{file}.{offset:0OFFSET_DIGITS$x}") }
}

/// The file that an object belongs to, and its offset there.
pub fn parse_object_name(name: &str) -> (&str, u64) {
    let part =
        name.rsplit_once('.').and_then(|(file, digits)| Some((file, u64::from_str_radix(digits, 16).ok()?)));
    part.filter(|(file, offset)| object_name(file, *offset) == name).unwrap_or((name, 0))
}

/// The stretches of a file that its objects hold, in the order of their offsets.
#[derive(Clone, Default)]
pub struct Parts(Vec<Range<u64>>);

impl Parts {
    pub fn insert(&mut self, offset: u64, len: u64) {
        self.remove(&[offset]);
        let place = self.0.partition_point(|part| part.start < offset);
        self.0.insert(place, offset..offset.saturating_add(len));
    }

    pub fn remove(&mut self, offsets: &[u64]) {
        self.0.retain(|part| !offsets.contains(&part.start));
    }

    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        self.0.iter().map(|part| part.start)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.0.iter().map(|part| part.end - part.start).fold(0, u64::saturating_add)
    }

    /// The parts that count: those that do not begin inside an earlier one that does.
    pub fn live(&self) -> impl Iterator<Item = Range<u64>> {
        let mut end = 0;
        let counts = move |part: &&Range<u64>| {
            let counts = part.start >= end;
            end = if counts { part.end } else { end };
            counts
        };
        self.0.iter().filter(counts).cloned()
    }

    /// The offsets of the parts that a longer object has taken the place of.
    pub fn superseded(&self) -> Vec<u64> {
        let mut live = self.live().peekable();
        self.offsets().filter(|offset| live.next_if(|part| part.start == *offset).is_none()).collect()
    }

    /// A file ends at its first gap, so that a lost part shows as a short file. Later parts can still be read.
    pub fn file_bytes(&self) -> u64 {
        self.live().fold(0, |end, part| if part.start == end { part.end } else { end })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_offset_makes_a_name_a_part() {
        assert_eq!(parse_object_name(&object_name("a.new", 4096)), ("a.new", 4096));
        for name in ["label", "a.1000", "a.0000000000000000", "a.000000000000100A", "a.+000000000001000"] {
            assert_eq!(parse_object_name(name), (name, 0));
        }
    }

    #[test]
    fn a_file_ends_at_a_gap_and_ignores_what_a_longer_object_covers() {
        let mut parts = Parts::default();
        [(20, 10), (0, 25), (10, 10), (25, 5), (40, 5)]
            .into_iter()
            .for_each(|(at, len)| parts.insert(at, len));
        assert_eq!((parts.file_bytes(), parts.superseded()), (30, vec![10, 20]));
        assert_eq!(Vec::from_iter(parts.live()), [0..25, 25..30, 40..45]);
    }
}

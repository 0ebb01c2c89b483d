//! The keys of the metadata: a tag byte, then numbers encoded so that bytes sort as numbers do.

use std::ops::{Deref, Range};

use smallvec::SmallVec;

pub type Key = Vec<u8>;

/// A key for a map in memory. It sorts as its bytes do, mostly by comparing one number.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MapKey {
    first_bytes: u128,
    bytes: SmallVec<[u8; 22]>,
}

impl MapKey {
    pub fn new(key: &[u8]) -> Self {
        let (mut first, len) = ([0; 16], key.len().min(16));
        first[..len].copy_from_slice(&key[..len]);
        Self { first_bytes: u128::from_be_bytes(first), bytes: SmallVec::from_slice(key) }
    }
}

impl Deref for MapKey {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The kinds of record, each with the letter that its keys begin with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// A file that a repair has mended, until the owner has been told: by inode, problem, and then the name
    /// of a removed entry. It sorts first, so that a checkpoint logs these keys before any mended record.
    Mended = b'A',
    /// A code's parameters, by code number.
    Code = b'C',
    /// A name in a directory, by the directory's inode and the hash of the name.
    Entry = b'D',
    /// Where some of a file's bytes are, by inode and file offset.
    Extent = b'E',
    /// Where some of a compressed run's bytes are stored, by segment and logical offset.
    Frames = b'F',
    /// A code's generator matrix, by code number.
    Matrix = b'G',
    /// An event in the pool's history, by epoch and number.
    Event = b'H',
    /// A file's attributes, by inode.
    Inode = b'I',
    /// File bytes that the journal carries in place of shards, by segment and offset.
    Carried = b'J',
    /// The progress of the latest checkpoint.
    Checkpoint = b'K',
    /// A symbolic link's target, by inode.
    Symlink = b'L',
    /// The scattered files that are yet to be put in sequence.
    Scattered = b'M',
    /// A snapshot, by era.
    Snapshot = b'N',
    /// The inodes that have no name left, and are yet to be freed.
    Orphan = b'O',
    /// The record of a pool that has no features. Read it through `gate`, which knows both places.
    Pool = b'P',
    /// The features of a pool that has some, and then its record.
    PoolWithFeatures = b'Q',
    /// The reverse of an extent, by segment, inode and file offset. That of an extent in the history adds its `last`.
    Reference = b'R',
    /// A segment's runs and shards, by segment.
    Segment = b'S',
    /// The counts of inodes and of live bytes.
    Totals = b'T',
    /// How much of a segment files point at, by segment.
    Usage = b'U',
    /// The progress of scrubbing.
    Scrub = b'V',
    /// A disk's lasting error counts and the name of its drive, by disk.
    Tally = b'W',
    /// An extended attribute's value, by inode and then the attribute's name.
    Xattr = b'X',
    /// A replaced record of a file that some snapshot sees: by its letter, inode and `last`, then the rest of its key.
    History = b'Y',
    /// The inodes that a snapshot knows and that changed before the next one, by era and inode.
    Changed = b'Z',
    /// Whether new bytes are compressed, and whether old ones are being rewritten.
    Compression = b'c',
    /// The restore or the receive that has begun to change the live files.
    Transition = b'r',
    /// What has arrived of a stream.
    Receipt = b's',
    /// The changes that a stream has brought, by inode, until all have arrived.
    Staged = b't',
}

/// Keys from here on are the index's own, and never journalled.
pub const END: &[u8] = &[0xff];

impl Table {
    pub fn key(self, numbers: &[u64]) -> Key {
        let mut key = Vec::with_capacity(1 + 6 * numbers.len());
        key.push(self as u8);
        for number in numbers {
            let skipped = number.leading_zeros() as usize / 8;
            key.push(8 - skipped as u8);
            key.extend_from_slice(&number.to_be_bytes()[skipped..]);
        }
        key
    }

    pub fn has(self, key: &[u8]) -> bool {
        key.first() == Some(&(self as u8))
    }

    /// All keys that begin with these numbers.
    pub fn under(self, numbers: &[u64]) -> Range<Key> {
        let end = match numbers.split_last() {
            Some((last, before)) if *last < u64::MAX => self.key(&[before, &[last + 1]].concat()),
            _ => [&self.key(numbers), END].concat(),
        };
        self.key(numbers)..end
    }
}

/// The first `N` numbers of a key, and the bytes after them.
pub fn parse<const N: usize>(key: &[u8]) -> Option<([u64; N], &[u8])> {
    let mut rest = key.get(1..)?;
    let mut numbers = [0; N];
    for number in &mut numbers {
        let (&len, after) = rest.split_first().filter(|(len, _)| **len <= 8)?;
        let (digits, after) = after.split_at_checked(len.into())?;
        // A leading zero would sort it apart from its number, and a scan could come back to it for ever.
        if digits.first() == Some(&0) {
            return None;
        }
        *number = digits.iter().fold(0, |value, digit| value << 8 | u64::from(*digit));
        rest = after;
    }
    Some((numbers, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_with_a_leading_zero_is_malformed() {
        assert_eq!(parse(b"E\x01\x07"), Some(([7], &[][..])));
        assert_eq!(parse::<1>(b"E\x02\x00\x07"), None);
    }

    #[test]
    fn map_keys_sort_as_their_bytes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut key = || (0..rng.usize(..30)).map(|_| u8::from(rng.u8(..12) == 0)).collect::<Key>();
        for (one, other) in std::iter::repeat_with(|| (key(), key())).take(20_000) {
            assert_eq!(MapKey::new(&one).cmp(&MapKey::new(&other)), one.cmp(&other));
        }
    }

    #[test]
    fn keys_sort_as_their_numbers_and_parse_back() {
        let numbers = [0, 1, 255, 256, 65535, 1 << 32, u64::MAX];
        let pairs: Vec<_> = numbers.iter().flat_map(|a| numbers.iter().map(|b| [*a, *b])).collect();
        let keys: Vec<_> = pairs.iter().map(|pair| Table::Extent.key(pair)).collect();
        assert!(keys.is_sorted());
        for (pair, key) in pairs.iter().zip(&keys) {
            assert_eq!(parse(key), Some((*pair, &[][..])));
            let under = Table::Extent.under(&pair[..1]);
            assert_eq!(keys.iter().filter(|key| under.contains(*key)).count(), numbers.len());
        }
    }
}

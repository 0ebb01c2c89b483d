//! The bytes of journal files. Every disk has the same files, with the same records at the same offsets.
//!
//! This folder owns the layout of a record, and does no I/O. A record fills whole pages, and is sound
//! only at the place that it was written for. Nothing here panics, whatever bytes it is given to parse.

mod batch;
mod checksum;
mod opening;
pub mod parity;

pub use self::batch::{parse_batch, push_change};
pub use self::checksum::Checksum;
use self::checksum::{CHECKED_FROM, HEADER_BYTES, MAGIC, checksum, checksum_key, seal};
pub use self::opening::{JournalFile, Opening};
use crate::disk::{PAGE, PoolId};
pub use crate::meta::commit_id::CommitId;

pub const MAX_FILE_BYTES: u64 = 256 << 20;
/// Every batch of a rewrite but its last is at least this long, which is how a reader knows the last.
/// They are large, so that headers and padding do not make the new journal longer than the old.
pub const REWRITE_BATCH_BYTES: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub id: CommitId,
    /// The checksum of the record before.
    pub previous: Checksum,
    /// The latest commit known to have reached every disk of its epoch.
    pub settled: CommitId,
}

#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub header: Header,
    pub checksum: Checksum,
    pub offset: u64,
    pub payload: &'a [u8],
    /// The whole record: header, payload and padding.
    pub bytes: &'a [u8],
}

/// The bytes of the record that goes at `offset` of `file`, and their checksum.
pub fn encode(
    pool: PoolId,
    file: CommitId,
    offset: u64,
    header: &Header,
    payload: &[u8],
) -> (Vec<u8>, Checksum) {
    let for_parity = if offset > 0 { parity::room_after(payload.len()) } else { Vec::new() };
    let payload_bytes = payload.len() + for_parity.len();
    let padded = (HEADER_BYTES + payload_bytes).next_multiple_of(PAGE as usize);
    let mut bytes = Vec::with_capacity(padded);
    bytes.extend_from_slice(MAGIC);
    bytes.resize(CHECKED_FROM, 0);
    for id in [header.id, header.settled] {
        bytes.extend([id.epoch, id.sequence, id.nonce].into_iter().flat_map(u64::to_le_bytes));
    }
    bytes.extend_from_slice(&header.previous);
    bytes.extend_from_slice(&(payload_bytes as u32).to_le_bytes());
    bytes.extend_from_slice(payload);
    bytes.extend_from_slice(&for_parity);
    bytes.resize(padded, 0);
    let key = checksum_key(pool, file, offset);
    if !for_parity.is_empty() {
        parity::fill(&key, &mut bytes);
    }
    let sum = seal(&key, &mut bytes);
    (bytes, sum)
}

impl<'a> Record<'a> {
    /// The record at `offset` of a file's `contents`, if a sound one is there.
    pub fn parse(pool: PoolId, file: CommitId, contents: &'a [u8], offset: u64) -> Option<Self> {
        Self::parse_from(pool, file, contents.get(usize::try_from(offset).ok()?..)?, offset)
    }

    /// Like [`Record::parse`], given only the file's bytes from `offset` on.
    pub fn parse_from(pool: PoolId, file: CommitId, from: &'a [u8], offset: u64) -> Option<Self> {
        let (sum, rest) = from.strip_prefix(MAGIC)?.split_first_chunk::<32>()?;
        let (id, rest) = take_id(rest)?;
        let (settled, rest) = take_id(rest)?;
        let (previous, rest) = rest.split_first_chunk::<32>()?;
        let (len, rest) = rest.split_first_chunk::<4>()?;
        let payload = rest.get(..u32::from_le_bytes(*len) as usize)?;
        let bytes = from.get(..(HEADER_BYTES + payload.len()).next_multiple_of(PAGE as usize))?;
        let belongs = (id.epoch, id.nonce) == (file.epoch, file.nonce);
        let header = Header { id, previous: *previous, settled };
        (belongs && checksum(&checksum_key(pool, file, offset), bytes) == *sum).then_some(Self {
            header,
            checksum: *sum,
            offset,
            payload,
            bytes,
        })
    }

    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }
}

/// The commit that a record's header names, whether or not the record is sound.
pub fn claimed_id(record: &[u8]) -> Option<CommitId> {
    Some(take_id(record.get(CHECKED_FROM..)?)?.0)
}

fn take_id(bytes: &[u8]) -> Option<(CommitId, &[u8])> {
    let (id, rest) = bytes.split_first_chunk::<24>()?;
    let number = |position: usize| u64::from_le_bytes(id.as_chunks().0[position]);
    Some((CommitId { epoch: number(0), sequence: number(1), nonce: number(2) }, rest))
}

/// Every sound record of a file, also those after a damaged one.
pub fn scan(pool: PoolId, file: CommitId, contents: &[u8]) -> impl Iterator<Item = Record<'_>> {
    let mut offset = 0;
    std::iter::from_fn(move || {
        while offset < contents.len() as u64 {
            let record = Record::parse(pool, file, contents, offset);
            offset = record.map_or(offset + PAGE, |record| record.end());
            if record.is_some() {
                return record;
            }
        }
        None
    })
}

#[cfg(test)]
mod tests {
    use super::parity::{CHANGE_BYTES, PAGE_BYTES, SUM_BYTES, correct};
    use super::*;

    #[test]
    fn a_record_counts_only_in_its_own_place() {
        let (pool, file) = (PoolId([1; 16]), CommitId { epoch: 2, sequence: 7, nonce: 9 });
        let mut batch = Vec::new();
        push_change(&mut batch, (b"key", Some(b"value")));
        push_change(&mut batch, (b"gone", None));
        let header = Header { id: file, previous: [3; 32], settled: CommitId::default() };
        let (bytes, _) = encode(pool, file, PAGE, &header, &batch);

        let contents = [&bytes[..], &bytes].concat();
        let found: Vec<_> = scan(pool, file, &contents).collect();
        assert_eq!(found.len(), 1);
        assert_eq!((found[0].offset, found[0].header), (PAGE, header));
        let changes = parse_batch(found[0].payload).unwrap();
        assert_eq!(changes, [(&b"key"[..], Some(&b"value"[..])), (b"gone", None)]);
        assert_eq!(scan(PoolId([2; 16]), file, &contents).count(), 0);
        assert_eq!(scan(pool, CommitId { sequence: 8, ..file }, &contents).count(), 0);
    }

    #[test]
    fn any_one_page_is_corrected_and_two_are_not() {
        let (pool, file) = (PoolId([1; 16]), CommitId { epoch: 2, sequence: 7, nonce: 9 });
        let header = Header { id: file, previous: [3; 32], settled: CommitId::default() };
        let full = 17 * PAGE_BYTES - HEADER_BYTES - CHANGE_BYTES - SUM_BYTES - 6;
        for len in [70_000, full, full + 1] {
            let (mut batch, value) = (Vec::new(), (0..len).map(|at| (at % 251) as u8).collect::<Vec<_>>());
            push_change(&mut batch, (b"k", Some(&value)));
            let (sound, _) = encode(pool, file, PAGE, &header, &batch);
            let contents = [&[0; PAGE_BYTES][..], &sound].concat();
            let payload = Record::parse(pool, file, &contents, PAGE).unwrap().payload;
            assert_eq!(parse_batch(payload).unwrap(), [(&b"k"[..], Some(&value[..]))]);
            for (at, spoilt) in
                (0..sound.len()).step_by(PAGE_BYTES).flat_map(|at| [(at, 1), (at, 20), (at, PAGE_BYTES)])
            {
                let mut damaged = sound.clone();
                damaged[at..][..spoilt].fill(0xa5);
                assert!(correct(pool, file, PAGE, &damaged) == Some(sound.clone()), "{spoilt} bytes at {at}");
            }
            let mut damaged = sound.clone();
            damaged[PAGE_BYTES..3 * PAGE_BYTES].fill(0);
            assert!(correct(pool, file, PAGE, &damaged).is_none());
        }
    }
}

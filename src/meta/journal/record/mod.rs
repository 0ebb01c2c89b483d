//! The bytes of journal files. Every disk has the same files, with the same records at the same offsets.

pub mod parity;

use serde::{Deserialize, Serialize};

use crate::disk::{JOURNAL_FOLDER, PAGE, PoolId};
use crate::meta::index::Change;
use crate::meta::key;

const MAGIC: &[u8; 8] = b"STRATJNL";
const CHECKED_FROM: usize = 40;
const HEADER_BYTES: usize = 124;
pub const MAX_FILE_BYTES: u64 = 256 << 20;

pub type Checksum = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CommitId {
    pub epoch: u64,
    /// Counts on across epochs.
    pub sequence: u64,
    /// Random for each epoch: two forks may both reach the same epoch number.
    pub nonce: u64,
}

impl CommitId {
    /// The journal file that this commit opens.
    pub fn file_name(&self) -> String {
        format!("{:08x}-{:012x}-{:016x}", self.epoch, self.sequence, self.nonce)
    }

    pub fn file_path(&self) -> String {
        format!("{JOURNAL_FOLDER}/{}", self.file_name())
    }

    pub fn from_file_name(name: &str) -> Option<Self> {
        let mut numbers = name.split('-').map(|number| u64::from_str_radix(number, 16).ok());
        let id = Self { epoch: numbers.next()??, sequence: numbers.next()??, nonce: numbers.next()?? };
        (id.file_name() == name).then_some(id)
    }
}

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
    /// Header, payload and padding.
    pub bytes: &'a [u8],
}

fn checksum_key(pool: PoolId, file: CommitId, offset: u64) -> [u8; 32] {
    pool.key("journal", &[file.epoch, file.sequence, file.nonce, offset])
}

fn checksum(key: &[u8; 32], record: &[u8]) -> Checksum {
    blake3::keyed_hash(key, &record[CHECKED_FROM..]).into()
}

fn seal(key: &[u8; 32], record: &mut [u8]) -> Checksum {
    let sum = checksum(key, record);
    record[MAGIC.len()..CHECKED_FROM].copy_from_slice(&sum);
    sum
}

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
        let from = contents.get(usize::try_from(offset).ok()?..)?;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalFile {
    pub first: CommitId,
    /// Anything after this many bytes is not part of the journal.
    pub len: u64,
}

/// The payload of a file's first record: all that is needed to find the rest of the journal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opening {
    /// The first commit of each epoch, the oldest first.
    pub epochs: Vec<CommitId>,
    /// The files before this one.
    pub files: Vec<JournalFile>,
    /// The size of the last checkpoint.
    pub live_bytes: u64,
}

/// Encodes as a slice does, but not a byte at a time.
struct Whole<'a>(&'a [u8]);

impl Serialize for Whole<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Adds a change to the payload of a later record.
pub fn push_change(batch: &mut Vec<u8>, (key, value): Change) {
    let change = (Whole(key), value.map(Whole));
    *batch = postcard::to_extend(&change, std::mem::take(batch)).expect("bytes can always be encoded");
}

/// The changes of a batch, in order. Later ones win.
pub fn parse_batch(mut batch: &[u8]) -> Option<Vec<Change<'_>>> {
    let mut changes = Vec::new();
    while !batch.is_empty() {
        let (change, rest): (Change, _) = postcard::take_from_bytes(batch).ok()?;
        if !(1..=1024).contains(&change.0.len()) {
            return None;
        }
        changes.extend((change.0 < key::END).then_some(change));
        batch = rest;
    }
    Some(changes)
}

#[cfg(test)]
mod tests {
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
}

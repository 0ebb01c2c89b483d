//! The fixed start of a record, and the checksum that binds a record to its pool, file and offset.

use crate::disk::PoolId;
use crate::meta::commit_id::CommitId;

pub const MAGIC: &[u8; 8] = b"STRATJNL";
/// The checksum covers a record from here on, which is just past the magic and the checksum itself.
pub const CHECKED_FROM: usize = 40;
pub const HEADER_BYTES: usize = 124;

pub type Checksum = [u8; 32];

pub fn checksum_key(pool: PoolId, file: CommitId, offset: u64) -> [u8; 32] {
    pool.key("journal", &[file.epoch, file.sequence, file.nonce, offset])
}

pub fn checksum(key: &[u8; 32], record: &[u8]) -> Checksum {
    blake3::keyed_hash(key, &record[CHECKED_FROM..]).into()
}

/// Writes a record's checksum into it.
pub fn seal(key: &[u8; 32], record: &mut [u8]) -> Checksum {
    let sum = checksum(key, record);
    record[MAGIC.len()..CHECKED_FROM].copy_from_slice(&sum);
    sum
}

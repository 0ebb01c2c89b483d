//! A page of parity at the end of a long batch, so that one bad sector does not cost all of it.
//!
//! A checkpoint's batch holds the records of thousands of files. The parity is the value of a last
//! change whose key no reader keeps, and it is preceded by a sum that tells which page is wrong.

use super::batch::push_change;
use super::checksum::{CHECKED_FROM, HEADER_BYTES, MAGIC, checksum_key, seal};
use crate::disk::{PAGE, PoolId};
use crate::meta::commit_id::CommitId;
use crate::meta::key;

pub(super) const PAGE_BYTES: usize = PAGE as usize;
/// A batch of at least this many pages has parity.
const LEAST_PAGES: usize = 16;
/// What the parity's change takes before its value: the key with its length, the mark of a value, and
/// two bytes for the value's length.
pub(super) const CHANGE_BYTES: usize = 5;
pub(super) const SUM_BYTES: usize = 32;

type Page = [u8; PAGE_BYTES];
type Sum = [u8; SUM_BYTES];

fn xor(into: &mut [u8], other: &[u8]) {
    into.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other);
}

/// The change that makes room for the parity after a batch of this size, if it is to have one.
pub fn room_after(batch_bytes: usize) -> Vec<u8> {
    let (mut change, used) = (Vec::new(), HEADER_BYTES + batch_bytes + CHANGE_BYTES);
    if batch_bytes >= LEAST_PAGES * PAGE_BYTES {
        let value = vec![0; (used + SUM_BYTES).next_multiple_of(PAGE_BYTES) + PAGE_BYTES - used];
        push_change(&mut change, (key::END, Some(&value)));
    }
    change
}

/// A page's share of the sum. The shares of a sound record cancel out, since the last includes the sum.
fn share(key: &[u8; 32], number: usize, page: &Page, is_last: bool) -> Sum {
    let (hashed, stored) = page.split_at(PAGE_BYTES - if is_last { SUM_BYTES } else { 0 });
    let mut hasher = blake3::Hasher::new_keyed(key);
    hasher
        .update(&(number as u64).to_le_bytes())
        .update(&hashed[if number == 0 { CHECKED_FROM } else { 0 }..]);
    let mut share: Sum = hasher.finalize().into();
    xor(&mut share, stored);
    share
}

fn sum_of(key: &[u8; 32], pages: &[Page]) -> Sum {
    let mut sum = Sum::default();
    for (number, page) in pages.iter().enumerate() {
        xor(&mut sum, &share(key, number, page, number + 1 == pages.len()));
    }
    sum
}

/// Fills in the sum and the parity of a record whose checksum is still zeros.
pub fn fill(key: &[u8; 32], record: &mut [u8]) {
    let Some((parity, pages)) = record.as_chunks_mut::<PAGE_BYTES>().0.split_last_mut() else { return };
    let sum = sum_of(key, pages);
    pages.last_mut().into_iter().for_each(|last| xor(&mut last[PAGE_BYTES - SUM_BYTES..], &sum));
    parity.fill(0);
    pages.iter().for_each(|page| xor(parity, page));
}

/// The record at `offset` as it was written, if it has parity and one page at most is wrong.
pub fn correct(pool: PoolId, file: CommitId, offset: u64, damaged: &[u8]) -> Option<Vec<u8>> {
    let (key, mut record) = (checksum_key(pool, file, offset), damaged.to_vec());
    let (parity, pages) = record.as_chunks_mut::<PAGE_BYTES>().0.split_last_mut()?;
    pages.get(LEAST_PAGES - 1)?;
    pages[0][MAGIC.len()..CHECKED_FROM].fill(0);
    let (mut error, sum, last) = (*parity, sum_of(&key, pages), pages.len() - 1);
    pages.iter().for_each(|page| xor(&mut error, page));
    // If the sum is zero, the pages are right, and the damage is in the parity or the checksum.
    if sum != Sum::default() {
        let explains_the_sum = |(number, page): &(usize, &mut Page)| {
            let (mut corrected, mut change) = (**page, share(&key, *number, page, *number == last));
            xor(&mut corrected, &error);
            xor(&mut change, &share(&key, *number, &corrected, *number == last));
            change == sum
        };
        xor(pages.iter_mut().enumerate().find(explains_the_sum)?.1, &error);
    }
    record[..MAGIC.len()].copy_from_slice(MAGIC);
    fill(&key, &mut record);
    seal(&key, &mut record);
    Some(record)
}

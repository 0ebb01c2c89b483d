//! Sealing records, and telling those that are genuine.
//!
//! A record's checksum needs no key, so it tells a torn or rotten record from a whole one whatever key is at
//! hand. A whole record is *genuine* if it also has the seal that its place calls for. Only somebody who
//! meant to can make one that is not, and it then counts as damage.

use std::borrow::Cow;

use super::record::{self, Checksum, Header, Record, push_change};
use super::sealing::{CODE_BYTES, Sealing};
use crate::crypt::{Salt, Secret, fresh_salt, open_envelope, seal_envelope};
use crate::disk::PoolId;
use crate::meta::commit_id::CommitId;
use crate::meta::index::Change;

/// A sealed batch is one change to this key.
const KEY: &[u8] = &[255, 1];
const BATCH: &str = "batch";

/// The records of one journal file, as a pool with this `sealing` writes and reads them.
#[derive(Clone, Copy)]
pub struct Records<'a> {
    pub pool: PoolId,
    pub file: CommitId,
    pub sealing: Option<&'a Sealing>,
}

/// The envelope of a sealed batch, and the change that holds it, without the parity that may follow.
fn envelope_of<'a>(record: &Record<'a>) -> Option<(&'a [u8], &'a [u8])> {
    let ((key, envelope), rest): (Change, _) = postcard::take_from_bytes(record.payload).ok()?;
    (key == KEY).then_some((envelope?, &record.payload[..record.payload.len() - rest.len()]))
}

pub fn is_sealed_batch(record: &Record) -> bool {
    record.offset > 0 && envelope_of(record).is_some()
}

impl Records<'_> {
    /// What a seal binds a record to: the pool, its place, and its header.
    fn context(self, offset: u64, Header { id, settled, previous }: &Header) -> Vec<u8> {
        let numbers = |id: &CommitId| [id.epoch, id.sequence, id.nonce];
        let numbers = [&numbers(&self.file)[..], &[offset], &numbers(id), &numbers(settled)].concat();
        let numbers = numbers.into_iter().flat_map(u64::to_le_bytes);
        self.pool.0.into_iter().chain(numbers).chain(*previous).collect()
    }

    fn opening_code(self, master: &Secret, header: &Header, fields: &[u8]) -> blake3::Hash {
        master.authenticate("opening", &[&self.context(0, header), fields])
    }

    /// Like [`record::encode`], and seals the payload. An opening must have the fields of this sealing.
    pub fn encode(self, offset: u64, header: &Header, payload: &[u8]) -> (Vec<u8>, Checksum) {
        let mut sealed = Vec::new();
        match self.sealing {
            Some(sealing) if offset == 0 => {
                let fields = &payload[..payload.len().saturating_sub(CODE_BYTES)];
                sealed = [fields, self.opening_code(sealing.master(), header, fields).as_bytes()].concat();
            }
            Some(sealing) if sealing.is_secret() => {
                // An empty batch hides nothing, and without a salt a reader can tell that a lost one was empty.
                let salt = if payload.is_empty() { Salt::default() } else { fresh_salt(sealing.random) };
                let envelope =
                    seal_envelope(sealing.master(), (BATCH, &self.context(offset, header)), &salt, payload);
                push_change(&mut sealed, (KEY, Some(&envelope)));
            }
            _ => return record::encode(self.pool, self.file, offset, header, payload),
        }
        record::encode(self.pool, self.file, offset, header, &sealed)
    }

    /// The checksum that an empty batch had, or would have had, at this place.
    pub fn checksum_of_empty_batch(self, offset: u64, header: &Header) -> Checksum {
        let as_then = self.sealing.and_then(|sealing| sealing.master_of(self.file.epoch));
        let mut sealed = Vec::new();
        if let Some(master) = as_then.filter(|_| !self.may_be_plain()) {
            let envelope =
                seal_envelope(master, (BATCH, &self.context(offset, header)), &Salt::default(), &[]);
            push_change(&mut sealed, (KEY, Some(&envelope)));
        }
        record::encode(self.pool, self.file, offset, header, &sealed).1
    }

    pub(super) fn may_be_plain(self) -> bool {
        self.sealing.is_none_or(|sealing| sealing.may_be_plain(self.file.epoch))
    }

    /// The changes of a record that is not an opening. None unless they are genuine.
    pub fn batch<'a>(self, record: &Record<'a>) -> Option<Cow<'a, [u8]>> {
        let Some((envelope, _)) = envelope_of(record) else {
            return self.may_be_plain().then_some(record.payload.into());
        };
        let (master, context) =
            (self.sealing?.master_of(self.file.epoch)?, self.context(record.offset, &record.header));
        Some(std::mem::take(&mut *open_envelope(master, (BATCH, &context), envelope)?).into())
    }

    /// Whether the record is an opening with the right code.
    pub fn is_sealed_opening(self, record: &Record) -> bool {
        let master = self.sealing.and_then(|sealing| sealing.master_of(self.file.epoch));
        master.zip(record.payload.split_last_chunk::<CODE_BYTES>()).is_some_and(|(master, (fields, code))| {
            record.offset == 0
                && self.opening_code(master, &record.header, fields) == *code
                && self.follows_from(record, record.payload)
        })
    }

    /// No seal covers a record's parity and padding, but they follow from what the seal does cover.
    fn follows_from(self, record: &Record, payload: &[u8]) -> bool {
        record::encode(self.pool, self.file, record.offset, &record.header, payload).1 == record.checksum
    }

    pub fn is_genuine(self, record: &Record) -> bool {
        match envelope_of(record) {
            _ if record.offset == 0 => self.may_be_plain() || self.is_sealed_opening(record),
            Some((_, change)) => self.batch(record).is_some() && self.follows_from(record, change),
            None => self.may_be_plain(),
        }
    }

    /// Every genuine record of the file.
    pub fn scan(self, contents: &[u8]) -> impl Iterator<Item = Record<'_>> {
        record::scan(self.pool, self.file, contents).filter(move |record| self.is_genuine(record))
    }
}

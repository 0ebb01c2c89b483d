//! An encrypted pool's master keys, and how its openings record them.
//!
//! Each change gives a new [`Sealing`], which takes effect with a new epoch. So one master key covers whole
//! epochs, and a record's place tells which key it must have.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::record::Opening;
use crate::crypt::{
    Key, Random, SECRET_BYTES, Secret, SegmentSecret, Slot, fresh_salt, open_envelope, seal_envelope,
};
use crate::disk::PoolId;
use crate::meta::encoding::encode;
use crate::meta::records::{SegmentId, Time};

/// A wrong passphrase is stretched once for each slot, so this bounds the wait.
pub const MAX_SLOTS: usize = 16;
/// An opening ends with a code of this length, which authenticates it.
pub(super) const CODE_BYTES: usize = 32;

const MASTERS: &str = "masters";
const SEGMENT: &str = "segment";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// All that is written is sealed, but what is older may not be.
    Encrypting,
    Encrypted,
    /// Nothing that is written is sealed, and the openings show the master keys to anyone.
    Decrypting,
}

/// An opening's `seal`, up to its code.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Seal {
    stage: Stage,
    /// Nothing from an earlier epoch counts as protected: it was plain, or its keys were shown.
    since_epoch: u64,
    /// Files of earlier epochs have other slots or other keys, and call for a checkpoint.
    changed_epoch: u64,
    /// Each master key behind its first epoch, the newest first. They are in an envelope of the newest,
    /// unless the pool is being decrypted.
    masters: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Sealing {
    pool: PoolId,
    pub(super) random: Random,
    seal: Seal,
    slots: Vec<Slot>,
    /// The newest comes first. The others are kept for good, since the headers of shards need them.
    masters: Vec<(u64, Secret)>,
}

/// Why an opening gave no [`Sealing`].
pub enum Unopened<E> {
    NoKey(E),
    WrongKey,
    /// It is not as any release writes it.
    Forged,
}

/// The stage that an opening claims. None if it is not sealed.
pub fn claimed_stage(opening: &Opening) -> Option<Stage> {
    postcard::from_bytes(&opening.seal).ok()
}

fn parse_masters(bytes: &[u8]) -> Option<Vec<(u64, Secret)>> {
    let parse = |entry: &[u8]| {
        let (epoch, secret) = entry.split_first_chunk()?;
        Some((u64::from_le_bytes(*epoch), Secret::from_bytes(secret)?))
    };
    bytes
        .chunks(size_of::<u64>() + SECRET_BYTES)
        .map(parse)
        .collect::<Option<Vec<_>>>()
        .filter(|all| !all.is_empty())
}

impl Sealing {
    /// For a pool that is to be encrypted from this epoch on. `earlier` is that of an unfinished decryption.
    pub fn begin(pool: PoolId, epoch: u64, key: &Key, earlier: Option<&Self>, random: Random) -> Self {
        let mut masters = vec![(epoch, Secret::new(random))];
        masters.extend(earlier.iter().flat_map(|earlier| earlier.masters.clone()));
        let seal =
            Seal { stage: Stage::Encrypting, since_epoch: epoch, changed_epoch: epoch, masters: Vec::new() };
        Self { pool, random, seal, slots: Vec::new(), masters }.with_key(epoch, key)
    }

    /// Finds the master keys in an opening. That does not yet show the rest of the opening to be genuine.
    pub fn unlock<E>(
        pool: PoolId,
        opening: &Opening,
        key: impl FnOnce() -> Result<Arc<Key>, E>,
        random: Random,
    ) -> Result<Self, Unopened<E>> {
        let seal: Seal = postcard::from_bytes(&opening.seal).map_err(|_| Unopened::Forged)?;
        let slots = opening.slots.iter().take(MAX_SLOTS).map(|slot| postcard::from_bytes(slot));
        let slots = slots.collect::<Result<Vec<Slot>, _>>().map_err(|_| Unopened::Forged)?;
        let masters = if seal.stage == Stage::Decrypting {
            parse_masters(&seal.masters)
        } else {
            let key = key().map_err(Unopened::NoKey)?;
            let master = slots.iter().find_map(|slot| slot.open(&key, &pool.0)).ok_or(Unopened::WrongKey)?;
            open_envelope(&master, (MASTERS, &pool.0), &seal.masters)
                .and_then(|masters| parse_masters(&masters))
                // Otherwise a master key that has been replaced could bring in one that nobody knows to refuse.
                .filter(|masters| masters[0].1.bytes() == master.bytes())
        };
        Ok(Self { pool, random, seal, slots, masters: masters.ok_or(Unopened::Forged)? })
    }

    /// An opening's `slots` and `seal`. The seal's code is zeros, until the opening has its place.
    pub fn opening_fields(&self) -> (Vec<Vec<u8>>, Vec<u8>) {
        (self.slots.iter().map(encode).collect(), [&encode(&self.seal)[..], &[0; CODE_BYTES]].concat())
    }

    fn changed_in(mut self, epoch: u64) -> Self {
        let mut masters = Zeroizing::new(Vec::with_capacity(self.masters.len() * (8 + SECRET_BYTES)));
        for (first_epoch, master) in &self.masters {
            masters.extend_from_slice(&first_epoch.to_le_bytes());
            masters.extend_from_slice(master.bytes());
        }
        self.seal.changed_epoch = epoch;
        self.seal.masters = match self.is_secret() {
            true => seal_envelope(self.master(), (MASTERS, &self.pool.0), &fresh_salt(self.random), &masters),
            false => masters.to_vec(),
        };
        self
    }

    pub fn with_stage(mut self, epoch: u64, stage: Stage) -> Self {
        self.seal.stage = stage;
        self.slots.retain(|_| stage != Stage::Decrypting);
        self.changed_in(epoch)
    }

    pub fn with_key(mut self, epoch: u64, key: &Key) -> Self {
        let number = self.slots.iter().map(|slot| slot.number.saturating_add(1)).max().unwrap_or(1);
        let added = Time::now().seconds.try_into().unwrap_or(0);
        self.slots.push(Slot::new((number, added), key, self.master(), &self.pool.0, self.random));
        self.changed_in(epoch)
    }

    pub fn without_key(mut self, epoch: u64, number: u32) -> Self {
        self.slots.retain(|slot| slot.number != number);
        self.changed_in(epoch)
    }

    /// Makes a new master key. Only the slots of these `keys` stay, since no other can be wrapped anew.
    pub fn rotated(mut self, epoch: u64, keys: &[Arc<Key>]) -> Self {
        let (master, context) = (Secret::new(self.random), &self.pool.0);
        let rewrap = |slot: &Slot| {
            let key = keys.iter().find(|key| slot.open(key, context).is_some())?;
            Some(Slot::new((slot.number, slot.added), key, &master, context, self.random))
        };
        self.slots = self.slots.iter().filter_map(rewrap).collect();
        self.masters.insert(0, (epoch, master));
        self.changed_in(epoch)
    }

    pub fn stage(&self) -> Stage {
        self.seal.stage
    }

    /// Whether what is written now is sealed.
    pub fn is_secret(&self) -> bool {
        self.seal.stage != Stage::Decrypting
    }

    pub fn changed_epoch(&self) -> u64 {
        self.seal.changed_epoch
    }

    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// The number of the slot that this key opens.
    pub fn number_of(&self, key: &Key) -> Option<u32> {
        self.slots.iter().find(|slot| slot.open(key, &self.pool.0).is_some()).map(|slot| slot.number)
    }

    pub(super) fn master(&self) -> &Secret {
        &self.masters[0].1
    }

    pub(super) fn master_of(&self, epoch: u64) -> Option<&Secret> {
        self.masters.iter().find(|(first_epoch, _)| *first_epoch <= epoch).map(|(_, master)| master)
    }

    /// Whether another master key had taken the place of this one by that epoch.
    pub(super) fn had_replaced(&self, master: &Secret, epoch: u64) -> bool {
        let mut replaced = self.masters.iter().skip_while(|(first_epoch, _)| *first_epoch > epoch).skip(1);
        replaced.any(|(_, old)| old.bytes() == master.bytes())
    }

    /// Whether something that was written in this epoch is believed without a seal.
    pub fn may_be_plain(&self, epoch: u64) -> bool {
        !self.is_secret() || self.seal.stage == Stage::Encrypting && epoch < self.seal.since_epoch
    }

    pub fn index_key(&self) -> Option<Secret> {
        self.is_secret().then(|| self.master().derive("index", &[]))
    }

    /// Whether a segment must be written anew before the pool has reached the end of its stage.
    pub fn must_convert(&self, id: SegmentId, secret: &SegmentSecret) -> bool {
        // A segment of epoch 0 stands for bytes that are lost, and has no shards.
        let (epoch, is_plain) = (id >> 32, secret.is_empty());
        epoch > 0 && if self.is_secret() { is_plain || epoch < self.seal.since_epoch } else { !is_plain }
    }

    /// The secret of a new segment, which is empty if the pool is being decrypted. `facts` are what a
    /// shard's header must say of that segment: its number, salt, size of cells and number of rows.
    pub fn new_segment_secret(&self, facts: [u64; 4]) -> SegmentSecret {
        if !self.is_secret() {
            return SegmentSecret::default();
        }
        let (secret, salt) = (Secret::new(self.random), fresh_salt(self.random));
        let envelope =
            seal_envelope(self.master(), (SEGMENT, &self.context_of(facts)), &salt, secret.bytes());
        SegmentSecret::new(&secret, &envelope)
    }

    /// The secret of a segment whose record is lost, from the envelope in one of its shards' headers.
    pub fn recover_segment_secret(&self, facts: [u64; 4], envelope: &[u8]) -> Option<SegmentSecret> {
        if envelope.is_empty() {
            return self.may_be_plain(facts[0] >> 32).then(SegmentSecret::default);
        }
        let is_trusted = |epoch: u64| epoch >= self.seal.since_epoch || self.may_be_plain(epoch);
        let mut masters = self.masters.iter().filter(|(first_epoch, _)| is_trusted(*first_epoch));
        let secret = masters
            .find_map(|(_, master)| open_envelope(master, (SEGMENT, &self.context_of(facts)), envelope));
        Some(SegmentSecret::new(&Secret::from_bytes(&secret?)?, envelope))
    }

    fn context_of(&self, facts: [u64; 4]) -> Vec<u8> {
        [&self.pool.0[..], facts.map(u64::to_le_bytes).as_flattened()].concat()
    }
}

//! The reader's part for "Encryption" in `docs/format.md`. It too uses nothing of the product.

use aes::Aes256;
use aes::cipher::BlockCipherEncrypt;
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

use crate::reader::Fields;

type Key = [u8; 32];

pub fn derive(key: &Key, purpose: &str, input: &[u8]) -> Key {
    blake3::keyed_hash(key, &[purpose.as_bytes(), &[0], input].concat()).into()
}

fn open_envelope(key: &Key, purpose: &str, context: &[u8], envelope: &[u8]) -> Option<Vec<u8>> {
    let (salt, rest) = envelope.split_at(32);
    let (sealed, tag) = rest.split_last_chunk::<16>()?;
    let (cipher, mut bytes) =
        (Aes256Gcm::new(&derive(key, purpose, &[salt, context].concat()).into()), sealed.to_vec());
    cipher.decrypt_inout_detached(&[0; 12].into(), &[], bytes.as_mut_slice().into(), tag.into()).ok()?;
    Some(bytes)
}

pub fn decrypt_segment(secret: &Key, bytes: &mut [u8]) {
    let cipher = Aes256::new(&derive(secret, "stream", &[]).into());
    for (counter, bytes) in (0u128..).zip(bytes.chunks_mut(16)) {
        let mut keystream = counter.to_be_bytes().into();
        cipher.encrypt_block(&mut keystream);
        bytes.iter_mut().zip(keystream).for_each(|(byte, mask)| *byte ^= mask);
    }
}

/// The list of master keys of a pool that is wholly encrypted.
pub struct Masters(Vec<u8>);

impl Masters {
    pub fn unlock(key: &Key, pool: &[u8], slots: &[&[u8]], seal: &[u8]) -> Self {
        let open = |slot: &&[u8]| {
            let mut slot = Fields(slot);
            slot.ints::<2>();
            slot.optional(Fields::ints::<3>);
            open_envelope(&derive(key, "slot", slot.take(32)), "master", pool, slot.bytes())
        };
        let (newest, mut seal) = (slots.iter().find_map(open).unwrap().try_into().unwrap(), Fields(seal));
        assert_eq!(seal.ints::<3>()[0], 1, "the stage");
        Self(open_envelope(&newest, "masters", pool, seal.bytes()).unwrap())
    }

    fn of(&self, epoch: u64) -> &Key {
        let mut entries = self.0.chunks(40).map(|entry| entry.split_first_chunk().unwrap());
        entries.find(|(first, _)| u64::from_le_bytes(**first) <= epoch).unwrap().1.try_into().unwrap()
    }

    pub fn verify_opening(&self, epoch: u64, context: &[u8], payload: &[u8]) {
        let (fields, code) = payload.split_last_chunk().unwrap();
        assert_eq!(derive(self.of(epoch), "opening", &[context, fields].concat()), *code);
    }

    pub fn open_batch(&self, epoch: u64, context: &[u8], payload: &[u8]) -> Vec<u8> {
        let mut change = Fields(payload);
        assert_eq!(change.bytes(), [255, 1]);
        open_envelope(self.of(epoch), "batch", context, change.optional(Fields::bytes).unwrap()).unwrap()
    }
}

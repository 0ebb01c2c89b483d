//! The three ways in which bytes are encrypted: as a stream, in an envelope, and as a block.

use aes::Aes256;
use aes::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use zeroize::Zeroizing;

use super::secret::{Random, Secret};

type Aes256Ctr = ctr::Ctr128BE<Aes256>;
type Tag = [u8; 16];
pub type Salt = [u8; 32];

pub const ENVELOPE_OVERHEAD_BYTES: usize = size_of::<Salt>() + size_of::<Tag>();

fn counter_mode(key: &Secret, first_counter: &[u8; 16], offset: u64, bytes: &mut [u8]) {
    let mut cipher = Aes256Ctr::new(key.bytes().into(), first_counter.into());
    cipher.seek(offset);
    cipher.apply_keystream(bytes);
}

/// AES-256-CTR over a run of bytes that can be read anywhere. It authenticates nothing.
pub struct Stream(Secret);

impl Stream {
    /// No other stream may have this secret, and no offset of this one may be given two contents.
    pub fn new(secret: &Secret) -> Self {
        Self(secret.derive("stream", &[]))
    }

    /// Encrypts or decrypts the bytes that lie at `offset`.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        counter_mode(&self.0, &[0; 16], offset, bytes);
    }
}

/// The nonce is always zero, so a key must serve one message only.
fn gcm_encrypt(key: &Secret, bytes: &mut [u8]) -> Tag {
    let tag = Aes256Gcm::new(key.bytes().into()).encrypt_inout_detached(&[0; 12].into(), &[], bytes.into());
    tag.expect("no message comes near 64 GiB").into()
}

fn gcm_decrypt(key: &Secret, bytes: &mut [u8], tag: &Tag) -> bool {
    let cipher = Aes256Gcm::new(key.bytes().into());
    cipher.decrypt_inout_detached(&[0; 12].into(), &[], bytes.into(), tag.into()).is_ok()
}

/// What an envelope is for, and where it belongs. It opens only with the same two.
pub type Binding<'a> = (&'a str, &'a [u8]);

/// The salt, and then AES-256-GCM of `plain` under a key that only this salt and this binding give.
pub fn seal_envelope(key: &Secret, (purpose, context): Binding, salt: &Salt, plain: &[u8]) -> Vec<u8> {
    let mut envelope = Vec::with_capacity(plain.len() + ENVELOPE_OVERHEAD_BYTES);
    envelope.extend_from_slice(salt);
    envelope.extend_from_slice(plain);
    let tag = gcm_encrypt(&key.derive(purpose, &[salt, context]), &mut envelope[salt.len()..]);
    envelope.extend_from_slice(&tag);
    envelope
}

pub fn open_envelope(
    key: &Secret,
    (purpose, context): Binding,
    envelope: &[u8],
) -> Option<Zeroizing<Vec<u8>>> {
    let (salt, rest): (&Salt, _) = envelope.split_first_chunk()?;
    let (sealed, tag) = rest.split_last_chunk()?;
    let mut plain = Zeroizing::new(sealed.to_vec());
    gcm_decrypt(&key.derive(purpose, &[salt, context]), &mut plain, tag).then_some(plain)
}

pub fn fresh_salt(random: Random) -> Salt {
    let mut salt = Salt::default();
    random(&mut salt);
    salt
}

/// Encrypts blocks that are overwritten, and that have no room for a salt. This is the SIV construction: a
/// block's tag is a keyed hash of its place and its contents, and is also its first counter.
pub struct BlockKey {
    of_tags: Secret,
    of_cipher: Secret,
}

impl BlockKey {
    pub fn new(secret: &Secret) -> Self {
        Self { of_tags: secret.derive("block tags", &[]), of_cipher: secret.derive("block cipher", &[]) }
    }

    fn tag(&self, place: u64, plain: &[u8]) -> Tag {
        self.of_tags.authenticate("block", &[&place.to_le_bytes(), plain]).as_bytes().as_chunks().0[0]
    }

    pub fn seal(&self, place: u64, bytes: &mut [u8]) -> Tag {
        let tag = self.tag(place, bytes);
        counter_mode(&self.of_cipher, &tag, 0, bytes);
        tag
    }

    /// Tells whether the block is the one that was sealed. If not, `bytes` are left as noise.
    #[must_use]
    pub fn open(&self, place: u64, tag: &Tag, bytes: &mut [u8]) -> bool {
        counter_mode(&self.of_cipher, tag, 0, bytes);
        // As one number, so that the time does not tell how many bytes agree.
        u128::from_ne_bytes(self.tag(place, bytes)) ^ u128::from_ne_bytes(*tag) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::super::secret::system_random;
    use super::super::secret::tests::hex;
    use super::*;

    /// NIST SP 800-38A, F.5.5.
    #[test]
    fn counter_mode_gives_the_published_text_from_any_offset() {
        let key = hex("603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4");
        let (key, counter) = (Secret::from_bytes(&key).unwrap(), std::array::from_fn(|at| 0xf0 + at as u8));
        let plain = hex("6bc1bee22e409f96e93d7e117393172aae2d8a571e03ac9c9eb76fac45af8e51\
                         30c81c46a35ce411e5fbc1191a0a52eff69f2445df4f9b17ad2b417be66c3710");
        let sealed = hex("601ec313775789a5b7a7f504bbf3d228f443e3ca4d62b59aca84e990cacaf5c5\
                          2b0930daa23de94ce87017ba2d84988ddfc9c58db67aada613c2dd08457941a6");
        for offset in 0..plain.len() {
            let mut bytes = plain[offset..].to_vec();
            counter_mode(&key, &counter, offset as u64, &mut bytes);
            assert_eq!(bytes, sealed[offset..]);
        }
    }

    /// Test cases 13 and 14 of McGrew and Viega, "The Galois/Counter Mode of Operation".
    #[test]
    fn gcm_gives_the_published_texts_and_tags() {
        let key = Secret::from_bytes(&[0; 32]).unwrap();
        for (sealed, tag) in [
            ("", "530f8afbc74536b9a963b4f1c4cb738b"),
            ("cea7403d4d606b6e074ec5d3baf39d18", "d0d1c8a799996bf0265b98b5d48ab919"),
        ] {
            let mut bytes = vec![0; sealed.len() / 2];
            let found = gcm_encrypt(&key, &mut bytes);
            assert_eq!((&bytes, &found[..]), (&hex(sealed), &hex(tag)[..]));
            assert!(gcm_decrypt(&key, &mut bytes, &found) && bytes.iter().all(|byte| *byte == 0));
        }
    }

    #[test]
    fn an_envelope_opens_only_whole_and_where_it_belongs() {
        let (key, binding) = (Secret::new(system_random), ("a", &b"here"[..]));
        let [envelope, again] =
            [(); 2].map(|()| seal_envelope(&key, binding, &fresh_salt(system_random), b"text"));
        assert_eq!(open_envelope(&key, binding, &envelope).unwrap()[..], *b"text");
        assert_ne!(envelope[32..], again[32..]);
        assert!(open_envelope(&key, ("b", b"here"), &envelope).is_none());
        assert!(open_envelope(&key, ("a", b"there"), &envelope).is_none());
        assert!(open_envelope(&Secret::new(system_random), binding, &envelope).is_none());
        for at in 0..envelope.len() {
            let mut flipped = envelope.clone();
            flipped[at] ^= 1;
            assert!(open_envelope(&key, binding, &flipped).is_none());
            assert!(open_envelope(&key, binding, &envelope[..at]).is_none());
        }
    }

    #[test]
    fn blocks_that_differ_in_place_or_in_one_bit_share_no_keystream() {
        let key = BlockKey::new(&Secret::new(system_random));
        let sealed = |place, last| {
            let mut bytes = [&[0; 63][..], &[last]].concat();
            (key.seal(place, &mut bytes), bytes)
        };
        let (tag, bytes) = sealed(1, 0);
        assert!(bytes[..16] != sealed(2, 0).1[..16] && bytes[..16] != sealed(1, 1).1[..16]);
        assert!(key.open(1, &tag, &mut bytes.clone()) && !key.open(2, &tag, &mut bytes.clone()));
        assert!(!key.open(1, &tag, &mut sealed(1, 1).1));
    }
}

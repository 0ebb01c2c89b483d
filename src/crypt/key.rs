//! What a user holds: a random key of 64 hex digits, or any other bytes as a passphrase.
//!
//! Only the bytes count, so a passphrase can be kept in a file, and a random key can be typed.

use std::fmt;
use std::io::{self, Read};

use argon2::{Algorithm, Argon2, Params, Version};
use parking_lot::Mutex;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::cipher::Salt;
use super::secret::{SECRET_BYTES, Secret, system_random};

pub const MAX_KEY_BYTES: usize = 64 << 10;
/// A passphrase that is shorter than this is warned of.
const SHORT_BYTES: usize = 12;

/// What Argon2id spends on a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Cost {
    /// The second recommendation of RFC 9106, since a storage box may not have the 2 GiB of the first.
    const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// None for a cost that Argon2id does not allow, or that only a forged slot would ask for.
    fn parameters(self) -> Option<Params> {
        let is_bearable = self.memory_kib <= 1 << 20 && self.passes <= 16 && self.lanes <= 16;
        is_bearable.then(|| Params::new(self.memory_kib, self.passes, self.lanes, Some(SECRET_BYTES)).ok())?
    }
}

fn stretch(parameters: Params, passphrase: &[u8], salt: &[u8]) -> Option<Secret> {
    let mut memory = Zeroizing::new(vec![argon2::Block::default(); parameters.block_count()]);
    let (argon2, mut is_done) = (Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters), false);
    let secret = Secret::filled_by(&mut |into| {
        is_done = argon2.hash_password_into_with_memory(passphrase, salt, into, &mut memory[..]).is_ok();
    });
    is_done.then_some(secret)
}

pub struct Key {
    bytes: Zeroizing<Vec<u8>>,
    /// Every disk has the same slots, and each is worth stretching the passphrase for only once.
    stretched: Mutex<Vec<(Cost, Salt, Secret)>>,
}

/// Text in UTF-16, if the bytes begin with its mark.
fn from_utf16(saved: &[u8]) -> Option<Zeroizing<String>> {
    let ([mark, pairs @ ..], []) = saved.as_chunks::<2>() else { return None };
    let unit = match mark {
        [0xff, 0xfe] => u16::from_le_bytes,
        [0xfe, 0xff] => u16::from_be_bytes,
        _ => return None,
    };
    let mut text = Zeroizing::new(String::with_capacity(3 * pairs.len()));
    for character in char::decode_utf16(pairs.iter().map(|pair| unit(*pair))) {
        text.push(character.ok()?);
    }
    Some(text)
}

impl Key {
    /// Text counts without a byte order mark and without white space around it, since editors add and drop
    /// those. From here on, this process leaves no core dump.
    pub fn new(saved: &[u8]) -> io::Result<Self> {
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
        let converted = from_utf16(saved);
        let text = converted.as_ref().map(|text| text.as_str()).or(str::from_utf8(saved).ok());
        let is_blank = |character: char| character == '\u{feff}' || character.is_ascii_whitespace();
        let bytes = text.map_or(saved, |text| text.trim_matches(is_blank).as_bytes());
        match bytes.len() {
            0 => Err(io::Error::other("it is empty")),
            _ if saved.len() > MAX_KEY_BYTES => Err(io::Error::other("it is longer than 64 KiB")),
            _ => Ok(Self { bytes: bytes.to_vec().into(), stretched: Mutex::default() }),
        }
    }

    pub fn read(source: &mut dyn Read) -> io::Result<Self> {
        set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
        // The buffer never grows, which would leave copies of it that are not wiped.
        let (mut saved, mut len) = (Zeroizing::new(vec![0; MAX_KEY_BYTES + 1]), 0);
        loop {
            match source.read(&mut saved[len..]) {
                Ok(0) => return Self::new(&saved[..len]),
                Ok(more) => len += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub fn generate() -> io::Result<Self> {
        let secret = Secret::new(system_random);
        let mut digits = Zeroizing::new(Vec::with_capacity(2 * SECRET_BYTES));
        let nibbles = secret.bytes().iter().flat_map(|byte| [byte >> 4, byte & 15]);
        digits.extend(nibbles.map(|nibble| b"0123456789abcdef"[usize::from(nibble)]));
        Self::new(&digits)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn as_random(&self) -> Option<Secret> {
        Secret::from_bytes(Zeroizing::new(blake3::Hash::from_hex(self.bytes()).ok()?).as_bytes())
    }

    pub fn is_short(&self) -> bool {
        self.bytes.len() < SHORT_BYTES
    }

    /// What a new slot for this key records. A random key needs no stretching.
    pub(super) fn cost(&self) -> Option<Cost> {
        self.as_random().is_none().then_some(Cost::USUAL)
    }

    /// The secret that wraps the master key in a slot. None if the slot is for the other kind of key.
    pub(super) fn wrapper(&self, cost: Option<Cost>, salt: &Salt) -> Option<Secret> {
        let cost = match (self.as_random(), cost) {
            (Some(secret), None) => return Some(secret.derive("slot", &[salt])),
            (None, Some(cost)) => cost,
            _ => return None,
        };
        let mut stretched = self.stretched.lock();
        if let Some((.., known)) = stretched.iter().find(|known| (known.0, &known.1) == (cost, salt)) {
            return Some(known.clone());
        }
        stretch(cost.parameters()?, &self.bytes, salt)
            .inspect(|new| stretched.push((cost, *salt, new.clone())))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Key")
    }
}

#[cfg(test)]
mod tests {
    use super::super::secret::tests::hex;
    use super::*;

    /// From `src/test.c` of the reference implementation of Argon2.
    #[test]
    fn stretching_gives_the_published_hashes() {
        for (lanes, expected) in [
            (1, "9dfeb910e80bad0311fee20f9c0e2b12c17987b4cac90c2ef54d5b3021c68bfe"),
            (2, "6d093c501fd5999645e0ea3bf620d7b8be7fd2db59c20d9fff9539da2bf57037"),
        ] {
            let parameters = Cost { memory_kib: 256, passes: 2, lanes }.parameters().unwrap();
            assert_eq!(stretch(parameters, b"password", b"somesalt").unwrap().bytes()[..], hex(expected));
        }
    }

    #[test]
    fn a_slot_cannot_ask_for_any_amount_of_memory_or_time() {
        let most = u32::MAX;
        for (memory_kib, passes, lanes) in [(most, 1, 1), (64, most, 1), (64, 1, most), (0, 0, 0)] {
            assert!(Cost { memory_kib, passes, lanes }.parameters().is_none());
        }
    }

    #[test]
    fn a_key_is_the_same_however_an_editor_saved_it() {
        let key = Key::generate().unwrap();
        let text = str::from_utf8(key.bytes()).unwrap();
        let wide =
            |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}\r\n").encode_utf16().flat_map(unit).collect();
        let texts = [format!("{text}\n"), format!("\u{feff} {text}\r\n\r\n"), text.to_uppercase()];
        for saved in
            texts.map(String::into_bytes).into_iter().chain([wide(u16::to_le_bytes), wide(u16::to_be_bytes)])
        {
            let read = Key::read(&mut &saved[..]).unwrap();
            assert_eq!(read.as_random().unwrap().bytes(), key.as_random().unwrap().bytes());
        }
        assert_eq!(Key::new(b" \xff\n").unwrap().bytes(), b" \xff\n");
        assert!(Key::new(b" \n").is_err() && Key::read(&mut io::repeat(7)).is_err());
    }
}

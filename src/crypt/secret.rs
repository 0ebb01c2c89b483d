//! 256 secret bits, where they come from, and how others are derived from them.

use std::fmt;

use rustix::rand::{GetRandomFlags, getrandom};
use zeroize::{Zeroize, Zeroizing};

pub const SECRET_BYTES: usize = 32;

/// Fills a buffer with random bytes. Only a simulation uses another source than [`system_random`].
pub type Random = fn(&mut [u8]);

/// Asks the kernel each time. A generator in this process would repeat itself in a clone of the machine.
pub fn system_random(mut bytes: &mut [u8]) {
    while !bytes.is_empty() {
        let filled = rustix::io::retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()));
        bytes = &mut bytes[filled.expect("Linux has had getrandom since 3.17")..];
    }
}

/// The bytes are boxed, so that moving a secret leaves no copy behind.
#[derive(Clone)]
pub struct Secret(Box<[u8; SECRET_BYTES]>);

impl Secret {
    pub(super) fn filled_by(fill: &mut dyn FnMut(&mut [u8])) -> Self {
        let mut secret = Self(Box::default());
        fill(&mut secret.0[..]);
        secret
    }

    pub fn new(mut random: Random) -> Self {
        Self::filled_by(&mut random)
    }

    /// None unless there are just [`SECRET_BYTES`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (bytes.len() == SECRET_BYTES).then(|| Self::filled_by(&mut |into| into.copy_from_slice(bytes)))
    }

    pub fn bytes(&self) -> &[u8; SECRET_BYTES] {
        &self.0
    }

    fn hasher(&self, purpose: &str, parts: &[&[u8]]) -> Zeroizing<blake3::Hasher> {
        let mut hasher = Zeroizing::new(blake3::Hasher::new_keyed(&self.0));
        hasher.update(purpose.as_bytes()).update(&[0]);
        parts.iter().for_each(|part| _ = hasher.update(part));
        hasher
    }

    /// For one purpose, every part but the last must always have the same length.
    pub fn derive(&self, purpose: &str, parts: &[&[u8]]) -> Self {
        let mut output = Zeroizing::new(self.hasher(purpose, parts).finalize_xof());
        Self::filled_by(&mut |into| output.fill(into))
    }

    /// What [`Secret::derive`] gives, as a code that may be shown. Two of them are compared in constant time.
    pub fn authenticate(&self, purpose: &str, parts: &[&[u8]]) -> blake3::Hash {
        self.hasher(purpose, parts).finalize()
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Secret")
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn hex(digits: &str) -> Vec<u8> {
        (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
    }

    /// From `test_vectors.json` of BLAKE3. Its inputs count up from zero, which is what no purpose and then
    /// these parts come to.
    #[test]
    fn deriving_gives_the_published_keyed_hashes() {
        let secret = Secret::from_bytes(b"whats the Elvish word for friend").unwrap();
        let vectors: [(&[&[u8]], _); 2] = [
            (&[], "6d7878dfff2f485635d39013278ae14f1454b8c0a3a2d34bc1ab38228a80c95b"),
            (&[&[1], &[2]], "39e67b76b5a007d4921969779fe666da67b5213b096084ab674742f0d5ec62b9"),
        ];
        for (parts, expected) in vectors {
            assert_eq!(secret.derive("", parts).bytes()[..], hex(expected));
            assert_eq!(secret.authenticate("", parts).as_bytes()[..], hex(expected));
        }
    }
}

//! The word with which a receiver tells a sender where to go on.

use crate::fs::Position;

/// A snapshot's identity, and that of its base.
pub type Identities = ([u8; 16], Option<[u8; 16]>);

/// It ends with a checksum, so that a token that was mistyped, or is for another stream, is noticed.
pub fn token((snapshot, base): Identities, Position { ino, offset }: Position) -> String {
    let place = format!("{ino:x}-{offset:x}");
    let sum = blake3::hash(&[&snapshot, &base.unwrap_or_default(), place.as_bytes()].concat());
    format!("{place}-{}", &sum.to_hex()[..8])
}

pub fn parse_token(stream: Identities, text: &str) -> Option<Position> {
    let text = text.trim().to_ascii_lowercase();
    let mut numbers = text.split('-').map(|digits| u64::from_str_radix(digits, 16).ok());
    let position = Position { ino: numbers.next()??, offset: numbers.next()?? };
    (token(stream, position) == text).then_some(position)
}

//! The list of entries that ends a finished file of the cache, so that a later mount can use the file.

use std::io::{self, ErrorKind};

use super::index::Place;
use crate::disk::backend::Backend;
use crate::disk::frame;

/// For a file of plain bytes, and for one of encrypted bytes.
const MAGICS: [&[u8; 8]; 2] = [b"STRATCCH", b"STRATCCE"];
const ENTRY_BYTES: usize = 12;
const LENGTH_BYTES: usize = 4;
/// A file is finished once it has this many entries, however small they are.
pub const MAX_ENTRIES: usize = 8192;
const MAX_LIST_BYTES: u64 = (MAGICS[0].len() + frame::HASH_BYTES + MAX_ENTRIES * ENTRY_BYTES) as u64;

/// Each entry's name and place.
pub type Contents = Vec<(u64, Place)>;

pub fn encode(contents: &Contents, is_encrypted: bool) -> Vec<u8> {
    let entry = |(name, place): &(u64, Place)| name.to_le_bytes().into_iter().chain(place.0.to_le_bytes());
    let mut bytes =
        frame::wrap(MAGICS[usize::from(is_encrypted)], &contents.iter().flat_map(entry).collect::<Vec<_>>());
    bytes.extend((bytes.len() as u32).to_le_bytes());
    bytes
}

/// The file's size and contents. This fails on a file that was never finished, or is of the other kind.
pub fn read(backend: &dyn Backend, file: &str, is_encrypted: bool) -> io::Result<(u64, Contents)> {
    let (size, mut length) = (backend.size(file)?, [0; LENGTH_BYTES]);
    let end = size.checked_sub(LENGTH_BYTES as u64).ok_or(ErrorKind::InvalidData)?;
    backend.read(file, end, &mut length)?;
    let length = u64::from(u32::from_le_bytes(length));
    let start = end.checked_sub(length).filter(|_| length <= MAX_LIST_BYTES).ok_or(ErrorKind::InvalidData)?;
    let mut list = vec![0; length as usize];
    backend.read(file, start, &mut list)?;
    let entries = frame::body(MAGICS[usize::from(is_encrypted)], &list)
        .ok_or(ErrorKind::InvalidData)?
        .as_chunks::<ENTRY_BYTES>()
        .0;
    let entry = |&[ref name @ .., a, b, c, d]: &[u8; ENTRY_BYTES]| {
        (u64::from_le_bytes(*name), Place(u32::from_le_bytes([a, b, c, d])))
    };
    Ok((size, entries.iter().map(entry).collect()))
}

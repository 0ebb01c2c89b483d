//! Small records that vouch for themselves: a magic, the body's hash, and the body.

pub const HASH_BYTES: usize = blake3::OUT_LEN;

pub fn wrap(magic: &[u8], body: &[u8]) -> Vec<u8> {
    [magic, blake3::hash(body).as_bytes(), body].concat()
}

/// The body of a wrapped record, unless its magic or its hash is wrong.
pub fn body<'a>(magic: &[u8], bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (hash, body) = bytes.strip_prefix(magic)?.split_first_chunk::<HASH_BYTES>()?;
    (blake3::hash(body) == *hash).then_some(body)
}

//! The checksums of a block.
//!
//! A block is its payload, a *content tag* and a *place tag*. The content tag of a data block is a
//! checksum of the payload, and is erasure-coded with it: decoding a lost block also recovers the
//! checksum to test it against, from the same few disks. The place tag covers both, and binds them
//! to a shard and an offset.

use super::geometry::{Band, STORED_BLOCK_BYTES, Stripe, TRAILER_BYTES};
use crate::meta::records::Shard;

pub(super) const TAG_BYTES: usize = TRAILER_BYTES / 2;
type Tag = [u8; TAG_BYTES];

/// The key of one segment's tags, so that no block of another segment or pool can pass for its own.
#[derive(Clone, Copy)]
pub struct SegmentKey(pub [u8; 32]);

pub fn payload(block: &[u8]) -> &[u8] {
    &block[..block.len() - TRAILER_BYTES]
}

/// The part that the code covers: payload and content tag.
pub fn coded(block: &[u8]) -> &[u8] {
    &block[..block.len() - TAG_BYTES]
}

pub(super) fn coded_mut(block: &mut [u8]) -> &mut [u8] {
    let len = block.len() - TAG_BYTES;
    &mut block[..len]
}

impl SegmentKey {
    pub(super) fn digest(&self, block: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.0, payload(block))
    }

    fn tag(&self, digest: &blake3::Hash, numbers: [u64; 3], content_tag: &[u8]) -> Tag {
        let mut input = [0; 72];
        input[..32].copy_from_slice(digest.as_bytes());
        input[32..56].copy_from_slice(numbers.map(u64::to_le_bytes).as_flattened());
        input[56..56 + content_tag.len()].copy_from_slice(content_tag);
        blake3::keyed_hash(&self.0, &input[..56 + content_tag.len()]).as_bytes().as_chunks().0[0]
    }

    pub(super) fn content_tag(
        &self,
        digest: &blake3::Hash,
        stripe: &Stripe,
        row: usize,
        block: usize,
    ) -> Tag {
        self.tag(digest, [stripe.start, row as u64, block as u64], &[])
    }

    fn place_tag(&self, digest: &blake3::Hash, block: &[u8], shard: &Shard, offset: u64) -> Tag {
        self.tag(digest, [shard.node.into(), shard.generation, offset], &coded(block)[payload(block).len()..])
    }

    pub(super) fn stamp_block(&self, digest: &blake3::Hash, block: &mut [u8], shard: &Shard, offset: u64) {
        let (tag, at) = (self.place_tag(digest, block, shard, offset), coded(block).len());
        block[at..].copy_from_slice(&tag);
    }

    /// Gives blocks the place tags for `offset` of `shard`.
    pub fn stamp(&self, blocks: &mut [u8], shard: &Shard, offset: u64) {
        for (block, offset) in
            blocks.chunks_mut(STORED_BLOCK_BYTES).zip((offset..).step_by(STORED_BLOCK_BYTES))
        {
            self.stamp_block(&self.digest(block), block, shard, offset);
        }
    }

    /// Whether blocks that were read from `offset` of `shard` are whole, and belong there.
    pub fn are_in_place(&self, blocks: &[u8], shard: &Shard, offset: u64) -> bool {
        blocks.chunks(STORED_BLOCK_BYTES).zip((offset..).step_by(STORED_BLOCK_BYTES)).all(
            |(block, offset)| block.ends_with(&self.place_tag(&self.digest(block), block, shard, offset)),
        )
    }

    /// Whether decoded blocks of a data row are what was written, by their content tags.
    pub fn are_as_written(&self, blocks: &[u8], band: &Band, row: usize) -> bool {
        blocks.chunks(STORED_BLOCK_BYTES).zip(band.blocks.clone()).all(|(block, number)| {
            coded(block).ends_with(&self.content_tag(&self.digest(block), &band.stripe, row, number))
        })
    }
}

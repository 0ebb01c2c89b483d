//! The checksums of a block, and turning file bytes into blocks.
//!
//! A block is its payload, a *content tag* and a *place tag*. The content tag of a data block is a
//! checksum of the payload, and is erasure-coded with it: decoding a lost block also recovers the
//! checksum to test it against, from the same few disks. The place tag covers both, and binds them
//! to a shard and an offset.

use super::geometry::{BLOCK_BYTES, Band, STORED_BLOCK_BYTES, Stripe, TRAILER_BYTES};
use super::layout::Layout;
use crate::code::Plan;
use crate::disk::Buffer;
use crate::meta::records::Shard;

const TAG_BYTES: usize = TRAILER_BYTES / 2;
type Tag = [u8; TAG_BYTES];

/// Bound to a pool and a segment.
#[derive(Clone, Copy)]
pub struct SegmentKey(pub [u8; 32]);

pub fn payload(block: &[u8]) -> &[u8] {
    &block[..block.len() - TRAILER_BYTES]
}

/// The part that the code covers: payload and content tag.
pub fn coded(block: &[u8]) -> &[u8] {
    &block[..block.len() - TAG_BYTES]
}

fn coded_mut(block: &mut [u8]) -> &mut [u8] {
    let len = block.len() - TAG_BYTES;
    &mut block[..len]
}

impl SegmentKey {
    fn digest(&self, block: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.0, payload(block))
    }

    fn tag(&self, digest: &blake3::Hash, numbers: [u64; 3], content_tag: &[u8]) -> Tag {
        let mut input = [0; 72];
        input[..32].copy_from_slice(digest.as_bytes());
        input[32..56].copy_from_slice(numbers.map(u64::to_le_bytes).as_flattened());
        input[56..56 + content_tag.len()].copy_from_slice(content_tag);
        blake3::keyed_hash(&self.0, &input[..56 + content_tag.len()]).as_bytes().as_chunks().0[0]
    }

    fn content_tag(&self, digest: &blake3::Hash, stripe: &Stripe, row: usize, block: usize) -> Tag {
        self.tag(digest, [stripe.start, row as u64, block as u64], &[])
    }

    fn place_tag(&self, digest: &blake3::Hash, block: &[u8], shard: &Shard, offset: u64) -> Tag {
        self.tag(digest, [shard.node.into(), shard.generation, offset], &coded(block)[payload(block).len()..])
    }

    fn stamp_block(&self, digest: &blake3::Hash, block: &mut [u8], shard: &Shard, offset: u64) {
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

    /// For blocks that were read from `offset` of `shard`.
    pub fn are_in_place(&self, blocks: &[u8], shard: &Shard, offset: u64) -> bool {
        blocks.chunks(STORED_BLOCK_BYTES).zip((offset..).step_by(STORED_BLOCK_BYTES)).all(
            |(block, offset)| block.ends_with(&self.place_tag(&self.digest(block), block, shard, offset)),
        )
    }

    /// For decoded blocks of a data row.
    pub fn are_as_written(&self, blocks: &[u8], band: &Band, row: usize) -> bool {
        blocks.chunks(STORED_BLOCK_BYTES).zip(band.blocks.clone()).all(|(block, number)| {
            coded(block).ends_with(&self.content_tag(&self.digest(block), &band.stripe, row, number))
        })
    }
}

/// The plan's outputs for a band, with place tags that mean nothing yet.
pub fn decode(plan: &Plan, band: &Band, inputs: &[&[u8]]) -> Vec<Buffer> {
    let mut outputs: Vec<_> = plan.outputs().iter().map(|_| Buffer::dirty(band.stored_bytes())).collect();
    plan.apply(inputs, &mut outputs.iter_mut().map(|output| &mut output[..]).collect::<Vec<_>>());
    outputs
}

/// Copies payload bytes, from `skip` on, out of consecutive blocks.
pub fn copy_payload(blocks: &[u8], mut skip: usize, mut into: &mut [u8]) {
    while !into.is_empty() {
        let (block, within) = (skip / BLOCK_BYTES, skip % BLOCK_BYTES);
        let (now, rest) = into.split_at_mut((BLOCK_BYTES - within).min(into.len()));
        now.copy_from_slice(&blocks[block * STORED_BLOCK_BYTES + within..][..now.len()]);
        (skip, into) = (skip + now.len(), rest);
    }
}

/// Each node's part of a stripe, followed by `padding` zeros. Block by block, so that copying,
/// hashing and encoding all find the bytes in the cache.
pub fn encode(layout: &Layout, stripe: &Stripe, data: &[u8], padding: usize) -> Vec<Buffer> {
    let (code, key, band) = (&*layout.code, &layout.key, stripe.whole());
    let mut nodes: Vec<_> =
        layout.record.shards.iter().map(|_| Buffer::dirty(stripe.shard_bytes + padding)).collect();
    let mut columns: Vec<_> = (nodes.iter_mut())
        .flat_map(|node| {
            let (cells, padding) = node.split_at_mut(stripe.shard_bytes);
            padding.fill(0);
            cells.chunks_mut(stripe.stored_cell_bytes()).map(|cell| cell.chunks_mut(STORED_BLOCK_BYTES))
        })
        .collect();
    for number in band.blocks.clone() {
        let stamp = |column: usize, digest: &blake3::Hash, block: &mut [u8]| {
            let offset = band.shard_offset(column % code.sub_chunks()) + (number * STORED_BLOCK_BYTES) as u64;
            if let Some(shard) = &layout.record.shards[column / code.sub_chunks()] {
                key.stamp_block(digest, block, shard, offset);
            }
        };
        let mut next_block = |column: usize| columns[column].next().expect("every cell has the same blocks");
        let mut inputs = Vec::with_capacity(code.data_chunks());
        for row in 0..code.data_chunks() {
            let block = next_block(code.data_column(row));
            let len = payload(block).len();
            let from = data.get(row * stripe.cell_bytes + number * BLOCK_BYTES..).unwrap_or_default();
            let filled = len.min(from.len());
            block[..filled].copy_from_slice(&from[..filled]);
            block[filled..len].fill(0);
            let digest = key.digest(block);
            block[len..len + TAG_BYTES].copy_from_slice(&key.content_tag(&digest, stripe, row, number));
            stamp(code.data_column(row), &digest, block);
            inputs.push(coded(block));
        }
        let encoder = code.encoder();
        let mut parities: Vec<_> = encoder.outputs().iter().map(|column| next_block(*column)).collect();
        encoder.apply(&inputs, &mut parities.iter_mut().map(|block| coded_mut(block)).collect::<Vec<_>>());
        for (column, block) in encoder.outputs().iter().zip(parities) {
            stamp(*column, &key.digest(block), block);
        }
    }
    nodes
}

//! Turning a stripe's bytes into tagged and encoded blocks, and blocks back into bytes.

use super::geometry::{BLOCK_BYTES, Band, STORED_BLOCK_BYTES};
use super::layout::Layout;
use super::tags::{TAG_BYTES, coded, coded_mut, payload};
use crate::code::Plan;
use crate::crypt::Stream;
use crate::disk::Buffer;

/// The plan's outputs for a band, with place tags that mean nothing yet.
pub fn decode(plan: &Plan, band: &Band, inputs: &[&[u8]]) -> Vec<Buffer> {
    let mut outputs: Vec<_> = plan.outputs().iter().map(|_| Buffer::dirty(band.stored_bytes())).collect();
    plan.apply(inputs, &mut outputs.iter_mut().map(|output| &mut output[..]).collect::<Vec<_>>());
    outputs
}

/// Whether a band's columns are what [`encode`] would make of their data, place tags aside. It does half of
/// that work, but does not tell which column is wrong. `column` gives none for a parity that is not there.
pub fn is_consistent<'a>(layout: &Layout, band: &Band, column: impl Fn(usize) -> Option<&'a [u8]>) -> bool {
    let (code, encoder) = (&*layout.code, layout.code.encoder());
    let sound_row =
        |row| column(code.data_column(row)).filter(|blocks| layout.key.are_as_written(blocks, band, row));
    let Some(rows) = (0..code.data_chunks()).map(sound_row).collect::<Option<Vec<_>>>() else { return false };
    encoder
        .outputs()
        .iter()
        .zip(decode(encoder, band, &rows))
        .all(|(parity, expected)| column(*parity).is_none_or(|found| are_coded_alike(found, &expected)))
}

/// Whether two series of blocks differ in nothing but their place tags.
pub fn are_coded_alike(one: &[u8], other: &[u8]) -> bool {
    one.chunks(STORED_BLOCK_BYTES).map(coded).eq(other.chunks(STORED_BLOCK_BYTES).map(coded))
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

/// Each node's part of a band, followed by `padding` zeros. `row_bytes` gives a row's bytes from the band's
/// start on, and zeros make up for what it lacks. It goes block by block, so that copying, hashing and
/// encoding all find the bytes in the cache.
///
/// The bytes are encrypted if there is a `cipher`. The zeros never are: the next run takes up their offsets,
/// and they would show its keystream.
pub fn encode<'a>(
    layout: &Layout,
    band: &Band,
    (row_bytes, cipher): (impl Fn(usize) -> &'a [u8], Option<&Stream>),
    padding: usize,
) -> Vec<Buffer> {
    let (code, key, stripe) = (&*layout.code, &layout.key, &band.stripe);
    let node_bytes = code.sub_chunks() * band.stored_bytes();
    let mut nodes: Vec<_> =
        layout.record.shards.iter().map(|_| Buffer::dirty(node_bytes + padding)).collect();
    let mut columns: Vec<_> = (nodes.iter_mut())
        .flat_map(|node| {
            let (cells, padding) = node.split_at_mut(node_bytes);
            padding.fill(0);
            cells.chunks_mut(band.stored_bytes()).map(|cell| cell.chunks_mut(STORED_BLOCK_BYTES))
        })
        .collect();
    for (position, number) in band.blocks.clone().enumerate() {
        let stamp = |column: usize, digest: &blake3::Hash, block: &mut [u8]| {
            let offset =
                band.shard_offset(column % code.sub_chunks()) + (position * STORED_BLOCK_BYTES) as u64;
            if let Some(shard) = &layout.record.shards[column / code.sub_chunks()] {
                key.stamp_block(digest, block, shard, offset);
            }
        };
        let mut next_block = |column: usize| columns[column].next().expect("every cell has the same blocks");
        let mut inputs = Vec::with_capacity(code.data_chunks());
        for row in 0..code.data_chunks() {
            let block = next_block(code.data_column(row));
            let len = payload(block).len();
            let from = row_bytes(row).get(position * BLOCK_BYTES..).unwrap_or_default();
            let filled = len.min(from.len());
            block[..filled].copy_from_slice(&from[..filled]);
            if let Some(cipher) = cipher {
                let within = row * stripe.cell_bytes + number * BLOCK_BYTES;
                cipher.apply(stripe.start + within as u64, &mut block[..filled]);
            }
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

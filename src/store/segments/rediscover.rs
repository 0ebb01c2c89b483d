//! Finding a run's frames again in its shards, by their marks, when the journal has lost their tables.

use super::block::{self, copy_payload};
use super::codec::{self, MARK_BYTES};
use super::geometry::{BLOCK_BYTES, Band, Stripe};
use super::layout::Layout;
use crate::meta::Result;
use crate::meta::frames::{FRAME_BYTES, Frame};
use crate::meta::records::Shard;

/// Reads so many bytes at an offset of a shard, unverified. It gives None if they are not to be had.
pub type ReadShard<'a> = dyn Fn(&Shard, u64, usize) -> Result<Option<Vec<u8>>> + 'a;

/// The frames of the run that begins at these offsets, logical and stored, and has so many stored bytes.
/// None if any of it cannot be read, since the logical offsets after that place would be a guess.
pub fn frames_of_run(
    layout: &Layout,
    start: (u64, u64),
    stored_bytes: u64,
    read: &ReadShard,
) -> Result<Option<Vec<Frame>>> {
    let (mut frames, mut framed, end) = (Vec::new(), start, start.1 + stored_bytes);
    let (mut unseen, mut offset) = (Vec::new(), start.1);
    let raw_up_to = |framed: (u64, u64), offset: u64| {
        (offset > framed.1).then(|| Frame::at(framed, offset - framed.1, offset - framed.1))
    };
    for (stripe, _) in layout.stripes_in(start.1..end) {
        let Some(bytes) = read_stripe(layout, stripe, read)? else { return Ok(None) };
        unseen.extend_from_slice(&bytes);
        // A frame may go on in the next stripe.
        let (kept, mut rest) = (if stripe.end() < end { FRAME_BYTES } else { MARK_BYTES }, &unseen[..]);
        while rest.len() > kept {
            let step = match codec::lengths_at(layout.record.salt, offset, rest) {
                Some((logical_bytes, stored_bytes)) => {
                    frames.extend(raw_up_to(framed, offset).inspect(|raw| framed = raw.end()));
                    let frame = Frame::at(framed, logical_bytes, stored_bytes);
                    framed = frame.end();
                    frames.push(frame);
                    stored_bytes
                }
                None => 1,
            };
            (offset, rest) = (offset + step, &rest[step as usize..]);
        }
        unseen = rest.to_vec();
    }
    frames.extend(raw_up_to(framed, end));
    Ok(Some(frames))
}

fn read_stripe(layout: &Layout, stripe: Stripe, read: &ReadShard) -> Result<Option<Vec<u8>>> {
    let mut bytes = vec![0; layout.geometry.rows * stripe.cell_bytes];
    for band in stripe.bands() {
        let Some(rows) = read_rows(layout, &band, read)? else { return Ok(None) };
        for (cell, blocks) in bytes.chunks_mut(stripe.cell_bytes).zip(rows) {
            copy_payload(&blocks, 0, &mut cell[band.blocks.start * BLOCK_BYTES..][..band.payload_bytes()]);
        }
    }
    bytes.truncate(stripe.len);
    layout.cipher.iter().for_each(|cipher| cipher.apply(stripe.start, &mut bytes));
    Ok(Some(bytes))
}

/// The verified blocks of each data row, decoded where they must be.
fn read_rows(layout: &Layout, band: &Band, read: &ReadShard) -> Result<Option<Vec<Vec<u8>>>> {
    let Layout { code, key, geometry, record, .. } = layout;
    let read_column = |column: usize| -> Result<_> {
        let Some(shard) = &record.shards[column / geometry.sub_chunks] else { return Ok(None) };
        let offset = band.shard_offset(column % geometry.sub_chunks);
        Ok(read(shard, offset, band.stored_bytes())?.filter(|blocks| key.are_in_place(blocks, shard, offset)))
    };
    let wanted: Vec<_> = (0..geometry.rows).map(|row| code.data_column(row)).collect();
    let mut columns = vec![None; code.nodes() * geometry.sub_chunks];
    for column in &wanted {
        columns[*column] = read_column(*column)?;
    }
    if wanted.iter().any(|column| columns[*column].is_none()) {
        for column in (0..columns.len()).filter(|column| !wanted.contains(column)) {
            columns[column] = read_column(column)?;
        }
        let costs: Vec<_> = columns.iter().map(|blocks| blocks.as_ref().map(|_| 1)).collect();
        let Some(plan) = code.plan(&wanted, &costs) else { return Ok(None) };
        let inputs: Option<Vec<_>> = plan.inputs().iter().map(|column| columns[*column].as_deref()).collect();
        let Some(decoded) = inputs.map(|inputs| block::decode(&plan, band, &inputs)) else { return Ok(None) };
        for (column, blocks) in plan.outputs().iter().zip(decoded) {
            columns[*column] = Some(blocks.to_vec());
        }
    }
    let checked = |(row, column): (usize, &usize)| {
        columns[*column].take().filter(|blocks| key.are_as_written(blocks, band, row))
    };
    Ok(wanted.iter().enumerate().map(checked).collect())
}

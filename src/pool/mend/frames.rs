//! The tables of frames: making lost ones anew from the shards, and dropping those that describe nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::shards::ShardFiles;
use super::tables::{Row, Tables};
use crate::meta::frames::{self, Frame};
use crate::meta::key::Table;
use crate::meta::records::{SegmentId, SegmentRecord, Shard};
use crate::meta::{Error, Result};
use crate::store::shard::ShardName;
use crate::store::{Layout, locate, rediscover};

fn keys_of(segment: SegmentId, logical: &Range<u64>) -> Range<Vec<u8>> {
    Table::Frames.key(&[segment, logical.start])..Table::Frames.key(&[segment, logical.end])
}

fn rediscovered(
    files: &ShardFiles,
    layout: &Layout,
    start: (u64, u64),
    stored_bytes: u64,
) -> Result<Option<Vec<Frame>>> {
    let read =
        |shard: &Shard, offset, len| files.read((shard.disk, ShardName::new(layout.id, shard)), offset, len);
    rediscover::frames_of_run(layout, start, stored_bytes, &read)
}

/// Makes these the only frames on record for the logical offsets that they cover.
fn put(tables: Tables, segment: SegmentId, run: &[Frame]) -> Result<()> {
    let (Some(first), Some(last)) = (run.first(), run.last()) else { return Ok(()) };
    for row in tables.rows::<2, ()>(keys_of(segment, &(first.logical.start..last.logical.end))) {
        tables.delete(&row?.key)?;
    }
    let records = frames::records(segment, run);
    tables.0.apply(&mut records.iter().map(|(key, value)| (&key[..], value.as_deref()))).map_err(Error::Index)
}

/// The record of `longer`, whose last runs no commit tells of, with the logical lengths that their frames
/// show. It ends before the first of them that cannot be read.
pub fn frame_further_runs(
    (tables, files): (Tables, &ShardFiles),
    known: &Layout,
    longer: &Layout,
) -> Result<SegmentRecord> {
    let (runs, logical_runs) = (known.record.runs.clone(), known.record.logical_runs.clone());
    let mut record = SegmentRecord { runs, logical_runs, ..longer.record.clone() };
    let mut start = (known.logical_bytes(), known.data_bytes());
    for &stored_bytes in &longer.record.runs[known.record.runs.len()..] {
        let Some(run) = rediscovered(files, longer, start, stored_bytes)? else { break };
        put(tables, longer.id, &run)?;
        let logical_bytes = run.iter().map(Frame::logical_bytes).sum();
        record.add_run(logical_bytes, stored_bytes);
        start = (start.0 + logical_bytes, start.1 + stored_bytes);
    }
    Ok(record)
}

/// Gives each compressed run its tables again. Returns the logical ranges whose frames are known afterwards.
pub fn restore_tables((tables, files): (Tables, &ShardFiles), layout: &Layout) -> Result<Vec<Range<u64>>> {
    let mut known: Vec<Range<u64>> = Vec::new();
    for run in layout.runs_in(0..u64::MAX) {
        let mut frames = vec![run.clone()];
        if !run.is_raw() {
            frames.clear();
            for record in tables.0.range(keys_of(layout.id, &run.logical), false) {
                let (key, value) = record.map_err(Error::Index)?;
                frames.extend(frames::parse(&key, &value).unwrap_or_default());
            }
        }
        let is_whole = |frames: &Vec<Frame>| locate::covers(frames, &run, &run.logical);
        if !is_whole(&frames) {
            let start = (run.logical.start, run.stored.start);
            if let Some(found) = rediscovered(files, layout, start, run.stored_bytes())?.filter(is_whole) {
                put(tables, layout.id, &found)?;
                frames = found;
            }
        }
        for Frame { logical, .. } in frames {
            match known.last_mut().filter(|last| last.end == logical.start) {
                Some(last) => last.end = logical.end,
                None => known.push(logical),
            }
        }
    }
    Ok(known)
}

/// Deletes the tables that lie in no run of these segments.
pub fn drop_strays(tables: Tables, layouts: &BTreeMap<SegmentId, Arc<Layout>>) -> Result<()> {
    for row in tables.all::<2, ()>(Table::Frames) {
        let Row { key, numbers: [segment, offset], .. } = row?;
        if layouts.get(&segment).is_none_or(|layout| offset >= layout.logical_bytes()) {
            tables.delete(&key)?;
        }
    }
    Ok(())
}

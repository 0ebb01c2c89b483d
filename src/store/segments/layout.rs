//! A segment's record at one moment, with what follows from it.

use std::ops::Range;
use std::sync::Arc;

use super::geometry::{BAND_BYTES, Band, Geometry, MAX_CELL_BYTES, MIN_CELL_BYTES, Stripe};
use super::shape::{NamedCode, Shape};
use super::shard::{ShardHeader, ShardName};
use super::tags::SegmentKey;
use crate::code::{NodeSet, node_set};
use crate::crypt::Stream;
use crate::disk::PoolId;
use crate::meta::frames::Frame;
use crate::meta::records::{MAX_SEGMENT_BYTES, SegmentId, SegmentRecord, Shard};

/// Every commit logs a segment's whole record, so the runs are kept few.
pub const MAX_RUNS: usize = 256;

pub struct Layout {
    pub id: SegmentId,
    pub record: SegmentRecord,
    pub code: Arc<NamedCode>,
    pub geometry: Geometry,
    pub key: SegmentKey,
    /// None for a plain segment.
    pub cipher: Option<Stream>,
    /// See [`Geometry::run_starts`].
    run_starts: Vec<(u64, u64)>,
    /// The logical offset at which each run ends, if the segment is compressed.
    logical_ends: Vec<u64>,
}

impl Layout {
    pub fn new(pool: PoolId, id: SegmentId, record: SegmentRecord, code: Arc<NamedCode>) -> Arc<Self> {
        let geometry = Geometry::new(&code, record.cell_bytes as usize);
        let (public, secret) = (pool.key("segment", &[id, record.salt]), record.secret.secret());
        let key =
            SegmentKey(secret.as_ref().map_or(public, |secret| *secret.derive("tags", &[&public]).bytes()));
        let cipher = secret.as_ref().map(Stream::new);
        let add = |end: &mut u64, run: &u64| Some(*end + run).inspect(|next| *end = *next);
        let logical_ends = record.logical_runs.iter().scan(0, add).collect();
        Arc::new(Self {
            id,
            logical_ends,
            run_starts: geometry.run_starts(&record.runs),
            record,
            code,
            geometry,
            key,
            cipher,
        })
    }

    /// Whether a record from a disk is safe to compute with.
    pub fn is_plausible(record: &SegmentRecord, code: &NamedCode) -> bool {
        let max_cell_bytes = if code.sub_chunks() == 1 { MAX_CELL_BYTES } else { BAND_BYTES };
        (MIN_CELL_BYTES..=max_cell_bytes).contains(&(record.cell_bytes as usize))
            && record.cell_bytes.is_power_of_two()
            && record.shards.len() == code.nodes()
            && record.secret.is_well_formed()
            && record.runs.len() <= 16 * MAX_RUNS
            && record.runs.iter().all(|run| (1..=MAX_SEGMENT_BYTES).contains(run))
            && record.runs.iter().sum::<u64>() <= MAX_SEGMENT_BYTES
            && [0, record.runs.len()].contains(&record.logical_runs.len())
            && record
                .logical_runs
                .iter()
                .zip(&record.runs)
                .all(|(run, stored)| (*stored..=MAX_SEGMENT_BYTES).contains(run))
            && record.logical_runs.iter().sum::<u64>() <= MAX_SEGMENT_BYTES
            && record.shards.iter().flatten().all(|shard| shard.held_bytes <= MAX_SEGMENT_BYTES)
    }

    pub fn is_compressed(&self) -> bool {
        !self.logical_ends.is_empty()
    }

    /// The file bytes that are on the disks. Extents count through these.
    pub fn logical_bytes(&self) -> u64 {
        self.logical_ends.last().copied().unwrap_or(self.data_bytes())
    }

    /// The runs that hold some of these logical bytes, each as one frame. None unless the segment is compressed.
    pub fn runs_in(&self, logical: Range<u64>) -> impl Iterator<Item = Frame> {
        let run = |number: usize| {
            let end = self.logical_ends[number];
            let stored = self.run_starts[number].0..self.run_starts[number + 1].0;
            Frame { logical: end - self.record.logical_runs[number]..end, stored }
        };
        let first = self.logical_ends.partition_point(|end| *end <= logical.start);
        (first..self.logical_ends.len()).map(run).take_while(move |run| run.logical.start < logical.end)
    }

    /// What the file bytes on the disks take as they are stored. Stripes count through these.
    pub fn data_bytes(&self) -> u64 {
        self.run_starts[self.record.runs.len()].0
    }

    /// The length of a whole shard. That is 0 until the segment's first commit.
    pub fn shard_bytes(&self) -> u64 {
        if self.record.runs.is_empty() { 0 } else { self.run_starts[self.record.runs.len()].1 }
    }

    /// The file bytes that the segment's room on the disks could hold.
    pub fn footprint(&self) -> u64 {
        self.geometry.capacity(self.shard_bytes())
    }

    pub fn stripe_at(&self, offset: u64) -> Option<Stripe> {
        self.geometry.stripe_at(&self.run_starts, offset)
    }

    pub fn stripes(&self) -> impl Iterator<Item = Stripe> {
        self.stripes_in(0..u64::MAX).map(|(stripe, _)| stripe)
    }

    /// The stripes that hold some of `range`, each with the part of its own bytes that lies in `range`.
    pub fn stripes_in(&self, range: Range<u64>) -> impl Iterator<Item = (Stripe, Range<usize>)> {
        let stripes =
            std::iter::successors(self.stripe_at(range.start), |stripe| self.stripe_at(stripe.end()));
        stripes.map_while(move |stripe| {
            let (from, to) = (range.start.max(stripe.start), range.end.min(stripe.end()));
            (from < to).then(|| (stripe, (from - stripe.start) as usize..(to - stripe.start) as usize))
        })
    }

    /// The bands of all stripes that hold some of `range`, in the order in which a shard has them.
    pub fn bands_in(&self, range: Range<u64>) -> impl Iterator<Item = Band> {
        self.stripes_in(range).flat_map(|(stripe, _)| stripe.bands())
    }

    /// The zeros that follow a stripe in each shard.
    pub fn padding_after(&self, stripe: &Stripe) -> usize {
        let next = self.stripe_at(stripe.end()).map_or(self.shard_bytes(), |next| next.shard_offset);
        (next - stripe.shard_end()) as usize
    }

    pub fn shards(&self) -> impl Iterator<Item = (usize, &Shard)> {
        self.record.shards.iter().enumerate().filter_map(|(node, shard)| Some((node, shard.as_ref()?)))
    }

    /// Whether the segment is a mirror on the fast disks, whose bytes wait to move on.
    pub fn is_on_tier(&self, shape: &Shape) -> bool {
        self.shards().next().is_some_and(|(_, shard)| shape.record.is_fast(shard.disk))
    }

    pub fn nodes_where(&self, mut test: impl FnMut(&Shard) -> bool) -> NodeSet {
        node_set(self.shards().filter(|(_, shard)| test(shard)).map(|(node, _)| node))
    }

    /// Whether the shard's disk was given all of its bytes.
    pub fn is_complete(&self, shard: &Shard) -> bool {
        shard.held_bytes >= self.shard_bytes()
    }

    /// Whether the shard is complete, and no bad block has been found in it.
    pub fn is_sound(&self, shard: &Shard) -> bool {
        self.is_complete(shard) && !shard.damaged
    }

    pub fn header(&self, pool: PoolId, shard: &Shard) -> ShardHeader {
        ShardHeader {
            pool,
            name: ShardName::new(self.id, shard),
            salt: self.record.salt,
            cell_bytes: self.record.cell_bytes,
            code: self.record.code,
            code_name: self.code.record.spec.to_string(),
            envelope: self.record.secret.envelope().to_vec(),
        }
    }
}

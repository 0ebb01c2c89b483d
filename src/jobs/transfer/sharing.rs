//! Finding out whether the receiver will have some bytes already, under another file or offset.
//!
//! What is remembered only suggests where to look. Bytes that a job is just moving may be missed, and sent again.

use std::collections::HashMap;

use crate::fs::{Position, Tree};
use crate::meta::extents::{Mapping, Reference};
use crate::meta::records::{Extent, Ino, SegmentId};
use crate::meta::{Result, View};

/// What is remembered of segments is forgotten when it has more references than this.
const MAX_REMEMBERED: usize = 1 << 18;

/// References that overlap each other, however indirectly. They are in order of file and offset.
struct Cluster {
    end: u64,
    references: Vec<Reference>,
}

/// How the first bytes of an extent are sent.
pub enum Lead {
    Data { len: u64 },
    Shared { len: u64, source: Position, is_in_base: bool },
}

#[derive(Default)]
pub struct Sharing {
    /// Each segment's clusters, in order.
    segments: HashMap<SegmentId, Vec<Cluster>>,
    remembered: usize,
}

impl Sharing {
    fn neighbours(&mut self, view: &View, extent: Extent) -> Result<&[Reference]> {
        if !self.segments.contains_key(&extent.segment) {
            if self.remembered > MAX_REMEMBERED {
                *self = Self::default();
            }
            let is_shared = view.usage(extent.segment)?.may_be_shared();
            let clusters = clusters(if is_shared { view.references(extent.segment)? } else { Vec::new() });
            self.remembered += 1 + clusters.iter().map(|cluster| cluster.references.len()).sum::<usize>();
            self.segments.insert(extent.segment, clusters);
        }
        let clusters = &self.segments[&extent.segment];
        let cluster = clusters.get(clusters.partition_point(|cluster| cluster.end <= extent.offset));
        Ok(cluster.map_or(&[], |cluster| &cluster.references))
    }

    /// `mapping` is part of the file `ino` in `sent`. Its bytes are shared if `base` has them anywhere, or `sent`
    /// at a place that comes earlier in the stream.
    pub fn lead(
        &mut self,
        view: &View,
        (base, sent): (&Tree, &Tree),
        ino: Ino,
        mapping: Mapping,
    ) -> Result<Lead> {
        let (extent, here) = (mapping.extent, Position { ino, offset: mapping.start });
        let mut len = extent.len;
        for other in self.neighbours(view, extent)? {
            let Some(skip) = extent.offset.checked_sub(other.mapping.extent.offset) else {
                len = len.min(other.mapping.extent.offset - extent.offset);
                continue;
            };
            let source = Position { ino: other.ino, offset: other.mapping.start + skip };
            for (tree, is_in_base) in [(base, true), (sent, false)] {
                if skip < other.mapping.extent.len
                    && (is_in_base || source < here)
                    && let Some(len) = same_bytes_at(view, tree, source, extent)?
                {
                    let is_own = !is_in_base && source.ino == ino;
                    let len = if is_own { len.min(here.offset - source.offset) } else { len };
                    return Ok(Lead::Shared { len, source, is_in_base });
                }
            }
        }
        Ok(Lead::Data { len })
    }
}

/// How many of the extent's first bytes a tree has at this place, if any.
fn same_bytes_at(view: &View, tree: &Tree, at: Position, extent: Extent) -> Result<Option<u64>> {
    let Some(number) = tree.inode(view, at.ino)?.and(tree.number(at.ino)) else { return Ok(None) };
    let first = view.extents_from(number, at.offset).next().transpose()?;
    let is_same = |first: &Mapping| first.start == at.offset && first.extent.part(0, 1) == extent.part(0, 1);
    Ok(first.filter(is_same).map(|first| first.extent.len.min(extent.len)))
}

/// References that overlap no other are left out.
fn clusters(mut references: Vec<Reference>) -> Vec<Cluster> {
    references.sort_unstable_by_key(|reference| reference.mapping.extent.offset);
    let mut clusters: Vec<Cluster> = Vec::new();
    for reference in references {
        let extent = reference.mapping.extent;
        match clusters.last_mut().filter(|last| last.end > extent.offset) {
            Some(last) => {
                last.end = last.end.max(extent.end());
                last.references.push(reference);
            }
            None => {
                clusters.pop_if(|last| last.references.len() == 1);
                clusters.push(Cluster { end: extent.end(), references: vec![reference] });
            }
        }
    }
    clusters.pop_if(|last| last.references.len() == 1);
    for cluster in &mut clusters {
        cluster.references.sort_unstable_by_key(|reference| (reference.ino, reference.mapping.start));
    }
    clusters
}

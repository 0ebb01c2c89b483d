//! Where a file's bytes are, and how they would be read now. It reads no shard.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::layers::Layers;
use super::paths::disk_paths;
use super::report::{ExplainedSegment, Explanation, Tier};
use super::{Error, Result};
use crate::code::Level;
use crate::meta::extents::Mapping;
use crate::meta::records::SegmentId;
use crate::store::{Layout, Store};
use crate::text::escape_path;

/// The data columns that hold these bytes.
fn columns_holding(store: &Store, layout: &Layout, mappings: &[Mapping]) -> Vec<usize> {
    let mut rows = BTreeSet::new();
    for Mapping { extent, .. } in mappings {
        for (stripe, part) in layout.stripes_in(store.segments.stored_part(layout, extent)) {
            rows.extend(part.start / stripe.cell_bytes..part.end.div_ceil(stripe.cell_bytes));
        }
    }
    rows.into_iter().map(|row| layout.code.data_column(row)).collect()
}

pub fn explain(layers: &Layers, path_in_pool: &Path) -> Result<Explanation> {
    let (store, path) = (&layers.store, escape_path(&Path::new("/").join(path_in_pool)));
    let file = layers.fs.resolve(path_in_pool.as_os_str().as_bytes());
    let file =
        file.map_err(|error| Error::Refused(format!("{path} cannot be found in the pool: {error}")))?;
    if file.inode.kind() != libc::S_IFREG {
        return Err(Error::Refused(format!(
            "{path} is not a regular file, so it has no stripes; name a file"
        )));
    }
    store.space.measure();
    // Without a commit, the latest writes would be on no disk yet.
    let _ = store.writing.commit();
    let mut by_segment: BTreeMap<SegmentId, Vec<Mapping>> = BTreeMap::new();
    for mapping in layers.meta.read(|view| view.extents_in(file.ino, 0..file.inode.size))? {
        by_segment.entry(mapping.extent.segment).or_default().push(mapping);
    }
    let carried = layers.meta.read(|view| view.carried_segments())?;
    let paths = disk_paths(layers, &store.segments.shape().record);
    let explain = |(id, mappings): (SegmentId, Vec<Mapping>)| {
        let in_journal = ExplainedSegment {
            segment: format!("{id:016x}"),
            code: "journal".into(),
            offset: mappings[0].start,
            bytes: mappings.iter().map(|mapping| mapping.extent.len).sum(),
            extents: mappings.len() as u64,
            disks: Vec::new(),
            level: Level::Direct.to_string(),
            reads_from: Vec::new(),
            tier: Tier::Slow,
        };
        if carried.contains_key(&id) {
            return Some(in_journal);
        }
        let layout = store.segments.get(id)?.layout();
        let disk_of =
            |node: usize| Some(paths.get(&layout.record.shards[node]?.disk)?.to_string_lossy().into_owned());
        let wanted = columns_holding(store, &layout, &mappings);
        let plan = layout.code.plan(&wanted, &store.repair.health.column_costs(&layout));
        let read = plan.iter().flat_map(|plan| {
            wanted.iter().filter(|column| !plan.outputs().contains(column)).chain(plan.inputs())
        });
        let nodes: BTreeSet<_> = read.map(|column| column / layout.code.sub_chunks()).collect();
        Some(ExplainedSegment {
            code: layout.code.record.spec.to_string(),
            disks: (0..layout.code.nodes()).map(disk_of).collect(),
            level: plan.as_ref().map_or("unreadable".into(), |plan| plan.level().to_string()),
            reads_from: nodes.into_iter().filter_map(disk_of).collect(),
            tier: if layout.is_on_tier(&store.segments.shape()) { Tier::Fast } else { Tier::Slow },
            ..in_journal
        })
    };
    let mut segments: Vec<_> = by_segment.into_iter().filter_map(explain).collect();
    segments.sort_by_key(|segment| segment.offset);
    Ok(Explanation { path, size: file.inode.size, segments })
}

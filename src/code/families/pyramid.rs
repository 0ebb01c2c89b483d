//! Pyramid codes of any number of levels, after Sasidharan, Agarwal and Kumar, "Codes With
//! Hierarchical Locality". Parities of an MDS code are cut into pieces, one for each run of data.
//!
//! Node order: data, the innermost level's parities run by run, outwards, then global parities.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::code::MAX_NODES;
use crate::code::blueprint::{Blueprint, RepairGroup};
use crate::code::limits::{Checked, check_range, check_size, require};
use crate::code::linear::{identity, mds_parities};
use crate::code::nodes::node_set;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PyramidLevel {
    /// Data nodes in a run.
    pub data: usize,
    pub distance: usize,
}

/// The runs of data nodes at each level, outermost first.
fn runs(data: usize, levels: &[PyramidLevel]) -> Vec<Vec<Range<usize>>> {
    let mut runs = Vec::from_iter(std::iter::once(0..data));
    let cut = |level: &PyramidLevel| {
        let pieces = |run: &Range<usize>| {
            let end = run.end;
            run.clone().step_by(level.data).map(move |start| start..end.min(start + level.data))
        };
        runs = runs.iter().flat_map(pieces).collect();
        runs.clone()
    };
    levels.iter().map(cut).collect()
}

/// Which parities of the MDS code a level cuts up.
fn parities_of(levels: &[PyramidLevel], level: usize) -> Range<usize> {
    levels.get(level + 1).map_or(0, |inner| inner.distance - 1)..levels[level].distance - 1
}

pub fn check(data: usize, distance: usize, levels: &[PyramidLevel]) -> Checked {
    check_range("data", data, 1, MAX_NODES)?;
    check_range("distance", distance, 2, MAX_NODES)?;
    require!((1..=MAX_NODES).contains(&levels.len()), "`levels` must have between 1 and {MAX_NODES} entries");
    let mut outer = PyramidLevel { data, distance };
    for &level in levels {
        require!(
            (1..=outer.data).contains(&level.data),
            "a level's `data` must be between 1 and the {} around it, not {}",
            outer.data,
            level.data
        );
        require!(
            (2..=outer.distance).contains(&level.distance),
            "a level's `distance` must be between 2 and the {} around it, not {}",
            outer.distance,
            level.distance
        );
        outer = level;
    }
    let runs = runs(data, levels);
    let pieces: usize =
        (0..levels.len()).map(|level| runs[level].len() * parities_of(levels, level).len()).sum();
    check_size(data + pieces + distance - levels[0].distance, 1, data)
}

pub fn blueprint(data: usize, distance: usize, levels: &[PyramidLevel]) -> Checked<Blueprint> {
    check(data, distance, levels)?;
    let parities = mds_parities(data, distance - 1);
    let mut columns = identity(data);
    let mut supports: Vec<_> = (0..data).map(|row| row..row + 1).collect();
    let mut groups = Vec::new();
    for (depth, (level, runs)) in runs(data, levels).into_iter().enumerate().rev().enumerate() {
        for run in runs {
            for parity in &parities[parities_of(levels, level)] {
                columns.push((0..data).map(|row| if run.contains(&row) { parity[row] } else { 0 }).collect());
                supports.push(run.clone());
            }
            let nodes = node_set((0..supports.len()).filter(|&node| run.contains(&supports[node].start)));
            groups.push(RepairGroup { depth, nodes, tolerance: levels[level].distance - 1 });
        }
    }
    columns.extend_from_slice(&parities[levels[0].distance - 1..]);
    Ok(Blueprint {
        sub_chunks: 1,
        columns,
        data_columns: (0..data).collect(),
        groups,
        proven_distance: distance,
        ..Blueprint::default()
    })
}

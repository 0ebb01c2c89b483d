//! Flexible locally repairable codes: every row is a codeword of a tree code with one level.

use super::layers::{Layer, Stack, combine_symbols};
use super::tree::{Tower, one_level_exponents};
use crate::code::blueprint::{Blueprint, RepairGroup};
use crate::code::limits::{Checked, check_range, check_size, require};
use crate::code::linear::{row_reduce, transpose};
use crate::code::nodes::node_set;

/// Any this many nodes satisfy a layer.
pub fn nodes_needed(layer: Layer, locality: usize) -> usize {
    layer.data + layer.data / locality - 1
}

pub fn check(nodes: usize, layers: &[Layer], locality: usize) -> Checked<Stack<'_>> {
    let stack = Stack::new(nodes, layers)?;
    check_range("locality", locality, 1, nodes - 1)?;
    let size = locality + 1;
    require!(
        nodes.is_multiple_of(size),
        "`locality` + 1 must divide `nodes`, and {size} does not divide {nodes}"
    );
    for Layer { data, .. } in layers {
        require!(
            data.is_multiple_of(locality),
            "`locality` must divide each layer's `data`, and {locality} does not divide {data}"
        );
    }
    let needed = nodes_needed(stack.first, locality);
    require!(
        needed <= nodes,
        "with its local parities the first layer needs {needed} nodes, and there are {nodes}"
    );
    check_size(nodes, stack.last.rows, stack.symbols())?;
    Tower::new(&[size])?.check_points(nodes + (stack.first.data - stack.last.data) / locality * size)?;
    Ok(stack)
}

pub fn blueprint(nodes: usize, layers: &[Layer], locality: usize) -> Checked<Blueprint> {
    let stack = check(nodes, layers, locality)?;
    let size = locality + 1;
    let tower = Tower::new(&[size])?;
    let row_code = |layer: &Layer| {
        let (stored, spare) = tower.points.split_at(nodes);
        let extras =
            spare.chunks(size).flat_map(|fibre| &fibre[..locality]).take(layer.data - stack.last.data);
        let points: Vec<_> = stored.iter().chain(extras).copied().collect();
        let mut rows = tower.rows(&one_level_exponents(locality, layer.data), &points);
        row_reduce(&mut rows);
        transpose(&rows)
    };
    let row_codes: Vec<_> = layers.iter().map(row_code).collect();
    let data_nodes = one_level_exponents(locality, stack.first.data);
    let group = |first: usize| RepairGroup { depth: 0, nodes: node_set(first..first + size), tolerance: 1 };
    Ok(Blueprint {
        groups: (0..nodes).step_by(size).map(group).collect(),
        proven_distance: nodes - nodes_needed(stack.last, locality) + 1,
        ..stack.layered_blueprint(
            1,
            |input| data_nodes[input],
            |row, inputs| combine_symbols(&row_codes[stack.layer_of(row)], &inputs),
        )
    })
}

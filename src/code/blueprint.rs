//! What a family hands over to describe one of its codes.

use super::nodes::NodeSet;
use super::plan::Level;

/// Nodes that can repair some losses among themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RepairGroup {
    /// How far out the group lies, from 0 for the innermost groups.
    pub depth: usize,
    pub nodes: NodeSet,
    /// The group repairs any this many losses.
    pub tolerance: usize,
}

impl RepairGroup {
    pub fn level(&self) -> Level {
        if self.depth == 0 { Level::Local } else { Level::Group }
    }

    pub fn contains(&self, node: usize) -> bool {
        self.nodes >> node & 1 == 1
    }
}

/// All that a family has to say about a code.
#[derive(Clone, Default)]
pub(super) struct Blueprint {
    pub sub_chunks: usize,
    pub columns: Vec<Vec<u8>>,
    pub data_columns: Vec<usize>,
    pub groups: Vec<RepairGroup>,
    /// Ascending sets of columns that may decode with fewer reads than the whole code. They span
    /// all nodes, so they count as global.
    pub shortcuts: Vec<Vec<usize>>,
    pub layer_rows: Vec<usize>,
    /// Whether the groups around a data node share no other node.
    pub has_spare_routes: bool,
    /// A lower bound that the construction guarantees.
    pub proven_distance: usize,
}

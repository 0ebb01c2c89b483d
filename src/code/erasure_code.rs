//! A code as its users have it: the generator matrix, joined with the planner and the search for margins.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::blueprint::Blueprint;
use super::distance::{self, Distance, Margins};
use super::error::CodeError;
use super::generator::Generator;
use super::nodes::{NodeSet, members};
use super::plan::Plan;
use super::planner::{self, Planner};

/// Codes with more data sub-chunks have the repair of only their first and last nodes planned.
const MAX_CHUNKS_TO_PLAN_ALL: usize = 256;

pub struct Code {
    generator: Generator,
    planner: Planner,
    margins: Margins,
}

impl Deref for Code {
    type Target = Generator;

    fn deref(&self) -> &Generator {
        &self.generator
    }
}

impl Code {
    pub(super) fn new(blueprint: Blueprint) -> Self {
        let generator = Generator::new(blueprint);
        Self { planner: Planner::new(&generator), margins: Margins::new(), generator }
    }

    /// The same nodes and groups for only the first `rows` data sub-chunks; the rest count as zero.
    pub fn shortened(&self, rows: usize) -> Result<Code, CodeError> {
        if !(1..=self.data_chunks()).contains(&rows) {
            return Err(CodeError::new(
                format!("a code cannot be shortened to {rows} data sub-chunks"),
                format!("keep between 1 and {}", self.data_chunks()),
            ));
        }
        let mut blueprint = self.blueprint.clone();
        blueprint.data_columns.truncate(rows);
        blueprint.columns.iter_mut().for_each(|column| column.truncate(rows));
        Ok(Self::new(blueprint))
    }

    /// How to get the wanted columns that are unavailable; they are the outputs, in the order
    /// asked for.
    ///
    /// `costs` has an entry for each column: `None` if it is unavailable, `Some(0)` if it is in
    /// hand. Wanted columns that are available count as in hand. The level comes first, then the
    /// total cost, then the number of helpers. Helpers are chosen greedily: none is superfluous.
    pub fn plan(&self, wanted: &[usize], costs: &[Option<u32>]) -> Option<Arc<Plan>> {
        self.planner.plan(self, wanted, costs)
    }

    /// As `plan`, for any combinations of the data sub-chunks, such as the columns of a reshaped
    /// code. The outputs are the indices of all targets, in order.
    pub fn plan_vectors(&self, targets: &[Vec<u8>], costs: &[Option<u32>]) -> Option<Arc<Plan>> {
        planner::plan_vectors(self, targets, costs)
    }

    /// In an availability code, the plans for a data column that have no node in common.
    pub fn spare_routes(&self, column: usize) -> &[Arc<Plan>] {
        self.planner.spare_routes(self, column)
    }

    /// How many more nodes may be lost, chosen in the worst way; `None` if data is lost already.
    /// It is exact if some 20 ms of search settle it, and otherwise a proven lower bound.
    pub fn margin(&self, lost: NodeSet) -> Option<usize> {
        self.margins.get(self, lost)
    }

    /// The distance, after a search of up to about a second.
    pub fn distance(&self) -> Distance {
        distance::search(self)
    }

    /// Bytes stored per byte of data.
    pub fn overhead(&self) -> f64 {
        (self.stored.count_ones() as usize * self.sub_chunks()) as f64 / self.data_chunks() as f64
    }

    /// The most disks' worth that the planner reads to rebuild one of these nodes.
    pub fn repair_reads(&self, nodes: NodeSet) -> Option<f64> {
        let mut nodes: Vec<_> = members(nodes).collect();
        if self.data_chunks() > MAX_CHUNKS_TO_PLAN_ALL && nodes.len() > 2 {
            nodes.drain(1..nodes.len() - 1);
        }
        let reads = |node: usize| {
            let mut costs = vec![Some(1); self.weights.len()];
            costs[self.columns_of(node)].fill(None);
            Some(self.plan(&Vec::from_iter(self.columns_of(node)), &costs)?.inputs().len())
        };
        nodes.into_iter().filter_map(reads).max().map(|reads| reads as f64 / self.sub_chunks() as f64)
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Code")
            .field("nodes", &self.nodes())
            .field("sub_chunks", &self.sub_chunks())
            .field("data_chunks", &self.data_chunks())
            .finish_non_exhaustive()
    }
}

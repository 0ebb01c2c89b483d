//! A systematic generator matrix with its repair groups, and what can be read off it directly.
//!
//! Column `node * sub_chunks + i` holds the coefficients of sub-chunk `i` of that node.

use std::ops::Range;
use std::sync::OnceLock;

use super::blueprint::{Blueprint, RepairGroup};
use super::cache::Cache;
use super::linear::Basis;
use super::nodes::{NodeSet, members, node_set};
use super::plan::{Level, Plan, Recipe};

/// The size of a cache that has one answer for each set of lost nodes.
pub(super) const PATTERN_CACHE_BYTES: usize = 256 << 10;

pub struct Generator {
    pub(super) blueprint: Blueprint,
    /// The number of nonzero coefficients in each column.
    pub(super) weights: Vec<usize>,
    /// The nodes that are not blank.
    pub(super) stored: NodeSet,
    encoder: OnceLock<Plan>,
    decodable: Cache<NodeSet, bool>,
}

impl Generator {
    pub(super) fn new(mut blueprint: Blueprint) -> Self {
        blueprint.groups.sort_by_key(|group| group.depth);
        let weight = |column: &Vec<u8>| column.iter().filter(|&&entry| entry != 0).count();
        let weights: Vec<_> = blueprint.columns.iter().map(weight).collect();
        let nonzero = (0..weights.len()).filter(|&column| weights[column] > 0);
        Self {
            stored: node_set(nonzero.map(|column| column / blueprint.sub_chunks)),
            encoder: OnceLock::new(),
            decodable: Cache::new(PATTERN_CACHE_BYTES),
            weights,
            blueprint,
        }
    }

    pub fn nodes(&self) -> usize {
        self.blueprint.columns.len() / self.sub_chunks()
    }

    /// Sub-chunks per node.
    pub fn sub_chunks(&self) -> usize {
        self.blueprint.sub_chunks
    }

    /// Data sub-chunks per stripe.
    pub fn data_chunks(&self) -> usize {
        self.blueprint.data_columns.len()
    }

    /// The column that stores data sub-chunk `row` as it is.
    pub fn data_column(&self, row: usize) -> usize {
        self.blueprint.data_columns[row]
    }

    /// A column's coefficient for each data sub-chunk.
    pub fn column(&self, column: usize) -> &[u8] {
        &self.blueprint.columns[column]
    }

    pub fn columns_of(&self, node: usize) -> Range<usize> {
        node * self.sub_chunks()..(node + 1) * self.sub_chunks()
    }

    /// The nodes that store some data as it is.
    pub fn data_nodes(&self) -> NodeSet {
        node_set(self.blueprint.data_columns.iter().map(|column| column / self.sub_chunks()))
    }

    /// The repair groups, the innermost first.
    pub fn groups(&self) -> &[RepairGroup] {
        &self.blueprint.groups
    }

    /// For a flexible code of two or more layers, the sub-chunks per node up to the end of each.
    pub fn layer_rows(&self) -> &[usize] {
        &self.blueprint.layer_rows
    }

    /// Whether a node is all zeros, so that it stores nothing and cannot be lost.
    pub fn is_blank(&self, node: usize) -> bool {
        self.stored >> node & 1 == 0
    }

    /// The columns of nodes that are not blank, data columns aside, in ascending order.
    pub(super) fn parity_columns(&self) -> Vec<usize> {
        let mut is_data = vec![false; self.weights.len()];
        self.blueprint.data_columns.iter().for_each(|&column| is_data[column] = true);
        let stored = members(self.stored).flat_map(|node| self.columns_of(node));
        stored.filter(|&column| !is_data[column]).collect()
    }

    /// The plan from the data columns, in row order, to every other column of the nodes that are not blank.
    pub fn encoder(&self) -> &Plan {
        self.encoder.get_or_init(|| {
            let data = &self.blueprint.data_columns;
            let recipe = |output: usize| {
                let terms = data.iter().copied().zip(self.column(output).iter().copied());
                Recipe { output, level: Level::Global, terms: terms.filter(|term| term.1 != 0).collect() }
            };
            Plan::with_inputs(data.clone(), self.parity_columns().into_iter().map(recipe).collect())
        })
    }

    /// Whether all the data can be recovered without these nodes.
    pub fn decodable(&self, lost: NodeSet) -> bool {
        let lost = lost & self.stored;
        self.decodable.get_or_compute(lost, || self.missing_rank(lost) == 0)
    }

    /// How many data sub-chunks' worth of information is gone with these nodes.
    pub(super) fn missing_rank(&self, lost: NodeSet) -> usize {
        let is_lost = |column: usize| lost >> (column / self.sub_chunks()) & 1 == 1;
        let unknown: Vec<_> = (0..self.data_chunks()).filter(|&row| is_lost(self.data_column(row))).collect();
        let mut basis = Basis::default();
        for column in self.parity_columns().into_iter().filter(|&column| !is_lost(column)) {
            if basis.rank() == unknown.len() {
                break;
            }
            basis.insert(unknown.iter().map(|&row| self.column(column)[row]).collect());
        }
        unknown.len() - basis.rank()
    }
}

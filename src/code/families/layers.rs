//! What all flexible codes share, after Li, Wang, Lu and Jafarkhani, "Storage Codes with Flexible
//! Number of Nodes": a node holds rows, and the more nodes answer, the fewer rows are needed.
//!
//! Each row is a codeword of a longer code. The symbols that it does not store, its extras, are
//! the inputs of later rows, so decoding a later layer helps the earlier ones.

use serde::{Deserialize, Serialize};

use crate::code::blueprint::Blueprint;
use crate::code::field::add_scaled;
use crate::code::limits::{Checked, check_range, require};
use crate::code::linear::unit;
use crate::code::{MAX_NODES, MAX_SUB_CHUNKS};

/// The first `rows` rows of any `data` nodes hold as much as the stripe's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layer {
    pub data: usize,
    pub rows: usize,
}

/// A symbol's sub-chunks, each as its coefficients.
pub type Symbol = Vec<Vec<u8>>;

/// Layers that have been checked, on a number of nodes.
#[derive(Clone, Copy)]
pub struct Stack<'a> {
    pub nodes: usize,
    pub layers: &'a [Layer],
    pub first: Layer,
    pub last: Layer,
}

impl<'a> Stack<'a> {
    pub fn new(nodes: usize, layers: &'a [Layer]) -> Checked<Self> {
        check_range("nodes", nodes, 2, MAX_NODES)?;
        let (Some(&first), Some(&last)) = (layers.first(), layers.last()) else {
            return Err("`layers` must have at least one entry".into());
        };
        for layer in layers {
            require!(
                (1..=nodes).contains(&layer.data),
                "a layer's `data` must be between 1 and the {nodes} nodes, not {}",
                layer.data
            );
            check_range("rows", layer.rows, 1, MAX_SUB_CHUNKS)?;
            require!(
                layer.data * layer.rows == first.data * first.rows,
                "`data` × `rows` must be the same in every layer, and {} × {} is not {} × {}",
                layer.data,
                layer.rows,
                first.data,
                first.rows
            );
        }
        require!(layers.is_sorted_by(|a, b| a.data > b.data), "`data` must fall from each layer to the next");
        require!(last.data < nodes, "the last layer's `data` must be below `nodes`, or no disk may be lost");
        Ok(Self { nodes, layers, first, last })
    }

    /// Symbols of data in a stripe.
    pub fn symbols(&self) -> usize {
        self.last.data * self.last.rows
    }

    /// The index of the layer that a row belongs to.
    pub fn layer_of(&self, row: usize) -> usize {
        self.layers.partition_point(|layer| layer.rows <= row)
    }

    /// The row and the input that an extra of an earlier row becomes.
    pub fn destination(&self, row: usize, extra: usize) -> (usize, usize) {
        let index = self.layers.partition_point(|layer| layer.data - self.last.data > extra);
        let (above, layer) = (self.layers[index - 1], self.layers[index]);
        let position = row * (above.data - layer.data) + extra - (layer.data - self.last.data);
        (above.rows + position / layer.data, position % layer.data)
    }

    /// The stored symbols, row by row. `encode_row` turns a row's inputs into its stored symbols
    /// followed by its extras.
    pub fn encode<T: Clone + Default>(
        &self,
        data: Vec<T>,
        mut encode_row: impl FnMut(usize, Vec<T>) -> Vec<T>,
    ) -> Vec<Vec<T>> {
        let inputs_of = |row: usize| vec![T::default(); self.layers[self.layer_of(row)].data];
        let mut rows: Vec<_> = (0..self.last.rows).map(inputs_of).collect();
        for (index, symbol) in data.into_iter().enumerate() {
            rows[index % self.first.rows][index / self.first.rows] = symbol;
        }
        for row in 0..self.last.rows {
            rows[row] = encode_row(row, std::mem::take(&mut rows[row]));
            for (extra, symbol) in rows[row].split_off(self.nodes).into_iter().enumerate() {
                let (later_row, input) = self.destination(row, extra);
                rows[later_row][input] = symbol;
            }
        }
        rows
    }

    /// The code with symbols of `width` sub-chunks, whose row codes store input `i` as it is on
    /// `node_of_input(i)`.
    pub fn layered_blueprint(
        &self,
        width: usize,
        node_of_input: impl Fn(usize) -> usize,
        encode_row: impl FnMut(usize, Vec<Symbol>) -> Vec<Symbol>,
    ) -> Blueprint {
        let data_chunks = self.symbols() * width;
        let symbol = |index: usize| (0..width).map(|part| unit(data_chunks, index * width + part)).collect();
        let rows = self.encode((0..self.symbols()).map(symbol).collect(), encode_row);
        let (per_node, sub_chunks) = (self.first.rows * width, self.last.rows * width);
        let data_column = |chunk: usize| node_of_input(chunk / per_node) * sub_chunks + chunk % per_node;
        self.blueprint(rows, (0..data_chunks).map(data_column).collect())
    }

    /// The code with these stored symbols, which any `last.data` nodes decode.
    pub fn blueprint(&self, mut rows: Vec<Vec<Symbol>>, data_columns: Vec<usize>) -> Blueprint {
        let width = rows[0][0].len();
        let sub_chunks = self.last.rows * width;
        let mut columns = Vec::new();
        for node in 0..self.nodes {
            rows.iter_mut().for_each(|row| columns.append(&mut row[node]));
        }
        let in_rows = |start: usize, end: usize| {
            (0..self.nodes)
                .flat_map(|node| node * sub_chunks + start * width..node * sub_chunks + end * width)
                .collect()
        };
        let single_rows = (0..self.last.rows).filter(|_| self.last.rows > 1).map(|row| in_rows(row, row + 1));
        let early_layers = self.layers[..self.layers.len() - 1].iter().map(|layer| in_rows(0, layer.rows));
        let layer_rows = self.layers.iter().filter(|_| self.layers.len() > 1).map(|layer| layer.rows * width);
        Blueprint {
            sub_chunks,
            columns,
            data_columns,
            shortcuts: single_rows.chain(early_layers).collect(),
            layer_rows: layer_rows.collect(),
            proven_distance: self.nodes - self.last.data + 1,
            ..Blueprint::default()
        }
    }
}

/// One symbol for each column of coefficients.
pub fn combine_symbols(columns: &[Vec<u8>], inputs: &[Symbol]) -> Vec<Symbol> {
    let combine = |column: &Vec<u8>| {
        let mut sum = vec![vec![0; inputs[0][0].len()]; inputs[0].len()];
        for (&factor, input) in column.iter().zip(inputs) {
            sum.iter_mut().zip(input).for_each(|(sum, part)| add_scaled(sum, factor, part));
        }
        sum
    };
    columns.iter().map(combine).collect()
}

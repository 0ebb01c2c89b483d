//! Flexible partial-MDS codes, which survive their node losses and some bad symbols besides.
//!
//! The symbols of an outer code are dealt to the rows in order, and each row adds MDS parities.

use super::gabidulin;
use super::layers::{Layer, Stack, Symbol, combine_symbols};
use crate::code::blueprint::Blueprint;
use crate::code::field::{inv, pow};
use crate::code::limits::{Checked, check_range, check_size, require};
use crate::code::linear::{identity, mds_parities};

/// Five nodes with these layers and two bad symbols need no more than a Cauchy matrix on these
/// points. They were found by search; most points fail.
const SEARCHED_LAYERS: [Layer; 2] = [Layer { data: 4, rows: 3 }, Layer { data: 3, rows: 4 }];
const SEARCHED_POINTS: [u8; 5] = [48, 96, 192, 157, 39];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outer {
    Searched,
    /// The row codes keep to the subfield of this many bits.
    Gabidulin {
        bits: usize,
    },
}

pub struct Pmds<'a> {
    stack: Stack<'a>,
    /// The length of the outer code, in symbols.
    length: usize,
    dimension: usize,
    pub outer: Outer,
}

impl<'a> Pmds<'a> {
    /// Takes the outer code with the fewest sub-chunks.
    pub fn new(nodes: usize, layers: &'a [Layer], bad_symbols: usize) -> Checked<Self> {
        let stack = Stack::new(nodes, layers)?;
        check_range("bad_symbols", bad_symbols, 0, stack.symbols() - 1)?;
        let length = (0..stack.last.rows).map(|row| layers[stack.layer_of(row)].data).sum();
        let are_rows_binary = layers.iter().all(|layer| layer.data == 1 || nodes - layer.data <= 1);
        let bits =
            [1, 2, 4].into_iter().find(|bits| are_rows_binary || nodes <= (1 << bits) + 1).unwrap_or(8);
        let is_searched = (nodes, bad_symbols) == (5, 2) && layers == SEARCHED_LAYERS;
        let (outer, width) = if is_searched {
            (Outer::Searched, 1)
        } else {
            (Outer::Gabidulin { bits }, gabidulin::width(length, bits))
        };
        let dimension = stack.symbols() - bad_symbols;
        require!(
            width <= gabidulin::MAX_WIDTH,
            "a symbol would have {width} sub-chunks, and the limit is {}",
            gabidulin::MAX_WIDTH
        );
        check_size(nodes, stack.last.rows * width, dimension * width)?;
        Ok(Self { stack, length, dimension, outer })
    }

    pub fn row_parities(&self, data: usize) -> Vec<Vec<u8>> {
        let count = self.stack.nodes - data;
        let bits = match self.outer {
            Outer::Searched | Outer::Gabidulin { bits: 8 } => return mds_parities(data, count),
            Outer::Gabidulin { bits } => bits,
        };
        if data == 1 || count <= 1 {
            return vec![vec![1; data]; count];
        }
        // A column of ones beside a Cauchy matrix is MDS for one node more than there are points.
        let nonzero: Vec<_> = (1..=255).filter(|&x| pow(x, 1 << bits) == x).map(inv).collect();
        let (data_points, spare) = nonzero.split_at(data);
        let cauchy =
            [0].iter().chain(spare).map(|point| data_points.iter().map(|x| inv(x ^ point)).collect());
        [vec![1; data]].into_iter().chain(cauchy).take(count).collect()
    }

    pub fn blueprint(&self) -> Blueprint {
        let stack = self.stack;
        let outer = match self.outer {
            Outer::Searched => {
                let parity = |point: u8| (0..self.dimension as u8).map(|row| inv(row ^ point)).collect();
                [identity(self.dimension), SEARCHED_POINTS.map(parity).to_vec()].concat()
            }
            Outer::Gabidulin { bits } => gabidulin::columns(self.length, self.dimension, bits),
        };
        let width = outer.len() / self.length;
        let mut symbols = outer.chunks(width).map(<[Vec<u8>]>::to_vec);
        let (mut rows, mut data_columns) = (Vec::new(), Vec::new());
        for row in 0..stack.last.rows {
            let data = stack.layers[stack.layer_of(row)].data;
            let mut stored: Vec<Symbol> = symbols.by_ref().take(data).collect();
            stored.extend(combine_symbols(&self.row_parities(data), &stored));
            rows.push(stored);
            data_columns
                .extend((0..data).flat_map(|node| ((node * stack.last.rows + row) * width..).take(width)));
        }
        data_columns.truncate(self.dimension * width);
        // Up to `last.data` nodes, every symbol is one more independent value of the outer code.
        let proven_distance = stack.nodes - self.dimension.div_ceil(stack.last.rows) + 1;
        Blueprint { proven_distance, ..stack.blueprint(rows, data_columns) }
    }
}

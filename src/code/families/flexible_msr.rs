//! Flexible minimum-storage regenerating codes: a node is rebuilt from a fraction of each other.
//!
//! With r parities a symbol has rⁿ sub-chunks, numbered by n digits in base r, one for each node.
//! A row's symbols satisfy Σ Mᵗ·c = 0 for t < r, where each has its own operator M. The basis is
//! such that helpers need not compute: they return the sub-chunks whose digit of the lost node is 0.

use super::layers::{Layer, Stack, Symbol};
use crate::code::MAX_SUB_CHUNKS;
use crate::code::blueprint::Blueprint;
use crate::code::field::add_scaled;
use crate::code::limits::{Checked, check_size, require};
use crate::code::linear::{row_reduce, unit};

pub struct Msr<'a> {
    stack: Stack<'a>,
    parities: usize,
    /// Sub-chunks per symbol.
    width: usize,
}

impl<'a> Msr<'a> {
    pub fn new(nodes: usize, layers: &'a [Layer]) -> Checked<Self> {
        let stack = Stack::new(nodes, layers)?;
        let (parities, rows) = (nodes - stack.last.data, stack.last.rows);
        let width = parities.saturating_pow(nodes as u32);
        require!(
            width.saturating_mul(rows) <= MAX_SUB_CHUNKS,
            "the code would have {rows} × {parities}^{nodes} sub-chunks per node, and the limit is {MAX_SUB_CHUNKS}"
        );
        check_size(nodes, rows * width, stack.symbols() * width)?;
        let constants = rows * nodes * parities;
        require!(constants <= 256, "rows × nodes × parities must be at most 256, not {constants}");
        Ok(Self { stack, parities, width })
    }

    /// What a node's digit counts for in the number of a sub-chunk.
    fn weight(&self, node: usize) -> usize {
        self.parities.pow(node as u32)
    }

    fn digit(&self, part: usize, node: usize) -> usize {
        part / self.weight(node) % self.parities
    }

    /// Applies the operator of the symbol stored in this row and node.
    fn operate(&self, (row, node): (usize, usize), symbol: &Symbol) -> Symbol {
        let constant = |digit: usize| ((row * self.stack.nodes + node) * self.parities + digit) as u8;
        let image = |part: usize| {
            let mut sum = vec![0; symbol[part].len()];
            let digit = self.digit(part, node);
            add_scaled(&mut sum, constant(digit), &symbol[part]);
            for other in (1..self.parities).filter(|_| digit == 0) {
                add_scaled(
                    &mut sum,
                    constant(0) ^ constant(other),
                    &symbol[part + other * self.weight(node)],
                );
            }
            sum
        };
        (0..self.width).map(image).collect()
    }

    /// Solves the row's equations for the symbols that follow its inputs.
    fn encode_row(&self, row: usize, mut symbols: Vec<Symbol>) -> Vec<Symbol> {
        // An equation has the coefficients of the unknown sub-chunks, then those of the data.
        let unknowns = self.parities * self.width;
        let length = unknowns + symbols[0][0].len();
        let mut equations = vec![vec![0; length]; unknowns];
        for position in 0..symbols.len() + self.parities {
            let term = |part: usize| match symbols.get(position) {
                Some(input) => [&vec![0; unknowns][..], &input[part]].concat(),
                None => unit(length, (position - symbols.len()) * self.width + part),
            };
            let home = match position.checked_sub(self.stack.nodes) {
                None => (row, position),
                Some(extra) => self.stack.destination(row, extra),
            };
            let mut power: Symbol = (0..self.width).map(term).collect();
            for block in equations.chunks_mut(self.width) {
                block.iter_mut().zip(&power).for_each(|(equation, term)| add_scaled(equation, 1, term));
                power = self.operate(home, &power);
            }
        }
        row_reduce(&mut equations);
        let solution =
            |block: &[Vec<u8>]| block.iter().map(|equation| equation[unknowns..].to_vec()).collect();
        symbols.extend(equations.chunks(self.width).map(solution));
        symbols
    }

    pub fn blueprint(&self) -> Blueprint {
        let encode_row = |row, inputs| self.encode_row(row, inputs);
        let mut blueprint = self.stack.layered_blueprint(self.width, std::convert::identity, encode_row);
        for lost in 0..self.stack.nodes {
            let takes_part = |column: &usize| {
                column / blueprint.sub_chunks == lost || self.digit(column % self.width, lost) == 0
            };
            blueprint.shortcuts.push((0..blueprint.columns.len()).filter(takes_part).collect());
        }
        blueprint
    }
}
